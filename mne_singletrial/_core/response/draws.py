"""Fixed draws from normal posteriors, so that results are repeatable."""

from functools import cache

import numpy as np

from .. import Array
from ..bases import Grid

N_SHARED = 8  # of the 32 numbers in a draw, those for the error that all trials share


@cache
def standard_draws() -> Array:
    """Give 64 fixed, near-normal draws of 32 numbers, with exactly unit covariance."""
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((32, 32)))[0] * np.sqrt(32)
    return np.vstack([half, -half])


def fix_signs(rows: Array) -> Array:
    """Orient each row, since the sign that a solver gives an eigenvector is arbitrary."""
    return rows * np.where(rows @ np.linspace(1, 2, rows.shape[-1]) < 0, -1, 1)[..., None]


def window_times(window: tuple[float, float], grid: Grid) -> Array:
    """Give times fine enough for a parabola to find a peak between them."""
    return np.linspace(*window, int(2 * np.ptp(window) / grid.step) + 5)


def factor(covariance: Array, rank: int) -> Array:
    """Give the leading eigenvectors as rows, each as long as its SD."""
    values, vectors = np.linalg.eigh(covariance)
    return fix_signs((vectors * np.sqrt(np.maximum(values, 0))).T[::-1][:rank])


def shared_draws(covariance: Array) -> Array:
    """Draw an error with this covariance, shape (n_draws, size)."""
    rows = factor(covariance, N_SHARED)
    return standard_draws()[:, -len(rows) :] @ rows


def score_draws(
    axes: Array, scores: Array, variances: Array, first: int, sign: int
) -> tuple[Array, Array]:
    """Draw trials' ``scores`` on ``axes``, with the numbers of a draw from ``first`` on.

    Returns the draws (n_draws, n_trials, n_drawn), and the index of their axes. If there are too
    many, those with the least variance over these trials are left out. The ``sign`` mirrors
    the draws with the data.
    """
    numbers = standard_draws()[:, first:-N_SHARED]
    sizes = variances.mean(axis=0) * np.vecdot(axes, axes)
    drawn = np.sort(np.argsort(-sizes)[: numbers.shape[1]])
    signs = sign * np.sign(np.vecdot(fix_signs(axes[drawn]), axes[drawn]))
    errors = numbers[:, None, : len(drawn)] * signs * np.sqrt(variances[:, drawn])
    return scores[:, drawn] + errors, drawn
