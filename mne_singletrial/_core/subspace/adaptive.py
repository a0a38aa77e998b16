"""Adaptive subspace regularization: the subspace and its weights, learned from trials.

The Kalman smoother and the mixture put their own priors on the same coordinates.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..bases import window_mask
from ..noise.background import (
    Background,
    floor,
    gram,
    pass_band,
    refined,
    trial_weights,
    usual_power,
    whitener,
)
from ..problem import Trials
from ..response.average import response_prior, wiener


@dataclass(frozen=True)
class Posterior:
    """Gaussian beliefs about trials: ``mean + sum_j N(scores_j, variances_j) axes_j``."""

    mean: Array  # (n_channels, n_times)
    mean_error: Array  # (n_channels, n_times, n_times), a covariance shared by all trials
    axes: Array  # (n_channels, n_axes, n_times)
    scores: Array  # (n_channels, n_trials, n_axes)
    variances: Array  # like scores
    order: Array | None = None  # of the trials, if each draws on its neighbours

    @property
    def estimate(self) -> Array:
        """The posterior mean, shape (n_channels, n_trials, n_times)."""
        return self.mean[:, None] + self.scores @ self.axes


@dataclass(frozen=True)
class Subspace:
    """Each channel's mean response and the axes along which its trials vary.

    Noise is independent and of unit variance along the axes.
    """

    mean: Array  # (n_channels, n_times)
    mean_error: Array  # (n_channels, n_times, n_times)
    noise: Array  # (n_channels, n_times, n_times)
    white: Array  # like noise, its whitener
    directions: Array  # (n_channels, n_axes, n_times), what the axes are made of
    axes: Array  # like directions, by falling variance
    variances: Array  # (n_channels, n_axes), of the signal
    power: Array | None = None  # (n_channels, 1, 1), see `trial_weights`

    def project(self, trials: Trials) -> tuple[Array, Array]:
        """Give the trials' coordinates, and their precisions (0 where not present)."""
        white = (trials.data - self.mean[:, None]) @ self.white
        scores = white @ (self.axes @ self.white).swapaxes(1, 2)
        explained = scores**2 @ (self.variances / (1 + self.variances))[..., None]
        power = np.maximum(np.vecdot(white, white)[..., None] - explained, 0)
        return scores, trials.present[:, None] * trial_weights(power, self.power)

    def posterior(self, trials: Trials) -> Posterior:
        """Shrink each trial toward the mean."""
        scores, weights = self.project(trials)
        variances = self.variances[:, None] / (1 + weights * self.variances[:, None])
        scores = variances * weights * scores
        return Posterior(self.mean, self.mean_error, self.axes, scores, variances)


def variation_directions(mean: Array, times: Array, windows: Array) -> Array:
    """Give changes of the mean's size, latency, width and skew, in and outside each window.

    Each is scaled to a typical size, which only centres a weak prior.
    """
    masks = window_mask(times, windows)
    masks = np.vstack([masks, 1 - masks.sum(axis=0)])
    step = times[1] - times[0]
    jitter = np.r_[np.diff(windows)[:, 0] / 8, step][:, None]
    slope = np.gradient(mean, step, axis=-1)[:, None]
    curvature = np.gradient(slope, step, axis=-1)
    skew = np.gradient(curvature, step, axis=-1)  # large shifts need this term too
    changes = (
        0.3 * mean[:, None],
        jitter * slope,
        jitter**2 / np.sqrt(2) * curvature,
        jitter**3 * skew,
    )
    # Early and late trials may give a window two peaks, of which one grows as the other fades.
    power = masks[:-1] * mean[:, None] ** 2 + 1e-30
    lags = times - (power @ times / power.sum(axis=-1))[..., None]
    tilts = masks[:-1] * mean[:, None] * lags / np.diff(windows)
    return np.concatenate([*(masks * change for change in changes), tilts], axis=1)


def learn_weights(overlap: Array, moments: Array, n_trials: int, n_iter: int = 10) -> Array:
    """Variances (n_channels, n_directions) that maximise the marginal posterior.

    With ``U`` the whitened directions and ``S`` the whitened trials' covariance,
    ``overlap = U U'`` and ``moments = U S U'``. A gamma prior on each SD keeps it off
    zero, where the trials would all be alike and claim to be certain.
    """
    weights: Array = np.ones(overlap.shape[:2])
    for _ in range(n_iter):
        inverse = np.linalg.inv(np.eye(weights.shape[1]) + overlap * weights[:, None])
        seen = n_trials * weights * np.vecdot(inverse @ moments, inverse)
        expected = n_trials * weights * np.vecdot(inverse, overlap)
        weights = weights * (seen + 2) / (expected + 2 * np.sqrt(weights))
    return weights


