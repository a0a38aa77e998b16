"""From the posterior at a channel to what is found of a component (Eq. 15 and 16)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from .. import Array
from ..bases import Grid
from ..design import SHOWN
from ..noise.autoregression import Noise, extend
from ..problem import Finding, Linear, Moments, Target
from ..response.draws import window_times
from ..response.measures import Measured, measure, measure_one_wave
from ..response.parameters import DELAYS, GAINS, Gaussian
from ..response.peaks import switching
from ..statistics.regression import Evidence
from .linearisation import least_squares_fit, scale_error, slopes
from .signal import Draws, Signal, TrialParameters, draw, trace_variance
from .weighing import WeightedDraws, amplitude_filters, weigh_draws

OUTSIDE = 0.75  # the share of draws at an end of the window, above which the peak is beyond it
SURE = 0.975  # the share of draws without a latency, above which a trial has none
MAX_PRIOR_ODDS = 2  # of a response, so that the prior alone never vouches for a trial
SMOOTHING = 1 / 3  # of residuals that are read at a peak, in its widths
MEDIAN_SQUARE = 0.455  # the median of the square of a standard normal value


@dataclass(frozen=True, kw_only=True)
class Readout:
    """What a fit has learned of a component, so that it can be read in any trial."""

    target: Target
    spectra: Array  # (n_freqs, n_sources), of the sources that are measured, at its channel
    baseline: Array  # (n_times,), the weights of the level from which they count in each trial
    members: Array  # (n_sources,), how far each source is a part of the component, from 0 to 1
    errors: Array  # (n_errors, n_window_times), which all trials share, each one SD long
    own_change: Array  # (n_times,), along which trials vary at its channel alone, one SD long
    latency: float  # s, of the members' sum in a typical trial
    amplitude: float  # likewise
    width: float  # s, of its peak, as an SD
    noise: Noise  # at its channel
    snr: float  # see `Finding`
    p: float  # likewise

    def mean_of_members(self, kind: slice) -> Array:
        """Return the weights (n_parameters,) that average the members' `DELAYS` or `GAINS`."""
        weights = np.zeros(2 * len(self.members))
        weights[kind] = self.members / self.members.sum()
        return weights

    @property
    def own_filter(self) -> Array:
        """The filter (n_times,) that is matched to `own_change`."""
        return self.noise.solve(self.own_change[None, None])[0, 0]

    def own_posterior(self, residuals: Array, weights: Array) -> tuple[Array, Array]:
        """Return the means and variances of `own_change` in ``residuals`` (n_trials, n_times).

        ``weights`` are the trials' relative noise precisions.
        """
        variances = 1 / (1 + weights * (self.own_filter @ self.own_change))
        return variances * weights * (residuals @ self.own_filter), variances

    def read(self, signal: Signal) -> Finding:
        """Measure draws from the posterior of some trials."""
        target, grid, known = self.target, signal.fft.grid, signal.parameters
        times = window_times(target.window, grid)
        draws = draw(signal, self.spectra, self.errors, times, target.sign)
        measured, waveforms = measure_each(draws, times, target)
        defined = measured.with_defined_latency()
        latencies, amplitudes = weigh_draws(defined, times, target)
        typical = measure_one_wave(draws.typical, times, target).with_defined_latency()
        typical_latencies, typical_amplitudes = weigh_draws(typical, times, target)

        n_windows = np.ptp(grid.times) / np.ptp(times)
        if target.is_matched:  # its wave has one shape, and may have any sign
            amplitude = self.scaled(known, typical_amplitudes, n_windows)
        else:
            amplitude = summarise(amplitudes, typical_amplitudes, draws, signal, n_windows)
        if target.is_matched or target.latency == "delay":
            latency = self.delayed(known, typical_latencies, n_windows)
            reported = latency.mean
        else:
            latency = summarise(latencies, typical_latencies, draws, signal, n_windows)
            reported = reported_latency(measured, latency, times)

        filters = amplitude_filters(measured, amplitudes.weights, times, target)
        unshrunk = self.unshrunk(signal, filters, waveforms)
        log_odds = self.log_odds(known)
        if not target.is_matched:  # the gains may say little of a wave that the average cancels
            z = shown_size(filters, waveforms, target) / amplitude.error(amplitude.mean)
            log_odds = np.minimum(log_odds, (z * abs(z) - SHOWN) / 2)
        follows_peak = target.latency in ("peak", "onset") and not target.is_matched
        shared_variance = np.mean(np.sum(self.errors**2, axis=0)) * signal.error_scales**2
        return Finding(
            target=target,
            grid=grid,
            reported={"latency": reported, "amplitude": amplitude.mean},
            latency=latency,
            amplitude=amplitude,
            waveforms=waveforms,
            trace_variance=trace_variance(signal, self.spectra) + shared_variance[:, None],
            log_odds=log_odds,
            switching=switching(target.sign * waveforms) if follows_peak else 0.0,
            order=np.zeros(0, int) if known.order is None else known.order,
            snr=self.snr,
            p=self.p,
            noise=self.noise.autocovariance[0],
            unshrunk=unshrunk,
            at_channel=unshrunk.mean,
            residuals=signal.residuals @ grid.interpolator(times),
            delays=Evidence.of_posterior(
                known.blind.mean - known.pooled.mean,
                known.blind.covariance,
                known.pooled.covariance,
                self.mean_of_members(DELAYS),
            ),
            labels=np.ones(len(waveforms)),
        )

    def delayed(self, known: TrialParameters, typical: WeightedDraws, n_windows: float) -> Moments:
        """Return the posterior of the typical latency plus the mean of the members' delays."""
        weights = self.mean_of_members(DELAYS)
        delays = linear_measure(known, weights, n_windows)
        latencies = self.latency + delays.mean - known.pooled.mean @ weights
        return replace(delays, mean=latencies, shared=typical.moments()[1])

    def scaled(self, known: TrialParameters, typical: WeightedDraws, n_windows: float) -> Moments:
        """Return the posterior of the typical amplitude times the mean of the members' gains."""
        weights = self.mean_of_members(GAINS)
        gains, _ = project(known.posterior, weights)
        amplitudes = linear_measure(known, self.amplitude * weights, n_windows)
        return replace(amplitudes, shared=typical.moments()[1] * gains**2)

    def log_odds(self, known: TrialParameters) -> Array:
        """Return each trial's log odds of holding the component, against a gain of zero.

        The Bayes factor is the Savage-Dickey ratio, from the trial's own data. The prior odds are
        at most the power SNR that its predictors let one expect.
        """
        weights = self.mean_of_members(GAINS)
        mean, variance = project(known.blind, weights)
        prior_mean, prior_variance = project(known.pooled, weights)
        squares = mean * abs(mean) / variance - prior_mean**2 / prior_variance
        log_bayes_factor = (squares + np.log(variance / prior_variance)) / 2
        expected_snr = self.snr * np.maximum(known.prior.mean @ weights, 0)
        return log_bayes_factor + np.log(np.clip(expected_snr**2, 1e-9, MAX_PRIOR_ODDS))

    def unshrunk(self, signal: Signal, filters: Array, waveforms: Array) -> Moments:
        """Return the amplitude of each trial itself, read where its posterior puts the amplitude.

        A trial is its estimate plus its residual. No other channel or time is used, so an effect
        may have any map and course. ``filters`` read the ``waveforms``, and have their shape.
        """
        sd = 0.0 if self.target.amplitude == "mean" else SMOOTHING * self.width
        reader = smooth_reader(self.target, signal.fft.grid, sd) - signal.baseline[:, None]
        of_residuals = filters @ reader.T
        mean = np.vecdot(filters, waveforms) + np.vecdot(of_residuals, signal.residuals)
        variance = filtered_variance(of_residuals, self.noise) / np.maximum(signal.weights, 1e-12)

        # Without a baseline, the trials' offsets count too, and may exceed the noise's model.
        averaging = np.full((1, self.noise.size), 1 / self.noise.size)
        modelled_variance = filtered_variance(averaging, self.noise).item()
        offsets = signal.residuals.mean(axis=1) - signal.residuals.mean()
        excess = max(np.median(offsets**2) / MEDIAN_SQUARE - modelled_variance, 0)
        return Moments(mean, variance + excess * of_residuals.sum(axis=1) ** 2)


