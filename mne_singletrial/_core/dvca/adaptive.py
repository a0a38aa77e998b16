"""Adaptive dVCA: the model of Knuth et al. under coloured noise, with one prior for all sources.

A trial is ``sum_n gain_n * source_n(t - delay_n) + rest + noise``. There are as many sources as
the response needs, and each trial's gains and delays are integrated out.
"""

from dataclasses import dataclass
from typing import Any

from .. import Array
from ..noise.background import mix
from ..problem import Estimate, Trials
from .beliefs import Beliefs, Prior, Scores, sweep
from .inference import Inference
from .mixtures import Mixtures
from .patterns import Pattern
from .spectra import Circle, overlap, superpose
from .views import View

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

    def conclude(
        self, trials: Trials, data: Array, weights: Array, beliefs: Beliefs, n_sweeps: int = 2
    ) -> Inference:
        """Update ``beliefs`` from weighted ``data``, with each trial left out of the sources."""
        circle, seen = self.circle, trials.find(self.keys)
        match = self.filters.conj() @ data - self.leverage @ (self.used[..., seen] * (seen >= 0))
        products = overlap(self.filters, circle.precision(self.mixtures.rest.noise))
        scores = Scores(
            circle, match, products, weights, circle.clocks(trials.delays)[:, self.clocks]
        )
        for _ in range(n_sweeps):
            beliefs, means, _ = sweep(beliefs, self.prior, scores)
        covariances = beliefs.covariance(self.prior, scores.information(self.used))
        return Inference(trials, seen, data, scores, self.prior, beliefs, means, covariances)

    def infer(self, trials: Trials) -> Inference:
        """Give the posterior of each trial's delays and gains."""
        seen, clocks = trials.find(self.keys), self.circle.clocks(trials.delays)[:, self.clocks]
        beliefs = Beliefs.before_data(self.prior, self.circle, clocks)
        for n_sweeps in [NEW_SWEEPS] * bool((seen < 0).any()) + [2]:
            beliefs = beliefs.recall(self.beliefs, seen)
            data = self.mixtures.weigh(
                trials, self.circle, superpose(self.filters, beliefs.courses)
            )
            inference = self.conclude(trials, *data, beliefs, n_sweeps)
            beliefs = inference.beliefs
        return inference

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate the trials, and the posterior of each target."""
        inference, mixtures = self.infer(trials), self.mixtures
        signal = self.circle.epoch(superpose(self.sources, inference.beliefs.courses))
        rest = mixtures.explain(trials, signal)[1]
        signal += rest.estimate
        readings: list[Any] = []
        added: Array | float = 0.0
        for view in self.views:
            if isinstance(view, View):
                readings.append(
                    view.read(inference, mixtures, signal, rest, self.sources, self.baseline)
                )
            else:
                reading, more = view.read(inference, mixtures, signal + added, self.cores)
                readings, added = [*readings, reading], added + more
        signal += added
        peaks, points, courses = ([x[part] for x in readings] for part in range(3))
        return Estimate(mix(mixtures.backward, signal), peaks, points, courses)
