"""The option ``overlap`` as a checked list of events, on the clock of the trials' samples."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from .._checks import listing
from .._core import Array
from .._core.overlap.sharing import ALIKE, changes, comparable, mismatch, observed_lags
from .._io.recording import Recording
from .._messages import warn

CHANGE = 0.02  # s: traces are compared in their changes over this long, which shows a wrong lag
N_COMPARED = 5  # channels, so that their median ignores one or two that were repaired in a trial
MISFITS = 0.1  # share of the overlapping pairs of trials that may fail to share their samples
MAX_DECIMATION = 32  # up to which a ratio of clocks that is nearly a fraction is taken as one
JOINING_GAP = 10  # s, at least, that mne.concatenate_epochs leaves between runs
APART = 2**32  # samples between runs, which is beyond any in MNE's events


@dataclass(frozen=True)
class Timeline:
    """All events of a recording, in order of time."""

    samples: Array  # (n_events,), on the events' clock
    codes: Array  # (n_events,)
    own: Array  # (n_trials,), the index of each trial's event
    step: float  # the trials' samples in each of the events'; below 1 after decimation

    @property
    def onsets(self) -> Array:
        """The events' times (n_events,), counted in the trials' samples."""
        gaps = np.minimum(np.diff(self.samples) * self.step, 2**24)  # keeps the fractions exact
        return np.r_[0.0, np.cumsum(gaps)]


def is_set(overlap: Any) -> bool:
    """Tell whether the option asks for anything."""
    return overlap is not None and not (isinstance(overlap, bool | np.bool_) and not overlap)


def check_option(overlap: Any) -> None:
    """Refuse an option that has no form of events, or of a Study's dict of them."""
    for value in overlap.values() if isinstance(overlap, Mapping) else [overlap]:
        if is_set(value):
            as_runs(value)


def as_runs(overlap: Any) -> list[Array] | None:
    """Return the events of each run that the option holds, or None if it is True."""
    if isinstance(overlap, bool | np.bool_) and overlap:
        return None
    if isinstance(overlap, Mapping):
        raise TypeError("A dict for overlap is for a Study. Pass this recording's events alone.")
    is_list = isinstance(overlap, list | tuple) and len(overlap) > 0
    several = is_list and all(getattr(run, "ndim", None) == 2 for run in overlap)
    return [as_events(run) for run in (overlap if several else [overlap])]


def as_events(given: Any) -> Array:
    """Refuse anything but an array of events as MNE makes it."""
    try:
        events = np.asarray(given)
    except ValueError:
        events = np.zeros(0)
    if events.ndim != 2 or events.shape[1] != 3 or events.dtype.kind not in "iuf":
        what = f"an array of shape {events.shape}" if events.ndim else type(given).__name__
        raise TypeError(
            "overlap must be True, an array of events of shape (n_events, 3) as from "
            f"mne.find_events, or a list with one such array for each joined run; not {what}."
        )
    if not len(events):
        raise ValueError("overlap holds no events. Pass all events of the recording, or True.")
    if not (np.isfinite(events).all() and (events == events.round()).all()):
        raise ValueError(
            "The events of overlap must be whole numbers: samples, not seconds. Pass the array "
            "that the Epochs were cut with."
        )
    return events.astype(np.int64)


def stretches(recording: Recording) -> list[Array]:
    """Split the trials' indices wherever `mne.concatenate_epochs` may have begun another run."""
    gaps = np.diff(recording.events[:, 0])
    breaks = (gaps <= 0) | (gaps >= JOINING_GAP * recording.info["sfreq"])
    return np.split(np.arange(len(recording)), np.flatnonzero(breaks) + 1)


def fitting_offsets(trials: Array, events: Array, offsets: Array) -> Array:
    """Keep those shifts in samples that put all ``trials`` on ``events``; both are as in MNE."""
    known = np.unique(events[:, 0])
    for sample in trials[::-1, 0]:  # the farthest trial rules out most
        places = np.minimum(np.searchsorted(known, sample + offsets), len(known) - 1)
        offsets = offsets[known[places] == sample + offsets]
    if len(offsets) > 1:  # at a fixed pace, only the order of the types tells
        typed = set(map(tuple, events[:, ::2].tolist()))
        rows = trials[:, ::2].tolist()
        agree = [all((sample + x, code) in typed for sample, code in rows) for x in offsets]
        offsets = offsets[agree] if any(agree) else offsets
    return offsets


