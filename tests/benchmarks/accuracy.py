"""Simulated components: the errors of each method and its rivals, and whether they hold."""

from functools import cache, partial

import mne
import numpy as np
import pandas as pd
import rivals

import mne_singletrial as mst

SEEDS = range(100, 108)
FUNCTIONS = {
    "subspace": mst.subspace_regularization,
    "Kalman": mst.kalman_smoother,
    "GMM-noise": mst.gmm_noise,
    "dVCA": mst.dvca,
}
METHODS = {
    name + ", published" * (variant == "published"): partial(function, variant=variant)
    for variant in ("adaptive", "published")
    for name, function in FUNCTIONS.items()
}
RIVALS = {
    "average; one latency for all": (rivals.one_latency, rivals.average_waveforms),
    "low-pass, peak picking": (rivals.peak_picking, rivals.filtered_waveforms),
    "Woody": (rivals.woody, None),
    "Xdawn, low-pass, peak": (
        partial(rivals.spatial_peaks, rivals.xdawn),
        partial(rivals.spatial_waveforms, rivals.xdawn),
    ),
    "DSS, low-pass, peak": (
        partial(rivals.spatial_peaks, rivals.meegkit_dss),
        partial(rivals.spatial_waveforms, rivals.meegkit_dss),
    ),
}
DRIFT = {"jitter": 0, "amplitude_spread": 0, "latency_drift": 0.05, "habituation": 0.6}


@cache
def recording():
    return mst.datasets.load_eeglab().pick("eeg").filter(0.3, 30)


def scene(seed, **options):
    """Add simulated components to 150 pieces of real EEG, each from a random time."""
    rng = np.random.default_rng(seed)
    onsets = 30 + 190 * np.arange(150) + rng.integers(60, size=150)
    noise = mne.Epochs(
        recording(),
        np.c_[onsets, 0 * onsets, 1 + 0 * onsets],
        tmin=-0.2,
        tmax=0.8,
        baseline=None,
        preload=True,
    )
    return mst.simulate_epochs(background=noise, rng=rng, **options)


def least(candidates, targets):
    """Give the mean squared error of the setting that is best over all scenes."""
    return np.min(
        np.mean(
            [
                [np.mean((x - target) ** 2) for x in each]
                for each, target in zip(candidates, targets, strict=True)
            ],
            axis=0,
        )
    )


def errors(**options):
    """Latency errors in ms, and the waveforms' SNR at the components' channels in dB."""
    scenes, rows = [scene(seed, **options) for seed in SEEDS], {}
    for label in [*METHODS, *RIVALS]:
        outputs = (
            [METHODS[label](e, components=t.components) for e, t in scenes]
            if label in METHODS
            else []
        )
        row, power, error = {}, 0, 0
        for index, name in enumerate(["N1", "P2", "P3"]):
            cases = [(epochs, truth.components[index]) for epochs, truth in scenes]
            clean = [t.signal.get_data(t.components[index].ch_name)[:, 0] for _, t in scenes]
            if outputs:
                latencies = [[out.metadata[f"{name}_latency"]] for out in outputs]
                waves = [
                    [out.get_data(c.ch_name)[:, 0]]
                    for out, (_, c) in zip(outputs, cases, strict=True)
                ]
            else:
                latencies, waves = (
                    [f(*case) for case in cases] if f else None for f in RIVALS[label]
                )
            row[f"{name} (ms)"] = 1e3 * np.sqrt(
                least(latencies, [t.table[f"{name}_latency"] for _, t in scenes])
            )
            power = power + np.mean(np.square(clean))
            error = error + (least(waves, clean) if waves else np.nan)
        rows[label] = row | {"waveform (dB)": 10 * np.log10(power / error)}
    return pd.DataFrame(rows).T.round(1)


def calibration():
    """Percent of true values in the 95% intervals, and of trials that are ok."""
    rows = {}
    for label, method in METHODS.items():
        scenes = [scene(seed, snr=2, latency_drift=0.03, habituation=0.3) for seed in SEEDS]
        table = pd.concat([method(e, components=t.components).metadata for e, t in scenes])
        true, row = pd.concat([truth.table for _, truth in scenes]), {}
        for key in "latency", "amplitude":
            names = list(true.filter(like=key))
            error = (table[names] - true[names]).to_numpy()
            sd = table[[f"{name}_sd" for name in names]].to_numpy()
            row[f"{key}: held"] = 100 * np.mean(abs(error) < 1.96 * sd)
        noise = pd.concat(
            [
                method(e, components=t.components).metadata
                for e, t in (scene(seed, snr=0) for seed in SEEDS)
            ]
        )
        for title, values in ("ok", table), ("ok in noise", noise):
            row[title] = 100 * (values.filter(like="quality") == "ok").mean(axis=None)
        rows[label] = row
    return pd.DataFrame(rows).T.round(1)


