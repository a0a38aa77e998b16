"""Whitening over channels."""

import numpy as np

from .. import Array
from .autoregression import TINY, Noise
from .background import CORRELATED, Background, span, spatial_moments

RIDGE = 1e-3  # relative to the mean variance: no mixture is trusted to be quieter


def channel_basis(trials: Array, background: Background) -> Array:
    """Span the data, with no more dimensions than a tenth of the noise samples.

    A covariance with more would take the gaps in its own sample for quiet directions.
    """
    vectors = span(spatial_moments(trials - trials.mean(axis=-1, keepdims=True)))[1]
    return vectors[-max(int(n_samples(trials, background)) // 10, 1) :]


def n_samples(trials: Array, background: Background) -> float:
    """Count the samples that the covariance over channels comes from."""
    if background.refine:
        return trials[0].size + background.n_spatial
    return max(background.segments[0].size, background.n_spatial)


def crowding(basis: Array, residuals: Array, background: Background) -> float:
    """Give the dimensions of the noise for each independent sample of it."""
    return CORRELATED * len(basis) / n_samples(residuals, background)


def pool_spectra(noise: Noise, crowded: float) -> Noise:
    """Draw the mixtures' spectra toward their common shape, as far as they are ``crowded``.

    Slow activity has fewer independent samples still. From a few trials, some mixtures would
    seem free of it by chance, and a slow wave's filter would rest on those.
    """
    level, odds = noise.acov[:, :1], (CORRELATED * crowded) ** 2
    common = level * (noise.acov / level).mean(axis=0)
    return Noise((noise.acov + odds * common) / (1 + odds), noise.size)


def fit_mixtures(
    background: Background, basis: Array, residuals: Array, away: Array
) -> tuple[Array, Array]:
    """Find mixtures of channels whose noise is independent, and of unit variance.

    Parameters
    ----------
    background : Background
        The given noise; used as it is unless it is to be refined.
    basis : ndarray, shape (n_mixtures, n_channels)
        The space to work in.
    residuals : ndarray, shape (n_channels, n_trials, n_times)
        With offsets and average removed.
    away : ndarray, shape (n_maps, n_channels)
        Maps that the mixtures are to be blind to. Each costs one mixture.

    Returns
    -------
    forward : ndarray, shape (n_mixtures, n_channels)
        From channels to mixtures.
    backward : ndarray, shape (n_channels, n_mixtures)
        And back.
    """
    values, vectors = np.linalg.eigh(basis @ background.pooled(residuals) @ basis.T)
    # The fewer the samples, the more the smallest variances are understated.
    ridge = RIDGE + background.refine * crowding(basis, residuals, background) ** 2
    scale = np.sqrt(np.maximum(values, 0) + ridge * abs(values).mean() + TINY)
    vectors = basis.T @ vectors
    # Any rotation of white channels is white. The one that also decorrelates the first
    # differences separates slow sources from fast ones, as the model assumes.
    rough = spatial_moments(np.diff(background.segments))
    if background.refine:
        share = background.n_temporal / (background.n_temporal + residuals[0].size)
        rough = share * rough + (1 - share) * spatial_moments(np.diff(residuals))
    blind = np.linalg.qr((away @ (vectors / scale)).T, "complete")[0][:, len(away) :]
    white = vectors / scale @ blind
    rotation = blind @ np.linalg.eigh(white.T @ rough @ white)[1]
    return (vectors / scale @ rotation).T, vectors * scale @ rotation
