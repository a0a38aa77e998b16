"""The linear prior: a mean, and axes along which trials vary, learned from the trials.

It is adaptive subspace regularization. The Kalman smoother and the mixture put their own priors on
the same coordinates, and dVCA uses it for what its sources leave.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .. import Array
from ..bases import window_mask
from ..noise.autoregression import Noise
from ..noise.background import Background, at_most, gram, trial_weights
from ..problem import Trials
from ..response.smoothing import denoise
from .directions import own_directions, variation_directions

N_VARIANCE_STEPS = 10  # of the fixed-point iteration in `learn_variances`
NO_VARIANCE = 1e-12  # of an axis that holds nothing; it stays positive, since it is divided by
N_PASSES = 4  # each takes most of what is left of the trials' own shapes out of the noise


@dataclass(frozen=True)
class Posterior:
    """Gaussian posterior of trials: ``mean + sum_j N(scores_j, variances_j) axes_j``."""

    mean: Array  # (n_channels, n_times)
    axes: Array  # (n_channels, n_axes, n_times)
    scores: Array  # (n_channels, n_trials, n_axes)
    variances: Array  # like scores
    prior: Array  # (n_channels, n_axes), the scores' variance before the data
    weights: Array  # (n_channels, n_trials, 1), each trial's relative noise precision
    order: Array | None = None  # of the trials, if each draws on neighbours on both sides
    successor: Any = None  # the model that goes on from these trials, if it has a state

    @property
    def estimate(self) -> Array:
        """The posterior mean, shape (n_channels, n_trials, n_times)."""
        estimate = self.scores @ self.axes
        estimate += self.mean[:, None]
        return estimate


class LinearPrior(Protocol):
    """A prior on the subspace coordinates of some channels."""

    @property
    def mean(self) -> Array:
        """The mean response, shape (n_channels, n_times)."""

    def posterior(self, trials: Trials) -> Posterior:
        """Combine the prior with the trials."""


@dataclass(frozen=True)
class Subspace:
    """Each channel's mean response and the axes along which its trials vary.

    Noise is independent and of unit variance along the axes.
    """

    mean: Array  # (n_channels, n_times)
    noise: Noise
    directions: Array  # (n_channels, n_axes, n_times), what the axes are made of
    axes: Array  # like directions, by falling variance
    variances: Array  # (n_channels, n_axes), of the signal
    power: Array | None = None  # (n_channels, 1, 1), of a usual residual; see `trial_weights`

    @classmethod
    def without_axes(cls, mean: Array, noise: Noise) -> "Subspace":
        """Return the model in which every trial holds the ``mean``."""
        no_axes = np.zeros((len(mean), 0, mean.shape[1]))
        return cls(mean, noise, directions=no_axes, axes=no_axes, variances=no_axes[..., 0])

    @property
    def reliabilities(self) -> Array:
        """The signal's share of the variance along each axis, shape (n_channels, n_axes, 1)."""
        return (self.variances / (1 + self.variances))[..., None]

    def pick(self, channels: Array | int) -> "Subspace":
        """Return the model of some of the channels."""
        channels = np.atleast_1d(channels)
        arrays = {name: x[channels] for name, x in vars(self).items() if np.ndim(x) > 1}
        return replace(self, noise=self.noise.pick(channels), **arrays)

    def updated(self, channels: Array, other: "Subspace") -> "Subspace":
        """Return this model with the noise and the axes of ``other`` at some ``channels``.

        ``other`` holds only those channels, and may have more axes. The others get empty ones.
        """

        def merge(old: Array, new: Array, empty: float) -> Array:
            merged = np.full((len(old), *new.shape[1:]), empty)
            merged[:, : old.shape[1]] = old
            merged[channels] = new
            return merged

        autocovariance = self.noise.autocovariance.copy()
        autocovariance[channels] = other.noise.autocovariance
        return replace(
            self,
            noise=replace(self.noise, autocovariance=autocovariance),
            directions=merge(self.directions, other.directions, 0.0),
            axes=merge(self.axes, other.axes, 0.0),
            variances=merge(self.variances, other.variances, NO_VARIANCE),
        )

    def coordinates(self, deviations: Array) -> tuple[Array, Array]:
        """Project deviations from the mean, (n_channels, n_trials, n_times), on the axes.

        Returns
        -------
        scores : ndarray, shape (n_channels, n_trials, n_axes)
            The coordinates, before any shrinking.
        power : ndarray, shape (n_channels, n_trials, 1)
            The whitened sum of squares that the signal does not explain.
        """
        white = self.noise.whiten(deviations)
        scores = white @ self.noise.whiten(self.axes).mT
        explained = scores**2 @ self.reliabilities
        return scores, np.maximum(np.vecdot(white, white)[..., None] - explained, 0)

    def project(self, trials: Trials) -> tuple[Array, Array]:
        """Return the trials' `coordinates`, and their `trial_weights`, or 0 for an absent trial."""
        scores, power = self.coordinates(trials.data - self.mean[:, None])
        weights = (
            trial_weights(power, self.power) if trials.precisions is None else trials.precisions
        )
        return scores, trials.present[:, None] * weights

    def shrink(self, scores: Array, weights: Array) -> Posterior:
        """Return the posterior of trials with the ``scores`` and ``weights`` of `project`."""
        variances = self.variances[:, None] / (1 + weights * self.variances[:, None])
        return Posterior(
            mean=self.mean,
            axes=self.axes,
            scores=variances * weights * scores,
            variances=variances,
            prior=self.variances,
            weights=weights,
        )

    def posterior(self, trials: Trials) -> Posterior:
        """Shrink each trial toward the mean."""
        return self.shrink(*self.project(trials))

    def leftover(self, deviations: Array) -> tuple[Array, Array]:
        """Take the posterior mean of the signal out of deviations from the mean.

        Returns
        -------
        residuals : ndarray, shape (n_channels, n_trials, n_times)
            What is left.
        posterior_sd : ndarray, shape (n_channels, n_axes, n_times)
            Each row is one SD of an independent error in what was taken out.
        """
        filters = self.reliabilities * self.noise.solve(self.axes)
        scores = deviations @ filters.mT
        return deviations - scores @ self.axes, np.sqrt(self.reliabilities) * self.axes


