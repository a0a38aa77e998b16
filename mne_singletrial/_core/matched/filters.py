"""Reading contrasts and templates in each trial, with a filter that slides along it.

Amplitudes are not shrunk, since shrinking toward the mean of two conditions would erase their
difference.
"""

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Protocol

import numpy as np

from .. import Array
from ..bases import Grid, advance, rebase
from ..fourier import FFTGrid
from ..noise.background import mix, trial_weights
from ..noise.whitening import NoiseModel
from ..problem import (
    AdaptiveModel,
    Estimate,
    Linear,
    Moments,
    Peak,
    Problem,
    Readings,
    Target,
    Trials,
)
from ..response.average import main_peak
from ..response.draws import window_times
from ..response.latency import Likelihood, update_sd
from ..response.measures import amplitude_filters, reader
from ..statistics.regression import Evidence
from .contrasts import N_FOLDS, Contrast, Difference
from .templates import Denoiser, InnerProduct, Template, given_template

DELAYS = np.linspace(-0.5, 0.5, 61)  # in windows
TEMPLATE_VALUES = attrgetter(
    *(f"wave.{x}" for x in ("latency", "latency_variance", "amplitude", "peak", "trough")),
    *("kept", "amplitude_variance"),
)


class Separating(AdaptiveModel, Protocol):
    """A model that separates its components."""

    def coupling(self, index: int) -> Array:
        """Give a target's value at each channel, at its peak in a typical trial."""

    def waveshape(self, index: int, times: Array) -> Array:
        """Give a target's time course in a typical trial, with a peak of 1."""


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
    prior: tuple[float, float, float, float] = (0.0, 1.0, 0.0, 1.0)  # see `Likelihood.posterior`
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
        """Give the trials times the precision, on the target's clock, and each one's weight."""
        inner, noise = self.inner, self.inner.noise
        deviations = mix(noise.whitener, trials.data) - self.average[:, None]
        data, white = inner.fft.solve(noise.temporal, deviations), noise.temporal.whiten(deviations)
        if not inner.target.contrast:
            data += (inner.fft.periodic(self.average) * inner.precision)[..., None]
        weights = trial_weights(np.vecdot(white, white).mean(axis=0), self.power)
        data *= inner.fft.event_phases(trials.delays)[:, [inner.target.clock]].conj()
        return data, trials.present * noise.efficiency * weights

    def scan(self, data: Array, weights: Array, folds: Array) -> Likelihood:
        """Slide the filter of each trial's fold along it. Gains count in the template's size."""
        delays = np.ptp(self.inner.target.window) * DELAYS
        score, energy = np.zeros((len(folds), len(delays))), np.zeros((len(folds), 1))
        for fold in np.unique(folds):
            matched, own = self.templates[fold].filter, folds == fold
            match = matched.conj()[:, None] @ (data[..., own] - self.references[fold, ..., None])
            score[own] = (match[:, 0].T @ self.inner.fft.phases(-delays)).real
            energy[own] = weights[own, None] / self.inner(matched, matched)
        return Likelihood(delays, energy * score, energy)

    def gains(self, likelihood: Likelihood) -> tuple[Array, Array, Array]:
        """Give the unshrunk gains, their variances, and the weights of the delays they are read at.

        A difference wave is as wide as its jitter makes it, and is read where it lies. A
        template may be early or late for this recording, and follows each trial.
        """
        inner, template, energy = self.inner, self.templates[-1], likelihood.energy[:, 0] + 1e-300
        if inner.target.contrast:
            weights = np.tile(np.isclose(DELAYS, 0), (len(energy), 1)) * 1.0
        else:
            weights = likelihood.posterior(*self.prior).weights
            blur = abs(weights @ inner.fft.phases(likelihood.delays).T) ** 2
            response = np.vecdot(template.filter, inner.precision * template.wave.spectra).real
            energy = energy * np.maximum(blur @ response, 0.05)
        return np.vecdot(weights, likelihood.score) / energy, 1 / energy, weights

    def follow(self, waveforms: Array, residuals: Array, weights: Array, delays: Array) -> Array:
        """Read each trial's amplitude at the channel alone, where the template puts its peak.

        ``weights`` (n_trials, n_delays) are the posterior over the ``delays``. For ``waveforms``
        and ``residuals``, see `Peak`.
        """
        target, fft, wave = self.inner.target, self.inner.fft, self.templates[-1].wave
        times = window_times(target.window, fft.grid)
        each_delay = np.broadcast_to(delays[:, None], weights.T.shape)
        peaks = np.clip(wave.peak + each_delay, *target.window)
        troughs = np.clip(wave.trough + each_delay, *target.window)
        filters = amplitude_filters(peaks, troughs, weights.T, times, target)
        shape = target.sign * np.sign(wave.amplitude) * fft.at(self.waveshape, times)
        width = main_peak(shape, times, target.window)[1]
        read = reader(target, fft.grid, width, self.inner.baseline)
        return np.vecdot(filters, waveforms + residuals @ read)

    def read(self, trials: Trials, others: Array | float, estimate: Estimate, index: int) -> None:
        """Add the target to an ``estimate``, having read it without the ``others``."""
        inner, seen, target = self.inner, trials.find(self.keys), self.inner.target
        folds, fft = np.where(seen < 0, len(self.templates) - 1, self.folds[seen]), inner.fft
        likelihood = self.scan(*self.weigh(replace(trials, data=trials.data - others)), folds)
        latency, latency_variance, height, peak, trough, kept, height_variance = np.array(
            list(map(TEMPLATE_VALUES, self.templates))
        )[folds].T
        (centre, jitter, gain, spread), delays = self.prior, likelihood.delays
        posterior = likelihood.posterior(*self.prior)
        gains, variances, weights = self.gains(likelihood)
        delay, variance = posterior.moments(delays, (delays[1] - delays[0]) ** 2 / 12)
        share, values = spread**2 / (spread**2 + variances), height * gains
        shrunk = height * share * (gains - gain), height**2 * share * variances

        # The estimate is raised until its channel shows that amplitude, about the average's.
        events = trials.delays[:, target.clock]
        moved = weights @ delays + np.nan_to_num(events)
        phases = fft.event_phases(events[:, None])[:, 0] * (fft.phases(delays) @ weights.T)
        kernels = inner.kernel(peak + moved, trough + moved) / kept[:, None]
        shown = np.vecdot(kernels, mix(target.row, estimate.data) - self.trace)
        lacking = phases * (values - self.mean - shown)
        for fold in np.unique(folds):
            windowed, rows = self.templates[fold].windowed @ inner.noise.colourer.T, folds == fold
            estimate.data[:, rows] += fft.inverse(windowed[..., None] * lacking[:, None, rows])

        waves = fft.inverse(self.waveshape[:, None] * phases)
        # What is left of the raw trials by this component alone, on its own clock.
        own_phases = fft.phases(delays) @ posterior.weights.T
        sizes = height if target.contrast else height * gain + shrunk[0]
        own = self.waveshape[:, None] * own_phases * sizes
        observed = rebase(mix(target.row, trials.data - others), inner.baseline)
        if target.clock:
            observed = advance(observed, fft.grid, np.nan_to_num(events))
        waveforms = fft.at(own, window_times(target.window, fft.grid))
        residuals = observed - fft.inverse(own)
        if target.contrast:
            kernels = inner.kernel(*self.extremes[folds].T + moved)
            deviations = mix(target.row, trials.data) - self.trace
            at_channel = np.vecdot(kernels, deviations) / self.templates[-1].kept + self.mean
        else:
            at_channel = self.follow(waveforms, residuals, posterior.weights, delays)
        latencies = Moments(
            latency + delay, variance, latency_variance, Linear(delay - centre, variance, jitter**2)
        )
        shifts = Evidence.of_posterior(
            (delay - centre)[:, None], variance[:, None, None], np.array([[jitter**2]]), np.ones(1)
        )
        readings = Readings.of_peak(at_channel, residuals, shifts, models_delay=True)
        if self.difference:
            labels = self.difference.labels[seen] * (seen >= 0)
            readings = replace(readings, labels=labels, scores=self.difference.scores[:, seen])
        estimate.peaks[index] = Peak(
            latency=latencies,
            amplitude=Moments(
                height * gain + shrunk[0],
                shrunk[1],
                height_variance * gains**2,
                Linear(shrunk[0] / height, shrunk[1] / height**2, spread**2),
            ),
            trace=Moments(
                rebase(mix(target.row, estimate.data), inner.baseline),
                (height**2 * variances)[:, None] * waves**2,
            ),
            log_odds=likelihood.log_odds(centre, jitter, 0.5)
            if target.contrast
            else posterior.log_evidence,
            snr=float(
                np.sqrt(np.median(likelihood.energy)) * (1 if target.contrast else abs(gain))
            ),
            p=self.p,
            noise=inner.noise.at(target.row[None]).acov[0],
            unshrunk=Moments(values, height**2 * variances),
            switching=0.0,
            order=np.zeros(0, int),
            waveforms=waveforms,
            readings=readings,
        )
        estimate.points[index] = np.clip(latency + delay, *target.window), values
        estimate.waves[index] = (
            waves * (values / (self.amplitude * target.row @ self.unit_map + 1e-300))[:, None]
        )


