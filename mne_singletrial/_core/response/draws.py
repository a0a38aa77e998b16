"""The posterior of a peak, from fixed draws of the signal around it."""

from functools import cache

import numpy as np

from .. import Array
from ..bases import Grid
from ..problem import Moments
from .peaks import maximum

N_SHARED = 8  # of the 32 numbers in a draw, those for the error that all trials share


@cache
def standard_draws() -> Array:
    """Give 64 fixed, near-normal draws of 32 numbers, with exactly unit covariance."""
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((32, 32)))[0] * np.sqrt(32)
    return np.vstack([half, -half])


def fix_signs(rows: Array) -> Array:
    """Orient each row, since the sign that a solver gives an eigenvector is arbitrary."""
    return rows * np.where(rows @ np.linspace(1, 2, rows.shape[-1]) < 0, -1, 1)[..., None]


def interior_moments(found: Array, times: Array) -> tuple[Array, Array]:
    """Mean and variance over draws of (n_draws, 2, ...) latencies and heights.

    A draw that is highest at an end of the window has found another peak, and counts
    only where nearly all draws have.
    """
    depth = np.minimum(found[:, :1] - times[0], times[-1] - found[:, :1]) / np.ptp(times)
    weights = np.minimum(10 * depth, 1) ** 2 + 0.005
    weights /= weights.sum(axis=0)
    mean = (weights * found).sum(axis=0)
    return mean, (weights * (found - mean) ** 2).sum(axis=0)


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


def own_draws(axes: Array, variances: Array, first: int = 0) -> tuple[Array, Array, Array]:
    """Give the draws from number ``first`` on, and the SDs and axes that they multiply.

    If there are too many axes, those with the least variance over these trials are left out.
    """
    draws = standard_draws()[:, first:-N_SHARED]
    sizes = variances.mean(axis=0) * np.vecdot(axes, axes)
    own = np.sort(np.argsort(-sizes)[: draws.shape[1]])
    return draws[:, : len(own)], np.sqrt(variances[:, own]), fix_signs(axes[own])


def peak_moments(found: Array, typical: Array, times: Array, sign: int) -> tuple[Moments, Moments]:
    """Give the posteriors of latency and amplitude.

    ``found`` (n_draws, 2, n_trials) holds the `maximum` of each draw of the signal times ``sign``,
    and ``typical`` (n_draws, n_times) such draws of a typical trial, with the shared error alone.
    """
    mean, variance = interior_moments(found, times)
    shared = interior_moments(np.stack(maximum(typical, times), 1), times)[1]
    shared = np.minimum(shared[:, None], variance)
    own = variance - shared
    return Moments(mean[0], own[0], shared[0]), Moments(sign * mean[1], own[1], shared[1])
