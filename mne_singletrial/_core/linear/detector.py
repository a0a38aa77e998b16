"""Whether a channel holds a response, where, and in which trials."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .. import Array
from ..bases import Grid, gaussians, window_mask
from ..design import EffectWaves
from ..noise.autoregression import Noise
from ..problem import Target
from ..response.atoms import NARROWEST
from ..response.average import main_peak
from ..response.draws import window_times
from ..response.latency import STRONG, Likelihood
from ..response.smoothing import error_covariance

N_SHIFTS = 61  # at which a bump is tried in each trial
WIDTH_FACTORS = np.geomspace(0.5, 1.5, 6)  # of the average's peak, which jitter has widened
DRIFT = 9  # an epoch must be this many of a bump's widths long to tell the bump from a drift
ANYWHERE = 0.1  # the share of trials whose peak may lie anywhere in the window
SURE = 2  # SDs of its error by which a predicted size is lowered, so that noise predicts none
LEAST_SNR = 2  # so that a condition with half the usual response is never said to have none


@dataclass(frozen=True, kw_only=True)
class PredictedSize:
    """The response's size that a design predicts, relative to the detector's bump."""

    mean: Array  # (n_shifts,), of the mean response, at each shift in the window
    slopes: Array  # (n_columns, n_shifts)
    variances: Array  # (n_columns,), of the slopes' errors
    centre: int  # the shift at which the bump's own response peaks

    def least(self, design: Array) -> Array:
        """Return the size that each trial's predictors vouch for. Unknown ones count as typical."""
        design = np.nan_to_num(design)
        at_shifts = self.mean + design @ self.slopes
        sizes = at_shifts.max(axis=1)
        # The flanks of a response of the other sign match the bump too.
        sizes[sizes < -at_shifts[:, self.centre]] = 0
        return np.maximum(sizes - SURE * np.sqrt(design**2 @ self.variances), 0)


@dataclass(frozen=True, kw_only=True)
class Detector:
    """The bump that fits a target's peak at its channel, and the filters that are matched to it."""

    centre: float  # s
    width: float  # s, an SD
    snr: float  # the bump's size in one trial, in SDs of the noise
    p: float  # the chance of so large a bump somewhere in the window, in an average of noise
    noise: Noise
    shifts: Array  # (n_shifts,), s
    filters: Array  # (n_shifts, n_times), matched to the bump at each shift
    energies: Array  # (n_shifts,)
    share: float = 1.0  # of the trials that hold the response
    size: PredictedSize | None = None  # with a design

    def likelihood(self, traces: Array, weights: Array, design: Array) -> Likelihood:
        """Score the bump, at each shift, in trials with noise precisions ``weights``."""
        score = weights[:, None] * (traces @ self.filters.T)
        likelihood = Likelihood(self.shifts, score, np.outer(weights, self.energies))
        return likelihood.scaled(self.size.least(design)) if self.size else likelihood

    def log_odds(self, traces: Array, weights: Array, design: Array) -> Array:
        """Weigh a response, somewhat shifted and scaled, against none in each trial."""
        likelihood = self.likelihood(traces, weights, design)
        near = likelihood.log_odds(0.0, self.width / 2, self.share)
        anywhere = likelihood.log_odds(0.0, np.inf, self.share)
        return np.logaddexp(near + np.log1p(-ANYWHERE), anywhere + np.log(ANYWHERE))

    def unless_absent(self, log_odds: Array, design: Array) -> Array:
        """Turn the odds against trials whose predictors give no response that one could see."""
        if self.size is None:
            return log_odds
        snr = max(self.snr, LEAST_SNR) * self.size.least(design)
        return np.where(snr < 1, np.minimum(log_odds, snr - 1), log_odds)


@dataclass(frozen=True, kw_only=True)
class Channel:
    """The trials at a target's channel."""

    traces: Array  # (n_trials, n_times)
    weights: Array  # (n_trials,), their noise precisions
    mean: Array  # (n_times,), denoised
    noise: Noise
    target: Target
    grid: Grid


def bump_filters(
    channel: Channel, centres: Array, widths: Array | float, nuisance: Array
) -> tuple[Array, Array]:
    """Return filters that are matched to bumps and blind to a ``nuisance`` wave, and energies."""
    bumps = channel.target.sign * gaussians(channel.grid.times, centres, widths)
    weighted = channel.noise.solve(nuisance[None, None])[0, 0]
    filters = channel.noise.solve(bumps[None])[0]
    filters -= np.outer(bumps @ weighted, weighted) / (nuisance @ weighted + 1)
    return filters, np.vecdot(filters, bumps)


def signal_to_noise(scores: Array) -> float:
    """Return the mean of ``scores``, whose noise should have unit variance, in SDs of that noise.

    Scatter that a varying response cannot explain is noise that the model has missed.
    """
    size = max(scores.mean(), 0.0)
    return size / np.sqrt(max(scores.var(ddof=1) - size**2, 1))


