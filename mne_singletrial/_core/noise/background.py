"""The background: autoregressive over time, rank-aware over channels."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..bases import Grid

MEMORY = 20  # lags: 250 ms on the default grid, whose step does not follow the recording
FLOOR = 0.02  # white noise added, relative to the variance of differences over FLOOR_LAG samples
FLOOR_LAG = 8
PRIOR_TRIALS = 5  # what the given noise counts for when it is refined
RANK_TOLERANCE = 1e-12  # on eigenvalues: above the rounding of single-precision files
TINY = 1e-7  # least variance, for trials scaled to unit size


def gram(trials: Array) -> Array:
    """Second moments over times, shape (..., n_times, n_times)."""
    return trials.swapaxes(-1, -2) @ trials / trials.shape[-2]


def spatial_moments(trials: Array) -> Array:
    """Second moments over channels, shape (n_channels, n_channels)."""
    flat = trials.reshape(len(trials), -1)
    return flat @ flat.T / flat.shape[1]


def mix(weights: Array, trials: Array) -> Array:
    """Combine channels: (n_new, n_channels) weights applied to the first axis."""
    return np.tensordot(weights, trials, 1)


def deviations(trials: Array) -> Array:
    """Remove each trial's offset and the average, keeping the variance unbiased."""
    n_trials = trials.shape[-2]
    trials = trials - trials.mean(axis=-1, keepdims=True)
    if n_trials > 1:
        trials -= trials.mean(axis=-2, keepdims=True)
        trials *= np.sqrt(n_trials / (n_trials - 1))
    return trials


def span(covariance: Array) -> tuple[Array, Array]:
    """Eigenvalues above rounding error, and their eigenvectors as rows."""
    values, vectors = np.linalg.eigh(covariance)
    keep = values > RANK_TOLERANCE * values[-1]
    return values[keep], vectors[:, keep].T


