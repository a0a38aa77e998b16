"""Artefacts: trials whose range is far from the usual, and stimulation in every trial."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .. import Array

MAINS = np.array([50, 60, 100, 120, 150, 180])  # Hz
STEADY = 25  # a hum's power over its scatter; noise on one channel has it once in 17,000 times
FLAT = 1e-7  # a range below this share of the usual one is rounding error
APART = 6  # robust SDs between two groups of trials, which no skewed spread of one group shows
SPIKE = 0.03  # s; smoothing over this long halves a muscle spike, and leaves a blink whole
DOMINANT = 0.4  # share of a trial's worst range, from which a response accounts for it


@dataclass(frozen=True)
class Screen:
    """The usual range of each channel, and how far above it a clean trial may go."""

    usual: Array  # (n_channels,)
    limit: float

    def clean(self, ranges: Array) -> Array:
        """Tell which trials are clean, from ranges of shape (n_trials, n_channels)."""
        ratios = ranges / self.usual
        return (ratios.max(axis=1) <= self.limit) & (ratios.min(axis=1) > FLAT)


def fit_screen(ranges: Array) -> Screen:
    """Set the limit 4 robust SDs above the median trial's worst channel, and above 2.5."""
    usual = np.maximum(np.median(ranges, axis=0), FLAT * ranges.max(axis=0) + 1e-300)
    worst = np.log(np.maximum((ranges / usual).max(axis=1), FLAT))
    centre = np.median(worst)
    return Screen(usual, max(2.5, np.exp(centre + 4 * 1.483 * np.median(abs(worst - centre)))))


@dataclass(frozen=True)
class LargeResponse:
    """A response that some trials hold, and that is far beyond the usual range."""

    channel: int
    inside: Array  # (n_samples,), masks its window
    limit: float  # of its range there

    def explains(self, traces: Array, ranges: Array, screen: Screen) -> Array:
        """Tell which trials owe their range to it, from their ``traces`` at its channel."""
        size, ratios = np.ptp(traces[:, self.inside], axis=1), ranges / screen.usual
        own = size / screen.usual[self.channel] >= DOMINANT * ratios.max(axis=1)
        return own & (size <= self.limit) & (ratios.min(axis=1) > FLAT)


def find_large_response(
    channel: int, inside: Array, traces: Array, ranges: Array, screen: Screen, locked: float
) -> LargeResponse | None:
    """Look for outlying trials that share a wave in a window, which artefacts do not.

    Their median must keep the share ``locked`` of their own range.
    """
    suspects = LargeResponse(channel, inside, np.inf).explains(traces, ranges, screen)
    waves = traces[suspects & ~screen.clean(ranges)][:, inside]
    if len(waves) < 3:
        return None
    sizes = np.ptp(waves, axis=1)
    if (
        np.ptp(np.median((waves - waves.mean(axis=1, keepdims=True)) / sizes[:, None], axis=0))
        < locked
    ):
        return None
    own = fit_screen(sizes[:, None])
    return LargeResponse(channel, inside, float(own.usual[0] * max(own.limit, 10)))


@dataclass(frozen=True)
class Intruder:
    """A large wave, such as a blink, that is too common to be beyond the usual range."""

    channel: int  # where it is largest
    inside: Array  # (n_samples,), masks the times at which it matters
    sign: int
    limit: float  # of its height

    def heights(self, traces: Array) -> Array:
        """Measure it in ``traces`` at its channel."""
        return (self.sign * (traces[:, self.inside] - np.median(traces, axis=1)[:, None])).max(
            axis=1
        )


def find_intruder(channel: int, inside: Array, traces: Array, sfreq: float) -> Intruder | None:
    """Look for two clear groups of trials, with and without a wave at the times ``inside``."""
    centred = traces - np.median(traces, axis=1)[:, None]
    wave = Intruder(channel, inside, 1 if (centred[:, inside] ** 3).sum() > 0 else -1, 0.0)
    heights = wave.heights(traces)
    limit = np.quantile(heights, [0.2, 0.9]).mean()
    low, high = heights[heights <= limit], heights[heights > limit]
    if len(high) < max(5, len(heights) / 10):
        return None
    centre, gap = np.median(low), np.median(high) - np.median(low)
    if gap < max(APART * 1.483 * np.median(abs(low - centre)), 2 * abs(centre)):
        return None
    smooth = ndimage.uniform_filter1d(traces[heights > limit], int(SPIKE * sfreq) + 1)
    if np.median(wave.heights(smooth)) < np.median(high) / 2:  # muscle, which weights deal with
        return None
    return replace(wave, limit=float(centre + gap / 3))


def stimulation(average: Array, times: Array, wanted: Array) -> slice:
    """Find an artefact at time zero that dwarfs the average at the ``wanted`` times."""
    size = abs(average - np.median(average, axis=1, keepdims=True)).max(axis=0)
    near = (abs(times) < 0.03) & ~wanted
    level = size[wanted].max() if wanted.any() else np.inf
    if size[near & (times < 0.008)].max(initial=0) <= 5 * level:
        return slice(0, 0)
    hit = np.flatnonzero(near & (size > level))
    return slice(max(hit[0] - 1, 1), min(hit[-1] + 2, len(times) - 1))


def bridge(rows: Array, gap: slice) -> Array:
    """Replace the samples ``gap`` of each row by a straight line."""
    if gap.stop <= gap.start:
        return rows
    rows, size = rows.copy(), gap.stop - gap.start + 2
    rows[:, gap] = np.linspace(rows[:, gap.start - 1], rows[:, gap.stop], size)[1:-1].T
    return rows


def locked_mains(average: Array, times: Array) -> Array:
    """Give orthonormal rows (n_rows, n_times) that span the mains hum in an average, if any.

    Hum has the same phase and size in each quarter of the epoch, which no response has.
    """
    step, rows = times[1] - times[0], np.zeros((0, len(times)))
    for freq in MAINS[(0.5 / step > MAINS) & (MAINS * np.ptp(times) > 8)]:
        waves = np.array([np.cos(2 * np.pi * freq * times), np.sin(2 * np.pi * freq * times)])
        parts = (np.array_split(np.diff(x).T, 4) for x in (waves, average))
        fits = np.array([np.linalg.lstsq(*pair)[0] for pair in zip(*parts, strict=True)])
        if np.sum(fits.mean(axis=0) ** 2) > STEADY * fits.var(axis=0).sum():
            rows = np.r_[rows, waves - waves.mean(axis=1, keepdims=True)]
    return np.linalg.qr(rows.T)[0].T
