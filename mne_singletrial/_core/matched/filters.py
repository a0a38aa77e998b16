"""Reading contrasts and templates in each trial, with a filter that slides along it.

Amplitudes are not shrunk, since shrinking toward the mean of two conditions would erase their
difference.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..bases import advance, rebase
from ..noise.background import mix, trial_weights
from ..problem import Estimate, Finding, Linear, Moments, Trials
from ..response.average import main_peak
from ..response.draws import window_times
from ..response.latency import DelayGainPrior, LatencyPosterior, Likelihood
from ..response.measures import amplitude_filters, reader
from ..statistics.regression import Evidence
from .contrasts import Difference
from .inner_product import InnerProduct
from .templates import Template

DELAYS = np.linspace(-0.5, 0.5, 61)  # the candidates, in windows
LEAST_READ = 0.05  # of a wave's size, however much the doubt about its delay blurs the filter
CONTRAST_SHARE = 0.5  # of the trials, which are expected to hold a contrast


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
    trace: Array  # (n_times,), their average at the channel
    power: float | None  # see `trial_weights`
    templates: list[Template]  # for each fold, and last for new trials
    references: Array  # (n_templates, n_freqs, n_whitened), where amplitudes count from
    extremes: Array  # (n_templates, 2), the peak and trough at which the channel alone is read
    fingerprints: Array  # the `fingerprints` of the fitted trials
    folds: Array  # (n_fitted,)
    prior: DelayGainPrior  # of one kind
    difference: Difference | None = None  # of the fitted trials
    amplitude: float = 0.0  # of a typical trial
    mean: float = 0.0  # of the fitted amplitudes
    p: float = 1.0  # the chance that noise alone gives the fitted trials such an amplitude

    @property
    def waveshape(self) -> Array:
        """The spectrum (n_freqs,) at the channel, with an amplitude of 1."""
        return self.templates[-1].windowed @ self.inner.whitened_weights

    @property
    def unit_map(self) -> Array:
        """The map (n_channels,) at the peak of a wave whose amplitude is 1."""
        template = self.templates[-1]
        whitened_map = self.inner.fft.at(template.windowed, np.array([template.wave.peak]))[:, 0]
        return self.inner.noise.unwhitener @ whitened_map

    def weigh(self, trials: Trials) -> tuple[Array, Array]:
        """Return the trials times the noise's precision, on the target's clock, and their weights.

        The shapes are (n_freqs, n_whitened, n_trials) and (n_trials,).
        """
        inner = self.inner
        noise = inner.noise
        fft = inner.fft
        deviations = mix(noise.whitener, trials.data) - self.average[:, None]
        data = fft.solve(noise.temporal, deviations)
        if not inner.target.contrast:
            data += (fft.periodic(self.average) * inner.precision)[..., None]
        data *= fft.event_phases(trials.delays)[:, [inner.target.lock_index]].conj()
        white = noise.temporal.whiten(deviations)
        weights = trial_weights(np.vecdot(white, white).mean(axis=0), self.power)
        return data, trials.present * noise.efficiency * weights

    def scan(self, data: Array, weights: Array, folds: Array) -> Likelihood:
        """Return the likelihood of delay and gain, by sliding each trial's filter along it.

        ``data`` and ``weights`` are from `weigh`, and ``folds`` (n_trials,) index the templates.
        Gains count in the template's size.
        """
        delays = np.ptp(self.inner.target.window) * DELAYS
        readings = np.zeros((len(folds), len(delays)))
        energy = np.zeros((len(folds), 1))
        for fold in np.unique(folds):
            matched = self.templates[fold].filter
            rows = folds == fold
            deviations = data[..., rows] - self.references[fold, ..., None]
            products = matched.conj()[:, None] @ deviations
            readings[rows] = (products[:, 0].T @ self.inner.fft.phases(-delays)).real
            energy[rows] = weights[rows, None] / self.inner(matched, matched)
        return Likelihood(delays, energy * readings, energy)

    def match(self, likelihood: Likelihood, folds: Array) -> Match:
        """Combine the trials' ``likelihood`` with the prior, and read their gains.

        A difference wave is as wide as its jitter makes it, and is read where it lies. A
        template may be early or late for this recording, and follows each trial.
        """
        inner = self.inner
        template = self.templates[-1]
        posterior = likelihood.posterior(self.prior)
        energy = likelihood.energy[:, 0] + 1e-300
        if inner.target.contrast:
            weights = np.tile(np.isclose(DELAYS, 0), (len(energy), 1)).astype(float)
        else:
            weights = posterior.weights
            # Doubt about the delay blurs the filter, which then reads only a share of the wave.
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
        candidates = match.likelihood.delays
        rounding_variance = (candidates[1] - candidates[0]) ** 2 / 12
        delays, variances = match.posterior.moments(candidates, rounding_variance)
        waves = [template.wave for template in self.templates]
        template_latencies = np.array([wave.latency for wave in waves])[match.folds]
        shared_variances = np.array([wave.latency_variance for wave in waves])[match.folds]
        linear = Linear(delays - self.prior.mean_delay, variances, self.prior.delay_variance)
        return Moments(template_latencies + delays, variances, shared_variances, linear)

    def shifts(self, match: Match) -> Evidence:
        """Return what each trial says of its delay, from its own fold's template."""
        linear = self.latencies(match).linear
        assert linear is not None
        means = linear.mean[:, None]
        covariances = linear.variance[:, None, None]
        return Evidence.of_posterior(means, covariances, np.array([[linear.prior]]), np.ones(1))

    def shrunk_amplitudes(self, match: Match) -> Moments:
        """Return the posterior of the trials' amplitudes, which gives their spread."""
        prior = self.prior
        gains = match.gains
        reliability = prior.gain_variance / (prior.gain_variance + gains.variances)
        linear = Linear(
            mean=reliability * (gains.values - prior.mean_gain),
            variance=reliability * gains.variances,
            prior=prior.gain_variance,
        )
        height_variances = np.array([x.amplitude_variance for x in self.templates])[match.folds]
        return Moments(
            mean=match.heights * (prior.mean_gain + linear.mean),
            variance=match.heights**2 * linear.variance,
            shared=height_variances * gains.values**2,
            linear=linear,
        )

    def make_up(self, data: Array, match: Match, events: Array) -> Array:
        """Add the wave to ``data``, in place, until its channel shows each trial's amplitude.

        ``data`` (n_channels, n_trials, n_times) are the estimates, and ``events`` (n_trials,) the
        delays of the target's clock. Returns the factors (n_freqs, n_trials) that move the wave
        to its place in each trial.
        """
        inner = self.inner
        fft = inner.fft
        phases = fft.phases(match.likelihood.delays) @ match.gains.weights.T
        phases *= fft.event_phases(events[:, None])[:, 0]
        lags = match.lags + np.nan_to_num(events)
        peaks = np.array([x.wave.peak for x in self.templates])[match.folds]
        troughs = np.array([x.wave.trough for x in self.templates])[match.folds]
        kept = np.array([x.kept for x in self.templates])[match.folds]
        kernels = inner.kernel(peaks + lags, troughs + lags) / kept[:, None]
        shown = np.vecdot(kernels, mix(inner.target.channel_weights, data) - self.trace)
        lacking = phases * (match.amplitudes.mean - self.mean - shown)
        for fold in np.unique(match.folds):
            wave = self.templates[fold].windowed @ inner.noise.unwhitener.T
            rows = match.folds == fold
            data[:, rows] += fft.inverse(wave[..., None] * lacking[:, None, rows])
        return phases

    def follow(self, waveforms: Array, residuals: Array, match: Match) -> Array:
        """Read each trial's amplitude at the channel alone, where a template puts its peak.

        For ``waveforms`` and ``residuals``, see `Finding`.
        """
        target = self.inner.target
        fft = self.inner.fft
        wave = self.templates[-1].wave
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
        events = np.nan_to_num(trials.delays[:, target.lock_index])
        peaks, troughs = self.extremes[match.folds].T + events
        deviations = mix(target.channel_weights, trials.data) - self.trace
        values = np.vecdot(self.inner.kernel(peaks, troughs), deviations)
        return values / self.templates[-1].kept + self.mean

    def read(self, trials: Trials, others: Array | float, estimate: Estimate, index: int) -> None:
        """Add the target ``index`` to an ``estimate``, in place.

        It is read from the trials less ``others``, the other components' waves.
        """
        inner = self.inner
        target = inner.target
        fft = inner.fft
        fitted_index = trials.find(self.fingerprints)
        is_new = fitted_index < 0
        folds = np.where(is_new, len(self.templates) - 1, self.folds[fitted_index])
        isolated = replace(trials, data=trials.data - others)
        data, weights = self.weigh(isolated)
        match = self.match(self.scan(data, weights, folds), folds)
        latency = self.latencies(match)
        amplitude = self.shrunk_amplitudes(match)
        unshrunk = match.amplitudes
        events = trials.delays[:, target.lock_index]
        phases = self.make_up(estimate.data, match, events)
        unit_waves = fft.inverse(self.waveshape[:, None] * phases)

        # The component alone, and what it leaves of the raw trials, on its own clock.
        blur = fft.phases(match.likelihood.delays) @ match.posterior.weights.T
        sizes = match.heights if target.contrast else amplitude.mean
        spectra = self.waveshape[:, None] * blur * sizes
        waveforms = fft.at(spectra, window_times(target.window, fft.grid))
        observed = rebase(mix(target.channel_weights, isolated.data), inner.baseline)
        if target.lock_index:
            observed = advance(observed, fft.grid, np.nan_to_num(events))
        residuals = observed - fft.inverse(spectra)

        snr = float(np.sqrt(np.median(match.likelihood.energy)))
        if target.contrast:
            at_channel = self.at_extremes(trials, match)
            jitter = self.prior.jitters.item()
            log_odds = match.likelihood.log_odds(self.prior.mean_delay, jitter, CONTRAST_SHARE)
        else:
            at_channel = self.follow(waveforms, residuals, match)
            log_odds = match.posterior.log_evidence
            snr *= abs(self.prior.mean_gain)
        labels, scores = np.ones(len(folds)), None
        if self.difference:
            labels = np.where(is_new, 0, self.difference.labels[fitted_index])
            scores = self.difference.scores[:, fitted_index]
        estimate.findings[index] = Finding(
            target=target,
            grid=fft.grid,
            latency=latency,
            amplitude=amplitude,
            trace_variance=unshrunk.variance[:, None] * unit_waves**2,
            log_odds=log_odds,
            snr=snr,
            p=self.p,
            noise=inner.noise.at(target.channel_weights[None]).autocovariance[0],
            unshrunk=unshrunk,
            switching=0.0,
            order=np.zeros(0, int),
            waveforms=waveforms,
            at_channel=at_channel,
            residuals=residuals,
            shifts=self.shifts(match),
            models_delay=True,
            labels=labels,
            scores=scores,
        )
        estimate.points[index] = np.clip(latency.mean, *target.window), unshrunk.mean
        typical_peak = self.amplitude * target.channel_weights @ self.unit_map
        estimate.waves[index] = unit_waves * (unshrunk.mean / (typical_peak + 1e-300))[:, None]