def fit_bump(channel: Channel) -> Detector:
    """Fit a bump to the peak that the denoised mean shows."""
    grid, target, traces = channel.grid, channel.target, channel.traces
    times, narrowest = grid.times, NARROWEST * grid.step
    fine = grid.resized(4 * grid.size)
    upright = target.sign * grid.resample(channel.mean, fine)
    centre, width = main_peak(upright, fine.times, target.window)
    width = max(min(width, np.ptp(target.window), np.ptp(times) / DRIFT), narrowest)
    inside = np.clip(centre, *target.window)

    # Whitening spreads a neighbouring peak into the window, so it is regressed out. So is a slow
    # wave of any size that the peak rides on, if that shows the peak better.
    window = window_mask(times, np.array([target.window]))[0]
    near = np.maximum(window, gaussians(times, np.array(inside), 2 * width))
    neighbours = channel.mean * (1 - near)
    slow_wave = 1e3 * gaussians(times, np.array(inside), 4 * width)
    widths = np.maximum(width * WIDTH_FACTORS, narrowest)
    candidates: list[tuple[Array, float, float, Array]] = []
    for nuisance in neighbours, slow_wave:
        filters, energies = bump_filters(channel, np.full(len(widths), inside), widths, nuisance)
        all_scores = filters @ traces.T / np.sqrt(energies[:, None])
        candidates += zip(all_scores, widths, energies, len(widths) * [nuisance], strict=True)
    scores, best_width, energy, nuisance = max(candidates, key=lambda x: x[0].mean())
    height = max(scores.mean(), 0.0) / np.sqrt(energy)

    snr = signal_to_noise(scores)
    n_looks = 1 + np.ptp(target.window) / grid.step / 2
    p = n_looks * special.ndtr(-snr * np.sqrt(len(traces)))
    # A response in a few trials says little in the mean, but noise would have both signs.
    z = scores * np.sqrt(channel.weights)
    if np.sum(z > STRONG) >= 3 * (1 + np.sum(z < -STRONG)):
        p = 0.0

    earliest = min(target.window[0] - inside, -2 * best_width)
    latest = max(target.window[1] - inside, 2 * best_width)
    shifts = np.linspace(earliest, latest, N_SHIFTS)
    filters, energies = bump_filters(channel, inside + shifts, best_width, nuisance)
    return Detector(
        centre=np.clip(centre, inside - width, inside + width),
        width=best_width,
        snr=snr,
        p=p,
        noise=channel.noise,
        shifts=shifts,
        filters=height * filters,
        energies=height**2 * energies,
    )


def fit_window_mean(channel: Channel, bump: Detector) -> Detector:
    """Detect a response by the mean over its window, which needs no peak and has either sign."""
    grid, traces = channel.grid, channel.traces
    weights = grid.interpolator(window_times(channel.target.window, grid)).mean(axis=1)
    values = traces @ weights
    size, variance = values.mean(), values.var(ddof=1) + 1e-300
    snr = abs(size) / np.sqrt(variance)
    return replace(
        bump,
        snr=snr,
        p=2 * special.stdtr(len(values) - 1, -snr * np.sqrt(len(values))),
        shifts=np.zeros(1),
        filters=size / variance * weights[None],
        energies=np.array([snr**2]),
    )


def most_significant(channel: Channel) -> Detector:
    """Fit a bump, or the window's mean where that is the measure and the bump does not show."""
    bump = fit_bump(channel)
    if channel.target.amplitude != "mean":
        return bump
    return min(bump, fit_window_mean(channel, bump), key=lambda detector: detector.p)


def predicted_size(
    detector: Detector, channel: Channel, reference: Array, effects: EffectWaves, index: int
) -> PredictedSize:
    """Read the mean and the ``effects`` at channel ``index``, in sizes of a ``reference`` wave."""
    start, stop = channel.target.window
    peaks = np.clip(detector.centre, start, stop) + detector.shifts
    inside = abs(peaks - np.clip(peaks, start, stop)) <= channel.grid.step
    filters = detector.filters[inside].T / (detector.energies[inside] + 1e-300)
    sizes = reference @ filters
    filters /= max(sizes.max(), 1e-150)
    at_peak = filters[:, [sizes.argmax()]]
    variances = np.array([error_covariance(x[index], at_peak).item() for x in effects.errors])
    return PredictedSize(
        mean=channel.mean @ filters,
        slopes=effects.waves[index] @ filters,
        variances=variances[np.unique(effects.terms, return_inverse=True)[1]],
        centre=int(sizes.argmax()),
    )


def fit_detector(
    channel: Channel, design: Array, effects: EffectWaves | None, index: int
) -> Detector:
    """Fit the detector of a channel, which is at ``index`` among those of the ``effects``."""
    detector, reference = most_significant(channel), channel.mean
    if effects:
        # The average of all trials may hide what one condition has, or cancel it altogether.
        predicted = channel.mean + np.nan_to_num(design) @ effects.waves[index]
        inside = channel.grid.interpolator(window_times(channel.target.window, channel.grid))
        heights = (channel.target.sign * predicted @ inside).max(axis=1)
        high = heights > (heights.min() + heights.max()) / 2
        if high.sum() > 2:
            own = replace(
                channel,
                traces=channel.traces[high],
                weights=channel.weights[high],
                mean=predicted[high].mean(axis=0),
            )
            rival = most_significant(own)
            p = rival.p * 2 * len(effects.terms)  # for each direction in which one could look
            if p < detector.p:
                detector, reference = replace(rival, p=p), own.mean
        size = predicted_size(detector, channel, reference, effects, index)
        detector = replace(detector, size=size)
    likelihood = detector.likelihood(channel.traces, channel.weights, design)
    return replace(detector, share=likelihood.share(0.0, detector.width / 2))
