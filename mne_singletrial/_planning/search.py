"""Components, polarities and channels that the user leaves open, as the average shows them."""

from dataclasses import replace

import numpy as np

from .._core import Array
from .._core.response.average import clear_peaks, strongest
from .._io.channels import indices
from .._io.components import SIGNS, Component, channels
from .._io.recording import Recording


def response_times(recording: Recording, times: Array) -> Array:
    """Mask the ``times`` at which to look for peaks: after the baseline, or beside a later one."""
    start, stop = recording.baseline or (0.0, 0.0)
    if stop <= 0:
        return times > stop
    return (times < start) | (times > stop) if start > 0 else times > 0


def find_components(
    trials: Array, times: Array, search: Array, ch_names: list[str]
) -> list[Component]:
    """Name the average's clear peaks by direction and time in ms, with an m before time 0."""
    found: dict[str, Component] = {}
    for peak in clear_peaks(trials, times, search):
        letter, polarity = ("P", "pos") if peak.sign > 0 else ("N", "neg")
        time = round(1e3 * abs(peak.time), -1 if abs(peak.time) > 0.07 else 0)
        name = f"{letter}{'m' * (peak.time < 0)}{time:.0f}"
        while name in found:
            name += "b"
        tmin, tmax = map(float, peak.window)
        found[name] = Component(name, tmin, tmax, polarity=polarity, ch_name=ch_names[peak.channel])
    return list(found.values())


def complete(component: Component, trials: Array, times: Array, ch_names: list[str]) -> Component:
    """Take the polarity and the channel, where they are open, from the average."""
    names = [name for name in channels(component) if name in ch_names]
    signs = [SIGNS[component.polarity]] if component.polarity else [1, -1]
    if component.ch_name and not names:
        return component
    if names:
        trials = trials[indices(ch_names, names)].mean(axis=0, keepdims=True)
    distance = abs(times - np.clip(times, component.tmin, component.tmax))
    channel, sign = strongest(trials, distance == distance.min(), signs)
    return replace(
        component,
        polarity="pos" if sign > 0 else "neg",
        ch_name=component.ch_name or ch_names[channel],
    )
