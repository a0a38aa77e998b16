"""The background: a sample of noise, and how the trials' own residuals refine it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from .. import Array
from ..bases import Grid
from .autoregression import TINY, Noise, fit_noise

RANK_TOLERANCE = 1e-12  # on eigenvalues: above the rounding of single-precision files
DEGREES = 20  # of freedom, of the Student t that lets the noise's level differ between trials
CORRELATED = 4  # samples of background that hold about as much as an independent one
LOUDER = 2  # times the baseline's power, which the background after a stimulus seldom exceeds
N_FFT = 2048  # resolves an autoregression's sharpest peaks
RIDGE = 1e-3  # relative to the mean variance: no direction is trusted to be quieter


def gram(trials: Array) -> Array:
    """Return the second moments over times, shape (..., n_times, n_times)."""
    return trials.swapaxes(-1, -2) @ trials / trials.shape[-2]


def spatial_moments(trials: Array) -> Array:
    """Return the second moments over channels, shape (n_channels, n_channels)."""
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
    """Return the eigenvalues above rounding error, and their eigenvectors as rows."""
    values, vectors = np.linalg.eigh(covariance)
    keep = values > RANK_TOLERANCE * values[-1]
    return values[keep], vectors[:, keep].T


def trial_weights(power: Array, usual: Array | float | None) -> Array:
    """Return each trial's noise precision relative to the model's, as in a Student t.

    ``power`` is the squared norm of its whitened residual. With no ``usual`` power, the
    noise is to be used exactly as given, and every trial has 1.
    """
    return np.ones_like(power) if usual is None else (DEGREES + usual) / (DEGREES + power)


@dataclass(frozen=True)
class Background:
    """A sample of noise, from which the covariance of any channel mixture follows."""

    segments: Array  # (n_channels, n_segments, n_samples), at the step of the trials
    observed: Array  # their covariance over channels, before they were resampled
    spatial: Array  # the covariance to use in its place; the same unless one was given
    stationary: bool = True  # False: the published variants take the plain sample covariance
    refine: bool = True  # False: it is used exactly as given, whatever the residuals show
    # The number of samples that it counts for beside the trials' own, over time and over channels.
    n_temporal: float = 0.0
    n_spatial: float = 0.0

    def mix(self, weights: Array) -> "Background":
        """Return the background of new channels, each a row of ``weights``."""
        return replace(
            self,
            segments=mix(weights, self.segments),
            observed=weights @ self.observed @ weights.T,
            spatial=weights @ self.spatial @ weights.T,
        )

    def pick(self, block: Array | slice) -> "Background":
        """Return the background of some of the channels."""
        return replace(
            self,
            segments=self.segments[block],
            observed=self.observed[block][:, block],
            spatial=self.spatial[block][:, block],
        )

    @property
    def gain(self) -> Array:
        """Each channel's variance, relative to that of its segments."""
        return (np.diag(self.spatial) + TINY) / (np.diag(self.observed) + TINY)

    def given(self, size: int) -> Noise:
        """Return the noise over time as the segments show it, for trials of ``size`` samples."""
        return Noise(self.gain[:, None] * fit_noise(self.segments, size).autocovariance, size)

    def temporal(self, residuals: Array, posterior_sd: Array | None = None) -> Noise:
        """Return the noise over time, refined by ``residuals`` unless it is to be used as given."""
        size = residuals.shape[-1]
        if not self.refine:
            return self.given(size)
        of_residuals = fit_noise(residuals, size, posterior_sd)
        if not self.n_temporal:
            return of_residuals
        # The two spectra are averaged by their samples. The segments count only at frequencies of
        # which they hold about two cycles or more.
        cycles = fft.rfftfreq(N_FFT) * self.segments.shape[-1]
        n_given = self.n_temporal * -np.expm1(-((cycles / 2) ** 4))
        share = n_given / (n_given + residuals[0].size)
        power = share / self.given(size).precision(N_FFT)
        power += (1 - share) / of_residuals.precision(N_FFT)
        return Noise(fft.irfft(power)[:, : of_residuals.order + 1], size)

    def covariance(self, trials: Array) -> Array:
        """Return the papers' *C_v* for these ``trials``, (n_channels, n_times, n_times)."""
        _, n_trials, size = trials.shape
        if self.stationary:
            return self.temporal(deviations(trials)).covariance(size)
        given = self.sample_covariance(size)
        if not self.refine:
            return given
        share = n_trials / (n_trials + self.segments.shape[1])
        return (1 - share) * given + share * gram(deviations(trials))

    def sample_covariance(self, size: int) -> Array:
        """Return the plain covariance (n_channels, size, size) of the segments' last samples.

        If there are too few segments for it to have an inverse, the white floor is added.
        """
        moments = self.gain[:, None, None] * gram(self.segments[..., -size:])
        ridge = TINY if self.segments.shape[1] > size else self.given(size).floor
        return moments + ridge * np.eye(size)

    def pooled(self, residuals: Array) -> Array:
        """Return the covariance over channels, refined by ``residuals`` unless used as given."""
        share = self.n_spatial / (self.n_spatial + residuals[0].size) if self.refine else 1.0
        return share * self.spatial + (1 - share) * spatial_moments(residuals)


