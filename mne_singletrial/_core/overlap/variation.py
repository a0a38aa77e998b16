"""How each event's response differs from its mean: a little in size and in delay.

What a neighbour has beyond its mean response is the worst kind of noise, since it has the very maps
of the trial's own. To first order it is a sum of a few modes: the mean response and its slope, each
in an early, a middle and a late window. Their amounts are Gaussian, with a covariance that is
learned, and are inferred for all events together.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from .. import Array
from ..bases import Grid
from ..noise.autoregression import TINY, Noise, fit_noise
from ..noise.background import span
from ..noise.whitening import RIDGE
from ..response.smoothing import denoise
from .layout import POINTS_PER_KNOT, Layout, reaching, spline_basis, subtract
from .means import Regression, residuals

N_SOURCES = 6  # spatial directions that are kept; twice as many gave the same errors
N_WINDOWS = 3  # in which a response has its own size and delay; five gave the same errors
N_MODES = 2 * N_WINDOWS
# The noise is first learned with the variation in it. It is learned again, without what has been
# found, as long as that takes this share off its power. That takes most rounds in clean data.
LOWER = 0.1
MAX_ROUNDS = 3
CHUNK = 2**17  # values of the design that are held at once


@dataclass(frozen=True)
class Evidence:
    """What the trials say of the amounts of the modes, as in a linear Gaussian model."""

    scores: Array  # (n_events, n_modes)
    # (n_events, n_later, n_modes, n_modes): the information that each event shares with itself
    # and with each later one in turn. Events that are in no trial together share none.
    information: Array

    def prior_root(self) -> Array:
        """Return a root (n_modes, n_modes) of the amounts' covariance ``C``, by matching moments.

        With information ``H``, event ``e``'s score has the covariance
        ``H_ee + sum_f H_ef C H_fe``, which is linear in ``C``.
        """
        own = self.information[:, 0]
        later = self.information[:, 1:].reshape(-1, N_MODES, N_MODES)
        total = own.sum(axis=0)
        if not total.any():
            return np.zeros((N_MODES, N_MODES))

        # In these coordinates all modes are equally well seen.
        values, vectors = span(total)
        to_white = vectors / np.sqrt(values)[:, None]
        blocks = to_white @ np.concatenate([own, later, later.swapaxes(1, 2)]) @ to_white.T
        scores = self.scores @ to_white.T
        size = len(values)
        linear_map = np.einsum("eab,ecd->acbd", blocks, blocks, optimize=True).reshape(
            size**2, size**2
        )
        excess = scores.T @ scores - np.eye(size)
        covariance = np.linalg.lstsq(linear_map, excess.ravel())[0].reshape(size, size)
        variances, axes = np.linalg.eigh(covariance)
        root = to_white.T @ axes * np.sqrt(np.maximum(variances, 0))
        return np.pad(root, ((0, 0), (0, N_MODES - size)))

    def posterior_mean(self, root: Array) -> Array:
        """Return the amounts (n_events, n_modes), under a prior covariance ``root @ root.T``."""
        n_events, n_later = self.information.shape[:2]
        blocks = root.T @ self.information @ root
        bands = np.zeros((n_later * N_MODES, n_events * N_MODES))
        for later, first, second in np.ndindex(blocks.shape[1:]):
            below_diagonal = later * N_MODES + second - first
            if below_diagonal >= 0:
                bands[below_diagonal, first::N_MODES] = blocks[:, later, first, second]
        bands[0] += 1
        standard = linalg.solveh_banded(bands, (self.scores @ root).ravel(), lower=True)
        return standard.reshape(n_events, N_MODES) @ root.T


@dataclass(frozen=True)
class Variation:
    """The modes in which responses vary, and the noise in which they are seen."""

    filters: Array  # (n_sources, n_channels), which give sources with white noise over channels
    patterns: Array  # (n_channels, n_sources), which bring those back
    modes: Array  # (n_responses, n_modes, n_sources, n_knots)
    means: Array  # (n_responses, n_sources, n_knots), the mean responses of the sources
    noise: Noise  # of each source, on a coarser grid than the trials'
    prior_root: Array  # (n_modes, n_modes)

    def amounts(self, layout: Layout, sources: Array, used: Array) -> Array:
        """Infer the amounts (n_events, n_modes) from sources (n_trials, n_sources, n_times)."""
        remaining = coarsen(layout, residuals(layout, sources, self.means), self.noise.size)
        evidence = weigh(layout, remaining, used, self.modes, self.noise)
        return evidence.posterior_mean(self.prior_root)


def sample_grid(layout: Layout) -> Grid:
    """Return the trials' times, counted in samples."""
    return Grid(0.0, 1.0, layout.n_times)


