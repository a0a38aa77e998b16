"""Waveforms over whitened channels as sums of Gaussian atoms, with as many as the data needs.

Each channel is a Bayesian regression. The prior variance of a coefficient is its function's
variance times its channel's level, and both climb the marginal likelihood (automatic relevance
determination).
"""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..bases import Grid, gaussians

NARROWEST = 0.8  # samples: a narrower Gaussian would alias
SPACING = 1.6  # between atoms, in their own widths


@dataclass(frozen=True)
class Atoms:
    """Gaussians in time. Arrays are of shape (n_atoms,)."""

    centres: Array  # s
    widths: Array  # s, as SDs
    clocks: Array  # the event that each moves with

    @classmethod
    def lattice(cls, grid: Grid, start: float, stop: float, least: float, most: float) -> "Atoms":
        """Cover a stretch of time at the doubling widths from ``least`` to ``most``."""
        scales = NARROWEST * grid.step * 2.0 ** np.arange(16)
        scales = scales[(scales >= least) & (scales <= max(most, 2 * least, scales[0]))]
        steps = [
            np.arange(np.ceil((start - grid.start) / s), (stop - grid.start) / s)
            for s in SPACING * scales
        ]
        widths = np.repeat(scales, [len(x) for x in steps])
        centres = grid.start + SPACING * widths * np.concatenate(steps)
        return cls(centres, widths, np.zeros(len(widths), int))

    def __len__(self) -> int:
        return len(self.centres)

    def __getitem__(self, index: Array | slice) -> "Atoms":
        return Atoms(self.centres[index], self.widths[index], self.clocks[index])

    def __add__(self, other: "Atoms") -> "Atoms":
        return Atoms(*(np.r_[x, getattr(other, name)] for name, x in vars(self).items()))

    @property
    def neighbours(self) -> Array:
        """Weights of the atoms that share evidence: close ones of one width, so lone peaks fade."""
        alike = (self.widths[:, None] == self.widths) & (self.clocks[:, None] == self.clocks)
        return gaussians(self.centres, self.centres, 2 * self.widths) * alike


NO_ATOMS = Atoms(np.zeros(0), np.zeros(0), np.zeros(0, int))


def chance(count: Array | int) -> Array:
    """Give the mean of ``count`` squared normal values that is one SD above its expectation."""
    return 1 + np.sqrt(2 / count)


def initial_variances(functions: Array, near: Array, precision: Array, weighted: Array) -> Array:
    """Guess each function's variance in a ``weighted`` spectrum; 0 if it holds only noise."""
    energy = abs(functions.T) ** 2 @ precision + 1e-300
    seen = ((functions.conj().T @ weighted).real ** 2 / energy).mean(axis=1)
    count = near.sum(axis=1)
    return np.maximum(near @ seen / count - chance(count * energy.shape[1]), 0) / energy.mean(
        axis=1
    )


@dataclass(frozen=True)
class MapPosterior:
    """The posterior of each channel's coefficients."""

    mean: Array  # (n_channels, n_functions)
    covariance: Array  # (n_channels, n_functions, n_functions)
    variances: Array  # (n_functions,)
    levels: Array  # (n_channels,)

    @classmethod
    def solve(cls, normal: Array, target: Array, variances: Array, levels: Array) -> "MapPosterior":
        """Solve the normal equations under the prior."""
        sd = np.sqrt(np.outer(levels, variances))
        outer = sd[..., None] * sd[:, None]
        covariance = outer * np.linalg.inv(np.eye(len(variances)) + outer * normal)
        return cls(np.vecdot(covariance, target[:, None]), covariance, variances, levels)

    @property
    def determined(self) -> Array:
        """The share of each coefficient's prior variance that the data has removed."""
        return 1 - np.diagonal(self.covariance, 0, 1, 2) / np.outer(self.levels, self.variances)

    def relearn(self, near: Array) -> tuple[Array, Array]:
        """Update the variances, which fade unless they beat chance, and the levels (MacKay)."""
        seen, expected = self.mean**2 / np.outer(self.levels, self.variances), self.determined
        ratio = (near @ seen.sum(axis=0) + 1e-9) / (near @ expected.sum(axis=0) + 1e-9)
        ratio /= chance(near.sum(axis=1) * len(seen))
        # Levels are drawn toward 1, with the weight of two coefficients.
        levels = (self.levels * seen.sum(axis=1) + 2) / (expected.sum(axis=1) + 2)
        variances = self.variances * ratio ** np.where(
            ratio < 1, 2, 1
        )  # fading is slow, so it is hastened
        return np.maximum(variances, 1e-12), levels / np.exp(np.log(levels).mean())
