"""Noise over time, as an autoregression. Its precision is banded, so its cost is linear."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from .. import Array

MEMORY = 20  # lags: 250 ms on the default grid, whose step does not follow the recording
FLOOR = 0.02  # white noise added, relative to the variance of differences over FLOOR_LAG samples
FLOOR_LAG = 8
TINY = 1e-7  # least variance, for trials scaled to unit size
DENSE = 128  # samples, up to which one matrix product is faster than blocks
BLOCK = 64


def toeplitz(acov: Array) -> Array:
    """Spread autocovariances (..., n_lags) into matrices."""
    lags = np.arange(acov.shape[-1])
    return acov[..., abs(lags[:, None] - lags)]


def extend(acov: Array, n_lags: int) -> Array:
    """Continue autocovariances (n_channels, order + 1) as their autoregression does."""
    order = acov.shape[1] - 1
    weights = np.linalg.solve(toeplitz(acov[:, :-1]), acov[:, :0:-1, None])[..., 0]
    acov = np.pad(acov, ((0, 0), (0, max(n_lags - order - 1, 0))))
    for lag in range(order + 1, n_lags):
        acov[:, lag] = np.vecdot(weights, acov[:, lag - order : lag])
    return acov[:, :n_lags]


@dataclass(frozen=True)
class Noise:
    """Stationary noise in trials of ``size`` samples, each with an unknown offset.

    The methods take arrays of shape (n_channels, n_rows, size).
    """

    acov: Array  # (n_channels, order + 1), with order < size
    size: int

    def pick(self, channels: Array | int) -> "Noise":
        """Give the noise of some of the channels."""
        return Noise(self.acov[np.atleast_1d(channels)], self.size)

    def covariance(self, size: int) -> Array:
        """Give the covariance of ``size`` consecutive samples, (n_channels, size, size)."""
        return toeplitz(extend(self.acov, size))

    def precision(self, n_fft: int) -> Array:
        """Give the inverse of the power at the frequencies of a real FFT, (n_channels, n_freqs)."""
        return abs(fft.rfft(self._filters[:, -1], n_fft)) ** 2

    @property
    def floor(self) -> Array:
        """The variance of the white floor, shape (n_channels, 1, 1)."""
        power, lagged = self.acov[:, 0], self.acov[:, min(FLOOR_LAG, self.acov.shape[1] - 1)]
        return floor(2 * (power - lagged), power)[:, None, None]

    def whiten(self, rows: Array) -> Array:
        """Give the innovations, of unit variance, with the offset integrated out."""
        if self.size <= DENSE:
            return rows @ self._dense
        return self._without_offset(self._innovations(rows))

    def solve(self, rows: Array) -> Array:
        """Multiply by the precision, with the offset integrated out."""
        if self.size <= DENSE:
            return rows @ (self._dense @ self._dense.swapaxes(1, 2))
        white, solved = self.whiten(rows), np.zeros(rows.shape)
        for source, target, block in self._blocks():
            solved[..., source] += white[..., target] @ block.swapaxes(1, 2)
        return solved

    def pass_band(self, rows: Array) -> Array:
        """Remove what lies where the noise is no more than its floor."""
        return rows - self.floor * self.solve(rows)

    @cached_property
    def _filters(self) -> Array:
        """Row ``n`` gives a sample's innovation from it and the ``n`` samples before it."""
        return np.linalg.inv(np.linalg.cholesky(toeplitz(self.acov)))

    @cached_property
    def _matrix(self) -> Array:
        """The banded matrix that whitens the first samples; its later columns repeat."""
        size, order = self.size if self.size <= DENSE else BLOCK, self.acov.shape[1] - 1
        matrix = np.zeros((len(self.acov), size, size))
        matrix[:, : order + 1, : order + 1] = self._filters.swapaxes(1, 2)
        later = np.arange(order + 1, size)[:, None]
        matrix[:, later + np.arange(-order, 1), later] = self._filters[:, -1:]
        return matrix

    @cached_property
    def _dense(self) -> Array:
        return self._without_offset(self._matrix)

    @cached_property
    def _offset(self) -> Array:
        offset = self._innovations(np.ones((len(self.acov), 1, self.size)))
        return offset / np.linalg.norm(offset, axis=-1, keepdims=True)

    def _without_offset(self, white: Array) -> Array:
        return white - white @ self._offset.swapaxes(1, 2) * self._offset

    def _blocks(self) -> list[tuple[slice, slice, Array]]:
        """Give the whitener's blocks, each with the samples that it reads and writes."""
        width, order = self._matrix.shape[1], self.acov.shape[1] - 1
        blocks = [(slice(width), slice(width), self._matrix)]
        for start in range(width - order, self.size - order, width - order):
            n = min(width, self.size - start)
            block = self._matrix[:, :n, order:n]
            blocks.append((slice(start, start + n), slice(start + order, start + n), block))
        return blocks

    def _innovations(self, rows: Array) -> Array:
        white = np.empty(rows.shape)
        for source, target, block in self._blocks():
            np.matmul(rows[..., source], block, out=white[..., target])
        return white


