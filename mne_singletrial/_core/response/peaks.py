"""Latency and amplitude of a peak. All functions look for a maximum on the last axis.

``values`` has the shape (n_rows, n_times), and ``times`` (n_times,) are evenly spaced seconds.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .. import Array

WOODY_ITERATIONS = 5  # more would mostly sharpen the noise that the trials happen to share


class Point(NamedTuple):
    """A point on each row's waveform. Arrays are of shape (n_rows,)."""

    time: Array
    value: Array


def maximum(values: Array, times: Array) -> Point:
    """Return each row's largest value, refined by a parabola through its two neighbours.

    ``values`` may have any leading axes, which the result keeps.
    """
    n_times = len(times)
    rows = np.ascontiguousarray(values).reshape(-1, n_times)
    best = rows.argmax(axis=1)
    flat_index = best + np.arange(0, rows.size, n_times)
    # A maximum at an end is taken as its own neighbour, so that it is not refined.
    is_interior = (best > 0) & (best < n_times - 1)
    left, top, right = rows.take([flat_index - is_interior, flat_index, flat_index + is_interior])
    curvature = 2 * top - left - right
    shift = np.divide(right - left, 2 * curvature, out=np.zeros_like(top), where=curvature > 0)
    time = times[best] + shift * (times[-1] - times[0]) / max(n_times - 1, 1)
    height = top + shift * (right - left) / 4
    shape = values.shape[:-1]
    return Point(time.reshape(shape), height.reshape(shape))


def switching(values: Array) -> float:
    """Return how far rows differ in which peak is highest: 0 if one moves, 1 if equal ones vie.

    From its own top to another row's, a row falls to its lowest value between the two. This is the
    share of that fall which it regains, over all pairs of rows.
    """
    tops = values.argmax(axis=1)
    heights = values.max(axis=1, keepdims=True)
    is_later = np.arange(values.shape[1]) > tops[:, None]
    after_top = np.where(is_later, values, heights)
    before_top = np.where(is_later, heights, values)
    lowest_after = np.minimum.accumulate(after_top, axis=1)
    lowest_before = np.minimum.accumulate(before_top[:, ::-1], axis=1)[:, ::-1]
    lowest = np.minimum(lowest_after, lowest_before)  # between the row's top and each sample
    regained = (values - lowest).sum(axis=0)[tops].sum()
    fall = (heights - lowest).sum(axis=0)[tops].sum()
    return float(regained / (fall + 1e-300))


def quadratic(values: Array, times: Array, width: float) -> Point:
    """Return the top of the parabola fitted to ``width`` seconds around each row's maximum."""
    lags = (times - times[values.argmax(axis=1), None]) / width
    one_sample = 1.001 * (times[1] - times[0]) / width  # a little more, against rounding
    is_near = abs(lags) <= max(0.5, one_sample)
    design = is_near[..., None] * lags[..., None] ** np.arange(3)
    coefficients = (np.linalg.pinv(design) @ values[..., None])[..., 0]
    constant, slope, curvature = coefficients.T
    vertex = np.divide(-slope, 2 * curvature, out=np.zeros_like(slope), where=curvature < 0)
    fitted_lags = np.where(is_near, lags, 0)
    vertex = np.clip(vertex, fitted_lags.min(axis=1), fitted_lags.max(axis=1))
    time = times[0] + width * (vertex - lags[:, 0])
    return Point(time, constant + slope * vertex + curvature * vertex**2)


def fractional_area(values: Array, times: Array, fraction: float) -> Point:
    """Return the point by which each row has ``fraction`` of its positive area; NaN with none."""
    rows = np.arange(len(values))
    positive = np.maximum(values, 0)
    trapezoids = positive[:, 1:] + positive[:, :-1]
    area = np.c_[np.zeros(len(values)), trapezoids.cumsum(axis=1)]
    goal = fraction * area[:, -1]
    # The goal is reached between the samples `before` and `before + 1`.
    n_below = (area < goal[:, None]).sum(axis=1)
    before = np.clip(n_below - 1, 0, len(times) - 2)
    added_area = area[rows, before + 1] - area[rows, before]
    share = (goal - area[rows, before]) / (added_area + 1e-300)
    share = np.where(goal > 0, share, np.nan)
    time = times[before] + share * (times[1] - times[0])
    rise = values[rows, before + 1] - values[rows, before]
    return Point(time, values[rows, before] + share * rise)


def onset(values: Array, times: Array) -> Array:
    """Return the last time before each row's peak at half its value, or else the first time.

    A peak that is not above zero has no onset, and gives NaN.
    """
    rows = np.arange(len(values))
    samples = np.arange(len(times))
    half = maximum(values, times).value / 2
    is_below = (values < half[:, None]) & (samples < values.argmax(axis=1)[:, None])
    # Half the peak is crossed between the samples `before` and `before + 1`.
    before = np.where(is_below, samples, 0).max(axis=1)
    low = values[rows, before]
    rise = values[rows, before + 1] - low
    crosses = is_below.any(axis=1) & (rise > 0)
    share = np.divide(half - low, rise, out=np.zeros(len(rows)), where=crosses)
    time = times[before] + np.minimum(share, 1) * (times[1] - times[0])
    return np.where(half > 0, time, np.nan)


def woody(traces: Array, times: Array, inside: Array) -> Array:
    """Return each row's latency by the method of Woody (1967).

    Each of the upright ``traces`` (n_rows, n_times) is moved to where it correlates best with the
    mean of the moved ones, in the samples that ``inside`` masks. Its latency is the time of that
    mean's peak plus its own delay, which is at most half the window.
    """
    samples = np.flatnonzero(inside)
    reach = len(samples) // 2
    lags = np.arange(-reach, reach + 1)
    traces = traces - traces[:, inside].mean(axis=1, keepdims=True)
    searched = traces.take(np.arange(samples[0] - reach, samples[-1] + reach + 1), 1, mode="clip")
    stretches = sliding_window_view(searched, len(samples), axis=1)  # at each lag
    variances = np.vecdot(stretches, stretches) - stretches.sum(axis=2) ** 2 / len(samples)
    norms = np.sqrt(np.maximum(variances, 1e-12 * variances.max()) + 1e-300)

    rows = np.arange(len(traces))
    template = traces[:, inside].mean(axis=0)
    for _ in range(WOODY_ITERATIONS):
        delays = maximum(np.vecdot(stretches, template - template.mean()) / norms, lags).time
        delays -= delays.mean()
        places = np.broadcast_arrays(rows[:, None], samples + delays[:, None])
        template = ndimage.map_coordinates(traces, places, order=1, mode="nearest").mean(axis=0)
    return maximum(template, times[inside]).time + delays * (times[1] - times[0])
