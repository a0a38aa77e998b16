"""Fitting a `MovingPeak`, and testing it against the linear prior."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..bases import gaussians
from ..noise.autoregression import Noise
from ..noise.background import Background, mix, trial_weights
from ..problem import Problem
from ..response.atoms import NARROWEST
from ..response.draws import factor
from ..response.latency import DelayGainPrior, Likelihood, normalise
from ..response.smoothing import denoise
from .moving_peak import MovingPeak
from .prior import Subspace

COARSE_DELAYS = 41  # candidates of a first fit, at which most peaks are rejected
FINE_DELAYS = 121  # candidates of the last fit
OVERHANG = 1 / 8  # of the window, by which the delays pass each end, so that few pile up there
WIDTHS = np.geomspace(1 / 24, 1 / 4, 6)  # of the first guess, relative to the window
JITTERS = np.array([0.5, 1, 1.5, 2.5])  # of the first guess, relative to its width
HOPELESS = 0.5  # the `nonlinearity` of a first guess, below which no fit brings it up to 1
N_STEPS = 8  # of EM, on each grid of delays
KNOTS = np.arange(-3, 3.1, 0.75)  # bumps by which the wave departs from a Gaussian, in its widths
KNOT_WIDTH = 0.75  # their own width, which is their spacing
FLEXIBILITY = 0.2  # the prior SD of their heights, relative to the wave's


@dataclass(frozen=True, kw_only=True)
class Guess:
    """A Gaussian wave with a Gaussian jitter."""

    width: float  # s, as an SD
    height: float
    jitter: float  # s
    remainder: Array  # (n_times,), what it leaves of the average
    log_evidence: float  # against trials that all hold the average


def noise_log_likelihood(noise: Noise, power: Array, weights: Array) -> float:
    """Return the log likelihood of trials of noise, up to a constant.

    ``power`` is each trial's whitened sum of squares, and ``weights`` its relative precision.
    """
    # By Szegő's theorem, the log determinant per sample is the mean of the log spectrum.
    log_precision = np.log(noise.precision(4 * noise.size)).mean() + np.log(weights)
    return float(np.sum((noise.size - 1) * log_precision - weights * power)) / 2


def moving_log_likelihood(peak: MovingPeak, traces: Array) -> float:
    """Return the log marginal likelihood of ``traces`` under a moving peak, up to a constant.

    The constant is that of `noise_log_likelihood`.
    """
    match = peak.match(traces)
    weights = trial_weights(match.residual_power, peak.power)
    log_evidence = peak.posterior(peak.likelihood(traces)).log_evidence
    return noise_log_likelihood(peak.noise, match.power, weights) + log_evidence.sum()


def linear_log_likelihood(model: Subspace, traces: Array) -> float:
    """Return the log marginal likelihood of ``traces`` under a linear prior, up to a constant.

    The constant is that of `noise_log_likelihood`.
    """
    _, power = model.coordinates((traces - model.mean)[None])
    weights = trial_weights(power, model.power)
    log_determinant = np.log1p(weights * model.variances).sum()
    return noise_log_likelihood(model.noise, power, weights) - log_determinant / 2


def nonlinearity(peak: MovingPeak, traces: Array) -> float:
    """Return the second-order term of a peak's shift, which a linear prior misses, in noise SDs."""
    snr = np.median(peak.likelihood(traces).energy) ** 0.5
    return (peak.mixture.jitters[0] / peak.width) ** 2 * snr


def first_guess(
    problem: Problem, index: int, traces: Array, model: Subspace, delays: Array, centre: float
) -> Guess:
    """Return the jittering Gaussian that best explains how trials differ from their average.

    For each width and jitter, the height is that at which the blurred wave fits the average. The
    delays, on the grid ``delays``, have the mean ``centre``. ``model`` gives the noise.
    """
    target, grid, noise = problem.targets[index], problem.grid, model.noise
    window_length = np.ptp(target.window)
    average = traces.mean(axis=0)
    white_average = noise.whiten(average[None, None])[0, 0]
    deviations = noise.whiten((traces - average)[None])[0]
    weights = trial_weights(np.vecdot(deviations, deviations), usual_power(model))[:, None]
    guesses = []
    for width in np.maximum(window_length * WIDTHS, NARROWEST * grid.step):
        waves = gaussians(grid.times, delays, width)
        white_waves = noise.whiten(waves[None])[0]
        score = deviations @ white_waves.T
        energy = np.vecdot(white_waves, white_waves)
        for jitter in np.minimum(width * JITTERS, window_length / 2):
            delay_prior, _ = normalise(-0.5 * ((delays - centre) / jitter) ** 2, axis=0)
            blurred = delay_prior @ white_waves
            height = blurred @ white_average / (blurred @ blurred)
            height = target.sign * max(target.sign * height, 0)
            # A trial less the remainder is its deviation plus the blurred wave.
            wave_score = height * (score + height * white_waves @ blurred)
            likelihood = Likelihood(delays, weights * wave_score, weights * height**2 * energy)
            moving = likelihood.posterior(DelayGainPrior.single(centre, jitter)).log_evidence
            fixed = weights[:, 0] * height * (deviations @ blurred + height * blurred @ blurred / 2)
            guess = Guess(
                width=width,
                height=height,
                jitter=jitter,
                remainder=average - height * delay_prior @ waves,
                log_evidence=np.sum(moving - fixed),
            )
            guesses.append(guess)
    return max(guesses, key=lambda guess: guess.log_evidence)


