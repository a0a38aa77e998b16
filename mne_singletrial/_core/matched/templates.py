"""The template of a component that is no peak of the average: learned from a contrast, or given."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .. import Array
from ..bases import window_mask
from ..response.draws import window_times
from ..response.measures import MEDIAN_SQUARE, measure
from .denoiser import Denoiser, Wave
from .inner_product import InnerProduct

EXACT = 1e-6  # the noise that a template is taken to have at least, relative to its size
MISMATCH = 0.4  # relative error of amplitudes read with a template that is mostly noise
MIN_KEPT = 0.6  # of a peak's height under a kernel; a sharper peak is taken for noise
PROBE_WIDTH = 1 / 12  # windows: the SD of the Gaussian with which a template's noise is probed
INSIDE = 0.9  # the value of the window's taper from which a time counts as in the window
RIDGE = 0.01  # of the energy in the window: a filter is not made blind to far weaker peaks


@dataclass(frozen=True, kw_only=True)
class Template:
    """A wave of known size, with its matched filter. Arrays are (n_freqs, n_whitened)."""

    wave: Wave
    windowed: Array  # its part in the window, with an amplitude of 1
    filter: Array  # its inner product with the whole wave is 1
    kept: float  # the share of its amplitude that `InnerProduct.kernel` reads
    amplitude_variance: float


def sized(inner: InnerProduct, wave: Wave, value: float, se: float) -> Template:
    """Bring a denoised wave to the ``value`` that its kernel reads from the plain one.

    Denoising shrinks, which this undoes. The value keeps its own sign, whatever the polarity is.
    Trials are read relative to it, so it is kept away from zero: its size is the mean of a normal
    distribution with SD ``se`` that is cut off at zero.
    """
    target = inner.target
    inverse_mills_ratio = np.sqrt(2 / np.pi) / special.erfcx(-abs(value) / se / np.sqrt(2))
    value += np.copysign(se * inverse_mills_ratio, value)

    # The kernel smooths, so it reads less than the amplitude that the target asks for.
    times = window_times(target.window, inner.fft.grid)
    baseline_mean = inner.at_channel(wave.spectra) @ inner.baseline
    waveform = inner.fft.at(wave.spectra @ inner.whitened_weights, times) - baseline_mean
    full_amplitude = measure(waveform[None], times, target).amplitude.item()
    kept = float(np.clip(wave.amplitude / (full_amplitude + 1e-300), MIN_KEPT, 1))

    # Of all changes that bring the wave to that size, this is the one that the noise hides best.
    kernel = inner.kernel(wave.peak, wave.trough)
    change = inner.matching(kernel)
    size_of_change = kernel @ inner.at_channel(change)
    spectra = wave.spectra + change * (value - wave.amplitude) / size_of_change
    return Template(
        wave=replace(wave, spectra=spectra, amplitude=value / kept),
        windowed=inner.windowed(spectra) * kept / value,
        filter=spectra / inner(spectra, spectra),
        kept=kept,
        amplitude_variance=(se / kept) ** 2,
    )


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
    value = float(inner.kernel(wave.peak, wave.trough) @ inner.at_channel(raw))
    template = sized(inner, wave, value, EXACT * abs(value))

    # The other peaks need not vary with this one, so the filter is blind to them.
    whole = complete(template.wave.spectra)
    inside = complete(inner.windowed(template.wave.spectra))
    outside = whole - inside
    energy = inner(inside, inside)
    overlap = inner(outside, inside) / (inner(outside, outside) + RIDGE * energy)
    matched = inside - overlap * outside

    noise_share = max(1 - energy / raw_energy, 0)
    return replace(
        template,
        wave=replace(template.wave, spectra=whole),
        filter=matched / inner(matched, whole),
        amplitude_variance=noise_share * (MISMATCH * template.wave.amplitude) ** 2,
    )
