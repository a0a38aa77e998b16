"""Adaptive dVCA: the model of Knuth et al. under coloured noise, with one prior for all sources.

A trial is ``sum_n gain_n * source_n(t - delay_n) + rest + noise``. There are as many sources as
the response needs, and each trial's gains and delays are integrated out.
"""

from dataclasses import dataclass, replace

from .. import Array
from ..noise.background import mix
from ..problem import Estimate, Trials
from .beliefs import Beliefs, Prior, Scores, sweep
from .mixtures import Mixtures
from .reading.inference import Inference
from .reading.patterns import Pattern
from .reading.views import View
from .spectra import Circle, overlap, superpose

NEW_SWEEPS = 6  # bring a new trial as far as the fit has brought its own


@dataclass(frozen=True)
class Decomposition:
    """A fitted dVCA model."""

    circle: Circle
    mixtures: Mixtures
    filters: Array  # (n_freqs, n_sources, n_mixtures), the sources as trials are matched with them
    sources: Array  # like filters, `Sources.unshrunk`
    cores: Array  # like sources, of the named ones alone
    clocks: Array  # (n_sources,)
    leverage: Array  # see `Sources.leverage`
    prior: Prior
    keys: Array  # of the fitted trials
    beliefs: Beliefs  # about them
    used: Array  # their courses, as the sources were fitted to them
    views: list[View | Pattern]  # of the targets
    baseline: Array
    convergence: list[float]

    def coupling(self, index: int) -> Array:
        """Give a target's value at each channel, at its peak in a typical trial."""
        return self.views[index].coupling

    def waveshape(self, index: int, times: Array) -> Array:
        """Give a target's time course in a typical trial, with a peak of 1."""
        return self.circle.at(self.views[index].waveshape, times)

    def sweep(
        self, trials: Trials, data: Array, weights: Array, beliefs: Beliefs, n_sweeps: int
    ) -> tuple[Scores, Beliefs]:
        """Update ``beliefs`` from weighted ``data``, with each trial left out of the sources."""
        circle, seen = self.circle, trials.find(self.keys)
        match = self.filters.conj() @ data - self.leverage @ (self.used[..., seen] * (seen >= 0))
        products = overlap(self.filters, circle.precision(self.mixtures.rest.noise))
        scores = Scores(
            circle, match, products, weights, circle.clocks(trials.delays)[:, self.clocks]
        )
        for _ in range(n_sweeps):
            beliefs = sweep(beliefs, self.prior, scores)[0]
        return scores, beliefs

    def conclude(self, trials: Trials, data: Array, weights: Array, beliefs: Beliefs) -> Inference:
        """Take the last steps from ``beliefs`` to the posterior, and add the rest of the signal."""
        scores, beliefs = self.sweep(trials, data, weights, beliefs, 2)
        signal = self.circle.epoch(superpose(self.sources, beliefs.courses))
        rest = self.mixtures.explain(trials, signal)[1]
        signal += rest.estimate
        means = beliefs.joint(self.prior)[0]
        covariances = beliefs.covariance(self.prior, scores.information(self.used))
        posterior = data, scores, beliefs, means, covariances, rest, signal
        model = self.prior, self.mixtures, self.sources, self.cores, self.baseline
        return Inference(trials, trials.find(self.keys), *posterior, *model)

    def infer(self, trials: Trials) -> Inference:
        """Give the posterior of any trials. Those of the fit start where it left them."""
        seen, clocks = trials.find(self.keys), self.circle.clocks(trials.delays)[:, self.clocks]
        beliefs = Beliefs.before_data(self.prior, self.circle, clocks).recall(self.beliefs, seen)

        def weigh(beliefs: Beliefs) -> tuple[Array, Array]:
            return self.mixtures.weigh(
                trials, self.circle, superpose(self.filters, beliefs.courses)
            )

        if (seen < 0).any():
            beliefs = self.sweep(trials, *weigh(beliefs), beliefs, NEW_SWEEPS)[1]
            beliefs = beliefs.recall(self.beliefs, seen)
        return self.conclude(trials, *weigh(beliefs), beliefs)

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate the trials, and the posterior of each target."""
        inference, found = self.infer(trials), {}
        signal = inference.signal
        # Patterns come last, since they make up whatever the signal lacks.
        for index, view in sorted(
            enumerate(self.views), key=lambda x: (x[1].target.is_pattern, x[1].target.window)
        ):
            found[index] = view.read(
                replace(inference, signal=signal) if view.target.is_pattern else inference
            )
            if (added := found[index].added) is not None:
                signal = signal + added
        readings = [found[index] for index in range(len(found))]
        return Estimate(
            mix(self.mixtures.backward, signal),
            [x.peak for x in readings],
            [x.point for x in readings],
            [x.course for x in readings],
        )
