"""Noise over time, as an autoregression. Its precision is banded, so its cost is linear."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from .. import Array

MEMORY = 20  # lags: 250 ms on the default grid, whose step does not follow the recording
FLOOR = 0.02  # white noise added, relative to the variance of differences over FLOOR_LAG samples
FLOOR_LAG = 8  # samples: 100 ms on the default grid, over which a drift hardly changes
TINY = 1e-7  # least variance, for trials scaled to unit size
DENSE = 128  # samples, up to which one matrix product is faster than blocks
BLOCK = 64  # samples in each block of a longer trial


def toeplitz(autocovariance: Array) -> Array:
    """Return the covariance matrices (..., n_lags, n_lags) of autocovariances (..., n_lags)."""
    lags = np.arange(autocovariance.shape[-1])
    return autocovariance[..., abs(lags[:, None] - lags)]


def extend(autocovariance: Array, n_lags: int) -> Array:
    """Continue autocovariances (n_channels, order + 1) as their autoregression does."""
    order = autocovariance.shape[1] - 1
    # The Yule-Walker equations, with the earliest sample's coefficient first.
    coefficients = np.linalg.solve(
        toeplitz(autocovariance[:, :-1]), autocovariance[:, :0:-1, None]
    )[..., 0]
    autocovariance = np.pad(autocovariance, ((0, 0), (0, max(n_lags - order - 1, 0))))
    for lag in range(order + 1, n_lags):
        autocovariance[:, lag] = np.vecdot(coefficients, autocovariance[:, lag - order : lag])
    return autocovariance[:, :n_lags]


@dataclass(frozen=True)
class Block:
    """One block of a banded matrix that is applied to rows."""

    reads: slice  # the samples that it takes
    writes: slice  # those that it gives
    matrix: Array  # (n_channels, n_read, n_written)


@dataclass(frozen=True)
class Noise:
    """Stationary noise in trials of ``size`` samples, each with an unknown offset.

    The methods take arrays of shape (n_channels, n_rows, size).
    """

    autocovariance: Array  # (n_channels, order + 1), with order < size
    size: int

    @property
    def order(self) -> int:
        """The number of earlier samples that predict each sample."""
        return self.autocovariance.shape[1] - 1

    def pick(self, channels: Array | int) -> "Noise":
        """Return the noise of some of the channels."""
        return Noise(self.autocovariance[np.atleast_1d(channels)], self.size)

    def covariance(self, size: int) -> Array:
        """Return the covariance of ``size`` consecutive samples, (n_channels, size, size)."""
        return toeplitz(extend(self.autocovariance, size))

    def precision(self, n_fft: int) -> Array:
        """Return the inverse power at the frequencies of a real FFT, (n_channels, n_freqs)."""
        return abs(fft.rfft(self._filters[:, -1], n_fft)) ** 2

    @property
    def floor(self) -> Array:
        """The variance of the white floor, shape (n_channels, 1, 1)."""
        variance = self.autocovariance[:, 0]
        lagged = self.autocovariance[:, min(FLOOR_LAG, self.order)]
        return white_floor(2 * (variance - lagged), variance)[:, None, None]

    def whiten(self, rows: Array) -> Array:
        """Return the innovations, of unit variance, with the offset integrated out."""
        if self.size <= DENSE:
            return rows @ self._dense
        return self._without_offset(self._innovations(rows))

    def solve(self, rows: Array) -> Array:
        """Multiply by the precision, with the offset integrated out."""
        if self.size <= DENSE:
            return rows @ (self._dense @ self._dense.swapaxes(1, 2))
        white = self.whiten(rows)
        solved = np.zeros(rows.shape)
        for block in self._blocks():
            solved[..., block.reads] += white[..., block.writes] @ block.matrix.mT
        return solved

    def pass_band(self, rows: Array) -> Array:
        """Remove what lies where the noise is no more than its floor."""
        return rows - self.floor * self.solve(rows)

    @cached_property
    def _filters(self) -> Array:
        """Row ``n`` gives a sample's innovation from it and the ``n`` samples before it."""
        return np.linalg.inv(np.linalg.cholesky(toeplitz(self.autocovariance)))

    @cached_property
    def _matrix(self) -> Array:
        """The banded matrix that whitens the first samples; its later columns repeat."""
        size = self.size if self.size <= DENSE else BLOCK
        order = self.order
        matrix = np.zeros((len(self.autocovariance), size, size))
        matrix[:, : order + 1, : order + 1] = self._filters.swapaxes(1, 2)
        later = np.arange(order + 1, size)[:, None]
        matrix[:, later + np.arange(-order, 1), later] = self._filters[:, -1:]
        return matrix

    @cached_property
    def _dense(self) -> Array:
        """The whole of `whiten` as a matrix, for short trials: (n_channels, size, size)."""
        return self._without_offset(self._matrix)

    @cached_property
    def _offset(self) -> Array:
        """The unit vector that a constant becomes when whitened, (n_channels, 1, size)."""
        offset = self._innovations(np.ones((len(self.autocovariance), 1, self.size)))
        return offset / np.linalg.norm(offset, axis=-1, keepdims=True)

    def _without_offset(self, white: Array) -> Array:
        """Project the whitened constant out of whitened rows."""
        return white - white @ self._offset.swapaxes(1, 2) * self._offset

    def _blocks(self) -> list[Block]:
        """Return the whitener's blocks. Each later one reads ``order`` samples before its own."""
        width = self._matrix.shape[1]
        order = self.order
        blocks = [Block(slice(width), slice(width), self._matrix)]
        for start in range(width - order, self.size - order, width - order):
            length = min(width, self.size - start)
            stop = start + length
            matrix = self._matrix[:, :length, order:length]
            blocks.append(Block(slice(start, stop), slice(start + order, stop), matrix))
        return blocks

    def _innovations(self, rows: Array) -> Array:
        """Return each sample's standardised error of prediction from those before it."""
        white = np.empty(rows.shape)
        for block in self._blocks():
            np.matmul(rows[..., block.reads], block.matrix, out=white[..., block.writes])
        return white


