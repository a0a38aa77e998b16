"""Artefacts: trials whose range is far from the usual, and stimulation in every trial."""

from dataclasses import dataclass

import numpy as np

from .. import Array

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


def stimulation(average: Array, times: Array, wanted: Array) -> slice:
    """Find an artefact at time zero that dwarfs the average at the ``wanted`` times."""
    size = abs(average - np.median(average, axis=1, keepdims=True)).max(axis=0)
    near = (abs(times) < 0.03) & ~wanted
    level = size[wanted].max() if wanted.any() else np.inf
    if size[near & (times < 0.008)].max(initial=0) <= 5 * level:
        return slice(0, 0)
    hit = np.flatnonzero(near & (size > level))
    return slice(max(hit[0] - 1, 1), min(hit[-1] + 2, len(times) - 1))


def bridge(weights: Array, gap: slice) -> Array:
    """Make ``weights``, with a row for each sample, see a straight line across ``gap``."""
    weights, ramp = weights.copy(), np.linspace(0, 1, gap.stop - gap.start + 2)[1:-1]
    weights[gap.start - 1] += (1 - ramp) @ weights[gap]
    weights[gap.stop] += ramp @ weights[gap]
    weights[gap] = 0
    return weights
