"""The migration of format 2: its records, as those of format 3."""

from typing import Any

import numpy as np

from . import schema
from .values import BUILDERS

# For each kind of record, the fields that format 2 lacked, with values that change nothing.
ADDED: dict[str, dict[str, Any]] = {
    "peak": {"waveforms": None, "residuals": None, "overlap_errors": None},
    "fit": {"lost_variance": {}, "overlap_errors": None},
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


def pooled_fit(fit: Any, peaks: Any, metadata: Any, event_names: Any, traces: Any) -> Any:
    """Collect what a fit found in its trials, which format 2 held loosely, in one record."""
    results = schema.KINDS["results"].cls.of(
        plan=fit.plan,
        table=metadata,
        event_names=event_names,
        peaks=peaks,
        traces=traces,
        given_noise=fit.given_noise,
    )
    return schema.make("pooled fit", fit=fit, results=results)


def make(kind: str, /, **items: Any) -> Any:
    """Make one of the package's records from its fields in format 2."""
    if kind == "pooled fit":
        return pooled_fit(**items)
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
