"""Reading contrasts and templates in each trial, with a filter that slides along it.

Amplitudes are not shrunk, since shrinking toward the mean of two conditions would erase their
difference.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .. import Array
from ..bases import Grid, advance, rebase
from ..noise.background import mix, trial_weights
from ..problem import (
    AdaptiveModel,
    Estimate,
    Linear,
    Moments,
    Peak,
    Readings,
    Target,
    Trials,
)
from ..response.average import main_peak
from ..response.draws import window_times
from ..response.latency import LatencyPosterior, Likelihood
from ..response.measures import amplitude_filters, reader
from ..statistics.regression import Evidence
from .contrasts import Difference
from .templates import InnerProduct, Template

DELAYS = np.linspace(-0.5, 0.5, 61)  # in windows
LEAST_READ = 0.05  # of a wave's size, however much the doubt about its delay blurs the filter
CONTRAST_SHARE = 0.5  # of the trials, which are expected to hold a contrast


class Separating(AdaptiveModel, Protocol):
    """A model that separates its components."""

    def coupling(self, index: int) -> Array:
        """Give a target's value at each channel, at its peak in a typical trial."""

    def waveshape(self, index: int, times: Array) -> Array:
        """Give a target's time course in a typical trial, with a peak of 1."""


@dataclass(frozen=True, kw_only=True)
class Gains:
    """Each trial's size relative to its template, free of shrinkage."""

    values: Array  # (n_trials,)
    variances: Array  # (n_trials,)
    weights: Array  # (n_trials, n_delays), of the delays at which they are read


@dataclass(frozen=True, kw_only=True)
class Match:
    """How some trials match their templates."""

    folds: Array  # (n_trials,), the index of each one's template
    heights: Array  # (n_trials,), that template's amplitude
    likelihood: Likelihood
    posterior: LatencyPosterior
    gains: Gains

    @property
    def amplitudes(self) -> Moments:
        """The unshrunk amplitudes, with their sampling variance."""
        return Moments(self.heights * self.gains.values, self.heights**2 * self.gains.variances)

    @property
    def lags(self) -> Array:
        """The mean delay at which each trial is read, in seconds."""
        return self.gains.weights @ self.likelihood.delays


