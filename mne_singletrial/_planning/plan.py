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

MIN_SAMPLES = 8  # in an epoch: fewer cannot hold both a peak and some noise to judge it by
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
    significance: dict[str, float]  # the p value below which each counts as present
    origins: dict[str, float]  # see `find_origins`
    moments: Array  # (n_channels, n_channels), of the clean trials
    fingerprints: Array  # their fingerprints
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
        self.check_reference(recording, trials)
        delays = read_delays(self.components, recording, self.origins)
        return replace(trials, delays=delays, design=design_matrix(self.design, recording))

    def check_reference(self, recording: Recording, trials: Trials) -> None:
        """Compare the space that new trials span with the fitted one, as a reference changes it."""
        # Trials that look like artefacts may only be in another reference.
        mostly_clean = 2 * trials.clean.sum() > trials.present.sum()
        compared = trials.clean if mostly_clean else trials.present
        is_new = trials.find(self.fingerprints) < 0
        if not np.any(compared & is_new):
            return
        data = self.narrow(trials.select(compared)).data
        _, n_trials, n_times = data.shape
        n_fitted_samples = len(self.fingerprints) * n_times
        # A few artefacts alone say nothing of the reference.
        is_informative = trials.clean.any() or n_trials >= MIN_TRIALS
        n_new_samples = n_trials * n_times if is_informative else 0
        n_samples = n_fitted_samples, n_new_samples
        check_space(self.info, self.moments, recording.info, data, n_samples)

    def narrow(self, trials: Trials) -> Trials:
        """Bring trials from the output's grid to the adaptive model's."""
        return replace(trials, data=self.output.grid.resample(trials.data, self.frame.grid))

    def problem(
        self, frame: Frame, trials: Trials, recording: Recording, noise_cov: NoiseLike, refine: bool
    ) -> Problem:
        """Return what a method learns from: the clean ones of ``trials``, on ``frame``."""
        clean = trials.select(trials.clean)
        noise = background(noise_cov, recording, frame, clean.data, refine)
        targets = list(self.targets.values())
        terms = self.design.terms if self.design else np.zeros(0, int)
        return Problem(clean, noise, frame.grid, targets, frame.grid_baseline, terms)

    def pooled(
        self, waves: dict[str, list[Waves | None]]
    ) -> dict[int, list[tuple[Array, float] | None]]:
        """Bring other subjects' differences to the frame, if they have the component's channels."""

        def on_frame(target: Target, others: Waves | None) -> tuple[Array, float] | None:
            needed = np.array(self.frame.ch_names)[target.channel_weights > 0]
            if others is None or not set(needed) <= set(others.ch_names):
                return None
            return others.on(self.frame, target.origin), others.count

        return {
            index: [on_frame(target, others) for others in waves[name]]
            for index, (name, target) in enumerate(self.targets.items())
            if name in waves
        }

    def channels(self, name: str) -> list[str]:
        """Return the fitted channels of a component."""
        return [self.frame.ch_names[i] for i in np.flatnonzero(self.targets[name].channel_weights)]

    def scale(self, name: str) -> float:
        """Return the factor from a component's values in the model to SI units."""
        return float(self.targets[name].channel_weights @ self.frame.scales)

    def unit(self, name: str) -> tuple[str, float]:
        """Return the unit of a component's amplitudes, and the factor from SI to it."""
        return measure_unit(self.info, self.channels(name), self.scale(name))

    def display_factor(self, name: str) -> float:
        """Return the factor from a component's values in the model to its `unit`."""
        _, from_si = self.unit(name)
        return self.scale(name) * from_si


def design_matrix(design: Design | None, recording: Recording) -> Array:
    """Return a recording's design matrix (n_trials, n_columns); without a design, no columns."""
    if design is None:
        return np.zeros((len(recording), 0))
    return design.matrix(recording.table)


