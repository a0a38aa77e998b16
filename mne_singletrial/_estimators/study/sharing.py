"""What a study's subjects share: their components, and what they show of each contrast."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from scipy import interpolate

from ..._checks import listing
from ..._core import Array
from ..._core.bases import advance
from ..._core.matched.contrasts import before
from ..._io.channels import indices
from ..._io.components import Component, as_list, channels
from ..._io.recording import Recording, read
from ..._messages import warn
from ..._planning.designs import Waves
from ..._planning.plan import settle
from ..._planning.timeline import is_set
from ..estimator import Estimator
from .cohort import Subject

N_PARTS = 8  # averages of each subject, whose scatter shows the noise of the grand average
NO_WEIGHT = 1e-6  # trials: what rounding may leave of a sum of weights that has been taken back
MIN_SAMPLES = 8  # in time, as for any fit


def on_own_channels(component: Component, recording: Recording) -> Component:
    """Return the component with those channels of its region that a subject has."""
    wanted = channels(component)
    present = [name for name in wanted if name in recording.ch_names]
    lacking = [name for name in wanted if name not in recording.ch_names]
    if not present or not lacking:
        return component
    warn(f"{component.name} is measured without {listing(lacking)}, which these Epochs lack.")
    return replace(component, ch_name=present)


@dataclass(frozen=True, kw_only=True)
class Averages:
    """What a study needs of a subject before any is fitted, in SI units."""

    parts: Array  # (n_channels, n_parts, n_times), each the average of every eighth clean trial
    times: Array  # (n_times,)
    info: mne.Info
    baseline: tuple[float, float] | None
    differences: dict[str, Waves]  # the difference wave of each contrast, by name
    sort_key: float  # orders the subjects by their data, whatever their labels


def average_subject(estimator: Estimator, contrasts: list[Component], subject: Subject) -> Averages:
    """Average a subject's clean trials, as the ``estimator`` will see them."""
    recording = subject.recording()
    contrasts = [on_own_channels(contrast, recording) for contrast in contrasts]
    if is_set(subject.overlap):
        estimator = replace(estimator, overlap=subject.overlap)
        _, recording = estimator._fit_overlap(recording, contrasts)
    plan, trials = settle(recording, contrasts, estimator.picks, estimator.h_freq)
    trials = trials.select(trials.clean)
    grid = plan.frame.grid
    data = trials.data * plan.frame.scales[:, None, None]

    differences = {}
    for (name, target), labels in zip(plan.targets.items(), trials.labels.T, strict=True):
        aligned = data
        if target.lock_index:
            aligned = advance(data, grid, trials.delays[:, target.lock_index])
        first = labels == 1
        second = labels == -1
        wave = aligned[:, first].mean(axis=1) - aligned[:, second].mean(axis=1)
        count = 1 / (1 / first.sum() + 1 / second.sum())  # trials in an average as noisy as this
        differences[name] = Waves(wave, plan.frame.ch_names, grid.times - target.origin, count)

    n_parts = min(N_PARTS, data.shape[1])
    parts = [data[:, start::N_PARTS].mean(axis=1) for start in range(n_parts)]
    return Averages(
        parts=np.stack(parts, axis=1),
        times=grid.times,
        info=plan.info,
        baseline=recording.baseline,
        differences=differences,
        sort_key=float(np.sort(trials.fingerprints[:, 0]).sum()),
    )


def weighted(waves: Waves, ch_names: list[str], times: Array, step: float) -> Array:
    """Return a subject's term in a weighted mean of waves, on common channels and times.

    The shape is (2, n_channels, n_times): the wave times its weight, and that weight. The weight is
    0 at the channels that the subject lacks, and a ``step`` or more beyond its times.
    """
    is_covered = abs(times - np.clip(times, waves.times[0], waves.times[-1])) < step
    picks = indices(ch_names, waves.ch_names)
    weights = np.zeros((len(ch_names), len(times)))
    weights[picks] = waves.count * is_covered
    values = np.zeros_like(weights)
    values[picks] = interpolate.CubicSpline(waves.times, waves.data, axis=1)(times)
    return np.array([weights * values, weights])


