"""Which events reach into which trials, and sums of their responses.

A response lasts as long as a trial, and lies around its event as a trial does around its own.
Times are counted in the trials' samples. Here arrays of trials have the shape
``(n_trials, n_rows, n_times)``, as in MNE, since the work goes trial by trial.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import interpolate, sparse

from .. import Array

DEGREE = 3  # of the splines
POINTS_PER_KNOT = 16  # places an event between samples to 0.3 ms, with knots 10 ms apart
WHOLE = 1e-6  # samples: a time this close to a whole sample is on it


class Piece(NamedTuple):
    """The part of one event's response that lies in one trial."""

    trial: int
    event: int
    in_trial: slice  # the trial's samples
    in_response: slice  # the same moments, among the points of `Layout.basis`


@dataclass(frozen=True)
class Layout:
    """The events of a recording, and the trials among them.

    Every event's mean response is a weighted sum of a few basic responses, such as one for each
    event type. Each basic response is a cubic spline with ``n_knots`` coefficients.
    """

    onsets: Array  # (n_events,), ascending; between samples if the trials were decimated
    weights: Array  # (n_events, n_responses), of each basic response in each event's
    own: Array  # (n_trials,), the index of each trial's event
    n_times: int
    n_knots: int

    @cached_property
    def n_phases(self) -> int:
        """The points per sample at which responses are evaluated."""
        distances = self.onsets - self.onsets[0]
        if abs(distances - distances.round()).max() < WHOLE:
            return 1
        return int(np.ceil(POINTS_PER_KNOT * self.n_knots / self.n_times))

    @cached_property
    def basis(self) -> sparse.csr_array:
        """The B-splines at each point of a response, shape (n_points, n_knots)."""
        last = self.n_times - 1
        return spline_basis(np.linspace(0, last, last * self.n_phases + 1), last, self.n_knots)

    @cached_property
    def all_splines(self) -> sparse.csr_array:
        """The basis of all responses, shape (n_responses * n_points, n_responses * n_knots)."""
        return sparse.csr_array(sparse.block_diag([self.basis] * self.weights.shape[1]))

    def evaluate(self, coefficients: Array) -> Array:
        """Turn spline coefficients (..., n_knots) into waves (..., n_points)."""
        waves = self.basis @ coefficients.reshape(-1, self.n_knots).T
        return np.ascontiguousarray(waves.T).reshape(*coefficients.shape[:-1], len(waves))

    def pieces_in(self, samples: range) -> list[Piece]:
        """List the pieces in those samples of each trial, which may lie outside it, by event."""
        trials, events = reaching(self.onsets, self.own, self.n_times, samples)
        phases = self.n_phases
        lags = self.onsets[events] - self.onsets[self.own[trials]] - samples[0]
        lags = np.round(lags * phases).astype(int)  # in points
        starts = np.maximum(-(-lags // phases), 0)
        stops = np.minimum(lags // phases + self.n_times, len(samples))
        points = starts * phases - lags
        order = np.argsort(events, kind="stable")
        table = np.c_[trials, events, starts, stops, points][order]
        return [
            Piece(trial, event, slice(start, stop), slice(at, at + (stop - start) * phases, phases))
            for trial, event, start, stop, at in table.tolist()
            if stop > start
        ]

    @cached_property
    def pieces(self) -> list[Piece]:
        """The pieces in the trials, those of their own events included."""
        return self.pieces_in(range(self.n_times))

    @cached_property
    def neighbours(self) -> list[Piece]:
        """The pieces of events other than the trial's own."""
        return self.of_others(self.pieces)

    @cached_property
    def by_trial(self) -> list[list[Piece]]:
        """The pieces in each trial."""
        lists: list[list[Piece]] = [[] for _ in self.own]
        for piece in self.pieces:
            lists[piece.trial].append(piece)
        return lists

    def of_others(self, pieces: list[Piece]) -> list[Piece]:
        """Leave out the pieces of each trial's own event."""
        own = self.own.tolist()
        return [piece for piece in pieces if piece.event != own[piece.trial]]

    @cached_property
    def terms(self) -> list[list[tuple[int, float]]]:
        """Each event's basic responses with their weights, without those of weight 0."""
        return [[(k, x) for k, x in enumerate(row) if x] for row in self.weights.tolist()]

    def mean_wave(self, waves: Array, event: int) -> Array:
        """Combine the basic ``waves`` (n_responses, n_rows, n_points) into one event's."""
        terms = self.terms[event]
        if len(terms) == 1 and terms[0][1] == 1:
            return waves[terms[0][0]]
        return np.tensordot(self.weights[event], waves, 1)

    def sample_weights(self, used: Array) -> Array:
        """Weigh samples (n_trials, n_times) so that each moment of the ``used`` trials counts once.

        The other trials get 0.
        """
        starts = self.onsets[self.own]
        ordered = np.sort(starts[used])
        moments = starts[:, None] + np.arange(self.n_times) + 0.5
        counts = np.searchsorted(ordered, moments) - np.searchsorted(
            ordered, moments - self.n_times
        )
        return used[:, None] / np.maximum(counts, 1)

    def placement(self, pieces: list[Piece]) -> sparse.csr_array:
        """Return the matrix that adds up the basic waves in the trials.

        Its shape is (n_trials * n_times, n_responses * n_points).
        """
        n_points = self.basis.shape[0]
        runs = [
            (
                piece.trial * self.n_times + piece.in_trial.start,
                response * n_points + piece.in_response.start,
                piece.in_trial.stop - piece.in_trial.start,
                weight,
            )
            for piece in pieces
            for response, weight in self.terms[piece.event]
        ]
        table = np.reshape(runs, (-1, 4))
        first_rows, first_columns, lengths = table[:, :3].astype(int).T
        rows = ranges(first_rows, lengths)
        columns = ranges(first_columns, lengths, self.n_phases)
        shape = len(self.own) * self.n_times, self.weights.shape[1] * n_points
        return sparse.csr_array((np.repeat(table[:, 3], lengths), (rows, columns)), shape)


def reaching(onsets: Array, own: Array, n_times: int, samples: range) -> tuple[Array, Array]:
    """Return the trial and the event (n_pairs,) where a response reaches those of its samples.

    The other arguments are those of a `Layout`.
    """
    starts = onsets[own]
    first = np.searchsorted(onsets, starts + samples[0] - (n_times - 1) - WHOLE)
    stop = np.searchsorted(onsets, starts + samples[-1] + WHOLE)
    counts = stop - first
    return np.repeat(np.arange(len(starts)), counts), ranges(first, counts)


def ranges(starts: Array, lengths: Array, step: int = 1) -> Array:
    """Join the ranges that begin at ``starts`` and have ``lengths`` values."""
    before = np.cumsum(lengths) - lengths
    return np.repeat(starts - step * before, lengths) + step * np.arange(lengths.sum())


def spline_basis(times: Array, last: float, n_knots: int) -> sparse.csr_array:
    """Return cubic B-splines on 0 to ``last``, at ``times``, shape (len(times), n_knots).

    With the not-a-knot ends, they can take any values at ``n_knots`` evenly spaced times.
    """
    interior = np.linspace(0, last, n_knots)[2:-2]
    knots = np.r_[np.zeros(DEGREE + 1), interior, np.full(DEGREE + 1, last)]
    return interpolate.BSpline.design_matrix(np.clip(times, 0, last), knots, DEGREE)


def subtract(
    trials: Array, pieces: list[Piece], wave: Callable[[int], Array], rows: Array | slice
) -> None:
    """Take each event's ``wave`` (n_rows, n_points) out of ``rows`` of the trials, in place."""
    for event, own_pieces in groupby(pieces, attrgetter("event")):
        response = wave(event)
        for piece in own_pieces:
            trials[piece.trial][rows, piece.in_trial] -= response[:, piece.in_response]
