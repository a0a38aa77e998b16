"""What a component may take from the experiment: an event's times, two conditions, a template."""

from dataclasses import dataclass, replace
from itertools import compress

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
from .survey import MIN_TRIALS

MIN_CONDITION = 2  # trials: one says nothing of its noise
SOONEST = 0.05  # s: where no event comes sooner, a time of exactly 0 stands for none
LATEST = 5  # s: typical times beyond this, and outside the epoch, must be milliseconds
SLACK = 1.5  # samples by which a template may fall short of a window, since both ends are rounded
LEAST_PEAK = 0.1  # of a template's largest value in the window, below which it has no such peak


@dataclass(frozen=True)
class Waves:
    """An average from elsewhere."""

    data: Array  # (n_channels, n_times), in SI units
    ch_names: list[str]
    times: Array  # s, from the event that it is locked to
    count: float = 1.0  # its noise is that of so many trials

    def on(self, frame: Frame, origin: float) -> Array:
        """Return the waves on a frame's channels, scales and grid, with their event at ``origin``.

        Channels that they lack are NaN, and times beyond their ends hold the end's value.
        """
        times = self.times + origin
        shared = [name for name in self.ch_names if name in frame.ch_names]
        data = self.data[indices(self.ch_names, shared)]
        spline = interpolate.make_interp_spline(times, data, min(3, len(times) - 1), axis=1)
        # The spline is read at the finer of the two rates, so that resampling does not alias.
        duration = frame.native.size * frame.native.step
        fine = frame.grid.resized(max(frame.native.size, round(duration / (times[1] - times[0]))))
        values = spline(np.clip(fine.times, times[0], times[-1]))
        waves = np.full((len(frame.ch_names), frame.grid.size), np.nan)
        waves[indices(frame.ch_names, shared)] = fine.resample(values, frame.grid)
        return waves / frame.scales[:, None]


def event_times(component: Component, recording: Recording) -> Array:
    """Return the times of the event that a component is locked to; NaN where there is none."""
    what = f"the lock {component.lock!r} of {component.name}"
    times = seconds(recording.column(str(component.lock)), what)
    given = times[np.isfinite(times) & (times != 0)]
    n_as_seconds = covered(component, recording, given).sum()
    n_as_milliseconds = covered(component, recording, given / 1e3).sum()
    if n_as_seconds < min(n_as_milliseconds, len(given) / 2) and np.median(abs(given)) > LATEST:
        raise ValueError(
            f"The times of {what} are about {np.median(given):g}, far outside the epoch. Times are "
            "in seconds, not milliseconds: divide the column by 1000, with NaN for a miss."
        )
    n_zero = np.sum(times == 0)
    if n_zero and len(given) and given.min() > SOONEST:
        warn(f"In {n_zero} trials, {what} is exactly 0, which is taken as a miss. Use NaN for one.")
        return np.where(times == 0, np.nan, times)
    return times


def covered(component: Component, recording: Recording, times: Array) -> Array:
    """Tell in which trials the epoch holds a component's window, after events at ``times``."""
    step = 1 / recording.info["sfreq"]
    first = recording.times[0] - step
    last = recording.times[-1] + step
    return (times + component.tmin >= first) & (times + component.tmax <= last) & (times <= last)


def find_origins(components: list[Component], recording: Recording) -> dict[str, float]:
    """Return each lock's typical time, which puts its components on the epoch's time axis."""
    sfreq = recording.info["sfreq"]
    locked = [component for component in components if component.lock]
    origins = {}
    for component in sorted(locked, key=lambda component: component.name):
        times = event_times(component, recording)
        inside = covered(component, recording, times)
        if inside.sum() < MIN_TRIALS:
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
    """Return `Trials.delays`. An event too far outside the epoch to show in it counts as none."""
    first, last = recording.times[[0, -1]]
    delays = np.zeros((len(recording), 1 + len(origins)))
    for lock_index, (lock, origin) in enumerate(origins.items(), 1):
        locked = [component for component in components if component.lock == lock]
        times = event_times(locked[0], recording)
        start = min(component.tmin for component in locked)
        stop = max(component.tmax for component in locked)
        # A wave may reach as far beyond its window as the window is long.
        reach = stop - start
        shows = (times + stop + reach > first) & (times + start - reach < last)
        delays[:, lock_index] = np.where(shows, times - origin, np.nan)
    return delays


