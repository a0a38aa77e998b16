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
TIME_CONSTANTS = np.geomspace(1 / 64, 1 / 8, 4)  # of a habituation, in runs
N_MODES = 30  # those that show how fast it is


@dataclass(frozen=True, kw_only=True)
class Habituation:
    """A share of the mean response that fades faster than a walk can follow.

    Arrays are of shape (n_channels, 1).
    """

    size: Array  # in the first trial; 0 where none is shown
    variance: Array  # of that
    time_constant: Array  # in runs
    elapsed: float = 0.0  # runs, before the next trial

    def course(self, steps: Array) -> Array:
        """Give what is left of it after each step, less its mean over a run."""
        decay = np.exp(-(self.elapsed + steps.cumsum()) / self.time_constant)
        return (decay - self.time_constant)[..., None]


def fit_habituation(model: Subspace, trials: Trials, progress: Array, slow: Array) -> Habituation:
    """Regress each trial's gain on a decay, beside the ``slow`` cosines, where BIC favours that."""
    matched = model.noise.solve(model.mean[:, None])[:, 0]
    gains = np.vecdot(trials.data, matched[:, None]) / (np.vecdot(matched, model.mean)[:, None] + 1)
    curves = np.exp(-progress / TIME_CONSTANTS[:, None])
    gains, curves = (x - x.mean(axis=1, keepdims=True) - x @ slow @ slow.T for x in (gains, curves))
    norms, n_trials = np.vecdot(curves, curves) + 1e-12, len(progress)
    best = ((gains @ curves.T) ** 2 / norms).argmax(axis=1)
    size = np.vecdot(gains, curves[best]) / norms[best]
    variance = (
        np.var(gains - size[:, None] * curves[best], axis=1, ddof=slow.shape[1] + 2) / norms[best]
    )
    shown = size > np.sqrt(2 * np.log(n_trials) * variance)
    return Habituation(
        size=np.c_[shown * size],
        variance=np.c_[shown * variance],
        time_constant=np.c_[TIME_CONSTANTS[best]],
    )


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
    habituation: Habituation
    position: float | None = None  # of the state; None is that of the first trial

    @property
    def mean(self) -> Array:
        """The mean response over a run, shape (n_channels, n_times)."""
        return self.scatter.mean

    def posterior(self, trials: Trials) -> Posterior:
        """Track the drift, and add what each trial shows of its own scatter."""
        scatter = self.scatter
        fading = self.habituation
        order, steps = sort_trials(trials, self.position)
        steps, mean = np.minimum(steps / self.unit, 1), scatter.mean[:, None]
        course = fading.course(steps)[:, np.argsort(order)] * np.ones((len(mean), 1, 1))
        extra = fading.size[..., None] * course
        rest = replace(trials, data=trials.data - extra * mean) if extra.any() else trials
        (seen, weights), filters = scatter.project(rest), self.filters.mT
        drift = (rest.data @ filters - mean @ filters).swapaxes(0, 1)
        used = (weights * trials.clean[:, None]).swapaxes(0, 1)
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
        axes = np.concatenate([scatter.axes, self.axes - taken @ scatter.axes, mean], axis=1)
        errors = np.concatenate(
            [posterior_variance, variances, fading.variance[..., None] * course**2], axis=2
        )
        scores = np.concatenate([scores, means, extra], axis=2)
        drifts = (scores**2 + errors)[..., scatter.axes.shape[1] :].mean(axis=1)
        fading = replace(fading, elapsed=fading.elapsed + float(steps.sum()))
        return Posterior(
            mean=scatter.mean,
            mean_error=scatter.mean_error,
            axes=axes,
            scores=scores,
            variances=errors,
            prior=np.c_[scatter.variances, drifts],
            weights=weights,
            order=order if self.smooth else None,
            successor=replace(
                self, state=filtered[-1].copy(), smooth=False, habituation=fading, position=last
            ),
            alone=partial(self.independent, trials, drifts),
        )

    def independent(self, trials: Trials, drifts: Array) -> Posterior:
        """Give the posterior in which a drift and a habituation of these variances are scatter."""
        scatter = self.scatter
        directions = np.concatenate([scatter.axes, self.axes, scatter.mean[:, None]], axis=1)
        overlap = directions @ scatter.noise.solve(directions).mT
        axes, variances = principal_axes(directions, overlap, np.c_[scatter.variances, drifts])
        size = scatter.axes.shape[1]  # the others lie in the span of these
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
    fading = fit_habituation(model, trials, progress, cosines[:, : min(2, n_trials // 5)])
    if fading.size.any():
        extra = fading.size[..., None] * fading.course(steps / length)[:, np.argsort(order)]
        trials = replace(trials, data=trials.data - extra * model.mean[:, None])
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
        scatter,
        size * mixing @ directions,
        mixing @ loud @ filters,
        rates,
        state,
        length,
        smooth,
        fading,
    )


def unless_drifting(peak: MovingPeak, trials: Trials) -> MovingPeak | None:
    """Leave a moving peak to the walk if it only drifts, and by no more than its full width."""
    delays, variances = peak.infer(trials.data, trials.present).moments(peak.delays)
    scatter = np.mean(np.diff(delays[sort_trials(trials)[0]]) ** 2) / 2 + variances.mean()
    return peak if scatter > peak.width**2 or peak.kinds[2, 0] > FWHM * peak.width else None
