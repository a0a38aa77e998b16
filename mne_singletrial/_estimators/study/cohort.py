"""A study's subjects: where their data is, and doing one job for each of them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import joblib
import mne

from ..._checks import listing
from ..._io.recording import Recording, read
from ..._messages import run_all
from ..._planning.noise_cov import read_noise_cov
from ..._planning.timeline import as_runs, is_set
from ..flow import OtherDifferences


def is_path(value: Any) -> bool:
    """Tell whether a value names a file."""
    return isinstance(value, str | PathLike)


@dataclass(frozen=True)
class Subject:
    """A subject's trials and noise covariance, each in memory or as the path of a file."""

    epochs: Any
    noise_cov: Any
    overlap: Any = None  # the option, for this subject
    other_differences: OtherDifferences | None = None

    def recording(self) -> Recording:
        """Read the trials."""
        epochs = self.epochs
        if is_path(epochs):
            epochs = mne.read_epochs(epochs, verbose="warning")
        return read(epochs, is_set(self.overlap))

    def noise(self) -> Any:
        """Read the noise covariance."""
        if not is_path(self.noise_cov):
            return self.noise_cov
        is_fif = ".fif" in Path(self.noise_cov).suffixes
        return mne.read_cov(self.noise_cov) if is_fif else read_noise_cov(self.noise_cov)


def labelled_subjects(subjects: Any) -> Mapping[Any, Any]:
    """Return ``subjects`` as a dict: paths by their files' names, and Epochs by their places."""
    if isinstance(subjects, Mapping):
        return subjects
    if (
        is_path(subjects)
        or isinstance(subjects, mne.BaseEpochs)
        or not isinstance(subjects, Iterable)
    ):
        raise TypeError(
            "subjects must be a dict of Epochs or paths, as in {'s01': epochs}, or a list of "
            f"them, not {type(subjects).__name__}."
        )
    given = list(subjects)
    if not all(map(is_path, given)):
        return dict(enumerate(given))
    if not isinstance(subjects, list | tuple):  # a folder lists its files in any order
        given.sort(key=str)
    files = {Path(path).expanduser().resolve() for path in given}
    if len(files) < len(given):
        raise ValueError("A file is among the subjects twice, and would count twice. Remove one.")
    stems = [Path(path).name.split(".")[0] for path in given]
    labels = [stem.removesuffix("-epo").removesuffix("_epo") for stem in stems]
    if len(set(labels)) < len(labels):
        labels = [str(path) for path in given]
    return dict(zip(labels, given, strict=True))


def anchored(value: Any) -> Any:
    """Make a path absolute, since a worker may have started in another folder."""
    return Path(value).expanduser().absolute() if is_path(value) else value


def read_subjects(subjects: Any, noise_cov: Any, overlap: Any) -> dict[Any, Subject]:
    """Return each subject, by label, with its noise covariance and its events for ``overlap``."""
    subjects = labelled_subjects(subjects)
    if not subjects:
        raise ValueError(
            "There are no subjects. Pass at least one, or check the pattern of the files."
        )
    if isinstance(noise_cov, mne.Covariance) or not isinstance(noise_cov, Mapping):
        noise_cov = dict.fromkeys(subjects, noise_cov)
    unknown = [label for label in noise_cov if label not in subjects]
    if unknown:
        raise ValueError(
            f"noise_cov has {listing(unknown)}, which subjects lacks. Use the same keys."
        )

    if not isinstance(overlap, Mapping):
        if is_set(overlap) and as_runs(overlap) is not None and len(subjects) > 1:
            raise ValueError(
                "In a Study, overlap must be True, or a dict with each subject's own events, as "
                "in {'s01': events}."
            )
        overlap = dict.fromkeys(subjects, overlap)
    lacking = [label for label in subjects if label not in overlap]
    if lacking:
        raise ValueError(
            f"overlap has no events for subject {listing(map(repr, lacking))}. Use the same keys "
            "as in subjects."
        )

    return {
        label: Subject(anchored(epochs), anchored(noise_cov.get(label)), overlap[label])
        for label, epochs in subjects.items()
    }


def attempt(function: Callable[[Subject], Any], subject: Subject) -> tuple[Any, str | None]:
    """Return ``function(subject)`` and None, or else None and the cause of its failure."""
    try:
        return function(subject), None
    except Exception as error:  # whatever went wrong, the other subjects' work is kept
        return None, f"{type(error).__name__}: {error}"


class Cohort:
    """The subjects that are still in a study, and why the others have failed. Both are by label."""

    def __init__(self, subjects: dict[Any, Subject], n_jobs: int | None) -> None:
        self.subjects = subjects
        self.failures: dict[Any, str] = {}
        self.n_jobs = n_jobs or joblib.effective_n_jobs(None)

    def map(self, function: Callable[[Subject], Any]) -> dict[Any, Any]:
        """Return ``function(subject)`` by label. A subject for which it raises leaves the study."""
        labels = list(self.subjects)
        outcomes = run_all(
            partial(attempt, function),
            list(self.subjects.values()),
            self.n_jobs,
            [f"Subject {label!r}" for label in labels],
        )
        values = {}
        for label, (value, cause) in zip(labels, outcomes, strict=True):
            if cause:
                self.failures[label] = cause
                del self.subjects[label]
            else:
                values[label] = value
        if not values:
            causes = (f"{label!r}: {cause}" for label, cause in self.failures.items())
            raise ValueError(f"No subject could be fitted. {listing(causes, 3)}")
        return values
