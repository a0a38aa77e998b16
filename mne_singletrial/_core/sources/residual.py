"""What the sources leave: noise, and a remainder that does not move (Eq. 5 and 14)."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..bases import window_mask
from ..design import residualize
from ..fourier import FFTGrid
from ..linear.directions import own_directions
from ..linear.prior import Subspace, add_own_shapes, learn
from ..noise.background import deviations, mix, trial_weights
from ..noise.whitening import NoiseModel
from ..problem import Problem
from .likelihood import Observations


@dataclass(frozen=True)
class Residual:
    """The noise, and the remainder in its whitened channels."""

    noise: NoiseModel
    remainder: Subspace  # its mean, and the shapes along which single trials vary


def fit_residual(
    problem: Problem, fft: FFTGrid, basis: Array, residuals: Array, source_errors: Array | None
) -> tuple[Residual, Observations]:
    """Learn the noise and the remainder from how ``residuals`` vary around their average.

    Parameters
    ----------
    problem, fft
        The trials, and their padded grid.
    basis : ndarray
        The space that the channels span; see `channel_basis`.
    residuals : ndarray, shape (n_channels, n_trials, n_times)
        The trials less their sources.
    source_errors : ndarray, shape (n_channels, n_sources, n_times) | None
        The posterior errors of those sources, each one SD long. None means that the residuals are
        the raw trials. Their average then stands for the sources, and the remainder has no axes.

    Returns
    -------
    residual : Residual
        The model.
    observations : Observations
        The residuals under it. The caller adds back the sources, or the raw trials' average.
    """
    background = problem.background
    _, n_trials, n_times = residuals.shape
    noise, whitened = NoiseModel.fit(background, basis, deviations(residuals), source_errors)

    mean = noise.whitener @ residuals.mean(axis=1)
    remainder = Subspace.without_axes(mean, noise.temporal)
    if source_errors is not None:
        in_windows = window_mask(problem.grid.times, problem.windows).sum(axis=0)
        whitened_errors = mix(noise.whitener, source_errors)
        whitened_background = background.mix(noise.whitener)
        remainder = add_own_shapes(
            remainder, whitened, whitened_background, in_windows, whitened_errors, noise.temporal
        )
    power = remainder.coordinates(whitened)[1]
    if background.refine:
        usual_power = np.full((len(mean), 1, 1), min(power.mean(), n_times - 1))
        remainder = replace(remainder, power=usual_power)

    bessel = n_trials / (n_trials - 1)  # the factor by which `deviations` has raised the variance
    whitened /= np.sqrt(bessel)
    if source_errors is not None:
        whitened += mean[:, None]
    weights = noise.efficiency * common_weights(trial_weights(power / bessel, remainder.power))
    observations = Observations.of(fft, remainder.noise, whitened, weights, problem.trials)
    return Residual(replace(noise, temporal=remainder.noise), remainder), observations


def common_weights(weights: Array) -> Array:
    """Return each trial's relative precision (n_trials,), from that in each whitened channel.

    The harmonic mean of the ``weights`` (n_whitened, n_trials, 1) is that of the mean power.
    """
    return 1 / np.mean(1 / (weights[..., 0] + 1e-300), axis=0)


def relearn_axes(remainder: Subspace, residuals: Array, problem: Problem) -> Subspace:
    """Return the remainder with new axes, in the whitened channels that have any.

    They are learned from the ``residuals`` (n_whitened, n_trials, n_times) of the final sources.
    """
    channels = np.flatnonzero(remainder.axes.any(axis=(1, 2)))
    if not len(channels):
        return remainder
    residuals = residualize(deviations(residuals[channels]), problem.trials.design)
    in_windows = window_mask(problem.grid.times, problem.windows).sum(axis=0)
    subspace = remainder.pick(channels)
    directions = own_directions(subspace.noise, residuals, in_windows)
    subspace = learn(subspace, directions, subspace.noise, residuals)
    without_axes = replace(
        Subspace.without_axes(remainder.mean, remainder.noise), power=remainder.power
    )
    return without_axes.updated(channels, subspace)
