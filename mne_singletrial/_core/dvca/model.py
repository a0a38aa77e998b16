"""Adaptive dVCA's model, and the form of its posterior. The equations are those of the manual.

A trial is ``sum_k gain_k * source_k(t - delay_k) + remainder + noise`` (Eq. 1). A trial's
parameters are ordered as ``(delay_0, gain_0, delay_1, gain_1, ...)``.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..design import EffectWaves, is_known
from ..fourier import FFTGrid
from ..linear.prior import Posterior, Subspace
from ..noise.autoregression import Noise
from ..noise.background import mix, trial_weights
from ..noise.whitening import NoiseModel
from ..problem import Trials
from ..response.atoms import Atoms, MapPosterior
from ..response.latency import GAIN_SD

JITTER = 0.12  # of its latency: timing errors grow with the time that has passed
WARP = 6  # sources are expected to move together over this many of their widths
OWN_DELAY, OWN_GAIN = 0.002, 0.2  # the least shares of their variance that are a source's own
LOOSE = 0.5  # the correlation that is left between the sources of two named components


@dataclass(frozen=True, kw_only=True)
class Prior:
    """The distribution of delays (s) and gains over trials (Eq. 2)."""

    mean: Array  # (2 * n_sources,); after `of_trials`, (n_trials, 2 * n_sources)
    covariance: Array  # (2 * n_sources, 2 * n_sources); after `of_trials`, perhaps one each
    overdispersion: Array  # (n_sources,), the noise's variance next to each, over its model's
    effects: Array  # (n_columns, 2 * n_sources), of each column of the design on the mean
    relevance: Array  # (n_columns, 2), the scale of their prior variance, for delays and gains

    @classmethod
    def expected(cls, atoms: Atoms, named: Array, split: Array, n_columns: int) -> "Prior":
        """Expect a smooth warp of time, which the ``named`` sources follow more loosely (Eq. 3)."""
        centres, widths, clocks = atoms.centres, atoms.widths, atoms.clocks
        # A squared-exponential kernel whose length is a multiple of each source's width (Gibbs).
        lengths = widths**2 + widths[:, None] ** 2
        together = np.exp(-0.5 * ((centres - centres[:, None]) / WARP) ** 2 / lengths)
        together *= np.sqrt(2 * widths * widths[:, None] / lengths) * (clocks == clocks[:, None])
        if len(named):
            group = together[np.sort(named)].argmax(axis=0)
            together *= np.where(group == group[:, None], 1, LOOSE)
        values, vectors = np.linalg.eigh(together)
        covariance = np.zeros(2 * (2 * len(atoms),))
        jitter = np.clip(JITTER * abs(centres), widths / 8, widths / 2)[:, None]
        for first, (sd, own) in enumerate([(jitter, OWN_DELAY), (GAIN_SD, OWN_GAIN)]):
            root = sd * vectors * np.sqrt(np.maximum(values, own))
            covariance[first::2, first::2] = root @ root.T
        # The halves of a split source come and go, whatever the other sources do.
        gains = 2 * np.flatnonzero(split) + 1
        covariance[gains] = covariance[:, gains] = 0
        covariance[gains, gains] = 1
        mean = np.tile([0.0, 1.0], len(atoms))
        return cls(
            mean=mean,
            covariance=covariance,
            overdispersion=np.ones(len(atoms)),
            effects=np.zeros((n_columns, len(mean))),
            relevance=np.ones((n_columns, 2)),
        )

    def of_trials(self, design: Array) -> "Prior":
        """Return each trial's own prior. Where its predictors are unknown, it may have any."""
        mean, covariance = self.mean + np.nan_to_num(design) @ self.effects, self.covariance
        unknown = ~is_known(design)
        if unknown.any():
            covariance = covariance + unknown[:, None, None] * (self.effects.T @ self.effects)
        return replace(self, mean=mean, covariance=covariance)

    @property
    def variances(self) -> Array:
        """The diagonal of the covariance."""
        return np.diagonal(self.covariance, 0, -2, -1)

    @property
    def jitter(self) -> Array:
        """The SDs of the delays; their largest, if trials have their own priors."""
        return np.sqrt(np.atleast_2d(self.variances)[:, ::2].max(axis=0))


