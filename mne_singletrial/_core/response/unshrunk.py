"""Amplitudes without shrinkage, from each trial's own data at the component's channel."""

import numpy as np

from .. import Array
from ..bases import gaussians, window_mask
from ..noise.autoregression import Noise
from ..problem import Moments, Target


def unit_wave(
    typical: Array, times: Array, target: Target, centre: float, width: float, amplitude: float
) -> Array:
    """Give the change of the signal that raises its peak's ``amplitude`` by one.

    That is a gain on the ``typical`` trace around the window. A peak whose value is near zero
    cannot change by a gain, and changes by a bump of its own ``centre`` and ``width``.
    """
    bump = gaussians(times, np.array(centre), width)
    mask = np.maximum(window_mask(times, np.array([target.window]))[0], np.sqrt(bump))
    level = np.interp(centre, times, typical)
    # Half of the peak's prominence weighs the bump against the gain.
    weight = np.ptp(typical[mask > 0.5]) ** 2 / 16 + 1e-12
    return (level * mask * typical + weight * bump) / (abs(level * amplitude) + weight)


def unshrink(
    amplitude: Array, residuals: Array, waves: Array, noise: Noise, weights: Array
) -> Moments:
    """Add back to each ``amplitude`` what its trial's residual still holds of the wave.

    ``residuals`` has shape (n_trials, n_times), and ``waves`` that or (1, n_times). No other
    channel is used, so the result is unbiased even where the map changes between trials.
    """
    filters = noise.solve(waves[None])[0]
    energy = np.vecdot(filters, waves) + 1e-12
    variance = 1 / (energy * np.maximum(weights, 1e-12))
    return Moments(amplitude + np.vecdot(filters, residuals) / energy, variance, 0.0)
