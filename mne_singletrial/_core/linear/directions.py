"""The directions in which trials may differ from their mean."""

import numpy as np
from scipy import ndimage

from .. import Array
from ..bases import window_mask
from ..noise.autoregression import DENSE, Noise
from ..noise.background import gram, trial_weights

MARGIN = 1.5  # above what noise alone would show before any is believed: no noise model is exact
MAX_OWN = 24  # directions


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


def own_directions(noise: Noise, residuals: Array, mask: Array) -> Array:
    """Find shapes of the trials' own, (n_channels, n_directions, n_times); 0 where there are none.

    They are the eigenvectors of the whitened ``residuals`` above the Marchenko-Pastur edge,
    within the soft ``mask``. Where there are any, they may extend over the loud times next to it.
    """
    n_channels, n_trials, n_times = residuals.shape
    white = noise.whiten(residuals)
    # Noisier trials count less, or each would become a direction of its own.
    power = np.einsum("crt,crt,t->cr", white, white, 1.01 - mask)
    scale = np.sqrt(trial_weights(power, power.mean(axis=1, keepdims=True)))[..., None]

    def edge(size: int) -> float:
        return (1 + np.sqrt(size / n_trials)) ** 2

    inside = np.flatnonzero(mask > 0.5)
    inside = inside[:: len(inside) // DENSE + 1]
    largest = np.linalg.eigvalsh(gram(scale * white[..., inside])).max(axis=1, initial=0)
    directions = np.zeros((n_channels, MAX_OWN, n_times))
    for channel in np.flatnonzero(largest > MARGIN * edge(len(inside))):  # seldom
        profile = np.mean((scale[channel] * white[channel]) ** 2, axis=0)
        loud = profile > MARGIN * edge(1) * np.quantile(profile, 0.25)
        loud = ndimage.binary_propagation(mask > 0.5, mask=ndimage.binary_dilation(loud, [1] * 5))
        region = np.maximum(mask, ndimage.gaussian_filter1d(loud * 2.0, 1.0).clip(max=1))
        left, sizes, _ = np.linalg.svd((scale[channel] * white[channel])[:, region > 0.5], False)
        values = sizes[:MAX_OWN] ** 2 / n_trials
        shares = np.maximum(1 - edge(np.sum(region > 0.5)) / (values + 1e-30), 0)
        loadings = scale[channel] * left[:, :MAX_OWN] * np.sqrt(shares / n_trials)
        found = loadings.T @ residuals[channel]
        directions[channel, : len(found)] = region * (found - np.median(found, axis=1)[:, None])
    return noise.pass_band(directions[:, directions.any(axis=(0, 2))])
