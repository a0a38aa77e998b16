"""Accuracy on real responses."""

import os
from dataclasses import replace
from functools import cache
from itertools import product
from unittest import mock

import joblib
import mne
import numpy as np
import pandas as pd
import peers
from accuracy import FUNCTIONS, RIVALS, least
from planted_trials import Warped, eeglab, peaks
from scipy import stats

import mne_singletrial as mst
from mne_singletrial._core.noise.autoregression import fit_noise
from mne_singletrial._core.noise.background import span, spatial_moments

P3 = mst.Component("X", 0.25, 0.6, polarity="pos", ch_name="Pz")
ESTIMATORS = {
    "subspace": mst.SubspaceRegularization,
    "Kalman": mst.KalmanSmoother,
    "dVCA": mst.DVCA,
}
CASES = {
    "EEGLAB N2": ("EEGLAB", mst.Component("X", 0.2, 0.38, polarity="neg", ch_name="PO8")),
    "EEGLAB P3": ("EEGLAB", replace(P3, tmin=0.28, tmax=0.62)),
    "ERP CORE 6 P1": (
        "ERP CORE 6",
        mst.Component("X", 0.07, 0.17, polarity="pos", ch_name="PO8"),
    ),
    "ERP CORE 35 N1": (
        "ERP CORE 35",
        mst.Component("X", 0.12, 0.24, polarity="neg", ch_name="PO7"),
    ),
    "ERP CORE 30 P3": ("ERP CORE 30", replace(P3, tmin=0.22, tmax=0.5)),
    "ERP CORE 40 P3": ("ERP CORE 40", replace(P3, tmax=0.55)),
}
LATENCY_RIVALS = {label: latencies for label, (latencies, _) in RIVALS.items()} | {
    "Xdawn, dynamic time warping": peers.xdawn_dtw,
    "Xdawn, affinewarp": peers.xdawn_affinewarp,
    "hmp": peers.hmp_events,
}
MEMORY = joblib.Memory(os.environ.get("MNE_SINGLETRIAL_BENCHMARK_CACHE"), verbose=0)


def rival_latencies(label, epochs, component):
    """A rival's latencies at each of its settings, as (n_settings, n_trials)."""
    window = component.tmin, component.tmax, component.polarity, component.ch_name
    return remembered(label, joblib.hash((epochs.get_data(), window)), epochs, component)


@MEMORY.cache(ignore=["epochs", "component"])
def remembered(label, key, epochs, component):
    return np.array(list(LATENCY_RIVALS[label](epochs, component)))


@cache
def recordings():
    oddballs = mst.datasets.load_erp_core()
    return {"EEGLAB": eeglab()} | {f"ERP CORE {s}": x.filter(None, 30) for s, x in oddballs.items()}


def informed(scene):
    """The posterior mean latency, given the true average, the form of the warp, and the noise."""
    values, vectors = span(spatial_moments(scene.noise.swapaxes(0, 1)))
    white = vectors / np.sqrt(values + 1e-3 * values.mean())[:, None]
    noise = fit_noise((white @ scene.noise).swapaxes(0, 1), len(scene.times))
    responses = np.array(
        [
            scene.response(x)
            for x in stats.qmc.MultivariateNormalQMC(np.zeros(3), seed=0).random(1024)
        ]
    )
    waves, data = (
        noise.whiten((white @ x).swapaxes(0, 1)).swapaxes(0, 1).reshape(len(x), -1)
        for x in (responses, scene.signal + scene.noise)
    )
    precision = np.vecdot(waves, waves) + scene.GAIN**-2
    log_weight = ((data @ waves.T + scene.GAIN**-2) ** 2 / precision - np.log(precision)) / 2
    weights = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
    return (
        weights
        @ peaks(responses[:, scene.channel], scene.times, scene.component)[0]
        / weights.sum(axis=1)
    )


@cache
def warped_case(case):
    """Return a case's scenes, dVCA's tables, and each method's latencies at each setting."""
    name, component = CASES[case]
    seeds = range(100, 108)
    scenes = [Warped(recordings()[name], component, np.random.default_rng(x)) for x in seeds]
    tables = {
        label: [f(x.epochs, components=component).metadata for x in scenes]
        for label, f in FUNCTIONS.items()
    }
    candidates = {"informed observer": [[informed(scene)] for scene in scenes]}
    for label, own in tables.items():
        candidates[label] = [[table["X_latency"]] for table in own]
    for label in LATENCY_RIVALS:
        candidates[label] = [rival_latencies(label, x.epochs, component) for x in scenes]
    return scenes, tables["dVCA"], candidates


def warped():
    """Latency errors in ms on real averages that are warped in time; and how dVCA's errors hold."""
    rows = {}
    for case in CASES:
        scenes, tables, candidates = warped_case(case)
        truths = [scene.latency for scene in scenes]
        row = {label: 1e3 * np.sqrt(least(x, truths)) for label, x in candidates.items()}
        table = pd.concat(tables)
        for key in "latency", "amplitude":
            truth = np.concatenate([getattr(scene, key) for scene in scenes])
            row[f"{key}: held"] = 100 * np.mean(
                abs(table[f"X_{key}"] - truth) < 1.96 * table[f"X_{key}_sd"]
            )
        rows[case] = row | {"amplitude / true": 100 * table["X_amplitude"].mean() / truth.mean()}
    return pd.DataFrame(rows).round(1)


def warped_centred():
    """The same latency errors, without the offset that all trials of a scene share."""

    def centred(each):
        return [np.asarray(x) - np.mean(x, axis=-1, keepdims=True) for x in each]

    rows = {}
    for case in CASES:
        scenes, _, candidates = warped_case(case)
        truths = centred(scene.latency for scene in scenes)
        errors = {label: least(centred(x), truths) for label, x in candidates.items()}
        rows[case] = 1e3 * np.sqrt(pd.Series(errors))
    return pd.DataFrame(rows).round(1)


