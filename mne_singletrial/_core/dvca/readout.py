"""From the sources to a named peak: the one that its channel would show without noise (Eq. 17)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from .. import Array
from ..bases import advance, rebase
from ..design import EffectWaves
from ..fourier import FFTGrid
from ..linear.detector import Detector
from ..linear.prior import Posterior
from ..linear.probe import LinearModel
from ..noise.background import mix
from ..problem import Moments, Peak, Readings, Target, Trials
from ..response.atoms import chance
from ..response.draws import N_SHARED, factor, fix_signs, score_draws, standard_draws, window_times
from ..response.measures import Measures, missing_level, reader
from ..response.peaks import maximum
from ..response.smoothing import error_covariance, error_variance
from ..statistics.regression import Evidence
from .e_step import Scores
from .em import Solution
from .model import Prior, Residual, Sources
from .modulation import Modulation, TrialSources

FINE = 16  # delays are rounded to this many parts of the step between the window's times
MAX_DRAWN = 8  # sources, which take two numbers of a draw each


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """What a fit has learned, as far as new trials need it."""

    fft: FFTGrid
    sources: Array  # (n_freqs, n_sources, n_whitened)
    clocks: Array  # (n_sources,)
    prior: Prior
    information: Array  # see `Scores.information`
    residual: Residual
    baseline: Array  # (n_times,)
    modulation: Modulation | None

    def trial_sources(self, design: Array, white: Array) -> TrialSources:
        """Return the sources of trials, which are ``white`` over channels, under their design."""
        loadings = design[:, :0]
        if self.modulation:
            loadings = self.modulation.loadings(design, white, self.residual.noise.temporal)
        return TrialSources.of(self.sources, self.modulation, loadings)


@dataclass(frozen=True, kw_only=True)
class TrialPosterior:
    """The posterior of some trials."""

    trials: Trials
    prior: Prior  # each trial's own
    sources: TrialSources
    phases: Array  # see `Sites`
    means: Array  # (n_trials, 2 * n_sources), of delays and gains
    covariances: Array  # (n_trials, 2 * n_sources, 2 * n_sources)
    remainder: Posterior
    predicted: Array  # see `Residual.predicted`
    signal: Array  # (n_whitened, n_trials, n_times), the sources and the remainder


@dataclass(frozen=True, kw_only=True)
class PeakReadout:
    """The model at a target's channel, less the other named waveshapes and the other clocks."""

    target: Target
    detector: Detector  # of the channel alone
    spectra: Array  # (n_freqs, n_sources)
    errors: Array  # (n_freqs, n_sources, n_errors), which all trials share
    fixed_errors: Array  # (n_errors, n_window_times), the part of them that does not move
    variance: Array  # (n_times,), that they give the trace
    carried: Array  # (n_sources,), masks those whose modulation counts as this peak's
    members: Array  # (n_sources,), masks those that make up the peak
    coupling: Array  # (n_channels,), their sum there
    waveshape: Array  # (n_freqs,), and at the channel, relative to that
    share: float  # of the trials that hold the peak
    snr: float
    log_odds: Array  # (n_fitted,), see `Peak`
    effects: EffectWaves | None  # of a design on the channel alone, for their errors

    def detect(self, scores: Scores, phases: Array, prior: Prior, design: Array) -> Array:
        """Give each trial's log odds of holding the peak."""
        likelihood = scores.together(self.members, phases, prior, design)
        log_odds = likelihood.log_odds(0.0, prior.jitter[self.members].mean(), self.share)
        return self.detector.unless_absent(log_odds, design)

    def measure(
        self, model: Parameters, posterior: TrialPosterior, level: float
    ) -> tuple[Measures, Array]:
        """Measure draws of the signal, raised by ``level``; also give the latency's gradient."""
        fft, target, prior, rest = model.fft, self.target, model.prior, posterior.remainder
        row, numbers = target.row @ model.residual.noise.colourer, standard_draws()
        times, shared = window_times(target.window, fft.grid), numbers[:, -self.errors.shape[2] :]
        spectra = self.spectra[..., None] + target.sign * self.errors @ shared.T
        read = (fft.grid.interpolator(times) - model.baseline[:, None]) * (target.clock == 0)
        fixed = row @ rest.mean @ read + target.sign * shared @ self.fixed_errors + level

        typical = fft.phases(prior.mean[::2])
        everything = np.concatenate(
            [self.spectra[:, None], posterior.sources.spectra[:, 1:] @ row], 1
        )
        size = np.ptp(fft.at(everything * typical[:, None], times), axis=2).sum(axis=0)
        drawn = np.sort(np.argsort(-size)[:MAX_DRAWN])
        pairs = np.c_[2 * drawn, 2 * drawn + 1].ravel()
        roots = np.linalg.cholesky(posterior.covariances[:, pairs][..., pairs])
        values = posterior.means[:, pairs] + np.inner(numbers[:, : len(pairs)], roots)
        # Each source is tabulated once for each draw, and the trials look their delays up.
        step = (times[1] - times[0]) / FINE
        steps = np.round(-values[..., ::2] / step).astype(int)
        lattice = times[0] + step * np.arange(steps.min(), steps.max() + FINE * len(times))

        def tabulate(spectra: Array) -> Array:
            table = fft.at(spectra[:, drawn], lattice)
            return sliding_window_view(table, FINE * (len(times) - 1) + 1, axis=-1)[..., ::FINE]

        table = tabulate(spectra)
        waves = (posterior.sources.spectra[:, 1:] @ row).mT * self.carried[:, None]
        waves[0] -= fft.size * fft.inverse(waves * typical[..., None]) @ model.baseline
        wave_table, loadings = tabulate(waves), posterior.sources.loadings[:, 1:]

        axes = (row[:, None, None] * rest.axes @ read).reshape(-1, len(times))
        scores, variances = np.hstack(list(rest.scores)), np.hstack(list(rest.variances))
        own, kept = score_draws(axes, scores, variances, len(pairs), target.sign)
        undrawn = np.delete(scores, kept, axis=1) @ np.delete(axes, kept, axis=0)
        undrawn += mix(row, posterior.predicted) @ read

        def draws() -> Iterator[Array]:
            for d, at in enumerate(steps - steps.min()):
                shifted = table[np.arange(len(drawn)), d, at]
                for wave, loading in enumerate(loadings.T):
                    shifted += loading[:, None, None] * wave_table[np.arange(len(drawn)), wave, at]
                moving = values[d, :, None, 1::2] @ shifted
                yield moving[:, 0] + fixed[d] + undrawn + own[d] @ axes[kept]

        own_prior = np.diag(model.residual.remainder.variances.ravel()[kept])
        all_draws = draws()
        typical_draws = fft.at((spectra * typical[..., None]).sum(axis=1), times) + fixed
        if self.effects:
            to_window = fft.grid.interpolator(times) - model.baseline[:, None] * (target.clock == 0)
            errors = self.effects.error_draws(0, posterior.trials.design, to_window)
            all_draws, typical_draws = errors.add_to(all_draws, typical_draws, target.sign)
        measures = Measures.of_draws(
            all_draws,
            typical_draws,
            np.concatenate([values - posterior.prior.mean[:, pairs], own], axis=2),
            linalg.block_diag(prior.covariance[np.ix_(pairs, pairs)], own_prior),
            posterior.trials.design,
            target,
            fft.grid,
        )
        return measures, np.bincount(pairs, measures.gradient[: len(pairs)], len(prior.mean))

    def trace(self, model: Parameters, posterior: TrialPosterior) -> Moments:
        """Give the posterior of the whole signal at the channel."""
        fft, phases, rest = model.fft, posterior.phases, posterior.remainder
        row = self.target.row @ model.residual.noise.colourer
        # To first order, the error of a gain acts along a wave, and of a delay along its slope.
        sd = np.sqrt(np.diagonal(posterior.covariances, 0, 1, 2)).T
        changes = 1j * fft.omega[..., None] * phases, phases / (abs(phases) + 1e-150)
        sources = (model.sources @ row)[..., None]
        variance = mix(row**2, rest.variances @ rest.axes**2) + sum(
            (fft.inverse(sources * x * sd[i::2]) ** 2).sum(axis=0) for i, x in enumerate(changes)
        )
        shared = self.variance
        if self.effects:
            shared = shared + self.effects.error_variance(
                0, posterior.trials.design, model.baseline
            )
        return Moments(rebase(mix(row, posterior.signal), model.baseline), variance, shared)

    def read(
        self, model: Parameters, posterior: TrialPosterior, log_odds: Array
    ) -> tuple[Peak, Array, Array]:
        """Give the peak's posterior, the latencies to report, and its own trials."""
        target, grid, prior = self.target, model.fft.grid, model.prior
        trace = self.trace(model, posterior)
        residuals = rebase(mix(target.row, posterior.trials.data), model.baseline) - trace.mean
        level = missing_level(residuals, posterior.trials.clean, model.baseline)
        trace = replace(trace, mean=trace.mean + level)
        own_level = 0.0 if target.clock else level  # it belongs to the trials' own clock
        residuals -= own_level
        measures, gradient = self.measure(model, posterior, own_level)
        if target.clock:
            delays = posterior.trials.delays[:, target.clock]
            residuals = advance(residuals, grid, np.nan_to_num(delays))
        weights = posterior.remainder.weights[0, :, 0] / model.residual.noise.efficiency
        if target.amplitude == "mean" and not target.clock:  # it needs no source that has a peak
            traces, design = mix(target.row, posterior.trials.data), posterior.trials.design
            at_channel = self.detector.log_odds(traces, weights, design)
            log_odds = np.maximum(log_odds, self.detector.unless_absent(at_channel, design))
        read = reader(target, grid, self.detector.width, model.baseline)

        # What is not linear in the parameters, as a switch between two peaks, is taken as seen.
        errors, latency = posterior.means - posterior.prior.mean, measures.latency
        evidence = Evidence.of_posterior(errors, posterior.covariances, prior.covariance, gradient)
        nonlinear = latency.mean - latency.mean.mean() - errors @ gradient
        shifts = evidence.plus(nonlinear, prior.jitter[self.members].mean())
        unshrunk = measures.unshrunk(residuals, self.detector.noise, weights, read)
        peak = Peak(
            latency=latency,
            amplitude=measures.amplitude,
            trace=trace,
            log_odds=log_odds,
            snr=self.snr,
            p=self.detector.p,
            noise=self.detector.noise.acov[0],
            unshrunk=unshrunk,
            order=np.zeros(0, int),
            waveforms=measures.mean,
            readings=Readings.of_peak(unshrunk.mean, residuals, shifts, models_delay=True),
            switching=measures.switching(self.target),
        )
        own = self.members * (model.sources @ (target.row @ model.residual.noise.colourer))
        wave = model.fft.inverse((own[:, None] @ posterior.phases)[:, 0])
        return peak, measures.reported, wave / (target.row @ self.coupling + 1e-300)


