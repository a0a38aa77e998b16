"""What the average response shows: its peaks, and the band that holds them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage, signal, special

from .. import Array
from ..bases import Grid
from .peaks import maximum

FWHM = 2.355  # of a Gaussian, in SDs

# One peak in a window.
SKEW = 2.5  # a peak's width, in its shorter half, beyond which the rest is a shoulder
NEIGHBOUR = 0.2  # of a peak's prominence, from which the next one is a peak and not a ripple
# A peak outside the window pays in log height: once for being outside, and for each width it is.
OUTSIDE_PENALTY = 1.5
DISTANCE_PENALTY = 3

# The clear peaks of the global field power.
MAX_PEAKS = 6  # the largest are kept
FALSE_PEAKS = 0.01  # the chance that noise reaches the limit at any channel and time
MIN_HEIGHT = 0.2  # of the largest power: lower peaks are not worth a component
MIN_PROMINENCE = 0.08  # of the largest power: smaller bumps are ripples on another peak
STANDS_OUT = 3  # standard errors by which a peak must top the dip on each side

# The band.
SIZEABLE = 0.15  # the share of a peak's size, from which its loss calls for a wider band
LOCALISED = 8  # times its median over the epoch, from which a loss is a peak's and not noise
HIDDEN = 0.25  # a loss, in SDs of the noise, that stays below the error of any amplitude
SHARED = 35  # times its median, the square of a normal value that is 4 SDs out
POWER_MARGIN = 12  # over the root of the number of trials: 8.5 standard errors of a normal power

# Differences between labels.
MIN_GROUP = 5  # trials with a label, and without it
FALSE_DIFFERENCES = 0.001  # the chance that noise reaches the limit at any label, channel and time


def height_and_width(trace: Array, peak: int, first: int, last: int) -> tuple[float, float]:
    """Return a peak's height, and its full width at half that height in samples.

    The height is the geometric mean of those over the lowest points back to the sample ``first``,
    and on to the sample ``last``.
    """
    dip_before = first + trace[first:peak].argmin()
    dip_after = peak + trace[peak : last + 1].argmin()
    height = np.sqrt((trace[peak] - trace[dip_before]) * (trace[peak] - trace[dip_after]))
    low = np.r_[dip_before, dip_after, np.flatnonzero(trace < trace[peak] - height / 2)]
    rise = peak - low[low < peak].max() - 0.5
    fall = low[low > peak].min() - peak - 0.5
    return height, min(rise + fall, SKEW * min(rise, fall))


def main_peak(trace: Array, times: Array, window: tuple[float, float]) -> tuple[float, float]:
    """Find the most prominent peak in, or failing that near, ``window``.

    Returns its time, and its width as the SD of a Gaussian.
    """
    floor = trace.min() - 1e-6 * np.ptp(trace) - 1e-12  # so that an end can be a peak
    padded = np.r_[floor, trace, floor]
    peaks, properties = signal.find_peaks(padded, prominence=0)
    prominences = properties["prominences"]
    scores = {}
    for peak, prominence in zip(peaks, prominences, strict=True):
        # A peak ends at the dip before a sizeable neighbour, even a lower one.
        ends = np.r_[0, peaks[prominences > NEIGHBOUR * prominence], len(padded) - 1]
        height, n_samples = height_and_width(
            padded, peak, ends[ends < peak][-1], ends[ends > peak][0]
        )
        time = times[peak - 1]
        width = n_samples * (times[1] - times[0]) / FWHM
        distance = abs(time - np.clip(time, *window)) / width
        penalty = OUTSIDE_PENALTY + DISTANCE_PENALTY * distance if distance > 0 else 0
        scores[time, width] = np.log(height) - penalty
    return max(scores, key=lambda time_and_width: scores[time_and_width])


@dataclass(frozen=True)
class ClearPeak:
    """A peak of the average that noise does not explain."""

    channel: int
    sign: int
    time: float  # s
    width: float  # s, as the SD of a Gaussian
    window: tuple[float, float]


def stands_out(trials: Array, peak_map: Array, peak: int, dips: list[int]) -> bool:
    """Tell whether trials, projected on a map, are surely higher at a sample than at its dips."""
    heights = np.tensordot(peak_map, trials[..., [peak, *dips]], 1)
    drops = heights[:, :1] - heights[:, 1:]
    errors = drops.std(axis=0, ddof=1) / np.sqrt(len(drops))
    return bool(np.all(drops.mean(axis=0) > STANDS_OUT * errors))


def peak_window(trace: Array, peak: int, first: int, last: int, search: Array) -> tuple[int, int]:
    """Return the first and last sample of a window around a ``peak`` of height 1 in ``trace``.

    Each side is twice as long as the peak takes to fall to half. It stops at the dips ``first`` and
    ``last``, unless they are within two samples, and where the mask ``search`` ends.
    """
    low = np.r_[-1, np.flatnonzero(trace < 0.5), len(trace)]
    barred = np.r_[0, np.flatnonzero(~search), len(trace) - 1]
    start = max(2 * low[low < peak][-1] - peak, min(first, peak - 2), barred[barred < peak][-1])
    stop = min(2 * low[low > peak][0] - peak, max(last, peak + 2), barred[barred > peak][0])
    return start, stop


def clear_peaks(trials: Array, times: Array, search: Array) -> list[ClearPeak]:
    """Find the clear peaks of the global field power at the times masked by ``search``.

    ``trials`` is of shape (n_channels, n_trials, n_times). The peaks come in the order of time.
    """
    n_channels, n_trials, n_times = trials.shape
    trials = ndimage.gaussian_filter1d(trials, 1.0)
    average = trials.mean(axis=1)
    variance = trials.var(axis=1, ddof=1) / n_trials
    # Pooling over time steadies the error where trials are few.
    variance = np.maximum(variance, variance.mean(axis=1, keepdims=True))
    z = abs(average) / np.sqrt(variance + 1e-30)
    is_significant = z > -special.ndtri(FALSE_PEAKS / (n_channels * n_times))

    power = np.linalg.norm(average, axis=0)
    largest = power[search].max(initial=0)
    candidates, properties = signal.find_peaks(
        power, height=MIN_HEIGHT * largest, prominence=MIN_PROMINENCE * largest
    )
    samples = []
    for index, sample in enumerate(candidates):
        if not (search[sample] and is_significant[:, sample].any()):
            continue
        dips = [properties["left_bases"][index], properties["right_bases"][index]]
        if stands_out(trials, average[:, sample], sample, dips):
            samples.append(sample)
    samples.sort(key=lambda sample: -power[sample])
    samples = sorted(samples[:MAX_PEAKS])

    between = [a + power[a:b].argmin() for a, b in pairwise(samples)]
    bounds = [0, *between, n_times - 1]
    peaks = []
    for index, sample in enumerate(samples):
        channel = np.where(is_significant[:, sample], abs(average[:, sample]), 0).argmax()
        trace = average[channel] / average[channel, sample]
        start, stop = peak_window(trace, sample, bounds[index], bounds[index + 1], search)
        around = slice(sample - 1, sample + 2)
        time, _ = maximum(power[around], times[around])
        _, width = main_peak(trace, times, (times[sample], times[sample]))
        peak = ClearPeak(
            channel=int(channel),
            sign=int(np.sign(average[channel, sample])),
            time=float(time),
            width=max(width, times[1] - times[0]),
            window=(times[start], times[stop]),
        )
        peaks.append(peak)
    return peaks


def strongest(trials: Array, inside: Array, signs: list[int]) -> tuple[int, int]:
    """Return the channel and sign of the average's largest sure peak at the times ``inside``."""
    average = trials.mean(axis=1)
    heights = np.multiply.outer(signs, average)
    is_peak = heights == ndimage.maximum_filter1d(heights, 3)
    # A slope that only passes through the window counts for less than a peak in it.
    scores = heights - np.where(is_peak, 0, abs(heights) / 2)
    # A peak counts by its lower confidence limit, so that a noisy channel does not win by chance.
    standard_errors = trials.std(axis=1).mean(axis=1, keepdims=True) / np.sqrt(trials.shape[1])
    best = (scores - 2 * standard_errors)[..., inside].max(axis=-1)
    sign_index, channel = np.unravel_index(best.argmax(), best.shape)
    return int(channel), signs[sign_index]


