"""The loop of expectation maximisation: M and E steps in turn."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from .e_step import e_step
from .initialize import Setup
from .likelihood import Scores
from .m_step import Statistics, overdispersion, update_sources
from .model import DELAYS, Prior, Sources, diagonals
from .posterior import Expectations, Sites
from .prior_step import update_prior

PATIENCE = 15  # iterations, after which the E steps shorten, so that no trial hops between modes
MIN_ITER = 3  # atoms join in the second iteration, and their prior is first learned in the third


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The state of EM after an iteration."""

    sources: Sources
    prior: Prior
    expected_prior: Prior  # what the prior is drawn toward
    expectations: Expectations
    scores: Scores  # from which the expectations were inferred
    statistics: Statistics  # to which the sources were fitted
    changes: list[float]  # of the named sources, in each iteration of this run; see `change`
    log_evidence: list[float]  # in each iteration of this run (Eq. 12)

    @property
    def phases(self) -> Array:
        """The expected phases, shape (n_freqs, n_sources, n_trials)."""
        return self.expectations.sites.phases

    @property
    def sizes(self) -> Array:
        """The sources' whitened norms, shape (n_sources,)."""
        return np.sqrt(diagonals(self.scores.overlap).real.sum(axis=0))

    @property
    def energy(self) -> float:
        """The sum of the sources' whitened energies."""
        return float(np.sum(self.sizes**2))

    @property
    def centred_delays(self) -> Array:
        """The posterior mean delays less their prior mean, shape (n_trials, n_sources)."""
        return self.expectations.means[:, DELAYS] - self.prior.delays

    def change(self, previous: "Solution") -> Array:
        """Return how much each source has changed, shape (n_sources,).

        It is the larger of the median move of its delays, in widths, and the change of its size,
        relative to that of all sources. The median ignores trials that hop between two modes.
        """
        moves = abs(self.centred_delays - previous.centred_delays)
        delay_change = np.median(moves, axis=0) / self.sources.places.widths
        total_size = np.linalg.norm(self.sizes) + 1  # the noise's SD is added, for faint sources
        size_change = abs(self.sizes - previous.sizes) / total_size
        return np.maximum(delay_change, size_change)


def first_expectations(setup: Setup, prior: Prior, sites: Sites | None) -> Expectations:
    """Return the expectations for the first M step, from earlier ``sites`` or from the prior."""
    observations = setup.observations
    fft = setup.sources.fft
    lock_indices = setup.sources.places.lock_indices
    trial_priors = prior.of_trials(observations.design)
    is_first_run = sites is None
    if sites is None:
        sites = Sites.empty(prior, fft, observations.events[:, lock_indices])
    means, covariances = sites.joint(trial_priors)
    expectations = Expectations.of(sites, means, covariances, observations.weights, fft.omega)
    if is_first_run and setup.is_split.any():
        # Only their first maps tell twins apart, so an M step from the prior would merge them.
        scores = Scores.of(observations, fft, setup.sources.spectra, lock_indices)
        expectations, _ = e_step(expectations, trial_priors, scores)
    return expectations


def expectation_maximisation(
    setup: Setup, terms: Array, warm_start: Solution | None, max_iter: int, tol: float
) -> Solution:
    """Iterate until the named sources change by at most ``tol``, or ``max_iter`` times.

    The sources begin as in ``setup``. The prior and the sites begin as in ``warm_start``, if
    there is one. ``terms`` (n_columns,) holds the term of each column of the design.
    """
    observations = setup.observations
    design = observations.design
    sources = setup.sources
    lock_indices = sources.places.lock_indices
    expected_prior = Prior.expected(sources.places, setup.named, setup.is_split, len(terms))
    prior = warm_start.prior if warm_start else expected_prior
    sites = warm_start.expectations.sites if warm_start else None
    expectations = first_expectations(setup, prior, sites)

    previous = None
    changes: list[float] = []
    log_evidences: list[float] = []
    for iteration in range(max_iter):
        statistics = Statistics.of(observations, expectations)
        sources = update_sources(sources, statistics, iteration)

        leverage = sources.leverage(observations.precision)
        scores = Scores.of(observations, sources.fft, sources.spectra, lock_indices)
        scores = scores.leaving_out(leverage, expectations.sites.phases)
        step_size = 1 if iteration < PATIENCE else PATIENCE / (PATIENCE + iteration)
        trial_priors = prior.of_trials(design)
        expectations, log_evidence = e_step(expectations, trial_priors, scores, step_size)

        dispersion = overdispersion(prior, scores, expectations, lock_indices)
        prior = update_prior(prior, expected_prior, expectations, design, terms)
        prior = replace(prior, overdispersion=dispersion)

        solution = Solution(
            sources=sources,
            prior=prior,
            expected_prior=expected_prior,
            expectations=expectations,
            scores=scores,
            statistics=statistics,
            changes=changes,
            log_evidence=log_evidences,
        )
        change = solution.change(previous)[setup.named].max(initial=0) if previous else 1.0
        changes.append(float(change))
        log_evidences.append(log_evidence)
        if len(changes) >= MIN_ITER and change <= tol:
            break
        previous = solution
    return solution
