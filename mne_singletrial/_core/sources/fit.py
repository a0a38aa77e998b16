"""The stages of a fit: the noise and the sources, what a trial's predictors add, and readouts."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from .. import Array
from ..design import fit_effects
from ..fourier import FFTGrid
from ..linear.directions import variation_directions
from ..linear.prior import PriorFitter, learn
from ..noise.background import deviations, mix
from ..noise.whitening import channel_basis
from ..problem import Problem, Target
from ..response.parameters import GAINS, diagonals
from ..response.smoothing import denoise
from .components import fit_readouts
from .details import with_details, with_effect_details, with_own_changes, with_window_levels
from .em import EM, Run, Solution
from .extension import fit_extension
from .likelihood import Observations
from .m_step import Dictionary, Statistics
from .model import SourceModel
from .places import place_sources
from .prior import DesignPrior, expected_prior
from .prior_step import fit_design_prior
from .residual import Residual, fit_residual, relearn_axes

MAX_ITER = 200
TOL = 0.005
MISSED = 1 / 5  # of a typical change of the response, that the sources are expected to miss
EARLY = 4  # iterations under the first noise, which still holds the response's variation
MAX_RESTARTS = 2  # on clean trials, the second noise still holds response
SETTLED = 2.5  # a ratio of whitened energies, above which the former noise held response

Progress = Callable[[range], Iterable[int]]


def first_run(
    problem: Problem, fft: FFTGrid, basis: Array, peaks: list[Target]
) -> tuple[EM, Residual]:
    """Learn the noise from the raw trials, and place the sources."""
    residual, observations = fit_residual(problem, fft, basis, problem.trials.data, None)
    average = fft.periodic(residual.remainder.mean)[:, None]
    observations = observations.plus(average, np.ones((1, 1, 1)))

    mean = denoise(
        residual.remainder.mean, residual.noise.temporal, len(observations.weights), pooled=True
    )
    energy = np.sum(residual.noise.temporal.whiten(mean[:, None]) ** 2, axis=(0, 1))
    places = place_sources(peaks, energy, fft.grid, len(mean))
    dictionary = Dictionary.of(places, np.arange(len(places)) < len(peaks), fft)
    em = EM(observations=observations, fft=fft, places=places, dictionary=dictionary)
    return em, residual


def whitened_energy(solution: Solution, observations: Observations) -> float:
    """Return the sum of the sources' whitened energies."""
    return (
        float(np.sum(abs(solution.sources.spectra) ** 2 * observations.precision[:, None])) + 1e-300
    )


def refit_noise(
    problem: Problem, basis: Array, em: EM, residual: Residual, solution: Solution, ratio: float
) -> tuple[EM, Residual]:
    """Learn the noise from what the sources leave.

    The last such step raised the sources' whitened energy by ``ratio``. The variance of their
    errors is taken to be that many times less than the ``solution`` says.
    """
    spectra = solution.sources.spectra @ residual.noise.unwhitener.T  # at the recorded channels
    variances = diagonals(solution.expectations.errors).real / em.observations.weights.sum()
    errors = em.fft.inverse((spectra * np.sqrt(variances / ratio)[..., None]).mT)
    residuals = problem.trials.data - em.fft.superpose(spectra, solution.phases)
    residual, observations = fit_residual(problem, em.fft, basis, residuals, errors)
    observations = observations.plus(spectra @ residual.noise.whitener.T, solution.phases)
    return replace(em, observations=observations), residual


def alternate(
    problem: Problem, peaks: list[Target], max_iter: int, tol: float, progress: Progress
) -> tuple[EM, Residual, Run]:
    """Run EM under the noise of the raw trials, and then under that which the sources leave."""
    basis = channel_basis(problem.trials.data, problem.background)
    fft = FFTGrid.around(problem.grid, np.nanmax(abs(problem.trials.delays)))
    em, residual = first_run(problem, fft, basis, peaks)
    weights = np.array([peak.channel_weights @ residual.noise.unwhitener for peak in peaks])
    run = em.run(em.focused(em.start(), weights), min(max_iter, EARLY), tol)

    ratio = 1.0
    for n_restarts in progress(range(MAX_RESTARTS)):
        if n_restarts == 0 or ratio > SETTLED:
            energy = whitened_energy(run.solution, em.observations)
            em, residual = refit_noise(problem, basis, em, residual, run.solution, ratio)
            run = em.run(run.solution, max_iter, tol)
            ratio = whitened_energy(run.solution, em.observations) / energy
    return em, residual, run


