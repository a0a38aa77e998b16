"""Denoising a difference or a template, by Bayesian regression on all whitened channels.

The model is ``wave = atoms @ maps + weights @ expected waves + noise``. The atoms are Gaussians
around the window, whose prior is learned as in the module `atoms`. The expected waves are few, and
their weights have a fixed normal prior.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..response.atoms import Atoms, MapPosterior, initial_variances
from ..response.draws import shared_draws, window_times
from ..response.linearisation import moments
from ..response.measures import measure_one_wave, weigh_draws
from .inner_product import InnerProduct

N_STEPS = 6  # of learning the atoms' variances
MIN_VARIANCE = 0.01  # of an atom, relative to the noise: no difference is known to be absent
MARGIN = 0.25  # windows, by which atoms may lie outside, so that a wave has its natural flanks
NARROWEST_ATOM = 1 / 24  # windows, as an SD
WIDEST_ATOM = 1 / 2
MEDIUM = 0.5  # Cohen's d of the window mean that is expected before any difference is seen
# The prior of the weights of the three waves that a contrast expects, given other subjects: what
# the window mean would see, their wave at the channel, and their whole map.
POOLED_MEANS = np.array([0.5, 1.0, 0.0])
POOLED_SDS = np.array([1.0, 0.7, 0.3])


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
class Coefficients:
    """The joint posterior of the atoms' maps and the expected waves' weights."""

    maps: MapPosterior  # its covariance is that given the weights
    weights: Array  # (n_waves,)
    weight_covariance: Array  # (n_waves, n_waves)
    # (n_whitened, n_waves, n_atoms), by how much the maps fall as each weight rises
    trade_off: Array


class Denoiser:
    """The regression of a wave on atoms around the window, and on waves that are expected.

    Parameters
    ----------
    inner : InnerProduct
        The noise and the target.
    expected : ndarray, shape (n_waves, n_freqs, n_whitened)
        The expected waves. There may be none.
    means, sds : ndarray, shape (n_waves,)
        The prior of their weights.
    """

    def __init__(self, inner: InnerProduct, expected: Array, means: Array, sds: Array) -> None:
        self.inner = inner
        self.expected = expected
        self.means = means
        self.sds = sds

        grid = inner.fft.grid
        start, stop = inner.target.window
        span = stop - start
        first = np.clip(start - MARGIN * span, grid.times[0], grid.times[-1])
        last = np.clip(stop + MARGIN * span, grid.times[0], grid.times[-1])
        atoms = Atoms.lattice(grid, first, last, NARROWEST_ATOM * span, WIDEST_ATOM * span)
        self.atoms = inner.fft.gaussians(atoms.centres, atoms.widths)  # (n_freqs, n_atoms)
        self.neighbours = atoms.neighbours

        # The blocks of the normal equations for one trial, of shapes (n_whitened, n_atoms,
        # n_atoms), (n_whitened, n_waves, n_atoms) and (n_waves, n_waves).
        products = (self.atoms.conj()[..., None] * self.atoms[:, None]).real
        weighted = inner.precision * expected
        self.atom_gram = np.tensordot(inner.precision.T, products, 1)
        self.cross_gram = (weighted.transpose(2, 0, 1) @ self.atoms.conj()).real
        self.wave_gram = np.tensordot(weighted, expected.conj(), ([1, 2], [1, 2])).real

        # Each atom, and each expected wave at the channel, in the window and from the baseline.
        self.times = window_times(inner.target.window, grid)
        functions = np.c_[self.atoms, (expected @ inner.whitened_weights).T]
        baseline_means = inner.fft.inverse(functions) @ inner.baseline
        courses = inner.fft.at(functions, self.times) - baseline_means[:, None]
        self.atom_courses = courses[: len(atoms)]
        self.wave_courses = courses[len(atoms) :]

    @classmethod
    def plain(cls, inner: InnerProduct) -> "Denoiser":
        """Return a denoiser that expects no wave."""
        return cls(inner, np.zeros((0, *inner.precision.shape)), np.zeros(0), np.zeros(0))

    @classmethod
    def of_contrast(cls, inner: InnerProduct, pooled: tuple[Array, float] | None) -> "Denoiser":
        """Return a denoiser that expects what the window mean sees, and what other subjects show.

        ``pooled`` holds their mean difference (n_channels, n_times), and the trials that it counts
        for. Heads differ more than time courses do, so their wave at the channel is expected
        apart from their map, which has to earn its weight.
        """
        default = inner.matching(inner.window_mean)
        default *= MEDIUM / np.sqrt(inner(default, default))
        if pooled is None:
            return cls(inner, default[None], means=np.ones(1), sds=np.ones(1))

        waves, n_trials = pooled
        plain = cls.plain(inner)
        spectra, complete = inner.completed(waves)
        whole_map = complete(plain(inner.precision * complete(spectra), n_trials).spectra)

        used = inner.target.channel_weights != 0
        trace = inner.target.channel_weights[used] @ waves[used]
        spectrum = inner.fft.periodic(trace[None])[:, 0]
        noise_power = inner.whitened_weights**2 @ (1 / inner.full_precision).T
        denoised = plain.one_channel(spectrum, noise_power, n_trials)
        # The other channels get what the noise's covariance lets one expect there.
        at_channel = (denoised / noise_power)[:, None] * inner.whitened_weights * inner.power
        return cls(inner, np.array([default, at_channel, whole_map]), POOLED_MEANS, POOLED_SDS)

    def one_channel(self, spectrum: Array, noise_power: Array, n_trials: float) -> Array:
        """Denoise the ``spectrum`` (n_freqs,) of one channel's mean over ``n_trials`` trials.

        ``noise_power`` (n_freqs,) is the spectrum of one trial's noise.
        """
        is_offset = self.inner.fft.omega[:, 0] <= 0
        precision = np.where(is_offset, 0.0, n_trials / noise_power)[:, None]
        weighted = precision * spectrum[:, None]
        gram = (self.atoms.conj().T * precision.T @ self.atoms).real
        projections = (weighted.T @ self.atoms.conj()).real
        min_variances = MIN_VARIANCE / np.diag(gram)
        variances = initial_variances(self.atoms, self.neighbours, precision, weighted)
        for _ in range(N_STEPS):
            variances = np.maximum(variances, min_variances)
            maps = MapPosterior.solve(gram[None], projections, variances, np.ones(1))
            variances, _ = maps.relearn(self.neighbours)
        return self.atoms @ maps.mean[0]

    def prior_means(self, weighted: Array) -> Array:
        """Return the expected waves' mean weights, for a wave that is given times the precision.

        The first of them is what the window mean would see. Only its size is expected: its sign is
        that of the window mean in this wave and the other subjects', never that of the polarity.
        """
        means = self.means.copy()
        if len(means):
            in_this_wave = np.vdot(self.expected[0], weighted).real
            in_other_subjects = self.wave_gram[0, 1:] @ means[1:]
            means[0] *= np.sign(in_this_wave + in_other_subjects)
        return means

    def regress(self, weighted: Array, n_trials: float) -> Coefficients:
        """Return the posterior of the coefficients, having learned the atoms' prior.

        ``weighted`` (n_freqs, n_whitened) is a mean over ``n_trials``, times the precision.
        """
        precision = self.inner.precision
        prior_means = self.prior_means(weighted)
        deviation = weighted - precision * np.tensordot(prior_means, self.expected, 1)
        atom_gram = n_trials * self.atom_gram
        cross_gram = n_trials * self.cross_gram
        wave_gram = n_trials * self.wave_gram
        on_atoms = n_trials * (deviation.T @ self.atoms.conj()).real
        on_waves = n_trials * np.tensordot(self.expected.conj(), deviation, 2).real
        prior_precision = np.diag(self.sds**-2.0)

        min_variances = MIN_VARIANCE / np.diagonal(atom_gram, 0, 1, 2).mean(axis=0)
        guesses = initial_variances(
            self.atoms, self.neighbours, n_trials * precision, n_trials * deviation
        )
        variances = guesses / 2  # atoms overlap, so each guess also holds its neighbours' signal
        channel_factors = np.ones(len(atom_gram))
        for _ in range(N_STEPS):
            variances = np.maximum(variances, min_variances)
            maps = MapPosterior.solve(atom_gram, on_atoms, variances, channel_factors)
            # The expected waves' weights, with the atoms integrated out (a Schur complement).
            trade_off = cross_gram @ maps.covariance
            taken_by_atoms = (trade_off @ cross_gram.mT).sum(axis=0)
            covariance = np.linalg.inv(wave_gram - taken_by_atoms + prior_precision)
            explained = np.vecdot(cross_gram, maps.mean[:, None]).sum(axis=0)
            weights = covariance @ (on_waves - explained)
            maps = replace(maps, mean=maps.mean - weights @ trade_off)
            variances, channel_factors = maps.relearn(self.neighbours)
        return Coefficients(
            maps=maps,
            weights=prior_means + weights,
            weight_covariance=covariance,
            trade_off=trade_off,
        )

    def draw(self, fit: Coefficients) -> Array:
        """Return posterior draws (n_draws, n_window_times) of the wave at the target's channel."""
        row = self.inner.whitened_weights
        mean = row @ fit.maps.mean @ self.atom_courses + fit.weights @ self.wave_courses
        atom_covariance = np.tensordot(row**2, fit.maps.covariance, 1)
        from_atoms = self.atom_courses.T @ atom_covariance @ self.atom_courses
        net_courses = self.wave_courses - np.tensordot(row, fit.trade_off, 1) @ self.atom_courses
        from_waves = net_courses.T @ fit.weight_covariance @ net_courses
        return mean + shared_draws(from_atoms + from_waves)

    def __call__(self, weighted: Array, n_trials: float) -> Wave:
        """Denoise and measure a wave. The arguments are those of `regress`."""
        inner = self.inner
        fit = self.regress(weighted, n_trials)
        spectra = self.atoms @ fit.maps.mean.T + np.tensordot(fit.weights, self.expected, 1)

        measured = measure_one_wave(self.draw(fit), self.times, inner.target)
        latencies, amplitudes = weigh_draws(measured, self.times, inner.target)
        latency, latency_variance = latencies.moments()
        peak_time, _ = moments(measured.peak_time, amplitudes.weights)
        trough_time, _ = moments(measured.trough_time, amplitudes.weights)
        kernel = inner.kernel(peak_time.item(), trough_time.item())
        return Wave(
            spectra=spectra,
            latency=latency.item() if latencies.weights.any() else np.nan,
            latency_variance=latency_variance.item(),
            amplitude=float(kernel @ inner.at_channel(spectra)),
            peak=peak_time.item(),
            trough=trough_time.item(),
        )