def bandwidth(average: Array, grid: Grid, inside: Array, h_freq: float, most: float) -> float:
    """Double ``h_freq``, up to ``most``, while that restores a peak at the times ``inside``.

    ``average`` is of shape (n_channels, n_times), and frequencies are in hertz.
    """
    spectrum = fft.dct(average)
    freqs = np.arange(grid.size) / (2 * grid.size * grid.step)

    def low_pass(cutoff: float) -> Array:
        """Filter the average as a Butterworth filter of order 4 does, forward and backward."""
        return fft.idct(spectrum / (1 + (freqs / cutoff) ** 8))

    while inside.any() and h_freq < freqs[-1] and 2 * h_freq <= most:
        kept = low_pass(h_freq)
        lost = abs(low_pass(4 * h_freq) - kept)
        # Noise, line noise included, is spread over the epoch; a peak is not.
        has_lost_peak = lost[:, inside].max(axis=1) > LOCALISED * np.median(lost, axis=1)
        size = abs(kept - np.median(kept, axis=1, keepdims=True))[:, inside].max()
        if lost[has_lost_peak][:, inside].max(initial=0) < SIZEABLE * size:
            break
        h_freq *= 2
    return h_freq


def trial_bandwidth(traces: Array, grid: Grid, inside: Array, h_freq: float, most: float) -> float:
    """Widen ``h_freq`` until it cuts less from single ``traces`` than their noise would hide.

    What it cuts is signal as far as it is stronger at the times ``inside`` than elsewhere. Their
    average shows a loss that they share sooner than their power does.
    """
    noise_variance = np.median(traces.var(axis=0))
    chance_factor = 1 + POWER_MARGIN / np.sqrt(len(traces))

    def is_signal(power: Array, factor: float) -> bool:
        usual = np.median(power)
        limit = max(factor * usual, usual + HIDDEN**2 * noise_variance)
        return bool(power[inside].max() > limit)

    while h_freq < most:
        coarse = grid.coarsen(h_freq)
        if coarse.size >= grid.size:
            break
        lost = traces - coarse.resample(grid.resample(traces, coarse), grid)
        mean_power = (lost**2).mean(axis=0)
        power_of_mean = lost.mean(axis=0) ** 2
        if not (is_signal(mean_power, chance_factor) or is_signal(power_of_mean, SHARED)):
            break
        h_freq *= np.sqrt(2)
    return h_freq


