"""Whitening over channels, and each whitened channel's noise over time."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from .autoregression import TINY, Noise
from .background import CORRELATED, Background, mix, span, spatial_moments

RIDGE = 1e-3  # relative to the mean variance: no direction is trusted to be quieter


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
    """Draw the whitened channels' spectra toward a common shape, as far as they are ``crowded``.

    Slow activity has fewer independent samples still. From a few trials, some would
    seem free of it by chance, and a slow wave's filter would rest on those.
    """
    level, odds = noise.acov[:, :1], (CORRELATED * crowded) ** 2
    common = level * (noise.acov / level).mean(axis=0)
    return Noise((noise.acov + odds * common) / (1 + odds), noise.size)


def spatial_whitener(
    background: Background, basis: Array, residuals: Array, projected_out: Array
) -> tuple[Array, Array]:
    """Find combinations of channels whose noise is independent, and of unit variance.

    Parameters
    ----------
    background : Background
        The given noise; used as it is unless it is to be refined.
    basis : ndarray, shape (n_whitened, n_channels)
        The space to work in.
    residuals : ndarray, shape (n_channels, n_trials, n_times)
        With offsets and average removed.
    projected_out : ndarray, shape (n_maps, n_channels)
        Maps that they are to be blind to. Each costs one dimension.

    Returns
    -------
    forward : ndarray, shape (n_whitened, n_channels)
        From channels to whitened channels.
    backward : ndarray, shape (n_channels, n_whitened)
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
    blind = np.linalg.qr((projected_out @ (vectors / scale)).T, "complete")[0][
        :, len(projected_out) :
    ]
    white = vectors / scale @ blind
    rotation = blind @ np.linalg.eigh(white.T @ rough @ white)[1]
    return (vectors / scale @ rotation).T, vectors * scale @ rotation


@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """Whitened channels with independent noise, each with its own spectrum."""

    whitener: Array  # (n_whitened, n_channels)
    colourer: Array  # (n_channels, n_whitened), its inverse
    temporal: Noise
    efficiency: float  # the noise's real precision, relative to its estimate

    @classmethod
    def fit(
        cls,
        background: Background,
        basis: Array,
        residuals: Array,
        projected_out: Array,
        posterior_sd: Array | None = None,
    ) -> "tuple[NoiseModel, Array]":
        """Model ``residuals``, and give them whitened over channels too.

        See `spatial_whitener`, and `fit_noise` for ``posterior_sd``.
        """
        whitener, colourer = spatial_whitener(background, basis, residuals, projected_out)
        background, residuals = background.mix(whitener), mix(whitener, residuals)
        posterior_sd = None if posterior_sd is None else mix(whitener, posterior_sd)
        crowded = crowding(basis, residuals, background)
        temporal = background.temporal(residuals, posterior_sd)
        # A filter from an estimated covariance cancels some of the noise of its own sample by
        # chance. By Wishart's law, its real variance is larger by the efficiency's inverse.
        model = cls(
            whitener=whitener,
            colourer=colourer,
            temporal=pool_spectra(temporal, background.refine * crowded),
            efficiency=(1 + crowded) ** -2,
        )
        return model, residuals

    def at(self, rows: Array) -> Noise:
        """Give the noise of the channels that ``rows`` (n_rows, n_channels) make."""
        acov = (rows @ self.colourer) ** 2 @ self.temporal.acov
        return Noise(acov + 1e-12 * np.eye(acov.shape[1])[0], self.temporal.size)
