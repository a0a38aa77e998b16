"""How much each draw counts, and the filters that read an amplitude where the draws put it."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..problem import Target
from ..response.measures import Measured
from .linearisation import moments

MARGIN = 0.1  # of the window, at each end, where a draw's peak may be the flank of another
MIN_DEPTH = 1e-4  # in margins: a peak at the very end keeps this depth, so that weights have a sum
MIN_WEIGHT = 0.005  # of any draw, so that those at an end decide only where nearly all lie there
MAX_SQUARED_DISTANCE = 7  # in margins; its weight is nil already, and exp would underflow slowly


@dataclass(frozen=True)
class WeightedDraws:
    """Draws of one measure from its posterior. Arrays are of shape (n_draws, n_trials)."""

    values: Array
    weights: Array  # each trial's sum to 1, or to 0 if none of its values is defined

    @classmethod
    def of(cls, values: Array, weights: Array | float) -> "WeightedDraws":
        """Normalise relative ``weights``, and give an undefined value none."""
        weights = np.where(np.isfinite(values), weights, 0.0)
        return cls(values, weights / (weights.sum(axis=0) + 1e-300))

    def moments(self) -> tuple[Array, Array]:
        """Return each trial's posterior mean and variance, shape (n_trials,)."""
        return moments(self.values, self.weights)


def weigh_draws(
    measured: Measured, times: Array, target: Target
) -> tuple[WeightedDraws, WeightedDraws]:
    """Return the draws of the latency and of the amplitude, from measures (n_draws, n_trials).

    A draw that is highest at an end of the window has found the flank of another peak, so it has
    little weight in a measure of the peak. For the latency, that alone would push a peak near an
    end inward. There, a draw also counts in full if it lies close to the interior ones.
    """
    position = (measured.peak_time - times[0]) / np.ptp(times) / MARGIN  # in margins
    depth = np.minimum(position, 1 / MARGIN - position)  # from the nearer end
    interior = np.clip(depth, MIN_DEPTH, 1) ** 2

    latency_weights: Array | float = 1.0
    if target.latency in ("peak", "delay"):
        centre = np.average(position, axis=0, weights=interior)
        squared_distance = np.minimum((position - centre) ** 2, MAX_SQUARED_DISTANCE)
        closeness = np.exp(-(squared_distance**2))
        latency_weights = np.maximum(interior, closeness) + MIN_WEIGHT
    amplitude_weights = interior + MIN_WEIGHT if target.amplitude == "peak" else 1.0
    return (
        WeightedDraws.of(measured.latency, latency_weights),
        WeightedDraws.of(measured.amplitude, amplitude_weights),
    )


def interpolation(drawn_times: Array, weights: Array, times: Array) -> Array:
    """Return filters (n_trials, n_times) that average each trial's value over ``drawn_times``.

    These and their ``weights`` have the shape (n_draws, n_trials). A value is read from the
    parabola through the three nearest samples.
    """
    n_trials = drawn_times.shape[1]
    n_times = len(times)
    position = (drawn_times - times[0]) / (times[1] - times[0])
    nearest = np.clip(np.round(position), 1, n_times - 2).astype(int)
    offset = position - nearest
    lagrange = np.array([offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2])
    flat_index = nearest + n_times * np.arange(n_trials) + np.array([-1, 0, 1])[:, None, None]
    filters = np.bincount(flat_index.ravel(), (lagrange * weights).ravel(), n_trials * n_times)
    return filters.reshape(n_trials, n_times)


def amplitude_filters(measured: Measured, weights: Array, times: Array, target: Target) -> Array:
    """Return filters (n_trials, n_times) that read a target's amplitude from waveforms.

    They average over the extremes that were ``measured`` in draws. These and their ``weights``
    have shape (n_draws, n_trials).
    """
    if target.amplitude == "mean":
        return np.full((weights.shape[1], len(times)), 1 / len(times))
    at_peaks = interpolation(measured.peak_time, weights, times)
    if target.amplitude == "peak":
        return at_peaks
    return target.sign * (at_peaks - interpolation(measured.trough_time, weights, times))
