"""The template of a component that is no peak of the average: learned from a contrast, or given."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..bases import window_mask
from ..readout.reading import MEDIAN_SQUARE
from .denoiser import Denoiser, Wave
from .inner_product import InnerProduct

EXACT = 1e-6  # the noise that a template is taken to have at least, relative to its size
PROBE_WIDTH = 1 / 12  # windows: the SD of the Gaussian with which a template's noise is probed
INSIDE = 0.9  # the value of the window's taper from which a time counts as in the window
RIDGE = 0.01  # of the energy in the window: a filter is not made blind to far weaker peaks


@dataclass(frozen=True, kw_only=True)
class Template:
    """A wave with its matched filter."""

    wave: Wave
    filter: Array  # (n_freqs, n_whitened); its inner product with the wave is 1

    @classmethod
    def of(cls, inner: InnerProduct, wave: Wave) -> "Template":
        """Match a filter to the whole wave."""
        return cls(wave=wave, filter=wave.spectra / inner(wave.spectra, wave.spectra))


def noise_level(inner: InnerProduct, spectra: Array) -> float:
    """Return a template's noise variance relative to a trial's, from its waves beside the window.

    It is 0 if the window fills the epoch.
    """
    grid = inner.fft.grid
    window = inner.target.window
    is_beside = window_mask(grid.times, np.array([window]))[0] < INSIDE
    if not is_beside.any():
        return 0.0
    # The leading map is left out, since its flanks reach beyond the window.
    leading_map = np.linalg.svd(inner.fft.inverse(spectra), full_matrices=False).U[:, :1]
    spectra = spectra - spectra @ leading_map @ leading_map.T

    width = max(PROBE_WIDTH * np.ptp(window), grid.step)
    probe = inner.fft.gaussians(grid.times[:1], np.array([width]))
    matches = inner.fft.size / 2 * inner.fft.inverse(inner.precision * spectra * probe.conj())
    z_squared = matches**2 / (inner.precision.T @ abs(probe) ** 2)
    # The median ignores the template's other peaks.
    return np.median(z_squared[:, is_beside], axis=1).mean() / MEDIAN_SQUARE


def given_template(inner: InnerProduct, waves: Array) -> Template:
    """Return the template of a user's ``waves`` (n_channels, n_times), which may hold NaN rows.

    They are denoised as a difference is, since whitening would leave little but their noise.
    """
    raw, complete = inner.completed(waves)
    raw_inside = complete(inner.windowed(raw))
    raw_energy = inner(raw_inside, raw_inside)
    # This recording's own wave is taken to differ from it by as much again as its noise.
    n_trials = 1 / (2 * noise_level(inner, complete(raw)) + EXACT * raw_energy)
    wave = Denoiser.plain(inner)(inner.precision * raw, n_trials)

    # Denoising shrinks. Of all changes that undo that at the channel, noise hides this one best.
    amplitude = float(wave.kernel @ inner.at_channel(raw))
    change = inner.matching(wave.kernel)
    lacking = amplitude - wave.kernel @ inner.at_channel(wave.spectra)
    change *= lacking / (wave.kernel @ inner.at_channel(change))
    wave = replace(wave, spectra=wave.spectra + change, amplitude=amplitude)

    # The other peaks need not vary with this one, so the filter is blind to them.
    whole = complete(wave.spectra)
    inside = complete(inner.windowed(wave.spectra))
    outside = whole - inside
    overlap = inner(outside, inside) / (inner(outside, outside) + RIDGE * inner(inside, inside))
    matched = inside - overlap * outside
    return Template(wave=replace(wave, spectra=whole), filter=matched / inner(matched, whole))