def coarsen(layout: Layout, trials: Array, size: int) -> Array:
    """Resample trials (n_trials, n_sources, n_times) to the shape (n_sources, n_trials, size)."""
    native = sample_grid(layout)
    return native.resample(trials, native.resized(size)).swapaxes(0, 1)


class ModeTable:
    """The modes of any event at any time, read from a fine table."""

    def __init__(self, layout: Layout, modes: Array, n_points: int) -> None:
        n_responses, _, n_sources, n_knots = modes.shape
        self.last = layout.n_times - 1
        self.n_points = n_points
        basis = spline_basis(np.linspace(0, self.last, n_points), self.last, n_knots)
        values = basis @ modes.reshape(-1, n_knots).T
        values = np.pad(values, ((0, 1), (0, 0)))  # a last point of 0, for times outside
        values = values.reshape(n_points + 1, n_responses, N_MODES, n_sources)
        self.values = values.transpose(3, 2, 1, 0).reshape(n_sources, N_MODES, -1)

        # Each event's basic responses and their weights, (n_terms, n_events), with few zeros.
        n_terms = max(np.count_nonzero(layout.weights, axis=1).max(), 1)
        self.responses = np.argsort(layout.weights.T == 0, axis=0, kind="stable")[:n_terms]
        self.weights = np.take_along_axis(layout.weights.T, self.responses, axis=0)

    def read(self, events: Array, times: Array) -> Array:
        """Return the modes (n_sources, n_modes, *times.shape) of ``events``, at ``times`` in them.

        ``times`` has the shape of ``events``, and one more axis.
        """
        points = np.round(times * (self.n_points - 1) / self.last).astype(int)
        points[(points < 0) | (points >= self.n_points)] = self.n_points
        terms = []
        for responses, weights in zip(self.responses, self.weights, strict=True):
            term = self.values.take(points + (self.n_points + 1) * responses[events, None], axis=2)
            term *= weights[events, None]
            terms.append(term)
        return sum(terms[1:], start=terms[0])


