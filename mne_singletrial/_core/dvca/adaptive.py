"""Adaptive dVCA: the stages of its fit, and the fitted model.

Begin with `fit_decomposition`. ``doc/dvca_model.rst`` has the equations, and a map of this folder.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..bases import advance
from ..linear.probe import Unshrinking, fit_probe
from ..noise.background import mix
from ..noise.whitening import channel_basis
from ..problem import Estimate, Problem, Trials
from .details import with_details
from .e_step import propagate
from .em import Solution, expectation_maximisation
from .fit_readout import fit_readout
from .initialize import Setup, initial_sources, initialize, sharpened
from .likelihood import Observations, Scores
from .modulation import TrialSources, modulate
from .naming import NamedPeak, claim, coincide, distinct
from .parameters import Parameters, TrialPosterior
from .posterior import Sites
from .readout import PeakReadout
from .residual import fit_residual, update_remainder

EARLY = 6  # iterations under the first noise, which still holds the response's variation
MAX_RESTARTS = 2  # on clean trials, the second noise still holds response
SETTLED = 2.5  # a ratio of whitened energies, above which the former noise held response
# New trials get enough sweeps of the E step to come as far as the fit has brought its own.
N_PASSES = 2  # their padding and their weights need a first estimate
SWEEPS_PER_PASS = 4

Progress = Callable[[range], Iterable[int]]


@dataclass(frozen=True, kw_only=True)
class Decomposition:
    """A fitted dVCA model. In the methods, ``index`` is that of a target."""

    parameters: Parameters
    fingerprints: Array  # (n_fitted,), fingerprints of the fitted trials
    sites: Sites  # of the fitted trials, each from sources that leave it out
    readouts: dict[int, PeakReadout]  # by the index of the target
    interference: Array  # (n_maps, n_channels), projected out of the fit
    convergence: list[float]  # see `Solution.changes`
    log_evidence: list[float]  # in each iteration of the last run of EM (Eq. 12)

    def coupling(self, index: int) -> Array:
        """Return a target's value at each channel at its peak in a typical trial, (n_channels,)."""
        return self.readouts[index].coupling

    def waveshape(self, index: int, times: Array) -> Array:
        """Return a target's time course at ``times`` in a typical trial, with a peak of 1."""
        return self.parameters.fft.at(self.readouts[index].waveshape, times)

    def predict(self, design: Array, delays: Array) -> Array:
        """Return the mean response (n_channels, n_rows, n_times) at rows of known predictors.

        ``design`` and ``delays`` are as in `Trials`.
        """
        model = self.parameters
        residual = model.residual
        events = model.fft.event_phases(delays)[:, model.lock_indices]
        phases = Sites.empty(model.prior.of_trials(design), model.fft, events).phases
        sources = model.trial_sources(design, whitened=np.zeros(0))  # no loading is inferred
        signal = sources.signal(phases, model.fft) + residual.remainder.mean[:, None]
        if residual.effects:
            signal += design @ mix(residual.noise.whitener, residual.effects.waves)
        return mix(residual.noise.unwhitener, signal)

    def score(
        self, trials: Trials, whitened: Array, sources: TrialSources, phases: Array
    ) -> Scores:
        """Return the likelihood of trials (Eq. 8), with the weights and padding of ``phases``."""
        model = self.parameters
        flat_spectra, flat_phases = sources.flattened(phases)
        residuals = whitened - model.fft.superpose(flat_spectra, flat_phases)
        weights = model.residual.posterior(residuals, trials)[0].weights[0, :, 0]
        noise = model.residual.noise.temporal
        observations = Observations.of(model.fft, noise, residuals, weights, trials)
        observations = observations.plus(flat_spectra, flat_phases)
        return sources.scores(observations, model.fft, model.lock_indices)

    def infer(
        self, trials: Trials, whitened: Array, sources: TrialSources
    ) -> tuple[Sites, dict[int, Array]]:
        """Return the trials' sites, and their log odds (n_trials,) of holding each target's peak.

        A fitted trial keeps what the fit found, since the final sources do not leave it out.
        """
        model = self.parameters
        fitted_indices = trials.find(self.fingerprints)
        is_new = fitted_indices < 0
        prior = model.prior.of_trials(trials.design)
        events = model.fft.event_phases(trials.delays)[:, model.lock_indices]
        sites = Sites.empty(prior, model.fft, events).recall(self.sites, fitted_indices)
        log_odds = {index: x.log_odds[fitted_indices] for index, x in self.readouts.items()}
        if not is_new.any():
            return sites, log_odds

        for _ in range(N_PASSES):
            scores = self.score(trials, whitened, sources, sites.phases)
            for _ in range(SWEEPS_PER_PASS):
                sites, _log_evidence = propagate(sites, prior, scores)
                sites = sites.recall(self.sites, fitted_indices)
        for index, readout in self.readouts.items():
            detected = readout.detect(scores, sites.phases, model.prior, trials.design)
            log_odds[index][is_new] = detected[is_new]
        return sites, log_odds

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate the signal of the trials, and the posterior of each target."""
        model = self.parameters
        noise = model.residual.noise
        prior = model.prior.of_trials(trials.design)
        whitened = mix(noise.whitener, trials.data)
        sources = model.trial_sources(trials.design, whitened)
        sites, log_odds = self.infer(trials, whitened, sources)

        signal = sources.signal(sites.phases, model.fft)
        remainder, predicted = model.residual.posterior(whitened - signal, trials)
        signal += predicted
        signal += remainder.estimate
        posterior = TrialPosterior(
            trials=trials,
            prior=prior,
            sources=sources,
            phases=sites.phases,
            means=sites.means(prior),
            covariances=sites.covariance(prior, model.information),
            remainder=remainder,
            predicted=predicted,
            signal=signal,
        )
        estimate = Estimate(mix(noise.unwhitener, signal))
        for index, readout in self.readouts.items():
            finding, latencies = readout.peak(model, posterior, log_odds[index])
            estimate.findings[index] = finding
            estimate.points[index] = latencies, finding.amplitude.mean
            estimate.waves[index] = readout.waves(model, sites.phases)
        return estimate


def target_traces(problem: Problem) -> Array:
    """Return the trials at each target's channel, on its clock, (n_targets, n_trials, n_times)."""
    traces = mix(problem.channel_weights, problem.trials.data)
    for index, target in enumerate(problem.targets):
        if target.lock_index:
            event_times = problem.trials.delays[:, target.lock_index]
            traces[index] = advance(traces[index], problem.grid, event_times)
    return traces


