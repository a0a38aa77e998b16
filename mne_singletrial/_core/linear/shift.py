"""A peak that jitters by as much as its width, which no linear prior can hold.

It is one wave at its channel, with a delay and a gain in each trial that are integrated out. The
linear prior then models what it leaves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .. import Array
from ..bases import gaussians
from ..noise.autoregression import Noise
from ..noise.background import Background, mix, trial_weights
from ..problem import Problem
from ..response.atoms import NARROWEST
from ..response.average import FWHM
from ..response.draws import factor
from ..response.latency import GAIN_SD, LatencyPosterior, Likelihood, normalise
from ..response.smoothing import denoise
from .prior import Subspace
from .probe import LinearModel

N_DELAYS = 41, 121  # of a first fit, at which most peaks are rejected, and of the last
LEAST = 0.5  # the `nonlinearity` of a first guess, below which no fit brings it up to 1
N_STEPS = 8  # of EM, before and after the noise is learned again
KNOTS = np.arange(-3, 3.1, 0.75)  # of the wave's departure from a Gaussian, in its widths
FLEXIBILITY = 0.2  # that departure's prior SD, relative to the wave's height


@dataclass(frozen=True, kw_only=True)
class MovingPeak:
    """A wave whose delay and gain follow a mixture of Gaussians."""

    row: Array  # (n_channels,), gives its channel
    coupling: Array  # (n_channels,), its size at each
    delays: Array  # (n_delays,), s after the event
    waves: Array  # (n_delays, n_times)
    rest: Array  # (n_times,), of the mean response
    noise: Noise
    power: float | None  # see `trial_weights`
    kinds: Array  # (5, n_kinds): share, the delay's mean and SD, and the gain's

    @property
    def delay_priors(self) -> Array:
        """The probability of each delay in each kind, shape (n_kinds, n_delays)."""
        return normalise(
            -0.5 * ((self.delays - self.kinds[1, :, None]) / self.kinds[2, :, None]) ** 2, 1
        )[0]

    @property
    def width(self) -> float:
        """That of the wave, as the SD of a Gaussian, in seconds."""
        passing = abs(self.waves[:, abs(self.waves[len(self.delays) // 2]).argmax()])
        return np.sum(passing > passing.max() / 2) * (self.delays[1] - self.delays[0]) / FWHM

    @property
    def waveforms(self) -> Array:
        """The mean wave of each kind, shape (n_kinds, n_times)."""
        return self.kinds[3, :, None] * self.delay_priors @ self.waves

    def match(self, traces: Array) -> tuple[Array, Array, Array]:
        """Give the score and energy at each delay, and the whitened power that the best leaves."""
        white, waves = (self.noise.whiten(x[None])[0] for x in (traces - self.rest, self.waves))
        score, energy = white @ waves.T, np.vecdot(waves, waves) + 1e-12
        return (
            score,
            energy,
            np.vecdot(white, white) - (np.maximum(score, 0) ** 2 / energy).max(axis=1),
        )

    def likelihood(self, traces: Array, present: Array | float = 1.0) -> Likelihood:
        """Score the wave in trials at its channel. Those not ``present`` say nothing."""
        score, energy, power = self.match(traces)
        weights = (present * trial_weights(power, self.power))[:, None]
        return Likelihood(self.delays, weights * score, weights * energy)

    def posterior(self, likelihood: Likelihood) -> LatencyPosterior:
        """Give the posterior over all delays of the first kind, then of the second, and so on."""
        share, _, _, gain, sd = self.kinds[..., None]
        log_prior = np.log(share * self.delay_priors)
        tiled = Likelihood(*(np.tile(x, len(share)) for x in vars(likelihood).values()))
        gain, variance = (x.repeat(len(self.delays)) for x in (gain, sd**2))
        return tiled.integrate(log_prior.ravel(), gain, variance)

    def log_likelihood(self, traces: Array) -> float:
        """Give that of trials at its channel, up to the constant of `log_density`."""
        white = self.noise.whiten((traces - self.rest)[None])[0]
        weights = trial_weights(self.match(traces)[2], self.power)
        noise = log_density(self.noise, np.vecdot(white, white), weights)
        return noise + self.posterior(self.likelihood(traces)).log_evidence.sum()

    def nonlinearity(self, traces: Array) -> float:
        """Give the second-order term of its shift, which a linear prior misses, in noise SDs."""
        return (self.kinds[2, 0] / self.width) ** 2 * np.median(
            self.likelihood(traces).energy
        ) ** 0.5

    def infer(self, data: Array, present: Array) -> LatencyPosterior:
        """Give the posterior of trials on all channels."""
        return self.posterior(self.likelihood(mix(self.row, data), present))

    def by_kind(self, values: Array) -> Array:
        """Give values over the posterior's candidates the shape (n_trials, n_kinds, n_delays)."""
        return values.reshape(len(values), -1, len(self.delays))

    def expected(self, posterior: LatencyPosterior) -> Array:
        """Give the wave in each trial, shape (n_trials, n_times)."""
        return self.by_kind(posterior.weights * posterior.gain).sum(axis=1) @ self.waves

    def draw(self, posterior: LatencyPosterior, numbers: Array) -> tuple[Array, Array]:
        """Turn pairs of normal ``numbers`` into delays' indices and gains (n_draws, n_trials)."""
        order = np.argsort(np.tile(self.delays, self.kinds.shape[1]), kind="stable")
        cumulative = posterior.weights[:, order].cumsum(axis=1)[:, :-1]
        at = order[np.array([(cumulative < x).sum(axis=1) for x in special.ndtr(numbers[:, 0])])]
        rows = np.arange(len(cumulative))
        gains = posterior.gain[rows, at] + numbers[:, 1:] * np.sqrt(posterior.variance[rows, at])
        return at % len(self.delays), gains

    @property
    def prior(self) -> tuple[Array, Array]:
        """The mean and the variance of the delay and the gain, over all kinds."""
        share, means, sds = self.kinds[0], self.kinds[1::2], self.kinds[2::2]
        return means @ share, ((means - (means @ share)[:, None]) ** 2 + sds**2) @ share

    def update_kinds(self, posterior: LatencyPosterior) -> "MovingPeak":
        """Take one M step. One made-up trial keeps each kind's spreads off zero."""
        weights, gain, variance = map(
            self.by_kind, (posterior.weights, posterior.gain, posterior.variance)
        )
        count, step = weights.sum(axis=(0, 2)) + 1e-9, self.delays[1] - self.delays[0]
        delay, mean = (np.sum(weights * x, axis=(0, 2)) / count for x in (self.delays, gain))
        jitter = np.sum(weights * (self.delays - delay[:, None]) ** 2, axis=(0, 2))
        spread = np.sum(weights * ((gain - mean[:, None]) ** 2 + variance), axis=(0, 2))
        jitter = np.sqrt(jitter / count + step**2)
        spread = np.sqrt((spread + GAIN_SD**2) / (count + 1))
        return replace(self, kinds=np.array([count / count.sum(), delay, jitter, mean, spread]))


