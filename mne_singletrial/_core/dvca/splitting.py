"""Splitting a source whose trials show two maps.

A source has one map, so two responses at one time would be tied together: each trial would get
some of both. The average cannot show that, but the maps of single trials can.
"""

import numpy as np

from .. import Array
from ..fourier import FFTGrid
from ..response.atoms import Atoms
from .likelihood import Observations
from .search import VISIBLE

NEAR = 2  # joint widths, within which another source's variation shows at this one's time too
N_TIMES = 9  # across the epoch, at which the maps of the noise are sampled
EXCESS = 0.4  # relative to noise: the variance of a second map, three times the noise's scatter
NO_TWIN = -1


def map_scores(observations: Observations, atom: Array, lock_index: int) -> tuple[Array, Array]:
    """Match every whitened channel of every trial with the spectrum of an ``atom`` (n_freqs, 1).

    Returns the centred scores (n_trials, n_whitened), in SDs of the noise, and the score that a
    map of 1 would have at each channel, shape (n_whitened,).
    """
    norms = np.sqrt(abs(atom[:, 0]) ** 2 @ observations.precision)
    at_events = atom * observations.events[:, lock_index]
    scores = np.einsum("fr,fcr->rc", at_events.conj(), observations.data).real / norms
    return scores - np.average(scores, axis=0, weights=observations.weights), norms


def candidate_contrasts(scores: Array, span: Array, source_map: Array) -> tuple[Array, Array]:
    """Find two ways in which the trials' ``scores`` may vary outside the ``span`` of known maps.

    They are the first principal component, and the trials' score on the ``source_map``, as where
    one response comes and the other goes. Returns these contrasts between trials (2, n_trials), of
    unit norm, and the variances (2,) that they explain outside the span.
    """
    outside = scores - scores @ span @ span.T
    principal = np.linalg.svd(outside, full_matrices=False).U[:, 0]
    along_map = scores @ source_map
    contrasts = np.array([principal, along_map / (np.linalg.norm(along_map) + 1e-300)])
    variances = np.sum((contrasts @ outside) ** 2, axis=1) / len(scores)
    return contrasts, variances


def upper_group(values: Array) -> Array:
    """Mask the upper of the two groups of ``values`` that differ most (Otsu's threshold)."""
    centred = values - values.mean()
    ordered = np.sort(centred)
    n_lower = np.arange(1, len(values))
    n_upper = len(values) - n_lower
    variance_between = ordered.cumsum()[:-1] ** 2 / (n_lower * n_upper)
    return centred > ordered[variance_between.argmax()]


def partial_map(
    observations: Observations, fft: FFTGrid, place: Atoms, source_map: Array, nearby_maps: Array
) -> Array | None:
    """Look at a source's ``place`` for variation between trials that the ``nearby_maps`` lack.

    If there is any, it divides the trials into two groups. Returns the part of ``source_map``
    (n_whitened,) that one of these groups contributes, or None.
    """
    weights = observations.weights
    atom = fft.gaussians(place.centres, place.widths)
    scores, norms = map_scores(observations, atom, place.lock_indices[0])
    span = np.linalg.qr(nearby_maps * norms[:, None]).Q

    def search(scores: Array) -> tuple[Array, Array]:
        return candidate_contrasts(np.sqrt(weights)[:, None] * scores, span, source_map * norms)

    # No noise model is exact, so the same search at other times shows what noise alone gives.
    null_variances = []
    for time in np.linspace(fft.grid.start, fft.grid.times[-1], N_TIMES + 2)[1:-1]:
        null_atom = fft.gaussians(np.array([time]), place.widths)
        null_scores, _ = map_scores(observations, null_atom, lock_index=0)
        _, variances = search(null_scores)
        null_variances.append(variances)
    null_variance = np.median(null_variances, axis=0)

    contrasts, variances = search(scores)
    excess = (variances - null_variance) / np.maximum(EXCESS * null_variance, VISIBLE)
    if excess.max() < 1:
        return None
    shares = upper_group(contrasts[excess.argmax()]) * weights / weights.sum()
    return shares.sum() * source_map + shares @ scores / norms


def split_sources(
    observations: Observations, fft: FFTGrid, places: Atoms, maps: Array, peak_weights: Array
) -> tuple[Atoms, Array, Array]:
    """Give a twin to each named source whose trials show two maps.

    Parameters
    ----------
    observations, fft
        The trials, and their padded grid.
    places : Atoms
        Where the sources are. The named ones come first.
    maps : ndarray, shape (n_whitened, n_sources)
        The sources' maps in the average.
    peak_weights : ndarray, shape (n_named, n_whitened)
        Weights that give each named peak's height from a map. The higher half keeps the name.

    Returns
    -------
    places, maps
        With the twins added.
    twins : ndarray of int, shape (n_sources,)
        The index of each source's twin, or NO_TWIN.
    """
    twins = np.full(len(places), NO_TWIN)
    named = places[: len(peak_weights)]
    for source in np.lexsort((named.widths, named.centres)):
        place = places[source : source + 1]
        joint_widths = np.hypot(places.widths, place.widths)
        is_near = abs(places.centres - place.centres) < NEAR * joint_widths
        is_near &= places.lock_indices == place.lock_indices
        half = partial_map(observations, fft, place, maps[:, source], maps[:, is_near])
        if half is None:
            continue
        halves = np.array([half, maps[:, source] - half])
        lower, higher = halves[np.argsort(halves @ peak_weights[source])]
        maps = np.column_stack([maps, lower])
        maps[:, source] = higher
        twins[source] = len(places)
        twins = np.append(twins, source)
        places = places + place
    return places, maps, twins
