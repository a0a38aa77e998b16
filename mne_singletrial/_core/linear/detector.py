"""Whether the average holds a response, and where."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .. import Array
from ..bases import gaussians, window_mask
from ..noise.autoregression import Noise
from ..noise.background import trial_weights
from ..problem import Problem
from ..response.average import main_peak
from ..response.latency import STRONG, Likelihood
from .prior import Subspace, fit_subspace


@dataclass(frozen=True)
class Detector:
    """The bump that fits a target's peak, at its channel."""

    centre: float  # s
    width: float  # s, an SD
    snr: float  # the bump's size in one trial, in noise SDs
    p: float  # the chance of so large a bump somewhere in the window, in an average of noise
    noise: Noise
    shifts: Array  # (n_shifts,), s
    filters: Array  # (n_shifts, n_times), matched to the bump at each shift
    energies: Array  # (n_shifts,)
    share: float = 1.0  # of the trials that hold the response

    def likelihood(self, traces: Array, weights: Array) -> Likelihood:
        """Score the bump, at each shift, in trials with noise precisions ``weights``."""
        weights = weights[:, None]
        return Likelihood(self.shifts, weights * (traces @ self.filters.T), weights * self.energies)

    def log_odds(self, traces: Array, weights: Array) -> Array:
        """Weigh a response, somewhat shifted and scaled, against none in each trial."""
        likelihood = self.likelihood(traces, weights)
        near, far = (likelihood.log_odds(0.0, sd, self.share) for sd in (self.width / 2, np.inf))
        return np.logaddexp(near + np.log(0.9), far + np.log(0.1))  # a few may be anywhere


def fit_detector(
    traces: Array, weights: Array, model: Subspace, index: int, problem: Problem
) -> Detector:
    """Fit a bump to the peak that the denoised mean of one target's ``traces`` shows."""
    grid, target = problem.grid, problem.targets[index]
    mean, noise, times = model.mean[index], model.noise.pick(index), grid.times
    fine = grid.resized(4 * grid.size)
    centre, width = main_peak(target.sign * grid.resample(mean, fine), fine.times, target.window)
    # A bump as wide as the epoch could not be told from a drift.
    width = max(min(width, np.ptp(target.window), np.ptp(times) / 9), 0.8 * grid.step)
    # Whitening spreads a neighbouring peak into the window, so it is regressed out.
    near = np.clip(centre, *target.window)
    mask = np.maximum(
        window_mask(times, np.array([target.window]))[0],
        gaussians(times, np.array(near), 2 * width),
    )
    # So is a slow wave that the peak rides on, if that shows the peak better.
    rests = np.array([mean * (1 - mask), 1e3 * gaussians(times, np.array(near), 4 * width)])
    aways = noise.solve(rests[None])[0]

    def match(centres: Array, widths: Array, rest: int) -> tuple[Array, Array]:
        bumps, away = target.sign * gaussians(times, centres, widths), aways[rest]
        filters = noise.solve(bumps[None])[0]
        filters -= np.outer(bumps @ away, away) / (rests[rest] @ away + 1)
        return filters, np.vecdot(filters, bumps)

    widths = np.maximum(width * np.geomspace(0.5, 1.5, 6), 0.8 * grid.step)
    options = [match(np.full(6, near), widths, rest) for rest in (0, 1)]
    rest = int(np.argmax([(x @ traces.mean(axis=0) / np.sqrt(e)).max() for x, e in options]))
    filters, energies = options[rest]
    sizes = traces @ filters.T / np.sqrt(energies)
    best = sizes.mean(axis=0).argmax()
    size, height = max(sizes[:, best].mean(), 0.0), energies[best] ** -0.5
    # Scatter that a varying response cannot explain is noise that the model has missed.
    snr = size / np.sqrt(max(sizes[:, best].var(ddof=1) - size**2, 1))
    n_looks = 1 + np.ptp(target.window) / grid.step / 2
    p = n_looks * special.ndtr(-snr * np.sqrt(len(traces)))
    # A response in a few trials says little in the mean, but noise would have both signs.
    z = sizes[:, best] * np.sqrt(weights)
    p *= np.sum(z > STRONG) < 3 * (1 + np.sum(z < -STRONG))
    shifts = np.linspace(
        min(target.window[0] - near, -2 * widths[best]),
        max(target.window[1] - near, 2 * widths[best]),
        61,
    )
    filters, energies = match(near + shifts, widths[best], rest)
    centre, height = np.clip(centre, near - width, near + width), size * height
    detector = Detector(
        centre,
        widths[best],
        snr,
        p,
        noise,
        shifts,
        height * filters,
        height**2 * energies,
    )
    share = detector.likelihood(traces, weights).share(0.0, detector.width / 2)
    return replace(detector, share=share)


def probe(
    problem: Problem, traces: Array, detailed: bool = False
) -> tuple[Subspace, list[Detector]]:
    """Model ``traces``, the trials at the targets' channels; an average of channels is one."""
    background = problem.background.mix(problem.rows)
    model = fit_subspace(traces, background, problem.grid.times, problem.windows, detailed)
    weights = trial_weights(model.coordinates(traces - model.mean[:, None])[1], model.power)[..., 0]
    return model, [fit_detector(x, weights[i], model, i, problem) for i, x in enumerate(traces)]
