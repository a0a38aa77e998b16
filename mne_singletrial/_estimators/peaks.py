"""Measuring peaks without a model."""

from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd

from .._checks import check_name, check_number
from .._core.response.peaks import fractional_area, quadratic
from .._io.channels import measure_unit, pick_names
from .._io.components import Component, as_list, channels, check_components, refuse_designs
from .._io.recording import read
from .._messages import reporting
from .._planning.plan import settle
from .._planning.survey import Survey
from .._results.columns import Finder, find_peaks, join, tabulate


@reporting
def measure_peaks(
    epochs: mne.BaseEpochs,
    components: list[Component] | Component | None = None,
    *,
    method: str = "maximum",
    width: float | None = None,
    fraction: float | None = None,
    verbose: bool | str | int | None = None,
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
        The component's own measures, refined between samples; the top of a parabola
        fitted around it (Karjalainen et al.); or the time that divides the window's
        area above zero (below, for a trough), and the value at that time.
    width : float | None
        For ``"quadratic"``: the stretch that is fitted, in seconds. None is the paper's
        0.156.
    fraction : float | None
        For ``"fractional_area"``: the share of the area before the latency. None is 0.5.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    table : pandas.DataFrame
        One row for each trial, indexed like ``epochs.metadata``. Each component has the
        columns ``latency`` (s), ``amplitude``, ``unit``, ``channel`` and ``quality``
        (``ok``, ``edge`` or ``missing``), prefixed with its name.
    """
    finders: dict[str, Finder | None] = {
        "maximum": None,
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
    refuse_designs(components, "measure_peaks")
    recording = read(epochs)
    given: Any = None if components is None else as_list(components)
    if given is None or not all(c.polarity and c.ch_name for c in given):
        picks = pick_names(recording.info, None) + [n for c in given or [] for n in channels(c)]
        given = settle(recording, given, list(dict.fromkeys(picks)))[0].components
    check_components(given, recording, recording.ch_names)
    tables = []
    for component in given:
        if finders[method] and (component.amplitude, component.latency) != ("peak", "peak"):
            raise ValueError(
                f"method={method!r} sets both measures, and {component.name} has its own. Remove "
                "one."
            )
        good = [name for name in channels(component) if name not in recording.info["bads"]]
        component = replace(component, ch_name=good or component.ch_name)
        survey = Survey.of(recording, channels(component))
        traces = recording.traces(channels(component))
        survey.report()
        values = find_peaks(recording, component, traces, finders[method])
        unit = measure_unit(recording.info, survey.ch_names, survey.scales.mean())
        tables.append(tabulate(recording, component, values, unit, ~survey.present))
    return join(tables, len(recording)).set_axis(recording.selection)