@dataclass(frozen=True, kw_only=True)
class MatchedFilter:
    """A fitted contrast or template."""

    inner: InnerProduct
    average: Array  # (n_whitened, n_times), of the fitted trials
    trace: Array  # (n_times,), and at the channel
    power: float | None  # see `trial_weights`
    templates: list[Template]  # for each fold, and last for new trials
    references: Array  # (n_templates, n_freqs, n_whitened), where amplitudes count from
    extremes: Array  # (n_templates, 2), the peak and trough at which the channel alone is read
    keys: Array  # of the fitted trials
    folds: Array  # (n_fitted,)
    difference: Difference | None = None  # of the fitted trials
    # The mean and SD of the delays, and those of the gains, as `Likelihood.posterior` takes them.
    prior: tuple[float, float, float, float] = (0.0, 1.0, 0.0, 1.0)
    amplitude: float = 0.0  # of a typical trial
    mean: float = 0.0  # of the fitted amplitudes
    p: float = 1.0

    @property
    def waveshape(self) -> Array:
        """The spectrum at the channel, with an amplitude of 1."""
        return self.templates[-1].windowed @ self.inner.row

    @property
    def unit_map(self) -> Array:
        """The map at the peak of a wave whose amplitude is 1."""
        template, inner = self.templates[-1], self.inner
        return (
            inner.noise.colourer
            @ inner.fft.at(template.windowed, np.array([template.wave.peak]))[:, 0]
        )

    def weigh(self, trials: Trials) -> tuple[Array, Array]:
        """Return the trials times the noise's precision, on the target's clock, and their weights.

        The shapes are (n_freqs, n_whitened, n_trials) and (n_trials,).
        """
        inner, noise, fft = self.inner, self.inner.noise, self.inner.fft
        deviations = mix(noise.whitener, trials.data) - self.average[:, None]
        data = fft.solve(noise.temporal, deviations)
        if not inner.target.contrast:
            data += (fft.periodic(self.average) * inner.precision)[..., None]
        data *= fft.event_phases(trials.delays)[:, [inner.target.clock]].conj()
        white = noise.temporal.whiten(deviations)
        weights = trial_weights(np.vecdot(white, white).mean(axis=0), self.power)
        return data, trials.present * noise.efficiency * weights

    def scan(self, data: Array, weights: Array, folds: Array) -> Likelihood:
        """Slide the filter of each trial's fold along it. Gains count in the template's size."""
        delays = np.ptp(self.inner.target.window) * DELAYS
        readings = np.zeros((len(folds), len(delays)))
        energy = np.zeros((len(folds), 1))
        for fold in np.unique(folds):
            matched = self.templates[fold].filter
            rows = folds == fold
            products = matched.conj()[:, None] @ (
                data[..., rows] - self.references[fold, ..., None]
            )
            readings[rows] = (products[:, 0].T @ self.inner.fft.phases(-delays)).real
            energy[rows] = weights[rows, None] / self.inner(matched, matched)
        return Likelihood(delays, energy * readings, energy)

    def match(self, likelihood: Likelihood, folds: Array) -> Match:
        """Combine the trials' ``likelihood`` with the prior, and read their gains.

        A difference wave is as wide as its jitter makes it, and is read where it lies. A
        template may be early or late for this recording, and follows each trial.
        """
        inner, template = self.inner, self.templates[-1]
        posterior = likelihood.posterior(*self.prior)
        energy = likelihood.energy[:, 0] + 1e-300
        if inner.target.contrast:
            weights = np.tile(np.isclose(DELAYS, 0), (len(energy), 1)).astype(float)
        else:
            weights = posterior.weights
            blur = abs(weights @ inner.fft.phases(likelihood.delays).T) ** 2
            response = np.vecdot(template.filter, inner.precision * template.wave.spectra).real
            energy = energy * np.maximum(blur @ response, LEAST_READ)
        values = np.vecdot(weights, likelihood.score) / energy
        return Match(
            folds=folds,
            heights=np.array([x.wave.amplitude for x in self.templates])[folds],
            likelihood=likelihood,
            posterior=posterior,
            gains=Gains(values=values, variances=1 / energy, weights=weights),
        )

    def latencies(self, match: Match) -> Moments:
        """Return the posterior of the trials' latencies."""
        centre, jitter, _, _ = self.prior
        delays = match.likelihood.delays
        rounding = (delays[1] - delays[0]) ** 2 / 12
        delay, variance = match.posterior.moments(delays, rounding)
        typical = np.array([x.wave.latency for x in self.templates])[match.folds]
        shared = np.array([x.wave.latency_variance for x in self.templates])[match.folds]
        linear = Linear(delay - centre, variance, jitter**2)
        return Moments(typical + delay, variance, shared, linear)

    def shifts(self, match: Match) -> Evidence:
        """Return what each trial says of its delay, from its own fold's template."""
        linear = self.latencies(match).linear
        assert linear is not None
        errors, variances = linear.mean[:, None], linear.variance[:, None, None]
        return Evidence.of_posterior(errors, variances, np.array([[linear.prior]]), np.ones(1))

    def shrunk_amplitudes(self, match: Match) -> Moments:
        """Return the posterior of the trials' amplitudes, which gives their spread."""
        _, _, gain, spread = self.prior
        gains, heights = match.gains, match.heights
        kept = spread**2 / (spread**2 + gains.variances)
        linear = Linear(kept * (gains.values - gain), kept * gains.variances, spread**2)
        of_templates = np.array([x.amplitude_variance for x in self.templates])[match.folds]
        return Moments(
            mean=heights * (gain + linear.mean),
            variance=heights**2 * linear.variance,
            shared=of_templates * gains.values**2,
            linear=linear,
        )

    def make_up(self, data: Array, match: Match, events: Array) -> Array:
        """Raise the estimates ``data`` until their channel shows each trial's amplitude.

        ``events`` (n_trials,) are the delays of the target's clock. Returns the factors
        (n_freqs, n_trials) that move the wave to its place in each trial.
        """
        inner, fft = self.inner, self.inner.fft
        phases = fft.phases(match.likelihood.delays) @ match.gains.weights.T
        phases *= fft.event_phases(events[:, None])[:, 0]
        lags = match.lags + np.nan_to_num(events)
        peaks = np.array([x.wave.peak for x in self.templates])[match.folds]
        troughs = np.array([x.wave.trough for x in self.templates])[match.folds]
        kept = np.array([x.kept for x in self.templates])[match.folds]
        kernels = inner.kernel(peaks + lags, troughs + lags) / kept[:, None]
        shown = np.vecdot(kernels, mix(inner.target.row, data) - self.trace)
        lacking = phases * (match.amplitudes.mean - self.mean - shown)
        for fold in np.unique(match.folds):
            wave = self.templates[fold].windowed @ inner.noise.colourer.T
            rows = match.folds == fold
            data[:, rows] += fft.inverse(wave[..., None] * lacking[:, None, rows])
        return phases

    def follow(self, waveforms: Array, residuals: Array, match: Match) -> Array:
        """Read each trial's amplitude at the channel alone, where a template puts its peak.

        For ``waveforms`` and ``residuals``, see `Peak` and `Readings`.
        """
        target, fft, wave = self.inner.target, self.inner.fft, self.templates[-1].wave
        times = window_times(target.window, fft.grid)
        weights = match.posterior.weights.T
        delays = np.broadcast_to(match.likelihood.delays[:, None], weights.shape)
        peaks = np.clip(wave.peak + delays, *target.window)
        troughs = np.clip(wave.trough + delays, *target.window)
        filters = amplitude_filters(peaks, troughs, weights, times, target)
        shape = target.sign * np.sign(wave.amplitude) * fft.at(self.waveshape, times)
        _, width = main_peak(shape, times, target.window)
        read = reader(target, fft.grid, width, self.inner.baseline)
        return np.vecdot(filters, waveforms + residuals @ read)

    def at_extremes(self, trials: Trials, match: Match) -> Array:
        """Read each trial's amplitude at the channel alone, where other folds put a contrast's."""
        target = self.inner.target
        events = np.nan_to_num(trials.delays[:, target.clock])
        peaks, troughs = self.extremes[match.folds].T + events
        deviations = mix(target.row, trials.data) - self.trace
        values = np.vecdot(self.inner.kernel(peaks, troughs), deviations)
        return values / self.templates[-1].kept + self.mean

    def read(self, trials: Trials, others: Array | float, estimate: Estimate, index: int) -> None:
        """Add the target to an ``estimate``, having read it without the ``others``."""
        inner, target, fft = self.inner, self.inner.target, self.inner.fft
        seen = trials.find(self.keys)
        folds = np.where(seen < 0, len(self.templates) - 1, self.folds[seen])
        alone = replace(trials, data=trials.data - others)
        match = self.match(self.scan(*self.weigh(alone), folds), folds)
        latency = self.latencies(match)
        amplitude = self.shrunk_amplitudes(match)
        unshrunk = match.amplitudes
        events = trials.delays[:, target.clock]
        phases = self.make_up(estimate.data, match, events)
        waves = fft.inverse(self.waveshape[:, None] * phases)

        # The component alone, and what it leaves of the raw trials, on its own clock.
        blur = fft.phases(match.likelihood.delays) @ match.posterior.weights.T
        own = (
            self.waveshape[:, None] * blur * (match.heights if target.contrast else amplitude.mean)
        )
        waveforms = fft.at(own, window_times(target.window, fft.grid))
        observed = rebase(mix(target.row, alone.data), inner.baseline)
        if target.clock:
            observed = advance(observed, fft.grid, np.nan_to_num(events))
        residuals = observed - fft.inverse(own)

        centre, jitter, gain, _ = self.prior
        snr = float(np.sqrt(np.median(match.likelihood.energy)))
        if target.contrast:
            at_channel = self.at_extremes(trials, match)
            log_odds = match.likelihood.log_odds(centre, jitter, CONTRAST_SHARE)
        else:
            at_channel = self.follow(waveforms, residuals, match)
            log_odds = match.posterior.log_evidence
            snr *= abs(gain)
        readings = Readings.of_peak(at_channel, residuals, self.shifts(match), models_delay=True)
        if self.difference:
            labels = self.difference.labels[seen] * (seen >= 0)
            readings = replace(readings, labels=labels, scores=self.difference.scores[:, seen])

        trace = rebase(mix(target.row, estimate.data), inner.baseline)
        estimate.peaks[index] = Peak(
            latency=latency,
            amplitude=amplitude,
            trace=Moments(trace, unshrunk.variance[:, None] * waves**2),
            log_odds=log_odds,
            snr=snr,
            p=self.p,
            noise=inner.noise.at(target.row[None]).acov[0],
            unshrunk=unshrunk,
            switching=0.0,
            order=np.zeros(0, int),
            waveforms=waveforms,
            readings=readings,
        )
        estimate.points[index] = np.clip(latency.mean, *target.window), unshrunk.mean
        typical_peak = self.amplitude * target.row @ self.unit_map
        estimate.waves[index] = waves * (unshrunk.mean / (typical_peak + 1e-300))[:, None]


