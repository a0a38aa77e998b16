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
LACKING = 3 * CORRECTED  # likewise, above which new trials clearly lack the fit's baseline
DOMINANT = 0.95  # likewise; offsets are then three times as large as all else in the baseline
SAME_TIME = 0.51  # samples, by which rounding may move the times of Epochs that were cut alike
DEFAULT_BAND = 40  # Hz, which holds the usual evoked responses
MIN_CYCLES = 32  # of the band's edge in an epoch, so that a short one still has 64 samples
WINDOW_CYCLES = 2  # of the band's edge in a window, so that a short one still has 4 samples
MAX_WINDOW_CYCLES = 256  # in an epoch: the most that a short window alone may ask for
PUBLISHED_BAND = 128  # Hz, that of the papers' data
PUBLISHED_CYCLES = 320  # in an epoch: the most that the band is widened to for the papers' methods
STIMULATION_END = 0.03  # s, after which a sharp wave in the average may be a response
# A baseline needs this many samples, or else fewer that last long enough.
BASELINE_SAMPLES = 16
MIN_BASELINE_SAMPLES = 5
MIN_BASELINE_DURATION = 0.075  # s


@dataclass(frozen=True)
class Frame:
    """The channels, scales and times on which a model works."""

    ch_names: list[str]
    scales: Array  # (n_channels,), SI units for each unit of the model
    screening: Screening
    baseline: Array  # (n_samples,), weights whose sum is 1, or 0 where there is no baseline
    native: Grid  # the recording's times
    grid: Grid  # the model's, which are as coarse as its band allows
    gap: slice  # samples that are bridged, since they hold a stimulation artefact
    hum: Array  # rows over the samples, which are projected out; see `locked_mains`

    @property
    def grid_baseline(self) -> Array:
        """The weights that give the baseline's mean from trials on the grid."""
        return self.native.resample(self.baseline, self.grid) * self.native.size / self.grid.size

    def check(self, recording: Recording) -> None:
        """Refuse Epochs that lack a channel or have other times."""
        missing = [name for name in self.ch_names if name not in recording.ch_names]
        if missing:
            raise ValueError(
                f"The Epochs lack channels that the model was fitted on: {listing(missing)}. "
                "Fit again on the channels that both have."
            )
        fitted = self.native
        given = recording.grid
        tolerance = SAME_TIME * fitted.step
        if fitted.size != given.size or abs(fitted.times - given.times).max() > tolerance:
            raise ValueError(
                f"The Epochs have other times ({describe(given)}) than the model was fitted on "
                f"({describe(fitted)}). Crop and resample both alike."
            )

    def read(self, recording: Recording, survey: Survey) -> Trials:
        """Return a recording's trials on the grid. Missing ones hold the clean ones' average.

        They have one clock, no labels and no design. `Plan` adds those.
        """
        n_trials = len(recording)
        baseline = self.grid_baseline
        picks = indices(recording.ch_names, self.ch_names)
        data = np.empty((len(self.ch_names), n_trials, self.grid.size))
        with np.errstate(invalid="ignore"):  # missing trials may hold anything
            for traces, pick, scale in zip(data, picks, self.scales, strict=True):
                repaired = repair(recording.data[:, pick], self.gap, self.hum)
                traces[:] = self.native.resample(repaired, self.grid)
                traces -= (traces @ baseline)[:, None]
                traces *= 1 / scale
        present = survey.present
        clean = self.screening.clean(recording, survey)
        self.report_baseline(recording, clean)
        if not present.all():
            data[:, ~present] = data[:, clean].sum(axis=1, keepdims=True) / max(clean.sum(), 1)
        return Trials(
            data=data,
            present=present,
            clean=clean,
            positions=recording.events[:, 0].astype(float),
            fingerprints=fingerprints(data),
            delays=np.zeros((n_trials, 1)),
            labels=np.zeros((n_trials, 0)),
            design=np.zeros((n_trials, 0)),
        )

    def report_baseline(self, recording: Recording, clean: Array) -> None:
        """Warn if the ``clean`` trials clearly lack the baseline that the fitted ones had."""
        if not (self.baseline.any() and clean.any()):
            return
        mask = self.baseline > 0
        if np.median(baseline_offsets(recording, mask, self.ch_names, clean)) > LACKING:
            start, stop = self.native.times[mask][[0, -1]]
            warn(
                f"The model was fitted on trials with a baseline from {start:.3g} to {stop:.3g} s, "
                "which these lack, so it is subtracted from them. Call apply_baseline on them, or "
                "fit again."
            )

    def widen(self, max_freq: float) -> Frame:
        """Return the frame with the papers' band, as far as its length and ``max_freq`` allow."""
        duration = self.grid.size * self.grid.step
        wanted = min(PUBLISHED_BAND, PUBLISHED_CYCLES / duration, max_freq)
        h_freq = max(0.5 / self.grid.step, wanted)
        frame = replace(self, grid=self.native.coarsen(h_freq))
        max_times = min(MAX_DENSE_TIMES, int(np.sqrt(MAX_DENSE_VALUES / len(self.ch_names))))
        check_size(frame, max_times, remedy="variant='adaptive', ")
        return frame


