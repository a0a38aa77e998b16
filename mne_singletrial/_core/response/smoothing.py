"""Denoising averages over time, by Wiener filters whose prior is learned from the averages.

Long epochs are taken in overlapping stretches, so that the cost is linear in their length.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage

from .. import Array
from ..bases import gaussians
from ..noise.autoregression import DENSE, TINY, Noise
from .atoms import SPACING, mackay_step

STRETCH = 80  # samples: one second on the default grid
OVERLAP = 16  # samples that neighbouring stretches share
FREE = 100  # the variance, relative to all else, that leaves an offset unconstrained
WIDTHS = 0.6 * 2.0 ** np.arange(6)  # of the bumps, in samples: from one sample to half a stretch
N_STEPS = 5  # of learning the bumps' variances; later steps only prune what is already small
OWN_SHARE = 0.25  # of pooled evidence: a wave 2.5 SDs high at one channel alone is still kept
HASTE = 1.6  # the power to which a step down is raised, since variances fade only slowly
SPARSITY = 1.5  # bumps fade unless they see this many times the power of the noise


@dataclass(frozen=True, kw_only=True)
class Dictionary:
    """Gaussian bumps of several widths that cover a stretch."""

    bumps: Array  # (n_bumps, n_times)
    products: Array  # (n_bumps, n_times**2), each bump's outer product
    neighbours: Array  # (n_bumps, n_bumps), weights of close bumps of one width
    finer: Array  # (n_bumps, n_bumps), the share of its variance that a bump lends a narrower one


@dataclass(frozen=True)
class Denoised:
    """The posterior of waves. Each has the offset of the plain one, whose error is left out."""

    mean: Array  # (n_channels, n_times), or (n_channels, n_waves, n_times)
    error: Array  # (n_channels, n_stretches, length, length), each wave's covariance


@lru_cache(maxsize=1)
def dictionary(n_times: int) -> Dictionary:
    """Return the bumps of a stretch of ``n_times`` samples."""
    groups = [np.linspace(0, n_times - 1, int(n_times / width / SPACING) + 2) for width in WIDTHS]
    centres = np.concatenate(groups)
    widths = np.repeat(WIDTHS, [len(group) for group in groups])
    bumps = gaussians(np.arange(n_times), centres, widths)
    ratios = widths / widths[:, None]
    return Dictionary(
        bumps=bumps,
        products=(bumps[..., None] * bumps[:, None]).reshape(len(bumps), -1),
        neighbours=gaussians(centres, centres, 2 * widths) * (ratios == 1),
        finer=gaussians(centres, centres, widths) * (ratios < 1) * ratios**2 / SPACING,
    )


def response_prior(
    waves: Array, noise: Array, sparsity: float, detailed: bool, pooled: bool
) -> Array:
    """Learn where, and on which time scale, each channel's waves hold signal.

    The prior is a sum of independent bumps. Their variances climb the marginal likelihood, pooled
    over neighbours so that no lone peak of noise is kept.

    Parameters
    ----------
    waves : ndarray, shape (n_channels, n_waves, n_times)
        Independent noisy waves. Those of one channel share a prior.
    noise : ndarray, shape (n_channels, n_times, n_times)
        Their noise covariances, with the offset freed.
    sparsity : float
        See `SPARSITY`. Several waves show their power more surely, so less is asked of them.
    detailed : bool
        Whether a wave that is seen makes its finer details likely, though they are too weak to be
        seen. That places a peak better, but roughens the slopes that a linear prior is built on.
    pooled : bool
        Whether the channels share their evidence. Each alone would keep some of its noise.

    Returns
    -------
    prior : ndarray, shape (n_channels, n_times, n_times)
        Covariance of the signal, apart from its offset.
    """
    n_channels, n_waves, n_times = waves.shape
    basis = dictionary(n_times)
    threshold = 1 + (sparsity - 1) / np.sqrt(n_waves)
    variances = noise[:, :1, 0] / (4 * FREE) * np.ones(len(basis.bumps))
    for _ in range(N_STEPS):
        prior = (variances @ basis.products).reshape(noise.shape)
        precision = np.linalg.inv(noise + prior)
        observed = np.mean((waves @ precision @ basis.bumps.T) ** 2, axis=1)
        expected = precision.reshape(n_channels, -1) @ basis.products.T
        ratio = (observed @ basis.neighbours) / (threshold * expected @ basis.neighbours)
        if pooled:
            ratio = OWN_SHARE * ratio + (1 - OWN_SHARE) * ratio.mean(axis=0)
        variances = mackay_step(variances, ratio, HASTE)
    if detailed:
        variances += variances @ basis.finer
    return (variances @ basis.products).reshape(noise.shape)


def stretches(n_times: int) -> tuple[Array, Array]:
    """Return the samples (n_stretches, length) of each stretch, and weights that sum to 1."""
    if n_times <= DENSE:
        return np.arange(n_times)[None], np.ones((1, n_times))
    count = int(np.ceil((n_times - OVERLAP) / (STRETCH - OVERLAP)))
    starts = np.linspace(0, n_times - STRETCH, count).round().astype(int)
    samples = starts[:, None] + np.arange(STRETCH)
    from_ends = np.minimum(np.arange(STRETCH), np.arange(STRETCH)[::-1]) + 1
    fade = np.minimum(from_ends, OVERLAP) ** 2
    totals = np.bincount(samples.ravel(), np.tile(fade, count))
    return samples, fade / totals[samples]


def denoise(
    waves: Array,
    noise: Noise,
    n_trials: float,
    sparsity: float = SPARSITY,
    detailed: bool = False,
    pooled: bool = False,
) -> Denoised:
    """Wiener-filter averages of ``n_trials`` trials, under the prior of `response_prior`.

    ``waves`` has the shape (n_channels, n_times), or (n_channels, n_waves, n_times).
    """
    shape = waves.shape
    waves = waves.reshape(shape[0], -1, shape[-1])
    samples, fades = stretches(shape[-1])
    covariance = noise.covariance(samples.shape[1]) / n_trials
    signals, errors = [], []
    for stretch in samples:
        part = waves[..., stretch] - waves[..., stretch].mean(axis=2, keepdims=True)
        level = part.var(axis=(1, 2)) + covariance[:, 0, 0]
        freed = covariance + level[:, None, None] * (FREE + TINY * np.eye(len(stretch)))
        prior = response_prior(part, freed, sparsity, detailed, pooled)
        gain = np.linalg.solve(freed + prior, prior)
        signals.append(part @ gain)
        errors.append(prior - prior @ gain)
    signal = np.stack(signals, axis=2)

    # What is slower than a stretch shows in the offsets, which are kept where they stand out.
    offsets = (waves[..., samples] - signal).mean(axis=3)
    offsets -= np.median(offsets, axis=2, keepdims=True)
    variance = covariance.mean(axis=(1, 2))[:, None]
    power = np.mean(offsets**2, axis=1)
    kept = 1 - variance / np.maximum(power / (2 * sparsity), variance)
    signal += (kept[:, None] * offsets)[..., None]

    mean = np.zeros_like(waves)
    for index, stretch in enumerate(samples):
        mean[..., stretch] += fades[index] * signal[:, :, index]
    mean += (waves - mean).mean(axis=2, keepdims=True)
    error = np.stack(errors, axis=1) + (kept * variance)[..., None, None]
    return Denoised(mean.reshape(shape), error)


def low_pass(waves: Array, width: float) -> Array:
    """Smooth the last axis of ``waves`` with a Gaussian whose SD is ``width`` samples."""
    return ndimage.gaussian_filter1d(waves, width, mode="reflect")


def unshrink(
    denoised: Denoised,
    plain: Array,
    noise: Noise,
    n_trials: float,
    widths: Array,
    shares: Array | float = 1.0,
) -> Denoised:
    """Give denoised waves back the slow part of what they have lost of the ``plain`` ones.

    A prior pulls a weak or slow wave toward zero. All subjects share that error, so it does not
    average out. The loss is smoothed by each channel's ``widths`` (n_channels,), in samples, and
    ``shares`` of it are given back. A channel whose width is 0 is left as it is.
    """
    mean, error = denoised.mean.copy(), denoised.error.copy()
    shares = np.broadcast_to(shares, len(mean))
    length = error.shape[-1]
    for channel in np.flatnonzero(widths).tolist():
        width, share = widths[channel], shares[channel]
        mean[channel] += share * low_pass(plain[channel] - mean[channel], width)
        slow = low_pass(np.eye(length), width)
        fast = np.eye(length) - slow
        covariance = noise.pick(channel).covariance(length)[0] / n_trials
        unshrunk = slow.T @ covariance @ slow + fast.T @ error[channel] @ fast
        error[channel] += share * (unshrunk - error[channel])
    return Denoised(mean, error)


def error_covariance(error: Array, filters: Array) -> Array:
    """Return the covariance of ``wave @ filters``, from one channel's `Denoised.error`."""
    samples, fades = stretches(len(filters))
    parts = np.sqrt(fades)[..., None] * filters[samples]
    return (parts.mT @ error @ parts).sum(axis=0)


def error_variance(error: Array, baseline: Array) -> Array:
    """Return the variance of each sample of one channel's wave, measured from the baseline."""
    samples, fades = stretches(len(baseline))
    weights = np.sqrt(fades) * baseline[samples]
    with_baseline = (error @ weights[..., None])[..., 0]
    of_baseline = np.sum(weights * with_baseline)
    of_samples = fades * np.diagonal(error, 0, 1, 2) - 2 * np.sqrt(fades) * with_baseline
    return abs(np.bincount(samples.ravel(), of_samples.ravel()) + of_baseline)
