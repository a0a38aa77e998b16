"""A trial's latency and amplitude, as functions of its waveform in the window."""

from typing import NamedTuple

import numpy as np

from .. import Array
from ..problem import Target
from .peaks import fractional_area, maximum, onset

AMPLITUDES = "peak", "mean", "peak_to_peak"
LATENCIES = "peak", "onset", "area", "delay"


class Measured(NamedTuple):
    """A target's measures in some waveforms. The arrays have one shape, and times are in s."""

    latency: Array  # NaN for the onset or the area of a wave that stays on the wrong side of zero
    amplitude: Array
    peak_time: Array  # of the extreme with the target's sign
    trough_time: Array  # of the opposite extreme for a peak-to-peak amplitude; else `peak_time`

    def with_defined_latency(self) -> "Measured":
        """Return the measures with the peak's time in place of each undefined latency.

        As a peak sinks to zero, its onset and the middle of its area close in on it.
        """
        latency = np.where(np.isnan(self.latency), self.peak_time, self.latency)
        return self._replace(latency=latency)


def measure(values: Array, times: Array, target: Target) -> Measured:
    """Return a target's measures (n_rows,) in the waveforms ``values`` (n_rows, n_times)."""
    upright = target.sign * values
    peak = maximum(upright, times)

    trough_time = peak.time
    if target.amplitude == "mean":
        amplitude = values.mean(axis=1)
    elif target.amplitude == "peak_to_peak":
        trough = maximum(-upright, times)
        trough_time = trough.time
        amplitude = peak.value + trough.value
    else:
        amplitude = target.sign * peak.value

    if target.latency == "onset":
        latency = onset(upright, times)
    elif target.latency == "area":
        latency = fractional_area(upright, times, 0.5).time
    else:
        latency = peak.time
    return Measured(latency, amplitude, peak.time, trough_time)


def measure_one_wave(draws: Array, times: Array, target: Target) -> Measured:
    """Return the measures of one wave's ``draws`` (n_draws, n_times), with shape (n_draws, 1)."""
    return Measured._make(values[:, None] for values in measure(draws, times, target))


def defined_latency(values: Array, times: Array, target: Target) -> Array:
    """Return the latency of each row of ``values``, or the time of its peak where it has none."""
    return measure(values, times, target).with_defined_latency().latency
