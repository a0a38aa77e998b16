"""The option ``overlap``: a recording becomes one in which each trial has only its own response."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mne.utils import logger

from .._checks import listing
from .._core import Array
from .._core.overlap.layout import Layout, reaching, subtract
from .._core.overlap.means import Regression, Responses, fit_means
from .._core.overlap.variation import Variation, deviation, find_sources, fit_variation
from .._core.problem import fingerprints, match_fingerprints
from .._io.channels import indices, pick_names
from .._io.components import Component, as_list, channels, check_components
from .._io.design import Design
from .._io.recording import Neighbours, Recording
from .._messages import hold_warnings, warn
from .coding import Coding
from .designs import find_origins, placed
from .frame import Frame, baseline_offsets, make_frame
from .plan import screen
from .survey import Survey
from .timeline import Timeline, Witness, read_timeline

KNOTS_PER_SAMPLE = 1.25  # of the model's grid: splines then hold 96% of a wave at 3/4 of its band
CHEAP = 400  # coefficients, up to which a finer spline costs next to nothing
UNCORRECTED = 0.25  # a baseline's mean over its RMS; uncorrected data has about twice that
FEW_SAMPLES = 32  # beyond these, the lower half of the band shows how the responses vary
MAX_COEFFICIENTS = 6144  # their normal equations are dense, and take over a minute to diagonalize


@dataclass(frozen=True)
class Seen:
    """The events of the fit, so that any of its trials is corrected again as it was then."""

    timeline: Timeline
    weights: Array  # (n_events, n_responses), see `Coding`
    amounts: Array | None  # (n_events, n_modes), see `Variation`
    fingerprints: Array  # the trials' `fingerprints`

    def find(self, new: Array) -> Array | None:
        """Return the fitted trial's index for each ``new`` fingerprint, or None if one has none."""
        indices = match_fingerprints(new, self.fingerprints)
        return indices if (indices >= 0).all() else None


@dataclass(frozen=True)
class Overlap:
    """The responses that were fitted to all events of a recording."""

    frame: Frame  # its channels, times and screening
    coding: Coding
    responses: Responses  # at those channels, in SI units
    errors: dict[str, Responses]  # by channel; the rows are those of `Regression.errors`
    variation: Variation | None  # None if the timing leaves the responses' shapes open
    seen: Seen
    clock_factor: float  # the true `Timeline.step`, over the one that the Epochs stated

    def correct(self, recording: Recording, overlap: Any, given_anew: bool = False) -> Recording:
        """Take the neighbours out of any Epochs that are like the fitted ones.

        ``overlap`` is the option. Fitted trials keep their neighbours, unless it is ``given_anew``.
        """
        self.frame.check(recording)
        picks = indices(recording.ch_names, self.frame.ch_names)
        seen = self.seen
        n_times, n_knots = len(recording.times), self.responses.coefficients.shape[2]
        fitted = None if given_anew else seen.find(trial_keys(recording, self.frame))
        if fitted is not None:
            own = seen.timeline.own[fitted]
            layout = Layout(seen.timeline.onsets, seen.weights, own, n_times, n_knots)
            return self.apply(recording, layout, seen.amounts)

        survey = Survey.of(recording, self.frame.ch_names)
        clean = self.frame.screening.clean(recording, survey)
        witness = Witness.of(recording, picks, np.flatnonzero(clean))
        timeline = read_timeline(recording, overlap, witness, self.clock_factor * step(recording))
        with hold_warnings():  # the method's own design gives the same ones
            weights = self.coding.weights(recording, timeline)
        layout = Layout(timeline.onsets, weights, timeline.own, n_times, n_knots)
        report_unfitted_types(layout, timeline)
        amounts = None
        if self.variation is not None and clean.any():
            sources = through(self.variation.filters, recording, picks, clean)
            amounts = self.variation.amounts(layout, sources, clean)
        return self.apply(recording, layout, amounts)

    def apply(self, recording: Recording, layout: Layout, amounts: Array | None) -> Recording:
        """Subtract the neighbours of a ``layout``, whose ``amounts`` are as in `Seen`."""
        picks = indices(recording.ch_names, self.frame.ch_names)
        rows = as_rows(picks)
        means = layout.evaluate(self.responses.coefficients)
        modes = None if self.variation is None else layout.evaluate(self.variation.modes)

        def wave(event: int) -> Array:
            mean = layout.mean_wave(means, event)
            if self.variation is None or modes is None or amounts is None:
                return mean
            return mean + self.variation.patterns @ deviation(layout, modes, amounts, event)

        data = np.array(recording.data)
        subtract(data, layout.neighbours, wave, rows)
        if (inseparable := self.responses.inseparable) is not None:
            for trial, event in zip(data, layout.own, strict=True):
                trial[rows] += layout.mean_wave(inseparable, event)

        # The baseline that was subtracted held the neighbours too.
        if (baseline := subtracted_baseline(recording, self.frame)) is not None:
            data[:, rows] -= baseline_shift(recording, data, layout, baseline, wave, rows)[
                ..., None
            ]
        data.flags.writeable = False
        return replace(recording, data=data, neighbours=Neighbours(layout, self.errors))

    def keeping(self, components: list[Component]) -> "Overlap":
        """Forget the errors at channels that no component is measured at."""
        names = {name for component in components for name in channels(component)}
        return replace(self, errors={x: self.errors[x] for x in self.errors if x in names})


