"""A trial's latency and amplitude, as functions of its waveform in the window."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from .. import Array
from ..bases import Grid
from ..noise.autoregression import Noise, extend
from ..problem import Linear, Moments, Target
from .draws import window_times
from .peaks import fractional_area, maximum, onset, switching

AMPLITUDES = "peak", "mean", "peak_to_peak"
LATENCIES = "peak", "onset", "area"
MEDIAN_SQUARE = 0.455  # of a standard normal value
MARGIN = 0.1  # of the window, at each end, where a draw's peak may be the flank of another
OUTSIDE = 0.75  # the share of draws at an end of the window, above which the peak is beyond it
SURE = 0.975  # the share of draws without a latency, above which a trial has none
SMOOTHING = 1 / 3  # of residuals that are read at a peak, in its widths


def measure(values: Array, times: Array, target: Target) -> Array:
    """Give the latency, amplitude, peak time and trough time (4, n_rows) of rows of ``values``.

    Peak and trough are the extremes with and against the target's sign.
    """
    upright = target.sign * values
    peak, height = maximum(upright, times)
    latency, amplitude, trough = peak, target.sign * height, peak
    if target.amplitude == "mean":
        amplitude = values.mean(axis=1)
    elif target.amplitude == "peak_to_peak":
        trough, depth = maximum(-upright, times)
        amplitude = height + depth
    if target.latency == "onset":
        latency = onset(upright, times)
    elif target.latency == "area":
        latency = fractional_area(upright, times, 0.5)[0]
    return np.array([latency, amplitude, peak, trough])


def defined_latency(values: Array, times: Array, target: Target) -> Array:
    """Return the latency of each row of ``values``, or the time of its peak where it has none.

    As a peak sinks to zero, its onset and the middle of its area close in on it.
    """
    latency, _, peak_time, _ = measure(values, times, target)
    return np.where(np.isnan(latency), peak_time, latency)


def draw_weights(found: Array, times: Array, target: Target) -> Array:
    """Weigh draws (n_draws, 2, n_trials) of latency and amplitude, from their `measure`.

    A draw that is highest at an end of the window has found another peak. For a measure of the
    peak, it counts only where nearly all draws have; or for the latency, which would be pushed
    inward, where the others lie beside it. An undefined measure does not count.
    """
    at = (found[:, 2] - times[0]) / np.ptp(times) / MARGIN
    interior = np.clip(np.minimum(at, 1 / MARGIN - at), 1e-4, 1) ** 2
    beside = np.exp(-(np.minimum((at - np.average(at, 0, interior)) ** 2, 7) ** 2))
    counts = np.stack([np.maximum(interior, beside), interior], axis=1) + 0.005
    of_peak = np.array([[target.latency == "peak"], [target.amplitude == "peak"]])
    weights = np.where(of_peak, counts, 1) * np.isfinite(found[:, :2])
    return weights / (weights.sum(axis=0) + 1e-300)


def moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Give the weighted mean and variance over the first axis."""
    values = np.nan_to_num(values)
    mean = (weights * values).sum(axis=0)
    return mean, (weights * (values - mean) ** 2).sum(axis=0)


