"""A trial's latency and amplitude, as functions of its waveform in the window."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from .. import Array
from ..bases import Grid
from ..noise.autoregression import Noise, extend
from ..problem import Moments, Target
from .draws import window_times
from .linearisation import least_squares_fit, linear_part, moments, scale_error, slopes
from .peaks import fractional_area, maximum, onset, switching

AMPLITUDES = "peak", "mean", "peak_to_peak"
LATENCIES = "peak", "onset", "area"
MEDIAN_SQUARE = 0.455  # the median of the square of a standard normal value
MARGIN = 0.1  # of the window, at each end, where a draw's peak may be the flank of another
MIN_DEPTH = 1e-4  # in margins: a peak at the very end keeps this depth, so that weights have a sum
MIN_WEIGHT = 0.005  # of any draw, so that those at an end decide only where nearly all lie there
MAX_SQUARED_DISTANCE = 7  # in margins; its weight is nil already, and exp would underflow slowly
OUTSIDE = 0.75  # the share of draws at an end of the window, above which the peak is beyond it
SURE = 0.975  # the share of draws without a latency, above which a trial has none
SMOOTHING = 1 / 3  # of residuals that are read at a peak, in its widths: it costs 5% of the height


class Measured(NamedTuple):
    """A target's measures in some waveforms. The arrays have one shape, and times are in s."""

    latency: Array  # NaN for the onset or the area of a wave that stays on the wrong side of zero
    amplitude: Array
    peak_time: Array  # of the extreme with the target's sign
    trough_time: Array  # of the opposite extreme for a peak-to-peak amplitude; else `peak_time`

    def with_defined_latency(self) -> "Measured":
        """Return the measures with the peak's time in place of each undefined latency.

        As a peak sinks to zero, its onset and the middle of its area close in on it.
        """
        latency = np.where(np.isnan(self.latency), self.peak_time, self.latency)
        return self._replace(latency=latency)


def measure(values: Array, times: Array, target: Target) -> Measured:
    """Return a target's measures (n_rows,) in the waveforms ``values`` (n_rows, n_times)."""
    upright = target.sign * values
    peak = maximum(upright, times)

    trough_time = peak.time
    if target.amplitude == "mean":
        amplitude = values.mean(axis=1)
    elif target.amplitude == "peak_to_peak":
        trough = maximum(-upright, times)
        trough_time = trough.time
        amplitude = peak.value + trough.value
    else:
        amplitude = target.sign * peak.value

    if target.latency == "onset":
        latency = onset(upright, times)
    elif target.latency == "area":
        latency = fractional_area(upright, times, 0.5).time
    else:
        latency = peak.time
    return Measured(latency, amplitude, peak.time, trough_time)


def measure_one_wave(draws: Array, times: Array, target: Target) -> Measured:
    """Return the measures of one wave's ``draws`` (n_draws, n_times), with shape (n_draws, 1)."""
    return Measured._make(values[:, None] for values in measure(draws, times, target))


def defined_latency(values: Array, times: Array, target: Target) -> Array:
    """Return the latency of each row of ``values``, or the time of its peak where it has none."""
    return measure(values, times, target).with_defined_latency().latency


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
    if target.latency == "peak":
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


def amplitude_filters(
    peaks: Array, troughs: Array, weights: Array, times: Array, target: Target
) -> Array:
    """Return filters (n_trials, n_times) that read a target's amplitude from waveforms.

    They average over draws of the times of the ``peaks`` and ``troughs``. These and their
    ``weights`` have shape (n_draws, n_trials).
    """
    if target.amplitude == "mean":
        return np.full((peaks.shape[1], len(times)), 1 / len(times))
    at_peaks = interpolation(peaks, weights, times)
    if target.amplitude == "peak":
        return at_peaks
    return target.sign * (at_peaks - interpolation(troughs, weights, times))


