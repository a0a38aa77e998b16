"""Latencies, amplitudes, their errors and quality flags, as columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core import Array
from .._core.problem import Estimate, Peak, Trials
from .._core.response.peaks import maximum
from .._io.channels import channel_unit
from .._io.components import SIGNS, Component, channels, window
from .._io.plan import Plan
from .._io.recording import Recording
from .._io.survey import Survey

Finder = Callable[[Array, Array], tuple[Array, Array]]


def find_peaks(
    recording: Recording, component: Component, traces: Array, finder: Finder = maximum
) -> tuple[Array, Array]:
    """Give the latency (s) and amplitude of each of ``traces``, at the recording's times."""
    inside, sign = window(component, recording), SIGNS[str(component.polarity)]
    values = sign * traces[:, inside]
    # On a flat top, as the published mixture gives, rounding error must not pick the peak.
    quantum = 1e-9 * abs(values).max(axis=1, keepdims=True) + 1e-300
    latency, height = finder(np.round(values / quantum) * quantum, recording.times[inside])
    return latency, sign * height


def tabulate(
    recording: Recording,
    component: Component,
    values: dict[str, Array],
    missing: Array,
    artifact: Array | bool = False,
    weak: Array | bool = False,
) -> pd.DataFrame:
    """Make a component's columns from ``values`` in seconds and SI units."""
    names = channels(component)
    unit, factor = channel_unit(recording.info, names)
    start, stop = recording.times[window(component, recording)][[0, -1]]
    margin = 1e-6 * (stop - start)
    edge = (values["latency"] <= start + margin) | (values["latency"] >= stop - margin)
    missing = missing | np.isnan(values["latency"])
    table = pd.DataFrame(
        {
            key: np.where(missing, np.nan, x * (factor if "amplitude" in key else 1))
            for key, x in values.items()
        }
    )
    quality = np.select(
        [missing, artifact, edge, weak], ["missing", "artifact", "edge", "weak"], "ok"
    )
    return table.assign(unit=unit, channel="+".join(names), quality=quality).add_prefix(
        f"{component.name}_"
    )


def unmeasured(recording: Recording, component: Component) -> pd.DataFrame:
    """Make a component's columns where nothing could be measured."""
    values = dict.fromkeys(
        ["latency", "latency_sd", "amplitude", "amplitude_sd"], np.zeros(len(recording))
    )
    return tabulate(recording, component, values, np.ones(len(recording), bool))


def join(tables: list[pd.DataFrame], n_trials: int) -> pd.DataFrame:
    """Put tables side by side; there may be none."""
    return pd.concat([pd.DataFrame(index=range(n_trials)), *tables], axis=1)


def measure(
    recording: Recording, plan: Plan, trials: Trials, estimate: Estimate, peaks: dict[str, Peak]
) -> pd.DataFrame:
    """Make every component's columns: values from ``estimate``, and errors from ``peaks``."""
    points, frame = dict(zip(plan.targets, estimate.points, strict=False)), plan.output

    def columns(component: Component) -> pd.DataFrame:
        if (name := component.name) not in peaks:
            return unmeasured(recording, component)
        peak, scale, names = peaks[name], plan.scale(name), plan.channels(name)
        if name in points:
            latency, amplitude = points[name]
        else:
            traces = np.tensordot(plan.targets[name].row, estimate.data, 1)
            traces = traces @ frame.grid.interpolator(frame.native.times)
            latency, amplitude = find_peaks(recording, component, traces)
        values = {
            "latency": latency,
            "latency_sd": peak.latency.error(latency),
            "amplitude": scale * amplitude,
            "amplitude_sd": scale * peak.amplitude.error(amplitude),
        }
        missing = ~trials.present | ~Survey.of(recording, names).alive.any(axis=1)
        weak = (peak.p > plan.levels[name]) | (peak.log_odds < 0)
        component = replace(component, ch_name=names)
        return tabulate(recording, component, values, missing, ~trials.clean, weak)

    return join([columns(component) for component in plan.components], len(recording))


def usable(table: pd.DataFrame, name: str) -> Array:
    """Mask the trials whose values of a component enter statistics."""
    return ~table[f"{name}_quality"].isin(["artifact", "missing"]).to_numpy()