def weigh(layout: Layout, remaining: Array, used: Array, modes: Array, noise: Noise) -> Evidence:
    """Project whitened residuals (n_sources, n_trials, size) on the modes of all their events."""
    n_sources, n_trials, size = remaining.shape
    times = sample_grid(layout).resized(size).times
    nearest = np.clip(times.round(), 0, layout.n_times - 1).astype(int)
    root_weights = np.sqrt(layout.sample_weights(used)[:, nearest])
    observed = (noise.whiten(remaining) * root_weights).swapaxes(0, 1).reshape(n_trials, -1, 1)
    table = ModeTable(layout, modes, POINTS_PER_KNOT * size)

    # The events of a trial are consecutive. Trials with equally many are taken together.
    trial_of, event_of = reaching(layout.onsets, layout.own, layout.n_times, range(layout.n_times))
    counts = np.bincount(trial_of)
    firsts = event_of[np.cumsum(counts) - counts]
    scores = np.zeros((len(layout.onsets), N_MODES))
    information = np.zeros((len(layout.onsets), counts.max(), N_MODES, N_MODES))
    for count in np.unique(counts[used]):
        alike = np.flatnonzero(used & (counts == count))
        n_values = len(alike) * count * N_MODES * n_sources * size
        for trials in np.array_split(alike, min(n_values // CHUNK + 1, len(alike))):
            events = firsts[trials, None] + np.arange(count)
            lags = layout.onsets[events] - layout.onsets[layout.own[trials], None]
            design = table.read(events, times - lags[..., None])
            design = noise.whiten(design.reshape(n_sources, -1, size)).reshape(design.shape)
            design *= root_weights[trials, None]

            # For each trial, a row for each mode of each of its events.
            rows = design.transpose(2, 3, 1, 0, 4).reshape(len(trials), count * N_MODES, -1)
            np.add.at(scores, events, (rows @ observed[trials]).reshape(*events.shape, N_MODES))
            gram = (rows @ rows.swapaxes(1, 2)).reshape(-1, count, N_MODES, count, N_MODES)
            first, second = np.triu_indices(count)
            blocks = gram.swapaxes(2, 3)[:, first, second]
            np.add.at(information, (events[:, first], second - first), blocks)
    return Evidence(scores, information)


def find_sources(regression: Regression, scales: Array) -> tuple[Array, Array]:
    """Return the filters and patterns of the directions in which the responses stand out most.

    ``scales`` (n_channels,) are the usual sizes of the channels' types.
    """
    covariance = regression.residual_covariance / np.outer(scales, scales)
    variances, vectors = np.linalg.eigh(covariance)
    deviations = np.sqrt(np.maximum(variances, 0) + RIDGE * abs(variances).mean() + TINY)
    whitener = (vectors / deviations).T / scales
    responses = whitener @ regression.coefficients
    responses -= responses.mean(axis=2, keepdims=True)
    responses *= np.sqrt(np.maximum(regression.n_events, 1))[:, None, None]
    directions = span(np.tensordot(responses, responses, ([0, 2], [0, 2])))[1][-N_SOURCES:]
    return directions @ whitener, scales[:, None] * (vectors * deviations) @ directions.T


def find_modes(layout: Layout, means: Array, counts: Array, noise: Noise) -> Array:
    """Return the modes (n_responses, n_modes, n_sources, n_knots) of the denoised ``means``."""
    native = sample_grid(layout)
    coarse = native.resized(noise.size)
    waves = native.resample(layout.evaluate(means)[..., :: layout.n_phases], coarse)
    waves = np.array([denoise(x, noise, n) for x, n in zip(waves, counts, strict=True)])

    last = layout.n_times - 1
    nodes = np.linspace(0, last, layout.n_knots)
    waves = waves @ coarse.interpolator(nodes)
    waves -= waves[..., :1]  # a response starts from nothing
    slopes = np.gradient(waves, axis=2)
    centres = np.linspace(0, last, N_WINDOWS + 2)[1:-1]
    windows = [np.interp(nodes, centres, heights) for heights in np.eye(N_WINDOWS)]
    modes = np.stack([window * wave for window in windows for wave in (waves, slopes)], axis=1)
    return modes @ np.linalg.inv(spline_basis(nodes, last, layout.n_knots).toarray()).T


def deviation(layout: Layout, mode_waves: Array, amounts: Array, event: int) -> Array:
    """Return an event's response less its mean, shape (n_sources, n_points).

    ``mode_waves`` are the modes from `Layout.evaluate`, and ``amounts`` are those of all events.
    """
    modes = layout.mean_wave(mode_waves, event)
    return (amounts[event] @ modes.reshape(len(modes), -1)).reshape(modes.shape[1:])


def fit_variation(
    regression: Regression, sources: Array, filters: Array, patterns: Array, size: int
) -> tuple[Variation, Array]:
    """Learn how the responses vary, and give the events' amounts (n_events, n_modes) too.

    ``sources`` (n_trials, n_sources, n_times) are the trials through the ``filters`` of
    `find_sources`. They are resampled to ``size`` samples.
    """
    layout = regression.layout
    used = regression.sample_weights[:, 0] > 0
    means = filters @ regression.coefficients
    deviations = residuals(layout, sources, means)
    remaining = coarsen(layout, deviations, size)
    noise = fit_noise(remaining[:, used], size)
    modes = find_modes(layout, means, np.maximum(regression.n_events, 1), noise)
    mode_waves = layout.evaluate(modes)
    for rounds_left in reversed(range(MAX_ROUNDS)):
        evidence = weigh(layout, remaining, used, modes, noise)
        root = evidence.prior_root()
        amounts = evidence.posterior_mean(root)
        if not rounds_left:
            break
        background = deviations.copy()
        subtract(
            background, layout.pieces, partial(deviation, layout, mode_waves, amounts), slice(None)
        )
        quieter = fit_noise(coarsen(layout, background[used], size), size)
        if np.all(quieter.autocovariance[:, 0] > (1 - LOWER) * noise.autocovariance[:, 0]):
            break
        noise = quieter
    return Variation(filters, patterns, modes, means, noise, root), amounts
