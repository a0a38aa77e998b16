"""The paragraph for a paper's methods section."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import mne
import pandas as pd

from .._io.components import Component, channels
from .._version import __version__
from .record import Results

MNE_PAPER = "Gramfort et al., 2013"
AMPLITUDES = {
    "peak": "the value of the {polarity} peak",
    "mean": "the mean",
    "peak_to_peak": "the largest less the smallest value",
}
LATENCIES = {
    "peak": "the time of the {polarity} peak",
    "onset": "the last time before the {polarity} peak at half its value",
    "area": "the time that halves the {polarity} area",
    "delay": "the time of the typical {polarity} peak plus the delay of the wave in that trial",
}
EFFECTS = (
    "Effects on these measures were tested by linear regression of single-trial values from which "
    "the shrinkage had been removed, with robust (sandwich) standard errors."
)


@dataclass(frozen=True)
class Citation:
    """How a method is named, and what its adaptive variant does."""

    name: str
    papers: str
    adaptive: str


def number_range(values: Collection[float]) -> str:
    """Return the rounded range of some numbers, as in "28 to 30", or their one value."""
    low = f"{min(values):.0f}"
    high = f"{max(values):.0f}"
    return low if low == high else f"{low} to {high}"


def describe_measures(component: Component) -> str:
    """Return the sentences that say where and how a component was measured."""
    polarity = "positive" if component.polarity == "pos" else "negative"
    amplitude = AMPLITUDES[component.amplitude].format(polarity=polarity)
    latency = LATENCIES[component.latency].format(polarity=polarity)
    ch_names = channels(component)
    where = ch_names[0] if len(ch_names) == 1 else f"the average of {', '.join(ch_names)}"
    event = f"the event in {component.lock!r}" if component.lock else "the event"
    text = (
        f"{component.name} was measured at {where}, from {1e3 * component.tmin:.0f} to "
        f"{1e3 * component.tmax:.0f} ms after {event}: its amplitude was {amplitude}, and its "
        f"latency {latency}."
    )
    if component.contrast:
        first, second = component.contrast
        text += (
            f" It was the difference {first!r} less {second!r}, read with a cross-fitted matched "
            "filter, and its amplitudes were not drawn toward any mean."
        )
    if component.template is not None:
        text += " Its shape and map came from a template."
    return text


def describe_quality(summary: pd.DataFrame, n_trials: int) -> str:
    """Return the sentences that say how well a component was measured in ``n_trials`` trials.

    ``summary`` holds the component's row of each fit's summary.
    """
    n_kept = summary["n_trials"].sum()
    text = (
        f"Of {n_trials} trials, {n_kept} had no artefact and could be measured, and "
        f"{summary['n_ok'].sum()} of these showed a clear response inside the window."
    )
    with_response = summary.dropna(subset="amplitude")
    if with_response.empty:
        return f"{text} No response was found above the noise."
    if len(with_response) < len(summary):
        text += f" A response was found in {len(with_response)} of {len(summary)} fits."
    latency = with_response["latency_reliability"].fillna(0).median()
    amplitude = with_response["amplitude_reliability"].fillna(0).median()
    estimated = "median estimated" if len(with_response) > 1 else "estimated"
    return (
        f"{text} The {estimated} reliability of single trials was {latency:.2f} for latency and "
        f"{amplitude:.2f} for amplitude."
    )


def describe_design(design: object) -> str:
    """Return the sentences on the option ``design``, which are empty without one."""
    if design is None:
        return ""
    formula = " + ".join(map(str, design)) if isinstance(design, list | tuple) else design
    return (
        f" The mean response was a function of the predictors {formula}, and each trial was drawn "
        "toward the response that its own predictors gave. Spreads and reliabilities refer to the "
        "variation that these predictors left."
    )


def describe_method(citation: Citation, variant: str, options: Mapping[str, object]) -> str:
    """Return the sentences that name the software, the method and the options that were set."""
    text = (
        f"Single trials were estimated with mne_singletrial {__version__} and MNE-Python "
        f"{mne.__version__} ({MNE_PAPER}), using the {variant} variant of {citation.name} "
        f"({citation.papers})"
    )
    if options:
        text += ", with " + ", ".join(f"{name}={value}" for name, value in options.items())
    text += "."
    if variant == "adaptive":
        text += f" This variant is not the published algorithm: {citation.adaptive}."
    else:
        text += " Errors, flags and the tests of effects came from the adaptive variant."
    return text


def describe_fits(
    *,
    citation: Citation,
    variant: str,
    options: Mapping[str, object],
    fits: list[Results],
    components: list[Component],
    summary: pd.DataFrame,
    scope: str,
) -> str:
    """Return the paragraph on the ``fits`` of one method, whose summaries are in ``summary``.

    ``scope`` begins the sentence that says which trials each fit saw.
    """
    n_trials = sum(len(results.table) for results in fits)
    n_channels = [len(results.ch_names) for results in fits]
    noun = "channels" if max(n_channels) > 1 else "channel"
    bands = [results.band for results in fits]
    sentences = [
        describe_method(citation, variant, options),
        f"{scope}, on {number_range(n_channels)} {noun} and up to {number_range(bands)} Hz.",
    ]
    names = summary.index.get_level_values("component")
    for component in components:
        sentences.append(describe_measures(component))
        sentences.append(describe_quality(summary[names == component.name], n_trials))
    if components:
        sentences.append(EFFECTS)
    return " ".join(sentences)
