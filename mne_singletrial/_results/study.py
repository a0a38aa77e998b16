"""The records of a study's subjects, side by side."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_name, listing
from .._core import Array
from .._core.problem import Finding
from .._messages import warn
from .columns import usable
from .record import Results


@dataclass(frozen=True)
class StudyResults:
    """What one model for each recording found. A person may have several recordings."""

    recordings: dict[Any, Results]  # by label
    metadata: pd.DataFrame  # a row for each trial, in the order of the recordings

    @property
    def owners(self) -> Array:
        """The index of each trial's recording, with shape (n_trials,)."""
        counts = [len(results.table) for results in self.recordings.values()]
        return np.repeat(np.arange(len(counts)), counts)

    def findings(self, name: str) -> list[Finding | None]:
        """Return what each recording shows of a component, or None where it was not fitted."""
        first = next(iter(self.recordings.values()))
        check_name(name, [component.name for component in first.components], "component")
        findings = [results.findings.get(name) for results in self.recordings.values()]
        if not any(findings):
            raise ValueError(f"{name} was fitted in no subject. Choose another channel.")
        return findings

    def column(self, name: Any) -> pd.Series:
        """Return a column of the metadata, or raise with the nearest name."""
        check_name(name, list(self.metadata), "metadata column")
        return self.metadata[name]

    def persons(self, column: Any) -> tuple[Array, list[Any]]:
        """Return each trial's index among the persons, and their labels.

        ``column`` of the metadata names the persons. With None, each recording is one person.
        """
        if column is None:
            return self.owners, list(self.recordings)
        codes, labels = pd.factorize(self.column(column))
        most_in_a_recording = pd.Series(codes).groupby(self.owners).nunique().max()
        if codes.min() < 0 or most_in_a_recording > 1:
            raise ValueError(f"subjects={column!r} must name one person throughout each recording.")
        return codes, list(labels)

    def check_unit(self, name: str) -> None:
        """Refuse a component whose amplitudes are in different units in different recordings."""
        units = self.metadata[f"{name}_unit"][usable(self.metadata, name)].unique()
        if len(units) > 1:
            raise ValueError(
                f"The amplitudes of {name} are in {listing(units)}. Bring them to one scale."
            )


def report_references(recordings: dict[Any, Results]) -> None:
    """Name the recordings whose amplitudes are not comparable, since their references differ."""
    labels: dict[str, list[Any]] = {}
    for label, results in recordings.items():
        if results.reference:
            labels.setdefault(results.reference, []).append(label)
    if len(labels) > 1:
        causes = "; ".join(f"{kind} in {listing(own)}" for kind, own in labels.items())
        warn(
            f"The subjects' EEG has different references: {causes}. Their peaks are not "
            "comparable. Give all the same one, with set_eeg_reference."
        )
