"""The few equations that define fields of older formats.

They are written out here, so that a migration stays the same when the mathematics changes.
"""

import numpy as np
from scipy import fft, linalg

from .._core import Array
from .schema import Record

N_ERRORS = 8  # the most that a readout holds
FADE = 16  # samples, over which neighbouring stretches of a mean's error were blended


def times_of(grid: Record) -> Array:
    """Return the times of a record of the kind "grid"."""
    return grid.start + grid.step * np.arange(grid.size)


def angular_frequencies(fft_grid: Record) -> Array:
    """Return those of a record of the kind "fft grid", shape (n_freqs,)."""
    return 2 * np.pi * fft.rfftfreq(fft_grid.size, fft_grid.grid.step)


def on_grid(spectra: Array, fft_grid: Record) -> Array:
    """Evaluate spectra (n_freqs, ...) on the grid, shape (..., n_times)."""
    return fft.irfft(np.moveaxis(spectra, 0, -1), fft_grid.size)[..., : fft_grid.grid.size]


def at_times(spectra: Array, fft_grid: Record, times: Array) -> Array:
    """Evaluate spectra (n_freqs, ...) at any ``times``, shape (..., n_times)."""
    omega = angular_frequencies(fft_grid)[:, None]
    waves = np.exp(1j * omega * (times - fft_grid.grid.start)) * np.where(omega > 0, 2, 1)
    return np.tensordot(spectra, waves, (0, 0)).real / fft_grid.size


def window_times(window: tuple[float, float], grid: Record) -> Array:
    """Return the times at which a component's waveforms are stored."""
    return np.linspace(*window, int(2 * np.ptp(window) / grid.step) + 5)


def interpolate(traces: Array, grid: Record, times: Array) -> Array:
    """Evaluate the cosine series of ``traces`` (..., n_times) at other ``times``."""
    order = np.arange(grid.size)[:, None]
    cosines = np.cos(np.pi * order * ((times - grid.start) / grid.step + 0.5) / grid.size)
    return traces @ fft.idct(2 * cosines, axis=0)


def noise_precision(autocovariance: Array, n_fft: int) -> Array:
    """Return the weights (n_freqs, n_channels) of an inner product under autoregressive noise."""
    roots = np.linalg.cholesky([linalg.toeplitz(row) for row in autocovariance])
    precision = 2 / n_fft * abs(fft.rfft(np.linalg.inv(roots)[:, -1], n_fft).T) ** 2
    precision[0] = 0  # offsets are unknown
    return precision


def source_information(spectra: Array, products: Array, noise: Array, fft_grid: Record) -> Array:
    """Return the Fisher information on the delays and gains of sources with these ``spectra``.

    ``products`` (n_freqs, n_sources, n_sources) are the mean products of their phase factors, and
    ``noise`` is an autocovariance.
    """
    precision = noise_precision(noise, fft_grid.size)
    overlap = products * ((spectra.conj() * precision[:, None]) @ spectra.mT)
    omega = angular_frequencies(fft_grid)
    derivatives = np.column_stack([-1j * omega, np.ones(len(omega))])
    information = np.einsum("fa,fkl,fb->kalb", derivatives.conj(), overlap, derivatives).real
    return information.reshape(2 * spectra.shape[1], -1)


def error_covariance(error: Array, filters: Array) -> Array:
    """Return the covariance of ``mean @ filters``, from that of the mean in overlapping stretches.

    ``error`` has the shape (n_stretches, length, length), and ``filters`` (n_times, n_filters).
    """
    count, length, _ = error.shape
    starts = np.linspace(0, len(filters) - length, count).round().astype(int)
    samples = starts[:, None] + np.arange(length)
    from_ends = np.minimum(np.arange(length), np.arange(length)[::-1]) + 1
    fade = np.minimum(from_ends, FADE) ** 2
    totals = np.bincount(samples.ravel(), np.tile(fade, count))
    parts = np.sqrt(fade / totals[samples])[..., None] * filters[samples]
    return (parts.mT @ error @ parts).sum(axis=0)


def leading_axes(covariance: Array) -> Array:
    """Return a covariance's first `N_ERRORS` eigenvectors as rows, each as long as its SD."""
    variances, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(variances, 0))).T[::-1][:N_ERRORS].copy()
