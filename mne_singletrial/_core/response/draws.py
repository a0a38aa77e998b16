"""Fixed draws from normal posteriors, so that results are repeatable."""

from functools import cache

import numpy as np

from .. import Array
from ..bases import Grid

N_NUMBERS = 32  # in a draw: the most dimensions of a posterior that are drawn
N_SHARED = 8  # the last of those numbers, which are kept for the error that all trials share


@cache
def standard_draws() -> Array:
    """Return near-normal draws (2 * N_NUMBERS, N_NUMBERS), with exactly unit covariance.

    They are the rows of a random orthogonal matrix and their negatives, so their mean is zero.
    """
    normal = np.random.default_rng(0).standard_normal((N_NUMBERS, N_NUMBERS))
    half = np.linalg.qr(normal).Q * np.sqrt(N_NUMBERS)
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


def shared_draws(covariance: Array) -> Array:
    """Return draws (n_draws, size) of an error with this covariance, on its leading axes."""
    axes = factor(covariance, N_SHARED)
    return standard_draws()[:, -len(axes) :] @ axes


def score_draws(
    axes: Array, scores: Array, variances: Array, first: int, sign: int
) -> tuple[Array, Array]:
    """Draw each trial's scores from their independent normal posteriors.

    Parameters
    ----------
    axes : ndarray, shape (n_axes, n_times)
        The waves that the scores multiply.
    scores, variances : ndarray, shape (n_trials, n_axes)
        The posterior means and variances.
    first : int
        How many numbers of each of the `standard_draws` the caller has used already.
    sign : int
        The target's sign, so that mirrored data gets mirrored draws.

    Returns
    -------
    draws : ndarray, shape (n_draws, n_trials, n_drawn)
        The drawn scores.
    drawn : ndarray, shape (n_drawn,)
        The indices of their axes. If numbers run out, the least uncertain axes are left out.
    """
    numbers = standard_draws()[:, first:-N_SHARED]
    wave_variances = variances.mean(axis=0) * np.vecdot(axes, axes)
    drawn = np.sort(np.argsort(-wave_variances)[: numbers.shape[1]])
    orientations = np.sign(np.vecdot(fix_signs(axes[drawn]), axes[drawn]))
    errors = numbers[:, None, : len(drawn)] * sign * orientations * np.sqrt(variances[:, drawn])
    return scores[:, drawn] + errors, drawn