def restart(
    problem: Problem, basis: Array, setup: Setup, solution: Solution, energy_ratio: float
) -> Setup:
    """Learn the noise from what the sources leave, and begin again from their sharper peaks.

    The last restart raised the sources' whitened energy by ``energy_ratio``. The variance of their
    errors is taken to be that many times less than the ``solution`` says.
    """
    fft = solution.sources.fft
    sites = solution.expectations.sites
    unwhitener = setup.residual.noise.unwhitener
    spectra = solution.sources.spectra @ unwhitener.T  # at the recorded channels
    maps = unwhitener @ solution.sources.maps.mean[:, : solution.sources.n_sources]

    phase_variance = np.maximum(sites.power - abs(sites.phases) ** 2, 0).mean(axis=2, keepdims=True)
    errors = fft.inverse((spectra * np.sqrt(phase_variance / energy_ratio)).mT)
    residuals = problem.trials.data - fft.superpose(spectra, sites.phases)
    residual, observations = fit_residual(
        problem, fft, basis, setup.interference, residuals, errors
    )

    whitener = residual.noise.whitener
    observations = observations.plus(spectra @ whitener.T, sites.phases)
    sources = initial_sources(sharpened(solution.sources), fft, whitener @ maps, setup.named)
    return replace(setup, residual=residual, observations=observations, sources=sources)


