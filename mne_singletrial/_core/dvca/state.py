"""The sources of adaptive dVCA, and the EM update of one source given the others."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..noise.background import mix
from ..noise.whitening import Whitening
from ..response.shifts import Belief, Likelihood, update_sd
from .waveshape import Waveshape

# A source whose amplitude varied more would have no mean left, and would fit the noise.
MAX_SPREAD = 1.5


@dataclass
class Source:
    """One component. Its arrays over channels are in the mixtures of a whitening."""

    shape: Waveshape
    latencies: Array  # (n_latencies,), candidate centres of the waveshape
    centre: float  # their prior mean
    jitter: float  # and SD
    coupling: Array  # (n_mixtures,), C_n
    spread: float = 0.3  # prior SD of the amplitude, whose mean is 1
    share: float = 1.0  # of the trials that hold it
    reliability: float = 1.0  # the share of the coupling's power that is not noise
    coupling_variance: Array | float = 0.0
    influence: Array | float = 0.0  # (n_trials, n_mixtures), each trial's part in the coupling

    @property
    def size(self) -> float:
        """The peak's size over all mixtures, in SDs of their noise."""
        return float(np.linalg.norm(self.coupling)) * self.shape.peak[1]

    def belief(self, likelihood: Likelihood) -> Belief:
        """Combine a likelihood with this source's priors."""
        return likelihood.belief(self.centre, self.jitter, 1.0, self.spread)


class State:
    """Whitened trials, and what each source is expected to add to them."""

    def __init__(
        self,
        data: Array,
        whitening: Whitening,
        sources: list[Source],
        expected: Array,
        remainder: Array,
    ):
        self.whitening, self.sources = whitening, sources
        self.expected = expected  # (n_sources, n_trials, n_times)
        self.remainder = remainder  # (n_mixtures, n_times)
        self.data = mix(whitening.forward, data)
        # Trials come first here, so that the two passes of each update read memory in order.
        self.weighted = np.ascontiguousarray((self.data @ whitening.precision).swapaxes(0, 1))
        self.weights = np.ones(data.shape[1])

    @property
    def couplings(self) -> Array:
        """The sources' couplings, shape (n_sources, n_mixtures)."""
        return np.reshape([s.coupling for s in self.sources], (-1, len(self.data)))

    def reweigh(self) -> None:
        """Trust each trial as far as its residual allows."""
        residuals = self.data - mix(self.couplings.T, self.expected)
        residuals -= self.remainder[:, None]
        self.weights = self.whitening.weights(residuals)

    def mean_residual(self) -> Array:
        """Give what the sources leave of the average, shape (n_mixtures, n_times)."""
        weights = self.weights / self.weights.sum()
        return weights @ self.data - self.couplings.T @ (weights @ self.expected)

    def matched(self, index: int) -> tuple[Array, Array]:
        """Filter the trials, less all else, for one source; also give the filter's precision.

        A trial is filtered with the coupling that the other trials give. Its own noise
        would otherwise be part of the filter, and be found again as a response.
        """
        source, precision = self.sources[index], self.whitening.precision
        shrunk = source.reliability * source.coupling
        filters = np.broadcast_to(
            shrunk - source.reliability * source.influence, self.data.shape[1::-1]
        )
        traces = (filters[:, None] @ self.weighted)[:, 0]
        traces -= filters @ (self.remainder[:, None] @ precision)[:, 0]
        for other, cross in enumerate(mix(shrunk * self.couplings, precision)):
            if other != index:
                traces -= self.expected[other] @ cross
        return self.weights[:, None] * traces, mix(shrunk**2, precision)

    def likelihood(
        self, latencies: Array, waves: Array, traces: Array, precision: Array
    ) -> Likelihood:
        """Score the waveshape at each latency against the matched traces."""
        energy = self.weights[:, None] * np.vecdot(waves @ precision, waves)
        return Likelihood(latencies, traces @ waves.T, energy)

    def update(self, index: int, basis: Array) -> tuple[Array, Array]:
        """Update one source, given its basis (n_latencies, n_times, n_basis).

        Returns its latencies and the mean posterior covariance of its trials.
        """
        source, weights = self.sources[index], self.weights
        traces, precision = self.matched(index)
        waves = basis @ source.shape.coefficients
        belief = source.belief(self.likelihood(source.latencies, waves, traces, precision))
        latency, latency_variance = belief.moments(source.latencies)
        gain, gain_variance = belief.moments(belief.gain, belief.variance)
        source.centre = latency.mean()
        jitter = update_sd(
            source.jitter, latency - source.centre, latency_variance, source.shape.width / 2
        )
        source.jitter = np.clip(
            jitter, source.latencies[1] - source.latencies[0], np.ptp(source.latencies) / 4
        )
        source.spread = min(
            update_sd(source.spread, gain - gain.mean(), gain_variance, 0.3), MAX_SPREAD
        )

        # The waveshape (Eq. 12), with sums over trials turned into sums over latencies.
        first = belief.weights * belief.gain / np.clip(gain.mean(), 0.5, 2)
        second = (
            weights
            @ (belief.weights * (belief.gain**2 + belief.variance))
            / np.clip(gain.mean(), 0.5, 2) ** 2
        )
        flat = basis.reshape(-1, basis.shape[-1])
        normal = flat.T @ (second[:, None, None] * (precision @ basis)).reshape(flat.shape)
        source.shape = source.shape.update(normal, (first.T @ traces).ravel() @ flat)
        waves = basis @ source.shape.coefficients
        expected = self.expected[index] = first @ waves
        moments = (waves.T * second) @ waves
        # Allowing for the waveshape's own error keeps two sources from growing in opposite
        # directions, where their departures would come cheap.
        errors = (basis[..., 1:] @ source.shape.errors).swapaxes(0, 1)
        errors = (errors * np.sqrt(second)[:, None]).reshape(len(moments), -1)
        self._update_coupling(index, moments + errors @ errors.T)
        doubt = (moments - (expected.T * weights) @ expected) / weights.sum()
        return latency + source.shape.peak[0], doubt

    def _update_coupling(self, index: int, moments: Array) -> None:
        """Solve Eq. 16 for each mixture."""
        source, precision = self.sources[index], self.whitening.precision
        flat = precision.reshape(len(precision), -1)
        own = self.weights[:, None] * self.expected[index]
        parts = (self.weighted @ own[..., None])[..., 0]
        overlaps = (own.T @ self.expected).reshape(len(self.sources), -1) @ flat.T
        overlaps[index] = 0
        total = parts.sum(axis=0) - np.vecdot(precision @ own.sum(axis=0), self.remainder)
        total -= (self.couplings * overlaps).sum(axis=0)
        information = flat @ moments.ravel() + 1e-12
        source.coupling, source.coupling_variance = total / information, 1 / information
        source.influence = (parts - parts.mean(axis=0)) / information
        # James-Stein: noise alone gives the coupling a power of 1 in each mixture.
        source.reliability = 1 - len(total) / max(total @ source.coupling, len(total) / 0.95)
