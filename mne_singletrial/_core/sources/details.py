"""The one correction of size: a named peak gets back what the priors took at its channel (Eq. 14).

They are learned from all channels, so they miss what is weak in most of them, such as the sharp top
of a peak. All subjects share that loss, so it does not average out. It concerns the mean response,
a design's effects, and how single trials vary.
"""

from dataclasses import replace

import numpy as np

from .. import Array
from ..bases import rebase, window_mask
from ..design import EffectWaves, is_known, least_squares, residualize, term_members
from ..fourier import FFTGrid
from ..noise.background import deviations, mix
from ..problem import Problem, Target, Trials
from ..readout.reading import MEDIAN_SQUARE, Readout
from ..response.atoms import chance
from ..response.draws import window_times
from ..response.parameters import DELAYS
from ..response.smoothing import low_pass
from .components import membership, peak_width, typical_waves
from .likelihood import noise_map
from .m_step import Statistics
from .model import SourceModel

GENEROSITY = 50  # a detail's prior power, over that of the sources in a mean whitened channel
STEEPNESS = 4  # so that details with twice the power of chance are nearly whole
SLOW_WAVE = 2  # peak widths: the smoothing of the details of a response that is wholly smooth


def smoothness(white: Array) -> float:
    """Return how surely one map and one time course describe each source, from 0 to 1.

    ``white`` (n_freqs, n_sources, n_whitened) holds the sources in SDs of their noise. What else
    they hold is set against the noise of one map. A single channel cannot tell, and gives 0.
    """
    by_source = np.concatenate([white.real, white.imag]).swapaxes(0, 1)
    beyond_one_map = np.sum(np.linalg.svd(by_source, compute_uv=False)[:, 1:] ** 2)
    n_other_channels = white.shape[2] - 1
    return n_other_channels / (n_other_channels + beyond_one_map + 1e-300)


def noise_share(white: Array, kept: Array, mask: Array, fft: FFTGrid) -> float:
    """Return the share of a wave's power under a ``mask`` (n_times,) that chance can explain.

    ``white`` (n_freqs,) is its spectrum in SDs of the noise, of which the shares ``kept`` count.
    """
    band = np.sum(kept**2) + 1e-150
    power = np.average(fft.inverse(kept * white) ** 2, weights=mask) / (4 * band / fft.size**2)
    dof = 2 * mask.sum() / fft.size * band**2 / (np.sum(kept**4) + 1e-300)
    return float(chance(dof) / max(power, chance(dof)))


def with_details(model: SourceModel, peaks: list[Target], statistics: Statistics) -> SourceModel:
    """Add to each peak's sources what the trials, aligned to them, still show at its channel."""
    fft = model.fft
    precision = np.vstack([statistics.precision[1], statistics.precision[1:]])  # 0 Hz has none
    counts = np.diag(statistics.products[0]).real
    white = model.spectra * np.sqrt(precision[:, None] * counts[:, None])
    smooth = smoothness(white * (fft.omega[..., None] > 0))
    prior_power = GENEROSITY * np.sum(abs(white) ** 2, axis=1).mean(axis=1) / counts.max()

    spectra = model.spectra.copy()
    for target in peaks:
        members = membership(model, target)
        peak = typical_waves(model, target) * fft.phases(model.prior.mean[DELAYS]) @ members
        mask = window_mask(fft.grid.times, np.array([target.window]))[0]

        # The Wiener estimate of what the members lack at the channel.
        weights = target.channel_weights @ model.noise.unwhitener
        unexplained = members @ statistics.unexplained(spectra) / precision @ weights
        products = (statistics.products @ members @ members).real
        lacking = fft.inverse(unexplained * prior_power / (1 + products * prior_power))

        # A smooth response needs none of it, unless the channel shows that it does.
        noise_sds = np.sqrt(products * (weights**2 @ (1 / precision.T))) + 1e-300
        kept = products * prior_power / (1 + products * prior_power) * (fft.omega[:, 0] > 0)
        doubt = smooth * noise_share(unexplained / noise_sds, kept, mask, fft) ** STEEPNESS
        smoothing = SLOW_WAVE * doubt * peak_width(peak, model, target) / fft.grid.step
        details = (1 - doubt) ** 2 * mask * low_pass(rebase(lacking, model.baseline), smoothing)

        at_all_channels = fft.transform(details)[:, None] * noise_map(weights, precision)
        spectra += members[:, None] * at_all_channels[:, None]
    return replace(model, spectra=spectra)


