"""Adaptive Kalman smoothing: a walk along each axis of a subspace, with learned state noise."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..noise.background import gram
from ..problem import Trials
from ..subspace.adaptive import Posterior, Subspace, principal_axes
from .recursions import kalman_filter, log_likelihood, rts_smoother, sort_trials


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
