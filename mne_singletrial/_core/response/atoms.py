"""The one Bayesian regression, of waveforms on Gaussian atoms (Eq. 4).

Each channel is a regression of its own, but all share a prior, which is learned from them. It has a
variance for each atom, which fades unless the data needs it (automatic relevance determination), a
covariance between atoms, and a level for each channel.

Arrays may have leading axes, of problems that share nothing.
"""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..bases import Grid, gaussians

NARROWEST = 0.8  # samples: a narrower Gaussian would alias
SPACING = 1.6  # between atoms, in their own widths
LEVEL_WEIGHT = 2  # coefficients' worth of evidence with which each channel's level is drawn to 1
HASTE = 2  # the power to which a step down is raised, since variances fade only slowly
ATOM_SHARE = 1 / 2  # of the variance that an atom shows alone, since its neighbours overlap it
OWN_SHARE = 1e-4  # the least share of an atom's prior variance that it has apart from the others
N_STEPS = 5  # of learning the prior; later steps only prune what is already small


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
            np.arange(np.ceil((start - grid.start) / spacing), (stop - grid.start) / spacing + 0.5)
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


def chance(count: Array | int) -> Array:
    """Return how high the mean of ``count`` squared normal values gets by chance: one SD up."""
    return 1 + np.sqrt(2 / count)


def initial_variances(information: Array, matches: Array, neighbours: Array) -> Array:
    """Guess each atom's prior variance by the method of moments; 0 if it holds only noise.

    Parameters
    ----------
    information : ndarray, shape (n_channels, n_atoms)
        The diagonal of each channel's normal matrix.
    matches : ndarray, shape (n_channels, n_waves, n_atoms)
        The right sides of the normal equations, for each of some independent waves.
    neighbours : ndarray, shape (n_atoms, n_atoms)
        The weights with which atoms share their evidence, as `Atoms.neighbours`.
    """
    n_channels, n_waves, _ = matches.shape[-3:]
    z_squared = np.mean(matches**2 / (information[..., None, :] + 1e-300), axis=(-3, -2))
    n_neighbours = neighbours.sum(axis=0)
    excess = z_squared @ neighbours / n_neighbours - chance(n_neighbours * n_channels * n_waves)
    return ATOM_SHARE * np.maximum(excess, 0) / (information.mean(axis=-2) + 1e-300)


@dataclass(frozen=True)
class AtomPrior:
    """A channel's coefficients have the covariance ``level * (diag(variances) + shared)``."""

    variances: Array  # (n_atoms,)
    levels: Array  # (n_channels,)
    shared: Array | None = None  # (n_atoms, n_atoms)

    def standardized(self) -> tuple[Array, Array]:
        """Return the SDs (n_atoms,) at a level of 1, and the inverse of the correlation matrix."""
        identity = np.eye(self.variances.shape[-1])
        if self.shared is None:
            return np.sqrt(self.variances) + 1e-100, identity
        sds = np.sqrt(self.variances + np.diag(self.shared)) + 1e-100
        correlation = (1 - OWN_SHARE) * self.shared / sds / sds[:, None] * (1 - identity) + identity
        return sds, np.linalg.inv(correlation)


