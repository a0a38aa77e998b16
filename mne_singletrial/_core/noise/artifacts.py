"""Artefacts: trials whose range is far from the usual, and stimulation in every trial."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .. import Array

MAD_TO_SD = 1.483  # a normal distribution's SD, over its median absolute deviation

# A trial's range.
FLAT = 1e-7  # a range below this share of the usual one is rounding error
OUTLYING = 4  # robust SDs above the median log range, from which a trial is an artefact
LEAST_LIMIT = 2.5  # times the usual range, which a trial may reach however alike the others are
DOMINANT = 0.4  # share of a trial's worst range, from which a response accounts for it
MIN_RESPONSES = 3  # outlying trials, from which their median can show a shared wave
RESPONSE_LIMIT = 10  # times its usual size, which a large response may always reach

# A wave that many trials hold.
GROUP_QUANTILES = [0.2, 0.9]  # the trials that stand for those without it, and those with it
APART = 6  # robust SDs between two groups of trials, which no skewed spread of one group shows
SPIKE = 0.03  # s; smoothing over this long halves a muscle spike, and leaves a blink whole

# The artefact of a stimulator, and mains hum.
PULSE_ONSET = 0.008  # s after the event, by which a stimulator's artefact has come
PULSE_REACH = 0.03  # s on each side of the event, over which it may be bridged
DWARFS = 5  # times the response's size, from which a wave that early is no response
MAINS = np.array([50, 60, 100, 120, 150, 180])  # Hz
N_STRETCHES = 4  # of the epoch, in which hum must be alike
MIN_CYCLES = 2  # in each of them
STEADY = 25  # a hum's power over its scatter; noise on one channel has it once in 17,000 times


def robust_sd(values: Array) -> float:
    """Return the SD that the median absolute deviation of ``values`` implies."""
    return MAD_TO_SD * np.median(abs(values - np.median(values)))


@dataclass(frozen=True)
class Screen:
    """The usual range of each channel, and how far above it a clean trial may go."""

    usual: Array  # (n_channels,)
    limit: float  # relative to the usual range

    def clean(self, ranges: Array) -> Array:
        """Tell which trials are clean, from ranges of shape (n_trials, n_channels)."""
        ratios = ranges / self.usual
        return (ratios.max(axis=1) <= self.limit) & (ratios.min(axis=1) > FLAT)


def fit_screen(ranges: Array) -> Screen:
    """Learn the usual ``ranges`` (n_trials, n_channels), and a limit on a trial's worst channel."""
    usual = np.maximum(np.median(ranges, axis=0), FLAT * ranges.max(axis=0) + 1e-300)
    log_worst = np.log(np.maximum((ranges / usual).max(axis=1), FLAT))
    limit = np.exp(np.median(log_worst) + OUTLYING * robust_sd(log_worst))
    return Screen(usual, max(LEAST_LIMIT, limit))


@dataclass(frozen=True)
class LargeResponse:
    """A response that some trials hold, and that is far beyond the usual range."""

    channel: int
    inside: Array  # (n_samples,), masks its window
    limit: float  # of its range there

    def explains(self, traces: Array, ranges: Array, screen: Screen) -> Array:
        """Tell which trials owe their range to it, from their ``traces`` at its channel."""
        sizes = np.ptp(traces[:, self.inside], axis=1)
        ratios = ranges / screen.usual
        is_dominant = sizes / screen.usual[self.channel] >= DOMINANT * ratios.max(axis=1)
        has_no_flat_channel = ratios.min(axis=1) > FLAT
        return is_dominant & (sizes <= self.limit) & has_no_flat_channel


def find_large_response(
    channel: int, inside: Array, traces: Array, ranges: Array, screen: Screen, locked: float
) -> LargeResponse | None:
    """Look for outlying trials that share a wave in a window, which artefacts do not.

    Parameters
    ----------
    channel : int
        Where to look.
    inside : ndarray of bool, shape (n_times,)
        The window.
    traces : ndarray, shape (n_trials, n_times)
        The trials at that channel.
    ranges : ndarray, shape (n_trials, n_channels)
        Their ranges at all channels.
    screen : Screen
        Tells which of them are outlying.
    locked : float
        The range that the median of those trials must keep, once each is scaled to a range of 1.
    """
    suspects = LargeResponse(channel, inside, np.inf).explains(traces, ranges, screen)
    waves = traces[suspects & ~screen.clean(ranges)][:, inside]
    if len(waves) < MIN_RESPONSES:
        return None
    sizes = np.ptp(waves, axis=1, keepdims=True)
    shapes = (waves - waves.mean(axis=1, keepdims=True)) / sizes
    if np.ptp(np.median(shapes, axis=0)) < locked:
        return None
    size_screen = fit_screen(sizes)
    limit = size_screen.usual[0] * max(size_screen.limit, RESPONSE_LIMIT)
    return LargeResponse(channel, inside, float(limit))


