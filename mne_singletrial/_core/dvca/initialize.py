"""What a run of EM begins with: a model of the noise, and a plain Gaussian for each source."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from .. import Array
from ..bases import gaussians
from ..fourier import FFTGrid
from ..problem import Problem
from ..response.atoms import NARROWEST, NO_ATOMS, Atoms, MapPosterior
from ..response.average import FWHM
from .likelihood import Observations
from .model import Sources
from .naming import ALIKE, NamedPeak
from .residual import Residual, fit_residual
from .search import Search
from .splitting import NO_TWIN, split_sources

MAX_INTERFERENCES = 3  # each costs a fit of the noise, and a dimension of the channels

# A waveshape departs from its Gaussian by narrower ones (Eq. 4). Lengths are in its widths.
DEPARTURE_WIDTH = 0.7  # also their spacing, at which their sum is smooth
KNOTS = np.arange(-5, 6, DEPARTURE_WIDTH)  # their centres, which reach a neighbouring trough
FLEXIBILITY = 0.2  # their prior SD at the centre, relative to the Gaussian
TAPER = 2.5  # the width over which that SD falls off, so that a waveshape stays near its peak

# A fitted waveshape's peak is measured again. Lengths are in its former widths.
LAGS = np.linspace(-4, 4, 321)  # at which it is evaluated
MAX_PEAK_MOVE = 1.5  # a maximum that is farther off is another peak
RESIZE_LIMITS = 0.5, 1.25  # removing jitter narrows a peak; a much wider one includes a neighbour


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What stays fixed in a run of EM, and the sources that it begins with."""

    residual: Residual
    observations: Observations  # the trials, under the residual's noise
    interference: Array  # (n_maps, n_channels), which the noise's whitener projects out
    sources: Sources
    named: Array  # (n_peaks,), the index of each named peak's source
    twins: Array  # (n_sources,), the index of a split source's other half, or NO_TWIN

    @property
    def is_split(self) -> Array:
        """A mask (n_sources,) of the sources that have a twin."""
        return self.twins != NO_TWIN


def departure_sds(places: Atoms, maps: Array, named: Array) -> Array:
    """Return the prior SD of each waveshape's departure at each knot, (n_sources, n_knots).

    A named waveshape has no freedom toward another named peak with a like map, which it would
    take over. ``maps`` is (n_whitened, n_sources).
    """
    sds = np.tile(FLEXIBILITY * gaussians(KNOTS, np.array(0), TAPER), (len(places), 1))
    unit_maps = maps / (np.linalg.norm(maps, axis=0) + 1e-300)
    for source, other in permutations(named, 2):
        alike = abs(unit_maps[:, source] @ unit_maps[:, other]) > ALIKE
        if alike and places.lock_indices[source] == places.lock_indices[other]:
            distance = places.centres[other] - places.centres[source]
            boundary = distance / (places.widths[source] + places.widths[other])  # in widths
            sds[source] *= KNOTS * np.sign(boundary) < abs(boundary) / 2
    return sds


def initial_sources(places: Atoms, fft: FFTGrid, maps: Array, named: Array) -> Sources:
    """Return sources that are plain Gaussians, with ``maps`` of shape (n_whitened, n_sources)."""
    n_whitened, n_sources = maps.shape
    n_basis = 1 + len(KNOTS)
    relative_centres = np.append(0, KNOTS)
    relative_widths = np.append(1, np.full(len(KNOTS), DEPARTURE_WIDTH))
    centres = places.centres[:, None] + places.widths[:, None] * relative_centres
    widths = places.widths[:, None] * relative_widths
    heights = np.column_stack([np.ones(n_sources), departure_sds(places, maps, named)])
    basis = fft.gaussians(centres.ravel(), widths.ravel())

    shapes = np.zeros((n_sources, n_basis))
    shapes[:, 0] = 1
    return Sources(
        fft=fft,
        places=places,
        basis=basis.reshape(len(fft.omega), n_sources, n_basis) * heights,
        shapes=shapes,
        shape_covariance=np.zeros((n_sources, n_basis, n_sources, n_basis)),
        atoms=NO_ATOMS,
        owners=np.arange(n_sources),
        maps=MapPosterior(
            mean=maps,
            covariance=np.zeros((n_whitened, n_sources, n_sources)),
            variances=(maps**2).mean(axis=0) + 1e-12,
            levels=np.ones(n_whitened),
        ),
    )