def other_peaks(
    model: Separating, waves: dict[int, Array], target: Target, grid: Grid
) -> Array | float:
    """Sum the separated ``waves`` that a template is read without: all but its own peak."""
    total: Array | float = 0.0
    if target.contrast:
        return total
    times = window_times(target.window, grid)
    for index, wave in waves.items():
        coupling = model.coupling(index)
        peaks_inside = 0 < model.waveshape(index, times).argmax() < len(times) - 1
        if not (peaks_inside and target.sign * target.row @ coupling > 0):
            total = total + np.multiply.outer(coupling, wave)
    return total


@dataclass(frozen=True)
class Filtered:
    """A model of the peaks, with a matched filter for each of the other targets."""

    model: Separating
    filters: dict[int, MatchedFilter]

    def coupling(self, index: int) -> Array:
        """Give a target's value at each channel, at its peak in a typical trial."""
        if index not in self.filters:
            return self.model.coupling(index)
        return self.filters[index].unit_map * self.filters[index].amplitude

    def waveshape(self, index: int, times: Array) -> Array:
        """Give a target's time course in a typical trial, with a peak of 1."""
        if index not in self.filters:
            return self.model.waveshape(index, times)
        matched = self.filters[index]
        return matched.inner.fft.at(
            matched.waveshape / (matched.inner.target.row @ matched.unit_map), times
        )

    def predict(self, design: Array, delays: Array) -> Array:
        """Return the mean response; see `AdaptiveModel`."""
        return self.model.predict(design, delays)

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate the peaks, then make up what the estimate lacks of each other target."""
        estimate = self.model.estimate(trials)
        peaks = dict(estimate.waves)
        for index, matched in sorted(self.filters.items(), key=lambda x: x[1].inner.target.window):
            others = other_peaks(self.model, peaks, matched.inner.target, matched.inner.fft.grid)
            matched.read(trials, others, estimate, index)
        return estimate
