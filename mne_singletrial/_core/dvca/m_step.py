"""The M step of the sources, and of the overdispersion. `prior_step` has that of the prior."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .. import Array
from ..bases import Grid
from ..response.atoms import NO_ATOMS, Atoms, MapPosterior, initial_variances
from .likelihood import Observations, Scores
from .model import DELAYS, GAINS, Prior, Sources
from .posterior import Expectations

ATOM_REACH = 4  # widths, within which a source carries atoms along; its Gaussian ends there
ATOM_SCALES = 5  # the factor by which atoms may be narrower or wider than their source
WIDEST_ATOM = 1 / 4  # of the epoch; a wider one could not be told from a drift
ATOM_SHARE = 1 / 2  # of the variance that an atom shows alone, since its neighbours overlap it
FADED = 0.03  # the share of an atom's prior that the data must determine, over all channels


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """The expected sufficient statistics of the sources (Eq. 13)."""

    sums: Array  # (n_freqs, n_sources, n_whitened), *B*: the trials, aligned to each source
    moments: Array  # (n_freqs, n_sources, n_sources), *M*: the second moments of the phases
    products: Array  # like moments, but of the expected phases, which aligned the sums
    precision: Array  # (n_freqs, n_whitened), of the noise

    @classmethod
    def of(cls, observations: Observations, expectations: Expectations) -> "Statistics":
        """Sum over the weighted trials."""
        sums = expectations.sites.phases.conj() * observations.weights @ observations.data.mT
        return cls(
            sums=sums,
            moments=expectations.moments,
            products=expectations.products,
            precision=observations.precision,
        )

    def unexplained(self, spectra: Array) -> Array:
        """Return the part of `sums` that sources with these ``spectra`` leave, in its shape."""
        return self.sums - self.moments @ spectra * self.precision[:, None]


def update_maps(sources: Sources, statistics: Statistics) -> Sources:
    """Solve for every function's map, given the waveshapes (Eq. 14; Knuth's Eq. 16)."""
    functions = sources.functions
    waveshapes = slice(sources.n_sources)
    products = (functions.conj() @ statistics.moments @ functions.mT).real
    products[:, waveshapes, waveshapes] += (statistics.moments * sources.spectral_covariance).real

    # Each whitened channel has its own normal equations.
    normal_matrix = np.tensordot(statistics.precision.T, products, 1)
    right_side = np.tensordot(statistics.sums, functions.conj(), ([0, 1], [0, 2])).real
    maps = sources.maps
    maps = MapPosterior.solve(normal_matrix, right_side, maps.variances, maps.levels)
    return replace(sources, maps=maps)


def update_shapes(sources: Sources, statistics: Statistics) -> Sources:
    """Solve for all waveshapes at once, given the maps (as in Eq. 14; Knuth's Eq. 12).

    The weight of each Gaussian stays 1, and those of its departures have a standard normal prior.
    The log posterior is quadratic in them, so one Newton step reaches its maximum.
    """
    maps = sources.maps
    waveshapes = slice(sources.n_sources)
    departures = sources.basis[..., 1:]  # (n_freqs, n_sources, n_departures)

    # The maps' expected inner products, (n_freqs, n_sources, n_functions).
    mean_products = maps.mean[:, waveshapes, None] * maps.mean[:, None]
    map_moments = maps.covariance[:, waveshapes] + mean_products
    map_moments = np.tensordot(statistics.precision, map_moments, 1)

    # What the sources leave along each waveshape's map, (n_freqs, n_sources).
    residuals = np.vecdot(maps.mean[:, waveshapes].T, statistics.sums)
    residuals -= (map_moments @ sources.functions * statistics.moments).sum(axis=2)
    gradient = np.einsum("fki,fk->ki", departures.conj(), residuals).real - sources.shapes[:, 1:]

    # information[k, i, l, j] sums conj(departure[k, i]) * weight[k, l] * departure[l, j].
    pair_weights = np.moveaxis(map_moments[..., waveshapes] * statistics.moments, 0, -1)
    weighted = np.moveaxis(departures.conj(), 0, -1)[:, None] * pair_weights[:, :, None]
    information = (weighted @ departures.swapaxes(0, 1)).real.swapaxes(1, 2)

    covariance = np.linalg.inv(information.reshape(gradient.size, -1) + np.eye(gradient.size))
    shapes = sources.shapes.copy()
    shapes[:, 1:] += (covariance @ gradient.ravel()).reshape(gradient.shape)
    shape_covariance = np.zeros_like(sources.shape_covariance)
    shape_covariance[:, 1:, :, 1:] = covariance.reshape(information.shape)
    return replace(sources, shapes=shapes, shape_covariance=shape_covariance)


def update_relevance(sources: Sources) -> Sources:
    """Learn the prior variances of the maps (Eq. 4), and drop the atoms that have faded."""
    maps = sources.maps
    n_sources = sources.n_sources
    neighbours = linalg.block_diag(np.eye(n_sources), sources.atoms.neighbours)
    variances, levels = maps.relearn(neighbours)

    determined = maps.determined.sum(axis=0) * variances / maps.variances  # under the new prior
    keep = determined > FADED * len(levels)
    keep[:n_sources] = True
    covariance = maps.covariance[:, keep][..., keep]
    return replace(
        sources,
        atoms=sources.atoms[keep[n_sources:]],
        owners=sources.owners[keep],
        maps=MapPosterior(maps.mean[:, keep], covariance, variances[keep], levels),
    )


def candidate_atoms(places: Atoms, source: int, grid: Grid) -> Atoms:
    """Return the atoms around a ``source`` that are nearer to it than to the other ``places``."""
    centre = places.centres[source]
    width = places.widths[source]
    lock_index = places.lock_indices[source]
    span = centre + ATOM_REACH * width * np.array([-1, 1])
    tmin, tmax = np.clip(span, grid.times[0], grid.times[-1])
    widest = min(ATOM_SCALES * width, WIDEST_ATOM * np.ptp(grid.times))
    atoms = Atoms.lattice(grid, tmin, tmax, width / ATOM_SCALES, widest)
    atoms = replace(atoms, lock_indices=np.full(len(atoms), lock_index))

    # A source reaches an atom as a wave of both their widths would. Shapes: (n_atoms, n_sources).
    joint_widths = np.hypot(places.widths, atoms.widths[:, None])
    distances = abs(atoms.centres[:, None] - places.centres) / joint_widths
    can_carry = (places.lock_indices == lock_index) & (
        atoms.widths[:, None] >= places.widths / ATOM_SCALES
    )
    nearest = np.where(can_carry, distances, np.inf).argmin(axis=1)
    return atoms[nearest == source]


def add_atoms(sources: Sources, statistics: Statistics) -> Sources:
    """Add the atoms that show in what the waveshapes leave. `update_maps` must follow."""
    unexplained = statistics.unexplained(sources.spectra)
    atoms = NO_ATOMS
    owners = list(range(sources.n_sources))
    variances = [sources.maps.variances]
    for source in range(sources.n_sources):
        candidates = candidate_atoms(sources.places, source, sources.fft.grid)
        spectra = sources.fft.gaussians(candidates.centres, candidates.widths)
        precision = statistics.moments[:, source, source, None].real * statistics.precision
        guesses = initial_variances(
            spectra, candidates.neighbours, precision, unexplained[:, source]
        )
        above_noise = guesses > 0
        atoms = atoms + candidates[above_noise]
        owners += [source] * int(above_noise.sum())
        variances.append(ATOM_SHARE * guesses[above_noise])
    maps = replace(sources.maps, variances=np.concatenate(variances))
    return replace(sources, atoms=atoms, owners=np.array(owners), maps=maps)


def update_sources(sources: Sources, statistics: Statistics, iteration: int) -> Sources:
    """Update the maps, and then the waveshapes.

    The waveshapes have the first claim on the response, so atoms join only after iteration 0.
    """
    if iteration == 1:
        sources = add_atoms(sources, statistics)
    elif iteration > 1:
        sources = update_relevance(sources)
    sources = update_maps(sources, statistics)
    return update_shapes(sources, statistics)


def overdispersion(
    prior: Prior, scores: Scores, expectations: Expectations, lock_indices: Array
) -> Array:
    """Return the real variance of the filter that reads each delay, over its modelled variance.

    This is *kappa* of Eq. 16, shape (n_sources,). The filter is applied to the residuals at all
    times, with the posterior's errors added back.
    """
    fft = scores.fft
    phases = expectations.sites.phases

    # Row k is how the phases of all sources change, under the prior, with the delay of source k.
    with_gains = prior.covariance[DELAYS, GAINS]
    with_delays = prior.covariance[DELAYS, DELAYS]
    filters = (with_gains - 1j * fft.omega[..., None] * with_delays) * phases.mean(axis=2)[:, None]
    filters *= lock_indices == lock_indices[:, None]

    def filtered_variance(covariance: Array) -> Array:
        return np.sum(filters.conj() @ covariance * filters, axis=(0, 2)).real

    residuals = scores.match - scores.overlap @ phases
    phase_errors = (expectations.moments - expectations.products).conj()
    scatter = residuals * scores.weights @ residuals.conj().mT
    scatter += scores.overlap @ phase_errors @ scores.overlap

    # Each frequency has a real and an imaginary part, and the padding holds no noise.
    n_trials = abs(scores.events[0]).sum(axis=1)  # that have each source's event
    count = 2 * fft.grid.size / fft.size * n_trials
    modelled = count * filtered_variance(scores.overlap)
    return np.maximum(filtered_variance(scatter) / (modelled + 1e-300), 1)
