"""Random-walk smoothing along the trials (Karjalainen; Georgiadis et al.).

On axes where state noise and observation noise are both diagonal, the filter splits
into scalar ones. These run side by side, with trials on the first axis.
"""

import numpy as np

from .. import Array
from ..problem import Trials


def sort_trials(trials: Trials, start: float | None = None) -> tuple[Array, Array]:
    """Return the order of the trials by position, and the distance into each sorted trial.

    The first distance counts from ``start``. Without one, it is 0.
    """
    order = np.argsort(trials.positions, kind="stable")
    if start is None:
        start = trials.positions.min()
    return order, np.diff(trials.positions[order], prepend=start)


def kalman_filter(
    scores: Array, weights: Array, drift: Array, mean: Array | float, variance: Array | float
) -> tuple[Array, Array]:
    """Filter random walks (Georgiadis Eqs. 13-17).

    Parameters
    ----------
    scores, weights : ndarray, shape (n_trials, ...)
        The observations and their precisions; 0 skips one.
    drift : ndarray, shape (n_trials, ...)
        Variance of the step into each trial.
    mean, variance : ndarray | float
        The state before the first step.

    Returns
    -------
    means, variances : ndarray, shape (n_trials, ...)
        Each state, given the trials up to its own.
    """
    shape = np.broadcast_shapes(scores.shape, drift.shape)
    means, variances = np.empty(shape), np.empty(shape)
    for t in range(len(scores)):
        variance = variances[t] = 1 / (1 / (variance + drift[t]) + weights[t])
        mean = means[t] = mean + variance * weights[t] * (scores[t] - mean)
    return means, variances


def rts_smoother(means: Array, variances: Array, drift: Array) -> tuple[Array, Array]:
    """Return the means and variances of `kalman_filter`, given the later trials too.

    This is the Rauch-Tung-Striebel smoother (Georgiadis Eqs. 19-21).
    """
    gains = variances[:-1] / (variances[:-1] + drift[1:])
    means = means.copy()
    variances = variances.copy()
    for t in range(len(means) - 2, -1, -1):
        means[t] += gains[t] * (means[t + 1] - means[t])
        variances[t] = gains[t] * (drift[t + 1] + gains[t] * variances[t + 1])
    return means, variances
