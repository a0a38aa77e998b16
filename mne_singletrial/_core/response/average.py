"""The peaks of the average response."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage, signal, special

from .. import Array
from ..bases import Grid
from .peaks import maximum

FWHM = 2.355  # of a Gaussian, in SDs
SKEW = 2.5  # a peak's width, in its shorter half, beyond which the rest is a shoulder
HIDDEN = 0.25  # a loss, in SDs of the noise, that stays below the error of any amplitude
SHARED = 35  # times its median, the square of a normal value that is 4 SDs out


def main_peak(trace: Array, times: Array, window: tuple[float, float]) -> tuple[float, float]:
    """Find the most prominent peak in, or failing that near, ``window``.

    Returns its time, and its width as the SD of a Gaussian.
    """
    floor = trace.min() - 1e-6 * np.ptp(trace) - 1e-12  # so that an end can be a peak
    padded = np.r_[floor, trace, floor]
    peaks, found = signal.find_peaks(padded, prominence=0)
    scores = {}
    for peak, prominence in zip(peaks, found["prominences"], strict=True):
        # A peak ends at the dip before a sizeable neighbour, even a lower one.
        ends = np.r_[0, peaks[found["prominences"] > 0.2 * prominence], len(padded) - 1]
        first, last = ends[ends < peak][-1], ends[ends > peak][0]
        dips = np.array(
            [first + padded[first:peak].argmin(), peak + padded[peak : last + 1].argmin()]
        )
        height = np.sqrt(np.prod(padded[peak] - padded[dips]))
        low = np.r_[dips, np.flatnonzero(padded < padded[peak] - height / 2)]
        halves = np.array([low[low > peak].min() - peak, peak - low[low < peak].max()]) - 0.5
        width = min(halves.sum(), SKEW * halves.min()) * (times[1] - times[0]) / FWHM
        outside = abs(times[peak - 1] - np.clip(times[peak - 1], *window)) / width
        scores[times[peak - 1], width] = np.log(height) - 1.5 * (outside > 0) - 3 * outside
    return max(scores, key=scores.__getitem__)


@dataclass(frozen=True)
class ClearPeak:
    """A peak of the average that noise does not explain."""

    channel: int
    sign: int
    time: float  # s
    width: float  # s, as the SD of a Gaussian
    window: tuple[float, float]


def clear_peaks(trials: Array, times: Array, search: Array, most: int = 6) -> list[ClearPeak]:
    """Find the clear peaks of the global field power at the times masked by ``search``."""
    n_channels, n_trials, n_times = trials.shape
    trials = ndimage.gaussian_filter1d(trials, 1.0)
    average, error = trials.mean(axis=1), trials.var(axis=1, ddof=1) / n_trials
    # Pooling over time steadies the error where trials are few.
    z = abs(average) / np.sqrt(np.maximum(error, error.mean(axis=1, keepdims=True)) + 1e-30)
    limit = -special.ndtri(0.01 / (n_channels * n_times))
    power = np.linalg.norm(average, axis=0)
    top = power[search].max(initial=0)
    found = signal.find_peaks(power, height=0.2 * top, prominence=0.08 * top)
    clear = []
    for i, *bases in zip(found[0], found[1]["left_bases"], found[1]["right_bases"], strict=True):
        heights = np.tensordot(average[:, i], trials[..., [i, *bases]], 1)
        drops = heights[:, :1] - heights[:, 1:]
        stands_out = drops.mean(axis=0) * np.sqrt(n_trials) > 3 * drops.std(axis=0, ddof=1)
        if search[i] and z[:, i].max() > limit and stands_out.all():
            clear.append(i)
    clear = sorted(sorted(clear, key=lambda i: -power[i])[:most])
    troughs = [a + power[a:b].argmin() for a, b in pairwise(clear)]
    bounds = [0, *troughs, n_times - 1]
    peaks = []
    for i, first, last in zip(clear, bounds, bounds[1:], strict=False):
        channel = int((abs(average[:, i]) * (z[:, i] > limit)).argmax())
        trace = average[channel] / average[channel, i]
        low = np.r_[-1, np.flatnonzero(trace < 0.5), n_times]
        # Twice the half width, but not past the dip before the next peak.
        start = max(2 * low[low < i][-1] - i, min(first, i - 2), 0)
        stop = min(2 * low[low > i][0] - i, max(last, i + 2), n_times - 1)
        barred = np.r_[0, np.flatnonzero(~search), n_times - 1]
        window = times[max(start, barred[barred < i][-1])], times[min(stop, barred[barred > i][0])]
        time = float(maximum(power[i - 1 : i + 2], times[i - 1 : i + 2])[0])
        width = max(main_peak(trace, times, (times[i], times[i]))[1], times[1] - times[0])
        peaks.append(ClearPeak(channel, int(np.sign(average[channel, i])), time, width, window))
    return peaks


def strongest(trials: Array, inside: Array, signs: list[int]) -> tuple[int, int]:
    """Give the channel and sign of the average's largest sure peak among times ``inside``."""
    average = trials.mean(axis=1)
    heights = np.multiply.outer(signs, average)
    is_peak = heights == ndimage.maximum_filter1d(heights, 3)
    # A slope that only passes through the window counts for less than a peak in it.
    scores = heights - np.where(is_peak, 0, abs(heights) / 2)
    scores -= 2 * trials.std(axis=1).mean(axis=1, keepdims=True) / np.sqrt(trials.shape[1])
    sign, channel = np.unravel_index(scores[..., inside].max(axis=-1).argmax(), scores.shape[:2])
    return int(channel), signs[sign]


