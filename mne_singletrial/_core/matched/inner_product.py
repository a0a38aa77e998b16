"""The inner product under which a matched filter is optimal, and how a channel reads a wave.

A wave is held as whitened spectra, of shape (n_freqs, n_whitened).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from .. import Array
from ..bases import window_mask
from ..fourier import FFTGrid
from ..noise.autoregression import Noise
from ..noise.whitening import NoiseModel
from ..problem import Target
from ..readout.weighing import amplitude_filters, weigh_draws
from ..response.draws import window_times
from ..response.measures import measure_one_wave
from ..response.smoothing import low_pass

SMOOTHING = 1 / 12  # windows: a third of the SD of a peak that fills its window


@dataclass(frozen=True, kw_only=True)
class InnerProduct:
    """The product of waves under the noise's precision, and how a target's channel sees them."""

    target: Target
    noise: NoiseModel
    fft: FFTGrid
    baseline: Array  # (n_times,)

    @cached_property
    def precision(self) -> Array:
        """The noise's precision (n_freqs, n_whitened), which weights the product; 0 at 0 Hz."""
        return self.fft.precision(self.noise.temporal)

    @cached_property
    def power(self) -> Array:
        """The noise's spectrum (n_freqs, n_whitened); 0 where the precision is 0."""
        return np.where(self.precision > 0, 1 / (self.precision + 1e-300), 0.0)

    @cached_property
    def full_precision(self) -> Array:
        """The precision with that of the lowest frequency at 0 Hz, so that offsets count too."""
        return np.r_[self.precision[1:2], self.precision[1:]]

    @cached_property
    def whitened_weights(self) -> Array:
        """The weights (n_whitened,) of the whitened channels that give the target's channel."""
        return self.target.channel_weights @ self.noise.unwhitener

    @cached_property
    def channel_noise(self) -> Noise:
        """The noise at the target's channel."""
        return self.noise.at(self.target.channel_weights[None])

    def __call__(self, a: Array, b: Array) -> float:
        """Return the inner product of two waves."""
        return np.vdot(a, self.precision * b).real

    @cached_property
    def times(self) -> Array:
        """The target's `window_times`."""
        return window_times(self.target.window, self.fft.grid)

    @cached_property
    def to_window(self) -> Array:
        """The matrix (n_times, n_window_times) that reads a trace there, from the baseline."""
        return self.fft.grid.interpolator(self.times) - self.baseline[:, None]

    @cached_property
    def smoothing(self) -> float:
        """The SD, in samples, of the smoothing with which one channel shows the wave."""
        return SMOOTHING * float(np.ptp(self.target.window)) / self.fft.grid.step

    def kernel(self, draws: Array) -> Array:
        """Return weights (n_times,) that read the amplitude where ``draws`` of a wave put it."""
        measured = measure_one_wave(draws, self.times, self.target)
        _, amplitudes = weigh_draws(measured, self.times, self.target)
        filters = amplitude_filters(measured, amplitudes.weights, self.times, self.target)
        return self.to_window @ filters[0]

    def smoothed(self, kernel: Array) -> Array:
        """Return the ``kernel`` for a raw trace, whose noise a peak's narrow one would let in."""
        if self.target.amplitude == "mean":
            return kernel
        baseline = self.baseline * (self.target.amplitude == "peak")
        return low_pass(kernel + baseline, self.smoothing) - baseline

    @cached_property
    def window_mean(self) -> Array:
        """The weights (n_times,) that give the mean over the window, from the baseline."""
        return self.to_window.mean(axis=1)

    def chance(self, t: float, dof: float) -> float:
        """Return the p value of an amplitude's ``t``. Only a mean may have either sign."""
        if self.target.amplitude == "mean":
            return float(2 * special.stdtr(dof, -abs(t)))
        return float(special.stdtr(dof, -self.target.direction * t))

    def at_channel(self, spectra: Array) -> Array:
        """Return a wave's time course (n_times,) at the target's channel."""
        return self.fft.inverse(spectra @ self.whitened_weights)

    def windowed(self, spectra: Array) -> Array:
        """Return the spectra of a wave's part in the window, counted from the baseline."""
        grid = self.fft.grid
        waves = fft.irfft(spectra, self.fft.size, axis=0)
        waves -= self.baseline @ waves[: grid.size]
        times = grid.start + grid.step * np.arange(len(waves))
        taper = window_mask(times, np.array([self.target.window])).T
        return fft.rfft(taper * waves, axis=0)

    def matching(self, weights: Array) -> Array:
        """Return the wave whose matched filter is ``weights`` (n_times,) on the channel alone."""
        return (
            self.fft.transform(weights)[:, None]
            * self.whitened_weights
            * self.power
            * 2
            / self.fft.size
        )

    def from_channel(self, trace: Array) -> Array:
        """Return the wave that is ``trace`` (n_times,) at the channel and that noise hides best."""
        noise_map = self.whitened_weights / self.full_precision
        noise_map /= (noise_map @ self.whitened_weights)[:, None]
        return self.fft.periodic(trace[None]) * noise_map

    def completed(self, waves: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Whiten ``waves`` (n_channels, n_times), which are NaN at the channels that they lack.

        Returns their spectra, with zero at those channels, and a function ``complete``. That sets
        those channels in any spectra so that the matched filter gives them no weight.
        """
        whitener = self.noise.whitener
        is_known = np.isfinite(waves).all(axis=1)
        spectra = self.fft.periodic(waves[is_known]) @ whitener[:, is_known].T
        # At each frequency, the weighted least-squares projection on the unknown channels.
        root_precision = np.sqrt(self.full_precision)[..., None]
        unknown = whitener[:, ~is_known]
        projection = unknown @ np.linalg.pinv(root_precision * unknown, rtol=1e-6)

        def complete(spectra: Array) -> Array:
            return spectra - (projection @ (root_precision * spectra[..., None]))[..., 0]

        return spectra, complete