def log_density(noise: Noise, power: Array, weights: Array) -> float:
    """Give that of trials of noise with this whitened ``power``, up to a constant."""
    log_precision = np.log(noise.precision(4 * noise.size)).mean() + np.log(weights)
    return float(np.sum((noise.size - 1) * log_precision - weights * power)) / 2


def initial_peak(
    problem: Problem, index: int, traces: Array, model: Subspace, centre: float
) -> tuple[MovingPeak, float, float]:
    """Find the width and height of the Gaussian whose jitter explains the average's peak best."""
    target, grid, noise = problem.targets[index], problem.grid, model.noise
    span, average = np.ptp(target.window), traces.mean(axis=0)
    delays = np.linspace(target.window[0] - span / 8, target.window[1] + span / 8, N_DELAYS[0])
    white = noise.whiten((traces - average)[None])[0]
    power = None if model.power is None else model.power.item()
    weights = trial_weights(np.vecdot(white, white), power)[:, None]
    candidates = []
    for width in np.maximum(span * np.geomspace(1 / 24, 1 / 4, 6), NARROWEST * grid.step):
        waves = gaussians(grid.times, delays, width)
        whitened, mean = (noise.whiten(x[None])[0] for x in (waves, average[None]))
        score, energy = white @ whitened.T, np.vecdot(whitened, whitened)
        for jitter in np.minimum(width * np.array([0.5, 1, 1.5, 2.5]), span / 2):
            prior = normalise(-0.5 * ((delays - centre) / jitter) ** 2, axis=0)[0]
            blurred = prior @ whitened
            height = target.sign * max(target.sign * blurred @ mean[0] / (blurred @ blurred), 0)
            own = height * (score + height * whitened @ blurred)
            likelihood = Likelihood(delays, weights * own, weights * height**2 * energy)
            evidence = likelihood.posterior(centre, jitter, 1, GAIN_SD).log_evidence
            evidence -= weights[:, 0] * height * (white @ blurred + height * blurred @ blurred / 2)
            candidates.append(
                (evidence.sum(), width, jitter, height, average - height * prior @ waves)
            )
    _, width, jitter, height, rest = max(candidates, key=lambda x: x[0])
    peak = MovingPeak(
        row=target.row,
        coupling=target.row,
        delays=delays,
        waves=height * gaussians(grid.times, delays, width),
        rest=rest,
        noise=noise,
        power=power,
        kinds=np.array([[1, centre, jitter, 1, GAIN_SD]]).T,
    )
    return peak, width, height


