"""The channels, scales, baseline and band on which a model works."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from mne.utils import logger

from .._checks import listing
from .._core import Array
from .._core.bases import Grid
from .._core.noise.artifacts import bridge, locked_mains, stimulation
from .._core.noise.background import mix
from .._core.problem import Trials, fingerprints
from .._core.response.average import bandwidth, trial_bandwidth
from .._io.channels import indices
from .._io.components import Component, channels, window
from .._io.recording import Recording
from .._messages import warn
from .survey import Screening, Survey

MAX_TIMES = 2**14  # samples in the working band: over three minutes at 40 Hz
AUTO_TIMES = 2048  # the most that the band is widened to without being asked
# The papers' matrices over time are dense.
MAX_DENSE_TIMES = 2048
MAX_DENSE_VALUES = 2**27  # channels x samples squared: 1 GiB for each set of matrices
# The mean that a corrected baseline may keep, relative to its RMS. Low-pass filtering or resampling
# after the correction leaves about 0.02.
CORRECTED = 0.05
DOMINANT = 0.95  # likewise; offsets are then three times as large as all else in the baseline


@dataclass(frozen=True)
class Frame:
    """The channels, scales and times on which a model works."""

    ch_names: list[str]
    scales: Array  # (n_channels,), SI units for each unit of the model
    screening: Screening
    baseline: Array  # (n_samples,), weights whose sum is 1, or 0 where there is no baseline
    native: Grid
    grid: Grid
    gap: slice  # samples that are bridged, since they hold a stimulation artefact
    hum: Array  # rows over the samples, which are projected out; see `locked_mains`

    @property
    def grid_baseline(self) -> Array:
        """The weights that give the baseline's mean from trials on the grid."""
        return self.native.resample(self.baseline, self.grid) * self.native.size / self.grid.size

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
        baseline = self.grid_baseline
        data = np.empty((len(self.ch_names), len(recording), self.grid.size))
        with np.errstate(invalid="ignore"):
            for out, pick, scale in zip(
                data, indices(recording.ch_names, self.ch_names), self.scales, strict=True
            ):
                out[:] = self.native.resample(
                    repair(recording.data[:, pick], self.gap, self.hum), self.grid
                )
                out -= (out @ baseline)[:, None]
                out *= 1 / scale
        present, clean = survey.present, self.screening.clean(recording, survey)
        self.report_baseline(recording, clean)
        if not present.all():
            data[:, ~present] = data[:, clean].sum(axis=1, keepdims=True) / max(clean.sum(), 1)
        positions, none = recording.events[:, 0].astype(float), np.zeros((len(recording), 1))
        return Trials(
            data, present, clean, positions, fingerprints(data), none, none[:, :0], none[:, :0]
        )

    def report_baseline(self, recording: Recording, clean: Array) -> None:
        """Warn if the ``clean`` trials clearly lack the baseline that the fitted ones had."""
        if not (self.baseline.any() and clean.any()):
            return
        mask = self.baseline > 0
        if np.median(baseline_offsets(recording, mask, self.ch_names, clean)) > 3 * CORRECTED:
            start, stop = self.native.times[mask][[0, -1]]
            warn(
                f"The model was fitted on trials with a baseline from {start:.3g} to {stop:.3g} s, "
                "which these lack, so it is subtracted from them. Call apply_baseline on them, or "
                "fit again."
            )

    def widen(self, most: float) -> Frame:
        """Widen the band to the 128 Hz of the papers' data, if length and ``most`` hertz allow."""
        grid = self.grid
        h_freq = max(0.5 / grid.step, min(128, 320 / (grid.size * grid.step), most))
        most = min(MAX_DENSE_TIMES, int(np.sqrt(MAX_DENSE_VALUES / len(self.ch_names))))
        check_size(
            frame := replace(self, grid=self.native.coarsen(h_freq)), most, "variant='adaptive', "
        )
        return frame


def repair(rows: Array, gap: slice, hum: Array) -> Array:
    """Bridge a stimulation artefact, and take out mains hum."""
    rows = bridge(rows, gap)
    return rows - rows @ hum.T @ hum if len(hum) else rows


def long_enough(mask: Array, sfreq: float) -> bool:
    """Tell whether the masked samples can serve as a baseline."""
    return bool(mask.sum() >= 16 or (mask.sum() >= 5 and mask.sum() >= 0.075 * sfreq))


