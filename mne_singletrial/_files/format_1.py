"""The migration of format 1: its records, as those of format 2."""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from .._core.dvca.model import overlap, source_information
from .format_2 import make
from .schema import KINDS
from .values import BUILDERS, checked

RENAMED = {
    "evidence": "likelihood",
    "screen": "range limit",
    "circle": "fft grid",
    "beliefs": "sites",
}
# The field of format 1 that holds each field of format 2, where the two differ.
FIELDS = {
    "fitted": "state",
    "first_pass": "first",
    "baselines": "segments",
    "shared_variance": "shared",
    "prior_variance": "prior",
    "output_frame": "output",
    "significance": "levels",
    "channel_moments": "moments",
    "fingerprints": "keys",
    "recorded_grid": "native",
    "bridged": "gap",
    "channel_weights": "row",
    "ranges": "screen",
    "window": "inside",
    "autocovariance": "acov",
    "at_targets": "probe",
    "delays": "shifts",
    "run_length": "unit",
    "overdispersion": "misfit",
    "shift": "pull",
    "excess_variance": "excess",
    "phases": "courses",
    "noise_root": "root",
    "sources": "parts",
    "squared_errors": "misfits",
    "waveshape": "shape",
}
NONE = np.zeros((1, 1))
# What format 1 did not have.
ADDED: dict[str, dict[str, Any]] = {
    "study": {"pool": False},
    "component": {"amplitude": "peak", "latency": "peak"},
    "target": {"amplitude": "peak", "latency": "peak"},
    "pooled fit": {"event_names": None, "traces": {}},
    "walk": {
        "habituation": make(
            "habituation", size=NONE, variance=NONE, time_constant=1 + NONE, elapsed=0.0
        )
    },
    "frame": {"hum": np.zeros((0, 0))},
    "peak": {"difference": None, "order": None, "switching": 0.0},
    "linear part": {"scale_error": 0.0, "n_windows": np.inf},
    "published decomposition": {"places": {}},
    "channel models": {"moving_peaks": {}},
}
PARTS = "channel mixtures", "view", "pattern", "form", "space"  # of a decomposition


def column(values: Any, dtype: str) -> pd.Series:
    """Make a column whose dates and intervals were stored as text."""
    if isinstance(kind := pd.api.types.pandas_dtype(dtype), pd.IntervalDtype):
        ends = [x[1:-1].split(", ") if x else [None, None] for x in values]
        left, right = (pd.Series(x).astype(kind.subtype) for x in zip(*ends, strict=True))
        return pd.Series(pd.arrays.IntervalArray.from_arrays(left, right, kind.closed))
    return pd.Series(values, dtype=checked(kind))


def template(form: Any) -> Any:
    """Upgrade a fold's form, which measured only its peak."""
    times = dict.fromkeys(("latency", "peak", "trough"), form.centre)
    wave = make(
        "wave", spectra=form.whole, amplitude=form.height, latency_variance=form.errors[0], **times
    )
    return make(
        "template",
        wave=wave,
        windowed=form.wave,
        filter=form.matched,
        kept=form.kept,
        amplitude_variance=form.errors[1],
    )


def matched_filter(old: Any, model: Any, noise: Any) -> Any:
    """Upgrade a pattern. A contrast kept its average times the precision, and a template none."""
    space, fft, phases = old.space, model.circle, model.beliefs.phases.mean(axis=2, keepdims=True)
    average = old.average / np.where(space.precision > 0, space.precision, np.inf)
    if not space.target.contrast:
        average = ((model.sources - model.cores).mT @ phases)[..., 0]
    return make(
        "matched filter",
        **vars(old)
        | {
            "inner_product": make(
                "inner product",
                target=space.target,
                noise=noise,
                fft_grid=fft,
                baseline=space.baseline,
            ),
            "average": fft.inverse(average),
            "power": model.mixtures.power,
            "templates": [template(form) for form in old.forms],
            "extremes": np.c_[old.centres, old.centres],
            "fingerprints": model.keys,
            "difference": None,
            "amplitude": float(space.target.row @ old.coupling),
        },
    )


def decomposition(**items: Any) -> Any:
    """Upgrade adaptive dVCA, which held its matched filters. `with_detections` completes it."""
    old, mixtures = SimpleNamespace(**items), items["mixtures"]
    noise = make(
        "noise model",
        whitener=mixtures.forward,
        colourer=mixtures.backward,
        temporal=mixtures.rest.noise,
        efficiency=mixtures.trust,
    )
    products = old.used.conj() @ old.used.mT / len(old.keys)
    products *= overlap(old.filters, old.circle.precision(noise.temporal))
    parameters = make(
        "sources",
        **items,
        fft_grid=old.circle,
        spectra=old.sources,
        information=source_information(products, old.circle.omega),
        residual=make("residual model", noise=noise, remainder=mixtures.rest, power=mixtures.power),
    )
    views = {i: x for i, x in enumerate(old.views) if not hasattr(x, "space")}
    model = make(
        "decomposition",
        parameters=parameters,
        fingerprints=old.keys,
        sites=old.beliefs,
        readouts={
            i: make("peak readout", **vars(x), snr=x.detector.snr, log_odds=np.zeros(len(old.keys)))
            for i, x in views.items()
        },
        interference=mixtures.away,
        convergence=old.convergence,
        log_evidence=[],
    )
    filters = {i: matched_filter(x, old, noise) for i, x in enumerate(old.views) if i not in views}
    return make("filtered model", model=model, filters=filters)


def with_detections(fit: Any, peaks: dict[str, Any], metadata: pd.DataFrame) -> None:
    """Give dVCA's readouts the SNR and the fitted trials' log odds, which only the peaks held."""
    names, readouts = list(fit.plan.targets), fit.adaptive.model.readouts
    quality = metadata[[f"{name}_quality" for name in names]].to_numpy()
    clean = ~((quality == "artifact").any(axis=1) | (quality == "missing").all(axis=1))
    for index, readout in readouts.items():
        peak = peaks[names[index]]
        odds = peak.log_odds[clean]
        if len(odds) != len(readout.log_odds):  # trials without their event hide which were fitted
            odds = np.full(len(readout.log_odds), np.median(odds))
        readouts[index] = replace(readout, snr=peak.snr, log_odds=odds)


REBUILT: dict[str, Callable[..., Any]] = {
    "decomposition": decomposition,
    "column": column,
    "categories": lambda codes, categories, ordered: BUILDERS["categories"](
        codes, categories, ordered
    ),
    "text": lambda text: text,
}


def upgrade(kind: str, items: dict[str, Any]) -> Any:
    """Make the object of a record of format 1."""
    if builder := REBUILT.get(kind) or BUILDERS.get(kind):
        return builder(**items)
    if kind in PARTS:
        return SimpleNamespace(**items)
    if kind == "pooled fit" and isinstance(items["fit"].adaptive, KINDS["filtered model"].cls):
        with_detections(**items)
    renamed = {new: items[old] for new, old in FIELDS.items() if old in items}
    return make(RENAMED.get(kind, kind), **renamed | items | ADDED.get(kind, {}))