@dataclass(frozen=True)
class FrequentArtifact:
    """A large wave, such as a blink, that is too common to be beyond the usual range."""

    channel: int  # where it is largest
    inside: Array  # (n_samples,), masks the times at which it matters
    sign: int
    limit: float  # of its height

    def heights(self, traces: Array) -> Array:
        """Return its height over the median of each of ``traces`` (n_trials, n_times)."""
        centred = traces[:, self.inside] - np.median(traces, axis=1, keepdims=True)
        return (self.sign * centred).max(axis=1)


def find_frequent_artifact(
    channel: int, inside: Array, traces: Array, sfreq: float
) -> FrequentArtifact | None:
    """Look for two clear groups of trials, with and without a wave at the times ``inside``.

    ``traces`` (n_trials, n_times) holds the trials at ``channel``.
    """
    centred = traces - np.median(traces, axis=1, keepdims=True)
    sign = 1 if np.sum(centred[:, inside] ** 3) > 0 else -1
    wave = FrequentArtifact(channel, inside, sign, limit=0.0)
    heights = wave.heights(traces)
    is_high = heights > np.quantile(heights, GROUP_QUANTILES).mean()
    if is_high.sum() < max(5, len(heights) / 10):  # too few to be a group
        return None

    low = np.median(heights[~is_high])
    high = np.median(heights[is_high])
    gap = high - low
    if gap < APART * robust_sd(heights[~is_high]) or gap < 2 * abs(low):
        return None
    smoothed = ndimage.uniform_filter1d(traces[is_high], int(SPIKE * sfreq) + 1)
    if np.median(wave.heights(smoothed)) < high / 2:  # muscle, which the trials' weights deal with
        return None
    # The limit is nearer the low group, so that waves which the window cuts off are caught too.
    return replace(wave, limit=float(low + gap / 3))


def stimulation(average: Array, times: Array, wanted: Array) -> slice:
    """Return the samples of an artefact at time zero; an empty slice if there is none.

    It must dwarf the ``average`` (n_channels, n_times) at the times that ``wanted`` masks.
    """
    sizes = abs(average - np.median(average, axis=1, keepdims=True)).max(axis=0)
    response_size = sizes[wanted].max() if wanted.any() else np.inf
    near = (abs(times) < PULSE_REACH) & ~wanted
    pulse_size = sizes[near & (times < PULSE_ONSET)].max(initial=0)
    if pulse_size <= DWARFS * response_size:
        return slice(0, 0)
    # One more sample goes on each side, but the ends of the epoch stay, to `bridge` from.
    too_large = np.flatnonzero(near & (sizes > response_size))
    return slice(max(too_large[0] - 1, 1), min(too_large[-1] + 2, len(times) - 1))


def bridge(rows: Array, gap: slice) -> Array:
    """Replace the samples ``gap`` of each row by a straight line."""
    if gap.stop <= gap.start:
        return rows
    line = np.linspace(rows[:, gap.start - 1], rows[:, gap.stop], gap.stop - gap.start + 2)
    rows = rows.copy()
    rows[:, gap] = line[1:-1].T
    return rows


def locked_mains(average: Array, times: Array) -> Array:
    """Return orthonormal rows (n_rows, n_times) that span the mains hum in an average, if any.

    Hum has the same phase and size in each quarter of the epoch, which no response has.
    """
    nyquist = 0.5 / (times[1] - times[0])
    n_cycles = MAINS * np.ptp(times)
    rows = np.zeros((0, len(times)))
    for freq in MAINS[(nyquist > MAINS) & (n_cycles > N_STRETCHES * MIN_CYCLES)]:
        waves = np.array([np.cos(2 * np.pi * freq * times), np.sin(2 * np.pi * freq * times)])
        # Differences over time are regressed, since they hold little of the slow response.
        predictors = np.array_split(np.diff(waves).T, N_STRETCHES)
        outcomes = np.array_split(np.diff(average).T, N_STRETCHES)
        fits = [np.linalg.lstsq(x, y)[0] for x, y in zip(predictors, outcomes, strict=True)]
        if np.sum(np.mean(fits, axis=0) ** 2) > STEADY * np.var(fits, axis=0).sum():
            rows = np.r_[rows, waves - waves.mean(axis=1, keepdims=True)]
    return np.linalg.qr(rows.T).Q.T
