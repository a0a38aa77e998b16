"""The loop: M and E steps in turn."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from .e_step import Expectations, Scores, e_step
from .initialize import Start
from .m_step import Statistics, overdispersion, update_sources
from .model import Prior, Sites, Sources
from .prior_step import update_prior

PATIENCE = 15  # iterations, after which the E steps shorten, so that no trial hops between modes


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Where EM has got to."""

    sources: Sources
    prior: Prior
    expected: Prior  # what it is drawn toward
    found: Expectations
    scores: Scores
    statistics: Statistics

    @property
    def sizes(self) -> Array:
        """The sources' whitened norms."""
        return np.sqrt(np.diagonal(self.scores.overlap, 0, 1, 2).real.sum(axis=0))

    def change(self, before: "Solution") -> Array:
        """Give how far each source's delays have moved, in widths, or its size has changed."""
        moved = self.found.means - self.prior.mean - before.found.means + before.prior.mean
        # The median ignores sharp posteriors that hop between two modes.
        shift = np.median(abs(moved), axis=0)[::2] / self.sources.places.widths
        return np.maximum(shift, abs(self.sizes - before.sizes) / (np.linalg.norm(self.sizes) + 1))


@dataclass(frozen=True)
class History:
    """A number for each iteration."""

    changes: list[float]  # of the named sources; see `Solution.change`
    log_evidence: list[float]


def expectation_maximisation(
    begin: Start, terms: Array, start: Solution | None, max_iter: int, tol: float
) -> tuple[Solution, History]:
    """Iterate, from the prior and the sites of ``start``, until the named sources settle."""
    seen, sources, named = begin.seen, begin.sources, begin.named
    fft, clocks = sources.fft, sources.places.clocks
    expected = Prior.expected(sources.places, named, begin.twins >= 0, len(terms))
    prior = start.prior if start else expected
    sites = start.found.sites if start else Sites.empty(prior, fft, seen.events[:, clocks])
    found = Expectations.of(
        sites, *sites.joint(prior.of_trials(seen.design)), seen.weights, fft.omega
    )
    if start is None and (begin.twins >= 0).any():  # only their first maps tell twins apart
        scores = Scores.of(seen, fft, sources.spectra, clocks)
        found = e_step(found, prior.of_trials(seen.design), scores, 1)[0]
    last, history = None, History([], [])
    for step in range(max_iter):
        statistics = Statistics.of(seen, found)
        sources = update_sources(sources, statistics, step)

        own = sources.leverage(seen.precision) @ found.sites.phases
        scores = Scores.of(seen, fft, sources.spectra, clocks, own)
        length = 1 if step < PATIENCE else PATIENCE / (PATIENCE + step)
        found, log_evidence = e_step(found, prior.of_trials(seen.design), scores, length)
        excess = overdispersion(prior, scores, found, clocks)
        prior = update_prior(prior, expected, found, seen.design, terms)
        prior = replace(prior, overdispersion=excess)

        fit = Solution(
            sources=sources,
            prior=prior,
            expected=expected,
            found=found,
            scores=scores,
            statistics=statistics,
        )
        history.changes.append(float(fit.change(last)[named].max(initial=0)) if last else 1.0)
        history.log_evidence.append(log_evidence)
        if step >= 2 and history.changes[-1] <= tol:
            break
        last = fit
    return fit, history