def improve(
    peak: MovingPeak, traces: Array, basis: Array, prior: Array, background: Background
) -> tuple[MovingPeak, Array]:
    """Fit the wave on a ``basis`` (n_delays, n_basis, n_times) by EM, then the rest and noise.

    Also give its weights on that basis.
    """
    filters = peak.noise.solve(basis.reshape(1, -1, basis.shape[2])).reshape(basis.shape)
    products, weights = filters @ basis.mT, trial_weights(peak.match(traces)[2], peak.power)
    for _ in range(N_STEPS):
        posterior = peak.posterior(peak.likelihood(traces))
        gains = posterior.weights * posterior.gain
        power = gains * posterior.gain + posterior.weights * posterior.variance
        seen = np.einsum("djt,dt->j", filters, gains.T * weights @ (traces - peak.rest))
        shape = np.linalg.solve(np.tensordot(weights @ power, products, 1) + prior, seen)
        peak = replace(peak.update_kinds(posterior), waves=shape @ basis)
    residuals = traces - gains @ peak.waves
    rest = denoise(residuals.mean(axis=0)[None], peak.noise, len(traces)).mean[0]
    errors = factor(np.diag(power.mean(axis=0)) - gains.T @ gains / len(traces), len(peak.delays))
    peak = replace(
        peak,
        rest=rest,
        noise=background.temporal((residuals - rest)[None], (errors @ peak.waves)[None]),
    )
    return replace(
        peak, power=peak.power and min(peak.match(traces)[2].mean(), len(rest) - 1)
    ), shape


def fit_moving_peak(
    problem: Problem, index: int, rival: LinearModel, centre: float
) -> MovingPeak | None:
    """Fit a target's wave; None if it moves too little, or the targets' linear model wins."""
    data, row = problem.trials.data, problem.targets[index].row
    model = rival.subspace.pick(index)
    traces, background = mix(row, data), problem.background.mix(row[None])
    peak, width, height = initial_peak(problem, index, traces, model, centre)
    if not height or peak.nonlinearity(traces) < LEAST:
        return None
    unexplained = rival.without_effects(mix(problem.rows, data), problem.trials.design)[index]
    power = model.coordinates((unexplained - model.mean)[None])[1]
    weights = trial_weights(power, model.power)
    linear = (
        log_density(model.noise, power, weights) - np.log1p(weights * model.variances).sum() / 2
    )
    centres, widths = width * np.r_[0, KNOTS], width * np.r_[1, np.full(len(KNOTS), 0.75)]
    prior = np.diag(np.r_[0, np.full(len(KNOTS), (FLEXIBILITY * height) ** -2)])
    shape, penalty = height * np.eye(len(widths))[0], len(KNOTS) * np.log(len(traces)) / 2
    for size in N_DELAYS:
        delays = np.linspace(peak.delays[0], peak.delays[-1], size)
        basis = gaussians(problem.grid.times, delays[:, None] + centres, widths)
        peak, shape = improve(
            replace(peak, delays=delays, waves=shape @ basis), traces, basis, prior, background
        )
        # Bursts of background come with either sign, so they would fit the mirrored trials as well.
        best = max(linear, peak.log_likelihood(2 * traces.mean(axis=0) - traces))
        if peak.nonlinearity(traces) < 1 or peak.log_likelihood(traces) < best + penalty:
            return None
    # The other channels follow it as far as their trials vary with it.
    waves = peak.expected(peak.posterior(peak.likelihood(traces)))
    coupling = np.tensordot(data, peak.noise.solve((waves - waves.mean(axis=0))[None])[0], 2)
    return replace(peak, coupling=coupling / (row @ coupling))
