"""A design's effects on the sources' waveforms, which move and grow with them (Eq. 19).

A condition's own part of the response jitters like the rest. So in each trial, a source is its
common waveform plus a few waves whose weights, the loadings, are linear in the predictors.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..bases import rebase
from ..design import fit_effects, is_known
from ..fourier import FFTGrid
from ..noise.autoregression import Noise
from ..noise.background import mix
from ..problem import Problem
from ..response.atoms import Atoms
from .e_step import e_step
from .em import Solution
from .initialize import Setup
from .likelihood import Observations, Scores, overlap
from .model import GAINS, Prior
from .posterior import Expectations, Sites
from .prior_step import update_prior

MAX_WAVES = 3  # as many as four conditions need; the cost grows with the square of their number
MIN_ENERGY = 0.25  # a wave's whitened energy in one trial, below which its moving cannot be seen
REACH = 3  # widths from a source, beyond which an effect no longer moves with it
N_ITER = 6  # of EM under each trial's own sources; they are fixed, so few are needed


@dataclass(frozen=True, kw_only=True)
class Modulation:
    """The waves that a design adds to each source."""

    spectra: Array  # (n_freqs, n_waves, n_sources, n_whitened), *d* of Eq. 19
    projection: Array  # (n_columns, n_waves), orthonormal, from the design to the loadings
    waves: Array  # (n_whitened, n_waves, n_times), their sums over the sources in the average
    average: Array  # (n_whitened, n_times), of the fitted trials

    def loadings(self, design: Array, whitened: Array, noise: Noise) -> Array:
        """Return each trial's weights on the waves, shape (n_trials, n_waves).

        Where a trial's predictors are unknown, its loadings have a standard normal prior, and are
        inferred from its data in ``whitened`` (n_whitened, n_trials, n_times).
        """
        loadings = np.nan_to_num(design) @ self.projection
        unknown = ~is_known(design)
        if unknown.any():
            filters = noise.solve(self.waves).mT
            matches = ((whitened[:, unknown] - self.average[:, None]) @ filters).sum(axis=0)
            information = (self.waves @ filters).sum(axis=0)
            loadings[unknown] = matches @ np.linalg.inv(np.eye(len(information)) + information)
        return loadings


@dataclass(frozen=True)
class TrialSources:
    """The sources of each of some trials: the common ones, plus a design's waves (Eq. 19)."""

    spectra: Array  # (n_freqs, 1 + n_waves, n_sources, n_whitened); the first are the common ones
    loadings: Array  # (n_trials, 1 + n_waves); the first are 1

    @classmethod
    def of(
        cls,
        common: Array,
        modulation: Modulation | None,
        design: Array,
        whitened: Array,
        noise: Noise,
    ) -> "TrialSources":
        """Join the ``common`` spectra and a modulation; see `Modulation.loadings` for the rest."""
        spectra = common[:, None]
        loadings = np.ones((len(design), 1))
        if modulation:
            spectra = np.concatenate([spectra, modulation.spectra], axis=1)
            loadings = np.hstack([loadings, modulation.loadings(design, whitened, noise)])
        return cls(spectra, loadings)

    def flattened(self, phases: Array) -> tuple[Array, Array]:
        """Return spectra and phases in which each wave of each source is a source of its own."""
        n_freqs, _, n_trials = phases.shape
        loaded_phases = self.loadings.T[:, None] * phases[:, None]
        spectra = self.spectra.reshape(n_freqs, -1, self.spectra.shape[-1])
        return spectra, loaded_phases.reshape(n_freqs, -1, n_trials)

    def signal(self, phases: Array, fft: FFTGrid) -> Array:
        """Return the sum of the sources at their ``phases``, (n_whitened, n_trials, n_times)."""
        return fft.superpose(*self.flattened(phases))

    def scores(self, observations: Observations, fft: FFTGrid, lock_indices: Array) -> Scores:
        """Return the likelihood of each trial under its own sources (Eq. 8)."""
        n_freqs, n_parts, n_sources, n_whitened = self.spectra.shape
        if n_parts == 1:
            return Scores.of(observations, fft, self.spectra[:, 0], lock_indices)
        spectra = self.spectra.reshape(n_freqs, -1, n_whitened)
        matches = (spectra.conj() @ observations.data).reshape(n_freqs, n_parts, n_sources, -1)
        overlaps = overlap(spectra, observations.precision)
        overlaps = overlaps.reshape(n_freqs, n_parts, n_sources, n_parts, n_sources)
        loading_products = self.loadings[:, :, None] * self.loadings[:, None]
        return ModulatedScores(
            fft=fft,
            match=np.einsum("fjkr,rj->fkr", matches, self.loadings),
            overlap=np.einsum("fjkil,ji->fkl", overlaps, loading_products.mean(axis=0)),
            weights=observations.weights,
            events=observations.events[:, lock_indices],
            pair_overlaps=np.moveaxis(overlaps, 2, 0).reshape(n_sources, n_freqs, -1, n_sources),
            pair_loadings=loading_products.reshape(len(self.loadings), -1).T,
        )