def undo_joining(recording: Recording, runs: list[Array]) -> Array | None:
    """Return the trials' samples (n_trials,) among the events of the ``runs``, if that is certain.

    `mne.concatenate_epochs` moves the events of each later run by a constant. One array may hold
    the events of several runs; otherwise each run has its own.
    """
    trials = recording.events.astype(np.int64)
    samples = trials[:, 0].copy()
    remaining = stretches(recording)
    n_runs = 0
    while remaining:
        if n_runs == len(runs) > 1:
            return None
        events = runs[n_runs % len(runs)]
        offsets = np.unique(events[:, 0]) - trials[remaining[0][0], 0]
        if n_runs == 0:  # the first run is not moved
            offsets = np.zeros(1, np.int64)
        run: list[int] = []
        while remaining and len(left := fitting_offsets(trials[remaining[0]], events, offsets)):
            offsets = left
            run.extend(remaining.pop(0))
        if not run or len(offsets) > 1:
            return None
        samples[run] += offsets[0] + APART * (n_runs % len(runs))
        n_runs += 1
    return samples if n_runs >= len(runs) else None


def place_trials(recording: Recording, runs: list[Array]) -> tuple[Array, Array]:
    """Return all events (n_events, 3) on one clock, and the trials' samples (n_trials,) on it."""
    absent = ~np.isin(recording.events[:, 0], runs[0][:, 0])
    if len(runs) == 1 and not absent.any():
        return runs[0], recording.events[:, 0]
    readings = [runs]
    if len(runs) == 1:  # it may be the runs' arrays, stacked
        readings.insert(0, np.split(runs[0], np.flatnonzero(np.diff(runs[0][:, 0]) < 0) + 1))
    for reading in readings:
        if (samples := undo_joining(recording, reading)) is not None:
            apart = [run + np.array([APART * index, 0, 0]) for index, run in enumerate(reading)]
            return np.concatenate(apart), samples
    if len(runs) > 1:
        raise ValueError(
            f"The {len(runs)} arrays of events in overlap do not fit these Epochs. Pass one for "
            "each run that mne.concatenate_epochs has joined, in that order, and on the clock that "
            "its Epochs were cut with."
        )
    raise ValueError(
        "The events of overlap do not fit these Epochs: they lack the events of trial "
        f"{listing(np.flatnonzero(absent), 4)}. Pass the array that the Epochs were cut with, on "
        "the same clock; for Epochs from mne.concatenate_epochs, a list with the array of each run."
    )


def merge(events: Array, samples: Array, codes: Array, step: float) -> Timeline:
    """Find the trials, at ``samples`` and with ``codes``, among all ``events`` (n_events, 3).

    The Epochs' codes hold, since they may have been combined. An event without an epoch follows
    the others of its code.
    """
    table = np.unique(events[:, ::2], axis=0)
    own = np.searchsorted(table[:, 0], samples)
    stops = np.searchsorted(table[:, 0], samples, "right")
    for trial in np.flatnonzero(stops - own > 1):  # simultaneous events
        own[trial] += np.argmax(table[own[trial] : stops[trial], 1] == codes[trial])
    new_codes = table[:, 1].copy()
    for code in np.unique(table[own, 1]):
        values, counts = np.unique(codes[table[own, 1] == code], return_counts=True)
        new_codes[table[:, 1] == code] = values[counts.argmax()]
    new_codes[own] = codes
    return Timeline(table[:, 0], new_codes, own, step)


def own_timeline(recording: Recording, step: float, runs_apart: bool = False) -> Timeline:
    """Return the timeline of the trials' own events.

    With ``runs_apart``, a new run begins wherever an event is earlier than the one before it.
    """
    events = recording.events.astype(np.int64)
    if runs_apart:
        events[:, 0] += APART * np.r_[0, np.cumsum(np.diff(events[:, 0]) <= 0)]
    return merge(events, events[:, 0], events[:, 2], step)


