"""Trials whose range is far from the usual: blinks, pops, stimulation, drop-outs."""

from dataclasses import dataclass

import numpy as np

from . import Array

FLAT = 1e-7  # a range below this share of the usual one is rounding error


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
