"""The form of a component that is no peak of the average: a difference, or a given template."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, special

from ... import Array
from ...bases import gaussians, window_mask
from ...problem import Target
from ...response.draws import interior_moments, shared_draws, window_times
from ...response.peaks import maximum
from ..bumps import Regression, first_sizes, lattice, neighbours
from ..spectra import Circle

N_STEPS = 6  # of learning a difference's prior
LEAST = 0.01  # of its sizes, relative to the noise: no difference is ever known to be absent
MARGIN = 0.25  # windows, by which its bumps may lie outside, so that it has its natural flanks
KERNEL = 0.1  # windows: the SD of the weights that read a peak from one channel
MEDIAN_SQUARE = 0.455  # of a standard normal value
EXACT = 1e-6  # the noise that a template is taken to have at least, relative to its size
MISMATCH = 0.4  # relative error of amplitudes read with a template that is mostly noise


@dataclass(frozen=True)
class Space:
    """A target among the mixtures."""

    target: Target
    row: Array  # (n_mixtures,), gives its channel
    circle: Circle
    precision: Array  # (n_freqs, n_mixtures)
    baseline: Array  # (n_times,)

    def inner(self, a: Array, b: Array) -> float:
        """Give the whitened inner product of two spectra."""
        return np.vdot(a, self.precision * b).real

    def kernels(self, centres: Array) -> Array:
        """Give weights (..., n_times) that average around ``centres``, from the baseline."""
        grid = self.circle.grid
        kernels = gaussians(
            grid.times, centres, max(KERNEL * np.ptp(self.target.window), grid.step / 2)
        )
        return kernels / kernels.sum(axis=-1, keepdims=True) - self.baseline

    def windowed(self, whole: Array) -> Array:
        """Keep a spectrum's part in the window, counted from the baseline."""
        grid, waves = self.circle.grid, fft.irfft(whole, self.circle.size, axis=0)
        times = grid.start + grid.step * np.arange(len(waves))
        waves -= self.baseline @ waves[: grid.size]
        return fft.rfft(window_mask(times, np.array([self.target.window])).T * waves, axis=0)


@dataclass(frozen=True)
class Form:
    """A wave over all mixtures. Spectra are of shape (n_freqs, n_mixtures)."""

    whole: Array  # all that goes with the component, at its typical size
    wave: Array  # its part in the window, with a peak of 1 at the channel
    matched: Array  # the filter that reads 1 from the whole, when weighted
    centre: float  # s, of the peak
    height: float  # the typical value there
    kept: float  # the share of it that a kernel reads
    errors: tuple[float, float]  # the variances of the centre, and of the height


def kept_share(whole: Array, centre: float, space: Space) -> float:
    """Give the share of a peak that its kernel reads, within the bounds of a peak in its window."""
    trace = space.circle.epoch(whole @ space.row)
    height = space.circle.at(whole @ space.row, np.array([centre]))[0] - trace @ space.baseline
    return float(np.clip(space.kernels(np.array(centre)) @ trace / (height + 1e-300), 0.6, 1))


def noise_level(space: Space, spectra: Array) -> float:
    """Give a template's noise variance relative to a trial's, from its waves beside the window."""
    circle, window = space.circle, space.target.window
    grid, waves = circle.grid, circle.epoch(spectra)
    main = np.linalg.svd(waves, full_matrices=False)[0][:, :1]
    spectra = spectra - spectra @ main @ main.T  # its flanks reach beyond the window
    bump = circle.bumps(grid.times[:1], np.array([max(np.ptp(window) / 12, grid.step)]))
    matches = circle.size / 2 * circle.epoch(space.precision * spectra * bump.conj())
    power = matches**2 / (space.precision.T @ abs(bump) ** 2)
    beside = window_mask(grid.times, np.array([window]))[0] < 0.9
    # The median ignores the template's other peaks.
    return np.median(power[:, beside], axis=1).mean() / MEDIAN_SQUARE if beside.any() else 0.0


