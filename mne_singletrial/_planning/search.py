"""Components, polarities and channels that the user leaves open, as the average shows them."""

from dataclasses import replace

import numpy as np

from .._core import Array
from .._core.response.average import clear_peaks, strongest
from .._io.channels import indices
from .._io.components import SIGNS, Component, channels
from .._io.recording import Recording

EARLY = 0.07  # s; earlier peaks are named to the millisecond, as in N20, and later ones to ten


def response_times(recording: Recording, times: Array) -> Array:
    """Mask the ``times`` at which to look for peaks: after the baseline, or beside a later one."""
    start, stop = recording.baseline or (0.0, 0.0)
    if stop <= 0:
        return times > stop
    if start > 0:
        return (times < start) | (times > stop)
    return times > 0


def find_components(
    trials: Array, times: Array, search: Array, ch_names: list[str]
) -> list[Component]:
    """Name the average's clear peaks by direction and time in ms, with an m before time 0."""
    components: dict[str, Component] = {}
    for peak in clear_peaks(trials, times, search):
        name = "P" if peak.sign > 0 else "N"
        if peak.time < 0:
            name += "m"
        decimals = -1 if abs(peak.time) > EARLY else 0
        name += f"{round(1e3 * abs(peak.time), decimals):.0f}"
        while name in components:
            name += "b"
        tmin, tmax = map(float, peak.window)
        polarity = "pos" if peak.sign > 0 else "neg"
        channel = ch_names[peak.channel]
        components[name] = Component(name, tmin, tmax, polarity=polarity, ch_name=channel)
    return list(components.values())


def complete(component: Component, trials: Array, times: Array, ch_names: list[str]) -> Component:
    """Take the polarity and the channel, where they are open, from the average."""
    names = [name for name in channels(component) if name in ch_names]
    signs = [SIGNS[component.polarity]] if component.polarity else [1, -1]
    if component.ch_name and not names:
        return component
    if names:
        trials = trials[indices(ch_names, names)].mean(axis=0, keepdims=True)
    distance = abs(times - np.clip(times, component.tmin, component.tmax))
    inside = distance == distance.min()  # the nearest sample, if the window holds none
    channel, sign = strongest(trials, inside, signs)
    return replace(
        component,
        polarity="pos" if sign > 0 else "neg",
        ch_name=component.ch_name or ch_names[channel],
    )
