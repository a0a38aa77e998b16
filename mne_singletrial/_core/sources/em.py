"""The loop of expectation maximisation: M and E steps in turn."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..fourier import FFTGrid
from ..response.atoms import Atoms
from ..response.parameters import GAINS, Gaussian
from .e_step import e_step
from .likelihood import Observations, Scores, inner_products, noise_map, overlap
from .m_step import Dictionary, Sources, Statistics, overdispersion, select_atoms
from .posterior import Expectations
from .prior import expected_prior
from .prior_step import update_prior

N_SELECTIONS = 5  # iterations of a run in which the atoms' prior is learned; then EM can settle
PATIENCE = (
    12  # iterations, after which the E step shortens, since its sites may go round in a cycle
)


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The state of EM after an iteration."""

    sources: Sources
    prior: Gaussian
    overdispersion: Array  # (n_sources,)
    expectations: Expectations

    @property
    def phases(self) -> Array:
        """The expected phases, shape (n_freqs, n_sources, n_trials)."""
        return self.expectations.phases

    def change(self, previous: "Solution", precision: Array) -> float:
        """Return how much the sum of the sources has changed in the median trial, for its size.

        The median ignores trials that hop between two modes.
        """

        def products(left: Solution, right: Solution) -> Array:
            overlaps = overlap(left.sources.spectra, right.sources.spectra, precision)
            return inner_products(left.phases, overlaps, right.phases)

        energy = products(self, self)
        squared_change = energy - 2 * products(self, previous) + products(previous, previous)
        # The noise's variance is added, for faint sources.
        return float(np.sqrt(abs(np.median(squared_change)) / (energy.mean() + 1)))


@dataclass(frozen=True, kw_only=True)
class EM:
    """What stays fixed in a run of EM."""

    observations: Observations
    fft: FFTGrid
    places: Atoms
    dictionary: Dictionary

    def scores(self, spectra: Array, dispersion: Array) -> Scores:
        """Return the likelihood of the trials under sources with these ``spectra``."""
        return Scores.of(self.observations, self.fft, spectra, self.places.lock_indices, dispersion)

    def start(self) -> Solution:
        """Return the sources that the average shows, if trials vary as expected."""
        observations = self.observations
        prior = expected_prior(self.places)
        events = observations.events[:, self.places.lock_indices]
        expectations = Expectations.of_prior(prior, self.fft, events, observations.weights)
        statistics = Statistics.of(observations, expectations)
        sources = select_atoms(self.dictionary, statistics, None)
        return Solution(
            sources=sources,
            prior=prior,
            overdispersion=np.ones(len(self.places)),
            expectations=expectations,
        )

    def focused(self, solution: Solution, channel_weights: Array) -> Solution:
        """Take an E step in which each named source is seen at its own channel alone.

        A large wave elsewhere would otherwise hold on to it. ``channel_weights`` (n_named,
        n_whitened) give the named channels.
        """
        spectra = solution.sources.spectra.copy()
        for source, weights in enumerate(channel_weights):
            at_channel = spectra[:, source] @ weights
            spectra[:, source] = at_channel[:, None] * noise_map(
                weights, self.observations.precision
            )
        observations = self.observations.plus(spectra - solution.sources.spectra, solution.phases)
        scores = replace(self, observations=observations).scores(spectra, solution.overdispersion)
        information = scores.information(solution.expectations.products)
        expectations, _ = e_step(solution.expectations, solution.prior, scores, information)
        return replace(solution, expectations=expectations)

    def step(self, previous: Solution, iteration: int) -> tuple[Solution, float]:
        """Return the solution after one more iteration, and its log evidence."""
        statistics = Statistics.of(self.observations, previous.expectations)
        if iteration < N_SELECTIONS:
            earlier = previous.sources if iteration else None
            sources = select_atoms(self.dictionary, statistics, earlier)
        else:
            sources = previous.sources.selection.fit(statistics, previous.sources.maps.prior)

        leverage = sources.leverage(self.observations.precision)
        scores = self.scores(sources.spectra, previous.overdispersion)
        scores = scores.leaving_out(leverage, previous.phases)
        information = scores.information(previous.expectations.products)
        step = min(PATIENCE / (iteration + 1), 1)
        expectations, log_evidence = e_step(
            previous.expectations, previous.prior, scores, information, step
        )

        expected = expected_prior(self.places)
        prior = update_prior(previous.prior, expected, expectations.posterior)
        prior.mean[GAINS] = 1  # the sources carry the scale
        dispersion = overdispersion(previous.prior, scores, expectations, self.places.lock_indices)
        solution = Solution(
            sources=sources,
            prior=prior,
            overdispersion=dispersion,
            expectations=expectations,
        )
        return solution, log_evidence

    def run(self, solution: Solution, max_iter: int, tol: float) -> "Run":
        """Iterate from a ``solution`` until it changes by at most ``tol``, or ``max_iter`` times.

        Its sources may be those of other whitened channels, since they are fitted anew.
        """
        changes, log_evidences = [], []
        for iteration in range(max_iter):
            previous = solution
            solution, log_evidence = self.step(previous, iteration)
            log_evidences.append(log_evidence)
            changes.append(
                solution.change(previous, self.observations.precision) if iteration else 1.0
            )
            if iteration >= N_SELECTIONS and changes[-1] <= tol:
                break
        return Run(solution, changes, log_evidences)


@dataclass(frozen=True)
class Run:
    """The end of a run of EM, and its course."""

    solution: Solution
    changes: list[float]  # in each iteration; see `Solution.change`
    log_evidence: list[float]