def draws(n_draws, **options):
    """Give each case's scenes."""
    for name, component in CASES.values():
        for seed in range(100, 100 + n_draws):
            yield Warped(recordings()[name], component, np.random.default_rng(seed), **options)


def spreads():
    """The latency's spread in `summary`, for a response that is steady, and for one that varies."""
    rows = {}
    for (label, estimator), amount in product(ESTIMATORS.items(), (0, 1)):
        found = []
        for scene in draws(16, amount=amount):
            row = estimator(components=scene.component).fit(scene.epochs).summary().iloc[0]
            true = amount * scene.latency.std()
            low, high = row["latency_spread_low"], row["latency_spread_high"]
            if np.isfinite(low):
                found.append(
                    [
                        1e3 * true,
                        1e3 * row["latency_spread"],
                        100 * (low <= true <= high),
                        100 * (low > 0),
                    ]
                )
        rows[f"{label}, {'varying' if amount else 'steady'}"] = np.mean(found, axis=0)
    return pd.DataFrame(rows, ["true (ms)", "found (ms)", "held (%)", "said to vary (%)"]).T.round(
        1
    )


def ablations():
    """DVCA's latency errors without each part of its model, relative to those with it."""
    parts = {
        "nothing": ("fit.EARLY", 4),
        "three of the four unnamed sources": ("places.N_UNNAMED", 1),
        "the focused first step": ("em.EM.focused", lambda em, solution, weights: solution),
        "correlations of Eq. 3": ("prior.WARP", 1e-3),
        "jitter that grows with latency": ("prior.JITTER", 1e3),
        "overdispersion": ("em.overdispersion", lambda prior, scores, *_: scores.overdispersion),
        "details": ("fit.with_details", lambda model, *others: model),
        "window levels": ("fit.with_window_levels", lambda mean, *others: mean),
        "own changes": ("fit.with_own_changes", lambda model, *others: model),
    }
    scenes, errors, held = list(draws(3)), {}, {}
    for label, (name, value) in parts.items():
        with mock.patch(f"mne_singletrial._core.sources.{name}", value):
            tables = [mst.dvca(x.epochs, components=x.component).metadata for x in scenes]
        each = [
            (t["X_latency"] - x.latency, t["X_latency_sd"])
            for t, x in zip(tables, scenes, strict=True)
        ]
        errors[label] = stats.gmean([np.sqrt(np.mean(error**2)) for error, _ in each])
        held[label] = round(
            100 * np.mean([np.mean(abs(error) < 1.96 * sd) for error, sd in each]), 1
        )
    ratios = (pd.Series(errors) / errors["nothing"]).round(2)
    return pd.DataFrame({"error": ratios, "held (%)": held}).rename_axis("without")


def reaction_time():
    """Rank correlation of P3 latency with reaction time, with each rival's best overall setting.

    "Held out" is the mean when each recording gets the setting that is best on the others.
    """
    found = {}
    for name, epochs in recordings().items():
        p3 = replace(P3, tmin=0.3) if name == "EEGLAB" else P3
        candidates = {
            label: [f(epochs, components=p3).metadata["X_latency"]]
            for label, f in FUNCTIONS.items()
        }
        varying = list(LATENCY_RIVALS)[1:]
        candidates |= {label: rival_latencies(label, epochs, p3) for label in varying}
        for label, each in candidates.items():
            found.setdefault(label, []).append(
                np.nan_to_num([stats.spearmanr(x, epochs.metadata["rt"])[0] for x in each])
            )
    rows = {label: np.array(r)[:, np.mean(r, axis=0).argmax()] for label, r in found.items()}
    table = pd.DataFrame(rows, list(recordings())).T
    held_out = []
    for correlations in map(np.array, found.values()):  # (n_recordings, n_settings)
        best_on_others = (correlations.sum(axis=0) - correlations).argmax(axis=1)
        held_out.append(correlations[np.arange(len(correlations)), best_on_others].mean())
    return table.assign(**{"mean": table.mean(axis=1), "held out": held_out}).round(2)


def contrast():
    """How far one amplitude for each trial separates rare from frequent stimuli, as d'."""
    rows, oddballs = {}, dict(list(recordings().items())[1:])
    waves = {
        name: mne.combine_evoked([x["rare"].average(), x["frequent"].average()], [1, -1])
        for name, x in oddballs.items()
    }
    for name, epochs in oddballs.items():
        others = mne.grand_average([wave for key, wave in waves.items() if key != name])
        rare, p3 = (epochs.metadata["condition"] == "rare").to_numpy(), replace(P3, tmin=0.3)
        components = {
            "dVCA, contrast": replace(p3, contrast=("rare", "frequent")),
            "dVCA, template of the others": replace(p3, template=others),
            "dVCA, plain peak": p3,
        }
        values = {
            label: mst.dvca(epochs, components=component).metadata["X_amplitude"]
            for label, component in components.items()
        }
        values["window mean"] = epochs.get_data("Pz", tmin=0.3, tmax=0.6).mean(axis=(1, 2))
        rows[name] = {
            label: (x[rare].mean() - x[~rare].mean())
            / np.sqrt((x[rare].var() + x[~rare].var()) / 2)
            for label, x in values.items()
        }
    table = pd.DataFrame(rows)
    return table.assign(mean=table.mean(axis=1)).round(2)


TABLES = {
    "warped": warped,
    "warped_centred": warped_centred,
    "spreads": spreads,
    "ablations": ablations,
    "reaction_time": reaction_time,
    "contrast": contrast,
}
