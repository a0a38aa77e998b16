"""What the sources leave: noise, and a remainder that does not move (Eq. 5, 6 and 20)."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..bases import window_mask
from ..design import EffectWaves, fit_effects, is_known, residualize, without_errors
from ..fourier import FFTGrid
from ..linear.directions import own_directions
from ..linear.prior import Posterior, Subspace, add_own_shapes, learn
from ..linear.probe import Unshrinking
from ..noise.background import deviations, mix, trial_weights
from ..noise.whitening import NoiseModel
from ..problem import Problem, Trials
from ..response.smoothing import denoise, unshrink
from .likelihood import Observations


@dataclass(frozen=True, kw_only=True)
class Residual:
    """The model of the noise and the remainder.

    In the methods, ``residuals`` (n_whitened, n_trials, n_times) are trials less their sources.
    """

    noise: NoiseModel
    remainder: Subspace  # its mean, and the shapes along which single trials vary
    power: float | None  # the whitened power of a usual residual; see `trial_weights`
    effects: EffectWaves | None = None  # what a design adds to it, at the recorded channels

    def weights(self, power: Array) -> Array:
        """Return each trial's relative precision, from its whitened power per channel (Eq. 6)."""
        return self.noise.efficiency * trial_weights(power.mean(axis=0), self.power)

    def predicted(self, residuals: Array, design: Array) -> Array:
        """Return what the design adds to each of the ``residuals``, in their shape (Eq. 20).

        Where a trial's predictors are unknown, this is inferred from its residual.
        """
        if self.effects is None:
            n_whitened, _, n_times = residuals.shape
            return np.zeros((n_whitened, 1, n_times))
        predicted = np.nan_to_num(design) @ mix(self.noise.whitener, self.effects.waves)
        unknown = ~is_known(design)
        if unknown.any():
            at_channels = mix(self.noise.unwhitener, residuals[:, unknown])
            inferred = self.effects.predict(at_channels, design[unknown])
            predicted[:, unknown] = mix(self.noise.whitener, inferred)
        return predicted

    def posterior(self, residuals: Array, trials: Trials) -> tuple[Posterior, Array]:
        """Return the posterior of the remainder without the design's part, and that part."""
        predicted = self.predicted(residuals, trials.design)
        expected = self.remainder.mean[:, None] + predicted
        scores, power = self.remainder.coordinates(residuals - expected)
        weights = trials.present[:, None] * self.weights(power)
        return self.remainder.shrink(scores, weights[None]), predicted


def fit_residual(
    problem: Problem,
    fft: FFTGrid,
    basis: Array,
    interference: Array,
    residuals: Array,
    source_errors: Array | None,
) -> tuple[Residual, Observations]:
    """Learn the noise and the remainder from how ``residuals`` vary around their average.

    Parameters
    ----------
    problem, fft
        The trials, and their padded grid.
    basis : ndarray
        The space that the channels span; see `channel_basis`.
    interference : ndarray, shape (n_maps, n_channels)
        Maps to project out.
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
    design = problem.trials.design
    _, n_trials, n_times = residuals.shape
    centred = deviations(residuals)
    noise, whitened = NoiseModel.fit(
        background, basis, residualize(centred, design), interference, source_errors
    )
    mean = noise.whitener @ residuals.mean(axis=1)
    no_axes = whitened[:, :0].copy()
    remainder = Subspace(mean, np.zeros(0), noise.temporal, no_axes, no_axes, no_axes[..., 0])
    if source_errors is not None:
        in_windows = window_mask(problem.grid.times, problem.windows).sum(axis=0)
        whitened_errors = mix(noise.whitener, source_errors)
        whitened_background = background.mix(noise.whitener)
        remainder = add_own_shapes(
            remainder, whitened, whitened_background, in_windows, whitened_errors, noise.temporal
        )
    power = remainder.coordinates(whitened)[1]
    residual = Residual(
        noise=replace(noise, temporal=remainder.noise),
        remainder=remainder,
        power=min(power.mean(), n_times - 1) if background.refine else None,
    )

    if design.size:  # the sources are to see what the design explains
        whitened = mix(noise.whitener, centred)
    bessel = n_trials / (n_trials - 1)  # the factor by which `deviations` has raised the variance
    whitened /= np.sqrt(bessel)
    if source_errors is not None:
        whitened += mean[:, None]
    weights = residual.weights(power / bessel)[:, 0]
    return residual, Observations.of(fft, remainder.noise, whitened, weights, problem.trials)


def relearn_axes(
    residual: Residual, problem: Problem, fft: FFTGrid, spectra: Array, phases: Array
) -> Subspace:
    """Return the remainder with new axes, in the whitened channels that have any.

    They are learned from what the sources, with these ``spectra`` and ``phases``, leave.
    """
    remainder = residual.remainder
    channels = np.flatnonzero(remainder.axes.any(axis=(1, 2)))
    if not len(channels):
        return remainder
    residuals = mix(residual.noise.whitener[channels], problem.trials.data)
    residuals -= fft.superpose(spectra[..., channels], phases)
    residuals = residualize(deviations(residuals), problem.trials.design)

    in_windows = window_mask(fft.grid.times, problem.windows).sum(axis=0)
    subspace = remainder.pick(channels)
    directions = own_directions(subspace.noise, residuals, in_windows)
    subspace = learn(subspace, directions, subspace.noise, residuals)
    no_axes = remainder.axes[:, :0]
    remainder = replace(remainder, directions=no_axes, axes=no_axes, variances=no_axes[..., 0])
    return remainder.updated(channels, subspace)


def update_remainder(
    residual: Residual,
    problem: Problem,
    fft: FFTGrid,
    spectra: Array,
    phases: Array,
    unshrinking: Unshrinking,
) -> Residual:
    """Fit the remainder to what the finished sources leave (Eq. 20).

    The sources have ``spectra`` (n_freqs, n_sources, n_whitened) and ``phases``. The remainder's
    mean and the design's effects are denoised. At a measured channel, they then get back what
    denoising took, as far as ``unshrinking`` says.
    """
    data = problem.trials.data
    design = problem.trials.design
    noise = residual.noise
    n_channels, n_trials, _ = data.shape
    channel_noise = noise.at(np.eye(n_channels))

    mean_spectrum = (phases.mean(axis=2)[:, None] @ spectra)[:, 0]
    average = data.mean(axis=1) - noise.unwhitener @ fft.inverse(mean_spectrum)
    denoised = denoise(average, channel_noise, n_trials, detailed=True, pooled=True)
    widths = unshrinking.for_model_of(len(noise.whitener))
    mean = unshrink(denoised, average, channel_noise, n_trials, widths).mean

    effects = None
    if design.size:
        residuals = data - fft.superpose(spectra @ noise.unwhitener.T, phases)
        effects = fit_effects(residuals, design, problem.terms, channel_noise, pooled=True)
        effects = effects.unshrunk(residuals, design, unshrinking.widths, unshrinking.shares)
        effects = without_errors(effects)

    remainder = relearn_axes(residual, problem, fft, spectra, phases)
    remainder = replace(remainder, mean=noise.whitener @ mean)
    return replace(residual, remainder=remainder, effects=effects)