def floor(moments: Array) -> Array:
    """Give the white noise to add, without which filtered data would whiten its stop band.

    It follows differences and not the variance, so that slow drifts hardly raise it.
    """
    power, lag = np.diagonal(moments, 0, -2, -1), min(FLOOR_LAG, moments.shape[-1] // 2)
    changes = power[:, lag:] + power[:, :-lag] - 2 * np.diagonal(moments, lag, -2, -1)
    level = FLOOR * changes.mean(axis=1) + TINY * (1 + power.mean(axis=1))
    return level[:, None, None] * np.eye(moments.shape[-1])


def pass_band(covariance: Array, white: Array) -> Array:
    """Give the filter that removes what lies where the noise is no more than its floor."""
    return np.eye(white.shape[-1]) - floor(covariance) @ white @ white.swapaxes(1, 2)


def burg(moments: Array, order: int, n_lags: int) -> Array:
    """Autocovariance (n_channels, n_lags) of Burg's autoregression.

    The trials enter through their second moments alone, so the cost does not grow
    with their number, and expected moments serve as well as observed ones.
    """
    n_channels, size = moments.shape[:2]
    # running[:, lag, t]: the sum of the first t products of samples `lag` apart
    running = np.zeros((n_channels, order + 1, size + 1))
    for lag in range(order + 1):
        running[:, lag, 1 : size + 1 - lag] = np.diagonal(moments, lag, 1, 2).cumsum(axis=1)
    acov = np.zeros((n_channels, max(n_lags, order + 1)))
    acov[:, 0] = running[:, 0, size] / size
    poly = np.ones((n_channels, 1))
    for m in range(1, acov.shape[1]):
        if m <= order:
            i, j = np.indices((m + 1, m + 1), sparse=True)
            first, lags = np.minimum(i, j), abs(i - j)
            products = running[:, lags, first + size - m] - running[:, lags, first]
            backward = np.hstack([poly, np.zeros((n_channels, 1))])
            pair = np.stack([backward, backward[:, ::-1]], axis=1)
            errors = pair @ products @ pair.swapaxes(1, 2)
            reflection = -2 * errors[:, 0, 1] / (errors[:, 0, 0] + errors[:, 1, 1])
            poly = backward + reflection[:, None] * backward[:, ::-1]
        acov[:, m] = -np.vecdot(poly[:, :0:-1], acov[:, m + 1 - poly.shape[1] : m])
    return acov[:, :n_lags]


def autoregressive(moments: Array, n_times: int) -> Array:
    """Extend second moments to a stationary covariance over ``n_times`` samples."""
    moments = moments - moments.mean(axis=1, keepdims=True)
    moments -= moments.mean(axis=2, keepdims=True)
    # Offsets are unknown. Left at zero they would put a notch in the spectrum, which the
    # model would widen to all slow activity; they get the power of the slowest cosine.
    size = moments.shape[-1]
    slowest = np.cos(np.pi * (np.arange(size) + 0.5) / size)
    moments += (moments @ slowest @ slowest)[:, None, None] * 2 / size**2
    acov = burg(moments + floor(moments), min(MEMORY, size // 2), n_times)
    lags = np.arange(n_times)
    return acov[:, abs(lags[:, None] - lags)]


def whitener(covariance: Array) -> Array:
    """Matrices ``W`` such that ``trials @ W`` is white, with any offset integrated out."""
    root = np.linalg.inv(np.linalg.cholesky(covariance)).swapaxes(-1, -2)
    offset = root.sum(axis=-2, keepdims=True)
    offset /= np.linalg.norm(offset, axis=-1, keepdims=True)
    return root - root @ offset.swapaxes(-1, -2) * offset


def usual_power(moments: Array, white: Array) -> Array:
    """Give each channel's mean whitened power: one for each sample, less a stop band's share."""
    return np.minimum(np.vecdot(moments @ white, white).sum(axis=-1), white.shape[-1] - 1)


def trial_weights(power: Array, usual: Array | float | None) -> Array:
    """Give each trial's noise precision relative to the model's, as in a Student t.

    ``power`` is the squared norm of its whitened residual. With no ``usual`` power, the
    noise is to be used exactly as given, and every trial has 1.
    """
    dof = 20
    return np.ones_like(power) if usual is None else (dof + usual) / (dof + power)


@dataclass(frozen=True)
class Background:
    """A sample of noise, from which the covariance of any channel mixture follows."""

    segments: Array  # (n_channels, n_segments, n_samples), at the step of the trials
    observed: Array  # their covariance over channels, before they were resampled
    spatial: Array  # the covariance to use in its place; the same unless one was given
    stationary: bool = True  # False: the plain sample covariance over time
    refine: bool = True

    def mix(self, weights: Array) -> "Background":
        """Give the background of new channels, each a row of ``weights``."""
        return replace(
            self,
            segments=mix(weights, self.segments),
            observed=weights @ self.observed @ weights.T,
            spatial=weights @ self.spatial @ weights.T,
        )

    def pick(self, block: slice) -> "Background":
        """Give the background of some of the channels."""
        return replace(
            self,
            segments=self.segments[block],
            observed=self.observed[block, block],
            spatial=self.spatial[block, block],
        )

    def temporal(self, n_times: int) -> Array:
        """Covariances over time, shape (n_channels, n_times, n_times)."""
        moments = gram(self.segments)
        if self.stationary:
            covariance = autoregressive(moments, n_times)
        else:
            covariance = (moments + floor(moments))[:, -n_times:, -n_times:]
        gain = (np.diag(self.spatial) + TINY) / (np.diag(self.observed) + TINY)
        return gain[:, None, None] * covariance


def resample_segments(segments: Array, step: float, new_step: float) -> Array:
    """Bring noise segments to a longer step, keeping at least two samples."""
    size = max(2, int(segments.shape[-1] * step / new_step + 1e-6))
    old = Grid(step / 2, step, segments.shape[-1])
    return segments @ old.resampler(Grid(new_step / 2, new_step, size))


def pool(given: Array, residual: Array, n_trials: int) -> Array:
    """Refine the given covariance with one estimated from ``n_trials`` residuals."""
    return (PRIOR_TRIALS * given + n_trials * residual) / (PRIOR_TRIALS + n_trials)


def refined(given: Array, moments: Array, n_trials: int) -> Array:
    """Refine covariances over time with the residuals' second moments."""
    return pool(given, autoregressive(moments, given.shape[-1]), n_trials)


def spectrum(covariance: Array, step: float) -> tuple[Array, Array]:
    """Give frequencies, and the expected Hann periodogram of offset-free trials, per hertz."""
    size = len(covariance)
    freqs, taper = np.fft.rfftfreq(size, step)[1:], np.hanning(size + 2)[1:-1]
    waves = taper * np.exp(2j * np.pi * np.outer(freqs, step * np.arange(size)))
    waves -= waves.mean(axis=1, keepdims=True)
    return freqs, 2 * step * np.vecdot(waves, waves @ covariance).real / (taper @ taper)