PriorFitter = Callable[[Subspace, Trials], LinearPrior]  # what sets a per-channel method apart


def learn_variances(overlap: Array, moments: Array, n_trials: int) -> Array:
    """Return the variances (n_channels, n_directions) that maximise the marginal posterior.

    With ``U`` the whitened directions and ``S`` the whitened trials' covariance,
    ``overlap = U U'`` and ``moments = U S U'``. Up to its typical size of 1, each SD has a gamma
    prior. That keeps it off zero, where the trials would all be alike and claim to be certain.
    Above, its prior is flat, since a response may also come and go.
    """
    variances: Array = np.ones(overlap.shape[:2])
    identity = np.eye(variances.shape[1])
    for _ in range(N_VARIANCE_STEPS):
        inverse = np.linalg.inv(identity + overlap * variances[:, None])
        # MacKay's update: the squared posterior means, over what the prior expects of them.
        observed = n_trials * variances * np.vecdot(inverse @ moments, inverse)
        expected = n_trials * variances * np.vecdot(inverse, overlap)
        capped_sd = np.sqrt(np.minimum(variances, 1))
        variances = (
            variances * (observed + 2) / (expected + 2 * capped_sd)
        )  # the 2s are the prior's
    return variances


def score_moments(directions: Array, noise: Noise, deviations: Array) -> tuple[Array, Array]:
    """Return the ``overlap`` and the ``moments`` of `learn_variances`.

    Both are of shape (n_channels, n_directions, n_directions).
    """
    filters = noise.solve(directions).swapaxes(1, 2)
    # The data gets the noise's floor too, or the silence of a filter's stop band would read as
    # proof that trials do not vary.
    moments = gram(deviations @ filters) + noise.floor * (filters.swapaxes(1, 2) @ filters)
    return directions @ filters, moments


def principal_axes(
    directions: Array, overlap: Array, direction_variances: Array
) -> tuple[Array, Array]:
    """Rotate ``directions`` with these variances to axes with independent noise of variance 1.

    Returns the axes (n_channels, n_axes, n_times), and the signal's variances along them
    (n_channels, n_axes), the largest first. ``overlap`` is as in `learn_variances`.
    """
    sd = np.sqrt(direction_variances)
    variances, rotation = np.linalg.eigh(sd[:, None] * overlap * sd[..., None])
    variances = variances[:, ::-1]
    rotation = rotation[..., ::-1]
    variances = np.maximum(variances, NO_VARIANCE * (1 + variances[:, :1]))
    axes = (rotation * sd[..., None]).mT @ directions
    return axes / np.sqrt(variances)[..., None], variances


