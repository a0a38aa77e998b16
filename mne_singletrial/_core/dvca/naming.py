"""Which source holds each named peak. A peak may have a name for each measure or channel."""

import numpy as np

from .. import Array
from ..linear.detector import Detector
from ..problem import Target
from .model import Prior, Sources

SAME = 0.8  # the correlation between two peaks' bumps, above which they coincide in time
ALIKE = 0.5  # the cosine between whitened maps, above which they cannot tell two sources apart


def coincide(pairs: list[tuple[Target, Detector]]) -> Array:
    """Mask the pairs of targets whose peaks come at one time.

    A peak outside its window is another's, on which the target is a shoulder, unless the whole
    window is measured.
    """
    fields = [(d.centre, d.width, t.clock, *t.window) for t, d in pairs]
    centres, widths, clocks, start, stop = np.reshape(fields, (-1, 5)).T
    inside, lengths = (start <= centres) & (centres <= stop), widths**2 + widths[:, None] ** 2
    inside |= np.array([t.amplitude != "peak" for t, _ in pairs], bool)
    correlation = np.sqrt(2 * np.outer(widths, widths) / lengths)
    correlation *= np.exp(-0.5 * (centres - centres[:, None]) ** 2 / lengths)
    found = (correlation > SAME) & (clocks == clocks[:, None]) & np.outer(inside, inside)
    return found | np.eye(len(pairs), dtype=bool)


def distinct(targets: list[Target], same: Array) -> tuple[list[int], Array]:
    """Choose one of the targets that have the ``same`` peak at one channel.

    Returns the chosen ones' indices, and each target's place among them.
    """
    # The user's order changes nothing.
    order = sorted(
        range(len(targets)), key=lambda i: (targets[i].amplitude != "peak", targets[i].window)
    )
    first = [
        next(i for i in order if mask[i] and np.array_equal(targets[i].row, target.row))
        for target, mask in zip(targets, same, strict=True)
    ]
    chosen, places = np.unique(np.array(first, int), return_inverse=True)
    return chosen.tolist(), places


def claim(
    pairs: list[tuple[Target, Detector]],
    named: Array,
    sources: Sources,
    prior: Prior,
    colourer: Array,
) -> list[tuple[int, Array]]:
    """Give each target's own source, and the other named ones, which are taken off its peak.

    Sources that began at one time may have traded places, or split one peak. So a target takes
    the one that is largest at its channel, and keeps those with a like map.
    """
    fft, same = sources.fft, coincide(pairs)
    typical = sources.spectra * fft.phases(prior.mean[::2])[..., None]
    maps = np.moveaxis(fft.at(typical, np.array([d.centre for _, d in pairs])), -1, 0)
    own, claims = named.copy(), []
    for index, (target, _) in enumerate(pairs):
        rivals = named[same[index]]
        own[index] = rivals[np.argmax(target.sign * maps[index, rivals] @ (target.row @ colourer))]
    units = maps / (np.linalg.norm(maps, axis=2, keepdims=True) + 1e-300)
    for source, unit, together in zip(own, units, same, strict=True):
        alike = together & (abs(unit[own] @ unit[source]) > ALIKE)
        claims.append((source, own[~alike & (own != source)]))
    return claims
