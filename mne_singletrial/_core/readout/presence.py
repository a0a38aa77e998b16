"""Whether a channel holds a response at all."""

import numpy as np
from scipy import special

from .. import Array
from ..bases import Grid, gaussians, window_mask
from ..design import fit_effects
from ..noise.autoregression import Noise
from ..problem import Target
from ..response.atoms import NARROWEST
from ..response.average import main_peak
from ..response.draws import window_times
from ..response.smoothing import denoise

STRONG = 6  # SDs of the noise, from which a single trial shows a response beyond doubt
WIDTH_FACTORS = np.geomspace(0.5, 1.5, 6)  # of the average's peak, which jitter has widened
DRIFT = 9  # an epoch must be this many of a bump's widths long to tell the bump from a drift


def bump_scores(traces: Array, mean: Array, noise: Noise, target: Target, grid: Grid) -> Array:
    """Match ``traces`` with the bump that best fits their denoised ``mean``, in noise SDs."""
    times, narrowest = grid.times, NARROWEST * grid.step
    fine = grid.resized(4 * grid.size)
    centre, width = main_peak(target.sign * grid.resample(mean, fine), fine.times, target.window)
    centre = np.clip(centre, *target.window)
    width = max(min(width, np.ptp(target.window), np.ptp(times) / DRIFT), narrowest)
    widths = np.maximum(width * WIDTH_FACTORS, narrowest)
    bumps = target.sign * gaussians(times, np.full(len(widths), centre), widths)

    # Whitening spreads a neighbouring peak into the window, so it is regressed out. So is a slow
    # wave of any size that the peak rides on, if that shows the peak better.
    window = window_mask(times, np.array([target.window]))[0]
    neighbours = mean * (1 - np.maximum(window, gaussians(times, np.array(centre), 2 * width)))
    slow_wave = 1e3 * gaussians(times, np.array(centre), 4 * width)
    candidates: list[Array] = []
    for nuisance in neighbours, slow_wave:
        weighted = noise.solve(nuisance[None, None])[0, 0]
        filters = noise.solve(bumps[None])[0]
        filters -= np.outer(bumps @ weighted, weighted) / (nuisance @ weighted + 1)
        candidates += list(filters @ traces.T / np.sqrt(np.vecdot(filters, bumps))[:, None])
    return max(candidates, key=np.mean)


def chance_of_mean(traces: Array, mean: Array, noise: Noise, target: Target, grid: Grid) -> float:
    """Return the chance that noise gives ``traces`` their denoised ``mean`` in the window."""
    scores = bump_scores(traces, mean, noise, target, grid)
    # A response in a few trials says little in the mean, but noise would have both signs.
    if np.sum(scores > STRONG) >= 3 * (1 + np.sum(scores < -STRONG)):
        return 0.0

    # Scatter that a varying response cannot explain is noise that the model has missed.
    size = max(scores.mean(), 0.0)
    z = size * np.sqrt(len(scores) / max(scores.var(ddof=1) - size**2, 1))
    n_looks = 1 + np.ptp(target.window) / grid.step / 2
    p = n_looks * special.ndtr(-z)
    if target.amplitude == "mean":  # it needs no peak, and has either sign
        values = traces @ grid.interpolator(window_times(target.window, grid)).mean(axis=1)
        t = values.mean() * np.sqrt(len(values) / (values.var(ddof=1) + 1e-300))
        p = min(p, 2 * special.stdtr(len(values) - 1, -abs(t)))
    return float(p)


def chance_of_noise(
    traces: Array, design: Array, noise: Noise, target: Target, grid: Grid
) -> float:
    """Return the chance that noise alone gives ``traces`` (n_trials, n_times) such a response."""
    mean = denoise(traces.mean(axis=0)[None], noise, len(traces))[0]
    p = chance_of_mean(traces, mean, noise, target, grid)
    if not design.size:
        return p

    # The average of all trials may hide what one condition has, or cancel it altogether.
    n_columns = design.shape[1]
    effects = fit_effects(traces[None] - mean, design, np.zeros(n_columns, int), noise)
    predicted = mean + np.nan_to_num(design) @ effects.waves[0]
    in_window = predicted @ grid.interpolator(window_times(target.window, grid))
    heights = (target.sign * in_window).max(axis=1)
    high = heights > (heights.min() + heights.max()) / 2
    if high.sum() < 3:
        return p
    of_high = chance_of_mean(traces[high], predicted[high].mean(axis=0), noise, target, grid)
    return min(p, of_high * 2 * n_columns)  # for each direction in which one could look
