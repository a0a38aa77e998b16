"""Trials as spectra, in which a delay is a phase and the noise's precision a weight.

Frequency is the first axis. The padding is filled with what the model expects there, so that
inner products are those of the epoch alone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from . import Array
from .bases import MAX_SQUARE, SMALL_MATRIX, Grid
from .noise.autoregression import MEMORY, Noise


@dataclass(frozen=True)
class FFTGrid:
    """A grid, padded to ``size`` samples."""

    grid: Grid
    size: int  # odd: a delay has no meaning at the Nyquist frequency

    @classmethod
    def around(cls, grid: Grid, overhang: float) -> "FFTGrid":
        """Leave room for the noise to forget, and for waves ``overhang`` seconds past the ends."""
        size = fft.next_fast_len(grid.size + MEMORY + 1 + int(overhang / grid.step))
        while size % 2 == 0:
            size = fft.next_fast_len(size + 1)
        return cls(grid, size)

    @cached_property
    def omega(self) -> Array:
        """The angular frequencies, shape (n_freqs, 1)."""
        return 2 * np.pi * fft.rfftfreq(self.size, self.grid.step)[:, None]

    def phases(self, delays: Array) -> Array:
        """Return the factors (n_freqs, *delays.shape) that delay a spectrum."""
        factors = np.ones((len(self.omega), *np.shape(delays)), complex)
        factors[1:] = np.exp(-1j * self.omega[1, 0] * delays)
        return factors.cumprod(axis=0)  # cheaper than an exponential at each frequency

    def event_phases(self, delays: Array) -> Array:
        """Return the factors (n_freqs, n_clocks, n_trials) that move a wave to its event.

        ``delays`` is as in `Trials`. A trial without the event gets 0.
        """
        return self.phases(np.nan_to_num(delays.T)) * np.isfinite(delays.T)

    def gaussians(self, centres: Array, widths: Array) -> Array:
        """Return the spectra (n_freqs, n_gaussians) of Gaussians of height 1."""
        area = np.sqrt(2 * np.pi) * widths / self.grid.step
        magnitudes = area * np.exp(-0.5 * np.minimum((self.omega * widths) ** 2, MAX_SQUARE))
        return magnitudes * self.phases(centres - self.grid.start)

    def at(self, spectra: Array, times: Array) -> Array:
        """Evaluate spectra (n_freqs, ...) at any times, shape (..., n_times)."""
        multiplicity = np.where(self.omega > 0, 2, 1)  # each also stands for its negative frequency
        waves = self.phases(times - self.grid.start) * multiplicity / self.size
        real_spectra = np.concatenate([spectra.real, spectra.imag])
        real_waves = np.concatenate([waves.real, waves.imag])
        return np.tensordot(real_spectra, real_waves, (0, 0))

    def inverse(self, spectra: Array) -> Array:
        """Evaluate spectra (n_freqs, ...) on the grid, shape (..., n_times)."""
        return fft.irfft(np.moveaxis(spectra, 0, -1), self.size)[..., : self.grid.size]

    def transform(self, rows: Array) -> Array:
        """Return the spectra (n_freqs, ...) of rows on the grid, with zeros in the padding."""
        return np.moveaxis(fft.rfft(rows, self.size), -1, 0)

    def periodic(self, rows: Array) -> Array:
        """Return the spectra (n_freqs, n_rows) of rows, continued straight back to their start."""
        line = np.linspace(rows[:, -1], rows[:, 0], self.size - self.grid.size + 2)[1:-1].T
        return fft.rfft(np.c_[rows, line]).T

    def rebased(self, spectra: Array, delays: Array, baseline: Array) -> Array:
        """Return ``spectra`` (n_freqs, n) less the baseline level that they have at ``delays``."""
        spectra = spectra.copy()
        spectra[0] -= self.size * (self.inverse(spectra * self.phases(delays)) @ baseline)
        return spectra

    def precision(self, noise: Noise) -> Array:
        """Return the weights (n_freqs, n_channels) of an inner product; an offset has none."""
        return 2 / self.size * noise.precision(self.size).T * (self.omega > 0)

    def superpose(self, spectra: Array, phases: Array) -> Array:
        """Return the sum of delayed sources in each trial, shape (n_rows, n_trials, n_times).

        That is the `inverse` of ``spectra.mT @ phases``. Their shapes are (n_freqs, n_sources,
        n_rows) and (n_freqs, n_sources, n_trials).
        """
        if not self._is_dense(phases.shape[2]):
            return self.inverse(spectra.mT @ phases)
        # In real arithmetic, the parts come out in the order that the last product needs.
        conjugate = spectra.mT.conj()
        stacked = np.stack([conjugate, 1j * conjugate], axis=1)
        real_spectra = np.ascontiguousarray(stacked).view(float)
        real_phases = np.ascontiguousarray(phases.mT).view(float)
        parts = real_spectra @ real_phases.mT[:, None]  # (n_freqs, 2, n_rows, n_trials)
        parts[0] /= 2  # frequency 0 has no negative twin
        sums = parts.reshape(len(self._waves), -1).T @ self._waves
        return sums.reshape(*parts.shape[2:], -1)

    def solve(self, noise: Noise, rows: Array) -> Array:
        """Return the spectra (n_freqs, n_channels, n_rows) of ``rows`` times the precision."""
        if not self._is_dense(rows.shape[1]):
            return np.ascontiguousarray(self.transform(noise.solve(rows))) * (2 / self.size)
        parts = noise.solve(self._waves[None].repeat(len(rows), axis=0)) @ rows.mT
        spectra = np.empty((len(self.omega), *rows.shape[:2]), complex)
        spectra.real = parts[:, ::2].swapaxes(0, 1)
        spectra.imag = parts[:, 1::2].swapaxes(0, 1)
        return spectra

    def _is_dense(self, n_rows: int) -> bool:
        """Tell whether the rows are so many and short that a product beats the FFT."""
        return self.size * self.grid.size <= SMALL_MATRIX and n_rows >= self.size

    @cached_property
    def _waves(self) -> Array:
        """The real and imaginary part of each frequency in turn, shape (2 * n_freqs, n_times)."""
        waves = 2 / self.size * self.phases(self.grid.times - self.grid.start)
        return np.stack([waves.real, waves.imag], axis=1).reshape(-1, self.grid.size)