def bandwidth(average: Array, grid: Grid, inside: Array, h_freq: float, most: float) -> float:
    """Double ``h_freq`` while that restores a sizeable, sure peak at times ``inside``."""
    spectrum = fft.dct(average)
    freqs = np.arange(grid.size) / (2 * grid.size * grid.step)

    def below(cutoff: float) -> Array:
        return fft.idct(spectrum / (1 + (freqs / cutoff) ** 8))

    while inside.any() and h_freq < freqs[-1] and 2 * h_freq <= most:
        kept = below(h_freq)
        lost = abs(below(4 * h_freq) - kept)
        # Noise, line noise included, is spread over the epoch; a peak is not.
        sure = lost[:, inside].max(axis=1) > 8 * np.median(lost, axis=1)
        size = abs(kept - np.median(kept, axis=1, keepdims=True))[:, inside].max()
        if lost[sure][:, inside].max(initial=0) < 0.15 * size:
            break
        h_freq *= 2
    return h_freq


def trial_bandwidth(traces: Array, grid: Grid, inside: Array, h_freq: float, most: float) -> float:
    """Widen ``h_freq`` until it cuts less from single ``traces`` than their noise would hide.

    What it cuts is signal as far as it is stronger at the times ``inside`` than elsewhere. Their
    average shows a loss that they share sooner than their power does.
    """
    noise, sure = np.median(traces.var(axis=0)), 1 + 12 / np.sqrt(len(traces))

    def shows(power: Array, factor: float) -> bool:
        level = np.median(power)
        return bool(power[inside].max() > max(factor * level, level + HIDDEN**2 * noise))

    while h_freq < most and (band := grid.coarsen(h_freq)).size < grid.size:
        lost = traces - band.resample(grid.resample(traces, band), grid)
        own, shared = (lost**2).mean(axis=0), lost.mean(axis=0) ** 2
        if not (shows(own, sure) or shows(shared, SHARED)):
            break
        h_freq *= np.sqrt(2)
    return h_freq


def retained_difference(trials: Array, estimates: Array, labels: Array, used: Array) -> float:
    """Give the share of clear differences between labels that the estimates keep, or 1."""
    groups = used & (labels == np.unique(labels)[:, None])
    groups = groups[(groups.sum(axis=1) >= 5) & ((used & ~groups).sum(axis=1) >= 5)]
    if not len(groups):
        return 1.0
    contrasts = groups - used * groups.sum(axis=1, keepdims=True) / used.sum()
    contrasts /= np.linalg.norm(contrasts, axis=1, keepdims=True)
    before = contrasts @ trials
    limit = -special.ndtri(0.001 / before.size)
    share = used / used.sum()
    clear = before**2 > limit**2 * (share @ trials**2 - (share @ trials) ** 2)[:, None]
    if not clear.any():
        return 1.0
    return before[clear] @ (contrasts @ estimates)[clear] / (before[clear] @ before[clear])
