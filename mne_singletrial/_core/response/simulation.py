"""Ingredients of simulated trials: waveshapes, scalp maps and background activity."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from .. import Array


@dataclass(frozen=True, kw_only=True)
class Rhythm:
    """A damped oscillation of the background, driven by white noise."""

    freq: float  # Hz
    decay: float  # s
    size: float  # its RMS, relative to that of the slowest


RHYTHMS = (
    Rhythm(freq=0.0, decay=0.15, size=1.0),  # slow activity
    Rhythm(freq=10.0, decay=0.1, size=0.6),  # alpha
    Rhythm(freq=5.0, decay=0.02, size=0.5),  # a broad band
)
SENSOR_NOISE = 0.1  # its RMS, on the same scale
MIN_SOURCES = 8  # of each rhythm; otherwise there are as many as sensors
SOURCE_SCATTER = 0.3  # the SD of a source's direction about that of a random sensor
SOURCE_RADII = 0.25, 1.0  # radians: from a patch of a few sensors to a broad one


def waveshape(lags: Array, width: float, skew: float, rebound: float) -> Array:
    """Return a wave whose peak of 1 is at lag 0.

    It falls ``1 + skew`` times as slowly as it rises, and is followed by a lobe of the
    other sign of about ``rebound`` times its size.
    """
    is_falling = (1 + np.tanh(lags / width)) / 2
    z = lags / (width * (1 + skew * is_falling))
    after = np.maximum(z, 0) / 3  # the lobe peaks three widths later, where this is 1
    lobe = after**6 * np.exp(3 * (1 - after**2))
    return np.exp(-0.5 * z**2) - rebound * lobe


def scalp_maps(directions: Array, centres: Array, radius: float | Array) -> Array:
    """Return patches (n_centres, n_channels) around ``centres``, on unit ``directions``."""
    centres = centres / np.linalg.norm(centres, axis=1, keepdims=True)
    return np.exp((centres @ directions.T - 1) / radius**2)


def background(
    directions: Array, shape: tuple[int, int], sfreq: float, rng: np.random.Generator
) -> Array:
    """Return noise of unit RMS, (n_trials, n_channels, n_times), from sources of each rhythm.

    ``directions`` (n_channels, 3) points to the sensors, and ``shape`` is (n_trials, n_times).
    """
    n_trials, n_times = shape
    n_channels = len(directions)
    n_sources = max(n_channels, MIN_SOURCES)
    noise = SENSOR_NOISE * rng.standard_normal((n_trials, n_channels, n_times))
    for rhythm in RHYTHMS:
        centres = directions[rng.integers(n_channels, size=n_sources)]
        centres = centres + SOURCE_SCATTER * rng.standard_normal((n_sources, 3))
        radii = rng.uniform(*SOURCE_RADII, (n_sources, 1))
        maps = scalp_maps(directions, centres, radii)
        maps *= rhythm.size / np.linalg.norm(maps, axis=0)
        # Each source is the real part of a complex autoregression of order 1.
        pole = np.exp((2j * np.pi * rhythm.freq - 1 / rhythm.decay) / sfreq)
        for trial in noise:
            steps = rng.standard_normal((n_sources, 2 * n_times)).view(complex)
            steps[:, 1:] *= np.sqrt(1 - abs(pole) ** 2)  # the first value is stationary already
            trial += maps.T @ signal.lfilter([1], [1, -pole], steps).real
    return noise / noise.std()
