"""Adaptive Kalman smoothing: each trial is a slow drift, plus scatter of its own, plus noise.

The drift is a random walk with a trend, along axes on which scatter and noise together are
independent and of unit variance. Given the drift, the scatter is a subspace estimate.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .. import Array
from ..linear.prior import Posterior, Subspace, learn_weights, principal_axes
from ..linear.shift import MovingPeak
from ..noise.background import gram
from ..problem import Trials
from ..response.average import FWHM
from .recursions import sort_trials, trend_filter, trend_smoother

SCATTER = 2 / 3  # the prior chance that a channel's trials differ by more than their drift
N_AXES = 8  # of the drift
N_SLOW = 5  # the slowest cosines over trials, which show the drift's axes
N_MODES = 30  # those that show how fast it is


@dataclass(frozen=True)
class Walk:
    """Drift along learned axes, and scatter about it."""

    scatter: Subspace
    axes: Array  # (n_channels, n_axes, n_times)
    filters: Array  # like axes; they give a trial's coordinates
    rates: Array  # (2, n_channels, n_axes), see `trend_filter`
    state: Array  # (5, n_channels, n_axes), before the first trial
    unit: float  # of distance: the fitted run's length
    smooth: bool
    position: float | None = None  # of the state; None is that of the first trial

    def posterior(self, trials: Trials) -> Posterior:
        """Track the drift, and add what each trial shows of its own scatter."""
        scatter, (order, steps) = self.scatter, sort_trials(trials, self.position)
        (seen, weights), filters = scatter.project(trials), self.filters.swapaxes(1, 2)
        drift = (trials.data @ filters - scatter.mean[:, None] @ filters).swapaxes(0, 1)
        used, steps = (
            (weights * trials.clean[:, None]).swapaxes(0, 1),
            np.minimum(steps / self.unit, 1),
        )
        predicted, filtered = trend_filter(drift[order], used[order], steps, self.rates, self.state)
        last = float(trials.positions.max())
        state = (
            trend_smoother(predicted, filtered, steps)
            if self.smooth
            else (filtered[:, 0], filtered[:, 2])
        )
        means, variances = (x[np.argsort(order)].swapaxes(0, 1) for x in state)
        overlap = self.axes @ scatter.noise.solve(scatter.axes).swapaxes(1, 2)
        prior = scatter.variances[:, None] * self.power(means, variances)
        posterior_variance = prior / (1 + weights * prior)
        # An error of the drift is partly made up for by the scatter's estimate.
        taken = overlap * (scatter.variances / (1 + scatter.variances))[:, None]
        scores = posterior_variance * weights * (seen - means @ overlap) + means @ taken
        drifts = (means**2 + variances).mean(axis=1)
        return Posterior(
            scatter.mean,
            scatter.mean_error,
            np.concatenate([scatter.axes, self.axes - taken @ scatter.axes], axis=1),
            np.concatenate([scores, means], axis=2),
            np.concatenate([posterior_variance, variances], axis=2),
            np.c_[scatter.variances, drifts],
            weights,
            order if self.smooth else None,
            replace(self, state=filtered[-1].copy(), smooth=False, position=last),
            partial(self.independent, trials, drifts),
        )

    def independent(self, trials: Trials, drifts: Array) -> Posterior:
        """Give the posterior in which a drift with these variances is more scatter."""
        scatter, directions = self.scatter, np.concatenate([self.scatter.axes, self.axes], axis=1)
        overlap = directions @ scatter.noise.solve(directions).mT
        axes, variances = principal_axes(directions, overlap, np.c_[scatter.variances, drifts])
        size = scatter.axes.shape[1]  # the drift's axes lie in the span of the scatter's
        return replace(scatter, axes=axes[:, :size], variances=variances[:, :size]).posterior(
            trials
        )

    def power(self, means: Array, variances: Array) -> Array:
        """Give the scatter's variance in each trial, relative to that around the mean.

        The same jitter changes a large response more, so it grows with the drifted response's
        square. A faded response is not taken to be steadier.
        """
        mean = self.scatter.mean[:, None]
        matched = self.scatter.noise.solve(mean).swapaxes(1, 2)
        along = self.axes @ matched / (mean @ matched + 1)
        return np.maximum((1 + means @ along) ** 2 + variances @ along**2, 1)


def scatter_weights(overlap: Array, moments: Array, n_trials: int) -> Array:
    """Learn the scatter's weights, and scale them by the chance that there is any."""
    weights = learn_weights(overlap, moments, n_trials)
    total = np.eye(weights.shape[1]) + overlap * weights[:, None]
    gain = np.trace(np.linalg.solve(total, moments * weights[:, None]), axis1=1, axis2=2)
    log_odds = n_trials / 2 * (gain - np.linalg.slogdet(total)[1]) + special.logit(SCATTER)
    return weights * special.expit(log_odds)[:, None] + 1e-9


