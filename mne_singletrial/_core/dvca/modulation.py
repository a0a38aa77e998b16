"""A design's effects on the sources' waveforms, which move and grow with them (Eq. 19).

A condition's own part of the response jitters like the rest. So in each trial, a source is its
common waveform plus a few waves whose weights, the loadings, are linear in the predictors.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..design import fit_effects, is_known
from ..fourier import FFTGrid
from ..noise.autoregression import Noise
from ..noise.background import mix
from ..problem import Problem
from ..response.atoms import Atoms
from .e_step import Expectations, Scores, e_step
from .em import Solution
from .initialize import Start
from .model import Observations, Prior, Sites, overlap
from .prior_step import update_prior

MAX_WAVES = 3  # as many as four conditions need; the cost grows with the square of their number
LEAST_ENERGY = 0.25  # a wave's whitened energy in one trial, below which its moving cannot be seen
REACH = 3  # widths from a source, beyond which an effect no longer moves with it
N_STEPS = 6  # of EM, after the sources have become each trial's own


@dataclass(frozen=True, kw_only=True)
class Modulation:
    """The waves that a design adds to each source."""

    spectra: Array  # (n_freqs, n_waves, n_sources, n_whitened)
    projection: Array  # (n_columns, n_waves), orthonormal, from the design to the loadings
    waves: Array  # (n_whitened, n_waves, n_times), their sums over the sources in the average
    average: Array  # (n_whitened, n_times), of the fitted trials

    def loadings(self, design: Array, white: Array, noise: Noise) -> Array:
        """Return each trial's weights on the waves, shape (n_trials, n_waves).

        Where its predictors are unknown, they are inferred from the ``white`` trial itself.
        """
        loadings = np.nan_to_num(design) @ self.projection
        unknown = ~is_known(design)
        if unknown.any():
            filters = noise.solve(self.waves).mT
            matches = ((white[:, unknown] - self.average[:, None]) @ filters).sum(axis=0)
            information = (self.waves @ filters).sum(axis=0)
            loadings[unknown] = matches @ np.linalg.inv(np.eye(len(information)) + information)
        return loadings


@dataclass(frozen=True)
class TrialSources:
    """The sources of each of some trials."""

    spectra: Array  # (n_freqs, 1 + n_waves, n_sources, n_whitened); the first are the common ones
    loadings: Array  # (n_trials, 1 + n_waves); the first are 1

    @classmethod
    def of(cls, common: Array, modulation: Modulation | None, loadings: Array) -> "TrialSources":
        """Join the ``common`` spectra and a modulation, with its ``loadings`` for each trial."""
        spectra = common[:, None]
        if modulation:
            spectra = np.concatenate([spectra, modulation.spectra], axis=1)
        return cls(spectra, np.column_stack([np.ones(len(loadings)), loadings]))

    def flattened(self, phases: Array) -> tuple[Array, Array]:
        """Return spectra and phases in which each wave of each source is a source of its own."""
        n_freqs, _, n_trials = phases.shape
        loaded = self.loadings.T[:, None] * phases[:, None]
        spectra = self.spectra.reshape(n_freqs, -1, self.spectra.shape[-1])
        return spectra, loaded.reshape(n_freqs, -1, n_trials)

    def scores(self, seen: Observations, fft: FFTGrid, clocks: Array) -> Scores:
        """Match each trial with its own sources."""
        n_freqs, n_waves, n_sources, n_whitened = self.spectra.shape
        if n_waves == 1:
            return Scores.of(seen, fft, self.spectra[:, 0], clocks)
        flat = self.spectra.reshape(n_freqs, -1, n_whitened)
        matches = (flat.conj() @ seen.data).reshape(n_freqs, n_waves, n_sources, -1)
        overlaps = overlap(flat, seen.precision).reshape(n_freqs, *2 * (n_waves, n_sources))
        products = self.loadings[:, :, None] * self.loadings[:, None]
        return ModulatedScores(
            fft=fft,
            match=np.einsum("fjkr,rj->fkr", matches, self.loadings),
            overlap=np.einsum("fjkil,ji->fkl", overlaps, products.mean(axis=0)),
            weights=seen.weights,
            events=seen.events[:, clocks],
            overlaps=overlaps.transpose(2, 0, 1, 3, 4).reshape(n_sources, n_freqs, -1, n_sources),
            products=products.reshape(len(products), -1).T,
        )


@dataclass(frozen=True, kw_only=True)
class ModulatedScores(Scores):
    """The log likelihood where each trial has its own overlaps. ``overlap`` is their mean."""

    overlaps: Array  # (n_sources, n_freqs, n_pairs, n_sources), for each pair of waves
    products: Array  # (n_pairs, n_trials), of the loadings on each pair

    def interference(self, members: Array, phases: Array) -> Array:
        """See `Scores.interference`."""
        others = phases * ~members[:, None]
        by_pair = self.overlaps[members] @ others
        return np.einsum("kfpr,pr->fkr", by_pair, self.products)

    def energy(self, members: Array, typical: Array) -> Array:
        """See `Scores.energy`."""
        overlaps = self.overlaps[members][..., members]
        return np.einsum("fk,kfpl,fl->p", typical.conj(), overlaps, typical).real @ self.products


def ownership(places: Atoms, times: Array) -> Array:
    """Share out the ``times`` among the sources that follow the epoch's own event.

    Returns weights (n_sources, n_times), whose sum is 1 near a source and falls to 0 far from all.
    """
    distances = (times - places.centres[:, None]) / places.widths[:, None]
    nearness = np.exp(-0.5 * distances**2) * (places.clocks == 0)[:, None]
    return nearness / (nearness.sum(axis=0) + np.exp(-0.5 * REACH**2))


def fit_modulation(
    problem: Problem, fit: Solution, common: Array, white: Array, noise: Noise
) -> tuple[Modulation | None, Prior]:
    """Gather the design's effects on the gains, and on what the sources leave, in a few waves.

    ``common`` holds the sources' spectra, and ``white`` the trials, whitened over channels. Also
    return the prior, less the effects on its gains that these waves now hold.
    """
    fft, prior, design = fit.sources.fft, fit.prior, problem.trials.design
    residuals = white - fft.superpose(common, fit.found.sites.phases)
    waves = fit_effects(residuals, design, problem.terms, noise, pooled=True).waves
    waves -= np.median(waves, axis=2, keepdims=True)

    owned = waves[:, :, None] * ownership(fit.sources.places, fft.grid.times)
    spectra = fft.transform(owned).transpose(0, 2, 3, 1)
    spectra *= fft.phases(-prior.mean[::2])[:, None, :, None]
    gain_effects = prior.effects[:, 1::2] * (fit.sources.places.clocks == 0)
    spectra += gain_effects[..., None] * common[:, None]

    blur = fit.found.sites.phases.mean(axis=2)
    in_average = np.einsum("fjkc,fk->fjc", spectra, blur)
    gram = overlap(in_average, fft.precision(noise)).sum(axis=0).real
    energies, directions = np.linalg.eigh(gram)
    projection = directions[:, energies > LEAST_ENERGY][:, -MAX_WAVES:]
    if not projection.size:
        return None, prior
    modulation = Modulation(
        spectra=np.einsum("fjkc,jq->fqkc", spectra, projection),
        projection=projection,
        waves=fft.inverse(in_average.mT @ projection),
        average=white.mean(axis=1),
    )
    effects = prior.effects.copy()
    effects[:, 1::2] -= projection @ projection.T @ gain_effects
    return modulation, replace(prior, effects=effects)


def refit_trials(
    fit: Solution, prior: Prior, scores: Scores, design: Array, terms: Array
) -> Solution:
    """Infer each trial's delays and gains again, and their prior, under new ``scores``."""
    sites = Sites.empty(prior.of_trials(design), scores.fft, scores.events)
    moments = sites.joint(prior.of_trials(design))
    found = Expectations.of(sites, *moments, scores.weights, scores.fft.omega)
    for step in range(N_STEPS):
        found = e_step(found, prior.of_trials(design), scores, 1)[0]
        if step:  # the first sweep has seen the other sources only at their priors
            prior = update_prior(prior, fit.expected, found, design, terms)
    return replace(fit, prior=prior, found=found, scores=scores)


def modulate(
    problem: Problem, start: Start, fit: Solution, common: Array
) -> tuple[Modulation | None, TrialSources, Solution]:
    """Give each trial its own sources, where the design's effects are large enough, and refit."""
    design, noise, sources = problem.trials.design, start.residual.noise, fit.sources
    white = mix(noise.whitener, problem.trials.data)
    modulation, prior = fit_modulation(problem, fit, common, white, noise.temporal)
    if modulation is None:
        return None, TrialSources.of(common, None, design[:, :0]), fit
    loadings = modulation.loadings(design, white, noise.temporal)
    trial_sources = TrialSources.of(common, modulation, loadings)
    scores = trial_sources.scores(start.seen, sources.fft, sources.places.clocks)
    own_noise = sources.leverage(start.seen.precision) @ fit.found.sites.phases
    scores = replace(scores, match=scores.match - own_noise)
    return modulation, trial_sources, refit_trials(fit, prior, scores, design, problem.terms)