def usual_power(model: Subspace) -> float | None:
    """Return `Subspace.power` of a model of one channel, as a number."""
    return None if model.power is None else model.power.item()


def improve(
    peak: MovingPeak, traces: Array, basis: Array, prior_precision: Array, background: Background
) -> tuple[MovingPeak, Array]:
    """Fit the wave and its mixture by EM, and then the remainder and the noise.

    Parameters
    ----------
    peak : MovingPeak
        The start, with one kind.
    traces : ndarray, shape (n_trials, n_times)
        The trials at its channel.
    basis : ndarray, shape (n_delays, n_basis, n_times)
        The functions that the wave is made of, at each delay.
    prior_precision : ndarray, shape (n_basis, n_basis)
        That of their coefficients.
    background : Background
        The given noise at the channel.

    Returns
    -------
    peak : MovingPeak
        The improved peak.
    coefficients : ndarray, shape (n_basis,)
        Its wave, on the basis.
    """
    n_trials, n_times = traces.shape
    filters = peak.noise.solve(basis.reshape(1, -1, n_times)).reshape(basis.shape)
    products = filters @ basis.mT
    weights = trial_weights(peak.match(traces).residual_power, peak.power)
    for _ in range(N_STEPS):
        posterior = peak.posterior(peak.likelihood(traces))
        # The first two moments of the gain at each delay, where it is 0 at all but the true one.
        gains = posterior.weights * posterior.gain
        squared_gains = gains * posterior.gain + posterior.weights * posterior.variance
        sums_by_delay = gains.T * weights @ (traces - peak.remainder)
        normal = np.tensordot(weights @ squared_gains, products, 1) + prior_precision
        coefficients = np.linalg.solve(normal, np.einsum("djt,dt->j", filters, sums_by_delay))
        peak = replace(peak.update_kinds(posterior), waves=coefficients @ basis)

    residuals = traces - gains @ peak.waves
    remainder = denoise(residuals.mean(axis=0)[None], peak.noise, n_trials).mean[0]
    gain_covariance = np.diag(squared_gains.mean(axis=0)) - gains.T @ gains / n_trials
    wave_errors = factor(gain_covariance, len(peak.delays)) @ peak.waves
    noise = background.temporal((residuals - remainder)[None], wave_errors[None])
    peak = replace(peak, remainder=remainder, noise=noise)
    if peak.power:
        power = peak.match(traces).residual_power.mean()
        peak = replace(peak, power=min(power, n_times - 1))
    return peak, coefficients


def with_coupling(peak: MovingPeak, data: Array, traces: Array) -> MovingPeak:
    """Return the peak with its size at each channel, from how ``data`` varies with it."""
    waves = peak.expected(peak.posterior(peak.likelihood(traces)))
    filters = peak.noise.solve((waves - waves.mean(axis=0))[None])[0]
    coupling = np.tensordot(data, filters, 2)
    return replace(peak, coupling=coupling / (peak.channel_weights @ coupling))


def fit_moving_peak(
    problem: Problem, index: int, rival: Subspace, centre: float
) -> MovingPeak | None:
    """Fit a moving peak to the target ``index``, whose average peaks at ``centre`` seconds.

    Returns None if it moves too little, or if ``rival``, the linear model of the targets'
    channels, explains the trials as well by BIC.
    """
    data, times = problem.trials.data, problem.grid.times
    target = problem.targets[index]
    traces = mix(target.channel_weights, data)
    linear = rival.pick(index)
    overhang = OVERHANG * np.ptp(target.window)
    earliest = target.window[0] - overhang
    latest = target.window[1] + overhang

    delays = np.linspace(earliest, latest, COARSE_DELAYS)
    guess = first_guess(problem, index, traces, linear, delays, centre)
    peak = MovingPeak(
        channel_weights=target.channel_weights,
        coupling=target.channel_weights,
        delays=delays,
        waves=guess.height * gaussians(times, delays, guess.width),
        remainder=guess.remainder,
        noise=linear.noise,
        power=usual_power(linear),
        mixture=DelayGainPrior.single(centre, guess.jitter),
    )
    if not guess.height or nonlinearity(peak, traces) < HOPELESS:
        return None

    linear_fit = linear_log_likelihood(linear, traces)
    penalty = len(KNOTS) * np.log(len(traces)) / 2
    # Bursts of background come with either sign, so they would fit the mirrored trials as well.
    mirrored = 2 * traces.mean(axis=0) - traces

    # The wave is the guessed Gaussian, of a free height, plus a small bump at each knot.
    ones = np.ones(len(KNOTS))
    centres = guess.width * np.r_[0, KNOTS]
    widths = guess.width * np.r_[1, KNOT_WIDTH * ones]
    prior_precision = np.diag(np.r_[0, (FLEXIBILITY * guess.height) ** -2 * ones])
    coefficients = np.r_[guess.height, np.zeros(len(KNOTS))]
    background = problem.background.mix(target.channel_weights[None])
    for n_delays in COARSE_DELAYS, FINE_DELAYS:
        delays = np.linspace(earliest, latest, n_delays)
        basis = gaussians(times, delays[:, None] + centres, widths)
        peak = replace(peak, delays=delays, waves=coefficients @ basis)
        peak, coefficients = improve(peak, traces, basis, prior_precision, background)
        to_beat = max(linear_fit, moving_log_likelihood(peak, mirrored)) + penalty
        if nonlinearity(peak, traces) < 1 or moving_log_likelihood(peak, traces) < to_beat:
            return None
    return with_coupling(peak, data, traces)
