"""Measuring peaks without a model."""

from dataclasses import replace
from functools import partial
from typing import Any

import mne
import pandas as pd

from .._checks import Verbose, check_name, check_number
from .._core.response.peaks import fractional_area, quadratic
from .._io.channels import measure_unit, pick_names
from .._io.components import Component, as_list, channels, check_components, refuse_designs
from .._io.recording import Recording, read
from .._messages import reporting
from .._planning.plan import settle
from .._planning.survey import Survey
from .._results.columns import Finder, find_peaks, join, tabulate

PAPER_PARABOLA = 40 / 256  # s: Karjalainen et al. (1999) fit theirs to 40 samples at 256 Hz


@reporting
def measure_peaks(
    epochs: mne.BaseEpochs,
    components: list[Component] | Component | None = None,
    *,
    method: str = "maximum",
    width: float | None = None,
    fraction: float | None = None,
    verbose: Verbose = None,
) -> pd.DataFrame:
    """Measure peaks in trials as they are, raw or estimated.

    No model is fitted, so there are no errors, and noise is not told from a response.

    Parameters
    ----------
    %(epochs)s
    components : Component | list of Component | None
        What to measure. None finds the clear peaks of the average.
    method : "maximum" | "quadratic" | "fractional_area"
        The component's own measures, refined between samples; the top of a parabola
        fitted around it (Karjalainen et al., 1999); or the time that divides the window's
        area above zero (below, for a trough), and the value at that time.
    width : float | None
        For ``"quadratic"``: the stretch that is fitted, in seconds. None is the paper's
        0.156.
    fraction : float | None
        For ``"fractional_area"``: the share of the area before the latency. None is 0.5.
    %(verbose)s

    Returns
    -------
    table : pandas.DataFrame
        One row for each trial, indexed like ``epochs.metadata``. Each component has the
        columns ``latency`` (s), ``amplitude``, ``unit``, ``channel`` and ``quality``
        (``ok``, ``edge`` or ``missing``), prefixed with its name.

    Examples
    --------
    %(example_epochs)s
    >>> list(mst.measure_peaks(epochs, [p3]).columns)
    ['P3_latency', 'P3_amplitude', 'P3_unit', 'P3_channel', 'P3_quality']
    """
    finder = make_finder(method, width, fraction)
    refuse_designs(components, "measure_peaks")
    recording = read(epochs)
    components = completed(components, recording)
    check_components(components, recording, recording.ch_names)
    tables = []
    for component in components:
        if finder and (component.amplitude, component.latency) != ("peak", "peak"):
            raise ValueError(
                f"method={method!r} sets both measures, and {component.name} has its own. Remove "
                "one."
            )
        tables.append(measure_component(recording, component, finder))
    return join(tables, len(recording)).set_axis(recording.selection)


def make_finder(method: str, width: float | None, fraction: float | None) -> Finder | None:
    """Return the function that finds a peak by ``method``; None for a component's own measures."""
    finders: dict[str, Finder | None] = {
        "maximum": None,
        "quadratic": partial(quadratic, width=width or PAPER_PARABOLA),
        "fractional_area": partial(fractional_area, fraction=fraction or 0.5),
    }
    check_name(method, finders, "method")
    check_number(width, "width")
    check_number(fraction, "fraction", high=1)
    remedy = "Remove it, or change the method."
    if width is not None and method != "quadratic":
        raise ValueError(f"width applies only to method='quadratic'. {remedy}")
    if fraction is not None and method != "fractional_area":
        raise ValueError(f"fraction applies only to method='fractional_area'. {remedy}")
    return finders[method]


def completed(components: Any, recording: Recording) -> list[Component]:
    """Return the components, with whatever the user left open chosen on the average."""
    named_channels = []
    if components is not None:
        components = as_list(components)
        if all(component.polarity and component.ch_name for component in components):
            return components
        named_channels = [name for component in components for name in channels(component)]
    picks = list(dict.fromkeys(pick_names(recording.info, None) + named_channels))
    plan, _ = settle(recording, components, picks)
    return plan.components


def measure_component(
    recording: Recording, component: Component, finder: Finder | None
) -> pd.DataFrame:
    """Return one component's columns, measured at those of its channels that are good."""
    good = [name for name in channels(component) if name not in recording.info["bads"]]
    component = replace(component, ch_name=good or component.ch_name)
    survey = Survey.of(recording, channels(component))
    traces = recording.traces(channels(component))
    survey.report()
    values = find_peaks(recording, component, traces, finder)
    unit = measure_unit(recording.info, survey.ch_names, survey.scales.mean())
    return tabulate(recording, component, values, unit, ~survey.present)
