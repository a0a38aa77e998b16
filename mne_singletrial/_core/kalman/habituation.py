"""Habituation: a share of the mean response that fades faster than a random walk can follow.

Distance is counted in runs: the fitted trials span one.
"""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..linear.prior import Subspace
from ..problem import Trials

TIME_CONSTANTS = np.geomspace(1 / 64, 1 / 8, 4)  # runs; the walk follows a slower decay itself


@dataclass(frozen=True, kw_only=True)
class Habituation:
    """An exponential decay of each channel's gain. Arrays are of shape (n_channels, 1)."""

    size: Array  # in the first trial, relative to the mean response; 0 where none is shown
    variance: Array  # of the size's estimate
    time_constant: Array  # runs
    elapsed: float = 0.0  # runs, before the next trial

    def course(self, steps: Array) -> Array:
        """Return the decay after each step, less its mean over a run, (n_channels, n_steps, 1)."""
        decay = np.exp(-(self.elapsed + steps.cumsum()) / self.time_constant)
        return (decay - self.time_constant)[..., None]


def fit_habituation(model: Subspace, trials: Trials, progress: Array, slow: Array) -> Habituation:
    """Regress each trial's gain on the best of several decays, and keep it if it beats a penalty.

    Parameters
    ----------
    model : Subspace
        Gives the mean response and the noise.
    trials : Trials
        The trials that it was fitted to.
    progress : ndarray, shape (n_trials,)
        Each trial's place in the run, from 0 to 1.
    slow : ndarray, shape (n_trials, n_slow)
        Orthonormal covariates: the slow changes that are left to the walk.
    """

    def without_slow(rows: Array) -> Array:
        return rows - rows.mean(axis=1, keepdims=True) - rows @ slow @ slow.T

    matched = model.noise.solve(model.mean[:, None])[:, 0]
    energy = np.vecdot(matched, model.mean)[:, None]
    gains = without_slow(np.vecdot(trials.data, matched[:, None]) / (energy + 1))
    decays = without_slow(np.exp(-progress / TIME_CONSTANTS[:, None]))
    norms = np.vecdot(decays, decays) + 1e-12
    best = ((gains @ decays.T) ** 2 / norms).argmax(axis=1)

    size = np.vecdot(gains, decays[best]) / norms[best]
    residuals = gains - size[:, None] * decays[best]
    variance = np.var(residuals, axis=1, ddof=slow.shape[1] + 2) / norms[best]
    # BIC, for two parameters: the size and the time constant.
    is_shown = size > np.sqrt(2 * np.log(len(progress)) * variance)
    return Habituation(
        size=np.where(is_shown, size, 0.0)[:, None],
        variance=np.where(is_shown, variance, 0.0)[:, None],
        time_constant=TIME_CONSTANTS[best, None],
    )
