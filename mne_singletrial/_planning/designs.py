"""What a component may take from the experiment: an event's times, two conditions, a template."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate

from .._checks import TooFewTrialsError, listing
from .._core import Array
from .._core.bases import Grid, advance
from .._core.problem import Target, Trials
from .._io.channels import indices
from .._io.components import SIGNS, Component, channels, window
from .._io.recording import Recording
from .._io.tables import seconds
from .._messages import warn
from .frame import Frame
from .references import check_template
from .search import complete

MIN_CONDITION = 2  # trials: one says nothing of its noise
SOONEST = 0.05  # s: where no event comes sooner, a time of exactly 0 stands for none


@dataclass(frozen=True)
class Waves:
    """An average from elsewhere."""

    data: Array  # (n_channels, n_times), in SI units
    ch_names: list[str]
    times: Array  # s, from the event that it is locked to
    count: float = 1.0  # its noise is that of so many trials

    def on(self, frame: Frame, origin: float) -> Array:
        """Bring it to a frame where that event is at ``origin``; NaN at channels that it lacks."""
        native, times = frame.native, self.times + origin
        shared = [name for name in self.ch_names if name in frame.ch_names]
        size = round(native.size * native.step / (times[1] - times[0]))
        fine = frame.grid.resized(max(native.size, size))
        data = self.data[indices(self.ch_names, shared)]
        spline = interpolate.make_interp_spline(times, data, min(3, len(times) - 1), axis=1)
        placed = np.full((len(frame.ch_names), frame.grid.size), np.nan)
        placed[indices(frame.ch_names, shared)] = fine.resample(
            spline(np.clip(fine.times, *times[[0, -1]])), frame.grid
        )
        return placed / frame.scales[:, None]


def event_times(component: Component, recording: Recording) -> Array:
    """Give the times of the event that a component is locked to; NaN where there is none."""
    what = f"the lock {component.lock!r} of {component.name}"
    times = seconds(recording.column(str(component.lock)), what)
    given = times[np.isfinite(times) & (times != 0)]
    inside, scaled = (covered(component, recording, x).sum() for x in (given, given / 1e3))
    if scaled > inside and inside < len(given) / 2 and np.median(abs(given)) > 5:
        raise ValueError(
            f"The times of {what} are about {np.median(given):g}, far outside the epoch. Times are "
            "in seconds, not milliseconds: divide the column by 1000, with NaN for a miss."
        )
    if (n_zero := np.sum(times == 0)) > 0 and len(given) and given.min() > SOONEST:
        warn(f"In {n_zero} trials, {what} is exactly 0, which is taken as a miss. Use NaN for one.")
        return np.where(times == 0, np.nan, times)
    return times


def covered(component: Component, recording: Recording, times: Array) -> Array:
    """Tell in which trials the epoch holds a component's window, after events at ``times``."""
    first, last = recording.times[[0, -1]] + np.array([-1, 1]) / recording.info["sfreq"]
    return (times + component.tmin >= first) & (times + component.tmax <= last) & (times <= last)


def find_origins(components: list[Component], recording: Recording) -> dict[str, float]:
    """Give each lock's typical time, which puts its components on the epoch's time axis."""
    origins, sfreq = {}, recording.info["sfreq"]
    for component in sorted((c for c in components if c.lock), key=lambda c: c.name):
        times = event_times(component, recording)
        inside = covered(component, recording, times)
        if inside.sum() < 5:
            raise ValueError(
                f"The window of {component.name}, counted from {component.lock!r}, lies inside the "
                f"epoch in only {inside.sum()} trials. Make the Epochs longer, or the window "
                "shorter."
            )
        origins[str(component.lock)] = round(np.median(times[inside]) * sfreq) / sfreq
    return dict(sorted(origins.items()))


def placed(component: Component, origins: dict[str, float]) -> Component:
    """Move a locked component's window to where a typical trial has it."""
    if not component.lock:
        return component
    origin = origins[component.lock]
    return replace(component, tmin=component.tmin + origin, tmax=component.tmax + origin)


def read_delays(
    components: list[Component], recording: Recording, origins: dict[str, float]
) -> Array:
    """Give `Trials.delays`. An event too far outside the epoch to show in it counts as none."""
    delays, (first, last) = np.zeros((len(recording), 1 + len(origins))), recording.times[[0, -1]]
    for clock, (lock, origin) in enumerate(origins.items(), 1):
        own = [component for component in components if component.lock == lock]
        times = event_times(own[0], recording)
        start, stop = min(c.tmin for c in own), max(c.tmax for c in own)
        shows = (times + 2 * stop - start > first) & (times + 2 * start - stop < last)
        delays[:, clock] = np.where(shows, times - origin, np.nan)
    return delays


