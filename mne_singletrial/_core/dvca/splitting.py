"""Splitting a source whose trials show two maps.

A source has one map, so two responses at one time would be tied together: each trial would get
some of both. The average cannot show that, but the maps of single trials can.
"""

import numpy as np

from .. import Array
from ..fourier import FFTGrid
from ..linear.directions import MARGIN
from ..response.atoms import Atoms
from .model import Observations

NEAR = 2  # joint widths, within which another source's variation shows at this one's time too
N_TIMES = 9  # across the epoch, at which the maps of the noise are sampled
VISIBLE = 1.0  # a wave's whitened energy in one trial, below which it has no delay to find


def map_scores(seen: Observations, atom: Array, clock: int) -> tuple[Array, Array]:
    """Match every whitened channel of every trial with an ``atom`` (n_freqs, 1).

    Returns the centred scores (n_trials, n_whitened), in SDs of the noise, and the score that a
    map of 1 would have at each channel.
    """
    norms = np.sqrt(abs(atom[:, 0]) ** 2 @ seen.precision)
    placed = atom * seen.events[:, clock]
    scores = np.einsum("fr,fcr->rc", placed.conj(), seen.data).real / norms
    return scores - np.average(scores, axis=0, weights=seen.weights), norms


def leading_component(scores: Array) -> tuple[float, Array]:
    """Return the variance of the first principal component, and each trial's score on it."""
    left, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    return sizes[0] ** 2 / len(scores), left[:, 0]


def two_groups(values: Array) -> Array:
    """Mask the upper of the two groups of ``values`` that differ most (Otsu's threshold)."""
    ordered = np.sort(values - values.mean())
    counts = np.arange(1, len(values))
    between = ordered.cumsum()[:-1] ** 2 / (counts * counts[::-1])
    return values - values.mean() > ordered[between.argmax()]


def first_half(
    seen: Observations, fft: FFTGrid, place: Atoms, own_map: Array, maps: Array
) -> Array | None:
    """Look at a source's ``place`` for variation between trials that the nearby ``maps`` lack.

    If there is any, it divides the trials into two groups. Returns the part of ``own_map``
    (n_whitened,) that one of these groups contributes, or None.
    """
    scores, norms = map_scores(seen, fft.gaussians(place.centres, place.widths), place.clocks[0])
    span = np.linalg.qr(maps * norms[:, None])[0]

    def unexplained(scores: Array) -> Array:
        return np.sqrt(seen.weights)[:, None] * (scores - scores @ span @ span.T)

    # No noise model is exact, so the same search at other times shows what noise alone gives.
    times = np.linspace(*fft.grid.times[[0, -1]], N_TIMES + 2)[1:-1]
    elsewhere = [map_scores(seen, fft.gaussians(x, place.widths), 0)[0] for x in times[:, None]]
    usual = np.median([leading_component(unexplained(x))[0] for x in elsewhere])
    variance, values = leading_component(unexplained(scores))
    if variance < max(MARGIN * usual, VISIBLE):
        return None
    shares = two_groups(values) * seen.weights / seen.weights.sum()
    return shares.sum() * own_map + shares @ scores / norms


def split_sources(
    seen: Observations, fft: FFTGrid, places: Atoms, maps: Array, readers: Array
) -> tuple[Atoms, Array, Array]:
    """Give a twin to each named source whose trials show two maps.

    Parameters
    ----------
    seen : Observations
        The trials.
    fft : FFTGrid
        Their grid.
    places : Atoms
        Where the sources are. The named ones come first.
    maps : ndarray, shape (n_whitened, n_sources)
        The sources' maps in the average.
    readers : ndarray, shape (n_named, n_whitened)
        Weights that give each named peak's height from a map. The higher half keeps the name.

    Returns
    -------
    places, maps
        With the twins added.
    twins : ndarray of int, shape (n_sources,)
        The index of each source's twin, or -1.
    """
    twins = np.full(len(places), -1)
    named = places[: len(readers)]
    for index in np.lexsort((named.widths, named.centres)):
        place = places[index : index + 1]
        near = abs(places.centres - place.centres) < NEAR * np.hypot(places.widths, place.widths)
        near &= places.clocks == place.clocks
        half = first_half(seen, fft, place, maps[:, index], maps[:, near])
        if half is None:
            continue
        halves = np.array([half, maps[:, index] - half])
        lower, higher = halves[np.argsort(halves @ readers[index])]
        maps = np.column_stack([maps, lower])
        maps[:, index] = higher
        twins[index] = len(places)
        twins = np.append(twins, index)
        places = places + place
    return places, maps, twins
