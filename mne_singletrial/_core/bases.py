"""Functions of time that responses are built from, and resampling between grids."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, linalg, sparse

from . import Array

# Karjalainen's settings at 256 Hz: Gaussians of 10 samples, and alpha2 = 10.
PAPER_WIDTH = 10 / 256  # s
PAPER_SMOOTHING = 256 / (2 * np.pi * np.sqrt(10))  # Hz
PAPER_DENSITY = 190 / 127  # gaps between Gaussians for each width: 19 gaps span 127 samples
MIN_SIZE = 8  # samples of a coarsened grid
UPSAMPLING = 8  # of a trial that `advance` moves, so that it is within 1/16 sample of its place
RAMP = 1 / 6  # of a window's length: the time scale of its soft edges
MAX_SQUARE = 200  # of a Gaussian's argument; it keeps subnormal numbers, which are slow, away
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
        nyquist_size = 2 * h_freq * self.size * self.step
        return self.resized(round(min(self.size, max(MIN_SIZE, nyquist_size))))

    def interpolator(self, times: Array, n_cosines: int | None = None) -> Array:
        """Return the matrix (size, len(times)) that evaluates samples at other ``times``.

        Keeping only the first ``n_cosines`` of their cosine series makes it a low-pass filter too.
        """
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
    """Return `resize` as a matrix, which must not be changed."""
    return resize(np.eye(old), new)


def rebase(data: Array, baseline: Array) -> Array:
    """Subtract from the last axis of ``data`` its mean under the weights ``baseline``."""
    return data - (data @ baseline)[..., None]


def on_recorded_level(estimates: Array, trials: Array, clean: Array, baseline: Array) -> Array:
    """Give ``estimates`` (n_channels, n_trials, n_times) the offset of the ``trials``, in place.

    The models ignore offsets. So estimates get the baseline correction or, without one, the mean
    level that each channel has in the ``clean`` trials.
    """
    if baseline.any():
        estimates -= (estimates @ baseline)[..., None]
    elif clean.any():
        offsets = (trials.mean(axis=2) - estimates.mean(axis=2))[:, clean]
        estimates += offsets.mean(axis=1)[:, None, None]
    return estimates


def advance(trials: Array, grid: Grid, delays: Array) -> Array:
    """Move each trial (..., n_trials, n_times) earlier by its delay, holding the ends.

    A trial whose delay is NaN gets the average of the others.
    """
    fine = grid.resized(UPSAMPLING * grid.size)
    times = grid.times + np.nan_to_num(delays)[:, None]
    samples = np.clip((times - fine.start) / fine.step, 0, fine.size - 1).round().astype(int)
    moved = np.empty(trials.shape)
    for index in np.ndindex(trials.shape[:-2]):
        moved[index] = np.take_along_axis(grid.resample(trials[index], fine), samples, axis=1)
    known = np.isfinite(delays)
    moved[..., ~known, :] = moved[..., known, :].mean(axis=-2, keepdims=True)
    return moved


def gaussians(times: Array, centres: Array, widths: Array | float) -> Array:
    """Return Gaussian bumps of height 1 and SD ``widths``, shape (*centres.shape, n_times)."""
    z = (times - centres[..., None]) / np.asarray(widths)[..., None]
    return np.exp(-0.5 * np.minimum(z**2, MAX_SQUARE))


def gaussian_basis(grid: Grid, width: float, trend: bool = False) -> Array:
    """Return rows of even bumps, with optional constant and slope (Karjalainen Eqs. 21-22).

    The spacing keeps the paper's ratio: 20 bumps of width 10 over 128 samples.
    """
    times = grid.times
    width = max(width, grid.step / 2)
    size = round((times[-1] - times[0]) / width * PAPER_DENSITY + 1)
    basis = gaussians(times, np.linspace(times[0], times[-1], max(size, 2)), width)
    if trend:
        return np.vstack([basis, np.ones_like(times), np.linspace(-1, 1, len(times))])
    return basis


def fir_basis(grid: Grid, cutoff: float) -> Array:
    """Return delayed, Hann-windowed low-pass responses as rows (Georgiadis Eqs. 26-27)."""
    span = grid.size * grid.step
    size = int(2 * cutoff * span + 1e-9) + 1
    lags = grid.times - grid.start - np.linspace(0, span, size)[:, None]
    return np.sinc(2 * cutoff * lags) * (1 + np.cos(np.pi * lags / span)) / 2


def orthonormal(basis: Array) -> Array:
    """Return orthonormal rows with the span of the rows of ``basis``."""
    return linalg.orth(basis.T, rcond=1e-10).T


def eigenvectors(trials: Array, rank: int) -> Array:
    """Return the leading eigenvectors (..., rank, n_times) of the trials' correlation matrix."""
    return np.linalg.svd(trials, full_matrices=False).Vh[..., :rank, :]


def smoother(grid: Grid, cutoff: float, order: int) -> Array:
    """Return the smoothness-priors matrix ``inv(I + alpha2**2 D'D)`` (Karjalainen Eq. 19).

    Its gain is one half near ``cutoff`` hertz: ``alpha2 = (2 pi cutoff step)**-order``.
    """
    stencil = np.diff(np.eye(order + 1), order)[:, 0]
    shape = (max(grid.size - order, 1), grid.size)
    difference = sparse.diags(stencil, np.arange(order + 1), shape)
    alpha2 = (2 * np.pi * cutoff * grid.step) ** -order
    return np.linalg.inv(np.eye(grid.size) + alpha2**2 * (difference.T @ difference).toarray())


def window_mask(times: Array, windows: Array) -> Array:
    """Return soft indicators (n_windows, n_times) of (start, stop) rows, whose sum is at most 1."""
    start, stop = windows[:, :1], windows[:, 1:]
    # Each edge is centred one ramp outside the window, so that a peak at its end is still held.
    ramp = np.maximum(RAMP * (stop - start), times[1] - times[0])
    rise = (1 + np.tanh((times - start) / ramp + 1)) / 2
    fall = (1 + np.tanh((stop - times) / ramp + 1)) / 2
    masks = rise * fall
    return masks / np.maximum(masks.sum(axis=0), 1)
