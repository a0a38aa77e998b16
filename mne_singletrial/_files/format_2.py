"""The migration of format 2: its records, as those of format 3."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._core.response.draws import window_times
from .._core.response.latency import DelayGainPrior
from . import schema
from .values import BUILDERS

# For each kind of record, the fields that format 2 lacked, with values that change nothing.
ADDED: dict[str, dict[str, Any]] = {
    "fit": {"lost_variance": {}, "overlap_errors": None, "results": None},
    "moments": {"predicted": 0.0, "lost_variance": 0.0},
    "plan": {"design": None},
    "channel models": {"effects": [], "effects_at_targets": None},
    "detector": {"predicted_size": None},
    "sources": {"modulation": None},
    "residual model": {"effects": None},
    "peak readout": {"effects": None},
}
for estimator in "dvca", "gmm noise", "kalman smoother", "subspace regularization":
    ADDED[estimator] = {"design": None, "overlap": None, "fitted_overlap": None}


def peak(old: SimpleNamespace, plan: Any, name: str, traces: Any) -> Any:
    """Complete a component's posterior from its raw and estimated ``traces``.

    Format 1 has none, so its residuals are left at zero, and tests do without them.
    """
    grid = plan.frame.grid
    raw = estimated = old.trace.mean
    if traces is not None:
        raw, estimated = traces.astype(float) / plan.display_factor(name)
    n_trials = len(raw)
    readings = schema.make(
        "readings",
        amplitudes=old.unshrunk.mean if old.at_channel is None else old.at_channel,
        residuals=raw - estimated,
        shifts=old.evidence or old.latency.evidence(),
        models_delay=old.evidence is not None,
        labels=old.difference.labels if old.difference else np.ones(n_trials),
        scores=old.difference.scores if old.difference else np.zeros((0, n_trials)),
    )
    added = {
        "order": np.zeros(0, int) if old.order is None else old.order,
        "waveforms": estimated @ grid.interpolator(window_times(plan.targets[name].window, grid)),
        "readings": readings,
        "overlap_errors": None,
    }
    return schema.make("peak", **vars(old) | added)


def pooled_fit(fit: Any, peaks: Any, metadata: Any, event_names: Any, traces: Any) -> Any:
    """Return ``fit`` with what it found in its trials, which format 2 held loosely beside it."""
    results = schema.KINDS["results"].cls.of(
        plan=fit.plan,
        table=metadata,
        event_names=event_names,
        peaks={name: peak(x, fit.plan, name, traces.get(name)) for name, x in peaks.items()},
        traces=traces,
        given_noise=fit.given_noise,
    )
    return replace(fit, results=results)


def from_rows(kind: str, rows: Any) -> Any:
    """Make a record that format 2 held as one array, with a row for each field."""
    return schema.make(kind, **dict(zip(schema.KINDS[kind].attributes, rows, strict=True)))


def make(kind: str, /, **items: Any) -> Any:
    """Make one of the package's records from its fields in format 2."""
    if kind == "peak":  # `pooled_fit` completes it
        return SimpleNamespace(**items)
    if kind == "pooled fit":
        return pooled_fit(**items)
    if kind == "moving peak":
        items["kinds"] = from_rows("delay and gain", items["kinds"])
    if kind == "matched filter":  # it held the delay's mean and SD, and then the gain's
        items["prior"] = DelayGainPrior.single(*items["prior"])
    if kind == "walk":
        items["rates"] = from_rows("trend rates", items["rates"])
        items["state"] = from_rows("trend state", items["state"])
    if kind == "peak readout":
        items |= {"carried": items["members"]}
    if kind == "source prior":  # a design of no columns
        items |= {"effects": np.zeros((0, len(items["mean"]))), "relevance": np.zeros((0, 2))}
    return schema.make(kind, **items | ADDED.get(kind, {}))


def upgrade(kind: str, items: dict[str, Any]) -> Any:
    """Make the object of any record of format 2."""
    if kind in BUILDERS:
        return BUILDERS[kind](**items)
    return make(kind, **items)