def on_epoch_clock(model: SourceModel) -> dict[int, Readout]:
    """Return the readouts of the peaks that follow the epoch's own event, as the remainder does."""
    in_order = sorted(model.readouts.items(), key=lambda item: item[1].target.order)
    return {index: x for index, x in in_order if x.target.lock_index == 0}


def unit_wave(model: SourceModel, readout: Readout) -> Array:
    """Return a peak's typical wave (n_times,) in its window, as large as its channel's noise."""
    fft = model.fft
    wave = fft.inverse(readout.spectra * fft.phases(model.prior.mean[DELAYS]) @ readout.members)
    wave = wave * window_mask(fft.grid.times, np.array([readout.target.window]))[0]
    return wave / np.sqrt(readout.noise.solve(wave[None, None])[0, 0] @ wave + 1e-300)


def window_level(
    model: SourceModel, target: Target, lacking: Array, shares: Array | float
) -> Array:
    """Return whitened waves that restore ``shares`` of the mean of ``lacking`` in a peak's window.

    That is the mean at its channel. Both have the shape (n_whitened, n_rows, n_times).
    """
    grid = model.fft.grid
    mask = window_mask(grid.times, np.array([target.window]))[0]
    averaging = grid.interpolator(window_times(target.window, grid)).mean(axis=1)
    traces = rebase(mix(target.channel_weights @ model.noise.unwhitener, lacking), model.baseline)
    return model.from_channel(
        target, np.outer(shares * (traces @ averaging), mask / (mask @ averaging))
    )


def with_window_levels(mean: Array, model: SourceModel, average: Array) -> Array:
    """Give the remainder's ``mean`` the level that the residuals' ``average`` has in each window.

    Drifting noise hides the slow wave under a peak from any model.
    """
    for readout in on_epoch_clock(model).values():
        mean = mean + window_level(model, readout.target, (average - mean)[:, None], 1.0)[:, 0]
    return mean


def with_effect_details(
    effects: EffectWaves, model: SourceModel, problem: Problem, residuals: Array
) -> EffectWaves:
    """Do the same for each term of a design, as far as it changes the peak in the raw trials."""
    trials = problem.trials
    members = term_members(problem.terms)
    plain = least_squares(residuals, trials.design)
    for readout in on_epoch_clock(model).values():
        matched = readout.noise.solve(unit_wave(model, readout)[None, None])[0, 0]
        raw = least_squares(mix(readout.target.channel_weights, trials.data), trials.design)
        squared_z = is_known(trials.design).sum() * (raw @ matched) ** 2
        of_terms = members @ squared_z / members.sum(axis=1)
        shares = (1 - 1 / np.maximum(of_terms, 1)) @ members  # as by James and Stein
        levels = window_level(model, readout.target, plain - effects.waves, shares)
        effects = replace(effects, waves=effects.waves + levels)
    return effects


def with_own_changes(model: SourceModel, trials: Trials, residuals: Array) -> SourceModel:
    """Let each peak's size vary at its channel, as far as ``residuals`` do beyond chance."""
    readouts = dict(model.readouts)
    for index, readout in on_epoch_clock(model).items():
        wave = unit_wave(model, readout)
        traces = mix(readout.target.channel_weights[None] @ model.noise.unwhitener, residuals)
        scores = (
            residualize(deviations(traces), trials.design)
            @ readout.noise.solve(wave[None, None])[0, 0]
        )
        robust = np.median(scores**2) / MEDIAN_SQUARE  # a few loud trials raise only the mean
        variance = max(min(np.mean(scores**2), robust) - chance(scores.size), 0)
        readouts[index] = replace(readout, own_change=np.sqrt(variance) * wave)
    return replace(model, readouts=readouts)
