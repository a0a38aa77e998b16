"""The paragraph for a paper's methods section."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import mne
import pandas as pd

from .._io.components import Component, channels
from .._version import __version__
from .record import Results

MNE = "Gramfort et al., 2013"
AMPLITUDES = {
    "peak": "the value of the {0} peak",
    "mean": "the mean",
    "peak_to_peak": "the largest less the smallest value",
}
LATENCIES = {
    "peak": "the time of the {0} peak",
    "onset": "the last time before the {0} peak at half its value",
    "area": "the time that halves the {0} area",
}


@dataclass(frozen=True)
class Citation:
    """How a method is named, and what its adaptive variant does."""

    name: str
    papers: str
    adaptive: str


def span(values: Collection[float], form: str = ".0f") -> str:
    """Give a number, or the range of several."""
    low, high = (format(x, form) for x in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def define(component: Component, rows: pd.DataFrame, n_trials: int) -> str:
    """Say how a component was measured, and how well; ``rows`` are its summaries."""
    side, names = "positive" if component.polarity == "pos" else "negative", channels(component)
    where = names[0] if len(names) == 1 else f"the average of {', '.join(names)}"
    event = f"the event in {component.lock!r}" if component.lock else "the event"
    text = (
        f"{component.name} was measured at {where}, from {1e3 * component.tmin:.0f} to "
        f"{1e3 * component.tmax:.0f} ms after {event}: its amplitude was "
        f"{AMPLITUDES[component.amplitude].format(side)}, and its latency "
        f"{LATENCIES[component.latency].format(side)}."
    )
    if component.contrast:
        a, b = component.contrast
        text += f" It was the difference {a!r} less {b!r}, read with a cross-fitted matched filter."
    if component.template is not None:
        text += " Its shape and map came from a template."
    kept, found = rows["n_trials"].sum(), rows.dropna(subset="amplitude")
    text += f" Of {n_trials} trials, {kept} ({kept / n_trials:.0%}) were measurable and clean."
    if found.empty:
        return f"{text} No response was found above the noise."
    if len(found) < len(rows):
        text += f" A response was found in {len(found)} of {len(rows)} fits."
    latency, amplitude = (
        found[f"{x}_reliability"].fillna(0).median() for x in ("latency", "amplitude")
    )
    return (
        f"{text} The {'median ' * (len(found) > 1)}estimated reliability of single trials was "
        f"{latency:.2f} for latency and {amplitude:.2f} for amplitude."
    )


def describe_design(design: object) -> str:
    """Return the sentence on the option ``design``, which is empty without one."""
    if design is None:
        return ""
    formula = " + ".join(map(str, design)) if isinstance(design, list | tuple) else design
    return (
        f" The mean response was a function of the predictors {formula}, and each trial was drawn "
        "toward the response that its own predictors gave. Spreads and reliabilities refer to the "
        "variation that these predictors left."
    )


def paragraph(
    citation: Citation,
    options: Mapping[str, object],
    fits: list[Results],
    components: list[Component],
    summary: pd.DataFrame,
    scope: str,
) -> str:
    """Describe the ``fits`` of one method; ``scope`` says which trials each of them saw."""
    n_trials = [len(results.table) for results in fits]
    n_channels = [len(results.ch_names) for results in fits]
    bands = [results.band for results in fits]
    variant, others = options["variant"], [f"{k}={x}" for k, x in options.items() if k != "variant"]
    sentences = [
        f"Single trials were estimated with mne_singletrial {__version__} and MNE-Python "
        f"{mne.__version__} ({MNE}), using the {variant} variant of {citation.name} "
        f"({citation.papers}){f', with {chr(44).join(others)}' * bool(others)}.",
        *[f"This variant is not the published algorithm: {citation.adaptive}."]
        * (variant == "adaptive"),
        f"{scope}, on {span(n_channels)} channel{'s' * (max(n_channels) > 1)} and up to "
        f"{span(bands)} Hz.",
    ]
    for c in components:
        rows = summary[summary.index.get_level_values("component") == c.name]
        sentences.append(define(c, rows, sum(n_trials)))
    return " ".join(sentences)
