"""Reading contrasts and templates in each trial, with a filter that slides along it.

Amplitudes are not shrunk, since shrinking toward the mean of two conditions would erase their
difference.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..bases import advance
from ..noise.background import mix, trial_weights
from ..problem import Estimate, Moments, Trials
from ..readout.reading import Readout
from ..readout.signal import Signal, TrialParameters
from ..response.parameters import Gaussian
from ..sources.e_step import infer
from ..sources.likelihood import Scores
from .contrasts import Difference
from .inner_product import InnerProduct

N_SWEEPS = 2  # of the E step; the second centres its grid on the first one's delays
LEAST_READ = 0.05  # of a wave's size, however much the doubt about its delay blurs the filter


def posterior_of(scores: Scores, prior: Gaussian) -> Gaussian:
    """Return each trial's posterior of the delay and the gain of one wave."""
    return infer(scores, prior, np.eye(2), N_SWEEPS).posterior  # the two do not trade places


@dataclass(frozen=True, kw_only=True)
class Filters:
    """A wave and its matched filter for each fold, and last for new trials."""

    inner: InnerProduct
    average: Array  # (n_whitened, n_times), of the fitted trials
    power: float | None  # see `trial_weights`
    share: float  # of the wave, that this average holds more than a trial without the component
    waves: Array  # (n_filters, n_freqs, n_whitened), their parts in the window
    filters: Array  # like waves; each reads 1 from its wave
    heights: Array  # (n_filters,), the waves' amplitudes
    offsets: Array  # like heights, the amplitude that a filter's output of 0 stands for
    lags: Array  # like heights, what is added to its latencies; a fit gives 0, but a file may not

    def weigh(self, trials: Trials) -> tuple[Array, Array]:
        """Return the trials times the noise's precision, on the target's clock, and their weights.

        The shapes are (n_freqs, n_whitened, n_trials) and (n_trials,). A contrast's trials count
        from their average.
        """
        inner = self.inner
        noise = inner.noise
        deviations = mix(noise.whitener, trials.data) - self.average[:, None]
        data = inner.fft.solve(noise.temporal, deviations)
        if not inner.target.contrast:
            data += (inner.fft.periodic(self.average) * inner.precision)[..., None]
        data *= inner.fft.event_phases(trials.delays)[:, [inner.target.lock_index]].conj()
        white = noise.temporal.whiten(deviations)
        weights = trial_weights(np.vecdot(white, white).mean(axis=0), self.power)
        return data, trials.present * noise.efficiency * weights

    def matches(self, data: Array, folds: Array) -> Array:
        """Return each trial's filter output by frequency, (n_freqs, n_trials), from `weigh`."""
        matches = np.empty((len(data), len(folds)), complex)
        for fold in np.unique(folds):
            rows = folds == fold
            matches[:, rows] = (self.filters[fold].conj()[:, None] @ data[..., rows])[:, 0]
        return matches

    def scores(self, trials: Trials, folds: Array) -> Scores:
        """Return the likelihood of each trial's delay and gain, under its fold's filter."""
        inner = self.inner
        data, weights = self.weigh(trials)
        responses = np.vecdot(self.filters, inner.precision * self.filters).real
        energies = 1 / responses.sum(axis=1)
        overlap = energies[-1] ** 2 * responses[-1]
        match = energies[-1] * self.matches(data, folds) + self.share * overlap[:, None]
        has_event = np.isfinite(trials.delays[:, inner.target.lock_index])
        return Scores(
            fft=inner.fft,
            match=match[:, None],
            overlap=overlap[:, None, None],
            weights=weights * energies[folds] / energies[-1],
            events=np.broadcast_to(1.0 * has_event, match[:, None].shape),
            overdispersion=np.ones(1),
        )

    def gains(self, scores: Scores, posterior: Gaussian) -> tuple[Moments, Array]:
        """Return each trial's gain free of shrinkage, and the phases (n_freqs, n_trials) read at.

        A difference wave is as wide as its jitter makes it, and is read where it lies. A
        template may be early or late for this recording, and follows each trial.
        """
        phases = np.ones(scores.match[:, 0].shape, complex)
        if not self.inner.target.contrast:
            blur = np.exp(-0.5 * scores.fft.omega**2 * posterior.variances[:, 0])
            phases = blur * scores.fft.phases(posterior.mean[:, 0])
        # Doubt about the delay blurs the filter, which then reads only a share of the wave.
        overlap = scores.overlap[:, 0, 0].real
        energies = np.maximum(overlap @ abs(phases) ** 2, LEAST_READ * overlap.sum())
        gains = np.sum(phases.conj() * scores.match[:, 0], axis=0).real / energies
        return Moments(gains, 1 / (energies * scores.weights + 1e-300)), phases


