"""What is settled before any method runs: channels, clean trials, band and components."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from ._adapter import Frame, Survey, indices, pick_names, samples, time_grid, view
from ._components import (
    Component,
    as_list,
    check_components,
    complete,
    find_components,
    target,
    window,
)
from ._core import Array
from ._core.artifacts import Screen, fit_screen, stimulation
from ._core.average import bandwidth
from ._core.noise import span, spatial_moments
from ._core.problem import Problem, Target, Trials
from ._noise_cov import NoiseCovariance, background, long_enough

MIN_TRIALS = 5
MAX_TIMES = 2048  # samples in the working band
MAX_MATRIX_VALUES = 2**27  # channels x those samples squared: 1 GiB for each set of matrices
SIGNIFICANCE = 0.002  # for a component, after allowing for the search that found it


class TooFewTrialsError(ValueError):
    """Too few trials are left to fit."""


@dataclass(frozen=True)
class Setup:
    """How a fit sees Epochs."""

    frame: Frame
    info: mne.Info  # of the frame's channels
    components: list[Component]  # complete
    targets: dict[str, Target]  # of the components that have a usable channel
    levels: dict[str, float]  # the p value below which each counts as present
    span: Array  # (rank, n_channels), orthonormal rows that span the data

    def problem(
        self, epochs: mne.BaseEpochs, trials: Trials, noise_cov: Any, refine: bool
    ) -> Problem:
        """Pose the clean ones of ``trials`` to the mathematics."""
        clean = trials.select(trials.clean)
        noise = background(noise_cov, epochs, self.frame, clean.data, refine)
        return Problem(
            clean, noise, self.frame.grid, list(self.targets.values()), self.frame.rebase
        )

    def widen(self, noise_cov: Any) -> Setup:
        """Widen the band to the 128 Hz of the papers' data, if length and ``noise_cov`` allow."""
        grid = self.frame.grid
        most = noise_cov.sfreq / 2 if isinstance(noise_cov, NoiseCovariance) else np.inf
        h_freq = max(0.5 / grid.step, min(128, 320 / (grid.size * grid.step), most))
        frame = replace(self.frame, grid=self.frame.native.coarsen(h_freq))
        check_size(frame)
        return replace(self, frame=frame)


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


def baseline_weights(epochs: mne.BaseEpochs, components: list[Component]) -> Array:
    """Weigh the samples that amplitudes are measured from, or give zeros if there are none."""
    if epochs.baseline is None:
        mask = samples(epochs, None, min([0.0, *(c.tmin for c in components)]))
    else:
        mask = samples(epochs, *epochs.baseline)
    return mask / mask.sum() if long_enough(mask, epochs.info["sfreq"]) else np.zeros(len(mask))


def make_frame(
    epochs: mne.BaseEpochs,
    survey: Survey,
    screen: Screen,
    components: list[Component],
    h_freq: float | None,
    notes: list[str],
) -> Frame:
    """Choose the band: 40 Hz, or more for short epochs, short windows and sharp peaks."""
    native, times = time_grid(epochs), epochs.times
    clean = survey.present & screen.clean(survey.ranges)
    with np.errstate(invalid="ignore"):  # channels outside the fit may hold anything
        average = view(epochs).mean(axis=0, where=clean[:, None, None])
    average = average[indices(epochs.ch_names, survey.ch_names)] / survey.scales[:, None]
    windows = [window(component, epochs) for component in components]
    gap = stimulation(average, times, np.any([*windows, times > 0.03], axis=0))
    if gap.stop > gap.start:
        notes.append(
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
    baseline = baseline_weights(epochs, components)
    frame = Frame(
        survey.ch_names, survey.scales, screen, baseline, native, native.coarsen(h_freq), gap
    )
    check_size(frame)
    return frame


def prepare(
    epochs: mne.BaseEpochs,
    components: Any,
    picks: Any,
    h_freq: float | None,
    positions: Array,
    notes: list[str],
) -> tuple[Setup, Survey, Trials]:
    """Settle a fit on loaded Epochs, and read them."""
    picked, given = (
        pick_names(epochs.info, picks),
        as_list([] if components is None else components),
    )
    check_components(given, epochs, picked)
    if len(epochs.times) < 8:
        raise ValueError(f"The epochs have only {len(epochs.times)} samples. Make them longer.")
    survey = Survey.of(epochs, picked).usable(notes)
    survey.report(notes)
    clean = survey.present
    if clean.any():
        screen = fit_screen(survey.ranges[clean])
        clean &= screen.clean(survey.ranges)
    if clean.sum() < MIN_TRIALS:
        raise TooFewTrialsError(
            f"Too few trials to fit: {clean.sum()} of {len(clean)} are usable, and at least "
            f"{MIN_TRIALS} are needed. Pass more trials, or mark bad channels."
        )
    names, frame = survey.ch_names, make_frame(epochs, survey, screen, given, h_freq, notes)
    logger.info(
        f"Fitting {clean.sum()} of {len(clean)} trials on {len(names)} channels, "
        f"up to {0.5 / frame.grid.step:.0f} Hz"
    )
    trials = frame.read(epochs, survey, positions)
    data, times = trials.select(clean).data, frame.grid.times
    vectors = span(spatial_moments(data))[1]
    if not frame.baseline.any():
        data = data - np.median(data, axis=-1, keepdims=True)
    if components is None:
        given = find_components(data, times, names)
        if not given:
            notes.append(
                "The average has no clear peak, so no latencies were measured. If you know "
                "where the response is, pass `components`."
            )
    completed = [complete(component, data, times, names) for component in given]
    targets = {c.name: t for c in completed if (t := target(c, epochs, names))}
    levels = {
        c.name: SIGNIFICANCE / (1 if c.ch_name else len(names)) / (1 if c.polarity else 2)
        for c in given
    }
    info = mne.pick_info(epochs.info, indices(epochs.ch_names, names))
    return Setup(frame, info, completed, targets, levels, vectors), survey, trials
