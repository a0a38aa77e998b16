"""Kalman smoothing as published (Karjalainen et al.; Georgiadis et al.)."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..problem import Estimate, Trials
from .recursions import kalman_filter, rts_smoother, sort_trials

DIFFUSE = 1e8  # a variance, relative to the noise, that stands for knowing nothing


@dataclass(frozen=True)
class PublishedWalk:
    """The papers' model: equal state noise on a basis, in white or general observation noise."""

    basis: Array  # (n_vectors, n_times), or one such for each channel
    state_noise: float  # relative to the observation noise
    smoothing: Array | None  # (n_times, n_times), applied to the estimates
    smooth: bool  # False filters: no trial draws on a later one
    centre: Array  # (n_channels, 1, n_times), what the state is counted from
    noise_root: Array | None  # (n_channels, n_times, n_times), C_v's Cholesky factor; None is white
    state: tuple[Array, Array] | None = None  # mean and variance; None starts as the paper does

    def estimate(self, trials: Trials) -> Estimate:
        """Filter the trials in their order, and smooth them if that is asked for."""
        filters, axes, sizes = self._independent_axes()
        order, _ = sort_trials(trials)
        scores = (trials.data @ filters - self.centre @ filters).swapaxes(0, 1)[order]
        weights = trials.clean[order]
        step_variances = np.atleast_2d(self.state_noise * sizes**2)
        drift = np.broadcast_to(step_variances, (len(order), *step_variances.shape))

        start = self.state or backward_start(scores, weights, drift)
        means, variances = kalman_filter(scores, weights, drift, *start)
        successor = replace(self, state=(means[-1].copy(), variances[-1].copy()), smooth=False)
        if self.smooth:
            means, _ = rts_smoother(means, variances, drift)

        centre = self.centre
        if self.smoothing is not None:
            axes = axes @ self.smoothing
            centre = centre @ self.smoothing
        estimate = means[np.argsort(order)].swapaxes(0, 1) @ axes
        estimate += centre
        return Estimate(estimate, successor=successor)

    def _independent_axes(self) -> tuple[Array, Array, Array]:
        """Rotate the basis to axes on which state noise and observation noise are both diagonal.

        Returns
        -------
        filters : ndarray, shape (..., n_times, n_vectors)
            They give a trial's coordinates, whose noise is of unit variance.
        axes : ndarray, shape (..., n_vectors, n_times)
            They turn coordinates back into a trial.
        sizes : ndarray, shape (..., n_vectors)
            The singular values of the whitened basis.
        """
        if self.noise_root is None:
            _, sizes, axes = np.linalg.svd(self.basis, full_matrices=False)
            return axes.mT, axes, sizes
        whitener = np.linalg.inv(self.noise_root).mT
        _, sizes, axes = np.linalg.svd(self.basis @ whitener, full_matrices=False)
        return whitener @ axes.mT, axes @ self.noise_root.mT, sizes


def backward_start(scores: Array, weights: Array, drift: Array) -> tuple[Array, Array]:
    """Return the first state's mean and variance, by filtering the first half of trials backward.

    The arguments are those of `kalman_filter`.
    """
    half = slice((len(scores) - 1) // 2, None, -1)
    means, variances = kalman_filter(scores[half], weights[half], drift[half], 0.0, DIFFUSE)
    return means[-1], variances[-1]