def principal_axes(
    directions: Array, white: Array, moments: Array, n_trials: int
) -> tuple[Array, Array]:
    """Weigh ``directions`` and rotate them to axes with independent unit noise."""
    whitened = directions @ white
    filters = whitened @ white.swapaxes(1, 2)
    overlap = whitened @ whitened.swapaxes(1, 2)
    sd = np.sqrt(learn_weights(overlap, filters @ moments @ filters.swapaxes(1, 2), n_trials))
    variances, rotation = np.linalg.eigh(sd[:, None] * overlap * sd[..., None])
    variances = np.maximum(variances, 1e-12 * (1 + variances[:, -1:]))[:, ::-1]
    axes = (rotation[..., ::-1] * sd[..., None]).swapaxes(1, 2) @ directions
    return axes / np.sqrt(variances)[..., None], variances


def unexplained_directions(model: Subspace, trials: Array, n_directions: int = 3) -> Array:
    """Find variation beyond the model's, where it clears what noise alone would show."""
    n_trials, n_times = trials.shape[1:]
    axes = model.axes @ model.white
    damping = 1 - 1 / np.sqrt(1 + model.variances[:, None])
    white = trials @ (model.white - (model.white @ axes.swapaxes(1, 2) * damping) @ axes)
    # Noisier trials count less, or each would become a direction of its own.
    power = np.vecdot(white, white)
    scale = np.sqrt(trial_weights(power, power.mean(axis=1, keepdims=True)))[..., None]
    white *= scale
    moments = gram(white)
    # The Marchenko-Pastur edge, with a margin for a noise model that is not exact.
    edge = 1.5 * (1 + np.sqrt(n_times / n_trials)) ** 2
    found = np.linalg.eigvalsh(moments)[:, -1] > edge  # seldom, and vectors cost far more
    values, vectors = np.linalg.eigh(moments[found])
    values = np.maximum(values[:, None, -n_directions:], edge)
    loadings = white[found] @ (vectors[..., -n_directions:] * np.sqrt(values - edge) / values)
    directions = np.zeros((len(trials), n_directions, n_times))
    directions[found] = (scale[found] * loadings).swapaxes(1, 2) @ trials[found] / n_trials
    return directions - np.median(directions, axis=-1, keepdims=True)


def fit_subspace(
    trials: Array, background: Background, times: Array, windows: Array, explore: bool = True
) -> Subspace:
    """Learn each channel's mean, then its subspace and its noise in turn.

    With ``explore``, the subspace also takes in variation that no change of the mean explains.
    """
    n_trials, n_times = trials.shape[1:]
    average = trials.mean(axis=1)
    trials = (trials - average[:, None]) * np.sqrt(n_trials / (n_trials - 1))
    moments = gram(trials)
    given = background.temporal(n_times)
    noise = refined(given, moments, n_trials) if background.refine else given
    white = whitener(noise)
    gain, error = wiener(response_prior(average, noise / n_trials), white * np.sqrt(n_trials))
    mean = (average[:, None] @ gain)[:, 0]

    # Windowing spreads a direction into a filter's stop band, where the data's silence would
    # read as proof that trials do not vary. So that part goes, and the data gets the floor too.
    band, floored = pass_band(noise, white), moments + floor(moments)

    def learn(directions: Array, noise: Array, white: Array) -> Subspace:
        axes, variances = principal_axes(directions, white, floored, n_trials - 1)
        return Subspace(mean, error, noise, white, directions, axes, variances)

    def leftover(model: Subspace) -> Array:
        """Give the expected moments of what the model leaves."""
        shrunk = model.axes * (model.variances / (1 + model.variances))[..., None]
        keep = np.eye(n_times) - model.white @ (model.axes @ model.white).swapaxes(1, 2) @ shrunk
        return keep.swapaxes(1, 2) @ moments @ keep + model.axes.swapaxes(1, 2) @ shrunk

    def refine(model: Subspace, left: Array) -> Subspace:
        if not background.refine:
            return model
        noise = refined(given, left, n_trials)
        model = learn(model.directions, noise, whitener(noise))
        return replace(model, power=usual_power(left, model.white)[:, None, None])

    model = learn(variation_directions(mean, times, windows) @ band, noise, white)
    model = refine(model, left := leftover(model))
    if not explore:
        return model
    more = unexplained_directions(model, trials) * window_mask(times, windows).sum(axis=0) @ band
    if not (found := more.any(axis=(1, 2), keepdims=True)).any():
        return model
    model = learn(np.concatenate([model.directions, more], axis=1), model.noise, model.white)
    return refine(model, np.where(found, leftover(model), left))