def read_labels(component: Component, recording: Recording, used: Array) -> Array:
    """Give 1 in a contrast's first condition, -1 in its second, and otherwise 0."""
    if component.contrast is None:
        return np.zeros(len(recording))
    masks = []
    for key in component.contrast:
        mask = recording.matching(key, f"The contrast of {component.name}")
        if (count := np.sum(mask & used)) < MIN_CONDITION:
            raise TooFewTrialsError(
                f"The contrast of {component.name} has {count or 'no'} usable trials in "
                f"{key!r}, and needs {MIN_CONDITION}. Check the key, or pass more trials."
            )
        masks.append(mask)
    if both := np.sum(masks[0] & masks[1]):
        raise ValueError(
            f"The conditions of {component.name} overlap: {both} trials are in both. Choose keys "
            "that exclude each other."
        )
    return 1.0 * masks[0] - masks[1]


def read_template(component: Component, frame: Frame, origin: float) -> Array | None:
    """Bring a template to the frame, with NaN at the channels that it lacks."""
    if (evoked := component.template) is None:
        return None
    times = evoked.times + origin
    good = {
        n for n, row in zip(evoked.ch_names, evoked.data, strict=True) if np.isfinite(row).all()
    }
    names = [name for name in frame.ch_names if name in good - set(evoked.info["bads"])]
    lacking = [name for name in channels(component) if name in frame.ch_names and name not in names]
    if lacking or not names:
        raise ValueError(
            f"The template of {component.name} has no good channel "
            f"{listing(lacking or frame.ch_names)}. Choose a channel that both have, or rename "
            "the template's."
        )
    slack, own = 1.5 / min(evoked.info["sfreq"], 1 / frame.native.step), frame.native.times
    if (
        times[0] > max(component.tmin, own[0]) + slack
        or times[-1] < min(component.tmax, own[-1]) - slack
    ):
        raise ValueError(
            f"The template of {component.name} spans {evoked.tmin:g} to {evoked.times[-1]:g} s, "
            "which does not cover its window. Use a longer template, or a shorter window."
        )
    return Waves(evoked.data[indices(evoked.ch_names, names)], names, evoked.times).on(
        frame, origin
    )


def evidence(
    trials: Trials, grid: Grid, clock: int, labels: Array, template: Array | None
) -> Array:
    """Give trials whose average shows a component."""
    if template is not None:
        return np.nan_to_num(template)[:, None]
    data = trials.data
    if clock:
        data = advance(data, grid, trials.delays[:, clock])
    if labels.any():
        return data[:, labels > 0] - data[:, labels < 0].mean(axis=1, keepdims=True)
    return data


def make_target(
    component: Component,
    recording: Recording,
    frame: Frame,
    trials: Trials,
    labels: Array,
    origins: dict[str, float],
) -> tuple[Component, Target | None]:
    """Complete a component from the clean ``trials``, and translate it for the mathematics.

    There is no target if none of its channels is usable.
    """
    clock = [None, *origins].index(component.lock)
    origin, here = [0.0, *origins.values()][clock], placed(component, origins)
    if (template := read_template(here, frame, origin)) is not None:
        check_template(component, recording.info, frame.ch_names, trials.data)
    if not (here.polarity and here.ch_name):
        shown = evidence(trials, frame.grid, clock, labels, template)
        here = complete(here, shown, frame.grid.times, frame.ch_names)
    component = replace(here, tmin=component.tmin, tmax=component.tmax)
    if not (row := np.isin(frame.ch_names, channels(here))).any():
        return component, None
    times, sign = recording.times[window(here, recording)], SIGNS[str(here.polarity)]
    if template is not None:
        inside = abs(frame.grid.times - times.mean()) <= (np.ptp(times) + frame.grid.step) / 2
        wave = sign * template[row].mean(axis=0)[inside]
        if not wave.max() > abs(wave).max() / 10:
            raise ValueError(
                f"The template of {component.name} has no {here.polarity!r} peak in its window at "
                "its channel. Check the polarity, and the order of a difference."
            )
    return component, Target(
        row=row / row.sum(),
        window=(times[0], times[-1]),
        sign=sign,
        clock=clock,
        origin=origin,
        contrast=component.contrast is not None,
        template=template,
        amplitude=component.amplitude,
        latency=component.latency,
    )