def fit_prior(
    likelihood: Likelihood, known: Array, centred: bool
) -> tuple[float, float, float, float]:
    """Learn the mean and SD of the delays, which may be ``centred`` on zero, and of the gains."""
    delays, span = likelihood.delays, np.ptp(likelihood.delays)
    likelihood = Likelihood(delays, likelihood.score[known], likelihood.energy[known])
    centre, jitter, gain, spread = 0.0, span / 5, 0.5, 1.0
    for _ in range(15):
        posterior = likelihood.posterior(centre, jitter, gain, spread)
        delay, delay_variance = posterior.moments(delays)
        gains, gain_variance = posterior.moments(posterior.gain, posterior.variance)
        centre, gain = 0.0 if centred else float(delay.mean()), float(gains.mean())
        jitter = update_sd(jitter, delay - centre, delay_variance, span / 10)
        jitter = float(np.clip(jitter, delays[1] - delays[0], span / 3))
        spread = update_sd(spread, gains - gain, gain_variance, 0.5 * max(abs(gain), 1))
    return centre, jitter, gain, spread


def cross_fit(
    matched: MatchedFilter,
    contrast: Contrast,
    given: Template | None,
    pooled: list[tuple[Array, float] | None],
) -> MatchedFilter:
    """Give each fold its template, and the trials the scores that `Difference` needs.

    ``pooled`` is what all other subjects show, and what those `before` this one show.
    """
    inner, folds = matched.inner, contrast.folds
    own = Denoiser.of_contrast(inner, None)
    denoisers = [Denoiser.of_contrast(inner, x) if x else own for x in pooled]
    fits = [contrast.template(denoisers[0], given, folds != fold) for fold in range(N_FOLDS + 1)]
    # Sizes and latencies are compared between subjects, so the others have no say in them.
    waves, whole = contrast.earlier_waves(own), own(*contrast.difference(folds >= 0))
    if given:
        waves, whole = N_FOLDS * [given.wave], given.wave
    scores = [
        contrast.scores(waves if given or x is own else contrast.earlier_waves(x))
        for x in denoisers
    ]
    return replace(
        matched,
        templates=[template for template, _ in fits],
        references=np.array([reference for _, reference in fits]),
        extremes=np.array([(x.peak, x.trough) for x in (*waves, whole)]),
        difference=Difference(
            labels=contrast.labels,
            scores=np.array(scores),
        ),
        p=min(
            contrast.p(scores[0]),
            contrast.p(
                contrast.traces @ inner.window_mean * inner.target.sign * inner.target.direction
            ),
        ),
    )


