"""Latencies, amplitudes, their errors and quality flags, as columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core import Array
from .._core.problem import Estimate, Peak, Trials
from .._core.response.peaks import maximum
from .._core.response.shifts import STRONG
from .._io.channels import channel_unit
from .._io.components import SIGNS, Component, channels, window
from .._io.designs import covered, event_times, placed
from .._io.plan import Plan
from .._io.recording import Recording
from .._io.survey import Survey

COLUMNS = (
    *("latency", "latency_sd", "amplitude", "amplitude_sd", "unit", "channel", "quality"),
    *("amplitude_unshrunk", "amplitude_unshrunk_se"),
)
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
    unit: tuple[str, float],
    missing: Array,
    artifact: Array | bool = False,
    weak: Array | bool = False,
    origin: float = 0.0,
) -> pd.DataFrame:
    """Make a component's columns from ``values`` in seconds and SI units.

    Its window and the latencies are on the epoch's time axis; the column counts from ``origin``.
    """
    start, stop = recording.times[window(component, recording)][[0, -1]]
    margin = 1e-6 * (stop - start)
    edge = (values["latency"] <= start + margin) | (values["latency"] >= stop - margin)
    missing = missing | np.isnan(values["latency"])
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
    values = dict.fromkeys(
        (key for key in COLUMNS if key.startswith(("lat", "amp"))), np.zeros(len(recording))
    )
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
            traces = frame.grid.resample(traces, frame.native)
            latency, amplitude = find_peaks(recording, component, traces)
        values = {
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
        here = replace(placed(component, plan.origins), ch_name=names)
        origin = plan.targets[name].origin
        return tabulate(
            recording, here, values, plan.unit(name), missing, ~trials.clean, weak, origin
        )

    return join([columns(component) for component in plan.components], len(recording))


def usable(table: pd.DataFrame, name: str) -> Array:
    """Mask the trials whose values of a component enter statistics."""
    return ~table[f"{name}_quality"].isin(["artifact", "missing"]).to_numpy()
