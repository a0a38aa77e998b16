"""Trials that overlap share their samples, which shows whether their events are real.

Traces are of shape (n_trials, n_channels, n_times), finite, and in the order of their events.
"""

import numpy as np
from scipy import signal

from .. import Array
from ..response.peaks import maximum
from .layout import WHOLE

LEAST_SHARED = 8  # samples, below which two traces can be alike by chance
SHORTEST = 0.1  # of a trial: a shorter overlap is all edge, which filters and resampling distort
ALIKE = 0.5  # a mismatch halfway between that of the same samples, 0, and of unrelated ones, 1
ROUNDING = 1e-8  # power of a difference, relative to the traces': above single precision's error
N_SEARCHED = 24  # pairs of trials, in which a common stretch is looked for
ENOUGH = 5  # pairs of trials that can speak for all


def changes(traces: Array, stride: int) -> Array:
    """Return the differences over ``stride`` samples, in which offsets and drifts hardly show."""
    return traces[..., stride:] - traces[..., :-stride]


def comparable(lags: Array, n_times: int) -> Array:
    """Return the indices of the pairs that overlap enough to be compared, from their ``lags``.

    Between samples a trace must be interpolated, which fails if it was decimated without a filter.
    So where enough pairs lie whole samples apart, only those are taken.
    """
    overlapping = lags <= n_times - 1 - max(LEAST_SHARED, SHORTEST * n_times)
    whole = overlapping & (abs(lags - lags.round()) < WHOLE)
    return np.flatnonzero(whole if whole.sum() >= ENOUGH else overlapping)


def mismatch(traces: Array, pairs: Array, lags: Array) -> Array:
    """Compare trials ``pairs`` with their successors, which are said to start ``lags`` later.

    The result (n_pairs,) is the power of their difference where they would overlap, relative to
    that with other trials in the successor's place. A response that all trials share is in both.
    """
    n_trials, _, n_times = traces.shape
    positions = lags[:, None] + np.arange(n_times)
    shared = (positions <= n_times - 1)[:, None]
    below = np.clip(positions.astype(int), 0, n_times - 2)[:, None]
    fraction = np.where(shared, positions[:, None] - below, 0)
    left, right = (np.take_along_axis(traces[pairs], below + step, axis=2) for step in (0, 1))
    earlier = left + fraction * (right - left)

    def distance(others: Array | float) -> Array:
        return np.sum(shared * (earlier - others) ** 2, axis=2)

    unrelated = np.mean([distance(traces[(pairs + step) % n_trials]) for step in (2, 3)], axis=0)
    floor = ROUNDING * np.sum(traces[pairs] ** 2, axis=2) + np.finfo(float).tiny
    return np.median(distance(traces[pairs + 1]) / (unrelated + floor), axis=1)


def best_lags(traces: Array, pairs: Array) -> Array:
    """Return the lags (n_pairs,) at which trials ``pairs`` correlate most with their successors."""
    n_times = traces.shape[2]
    earlier, later = traces[pairs], traces[pairs + 1]
    products = signal.fftconvolve(earlier, later[..., ::-1], axes=2)[..., n_times - 1 :]
    tail_power = np.cumsum(earlier[..., ::-1] ** 2, axis=2)[..., ::-1]
    head_power = np.cumsum(later**2, axis=2)[..., ::-1]
    power = tail_power + head_power
    floor = ROUNDING * power[..., :1] + np.finfo(float).tiny
    likeness = np.mean(2 * products / (power + floor), axis=1)
    margin = max(LEAST_SHARED, int(SHORTEST * n_times))
    first = margin // 2  # at a smaller lag, a response would match that of the next trial
    lags = np.arange(first, max(n_times - margin, first + 3))
    return maximum(likeness[:, lags], lags.astype(float))[0]


def observed_lags(traces: Array, gaps: Array) -> tuple[Array, Array]:
    """Look for shared samples, in some of the pairs whose events are the smallest ``gaps`` apart.

    Returns those pairs and their lags in samples, or empty arrays unless most of them share some.
    """
    if traces.shape[2] < 3 * LEAST_SHARED:
        return np.zeros(0, int), np.zeros(0)
    pairs = np.argsort(gaps, kind="stable")[: min(N_SEARCHED, max(len(gaps) // 2, ENOUGH))]
    lags = best_lags(traces, pairs)
    # The best of many lags is a little alike by chance, so more is asked than of a stated one.
    found = mismatch(traces, pairs, lags) < ALIKE**3
    if found.sum() < max(len(pairs) / 2, ENOUGH):
        found[:] = False
    return pairs[found], lags[found]
