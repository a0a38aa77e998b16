"""Random-walk smoothing along the trials (Karjalainen; Georgiadis et al.).

On axes where state noise and observation noise are both diagonal, the filter splits
into scalar ones. These run side by side, with trials on the first axis.
"""

from dataclasses import dataclass, replace

import numpy as np

from . import Array
from .noise import gram
from .problem import Estimate, Trials
from .subspace import Posterior, Subspace, principal_axes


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


@dataclass(frozen=True)
class Walk:
    """A random walk along each axis of a subspace, with learned state noise."""

    subspace: Subspace
    rates: Array  # (n_channels, n_axes), state variance per unit of position
    start: Array  # like rates: variance of the first state
    level: Array  # like rates: variance about the walk, of which 1 is noise
    scatter: Array  # like rates: the part of it that is clearly signal
    smooth: bool

    def posterior(self, trials: Trials) -> Posterior:
        """Track the walk. Scatter about it is not estimated, but adds to the error."""
        order, steps = sort_trials(trials)
        scores, weights = (x.swapaxes(0, 1)[order] for x in self.subspace.project(trials))
        drift = steps[:, None, None] * self.rates
        state = kalman_filter(
            scores, weights * trials.clean[order, None, None] / self.level, drift, 0.0, self.start
        )
        if self.smooth:
            state = rts_smoother(*state, drift)
        means, variances = (x[np.argsort(order)].swapaxes(0, 1) for x in state)
        model = self.subspace
        return Posterior(
            model.mean,
            model.mean_error,
            model.axes,
            means,
            variances + self.scatter[:, None],
            order,
        )


def fit_walk(model: Subspace, trials: Trials, smooth: bool = True, n_axes: int = 8) -> Walk:
    """Learn the axes from the slowest changes over trials, then their state noise."""
    order, steps = sort_trials(trials)
    n_trials, length = len(order), steps.sum() or 1.0
    n_modes = min(6, n_trials - 1)
    progress = (trials.positions - trials.positions.min()) / length
    modes = np.linalg.qr(np.cos(np.pi * np.outer(progress, np.arange(n_modes + 1))))[0][:, 1:]
    typical = model.directions * np.sqrt(n_trials / n_modes) / 4
    axes, slow = principal_axes(typical, model.white, gram(modes.T @ trials.data), n_modes)
    slow = slow[:, :n_axes] * n_modes / n_trials
    model = replace(model, axes=axes[:, :n_axes], variances=slow)
    scores, weights = (x.swapaxes(0, 1)[order] for x in model.project(trials))
    # Candidates for the variance gained over the whole run, which is 6 times a walk's
    # variance about its own mean. They are averaged by likelihood, which is steadier
    # than the best one alone.
    totals = np.geomspace(slow / 2, 100 * slow + n_trials, 9)
    log_weight, levels = log_likelihood(scores, weights, steps, totals / length, totals / 3)
    log_weight -= np.log1p(np.log(totals / (6 * slow)) ** 2 / 2)
    weight = np.exp(log_weight - log_weight.max(axis=0))
    level = np.average(levels, axis=0, weights=weight)
    total = np.exp(np.average(np.log(totals * levels), axis=0, weights=weight))
    # Scatter about the walk counts as signal as far as the axes together show more than
    # chance would. Few trials cannot rule it out, so the bar has a ceiling.
    excess, chance = ((level - 1) ** 2).sum(axis=1, keepdims=True), min(6 * n_axes / n_trials, 0.3)
    scatter = (level - 1) * (1 - chance / np.maximum(excess, chance))
    return Walk(model, total / length, total / 3, level, scatter, smooth)


@dataclass(frozen=True)
class PublishedWalk:
    """The papers' model: white observation noise, and equal state noise on a basis."""

    basis: Array  # (n_vectors, n_times), or one such for each channel
    state_noise: float  # relative to the observation noise
    smoothing: Array | None  # (n_times, n_times)
    smooth: bool

    def estimate(self, trials: Trials) -> Estimate:
        """Filter half the trials backward for a start, then all of them forward."""
        _, norms, axes = np.linalg.svd(self.basis, full_matrices=False)
        order, _ = sort_trials(trials)
        scores = (trials.data @ axes.swapaxes(-1, -2)).swapaxes(0, 1)[order]
        weights = trials.clean[order]
        drift = np.broadcast_to(
            self.state_noise * norms**2, (len(order), *np.atleast_2d(norms).shape)
        )
        half = slice((len(order) - 1) // 2, None, -1)
        means, variances = kalman_filter(scores[half], weights[half], drift[half], 0.0, 1e8)
        state = kalman_filter(scores, weights, drift, means[-1], variances[-1])
        if self.smooth:
            state = rts_smoother(*state, drift)
        if self.smoothing is not None:
            axes = axes @ self.smoothing
        return Estimate(state[0][np.argsort(order)].swapaxes(0, 1) @ axes)