def as_rows(picks: list[int]) -> Array | slice:
    """Return indices as a slice if they are consecutive, since that reads arrays without a copy."""
    is_range = picks == list(range(picks[0], picks[-1] + 1))
    return slice(picks[0], picks[-1] + 1) if is_range else np.array(picks)


def step(recording: Recording) -> float:
    """Return the `Timeline.step` that the Epochs state."""
    return float(recording.info["sfreq"] / (recording.event_rate or recording.info["sfreq"]))


def trial_keys(recording: Recording, frame: Frame) -> Array:
    """Return the `fingerprints` of the uncorrected trials, from a few channels."""
    stride = -(-len(frame.ch_names) // 4)
    traces = [recording.traces([name]) for name in frame.ch_names[::stride]]
    return fingerprints(np.array(traces) / frame.scales[::stride, None, None])


def through(filters: Array, recording: Recording, picks: list[int], clean: Array) -> Array:
    """Mix the channels ``picks`` of the clean trials; (n_trials, n_filters, n_times), else 0."""
    sources = np.zeros((len(recording), len(filters), len(recording.times)))
    for trial in np.flatnonzero(clean):
        sources[trial] = filters @ recording.data[trial, picks]
    return sources


def subtracted_baseline(recording: Recording, frame: Frame) -> range | None:
    """Return the samples whose mean was subtracted from each trial.

    Some may since have been cropped off. Resampling or a low-pass filter leaves the subtraction in
    the data, but a high-pass filter takes it out again, though ``epochs.baseline`` still names it.
    """
    if len(shown := np.flatnonzero(frame.baseline)):
        return range(shown[0], shown[-1] + 1)
    if recording.baseline is None:
        return None
    positions = (np.array(recording.baseline) - recording.times[0]) * recording.info["sfreq"]
    start = int(np.ceil(positions[0] - 1e-3))
    stop = max(int(np.floor(positions[1] + 1e-3)), start) + 1
    if start >= 0 and stop <= len(recording.times):
        mask = np.isin(np.arange(len(recording.times)), range(start, stop))
        present = Survey.of(recording, frame.ch_names).present
        if not present.any():
            return None
        if np.median(baseline_offsets(recording, mask, frame.ch_names, present)) > UNCORRECTED:
            return None
    return range(start, stop)


def baseline_shift(
    recording: Recording, data: Array, layout: Layout, baseline: range, wave: Any, rows: Any
) -> Array:
    """Return the mean over the ``baseline`` of what was done to the data, (n_trials, n_rows)."""
    inside = slice(max(baseline.start, 0), max(baseline.stop, 0))
    with np.errstate(invalid="ignore"):
        total = data[..., inside].sum(axis=2) - recording.data[..., inside].sum(axis=2)
    total = np.nan_to_num(total[:, rows], posinf=0, neginf=0)
    before = range(baseline.start, min(baseline.stop, 0))
    after = range(max(baseline.start, layout.n_times), baseline.stop)
    for cropped in filter(None, [before, after]):
        change = np.zeros((*total.shape, len(cropped)))
        subtract(change, layout.of_others(layout.pieces_in(cropped)), wave, slice(None))
        total += change.sum(axis=2)
    return total / len(baseline)


def count_knots(frame: Frame, n_responses: int) -> int:
    """Choose splines that are fine enough for the model's band."""
    needed = int(np.ceil(KNOTS_PER_SAMPLE * frame.grid.size))
    n_knots = min(frame.native.size, max(needed, CHEAP // n_responses))
    if n_responses * n_knots > MAX_COEFFICIENTS:
        raise ValueError(
            f"overlap would fit {n_responses} mean responses of {n_knots} values each, above the "
            f"size limit of {MAX_COEFFICIENTS} in all. Merge event types with mne.merge_events or "
            "a design, or use shorter Epochs or a lower h_freq."
        )
    return n_knots


def report_unfitted_types(layout: Layout, timeline: Timeline) -> None:
    """Name the types of neighbours that have no fitted response."""
    events = np.array([piece.event for piece in layout.neighbours], int)
    if len(codes := np.unique(timeline.codes[events[~layout.weights[events].any(axis=1)]])):
        warn(
            f"The fit saw no event of type {listing(codes)}, so their responses stay in the trials "
            "that they overlap. Fit on Epochs that have such events."
        )


def report_timing(regression: Regression, recording: Recording) -> None:
    """Tell when nothing overlaps, or when the timing cannot separate what does."""
    layout = regression.layout
    if not layout.neighbours:
        warn(
            "No event is within an epoch's length of another, so overlap takes nothing out. Pass "
            "the events that have no epoch too, as overlap=events, or remove the option."
        )
    affected = layout.weights[layout.own] @ regression.inseparable.any(axis=1) != 0
    if affected.any():
        names = listing(map(repr, np.unique(recording.event_names[affected])))
        warn(
            "The intervals between the events vary too little to tell the overlapping responses "
            f"apart in the trials of {names}"
            ". The overlap that those trials share stays in them, and only what differs between "
            "them is taken out: their peaks are still sums of several responses. Compare "
            "conditions that have the same neighbours, or jitter the intervals."
        )


def fit_overlap(
    recording: Recording,
    overlap: Any,
    components: Any,
    picks: Any,
    h_freq: float | None,
    predictors: Any,
) -> tuple[Overlap, Recording]:
    """Fit the responses to all events; also give the recording without each trial's neighbours.

    The arguments are the estimator's options, with ``predictors`` for its design.
    """
    # The channels, clean trials and band, as a fit of the uncorrected trials would have them.
    with hold_warnings():  # the fit itself gives the same ones
        picked = pick_names(recording.info, picks)
        given = as_list([] if components is None else components)
        origins = find_origins(given, recording)
        here = [placed(component, origins) for component in given]
        check_components(here, recording, picked)
        survey, screening = screen(recording, picked, here)
        frame = make_frame(recording, survey, screening, here, h_freq, np.inf)
        clean = screening.clean(recording, survey)
        design = None if predictors is None else Design.fit(predictors, recording.table, clean)
    rows = indices(recording.ch_names, frame.ch_names)

    # The events, and which response each has.
    witness = Witness.of(recording, rows, np.flatnonzero(clean))
    timeline = read_timeline(recording, overlap, witness, step(recording))
    n_times = len(recording.times)
    trial_of, event_of = reaching(timeline.onsets, timeline.own, n_times, range(n_times))
    with hold_warnings():  # likewise
        coding = Coding.fit(recording, timeline, event_of[clean[trial_of]], design)
        weights = coding.weights(recording, timeline)
    n_knots = count_knots(frame, weights.shape[1])
    layout = Layout(timeline.onsets, weights, timeline.own, n_times, n_knots)
    logger.info(f"Fitting {weights.shape[1]} mean responses to {len(weights)} events")

    # The mean responses, and their errors wherever a component may be measured.
    regression = fit_means(layout, recording.data, clean, as_rows(rows))
    report_timing(regression, recording)
    is_open = components is None or not all(component.ch_name for component in given)
    named = {name for component in given for name in channels(component)}
    measured = [i for i, name in enumerate(frame.ch_names) if is_open or name in named]
    errors = {}
    if measured:
        traces = recording.data[:, np.array(rows)[measured]]
        shares = regression.errors(traces, measured)
        for index, channel in enumerate(measured):
            errors[frame.ch_names[channel]] = regression.responses(shares[:, index].copy())

    # How each event differs from its mean.
    variation, amounts = None, None
    if layout.neighbours and not regression.inseparable.any():
        filters, patterns = find_sources(regression, frame.scales)
        sources = through(filters, recording, rows, clean)
        size = max(frame.grid.size // 2, min(frame.grid.size, FEW_SAMPLES))
        variation, amounts = fit_variation(regression, sources, filters, patterns, size)

    fitted = Overlap(
        frame=frame,
        coding=coding,
        responses=regression.responses(regression.coefficients),
        errors=errors,
        variation=variation,
        seen=Seen(timeline, weights, amounts, trial_keys(recording, frame)),
        clock_factor=timeline.step / step(recording),
    )
    return fitted, fitted.apply(recording, layout, amounts)
