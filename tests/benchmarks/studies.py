"""Real studies with a known effect, beside the usual measures."""

import tempfile
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from real import recordings
from scipy import stats

import mne_singletrial as mst

# The peak that a user would name, the conditions, and the window of the usual mean.
STUDIES = {
    "N170": (
        mst.Component("X", 0.11, 0.2, polarity="neg", ch_name="PO8"),
        ("face", "car"),
        (0.11, 0.15),
    ),
    "N400": (
        mst.Component("X", 0.3, 0.5, polarity="neg", ch_name="CPz"),
        ("unrelated", "related"),
        (0.3, 0.5),
    ),
    "P3": (
        mst.Component("X", 0.3, 0.6, polarity="pos", ch_name="Pz"),
        ("rare", "frequent"),
        (0.3, 0.6),
    ),
}


@cache
def subjects(name):
    if name == "P3":
        return dict(list(recordings().items())[1:])
    loaded = mst.datasets.load_erp_core_study(name)
    for epochs in loaded.values():
        epochs.filter(None, 30).apply_baseline().drop_bad({"eeg": 150e-6})
    return {key: x for key, x in loaded.items() if all(len(x[c]) >= 10 for c in STUDIES[name][1])}


def z(p, estimate):
    return np.sign(estimate) * stats.norm.isf(p / 2)


def window_means(name):
    """Each subject's effect in µV, and its z."""
    (peak, keys, (tmin, tmax)), rows = STUDIES[name], []
    for epochs in subjects(name).values():
        a, b = (
            epochs[key].crop(tmin, tmax).get_data(peak.ch_name, units="uV").mean(axis=(1, 2))
            for key in keys
        )
        rows.append(
            [
                effect := a.mean() - b.mean(),
                z(stats.ttest_ind(a, b, equal_var=False).pvalue, effect),
            ]
        )
    return np.transpose(rows)


def findings():
    """Each effect with its t over subjects, and for amplitudes the mean z in one subject."""
    rows, leads = {}, {}
    for name, (peak, keys, (tmin, tmax)) in STUDIES.items():
        sign, (sizes, scores) = 1 if peak.polarity == "pos" else -1, window_means(name)
        rows[f"{name} size (µV)", "window mean"] = (
            sizes.mean(),
            sizes.mean() / stats.sem(sizes),
            sign * scores.mean(),
        )
        contrast = replace(peak, tmin=tmin, tmax=tmax, contrast=keys)
        cases = {
            "peak": (peak, None, True),
            "peak, with a design": (peak, "condition", True),
            "contrast": (contrast, None, True),
            "contrast, pool=False": (contrast, None, False),
        }
        for label, (component, design, pool) in cases.items():
            study = mst.Study(mst.DVCA(components=component, design=design), pool=pool).fit(
                subjects(name)
            )
            formula = f"I(condition == '{keys[0]}')"
            group, *each = (
                x.regress("X", "amplitude", formula).iloc[0]
                for x in (study, *study.models_.values())
            )
            score = sign * np.mean([z(x["p"], x["estimate"]) for x in each])
            rows[f"{name} size (µV)", f"dVCA, {label}"] = (
                group["estimate"],
                group["estimate"] / group["se"],
                score,
            )
            if name == "N170" and component is peak:
                leads[label] = 1e3 * study.regress("X", "latency", formula).iloc[0]
    gaps = []
    for epochs in subjects("N170").values():
        averages = [epochs[key].average().data for key in ("car", "face")]
        table = mst.measure_peaks(
            mne.EpochsArray(averages, epochs.info, tmin=epochs.tmin), STUDIES["N170"][0]
        )
        gaps.append(1e3 * table["X_latency"].diff().iloc[1])
    rows["N170 latency (ms)", "the averages' peaks"] = (
        np.mean(gaps),
        np.mean(gaps) / stats.sem(gaps),
        np.nan,
    )
    for label, lead in leads.items():
        t = lead["estimate"] / lead["se"]
        rows["N170 latency (ms)", f"dVCA, {label}"] = lead["estimate"], t, np.nan
    table = pd.DataFrame(rows, ["effect", "t over subjects", "z in a subject"]).T
    return table.assign(**{"t over subjects": table["t over subjects"].abs()}).round(1)


def subject_cost():
    """Time for each subject of a pooled contrast and its test, relative to that among 20."""
    component, rows = replace(STUDIES["P3"][0], contrast=("b", "a")), {}
    for size in 20, 200:
        options = {"names": ["P3"], "amplitude_effect": 0.5, "sfreq": 100, "montage": "biosemi16"}
        epochs = [mst.simulate_epochs(50, rng=seed, **options)[0] for seed in range(size)]
        start = time.perf_counter()
        mst.Study(mst.DVCA(components=component)).fit(epochs).regress("X", "amplitude", "condition")
        rows[f"{size} subjects"] = (time.perf_counter() - start) / size
    return pd.DataFrame({"time for each": pd.Series(rows) / rows["20 subjects"]}).round(2)


def file_size():
    """Size of a saved Study, relative to its Epochs: 200 trials of 64 channels at 250 Hz."""
    scenes = [mst.simulate_epochs(200, sfreq=250, montage="biosemi64", rng=i) for i in range(3)]
    subjects = [epochs for epochs, _ in scenes]
    input_size = sum(epochs.get_data().nbytes for epochs in subjects)
    rows = {}
    for method in mst.DVCA, mst.SubspaceRegularization, mst.KalmanSmoother, mst.GMMNoise:
        study = mst.Study(method(components=scenes[0][1].components, design="condition"))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "study-mst.h5"
            study.fit(subjects).save(path)
            size = path.stat().st_size
        rows[method.__name__] = size / len(subjects) / 1e6, 100 * size / input_size
    return pd.DataFrame(rows, ["MB for each subject", "% of the Epochs"]).T.round(1)


TABLES = {"findings": findings, "subject_cost": subject_cost, "file_size": file_size}
