"""Draws of the sum of the delayed sources at one channel: the first term of Eq. 17.

An inverse FFT for each draw of each trial would be slow. So each source is tabulated on a fine
lattice of times, and the trials look their delays up.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .. import Array
from ..fourier import FFTGrid
from .model import DELAYS, GAINS

FINE = 16  # delays are rounded to this many parts of the step between the window's times


@dataclass(frozen=True, kw_only=True)
class MovingDraws:
    """Tables of the sources and of a design's waves at every delay that was drawn."""

    sources: Array  # (n_sources, n_draws, n_delays, n_times), each draw with its shared error
    waves: Array  # (n_sources, n_waves, n_delays, n_times)
    loadings: Array  # (n_trials, n_waves)
    delay_indices: Array  # (n_draws, n_trials, n_sources), into the tables
    gains: Array  # (n_draws, n_trials, n_sources)

    @classmethod
    def of(
        cls,
        fft: FFTGrid,
        times: Array,
        parameters: Array,
        source_spectra: Array,
        wave_spectra: Array,
        loadings: Array,
    ) -> "MovingDraws":
        """Tabulate the sources for draws of their delays and gains.

        Parameters
        ----------
        fft : FFTGrid
            The grid of the spectra.
        times : ndarray, shape (n_times,)
            The evenly spaced times of the window.
        parameters : ndarray, shape (n_draws, n_trials, 2 * n_sources)
            The drawn delays and gains.
        source_spectra : ndarray, shape (n_freqs, n_sources, n_draws)
            The drawn sources at the channel.
        wave_spectra : ndarray, shape (n_freqs, n_sources, n_waves)
            The waves that a design adds to them (Eq. 19).
        loadings : ndarray, shape (n_trials, n_waves)
            Each trial's weights on those waves.
        """
        step = (times[1] - times[0]) / FINE
        # A delayed source is read at earlier times.
        offsets = np.round(-parameters[..., DELAYS] / step).astype(int)
        lattice = times[0] + step * np.arange(offsets.min(), offsets.max() + FINE * len(times))
        window_length = FINE * (len(times) - 1) + 1

        def tabulate(spectra: Array) -> Array:
            windows = sliding_window_view(fft.at(spectra, lattice), window_length, axis=-1)
            return windows[..., ::FINE]

        return cls(
            sources=tabulate(source_spectra),
            waves=tabulate(wave_spectra),
            loadings=loadings,
            delay_indices=offsets - offsets.min(),
            gains=parameters[..., GAINS],
        )

    def signal(self, draw: int) -> Array:
        """Return one draw of the sum of the sources in each trial, shape (n_trials, n_times)."""
        each_source = np.arange(len(self.sources))
        delays = self.delay_indices[draw]
        delayed = self.sources[each_source, draw, delays]  # (n_trials, n_sources, n_times)
        for wave, loading in enumerate(self.loadings.T):
            delayed += loading[:, None, None] * self.waves[each_source, wave, delays]
        return (self.gains[draw, :, None] @ delayed)[:, 0]