@dataclass(frozen=True)
class Witness:
    """A few channels of the trials, which are compared where the events say that they overlap."""

    traces: Array  # (n_trials, n_channels, n_changes), see `changes`
    trials: Array  # (n_trials,), their indices in the recording

    @classmethod
    def of(cls, recording: Recording, picks: list[int], trials: Array) -> "Witness":
        """Take some of the channels ``picks``, in the trials of the indices ``trials``."""
        some = picks[:: -(-len(picks) // N_COMPARED)]
        stride = np.clip(round(CHANGE * recording.info["sfreq"]), 1, len(recording.times) // 8)
        return cls(changes(recording.data[trials[:, None], some], stride), trials)

    def _in_order(self, timeline: Timeline) -> tuple["Witness", Array]:
        """Sort the trials by time, and give the gaps between their events too."""
        order = np.argsort(timeline.own[self.trials])
        trials = self.trials[order]
        return Witness(self.traces[order], trials), np.diff(timeline.samples[timeline.own[trials]])

    def compare(self, timeline: Timeline) -> tuple[Array, Array]:
        """Return the pairs of trials (n_pairs, 2) that should share samples, and which do."""
        ordered, gaps = self._in_order(timeline)
        lags = gaps * timeline.step
        pairs = comparable(lags, self.traces.shape[2])
        fits = mismatch(ordered.traces, pairs, lags[pairs]) < ALIKE
        return np.c_[ordered.trials[pairs], ordered.trials[pairs + 1]], fits

    def confirms(self, timeline: Timeline) -> bool:
        """Tell whether some trials should share samples, and nearly all of those do."""
        return mostly(self.compare(timeline)[1])

    def observed_step(self, timeline: Timeline) -> float | None:
        """Return the `Timeline.step` at which the trials share samples, if they share any."""
        ordered, gaps = self._in_order(timeline)
        pairs, lags = observed_lags(ordered.traces, gaps)
        if not len(pairs):
            return None
        gaps = np.maximum(gaps[pairs], 1).astype(float)
        near = abs(lags - gaps * np.median(lags / gaps))
        agree = near <= max(1, near.min())  # a lag is known to the nearest sample
        step = float(lags[agree] @ gaps[agree] / (gaps[agree] @ gaps[agree]))
        simple = float(Fraction(step).limit_denominator(MAX_DECIMATION))
        return simple if abs(simple - step) * gaps[agree].max() < 0.25 else step


def mostly(fits: Array) -> bool:
    """Tell whether there are pairs of trials, and nearly all of them fit their events."""
    return bool(len(fits) and fits.mean() >= 1 - MISFITS)


def read_timeline(recording: Recording, overlap: Any, witness: Witness, step: float) -> Timeline:
    """Read the option, and refuse events that the trials' samples contradict.

    ``step`` is the `Timeline.step` that the Epochs state. Another is taken if the samples prove it.
    """
    runs = as_runs(overlap)
    fallback = None
    if runs is None:
        timeline = own_timeline(recording, step)
        fallback = own_timeline(recording, step, runs_apart=True)  # joined with add_offset=False
    else:
        timeline = merge(*place_trials(recording, runs), recording.events[:, 2], step)
    if len(witness.trials) >= 4:  # fewer leave no unrelated trials to compare with
        timeline = verified(timeline, witness, fallback)
    if runs is None:
        report_unknown_events(recording, timeline)
    return timeline


def verified(timeline: Timeline, witness: Witness, fallback: Timeline | None) -> Timeline:
    """Return the first that fits: the ``timeline``, it on another clock, or the ``fallback``."""
    pairs, fits = witness.compare(timeline)
    if not mostly(fits):
        observed = witness.observed_step(timeline)
        others = [] if observed is None else [replace(timeline, step=observed)]
        if fallback is not None:
            others.append(fallback)
        confirmed = [other for other in others if witness.confirms(other)]
        if confirmed:
            timeline = confirmed[0]
            pairs, fits = witness.compare(timeline)
        elif observed is not None and not len(pairs):
            raise ValueError(
                "The events do not fit the data: by their samples no two trials overlap, but the "
                f"trials do share data. {REMEDY}"
            )
    report_misfits(pairs, fits)
    return timeline


REMEDY = (
    "overlap needs the true sample of each event. Made-up events, such as the default ones of "
    "mne.EpochsArray, and trials that were shifted or changed one by one, as by "
    "align_epochs or lateralize, cannot be used."
)


def report_misfits(pairs: Array, fits: Array) -> None:
    """Name the pairs of trials (n_pairs, 2) that do not share the samples that they should."""
    if fits.all():
        return
    names = listing((f"{first} and {second}" for first, second in pairs[~fits]), 3)
    fact = (
        f"{np.sum(~fits)} of {len(fits)} pairs of trials should overlap by their events, but hold "
        f"different samples there (trials {names})."
    )
    if not mostly(fits):
        raise ValueError(f"The events do not fit the data: {fact} {REMEDY}")
    warn(f"{fact} Their neighbours may be taken out at wrong times. Check their events.")


def report_unknown_events(recording: Recording, timeline: Timeline) -> None:
    """Tell when events that the Epochs have dropped or ignored must reach into their trials."""
    order = np.argsort(timeline.own)
    n_between = np.diff(recording.selection[order]) - 1
    lags = np.diff(timeline.onsets[timeline.own[order]])
    # Evenly spread between two trials, those events would overlap them.
    n_unknown = np.sum(n_between[(n_between > 0) & (lags < (n_between + 1) * len(recording.times))])
    if n_unknown:
        warn(
            f"The Epochs have dropped or ignored {n_unknown} events between trials that are close "
            "together. overlap=True does not know their times, so their responses stay in the "
            "trials. Pass all events of the recording, as overlap=events."
        )
