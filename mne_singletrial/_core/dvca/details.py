"""The sharp details of a named peak, which only its own channel shows.

Waveshapes are learned from all channels, and miss sharp parts that few of them hold. A smooth
response gets only the details that stand out from the noise. A rough one has details that do not,
and would come out too small without them, so it gets all.
"""

import numpy as np

from .. import Array
from ..bases import window_mask
from ..noise.whitening import NoiseModel
from ..problem import Target
from ..response.smoothing import denoise
from .em import Solution


def roughness(solution: Solution, counts: Array) -> float:
    """Return how surely the response holds more than smooth waveshapes, from 0 to 1.

    It compares the atoms' whitened energy in all trials with that of one map of noise.
    ``counts`` (n_sources,) holds the number of trials that each source counts for.
    """
    sources = solution.sources
    precision = solution.statistics.precision
    n_whitened = precision.shape[1]
    atoms = slice(sources.n_sources, None)
    atom_spectra = sources.functions[:, atoms].mT @ sources.maps.mean[:, atoms].T
    energy = counts @ np.sum(abs(atom_spectra) ** 2 * precision[:, None], axis=(0, 2))
    return energy / (energy + n_whitened)


def with_details(solution: Solution, noise: NoiseModel, targets: list[tuple[int, Target]]) -> Array:
    """Return the sources' spectra (n_freqs, n_sources, n_whitened), with their details added.

    ``targets`` pairs a source's index with the target whose channel and window give its details.
    The other channels get what the noise's covariance lets one expect there.
    """
    fft = solution.sources.fft
    spectra = solution.sources.spectra
    statistics = solution.statistics
    counts = solution.expectations.sites.power @ solution.scores.weights
    undenoised_share = roughness(solution, counts)
    # Frequency 0 has no precision, and takes that of its neighbour.
    noise_power = 1 / np.vstack([statistics.precision[1], statistics.precision[1:]])

    # Each target sees the details of those before it, so the order must not be the user's.
    for source, target in sorted(
        targets, key=lambda pair: (pair[0], pair[1].channel_weights.tolist())
    ):
        channel_weights = target.channel_weights @ noise.unwhitener
        unexplained = statistics.unexplained(spectra)[:, source]
        # On this scale, the noise of the aligned residuals is that of a plain average.
        squared_phases = statistics.products[:, source, source].real
        scale = np.sqrt(counts[source] * squared_phases + 1e-300)
        aligned = fft.inverse(noise_power * unexplained @ channel_weights / scale)[None]

        channel_noise = noise.at(target.channel_weights[None])
        details = denoise(aligned, channel_noise, counts[source], sparsity=1, detailed=True).mean
        details += undenoised_share * (aligned - details)
        details *= window_mask(fft.grid.times, np.array([target.window]))

        channel_power = noise_power @ channel_weights**2
        regression = noise_power * channel_weights / channel_power[:, None]
        spectra[:, source] += fft.transform(details) * regression
    return spectra