def retained_difference(trials: Array, estimates: Array, labels: Array, used: Array) -> float:
    """Return the share of the clear differences between labels that the estimates keep.

    ``trials`` and ``estimates`` are of shape (n_channels, n_trials, n_times), and ``used`` masks
    the trials that count. If no difference is clear, the share is 1.
    """
    n_used = used.sum()
    groups = used & (labels == np.unique(labels)[:, None])
    sizes = groups.sum(axis=1)
    groups = groups[(sizes >= MIN_GROUP) & (n_used - sizes >= MIN_GROUP)]
    if not len(groups):
        return 1.0
    # Each label against all others, scaled so that a contrast has the variance of one trial.
    contrasts = groups - used * groups.sum(axis=1, keepdims=True) / n_used
    contrasts /= np.linalg.norm(contrasts, axis=1, keepdims=True)
    differences = contrasts @ trials
    weights = used / n_used
    variance = weights @ trials**2 - (weights @ trials) ** 2
    z_limit = -special.ndtri(FALSE_DIFFERENCES / differences.size)
    is_clear = differences**2 > z_limit**2 * variance[:, None]
    if not is_clear.any():
        return 1.0
    before = differences[is_clear]
    after = (contrasts @ estimates)[is_clear]
    return before @ after / (before @ before)
