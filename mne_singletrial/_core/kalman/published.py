"""Kalman smoothing as published (Karjalainen et al.; Georgiadis et al.)."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..problem import Estimate, Trials
from .recursions import kalman_filter, rts_smoother, sort_trials


@dataclass(frozen=True)
class PublishedWalk:
    """The papers' model: equal state noise on a basis, in white or general observation noise."""

    basis: Array  # (n_vectors, n_times), or one such for each channel
    state_noise: float  # relative to the observation noise
    smoothing: Array | None  # (n_times, n_times)
    smooth: bool
    centre: Array  # (n_channels, 1, n_times), what the state is counted from
    root: Array | None  # (n_channels, n_times, n_times), the Cholesky factor of C_v, unless white
    state: tuple[Array, Array] | None = None  # mean and variance; None starts as the paper does

    def estimate(self, trials: Trials) -> Estimate:
        """Without a state, filter half the trials backward for one; then all of them forward."""
        white = None if self.root is None else np.linalg.inv(self.root).swapaxes(1, 2)
        _, norms, axes = np.linalg.svd(self.basis if white is None else self.basis @ white, False)
        filters = axes.swapaxes(-1, -2)
        if self.root is not None:
            filters, axes = white @ filters, axes @ self.root.swapaxes(1, 2)
        order, _ = sort_trials(trials)
        scores = (trials.data @ filters - self.centre @ filters).swapaxes(0, 1)[order]
        weights = trials.clean[order]
        drift = np.broadcast_to(
            self.state_noise * norms**2, (len(order), *np.atleast_2d(norms).shape)
        )
        if (start := self.state) is None:
            half = slice((len(order) - 1) // 2, None, -1)
            means, variances = kalman_filter(scores[half], weights[half], drift[half], 0.0, 1e8)
            start = means[-1], variances[-1]
        state = kalman_filter(scores, weights, drift, *start)
        successor = replace(self, state=(state[0][-1].copy(), state[1][-1].copy()), smooth=False)
        if self.smooth:
            state = rts_smoother(*state, drift)
        centre = self.centre
        if self.smoothing is not None:
            axes, centre = axes @ self.smoothing, centre @ self.smoothing
        estimate = state[0][np.argsort(order)].swapaxes(0, 1) @ axes
        estimate += centre
        return Estimate(estimate, successor=successor)
