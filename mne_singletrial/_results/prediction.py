"""The mean response that a model gives at some values of its predictors."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np

from .._core import Array
from .._core.bases import rebase
from .._core.problem import AdaptiveModel
from .._planning.plan import Plan


def as_evoked(data: Array, info: mne.Info, tmin: float, comment: str, nave: int) -> mne.EvokedArray:
    """Wrap ``data`` (n_channels, n_times), whose ``tmin`` may lie between two samples."""
    evoked = mne.EvokedArray(data, info, tmin, comment, nave, verbose="error")
    if abs(evoked.tmin - tmin) > 1e-9:  # MNE has rounded it
        evoked.shift_time(tmin, relative=False)
    return evoked


def predict(model: AdaptiveModel, plan: Plan, values: Mapping[Any, Any]) -> mne.EvokedArray:
    """Return the mean response at one value of each predictor, and of any locking event's time."""
    values = dict(values)
    comment = ", ".join(f"{name}={value}" for name, value in values.items()) or "mean"
    delays = [0.0] + [values.get(lock, origin) - origin for lock, origin in plan.origins.items()]
    predictors = list(plan.design.table) if plan.design else []
    values = {k: x for k, x in values.items() if k in predictors or k not in plan.origins}
    if plan.design:
        row = plan.design.row(values)
    elif values:
        raise ValueError(
            f"This model has no design, so its response does not follow {next(iter(values))!r}. "
            "Fit it with `design`, or call predict() without values."
        )
    else:
        row = np.zeros(0)

    frame = plan.frame
    response = model.predict(row[None], np.array([delays]))[:, 0]
    response = plan.span.T @ plan.span @ rebase(response, frame.grid_baseline)
    data = frame.scales[:, None] * frame.grid.resample(response, frame.native)
    # A least-squares prediction has the noise of an average of so many trials.
    nave = max(round(len(plan.fingerprints) / (1 + row @ row)), 1)
    return as_evoked(data, plan.info, frame.native.start, comment, nave)