def fit_rates(modes: Array, variances: Array, n_trials: int) -> Array:
    """Give the rates (2, n_channels, n_axes) that suit the drift's cosines over trials.

    ``modes`` (n_channels, n_modes, n_axes) holds their coefficients, in unit noise, and
    ``variances`` is a first guess of the drift's variance. Candidates are averaged by their
    likelihood, which is steadier than the best one alone.
    """
    order = np.pi * np.arange(1, modes.shape[1] + 1)[:, None]
    # A walk's variance about its mean is a sixth of its rate, and a trend's about a ninetieth.
    factors = np.log(np.geomspace(1e-3, 30, 9))
    level, slope = (x.reshape(-1, 1, 1) for x in np.meshgrid(factors, factors))
    rates = np.array([6 * np.exp(level), 90 * np.exp(slope)]) * variances
    power = 1 + n_trials * (rates[0][:, :, None] / order**2 + rates[1][:, :, None] / order**4)
    log_weight = -(np.log(power) + modes**2 / power).sum(axis=2) / 2
    log_weight -= np.log1p(np.logaddexp(level, slope) ** 2 / 2)
    weight = np.exp(log_weight - log_weight.max(axis=0))
    return np.exp((weight * np.log(rates)).sum(axis=1) / weight.sum(axis=0))


def fit_walk(model: Subspace, trials: Trials, smooth: bool = True) -> Walk:
    """Learn the scatter from the fast changes over trials, and the drift from the slow ones."""
    (order, steps), n_trials = sort_trials(trials), len(trials.keys)
    # A break counts for no more than the whole run, which it would otherwise shrink to a point.
    steps = np.minimum(steps, n_trials * np.median(steps[steps > 0])) if steps.any() else steps
    length = float(steps.sum()) or 1.0
    progress = steps.cumsum()[np.argsort(order)] / length
    n_modes = min(N_MODES, len(np.unique(progress)) // 2) or 1
    cosines = np.linalg.qr(np.cos(np.pi * np.outer(progress, np.arange(n_modes + 1))))[0][:, 1:]
    directions, noise, n_slow = model.directions, model.noise, min(N_SLOW, n_modes)
    filters = noise.solve(directions)
    overlap = directions @ filters.swapaxes(1, 2)
    floor = noise.floor * (filters @ filters.swapaxes(1, 2))
    scores = (trials.data - trials.data.mean(axis=1, keepdims=True)) @ filters.swapaxes(1, 2)
    modes = cosines.T @ scores
    n_drift = min(n_modes, max(n_slow, n_trials // 10))
    n_fast = n_trials - 1 - n_drift
    fast = (n_trials * gram(scores) - n_drift * gram(modes[:, :n_drift])) / n_fast
    weights = scatter_weights(overlap, fast + floor, n_fast)
    axes, variances = principal_axes(directions, overlap, weights)

    # Seen from the drift, the scatter is noise too.
    size = np.sqrt(n_trials / n_slow) / 4  # a typical drift is a quarter of a typical change
    loud = size * np.linalg.inv(np.eye(weights.shape[1]) + overlap * weights[:, None])
    seen = size * loud @ overlap
    slow = learn_weights(
        seen, loud @ (gram(modes[:, :n_slow]) + floor) @ loud.swapaxes(1, 2), n_slow
    )
    mixing, drift = principal_axes(np.eye(weights.shape[1]), seen, slow)
    mixing, drift = mixing[:, :N_AXES], drift[:, :N_AXES] * n_slow / n_trials
    rates = fit_rates(modes @ (mixing @ loud).swapaxes(1, 2), drift, n_trials)
    state = np.zeros((5, *drift.shape))
    # A response changes fastest at first, so the start is left wide open.
    state[2:4] = rates[0] / 3 + rates[1] / 10 + 8 * drift, rates[1] / 3 + 200 * drift
    scatter = replace(model, axes=axes, variances=variances)
    return Walk(
        scatter, size * mixing @ directions, mixing @ loud @ filters, rates, state, length, smooth
    )


def unless_drifting(peak: MovingPeak, trials: Trials) -> MovingPeak | None:
    """Leave a moving peak to the walk if it only drifts, and by no more than its full width."""
    delays, variances = peak.infer(trials.data, trials.present).moments(peak.delays)
    scatter = np.mean(np.diff(delays[sort_trials(trials)[0]]) ** 2) / 2 + variances.mean()
    return peak if scatter > peak.width**2 or peak.kinds[2, 0] > FWHM * peak.width else None