def check_size(frame: Frame, most: int, remedy: str = "") -> None:
    """Refuse a grid of more than ``most`` samples."""
    if (grid := frame.grid).size > most:
        raise ValueError(
            f"{grid.size * grid.step:g} s at up to {0.5 / grid.step:.0f} Hz is {grid.size} "
            f"samples, above the size limit of {most} for {len(frame.ch_names)} channels. Use "
            f"{remedy}shorter Epochs or a lower h_freq."
        )


def baseline_weights(
    recording: Recording, components: list[Component], ch_names: list[str], clean: Array
) -> Array:
    """Return weights (n_samples,) for the baseline that the samples have, or zeros with none.

    The samples decide, since ``epochs.baseline`` may be stale after cropping or filtering, and is
    None in corrected data that was wrapped anew. The candidate is that interval, or else the time
    before the event and all windows. It counts if the ``clean`` trials average zero over it.
    """
    if recording.baseline is None:
        mask = recording.samples(None, min([0.0, *(c.tmin for c in components)]))
    else:
        mask = recording.samples(*recording.baseline)
    if not long_enough(mask, recording.info["sfreq"]):
        return np.zeros(len(mask))
    offsets = baseline_offsets(recording, mask, ch_names, clean)
    if offsets.max() <= CORRECTED:
        return mask / mask.sum()
    if np.median(offsets) > DOMINANT:
        warn(
            "The trials are not baseline-corrected, and their offsets are far larger than their "
            "activity. Amplitudes, onsets and areas count from zero, so they mostly show those "
            "offsets. Call apply_baseline on the Epochs, unless that is what you want."
        )
    else:
        logger.info("The samples are not baseline-corrected, so amplitudes keep their own level")
    return np.zeros(len(mask))


def baseline_offsets(recording: Recording, mask: Array, ch_names: list[str], used: Array) -> Array:
    """Return each channel's RMS over the ``used`` trials of their mean in the masked samples.

    It is relative to the RMS of those samples: 0 after a baseline correction, and at most 1.
    """
    start, stop = np.flatnonzero(mask)[[0, -1]]
    offsets = np.empty(len(ch_names))
    for place, pick in enumerate(indices(recording.ch_names, ch_names)):
        samples = recording.data[used, pick, start : stop + 1]
        size = np.sqrt(np.mean(samples**2))
        offsets[place] = np.sqrt(np.mean(samples.mean(axis=1) ** 2)) / (size + 1e-300)
    return offsets


def make_frame(
    recording: Recording,
    survey: Survey,
    screening: Screening,
    components: list[Component],
    h_freq: float | None,
    most: float,
) -> Frame:
    """Choose the band: 40 Hz, or more for short epochs, short windows and sharp peaks.

    Only ``h_freq`` can take it above ``most`` hertz.
    """
    native, times = recording.grid, recording.times
    clean = screening.clean(recording, survey)
    used = slice(None) if survey.present.all() else clean  # a weight of 0 does not hide a NaN
    with np.errstate(invalid="ignore"):  # channels outside the fit may hold anything
        average = mix(clean[used] / clean.sum(), recording.data[used])
    average = average[indices(recording.ch_names, survey.ch_names)] / survey.scales[:, None]
    windows = [window(component, recording) for component in components]
    gap = stimulation(average, times, np.any([*windows, times > 0.03], axis=0))
    if gap.stop > gap.start:
        warn(
            f"An artefact in the average from {times[gap.start]:.4g} to "
            f"{times[gap.stop - 1]:.4g} s is bridged by a straight line. If it is a response, "
            "give it a component."
        )
    if len(hum := locked_mains(bridge(average, gap), times)):
        logger.info("Projecting out mains hum that is locked to the events")
    average = repair(average, gap, hum)
    if h_freq is None:
        duration = native.size * native.step
        least = max(
            40, 32 / duration, *(min(2 / (c.tmax - c.tmin), 256 / duration) for c in components)
        )
        most, windows = min(most, AUTO_TIMES / 2 / duration), windows or [times > 0]
        h_freq = bandwidth(average, native, np.any(windows, axis=0), least, most)
        for inside, names in zip(windows, [*map(channels, components)] or [[]], strict=True):
            if inside.any():
                largest = survey.ch_names[np.ptp(average[:, inside], axis=1).argmax()]
                names = [x for x in names if x in survey.ch_names] or [largest]
                traces = repair(recording.traces(names)[clean], gap, hum)
                h_freq = trial_bandwidth(traces, native, inside, h_freq, most / np.sqrt(2))
    baseline = baseline_weights(recording, components, survey.ch_names, clean)
    frame = Frame(
        survey.ch_names,
        survey.scales,
        screening,
        baseline,
        native,
        native.coarsen(h_freq),
        gap,
        hum,
    )
    check_size(frame, MAX_TIMES)
    return frame
