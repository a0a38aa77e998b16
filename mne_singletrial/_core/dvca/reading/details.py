"""What the sources lack of a named peak, as its own channel shows it.

The sources take their shapes from all mixtures, and so miss sharp parts that few of them hold.
"""

from dataclasses import dataclass

import numpy as np

from ... import Array
from ...bases import window_mask
from ...problem import Target
from ...response.smoothing import smooth_average
from ..beliefs import Beliefs
from ..mixtures import Mixtures
from ..sources import Sources


@dataclass(frozen=True)
class Details:
    """Additions to the named sources."""

    spectra: Array  # (n_freqs, n_sources, n_mixtures)
    left: Array  # (n_sources, n_times), of the channel's aligned average after them


def fit_details(
    targets: dict[int, Target],
    sources: Sources,
    mixtures: Mixtures,
    beliefs: Beliefs,
    weights: Array,
    sums: Array,
    moments: Array,
) -> Details:
    """Denoise the aligned residual at each target's channel, and add it to the target's source.

    ``sums`` and ``moments`` are as for `Sources.update_maps`. The other channels get what the
    noise's covariance lets one expect there.
    """
    circle, spectra = sources.circle, np.zeros_like(sums)
    precision = circle.precision(mixtures.rest.noise)
    left = np.zeros((sums.shape[1], circle.grid.size))
    noise = 1 / np.r_[precision[1:2], precision[1:]]
    for source, target in sorted(targets.items()):
        row, count = target.row @ mixtures.backward, beliefs.power[source] @ weights
        residual = (sums - moments @ (sources.spectra + spectra) * precision[:, None])[:, source]
        # On this scale, its noise is that of a plain average.
        scale = np.sqrt(count * abs(beliefs.courses[:, source]) ** 2 @ weights + 1e-300)
        aligned = circle.epoch(noise * residual @ row / scale)
        found = smooth_average(aligned[None], mixtures.noise_at(target.row[None]), count, 1.0)[0]
        found *= window_mask(circle.grid.times, np.array([target.window]))
        spectra[:, source] = circle.transform(found) * noise * row / (noise @ row**2)[:, None]
        left[source] = aligned - found[0]
    return Details(spectra, left)
