"""Kalman smoothing as published (Karjalainen et al.; Georgiadis et al.)."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..problem import Estimate, Trials
from .recursions import kalman_filter, rts_smoother, sort_trials


@dataclass(frozen=True)
class PublishedWalk:
    """The papers' model: white observation noise, and equal state noise on a basis."""

    basis: Array  # (n_vectors, n_times), or one such for each channel
    state_noise: float  # relative to the observation noise
    smoothing: Array | None  # (n_times, n_times)
    smooth: bool

    def estimate(self, trials: Trials) -> Estimate:
        """Filter half the trials backward for a start, then all of them forward."""
        _, norms, axes = np.linalg.svd(self.basis, full_matrices=False)
        order, _ = sort_trials(trials)
        scores = (trials.data @ axes.swapaxes(-1, -2)).swapaxes(0, 1)[order]
        weights = trials.clean[order]
        drift = np.broadcast_to(
            self.state_noise * norms**2, (len(order), *np.atleast_2d(norms).shape)
        )
        half = slice((len(order) - 1) // 2, None, -1)
        means, variances = kalman_filter(scores[half], weights[half], drift[half], 0.0, 1e8)
        state = kalman_filter(scores, weights, drift, means[-1], variances[-1])
        if self.smooth:
            state = rts_smoother(*state, drift)
        if self.smoothing is not None:
            axes = axes @ self.smoothing
        return Estimate(state[0][np.argsort(order)].swapaxes(0, 1) @ axes)
