"""How a small wave that is added to a trial moves its latency and its amplitude."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..bases import Grid, gaussians
from ..problem import Target
from ..response.draws import window_times
from ..response.measures import measure

N_BUMPS = 17  # across the window; each is then about a quarter as wide as a peak that fills it
NUDGE = 0.05  # of the waveform's range: small beside a peak, and large beside its ripples


@dataclass(frozen=True)
class Filters:
    """Linear filters, each of shape (n_trials, n_times), that give the change of each measure."""

    latency: Array
    amplitude: Array


def measure_filters(
    wave: Array, grid: Grid, target: Target, times: Array, delays: Array, baseline: Array
) -> Filters:
    """Differentiate a target's measures along smooth bumps, at a typical ``wave`` on ``grid``.

    The filters read trials at ``times``. In them the target comes ``delays`` (n_trials,) later
    than in the wave, and amplitudes count from the mean under the weights ``baseline`` (n_times,).
    """
    inside = window_times(target.window, grid)
    centres = np.linspace(*target.window, N_BUMPS)
    width = max(centres[1] - centres[0], (times[1] - times[0]) / 2)
    bumps = gaussians(inside, centres, width)
    typical = wave @ grid.interpolator(inside)
    size = NUDGE * np.ptp(wave) or 1.0
    nudges = size * bumps / bumps.sum(axis=0)
    raised = measure(typical + nudges, inside, target)
    lowered = measure(typical - nudges, inside, target)
    changes = np.array([raised.latency - lowered.latency, raised.amplitude - lowered.amplitude])
    gradients = np.nan_to_num(changes) / (2 * size)

    means = gaussians(times, centres, width)
    means /= means.sum(axis=1, keepdims=True)
    filters = []
    for own in gradients @ means:
        moved = np.interp(times - np.nan_to_num(delays)[:, None], times, own, left=0, right=0)
        filters.append(moved - moved.sum(axis=1, keepdims=True) * baseline)
    return Filters(*filters)
