"""The likelihood of a trial's delays and gains, given the sources (Eq. 8).

It depends on them through the *phases*: each source's gain, times the phase factor of its delay
and of its event. Arrays of phases have shape (n_freqs, n_sources, n_trials).
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..fourier import FFTGrid
from ..noise.autoregression import Noise
from ..problem import Trials
from ..response.latency import Likelihood
from .model import DELAYS, GAINS, Prior

NODES = np.linspace(-1, 1, 41)  # at which a delay is tried, relative to the reach of the search
DETECTION_REACH = 3  # SDs of the prior, which hold nearly all of a peak's delays


@dataclass(frozen=True, kw_only=True)
class Observations:
    """The spectra of the whitened trials, and their noise."""

    data: Array  # (n_freqs, n_whitened, n_trials), times the precision: *PX* of Eq. 8
    precision: Array  # (n_freqs, n_whitened), of the noise
    weights: Array  # (n_trials,), each trial's relative precision (Eq. 6)
    events: Array  # (n_freqs, n_clocks, n_trials), each event's phase factor; 0 if there was none
    design: Array  # (n_trials, n_columns), see `Trials`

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
            design=trials.design,
        )

    def plus(self, spectra: Array, phases: Array) -> "Observations":
        """Add sources (n_freqs, n_sources, n_whitened) at their ``phases`` back to residuals.

        This restores the trials, and fills their padding with what the model expects there.
        """
        data = (spectra * self.precision[:, None]).mT @ phases
        data += self.data
        return replace(self, data=data)


def overlap(spectra: Array, precision: Array) -> Array:
    """Return the sources' whitened inner products *G*, (n_freqs, n_sources, n_sources) (Eq. 8)."""
    return (spectra.conj() * precision[:, None]) @ spectra.mT


def source_information(overlap: Array, omega: Array) -> Array:
    """Return the Fisher information on delays and gains, (n_parameters, n_parameters) (Eq. 11).

    ``overlap`` is the result of `overlap`, and ``omega`` (n_freqs, 1) the angular frequencies.
    """
    n_parameters = 2 * overlap.shape[1]
    derivatives = np.column_stack([-1j * omega, np.ones(len(omega))])  # by delay, and by gain
    information = np.einsum("fa,fkl,fb->kalb", derivatives.conj(), overlap, derivatives).real
    return information.reshape(n_parameters, n_parameters)


@dataclass(frozen=True, kw_only=True)
class Scores:
    """The log likelihood of phases ``c``: ``weights * Re(c' match - c' overlap c / 2)`` (Eq. 8).

    In the methods, ``members`` (n_sources,) masks the sources whose likelihood is wanted.
    """

    fft: FFTGrid
    match: Array  # (n_freqs, n_sources, n_trials), *y*
    overlap: Array  # (n_freqs, n_sources, n_sources), *G*
    weights: Array  # (n_trials,), each trial's relative precision
    events: Array  # like match: the phase factor of each source's event, or 0 if there was none

    @classmethod
    def of(
        cls, observations: Observations, fft: FFTGrid, spectra: Array, lock_indices: Array
    ) -> "Scores":
        """Match the trials with sources that have these ``spectra`` and ``lock_indices``."""
        return cls(
            fft=fft,
            match=spectra.conj() @ observations.data,
            overlap=overlap(spectra, observations.precision),
            weights=observations.weights,
            events=observations.events[:, lock_indices],
        )

    def leaving_out(self, leverage: Array, phases: Array) -> "Scores":
        """Score each trial as if the sources had been fitted without it (Eq. 9)."""
        return replace(self, match=self.match - leverage @ phases)

    def crosstalk(self, members: Array, phases: Array) -> Array:
        """Return what the other sources add to the members' match, (n_freqs, n_members, n_trials).

        The others stand at their ``phases``.
        """
        return (self.overlap[:, members] * ~members) @ phases

    def energy(self, members: Array, member_phases: Array) -> Array:
        """Return the whitened energy of the members' sum, at phases (n_freqs, n_members)."""
        overlaps = self.overlap[:, members][..., members]
        return np.einsum("fk,fkl,fl->", member_phases.conj(), overlaps, member_phases).real

    def alone(self, source: int, phases: Array) -> tuple[Array, Array]:
        """Return one source's match (n_freqs, n_trials) and energy (n_trials,), both weighted.

        The other sources are taken off at their ``phases``, and time counts from the source's
        event. Both results are 0 in a trial without that event.
        """
        members = np.arange(phases.shape[1]) == source
        event = self.events[:, source]
        has_event = abs(event[0])
        match = self.match[:, source] - self.crosstalk(members, phases)[:, 0]
        energy = self.energy(members, np.ones((len(match), 1))) * has_event
        return self.weights * match * event.conj(), self.weights * energy

    def together(self, members: Array, phases: Array, prior: Prior, design: Array) -> Likelihood:
        """Return the likelihood of one delay and one gain for all members together.

        Both are relative to what the ``prior`` expects of a trial with its row of ``design``. The
        other sources are taken off at their ``phases``.
        """
        typical_phases = self.fft.phases(prior.delays[members])
        matches = self.match[:, members] - self.crosstalk(members, phases)
        match = (typical_phases.conj()[:, None] @ matches)[:, 0]

        effects = np.nan_to_num(design) @ prior.effects
        expected_delays = effects[:, DELAYS][:, members].mean(axis=1)
        expected_gains = 1 + effects[:, GAINS][:, members].mean(axis=1)
        event = self.events[:, members.argmax()]  # the members follow one event
        origin = event * self.fft.phases(expected_delays)
        has_event = abs(origin[0])

        delays = DETECTION_REACH * prior.jitter[members].mean() * NODES
        score = ((match * origin.conj()).T @ self.fft.phases(-delays)).real
        energy = self.weights * self.energy(members, typical_phases) * has_event
        likelihood = Likelihood(delays, self.weights[:, None] * score, energy[:, None])
        return likelihood.scaled(np.maximum(expected_gains, 0))

    def information(self, products: Array) -> Array:
        """Return the Fisher information of a trial of unit weight, (n_parameters, n_parameters).

        ``products`` are those of `Expectations`. They say how far the sources overlap on average.
        """
        return source_information(self.overlap * products / self.weights.sum(), self.fft.omega)
