"""What to measure: components as users give them, and as the average shows them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from .._checks import check_name
from .._core import Array
from .._core.problem import Target
from .._core.response.average import clear_peaks, strongest
from .channels import channel_types, indices
from .recording import Recording

SIGNS = {"pos": 1, "neg": -1}


@dataclass(frozen=True)
class Component:
    """A peak to measure in every trial.

    Parameters
    ----------
    name : str
        Starts the names of its metadata columns, as in ``P3_latency``. Letters, digits
        and underscores, so that queries can use it.
    tmin, tmax : float
        The window that holds the peak, in seconds after the event. Both ends are
        rounded to the nearest sample and included, as in :meth:`mne.Epochs.crop`.
    polarity : "pos" | "neg" | None
        A peak or a trough, whatever the sign of its value. None takes what the average
        shows.
    ch_name : str | list of str | None
        The channel to measure at, or channels of one type to average. None takes the
        channel where the average's peak is largest.

    Examples
    --------
    >>> p3 = Component("P3", 0.3, 0.6, polarity="pos", ch_name="Pz")
    """

    name: str
    tmin: float
    tmax: float
    _: KW_ONLY
    polarity: str | None = None
    ch_name: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise ValueError(
                f"Metadata queries cannot use the component name {self.name!r}. Use letters, "
                "digits and underscores, and start with a letter, as in 'P3_late'."
            )
        limits = self.tmin, self.tmax
        if not (
            all(isinstance(t, Real) and np.isfinite(t) for t in limits) and self.tmin < self.tmax
        ):
            raise ValueError(
                f"{self.name} needs a window with tmin < tmax, in seconds, not {limits}."
            )
        check_name(self.polarity, [*SIGNS, None], "polarity")
        if not isinstance(self.ch_name, str | None):
            if not (np.ndim(self.ch_name) == 1 and len(self.ch_name)):
                raise ValueError(
                    f"ch_name must be a channel name or a list of names, not {self.ch_name!r}."
                )
            object.__setattr__(self, "ch_name", tuple(dict.fromkeys(map(str, self.ch_name))))


def channels(component: Component) -> list[str]:
    """Give the names of a component's channels; none if they are still to be chosen."""
    return (
        [component.ch_name] if isinstance(component.ch_name, str) else list(component.ch_name or ())
    )


def window(component: Component, recording: Recording) -> Array:
    """Mask the samples in a component's window."""
    inside, times = recording.samples(component.tmin, component.tmax), recording.times
    given = f"The window of {component.name}, {component.tmin:g} to {component.tmax:g} s,"
    if not inside.any() or component.tmax - component.tmin > 20 * np.ptp(times):
        hint = "Move it inside."
        tmin, tmax = component.tmin / 1e3, component.tmax / 1e3
        if recording.samples(tmin, tmax).sum() > 1:
            hint = f"Times are in seconds, not milliseconds: use {tmin:g} to {tmax:g}."
        raise ValueError(f"{given} lies outside the epoch, {times[0]:g} to {times[-1]:g} s. {hint}")
    if inside.sum() < 2:
        raise ValueError(f"{given} holds only one sample of the epoch. Widen it.")
    return inside


def as_list(components: Any) -> list[Component]:
    """Give one component, or several with different names, as a list."""
    given = list(components) if isinstance(components, list | tuple) else [components]
    for component in given:
        if not isinstance(component, Component):
            raise TypeError(
                f"components must be like [Component('P3', 0.3, 0.6)], not {components!r}."
            )
    if len({component.name for component in given}) < len(given):
        raise ValueError("Two components have the same name. Give each its own.")
    return given


def check_components(components: list[Component], recording: Recording, picked: list[str]) -> None:
    """Refuse windows outside the epoch, and channels that are not picked."""
    for component in components:
        window(component, recording)
        for name in channels(component):
            check_name(name, recording.ch_names, "channel")
            if name not in picked:
                cause = "marked bad" if name in recording.info["bads"] else "not picked"
                raise ValueError(
                    f"Channel {name!r} of {component.name} is {cause}. Choose another, or name "
                    "it in `picks`."
                )
        if len(set(channel_types(recording.info, channels(component)))) > 1:
            raise ValueError(
                f"The channels of {component.name} are of different types and cannot be "
                "averaged. Use one type."
            )


def find_components(trials: Array, times: Array, ch_names: list[str]) -> list[Component]:
    """Name the clear peaks of the average after their direction and their time in ms."""
    found: dict[str, Component] = {}
    for peak in clear_peaks(trials, times):
        letter, polarity = ("P", "pos") if peak.sign > 0 else ("N", "neg")
        name = f"{letter}{round(1e3 * abs(peak.time), -1 if peak.time > 0.07 else 0):.0f}"
        while name in found:
            name += "b"
        tmin, tmax = map(float, peak.window)
        found[name] = Component(name, tmin, tmax, polarity=polarity, ch_name=ch_names[peak.channel])
    return list(found.values())


def complete(component: Component, trials: Array, times: Array, ch_names: list[str]) -> Component:
    """Take the polarity and the channel, where they are open, from the average."""
    names = [name for name in channels(component) if name in ch_names]
    signs = [SIGNS[component.polarity]] if component.polarity else [1, -1]
    if (component.polarity and component.ch_name) or (component.ch_name and not names):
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


def target(component: Component, recording: Recording, ch_names: list[str]) -> Target | None:
    """Translate a complete component for the mathematics; None if no channel is usable."""
    row = np.isin(ch_names, channels(component))
    if not row.any():
        return None
    times = recording.times[window(component, recording)]
    return Target(row / row.sum(), (times[0], times[-1]), SIGNS[str(component.polarity)])
