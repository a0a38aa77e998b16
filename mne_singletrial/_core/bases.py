"""Functions of time that responses are built from, and resampling between grids."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, linalg, sparse

from . import Array

# Karjalainen's settings at 256 Hz: Gaussians of 10 samples, and alpha2 = 10.
PAPER_WIDTH = 10 / 256  # s
PAPER_SMOOTHING = 256 / (2 * np.pi * np.sqrt(10))  # Hz
SMALL_MATRIX = 2**18  # entries, up to which a product is faster than a cosine transform


@dataclass(frozen=True)
class Grid:
    """Evenly spaced times, in seconds, whose cosine series gives values in between."""

    start: float
    step: float
    size: int

    @property
    def times(self) -> Array:
        """The sample times, shape (size,)."""
        return self.start + self.step * np.arange(self.size)

    def coarsen(self, h_freq: float) -> "Grid":
        """Cover the same span with just enough samples for ``h_freq`` hertz."""
        return self.resized(round(min(self.size, max(8, 2 * h_freq * self.size * self.step))))

    def interpolator(self, times: Array, n_cosines: int | None = None) -> Array:
        """Matrix (size, len(times)) that evaluates the first cosines at ``times``."""
        order = np.arange(min(self.size, n_cosines or self.size))[:, None]
        cosines = np.cos(np.pi * order * ((times - self.start) / self.step + 0.5) / self.size)
        return fft.idct(2 * cosines, n=self.size, axis=0)

    def resample(self, data: Array, other: "Grid") -> Array:
        """Bring the last axis of ``data`` to another grid of the same span, without aliasing."""
        if other.size == self.size:
            return data
        if self.size * other.size > SMALL_MATRIX:
            return resize(data, other.size)
        return data @ resampling_matrix(self.size, other.size)

    def resized(self, size: int) -> "Grid":
        """Cover the same span with ``size`` samples."""
        step = self.size * self.step / size
        return Grid(self.start + (step - self.step) / 2, step, size)


def resize(data: Array, size: int) -> Array:
    """Cut or pad the cosine series of the last axis to ``size`` terms."""
    return fft.idct(fft.dct(data, norm="forward"), n=size, norm="forward")


@lru_cache(maxsize=8)
def resampling_matrix(old: int, new: int) -> Array:
    """Give `resize` as a matrix, which must not be changed."""
    return resize(np.eye(old), new)


def rebase(data: Array, baseline: Array) -> Array:
    """Measure the last axis of ``data`` from its mean under the weights ``baseline``."""
    return data - (data @ baseline)[..., None]


def advance(trials: Array, grid: Grid, delays: Array) -> Array:
    """Move each trial (..., n_trials, n_times) earlier by its delay, holding the ends.

    A trial whose delay is NaN gets the average of the others.
    """
    known, fine = np.isfinite(delays), grid.resized(8 * grid.size)
    at = (grid.times + np.nan_to_num(delays)[:, None] - fine.start) / fine.step
    at = np.clip(at, 0, fine.size - 1).round().astype(int)
    moved = np.empty(trials.shape)
    for index in np.ndindex(trials.shape[:-2]):
        moved[index] = np.take_along_axis(grid.resample(trials[index], fine), at, axis=1)
    moved[..., ~known, :] = moved[..., known, :].mean(axis=-2, keepdims=True)
    return moved


def gaussians(times: Array, centres: Array, widths: Array | float) -> Array:
    """Gaussian bumps of height 1, shape (*centres.shape, n_times)."""
    z = (times - centres[..., None]) / np.asarray(widths)[..., None]
    # The cap keeps subnormal numbers, which are slow, out of later products.
    return np.exp(-0.5 * np.minimum(z**2, 200))


def gaussian_basis(grid: Grid, width: float, trend: bool = False) -> Array:
    """Evenly spaced bumps, with optional constant and slope (Karjalainen Eqs. 21-22).

    The spacing keeps the paper's ratio: 20 bumps of width 10 over 128 samples.
    """
    times, width = grid.times, max(width, grid.step / 2)
    size = round((times[-1] - times[0]) / width * 190 / 127 + 1)
    basis = gaussians(times, np.linspace(times[0], times[-1], max(size, 2)), width)
    if trend:
        return np.vstack([basis, np.ones_like(times), np.linspace(-1, 1, len(times))])
    return basis


def fir_basis(grid: Grid, cutoff: float) -> Array:
    """Delayed Hann-windowed low-pass responses of height 1 (Georgiadis Eqs. 26-27)."""
    span = grid.size * grid.step
    size = int(2 * cutoff * span + 1e-9) + 1
    lags = grid.times - grid.start - np.linspace(0, span, size)[:, None]
    return np.sinc(2 * cutoff * lags) * (1 + np.cos(np.pi * lags / span)) / 2


def orthonormal(basis: Array) -> Array:
    """Orthonormal rows with the span of the rows of ``basis``."""
    return linalg.orth(basis.T, rcond=1e-10).T


def eigenvectors(trials: Array, rank: int) -> Array:
    """Leading eigenvectors (..., rank, n_times) of the trials' correlation matrix."""
    return np.linalg.svd(trials, full_matrices=False)[2][..., :rank, :]


def smoother(grid: Grid, cutoff: float, order: int) -> Array:
    """Smoothness-priors matrix ``inv(I + alpha2**2 D'D)`` (Karjalainen Eq. 19).

    Its gain is one half near ``cutoff`` hertz: ``alpha2 = (2 pi cutoff step)**-order``.
    """
    stencil = np.diff(np.eye(order + 1), order)[:, 0]
    shape = (max(grid.size - order, 1), grid.size)
    difference = sparse.diags(stencil, np.arange(order + 1), shape)
    alpha2 = (2 * np.pi * cutoff * grid.step) ** -order
    return np.linalg.inv(np.eye(grid.size) + alpha2**2 * (difference.T @ difference).toarray())


def window_mask(times: Array, windows: Array) -> Array:
    """Soft indicators (n_windows, n_times) of (start, stop) rows, with a sum <= 1."""
    start, stop = windows[:, :1], windows[:, 1:]
    ramp = np.maximum((stop - start) / 6, times[1] - times[0])
    masks = (1 + np.tanh((times - start) / ramp + 1)) * (1 + np.tanh((stop - times) / ramp + 1))
    return masks / np.maximum(masks.sum(axis=0), 4)
