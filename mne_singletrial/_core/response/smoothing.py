"""The part of an average that is signal. Long epochs are taken in overlapping stretches."""

from functools import lru_cache

import numpy as np

from .. import Array
from ..bases import gaussians
from ..noise.autoregression import DENSE, TINY, Noise
from .atoms import SPACING

STRETCH, OVERLAP = 80, 16  # samples
FREE = 100  # the variance, relative to all else, that frees an offset


@lru_cache(maxsize=1)
def dictionary(size: int) -> tuple[Array, Array, Array, Array, Array]:
    """Give bumps of several widths, their flat outer products, and three kinds of weights.

    The first join neighbours of one width. The second lend a bump's variance to the narrower ones
    under it, in proportion to their squared width. The third give the widest bumps a variance that
    is stated for each sample.
    """
    scales = 0.6 * 2.0 ** np.arange(6)
    groups = [np.linspace(0, size - 1, int(size / scale / SPACING) + 2) for scale in scales]
    centres, widths = np.concatenate(groups), np.repeat(scales, [len(g) for g in groups])
    bumps, ratios = gaussians(np.arange(size), centres, widths), widths / widths[:, None]
    products = (bumps[..., None] * bumps[:, None]).reshape(len(bumps), -1)
    finer = gaussians(centres, centres, widths) * (ratios < 1) * ratios**2 / SPACING
    widest = bumps.T / bumps.sum(axis=1) * (widths == scales[-1])
    return bumps, products, gaussians(centres, centres, 2 * widths) * (ratios == 1), finer, widest


def response_prior(
    average: Array, noise: Array, sparsity: float, detailed: bool, slow: Array
) -> Array:
    """Learn where, and on which time scale, each channel's average holds signal.

    The prior is a sum of independent bumps of several widths. Their variances climb
    the marginal likelihood, pooled over neighbours so that no lone noise peak is kept.

    Parameters
    ----------
    average : ndarray, shape (n_channels, n_times)
        The noisy averages.
    noise : ndarray, shape (n_channels, n_times, n_times)
        Their noise covariances, with the offset freed.
    sparsity : float
        Bumps fade unless they see this many times the power of the noise.
    detailed : bool
        Whether a wave that is seen makes its finer details likely, though they are too weak to be
        seen. That places a peak better, but roughens the slopes that a linear prior is built on.
    slow : ndarray, shape (n_channels, n_times)
        The variance of a slow wave that is expected, whether or not it is seen.

    Returns
    -------
    prior : ndarray, shape (n_channels, n_times, n_times)
        Covariance of the signal, apart from its offset.
    """
    bumps, products, near, finer, widest = dictionary(average.shape[-1])
    variances = noise[:, :1, 0] / (4 * FREE) * np.ones(len(bumps))
    for _ in range(5):
        precision = np.linalg.inv(noise + (variances @ products).reshape(noise.shape))
        seen = (np.vecdot(precision, average[:, None]) @ bumps.T) ** 2
        expected = precision.reshape(len(noise), -1) @ products.T
        ratio = (seen @ near) / (sparsity * expected @ near)
        variances *= ratio ** np.where(ratio < 1, 1.6, 1)  # fading is slow, so it is hastened
    variances += detailed * variances @ finer + slow @ widest
    return (variances @ products).reshape(noise.shape)


def stretches(size: int) -> tuple[Array, Array]:
    """Give the samples (n_stretches, length) of each stretch, and weights that sum to 1."""
    count = 1 if size <= DENSE else -(-(size - OVERLAP) // (STRETCH - OVERLAP))
    length = size if count == 1 else STRETCH
    samples = np.linspace(0, size - length, count).round().astype(int)[:, None] + np.arange(length)
    fade = np.minimum(np.minimum(np.arange(length), np.arange(length)[::-1]) + 1, OVERLAP) ** 2
    return samples, fade / np.bincount(samples.ravel(), np.tile(fade, count))[samples]


def smooth_average(
    average: Array,
    noise: Noise,
    n_trials: float,
    sparsity: float = 1.5,
    detailed: bool = False,
    slow: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Wiener-filter averages (n_channels, n_times) of ``n_trials``, under `response_prior`.

    Returns the signal, apart from its offset, and its error covariance in each stretch, of
    shape (n_channels, n_stretches, length, length).
    """
    samples, fades = stretches(average.shape[1])
    covariance = noise.covariance(samples.shape[1]) / n_trials
    signals, errors, slow = [], [], np.broadcast_to(slow, average.shape)
    for at in samples:
        part = average[:, at] - average[:, at].mean(axis=1, keepdims=True)
        level = (part.var(axis=1) + covariance[:, 0, 0])[:, None, None]
        freed = covariance + level * (FREE + TINY * np.eye(part.shape[1]))
        prior = response_prior(part, freed, sparsity, detailed, slow[:, at])
        gain = np.linalg.solve(freed + prior, prior)
        signals.append((part[:, None] @ gain)[:, 0])
        errors.append(prior - prior @ gain)
    signal, error = np.stack(signals, axis=1), np.stack(errors, axis=1)
    # What is slower than a stretch shows in the offsets, which are kept where they stand out.
    offsets = (average[:, samples] - signal).mean(axis=2)
    offsets -= np.median(offsets, axis=1, keepdims=True)
    variance = covariance.mean(axis=(1, 2))[:, None]
    kept = 1 - variance / np.maximum(offsets**2 / (2 * sparsity), variance)
    total = np.zeros_like(average)
    for index, part in enumerate(samples):
        total[:, part] += fades[index] * (signal[:, index] + (kept * offsets)[:, [index]])
    return total, error + (kept * variance)[..., None, None]


def error_covariance(error: Array, read: Array) -> Array:
    """Give the covariance of one channel's ``signal @ read``, from its stretches' ``error``."""
    samples, fades = stretches(len(read))
    parts = np.sqrt(fades)[..., None] * read[samples]
    return (parts.swapaxes(1, 2) @ error @ parts).sum(axis=0)


def error_variance(error: Array, baseline: Array) -> Array:
    """Give the variance of each sample of one channel's signal, measured from the baseline."""
    samples, fades = stretches(len(baseline))
    weights = np.sqrt(fades) * baseline[samples]
    across = (error @ weights[..., None])[..., 0]
    own = fades * np.diagonal(error, 0, 1, 2) - 2 * np.sqrt(fades) * across
    return abs(np.bincount(samples.ravel(), own.ravel()) + (weights * across).sum())
