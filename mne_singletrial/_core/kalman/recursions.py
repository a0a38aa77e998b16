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


def sort_trials(trials: Trials, start: float | None = None) -> tuple[Array, Array]:
    """Give the trials' order, and each one's distance from the last, or from ``start``."""
    order = np.argsort(trials.positions, kind="stable")
    start = trials.positions.min() if start is None else start
    return order, np.diff(trials.positions[order], prepend=start)


def trend_filter(
    scores: Array, weights: Array, steps: Array, rates: Array, state: Array
) -> tuple[Array, Array]:
    """Filter levels that follow a random walk, plus a slope that follows one too.

    Parameters
    ----------
    scores, weights : ndarray, shape (n_trials, ...)
        The observations of the level, and their precisions; 0 skips one.
    steps : ndarray, shape (n_trials,)
        The distance into each trial.
    rates : ndarray, shape (2, ...)
        The variance that the level and the slope gain in a unit of distance.
    state : ndarray, shape (5, ...)
        Before the first step: level, slope, their variances, and their covariance.

    Returns
    -------
    predicted, filtered : ndarray, shape (n_trials, 5, ...)
        Each state, given the trials before it, and given its own too.
    """
    one, zero = np.ones_like(steps), np.zeros_like(steps)
    moves = [
        [one, steps, zero, zero, zero],
        [zero, one, zero, zero, zero],
        [zero, zero, one, steps**2, 2 * steps],
        [zero, zero, zero, one, zero],
        [zero, zero, zero, steps, one],
    ]
    gains = [[zero, zero], [zero, zero], [steps, steps**3 / 3], [zero, steps], [zero, steps**2 / 2]]
    predicted = np.tensordot(np.transpose(gains, (2, 0, 1)), rates, 1)
    filtered = np.empty_like(predicted)
    # Each of the five is corrected by a product of two others, over the innovation's variance.
    factors = np.array([[2, 4, 2, 4, 2], [0, 0, 2, 4, 4]])
    noises = 1 / np.maximum(weights, 1e-300)
    for t, move in enumerate(np.transpose(moves, (2, 0, 1))):
        prior = predicted[t]
        prior += (move @ state.reshape(5, -1)).reshape(state.shape)
        terms = prior.take(factors, axis=0)
        terms[1, :2] -= scores[t]
        state = np.subtract(prior, terms[0] * terms[1] / (prior[2] + noises[t]), out=filtered[t])
    return predicted, filtered


def trend_smoother(predicted: Array, filtered: Array, steps: Array) -> tuple[Array, Array]:
    """Give the levels of `trend_filter` and their variances, given the later trials too."""
    (_, _, a, b, c), (_, _, p, q, r) = filtered[:-1].swapaxes(0, 1), predicted[1:].swapaxes(0, 1)
    step, scale = steps[1:].reshape(-1, *[1] * (a.ndim - 1)), 1 / (p * q - r * r)
    # The two columns of the Rauch-Tung-Striebel gains, of 2 x 2 matrices written out.
    level, slope = np.array([a + step * c, c + step * b]) * scale, np.array([c, b]) * scale
    first, second = level * q - slope * r, slope * p - level * r
    state, levels = filtered[-1], filtered[:, [0, 2]]
    for t in range(len(steps) - 2, -1, -1):
        change, u, v = state - predicted[t + 1], first[:, t], second[:, t]
        left, right = u * change[2] + v * change[4], u * change[4] + v * change[3]
        state = filtered[t].copy()
        state[:2] += u * change[0] + v * change[1]
        state[2:4] += left * u + right * v
        state[4] += left[0] * u[1] + right[0] * v[1]
        levels[t] = state[:3:2]
    return levels[:, 0], np.maximum(levels[:, 1], 0)
