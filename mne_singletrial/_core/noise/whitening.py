"""Whitening over channels and time together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import Array
from .background import (
    TINY,
    Background,
    gram,
    mix,
    pool,
    refined,
    span,
    spatial_moments,
    trial_weights,
    usual_power,
    whitener,
)


@dataclass(frozen=True)
class Whitening:
    """Mixtures of channels with independent noise, each with its own spectrum."""

    forward: Array  # (n_mixtures, n_channels)
    backward: Array  # (n_channels, n_mixtures)
    covariance: Array  # (n_mixtures, n_times, n_times)
    white: Array  # like covariance, its whitener
    power: float | None = None  # see `trial_weights`
    optimism: float = 1.0  # the factor by which it understates the noise's variance

    @cached_property
    def precision(self) -> Array:
        """The precision over time of each mixture, with the offset integrated out."""
        return self.white @ self.white.swapaxes(1, 2)

    def weights(self, residuals: Array) -> Array:
        """Give each trial's relative noise precision, from its mixtures' residuals."""
        white = residuals @ self.white
        return trial_weights(np.vecdot(white, white).mean(axis=0), self.power)


def channel_basis(trials: Array, background: Background) -> Array:
    """Span the data, with no more dimensions than a tenth of the noise samples.

    A covariance with more would take the gaps in its own sample for quiet directions.
    """
    n_samples = (trials if background.refine else background.segments)[0].size
    vectors = span(spatial_moments(trials - trials.mean(axis=-1, keepdims=True)))[1]
    return vectors[-max(n_samples // 10, 1) :]


def fit_whitening(
    background: Background, basis: Array, residuals: Array, coupling: Array, doubt: Array
) -> Whitening:
    """Learn the noise from residuals, allowing for the error of what was subtracted.

    Parameters
    ----------
    background : Background
        The given noise; used as it is unless it is to be refined.
    basis : ndarray, shape (n_mixtures, n_channels)
        The space to work in.
    residuals : ndarray, shape (n_channels, n_trials, n_times)
        With offsets and average removed.
    coupling : ndarray, shape (n_sources, n_channels)
        The topographies of the subtracted sources.
    doubt : ndarray, shape (n_sources, n_times, n_times)
        Their mean posterior covariances.
    """
    _, n_trials, n_times = residuals.shape
    spatial, sample = background.spatial, background.segments
    if background.refine:
        unseen = coupling.T * np.trace(doubt, axis1=1, axis2=2) / n_times @ coupling
        spatial, sample = pool(spatial, spatial_moments(residuals) + unseen, n_trials), residuals
    values, vectors = np.linalg.eigh(basis @ spatial @ basis.T)
    scale = np.sqrt(np.maximum(values, 0) + 1e-3 * abs(values).mean() + TINY)
    vectors = basis.T @ vectors
    # Any rotation of white channels is white. The one that also decorrelates the first
    # differences separates slow sources from fast ones, as the model assumes.
    rough = (vectors / scale).T @ spatial_moments(np.diff(sample)) @ (vectors / scale)
    rotation = np.linalg.eigh(rough)[1]
    forward = (vectors / scale @ rotation).T
    backward, given = vectors * scale @ rotation, background.mix(forward).temporal(n_times)
    # The least variance, in the channels' units: noise-free trials would otherwise have none.
    least = TINY * np.multiply.outer(np.vecdot(forward, forward), np.eye(n_times))
    given += least
    if not background.refine:
        return Whitening(forward, backward, given, whitener(given))
    moments = gram(mix(forward, residuals)) + mix((forward @ coupling.T) ** 2, doubt)
    covariance = refined(given, moments + least, n_trials)
    white = whitener(covariance)
    # A model that was fitted to these trials cancels some of their noise by chance, the more
    # so the more parameters it has for each sample. The constants make the intervals hold in
    # simulations with 12 to 150 trials and 30 to 200 channels.
    optimism = 1 + 10 * (len(basis) + 32) / (n_trials * n_times)
    return Whitening(
        forward, backward, covariance, white, usual_power(moments, white).mean(), optimism
    )
