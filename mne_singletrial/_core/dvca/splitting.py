"""Splitting a source whose trials show two maps.

A source has one map, so two responses at one time would be tied together: each trial would get
some of both. The average cannot show that, but the maps of single trials can.
"""

import numpy as np

from .. import Array
from ..fourier import FFTGrid
from ..response.atoms import Atoms
from .model import Observations

NEAR = 2  # joint widths, within which another source's variation shows at this one's time too
N_TIMES = 9  # across the epoch, at which the maps of the noise are sampled
EXCESS = 0.4  # relative to noise: the variance of a second map, three times the noise's scatter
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


def candidates(scores: Array, span: Array, own: Array) -> tuple[Array, Array]:
    """Find two ways in which the trials' ``scores`` may vary outside the ``span`` of known maps.

    They are the first principal component, and the trials' score on the source's ``own`` map, as
    where one response comes and the other goes. Returns their values (2, n_trials), of unit norm,
    and the variances (2,) that they explain outside the span.
    """
    outside = scores - scores @ span @ span.T
    principal = np.linalg.svd(outside, full_matrices=False)[0][:, 0]
    along = scores @ own
    values = np.array([principal, along / (np.linalg.norm(along) + 1e-300)])
    return values, np.sum((values @ outside) ** 2, axis=1) / len(scores)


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

    def search(scores: Array) -> tuple[Array, Array]:
        return candidates(np.sqrt(seen.weights)[:, None] * scores, span, own_map * norms)

    # No noise model is exact, so the same search at other times shows what noise alone gives.
    times = np.linspace(fft.grid.start, fft.grid.times[-1], N_TIMES + 2)[1:-1]
    elsewhere = [map_scores(seen, fft.gaussians(x, place.widths), 0)[0] for x in times[:, None]]
    usual = np.median([search(x)[1] for x in elsewhere], axis=0)
    values, variances = search(scores)
    excess = (variances - usual) / np.maximum(EXCESS * usual, VISIBLE)
    if excess.max() < 1:
        return None
    shares = two_groups(values[excess.argmax()]) * seen.weights / seen.weights.sum()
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
