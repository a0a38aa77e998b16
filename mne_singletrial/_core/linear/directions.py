"""The directions in which trials may differ from their mean."""

import numpy as np
from scipy import ndimage

from .. import Array
from ..bases import rebase, window_mask
from ..noise.autoregression import DENSE, Noise
from ..noise.background import gram, trial_weights
from ..response.parameters import GAIN_SD

TYPICAL_JITTER = 1 / 8  # the SD of its latency, relative to its window
MARGIN = 1.5  # times what noise alone would show, before any is believed: no noise model is exact
MAX_SHAPES = 24  # of the trials' own, at one channel; it bounds the cost
N_VARYING = 2  # waves of a design, which suffice for three conditions with their own peaks
BRIDGED = 5  # samples: loud times count as adjoining if they lie within this span


def variation_directions(mean: Array, times: Array, windows: Array) -> Array:
    """Return changes of the mean's size, latency, width and skew, in and outside each window.

    ``mean`` is of shape (n_channels, n_times), and the result (n_channels, n_directions, n_times).
    Each direction is scaled to a typical size, which only centres a weak prior.
    """
    step = times[1] - times[0]
    lengths = np.diff(windows)
    inside = window_mask(times, windows)
    masks = np.vstack([inside, 1 - inside.sum(axis=0)])
    jitters = np.vstack([TYPICAL_JITTER * lengths, [step]])

    # The terms of a shifted wave's Taylor series. Large shifts need the third too.
    mean = mean[:, None]
    slope = np.gradient(mean, step, axis=-1)
    curvature = np.gradient(slope, step, axis=-1)
    third_derivative = np.gradient(curvature, step, axis=-1)
    changes = [
        GAIN_SD * mean,
        jitters * slope,
        jitters**2 / np.sqrt(2) * curvature,
        jitters**3 * third_derivative,
    ]

    # Early and late trials may give a window two peaks, of which one grows as the other fades.
    power = inside * mean**2 + 1e-30
    centroids = power @ times / power.sum(axis=-1)
    tilts = inside * mean * (times - centroids[..., None]) / lengths
    return np.concatenate([masks * change for change in changes] + [tilts], axis=1)


def effect_directions(waves: Array, times: Array, windows: Array, baseline: Array) -> Array:
    """Return changes of the size and the latency of a design's principal ``waves``.

    Both have the shape (n_channels, n, n_times).
    """
    _, sizes, shapes = np.linalg.svd(waves - waves.mean(axis=2, keepdims=True), False)
    principal = rebase((sizes[..., None] * shapes)[:, :N_VARYING], baseline)
    n_changes = 2 * (len(windows) + 1)  # of size and latency, in and outside the windows
    changes = [variation_directions(x, times, windows) for x in principal.swapaxes(0, 1)]
    return np.concatenate([x[:, :n_changes] for x in changes], axis=1)


def noise_edge(n_times: int, n_trials: int) -> float:
    """Return the largest eigenvalue of white noise's sample covariance (Marchenko and Pastur)."""
    return (1 + np.sqrt(n_times / n_trials)) ** 2


def loud_region(white: Array, mask: Array) -> Array:
    """Extend a soft ``mask`` (n_times,) over the adjoining times at which trials are loud.

    ``white`` (n_trials, n_times) is whitened. The quietest quarter of times stands for the noise.
    """
    power = np.mean(white**2, axis=0)
    is_loud = power > MARGIN * noise_edge(1, len(white)) * np.quantile(power, 0.25)
    is_loud = ndimage.binary_dilation(is_loud, np.ones(BRIDGED))
    is_reached = ndimage.binary_propagation(mask > 0.5, mask=is_loud)
    softened = ndimage.gaussian_filter1d(2.0 * is_reached, 1.0).clip(max=1)
    return np.maximum(mask, softened)


def own_directions(noise: Noise, residuals: Array, mask: Array) -> Array:
    """Find shapes of the trials' own, which are no change of their mean.

    They are the principal components of the whitened ``residuals`` (n_channels, n_trials, n_times)
    that exceed the `noise_edge`, within the soft ``mask`` (n_times,) and its `loud_region`.

    Returns
    -------
    directions : ndarray, shape (n_channels, n_directions, n_times)
        Each is scaled to one SD of its signal. A channel with fewer has zeros.
    """
    n_channels, n_trials, n_times = residuals.shape
    white = noise.whiten(residuals)
    # Noisier trials count less, or each would become a direction of its own. Their noise is judged
    # outside the mask, with a little from inside in case it covers the epoch.
    power = np.einsum("crt,crt,t->cr", white, white, 1.01 - mask)
    scales = np.sqrt(trial_weights(power, power.mean(axis=1, keepdims=True)))[..., None]

    # A cheap test on few samples clears most channels.
    inside = np.flatnonzero(mask > 0.5)
    inside = inside[:: len(inside) // DENSE + 1]
    largest = np.linalg.eigvalsh(gram(scales * white[..., inside])).max(axis=1, initial=0)
    directions = np.zeros((n_channels, MAX_SHAPES, n_times))
    for channel in np.flatnonzero(largest > MARGIN * noise_edge(len(inside), n_trials)):
        trials = scales[channel] * white[channel]
        region = loud_region(trials, mask)
        trials = trials[:, region > 0.5]
        scores, singular_values, _ = np.linalg.svd(trials, full_matrices=False)
        eigenvalues = singular_values[:MAX_SHAPES] ** 2 / n_trials
        noise_shares = noise_edge(trials.shape[1], n_trials) / (eigenvalues + 1e-30)
        signal_shares = np.maximum(1 - noise_shares, 0)
        loadings = scales[channel] * scores[:, :MAX_SHAPES] * np.sqrt(signal_shares / n_trials)
        shapes = loadings.T @ residuals[channel]
        shapes -= np.median(shapes, axis=1, keepdims=True)
        directions[channel, : len(shapes)] = region * shapes
    return noise.pass_band(directions[:, directions.any(axis=(0, 2))])
