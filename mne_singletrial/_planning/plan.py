"""What is settled before any method runs: channels, clean trials, band and components."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._checks import TooFewTrialsError
from .._core import Array
from .._core.noise.background import span, spatial_moments
from .._core.problem import Problem, Target, Trials
from .._io.channels import indices, measure_unit, pick_names
from .._io.components import Component, as_list, check_components
from .._io.design import Design
from .._io.recording import Recording
from .._messages import warn
from .designs import Waves, find_origins, make_target, placed, read_delays, read_labels
from .frame import Frame, make_frame
from .noise_cov import NoiseLike, background
from .references import check_space, check_status
from .search import find_components, response_times
from .survey import MIN_TRIALS, Screening, Survey

SIGNIFICANCE = 0.002  # for a component, after allowing for the search that found it
CONTRAST_SIGNIFICANCE = 0.01  # for a contrast, whose one test is fixed beforehand


@dataclass(frozen=True)
class Plan:
    """How a fit sees a recording."""

    frame: Frame  # of the adaptive model
    output: Frame  # of the estimates; the published variants have a wider band
    info: mne.Info  # of the frame's channels
    components: list[Component]  # complete
    targets: dict[str, Target]  # of the components that have a usable channel
    levels: dict[str, float]  # the p value below which each counts as present
    origins: dict[str, float]  # see `find_origins`
    moments: Array  # (n_channels, n_channels), of the clean trials
    keys: Array  # their fingerprints
    design: Design | None

    @property
    def span(self) -> Array:
        """Orthonormal rows that span the data, shape (rank, n_channels)."""
        return span(self.moments)[1]

    def read(self, recording: Recording) -> Trials:
        """Bring any recording that is like the fitted one to the output's grid."""
        self.frame.check(recording)
        check_status(self.info, recording.info)
        survey = Survey.of(recording, self.frame.ch_names)
        survey.report()
        trials = self.output.read(recording, survey)
        # Trials that look like artefacts may only be in another reference.
        shown = trials.clean if 2 * trials.clean.sum() > trials.present.sum() else trials.present
        if np.any(shown & (trials.find(self.keys) < 0)):
            data = self.narrow(trials.select(shown)).data
            n_samples = (
                len(self.keys) * data.shape[2],
                data[0].size * (trials.clean.any() or shown.sum() >= MIN_TRIALS),
            )
            check_space(self.info, self.moments, recording.info, data, n_samples)
        delays = read_delays(self.components, recording, self.origins)
        return replace(trials, delays=delays, design=design_matrix(self.design, recording))

    def narrow(self, trials: Trials) -> Trials:
        """Bring trials from the output's grid to the adaptive model's."""
        return replace(trials, data=self.output.grid.resample(trials.data, self.frame.grid))

    def problem(
        self, frame: Frame, trials: Trials, recording: Recording, noise_cov: NoiseLike, refine: bool
    ) -> Problem:
        """Pose the clean ones of ``trials``, which are on ``frame``, to the mathematics."""
        clean = trials.select(trials.clean)
        noise = background(noise_cov, recording, frame, clean.data, refine)
        targets = list(self.targets.values())
        terms = self.design.terms if self.design else np.zeros(0, int)
        return Problem(clean, noise, frame.grid, targets, frame.grid_baseline, terms)

    def pooled(
        self, waves: dict[str, list[Waves | None]]
    ) -> dict[int, list[tuple[Array, float] | None]]:
        """Bring other subjects' differences to the frame, if they have the component's channels."""

        def placed(target: Target, others: Waves | None) -> tuple[Array, float] | None:
            if others is None or not set(others.ch_names) >= set(
                np.array(self.frame.ch_names)[target.row > 0]
            ):
                return None
            return others.on(self.frame, target.origin), others.count

        pairs = enumerate(self.targets.items())
        return {
            i: [placed(x, each) for each in waves[name]] for i, (name, x) in pairs if name in waves
        }

    def channels(self, name: str) -> list[str]:
        """Give the fitted channels of a component."""
        return [self.frame.ch_names[i] for i in np.flatnonzero(self.targets[name].row)]

    def scale(self, name: str) -> float:
        """Give the factor from a component's values in the model to SI units."""
        return float(self.targets[name].row @ self.frame.scales)

    def unit(self, name: str) -> tuple[str, float]:
        """Give the unit of a component's amplitudes, and the factor from SI to it."""
        return measure_unit(self.info, self.channels(name), self.scale(name))

    def display_factor(self, name: str) -> float:
        """Give the factor from a component's values in the model to its `unit`."""
        return self.scale(name) * self.unit(name)[1]


