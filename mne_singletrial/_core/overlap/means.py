"""The mean responses, by least squares on all events at once.

Trial ``i`` is ``y_i(t) = c_i + sum_e sum_k w_ek b_k(t - lag_ie) + noise``, where ``e`` runs over
the events, ``b_k`` are the basic responses and ``w_ek`` their weights. The offset ``c_i`` is free,
since a baseline may have been subtracted. A moment that several trials share counts once.

Slow waves are hard to assign to one event or the next, so plain least squares magnifies slow noise.
A ridge, which is a Gaussian prior on the responses, holds that back in the spatial directions that
show little but noise. It vanishes with the noise.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse

from .. import Array
from ..noise.background import span
from .layout import Layout, subtract
from .timing import Timing

RIDGE_AT_CHANCE = 1.0  # relative to the mean information on a coefficient
SINGULAR = 1e-10  # information, relative to the largest, below which it is rounding error
N_BLOCKS = 32  # stretches of the recording, whose scatter gives the errors
BLOCK_TRIALS = 3  # at least, so that most trials that share samples are in one stretch


@dataclass(frozen=True)
class Responses:
    """The basic responses at some rows, which are channels or their errors."""

    coefficients: Array  # (n_responses, n_rows, n_knots)
    # (n_responses, n_rows, n_times): the part of the neighbours' sum that timing cannot tell from
    # the trial's own response, and that therefore stays in it. None if there is no such part.
    inseparable: Array | None = None

    def mix(self, weights: Array) -> "Responses":
        """Return the responses at new rows, with ``weights`` of shape (n_new, n_rows)."""
        inseparable = None if self.inseparable is None else weights @ self.inseparable
        return Responses(weights @ self.coefficients, inseparable)

    def read(self, layout: Layout, filters: Array) -> Array:
        """Apply each trial's filter (n_trials, n_times) to its neighbours, (n_trials, n_rows)."""
        waves = layout.evaluate(self.coefficients)
        values = np.zeros((len(filters), waves.shape[1]))
        for trial, event, in_trial, in_response in layout.neighbours:
            for response, weight in layout.terms[event]:
                values[trial] += weight * (
                    waves[response, :, in_response] @ filters[trial, in_trial]
                )
        if self.inseparable is not None:
            for weights, wave in zip(layout.weights[layout.own].T, self.inseparable, strict=True):
                values -= weights[:, None] * (filters @ wave.T)
        return values