class UnitNoise(Noise):
    """White noise of unit variance, in trials of one sample that have no unknown offset."""

    @classmethod
    def of(cls, n_channels: int) -> "UnitNoise":
        """Return that of some channels."""
        return cls(np.ones((n_channels, 1)), 1)

    def _without_offset(self, white: Array) -> Array:
        return white


def white_floor(difference_variance: Array, variance: Array) -> Array:
    """Return the variance of white noise to add, lest filtered data whiten its stop band.

    It follows the variance of differences over `FLOOR_LAG` samples, which drifts hardly raise.
    """
    return FLOOR * difference_variance + TINY * (1 + variance)


def lagged_products(rows: Array, order: int) -> Array:
    """Sum ``x[t] * x[t + lag]`` over rows, (n_channels, order + 1, n_times); 0 past the end."""
    size = rows.shape[-1]
    width = size if size <= DENSE else BLOCK
    products = np.zeros((len(rows), order + 1, size))
    for start in range(0, size, width):
        block = rows[..., start : start + width].mT @ rows[..., start : start + width + order]
        for lag in range(order + 1):
            diagonal = np.diagonal(block, lag, 1, 2)
            products[:, lag, start : start + diagonal.shape[1]] = diagonal
    return products


def burg(products: Array) -> Array:
    """Return the autocovariance (n_channels, order + 1) of Burg's autoregression.

    It takes the mean `lagged_products`, so the cost does not grow with the number of trials, and
    expected products serve as well as observed ones.
    """
    n_channels, n_lags, size = products.shape
    # running[:, lag, t] is the sum of the first t products of samples `lag` apart.
    running = np.pad(products.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
    autocovariance = np.zeros((n_channels, n_lags))
    autocovariance[:, 0] = running[:, 0, size] / size
    error_filter = np.zeros((n_channels, n_lags))
    error_filter[:, 0] = 1
    for order in range(1, n_lags):
        # The second moments of all stretches of order + 1 samples.
        i, j = np.indices((order + 1, order + 1), sparse=True)
        first = np.minimum(i, j)
        lags = abs(i - j)
        moments = running[:, lags, first + size - order] - running[:, lags, first]
        # Those of the forward and the backward errors of prediction give the next reflection.
        forward = error_filter[:, : order + 1]
        backward = forward[:, ::-1]
        both = np.stack([forward, backward], axis=1)
        errors = both @ moments @ both.mT
        reflection = -2 * errors[:, 0, 1] / (errors[:, 0, 0] + errors[:, 1, 1])
        error_filter[:, : order + 1] = forward + reflection[:, None] * backward
        autocovariance[:, order] = -np.vecdot(
            error_filter[:, order:0:-1], autocovariance[:, :order]
        )
    return autocovariance


def offset_free_products(rows: Array, order: int) -> Array:
    """Return the `lagged_products` of rows whose offsets are unknown.

    Offsets of zero would put a notch in the spectrum, which the model would widen to all slow
    activity. They get the power of the slowest cosine instead.
    """
    n_samples = rows.shape[-1]
    rows = rows - rows.mean(axis=-1, keepdims=True)
    slowest = np.cos(np.pi * (np.arange(n_samples) + 0.5) / n_samples)
    offset_power = ((rows @ slowest) ** 2).sum(axis=1) * 2 / n_samples**2
    return lagged_products(rows, order) + offset_power[:, None, None]


def fit_noise(rows: Array, size: int, posterior_sd: Array | None = None) -> Noise:
    """Fit ``rows`` (n_channels, n_rows, n_samples), for trials of ``size`` samples.

    Each row of ``posterior_sd`` is one SD of an error in what was subtracted from them.
    """
    _, n_rows, n_samples = rows.shape
    order = min(MEMORY, n_samples // 2)
    products = offset_free_products(rows, order) / n_rows
    if posterior_sd is not None:
        products += offset_free_products(posterior_sd, order)

    lag = min(FLOOR_LAG, n_samples // 2)
    squares = products[:, 0]
    squared_differences = squares[:, lag:] + squares[:, :-lag] - 2 * products[:, lag, :-lag]
    floor = white_floor(squared_differences.mean(axis=1), squares.mean(axis=1))
    products[:, 0] += floor[:, None]
    return Noise(extend(burg(products), min(MEMORY, size - 1) + 1), size)
