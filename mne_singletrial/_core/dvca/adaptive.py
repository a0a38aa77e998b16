"""Adaptive dVCA: the model of Knuth et al. under coloured noise, fitted by variational EM.

Trials are ``remainder + sum_n coupling_n * a_n * waveshape_n(t - tau_n) + noise``. Each
trial's ``a`` and ``tau`` are integrated out under Gaussian priors that are learned too.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..noise.background import mix
from ..noise.whitening import Whitening
from ..problem import Estimate, Moments, Peak, Target, Trials
from ..response.shifts import Likelihood
from ..subspace.evidence import Detector
from .state import Source, State

N_LATENCIES = 80  # candidates while fitting; four times as many when estimating


@dataclass(frozen=True)
class Decomposition:
    """A fitted dVCA model. Sources beyond the targets are neighbours that are not reported."""

    sources: list[Source]
    whitening: Whitening
    remainder: Array  # (n_mixtures, n_times)
    remainder_variance: Array  # like remainder
    average: Array  # (n_sources, n_times), each source's expected trial
    keys: Array  # of the fitted trials
    times: Array
    rebase: Array
    targets: list[Target]
    detectors: list[Detector]  # of the targets
    convergence: list[float]

    def coupling(self, index: int) -> Array:
        """Give a source's value at each channel, at its peak in a typical trial."""
        source = self.sources[index]
        return self.whitening.backward @ source.coupling * source.shape.peak[1]

    def waveshape(self, index: int, times: Array) -> Array:
        """Give a source's time course in a typical trial, with a peak of 1."""
        source = self.sources[index]
        return source.shape(times - source.centre) / source.shape.peak[1]

    def strayed(self, index: int) -> bool:
        """Tell whether a target's source has left the peak that its channel's average shows."""
        source, shown = self.sources[index], self.detectors[index]
        low, high = self.targets[index].window
        distance = abs(source.centre + source.shape.peak[0] - shown.centre)
        return low < shown.centre < high and distance > 1.5 * max(shown.width, source.jitter)

    def infer(self, trials: Trials) -> tuple[Array, list[Likelihood]]:
        """Give each source's expected trials, and their likelihoods given the others."""
        seen = trials.find(self.keys)
        sources = [
            replace(s, influence=np.where(seen[:, None] < 0, 0, np.asarray(s.influence)[seen]))
            for s in self.sources
        ]
        expected = np.repeat(self.average[:, None], len(seen), axis=1)
        state = State(trials.data, self.whitening, sources, expected, self.remainder)
        likelihoods = []
        for sweep in range(6):
            if sweep in (0, 2):
                state.reweigh()
                state.weights *= trials.present / self.whitening.optimism
            for index, source in enumerate(sources):
                last = sweep == 5
                latencies = np.linspace(
                    source.latencies[0], source.latencies[-1], N_LATENCIES * (4 if last else 1)
                )
                waves = source.shape(self.times - latencies[:, None])
                likelihood = state.likelihood(latencies, waves, *state.matched(index))
                belief = source.belief(likelihood)
                expected[index] = (belief.weights * belief.gain) @ waves
                if last:
                    likelihoods.append(likelihood)
        return expected, likelihoods

    def scale(self, index: int) -> tuple[float, float]:
        """Give a target's typical amplitude at its channel, and that value's variance."""
        source, row = self.sources[index], self.targets[index].row @ self.whitening.backward
        coupling, height = row @ source.coupling, source.shape.peak[1]
        variance = height**2 * (row**2 * source.coupling_variance).sum()
        variance += coupling**2 * source.shape.peak_variance()[1]
        return coupling * height, variance * self.whitening.optimism

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate the trials, and the posterior of each target."""
        expected, likelihoods = self.infer(trials)
        backward = self.whitening.backward
        couplings = np.reshape([backward @ s.coupling for s in self.sources], (-1, len(backward)))
        data = mix(couplings.T, expected)
        data += (backward @ self.remainder)[:, None]
        doubt = -(expected**2)
        for variance, source, likelihood in zip(doubt, self.sources, likelihoods, strict=True):
            belief = source.belief(likelihood)
            waves = source.shape(self.times - likelihood.latencies[:, None])
            variance += (belief.weights * (belief.gain**2 + belief.variance)) @ waves**2
        courses = [x / s.shape.peak[1] for x, s in zip(expected, self.sources, strict=True)]
        peaks, points = [], []
        for index, target in enumerate(self.targets):
            shared = (target.row @ backward) ** 2 @ self.remainder_variance
            trace = Moments(
                mix(target.row, data) @ self.rebase,
                mix((couplings @ target.row) ** 2, np.maximum(doubt, 0)),
                shared + self.scale(index)[1] * courses[index] ** 2,
            )
            peaks.append(peak := self._peak(index, likelihoods[index], trace))
            points.append((np.clip(peak.latency.mean, *target.window), peak.amplitude.mean))
        return Estimate(data, peaks, points, courses)

    def _peak(self, index: int, likelihood: Likelihood, trace: Moments) -> Peak:
        source, row = self.sources[index], self.targets[index].row @ self.whitening.backward
        belief, step = source.belief(likelihood), likelihood.latencies[1] - likelihood.latencies[0]
        centre, variance = belief.moments(likelihood.latencies, step**2 / 12)
        # A trial inherits the error of the prior's mean as far as it leans on the prior.
        leaning = np.minimum(variance / source.jitter**2, 1)
        precision = len(self.keys) * (1 - leaning) / source.jitter**2 + source.shape.width**-2
        shared = leaning**2 / precision + source.shape.peak_variance()[0] * self.whitening.optimism
        gain, gain_variance = belief.moments(belief.gain, belief.variance)
        scale, scale_variance = self.scale(index)
        return Peak(
            latency=Moments(centre + source.shape.peak[0], variance, shared),
            amplitude=Moments(scale * gain, scale**2 * gain_variance, scale_variance * gain**2),
            trace=trace,
            log_odds=likelihood.log_odds(source.centre, source.jitter, source.share),
            snr=float(np.sqrt(np.median(np.vecdot(belief.weights, likelihood.energy)))),
            p=self.detectors[index].p,
            noise=mix(row**2, self.whitening.covariance),
            likelihood=likelihood,
        )