def floor(changes: Array, power: Array) -> Array:
    """Give the white noise to add, without which filtered data would whiten its stop band.

    It follows the variance of ``changes`` and not the ``power``, so that drifts hardly raise it.
    """
    return FLOOR * changes + TINY * (1 + power)


def lagged_products(rows: Array, order: int) -> Array:
    """Sum ``x[t] * x[t + lag]`` over rows, (n_channels, order + 1, n_times); 0 past the end."""
    size = rows.shape[-1]
    products, width = np.zeros((len(rows), order + 1, size)), size if size <= DENSE else BLOCK
    for start in range(0, size, width):
        block = rows[..., start : start + width].swapaxes(1, 2)
        block = block @ rows[..., start : start + width + order]
        for lag in range(order + 1):
            diagonal = np.diagonal(block, lag, 1, 2)
            products[:, lag, start : start + diagonal.shape[1]] = diagonal
    return products


def burg(products: Array) -> Array:
    """Autocovariance (n_channels, order + 1) of Burg's autoregression, from mean lagged products.

    The cost does not grow with the number of trials, and expected products serve as well as
    observed ones.
    """
    n_channels, n_lags, size = products.shape
    # running[:, lag, t]: the sum of the first t products of samples `lag` apart
    running = np.pad(products.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
    acov, poly = np.zeros((n_channels, n_lags)), np.zeros((n_channels, n_lags))
    acov[:, 0], poly[:, 0] = running[:, 0, size] / size, 1
    for m in range(1, n_lags):
        i, j = np.indices((m + 1, m + 1), sparse=True)
        first, lags = np.minimum(i, j), abs(i - j)
        sums = running[:, lags, first + size - m] - running[:, lags, first]
        pair = np.stack([poly[:, : m + 1], poly[:, m::-1]], axis=1)
        errors = pair @ sums @ pair.swapaxes(1, 2)
        reflection = -2 * errors[:, 0, 1] / (errors[:, 0, 0] + errors[:, 1, 1])
        poly[:, : m + 1] += reflection[:, None] * pair[:, 1]
        acov[:, m] = -np.vecdot(poly[:, m:0:-1], acov[:, :m])
    return acov


def fit_noise(rows: Array, size: int, posterior_sd: Array | None = None) -> Noise:
    """Fit ``rows`` (n_channels, n_rows, n_samples), for trials of ``size`` samples.

    Each row of ``posterior_sd`` is one SD of an error in what was subtracted from them.
    """
    n_samples = rows.shape[-1]
    order, lag = min(MEMORY, n_samples // 2), min(FLOOR_LAG, n_samples // 2)
    slowest = np.cos(np.pi * (np.arange(n_samples) + 0.5) / n_samples)
    products = np.zeros((len(rows), order + 1, n_samples))
    for part, count in [
        (rows, rows.shape[1]),
        *([] if posterior_sd is None else [(posterior_sd, 1)]),
    ]:
        part = part - part.mean(axis=-1, keepdims=True)
        # Offsets are unknown. Left at zero they would put a notch in the spectrum, which the
        # model would widen to all slow activity; they get the power of the slowest cosine.
        offset = ((part @ slowest) ** 2).sum(axis=1) * 2 / n_samples**2
        products += (lagged_products(part, order) + offset[:, None, None]) / count
    power = products[:, 0]
    changes = power[:, lag:] + power[:, :-lag] - 2 * products[:, lag, :-lag]
    power += floor(changes.mean(axis=1), power.mean(axis=1))[:, None]
    return Noise(extend(burg(products), min(MEMORY, size - 1) + 1), size)
