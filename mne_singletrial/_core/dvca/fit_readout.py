"""Preparing a `PeakReadout`: the sources at a target's channel, and which make up its peak."""

from dataclasses import replace

import numpy as np

from .. import Array
from ..linear.detector import Detector
from ..linear.probe import LinearModel
from ..problem import Target
from ..response.atoms import chance
from ..response.draws import N_SHARED, factor, fix_signs, window_times
from ..response.peaks import maximum
from ..response.smoothing import error_covariance, error_variance
from .em import Solution
from .model import Sources
from .naming import Claim
from .parameters import Parameters
from .readout import PeakReadout

NEAR_TOP = 1 / 2  # of its own largest value: a source that is above this at a peak is part of it
MIN_CURVATURE = 1 / 4  # of a peak's: if its members give less, it is a gap between other sources
FLANK_CURVATURE = 1 / 2  # of the largest: the sources that give more are the sides of such a gap


def source_errors(sources: Sources, channel_weights: Array, used: Array) -> Array:
    """Return the errors of the sources at a channel, shape (n_freqs, n_sources, n_errors).

    The errors are independent, and each is one SD long. Only the functions that ``used``
    (n_functions,) masks count. The sources' prior was learned from few whitened channels, and may
    be too tight, so the errors are widened by `chance`.
    """
    n_sources = sources.n_sources
    functions = sources.functions.mT * used
    map_covariance = np.tensordot(channel_weights**2, sources.maps.covariance, 1)
    from_maps = functions @ factor(map_covariance, len(map_covariance)).T

    # The derivative of each source by each weight of `Sources.shapes`, which is block diagonal.
    heights = (channel_weights @ sources.maps.mean * used)[:n_sources]
    derivatives = (sources.basis * heights[:, None])[:, None] * np.eye(n_sources)[..., None]
    derivatives = derivatives.reshape(len(derivatives), n_sources, -1)
    shape_covariance = sources.shape_covariance.reshape(sources.shapes.size, -1)
    from_shapes = derivatives @ factor(shape_covariance, len(shape_covariance)).T
    return chance(len(channel_weights)) * np.concatenate([from_maps, from_shapes], axis=2)


def source_spectra(
    model: Parameters, sources: Sources, channel_weights: Array, used: Array
) -> Array:
    """Return the sum of each source's ``used`` functions at a channel, (n_freqs, n_sources).

    A source's details count if its waveshape does.
    """
    spectra = (sources.functions.mT * used) @ (channel_weights @ sources.maps.mean)
    details = (model.spectra - sources.spectra) @ channel_weights
    return spectra + details * used[: sources.n_sources]


def find_members(
    model: Parameters, target: Target, latency: Array, claim: Claim, twin: int
) -> Array:
    """Return a mask (n_sources,) of the sources that make up the peak of a typical trial.

    These are the claimed source, and unnamed ones that are near their top at the peak's
    ``latency`` (1,). The source's ``twin`` is never one of them.
    """
    fft = model.fft
    indices = np.arange(len(model.lock_indices))
    on_clock = model.lock_indices == target.lock_index
    spectra = target.sign * (model.spectra @ model.channel_weights(target)) * model.typical_phases
    heights = fft.at(spectra, latency)[:, 0]
    members = on_clock & (heights > NEAR_TOP * abs(fft.inverse(spectra)).max(axis=1))
    members[claim.source] = True

    curvatures = fft.at(fft.omega**2 * spectra, latency)[:, 0] * on_clock
    if curvatures @ members < MIN_CURVATURE * curvatures.sum():
        members |= curvatures > FLANK_CURVATURE * curvatures.max()
    members[claim.excluded] = False
    return members & (indices != twin)


def principal_errors(errors: Array) -> Array:
    """Return unit weights (n_kept, n_errors) that combine ``errors`` into the few largest.

    ``errors`` (n_errors, n_window_times) are independent, and one SD long.
    """
    components = fix_signs(np.linalg.svd(errors, full_matrices=False).Vh[:N_SHARED])
    weights = components @ errors.T
    return weights / (np.linalg.norm(weights, axis=1, keepdims=True) + 1e-300)


def fit_readout(
    target: Target,
    detector: Detector,
    channel: LinearModel,
    claim: Claim,
    twin: int,
    model: Parameters,
    solution: Solution,
    design: Array,
) -> PeakReadout:
    """Prepare to read a target's peak.

    ``detector`` and ``channel`` model the target's channel alone. The sources borrow their shapes
    from all channels, which may not suit this one, so the error of the channel's own denoised
    average is added to theirs. ``twin`` is the index of the claimed source's twin, or NO_TWIN.
    """
    fft = model.fft
    sources = solution.sources
    channel_weights = model.channel_weights(target)
    times = window_times(target.window, fft.grid)
    baseline = model.baseline * (target.lock_index == 0)
    to_window = fft.grid.interpolator(times) - baseline[:, None]

    used = (model.lock_indices == target.lock_index)[sources.owners]  # masks the functions
    used[claim.excluded] = False  # their waveshapes, and not their atoms
    spectra = source_spectra(model, sources, channel_weights, used)
    spectra = model.rebased(spectra[..., None], baseline)[..., 0]
    errors = model.rebased(source_errors(sources, channel_weights, used), baseline)

    # The peak of a typical trial.
    trace = fft.at((spectra * model.typical_phases).sum(axis=1), times)
    if not target.lock_index:
        trace += channel_weights @ model.residual.remainder.mean @ to_window
    latency = maximum(target.sign * trace, times)[0][None]
    members = find_members(model, target, latency, claim, twin)
    peak_spectra = members @ (model.spectra * model.typical_phases[..., None])
    coupling = model.residual.noise.unwhitener @ fft.at(peak_spectra, latency)[:, 0]

    # Only the few largest of the shared errors are drawn.
    mean_error = channel.subspace.mean_error[0]
    moving_errors = (errors * model.typical_phases[..., None]).sum(axis=1)
    fixed_errors = factor(error_covariance(mean_error, to_window), len(times))
    weights = principal_errors(np.vstack([fft.at(moving_errors, times), fixed_errors]))
    moving_weights, fixed_weights = np.hsplit(weights, [errors.shape[2]])
    variance = (fft.inverse(moving_errors) ** 2).sum(axis=0) + error_variance(mean_error, baseline)

    likelihood = solution.scores.together(members, solution.phases, model.prior, design)
    readout = PeakReadout(
        target=target,
        detector=detector,
        spectra=spectra,
        errors=errors @ moving_weights.T,
        fixed_errors=fixed_weights @ fixed_errors,
        variance=variance,
        carried=used[: sources.n_sources],
        members=members,
        coupling=coupling,
        waveshape=peak_spectra @ channel_weights / (target.channel_weights @ coupling + 1e-300),
        share=likelihood.share(0.0, model.prior.jitter[members].mean()),
        snr=float(np.sqrt(np.median(likelihood.energy))),
        log_odds=np.zeros(0),
        effects=channel.effects,
    )
    log_odds = readout.detect(solution.scores, solution.phases, model.prior, design)
    return replace(readout, log_odds=log_odds)