@dataclass(frozen=True, kw_only=True)
class ModulatedScores(Scores):
    """The log likelihood where each trial has its own overlaps. ``overlap`` is their mean."""

    pair_overlaps: Array  # (n_sources, n_freqs, n_pairs, n_sources), for each pair of waves
    pair_loadings: Array  # (n_pairs, n_trials), the product of the loadings on each pair

    def crosstalk(self, members: Array, phases: Array) -> Array:
        """Return what the other sources add to the members' match; see `Scores.crosstalk`."""
        other_phases = phases * ~members[:, None]
        by_pair = self.pair_overlaps[members] @ other_phases
        return np.einsum("kfpr,pr->fkr", by_pair, self.pair_loadings)

    def energy(self, members: Array, member_phases: Array) -> Array:
        """Return the whitened energy of the members' sum in each trial, shape (n_trials,)."""
        overlaps = self.pair_overlaps[members][..., members]
        by_pair = np.einsum("fk,kfpl,fl->p", member_phases.conj(), overlaps, member_phases)
        return by_pair.real @ self.pair_loadings


def ownership(places: Atoms, times: Array) -> Array:
    """Share out the ``times`` among the sources that follow the epoch's own event.

    Returns weights (n_sources, n_times), whose sum is 1 near a source and falls to 0 far from all.
    """
    distances = (times - places.centres[:, None]) / places.widths[:, None]
    nearness = np.exp(-0.5 * distances**2) * (places.lock_indices == 0)[:, None]
    return nearness / (nearness.sum(axis=0) + np.exp(-0.5 * REACH**2))


def fit_modulation(
    problem: Problem, solution: Solution, common: Array, whitened: Array, noise: Noise
) -> tuple[Modulation | None, Prior]:
    """Gather the design's effects on the gains, and on what the sources leave, in a few waves.

    ``common`` holds the sources' spectra, and ``whitened`` the trials. Returns the modulation, or
    None if no wave is large enough, and the prior less the effects on gains that it now holds.
    """
    fft = solution.sources.fft
    places = solution.sources.places
    prior = solution.prior
    residuals = whitened - fft.superpose(common, solution.phases)
    waves = fit_effects(residuals, problem.trials.design, problem.terms, noise, pooled=True).waves
    waves = rebase(waves, problem.baseline)  # a gain scales a wave from there

    # Each column's effect on each undelayed source, (n_freqs, n_columns, n_sources, n_whitened).
    shared_out = waves[:, :, None] * ownership(places, fft.grid.times)
    spectra = np.moveaxis(fft.transform(shared_out), 1, -1)
    spectra *= fft.phases(-prior.delays)[:, None, :, None]
    gain_effects = prior.effects[:, GAINS] * (places.lock_indices == 0)
    spectra += gain_effects[..., None] * common[:, None]

    # The principal components of these effects, as the average would show them.
    in_average = np.einsum("fjkc,fk->fjc", spectra, solution.phases.mean(axis=2))
    gram = overlap(in_average, fft.precision(noise)).sum(axis=0).real
    energies, directions = np.linalg.eigh(gram)
    projection = directions[:, energies > MIN_ENERGY][:, -MAX_WAVES:]
    if not projection.size:
        return None, prior
    modulation = Modulation(
        spectra=np.einsum("fjkc,jq->fqkc", spectra, projection),
        projection=projection,
        waves=fft.inverse(in_average.mT @ projection),
        average=whitened.mean(axis=1),
    )
    effects = prior.effects.copy()
    effects[:, GAINS] -= projection @ projection.T @ gain_effects
    return modulation, replace(prior, effects=effects)


def refit_trials(
    solution: Solution, prior: Prior, scores: Scores, design: Array, terms: Array
) -> Solution:
    """Infer each trial's delays and gains again, and their prior, under new ``scores``."""
    trial_priors = prior.of_trials(design)
    sites = Sites.empty(trial_priors, scores.fft, scores.events)
    means, covariances = sites.joint(trial_priors)
    expectations = Expectations.of(sites, means, covariances, scores.weights, scores.fft.omega)
    for iteration in range(N_ITER):
        expectations, _ = e_step(expectations, prior.of_trials(design), scores)
        if iteration > 0:  # the first sweep has seen the other sources only at their priors
            prior = update_prior(prior, solution.expected_prior, expectations, design, terms)
    return replace(solution, prior=prior, expectations=expectations, scores=scores)


def modulate(
    problem: Problem, setup: Setup, solution: Solution, common: Array
) -> tuple[Modulation | None, TrialSources, Solution]:
    """Give each trial its own sources, where a design has large enough effects, and refit.

    Returns the modulation or None, each trial's sources, and the solution under those.
    """
    design = problem.trials.design
    noise = setup.residual.noise
    modulation = None
    whitened = np.zeros(0)
    if design.size:
        whitened = mix(noise.whitener, problem.trials.data)
        modulation, prior = fit_modulation(problem, solution, common, whitened, noise.temporal)
    trial_sources = TrialSources.of(common, modulation, design, whitened, noise.temporal)
    if modulation:
        sources = solution.sources
        leverage = sources.leverage(setup.observations.precision)
        scores = trial_sources.scores(setup.observations, sources.fft, sources.places.lock_indices)
        scores = scores.leaving_out(leverage, solution.phases)
        solution = refit_trials(solution, prior, scores, design, problem.terms)
    return modulation, trial_sources, solution