def describe(grid: Grid) -> str:
    """Return a grid's times in words, for a message."""
    return f"{grid.size} samples from {grid.start:g} s at {1 / grid.step:g} Hz"


def repair(traces: Array, gap: slice, hum: Array) -> Array:
    """Return ``traces`` (n_rows, n_samples) with the ``gap`` bridged and the ``hum`` taken out."""
    traces = bridge(traces, gap)
    if not len(hum):
        return traces
    return traces - traces @ hum.T @ hum


def long_enough(mask: Array, sfreq: float) -> bool:
    """Tell whether the masked samples can serve as a baseline."""
    n_samples = int(mask.sum())
    if n_samples >= BASELINE_SAMPLES:
        return True
    return bool(n_samples >= max(MIN_BASELINE_SAMPLES, MIN_BASELINE_DURATION * sfreq))


def check_size(frame: Frame, max_times: int, remedy: str = "") -> None:
    """Refuse a grid of more than ``max_times`` samples."""
    grid = frame.grid
    if grid.size > max_times:
        raise ValueError(
            f"{grid.size * grid.step:g} s at up to {0.5 / grid.step:.0f} Hz is {grid.size} "
            f"samples, above the size limit of {max_times} for {len(frame.ch_names)} channels. "
            f"Use {remedy}shorter Epochs or a lower h_freq."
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


def clean_average(recording: Recording, survey: Survey, clean: Array) -> Array:
    """Return the average (n_channels, n_samples) of the ``clean`` trials, in the model's units."""
    # A weight of 0 does not hide a NaN, so missing trials must be left out, which takes a copy.
    used = slice(None) if survey.present.all() else clean
    with np.errstate(invalid="ignore"):  # channels outside the fit may hold anything
        average = mix(clean[used] / clean.sum(), recording.data[used])
    return average[indices(recording.ch_names, survey.ch_names)] / survey.scales[:, None]


def find_artefacts(average: Array, times: Array, windows: list[Array]) -> tuple[slice, Array]:
    """Return `Frame.gap` and `Frame.hum`, from the ``average`` (n_channels, n_samples).

    ``windows`` mask the components' samples, which are never bridged.
    """
    may_be_response = np.any([*windows, times > STIMULATION_END], axis=0)
    gap = stimulation(average, times, may_be_response)
    if gap.stop > gap.start:
        warn(
            f"An artefact in the average from {times[gap.start]:.4g} to "
            f"{times[gap.stop - 1]:.4g} s is bridged by a straight line. If it is a response, "
            "give it a component."
        )
    hum = locked_mains(bridge(average, gap), times)
    if len(hum):
        logger.info("Projecting out mains hum that is locked to the events")
    return gap, hum


def choose_band(
    recording: Recording,
    ch_names: list[str],
    components: list[Component],
    clean: Array,
    average: Array,
    gap: slice,
    hum: Array,
    max_freq: float,
) -> float:
    """Return the band's edge: 40 Hz, or more for short epochs, short windows and sharp peaks.

    ``average`` (n_channels, n_samples) is that of the ``clean`` trials, before any `repair`.
    """
    native = recording.grid
    duration = native.size * native.step
    min_freq = max(DEFAULT_BAND, MIN_CYCLES / duration)
    for component in components:
        for_window = WINDOW_CYCLES / (component.tmax - component.tmin)
        min_freq = max(min_freq, min(for_window, MAX_WINDOW_CYCLES / duration))
    max_freq = min(max_freq, AUTO_TIMES / 2 / duration)

    windows = [window(component, recording) for component in components] or [recording.times > 0]
    named_channels = [channels(component) for component in components] or [[]]
    average = repair(average, gap, hum)
    h_freq = bandwidth(average, native, np.any(windows, axis=0), min_freq, max_freq)
    # Jitter blurs the average, so single trials may need a wider band.
    for inside, named in zip(windows, named_channels, strict=True):
        if not inside.any():
            continue
        largest = ch_names[np.ptp(average[:, inside], axis=1).argmax()]
        names = [name for name in named if name in ch_names] or [largest]
        traces = repair(recording.traces(names)[clean], gap, hum)
        h_freq = trial_bandwidth(traces, native, inside, h_freq, max_freq / np.sqrt(2))
    return h_freq


def make_frame(
    recording: Recording,
    survey: Survey,
    screening: Screening,
    components: list[Component],
    h_freq: float | None,
    max_freq: float,
) -> Frame:
    """Return a recording's frame. Without ``h_freq``, a band of up to ``max_freq`` is chosen."""
    ch_names = survey.ch_names
    clean = screening.clean(recording, survey)
    average = clean_average(recording, survey, clean)
    windows = [window(component, recording) for component in components]
    gap, hum = find_artefacts(average, recording.times, windows)
    if h_freq is None:
        h_freq = choose_band(recording, ch_names, components, clean, average, gap, hum, max_freq)
    frame = Frame(
        ch_names=ch_names,
        scales=survey.scales,
        screening=screening,
        baseline=baseline_weights(recording, components, ch_names, clean),
        native=recording.grid,
        grid=recording.grid.coarsen(h_freq),
        gap=gap,
        hum=hum,
    )
    check_size(frame, MAX_TIMES)
    return frame
