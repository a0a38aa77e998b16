"""The template of a component that is no peak of the average: learned from a contrast, or given."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, special

from .. import Array
from ..bases import gaussians, window_mask
from ..fourier import FFTGrid
from ..noise.whitening import NoiseModel
from ..problem import Target
from ..response.atoms import Atoms, MapPosterior, initial_variances
from ..response.draws import shared_draws, window_times
from ..response.measures import MEDIAN_SQUARE, draw_weights, measure, moments

N_STEPS = 6  # of learning a difference's prior
LEAST = 0.01  # of an atom's variance, relative to the noise: no difference is known to be absent
MARGIN = 0.25  # windows, by which its atoms may lie outside, so that it has its natural flanks
KERNEL = 0.1  # windows: the SD of the weights that read a peak from one channel
EXACT = 1e-6  # the noise that a template is taken to have at least, relative to its size
MISMATCH = 0.4  # relative error of amplitudes read with a template that is mostly noise
MEDIUM = 0.5  # Cohen's d of the window mean that is expected before any difference is seen
# The weights of the waves that a contrast expects, given other subjects: the window mean's, their
# wave at the channel, and their whole map. Means, then SDs.
POOLED = np.array([[0.5, 1.0, 0.0], [1.0, 0.7, 0.3]])


@dataclass(frozen=True, kw_only=True)
class InnerProduct:
    """Whitened spectra (n_freqs, n_whitened), and how a target's channel sees them."""

    target: Target
    noise: NoiseModel
    fft: FFTGrid
    baseline: Array  # (n_times,)

    @cached_property
    def precision(self) -> Array:
        """The weights of the product."""
        return self.fft.precision(self.noise.temporal)

    @cached_property
    def power(self) -> Array:
        """Their inverse, which is the noise's spectrum; 0 for an offset."""
        return (self.precision > 0) / (self.precision + 1e-300)

    @cached_property
    def row(self) -> Array:
        """The weights of the whitened channels that give the target's."""
        return self.target.row @ self.noise.colourer

    def __call__(self, a: Array, b: Array) -> float:
        """Give the product of two spectra."""
        return np.vdot(a, self.precision * b).real

    def kernel(self, peak: Array | float, trough: Array | float) -> Array:
        """Give weights (..., n_times) that read the amplitude of a wave with these extremes."""
        grid, target = self.fft.grid, self.target
        if target.amplitude == "mean":
            return np.broadcast_to(self.window_mean, (*np.shape(peak), grid.size))
        if target.amplitude == "peak":
            return self.smoothing(peak) - self.baseline
        return target.sign * (self.smoothing(peak) - self.smoothing(trough))

    def smoothing(self, times: Array | float) -> Array:
        """Return weights (..., n_times) that average one channel closely around ``times``."""
        grid = self.fft.grid
        sd = max(KERNEL * np.ptp(self.target.window), grid.step / 2)
        weights = gaussians(grid.times, np.asarray(times), sd)
        return weights / weights.sum(axis=-1, keepdims=True)

    @cached_property
    def window_mean(self) -> Array:
        """The weights (n_times,) that give the mean over the window, from the baseline."""
        grid = self.fft.grid
        return grid.interpolator(window_times(self.target.window, grid)).mean(1) - self.baseline

    def chance(self, t: float, dof: float) -> float:
        """Return the p value of an amplitude's ``t``. Only a mean may have either sign."""
        if self.target.amplitude == "mean":
            return float(2 * special.stdtr(dof, -abs(t)))
        return float(special.stdtr(dof, -self.target.direction * t))

    def windowed(self, whole: Array) -> Array:
        """Keep a spectrum's part in the window, counted from the baseline."""
        grid, waves = self.fft.grid, fft.irfft(whole, self.fft.size, axis=0)
        times = grid.start + grid.step * np.arange(len(waves))
        waves -= self.baseline @ waves[: grid.size]
        return fft.rfft(window_mask(times, np.array([self.target.window])).T * waves, axis=0)

    def matching(self, weights: Array) -> Array:
        """Give the spectrum whose matched filter is ``weights`` (n_times,) on the channel alone."""
        return self.fft.transform(weights)[:, None] * self.row * self.power * 2 / self.fft.size

    def completed(self, waves: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Whiten ``waves`` (n_channels, n_times), which are NaN at the channels that they lack.

        Also give the function that sets those channels so that a filter gives them no weight.
        """
        known, whitener = np.isfinite(waves).all(axis=1), self.noise.whitener
        root = np.sqrt(np.r_[self.precision[1:2], self.precision[1:]])[..., None]
        unknown = whitener[:, ~known] @ np.linalg.pinv(root * whitener[:, ~known], rtol=1e-6)
        spectra = self.fft.periodic(waves[known]) @ whitener[:, known].T
        return spectra, lambda x: x - (unknown @ (root * x[..., None]))[..., 0]


@dataclass(frozen=True, kw_only=True)
class Wave:
    """The posterior of a wave over all whitened channels, and of its measures at the target's."""

    spectra: Array  # (n_freqs, n_whitened)
    latency: float  # s
    latency_variance: float
    amplitude: float
    peak: float  # s
    trough: float  # s


@dataclass(frozen=True, kw_only=True)
class Template:
    """A wave of known size, with its matched filter."""

    wave: Wave
    windowed: Array  # its part in the window, with an amplitude of 1
    filter: Array  # reads 1 from the whole wave, when weighted
    kept: float  # the share of its amplitude that a kernel reads
    amplitude_variance: float


class Denoiser:
    """Bayesian regression of a wave on atoms around the window, and on waves that are expected."""

    def __init__(self, inner: InnerProduct, expected: Array, means: Array, sds: Array) -> None:
        """Take ``expected`` (n_waves, n_freqs, n_whitened), with the prior of their weights."""
        (start, stop), grid = inner.target.window, inner.fft.grid
        span = stop - start
        first, last = np.clip([start - MARGIN * span, stop + MARGIN * span], *grid.times[[0, -1]])
        atoms = Atoms.lattice(grid, first, last, span / 24, span / 2)
        self.inner, self.expected, self.means, self.sds = inner, expected, means, sds
        self.atoms, self.near = inner.fft.gaussians(atoms.centres, atoms.widths), atoms.neighbours
        products = (self.atoms.conj()[..., None] * self.atoms[:, None]).real
        weighted = inner.precision * expected
        self.normal = np.tensordot(inner.precision.T, products, 1)
        self.across = (weighted.transpose(2, 0, 1) @ self.atoms.conj()).real
        self.among = np.tensordot(weighted, expected.conj(), ([1, 2], [1, 2])).real
        self.times = window_times(inner.target.window, grid)
        # What the channel shows of each function in the window, counted from the baseline.
        functions = np.c_[self.atoms, (expected @ inner.row).T]
        level = inner.fft.inverse(functions) @ inner.baseline
        self.read = inner.fft.at(functions, self.times) - level[:, None]

    @classmethod
    def plain(cls, inner: InnerProduct) -> "Denoiser":
        """Expect nothing."""
        return cls(inner, np.zeros((0, *inner.precision.shape)), np.zeros(0), np.zeros(0))

    @classmethod
    def of_contrast(cls, inner: InnerProduct, pooled: tuple[Array, float] | None) -> "Denoiser":
        """Expect what the window mean would see, and what other subjects have shown.

        ``pooled`` holds their mean difference (n_channels, n_times), and the trials that it counts
        for. Heads differ more than time courses do, so their wave at the channel is expected
        apart from their map, which has to earn its weight.
        """
        default = inner.matching(inner.window_mean)
        default *= MEDIUM / np.sqrt(inner(default, default))
        if pooled is None:
            return cls(inner, default[None], np.ones(1), np.ones(1))
        (waves, count), used = pooled, inner.target.row != 0
        spectra, complete = inner.completed(waves)
        plain = cls.plain(inner)
        power = inner.row**2 @ (1 / np.r_[inner.precision[1:2], inner.precision[1:]]).T
        whole = complete(plain(inner.precision * complete(spectra), count).spectra)
        trace = inner.fft.periodic((inner.target.row[used] @ waves[used])[None])[:, 0]
        # The other channels get what the noise's covariance lets one expect there.
        alone = (plain.one_channel(trace, power, count) / power)[:, None] * inner.row * inner.power
        return cls(inner, np.array([default, alone, whole]), *POOLED)

    def one_channel(self, trace: Array, power: Array, count: float) -> Array:
        """Denoise the spectrum of one channel's wave, whose noise has ``power`` in one trial."""
        precision = (count / power * (self.inner.fft.omega[:, 0] > 0))[:, None]
        normal = (self.atoms.conj().T * precision.T @ self.atoms).real[None]
        seen = ((precision.T * trace) @ self.atoms.conj()).real
        variances = initial_variances(self.atoms, self.near, precision, precision * trace[:, None])
        for _ in range(N_STEPS):
            maps = MapPosterior.solve(
                normal, seen, np.maximum(variances, LEAST / np.diag(normal[0])), np.ones(1)
            )
            variances = maps.relearn(self.near)[0]
        return self.atoms @ maps.mean[0]

    def prior_means(self, weighted: Array) -> Array:
        """Return the expected waves' mean weights, for a wave that is given times the precision.

        The first of them is what the window mean would see. Only its size is expected: its sign is
        that of the window mean in this wave and the other subjects', never that of the polarity.
        """
        means = self.means.copy()
        if len(means):
            own = np.vdot(self.expected[0], weighted).real
            others = self.among[0, 1:] @ means[1:]
            means[0] *= np.sign(own + others)
        return means

    def __call__(self, weighted: Array, count: float) -> Wave:
        """Denoise a wave, given times the precision, whose noise is that of ``count`` trials."""
        inner, sds, n_atoms = self.inner, self.sds, self.atoms.shape[1]
        means = self.prior_means(weighted)
        weighted = weighted - inner.precision * np.tensordot(means, self.expected, 1)
        normal, across = count * self.normal, count * self.across
        seen = count * (weighted.T @ self.atoms.conj()).real
        along = count * np.tensordot(self.expected.conj(), weighted, 2).real
        least, levels = LEAST / np.diagonal(normal, 0, 1, 2).mean(axis=0), np.ones(len(normal))
        variances = (
            initial_variances(self.atoms, self.near, count * inner.precision, count * weighted) / 2
        )
        for _ in range(N_STEPS):
            maps = MapPosterior.solve(normal, seen, np.maximum(variances, least), levels)
            # The expected waves' weights, with the atoms integrated out.
            follow = across @ maps.covariance
            precision = count * self.among - (follow @ across.mT).sum(axis=0) + np.diag(sds**-2.0)
            covariance = np.linalg.inv(precision)
            weights = covariance @ (along - np.vecdot(across, maps.mean[:, None]).sum(axis=0))
            maps = replace(maps, mean=maps.mean - weights @ follow)
            variances, levels = maps.relearn(self.near)
        weights = means + weights
        spectra = self.atoms @ maps.mean.T + np.tensordot(weights, self.expected, 1)

        of_atoms, of_waves = self.read[:n_atoms], self.read[n_atoms:]
        mean = inner.row @ maps.mean @ of_atoms + weights @ of_waves
        of_waves = of_waves - np.tensordot(inner.row, follow, 1) @ of_atoms
        error = of_atoms.T @ np.tensordot(inner.row**2, maps.covariance, 1) @ of_atoms
        draws = mean + shared_draws(error + of_waves.T @ covariance @ of_waves)
        found = measure(draws, self.times, inner.target).T[..., None]
        by_draw = draw_weights(found, self.times, inner.target)[:, [0, 1, 1, 1]]
        (latency, _, peak, trough), (variance, *_) = (x[:, 0] for x in moments(found, by_draw))
        return Wave(
            spectra=spectra,
            latency=float(latency if by_draw[:, 0].any() else np.nan),
            latency_variance=float(variance),
            amplitude=float(inner.kernel(peak, trough) @ inner.fft.inverse(spectra @ inner.row)),
            peak=float(peak),
            trough=float(trough),
        )


def sized(inner: InnerProduct, wave: Wave, value: float, se: float) -> Template:
    """Bring a denoised wave to the ``value`` that its kernel reads from the plain one.

    Denoising shrinks, which this undoes. The value keeps its own sign, whatever the polarity is.
    Trials are read relative to it, so it is kept away from zero: its size is the mean of a normal
    distribution with SD ``se`` that is cut off at zero.
    """
    target, kernel = inner.target, inner.kernel(wave.peak, wave.trough)
    mills_ratio = np.sqrt(2 / np.pi) / special.erfcx(-abs(value) / se / np.sqrt(2))
    value += np.copysign(se * mills_ratio, value)
    trace, times = wave.spectra @ inner.row, window_times(target.window, inner.fft.grid)
    shown = inner.fft.at(trace, times) - inner.fft.inverse(trace) @ inner.baseline
    kept = float(
        np.clip(wave.amplitude / (measure(shown[None], times, target)[1, 0] + 1e-300), 0.6, 1)
    )
    # Of all changes that bring the wave to that size, this is the one that the noise hides best.
    change = inner.matching(kernel)
    spectra = wave.spectra + change * (value - wave.amplitude) / (
        kernel @ inner.fft.inverse(change @ inner.row)
    )
    return Template(
        wave=replace(wave, spectra=spectra, amplitude=value / kept),
        windowed=inner.windowed(spectra) * kept / value,
        filter=spectra / inner(spectra, spectra),
        kept=kept,
        amplitude_variance=(se / kept) ** 2,
    )


def noise_level(inner: InnerProduct, spectra: Array) -> float:
    """Give a template's noise variance relative to a trial's, from its waves beside the window."""
    grid, window = inner.fft.grid, inner.target.window
    main = np.linalg.svd(inner.fft.inverse(spectra), full_matrices=False)[0][:, :1]
    spectra = spectra - spectra @ main @ main.T  # its flanks reach beyond the window
    atom = inner.fft.gaussians(grid.times[:1], np.array([max(np.ptp(window) / 12, grid.step)]))
    matches = inner.fft.size / 2 * inner.fft.inverse(inner.precision * spectra * atom.conj())
    power = matches**2 / (inner.precision.T @ abs(atom) ** 2)
    beside = window_mask(grid.times, np.array([window]))[0] < 0.9
    # The median ignores the template's other peaks.
    return np.median(power[:, beside], axis=1).mean() / MEDIAN_SQUARE if beside.any() else 0.0


def given_template(inner: InnerProduct, waves: Array) -> Template:
    """Denoise a user's template as a difference is: whitening would leave little but its noise."""
    raw, complete = inner.completed(waves)
    energy = inner(*2 * [complete(inner.windowed(raw))])
    # This recording's own wave is taken to differ from it by as much again as its noise.
    count = 1 / (2 * noise_level(inner, complete(raw)) + EXACT * energy)
    wave = Denoiser.plain(inner)(inner.precision * raw, count)
    value = float(inner.kernel(wave.peak, wave.trough) @ inner.fft.inverse(raw @ inner.row))
    template = sized(inner, wave, value, EXACT * abs(value))
    whole, inside = (
        complete(x) for x in (template.wave.spectra, inner.windowed(template.wave.spectra))
    )
    # The other peaks need not vary with this one, so the filter is blind to them.
    rest, left = whole - inside, inner(inside, inside)
    matched = inside - rest * inner(rest, inside) / (inner(rest, rest) + 0.01 * left)
    return replace(
        template,
        wave=replace(template.wave, spectra=whole),
        filter=matched / inner(matched, whole),
        amplitude_variance=max(1 - left / energy, 0) * (MISMATCH * template.wave.amplitude) ** 2,
    )
