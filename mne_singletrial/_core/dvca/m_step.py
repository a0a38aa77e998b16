"""The M step: the sources, the prior and the residual model, given the trials' posteriors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .. import Array
from ..bases import window_mask
from ..design import fit_effects, residualize, without_errors
from ..fourier import FFTGrid
from ..linear.directions import own_directions
from ..linear.prior import Subspace, add_own_shapes, learn
from ..linear.probe import Unshrinking
from ..noise.background import deviations, mix
from ..noise.whitening import NoiseModel
from ..problem import Problem
from ..response.atoms import NO_ATOMS, Atoms, MapPosterior, initial_variances
from ..response.smoothing import denoise, unshrink
from .e_step import Expectations, Scores
from .model import Observations, Prior, Residual, Sources

CARRIES = 4  # widths, within which a source carries atoms along
SCALES = 5  # the factor by which they may be narrower or wider than it
FADED = 0.03  # the share of an atom's prior that the data must determine, over all channels


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """The expected sufficient statistics of the sources (Eq. 13)."""

    sums: Array  # (n_freqs, n_sources, n_whitened), of the trials with each source's phases undone
    moments: Array  # (n_freqs, n_sources, n_sources), of the phases
    products: Array  # like moments, of the expected phases
    precision: Array  # (n_freqs, n_whitened), of the noise

    @classmethod
    def of(cls, seen: Observations, found: Expectations) -> "Statistics":
        """Sum over the trials."""
        sums = found.sites.phases.conj() * seen.weights @ seen.data.mT
        return cls(
            sums=sums, moments=found.moments, products=found.products, precision=seen.precision
        )


def update_maps(sources: Sources, statistics: Statistics) -> Sources:
    """Solve for every function's map (Eq. 14; Knuth's Eq. 16)."""
    functions, n, moments = sources.functions, len(sources.shapes), statistics.moments
    products = (functions.conj() @ moments @ functions.swapaxes(1, 2)).real
    products[:, :n, :n] += (moments * sources.spectral_covariance).real
    target = np.tensordot(statistics.sums, functions.conj(), ([0, 1], [0, 2])).real
    normal, maps = np.tensordot(statistics.precision.T, products, 1), sources.maps
    return replace(sources, maps=MapPosterior.solve(normal, target, maps.variances, maps.levels))


def update_shapes(sources: Sources, statistics: Statistics) -> Sources:
    """Solve for the waveshapes, all at once (Eq. 14; Knuth's Eq. 12)."""
    basis, maps, n, moments = sources.basis, sources.maps, len(sources.shapes), statistics.moments
    second = maps.covariance[:, :n] + maps.mean[:, :n, None] * maps.mean[:, None]
    second = np.tensordot(statistics.precision, second, 1)
    left = np.vecdot(maps.mean[:, :n].T, statistics.sums)
    left -= (second @ sources.functions * moments).sum(axis=2)
    slope = np.einsum("fki,fk->ki", basis[..., 1:].conj(), left).real - sources.shapes[:, 1:]
    pairs = (second[..., :n] * moments).transpose(1, 2, 0)[:, :, None]
    weighted = basis.conj().transpose(1, 2, 0)[:, None] * pairs
    normal = (weighted @ basis.swapaxes(0, 1)).real.swapaxes(1, 2)[:, 1:, :, 1:]
    covariance = np.linalg.inv(normal.reshape(slope.size, -1) + np.eye(slope.size))
    step = np.pad((covariance @ slope.ravel()).reshape(n, -1), ((0, 0), (1, 0)))
    covariance = np.pad(covariance.reshape(normal.shape), 2 * ((0, 0), (1, 0)))
    return replace(sources, shapes=sources.shapes + step, shape_covariance=covariance)


def update_relevance(sources: Sources) -> Sources:
    """Learn the prior of the maps, and drop the atoms that have faded."""
    maps, n = sources.maps, len(sources.shapes)
    variances, levels = maps.relearn(linalg.block_diag(np.eye(n), sources.atoms.neighbours))
    keep = maps.determined.sum(axis=0) * variances / maps.variances > FADED * len(levels)
    keep[:n] = True
    covariance = maps.covariance[:, keep][..., keep]
    maps = MapPosterior(maps.mean[:, keep], covariance, variances[keep], levels)
    return replace(sources, atoms=sources.atoms[keep[n:]], owners=sources.owners[keep], maps=maps)


def add_atoms(sources: Sources, statistics: Statistics) -> Sources:
    """Take up the atoms that show in what the waveshapes leave. `update_maps` must follow."""
    fft, places, precision = sources.fft, sources.places, statistics.precision
    times, atoms, owners = fft.grid.times, NO_ATOMS, list(range(len(places)))
    left = statistics.sums - statistics.moments @ sources.spectra * precision[:, None]
    variances = [sources.maps.variances]
    for index, (centre, width, clock) in enumerate(zip(*vars(places).values(), strict=True)):
        start, stop = np.clip(centre + CARRIES * width * np.array([-1, 1]), *times[[0, -1]])
        widest = min(SCALES * width, np.ptp(times) / 4)
        near = Atoms.lattice(fft.grid, start, stop, width / SCALES, widest)
        # A source reaches an atom as a wave of both their widths would.
        lengths = np.hypot(places.widths, near.widths[:, None])
        distance = abs(near.centres[:, None] - places.centres) / lengths
        able = (places.clocks == clock) & (near.widths[:, None] >= places.widths / SCALES)
        own = replace(near, clocks=near.clocks + clock)
        own = own[np.where(able, distance, np.inf).argmin(axis=1) == index]
        count = statistics.moments[:, index, index, None].real
        functions = fft.gaussians(own.centres, own.widths)
        found = initial_variances(functions, own.neighbours, count * precision, left[:, index])
        atoms, owners = atoms + own[found > 0], owners + [index] * int(np.sum(found > 0))
        variances.append(found[found > 0] / 2)
    maps = replace(sources.maps, variances=np.concatenate(variances))
    return replace(sources, atoms=atoms, owners=np.array(owners), maps=maps)


def update_sources(sources: Sources, statistics: Statistics, step: int) -> Sources:
    """Update the maps, then the waveshapes. Those have the first claim, so atoms join at step 1."""
    if step:
        sources = add_atoms(sources, statistics) if step == 1 else update_relevance(sources)
    return update_shapes(update_maps(sources, statistics), statistics)


def overdispersion(prior: Prior, scores: Scores, found: Expectations, clocks: Array) -> Array:
    """Give the real variance of the filter that reads each delay, over its model's (Eq. 16).

    The filter is applied to the residuals at all times, with the posterior's errors added back.
    """
    fft, products, phases = scores.fft, scores.overlap, found.sites.phases
    delays, gains = prior.covariance[::2, ::2], prior.covariance[::2, 1::2]
    filters = (gains - 1j * fft.omega[..., None] * delays) * phases.mean(axis=2)[:, None]
    filters *= clocks == clocks[:, None]
    left = scores.match - products @ phases
    seen = left * scores.weights @ left.conj().mT
    seen += products @ (found.moments - found.products).conj() @ products
    real, modelled = (
        np.sum(filters.conj() @ x * filters, axis=(0, 2)).real for x in (seen, products)
    )
    count = 2 * fft.grid.size / fft.size * abs(scores.events[0]).sum(axis=1)
    return np.maximum(real / (count * modelled + 1e-300), 1)


def fit_residual(
    problem: Problem,
    fft: FFTGrid,
    basis: Array,
    interference: Array,
    residuals: Array,
    posterior_sd: Array | None,
) -> tuple[Residual, Observations]:
    """Model the channels' ``residuals`` around their plain average, and weigh them.

    ``posterior_sd`` (n_channels, n_sources, n_times) holds the errors of the subtracted sources.
    Without it none is subtracted yet, so the average is in their place, and there are no own
    shapes to look for.
    """
    background, average = problem.background, residuals.mean(axis=1)
    design, centred = problem.trials.design, deviations(residuals)
    noise, white = NoiseModel.fit(
        background, basis, residualize(centred, design), interference, posterior_sd
    )
    none, mean = white[:, :0].copy(), noise.whitener @ average
    remainder = Subspace(mean, np.zeros(0), noise.temporal, none, none, none[..., 0])
    if posterior_sd is not None:
        mask = window_mask(problem.grid.times, problem.windows).sum(axis=0)
        errors = mix(noise.whitener, posterior_sd)
        given = background.mix(noise.whitener)
        remainder = add_own_shapes(remainder, white, given, mask, errors, noise.temporal)
    power, unbiased = remainder.coordinates(white)[1], white.shape[1] / (white.shape[1] - 1)
    residual = Residual(
        noise=replace(noise, temporal=remainder.noise),
        remainder=remainder,
        power=min(power.mean(), white.shape[2] - 1) if background.refine else None,
    )
    if design.size:  # the sources are to see what the design explains
        white = mix(noise.whitener, centred)
    white /= np.sqrt(unbiased)
    if posterior_sd is not None:
        white += mean[:, None]
    weights = residual.weights(power / unbiased)[:, 0]
    return residual, Observations.of(fft, remainder.noise, white, weights, problem.trials)


def update_remainder(
    residual: Residual,
    problem: Problem,
    fft: FFTGrid,
    spectra: Array,
    phases: Array,
    unshrinking: Unshrinking,
) -> Residual:
    """Fit the remainder to what the finished sources leave.

    Its mean and a design's effects are what stands out there, and at a measured channel all of it.
    """
    data, design = problem.trials.data, problem.trials.design
    noise, remainder = residual.noise, residual.remainder
    n_channels, n_trials, _ = data.shape
    channel_noise = noise.at(np.eye(n_channels))
    sources = noise.colourer @ fft.inverse((phases.mean(axis=2)[:, None] @ spectra)[:, 0])
    average = data.mean(axis=1) - sources
    denoised = denoise(average, channel_noise, n_trials, detailed=True, pooled=True)
    mean = unshrink(denoised, average, channel_noise, n_trials, unshrinking.mean_widths).mean

    effects = None
    if design.size:
        left = data - fft.superpose(spectra @ noise.colourer.T, phases)
        effects = fit_effects(left, design, problem.terms, channel_noise, pooled=True)
        effects = effects.unshrunk(left, design, unshrinking.widths, unshrinking.shares)
        effects = without_errors(effects)

    shaped = np.flatnonzero(remainder.axes.any(axis=(1, 2)))  # channels with shapes of their own
    if len(shaped):
        white = mix(noise.whitener[shaped], data) - fft.superpose(spectra[..., shaped], phases)
        white = residualize(deviations(white), design)
        mask = window_mask(fft.grid.times, problem.windows).sum(axis=0)
        own = remainder.pick(shaped)
        own = learn(own, own_directions(own.noise, white, mask), own.noise, white)
        none = remainder.axes[:, :0]
        remainder = replace(remainder, directions=none, axes=none, variances=none[..., 0])
        remainder = remainder.updated(shaped, own)
    remainder = replace(remainder, mean=noise.whitener @ mean)
    return replace(residual, remainder=remainder, effects=effects)
