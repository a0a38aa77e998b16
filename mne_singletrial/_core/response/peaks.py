"""Latency and amplitude of a peak. All functions look for a maximum on the last axis."""

import numpy as np

from .. import Array


def maximum(values: Array, times: Array) -> tuple[Array, Array]:
    """Time and height of the largest value at even ``times``, refined by a parabola."""
    rows, last = np.ascontiguousarray(values).reshape(-1, len(times)), len(times) - 1
    best = rows.argmax(axis=1)
    at, inner = best + np.arange(0, rows.size, len(times)), (best > 0) & (best < last)
    left, top, right = rows.take([at - inner, at, at + inner])
    bend = 2 * top - left - right
    shift = np.divide(right - left, 2 * bend, out=np.zeros_like(top), where=bend > 0)
    time = times[best] + shift * (times[-1] - times[0]) / max(last, 1)
    return time.reshape(values.shape[:-1]), (top + shift * (right - left) / 4).reshape(
        values.shape[:-1]
    )


def switching(values: Array) -> float:
    """Give how far rows differ in which peak is highest: 0 if one peak moves, 1 if equal ones vie.

    From its own top to another row's, a row falls to its lowest value between the two. This is the
    share of that fall which it regains, over all pairs of rows.
    """
    top, height = values.argmax(axis=1), values.max(axis=1, keepdims=True)
    later = np.arange(values.shape[1]) > top[:, None]
    forward = np.minimum.accumulate(np.where(later, values, height), axis=1)
    backward = np.minimum.accumulate(np.where(later, height, values)[:, ::-1], axis=1)[:, ::-1]
    lowest = np.minimum(forward, backward)
    regained, fall = ((x - lowest).sum(axis=0)[top].sum() for x in (values, height))
    return float(regained / (fall + 1e-300))


def quadratic(values: Array, times: Array, width: float) -> tuple[Array, Array]:
    """Top of the parabola fitted to ``width`` seconds around each row's largest value."""
    lags = (times - times[values.argmax(axis=1), None]) / width
    near = abs(lags) <= max(0.5, 1.001 * (times[1] - times[0]) / width)
    design = near[..., None] * lags[..., None] ** np.arange(3)
    c, b, a = (np.linalg.pinv(design) @ values[..., None])[..., 0].T
    vertex = np.divide(-b, 2 * a, out=np.zeros_like(a), where=a < 0)
    vertex = np.clip(vertex, np.where(near, lags, 0).min(1), np.where(near, lags, 0).max(1))
    return times[0] + width * (vertex - lags[:, 0]), c + b * vertex + a * vertex**2


def fractional_area(values: Array, times: Array, fraction: float) -> tuple[Array, Array]:
    """Time by which each row has ``fraction`` of its positive area; NaN with none."""
    positive = np.maximum(values, 0)
    area = np.c_[np.zeros(len(values)), (positive[:, 1:] + positive[:, :-1]).cumsum(axis=1)]
    rows, goal = np.arange(len(values)), fraction * area[:, -1]
    last = np.clip((area < goal[:, None]).sum(axis=1) - 1, 0, len(times) - 2)
    share = (goal - area[rows, last]) / (area[rows, last + 1] - area[rows, last] + 1e-300)
    share = np.where(goal > 0, share, np.nan)
    value = values[rows, last] + share * (values[rows, last + 1] - values[rows, last])
    return times[last] + share * (times[1] - times[0]), value


def onset(values: Array, times: Array) -> Array:
    """Last time before each row's peak at half its value; the first time if there is none.

    A peak that is not above zero has no onset, and gives NaN.
    """
    top, rows = values.argmax(axis=1), np.arange(len(values))
    half = maximum(values, times)[1] / 2
    below = (values < half[:, None]) & (np.arange(len(times)) < top[:, None])
    last = (below * np.arange(len(times))).max(axis=1)
    low, rise = values[rows, last], values[rows, last + 1] - values[rows, last]
    share = np.divide(
        half - low, rise, out=np.zeros(len(rows)), where=below.any(axis=1) & (rise > 0)
    )
    return np.where(half > 0, times[last] + np.minimum(share, 1) * (times[1] - times[0]), np.nan)