def project(gaussian: Gaussian, weights: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of a weighted sum of the parameters."""
    return gaussian.mean @ weights, gaussian.covariance @ weights @ weights


def linear_measure(known: TrialParameters, weights: Array, n_windows: float) -> Moments:
    """Return the posterior of a measure that is a weighted sum of the parameters."""
    mean, variance = project(known.posterior, weights)
    own_mean, own_variance = project(known.own, weights)
    prior_mean, prior_variance = project(known.prior, weights)
    linear = Linear(own_mean - prior_mean, own_variance, float(prior_variance), n_windows=n_windows)
    return Moments(mean, variance, linear=linear)


def shown_size(filters: Array, waveforms: Array, target: Target) -> Array:
    """Return how far the amplitudes that ``filters`` read go in the expected direction.

    A mean may have either sign, and a peak that rides on a slow wave counts from the window's ends.
    """
    amplitudes = np.vecdot(filters, waveforms)
    if target.amplitude != "peak":
        return abs(amplitudes)
    higher_end = np.max(target.sign * waveforms[:, [0, -1]], axis=1)
    return target.sign * amplitudes - np.minimum(higher_end, 0)


def measure_each(draws: Draws, times: Array, target: Target) -> tuple[Measured, Array]:
    """Return the measures (n_draws, n_trials) of all draws, and their mean waveforms."""
    total = np.zeros(1)
    by_draw = []
    for waveforms in draws.waveforms:
        total = total + waveforms
        by_draw.append(measure(waveforms, times, target))
    return Measured(*np.stack(by_draw, axis=1)), total / len(by_draw)


def summarise(
    drawn: WeightedDraws, typical: WeightedDraws, draws: Draws, signal: Signal, n_windows: float
) -> Moments:
    """Return a measure's posterior, from its draws in the trials and in a ``typical`` one."""
    mean, variance = drawn.moments()
    shared_variance = np.minimum(typical.moments()[1], variance)

    # What a design explains says nothing of how the measure follows the parameters.
    values = drawn.values - least_squares_fit(mean, signal.design)
    parameters = draws.parameters - least_squares_fit(draws.parameters.mean(axis=0), signal.design)
    gradient = slopes(parameters, values, drawn.weights, draws.prior)
    linear = Linear(
        mean=draws.own_means @ gradient,
        variance=draws.own_covariances @ gradient @ gradient,
        prior=float(draws.prior @ gradient @ gradient),
        scale_error=scale_error(values, drawn.weights),
        n_windows=n_windows,
    )
    return Moments(
        mean, variance - shared_variance, shared_variance * signal.error_scales**2, linear
    )


def reported_latency(measured: Measured, latency: Moments, times: Array) -> Array:
    """Return the posterior mean latency, or an end of the window or NaN where most draws are."""
    has_none = np.isnan(measured.latency).mean(axis=0) > SURE
    is_before = np.mean(measured.latency == times[0], axis=0) > OUTSIDE
    is_after = np.mean(measured.latency == times[-1], axis=0) > OUTSIDE
    return np.select([has_none, is_before, is_after], [np.nan, times[0], times[-1]], latency.mean)


def smooth_reader(target: Target, grid: Grid, sd: float) -> Array:
    """Return the matrix (n_times, n_window_times) that smooths by ``sd`` seconds in a window."""
    angular_frequencies = np.pi * np.arange(grid.size) / (grid.size * grid.step)
    gains = np.exp(-0.5 * (angular_frequencies * sd) ** 2)
    interpolator = grid.interpolator(window_times(target.window, grid))
    return fft.idct(gains[:, None] * fft.dct(interpolator, axis=0), axis=0)


def filtered_variance(filters: Array, noise: Noise) -> Array:
    """Return the variance (n_rows,) of one channel's noise under ``filters`` (n_rows, n_times)."""
    n_times = filters.shape[1]
    autocovariance = extend(noise.autocovariance, n_times)[0]
    filter_power = abs(fft.rfft(filters, 2 * n_times)) ** 2
    lagged_products = fft.irfft(filter_power)[:, :n_times]
    # Each lag but zero stands for a positive and a negative one.
    return lagged_products @ np.r_[autocovariance[0], 2 * autocovariance[1:]]
