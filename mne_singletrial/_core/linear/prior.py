"""The linear prior: a mean, and axes along which trials vary, learned from the trials.

It is adaptive subspace regularization. The Kalman smoother and the mixture put their own priors on
the same coordinates, and dVCA uses it for what its sources leave.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import Array
from ..bases import window_mask
from ..noise.autoregression import Noise
from ..noise.background import Background, at_most, gram, trial_weights
from ..problem import Trials
from ..response.smoothing import denoise
from .directions import own_directions, variation_directions

N_PASSES = 4  # each takes most of what is left of the trials' own shapes out of the noise


@dataclass(frozen=True)
class Posterior:
    """Gaussian posterior of trials: ``mean + sum_j N(scores_j, variances_j) axes_j``."""

    mean: Array  # (n_channels, n_times)
    mean_error: Array  # shared by all trials; see `Denoised.error`
    axes: Array  # (n_channels, n_axes, n_times)
    scores: Array  # (n_channels, n_trials, n_axes)
    variances: Array  # like scores
    prior: Array  # (n_channels, n_axes), the scores' variance before the data
    weights: Array  # (n_channels, n_trials, 1), each trial's relative noise precision
    order: Array | None = None  # of the trials, if each draws on neighbours on both sides
    successor: Any = None  # the model that goes on from these trials, if it has a state
    alone: "Callable[[], Posterior] | None" = None  # if trials share their data: as if they did not

    @property
    def estimate(self) -> Array:
        """The posterior mean, shape (n_channels, n_trials, n_times)."""
        estimate = self.scores @ self.axes
        estimate += self.mean[:, None]
        return estimate


@dataclass(frozen=True)
class Subspace:
    """Each channel's mean response and the axes along which its trials vary.

    Noise is independent and of unit variance along the axes.
    """

    mean: Array  # (n_channels, n_times)
    mean_error: Array  # see `Denoised.error`
    noise: Noise
    directions: Array  # (n_channels, n_axes, n_times), what the axes are made of
    axes: Array  # like directions, by falling variance
    variances: Array  # (n_channels, n_axes), of the signal
    power: Array | None = None  # (n_channels, 1, 1), see `trial_weights`

    def pick(self, channels: Array | int) -> "Subspace":
        """Give the model of some of the channels."""
        channels = np.atleast_1d(channels)
        own = {name: x[channels] for name, x in vars(self).items() if np.ndim(x) > 1}
        return replace(self, noise=self.noise.pick(channels), **own)

    def updated(self, channels: Array, other: "Subspace") -> "Subspace":
        """Take the noise and the axes of some ``channels`` from a larger model of those."""
        acov, parts = self.noise.acov.copy(), {}
        acov[channels] = other.noise.acov
        for name, none in {"directions": 0, "axes": 0, "variances": 1e-12}.items():
            old, new = getattr(self, name), getattr(other, name)
            parts[name] = whole = np.full((len(old), *new.shape[1:]), float(none))
            whole[:, : old.shape[1]], whole[channels] = old, new
        return replace(self, noise=replace(self.noise, acov=acov), **parts)

    def coordinates(self, deviations: Array) -> tuple[Array, Array]:
        """Give the coordinates of deviations from the mean, and the whitened power left over."""
        white = self.noise.whiten(deviations)
        scores = white @ self.noise.whiten(self.axes).swapaxes(1, 2)
        explained = scores**2 @ (self.variances / (1 + self.variances))[..., None]
        return scores, np.maximum(np.vecdot(white, white)[..., None] - explained, 0)

    def project(self, trials: Trials) -> tuple[Array, Array]:
        """Give the trials' coordinates, and their precisions (0 where not present)."""
        scores, power = self.coordinates(trials.data - self.mean[:, None])
        return scores, trials.present[:, None] * trial_weights(power, self.power)

    def shrink(self, scores: Array, weights: Array) -> Posterior:
        """Shrink coordinates toward the mean."""
        variances = self.variances[:, None] / (1 + weights * self.variances[:, None])
        scores = variances * weights * scores
        return Posterior(
            self.mean, self.mean_error, self.axes, scores, variances, self.variances, weights
        )

    def posterior(self, trials: Trials) -> Posterior:
        """Shrink each trial toward the mean."""
        return self.shrink(*self.project(trials))

    def leftover(self, deviations: Array) -> tuple[Array, Array]:
        """Give what the axes leave of deviations, and the SDs of what they take, as rows."""
        shares = (self.variances / (1 + self.variances))[..., None]
        scores = deviations @ (shares * self.noise.solve(self.axes)).swapaxes(1, 2)
        return deviations - scores @ self.axes, np.sqrt(shares) * self.axes


