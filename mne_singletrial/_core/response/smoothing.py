"""Denoising averages over time, by the regression on `atoms`.

Long epochs are taken in overlapping stretches, so that the cost is linear in their length.
"""

import numpy as np
from scipy import linalg, ndimage

from .. import Array
from ..bases import Grid, gaussians
from ..noise.autoregression import DENSE, Noise, extend
from .atoms import Atoms, regress
from .draws import N_SHARED, factor

STRETCH = 80  # samples: one second on the default grid
OVERLAP = 16  # samples that neighbouring stretches share
CLEAR_OFFSET = 2  # times the power of its noise, from which a stretch's own offset is kept


def stretches(n_times: int) -> tuple[Array, Array]:
    """Return the samples (n_stretches, length) of each stretch, and weights that sum to 1."""
    if n_times <= DENSE:
        return np.arange(n_times)[None], np.ones((1, n_times))
    count = int(np.ceil((n_times - OVERLAP) / (STRETCH - OVERLAP)))
    starts = np.linspace(0, n_times - STRETCH, count).round().astype(int)
    samples = starts[:, None] + np.arange(STRETCH)
    from_ends = np.minimum(np.arange(STRETCH), np.arange(STRETCH)[::-1]) + 1
    fade = np.minimum(from_ends, OVERLAP) ** 2
    totals = np.bincount(samples.ravel(), np.tile(fade, count))
    return samples, fade / totals[samples]


def denoise(waves: Array, noise: Noise, n_trials: float, pooled: bool = False) -> Array:
    """Return the posterior mean of averages of ``n_trials`` trials, with their own offsets.

    ``waves`` has the shape (n_channels, n_times), or (n_channels, n_waves, n_times). The waves of a
    channel share a prior. If ``pooled``, so do the channels, whose noise must then be independent.
    """
    shape = waves.shape
    waves = waves.reshape(shape[0], -1, shape[-1])
    samples, fades = stretches(shape[-1])
    length = samples.shape[1]
    atoms = Atoms.lattice(Grid(0, 1, length), 0, length - 1, 0, length / 3)
    bumps = gaussians(np.arange(length), atoms.centres, atoms.widths)
    noise = Noise(noise.autocovariance, length)
    filters = n_trials * noise.solve(np.broadcast_to(bumps, (len(waves), *bumps.shape))).mT
    normal = bumps @ filters

    signals = []
    for stretch in samples:
        matches = waves[..., stretch] @ filters
        if pooled:
            coefficients = regress(normal, matches, atoms.neighbours)
        else:
            coefficients = regress(normal[:, None], matches[:, None], atoms.neighbours)[:, 0]
        signals.append(coefficients @ bumps)
    signal = np.stack(signals, axis=2)

    # What is slower than a stretch shows in the offsets, which are kept where they stand out.
    offsets = (waves[..., samples] - signal).mean(axis=3)
    offsets -= np.median(offsets, axis=2, keepdims=True)
    variance = noise.covariance(length).mean(axis=(1, 2))[:, None] / n_trials
    kept = 1 - variance / np.maximum(np.mean(offsets**2, axis=1) / CLEAR_OFFSET, variance)
    signal += (kept[:, None] * offsets)[..., None]

    mean = np.zeros_like(waves)
    for index, stretch in enumerate(samples):
        mean[..., stretch] += fades[index] * signal[:, :, index]
    mean += (waves - mean).mean(axis=2, keepdims=True)
    return mean.reshape(shape)


def low_pass(waves: Array, width: float) -> Array:
    """Smooth the last axis of ``waves`` with a Gaussian whose SD is ``width`` samples."""
    return ndimage.gaussian_filter1d(waves, width + 1e-9, mode="reflect")


def average_errors(noise: Noise, n_trials: float, to_window: Array, width: float) -> Array:
    """Return the largest independent errors of one channel's average, each one SD long.

    They stand for the errors of any wave that is fitted there, since a prior that was learned from
    the same data would claim too little. The average is smoothed as by `low_pass`, and read by
    ``to_window`` (n_times, n_window_times). The shape is (N_SHARED, n_window_times).
    """
    filters = low_pass(to_window.T, width).T
    autocovariance = extend(noise.autocovariance, len(filters))[0] / n_trials
    return factor(filters.T @ linalg.matmul_toeplitz(autocovariance, filters), N_SHARED)