def fit_sources(
    problem: Problem, peaks: list[NamedPeak], max_iter: int, tol: float, progress: Progress
) -> tuple[Setup, Solution]:
    """Run EM under the noise of the raw trials, and then under that which the sources leave."""
    basis = channel_basis(problem.trials.data, problem.background)
    setup = initialize(problem, basis, peaks)
    solution = expectation_maximisation(setup, problem.terms, None, min(max_iter, EARLY), tol)
    energy_ratio = 1.0
    for n_restarts in progress(range(MAX_RESTARTS)):
        if n_restarts == 0 or energy_ratio > SETTLED:
            previous_energy = solution.energy
            setup = restart(problem, basis, setup, solution, energy_ratio)
            solution = expectation_maximisation(setup, problem.terms, solution, max_iter, tol)
            energy_ratio = solution.energy / (previous_energy + 1e-300)
    return setup, solution


def fit_parameters(
    problem: Problem, setup: Setup, solution: Solution, spectra: Array, unshrinking: Unshrinking
) -> tuple[Parameters, Solution]:
    """Complete the model around the sources' final ``spectra``, with Eq. 19 and 20.

    Also returns the solution, whose posteriors are new if a design modulates the sources.
    """
    fft = solution.sources.fft
    modulation, trial_sources, solution = modulate(problem, setup, solution, spectra)
    flat_spectra, flat_phases = trial_sources.flattened(solution.phases)
    residual = update_remainder(
        setup.residual,
        problem,
        fft,
        flat_spectra,
        flat_phases,
        unshrinking.spread(problem.channel_weights),
    )
    model = Parameters(
        fft=fft,
        spectra=spectra,
        lock_indices=solution.sources.places.lock_indices,
        prior=solution.prior,
        information=solution.scores.information(solution.expectations.products),
        residual=residual,
        baseline=problem.baseline,
        modulation=modulation,
    )
    return model, solution


def fit_decomposition(
    problem: Problem, max_iter: int, tol: float, progress: Progress = iter
) -> Decomposition:
    """Fit adaptive dVCA. ``max_iter`` and ``tol`` are those of each run of EM."""
    targets = problem.targets
    design = problem.trials.design

    # Each target's channel, taken alone, shows where its peak is.
    detectors = []
    unshrinking = Unshrinking.nowhere(problem)
    if targets:
        traces = target_traces(problem)
        probe = fit_probe(problem, traces, detailed=True)
        detectors = probe.detectors
        unshrinking = probe.unshrinking
        channels = probe.model.unshrunk(traces, design, unshrinking)
    # Matched filters read the other targets, such as contrasts, after this fit.
    peak_targets = [index for index, target in enumerate(targets) if not target.is_matched]
    peaks = [NamedPeak(targets[i], detectors[i].centre, detectors[i].width) for i in peak_targets]
    kept, peak_indices = distinct([peak.target for peak in peaks], coincide(peaks))
    peaks = [peaks[index] for index in kept]

    setup, solution = fit_sources(problem, peaks, max_iter, tol, progress)
    noise = setup.residual.noise
    claims = claim(peaks, setup.named, solution.sources, solution.prior, noise.unwhitener)
    named_sources = [(x.source, peak.target) for x, peak in zip(claims, peaks, strict=True)]
    spectra = with_details(solution, noise, named_sources)
    model, solution = fit_parameters(problem, setup, solution, spectra, unshrinking)

    readouts = {}
    for index, peak_index in zip(peak_targets, peak_indices, strict=True):
        target = targets[index]
        peak_claim = claims[peak_index]
        if target.amplitude != "peak":  # a measure of all that is in the window
            peak_claim = replace(peak_claim, excluded=np.zeros(0, int))
        twin = setup.twins[peak_claim.source]
        channel = channels.pick(index)
        readouts[index] = fit_readout(
            target, detectors[index], channel, peak_claim, twin, model, solution, design
        )
    return Decomposition(
        parameters=model,
        fingerprints=problem.trials.fingerprints,
        sites=solution.expectations.sites,
        readouts=readouts,
        interference=setup.interference,
        convergence=solution.changes,
        log_evidence=solution.log_evidence,
    )
