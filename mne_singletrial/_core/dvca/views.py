"""From the sources to a named peak: the one that its channel would show without noise."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .. import Array
from ..bases import gaussians, rebase
from ..noise.autoregression import Noise
from ..noise.background import mix
from ..problem import Moments, Peak, Reading, Target
from ..response.draws import (
    N_SHARED,
    factor,
    fix_signs,
    own_draws,
    peak_moments,
    standard_draws,
    window_times,
)
from ..response.peaks import maximum
from ..response.regression import Evidence
from ..response.smoothing import error_covariance, error_variance
from ..response.unshrunk import unit_wave, unshrink
from ..subspace.adaptive import Posterior
from ..subspace.evidence import Detector
from .details import Details
from .inference import Inference
from .mixtures import Mixtures
from .sources import Sources

FINE = 16  # delays are rounded to this many parts of the step between the window's times
MAX_DRAWN = 8  # sources, which take two numbers of a draw each
OUTSIDE = 0.75  # the share of draws at an end of the window, above which the peak is beyond it


@dataclass(frozen=True)
class View:
    """The model at a target's channel, less the other named cores and the other clocks."""

    target: Target
    spectra: Array  # (n_freqs, n_sources)
    errors: Array  # (n_freqs, n_sources, n_errors), which all trials share
    fixed_errors: Array  # (n_errors, n_window_times), the part of them that does not move
    variance: Array  # (n_times,), that they give the trace
    gradient: Array  # (2 * n_sources,), of the peak's latency
    wave: Array  # (n_freqs,), the `unit_wave`, with its peak at time 0
    members: Array  # (n_sources,), masks those that make up the peak
    coupling: Array  # (n_channels,), their sum there
    waveshape: Array  # (n_freqs,), and at the channel, relative to that
    jitter: float  # s
    share: float  # of the trials that hold the peak
    p: float
    noise: Noise  # at the channel
    gap: float  # between the peak and that of the channel's aligned average, which counts as error
    priors: tuple[float, float] = (0.0, 0.0)  # the variances of latency and amplitude over trials

    def draw(
        self, inference: Inference, rest: Posterior, row: Array, baseline: Array
    ) -> tuple[Array, Array, Array]:
        """Draw the signal in the window. Give the arguments of `peak_moments`."""
        circle, sign, numbers = inference.scores.circle, self.target.sign, standard_draws()
        times = window_times(self.target.window, circle.grid)
        shared = numbers[:, -self.errors.shape[2] :]
        typical = circle.delay(inference.prior.mean[::2])[..., None]
        spectra = sign * self.spectra[..., None] + self.errors @ shared.T
        read = (
            sign * (circle.grid.interpolator(times) - baseline[:, None]) * (self.target.clock == 0)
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

    def read(
        self,
        inference: Inference,
        mixtures: Mixtures,
        signal: Array,
        rest: Posterior,
        sources: Array,
        baseline: Array,
    ) -> Reading:
        """Measure the peak in trials whose ``signal`` is the ``sources`` and the ``rest``."""
        scores = inference.scores
        prior = inference.prior
        beliefs = inference.beliefs
        target = self.target
        circle, row = scores.circle, target.row @ mixtures.backward
        found, typical, times = self.draw(inference, rest, row, baseline)
        latency, amplitude = peak_moments(found, typical, times, target.sign)
        beyond = [np.mean(found[:, 0] == end, axis=0) > OUTSIDE for end in times[[0, -1]]]
        point = np.select(beyond, times[[0, -1]], latency.mean), amplitude.mean

        sources, signal = (sources @ row)[..., None], rebase(mix(row, signal), baseline)
        # To first order, doubt about a gain acts along a wave, and about a delay along its slope.
        sd = np.sqrt(np.diagonal(inference.covariances, 0, 1, 2)).T
        waves = sources * beliefs.courses
        changes = np.r_[
            "1",
            1j * circle.omega[..., None] * waves * sd[::2],
            sources * np.exp(1j * np.angle(beliefs.courses)) * sd[1::2],
        ]
        variance = (circle.epoch(changes) ** 2).sum(axis=0) + mix(
            row**2, rest.variances @ rest.axes**2
        )

        when = latency.mean + np.nan_to_num(inference.trials.delays[:, target.clock])
        blur = np.exp(-0.5 * circle.omega**2 * latency.variance)
        units = circle.epoch(self.wave[:, None] * circle.delay(when) * blur)
        residuals = mix(target.row, inference.trials.data) - signal
        likelihood = scores.likelihood(self.members, beliefs.courses, prior, self.jitter)
        # What is not linear in the parameters, as a switch between two peaks, is taken as seen.
        errors = inference.means - prior.mean
        evidence = Evidence.of_posterior(
            errors, inference.covariances, prior.covariance, self.gradient
        )
        peak = Peak(
            replace(latency, prior=self.priors[0]),
            replace(amplitude, prior=self.priors[1], shared=amplitude.shared + self.gap**2),
            Moments(signal, variance, self.variance),
            likelihood.log_odds(0.0, self.jitter, self.share),
            float(np.sqrt(np.median(likelihood.energy))),
            self.p,
            self.noise.acov[0],
            unshrink(amplitude.mean, residuals, units, self.noise, scores.weights),
            evidence.plus(latency.mean - latency.mean.mean() - errors @ self.gradient, self.jitter),
        )
        course = circle.epoch(waves[:, self.members].sum(axis=1)) / (
            target.row @ self.coupling + 1e-300
        )
        return Reading(peak, point, course)


def main_errors(moving: Array, fixed: Array) -> tuple[Array, Array]:
    """Give the weights that make the few largest errors out of the rows of two kinds."""
    both = np.r_[moving, fixed]
    weights = fix_signs(np.linalg.svd(both, full_matrices=False)[2][:N_SHARED]) @ both.T
    weights /= np.linalg.norm(weights, axis=1, keepdims=True) + 1e-300
    return weights[:, : len(moving)], weights[:, len(moving) :]


def fit_view(
    target: Target,
    detector: Detector,
    average_error: Array,
    source: int,
    named: Array,
    sources: Sources,
    details: Details,
    mixtures: Mixtures,
    inference: Inference,
    baseline: Array,
) -> View:
    """Prepare to read ``target``, whose own ``source`` is one of the ``named``.

    The sources borrow their shapes from all channels, which may not suit this one. So the
    ``average_error`` of the channel's own smoothed average is added to theirs.
    """
    circle, places, prior = sources.circle, sources.places, inference.prior
    grid, typical, row = circle.grid, circle.delay(prior.mean[::2]), target.row @ mixtures.backward
    own, baseline = places.clocks == target.clock, baseline * (target.clock == 0)
    used = own[sources.owners]
    used[named[named != source]] = own[named[named != source]] = False
    spectra, errors = sources.seen_at(row, used)
    spectra += details.spectra @ row * (places.clocks == target.clock)
    for values in spectra[..., None], errors:
        values[0] -= circle.size * circle.epoch(values * typical[..., None]) @ baseline

    times, moving = window_times(target.window, grid), (errors * typical[..., None]).sum(axis=1)
    fixed = factor(
        error_covariance(average_error, grid.interpolator(times) - baseline[:, None]), len(times)
    )
    of_moving, of_fixed = main_errors(circle.at(moving, times), fixed)
    variance = (circle.epoch(moving) ** 2).sum(axis=0) + error_variance(average_error, baseline)

    # The typical peak, and how it follows each source: by the shift that fits best around it.
    trace = circle.epoch((spectra * typical).sum(axis=1))
    trace += rebase(row @ mixtures.rest.mean, baseline) * (target.clock == 0)
    centre, height = map(float, maximum(target.sign * trace @ grid.interpolator(times), times))
    width = max(places.widths[source], detector.width / 2)
    changes = circle.epoch(
        np.stack([1j * circle.omega * spectra, -spectra], axis=2) * typical[..., None]
    )
    slope = changes[:, 0].sum(axis=0)
    weighted = slope * gaussians(grid.times, np.array(centre), 1.5 * width)
    gradient = (changes @ weighted).ravel() / (slope @ weighted + 1e-300)
    wave = circle.transform(unit_wave(trace, grid.times, target, centre, width, height))

    # The peak is made of its own source, and of the unnamed ones that are near their top there.
    parts = (sources.spectra + details.spectra) * typical[..., None]
    at_peak = circle.at(parts, np.array([centre]))[..., 0]
    members = own & (target.sign * at_peak @ row > abs(circle.epoch(parts @ row)).max(axis=1) / 2)
    members[source] = True
    coupling, jitter = mixtures.backward @ (members @ at_peak), float(prior.jitter[members].mean())
    likelihood = inference.scores.likelihood(members, inference.beliefs.courses, prior, jitter)
    view = View(
        target,
        spectra,
        errors @ of_moving.T,
        of_fixed @ fixed,
        variance,
        gradient,
        wave * circle.delay(np.array(-centre)),
        members,
        coupling,
        parts @ row @ members / (target.row @ coupling + 1e-300),
        jitter,
        likelihood.share(0.0, jitter),
        detector.p,
        detector.noise,
        float(
            np.interp(
                centre - prior.mean[2 * source], grid.times, rebase(details.left[source], baseline)
            )
        ),
    )
    # A trial without data shows the prior of the peak itself.
    none = np.zeros((len(row), 1, 1))
    blank = replace(inference, means=prior.mean[None], covariances=prior.covariance[None])
    drawn = view.draw(
        blank, mixtures.rest.shrink(none * mixtures.rest.variances[:, None], none), row, baseline
    )
    latency, amplitude = peak_moments(*drawn, target.sign)
    return replace(view, priors=(float(latency.variance[0]), float(amplitude.variance[0])))
