"""Latencies and amplitudes, as columns."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd

from ._adapter import (
    Survey,
    channel_unit,
    indices,
    load,
    pick_names,
    view,
)
from ._checks import check_name, check_number, warn
from ._components import SIGNS, Component, as_list, channels, check_components, window
from ._core import Array
from ._core.peaks import fractional_area, maximum, quadratic
from ._core.problem import Peak
from ._setup import prepare

Finder = Callable[[Array, Array], tuple[Array, Array]]


def traces(epochs: mne.BaseEpochs, names: list[str]) -> Array:
    """Average the named channels of loaded Epochs, shape (n_trials, n_times)."""
    return np.nan_to_num(view(epochs)[:, indices(epochs.ch_names, names)], posinf=0, neginf=0).mean(
        axis=1
    )


def find_peaks(
    epochs: mne.BaseEpochs, component: Component, names: list[str], finder: Finder = maximum
) -> tuple[Array, Array]:
    """Give each trial's latency (s) and amplitude (SI) at the named channels."""
    inside, sign = window(component, epochs), SIGNS[str(component.polarity)]
    values = sign * traces(epochs, names)[:, inside]
    # On a flat top, as the published mixture gives, rounding error must not pick the peak.
    quantum = 1e-9 * abs(values).max(axis=1, keepdims=True) + 1e-300
    latency, height = finder(np.round(values / quantum) * quantum, epochs.times[inside])
    return latency, sign * height


def tabulate(
    epochs: mne.BaseEpochs,
    component: Component,
    values: dict[str, Array],
    missing: Array,
    artifact: Array | bool = False,
    weak: Array | bool = False,
) -> pd.DataFrame:
    """Make a component's columns from ``values`` in seconds and SI units."""
    names = channels(component)
    unit, factor = channel_unit(epochs.info, names)
    start, stop = epochs.times[window(component, epochs)][[0, -1]]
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


def with_errors(latency: Array, amplitude: Array, peak: Peak, scale: float) -> dict[str, Array]:
    """Add their expected errors to any estimates; ``scale`` brings ``peak`` to SI units."""
    return {
        "latency": latency,
        "latency_sd": peak.latency.error(latency),
        "amplitude": amplitude,
        "amplitude_sd": scale * peak.amplitude.error(amplitude / scale),
    }


def unmeasured(epochs: mne.BaseEpochs, component: Component) -> pd.DataFrame:
    """Make a component's columns where nothing could be measured."""
    values = dict.fromkeys(
        ["latency", "latency_sd", "amplitude", "amplitude_sd"], np.zeros(len(epochs))
    )
    return tabulate(epochs, component, values, np.ones(len(epochs), bool))


def join(tables: list[pd.DataFrame], n_trials: int) -> pd.DataFrame:
    """Put tables side by side; there may be none."""
    return pd.concat([pd.DataFrame(index=range(n_trials)), *tables], axis=1)


def measure_peaks(
    epochs: mne.BaseEpochs,
    components: list[Component] | Component | None = None,
    *,
    method: str = "maximum",
    width: float | None = None,
    fraction: float | None = None,
) -> pd.DataFrame:
    """Measure peaks in trials as they are, raw or estimated.

    No model is fitted, so there are no errors, and noise is not told from a response.

    Parameters
    ----------
    epochs : mne.Epochs
        The trials. They are not changed.
    components : list of Component | None
        What to measure. None finds the clear peaks of the average.
    method : "maximum" | "quadratic" | "fractional_area"
        The extreme value in the window, refined between samples; the top of a parabola
        fitted around it (Karjalainen et al.); or the time that divides the window's
        area above zero (below, for a trough), and the value at that time.
    width : float | None
        For ``"quadratic"``: the stretch that is fitted, in seconds. None is the paper's
        0.156.
    fraction : float | None
        For ``"fractional_area"``: the share of the area before the latency. None is 0.5.

    Returns
    -------
    table : pandas.DataFrame
        One row for each trial, indexed like ``epochs.metadata``. Each component has the
        columns ``latency`` (s), ``amplitude``, ``unit``, ``channel`` and ``quality``
        (``ok``, ``edge`` or ``missing``), prefixed with its name.
    """
    finders: dict[str, Finder] = {
        "maximum": maximum,
        "quadratic": partial(quadratic, width=width or 40 / 256),
        "fractional_area": partial(fractional_area, fraction=fraction or 0.5),
    }
    check_name(method, finders, "method")
    for name, value, owner, high in (
        ("width", width, "quadratic", np.inf),
        ("fraction", fraction, "fractional_area", 1),
    ):
        check_number(value, name, high=high)
        if value is not None and method != owner:
            raise ValueError(
                f"{name} applies only to method={owner!r}. Remove it, or change the method."
            )
    epochs = load(epochs, copy=False)
    notes: list[str] = []
    given: Any = None if components is None else as_list(components)
    if given is None or not all(c.polarity and c.ch_name for c in given):
        picks = list(
            dict.fromkeys(
                pick_names(epochs.info, None) + [n for c in given or [] for n in channels(c)]
            )
        )
        given = prepare(epochs, given, picks, None, epochs.events[:, 0], notes)[0].components
    check_components(given, epochs, epochs.ch_names)
    tables = []
    for component in given:
        survey = Survey.of(epochs, channels(component))
        survey.report(notes)
        latency, amplitude = find_peaks(epochs, component, channels(component), finders[method])
        tables.append(
            tabulate(
                epochs, component, {"latency": latency, "amplitude": amplitude}, ~survey.present
            )
        )
    warn(notes)
    return join(tables, len(epochs)).set_axis(epochs.selection)