@dataclass(frozen=True, kw_only=True)
class Sites:
    """Expectation propagation's Gaussian factor for each parameter of each trial (Eq. 7)."""

    precision: Array  # (n_trials, 2 * n_sources)
    shift: Array  # like precision: its product with the factor's mean
    excess_variance: Array  # like precision: what a factor cannot hold, as of several modes
    phases: Array  # (n_freqs, n_sources, n_trials), expected gain times phase factor
    power: Array  # (n_sources, n_trials), expected squared gain

    @classmethod
    def empty(cls, prior: Prior, fft: FFTGrid, events: Array) -> "Sites":
        """Give every trial the prior. See `Scores` for ``events``."""
        shape = events.shape[2], prior.mean.shape[-1]
        mean, variances = (
            np.broadcast_to(prior.mean, shape),
            np.broadcast_to(prior.variances, shape),
        )
        delays, gains = mean[:, ::2].T, mean[:, 1::2].T
        blur = np.exp(-0.5 * fft.omega[..., None] ** 2 * variances[:, ::2].T)
        return cls(
            precision=np.zeros(shape),
            shift=np.zeros(shape),
            excess_variance=np.zeros(shape),
            phases=gains * fft.phases(delays) * blur * events,
            power=(gains**2 + variances[:, 1::2].T) * abs(events[0]),
        )

    def joint(self, prior: Prior) -> tuple[Array, Array]:
        """Combine the factors with the prior, into each trial's mean and covariance (Eq. 7)."""
        prior_precision = np.linalg.inv(prior.covariance)
        site_precision = self.precision[..., None] * np.eye(self.precision.shape[1])
        covariance = np.linalg.inv(prior_precision + site_precision)
        shift = np.vecdot(prior_precision, prior.mean[..., None, :]) + self.shift
        return np.vecdot(covariance, shift[:, None]), covariance

    def covariance(self, prior: Prior, information: Array) -> Array:
        """Give the full covariances, in which overlapping sources can trade places (Eq. 11)."""
        scale = np.sqrt(self.precision / (np.diag(information) + 1e-300))
        precision = scale[..., None] * information * scale[:, None]
        covariance = np.linalg.inv(np.linalg.inv(prior.covariance) + precision)
        follow = covariance / np.diagonal(covariance, 0, 1, 2)[:, None]
        return covariance + follow * self.excess_variance[:, None] @ follow.swapaxes(1, 2)

    def recall(self, fitted: "Sites", seen: Array) -> "Sites":
        """Take over the sites of the ``fitted`` trials at ``seen``, where that is not -1."""
        new = seen < 0
        return Sites(
            precision=np.where(new[:, None], self.precision, fitted.precision[seen]),
            shift=np.where(new[:, None], self.shift, fitted.shift[seen]),
            excess_variance=np.where(
                new[:, None], self.excess_variance, fitted.excess_variance[seen]
            ),
            phases=np.where(new, self.phases, fitted.phases[..., seen]),
            power=np.where(new, self.power, fitted.power[..., seen]),
        )


@dataclass(frozen=True, kw_only=True)
class Sources:
    """The posterior of the sources' waveforms (Eq. 4), each a sum of functions times maps.

    The first functions are the sources' waveshapes: the paper's rank-one model. The others are
    atoms, which hold what those leave of the response and move with the nearest source.
    """

    fft: FFTGrid
    places: Atoms  # the Gaussian that each waveshape departs from
    basis: Array  # (n_freqs, n_sources, n_basis): that Gaussian, then the departures at their SD
    shapes: Array  # (n_sources, n_basis), on that basis; the first is 1
    shape_covariance: Array  # (n_sources, n_basis, n_sources, n_basis)
    atoms: Atoms
    owners: Array  # (n_functions,), the source that each moves with
    maps: MapPosterior

    @property
    def functions(self) -> Array:
        """The functions' spectra, each under its source, (n_freqs, n_functions, n_sources)."""
        shapes = (self.basis * self.shapes).sum(axis=2)
        functions = np.c_[shapes, self.fft.gaussians(self.atoms.centres, self.atoms.widths)]
        return functions[..., None] * np.eye(len(self.shapes))[self.owners]

    @property
    def spectra(self) -> Array:
        """The sources in a trial without delay, (n_freqs, n_sources, n_whitened)."""
        return self.functions.swapaxes(1, 2) @ self.maps.mean.T

    @property
    def spectral_covariance(self) -> Array:
        """The covariance of the waveshapes' spectra, (n_freqs, n_sources, n_sources)."""
        half = self.basis.conj().swapaxes(0, 1)[:, None] @ self.shape_covariance.swapaxes(1, 2)
        return (half.transpose(2, 0, 1, 3) * self.basis[:, None]).sum(axis=3)

    def leverage(self, precision: Array) -> Array:
        """Give the `overlap` of the sources' errors, which leaves a trial out of them (Eq. 9)."""
        functions, maps = self.functions, self.maps.mean[:, : len(self.shapes)]
        covariance = np.tensordot(precision, self.maps.covariance, 1)
        leverage = functions.conj().swapaxes(1, 2) @ (covariance @ functions)
        return leverage + self.spectral_covariance * (maps.T * precision[:, None] @ maps)


