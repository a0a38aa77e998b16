"""Latencies, amplitudes, their errors and quality flags, as columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core import Array
from .._core.problem import Estimate, Finding, Target, Trials
from .._core.readout.presence import STRONG
from .._core.response.draws import window_times
from .._core.response.measures import measure
from .._core.response.peaks import woody
from .._io.channels import channel_unit
from .._io.components import SIGNS, Component, channels, window
from .._io.recording import Recording
from .._messages import warn
from .._planning.designs import covered, event_times, placed
from .._planning.plan import Plan
from .._planning.survey import Survey

COLUMNS = (
    "latency",
    "latency_sd",
    "amplitude",
    "amplitude_sd",
    "unit",
    "channel",
    "quality",
    "amplitude_unshrunk",
    "amplitude_unshrunk_se",
)
RESOLUTION = 1e-9  # of a trace, relative to its size: above rounding error, and below any noise
EDGE = 1e-6  # of a window, within which a time lies at its end: it allows only for rounding
# Takes upright traces (n_trials, n_times) and their times, and returns each peak's time and height.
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
    quantum = RESOLUTION * abs(values).max(axis=1, keepdims=True) + 1e-300
    values = np.round(values / quantum) * quantum
    if finder:
        latency, height = finder(sign * values, times)
        return {"latency": latency, "amplitude": sign * height, "peak_time": latency}
    limits = times[0], times[-1]
    target = Target(
        np.ones(1), limits, sign, amplitude=component.amplitude, latency=component.latency
    )
    measured = measure(values, times, target)
    latency = measured.latency
    has_data = np.isfinite(traces).all(axis=1) & (np.ptp(traces, axis=1) > 0)
    if component.latency == "delay" and has_data.any():
        latency = latency.copy()
        latency[has_data] = woody(sign * traces[has_data], recording.times, inside)
    return {
        "latency": latency,
        "amplitude": measured.amplitude,
        "peak_time": measured.peak_time,
    }


def at_edge(recording: Recording, component: Component, values: dict[str, Array]) -> Array:
    """Mask the trials in which the window cuts off a measure that the component asks for.

    That is an onset at its start, or a peak at either end. A mean amplitude needs no peak, so with
    one, the default latency does not count.
    """
    start, stop = recording.times[window(component, recording)][[0, -1]]
    margin = EDGE * (stop - start)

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
    """Return a component's columns.

    Parameters
    ----------
    recording : Recording
        The trials.
    component : Component
        With its window on the epoch's time axis.
    values : dict of ndarray, shape (n_trials,)
        The numeric `COLUMNS` that there are, and ``peak_time``. They are in SI units, and times
        are on the epoch's axis.
    unit : tuple of str and float
        The name of the amplitudes' unit, and the factor from SI to it.
    missing, artifact, weak : ndarray of bool, shape (n_trials,)
        The trials that get these flags.
    origin : float
        The time, in seconds, from which the latency column counts.
    """
    edge = at_edge(recording, component, values)
    missing = missing | np.isnan(values["amplitude"])
    undefined = np.isnan(values["latency"]) & ~missing
    if undefined.any():
        warn(
            f"{component.name} has no {component.latency} latency in {undefined.sum()} trials, "
            f"which do not go {'above' if component.polarity == 'pos' else 'below'} zero in its "
            "window, so it is NaN there. Use latency='peak', or a difference wave."
        )
    unit_name, from_si = unit
    table: dict[str, Array | str] = {}
    for key, column in values.items():
        if key == "latency":
            column = column - origin
        elif key.startswith("amplitude"):
            column = column * from_si
        table[key] = np.where(missing, np.nan, column)
    table["unit"] = unit_name
    table["channel"] = "+".join(channels(component))
    # A trial gets the first flag that applies.
    flags = {"missing": missing, "artifact": artifact, "edge": edge, "weak": weak}
    table["quality"] = np.select(list(flags.values()), list(flags), "ok")
    return pd.DataFrame({f"{component.name}_{key}": table[key] for key in COLUMNS if key in table})


def unmeasured(recording: Recording, component: Component) -> pd.DataFrame:
    """Return a component's columns where nothing could be measured."""
    keys = [key for key in COLUMNS if key.startswith(("latency", "amplitude"))]
    values = dict.fromkeys([*keys, "peak_time"], np.zeros(len(recording)))
    whole_epoch = replace(component, tmin=recording.times[0], tmax=recording.times[-1])
    unit = channel_unit(recording.info, channels(component))
    return tabulate(recording, whole_epoch, values, unit, missing=np.ones(len(recording), bool))