def at_most(noise: Noise, baseline: Array) -> Noise:
    """Cap ``noise`` at `LOUDER` times the power of a ``baseline``, at frequencies that it shows.

    Residuals that are louder than that hold signal, which would hide in its own noise.
    """
    if baseline.shape[-1] < 2 * CORRELATED:
        return noise
    cycles = fft.rfftfreq(N_FFT) * baseline.shape[-1]
    is_shown = -np.expm1(-(cycles**2))  # rises to 1 where the baseline holds a cycle or more
    least_precision = is_shown * fit_noise(baseline, noise.size).precision(N_FFT) / LOUDER
    precision = noise.precision(N_FFT)
    if (least_precision <= precision).all():
        return noise
    power = 1 / np.maximum(precision, least_precision)
    return Noise(fft.irfft(power)[:, : noise.order + 1], noise.size)


def worth(given: Array, observed: Array, n_given: float, n_observed: float) -> float:
    """Return the number of samples that a ``given`` covariance is worth beside an ``observed`` one.

    That is the ``n_given`` that it came from, unless the two differ by more than chance. Then it is
    as many as would have left it so far off (as in Ledoit and Wolf).
    """
    n_channels = len(observed)
    values, vectors = np.linalg.eigh(given + observed)
    whitener = vectors / np.sqrt(np.maximum(values, 0) + RIDGE * values.mean())
    relative_difference = 2 * whitener.T @ (given - observed) @ whitener
    squared_error = np.sum(relative_difference**2) / n_channels
    error_of_one_sample = CORRELATED * (n_channels + 1)
    error_of_given = squared_error - error_of_one_sample / n_observed
    return error_of_one_sample / max(error_of_given, error_of_one_sample / n_given)


def resample_segments(segments: Array, step: float, new_step: float) -> Array:
    """Bring noise segments to a longer step, keeping at least two samples."""
    size = max(2, int(segments.shape[-1] * step / new_step + 1e-6))
    old = Grid(step / 2, step, segments.shape[-1])
    new = Grid(new_step / 2, new_step, size)
    return segments @ old.interpolator(new.times, round(old.size * step / new_step))


def spectrum(covariance: Array, step: float) -> tuple[Array, Array]:
    """Return frequencies, and the expected Hann periodogram of offset-free trials, per hertz."""
    size = len(covariance)
    freqs = np.fft.rfftfreq(size, step)[1:]
    taper = np.hanning(size + 2)[1:-1]
    waves = taper * np.exp(2j * np.pi * np.outer(freqs, step * np.arange(size)))
    waves -= waves.mean(axis=1, keepdims=True)
    return freqs, 2 * step * np.vecdot(waves, waves @ covariance).real / (taper @ taper)
