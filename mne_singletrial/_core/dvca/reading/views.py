"""From the sources to a named peak: the one that its channel would show without noise."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ... import Array
from ...bases import rebase
from ...noise.background import mix
from ...problem import Moments, Peak, Target
from ...response.draws import own_draws, peak_moments, standard_draws, window_times
from ...response.peaks import maximum
from ...response.regression import Evidence
from ...response.unshrunk import unshrink
from ...subspace.evidence import Detector
from .inference import Inference, Reading

FINE = 16  # delays are rounded to this many parts of the step between the window's times
MAX_DRAWN = 8  # sources, which take two numbers of a draw each
OUTSIDE = 0.75  # the share of draws at an end of the window, above which the peak is beyond it


@dataclass(frozen=True)
class View:
    """The model at a target's channel, less the other named cores and the other clocks."""

    target: Target
    detector: Detector  # of the channel alone
    spectra: Array  # (n_freqs, n_sources)
    errors: Array  # (n_freqs, n_sources, n_errors), which all trials share
    fixed_errors: Array  # (n_errors, n_window_times), the part of them that does not move
    variance: Array  # (n_times,), that they give the trace
    gradient: Array  # (2 * n_sources,), of the peak's latency
    heights: Array  # like gradient, of its amplitude
    wave: Array  # (n_freqs,), the `unit_wave`, with its peak at time 0
    members: Array  # (n_sources,), masks those that make up the peak
    coupling: Array  # (n_channels,), their sum there
    waveshape: Array  # (n_freqs,), and at the channel, relative to that
    jitter: float  # s
    share: float  # of the trials that hold the peak
    gap: float  # between the peak and that of the channel's aligned average, which counts as error
    excess: float = 0.0  # variance of the amplitude beyond the sources', as where the map changes

    def draw(self, inference: Inference) -> tuple[Array, Array, Array]:
        """Draw the signal in the window. Give the arguments of `peak_moments`."""
        rest, row = inference.rest, self.target.row @ inference.mixtures.backward
        circle, sign, numbers = inference.scores.circle, self.target.sign, standard_draws()
        times = window_times(self.target.window, circle.grid)
        shared = numbers[:, -self.errors.shape[2] :]
        typical = circle.delay(inference.prior.mean[::2])[..., None]
        spectra = sign * self.spectra[..., None] + self.errors @ shared.T
        read = (
            sign
            * (circle.grid.interpolator(times) - inference.baseline[:, None])
            * (self.target.clock == 0)
        )
        fixed = row @ rest.mean @ read + shared @ self.fixed_errors

        size = np.ptp(circle.at(self.spectra * typical[..., 0], times), axis=1)
        drawn = np.sort(np.argsort(-size)[:MAX_DRAWN])
        pairs = np.c_[2 * drawn, 2 * drawn + 1].ravel()
        roots = np.linalg.cholesky(inference.covariances[:, pairs][..., pairs])
        values = inference.means[:, pairs, None] + roots @ numbers[:, : len(pairs)].T
        # Each source is tabulated once for each draw, and the trials look their delays up.
        step = (times[1] - times[0]) / FINE
        steps = np.round(-values[:, ::2] / step).astype(int)
        lattice = times[0] + step * np.arange(steps.min(), steps.max() + FINE * len(times))
        table = sliding_window_view(
            circle.at(spectra[:, drawn], lattice), FINE * (len(times) - 1) + 1, axis=-1
        )
        table, steps = table[..., ::FINE], steps - steps.min()

        axes = (row[:, None, None] * rest.axes @ read).reshape(-1, len(times))
        own = np.hstack(list(rest.scores)) @ axes
        extra, sd, axes = own_draws(axes, np.hstack(list(rest.variances)), len(pairs))
        found = []
        for d, draw in enumerate(extra):
            moving = values[:, None, 1::2, d] @ table[np.arange(len(drawn)), d, steps[..., d]]
            found.append(maximum(moving[:, 0] + fixed[d] + own + (sd * draw) @ axes, times))
        return np.array(found), circle.at((spectra * typical).sum(axis=1), times) + fixed, times

    def moments(self, inference: Inference) -> tuple[Moments, Moments, Array]:
        """Give the posteriors of latency and amplitude, and the latencies to report."""
        found, typical, times = self.draw(inference)
        latency, amplitude = peak_moments(found, typical, times, self.target.sign)
        beyond = [np.mean(found[:, 0] == end, axis=0) > OUTSIDE for end in times[[0, -1]]]
        return latency, amplitude, np.select(beyond, times[[0, -1]], latency.mean)

    def leftover(self, inference: Inference, latency: Moments) -> tuple[Moments, Array]:
        """Give the amplitude that is left at the channel, and the waves that read it."""
        circle, target, trials = inference.scores.circle, self.target, inference.trials
        when = latency.mean + np.nan_to_num(trials.delays[:, target.clock])
        blur = np.exp(-0.5 * circle.omega**2 * latency.variance)
        waves = circle.epoch(self.wave[:, None] * circle.delay(when) * blur)
        residuals = mix(target.row, trials.data) - mix(
            target.row @ inference.mixtures.backward, inference.signal
        )
        weights = inference.scores.weights / inference.mixtures.trust
        return unshrink(np.zeros(len(when)), residuals, waves, self.detector.noise, weights), waves

    def trace(self, inference: Inference, row: Array) -> Moments:
        """Give the posterior of the whole signal at the channel."""
        circle, courses, rest = inference.scores.circle, inference.beliefs.courses, inference.rest
        # To first order, doubt about a gain acts along a wave, and about a delay along its slope.
        sd = np.sqrt(np.diagonal(inference.covariances, 0, 1, 2)).T
        sources = (inference.sources @ row)[..., None]
        changes = (
            1j * circle.omega[..., None] * courses * sd[::2],
            np.exp(1j * np.angle(courses)) * sd[1::2],
        )
        variance = sum((circle.epoch(sources * x) ** 2).sum(axis=0) for x in changes)
        variance += mix(row**2, rest.variances @ rest.axes**2)
        return Moments(
            rebase(mix(row, inference.signal), inference.baseline), variance, self.variance
        )

    def read(self, inference: Inference) -> Reading:
        """Measure the peak in each trial."""
        scores, prior, target = inference.scores, inference.prior, self.target
        courses = inference.beliefs.courses
        row, added = target.row @ inference.mixtures.backward, None
        latency, amplitude, reported = self.moments(inference)
        left, waves = self.leftover(inference, latency)
        unshrunk = replace(left, mean=amplitude.mean + left.mean)
        likelihood = scores.likelihood(self.members, courses, prior, self.jitter)
        log_odds = likelihood.log_odds(0.0, self.jitter, self.share)
        course = scores.circle.epoch(
            ((inference.sources @ row)[..., None] * courses)[:, self.members].sum(axis=1)
        )
        if self.excess:  # the channel has a say of its own
            share = self.excess / (self.excess + left.variance)
            more = (share * left.mean)[:, None] * waves
            amplitude = Moments(
                amplitude.mean + share * left.mean,
                amplitude.variance + share * left.variance,
                amplitude.shared,
            )
            course, added = course + more, np.multiply.outer(row / (row @ row), more)
            if not target.clock:
                alone = self.detector.log_odds(
                    mix(target.row, inference.trials.data), scores.weights
                )
                log_odds = np.where(share > 1 / 3, np.minimum(log_odds, alone), log_odds)

        # What is not linear in the parameters, as a switch between two peaks, is taken as seen.
        errors, shared = inference.means - prior.mean, amplitude.shared + self.gap**2
        evidence = Evidence.of_posterior(
            errors, inference.covariances, prior.covariance, self.gradient
        )
        peak = Peak(
            replace(latency, linear=inference.along(self.gradient)),
            replace(amplitude, shared=shared, linear=inference.along(self.heights)),
            self.trace(inference, row),
            log_odds,
            float(np.sqrt(np.median(likelihood.energy))),
            self.detector.p,
            self.detector.noise.acov[0],
            unshrunk,
            evidence.plus(latency.mean - latency.mean.mean() - errors @ self.gradient, self.jitter),
        )
        return Reading(
            peak, (reported, amplitude.mean), course / (target.row @ self.coupling + 1e-300), added
        )