def learn_weights(overlap: Array, moments: Array, n_trials: int, n_iter: int = 10) -> Array:
    """Variances (n_channels, n_directions) that maximise the marginal posterior.

    With ``U`` the whitened directions and ``S`` the whitened trials' covariance,
    ``overlap = U U'`` and ``moments = U S U'``. Up to its typical size of 1, each SD has a gamma
    prior. That keeps it off zero, where the trials would all be alike and claim to be certain.
    Above, its prior is flat, since a response may also come and go.
    """
    weights: Array = np.ones(overlap.shape[:2])
    for _ in range(n_iter):
        inverse = np.linalg.inv(np.eye(weights.shape[1]) + overlap * weights[:, None])
        seen = n_trials * weights * np.vecdot(inverse @ moments, inverse)
        expected = n_trials * weights * np.vecdot(inverse, overlap)
        weights = weights * (seen + 2) / (expected + 2 * np.sqrt(np.minimum(weights, 1)))
    return weights


def score_moments(directions: Array, noise: Noise, deviations: Array) -> tuple[Array, Array]:
    """Give the ``overlap`` and the ``moments`` of `learn_weights`."""
    filters = noise.solve(directions).swapaxes(1, 2)
    # The data gets the noise's floor too, or the silence of a filter's stop band would read as
    # proof that trials do not vary.
    moments = gram(deviations @ filters) + noise.floor * (filters.swapaxes(1, 2) @ filters)
    return directions @ filters, moments


def principal_axes(directions: Array, overlap: Array, weights: Array) -> tuple[Array, Array]:
    """Rotate ``directions`` of variance ``weights`` to axes with independent unit noise."""
    sd = np.sqrt(weights)
    variances, rotation = np.linalg.eigh(sd[:, None] * overlap * sd[..., None])
    variances = np.maximum(variances, 1e-12 * (1 + variances[:, -1:]))[:, ::-1]
    axes = (rotation[..., ::-1] * sd[..., None]).swapaxes(1, 2) @ directions
    return axes / np.sqrt(variances)[..., None], variances


def learn(model: Subspace, directions: Array, noise: Noise, deviations: Array) -> Subspace:
    """Give ``model`` the axes that ``deviations`` show along ``directions``, in ``noise``."""
    overlap, moments = score_moments(directions, noise, deviations)
    weights = learn_weights(overlap, moments, deviations.shape[1] - 1)
    axes, variances = principal_axes(directions, overlap, weights)
    return replace(model, noise=noise, directions=directions, axes=axes, variances=variances)


def add_own_shapes(
    model: Subspace,
    deviations: Array,
    background: Background,
    mask: Array,
    posterior_sd: Array,
    quiet: Noise,
) -> Subspace:
    """Add the variation that no axis explains, and take it out of the noise.

    ``mask`` (n_times,) marks the windows; ``posterior_sd`` is as in `fit_noise`. The first search
    is made under the ``quiet`` noise.
    """
    unexplained = model.leftover(deviations)[0] if model.axes.size else deviations
    more = own_directions(quiet, unexplained, mask)
    if not len(some := np.flatnonzero(more.any(axis=(1, 2)))):
        return model
    plain = own = model.pick(some)
    noise, more, deviations = quiet.pick(some), more[some], deviations[some]
    for step in range(N_PASSES if background.refine else 1):
        more = own_directions(noise, unexplained[some], mask) if step else more
        if not (found := more.any(axis=(1, 2))).any():
            break
        directions = np.concatenate([plain.directions, more], axis=1)
        left, errors = learn(own, directions, noise, deviations).leftover(deviations)
        refined = background.pick(some).temporal(
            left, np.concatenate([errors, posterior_sd[some]], axis=1)
        )
        noise = replace(noise, acov=np.where(np.c_[found], refined.acov, own.noise.acov))
        own = learn(own, directions, noise, deviations)
    return model.updated(some, own)


def with_power(model: Subspace, deviations: Array, background: Background) -> Subspace:
    """Note the usual whitened power, unless the noise is to be used as given."""
    if not background.refine:
        return model
    power = model.coordinates(deviations)[1].mean(axis=1, keepdims=True)
    return replace(model, power=np.minimum(power, deviations.shape[-1] - 1))


def fit_subspace(
    trials: Array, background: Background, times: Array, windows: Array, detailed: bool = False
) -> Subspace:
    """Learn each channel's mean, then its subspace and its noise in turn."""
    n_trials, average = trials.shape[1], trials.mean(axis=1)
    trials = trials - average[:, None]
    trials *= np.sqrt(n_trials / (n_trials - 1))
    noise = background.temporal(trials)
    denoised = denoise(average, noise, n_trials, detailed=detailed)
    mean, error = denoised.mean, denoised.error
    # Windowing spreads a direction into a filter's stop band, so that part goes.
    directions = noise.pass_band(variation_directions(mean, times, windows))
    model = Subspace(mean, error, noise, directions, directions, directions[..., 0])
    model = learn(model, directions, noise, trials)
    if background.refine:
        model = learn(model, directions, background.temporal(*model.leftover(trials)), trials)
    mask = window_mask(times, windows).sum(axis=0)
    before = (times < windows.min(initial=0)) & background.refine
    quiet = at_most(model.noise, trials[..., before])
    model = add_own_shapes(model, trials, background, mask, trials[:, :0], quiet)
    return with_power(model, trials, background)