@dataclass(frozen=True)
class Regression:
    """The least-squares problem of some trials, solved."""

    layout: Layout
    sample_weights: Array  # (n_trials, n_times)
    # A root of the coefficients' covariance, for noise of variance 1 and under the widest of the
    # priors.
    error_root: Array
    coefficients: Array  # (n_responses, n_channels, n_knots)
    shrinkage: Array  # like the coefficients: what the ridge would take off such responses
    n_events: Array  # (n_responses,), that show each
    residual_covariance: Array  # (n_channels, n_channels)
    # (n_responses, n_trials): weights on the trials' neighbours that give `Responses.inseparable`.
    inseparable: Array

    def responses(self, coefficients: Array) -> Responses:
        """Complete coefficients (n_responses, n_rows, n_knots) with their inseparable part."""
        if not self.inseparable.any():
            return Responses(coefficients)
        layout = self.layout
        waves = layout.evaluate(coefficients)
        sums = np.zeros((len(waves), waves.shape[1], layout.n_times))
        for trial, event, in_trial, in_response in layout.neighbours:
            piece = layout.mean_wave(waves[..., in_response], event)
            sums[..., in_trial] += self.inseparable[:, trial, None, None] * piece
        return Responses(coefficients, sums)

    def errors(self, trials: Array, channels: list[int]) -> Array:
        """Split the error of the coefficients at some ``channels`` into independent shares.

        The sum of their squares is the mean squared error. Each stretch of the recording gives one
        share: this is the cluster sandwich, which holds for any noise and any variation of the
        responses. The last share is the ridge's bias.

        Parameters
        ----------
        trials : ndarray, shape (n_trials, n_channels, n_times)
            The data of those channels alone.
        channels : list of int
            Their places among the fitted ones.

        Returns
        -------
        errors : ndarray, shape (n_responses, n_channels, n_shares, n_knots)
            In the unit of the data.
        """
        layout = self.layout
        used = np.flatnonzero(self.sample_weights[:, 0])
        in_order = used[np.argsort(layout.own[used])]
        n_blocks = int(np.clip(len(used) // BLOCK_TRIALS, 2, N_BLOCKS))
        remaining = residuals(layout, trials, self.coefficients[:, channels])
        shares = []
        for block in np.array_split(in_order, n_blocks):
            scores = as_columns(project(layout, remaining, self.sample_weights, block)[0])
            share = self.error_root @ (self.error_root.T @ scores)
            shares.append(as_responses(share, layout.n_knots) * np.sqrt(n_blocks / (n_blocks - 1)))
        return np.stack([*shares, self.shrinkage[:, channels]], axis=2)


def residuals(layout: Layout, trials: Array, coefficients: Array) -> Array:
    """Return trials (n_trials, n_rows, n_times) less the mean responses to all their events."""
    remaining = np.array(trials)
    wave = partial(layout.mean_wave, layout.evaluate(coefficients))
    subtract(remaining, layout.pieces, wave, slice(None))
    return remaining


def project(
    layout: Layout,
    trials: Array,
    sample_weights: Array,
    chosen: Array,
    rows: Array | slice = slice(None),
) -> tuple[Array, Array]:
    """Return ``X'Wy`` (n_responses, n_rows, n_knots) and ``y'Wy`` (n_rows, n_rows) of some trials.

    ``X`` is the design, ``W`` holds the sample weights, and ``y`` is the data less its offsets.
    In ``y'Wy`` it is first averaged from knot to knot, since faster noise does not reach a spline.
    """
    n_rows = len(trials[0][rows])
    sums = np.zeros((layout.weights.shape[1], n_rows, layout.basis.shape[0]))
    products = np.zeros((n_rows, n_rows))
    starts = np.arange(layout.n_knots) * layout.n_times // layout.n_knots
    root_lengths = np.sqrt(np.diff(starts, append=layout.n_times))
    for trial in chosen:
        weights = sample_weights[trial]
        data = trials[trial][rows]
        centred = data - (data @ weights / weights.sum())[:, None]
        weighted = centred * weights
        in_band = np.add.reduceat(centred * np.sqrt(weights), starts, axis=1) / root_lengths
        products += in_band @ in_band.T
        for piece in layout.by_trial[trial]:
            part = weighted[:, piece.in_trial]
            for response, weight in layout.terms[piece.event]:
                sums[response, :, piece.in_response] += part if weight == 1 else weight * part
    projected = sums.reshape(-1, sums.shape[2]) @ layout.basis
    return projected.reshape(len(sums), n_rows, -1), products


def as_columns(responses: Array) -> Array:
    """Reshape (n_responses, n_rows, n_knots) to (n_responses * n_knots, n_rows)."""
    return responses.swapaxes(1, 2).reshape(-1, responses.shape[1])


def as_responses(columns: Array, n_knots: int) -> Array:
    """Undo `as_columns`."""
    return np.ascontiguousarray(columns.reshape(-1, n_knots, columns.shape[1]).swapaxes(1, 2))


def spatial_directions(explained: Array, total: Array) -> tuple[Array, Array, Array]:
    """Diagonalize two sums of squares over channels, within the span of the ``total``.

    Returns the filters (n_directions, n_channels), the patterns (n_channels, n_directions) that
    undo them, and the share (n_directions,) of each direction's power that is ``explained``.
    """
    scales = np.sqrt(np.diag(total)) + np.finfo(float).tiny ** 0.25
    powers, vectors = span(total / np.outer(scales, scales) + SINGULAR**2 * np.eye(len(total)))
    whitener = vectors / np.sqrt(powers)[:, None] / scales
    shares, rotation = np.linalg.eigh(whitener @ explained @ whitener.T)
    patterns = scales[:, None] * (vectors.T * np.sqrt(powers)) @ rotation
    return rotation.T @ whitener, patterns, np.clip(shares, SINGULAR, 1)


def information(layout: Layout, placement: sparse.csr_array, sample_weights: Array) -> Array:
    """Return ``X'WX`` with the trials' offsets eliminated, a square of n_responses * n_knots."""
    n_trials, n_times = sample_weights.shape
    splines = layout.all_splines
    weighted = placement.copy()
    weighted.data *= np.repeat(sample_weights.ravel(), np.diff(placement.indptr))
    gram = (splines.T @ (placement.T.tocsr() @ weighted) @ splines).toarray()

    # The Schur complement of the offsets takes off one outer product for each trial.
    shape = n_trials, placement.shape[1]
    summed = sparse.csr_array((weighted.data, weighted.indices, weighted.indptr[::n_times]), shape)
    totals = sample_weights.sum(axis=1)
    offsets = (summed @ splines).toarray() / np.sqrt(np.where(totals > 0, totals, 1))[:, None]
    return gram - offsets.T @ offsets


def fit_means(
    layout: Layout, trials: Array, used: Array, rows: Array | slice = slice(None)
) -> Regression:
    """Fit the basic responses to some ``rows`` of trials (n_trials, n_rows, n_times).

    Only the ``used`` trials are read, but the events of all count. The responses lie in the span
    of the data, and so keep its reference and projectors.
    """
    sample_weights = layout.sample_weights(used)
    placement = layout.placement(layout.pieces)
    gram = information(layout, placement, sample_weights)
    projections, products = project(layout, trials, sample_weights, np.flatnonzero(used), rows)

    # In the eigenvectors of the information, each coefficient is estimated on its own.
    splines = layout.all_splines
    mean_square = (splines.T @ splines).toarray() / layout.n_phases
    counts, axes = linalg.eigh(gram, mean_square, check_finite=False)
    counts = np.maximum(counts, SINGULAR * counts[-1])
    scores = axes.T @ as_columns(projections)
    explained = scores.T @ (scores / counts[:, None])

    # Each spatial direction has its own ridge, in events. Where the fit is no better than chance,
    # as F = 1 says, it halves a typical coefficient. It falls with the square of F, so that a clear
    # response is left whole.
    filters, patterns, shares = spatial_directions(explained, products)
    n_values = sample_weights.sum() * layout.n_knots / layout.n_times
    n_spare = max(n_values - len(counts), 1)
    inverse_f = ((1 - shares) / n_spare) / (shares / len(counts))
    ridges = RIDGE_AT_CHANCE * counts.mean() * inverse_f**2
    solution = scores @ filters.T / (counts[:, None] + ridges)
    shrinkage = solution * ridges / (counts[:, None] + ridges)
    return Regression(
        layout=layout,
        sample_weights=sample_weights,
        error_root=axes / np.sqrt(counts + ridges.min()),
        coefficients=as_responses(axes @ solution @ patterns.T, layout.n_knots),
        shrinkage=as_responses(axes @ shrinkage @ patterns.T, layout.n_knots),
        n_events=np.median((np.diag(gram) / np.diag(mean_square)).reshape(-1, layout.n_knots), 1),
        residual_covariance=(products - explained) / sample_weights.sum(),
        inseparable=Timing(layout, placement, used, axes / np.sqrt(counts)).inseparable(),
    )