def sharpened(sources: Sources) -> Atoms:
    """Return the Gaussians that have the fitted waveshapes' peak times and half-height widths.

    They are better places than those in the average, which jitter has widened.
    """
    centres = sources.places.centres.copy()
    widths = sources.places.widths.copy()
    waveshapes = sources.functions[:, : sources.n_sources].sum(axis=2)
    for source, spectrum in enumerate(waveshapes.T):
        wave = sources.fft.at(spectrum, centres[source] + widths[source] * LAGS)
        peak = np.where(abs(LAGS) < MAX_PEAK_MOVE, wave, -np.inf).argmax()
        below_half = np.concatenate([[0], np.flatnonzero(wave < wave[peak] / 2), [len(LAGS) - 1]])
        rise = LAGS[below_half[below_half < peak][-1]]
        fall = LAGS[below_half[below_half > peak][0]]
        centres[source] += widths[source] * LAGS[peak]
        widths[source] *= np.clip((fall - rise) / FWHM, *RESIZE_LIMITS)
    widths = np.maximum(widths, NARROWEST * sources.fft.grid.step)
    return Atoms(centres, widths, sources.places.lock_indices)


def fit_raw_noise(
    problem: Problem, fft: FFTGrid, basis: Array, max_interferences: int
) -> tuple[Residual, Observations, Array]:
    """Learn the noise from the raw trials, projecting out one interference after another.

    Returns its model, the trials under it, and the interferences' maps (n_maps, n_channels).
    """
    data = problem.trials.data
    n_channels, n_trials, _ = data.shape
    interference = np.zeros((0, n_channels))
    while True:
        residual, observations = fit_residual(problem, fft, basis, interference, data, None)
        average = fft.periodic(residual.remainder.mean)[:, None]
        observations = observations.plus(average, np.ones((1, 1, n_trials)))
        if len(interference) >= max_interferences:
            break
        search = Search.of(observations, fft)
        new_map = search.interference(problem.targets, observations.data, residual.noise.unwhitener)
        if new_map is None:
            break
        interference = np.vstack([interference, new_map])
    return residual, observations, interference


def initialize(problem: Problem, basis: Array, peaks: list[NamedPeak]) -> Setup:
    """Place sources at the named ``peaks``, and wherever else single trials show something.

    ``basis`` is the space that the channels span; see `channel_basis`.
    """
    fft = FFTGrid.around(problem.grid, np.nanmax(abs(problem.trials.delays)))
    spare_dimensions = len(basis) - len(problem.targets)
    max_interferences = min(MAX_INTERFERENCES, spare_dimensions) if peaks else 0
    residual, observations, interference = fit_raw_noise(problem, fft, basis, max_interferences)

    search = Search.of(observations, fft)
    places = search.add_unnamed(search.place_named(peaks))
    maps, _ = search.fit_maps(places)
    unwhitener = residual.noise.unwhitener
    peak_weights = np.array(
        [peak.target.sign * peak.target.channel_weights @ unwhitener for peak in peaks]
    )
    places, maps, twins = split_sources(observations, fft, places, maps, peak_weights)

    # Sources are sorted by time, so that the user's order changes nothing.
    order = np.lexsort((places.widths, places.centres))
    new_index = np.argsort(order)
    named = new_index[: len(peaks)]
    twins = np.where(twins == NO_TWIN, NO_TWIN, new_index[twins])
    return Setup(
        residual=residual,
        observations=observations,
        interference=interference,
        sources=initial_sources(places[order], fft, maps[:, order], named),
        named=named,
        twins=twins[order],
    )
