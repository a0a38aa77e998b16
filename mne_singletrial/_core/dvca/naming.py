"""Which source holds each named peak. A peak may have a name for each measure or channel."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..problem import Target
from .model import Prior, Sources, bump_correlation

COINCIDENT = 0.8  # the correlation between two peaks' bumps, above which they are at one time
ALIKE = 0.5  # the cosine between whitened maps, above which they cannot tell two sources apart


@dataclass(frozen=True)
class NamedPeak:
    """A target, and the peak that its channel shows when taken alone."""

    target: Target
    centre: float  # s
    width: float  # s, as an SD

    @property
    def in_window(self) -> bool:
        """Whether the peak is in the target's window. If not, the target may be a shoulder."""
        tmin, tmax = self.target.window
        return tmin <= self.centre <= tmax


@dataclass(frozen=True)
class Claim:
    """The sources that a named peak does and does not consist of."""

    source: int  # the index of the source that holds it
    excluded: Array  # the indices of the other named sources, which are taken off it


def coincide(peaks: list[NamedPeak]) -> Array:
    """Return a mask (n_peaks, n_peaks) of the pairs of peaks that come at one time.

    A peak outside its window is another's, on which the target is a shoulder. It coincides with
    no other, unless the whole window is measured.
    """
    centres = np.array([peak.centre for peak in peaks])
    widths = np.array([peak.width for peak in peaks])
    lock_indices = np.array([peak.target.lock_index for peak in peaks])
    eligible = np.array([x.in_window or x.target.amplitude != "peak" for x in peaks], bool)
    coincident = bump_correlation(centres, widths) > COINCIDENT
    coincident &= lock_indices == lock_indices[:, None]
    coincident &= np.outer(eligible, eligible)
    return coincident | np.eye(len(peaks), dtype=bool)


def distinct(targets: list[Target], same_peak: Array) -> tuple[list[int], Array]:
    """Keep one of each group of ``targets`` that have one peak at one channel, and so one source.

    ``same_peak`` (n_targets, n_targets) masks the pairs whose peaks coincide. Returns the indices
    of the kept targets, and for each target the position among them of the one that stands for it.
    """
    # Measures of a peak come first, then earlier windows, so that the user's order changes nothing.
    preference = sorted(
        range(len(targets)), key=lambda i: (targets[i].amplitude != "peak", targets[i].window)
    )
    representatives = []
    for target, coincident in zip(targets, same_peak, strict=True):
        group = [
            i
            for i in preference
            if coincident[i] and np.array_equal(targets[i].channel_weights, target.channel_weights)
        ]
        representatives.append(group[0])
    kept, inverse = np.unique(np.array(representatives, int), return_inverse=True)
    return kept.tolist(), inverse


def claim(
    peaks: list[NamedPeak], named: Array, sources: Sources, prior: Prior, unwhitener: Array
) -> list[Claim]:
    """Return the claim of each peak on the fitted sources. ``named`` holds those they began with.

    Sources that began at one time may have traded places, or split one peak. So a peak takes the
    one that is largest at its channel, and does not exclude those with a like map.
    """
    fft = sources.fft
    coincident = coincide(peaks)
    typical_spectra = sources.spectra * fft.phases(prior.delays)[..., None]
    centres = np.array([peak.centre for peak in peaks])
    maps = np.moveaxis(fft.at(typical_spectra, centres), -1, 0)  # (n_peaks, n_sources, n_whitened)

    claimed = named.copy()
    for index, peak in enumerate(peaks):
        rivals = named[coincident[index]]
        heights = (
            peak.target.sign * maps[index, rivals] @ (peak.target.channel_weights @ unwhitener)
        )
        claimed[index] = rivals[heights.argmax()]

    unit_maps = maps / (np.linalg.norm(maps, axis=2, keepdims=True) + 1e-300)
    claims = []
    for index, source in enumerate(claimed):
        cosines = unit_maps[index, claimed] @ unit_maps[index, source]
        inseparable = coincident[index] & (abs(cosines) > ALIKE)
        claims.append(Claim(source, claimed[~inseparable & (claimed != source)]))
    return claims
