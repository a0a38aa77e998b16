"""Subspace regularization as published (Karjalainen et al., section 4)."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .. import Array
from ..bases import eigenvectors, orthonormal
from ..problem import Estimate, Problem, Trials

ALPHAS = np.geomspace(1e-3, 10, 25)  # the strengths of regularization that GCV chooses from
MAX_RANK = 10  # the most eigenvectors that it chooses


def penalty_weight(noise: Array, step: float) -> float:
    """Convert ``alpha**2`` from the paper's setting: 10 µV of background, at 256 Hz."""
    return 256 * step * 100 / np.diag(noise).mean()


def noise_weighted(basis: Array, noise: Array) -> Array:
    """Return ``H' inv(C_v)``, shape (n_vectors, n_times)."""
    return linalg.solve(noise, basis.T, assume_a="pos").T


def distance(basis: Array, subspace: Array) -> Array:
    """Return ``H' (I - K_S K_S') H``, where both have orthonormal rows."""
    overlap = basis @ subspace.T
    return np.eye(len(basis)) - overlap @ overlap.T


def regularised(basis: Array, weighted: Array, subspace: Array, penalty: float) -> Array:
    """Return the matrix from a trial to its coefficients in Eq. 20, (n_vectors, n_times)."""
    return np.linalg.solve(weighted @ basis.T + penalty * distance(basis, subspace), weighted)


def gcv(trials: Array, basis: Array, weighted: Array, subspace: Array, penalties: Array) -> Array:
    """Return Eq. 32 over all trials, relative to their power, shape (n_ranks, n_penalties)."""
    n_times = basis.shape[1]
    moments = trials.T @ trials
    cross = weighted @ moments @ basis.T
    weighted_moments = weighted @ moments @ weighted.T
    normal = weighted @ basis.T
    surface = np.empty((len(subspace), len(penalties)))
    for rank in range(1, len(subspace) + 1):
        penalty = penalties[:, None, None] * distance(basis, subspace[:rank])
        inverse = np.linalg.inv(normal + penalty)
        change = np.vecdot(inverse @ weighted_moments - 2 * cross.T, inverse).sum(axis=1)
        squared_error = np.trace(moments) + change
        degrees_of_freedom = n_times - (inverse * normal).sum(axis=(1, 2))
        surface[rank - 1] = squared_error / degrees_of_freedom**2
    return surface * n_times**2 / np.trace(moments)


def corner(curve: Array) -> int:
    """Return the index of the point furthest below the chord, since GCV seldom has a minimum."""
    return int((curve - np.linspace(curve[0], curve[-1], len(curve))).argmin())


@dataclass(frozen=True)
class PublishedSubspace:
    """A linear filter for each channel."""

    centre: Array  # (n_channels, 1, n_times), what the trials are regularised around
    analysis: Array  # (n_channels, n_vectors, n_times), trial to coefficients
    basis: Array  # (n_vectors, n_times)
    smoothing: Array  # (n_times, n_times)
    alpha: float
    rank: int
    gcv: Array | None  # (n_ranks, n_alphas), averaged over channels

    def estimate(self, trials: Trials) -> Estimate:
        """Apply Eq. 20."""
        coefficients = (trials.data - self.centre) @ self.analysis.swapaxes(1, 2)
        return Estimate(self.centre @ self.smoothing + coefficients @ (self.basis @ self.smoothing))


def fit_published(
    problem: Problem,
    basis: Array,
    smoothing: Array,
    alpha: float | None,
    rank: int | None,
    centred: bool,
) -> PublishedSubspace:
    """Build Eq. 20 for each channel. An ``alpha`` or ``rank`` of None is chosen by GCV."""
    data = problem.trials.data
    average = data.mean(axis=1, keepdims=True)
    centre = average if centred else np.zeros_like(average)
    data = data - centre
    basis = orthonormal(basis)
    # Eigenvectors outside the basis's span would send the estimate to zero as alpha grows,
    # and not to the principal component regression that the paper states.
    subspaces = eigenvectors(data @ basis.T, max(rank or 0, MAX_RANK)) @ basis
    weighted, units = [], []
    for channel, trials in enumerate(data):
        noise = problem.background.pick(slice(channel, channel + 1)).covariance(trials[None])
        weighted.append(noise_weighted(basis, noise[0]))
        units.append(penalty_weight(noise[0], problem.grid.step))
    channels = list(zip(data, weighted, subspaces, units, strict=True))
    surface = None
    if alpha is None or rank is None:
        surface = np.mean(
            [gcv(x, basis, w, s, unit * ALPHAS**2) for x, w, s, unit in channels], axis=0
        )
        # The rank is chosen at the given alpha, or else at the largest.
        column = -1 if alpha is None else abs(np.log(ALPHAS / alpha)).argmin()
        rank = rank or 1 + corner(surface[:, column])
        alpha = alpha or float(ALPHAS[corner(surface[rank - 1])])
    analysis = [regularised(basis, w, s[:rank], unit * alpha**2) for _, w, s, unit in channels]
    return PublishedSubspace(centre, np.array(analysis), basis, smoothing, alpha, rank, surface)
