"""Trials as spectra, in which a delay is a phase and the noise's precision a weight.

Frequency is the first axis. The epoch is padded to a circle, whose unobserved part is
filled with what the model expects there, so that the scores are those of the epoch alone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from .. import Array
from ..bases import Grid
from ..noise.autoregression import MEMORY, Noise


@dataclass(frozen=True)
class Circle:
    """A grid, continued around a circle of ``size`` samples."""

    grid: Grid
    size: int  # odd: a delay has no meaning at the Nyquist frequency

    @classmethod
    def around(cls, grid: Grid, overhang: float) -> "Circle":
        """Leave room for the noise to forget, and for waves ``overhang`` seconds past the ends."""
        size = fft.next_fast_len(grid.size + MEMORY + 1 + int(overhang / grid.step))
        while size % 2 == 0:
            size = fft.next_fast_len(size + 1)
        return cls(grid, size)

    @cached_property
    def omega(self) -> Array:
        """The angular frequencies, shape (n_freqs, 1)."""
        return 2 * np.pi * fft.rfftfreq(self.size, self.grid.step)[:, None]

    def delay(self, seconds: Array) -> Array:
        """Give the factors (n_freqs, *seconds.shape) that delay a spectrum."""
        factors = np.ones((len(self.omega), *np.shape(seconds)), complex)
        factors[1:] = np.exp(-1j * self.omega[1, 0] * seconds)
        return factors.cumprod(axis=0)

    def clocks(self, delays: Array) -> Array:
        """Give the factors (n_freqs, n_clocks, n_trials) that move a wave to its event, or 0."""
        return self.delay(np.nan_to_num(delays.T)) * np.isfinite(delays.T)

    def bumps(self, centres: Array, widths: Array) -> Array:
        """Give the spectra (n_freqs, n_bumps) of Gaussians of height 1."""
        size = np.exp(-0.5 * np.minimum((self.omega * widths) ** 2, 200))
        return (
            np.sqrt(2 * np.pi)
            * widths
            / self.grid.step
            * size
            * self.delay(centres - self.grid.start)
        )

    def at(self, spectra: Array, times: Array) -> Array:
        """Evaluate spectra (n_freqs, ...) at any times, shape (..., n_times)."""
        waves = self.delay(times - self.grid.start) * np.where(self.omega, 2, 1) / self.size
        return np.tensordot(spectra.real, waves.real, (0, 0)) + np.tensordot(
            spectra.imag, waves.imag, (0, 0)
        )

    def epoch(self, spectra: Array) -> Array:
        """Evaluate spectra (n_freqs, ...) on the grid, shape (..., n_times)."""
        return fft.irfft(np.moveaxis(spectra, 0, -1), self.size)[..., : self.grid.size]

    def transform(self, rows: Array) -> Array:
        """Give the spectra (n_freqs, ...) of rows on the grid, with zeros beyond it."""
        return np.moveaxis(fft.rfft(rows, self.size), -1, 0)

    def closed(self, rows: Array) -> Array:
        """Give the spectra (n_freqs, n_rows) of rows, continued straight back to their start."""
        line = np.linspace(rows[:, -1], rows[:, 0], self.size - self.grid.size + 2)[1:-1].T
        return fft.rfft(np.c_[rows, line]).T

    def precision(self, noise: Noise) -> Array:
        """Give the weights (n_freqs, n_mixtures) of an inner product; an offset has none."""
        return 2 / self.size * noise.precision(self.size).T * (self.omega > 0)

    def weigh(self, noise: Noise, residuals: Array, expected: Array) -> Array:
        """Give the trials' spectra times the precision, shape (n_freqs, n_mixtures, n_trials).

        The trials are the ``expected`` spectra plus the ``residuals`` on the grid.
        """
        weighted = np.ascontiguousarray(self.transform(noise.solve(residuals)))
        weighted *= 2 / self.size
        weighted += expected * self.precision(noise)[..., None]
        return weighted


def superpose(maps: Array, courses: Array) -> Array:
    """Sum sources (n_freqs, n_sources, n_rows) that vary as (n_freqs, n_sources, n_trials)."""
    return maps.swapaxes(1, 2) @ courses


def overlap(sources: Array, precision: Array) -> Array:
    """Give the inner products (n_freqs, n_sources, n_sources) of sources over the mixtures."""
    return (sources.conj() * precision[:, None]) @ sources.swapaxes(1, 2)
