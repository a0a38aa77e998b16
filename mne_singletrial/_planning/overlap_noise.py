"""A noise covariance from overlapping trials holds responses too, which ``overlap`` takes out."""

from typing import Any

import mne
import numpy as np

from .._core import Array
from .._core.noise.background import span, spatial_moments
from .._io.channels import indices
from .._io.recording import Recording
from .._messages import hold_warnings, warn
from .noise_cov import NoiseCovariance, estimate_noise

SAME_SAMPLES = 0.999  # a correlation that only the same samples have, up to rounding
SAME_VARIANCE = 1.25  # a ratio of variances that regularisation or a few dropped trials can cause


def without_neighbours(noise_cov: Any, raw: Recording, corrected: Recording) -> Any:
    """Free a ``noise_cov`` of the neighbouring responses, if it came from these trials' baselines.

    ``corrected`` is the recording ``raw`` after ``overlap``. Any other covariance is left as it is.
    """
    if isinstance(noise_cov, mne.Covariance):
        return spatial_without_neighbours(noise_cov, raw, corrected)
    if not isinstance(noise_cov, NoiseCovariance):
        return noise_cov
    if np.isin(noise_cov._events, raw.events[:, 0]).mean() <= 0.5:
        return noise_cov
    names = [name for name in noise_cov.ch_names if name in raw.ch_names]
    if not names or (mask := source_samples(noise_cov, raw, names[0])) is None:
        warn(
            "The noise_cov has the events of these Epochs but other samples, so it cannot be freed "
            "of the responses that overlap its baselines. Compute it from the Epochs as they are "
            "now, or pass none."
        )
        return noise_cov
    with hold_warnings():  # as when it was computed
        return estimate_noise(corrected, names, mask, noise_cov.method)


def source_samples(noise_cov: NoiseCovariance, recording: Recording, name: str) -> Array | None:
    """Mask the samples that a ``noise_cov`` was computed from, as the named channel shows them."""
    _, segments, trials = np.intersect1d(
        noise_cov._events, recording.events[:, 0], return_indices=True
    )
    size = noise_cov._segments.shape[2]
    if len(trials) < 2 or size > len(recording.times):
        return None

    # The difference of two trials is free of the average that was taken out of the segments.
    wanted = np.subtract(*noise_cov._segments[noise_cov.ch_names.index(name), segments[:2]])
    trace = np.subtract(*recording.traces([name])[trials[:2]])
    stretches = np.lib.stride_tricks.sliding_window_view(trace, size)
    wanted = wanted - wanted.mean()
    spread = stretches.std(axis=1) * wanted.std() * size
    correlations = stretches @ wanted / np.where(spread > 0, spread, np.inf)
    if correlations.max() < SAME_SAMPLES:
        return None
    after_start = np.arange(len(trace)) - correlations.argmax()
    return (after_start >= 0) & (after_start < size)


def spatial_without_neighbours(
    noise_cov: mne.Covariance, raw: Recording, corrected: Recording
) -> mne.Covariance:
    """Change an ``mne.Covariance`` as the baselines have changed, if it is that of the raw ones."""
    names = [name for name in noise_cov.ch_names if name in raw.ch_names]
    baseline = raw.samples(None, 0.0)
    if not names or not baseline.any():
        return noise_cov
    full = np.diag(noise_cov.data) if noise_cov.data.ndim == 1 else noise_cov.data.copy()
    block = np.ix_(*[indices(noise_cov.ch_names, names)] * 2)
    picks = indices(raw.ch_names, names)
    before, after = (
        spatial_moments(
            np.nan_to_num(x.data[..., baseline][:, picks], posinf=0, neginf=0).swapaxes(0, 1)
        )
        for x in (raw, corrected)
    )
    variances = np.diag(full[block])
    usable = (variances > 0) & (np.diag(after) > 0)
    if not usable.any():
        return noise_cov
    to_raw, to_corrected = (
        np.mean(np.log(np.diag(x)[usable] / variances[usable]) ** 2) for x in (before, after)
    )
    if to_raw >= min(to_corrected, np.log(SAME_VARIANCE) ** 2):
        return noise_cov

    freed = noise_cov.copy()
    if noise_cov.data.ndim == 1:
        ratios = np.where(usable, np.diag(after) / np.where(usable, np.diag(before), 1), 1)
        freed["data"][indices(noise_cov.ch_names, names)] *= ratios
        return freed

    # The map that turns the raw baselines' covariance into the corrected ones' keeps it positive.
    scales = np.sqrt(np.where(usable, variances, 1.0))
    before, after = (x / np.outer(scales, scales) for x in (before, after))
    change = scales[:, None] * matrix_power(after, 0.5) @ matrix_power(before, -0.5) / scales
    full[block] = change @ full[block] @ change.T
    freed["data"] = full
    return freed


def matrix_power(covariance: Array, exponent: float) -> Array:
    """Raise a covariance to a power, within its span."""
    values, vectors = span(covariance)
    return vectors.T * values**exponent @ vectors