def interpolation(at: Array, weights: Array, times: Array) -> Array:
    """Give filters (n_trials, n_times) that average a trial over draws of a time ``at``."""
    position = (at - times[0]) / (times[1] - times[0])
    nearest = np.clip(np.round(position), 1, len(times) - 2).astype(int)
    u, index = position - nearest, nearest + len(times) * np.arange(at.shape[1])
    parabola = np.array([u * (u - 1) / 2, 1 - u**2, u * (u + 1) / 2]) * weights
    index = index + np.arange(-1, 2)[:, None, None]
    return np.bincount(index.ravel(), parabola.ravel(), at.shape[1] * len(times)).reshape(
        -1, len(times)
    )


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
        times, total, rows = window_times(target.window, grid), np.zeros(1), []
        for draw in draws:
            total = total + draw
            rows.append(measure(draw, times, target))
        found, common = np.array(rows), measure(typical, times, target).T[..., None]
        undefined = np.isnan(found[:, 0]).mean(axis=0) > SURE
        for x in found, common:  # as a peak sinks to zero, its onset and its area close in on it
            x[:, 0] = np.where(np.isnan(x[:, 0]), x[:, 2], x[:, 0])
        weights = draw_weights(found, times, target)
        mean, variance = moments(found[:, :2], weights)
        shared = moments(common[:, :2], draw_weights(common, times, target))[1]
        shared = np.minimum(shared, variance)

        over_trials = (weights / (weights.sum(axis=2, keepdims=True) + 1e-300)).T
        unexplained = found[:, :2] - least_squares_fit(mean.T, design).T
        spreads = np.sqrt(moments(unexplained.T, over_trials)[1])
        scale_errors = spreads.std(axis=1) / (spreads.mean(axis=1) + 1e-300)
        # Statistical linearisation: the regression of each measure on the parameters.
        centred = parameters - least_squares_fit(parameters.mean(axis=0), design)
        gradients = slopes(centred, unexplained, weights, prior)
        n_windows = np.ptp(grid.times) / np.ptp(times)
        linear = [
            replace(along(parameters, x, prior), scale_error=error, n_windows=n_windows)
            for x, error in zip(gradients, scale_errors, strict=True)
        ]
        latency, amplitude = (
            Moments(mean[i], variance[i] - shared[i], shared[i], linear[i]) for i in (0, 1)
        )
        beyond = [np.mean(found[:, 0] == end, axis=0) > OUTSIDE for end in times[[0, -1]]]
        filters = amplitude_filters(found[:, 2], found[:, 3], weights[:, 1], times, target)
        return cls(
            latency=latency,
            amplitude=amplitude,
            reported=np.select([undefined, *beyond], [np.nan, *times[[0, -1]]], mean[0]),
            gradient=gradients[0],
            filters=filters,
            mean=total / len(found),
        )

    def switching(self, target: Target) -> float:
        """Give how far the latencies are of different peaks. That of an area follows no peak."""
        return 0.0 if target.latency == "area" else switching(target.sign * self.mean)

    def with_linear(self, other: "Measures") -> "Measures":
        """Take the linear parts from another posterior of the same trials."""
        latency = replace(self.latency, linear=other.latency.linear)
        return replace(
            self, latency=latency, amplitude=replace(self.amplitude, linear=other.amplitude.linear)
        )

    def unshrunk(self, residuals: Array, noise: Noise, weights: Array, read: Array) -> Moments:
        """Read each trial itself where its posterior puts the amplitude.

        That is the estimate plus its ``residuals`` (n_trials, n_times), which a `reader` takes to
        the window. No other channel or time is used, so an effect may have any map and course.
        ``weights`` are the trials' noise precisions.
        """
        filters = self.filters @ read.T
        mean = np.vecdot(self.filters, self.mean) + np.vecdot(filters, residuals)
        variance = filtered_variance(filters, noise) / np.maximum(weights, 1e-12)
        # Without a baseline, the trials' offsets count too, and may exceed the noise's model.
        level = filtered_variance(np.full((1, noise.size), 1 / noise.size), noise)[0]
        offsets = max(
            np.median((residuals.mean(axis=1) - residuals.mean()) ** 2) / MEDIAN_SQUARE - level, 0
        )
        return Moments(mean, variance + offsets * filters.sum(axis=1) ** 2)


def least_squares_fit(values: Array, design: Array) -> Array:
    """Return the part of ``values`` (n_trials, ...) that a design explains, about their mean."""
    predictors = np.nan_to_num(design)
    predictors -= predictors.mean(axis=0)
    return predictors @ np.linalg.lstsq(predictors, values)[0]


def slopes(parameters: Array, values: Array, weights: Array, prior: Array) -> list[Array]:
    """Regress each measure of ``values`` (n_draws, 2, n_trials) on the ``parameters``."""
    design = parameters.reshape(values[:, 0].size, -1)
    sd = np.sqrt(np.diag(prior)) + 1e-150
    found = []
    for y, weight in zip(values.swapaxes(0, 1), weights.swapaxes(0, 1), strict=True):
        y, weight = y.ravel(), weight.ravel() / (weight.sum() + 1e-300)
        rooted, centre = np.sqrt(weight)[:, None] * design, weight @ design
        normal = (rooted.T @ rooted - np.outer(centre, centre)) / sd / sd[:, None]
        found.append(
            np.linalg.pinv(normal, 1e-12, True) @ (weight * (y - weight @ y) @ design / sd) / sd
        )
    return found


def along(parameters: Array, gradient: Array, prior: Array) -> Linear:
    """Give the posterior of a weighted sum of the parameters, from their draws."""
    values = parameters @ gradient
    return Linear(values.mean(axis=0), values.var(axis=0), float(gradient @ prior @ gradient))


def missing_level(residuals: Array, clean: Array, baseline: Array) -> float:
    """Return the offset that estimates lack, given what they leave of trials (n_trials, n_times).

    The models ignore offsets. Without a baseline, the level of the ``clean`` trials stands, which
    matters for an amplitude, and for an onset or an area, since these count from zero.
    """
    if baseline.any() or not clean.any():
        return 0.0
    return float(residuals[clean].mean())


def reader(target: Target, grid: Grid, width: float, baseline: Array) -> Array:
    """Give the matrix (n_times, n_window_times) that reads residuals at a peak of ``width``."""
    sd = SMOOTHING * width * (target.amplitude != "mean")
    gains = np.exp(-0.5 * (np.pi * np.arange(grid.size) / (grid.size * grid.step) * sd) ** 2)
    cosines = fft.dct(grid.interpolator(window_times(target.window, grid)), axis=0)
    smoothed = fft.idct(gains[:, None] * cosines, axis=0)
    # The factor gives back what smoothing takes of a peak's height. An offset has lost nothing.
    level = baseline[:, None] if baseline.any() else 1 / grid.size
    return np.hypot(1, sd / width) * (smoothed - level) + level - baseline[:, None]


def filtered_variance(filters: Array, noise: Noise) -> Array:
    """Give the variance of one channel's ``noise`` under each of ``filters`` (n_rows, n_times)."""
    acov = extend(noise.acov, size := filters.shape[1])[0]
    return fft.irfft(abs(fft.rfft(filters, 2 * size)) ** 2)[:, :size] @ np.r_[acov[0], 2 * acov[1:]]
