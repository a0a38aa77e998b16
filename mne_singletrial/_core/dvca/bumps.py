"""Waveforms over all mixtures as sums of bumps, with as many as the data needs.

Each mixture is a Bayesian regression. The prior variance of a coefficient is its function's
``size`` times its mixture's ``level``, and both climb the marginal likelihood.
"""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..bases import Grid, gaussians

NARROWEST = 0.8  # samples: a narrower Gaussian would alias
SPACING = 1.6  # between bumps, in their own widths


def lattice(
    grid: Grid, start: float, stop: float, least: float, most: float
) -> tuple[Array, Array]:
    """Give the centres and widths of bumps at the doubling scales from ``least`` to ``most``."""
    scales = NARROWEST * grid.step * 2.0 ** np.arange(16)
    scales = scales[(scales >= least) & (scales <= max(most, 2 * least, scales[0]))]
    steps = [
        np.arange(np.ceil((start - grid.start) / s), (stop - grid.start) / s)
        for s in SPACING * scales
    ]
    widths = np.repeat(scales, [len(x) for x in steps])
    return grid.start + SPACING * widths * np.concatenate(steps), widths


def neighbours(centres: Array, widths: Array) -> Array:
    """Weigh the bumps that share evidence: close ones of one scale, so lone peaks fade."""
    return gaussians(centres, centres, 2 * widths) * (widths[:, None] == widths)


def chance(count: Array) -> Array:
    """Give the mean of ``count`` squared normal values that is one SD above its expectation."""
    return 1 + np.sqrt(2 / count)


def first_sizes(functions: Array, near: Array, precision: Array, weighted: Array) -> Array:
    """Guess each function's size in a ``weighted`` spectrum; 0 if it holds only noise."""
    energy = abs(functions.T) ** 2 @ precision + 1e-300
    seen = ((functions.conj().T @ weighted).real ** 2 / energy).mean(axis=1)
    count = near.sum(axis=1)
    return np.maximum(near @ seen / count - chance(count * energy.shape[1]), 0) / energy.mean(
        axis=1
    )


@dataclass(frozen=True)
class Regression:
    """The posterior of each mixture's coefficients."""

    mean: Array  # (n_mixtures, n_functions)
    covariance: Array  # (n_mixtures, n_functions, n_functions)
    sizes: Array  # (n_functions,)
    levels: Array  # (n_mixtures,)

    @classmethod
    def solve(cls, normal: Array, target: Array, sizes: Array, levels: Array) -> "Regression":
        """Solve the normal equations under the prior."""
        sd = np.sqrt(np.outer(levels, sizes))
        outer = sd[..., None] * sd[:, None]
        covariance = outer * np.linalg.inv(np.eye(len(sizes)) + outer * normal)
        return cls(np.vecdot(covariance, target[:, None]), covariance, sizes, levels)

    @property
    def determined(self) -> Array:
        """The share of each coefficient's prior variance that the data has removed."""
        return 1 - np.diagonal(self.covariance, 0, 1, 2) / np.outer(self.levels, self.sizes)

    def relearn(self, near: Array) -> tuple[Array, Array]:
        """Give better sizes and levels (MacKay's update). Sizes fade unless they beat chance."""
        seen, expected = self.mean**2 / np.outer(self.levels, self.sizes), self.determined
        ratio = (near @ seen.sum(axis=0) + 1e-9) / (near @ expected.sum(axis=0) + 1e-9)
        ratio /= chance(near.sum(axis=1) * len(seen))
        # Levels are drawn toward 1, with the weight of two coefficients.
        levels = (self.levels * seen.sum(axis=1) + 2) / (expected.sum(axis=1) + 2)
        sizes = self.sizes * ratio ** np.where(ratio < 1, 2, 1)  # fading is slow, so it is hastened
        return np.maximum(sizes, 1e-12), levels / np.exp(np.log(levels).mean())