def with_expectations(
    model: SourceModel, problem: Problem, em: EM, prior: PriorFitter | None
) -> SourceModel:
    """Learn what the design, and then a method's ``prior``, expect of the delays and gains."""
    trials = problem.trials
    likelihood = model.likelihood(trials)
    if trials.design.size:
        expected = expected_prior(em.places)
        design_prior = fit_design_prior(
            likelihood, model.prior, expected, trials.design, problem.terms
        )
        model = replace(model, design_prior=design_prior)
    if prior is None:
        return model
    priors = model.design_prior.of_trials(trials.design)
    covariance = model.design_prior.unexplained.covariance
    extension = fit_extension(prior, trials, covariance, priors, likelihood.posterior(priors))
    return replace(model, extension=extension)


def with_remainder(
    model: SourceModel, problem: Problem, residual: Residual, prior: PriorFitter | None
) -> SourceModel:
    """Fit the remainder, and a design's waves, to what the finished sources leave (Eq. 14)."""
    trials, noise = problem.trials, model.noise
    phases = model.parameters(trials)[0].posterior.phases(model.fft) * model.events(
        trials.design, trials.delays
    )
    residuals = mix(noise.whitener, trials.data)
    residuals -= model.fft.superpose(model.spectra, phases)

    mean = denoise(residuals.mean(axis=1), noise.temporal, len(trials.clean), pooled=True)
    mean = with_window_levels(mean, model, residuals.mean(axis=1))
    effects = None
    if trials.design.size:
        effects = fit_effects(residuals, trials.design, problem.terms, noise.temporal, pooled=True)
        effects = with_effect_details(effects, model, problem, residuals)
    remainder = relearn_axes(residual.remainder, residuals, problem)
    remainder = replace(remainder, mean=mean)
    model = with_own_changes(model, trials, residuals)
    if prior is None:
        return replace(model, remainder=remainder, effects=effects)

    # What the sources miss may drift or have kinds too, as a change of the whole response.
    if effects:
        residuals -= effects.predict(residuals, trials.design)
    response = mean + model.fft.inverse(phases.mean(axis=2)[:, None] @ model.spectra)[0]
    directions = noise.temporal.pass_band(
        variation_directions(response, problem.grid.times, problem.windows)
    )
    directions = np.concatenate([MISSED * directions, remainder.directions], axis=1)
    remainder = learn(remainder, directions, noise.temporal, deviations(residuals))
    return replace(
        model, remainder=prior(remainder, replace(trials, data=residuals)), effects=effects
    )


def fit_sources(
    problem: Problem,
    *,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    separate: bool = False,
    prior: PriorFitter | None = None,
    progress: Progress = iter,
) -> SourceModel:
    """Fit the sources to all channels of a problem, with a readout for each peak.

    Parameters
    ----------
    problem : Problem
        The trials. Targets that a matched filter reads get no source.
    max_iter, tol
        Those of each run of EM.
    separate : bool
        Whether a peak is read without the other named ones.
    prior : callable | None
        It fits a linear prior to the delays and gains. Without one, trials are independent.
    progress : callable
        It wraps the range of the runs.
    """
    # The sources are in an order of their own, so that the user's changes nothing.
    peaks = [item for item in enumerate(problem.targets) if not item[1].is_matched]
    peaks.sort(key=lambda item: item[1].order)
    em, residual, run = alternate(problem, [peak for _, peak in peaks], max_iter, tol, progress)

    solution = run.solution
    scores = em.scores(solution.sources.spectra, solution.overdispersion)
    no_effects = np.zeros((len(problem.terms), len(solution.prior.mean)))
    model = SourceModel(
        fft=em.fft,
        baseline=problem.baseline,
        noise=residual.noise,
        spectra=solution.sources.spectra,
        lock_indices=em.places.lock_indices,
        loadings=no_effects[:, GAINS],
        prior=solution.prior,
        information=scores.information(solution.expectations.products),
        overdispersion=solution.overdispersion,
        fingerprints=problem.trials.fingerprints,
        sites=solution.expectations.sites,
        design_prior=DesignPrior(solution.prior, no_effects),
        extension=None,
        remainder=residual.remainder,
        effects=None,
        readouts={},
        convergence=run.changes,
        log_evidence=run.log_evidence,
    )
    statistics = Statistics.of(em.observations, solution.expectations)
    model = with_details(model, [peak for _, peak in peaks], statistics)
    model = with_expectations(model, problem, em, prior)
    model = replace(model, readouts=fit_readouts(model, problem, dict(peaks), separate))
    return with_remainder(model, problem, residual, prior)
