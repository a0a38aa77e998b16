"""What is settled before any method runs: channels, clean trials, band and components."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._core import Array
from .._core.noise.artifacts import fit_screen
from .._core.noise.background import span, spatial_moments
from .._core.problem import Problem, Target, Trials
from .._messages import warn
from .channels import channel_unit, indices, pick_names
from .components import Component, as_list, check_components, complete, find_components, target
from .frame import Frame, make_frame
from .noise_cov import NoiseLike, background
from .recording import Recording
from .survey import Survey

MIN_TRIALS = 5
SIGNIFICANCE = 0.002  # for a component, after allowing for the search that found it


class TooFewTrialsError(ValueError):
    """Too few trials are left to fit."""


@dataclass(frozen=True)
class Plan:
    """How a fit sees a recording."""

    frame: Frame  # of the adaptive model
    output: Frame  # of the estimates; the published variants have a wider band
    info: mne.Info  # of the frame's channels
    components: list[Component]  # complete
    targets: dict[str, Target]  # of the components that have a usable channel
    levels: dict[str, float]  # the p value below which each counts as present
    span: Array  # (rank, n_channels), orthonormal rows that span the data

    def read(self, recording: Recording) -> Trials:
        """Bring any recording with the fitted channels and times to the output's grid."""
        self.frame.check(recording)
        survey = Survey.of(recording, self.frame.ch_names)
        survey.report()
        return self.output.read(recording, survey)

    def narrow(self, trials: Trials) -> Trials:
        """Bring trials from the output's grid to the adaptive model's."""
        return replace(trials, data=self.output.grid.resample(trials.data, self.frame.grid))

    def problem(
        self, frame: Frame, trials: Trials, recording: Recording, noise_cov: NoiseLike, refine: bool
    ) -> Problem:
        """Pose the clean ones of ``trials``, which are on ``frame``, to the mathematics."""
        clean = trials.select(trials.clean)
        noise = background(noise_cov, recording, frame, clean.data, refine)
        return Problem(clean, noise, frame.grid, list(self.targets.values()), frame.rebase)

    def channels(self, name: str) -> list[str]:
        """Give the fitted channels of a component."""
        return [self.frame.ch_names[i] for i in np.flatnonzero(self.targets[name].row)]

    def scale(self, name: str) -> float:
        """Give the factor from a component's values in the model to SI units."""
        return float(self.targets[name].row @ self.frame.scales)

    def display_factor(self, name: str) -> float:
        """Give the factor from a component's values in the model to its display unit."""
        return self.scale(name) * channel_unit(self.info, self.channels(name))[1]


def settle(
    recording: Recording,
    components: Any,
    picks: Any,
    h_freq: float | None = None,
    wider: float | None = None,
) -> tuple[Plan, Trials]:
    """Plan a fit, and read its trials. The output's band may be widened to ``wider`` hertz."""
    picked, given = (
        pick_names(recording.info, picks),
        as_list([] if components is None else components),
    )
    check_components(given, recording, picked)
    if len(recording.times) < 8:
        raise ValueError(f"The epochs have only {len(recording.times)} samples. Make them longer.")
    survey = Survey.of(recording, picked).usable()
    survey.report()
    clean = survey.present
    if clean.any():
        screen = fit_screen(survey.ranges[clean])
        clean &= screen.clean(survey.ranges)
    if clean.sum() < MIN_TRIALS:
        raise TooFewTrialsError(
            f"Too few trials to fit: {clean.sum()} of {len(clean)} are usable, and at least "
            f"{MIN_TRIALS} are needed. Pass more trials, or mark bad channels."
        )
    names, frame = survey.ch_names, make_frame(recording, survey, screen, given, h_freq)
    logger.info(
        f"Fitting {clean.sum()} of {len(clean)} trials on {len(names)} channels, "
        f"up to {0.5 / frame.grid.step:.0f} Hz"
    )
    output = frame.widen(wider) if wider else frame
    trials = output.read(recording, survey)
    data, times = output.grid.resample(trials.select(clean).data, frame.grid), frame.grid.times
    vectors = span(spatial_moments(data))[1]
    if not frame.baseline.any():
        data = data - np.median(data, axis=-1, keepdims=True)
    if components is None:
        given = find_components(data, times, names)
        if not given:
            warn(
                "The average has no clear peak, so no latencies were measured. If you know "
                "where the response is, pass `components`."
            )
    completed = [complete(component, data, times, names) for component in given]
    targets = {c.name: t for c in completed if (t := target(c, recording, names))}
    levels = {
        c.name: SIGNIFICANCE / (1 if c.ch_name else len(names)) / (1 if c.polarity else 2)
        for c in given
    }
    info = mne.pick_info(recording.info, indices(recording.ch_names, names))
    return Plan(frame, output, info, completed, targets, levels, vectors), trials