def at_channel(sources: Sources, row: Array, used: Array) -> tuple[Array, Array]:
    """Give the ``used`` functions at a channel, (n_freqs, n_sources), and their errors.

    The errors, (n_freqs, n_sources, n_errors), are independent, and each is one SD long.
    """
    n, functions = len(sources.shapes), sources.functions.swapaxes(1, 2) * used
    mean = row @ sources.maps.mean
    shapes = (sources.basis * (mean * used)[:n, None])[:, None] * np.eye(n)[..., None]
    of_maps = np.tensordot(row**2, sources.maps.covariance, 1)
    of_shapes = sources.shape_covariance.reshape(sources.shapes.size, -1)
    errors = (
        functions @ factor(of_maps, len(of_maps)).T,
        shapes.reshape(len(shapes), n, -1) @ factor(of_shapes, len(of_shapes)).T,
    )
    return functions @ mean, np.concatenate(errors, axis=2)


def fit_readout(
    target: Target,
    detector: Detector,
    channel: LinearModel,
    index: int,
    twin: int,
    others: Array,
    model: Parameters,
    fit: Solution,
    design: Array,
) -> PeakReadout:
    """Prepare to read a target, whose own source is at ``index``, without the ``others``.

    The sources borrow their shapes from all channels, which may not suit this one. So the
    ``mean_error`` of the channel's own smoothed average is added to theirs.
    """
    fft, grid, colourer = model.fft, model.fft.grid, model.residual.noise.colourer
    mean_error = channel.subspace.mean_error[0]
    sources, scores, phases = fit.sources, fit.scores, fit.found.sites.phases
    typical, row = fft.phases(model.prior.mean[::2]), target.row @ colourer
    own, baseline = model.clocks == target.clock, model.baseline * (target.clock == 0)
    used = own[sources.owners]
    used[others] = False
    spectra, errors = at_channel(sources, row, used)
    spectra += (model.sources - sources.spectra) @ row * used[: len(own)]  # their details
    # Their prior was learned from so many channels, and may be too tight.
    errors *= chance(len(row))
    for values in spectra[..., None], errors:
        values[0] -= fft.size * fft.inverse(values * typical[..., None]) @ baseline

    # The peak of a typical trial is made of its own source, and of unnamed ones near their top.
    times, parts = window_times(target.window, grid), model.sources * typical[..., None]
    read = grid.interpolator(times) - baseline[:, None]
    trace = fft.at((spectra * typical).sum(axis=1), times)
    trace += row @ model.residual.remainder.mean @ read * (target.clock == 0)
    peak = maximum(target.sign * trace, times)[0][None]
    at_peak = fft.at(parts, peak)[..., 0]
    members = own & (target.sign * at_peak @ row > abs(fft.inverse(parts @ row)).max(axis=1) / 2)
    bends = target.sign * fft.at(fft.omega**2 * (parts @ row), peak)[:, 0] * own
    if 4 * bends @ (members | (np.arange(len(own)) == index)) < bends.sum():
        members |= bends > bends.max() / 2  # it is only the gap between these
    members[others], members[index] = False, True
    members &= np.arange(len(members)) != twin
    coupling = colourer @ (members @ at_peak)

    # Only the few largest of the shared errors are drawn.
    moving = (errors * typical[..., None]).sum(axis=1)
    fixed = factor(error_covariance(mean_error, read), len(times))
    both = np.r_[fft.at(moving, times), fixed]
    main = fix_signs(np.linalg.svd(both, full_matrices=False)[2][:N_SHARED]) @ both.T
    main /= np.linalg.norm(main, axis=1, keepdims=True) + 1e-300
    likelihood = scores.together(members, phases, model.prior, design)
    readout = PeakReadout(
        target=target,
        detector=detector,
        spectra=spectra,
        errors=errors @ main[:, : errors.shape[2]].T,
        fixed_errors=main[:, errors.shape[2] :] @ fixed,
        variance=(fft.inverse(moving) ** 2).sum(axis=0) + error_variance(mean_error, baseline),
        carried=used[: len(own)],
        members=members,
        coupling=coupling,
        waveshape=parts @ row @ members / (target.row @ coupling + 1e-300),
        share=likelihood.share(0.0, model.prior.jitter[members].mean()),
        snr=float(np.sqrt(np.median(likelihood.energy))),
        log_odds=np.zeros(0),
        effects=channel.effects,
    )
    return replace(readout, log_odds=readout.detect(scores, phases, model.prior, design))
