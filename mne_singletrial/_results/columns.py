"""Latencies, amplitudes, their errors and quality flags, as columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core import Array
from .._core.problem import Estimate, Peak, Target, Trials
from .._core.response.draws import window_times
from .._core.response.latency import STRONG
from .._core.response.measures import measure
from .._io.channels import channel_unit
from .._io.components import SIGNS, Component, channels, window
from .._io.recording import Recording
from .._messages import warn
from .._planning.designs import covered, event_times, placed
from .._planning.plan import Plan
from .._planning.survey import Survey

COLUMNS = (
    *("latency", "latency_sd", "amplitude", "amplitude_sd", "unit", "channel", "quality"),
    *("amplitude_unshrunk", "amplitude_unshrunk_se"),
)
Finder = Callable[[Array, Array], tuple[Array, Array]]


def find_peaks(
    recording: Recording, component: Component, traces: Array, finder: Finder | None = None
) -> dict[str, Array]:
    """Return the ``latency``, ``amplitude`` and ``peak_time`` of each of ``traces``.

    They have shape (n_trials, n_times), at the recording's times. Times are in seconds.
    """
    inside = window(component, recording)
    sign = SIGNS[str(component.polarity)]
    values = traces[:, inside]
    times = recording.times[inside]
    # On a flat top, as the published mixture gives, rounding error must not pick the peak.
    quantum = 1e-9 * abs(values).max(axis=1, keepdims=True) + 1e-300
    values = np.round(values / quantum) * quantum
    if finder:
        latency, height = finder(sign * values, times)
        return {"latency": latency, "amplitude": sign * height, "peak_time": latency}
    limits = times[0], times[-1]
    target = Target(
        np.ones(1), limits, sign, amplitude=component.amplitude, latency=component.latency
    )
    latency, amplitude, peak_time, _ = measure(values, times, target)
    return {"latency": latency, "amplitude": amplitude, "peak_time": peak_time}


def at_edge(recording: Recording, component: Component, values: dict[str, Array]) -> Array:
    """Mask the trials in which the window cuts off a measure that the component asks for.

    That is an onset at its start, or a peak at either end. A mean amplitude needs no peak, so with
    one, the default latency does not count.
    """
    start, stop = recording.times[window(component, recording)][[0, -1]]
    margin = 1e-6 * (stop - start)

    def at_an_end(times: Array) -> Array:
        return (times <= start + margin) | (times >= stop - margin)

    if component.latency == "peak":
        return at_an_end(values["latency"]) & (component.amplitude != "mean")
    onset_is_cut = at_an_end(values["latency"]) & (component.latency == "onset")
    peak_is_cut = at_an_end(values["peak_time"]) & (component.amplitude == "peak")
    return onset_is_cut | peak_is_cut


def tabulate(
    recording: Recording,
    component: Component,
    values: dict[str, Array],
    unit: tuple[str, float],
    missing: Array,
    artifact: Array | bool = False,
    weak: Array | bool = False,
    origin: float = 0.0,
) -> pd.DataFrame:
    """Make a component's columns from ``values``, and its ``peak_time``, in seconds and SI units.

    Its window and the latencies are on the epoch's time axis; the column counts from ``origin``.
    """
    edge = at_edge(recording, component, values)
    missing = missing | np.isnan(values["amplitude"])
    if (undefined := np.isnan(values["latency"]) & ~missing).any():
        warn(
            f"{component.name} has no {component.latency} latency in {undefined.sum()} trials, "
            f"which do not go {'above' if component.polarity == 'pos' else 'below'} zero in its "
            "window, so it is NaN there. Use latency='peak', or a difference wave."
        )
    table: dict[str, Array | str] = {
        key: np.where(missing, np.nan, x * unit[1] if "amplitude" in key else x)
        for key, x in (values | {"latency": values["latency"] - origin}).items()
    }
    quality = np.select(
        [missing, artifact, edge, weak], ["missing", "artifact", "edge", "weak"], "ok"
    )
    table |= {"unit": unit[0], "channel": "+".join(channels(component)), "quality": quality}
    return pd.DataFrame({f"{component.name}_{key}": table[key] for key in COLUMNS if key in table})


def unmeasured(recording: Recording, component: Component) -> pd.DataFrame:
    """Make a component's columns where nothing could be measured."""
    keys = [key for key in COLUMNS if key.startswith(("latency", "amplitude"))]
    values = dict.fromkeys([*keys, "peak_time"], np.zeros(len(recording)))
    whole = replace(component, tmin=recording.times[0], tmax=recording.times[-1])
    return tabulate(
        recording,
        whole,
        values,
        channel_unit(recording.info, channels(component)),
        np.ones(len(recording), bool),
    )


def join(tables: list[pd.DataFrame], n_trials: int) -> pd.DataFrame:
    """Put tables side by side; there may be none."""
    return pd.concat([pd.DataFrame(index=range(n_trials)), *tables], axis=1)


def measure_all(
    recording: Recording, plan: Plan, trials: Trials, estimate: Estimate, peaks: dict[str, Peak]
) -> pd.DataFrame:
    """Make every component's columns: values from ``estimate``, and errors from ``peaks``."""
    points, frame = {list(plan.targets)[i]: x for i, x in estimate.points.items()}, plan.output

    def columns(component: Component) -> pd.DataFrame:
        if (name := component.name) not in peaks:
            return unmeasured(recording, component)
        peak, scale, names = peaks[name], plan.scale(name), plan.channels(name)
        target = plan.targets[name]
        here = replace(placed(component, plan.origins), ch_name=names)
        if name in points:
            latency, amplitude = points[name]
            times = window_times(target.window, plan.frame.grid)
            _, _, peak_time, _ = measure(peak.waveforms, times, target)
        else:
            traces = np.tensordot(target.row, estimate.data, 1)
            found = find_peaks(recording, component, frame.grid.resample(traces, frame.native))
            latency, amplitude, peak_time = found["latency"], found["amplitude"], found["peak_time"]
        values = {
            "peak_time": peak_time,
            "latency": latency,
            "latency_sd": peak.latency.error(latency),
            "amplitude": scale * amplitude,
            "amplitude_sd": scale * peak.amplitude.error(amplitude),
            "amplitude_unshrunk": scale * peak.unshrunk.mean,
            "amplitude_unshrunk_se": scale * np.sqrt(peak.unshrunk.variance),
        }
        missing = ~trials.present | ~Survey.of(recording, names).alive.any(axis=1)
        if component.lock:
            missing |= ~covered(component, recording, event_times(component, recording))
        # Without a response in the average, a trial must show one beyond doubt.
        weak = peak.log_odds < (STRONG**2 / 2 if peak.p > plan.levels[name] else 0)
        return tabulate(
            recording, here, values, plan.unit(name), missing, ~trials.clean, weak, target.origin
        )

    return join([columns(component) for component in plan.components], len(recording))


def usable(table: pd.DataFrame, name: str) -> Array:
    """Mask the trials whose values of a component enter statistics."""
    return ~table[f"{name}_quality"].isin(["artifact", "missing"]).to_numpy()
