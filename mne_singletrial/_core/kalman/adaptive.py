"""Adaptive Kalman smoothing: each trial is a slow drift, plus scatter of its own, plus noise.

The drift is a local linear trend, along axes on which scatter and noise together are independent
and of unit variance. Given the drift, the scatter is a subspace estimate. Distance is counted in
runs: the fitted trials span one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .. import Array
from ..linear.prior import Posterior, Subspace, learn_variances, principal_axes
from ..noise.background import gram
from ..problem import Trials
from .habituation import Habituation, fit_habituation
from .recursions import sort_trials
from .trend import TrendRates, TrendState, trend_filter

SCATTER_CHANCE = 2 / 3  # a priori, that a channel's trials differ by more than their drift
N_AXES = 8  # of the drift; each costs one filter
N_SLOW = 5  # the slowest cosines over trials, which show the drift's axes
N_MODES = 30  # the cosines over trials that show how fast it drifts
TYPICAL_DRIFT = 1 / 4  # of a typical change between trials; it only centres a weak prior
# The rate of a level's walk, and of a slope's, that gives a run unit variance about its mean.
UNIT_LEVEL_RATE = 6
UNIT_SLOPE_RATE = 90
RATE_FACTORS = np.geomspace(1e-3, 30, 9)  # the candidate rates, relative to a first guess
# A response changes fastest at first, so the first state is left wide open. These variances are
# added to it, in units of the drift's variance.
OPEN_LEVEL = 8
OPEN_SLOPE = 200


@dataclass(frozen=True, kw_only=True)
class Walk:
    """Drift along learned axes, and scatter about it."""

    scatter: Subspace
    axes: Array  # (n_channels, n_axes, n_times), of the drift
    filters: Array  # like axes; they give a trial's coordinates on them
    rates: TrendRates  # of shape (n_channels, n_axes)
    state: TrendState  # of that shape, before the first trial
    run_length: float  # of the fitted trials, in the unit of `Trials.positions`
    smooth: bool  # False filters: no trial draws on a later one
    habituation: Habituation
    position: float | None = None  # of the state; None is that of the first trial

    @property
    def mean(self) -> Array:
        """The mean response over a run, shape (n_channels, n_times)."""
        return self.scatter.mean

    def posterior(self, trials: Trials) -> Posterior:
        """Track the drift, and add what each trial shows of its own scatter.

        The posterior's axes are those of the scatter, those of the drift, and the mean response,
        along which trials habituate.
        """
        scatter, habituation = self.scatter, self.habituation
        mean = scatter.mean[:, None]
        order, steps = sort_trials(trials, self.position)
        steps = np.minimum(steps / self.run_length, 1)
        unsort = np.argsort(order)

        # The habituation is known from the fit, and is taken out first.
        course = habituation.course(steps)[:, unsort]
        course = np.broadcast_to(course, (len(mean), len(steps), 1))
        extra_gains = habituation.size[..., None] * course
        extra_variances = habituation.variance[..., None] * course**2
        steady = trials
        if extra_gains.any():
            steady = replace(trials, data=trials.data - extra_gains * mean)

        # The drift. Its filter has trials on the first axis, in their order.
        coordinates, weights = scatter.project(steady)
        observations = steady.data @ self.filters.mT - mean @ self.filters.mT
        precisions = weights * trials.clean[:, None]
        if trials.precisions is not None:
            variances = scatter.variances[:, None]
            precisions = precisions * (1 + variances) / (1 + weights * variances)
        trend = trend_filter(
            observations.swapaxes(0, 1)[order],
            precisions.swapaxes(0, 1)[order],
            steps,
            self.rates,
            self.state,
        )
        drift, drift_variances = trend.smoothed_levels() if self.smooth else trend.filtered_levels()
        drift = drift[unsort].swapaxes(0, 1)
        drift_variances = drift_variances[unsort].swapaxes(0, 1)

        # The scatter, given the drift.
        overlap = self.axes @ scatter.noise.solve(scatter.axes).mT
        prior = scatter.variances[:, None] * self.scatter_factors(drift, drift_variances)
        scatter_variances = prior / (1 + weights * prior)
        scatter_scores = scatter_variances * weights * (coordinates - drift @ overlap)
        # The scatter's estimate makes up for part of any error of the drift. Moving that part from
        # the drift's axes to the scatter's scores leaves the two errors independent.
        absorbed = overlap * (scatter.variances / (1 + scatter.variances))[:, None]
        scatter_scores += drift @ absorbed
        drift_axes = self.axes - absorbed @ scatter.axes

        scores = np.concatenate([scatter_scores, drift, extra_gains], axis=2)
        variances = np.concatenate([scatter_variances, drift_variances, extra_variances], axis=2)
        slow_variances = (scores**2 + variances)[..., scatter.axes.shape[1] :].mean(axis=1)
        successor = replace(
            self,
            state=trend.last,
            smooth=False,
            habituation=replace(habituation, elapsed=habituation.elapsed + float(steps.sum())),
            position=float(trials.positions.max()),
        )
        return Posterior(
            mean=scatter.mean,
            axes=np.concatenate([scatter.axes, drift_axes, mean], axis=1),
            scores=scores,
            variances=variances,
            prior=np.c_[scatter.variances, slow_variances],
            weights=weights,
            order=order if self.smooth else None,
            successor=successor,
        )

    def scatter_factors(self, drift: Array, drift_variances: Array) -> Array:
        """Return each trial's factor on the scatter's variance, shape (n_channels, n_trials, 1).

        The same jitter changes a large response more, so the factor is the expected squared gain
        of the drifted response. It is at least 1: a faded response is not taken to be steadier.
        """
        mean = self.scatter.mean[:, None]
        matched = self.scatter.noise.solve(mean).mT
        gain_per_axis = self.axes @ matched / (mean @ matched + 1)
        gains = 1 + drift @ gain_per_axis
        return np.maximum(gains**2 + drift_variances @ gain_per_axis**2, 1)


def fit_scatter_variances(overlap: Array, moments: Array, n_trials: int) -> Array:
    """Return the variances of `learn_variances`, times the chance that there is any scatter."""
    variances = learn_variances(overlap, moments, n_trials)
    total = np.eye(variances.shape[1]) + overlap * variances[:, None]
    explained = np.trace(np.linalg.solve(total, moments * variances[:, None]), axis1=1, axis2=2)
    log_bayes_factor = n_trials / 2 * (explained - np.linalg.slogdet(total).logabsdet)
    chance = special.expit(log_bayes_factor + special.logit(SCATTER_CHANCE))
    return variances * chance[:, None] + 1e-9


def fit_rates(modes: Array, variances: Array, n_trials: int) -> TrendRates:
    """Return the rates that suit the drift's spectrum over trials.

    The log rates of a grid of candidates are averaged under their posterior, which is steadier
    than the best candidate alone.

    Parameters
    ----------
    modes : ndarray, shape (n_channels, n_modes, n_axes)
        The coefficients of the slowest cosines over trials, in noise of unit variance.
    variances : ndarray, shape (n_channels, n_axes)
        A first guess of the drift's variance.
    n_trials : int
        The number of trials in the run.
    """
    log_factors = np.log(RATE_FACTORS)
    log_level = np.tile(log_factors, len(log_factors))[:, None, None]
    log_slope = np.repeat(log_factors, len(log_factors))[:, None, None]
    level_rates = UNIT_LEVEL_RATE * np.exp(log_level) * variances
    slope_rates = UNIT_SLOPE_RATE * np.exp(log_slope) * variances

    omega = np.pi * np.arange(1, modes.shape[1] + 1)[:, None]
    spectrum = level_rates[:, :, None] / omega**2 + slope_rates[:, :, None] / omega**4
    power = 1 + n_trials * spectrum
    log_likelihood = -(np.log(power) + modes**2 / power).sum(axis=2) / 2
    # A Cauchy prior on the log of the total variance, centred on the first guess.
    log_prior = -np.log1p(np.logaddexp(log_level, log_slope) ** 2 / 2)
    posterior = special.softmax(log_likelihood + log_prior, axis=0)
    return TrendRates(
        level=np.exp(np.sum(posterior * np.log(level_rates), axis=0)),
        slope=np.exp(np.sum(posterior * np.log(slope_rates), axis=0)),
    )


def first_state(rates: TrendRates, variances: Array) -> TrendState:
    """Return the state before a run whose drift has mean 0 and these ``variances``."""
    zeros = np.zeros(variances.shape)
    # The terms in the rates are about how far a walk's start lies from its mean over the run.
    return TrendState(
        level=zeros,
        slope=zeros,
        level_variance=rates.level / 3 + rates.slope / 10 + OPEN_LEVEL * variances,
        slope_variance=rates.slope / 3 + OPEN_SLOPE * variances,
        covariance=zeros,
    )


def slow_cosines(progress: Array) -> Array:
    """Return orthonormal cosines (n_trials, n_modes) of the trials' ``progress`` from 0 to 1."""
    n_modes = max(min(N_MODES, len(np.unique(progress)) // 2), 1)
    cosines = np.cos(np.pi * np.outer(progress, np.arange(n_modes + 1)))
    return np.linalg.qr(cosines).Q[:, 1:]  # without the constant


def fit_walk(model: Subspace, trials: Trials, smooth: bool = True) -> Walk:
    """Learn the scatter from the fast changes over trials, and the drift from the slow ones.

    ``model`` gives the mean, the noise, and the directions that both are made of.
    """
    n_trials = len(trials.fingerprints)
    if trials.precisions is not None:  # each trial counts by its reliability
        reliabilities = 1 / (1 + 1 / (trials.precisions * model.variances[:, None]))
        deviations = (trials.data - model.mean[:, None]) * reliabilities
        deviations /= reliabilities.mean(axis=1, keepdims=True)
        trials = replace(trials, data=model.mean[:, None] + deviations)
    order, steps = sort_trials(trials)
    unsort = np.argsort(order)
    if steps.any():
        # A break counts for no more than the whole run, which it would otherwise shrink to a point.
        steps = np.minimum(steps, n_trials * np.median(steps[steps > 0]))
    run_length = float(steps.sum()) or 1.0
    progress = steps.cumsum()[unsort] / run_length
    cosines = slow_cosines(progress)

    habituation = fit_habituation(model, trials, progress, cosines[:, : min(2, n_trials // 5)])
    data = trials.data
    if habituation.size.any():
        course = habituation.course(steps / run_length)[:, unsort]
        data = data - habituation.size[..., None] * course * model.mean[:, None]

    # The trials' scores on the directions, as in `score_moments`, and their slow cosines.
    directions = model.directions
    identity = np.eye(directions.shape[1])
    filters = model.noise.solve(directions)
    overlap = directions @ filters.mT
    floor = model.noise.floor * (filters @ filters.mT)
    scores = (data - data.mean(axis=1, keepdims=True)) @ filters.mT
    modes = cosines.T @ scores
    n_modes = cosines.shape[1]
    n_slow = min(N_SLOW, n_modes)

    # The scatter is what remains without the slowest tenth of the cosines.
    n_removed = min(n_modes, max(n_slow, n_trials // 10))
    n_fast = n_trials - 1 - n_removed
    fast_moments = (n_trials * gram(scores) - n_removed * gram(modes[:, :n_removed])) / n_fast
    direction_variances = fit_scatter_variances(overlap, fast_moments + floor, n_fast)
    scatter_axes, scatter_variances = principal_axes(directions, overlap, direction_variances)

    # Seen from the drift, the scatter is noise too. By Woodbury's identity, `rescore` turns scores
    # under the noise alone into scores under both, for directions of a drift's typical size.
    scale = TYPICAL_DRIFT * np.sqrt(n_trials / n_slow)
    rescore = scale * np.linalg.inv(identity + overlap * direction_variances[:, None])
    slow_overlap = scale * rescore @ overlap
    slow_moments = rescore @ (gram(modes[:, :n_slow]) + floor) @ rescore.mT
    slow_direction_variances = learn_variances(slow_overlap, slow_moments, n_slow)
    rotation, mode_variances = principal_axes(identity, slow_overlap, slow_direction_variances)
    rotation = rotation[:, :N_AXES]
    drift_variances = mode_variances[:, :N_AXES] * n_slow / n_trials
    to_drift = rotation @ rescore
    rates = fit_rates(modes @ to_drift.mT, drift_variances, n_trials)
    return Walk(
        scatter=replace(model, axes=scatter_axes, variances=scatter_variances),
        axes=scale * rotation @ directions,
        filters=to_drift @ filters,
        rates=rates,
        state=first_state(rates, drift_variances),
        run_length=run_length,
        smooth=smooth,
        habituation=habituation,
    )