def fit_filter(
    problem: Problem, index: int, noise: NoiseModel, fft: FFTGrid, others: Array | float
) -> MatchedFilter:
    """Find a target's template, then the prior of its delays and gains."""
    target, trials = problem.targets[index], problem.trials
    inner = InnerProduct(target=target, noise=noise, fft=fft, baseline=problem.baseline)
    given = None if target.template is None else given_template(inner, target.template)
    traces, events = mix(target.row, trials.data), trials.delays[:, target.clock]
    trials = replace(trials, data=trials.data - others)
    average = (whitened := mix(noise.whitener, trials.data)).mean(axis=1)
    known = np.isfinite(events)
    white = noise.temporal.whiten(whitened - average[:, None])
    matched = MatchedFilter(
        inner=inner,
        average=average,
        trace=traces.mean(axis=0),
        power=np.vecdot(white, white).mean() if problem.background.refine else None,
        templates=[given] if given else [],
        references=np.zeros((1, *inner.precision.shape)),
        extremes=np.array([(given.wave.peak, given.wave.trough)] if given else []),
        keys=trials.keys,
        # Folds follow the fingerprints, which know nothing of the labels or of the trials' order.
        folds=trials.keys[:, 0].argsort().argsort() % N_FOLDS * target.contrast,
    )
    data, weights = matched.weigh(trials)
    if target.contrast:
        traces, labels = traces - matched.trace, trials.labels[:, index] * known
        traces = advance(traces, fft.grid, events) if target.clock else traces
        contrast = Contrast(
            inner=inner,
            data=data,
            traces=traces,
            weights=weights,
            labels=labels,
            folds=matched.folds,
        )
        matched = cross_fit(matched, contrast, given, problem.pooled.get(index, [None, None]))

    likelihood = matched.scan(data, weights, matched.folds)
    matched = replace(matched, prior=fit_prior(likelihood, known, target.contrast))
    values = (
        matched.gains(likelihood)[0]
        * np.array([x.wave.amplitude for x in matched.templates])[matched.folds]
    )
    mean = amplitude = float(values[known].mean())
    if target.contrast:
        amplitude = values[labels > 0].mean() - values[labels < 0].mean()
        return replace(
            matched,
            mean=mean,
            amplitude=amplitude if given else matched.templates[-1].wave.amplitude,
        )
    se = values[known].std(ddof=1) / np.sqrt(known.sum()) + 1e-300
    return replace(
        matched,
        mean=mean,
        amplitude=amplitude,
        p=inner.chance(mean / se, known.sum() - 1),
    )


def other_peaks(
    model: Separating, waves: dict[int, Array], target: Target, grid: Grid
) -> Array | float:
    """Sum the separated ``waves`` that a template is read without: all but its own peak."""
    total: Array | float = 0.0
    times = window_times(target.window, grid)
    for index, wave in () if target.contrast else waves.items():
        coupling, top = model.coupling(index), model.waveshape(index, times).argmax()
        if not (0 < top < len(times) - 1 and target.sign * target.row @ coupling > 0):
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


def fit_filters(model: Separating, problem: Problem, noise: NoiseModel, fft: FFTGrid) -> Filtered:
    """Give a ``model`` the filters of the targets that it does not read."""
    matched = {i: target for i, target in enumerate(problem.targets) if target.is_matched}
    needed = len(matched) < len(problem.targets) and not all(x.contrast for x in matched.values())
    waves, filters = model.estimate(problem.trials).waves if needed else {}, {}
    for index, target in matched.items():
        others = other_peaks(model, waves, target, fft.grid)
        filters[index] = fit_filter(problem, index, noise, fft, others)
    return Filtered(model, filters)