def effects():
    """A difference between conditions in the P3, at SNR 0.5."""
    rows = {}
    for key, size, unit, factor in ("latency", 0.03, "ms", 1e3), ("amplitude", 0.4, "µV", 1):
        found, null = [], []
        for seed in range(100, 130):
            epochs, truth = scene(seed, snr=0.5, **{f"{key}_effect": size})
            model = mst.DVCA(components=truth.components).fit(epochs)
            is_b = epochs.events[:, 2] == 2
            designed = mst.dvca(epochs, components=truth.components, design="event_id")
            tables = truth.table, model.apply(epochs).metadata, designed.metadata
            gaps = [np.diff(t[f"P3_{key}"].groupby(is_b).mean())[0] for t in tables]
            found.append([*gaps, model.regress("P3", key, {"b": is_b})["estimate"]["b"]])
            null += [
                model.regress("P3", key, {"x": x})["p"]["x"]
                for x in np.random.default_rng(seed).random((20, 150)) < 0.5
            ]
        means = dict(
            zip(
                ["true", "in the metadata", "in the metadata, with a design", "from regress"],
                factor * np.mean(found, axis=0),
                strict=True,
            )
        )
        rows[f"{key} ({unit})"] = {k: f"{v:.1f}" for k, v in means.items()} | {
            "false positives": f"{np.mean(np.array(null) < 0.05):.1%}"
        }
    return pd.DataFrame(rows).T


def kinds():
    """The waveform's SNR in dB at the channel of a P3 whose trials come in kinds, or do not."""
    columns = {}
    for case in "one kind", "present or absent", "early or late":
        rows = []
        for seed in SEEDS:
            epochs, truth = scene(
                seed,
                snr=4,
                names=["P3"],
                jitter=0.015,
                latency_effect=0.15 * (case == "early or late"),
            )
            name, signal = truth.components[0].ch_name, truth.signal.get_data()
            absent = signal * (case == "present or absent") * (epochs.events[:, 2, None, None] == 2)
            epochs.get_data(copy=False)[:] -= absent
            clean = (signal - absent)[:, epochs.ch_names.index(name)]
            estimates = {
                label: f(epochs, components=truth.components).get_data(name)[:, 0]
                for label, f in FUNCTIONS.items()
            }
            rows.append(
                {
                    label: 10 * np.log10(np.mean(clean**2) / np.mean((x - clean) ** 2))
                    for label, x in estimates.items()
                }
            )
        columns[case] = pd.DataFrame(rows).mean()
    return pd.DataFrame(columns).round(1)


def study():
    """Percent of null tests over subjects with p < 0.05. Patients have half the response."""
    rng, pool, rows = np.random.default_rng(0), {}, {}
    for seed, jitter in enumerate(rng.uniform(0.02, 0.04, 100)):
        # Each simulated person is in the pool twice, so that the groups differ in nothing else.
        for patient, snr in enumerate([2, 1]):
            epochs, truth = mst.simulate_epochs(
                50, names=["P3"], snr=snr, sfreq=100, montage="biosemi16", jitter=jitter, rng=seed
            )
            epochs.metadata = epochs.metadata.assign(patient=bool(patient))
            pool[2 * seed + patient] = epochs
    whole = mst.Study(mst.DVCA(components=truth.components)).fit(pool)
    tests = {
        "latency, within": ("latency", "condition"),
        "amplitude, within": ("amplitude", "condition"),
        "latency, between": ("latency", "patient"),
        "latency spread, between": ("latency_spread", "patient"),
    }
    for size in 6, 24:
        found = []
        for _ in range(300):
            chosen = np.sort(2 * rng.choice(100, size, replace=False) + np.arange(size) % 2)
            part = mst.Study(whole.estimator)
            part._models = {label: whole._models[label] for label in chosen}
            part._metadata = whole._metadata[whole._metadata["subject"].isin(chosen)]
            found.append([part.regress("P3", *test)["p"].item() < 0.05 for test in tests.values()])
        rows[f"{size} subjects"] = 100 * np.mean(found, axis=0)
    return pd.DataFrame(rows, list(tests)).round(1)


TABLES = {
    "jitter": partial(errors, snr=1),
    "drift": partial(errors, snr=1, **DRIFT),
    "drift_and_jitter": partial(errors, snr=1, **DRIFT | {"jitter": 0.015}),
    "kinds": kinds,
    "calibration": calibration,
    "effects": effects,
    "study": study,
}