def read_labels(component: Component, recording: Recording, used: Array) -> Array:
    """Return 1 in a contrast's first condition, -1 in its second, and otherwise 0."""
    if component.contrast is None:
        return np.zeros(len(recording))
    masks = []
    for key in component.contrast:
        mask = recording.matching(key, f"The contrast of {component.name}")
        count = np.sum(mask & used)
        if count < MIN_CONDITION:
            raise TooFewTrialsError(
                f"The contrast of {component.name} has {count or 'no'} usable trials in "
                f"{key!r}, and needs {MIN_CONDITION}. Check the key, or pass more trials."
            )
        masks.append(mask)
    in_first, in_second = masks
    n_both = np.sum(in_first & in_second)
    if n_both:
        raise ValueError(
            f"The conditions of {component.name} overlap: {n_both} trials are in both. Choose "
            "keys that exclude each other."
        )
    return in_first.astype(float) - in_second


def read_template(component: Component, frame: Frame, origin: float) -> Array | None:
    """Bring a template to the frame, with NaN at the channels that it lacks."""
    evoked = component.template
    if evoked is None:
        return None
    times = evoked.times + origin
    is_finite = np.isfinite(evoked.data).all(axis=1)
    good = set(compress(evoked.ch_names, is_finite)) - set(evoked.info["bads"])
    names = [name for name in frame.ch_names if name in good]
    lacking = [name for name in channels(component) if name in frame.ch_names and name not in names]
    if lacking or not names:
        raise ValueError(
            f"The template of {component.name} has no good channel "
            f"{listing(lacking or frame.ch_names)}. Choose a channel that both have, or rename "
            "the template's."
        )
    slack = SLACK / min(evoked.info["sfreq"], 1 / frame.native.step)
    start = max(component.tmin, frame.native.times[0])
    stop = min(component.tmax, frame.native.times[-1])
    if times[0] > start + slack or times[-1] < stop - slack:
        raise ValueError(
            f"The template of {component.name} spans {evoked.tmin:g} to {evoked.times[-1]:g} s, "
            "which does not cover its window. Use a longer template, or a shorter window."
        )
    waves = Waves(evoked.data[indices(evoked.ch_names, names)], names, evoked.times)
    return waves.on(frame, origin)


def trials_showing(
    trials: Trials, grid: Grid, lock_index: int, labels: Array, template: Array | None
) -> Array:
    """Return trials (n_channels, n_trials, n_times) whose average shows a component.

    They are its template alone, or else the trials aligned on its event and, for a contrast, the
    first condition less the mean of the second.
    """
    if template is not None:
        return np.nan_to_num(template)[:, None]
    data = trials.data
    if lock_index:
        data = advance(data, grid, trials.delays[:, lock_index])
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
    lock_index = [None, *origins].index(component.lock)
    origin = origins[component.lock] if component.lock else 0.0
    in_epoch = placed(component, origins)
    template = read_template(in_epoch, frame, origin)
    if template is not None:
        check_template(component, recording.info, frame.ch_names, trials.data)
    if not (in_epoch.polarity and in_epoch.ch_name):
        shown = trials_showing(trials, frame.grid, lock_index, labels, template)
        in_epoch = complete(in_epoch, shown, frame.grid.times, frame.ch_names)
    component = replace(in_epoch, tmin=component.tmin, tmax=component.tmax)
    is_measured = np.isin(frame.ch_names, channels(component))
    if not is_measured.any():
        return component, None

    times = recording.times[window(in_epoch, recording)]
    sign = SIGNS[str(component.polarity)]
    if template is not None:
        inside = abs(frame.grid.times - times.mean()) <= (np.ptp(times) + frame.grid.step) / 2
        wave = sign * template[is_measured].mean(axis=0)[inside]
        if not wave.max() > LEAST_PEAK * abs(wave).max():
            raise ValueError(
                f"The template of {component.name} has no {component.polarity!r} peak in its "
                "window at its channel. Check the polarity, and the order of a difference."
            )
    return component, Target(
        channel_weights=is_measured / is_measured.sum(),
        window=(times[0], times[-1]),
        sign=sign,
        lock_index=lock_index,
        origin=origin,
        contrast=component.contrast is not None,
        template=template,
        amplitude=component.amplitude,
        latency=component.latency,
    )
