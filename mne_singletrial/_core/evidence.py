"""Is there a response: in the average, and in one trial?"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from . import Array
from .average import main_peak
from .bases import gaussians, window_mask
from .noise import mix, trial_weights
from .problem import Problem
from .shifts import Likelihood
from .subspace import Subspace, fit_subspace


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
    shifts: Array  # (n_shifts,), s
    templates: Array  # (n_shifts, n_times), whitened

    def log_evidence(self, traces: Array) -> Array:
        """Weigh a response, somewhat shifted and scaled, against none in each trial."""
        residual = (traces - self.mean) @ self.white
        weights = trial_weights(np.vecdot(residual, residual), len(self.mean) - 2)[:, None]
        score = weights * (traces @ self.white @ self.templates.T)
        energy = weights * np.vecdot(self.templates, self.templates)
        belief = Likelihood(self.shifts, score, energy).belief(0.0, self.width / 2, 1.0, 0.3)
        return belief.log_evidence


def fit_detector(traces: Array, model: Subspace, index: int, problem: Problem) -> Detector:
    """Fit a bump to the peak that the denoised mean of one target's ``traces`` shows."""
    grid, target = problem.grid, problem.targets[index]
    mean, white = model.mean[index], model.white[index]
    times = grid.times
    fine = np.linspace(times[0], times[-1], 4 * grid.size)
    centre, width, _ = main_peak(target.sign * mean @ grid.interpolator(fine), fine, target.window)
    width = max(width, 0.8 * grid.step)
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
    sizes = bumps @ (traces.mean(axis=0) @ white) / norms
    best = sizes.argmax()
    snr = max(sizes[best], 0.0)
    shifts = widths[best] * np.linspace(-2, 2, 21)
    templates = gaussians(times, near + shifts, widths[best]) @ white
    templates *= target.sign * snr / norms[best]
    n_looks = 1 + np.ptp(target.window) / grid.step / 2
    p = n_looks * special.ndtr(-snr * np.sqrt(len(traces)))
    return Detector(
        centre, widths[best], snr, p, model.noise[index], mean, white, shifts, templates
    )


def probe(problem: Problem) -> tuple[Subspace, list[Detector]]:
    """Model the targets' channels. An average of channels is fitted as one channel."""
    traces = mix(problem.rows, problem.trials.data)
    background = problem.background.mix(problem.rows)
    model = fit_subspace(traces, background, problem.grid.times, problem.windows)
    return model, [fit_detector(x, model, index, problem) for index, x in enumerate(traces)]
