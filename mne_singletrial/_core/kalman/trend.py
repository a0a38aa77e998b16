"""The local linear trend: a level that follows a random walk, plus a slope that follows one too.

Many independent trends run side by side. A step over trials costs as much as its calls to numpy,
so the loops stack the five numbers of a `TrendState` in one array, whose rows are named below.
"""

from dataclasses import dataclass

import numpy as np

from .. import Array

LEVEL, SLOPE, LEVEL_VARIANCE, SLOPE_VARIANCE, COVARIANCE = range(5)
MEANS = slice(LEVEL, SLOPE + 1)
VARIANCES = slice(LEVEL_VARIANCE, SLOPE_VARIANCE + 1)
LEVEL_MOMENTS = slice(LEVEL, LEVEL_VARIANCE + 1, 2)  # the level and its variance
# An observation lowers each row by the product of two factors, over the innovation's variance.
# For the two means, the second factor is the level less the observation.
UPDATE_FACTORS = np.array(
    [
        [LEVEL_VARIANCE, COVARIANCE, LEVEL_VARIANCE, COVARIANCE, LEVEL_VARIANCE],
        [LEVEL, LEVEL, LEVEL_VARIANCE, COVARIANCE, COVARIANCE],
    ]
)


@dataclass(frozen=True, kw_only=True)
class TrendRates:
    """The variance that each trend's level and slope gain in a unit of distance."""

    level: Array
    slope: Array


@dataclass(frozen=True)
class TrendState:
    """The Gaussian distribution of each trend's level and slope. All arrays have one shape."""

    level: Array
    slope: Array
    level_variance: Array
    slope_variance: Array
    covariance: Array

    def stacked(self) -> Array:
        """Return the five arrays as the rows of one."""
        return np.array(
            [self.level, self.slope, self.level_variance, self.slope_variance, self.covariance]
        )


@dataclass(frozen=True, kw_only=True)
class FilteredTrend:
    """The stacked state at each trial, as `trend_filter` finds it."""

    predicted: Array  # (n_trials, 5, ...), given the trials before it
    filtered: Array  # like predicted, given the trial itself too
    steps: Array  # (n_trials,), the distance into each trial

    @property
    def last(self) -> TrendState:
        """The state after the last trial."""
        return TrendState(*self.filtered[-1].copy())

    def filtered_levels(self) -> tuple[Array, Array]:
        """Return the levels' means and variances (n_trials, ...), given no later trial."""
        return self.filtered[:, LEVEL], self.filtered[:, LEVEL_VARIANCE]

    def smoothed_levels(self) -> tuple[Array, Array]:
        """Return the levels' means and variances (n_trials, ...), given all trials.

        This is the Rauch-Tung-Striebel smoother. With ``G`` its gain, the mean gains ``G`` times
        the revision of the next state's mean, and the covariance ``G D G'``, where ``D`` is the
        revision of the next state's covariance.
        """
        predicted, filtered = self.predicted, self.filtered
        level_gains, slope_gains = self._smoother_gains()
        state = filtered[-1]
        moments = filtered[:, LEVEL_MOMENTS].copy()
        for t in range(len(filtered) - 2, -1, -1):
            revision = state - predicted[t + 1]
            g_level, g_slope = level_gains[:, t], slope_gains[:, t]  # the columns of G
            gd_level = g_level * revision[LEVEL_VARIANCE] + g_slope * revision[COVARIANCE]
            gd_slope = g_level * revision[COVARIANCE] + g_slope * revision[SLOPE_VARIANCE]
            state = filtered[t].copy()
            state[MEANS] += g_level * revision[LEVEL] + g_slope * revision[SLOPE]
            state[VARIANCES] += gd_level * g_level + gd_slope * g_slope
            state[COVARIANCE] += gd_level[LEVEL] * g_level[SLOPE] + gd_slope[LEVEL] * g_slope[SLOPE]
            moments[t] = state[LEVEL_MOMENTS]
        means, variances = moments.swapaxes(0, 1)
        return means, np.maximum(variances, 0)

    def _smoother_gains(self) -> tuple[Array, Array]:
        """Return the two columns of each step's gain, each of shape (2, n_trials - 1, ...).

        The gain is the covariance of a state with the next, times the next one's precision.
        """
        now = TrendState(*self.filtered[:-1].swapaxes(0, 1))
        ahead = TrendState(*self.predicted[1:].swapaxes(0, 1))
        step = np.expand_dims(self.steps[1:], tuple(range(1, now.level.ndim)))
        with_slope = np.array([now.covariance, now.slope_variance])
        with_level = np.array([now.level_variance, now.covariance]) + step * with_slope
        scale = 1 / (ahead.level_variance * ahead.slope_variance - ahead.covariance**2)
        with_level *= scale
        with_slope *= scale
        level_gains = with_level * ahead.slope_variance - with_slope * ahead.covariance
        slope_gains = with_slope * ahead.level_variance - with_level * ahead.covariance
        return level_gains, slope_gains


def transitions(steps: Array) -> Array:
    """Return the matrices (n_trials, 5, 5) that carry a stacked state over each step."""
    matrices = np.tile(np.eye(5), (len(steps), 1, 1))
    matrices[:, LEVEL, SLOPE] = steps
    matrices[:, LEVEL_VARIANCE, SLOPE_VARIANCE] = steps**2
    matrices[:, LEVEL_VARIANCE, COVARIANCE] = 2 * steps
    matrices[:, COVARIANCE, SLOPE_VARIANCE] = steps
    return matrices


def state_noise(steps: Array, rates: TrendRates) -> Array:
    """Return what the two random walks add to a stacked state in each step, (n_trials, 5, ...)."""
    per_level_rate = np.zeros((len(steps), 5))
    per_level_rate[:, LEVEL_VARIANCE] = steps
    per_slope_rate = np.zeros((len(steps), 5))
    per_slope_rate[:, LEVEL_VARIANCE] = steps**3 / 3
    per_slope_rate[:, SLOPE_VARIANCE] = steps
    per_slope_rate[:, COVARIANCE] = steps**2 / 2
    per_rate = np.stack([per_level_rate, per_slope_rate], axis=-1)
    return np.tensordot(per_rate, np.array([rates.level, rates.slope]), 1)


def trend_filter(
    observations: Array, precisions: Array, steps: Array, rates: TrendRates, start: TrendState
) -> FilteredTrend:
    """Run the Kalman filter of each trend over the trials.

    Parameters
    ----------
    observations, precisions : ndarray, shape (n_trials, ...)
        The noisy values of the level, and their precisions; 0 skips one.
    steps : ndarray, shape (n_trials,)
        The distance into each trial.
    rates : TrendRates
        How fast the level and the slope wander.
    start : TrendState
        The state before the first step.
    """
    predicted = state_noise(steps, rates)
    filtered = np.empty_like(predicted)
    noise_variances = 1 / np.maximum(precisions, 1e-300)
    state = start.stacked()
    for t, transition in enumerate(transitions(steps)):
        prior = predicted[t]
        prior += (transition @ state.reshape(5, -1)).reshape(state.shape)
        factors = prior.take(UPDATE_FACTORS, axis=0)
        factors[1, MEANS] -= observations[t]
        correction = factors[0] * factors[1] / (prior[LEVEL_VARIANCE] + noise_variances[t])
        state = np.subtract(prior, correction, out=filtered[t])
    return FilteredTrend(predicted=predicted, filtered=filtered, steps=steps)
