"""The migration of format 1: its records, as those of format 2."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .equations import on_grid, source_information
from .schema import Record
from .values import BUILDERS as LATER_BUILDERS
from .values import checked, make_categories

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
ZERO = np.zeros((1, 1))
# What format 1 did not have.
ADDED: dict[str, dict[str, Any]] = {
    "study": {"pool": False},
    "component": {"amplitude": "peak", "latency": "peak"},
    "target": {"amplitude": "peak", "latency": "peak"},
    "pooled fit": {"event_names": None, "traces": {}},
    "walk": {
        "habituation": Record(
            "habituation", size=ZERO, variance=ZERO, time_constant=1 + ZERO, elapsed=0.0
        )
    },
    "frame": {"hum": np.zeros((0, 0))},
    "peak": {"difference": None, "order": None, "switching": 0.0},
    "linear part": {"scale_error": 0.0, "n_windows": np.inf},
    "published decomposition": {"places": {}},
    "channel models": {"moving_peaks": {}},
}
PARTS = "channel mixtures", "view", "pattern", "form", "space"  # kinds in a decomposition


def column(values: Any, dtype: str) -> pd.Series:
    """Return a column whose dates and intervals were stored as text."""
    column_type = pd.api.types.pandas_dtype(dtype)
    if not isinstance(column_type, pd.IntervalDtype):
        return pd.Series(values, dtype=checked(column_type))
    limits = [text[1:-1].split(", ") if text else [None, None] for text in values]
    left, right = (pd.Series(x).astype(column_type.subtype) for x in zip(*limits, strict=True))
    return pd.Series(pd.arrays.IntervalArray.from_arrays(left, right, column_type.closed))


def template(form: Record) -> Record:
    """Return a fold's template from format 1's "form", which measured only its peak."""
    latency_variance, amplitude_variance = form.errors
    times = dict.fromkeys(("latency", "peak", "trough"), form.centre)
    wave = Record(
        "wave",
        spectra=form.whole,
        amplitude=form.height,
        latency_variance=latency_variance,
        **times,
    )
    return Record(
        "template",
        wave=wave,
        windowed=form.wave,
        filter=form.matched,
        kept=form.kept,
        amplitude_variance=amplitude_variance,
    )


def matched_filter(old: Record, model: Record, noise: Record) -> Record:
    """Return a matched filter from format 1's "pattern" ``old``, in the decomposition ``model``.

    A contrast stored its average times the noise's precision, and a template stored no average.
    """
    space = old.space
    fft_grid = model.circle
    if space.target.contrast:
        average = old.average / np.where(space.precision > 0, space.precision, np.inf)
    else:
        mean_phases = model.beliefs.phases.mean(axis=2, keepdims=True)
        average = ((model.sources - model.cores).mT @ mean_phases)[..., 0]
    inner_product = Record(
        "inner product",
        target=space.target,
        noise=noise,
        fft_grid=fft_grid,
        baseline=space.baseline,
    )
    added = {
        "inner_product": inner_product,
        "average": on_grid(average, fft_grid),
        "power": model.mixtures.power,
        "templates": [template(form) for form in old.forms],
        "extremes": np.c_[old.centres, old.centres],
        "fingerprints": model.keys,
        "difference": None,
        "amplitude": float(space.target.channel_weights @ old.coupling),
    }
    return Record("matched filter", **old.fields | added)


def decomposition(old: Record) -> Record:
    """Return adaptive dVCA with its matched filters. `add_detections` completes it."""
    mixtures = old.mixtures
    noise = Record(
        "noise model",
        whitener=mixtures.forward,
        colourer=mixtures.backward,
        temporal=mixtures.rest.noise,
        efficiency=mixtures.trust,
    )
    products = old.used.conj() @ old.used.mT / len(old.keys)
    parameters = Record(
        "sources",
        **old.fields,
        fft_grid=old.circle,
        spectra=old.sources,
        information=source_information(
            old.filters, products, noise.temporal.autocovariance, old.circle
        ),
        residual=Record(
            "residual model", noise=noise, remainder=mixtures.rest, power=mixtures.power
        ),
    )
    readouts = {}
    filters = {}
    for index, view in enumerate(old.views):  # one for each component
        if view.kind == "pattern":
            filters[index] = matched_filter(view, old, noise)
        else:
            added = {"snr": view.detector.snr, "log_odds": np.zeros(len(old.keys))}
            readouts[index] = Record("peak readout", **view.fields, **added)
    model = Record(
        "decomposition",
        parameters=parameters,
        fingerprints=old.keys,
        sites=old.beliefs,
        readouts=readouts,
        interference=mixtures.away,
        convergence=old.convergence,
        log_evidence=[],
    )
    return Record("filtered model", model=model, filters=filters)


def add_detections(fit: Record, peaks: dict[str, Record], metadata: pd.DataFrame) -> None:
    """Copy the SNR and the fitted trials' log odds from the peaks into dVCA's readouts."""
    names = list(fit.plan.targets)
    readouts = fit.adaptive.model.readouts
    quality = metadata[[f"{name}_quality" for name in names]].to_numpy()
    clean = ~((quality == "artifact").any(axis=1) | (quality == "missing").all(axis=1))
    for index, readout in readouts.items():
        peak = peaks[names[index]]
        odds = peak.log_odds[clean]
        if len(odds) != len(readout.log_odds):  # trials without their event hide which were fitted
            odds = np.full(len(readout.log_odds), np.median(odds))
        readouts[index] = readout.changed(snr=peak.snr, log_odds=odds)


BUILDERS: dict[str, Callable[..., Any]] = LATER_BUILDERS | {
    "column": column,
    "categories": lambda codes, categories, ordered: make_categories(codes, categories, ordered),
    "text": lambda text: text,
}


def upgrade(old: Record) -> Record:
    """Return a record of format 1 as one of format 2."""
    if old.kind in PARTS:
        return old
    if old.kind == "decomposition":
        return decomposition(old)
    if old.kind == "pooled fit" and old.fit.adaptive.kind == "filtered model":
        add_detections(old.fit, old.peaks, old.metadata)
    fields = old.fields
    renamed = {new: fields[name] for new, name in FIELDS.items() if name in fields}
    return Record(RENAMED.get(old.kind, old.kind), **renamed | fields | ADDED.get(old.kind, {}))
