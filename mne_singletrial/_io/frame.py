"""The channels, scales, baseline and band on which a model works."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._checks import listing
from .._core import Array
from .._core.bases import Grid
from .._core.noise.artifacts import Screen, bridge, stimulation
from .._core.problem import Trials
from .._core.response.average import bandwidth
from .._messages import warn
from .channels import indices
from .components import Component, window
from .recording import Recording
from .survey import Survey

MAX_TIMES = 2048  # samples in the working band
MAX_MATRIX_VALUES = 2**27  # channels x those samples squared: 1 GiB for each set of matrices


@dataclass(frozen=True)
class Frame:
    """The channels, scales and times on which a model works."""

    ch_names: list[str]
    scales: Array  # (n_channels,), SI units for each unit of the model
    screen: Screen
    baseline: Array  # (n_samples,), weights whose sum is 1, or 0 where there is no baseline
    native: Grid
    grid: Grid
    gap: slice  # samples that are bridged, since they hold a stimulation artefact

    @property
    def rebase(self) -> Array:
        """The matrix that removes the baseline's mean from trials on the grid."""
        weights = self.grid.interpolator(self.native.times) @ self.baseline
        return np.eye(self.grid.size) - weights[:, None]

    def check(self, recording: Recording) -> None:
        """Refuse Epochs that lack a channel or have other times."""
        if missing := [name for name in self.ch_names if name not in recording.ch_names]:
            raise ValueError(
                f"The Epochs lack channels that the model was fitted on: {listing(missing)}. "
                "Fit again on the channels that both have."
            )
        own, other = self.native, recording.grid
        if own.size != other.size or abs(own.times - other.times).max() > 0.51 * own.step:
            old, new = (
                f"{g.size} samples from {g.start:g} s at {1 / g.step:g} Hz" for g in (own, other)
            )
            raise ValueError(
                f"The Epochs have other times ({new}) than the model was fitted on ({old}). "
                "Crop and resample both alike."
            )

    def read(self, recording: Recording, survey: Survey) -> Trials:
        """Bring a recording to the grid. Missing trials hold the average of the others."""
        down = bridge(self.native.resampler(self.grid) - self.baseline[:, None], self.gap)
        source, data = (
            recording.data,
            np.empty((len(self.ch_names), len(recording), self.grid.size)),
        )
        with np.errstate(invalid="ignore"):
            for out, pick, scale in zip(
                data, indices(recording.ch_names, self.ch_names), self.scales, strict=True
            ):
                np.matmul(source[:, pick], down / scale, out=out)
        present = survey.present
        clean = present & self.screen.clean(survey.ranges)
        if not present.all():
            data[:, ~present] = data[:, clean].sum(axis=1, keepdims=True) / max(clean.sum(), 1)
        keys = survey.ranges.max(axis=1) + survey.ranges.min(axis=1)
        return Trials(data, present, clean, recording.events[:, 0].astype(float), keys)

    def widen(self, most: float) -> Frame:
        """Widen the band to the 128 Hz of the papers' data, if length and ``most`` hertz allow."""
        grid = self.grid
        h_freq = max(0.5 / grid.step, min(128, 320 / (grid.size * grid.step), most))
        check_size(frame := replace(self, grid=self.native.coarsen(h_freq)))
        return frame


def long_enough(mask: Array, sfreq: float) -> bool:
    """Tell whether the masked samples can serve as a baseline."""
    return bool(mask.sum() >= 16 or (mask.sum() >= 5 and mask.sum() >= 0.075 * sfreq))


def check_size(frame: Frame) -> None:
    """Refuse a grid whose matrices over time would not fit in memory."""
    n_channels, grid = len(frame.ch_names), frame.grid
    if grid.size > MAX_TIMES or n_channels * grid.size**2 > MAX_MATRIX_VALUES:
        most = min(MAX_TIMES, int(np.sqrt(MAX_MATRIX_VALUES / n_channels)))
        raise ValueError(
            f"{grid.size * grid.step:g} s at up to {0.5 / grid.step:.0f} Hz is {grid.size} "
            f"samples, above the size limit of {most} for {n_channels} channels. Crop or "
            "decimate the Epochs, pick fewer channels, or lower h_freq."
        )


def baseline_weights(recording: Recording, components: list[Component]) -> Array:
    """Weigh the samples that amplitudes are measured from, or give zeros if there are none."""
    if recording.baseline is None:
        mask = recording.samples(None, min([0.0, *(c.tmin for c in components)]))
    else:
        mask = recording.samples(*recording.baseline)
    return mask / mask.sum() if long_enough(mask, recording.info["sfreq"]) else np.zeros(len(mask))


def make_frame(
    recording: Recording,
    survey: Survey,
    screen: Screen,
    components: list[Component],
    h_freq: float | None,
) -> Frame:
    """Choose the band: 40 Hz, or more for short epochs, short windows and sharp peaks."""
    native, times = recording.grid, recording.times
    clean = survey.present & screen.clean(survey.ranges)
    with np.errstate(invalid="ignore"):  # channels outside the fit may hold anything
        average = recording.data.mean(axis=0, where=clean[:, None, None])
    average = average[indices(recording.ch_names, survey.ch_names)] / survey.scales[:, None]
    windows = [window(component, recording) for component in components]
    gap = stimulation(average, times, np.any([*windows, times > 0.03], axis=0))
    if gap.stop > gap.start:
        warn(
            f"An artefact in the average from {times[gap.start]:.4g} to "
            f"{times[gap.stop - 1]:.4g} s is bridged by a straight line. If it is a response, "
            "give it a component."
        )
        average[:, gap] = np.linspace(
            average[:, gap.start - 1], average[:, gap.stop], gap.stop - gap.start
        ).T
    if h_freq is None:
        duration = native.size * native.step
        most = 256 / duration
        least = max(40, 32 / duration, *(min(2 / (c.tmax - c.tmin), most) for c in components))
        h_freq = bandwidth(average, native, np.any(windows or [times > 0], axis=0), least, most)
    baseline = baseline_weights(recording, components)
    frame = Frame(
        survey.ch_names, survey.scales, screen, baseline, native, native.coarsen(h_freq), gap
    )
    check_size(frame)
    return frame
