"""From the posterior to a named peak: the one that its channel would show without noise (Eq. 17).

`fit_readout` prepares the `PeakReadout` that does this.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .. import Array
from ..bases import advance, rebase
from ..design import EffectWaves
from ..fourier import FFTGrid
from ..linear.detector import Detector
from ..noise.background import mix
from ..problem import Finding, Moments, Target
from ..response.draws import score_draws, standard_draws, window_times
from ..response.measures import Measures, missing_level, reader
from ..statistics.regression import Evidence
from .likelihood import Scores
from .model import DELAYS, GAINS, Prior, diagonals
from .moving_draws import MovingDraws
from .parameters import Parameters, TrialPosterior

MAX_DRAWN = 8  # sources; each takes two of the 24 numbers of a draw that are a trial's own


@dataclass(frozen=True, kw_only=True)
class RemainderDraws:
    """Draws of each trial's remainder in a channel's window: *u* of Eq. 17, less its mean."""

    scores: Array  # (n_draws, n_trials, n_drawn), on the axes that are drawn
    axes: Array  # (n_drawn, n_times)
    prior_variances: Array  # (n_drawn,), of the scores
    undrawn: Array  # (n_trials, n_times), the mean along the other axes, plus the design's part

    def signal(self, draw: int) -> Array:
        """Return one draw for each trial, shape (n_trials, n_times)."""
        return self.undrawn + self.scores[draw] @ self.axes


@dataclass(frozen=True, kw_only=True)
class PeakReadout:
    """The model at a target's channel, less the other named waveshapes and the other clocks.

    The peak's *members* are the sources that make it up: its own, and unnamed ones at its time.
    """

    target: Target
    detector: Detector  # of the channel alone
    spectra: Array  # (n_freqs, n_sources), of the sources at the channel
    errors: Array  # (n_freqs, n_sources, n_errors), of those, one SD long, which all trials share
    fixed_errors: Array  # (n_errors, n_window_times), the part of each error that does not move
    variance: Array  # (n_times,), that the shared errors give the trace
    carried: Array  # (n_sources,), masks the sources whose modulation counts as this peak's
    members: Array  # (n_sources,), masks the members
    coupling: Array  # (n_channels,), their sum at the peak of a typical trial
    waveshape: Array  # (n_freqs,), the spectrum of their sum at the channel, with a peak of 1
    share: float  # of the trials that hold the peak
    snr: float  # the members' whitened norm in the median trial
    log_odds: Array  # (n_fitted,), that each fitted trial holds the peak
    effects: EffectWaves | None  # of a design on the channel alone, for their errors

    def detect(self, scores: Scores, phases: Array, prior: Prior, design: Array) -> Array:
        """Return each trial's log odds of holding the peak, shape (n_trials,)."""
        likelihood = scores.together(self.members, phases, prior, design)
        log_odds = likelihood.log_odds(0.0, prior.jitter[self.members].mean(), self.share)
        return self.detector.unless_absent(log_odds, design)

    def largest_sources(self, model: Parameters, wave_spectra: Array, times: Array) -> Array:
        """Return the sorted indices of the `MAX_DRAWN` sources that vary most over ``times``.

        A design's waves (n_freqs, n_sources, n_waves) count toward their sources.
        """
        parts = np.concatenate([self.spectra[..., None], wave_spectra], axis=2)
        in_window = model.fft.at(parts * model.typical_phases[..., None], times)
        sizes = np.ptp(in_window, axis=2).sum(axis=1)
        return np.sort(np.argsort(-sizes)[:MAX_DRAWN])

    def draw_remainder(
        self, model: Parameters, posterior: TrialPosterior, to_window: Array, n_used: int
    ) -> RemainderDraws:
        """Draw each trial's remainder, with the numbers of a draw that follow the first ``n_used``.

        ``to_window`` (n_times, n_window_times) reads a trace in the window.
        """
        channel_weights = model.channel_weights(self.target)
        remainder = posterior.remainder
        # The axes of all whitened channels are put in one list.
        axes = channel_weights[:, None, None] * remainder.axes @ to_window
        axes = axes.reshape(-1, to_window.shape[1])
        means = np.hstack(list(remainder.scores))
        variances = np.hstack(list(remainder.variances))
        scores, drawn = score_draws(axes, means, variances, n_used, self.target.sign)
        undrawn = np.delete(means, drawn, axis=1) @ np.delete(axes, drawn, axis=0)
        undrawn += mix(channel_weights, posterior.predicted) @ to_window
        return RemainderDraws(
            scores=scores,
            axes=axes[drawn],
            prior_variances=model.residual.remainder.variances.ravel()[drawn],
            undrawn=undrawn,
        )

    def draw_shared(self) -> tuple[Array, Array]:
        """Draw the errors that all trials share, with the last numbers of each draw.

        Returns the sources with their errors (n_freqs, n_sources, n_draws), and the error that
        does not move (n_draws, n_window_times). The draws are mirrored with the peak's sign.
        """
        n_errors = self.errors.shape[2]
        normals = self.target.sign * standard_draws()[:, -n_errors:]
        return self.spectra[..., None] + self.errors @ normals.T, normals @ self.fixed_errors

    def measure(
        self, model: Parameters, posterior: TrialPosterior, level: float
    ) -> tuple[Measures, Array]:
        """Measure draws of the signal at the channel, raised by ``level`` (Eq. 17).

        Also returns the gradient (n_parameters,) of the latency in the delays and gains.
        """
        fft = model.fft
        target = self.target
        design = posterior.trials.design
        channel_weights = model.channel_weights(target)
        times = window_times(target.window, fft.grid)
        # The remainder and the baseline are on the epoch's clock, so a locked peak has neither.
        interpolator = fft.grid.interpolator(times)
        baseline = model.baseline[:, None] * (target.lock_index == 0)
        to_window = (interpolator - baseline) * (target.lock_index == 0)

        # What all trials share.
        spectra, fixed = self.draw_shared()
        fixed += channel_weights @ posterior.remainder.mean @ to_window + level
        typical = fft.at((spectra * model.typical_phases[..., None]).sum(axis=1), times) + fixed

        # Each trial's delayed sources, and its remainder.
        waves = (posterior.sources.spectra[:, 1:] @ channel_weights).mT
        drawn = self.largest_sources(model, waves, times)
        indices = np.column_stack([2 * drawn, 2 * drawn + 1]).ravel()  # of their delays and gains
        parameters = draw_parameters(posterior, indices)
        waves = model.rebased(waves * self.carried[:, None], model.baseline)
        loadings = posterior.sources.loadings[:, 1:]
        moving = MovingDraws.of(
            fft, times, parameters, spectra[:, drawn], waves[:, drawn], loadings
        )
        remainder = self.draw_remainder(model, posterior, to_window, len(indices))
        undrawn = fft.at(self.undrawn_spectra(fft, posterior, waves, drawn), times)

        draws: Iterator[Array] = (
            moving.signal(draw) + undrawn + fixed[draw] + remainder.signal(draw)
            for draw in range(len(fixed))
        )
        if self.effects:
            errors = self.effects.error_draws(0, design, interpolator - baseline)
            draws, typical = errors.add_to(draws, typical, target.sign)

        deviations = np.concatenate(
            [parameters - posterior.prior.mean[:, indices], remainder.scores], axis=2
        )
        prior_covariance = linalg.block_diag(
            model.prior.covariance[np.ix_(indices, indices)], np.diag(remainder.prior_variances)
        )
        measures = Measures.of_draws(
            draws, typical, deviations, prior_covariance, design, target, fft.grid
        )
        gradient = np.zeros(len(model.prior.mean))
        gradient[indices] = measures.gradient[: len(indices)]
        return measures, gradient

    def undrawn_spectra(
        self, fft: FFTGrid, posterior: TrialPosterior, waves: Array, drawn: Array
    ) -> Array:
        """Sum the sources that are not ``drawn``, at their posterior means, (n_freqs, n_trials).

        They hardly change within the window, but one in the baseline still shifts its level.
        """
        undrawn = np.setdiff1d(np.arange(self.spectra.shape[1]), drawn)
        delays = posterior.means[:, DELAYS][:, undrawn].T
        gains = posterior.means[:, GAINS][:, undrawn].T
        loadings = posterior.sources.loadings[:, 1:]
        spectra = self.spectra[:, undrawn, None] + waves[:, undrawn] @ loadings.T
        return np.sum(spectra * gains * fft.phases(delays), axis=1)

    def trace(self, model: Parameters, posterior: TrialPosterior) -> Moments:
        """Return the posterior of the whole signal at the channel, (n_trials, n_times)."""
        fft = model.fft
        phases = posterior.phases
        channel_weights = model.channel_weights(self.target)
        spectra = (model.spectra @ channel_weights)[..., None]
        sds = np.sqrt(diagonals(posterior.covariances)).T  # (n_parameters, n_trials)

        def variance_along(phase_errors: Array) -> Array:
            return (fft.inverse(spectra * phase_errors) ** 2).sum(axis=0)

        # To first order, the error of a delay acts along a wave's slope, and of a gain along it.
        variance = variance_along(1j * fft.omega[..., None] * phases * sds[DELAYS])
        variance += variance_along(phases / (abs(phases) + 1e-150) * sds[GAINS])
        remainder = posterior.remainder
        variance += mix(channel_weights**2, remainder.variances @ remainder.axes**2)

        shared_variance = self.variance
        if self.effects:
            of_effects = self.effects.error_variance(0, posterior.trials.design, model.baseline)
            shared_variance = shared_variance + of_effects
        mean = rebase(mix(channel_weights, posterior.signal), model.baseline)
        return Moments(mean, variance, shared_variance)

    def latency_evidence(
        self, prior: Prior, posterior: TrialPosterior, latencies: Array, gradient: Array
    ) -> Evidence:
        """Return what each trial's own data say of its latency, free of the ``prior``.

        ``latencies`` (n_trials,) and ``gradient`` are from `measure`. What is not linear in the
        parameters, as a switch between two peaks, is taken as observed.
        """
        deviations = posterior.means - posterior.prior.mean
        linear = Evidence.of_posterior(
            deviations, posterior.covariances, prior.covariance, gradient
        )
        nonlinear = latencies - latencies.mean() - deviations @ gradient
        return linear.plus(nonlinear, prior.jitter[self.members].mean())

    def peak(
        self, model: Parameters, posterior: TrialPosterior, log_odds: Array
    ) -> tuple[Finding, Array]:
        """Return the peak's posterior, and the latencies (n_trials,) to report.

        ``log_odds`` (n_trials,) are those of `detect`.
        """
        target = self.target
        trials = posterior.trials
        grid = model.fft.grid
        observed = mix(target.channel_weights, trials.data)
        trace = self.trace(model, posterior)
        residuals = rebase(observed, model.baseline) - trace.mean
        level = missing_level(residuals, trials.clean, model.baseline)
        if target.lock_index:
            level = 0.0  # it belongs to the epoch's clock
            residuals = advance(residuals, grid, np.nan_to_num(trials.delays[:, target.lock_index]))
        else:
            residuals -= level
        measures, gradient = self.measure(model, posterior, level)

        weights = posterior.weights / model.residual.noise.efficiency
        if (
            target.amplitude == "mean" and not target.lock_index
        ):  # it needs no source that has a peak
            channel_odds = self.detector.log_odds(observed, weights, trials.design)
            channel_odds = self.detector.unless_absent(channel_odds, trials.design)
            log_odds = np.maximum(log_odds, channel_odds)

        read = reader(target, grid, self.detector.width, model.baseline)
        unshrunk = measures.unshrunk(residuals, self.detector.noise, weights, read)
        evidence = self.latency_evidence(model.prior, posterior, measures.latency.mean, gradient)
        finding = Finding(
            target=target,
            grid=grid,
            latency=measures.latency,
            amplitude=measures.amplitude,
            trace_variance=trace.variance + trace.shared,
            log_odds=log_odds,
            snr=self.snr,
            p=self.detector.p,
            noise=self.detector.noise.autocovariance[0],
            unshrunk=unshrunk,
            order=np.zeros(0, int),
            waveforms=measures.mean,
            at_channel=unshrunk.mean,
            residuals=residuals,
            shifts=evidence,
            models_delay=True,
            labels=np.ones(len(residuals)),
            switching=measures.switching(target),
        )
        return finding, measures.reported

    def waves(self, model: Parameters, phases: Array) -> Array:
        """Return the members' sum at the channel, (n_trials, n_times), over a typical peak."""
        spectra = self.members * (model.spectra @ model.channel_weights(self.target))
        waves = model.fft.inverse((spectra[:, None] @ phases)[:, 0])
        return waves / (self.target.channel_weights @ self.coupling + 1e-300)


def draw_parameters(posterior: TrialPosterior, indices: Array) -> Array:
    """Draw the parameters at ``indices``, with the first numbers of each draw (Eq. 11).

    The shape is (n_draws, n_trials, n_indices).
    """
    roots = np.linalg.cholesky(posterior.covariances[:, indices][..., indices])
    normals = standard_draws()[:, : len(indices)]
    return posterior.means[:, indices] + np.inner(normals, roots)