@dataclass(frozen=True, kw_only=True)
class Measures:
    """The posterior of a target's measures in each trial."""

    latency: Moments
    amplitude: Moments
    reported: Array  # (n_trials,), the latency; at an end of the window, or NaN, if most draws are
    gradient: Array  # (n_parameters,), of the latency
    filters: Array  # (n_trials, n_window_times), the amplitude's expected gradient on the waveform
    mean: Array  # like filters, the waveform

    @classmethod
    def of_draws(
        cls,
        draws: Iterable[Array],
        typical: Array,
        parameters: Array,
        prior: Array,
        design: Array,
        target: Target,
        grid: Grid,
    ) -> "Measures":
        """Measure draws of the waveforms at the `window_times`.

        Parameters
        ----------
        draws : iterable of ndarray, shape (n_trials, n_window_times)
            From each trial's posterior.
        typical : ndarray, shape (n_draws, n_window_times)
            Of a typical trial, with only the error that all trials share.
        parameters : ndarray, shape (n_draws, n_trials, n_parameters)
            What made the draws, counted from the mean of its prior.
        prior : ndarray, shape (n_parameters, n_parameters)
            That prior's covariance.
        design : ndarray, shape (n_trials, n_columns)
            See `Trials`. What it explains says nothing of how a measure follows the parameters.
        target, grid
            What to measure, and the grid of the trials.
        """
        times = window_times(target.window, grid)
        total = np.zeros(1)
        by_draw = []
        for draw in draws:  # one at a time, since all of them would fill much memory
            total = total + draw
            by_draw.append(measure(draw, times, target))
        measured = Measured(*np.stack(by_draw, axis=1))
        has_no_latency = np.isnan(measured.latency).mean(axis=0) > SURE
        measured = measured.with_defined_latency()
        latencies, amplitudes = weigh_draws(measured, times, target)

        of_typical = measure_one_wave(typical, times, target).with_defined_latency()
        typical_latencies, typical_amplitudes = weigh_draws(of_typical, times, target)
        unexplained_parameters = parameters - least_squares_fit(parameters.mean(axis=0), design)
        n_windows = np.ptp(grid.times) / np.ptp(times)

        def summarise(drawn: WeightedDraws, drawn_typical: WeightedDraws) -> tuple[Moments, Array]:
            """Return one measure's posterior, and its gradient on the parameters."""
            mean, variance = drawn.moments()
            _, shared_variance = drawn_typical.moments()
            shared_variance = np.minimum(shared_variance, variance)
            unexplained = drawn.values - least_squares_fit(mean, design)
            gradient = slopes(unexplained_parameters, unexplained, drawn.weights, prior)
            linear = replace(
                linear_part(parameters, gradient, prior),
                scale_error=scale_error(unexplained, drawn.weights),
                n_windows=n_windows,
            )
            return Moments(mean, variance - shared_variance, shared_variance, linear), gradient

        latency, latency_gradient = summarise(latencies, typical_latencies)
        amplitude, _ = summarise(amplitudes, typical_amplitudes)

        is_before = np.mean(measured.latency == times[0], axis=0) > OUTSIDE
        is_after = np.mean(measured.latency == times[-1], axis=0) > OUTSIDE
        reported = np.select(
            [has_no_latency, is_before, is_after], [np.nan, times[0], times[-1]], latency.mean
        )
        filters = amplitude_filters(
            measured.peak_time, measured.trough_time, amplitudes.weights, times, target
        )
        return cls(
            latency=latency,
            amplitude=amplitude,
            reported=reported,
            gradient=latency_gradient,
            filters=filters,
            mean=total / len(by_draw),
        )

    def switching(self, target: Target) -> float:
        """Return how far the latencies belong to different peaks; see `peaks.switching`."""
        if target.latency == "area":  # it follows no peak
            return 0.0
        return switching(target.sign * self.mean)

    def with_linear(self, other: "Measures") -> "Measures":
        """Return the measures with the linear parts of another posterior of the same trials."""
        latency = replace(self.latency, linear=other.latency.linear)
        amplitude = replace(self.amplitude, linear=other.amplitude.linear)
        return replace(self, latency=latency, amplitude=amplitude)

    def unshrunk(self, residuals: Array, noise: Noise, weights: Array, read: Array) -> Moments:
        """Return the amplitude of each trial itself, read where its posterior puts the amplitude.

        A trial is its estimate plus its ``residuals`` (n_trials, n_times), which the `reader`
        ``read`` takes to the window. No other channel or time is used, so an effect may have any
        map and course. ``weights`` (n_trials,) are the trials' noise precisions.
        """
        filters = self.filters @ read.T
        mean = np.vecdot(self.filters, self.mean) + np.vecdot(filters, residuals)
        variance = filtered_variance(filters, noise) / np.maximum(weights, 1e-12)

        # Without a baseline, the trials' offsets count too, and may exceed the noise's model.
        averaging = np.full((1, noise.size), 1 / noise.size)
        modelled_variance = filtered_variance(averaging, noise).item()
        offsets = residuals.mean(axis=1) - residuals.mean()
        offset_variance = np.median(offsets**2) / MEDIAN_SQUARE
        excess = max(offset_variance - modelled_variance, 0)
        return Moments(mean, variance + excess * filters.sum(axis=1) ** 2)


def missing_level(residuals: Array, clean: Array, baseline: Array) -> float:
    """Return the offset that estimates lack, given what they leave of trials (n_trials, n_times).

    The models ignore offsets. Without a baseline, the level of the ``clean`` trials stands, which
    matters for an amplitude, and for an onset or an area, since these count from zero.
    """
    if baseline.any() or not clean.any():
        return 0.0
    return float(residuals[clean].mean())


def reader(target: Target, grid: Grid, width: float, baseline: Array) -> Array:
    """Return the matrix (n_times, n_window_times) that takes residuals to the `window_times`.

    It counts from the baseline. Unless the amplitude is a mean, it smooths them to suit a peak
    whose SD is ``width`` seconds.
    """
    sd = 0.0 if target.amplitude == "mean" else SMOOTHING * width
    angular_frequencies = np.pi * np.arange(grid.size) / (grid.size * grid.step)
    gains = np.exp(-0.5 * (angular_frequencies * sd) ** 2)
    interpolator = grid.interpolator(window_times(target.window, grid))
    smoothed = fft.idct(gains[:, None] * fft.dct(interpolator, axis=0), axis=0)
    # The factor gives back what smoothing takes of a peak's height. An offset has lost nothing.
    height_factor = np.hypot(1, sd / width)
    offset = baseline[:, None] if baseline.any() else 1 / grid.size
    return height_factor * (smoothed - offset) + offset - baseline[:, None]


def filtered_variance(filters: Array, noise: Noise) -> Array:
    """Return the variance (n_rows,) of one channel's noise under ``filters`` (n_rows, n_times)."""
    n_times = filters.shape[1]
    autocovariance = extend(noise.autocovariance, n_times)[0]
    filter_power = abs(fft.rfft(filters, 2 * n_times)) ** 2
    lagged_products = fft.irfft(filter_power)[:, :n_times]
    # Each lag but zero stands for a positive and a negative one.
    return lagged_products @ np.r_[autocovariance[0], 2 * autocovariance[1:]]