def join(tables: list[pd.DataFrame], n_trials: int) -> pd.DataFrame:
    """Put tables side by side; there may be none."""
    return pd.concat([pd.DataFrame(index=range(n_trials)), *tables], axis=1)


def point_values(
    recording: Recording, plan: Plan, estimate: Estimate, component: Component, finding: Finding
) -> dict[str, Array]:
    """Return each trial's ``latency``, ``amplitude`` and ``peak_time``, in the model's units.

    They are the method's own, if it gives any, and are otherwise measured in its estimates.
    """
    target = plan.targets[component.name]
    index = list(plan.targets).index(component.name)
    if index in estimate.points:
        times = window_times(target.window, plan.frame.grid)
        peak_time = measure(finding.waveforms, times, target).peak_time
        return estimate.points[index] | {"peak_time": peak_time}
    traces = np.tensordot(target.channel_weights, estimate.data, 1)
    traces = plan.output.grid.resample(traces, plan.output.native)
    return find_peaks(recording, component, traces)


def component_columns(
    recording: Recording,
    plan: Plan,
    trials: Trials,
    estimate: Estimate,
    component: Component,
    finding: Finding,
) -> pd.DataFrame:
    """Return one component's columns: values from ``estimate``, and errors from ``finding``."""
    name = component.name
    to_si = plan.scale(name)
    ch_names = plan.channels(name)
    points = point_values(recording, plan, estimate, component, finding)
    values = {
        "peak_time": points["peak_time"],
        "latency": points["latency"],
        "latency_sd": finding.latency.error(points["latency"]),
        "amplitude": to_si * points["amplitude"],
        "amplitude_sd": to_si * finding.amplitude.error(points["amplitude"]),
        "amplitude_unshrunk": to_si * finding.unshrunk.mean,
        "amplitude_unshrunk_se": to_si * np.sqrt(finding.unshrunk.variance),
    }
    has_live_channel = Survey.of(recording, ch_names).alive.any(axis=1)
    missing = ~trials.present | ~has_live_channel
    if component.lock:
        missing |= ~covered(component, recording, event_times(component, recording))
    # Without a response in the average, a trial must show one beyond doubt.
    is_absent = finding.p > plan.significance[name]
    min_log_odds = STRONG**2 / 2 if is_absent else 0
    return tabulate(
        recording,
        replace(placed(component, plan.origins), ch_name=ch_names),
        values,
        plan.unit(name),
        missing=missing,
        artifact=~trials.clean,
        weak=finding.log_odds < min_log_odds,
        origin=plan.targets[name].origin,
    )


def measure_all(
    recording: Recording,
    plan: Plan,
    trials: Trials,
    estimate: Estimate,
    findings: dict[str, Finding],
) -> pd.DataFrame:
    """Return every component's columns: values from ``estimate``, and errors from ``findings``."""
    tables = []
    for component in plan.components:
        finding = findings.get(component.name)
        if finding is None:
            tables.append(unmeasured(recording, component))
        else:
            tables.append(component_columns(recording, plan, trials, estimate, component, finding))
    return join(tables, len(recording))


def usable(table: pd.DataFrame, name: str) -> Array:
    """Mask the trials whose values of a component enter statistics."""
    return ~table[f"{name}_quality"].isin(["artifact", "missing"]).to_numpy()