@dataclass(frozen=True)
class MapPosterior:
    """The posterior of each channel's coefficients. Those of one atom are its map."""

    mean: Array  # (n_channels, n_waves, n_atoms)
    covariance: Array  # (n_channels, n_atoms, n_atoms)
    prior: AtomPrior

    @classmethod
    def solve(cls, normal: Array, matches: Array, prior: AtomPrior) -> "MapPosterior":
        """Solve each channel's normal equations under a ``prior``.

        ``normal`` is shaped like the covariance, and the right sides ``matches`` like the mean.
        """
        sds, inverse_correlation = prior.standardized()
        sds = np.sqrt(prior.levels)[..., None] * sds[..., None, :]
        # In units of the prior SDs, a variance near zero does no harm.
        scales = sds[..., None] * sds[..., None, :]
        covariance = scales * np.linalg.inv(inverse_correlation + scales * normal)
        return cls(matches @ covariance, covariance, prior)

    def relearn(self, neighbours: Array) -> tuple[Array, Array]:
        """Return the variances and the levels after one of MacKay's steps on the evidence.

        Atoms pool their evidence with their ``neighbours``, and fade unless it beats `chance`.
        """
        prior = self.prior
        n_channels, n_waves, _ = self.mean.shape[-3:]
        sds, inverse_correlation = prior.standardized()
        own_shares = (prior.variances / sds**2)[..., None, :]
        sds = np.sqrt(prior.levels)[..., None] * sds[..., None, :]
        means = self.mean / sds[..., None, :]
        if prior.shared is None:
            scores = means
            unknown = unknown_apart = np.diagonal(self.covariance, 0, -2, -1) / sds**2
        else:
            scores = means @ inverse_correlation
            relative = inverse_correlation @ (self.covariance / sds[..., None] / sds[:, None])
            unknown = np.diagonal(relative, 0, 1, 2)
            unknown_apart = np.vecdot(relative, inverse_correlation)

        # What each atom sees, over what it would have to see to keep its variance.
        observed = np.sum(own_shares * np.mean(scores**2, axis=-2), axis=-2)
        expected = np.sum(own_shares * (np.diag(inverse_correlation) - unknown_apart), axis=-2)
        ratios = (observed @ neighbours + 1e-9) / (abs(expected) @ neighbours + 1e-9)
        ratios /= chance(neighbours.sum(axis=0) * n_channels * n_waves)
        variances = prior.variances * ratios ** np.where(ratios < 1, HASTE, 1)

        levels = prior.levels * abs(np.vecdot(means, scores).mean(axis=-1)) + LEVEL_WEIGHT
        levels /= abs(np.sum(1 - unknown, axis=-1)) + LEVEL_WEIGHT  # rounding may turn either over
        return variances, levels / np.exp(np.log(levels).mean(axis=-1, keepdims=True))

    def loadings(self, levels: Array) -> Array:
        """Return rows (n_channels * n_waves, n_atoms) whose products give `AtomPrior.shared`.

        That is the channels' own second moment, so a time course that many of them show is kept
        whole. It counts as far as there are other channels to learn it from.
        """
        n_channels, n_waves, _ = self.mean.shape
        trust = (n_channels - 1) / (n_channels + 1)
        rows = np.concatenate(self.mean / np.sqrt(levels)[:, None, None])
        return rows * np.sqrt(trust / (n_channels * n_waves))


def regress(normal: Array, matches: Array, neighbours: Array, least: float = 0.0) -> Array:
    """Learn the prior, and return the posterior mean of the coefficients.

    The arguments are those of `MapPosterior`. No prior variance falls below ``least`` times the
    variance of the atom's error.
    """
    information = np.diagonal(normal, 0, -2, -1)
    floor = least / (information.mean(axis=-2) + 1e-300)
    variances = initial_variances(information, matches, neighbours) + floor
    used = np.flatnonzero(variances.reshape(-1, len(neighbours)).any(axis=0))
    normal = normal[..., used[:, None], used]
    neighbours = neighbours[used[:, None], used]

    prior = AtomPrior(variances[..., used], np.ones(information.shape[:-1]))
    maps = MapPosterior.solve(normal, matches[..., used], prior)
    for _ in range(N_STEPS - 1):
        variances, levels = maps.relearn(neighbours)
        shared = None
        if matches.shape[-3] > 1:
            loadings = maps.loadings(levels)
            shared = loadings.T @ loadings
        prior = AtomPrior(np.maximum(variances, floor[..., used]), levels, shared)
        maps = MapPosterior.solve(normal, matches[..., used], prior)

    coefficients = np.zeros(matches.shape)
    coefficients[..., used] = maps.mean
    return coefficients