def learn(model: Subspace, directions: Array, noise: Noise, deviations: Array) -> Subspace:
    """Return ``model`` in this ``noise``, with the axes that ``deviations`` show in it."""
    overlap, moments = score_moments(directions, noise, deviations)
    direction_variances = learn_variances(overlap, moments, deviations.shape[1] - 1)
    axes, variances = principal_axes(directions, overlap, direction_variances)
    return replace(model, noise=noise, directions=directions, axes=axes, variances=variances)


def add_own_shapes(
    model: Subspace,
    deviations: Array,
    background: Background,
    mask: Array,
    posterior_sd: Array,
    quiet: Noise,
) -> Subspace:
    """Add axes for the variation that ``model`` does not explain, and take it out of the noise.

    Parameters
    ----------
    model : Subspace
        The model so far.
    deviations : ndarray, shape (n_channels, n_trials, n_times)
        The trials less their average.
    background : Background
        The given noise.
    mask : ndarray, shape (n_times,)
        Marks the components' windows, where shapes are looked for.
    posterior_sd : ndarray, shape (n_channels, n_errors, n_times)
        The errors of anything that was subtracted before; see `fit_noise`.
    quiet : Noise
        The noise for the first search. That of ``model`` may still hold the shapes.
    """
    unexplained = model.leftover(deviations)[0] if model.axes.size else deviations
    shapes = own_directions(quiet, unexplained, mask)
    channels = np.flatnonzero(shapes.any(axis=(1, 2)))
    if not len(channels):
        return model

    # From here on, only the channels with such shapes are fitted.
    shapes = shapes[channels]
    deviations = deviations[channels]
    background = background.pick(channels)
    noise = quiet.pick(channels)
    extended = model.pick(channels)
    for step in range(N_PASSES if background.refine else 1):
        if step:
            shapes = own_directions(noise, unexplained[channels], mask)
        has_shapes = np.count_nonzero(shapes, axis=(1, 2)) > 0
        if not has_shapes.any():
            break
        directions = np.concatenate([model.directions[channels], shapes], axis=1)
        residuals, errors = learn(extended, directions, noise, deviations).leftover(deviations)
        errors = np.concatenate([errors, posterior_sd[channels]], axis=1)
        refined = background.temporal(residuals, errors)
        autocovariance = np.where(
            has_shapes[:, None], refined.autocovariance, extended.noise.autocovariance
        )
        noise = replace(noise, autocovariance=autocovariance)
        extended = learn(extended, directions, noise, deviations)
    return model.updated(channels, extended)


def with_power(model: Subspace, deviations: Array, background: Background) -> Subspace:
    """Return ``model`` with the usual power of a residual, unless the noise is used as given."""
    if not background.refine:
        return model
    _, power = model.coordinates(deviations)
    of_pure_noise = deviations.shape[-1] - 1
    return replace(model, power=np.minimum(power.mean(axis=1, keepdims=True), of_pure_noise))


def fit_subspace(trials: Array, background: Background, times: Array, windows: Array) -> Subspace:
    """Learn each channel's mean, and then its axes and its noise in turn.

    ``trials`` is of shape (n_channels, n_trials, n_times), and ``windows`` (n_windows, 2) holds the
    components' limits in seconds.
    """
    n_trials = trials.shape[1]
    average = trials.mean(axis=1)
    deviations = trials - average[:, None]
    deviations *= np.sqrt(n_trials / (n_trials - 1))
    noise = background.temporal(deviations)
    mean = denoise(average, noise, n_trials)

    # Windowing spreads a direction into a filter's stop band, so that part goes.
    directions = noise.pass_band(variation_directions(mean, times, windows))
    model = learn(Subspace.without_axes(mean, noise), directions, noise, deviations)
    if background.refine:  # the first noise still held the signal's variation
        noise = background.temporal(*model.leftover(deviations))
        model = learn(model, directions, noise, deviations)

    mask = window_mask(times, windows).sum(axis=0)
    quiet = model.noise
    if background.refine:
        quiet = at_most(quiet, deviations[..., times < windows.min(initial=0)])
    no_errors = deviations[:, :0]
    model = add_own_shapes(model, deviations, background, mask, no_errors, quiet)
    return with_power(model, deviations, background)