@dataclass(frozen=True, kw_only=True)
class MatchedFilter:
    """A fitted contrast or template."""

    bank: Filters
    fingerprints: Array  # of the fitted trials
    folds: Array  # (n_fitted,)
    difference: Difference | None  # of the fitted trials
    prior: Gaussian  # of the delay and the gain
    readout: Readout
    gain: float  # of a typical trial that holds the component
    peak_time: float  # s

    @property
    def spectra(self) -> Array:
        """The component in a typical trial, at the recorded channels, (n_freqs, n_channels)."""
        return self.gain * self.bank.waves[-1] @ self.bank.inner.noise.unwhitener.T

    @property
    def coupling(self) -> Array:
        """Its value at each channel, at its peak."""
        return self.bank.inner.fft.at(self.spectra, np.array([self.peak_time]))[:, 0]

    def read(self, trials: Trials, others: Array | float, estimate: Estimate, index: int) -> None:
        """Add the target ``index`` to an ``estimate``, in place.

        It is read from the trials less ``others``, the other components' waves.
        """
        bank, inner = self.bank, self.bank.inner
        target, fft = inner.target, inner.fft
        fitted = trials.find(self.fingerprints)
        folds = np.where(fitted < 0, len(bank.filters) - 1, self.folds[fitted])
        isolated = replace(trials, data=trials.data - others)
        scores = bank.scores(isolated, folds)
        posterior = posterior_of(scores, self.prior)
        gains, phases = bank.gains(scores, posterior)

        # The estimates get what they lack along the wave, so that they show these gains too.
        left = bank.scores(replace(trials, data=estimate.data - others), folds)
        lacking = gains.mean - bank.gains(left, posterior)[0].mean
        events = fft.event_phases(trials.delays)[:, target.lock_index]
        for fold in np.unique(folds):
            rows = folds == fold
            wave = bank.waves[fold] @ inner.noise.unwhitener.T
            moved = (lacking * phases * events)[:, None, rows]
            estimate.data[:, rows] += fft.inverse(wave[..., None] * moved)

        finding = self.readout.read(self.signal(isolated, posterior))
        heights = bank.heights[folds]
        amplitudes = heights * (gains.mean - bank.share) + bank.offsets[folds]
        unshrunk = Moments(amplitudes, heights**2 * gains.variance)
        latencies = np.clip(finding.latency.mean + bank.lags[folds], *target.window)
        finding = replace(
            finding, unshrunk=unshrunk, reported={"latency": latencies, "amplitude": amplitudes}
        )
        if self.difference:
            finding = replace(
                finding,
                labels=np.where(fitted < 0, 0, self.difference.labels[fitted]),
                scores=self.difference.scores[:, fitted],
                at_channel=self.difference.at_channel[fitted],
            )
        estimate.findings[index] = finding

        peak = target.channel_weights @ self.coupling + 1e-300
        sizes = amplitudes / (bank.heights[-1] + 1e-300)
        estimate.waves[index] = fft.inverse(self.readout.spectra * sizes * phases * events) / peak

    def signal(self, trials: Trials, posterior: Gaussian) -> Signal:
        """Return the posterior of the component alone, at its channel and on its clock."""
        inner = self.bank.inner
        target, fft = inner.target, inner.fft
        traces = mix(target.channel_weights, trials.data)
        if target.lock_index:
            traces = advance(traces, fft.grid, np.nan_to_num(trials.delays[:, target.lock_index]))
        residuals = traces - fft.inverse(self.readout.spectra * posterior.phases(fft)[:, 0])
        n_trials, n_times = residuals.shape
        return Signal(
            fft=fft,
            parameters=TrialParameters.without_predictors(posterior, self.prior),
            sizes=np.ones((n_trials, 1)),
            fixed=np.zeros((n_trials, n_times)),
            typical=np.zeros(n_times),
            axes=np.zeros((0, n_times)),
            scores=np.zeros((n_trials, 0)),
            score_variances=np.zeros((n_trials, 0)),
            prior_variances=np.zeros(0),
            is_extended=False,
            error_scales=np.ones(n_trials),
            residuals=residuals,
            weights=np.ones(n_trials),
            baseline=inner.baseline,
            design=trials.design,
        )