def weighted_mean(total: Array, ch_names: list[str], times: Array) -> Waves | None:
    """Return the mean wave from a sum of `weighted` terms, or None if that has no weight."""
    sums, weights = total
    is_known = weights.max(axis=1) > NO_WEIGHT
    if not is_known.any():
        return None
    mean = sums[is_known] / np.maximum(weights[is_known], NO_WEIGHT)
    return Waves(mean, np.array(ch_names)[is_known].tolist(), times, weights.max())


def pool_differences(subjects: list[Averages], name: str) -> list[list[Waves | None]]:
    """Return, for each subject, two means of other subjects' difference waves of a contrast.

    The first is over all others. The second is over those `before` it in a circle, so that no two
    subjects inform each other. Both are None without other subjects.
    """
    means: list[list[Waves | None]] = [[None, None] for _ in subjects]
    circle = [index for index, subject in enumerate(subjects) if name in subject.differences]
    circle.sort(key=lambda index: subjects[index].sort_key)
    waves = [subjects[index].differences[name] for index in circle]
    if len(waves) < 2:
        return means

    ch_names = list(dict.fromkeys(ch_name for wave in waves for ch_name in wave.ch_names))
    start = min(wave.times[0] for wave in waves)
    stop = max(wave.times[-1] for wave in waves)
    step = min(wave.times[1] - wave.times[0] for wave in waves)
    times = np.arange(start, stop + step / 2, step)
    terms = np.array([weighted(wave, ch_names, times, step) for wave in waves])

    # Running sums keep the cost linear in the number of subjects.
    everyone = terms.sum(axis=0)
    n_before = int(before(len(waves), [0]).sum())
    earlier = terms[len(terms) - n_before :].sum(axis=0)
    for place, index in enumerate(circle):
        others = everyone - terms[place]
        means[index] = [weighted_mean(total, ch_names, times) for total in (others, earlier)]
        earlier = earlier + terms[place] - terms[place - n_before]
    return means


def is_complete(component: Component) -> bool:
    """Tell whether a component has its polarity and its channel."""
    return bool(component.polarity and component.ch_name)


def is_open(components: Any) -> bool:
    """Tell whether the data must choose components, or a polarity or a channel of one."""
    incomplete = [c for c in as_list(components or []) if not is_complete(c)]
    special = [c.name for c in incomplete if c.contrast or c.template is not None or c.lock]
    if special:
        raise ValueError(
            f"In a Study, {listing(special)} needs its polarity and its ch_name, so that it is the "
            "same in every subject. Give both."
        )
    return components is None or bool(incomplete)


def grand_recording(subjects: list[Averages]) -> Recording:
    """Return all subjects' partial averages as trials, on the channels and times that all have."""
    first = subjects[0]
    ch_names = [
        name
        for name in first.info.ch_names
        if all(name in subject.info.ch_names for subject in subjects)
    ]
    start = max(subject.times[0] for subject in subjects)
    stop = min(subject.times[-1] for subject in subjects)
    step = min(subject.times[1] - subject.times[0] for subject in subjects) / 2
    times = step * np.arange(np.ceil(start / step), stop / step)
    if not ch_names or len(times) < MIN_SAMPLES:
        raise ValueError(
            "The subjects share no channels or no times to find components on. Give each "
            "its polarity and ch_name."
        )
    parts = []
    for subject in subjects:
        picks = indices(subject.info.ch_names, ch_names)
        parts.append(interpolate.CubicSpline(subject.times, subject.parts[picks], axis=2)(times))
    data = np.concatenate(parts, axis=1).swapaxes(0, 1)
    info = mne.create_info(ch_names, 1 / step, first.info.get_channel_types(ch_names))
    epochs = mne.EpochsArray(data, info, tmin=times[0], verbose="error")
    epochs.baseline = first.baseline
    return read(epochs)


def shared_components(
    subjects: list[Averages], components: Any, h_freq: float | None
) -> list[Component]:
    """Return the components, with whatever the user left open chosen on the grand average."""
    recording = grand_recording(subjects)
    if components is None:
        plan, _ = settle(recording, None, "all", h_freq)
        return plan.components

    def completed(component: Component) -> Component:
        if is_complete(component):
            return component
        lacking = [name for name in channels(component) if name not in recording.ch_names]
        if lacking:
            raise ValueError(
                f"Not every subject has a good {listing(lacking)}. Give {component.name} its "
                "polarity."
            )
        plan, _ = settle(recording, component, "all", h_freq)
        return plan.components[0]

    return [completed(component) for component in as_list(components)]
