"""The migration of format 2: its records, as those of format 3.

Fields that the next migration does not read are left out.
"""

from typing import Any

import numpy as np

from .._core import Array
from .equations import interpolate, window_times
from .schema import Record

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


def likelihood(latency: Record) -> Record:
    """Return each trial's likelihood of its latency: the posterior, less its prior."""
    mean = latency.mean - latency.mean.mean()
    variance = latency.variance
    prior = latency.mean.var() + variance.mean()
    if latency.linear:
        mean, variance, prior = latency.linear.pick("mean variance prior_variance").values()
    sd = np.sqrt(prior + 1e-300)
    information = np.tile(np.eye(2), (len(mean), 1, 1))  # what is not linear counts as observed
    information[:, 0, 0] = (prior - variance) / sd**2
    score = np.c_[mean, latency.mean - mean] / sd
    return Record("likelihood", score=score, information=information, gradient=np.full(2, sd))


def finding(fit: Record, name: str, peak: Record, column: Array, traces: Array | None) -> Record:
    """Complete a component's posterior from its raw and estimated ``traces``.

    They are in the unit of ``column``, the unshrunk amplitudes. Format 1 has no traces, so its
    residuals are left at zero, and tests do without them.
    """
    grid = fit.plan.frame.grid
    raw = estimated = peak.trace.mean
    if traces is not None:
        is_known = np.isfinite(column)
        in_model = np.linalg.norm(peak.unshrunk.mean[is_known])
        factor = np.linalg.norm(column[is_known]) / in_model if in_model else 1.0
        raw, estimated = traces.astype(float) / factor
    difference = peak.difference
    readings = Record(
        "readings",
        amplitudes=peak.unshrunk.mean if peak.at_channel is None else peak.at_channel,
        residuals=raw - estimated,
        shifts=peak.evidence or likelihood(peak.latency),
        models_delay=peak.evidence is not None,
        labels=difference.labels if difference else np.ones(len(raw)),
        scores=difference.scores if difference else np.zeros((0, len(raw))),
    )
    times = window_times(fit.plan.targets[name].window, grid)
    completed = peak.changed(
        order=np.zeros(0, int) if peak.order is None else peak.order,
        waveforms=interpolate(estimated, grid, times),
        readings=readings,
        overlap_errors=None,
    )
    return Record("finding", peak=completed, traces=traces)


def with_results(pooled: Record) -> Record:
    """Return a fit with what it found in its trials, which format 2 held loosely beside it."""
    table = pooled.metadata
    findings = {}
    for name, peak in pooled.peaks.items():
        column = table[f"{name}_amplitude_unshrunk"].to_numpy(float)
        findings[name] = finding(pooled.fit, name, peak, column, pooled.traces.get(name))
    results = Record("results", table=table, event_names=pooled.event_names, findings=findings)
    return pooled.fit.changed(results=results)


def from_rows(kind: str, names: str, rows: Any) -> Record:
    """Return a record that format 2 held as one array, with a row for each of the ``names``."""
    return Record(kind, **dict(zip(names.split(), rows, strict=True)))


def upgrade(old: Record) -> Record:
    """Return a record of format 2 as one of format 3."""
    changes = dict(ADDED.get(old.kind, {}))
    delay_and_gain = "delay and gain", "shares delays jitters gains gain_sds"
    match old.kind:
        case "pooled fit":
            return with_results(old)
        case "moving peak":
            changes["kinds"] = from_rows(*delay_and_gain, old.kinds)
        case "matched filter":
            changes["prior"] = from_rows(*delay_and_gain, np.array([1.0, *old.prior])[:, None])
        case "walk":
            state = "level slope level_variance slope_variance covariance"
            changes["rates"] = from_rows("trend rates", "level slope", old.rates)
            changes["state"] = from_rows("trend state", state, old.state)
        case "peak readout":
            changes["carried"] = old.members
        case "source prior":  # a design of no columns
            changes["effects"] = np.zeros((0, len(old.mean)))
            changes["relevance"] = np.zeros((0, 2))
    return old.changed(**changes)
