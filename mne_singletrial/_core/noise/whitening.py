"""Whitening over channels, and each whitened channel's noise over time."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from .autoregression import TINY, Noise
from .background import CORRELATED, RIDGE, Background, mix, span, spatial_moments

SAMPLES_PER_DIMENSION = 10  # the fewest that a covariance over channels is estimated from


def channel_basis(trials: Array, background: Background) -> Array:
    """Return the leading principal maps of ``trials``, as rows (n_dimensions, n_channels).

    They are no more than the noise samples allow. A covariance with more dimensions would take the
    gaps in its own sample for quiet directions.
    """
    _, maps = span(spatial_moments(trials - trials.mean(axis=-1, keepdims=True)))
    max_dimensions = max(int(n_samples(trials, background)) // SAMPLES_PER_DIMENSION, 1)
    return maps[-max_dimensions:]


def n_samples(trials: Array, background: Background) -> float:
    """Count the samples that the covariance over channels comes from."""
    if background.refine:
        return trials[0].size + background.n_spatial
    return max(background.segments[0].size, background.n_spatial)


def crowding(basis: Array, residuals: Array, background: Background) -> float:
    """Return the number of dimensions of the noise, over that of its independent samples."""
    return CORRELATED * len(basis) / n_samples(residuals, background)


def pool_spectra(noise: Noise, crowded: float) -> Noise:
    """Draw the whitened channels' spectra toward a common shape, as far as they are ``crowded``.

    Slow activity has fewer independent samples still. From a few trials, some would
    seem free of it by chance, and a slow wave's filter would rest on those.
    """
    variances = noise.autocovariance[:, :1]
    common = variances * (noise.autocovariance / variances).mean(axis=0)
    weight = (CORRELATED * crowded) ** 2
    return Noise((noise.autocovariance + weight * common) / (1 + weight), noise.size)


def spatial_whitener(background: Background, basis: Array, residuals: Array) -> tuple[Array, Array]:
    """Find combinations of channels whose noise is independent, and of unit variance.

    Parameters
    ----------
    background : Background
        The given noise; used as it is unless it is to be refined.
    basis : ndarray, shape (n_whitened, n_channels)
        The space to work in.
    residuals : ndarray, shape (n_channels, n_trials, n_times)
        With offsets and average removed.

    Returns
    -------
    forward : ndarray, shape (n_whitened, n_channels)
        From channels to whitened channels.
    backward : ndarray, shape (n_channels, n_whitened)
        And back.
    """
    values, vectors = np.linalg.eigh(basis @ background.pooled(residuals) @ basis.T)
    vectors = basis.T @ vectors
    ridge = RIDGE
    if background.refine:  # the fewer the samples, the more the smallest variances are understated
        ridge += crowding(basis, residuals, background) ** 2
    sds = np.sqrt(np.maximum(values, 0) + ridge * abs(values).mean() + TINY)
    whitener = vectors / sds

    # Any rotation of white channels is white. The one that also decorrelates the first
    # differences separates slow sources from fast ones, as the model assumes.
    roughness = spatial_moments(np.diff(background.segments))
    if background.refine:
        share = background.n_temporal / (background.n_temporal + residuals[0].size)
        roughness = share * roughness + (1 - share) * spatial_moments(np.diff(residuals))
    rotation = np.linalg.eigh(whitener.T @ roughness @ whitener).eigenvectors
    return (whitener @ rotation).T, vectors * sds @ rotation


@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """Whitened channels with independent noise, each with its own spectrum."""

    whitener: Array  # (n_whitened, n_channels)
    unwhitener: Array  # (n_channels, n_whitened), its inverse
    temporal: Noise
    efficiency: float  # the noise's real precision, relative to its estimate

    @classmethod
    def fit(
        cls,
        background: Background,
        basis: Array,
        residuals: Array,
        posterior_sd: Array | None = None,
    ) -> "tuple[NoiseModel, Array]":
        """Return the model of ``residuals``, and those residuals whitened over channels.

        See `spatial_whitener`, and `fit_noise` for ``posterior_sd``.
        """
        whitener, unwhitener = spatial_whitener(background, basis, residuals)
        background = background.mix(whitener)
        residuals = mix(whitener, residuals)
        if posterior_sd is not None:
            posterior_sd = mix(whitener, posterior_sd)
        crowded = crowding(basis, residuals, background)
        temporal = background.temporal(residuals, posterior_sd)
        if background.refine:
            temporal = pool_spectra(temporal, crowded)
        # A filter from an estimated covariance cancels some of the noise of its own sample by
        # chance. By Wishart's law, its real variance is larger by the efficiency's inverse.
        model = cls(
            whitener=whitener,
            unwhitener=unwhitener,
            temporal=temporal,
            efficiency=(1 + crowded) ** -2,
        )
        return model, residuals

    def at(self, rows: Array) -> Noise:
        """Return the noise of the channels that ``rows`` (n_rows, n_channels) make."""
        autocovariance = (rows @ self.unwhitener) ** 2 @ self.temporal.autocovariance
        autocovariance[:, 0] += 1e-12  # so that a silent channel's covariance has an inverse
        return Noise(autocovariance, self.temporal.size)
