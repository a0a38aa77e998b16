"""Denoising a difference or a template, on all whitened channels.

The wave is a weighted sum of a few that are expected, plus the regression on atoms around the
window of what those leave.
"""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..response.atoms import Atoms, regress
from ..response.draws import standard_draws
from ..response.smoothing import average_errors, denoise
from .inner_product import InnerProduct

MIN_VARIANCE = 0.01  # of an atom, relative to the noise: no difference is known to be absent
MARGIN = 0.25  # windows, by which atoms may lie outside, so that a wave has its natural flanks
NARROWEST_ATOM = 1 / 24  # windows, as an SD
WIDEST_ATOM = 1 / 2
MIN_KEPT = 1 / 2  # of a peak, that smoothing is taken to leave; a sharper one is mostly noise
MEDIUM = 0.5  # Cohen's d of the window mean that is expected before any difference is seen

# The prior of the weights of the three waves that a contrast expects, given other subjects: what
# the window mean would see, their wave at the channel, and their whole map.
POOLED_MEANS = np.array([0.5, 1.0, 0.0])
POOLED_SDS = np.array([1.0, 0.7, 0.3])


@dataclass(frozen=True, kw_only=True)
class Wave:
    """A denoised wave over all whitened channels, and what it shows at the target's."""

    spectra: Array  # (n_freqs, n_whitened)
    errors: Array  # (n_errors, n_window_times), independent, and each one SD long
    kernel: Array  # (n_times,), the weights that read its amplitude in a raw trace
    amplitude: float


class Denoiser:
    """The regression of a wave on waves that are expected, and on atoms around the window.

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
        self.errors = average_errors(inner.channel_noise, 1, inner.to_window, inner.smoothing)

        grid = inner.fft.grid
        start, stop = inner.target.window
        span = stop - start
        first = np.clip(start - MARGIN * span, grid.times[0], grid.times[-1])
        last = np.clip(stop + MARGIN * span, grid.times[0], grid.times[-1])
        atoms = Atoms.lattice(grid, first, last, NARROWEST_ATOM * span, WIDEST_ATOM * span)
        self.atoms = inner.fft.gaussians(atoms.centres, atoms.widths)  # (n_freqs, n_atoms)
        self.neighbours = atoms.neighbours

        # The normal matrices for one trial, (n_whitened, n_atoms, n_atoms) and (n_waves, n_waves).
        products = (self.atoms.conj()[..., None] * self.atoms[:, None]).real
        self.atom_gram = np.tensordot(inner.precision.T, products, 1)
        weighted = inner.precision * expected
        self.wave_gram = np.tensordot(weighted, expected.conj(), ([1, 2], [1, 2])).real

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
        whole_map = complete(plain.denoise(inner.precision * complete(spectra), n_trials))
        weights = inner.target.channel_weights
        trace = weights[weights != 0] @ waves[weights != 0]
        trace = denoise(trace[None], inner.channel_noise, n_trials)[0]
        at_channel = inner.windowed(inner.from_channel(trace))
        return cls(inner, np.array([default, at_channel, whole_map]), POOLED_MEANS, POOLED_SDS)

    def expected_part(self, weighted: Array, n_trials: float) -> Array:
        """Return the posterior mean of the expected waves' sum; see `denoise` for the arguments.

        The first of them is what the window mean would see. Only its size is expected: its sign is
        that of the window mean in this wave and the other subjects', never that of the polarity.
        """
        matches = np.tensordot(self.expected.conj(), weighted, 2).real
        means = self.means.copy()
        means[:1] *= np.sign(matches[:1] + self.wave_gram[:1, 1:] @ means[1:])
        precision = n_trials * self.wave_gram + np.diag(self.sds**-2.0)
        weights = np.linalg.solve(precision, n_trials * matches + means / self.sds**2)
        return np.tensordot(weights, self.expected, 1)

    def denoise(self, weighted: Array, n_trials: float) -> Array:
        """Return the posterior mean (n_freqs, n_whitened) of a wave.

        ``weighted``, of that shape, is a mean over ``n_trials``, times the precision.
        """
        expected = self.expected_part(weighted, n_trials)
        unexplained = n_trials * (weighted - self.inner.precision * expected)
        matches = (unexplained.T @ self.atoms.conj()).real[:, None]
        maps = regress(n_trials * self.atom_gram, matches, self.neighbours, MIN_VARIANCE)
        return expected + self.atoms @ maps[:, 0].T

    def __call__(self, weighted: Array, n_trials: float) -> Wave:
        """Denoise and measure a wave. The arguments are those of `denoise`."""
        inner = self.inner
        spectra = self.denoise(weighted, n_trials)
        errors = self.errors / np.sqrt(n_trials)
        trace = inner.at_channel(spectra)
        kernel = inner.kernel(trace @ inner.to_window + standard_draws(len(errors)) @ errors)
        amplitude = float(kernel @ trace)
        smoothed = inner.smoothed(kernel)
        kept = np.clip(smoothed @ trace / (amplitude + 1e-300), MIN_KEPT, 1)
        return Wave(spectra=spectra, errors=errors, kernel=smoothed / kept, amplitude=amplitude)
