"""Preparing the view of a named peak, once the sources are fitted."""

from dataclasses import dataclass, replace

import numpy as np

from ... import Array
from ...bases import gaussians, rebase
from ...problem import Moments, Target
from ...response.draws import N_SHARED, factor, fix_signs, window_times
from ...response.peaks import maximum
from ...response.smoothing import error_covariance, error_variance
from ...response.unshrunk import unit_wave
from ...subspace.evidence import Detector
from ..sources import Sources
from ..spectra import Circle
from .details import Details
from .inference import Inference
from .views import View


@dataclass(frozen=True)
class Channel:
    """What a target's channel shows on its own."""

    target: Target
    detector: Detector
    error: Array  # of its smoothed average; see `smooth_average`


def main_errors(moving: Array, fixed: Array) -> tuple[Array, Array]:
    """Give the weights that make the few largest errors out of the rows of two kinds."""
    both = np.r_[moving, fixed]
    weights = fix_signs(np.linalg.svd(both, full_matrices=False)[2][:N_SHARED]) @ both.T
    weights /= np.linalg.norm(weights, axis=1, keepdims=True) + 1e-300
    return weights[:, : len(moving)], weights[:, len(moving) :]


def shared_errors(
    channel: Channel, errors: Array, typical: Array, circle: Circle, baseline: Array
) -> tuple[Array, Array, Array]:
    """Give a view's ``errors``, ``fixed_errors`` and ``variance``, from the sources' ``errors``.

    The sources borrow their shapes from all channels, which may not suit this one. So the error
    of the channel's own smoothed average is added to theirs.
    """
    times = window_times(channel.target.window, circle.grid)
    moving = (errors * typical[..., None]).sum(axis=1)
    read = circle.grid.interpolator(times) - baseline[:, None]
    fixed = factor(error_covariance(channel.error, read), len(times))
    of_moving, of_fixed = main_errors(circle.at(moving, times), fixed)
    variance = (circle.epoch(moving) ** 2).sum(axis=0) + error_variance(channel.error, baseline)
    return errors @ of_moving.T, of_fixed @ fixed, variance


def latency_gradient(spectra: Array, circle: Circle, centre: float, width: float) -> Array:
    """Give how a peak follows each delay and gain: by the shift that fits best around it."""
    changes = circle.epoch(np.stack([1j * circle.omega * spectra, -spectra], axis=2))
    slope = changes[:, 0].sum(axis=0)
    weighted = slope * gaussians(circle.grid.times, np.array(centre), 1.5 * width)
    return (changes @ weighted).ravel() / (slope @ weighted + 1e-300)


def fit_view(
    channel: Channel,
    source: int,
    named: Array,
    sources: Sources,
    details: Details,
    inference: Inference,
) -> View:
    """Prepare to read a channel's target, whose own ``source`` is one of the ``named``."""
    target, circle = channel.target, sources.circle
    prior, mixtures = inference.prior, inference.mixtures
    grid, typical, row = circle.grid, circle.delay(prior.mean[::2]), target.row @ mixtures.backward
    own, fixed = sources.places.clocks == target.clock, target.clock == 0
    used, baseline = own[sources.owners], inference.baseline * fixed
    used[named[named != source]] = False
    spectra, errors = sources.seen_at(row, used)
    spectra += details.spectra @ row * own
    for values in spectra[..., None], errors:
        values[0] -= circle.size * circle.epoch(values * typical[..., None]) @ baseline

    # The peak of a typical trial.
    times = window_times(target.window, grid)
    trace = (
        circle.epoch((spectra * typical).sum(axis=1))
        + rebase(row @ mixtures.rest.mean, baseline) * fixed
    )
    centre, height = map(float, maximum(target.sign * trace @ grid.interpolator(times), times))
    width = max(sources.places.widths[source], channel.detector.width / 2)
    wave = circle.transform(unit_wave(trace, grid.times, target, centre, width, height))

    # It is made of its own source, and of the unnamed ones that are near their top there.
    parts = inference.sources * typical[..., None]
    at_peak = circle.at(parts, np.array([centre]))[..., 0]
    members = own & (target.sign * at_peak @ row > abs(circle.epoch(parts @ row)).max(axis=1) / 2)
    members[named] = named == source
    coupling, jitter = mixtures.backward @ (members @ at_peak), float(prior.jitter[members].mean())
    likelihood = inference.scores.likelihood(members, inference.beliefs.courses, prior, jitter)
    gap = np.interp(
        centre - prior.mean[2 * source], grid.times, rebase(details.left[source], baseline)
    )
    view = View(
        target,
        channel.detector,
        spectra,
        *shared_errors(channel, errors, typical, circle, baseline),
        gradient=latency_gradient(spectra * typical, circle, centre, width),
        heights=np.kron(circle.at(spectra * typical, np.array([centre]))[:, 0], [0, 1]),
        wave=wave * circle.delay(np.array(-centre)),
        members=members,
        coupling=coupling,
        waveshape=parts @ row @ members / (target.row @ coupling + 1e-300),
        jitter=jitter,
        share=likelihood.share(0.0, jitter),
        gap=float(gap),
    )
    return replace(view, excess=excess_variance(view, centre, inference))


def excess_variance(view: View, centre: float, inference: Inference) -> float:
    """Give how much the peak's amplitude varies at its channel beyond the sources."""
    shift = inference.along(view.gradient)
    left = view.leftover(inference, Moments(centre + shift.mean, shift.variance, 0.0))[0]
    known = np.isfinite(inference.trials.delays[:, view.target.clock])
    # An excess within one SD of what noise would give is none, and one of two SDs counts in full.
    noise, seen = left.variance[known].mean(), np.mean(left.mean[known] ** 2)
    beyond = seen - noise * (1 + np.sqrt(2 / known.sum()))
    return float(np.clip(2 * beyond, 0, max(seen - noise, 0)))
