"""Whether the average holds a response, and where."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .. import Array
from ..bases import gaussians, window_mask
from ..noise.background import gram, mix, trial_weights, usual_power
from ..problem import Problem
from ..response.average import main_peak
from ..response.shifts import Likelihood
from .adaptive import Subspace, fit_subspace


@dataclass(frozen=True)
class Detector:
    """The bump that fits a target's peak, at its channel."""

    centre: float  # s
    width: float  # s, an SD
    snr: float  # the bump's size in one trial, in noise SDs
    p: float  # the chance of so large a bump somewhere in the window, in an average of noise
    noise: Array  # (n_times, n_times)
    mean: Array  # (n_times,)
    white: Array  # (n_times, n_times), whitens, and removes the activity outside the window
    power: float  # of a whitened trial
    shifts: Array  # (n_shifts,), s
    templates: Array  # (n_shifts, n_times), whitened
    share: float = 1.0  # of the trials that hold the response

    def likelihood(self, traces: Array) -> Likelihood:
        """Score the bump, at each shift, in each trial."""
        residual = (traces - self.mean) @ self.white
        weights = trial_weights(np.vecdot(residual, residual), self.power)[:, None]
        score = weights * (traces @ self.white @ self.templates.T)
        return Likelihood(self.shifts, score, weights * np.vecdot(self.templates, self.templates))

    def log_odds(self, traces: Array) -> Array:
        """Weigh a response, somewhat shifted and scaled, against none in each trial."""
        likelihood = self.likelihood(traces)
        near, far = (likelihood.log_odds(0.0, sd, self.share) for sd in (self.width / 2, np.inf))
        return np.logaddexp(near + np.log(0.9), far + np.log(0.1))  # a few may be anywhere


def fit_detector(traces: Array, model: Subspace, index: int, problem: Problem) -> Detector:
    """Fit a bump to the peak that the denoised mean of one target's ``traces`` shows."""
    grid, target = problem.grid, problem.targets[index]
    mean, white, times = model.mean[index], model.white[index], grid.times
    fine = np.linspace(times[0], times[-1], 4 * grid.size)
    centre, width = main_peak(target.sign * mean @ grid.interpolator(fine), fine, target.window)
    # A bump as wide as the epoch could not be told from a drift.
    width = max(min(width, np.ptp(target.window), np.ptp(times) / 9), 0.8 * grid.step)
    # Whitening spreads a neighbouring peak into the window, so it is regressed out.
    near = np.clip(centre, *target.window)
    mask = np.maximum(
        window_mask(times, np.array([target.window]))[0],
        gaussians(times, np.array(near), 2 * width),
    )
    rest = (mean * (1 - mask)) @ white
    rest /= np.sqrt(rest @ rest + 1)
    white = white - np.outer(white @ rest, rest)
    widths = np.maximum(width * np.geomspace(0.5, 1.5, 6), 0.8 * grid.step)
    bumps = target.sign * gaussians(times, np.full(6, near), widths) @ white
    norms = np.linalg.norm(bumps, axis=1)
    sizes = traces @ white @ bumps.T / norms
    best = sizes.mean(axis=0).argmax()
    size = max(sizes[:, best].mean(), 0.0)
    # Scatter that a varying response cannot explain is noise that the model has missed.
    snr = size / np.sqrt(max(sizes[:, best].var(ddof=1) - size**2, 1))
    n_looks = 1 + np.ptp(target.window) / grid.step / 2
    p = n_looks * special.ndtr(-snr * np.sqrt(len(traces)))
    shifts = np.linspace(
        min(target.window[0] - near, -2 * widths[best]),
        max(target.window[1] - near, 2 * widths[best]),
        61,
    )
    templates = (
        target.sign * size / norms[best] * gaussians(times, near + shifts, widths[best]) @ white
    )
    centre = np.clip(centre, near - width, near + width)
    power = float(usual_power(gram(traces - mean), white))
    detector = Detector(
        centre, widths[best], snr, p, model.noise[index], mean, white, power, shifts, templates
    )
    return replace(detector, share=detector.likelihood(traces).share(0.0, detector.width / 2))


def probe(problem: Problem, explore: bool = True) -> tuple[Subspace, list[Detector]]:
    """Model the targets' channels. An average of channels is fitted as one channel."""
    traces = mix(problem.rows, problem.trials.data)
    background = problem.background.mix(problem.rows)
    model = fit_subspace(traces, background, problem.grid.times, problem.windows, explore)
    return model, [fit_detector(x, model, index, problem) for index, x in enumerate(traces)]