def screen(
    recording: Recording, picked: list[str], components: list[Component]
) -> tuple[Survey, Screening]:
    """Find the usable channels and the clean trials, of which there must be enough."""
    if len(recording.times) < MIN_SAMPLES:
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


def significance_level(component: Component, n_channels: int) -> float:
    """Return the p value below which a component counts as present.

    It has Bonferroni's correction for the channels and the polarities that the user left open.
    """
    level = CONTRAST_SIGNIFICANCE if component.contrast else SIGNIFICANCE
    if not component.ch_name:
        level /= n_channels
    if not component.polarity:
        level /= 2
    return level


def search_components(recording: Recording, frame: Frame, data: Array) -> list[Component]:
    """Return the clear peaks of the average of ``data`` (n_channels, n_trials, n_times)."""
    times = frame.grid.times
    components = find_components(data, times, response_times(recording, times), frame.ch_names)
    if not components:
        warn(
            "The average has no clear peak, so no latencies were measured. If you know "
            "where the response is, pass `components`."
        )
    return components


def settle(
    recording: Recording,
    components: Any,
    picks: Any,
    h_freq: float | None = None,
    most: float = np.inf,
    wider: bool = False,
    predictors: Any = None,
) -> tuple[Plan, Trials]:
    """Return the plan of a fit, and the recording's trials on its output frame.

    Parameters
    ----------
    recording : Recording
        The trials to fit.
    components, picks, h_freq
        The estimator's options of these names. Without components, they are searched for.
    most : float
        The highest band, in hertz, that is chosen without ``h_freq``.
    wider : bool
        Whether the output has the published variants' band, which is wider than the model's.
    predictors : str | list of str | None
        The estimator's option ``design``.
    """
    # The channels, the clean trials and the band.
    picked = pick_names(recording.info, picks)
    requested = as_list([] if components is None else components)
    origins = find_origins(requested, recording)
    on_epoch_axis = [placed(component, origins) for component in requested]
    check_components(on_epoch_axis, recording, picked)
    survey, screening = screen(recording, picked, on_epoch_axis)
    ch_names = survey.ch_names
    frame = make_frame(recording, survey, screening, on_epoch_axis, h_freq, most)
    output = frame.widen(most) if wider else frame

    trials = output.read(recording, survey)
    trials = replace(trials, delays=read_delays(requested, recording, origins))
    clean = trials.select(trials.clean)
    logger.info(
        f"Fitting {trials.clean.sum()} of {len(recording)} trials on {len(ch_names)} channels, "
        f"up to {0.5 / frame.grid.step:.0f} Hz"
    )
    data = output.grid.resample(clean.data, frame.grid)
    moments = spatial_moments(data)
    if not frame.baseline.any():  # offsets must not decide a component's channel or polarity
        data = data - np.median(data, axis=-1, keepdims=True)
    clean = replace(clean, data=data)

    # The components, with what the user left open filled in, and their targets.
    if components is None:
        requested = search_components(recording, frame, data)
    lock_indices = [None, *origins]
    completed = []
    targets = {}
    target_labels = []
    for component in requested:
        has_event = np.isfinite(trials.delays[:, lock_indices.index(component.lock)])
        labels = read_labels(component, recording, trials.clean & has_event)
        complete, target = make_target(
            component, recording, frame, clean, labels[trials.clean], origins
        )
        completed.append(complete)
        if target:
            targets[complete.name] = target
            target_labels.append(labels)

    info = mne.pick_info(recording.info, indices(recording.ch_names, ch_names))
    design = None
    if predictors is not None:
        design = Design.fit(predictors, recording.table, trials.clean)
    plan = Plan(
        frame=frame,
        output=output,
        info=info,
        components=completed,
        targets=targets,
        significance={x.name: significance_level(x, len(ch_names)) for x in requested},
        origins=origins,
        moments=moments,
        fingerprints=clean.fingerprints,
        design=design,
    )
    labels = np.reshape(target_labels, (-1, len(recording))).T
    return plan, replace(trials, labels=labels, design=design_matrix(design, recording))
