"""The likelihood of a trial's delays and gains, given the sources (Eq. 6).

It depends on them through the *phases*: each source's gain, times the phase factor of its delay
and of its event. Arrays of phases have shape (n_freqs, n_sources, n_trials).
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..fourier import FFTGrid
from ..noise.autoregression import Noise
from ..problem import Trials


@dataclass(frozen=True, kw_only=True)
class Observations:
    """The spectra of the whitened trials, and their noise."""

    data: Array  # (n_freqs, n_whitened, n_trials), times the precision
    precision: Array  # (n_freqs, n_whitened), of the noise
    weights: Array  # (n_trials,), each trial's relative precision (Eq. 5)
    events: Array  # (n_freqs, n_clocks, n_trials), each event's phase factor; 0 if there was none

    @classmethod
    def of(
        cls, fft: FFTGrid, noise: Noise, residuals: Array, weights: Array, trials: Trials
    ) -> "Observations":
        """Transform ``residuals`` (n_whitened, n_trials, n_times), and apply the precision."""
        return cls(
            data=fft.solve(noise, residuals),
            precision=fft.precision(noise),
            weights=weights,
            events=fft.event_phases(trials.delays),
        )

    def plus(self, spectra: Array, phases: Array) -> "Observations":
        """Add sources (n_freqs, n_sources, n_whitened) at their ``phases`` back to residuals.

        This restores the trials, and fills their padding with what the model expects there.
        """
        data = (spectra * self.precision[:, None]).mT @ phases
        data = data + self.data
        return replace(self, data=data)


def overlap(left: Array, right: Array, precision: Array) -> Array:
    """Return the whitened inner products of two sets of sources, (n_freqs, n_left, n_right)."""
    return (left.conj() * precision[:, None]) @ right.mT


def noise_map(weights: Array, precision: Array) -> Array:
    """Return what noise of 1 at a channel lets one expect in the whitened ones.

    ``weights`` (n_whitened,) give that channel, and the result has the shape of the ``precision``.
    The matched filter of a wave with this map is blind to all but the channel.
    """
    covariances = weights / np.vstack([precision[1], precision[1:]])  # 0 Hz has no precision
    return covariances / (covariances @ weights + 1e-300)[:, None]


def inner_products(left: Array, overlaps: Array, right: Array) -> Array:
    """Return those (n_trials,) of two sums of sources, from their phases and their `overlap`."""
    products = overlaps @ right
    return np.sum(left.real * products.real + left.imag * products.imag, axis=(0, 1))


@dataclass(frozen=True, kw_only=True)
class Scores:
    """The log likelihood of phases ``c``: ``weights * Re(c' match - c' overlap c / 2)``."""

    fft: FFTGrid
    match: Array  # (n_freqs, n_sources, n_trials), *y*
    overlap: Array  # (n_freqs, n_sources, n_sources), *G*
    weights: Array  # (n_trials,), each trial's relative precision
    events: Array  # like match: the phase factor of each source's event, or 0 if there was none
    overdispersion: Array  # (n_sources,), by which each source's log likelihood is divided

    @classmethod
    def of(
        cls,
        observations: Observations,
        fft: FFTGrid,
        spectra: Array,
        lock_indices: Array,
        overdispersion: Array,
    ) -> "Scores":
        """Match the trials with sources that have these ``spectra`` and ``lock_indices``."""
        return cls(
            fft=fft,
            match=spectra.conj() @ observations.data,
            overlap=overlap(spectra, spectra, observations.precision),
            weights=observations.weights,
            events=observations.events[:, lock_indices],
            overdispersion=overdispersion,
        )

    def leaving_out(self, leverage: Array, phases: Array) -> "Scores":
        """Score each trial as if the sources had been fitted without it (Eq. 11)."""
        return replace(self, match=self.match - leverage @ phases)

    def alone(self, source: int, phases: Array) -> tuple[Array, Array]:
        """Return one source's match (n_freqs, n_trials) and energy (n_trials,), both weighted.

        The other sources are taken off at their ``phases``, and time counts from the source's
        event. Both results are 0 in a trial without that event.
        """
        with_others = self.overlap[:, source] * (np.arange(phases.shape[1]) != source)
        match = self.match[:, source] - (with_others[:, None] @ phases)[:, 0]
        event = self.events[:, source]
        energy = self.overlap[:, source, source].real.sum() * abs(event[0]) ** 2
        weights = self.weights / self.overdispersion[source]
        return weights * match * event.conj(), weights * energy

    def information(self, products: Array) -> Array:
        """Return the Fisher information of a trial of unit weight, (n_parameters, n_parameters).

        ``products`` are those of `Expectations`. They say how far the sources overlap on average.
        """
        mean_overlap = self.overlap * products / self.weights.sum()
        omega = self.fft.omega
        derivatives = np.column_stack([-1j * omega, np.ones(len(omega))])  # by delay, and by gain
        information = np.einsum("fa,fkl,fb->kalb", derivatives.conj(), mean_overlap, derivatives)
        return information.real.reshape(2 * len(self.overdispersion), -1)
