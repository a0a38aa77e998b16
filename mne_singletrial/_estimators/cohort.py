"""A study's subjects: reading them one at a time, and the components that they share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy import interpolate

from .._checks import listing
from .._core import Array
from .._io.channels import indices
from .._io.components import Component, as_list, channels
from .._io.noise_cov import read_noise_cov
from .._io.plan import settle
from .._io.recording import Recording, read

N_PARTS = 8  # averages of each subject, whose scatter shows the noise of the grand average


@dataclass(frozen=True)
class Source:
    """Where a subject's trials and noise covariance are: in memory, or in files."""

    epochs: Any
    noise_cov: Any

    def recording(self) -> Recording:
        """Read the trials."""
        is_path = isinstance(self.epochs, str | PathLike)
        return read(mne.read_epochs(self.epochs, verbose="warning") if is_path else self.epochs)

    def noise(self) -> Any:
        """Read the noise covariance."""
        if not isinstance(self.noise_cov, str | PathLike):
            return self.noise_cov
        is_fif = ".fif" in Path(self.noise_cov).suffixes
        return mne.read_cov(self.noise_cov) if is_fif else read_noise_cov(self.noise_cov)


def as_sources(subjects: Any, noise_cov: Any) -> dict[Any, Source]:
    """Pair each subject with a noise covariance."""
    if isinstance(subjects, list | tuple) and all(isinstance(x, str | PathLike) for x in subjects):
        names = [
            Path(x).name.split(".")[0].removesuffix("-epo").removesuffix("_epo") for x in subjects
        ]
        subjects = dict(
            zip(
                names if len(set(names)) == len(names) else map(str, subjects),
                subjects,
                strict=True,
            )
        )
    if not isinstance(subjects, Mapping):
        raise TypeError(
            "subjects must be a dict of Epochs or paths, as in {'s01': epochs}, or a list of "
            f"paths, not {type(subjects).__name__}."
        )
    if not subjects:
        raise ValueError("There are no subjects. Pass at least one.")
    if isinstance(noise_cov, mne.Covariance) or not isinstance(noise_cov, Mapping):
        noise_cov = dict.fromkeys(subjects, noise_cov)
    if unknown := [label for label in noise_cov if label not in subjects]:
        raise ValueError(
            f"noise_cov has {listing(unknown)}, which subjects lacks. Use the same keys."
        )
    return {label: Source(epochs, noise_cov.get(label)) for label, epochs in subjects.items()}


def attempt(function: Callable[[Source], Any], source: Source) -> tuple[Any, str | None]:
    """Give the result for one subject, or the cause of its failure."""
    try:
        return function(source), None
    except Exception as error:  # whatever went wrong, the other subjects' work is kept
        return None, f"{type(error).__name__}: {error}"


@dataclass(frozen=True)
class Parts:
    """A few averages of one subject's clean trials."""

    data: Array  # (n_channels, n_parts, n_times), in SI units
    times: Array
    info: mne.Info
    baseline: tuple[float, float] | None


def average_parts(picks: Any, h_freq: float | None, source: Source) -> Parts:
    """Average every eighth clean trial, from each start."""
    recording = source.recording()
    plan, trials = settle(recording, [], picks, h_freq)
    data = trials.data[:, trials.clean] * plan.frame.scales[:, None, None]
    parts = [data[:, start::N_PARTS].mean(axis=1) for start in range(min(N_PARTS, data.shape[1]))]
    return Parts(np.stack(parts, axis=1), plan.frame.grid.times, plan.info, recording.baseline)


def is_open(components: Any) -> bool:
    """Tell whether the data must choose components, or a polarity or a channel of one."""
    incomplete = [c for c in as_list(components or []) if not (c.polarity and c.ch_name)]
    if special := [c.name for c in incomplete if c.contrast or c.template is not None or c.lock]:
        raise ValueError(
            f"In a Study, {listing(special)} needs its polarity and its ch_name, so that it is the "
            "same in every subject. Give both."
        )
    return components is None or bool(incomplete)


def shared_components(
    subjects: list[Parts], components: Any, h_freq: float | None
) -> list[Component]:
    """Settle components on the grand average, over the channels and times that all have."""
    first = subjects[0]
    names = [name for name in first.info.ch_names if all(name in x.info.ch_names for x in subjects)]
    step = min(x.times[1] - x.times[0] for x in subjects) / 2
    start, stop = max(x.times[0] for x in subjects), min(x.times[-1] for x in subjects)
    times = step * np.arange(np.ceil(start / step), stop / step)
    if not names or len(times) < 8:
        raise ValueError(
            "The subjects share no channels or no times to find components on. Give each "
            "its polarity and ch_name."
        )
    data = [
        interpolate.CubicSpline(x.times, x.data[indices(x.info.ch_names, names)], axis=2)(times)
        for x in subjects
    ]
    info = mne.create_info(names, 1 / step, first.info.get_channel_types(names))
    grand = mne.EpochsArray(
        np.concatenate(data, axis=1).swapaxes(0, 1), info, tmin=times[0], verbose="error"
    )
    grand.baseline = first.baseline
    if components is None:
        return settle(read(grand), None, "all", h_freq)[0].components

    def completed(component: Component) -> Component:
        if component.polarity and component.ch_name:
            return component
        if lacking := [name for name in channels(component) if name not in names]:
            raise ValueError(
                f"Not every subject has a good {listing(lacking)}. Give {component.name} its "
                "polarity."
            )
        return settle(read(grand), component, "all", h_freq)[0].components[0]

    return [completed(component) for component in as_list(components)]
