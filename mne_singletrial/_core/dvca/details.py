"""The sharp details of a named peak, which only its own channel shows."""

import numpy as np

from .. import Array
from ..bases import window_mask
from ..noise.whitening import NoiseModel
from ..problem import Target
from ..response.smoothing import denoise
from .em import Solution


def roughness(fit: Solution, counts: Array) -> float:
    """Return how surely the response holds more than smooth waveshapes, from 0 to 1.

    It is the atoms' whitened energy in all trials together, beside that of one map of noise.
    """
    sources, precision = fit.sources, fit.statistics.precision
    n_sources = len(sources.shapes)
    atoms = sources.functions[:, n_sources:].mT @ sources.maps.mean[:, n_sources:].T
    energy = counts @ np.sum(abs(atoms) ** 2 * precision[:, None], axis=(0, 2))
    return energy / (energy + precision.shape[1])


def with_details(fit: Solution, noise: NoiseModel, targets: list[tuple[int, Target]]) -> Array:
    """Return the sources' spectra, each named one with what its own channel shows beyond it.

    Waveshapes are learned from all channels, and miss sharp parts that few of them hold. A smooth
    response gets only the details that stand out from the noise. A rough one has details that do
    not, and would come out too small without them, so it gets all. The other channels get what
    the noise's covariance lets one expect there. ``targets`` are pairs of a source and its target.
    """
    sources, statistics = fit.sources, fit.statistics
    fft, spectra, precision = sources.fft, sources.spectra, statistics.precision
    counts = fit.found.sites.power @ fit.scores.weights  # the trials that each source counts for
    share = roughness(fit, counts)
    power = 1 / np.vstack([precision[1], precision[1:]])  # an offset has no precision
    for index, target in sorted(targets, key=lambda pair: (pair[0], pair[1].row.tolist())):
        weights = target.row @ noise.colourer
        unexplained = statistics.sums - statistics.moments @ spectra * precision[:, None]
        # On this scale, the noise of the aligned residuals is that of a plain average.
        scale = np.sqrt(counts[index] * statistics.products[:, index, index].real + 1e-300)
        aligned = fft.inverse(power * unexplained[:, index] @ weights / scale)[None]
        channel_noise = noise.at(target.row[None])
        details = denoise(aligned, channel_noise, counts[index], sparsity=1, detailed=True).mean
        details += share * (aligned - details)
        details *= window_mask(fft.grid.times, np.array([target.window]))
        spread = power * weights / (power @ weights**2)[:, None]
        spectra[:, index] += fft.transform(details) * spread
    return spectra
