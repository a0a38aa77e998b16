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
LEVEL_WEIGHT = 2  # coefficients' worth of evidence with which each channel's level is drawn to 1
HASTE = 2  # the power to which a step down is raised, since variances fade only slowly


@dataclass(frozen=True)
class Atoms:
    """Gaussians in time. Arrays are of shape (n_atoms,)."""

    centres: Array  # s
    widths: Array  # s, as SDs
    lock_indices: Array  # the index of the event that each moves with

    @classmethod
    def lattice(cls, grid: Grid, start: float, stop: float, least: float, most: float) -> "Atoms":
        """Cover the times from ``start`` to ``stop`` at each doubling of the width.

        The widths run from ``least`` to ``most`` seconds, but there is always at least one.
        """
        doublings = NARROWEST * grid.step * 2.0 ** np.arange(16)
        widest = max(most, 2 * least, doublings[0])
        scales = doublings[(doublings >= least) & (doublings <= widest)]
        # Places count from the grid's start, so that the lattices of two stretches coincide.
        places = [
            np.arange(np.ceil((start - grid.start) / spacing), (stop - grid.start) / spacing)
            for spacing in SPACING * scales
        ]
        widths = np.repeat(scales, [len(x) for x in places])
        centres = grid.start + SPACING * widths * np.concatenate(places)
        return cls(centres, widths, np.zeros(len(widths), int))

    def __len__(self) -> int:
        return len(self.centres)

    def __getitem__(self, index: Array | slice) -> "Atoms":
        return Atoms(self.centres[index], self.widths[index], self.lock_indices[index])

    def __add__(self, other: "Atoms") -> "Atoms":
        return Atoms(
            centres=np.r_[self.centres, other.centres],
            widths=np.r_[self.widths, other.widths],
            lock_indices=np.r_[self.lock_indices, other.lock_indices],
        )

    @property
    def neighbours(self) -> Array:
        """The weights (n_atoms, n_atoms) with which atoms share their evidence.

        Close atoms of one width do, so that a lone peak of noise fades.
        """
        alike = (self.widths[:, None] == self.widths) & (
            self.lock_indices[:, None] == self.lock_indices
        )
        return gaussians(self.centres, self.centres, 2 * self.widths) * alike


NO_ATOMS = Atoms(np.zeros(0), np.zeros(0), np.zeros(0, int))


def chance(count: Array | int) -> Array:
    """Return how high the mean of ``count`` squared normal values gets by chance: one SD up."""
    return 1 + np.sqrt(2 / count)


def mackay_step(variances: Array, ratios: Array, haste: float) -> Array:
    """Return prior variances after one of MacKay's fixed-point steps on the marginal likelihood.

    ``ratios``, shaped like them, hold the power that each function sees in the data, over what it
    would have to see to keep its variance. Variances fade only slowly, so a ratio below 1 is
    raised to the power ``haste``, which leaves the fixed points where they are.
    """
    return variances * ratios ** np.where(ratios < 1, haste, 1)


def initial_variances(functions: Array, near: Array, precision: Array, weighted: Array) -> Array:
    """Guess each function's variance by the method of moments; 0 if it holds only noise.

    Parameters
    ----------
    functions : ndarray, shape (n_freqs, n_functions)
        Their spectra.
    near : ndarray, shape (n_functions, n_functions)
        The weights with which they share evidence, as `Atoms.neighbours`.
    precision : ndarray, shape (n_freqs, n_channels)
        That of the noise.
    weighted : ndarray, shape (n_freqs, n_channels)
        The data's spectra, times that precision.
    """
    energy = abs(functions.T) ** 2 @ precision + 1e-300
    z_squared = (functions.conj().T @ weighted).real ** 2 / energy
    n_neighbours = near.sum(axis=1)
    pooled = near @ z_squared.mean(axis=1) / n_neighbours
    excess = pooled - chance(n_neighbours * energy.shape[1])
    return np.maximum(excess, 0) / energy.mean(axis=1)


@dataclass(frozen=True)
class MapPosterior:
    """The posterior of each channel's coefficients."""

    mean: Array  # (n_channels, n_functions)
    covariance: Array  # (n_channels, n_functions, n_functions)
    variances: Array  # (n_functions,), each function's factor of the prior variance
    levels: Array  # (n_channels,), each channel's factor

    @classmethod
    def solve(cls, normal: Array, target: Array, variances: Array, levels: Array) -> "MapPosterior":
        """Solve each channel's normal equations, ``normal @ x = target``, under the prior.

        ``normal`` is shaped like the covariance, and ``target`` like the mean.
        """
        sd = np.sqrt(np.outer(levels, variances))
        # In units of the prior SDs, a variance near zero does no harm.
        scales = sd[..., None] * sd[:, None]
        covariance = scales * np.linalg.inv(np.eye(len(variances)) + scales * normal)
        return cls(np.vecdot(covariance, target[:, None]), covariance, variances, levels)

    @property
    def determined(self) -> Array:
        """The share of each coefficient's prior variance that the data has removed."""
        return 1 - np.diagonal(self.covariance, 0, 1, 2) / np.outer(self.levels, self.variances)

    def relearn(self, near: Array) -> tuple[Array, Array]:
        """Return the variances and the levels after one of MacKay's updates.

        Functions pool their evidence by the weights ``near``, and fade unless it beats `chance`.
        The levels have a geometric mean of 1.
        """
        observed = self.mean**2 / np.outer(self.levels, self.variances)
        expected = self.determined
        ratios = (near @ observed.sum(axis=0) + 1e-9) / (near @ expected.sum(axis=0) + 1e-9)
        ratios /= chance(near.sum(axis=1) * len(self.levels))
        variances = mackay_step(self.variances, ratios, HASTE)

        levels = self.levels * observed.sum(axis=1) + LEVEL_WEIGHT
        levels /= expected.sum(axis=1) + LEVEL_WEIGHT
        return np.maximum(variances, 1e-12), levels / np.exp(np.log(levels).mean())