def design_matrix(design: Design | None, recording: Recording) -> Array:
    """Return `Trials.design`."""
    if design is None:
        return np.zeros((len(recording), 0))
    return design.matrix(recording.table)


def screen(
    recording: Recording, picked: list[str], components: list[Component]
) -> tuple[Survey, Screening]:
    """Find the usable channels and the clean trials, of which there must be enough."""
    if len(recording.times) < 8:
        raise ValueError(f"The epochs have only {len(recording.times)} samples. Make them longer.")
    survey = Survey.of(recording, picked).usable()
    survey.report()
    n_clean = 0
    if survey.present.any():
        screening = Screening.fit(recording, survey, components)
        n_clean = screening.clean(recording, survey).sum()
    if n_clean < MIN_TRIALS:
        raise TooFewTrialsError(
            f"Too few trials to fit: {n_clean} of {len(recording)} are usable, and at least "
            f"{MIN_TRIALS} are needed. Pass more trials, or mark bad channels."
        )
    return survey, screening


def settle(
    recording: Recording,
    components: Any,
    picks: Any,
    h_freq: float | None = None,
    most: float = np.inf,
    wider: bool = False,
    predictors: Any = None,
) -> tuple[Plan, Trials]:
    """Plan a fit of up to ``most`` hertz, and read its trials.

    The output's band may be ``wider`` than the model's. ``predictors`` is the option ``design``.
    """
    picked = pick_names(recording.info, picks)
    given = as_list([] if components is None else components)
    origins = find_origins(given, recording)
    here = [placed(component, origins) for component in given]
    check_components(here, recording, picked)
    survey, screening = screen(recording, picked, here)
    names, frame = survey.ch_names, make_frame(recording, survey, screening, here, h_freq, most)
    output = frame.widen(most) if wider else frame
    trials = replace(output.read(recording, survey), delays=read_delays(given, recording, origins))
    clean, times = trials.select(trials.clean), frame.grid.times
    logger.info(
        f"Fitting {len(clean.keys)} of {len(recording)} trials on {len(names)} channels, "
        f"up to {0.5 / frame.grid.step:.0f} Hz"
    )
    data = output.grid.resample(clean.data, frame.grid)
    moments = spatial_moments(data)
    if not frame.baseline.any():
        data = data - np.median(data, axis=-1, keepdims=True)
    if components is None and not (
        given := find_components(data, times, response_times(recording, times), names)
    ):
        warn(
            "The average has no clear peak, so no latencies were measured. If you know "
            "where the response is, pass `components`."
        )
    completed, targets, clean = [], {}, replace(clean, data=data)
    target_labels = []
    for component in given:
        timed = np.isfinite(trials.delays[:, [None, *origins].index(component.lock)])
        own = read_labels(component, recording, trials.clean & timed)
        component, target = make_target(
            component, recording, frame, clean, own[trials.clean], origins
        )
        completed.append(component)
        if target:
            targets[component.name] = target
            target_labels.append(own)
    levels = {
        c.name: (CONTRAST_SIGNIFICANCE if c.contrast else SIGNIFICANCE)
        / (1 if c.ch_name else len(names))
        / (1 if c.polarity else 2)
        for c in given
    }
    info = mne.pick_info(recording.info, indices(recording.ch_names, names))
    design = None
    if predictors is not None:
        design = Design.fit(predictors, recording.table, trials.clean)
    plan = Plan(
        frame, output, info, completed, targets, levels, origins, moments, clean.keys, design
    )
    labels = np.reshape(target_labels, (-1, len(recording))).T
    return plan, replace(trials, labels=labels, design=design_matrix(design, recording))
