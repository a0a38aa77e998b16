"""Splitting trials by event type or by a metadata column."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd

from ._adapter import column, view
from ._checks import listing
from ._components import Component
from ._core import Array
from ._core.average import retained_difference
from ._fit import Result
from ._measures import join, unmeasured


@dataclass(frozen=True)
class Part:
    """What a model made of one group."""

    data: Array  # (n_trials, n_channels, n_times)
    table: pd.DataFrame
    notes: list[str]


def split(epochs: mne.BaseEpochs, by: str) -> dict[Any, Array]:
    """Mask the trials of each group, empty groups included."""
    if by == "event_id":
        names = {code: name for name, code in epochs.event_id.items()}
        return {name: epochs.events[:, 2] == code for code, name in names.items()}
    labels = pd.Categorical(column(epochs, by))
    return {label: labels.codes == code for code, label in enumerate(labels.categories.tolist())}


def report_unfitted(groups: dict[Any, Array], fitted: Any, by: str, notes: list[str]) -> None:
    """Name the groups and trials that have no model."""
    outcome = "are returned as they were, and flagged as missing"
    if skipped := [
        f"{label!r} ({mask.sum()} trials)" for label, mask in groups.items() if label not in fitted
    ]:
        notes.append(
            f"Too few trials were there to fit {listing(skipped)}. Any such trials {outcome}."
        )
    if n_unlabelled := np.sum(~np.any(list(groups.values()), axis=0)):
        notes.append(f"{n_unlabelled} trials have no value of {by!r}. They {outcome}.")


def gather(
    epochs: mne.BaseEpochs,
    by: str,
    parts: dict[Any, Part],
    components: list[Component],
    notes: list[str],
) -> pd.DataFrame:
    """Put each group's estimates in its trials' places, and give the columns of all."""
    groups = split(epochs, by)
    report_unfitted(groups, parts, by, notes)
    table = join([unmeasured(epochs, component) for component in components], len(epochs))
    for label, part in parts.items():
        view(epochs)[groups[label]] = part.data
        table.loc[groups[label]] = part.table.set_axis(np.flatnonzero(groups[label]))
        notes += [f"Group {label!r}: {note}" for note in part.notes if note not in notes]
    return table


def report_pooling(epochs: mne.BaseEpochs, result: Result, notes: list[str]) -> None:
    """Tell when a pooled fit has visibly shrunk a clear difference between event types."""
    clean, labels = result.trials.clean, epochs.events[:, 2]
    kept = retained_difference(result.trials.data, result.estimate.data, labels, clean)
    if kept < 0.7:
        notes.append(
            "Pooling has shrunk a clear difference between the event types to "
            f"{max(kept, 0):.0%} of its size. Pass by='event_id' to keep them apart, or test "
            "the effect with DVCA.regress."
        )
