"""Fixed draws from normal posteriors, so that results are repeatable."""

from functools import cache

import numpy as np

from .. import Array
from ..bases import Grid

N_ORTHOGONAL = 32  # numbers in a draw that are exactly uncorrelated; there are twice as many draws
N_SHARED = 8  # axes of the error that all trials share


@cache
def standard_draws(size: int) -> Array:
    """Return near-normal draws (2 * N_ORTHOGONAL, size), of zero mean and unit variance.

    They are the rows of random orthogonal matrices, side by side, and their negatives.
    """
    shape = 1 + size // N_ORTHOGONAL, N_ORTHOGONAL, N_ORTHOGONAL
    blocks = np.linalg.qr(np.random.default_rng(0).standard_normal(shape)).Q
    half = np.hstack(list(blocks))[:, :size] * np.sqrt(N_ORTHOGONAL)
    return np.vstack([half, -half])


def fix_signs(rows: Array) -> Array:
    """Orient each row, since the sign that a solver gives an eigenvector is arbitrary."""
    ramp = np.linspace(1, 2, rows.shape[-1])  # uneven, so that an odd wave has a sign too
    signs = np.where(rows @ ramp < 0, -1, 1)
    return rows * signs[..., None]


def window_times(window: tuple[float, float], grid: Grid) -> Array:
    """Return times across a window, fine enough for a parabola to find a peak between them.

    They are twice as dense as the grid, and a very short window still has five.
    """
    n_times = int(2 * np.ptp(window) / grid.step) + 5
    return np.linspace(*window, n_times)


def factor(covariance: Array, rank: int) -> Array:
    """Return a covariance's leading eigenvectors as rows (rank, size), each as long as its SD."""
    variances, vectors = np.linalg.eigh(covariance)
    ascending = (vectors * np.sqrt(np.maximum(variances, 0))).T
    return fix_signs(ascending[::-1][:rank])