@dataclass(frozen=True, kw_only=True)
class Residual:
    """What the sources leave: noise, and a remainder that does not move (Eq. 5)."""

    noise: NoiseModel
    remainder: Subspace  # its mean, and the shapes that single trials have of their own
    power: float | None  # see `trial_weights`
    effects: EffectWaves | None = None  # what a design adds to it, at the recorded channels

    def weights(self, power: Array) -> Array:
        """Give each trial's noise precision (Eq. 6), from its whitened power in each channel."""
        return self.noise.efficiency * trial_weights(power.mean(axis=0), self.power)

    def predicted(self, residuals: Array, design: Array) -> Array:
        """Return what a design adds to ``residuals``. Both are whitened over channels."""
        if self.effects is None:
            return np.zeros((len(residuals), 1, residuals.shape[2]))
        added = np.nan_to_num(design) @ mix(self.noise.whitener, self.effects.waves)
        unknown = ~is_known(design)
        if unknown.any():
            recorded = mix(self.noise.colourer, residuals[:, unknown])
            inferred = self.effects.predict(recorded, design[unknown])
            added[:, unknown] = mix(self.noise.whitener, inferred)
        return added

    def posterior(self, residuals: Array, trials: Trials) -> tuple[Posterior, Array]:
        """Infer the remainder from whitened ``residuals``; also return what is `predicted`."""
        predicted = self.predicted(residuals, trials.design)
        expected = self.remainder.mean[:, None] + predicted
        scores, power = self.remainder.coordinates(residuals - expected)
        weights = trials.present[:, None] * self.weights(power)
        return self.remainder.shrink(scores, weights[None]), predicted


@dataclass(frozen=True, kw_only=True)
class Observations:
    """The trials, as the likelihood takes them."""

    data: Array  # (n_freqs, n_whitened, n_trials), times the precision
    precision: Array  # (n_freqs, n_whitened), of the noise
    weights: Array  # (n_trials,), each trial's relative precision (Eq. 6)
    events: Array  # (n_freqs, n_clocks, n_trials), each event's phase factor; 0 with none
    design: Array  # see `Trials`

    @classmethod
    def of(
        cls, fft: FFTGrid, noise: Noise, residuals: Array, weights: Array, trials: Trials
    ) -> "Observations":
        """Weigh ``residuals`` that are white over channels."""
        return cls(
            data=fft.solve(noise, residuals),
            precision=fft.precision(noise),
            weights=weights,
            events=fft.event_phases(trials.delays),
            design=trials.design,
        )

    def plus(self, spectra: Array, phases: Array) -> "Observations":
        """Put back the sources that were subtracted, which so fill the padding."""
        data = (spectra * self.precision[:, None]).mT @ phases
        data += self.data
        return replace(self, data=data)


def overlap(spectra: Array, precision: Array) -> Array:
    """Give the sources' whitened inner products, (n_freqs, n_sources, n_sources) (Eq. 8)."""
    return (spectra.conj() * precision[:, None]) @ spectra.swapaxes(1, 2)


def source_information(overlap: Array, omega: Array) -> Array:
    """Give the Fisher information on delays and gains, from the sources' `overlap` (Eq. 11)."""
    changes = np.c_[-1j * omega, np.ones(len(omega))]
    information = np.einsum("fa,fkl,fb->kalb", changes.conj(), overlap, changes).real
    return information.reshape(2 * (2 * overlap.shape[1],))
