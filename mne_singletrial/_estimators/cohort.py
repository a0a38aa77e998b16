"""A study's subjects: reading them one at a time, and what they share."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy import interpolate

from .._checks import listing
from .._core import Array
from .._core.bases import advance
from .._core.matched.contrasts import before
from .._io.channels import indices
from .._io.components import Component, as_list, channels
from .._io.recording import Recording, read
from .._messages import warn
from .._planning.designs import Waves
from .._planning.noise_cov import read_noise_cov
from .._planning.plan import settle
from .._planning.timeline import as_runs, is_set
from .estimator import Estimator

N_PARTS = 8  # averages of each subject, whose scatter shows the noise of the grand average


def is_path(value: Any) -> bool:
    """Tell whether a value names a file."""
    return isinstance(value, str | PathLike)


@dataclass(frozen=True)
class Source:
    """Where a subject's trials and noise covariance are: in memory, or in files."""

    epochs: Any
    noise_cov: Any
    overlap: Any = None  # the option, for this subject
    pooled: dict[str, list[Waves | None]] | None = None  # see `pool_differences`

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
    """Label paths by their names, and Epochs by their places."""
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
    if len({Path(x).expanduser().resolve() for x in given}) < len(given):
        raise ValueError("A file is among the subjects twice, and would count twice. Remove one.")
    names = [Path(x).name.split(".")[0].removesuffix("-epo").removesuffix("_epo") for x in given]
    return dict(
        zip(names if len(set(names)) == len(names) else map(str, given), given, strict=True)
    )


def as_sources(subjects: Any, noise_cov: Any, overlap: Any) -> dict[Any, Source]:
    """Pair each subject with a noise covariance, and with its events for ``overlap``."""
    if not (subjects := labelled_subjects(subjects)):
        raise ValueError(
            "There are no subjects. Pass at least one, or check the pattern of the files."
        )
    if isinstance(noise_cov, mne.Covariance) or not isinstance(noise_cov, Mapping):
        noise_cov = dict.fromkeys(subjects, noise_cov)
    if unknown := [label for label in noise_cov if label not in subjects]:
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
    if lacking := [label for label in subjects if label not in overlap]:
        raise ValueError(
            f"overlap has no events for subject {listing(map(repr, lacking))}. Use the same keys "
            "as in subjects."
        )

    def anchored(value: Any) -> Any:  # a worker may have started in another folder
        return Path(value).expanduser().absolute() if is_path(value) else value

    return {
        label: Source(anchored(x), anchored(noise_cov.get(label)), overlap[label])
        for label, x in subjects.items()
    }


def attempt(function: Callable[[Source], Any], source: Source) -> tuple[Any, str | None]:
    """Give the result for one subject, or the cause of its failure."""
    try:
        return function(source), None
    except Exception as error:  # whatever went wrong, the other subjects' work is kept
        return None, f"{type(error).__name__}: {error}"


def on_own_channels(component: Component, recording: Recording) -> Component:
    """Keep those channels of a region that a subject has."""
    own = [name for name in channels(component) if name in recording.ch_names]
    if not own or own == channels(component):
        return component
    lacking = [name for name in channels(component) if name not in own]
    warn(f"{component.name} is measured without {listing(lacking)}, which these Epochs lack.")
    return replace(component, ch_name=own)


@dataclass(frozen=True, kw_only=True)
class Averages:
    """What a study needs of a subject before any is fitted, in SI units."""

    parts: Array  # (n_channels, n_parts, n_times), each of every eighth clean trial
    times: Array
    info: mne.Info
    baseline: tuple[float, float] | None
    differences: dict[str, Waves]  # of the contrasts
    key: float  # orders the subjects, whatever their labels


def average_subject(estimator: Estimator, contrasts: list[Component], source: Source) -> Averages:
    """Average a subject's clean trials, as the ``estimator`` will see them."""
    recording = source.recording()
    contrasts = [on_own_channels(c, recording) for c in contrasts]
    if is_set(source.overlap):
        _, recording = replace(estimator, overlap=source.overlap)._fit_overlap(recording, contrasts)
    plan, trials = settle(recording, contrasts, estimator.picks, estimator.h_freq)
    trials, grid, differences = trials.select(trials.clean), plan.frame.grid, {}
    data = trials.data * plan.frame.scales[:, None, None]
    for (name, target), labels in zip(plan.targets.items(), trials.labels.T, strict=True):
        own = advance(data, grid, trials.delays[:, target.clock]) if target.clock else data
        a, b = (labels == side for side in (1, -1))
        wave = own[:, a].mean(axis=1) - own[:, b].mean(axis=1)
        count = 1 / (1 / a.sum() + 1 / b.sum())
        differences[name] = Waves(wave, plan.frame.ch_names, grid.times - target.origin, count)
    parts = [data[:, start::N_PARTS].mean(axis=1) for start in range(min(N_PARTS, data.shape[1]))]
    return Averages(
        parts=np.stack(parts, axis=1),
        times=grid.times,
        info=plan.info,
        baseline=recording.baseline,
        differences=differences,
        key=float(np.sort(trials.keys[:, 0]).sum()),
    )


def pool_differences(subjects: list[Averages], name: str) -> list[list[Waves | None]]:
    """Give each subject the mean difference of all others, and of those `before` it."""
    order = sorted(
        (i for i, x in enumerate(subjects) if name in x.differences), key=lambda i: subjects[i].key
    )
    waves = [subjects[i].differences[name] for i in order]
    pooled: list[list[Waves | None]] = [[None, None] for _ in subjects]
    if len(waves) < 2:
        return pooled
    names = list(dict.fromkeys(n for x in waves for n in x.ch_names))
    step = min(x.times[1] - x.times[0] for x in waves)
    times = np.arange(
        min(x.times[0] for x in waves), max(x.times[-1] for x in waves) + step / 2, step
    )
    sums = np.zeros((len(waves), 2, len(names), len(times)))  # of the waves, and of their weights
    for total, x in zip(sums, waves, strict=True):
        inside = abs(times - np.clip(times, *x.times[[0, -1]])) < step
        picks = indices(names, x.ch_names)
        total[1, picks] = x.count * inside
        total[0, picks] = total[1, picks] * interpolate.CubicSpline(x.times, x.data, axis=1)(times)

    def mean(total: Array) -> Waves | None:
        known = total[1].max(axis=1) > 1e-6
        data = total[0, known] / np.maximum(total[1, known], 1e-6)
        return (
            Waves(data, np.array(names)[known].tolist(), times, total[1].max())
            if known.any()
            else None
        )

    everyone, n_before = sums.sum(axis=0), int(before(len(waves), [0]).sum())
    earlier = sums[len(sums) - n_before :].sum(axis=0)
    for place, index in enumerate(order):
        pooled[index] = [mean(everyone - sums[place]), mean(earlier)]
        earlier = earlier + sums[place] - sums[place - n_before]
    return pooled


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
    subjects: list[Averages], components: Any, h_freq: float | None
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
        interpolate.CubicSpline(x.times, x.parts[indices(x.info.ch_names, names)], axis=2)(times)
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
