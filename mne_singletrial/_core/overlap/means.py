"""The mean responses, by least squares on all events at once (Smith and Kutas, 2015).

Trial ``i`` is ``y_i(t) = c_i + sum_e sum_k w_ek b_k(t - lag_ie) + noise``, where ``e`` runs over
the events, ``b_k`` are the basic responses and ``w_ek`` their weights. The offset ``c_i`` is free,
since a baseline may have been subtracted. A moment that several trials share counts once.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse

from .. import Array
from .layout import Layout, subtract

LARGEST = 2.0  # prior SD of a response, in RMS values of its recording: too wide to bias a mean
SINGULAR = 1e-10  # a ridge, relative to the largest information, that only guards against rounding
# The variance of the neighbours' mean, relative to that of a plain average, from which timing is
# said not to separate them. Beyond ten times the SD, any misfit of the model is magnified as much.
MAX_INFLATION = 100.0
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
        """Give the responses at new rows, with ``weights`` of shape (n_new, n_rows)."""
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
    factor: Array  # lower Cholesky factor of the coefficients' precision, for noise of variance 1
    coefficients: Array  # (n_responses, n_channels, n_knots)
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

    def errors(self, trials: Array, coefficients: Array) -> Array:
        """Give each stretch's share in the error of the ``coefficients`` of some channels.

        The shares are nearly independent, so the sum of their squares is the variance: this is the
        cluster sandwich, which holds for any noise and any variation of the responses.

        Parameters
        ----------
        trials : ndarray, shape (n_trials, n_channels, n_times)
            The data of those channels.
        coefficients : ndarray, shape (n_responses, n_channels, n_knots)
            Their fitted responses.

        Returns
        -------
        errors : ndarray, shape (n_responses, n_channels, n_blocks, n_knots)
            In the unit of the data.
        """
        layout = self.layout
        used = np.flatnonzero(self.sample_weights[:, 0])
        in_order = used[np.argsort(layout.own[used])]
        n_blocks = int(np.clip(len(used) // BLOCK_TRIALS, 2, N_BLOCKS))
        remaining = residuals(layout, trials, coefficients)
        scores = [
            project(layout, remaining, self.sample_weights, block)[0]
            for block in np.array_split(in_order, n_blocks)
        ]
        errors = np.stack([solve(self.factor, score) for score in scores], axis=2)
        return errors * np.sqrt(n_blocks / (n_blocks - 1))


def residuals(layout: Layout, trials: Array, coefficients: Array) -> Array:
    """Give trials (n_trials, n_rows, n_times) less the mean responses to all their events."""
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
    """Give ``X'Wy`` (n_responses, n_rows, n_knots) and ``y'Wy`` (n_rows, n_rows) of chosen trials.

    ``X`` is the design, ``W`` holds the sample weights, and ``y`` is the data less its offsets.
    """
    n_rows = len(trials[0][rows])
    sums = np.zeros((layout.weights.shape[1], n_rows, layout.basis.shape[0]))
    products = np.zeros((n_rows, n_rows))
    for trial in chosen:
        weights = sample_weights[trial]
        data = trials[trial][rows]
        centred = data - (data @ weights / weights.sum())[:, None]
        weighted = centred * weights
        products += weighted @ centred.T
        for piece in layout.by_trial[trial]:
            part = weighted[:, piece.in_trial]
            for response, weight in layout.terms[piece.event]:
                sums[response, :, piece.in_response] += part if weight == 1 else weight * part
    projected = sums.reshape(-1, sums.shape[2]) @ layout.basis
    return projected.reshape(len(sums), n_rows, -1), products


def solve(factor: Array, projections: Array) -> Array:
    """Solve the normal equations for right sides of shape (n_responses, n_rows, n_knots)."""
    n_responses, n_rows, n_knots = projections.shape
    columns = projections.swapaxes(1, 2).reshape(-1, n_rows)
    solution = linalg.cho_solve((factor, True), columns, check_finite=False)
    return np.ascontiguousarray(solution.reshape(n_responses, n_knots, n_rows).swapaxes(1, 2))


def all_splines(layout: Layout) -> sparse.csr_array:
    """Give the basis of all responses, shape (n_responses * n_points, n_responses * n_knots)."""
    return sparse.csr_array(sparse.block_diag([layout.basis] * layout.weights.shape[1]))


def information(layout: Layout, placement: sparse.csr_array, sample_weights: Array) -> Array:
    """Give ``X'WX`` with the trials' offsets eliminated, a square of n_responses * n_knots."""
    n_trials, n_times = sample_weights.shape
    splines = all_splines(layout)
    weighted = placement.copy()
    weighted.data *= np.repeat(sample_weights.ravel(), np.diff(placement.indptr))
    gram = (splines.T @ (placement.T.tocsr() @ weighted) @ splines).toarray()

    # The Schur complement of the offsets takes off one outer product for each trial.
    shape = n_trials, placement.shape[1]
    summed = sparse.csr_array((weighted.data, weighted.indices, weighted.indptr[::n_times]), shape)
    totals = sample_weights.sum(axis=1)
    offsets = (summed @ splines).toarray() / np.sqrt(np.where(totals > 0, totals, 1))[:, None]
    return gram - offsets.T @ offsets


def inseparable_part(
    layout: Layout, placement: sparse.csr_array, used: Array, factor: Array
) -> Array:
    """Find the means of the neighbours that the events' timing does not determine.

    For each basic response, the trials that have it hold some mean of their neighbours. It is
    taken out whole if that is determined. Otherwise the mean over all trials stays in, if the
    difference from it is determined, as for targets in a stream of fixed pace. Otherwise all stays.

    Returns weights (n_responses, n_trials) on the trials' neighbours, which give what stays.
    """
    n_trials, n_times = len(used), layout.n_times
    own_weights = layout.weights[layout.own] * used[:, None]
    splines = all_splines(layout)
    stride = max(n_times // layout.n_knots, 1)  # splines need no more samples than they have knots
    samples = np.arange(0, n_times, stride)
    design = placement[(n_times * np.arange(n_trials)[:, None] + samples).ravel()]
    own_splines = layout.basis[samples * layout.n_phases].toarray()

    def inflation(trial_weights: Array) -> float:
        """Give the largest variance of the neighbours' weighted sum, over that of the trials'."""
        over_trials = sparse.kron(trial_weights[None], sparse.identity(len(samples)), "csr")
        neighbours = (over_trials @ design @ splines).toarray()
        neighbours -= np.kron(trial_weights @ own_weights, own_splines)
        neighbours -= neighbours.mean(axis=0)
        root = linalg.solve_triangular(factor, neighbours.T, lower=True, check_finite=False)
        return stride * linalg.eigvalsh(root.T @ root)[-1] / (trial_weights @ trial_weights)

    grand_mean = used / used.sum()
    stays = np.zeros((own_weights.shape[1], n_trials))
    means = np.linalg.pinv(own_weights)
    for response in np.flatnonzero(own_weights.any(axis=0)):
        mean = means[response]
        if inflation(mean) < MAX_INFLATION:
            continue
        is_alone = np.allclose(mean, grand_mean)
        differs = not is_alone and inflation(mean - grand_mean) < MAX_INFLATION
        stays[response] = grand_mean if differs else mean
    return stays


def fit_means(
    layout: Layout, trials: Array, used: Array, rows: Array | slice = slice(None)
) -> Regression:
    """Fit the basic responses to some ``rows`` of trials (n_trials, n_rows, n_times).

    Only the ``used`` trials are read, but the events of all count. One linear map serves all
    channels, so the responses keep the data's reference and projectors.
    """
    sample_weights = layout.sample_weights(used)
    placement = layout.placement(layout.pieces)
    gram = information(layout, placement, sample_weights)
    projections, products = project(layout, trials, sample_weights, np.flatnonzero(used), rows)

    # Plain least squares shows how much is noise, and which means the timing determines.
    splines = all_splines(layout)
    mean_square = (splines.T @ splines).toarray() / layout.n_phases
    least = SINGULAR * np.diag(gram).max() / np.diag(mean_square).max()
    factor = linalg.cholesky(gram + least * mean_square, lower=True, check_finite=False)
    explained = np.tensordot(solve(factor, projections), projections, ([0, 2], [0, 2]))
    unexplained = products - explained
    inseparable = inseparable_part(layout, placement, used, factor)

    # A weak prior, which vanishes with the noise, steadies what few events show.
    noise_share = np.min(np.diag(unexplained) / np.diag(products))
    ridge = max(noise_share / LARGEST**2, least)
    factor = linalg.cholesky(gram + ridge * mean_square, lower=True, check_finite=False)
    return Regression(
        layout=layout,
        sample_weights=sample_weights,
        factor=factor,
        coefficients=solve(factor, projections),
        residual_covariance=unexplained / sample_weights.sum(),
        inseparable=inseparable,
    )
