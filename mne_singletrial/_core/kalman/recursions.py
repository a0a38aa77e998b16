"""Random-walk smoothing along the trials (Karjalainen; Georgiadis et al.).

On axes where state noise and observation noise are both diagonal, the filter splits
into scalar ones. These run side by side, with trials on the first axis.
"""

import numpy as np

from .. import Array
from ..problem import Trials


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
    """Correct filtered states with the later trials (Georgiadis Eqs. 19-21)."""
    gains = variances[:-1] / (variances[:-1] + drift[1:])
    means, variances = means.copy(), variances.copy()
    for t in range(len(means) - 2, -1, -1):
        means[t] += gains[t] * (means[t + 1] - means[t])
        variances[t] = gains[t] * (drift[t + 1] + gains[t] * variances[t + 1])
    return means, variances


def log_likelihood(
    scores: Array, weights: Array, steps: Array, rates: Array, start: Array
) -> tuple[Array, Array]:
    """Log likelihood of state-noise ``rates``, and the noise level (>= 1) that suits each."""
    mean, variance = np.zeros_like(rates), start
    misfit, log_det = np.zeros_like(rates), np.zeros_like(rates)
    for score, weight, step in zip(scores, weights, steps, strict=True):
        variance = variance + step * rates
        total, error = 1 + weight * variance, score - mean
        pull = weight * error / total
        misfit += pull * error
        log_det += np.log(total)
        mean += variance * pull
        variance /= total
    level = np.maximum(misfit / len(scores), 1)
    return -(log_det + misfit / level + len(scores) * np.log(level)) / 2, level


def sort_trials(trials: Trials) -> tuple[Array, Array]:
    """Give the trials' order, and the distance of each from the one before it."""
    order = np.argsort(trials.positions, kind="stable")
    return order, np.diff(trials.positions[order], prepend=trials.positions.min())
