"""Adaptive dVCA: the stages of its fit, and the fitted model. The manual has the equations."""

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
from .initialize import Start, initial_sources, initialize, sharpened
from .m_step import fit_residual, update_remainder
from .model import Observations, Sites
from .modulation import TrialSources, modulate
from .naming import claim, coincide, distinct
from .readout import Parameters, PeakReadout, TrialPosterior, fit_readout

EARLY = 6  # iterations under the first noise, which still holds the response's variation
NEW_STEPS = 8  # E steps, which bring a new trial as far as the fit has brought its own
SETTLED = 2.5  # a gain in whitened energy, above which the noise held response and is learned again


@dataclass(frozen=True, kw_only=True)
class Decomposition:
    """A fitted dVCA model."""

    parameters: Parameters
    keys: Array  # of the fitted trials
    sites: Sites  # theirs, each from sources that leave it out
    readouts: dict[int, PeakReadout]  # by target
    interference: Array  # (n_maps, n_channels), projected out of the fit
    convergence: list[float]
    log_evidence: list[float]

    def coupling(self, index: int) -> Array:
        """Give a target's value at each channel, at its peak in a typical trial."""
        return self.readouts[index].coupling

    def waveshape(self, index: int, times: Array) -> Array:
        """Give a target's time course in a typical trial, with a peak of 1."""
        return self.parameters.fft.at(self.readouts[index].waveshape, times)

    def predict(self, design: Array, delays: Array) -> Array:
        """Return the mean response (n_channels, n_rows, n_times) at rows of `Trials` arrays."""
        model, residual = self.parameters, self.parameters.residual
        events = model.fft.event_phases(delays)[:, model.clocks]
        phases = Sites.empty(model.prior.of_trials(design), model.fft, events).phases
        sources = model.trial_sources(design, np.zeros(0))
        signal = model.fft.superpose(*sources.flattened(phases)) + residual.remainder.mean[:, None]
        if residual.effects:
            signal += design @ mix(residual.noise.whitener, residual.effects.waves)
        return mix(residual.noise.colourer, signal)

    def infer(
        self, trials: Trials, white: Array, sources: TrialSources
    ) -> tuple[Sites, dict[int, Array]]:
        """Return the sites and each target's log odds. Only new trials need inference."""
        model, places = self.parameters, trials.find(self.keys)
        fft, residual, new = model.fft, model.residual, places < 0
        prior = model.prior.of_trials(trials.design)
        events = fft.event_phases(trials.delays)[:, model.clocks]
        sites = Sites.empty(prior, fft, events).recall(self.sites, places)
        log_odds = {index: x.log_odds[places] for index, x in self.readouts.items()}
        if not new.any():
            return sites, log_odds

        for _ in range(2):  # the padding and the weights need a first estimate
            flattened = sources.flattened(sites.phases)
            left = white - fft.superpose(*flattened)
            weights = residual.posterior(left, trials)[0].weights[0, :, 0]
            observations = Observations.of(fft, residual.noise.temporal, left, weights, trials)
            scores = sources.scores(observations.plus(*flattened), fft, model.clocks)
            for _ in range(NEW_STEPS // 2):
                sites = propagate(sites, prior, scores)[0].recall(self.sites, places)
        for index, readout in self.readouts.items():
            detected = readout.detect(scores, sites.phases, model.prior, trials.design)
            log_odds[index][new] = detected[new]
        return sites, log_odds

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate the trials, and the posterior of each target."""
        model = self.parameters
        noise, prior = model.residual.noise, model.prior.of_trials(trials.design)
        white = mix(noise.whitener, trials.data)
        sources = model.trial_sources(trials.design, white)
        sites, log_odds = self.infer(trials, white, sources)
        signal = model.fft.superpose(*sources.flattened(sites.phases))
        remainder, predicted = model.residual.posterior(white - signal, trials)
        signal += predicted
        signal += remainder.estimate
        posterior = TrialPosterior(
            trials=trials,
            prior=prior,
            sources=sources,
            phases=sites.phases,
            means=sites.joint(prior)[0],
            covariances=sites.covariance(prior, model.information),
            remainder=remainder,
            predicted=predicted,
            signal=signal,
        )
        estimate = Estimate(mix(noise.colourer, signal))
        for index, readout in self.readouts.items():
            peak, latency, wave = readout.read(model, posterior, log_odds[index])
            estimate.peaks[index] = peak
            estimate.points[index] = latency, peak.amplitude.mean
            estimate.waves[index] = wave
        return estimate


def restart(problem: Problem, basis: Array, start: Start, fit: Solution, gain: float) -> Start:
    """Learn the noise from what the sources leave, and begin again with their sharper peaks.

    The last new noise has raised their whitened energy by ``gain``, so their errors were less.
    """
    fft, colourer, sites = fit.sources.fft, start.residual.noise.colourer, fit.found.sites
    spectra, maps = fit.sources.spectra @ colourer.T, colourer @ fit.sources.maps.mean
    variance = np.maximum(sites.power - abs(sites.phases) ** 2, 0).mean(axis=2, keepdims=True)
    errors = fft.inverse((spectra * np.sqrt(variance / gain)).mT)
    residuals = problem.trials.data - fft.superpose(spectra, sites.phases)
    residual, seen = fit_residual(problem, fft, basis, start.interference, residuals, errors)
    whitener, places = residual.noise.whitener, sharpened(fit.sources)
    seen = seen.plus(spectra @ whitener.T, sites.phases)
    sources = initial_sources(places, fft, whitener @ maps[:, : len(places)], start.named)
    return replace(start, residual=residual, seen=seen, sources=sources)


def fit_decomposition(
    problem: Problem, max_iter: int, tol: float, progress: Callable[[range], Iterable[int]] = iter
) -> Decomposition:
    """Fit under the noise of the raw trials, then under that which the sources leave."""
    trials, targets = problem.trials, problem.targets
    basis, traces = channel_basis(trials.data, problem.background), mix(problem.rows, trials.data)
    for trace, target in zip(traces, targets, strict=True):
        if target.clock:
            trace[:] = advance(trace, problem.grid, trials.delays[:, target.clock])
    peaks = [index for index, target in enumerate(targets) if not target.is_matched]
    detectors, unshrinking = [], Unshrinking.nowhere(problem)
    if targets:
        probe = fit_probe(problem, traces, detailed=True)
        detectors, unshrinking = probe.detectors, probe.unshrinking
        channels = probe.model.unshrunk(traces, trials.design, unshrinking)
    pairs = [(targets[i], detectors[i]) for i in peaks]
    chosen, places = distinct([target for target, _ in pairs], coincide(pairs))
    start = initialize(problem, basis, pairs := [pairs[i] for i in chosen])

    named, early, gain = start.named, min(max_iter, EARLY), 1.0
    fit, history = expectation_maximisation(start, problem.terms, None, early, tol)
    for step in progress(range(2)):
        if not step or gain > SETTLED:
            start, energy = restart(problem, basis, start, fit, gain), np.sum(fit.sizes**2)
            fit, history = expectation_maximisation(start, problem.terms, fit, max_iter, tol)
            gain = np.sum(fit.sizes**2) / (energy + 1e-300)

    sources, sites = fit.sources, fit.found.sites
    claims = claim(pairs, named, sources, fit.prior, start.residual.noise.colourer)
    own = [(source, target) for (source, _), (target, _) in zip(claims, pairs, strict=True)]
    spectra = with_details(fit, start.residual.noise, own)
    trial_sources, modulation = TrialSources.of(spectra, None, trials.design[:, :0]), None
    if trials.design.size:
        modulation, trial_sources, fit = modulate(problem, start, fit, spectra)
        sites = fit.found.sites
    model = Parameters(
        fft=sources.fft,
        sources=spectra,
        clocks=sources.places.clocks,
        prior=fit.prior,
        information=fit.scores.information(fit.found.products),
        residual=update_remainder(
            start.residual,
            problem,
            sources.fft,
            *trial_sources.flattened(sites.phases),
            unshrinking.spread(problem.rows),
        ),
        baseline=problem.baseline,
        modulation=modulation,
    )
    readouts = {}
    for index, place in zip(peaks, places, strict=True):
        source, others = claims[place]
        if targets[index].amplitude != "peak":  # a measure of all that is in the window
            others = others[:0]
        alone = targets[index], detectors[index], channels.pick(index)
        readouts[index] = fit_readout(
            *alone, source, start.twins[source], others, model, fit, trials.design
        )
    return Decomposition(
        parameters=model,
        keys=trials.keys,
        sites=sites,
        readouts=readouts,
        interference=start.interference,
        convergence=history.changes,
        log_evidence=history.log_evidence,
    )
