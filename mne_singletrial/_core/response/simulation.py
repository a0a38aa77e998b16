"""Ingredients of simulated trials: waveshapes, scalp maps and background activity."""

import numpy as np
from scipy import signal

from .. import Array

# The background's rhythms: frequency (Hz), decay time (s) and RMS relative to the slowest.
RHYTHMS = (0.0, 0.15, 1.0), (10.0, 0.1, 0.6), (5.0, 0.02, 0.5)


def waveshape(lags: Array, width: float, skew: float, rebound: float) -> Array:
    """Give a wave whose peak of 1 is at lag 0.

    It falls ``1 + skew`` times as slowly as it rises, and is followed by a lobe of the
    other sign of about ``rebound`` times its size.
    """
    u = lags / (width * (1 + skew * (1 + np.tanh(lags / width)) / 2))
    after = np.maximum(u, 0) / 3
    return np.exp(-0.5 * u**2) - rebound * after**6 * np.exp(3 * (1 - after**2))


def scalp_maps(directions: Array, centres: Array, radius: float | Array) -> Array:
    """Give patches (n_centres, n_channels) around ``centres``, on unit ``directions``."""
    centres = centres / np.linalg.norm(centres, axis=1, keepdims=True)
    return np.exp((centres @ directions.T - 1) / radius**2)


def background(
    directions: Array, shape: tuple[int, int], sfreq: float, rng: np.random.Generator
) -> Array:
    """Mix autoregressive sources into noise of unit RMS, (n_trials, n_channels, n_times)."""
    n_channels = len(directions)
    noise = 0.1 * rng.standard_normal((shape[0], n_channels, shape[1]))  # the sensors' own
    n_sources = max(n_channels, 8)
    for freq, decay, size in RHYTHMS:
        pole = np.exp((2j * np.pi * freq - 1 / decay) / sfreq)
        centres = directions[rng.integers(n_channels, size=n_sources)] + 0.3 * rng.standard_normal(
            (n_sources, 3)
        )
        maps = scalp_maps(directions, centres, rng.uniform(0.25, 1.0, (n_sources, 1)))
        maps *= size / np.linalg.norm(maps, axis=0)
        for trial in noise:
            steps = rng.standard_normal((n_sources, 2 * shape[1])).view(complex)
            steps[:, 1:] *= np.sqrt(1 - abs(pole) ** 2)  # the first value is stationary already
            trial += maps.T @ signal.lfilter([1], [1, -pole], steps).real
    return noise / noise.std()