def given_form(space: Space, forward: Array) -> Form:
    """Bring the target's template to the mixtures, and denoise it as a difference is.

    Whitening would otherwise leave little but the template's own noise. Channels that it lacks
    get the values that make its filter give them no weight.
    """
    template, circle = space.target.template, space.circle
    assert template is not None
    known = np.isfinite(template).all(axis=1)
    root = np.sqrt(np.r_[space.precision[1:2], space.precision[1:]])[..., None]
    unknown = forward[:, ~known] @ np.linalg.pinv(root * forward[:, ~known], rtol=1e-6)

    def filled(spectra: Array) -> Array:
        return spectra - (unknown @ (root * spectra[..., None]))[..., 0]

    raw = circle.closed(template[known]) @ forward[:, known].T
    trace, energy = circle.epoch(raw @ space.row), space.inner(*2 * [filled(space.windowed(raw))])

    def measure(centre: float) -> tuple[float, float]:
        value = float(space.kernels(np.array(centre)) @ trace)
        return value, EXACT * abs(value)

    # This recording's own wave is taken to differ from it by as much again as its noise.
    count = 1 / (2 * noise_level(space, filled(raw)) + EXACT * energy)
    form = learned_form(space, space.precision * raw, count, measure)
    whole, inside = filled(form.whole), filled(space.windowed(form.whole))
    # The other peaks need not vary with this one, so the filter is blind to them.
    rest, left = whole - inside, space.inner(inside, inside)
    matched = inside - rest * space.inner(rest, inside) / (space.inner(rest, rest) + 0.01 * left)
    doubt = max(1 - left / energy, 0) * (MISMATCH * form.height) ** 2
    matched /= space.inner(matched, whole)
    return replace(form, whole=whole, matched=matched, errors=(form.errors[0], doubt))


def learned_form(
    space: Space, difference: Array, count: float, measure: Callable[[float], tuple[float, float]]
) -> Form:
    """Denoise a weighted ``difference`` of averages, whose noise is that of ``count`` trials.

    ``measure`` gives the difference's plain value around a time at the channel, and its SE.
    """
    (start, stop), circle = space.target.window, space.circle
    row, precision = space.row, space.precision
    span, grid, sign = stop - start, circle.grid, space.target.sign
    first, last = np.clip([start - MARGIN * span, stop + MARGIN * span], *grid.times[[0, -1]])
    centres, widths = lattice(grid, first, last, span / 24, span / 2)
    bumps, near = circle.bumps(centres, widths), neighbours(centres, widths)
    normal = count * np.tensordot(precision.T, (bumps.conj()[..., None] * bumps[:, None]).real, 1)
    seen = count * (difference.T @ bumps.conj()).real
    least = LEAST / np.diagonal(normal, 0, 1, 2).mean(axis=0)
    sizes = first_sizes(bumps, near, count * precision, count * difference) / 2
    levels = np.ones(len(row))
    for _ in range(N_STEPS):
        maps = Regression.solve(normal, seen, np.maximum(sizes, least), levels)
        sizes, levels = maps.relearn(near)

    times, whole = window_times(space.target.window, grid), bumps @ maps.mean.T
    read = sign * circle.at(bumps, times)
    draws = row @ maps.mean @ read + shared_draws(
        read.T @ np.tensordot(row**2, maps.covariance, 1) @ read
    )
    (centre, _), (variance, _) = interior_moments(np.stack(maximum(draws, times), axis=1), times)

    # Denoising shrinks, so the size is taken from the channel's plain difference, given its sign.
    value, se = measure(centre)
    value += sign * se * np.sqrt(2 / np.pi) / special.erfcx(-sign * value / se / np.sqrt(2))
    kernel, kept = space.kernels(np.array(centre)), kept_share(whole, centre, space)
    # Of all changes that bring the form to that size, this is the one that the noise hides best.
    change = circle.transform(kernel)[:, None] * row * (precision > 0) / (precision + 1e-300)
    whole = whole + change * (value - kernel @ circle.epoch(whole @ row)) / (
        kernel @ circle.epoch(change @ row)
    )
    wave, errors = space.windowed(whole) * kept / value, (variance, (se / kept) ** 2)
    return Form(whole, wave, whole / space.inner(whole, whole), centre, value / kept, kept, errors)
