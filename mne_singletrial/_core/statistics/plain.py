"""Per-trial values whose regression gives the effect on any measure, with no shape assumed.

A trial's estimate holds only a part of an effect, and the rest stays in its residual. Regressing
the residual waveforms on the predictors finds that rest at every time. With it added back, the
waveforms of a condition average to what its raw trials do, yet each is nearly free of noise, so a
measure such as an onset can be taken of it. As the noise goes to zero, the values become the plain
measures of the raw trials.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from .. import Array
from ..noise.background import LOUDER
from ..response.draws import N_ORTHOGONAL, factor, standard_draws

RANK_TOLERANCE = 1e-6  # the relative SD below which an axis of the noise is rounding error


def plain_values(
    waveforms: Array,
    residuals: Array,
    background: Array,
    basis: Array,
    measure: Callable[[Array], Array],
) -> Array:
    """Return a value for each trial, for least squares on ``basis``.

    The fitted part of the values is that of ``measure(waveforms + fitted residuals)``. Each value
    also holds the change that its own trial's noise makes to that fit, to first order, so the
    sandwich errors of the regression are right.

    Parameters
    ----------
    waveforms : ndarray, shape (n_trials, n_times)
        Any estimates of the trials.
    residuals : ndarray, shape (n_trials, n_times)
        The raw trials less those estimates.
    background : ndarray, shape (n_times, n_times)
        The covariance of the noise, from before the event.
    basis : ndarray, shape (n_trials, n_columns)
        Orthonormal columns that span the predictors and a constant.
    measure : callable
        Takes waveforms (n_trials, n_times) to their measures (n_trials,).

    Returns
    -------
    values : ndarray, shape (n_trials,)
    """
    fitted = basis @ (basis.T @ residuals)
    missed = missed_response(residuals - fitted, background)
    corrected = waveforms + fitted + missed
    values = measure(corrected)

    noise = residuals - fitted - missed
    axes = noise_axes(noise)
    if not len(axes):
        return values
    scores = noise @ axes.T / np.vecdot(axes, axes)
    leverage = np.vecdot(basis, basis)
    slopes = measure_slopes(corrected, axes, np.sqrt(leverage), measure)

    # The noise of trial j reaches the waveform of trial i, and comes back to the fit at j, each
    # time through the hat matrix H. So it acts with the slopes averaged under the weights H_ij^2.
    products = np.einsum("ia,ib,ik->abk", basis, basis, slopes, optimize=True)
    mean_slopes = np.einsum("ja,jb,abk->jk", basis, basis, products, optimize=True)
    influence = np.vecdot(mean_slopes, scores) / leverage
    return values + influence - basis @ (basis.T @ influence)


def missed_response(residuals: Array, background: Array) -> Array:
    """Return the part of ``residuals`` (n_trials, n_times) that is too large to be noise.

    With little noise, they hold what a model cannot describe of each response. This is their Wiener
    filter along each main axis, for noise that is `LOUDER` times the ``background``. That says
    nothing of a trial's offset, which gets the mean gain of the rest.
    """
    offsets = residuals.mean(axis=1, keepdims=True)
    centred = residuals - offsets
    axes = noise_axes(centred)
    variances = np.vecdot(axes, axes)
    directions = axes / np.sqrt(variances)[:, None]
    noise = LOUDER * np.vecdot(directions @ background, directions)
    gains = np.maximum(1 - noise / variances, 0)
    missed = centred @ directions.T * gains @ directions
    return missed + offsets * missed.var() / (centred.var() + 1e-300)


def misfit_share(residuals: Array, background: Array) -> float:
    """Return the share of the variance of ``residuals`` (n_trials, n_times) that is not noise.

    It is 0 unless they exceed the most that the covariance of the ``background`` allows. A trial's
    offset does not count, since it changes no shape.
    """
    centred = residuals - residuals.mean(axis=1, keepdims=True)
    total = centred.var(axis=0).mean()
    noise = np.diag(background).mean() - background.mean()
    return float(max(1 - LOUDER * noise / (total + 1e-300), 0))


def noise_axes(noise: Array) -> Array:
    """Return the main axes (n_axes, n_times) of rows of ``noise``, each as long as its SD."""
    axes = factor(noise.T @ noise / len(noise), N_ORTHOGONAL)
    lengths = np.linalg.norm(axes, axis=1)
    return axes[lengths > RANK_TOLERANCE * lengths.max()]


def measure_slopes(
    waveforms: Array, axes: Array, steps: Array, measure: Callable[[Array], Array]
) -> Array:
    """Return the slope of each waveform's measure along each axis, shape (n_trials, n_axes).

    A peak's time has no useful derivative in a noisy waveform. So the slopes are those of a
    regression over draws of the noise, at the size ``steps`` (n_trials,) that it has in each one.
    """
    draws = standard_draws(len(axes))
    measured = np.array([measure(waveforms + np.outer(steps, draw @ axes)) for draw in draws])
    return measured.T @ draws / len(draws) / steps[:, None]


def delayed(waveforms: Array, lags: Array) -> Array:
    """Delay each of ``waveforms`` (n_trials, n_times) by its lag in samples, holding the ends."""
    n_trials, n_times = waveforms.shape
    rows, places = np.broadcast_arrays(
        np.arange(n_trials)[:, None], np.arange(n_times) - lags[:, None]
    )
    return ndimage.map_coordinates(waveforms, [rows, places], mode="nearest")


def level_error(waveforms: Array, residuals: Array, measure: Callable[[Array], Array]) -> float:
    """Return the RMS error that the noise of the average gives the trials' mean plain value.

    The arguments are as for `plain_values`. The error is simulated by adding that noise once more.
    """
    mean = residuals.mean(axis=0)
    corrected = waveforms + mean
    axes = noise_axes(residuals - mean) / np.sqrt(len(residuals))
    draws = standard_draws(len(axes)) @ axes
    levels = np.array([measure(corrected + draw).mean() for draw in draws])
    return float(np.sqrt(np.mean((levels - measure(corrected).mean()) ** 2)))
