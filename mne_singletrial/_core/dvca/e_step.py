"""The E step: each trial's delays and gains, by expectation propagation."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..fourier import FFTGrid
from ..response.latency import Likelihood
from .model import Observations, Prior, Sites, overlap, source_information

NODES = np.linspace(-1, 1, 41)
SHARPEST = 1e8  # a site's precision over its cavity's, beyond which rounding would lose that
REACH = 5  # of the grid around a trial's current delay, in SDs of the prior


@dataclass(frozen=True, kw_only=True)
class Scores:
    """The log likelihood of phases ``c``: ``weights * Re(c' match - c' overlap c / 2)`` (Eq. 8)."""

    fft: FFTGrid
    match: Array  # (n_freqs, n_sources, n_trials)
    overlap: Array  # (n_freqs, n_sources, n_sources)
    weights: Array  # (n_trials,), each trial's noise precision
    events: Array  # like match: the phase factor of each source's event, or 0 if there was none

    @classmethod
    def of(
        cls,
        seen: Observations,
        fft: FFTGrid,
        spectra: Array,
        clocks: Array,
        own: Array | float = 0.0,
    ) -> "Scores":
        """Match sources with the trials, less what their ``own`` noise adds to that (Eq. 9)."""
        match, products = spectra.conj() @ seen.data - own, overlap(spectra, seen.precision)
        return cls(
            fft=fft,
            match=match,
            overlap=products,
            weights=seen.weights,
            events=seen.events[:, clocks],
        )

    def interference(self, members: Array, phases: Array) -> Array:
        """Return what the other sources add to the masked ones' `match`, in its layout."""
        return (self.overlap[:, members] * ~members) @ phases

    def energy(self, members: Array, typical: Array) -> Array:
        """Return the masked sources' whitened energy, with the phases (n_freqs, n_members)."""
        overlaps = self.overlap[:, members][..., members]
        return np.einsum("fk,fkl,fl->", typical.conj(), overlaps, typical).real

    def alone(self, index: int, phases: Array) -> tuple[Array, Array]:
        """Return one source's match less the others', on its own clock, and its energy."""
        members, event = np.arange(phases.shape[1]) == index, self.events[:, index]
        match = self.match[:, index] - self.interference(members, phases)[:, 0]
        energy = self.energy(members, np.ones((len(match), 1))) * abs(event[0])
        return self.weights * match * event.conj(), self.weights * energy

    def together(self, members: Array, phases: Array, prior: Prior, design: Array) -> Likelihood:
        """Score the masked sources as one, about the delay and size that a trial's prior expects.

        The delays reach three times their jitter.
        """
        typical = self.fft.phases(prior.mean[::2][members])
        matches = self.match[:, members] - self.interference(members, phases)
        match = (typical.conj()[:, None] @ matches)[:, 0]

        changes = np.nan_to_num(design) @ prior.effects
        shifts, growth = changes.reshape(len(design), -1, 2)[:, members].mean(axis=1).T
        event = self.events[:, members.argmax()] * self.fft.phases(shifts)
        delays = 3 * prior.jitter[members].mean() * NODES
        score = ((match * event.conj()).T @ self.fft.phases(-delays)).real
        energy = self.weights * self.energy(members, typical) * abs(event[0])
        likelihood = Likelihood(delays, self.weights[:, None] * score, energy[:, None])
        return likelihood.scaled(np.maximum(1 + growth, 0))

    def information(self, products: Array) -> Array:
        """Give the Fisher information of a typical trial of unit weight; see `Expectations`."""
        return source_information(self.overlap * products / self.weights.sum(), self.fft.omega)


@dataclass(frozen=True, kw_only=True)
class Expectations:
    """The result of an E step."""

    sites: Sites
    means: Array  # (n_trials, 2 * n_sources)
    covariances: Array  # (n_trials, 2 * n_sources, 2 * n_sources)
    products: Array  # (n_freqs, n_sources, n_sources), of the expected phases, summed over trials
    moments: Array  # like products: the expected products

    @classmethod
    def of(
        cls, sites: Sites, means: Array, covariances: Array, weights: Array, omega: Array
    ) -> "Expectations":
        """Sum over weighted trials, whose errors covary as they do on average (Eq. 13)."""
        products = sites.phases.conj() * weights @ sites.phases.mT
        size, mean = np.sqrt(np.diagonal(products, 0, 1, 2).real) + 1e-150, covariances.mean(axis=0)
        sd = np.sqrt(np.maximum(sites.power @ weights - size**2, 0)) / size
        delays = omega[..., None] ** 2 * mean[::2, ::2]
        own = np.diagonal(delays, 0, 1, 2)
        both = (own[..., None] + own[:, None]) / 2
        shared = np.exp(delays - both) * (1 + mean[1::2, 1::2]) - np.exp(-both)
        sd /= np.sqrt(np.diagonal(shared, 0, 1, 2)) + 1e-150
        moments = products * (1 + sd[..., None] * shared * sd[:, None])
        return cls(
            sites=sites, means=means, covariances=covariances, products=products, moments=moments
        )


def invert(blocks: Array) -> Array:
    """Invert symmetric 2 x 2 matrices."""
    (a, b), (_, d) = blocks.T
    return (np.array([[d, -b], [-b, a]]) / (a * d - b * b)).T


def log_partition(mean: Array, covariance: Array, precision: Array) -> Array:
    """Give that of Gaussians, up to a constant."""
    quadratic = np.vecdot(mean, np.vecdot(precision, mean[..., None, :]))
    return (quadratic + np.linalg.slogdet(covariance)[1]) / 2


def tilt(likelihood: Likelihood, mean: Array, cavity: Array) -> tuple[Array, ...]:
    """Multiply a source's likelihood by a Gaussian with this mean and precision (Eq. 10).

    Returns the product's mean and covariance, each delay's weight times the gain there,
    and the log of its integral.
    """
    delays, (a, b), (_, d) = likelihood.delays, *cavity.transpose(1, 2, 0)[..., None]
    cells, lags, precision = np.gradient(delays), delays - mean[:, :1], a - b * b / d
    log_prior = np.log(cells) + (np.log(precision / (2 * np.pi)) - precision * lags**2) / 2
    posterior = likelihood.integrate(log_prior, mean[:, 1:] - b / d * lags, 1 / d)
    delay, jitter = posterior.moments(delays, cells**2 / 12)
    gain, spread = posterior.moments(posterior.gain, posterior.variance)
    gains = posterior.weights * posterior.gain
    across = gains @ delays - gain * delay
    covariance = np.moveaxis(np.array([[jitter, across], [across, spread]]), -1, 0)
    return np.c_[delay, gain], covariance, gains, posterior.log_evidence


def propagate(sites: Sites, prior: Prior, scores: Scores) -> tuple[Sites, Array]:
    """Update each source's sites in turn. Also give each trial's log evidence (Eq. 12)."""
    fft, (means, covariances) = scores.fft, sites.joint(prior)
    new = Sites(**{name: x.copy() for name, x in vars(sites).items()})
    sharpness = (fft.omega**2 * np.diagonal(scores.overlap, 0, 1, 2).real).sum(axis=0)
    log_evidence = np.zeros(len(means))
    for index, jitter in enumerate(prior.jitter):
        own = slice(2 * index, 2 * index + 2)
        marginal = invert(covariances[:, own, own])
        cavity = marginal - new.precision[:, own, None] * np.eye(2)
        cavity_shift = np.vecdot(marginal, means[:, None, own]) - new.shift[:, own]
        cavity_mean = np.vecdot(invert(cavity), cavity_shift[:, None])

        # The grid lies around the trial's current delay, and is finest there.
        reach = min(REACH * jitter, fft.size * fft.grid.step / 2)
        fine = min(reach, len(NODES) / 4 / np.sqrt(sharpness[index] + 1e-300))
        delays, origin = fine * NODES + (reach - fine) * NODES**3, means[:, own] * [1, 0]
        match, energy = scores.alone(index, new.phases)
        waves, moved = fft.phases(delays), fft.phases(origin[:, 0])
        score = ((match * moved.conj()).T @ waves.conj()).real
        temper = 1 / prior.overdispersion[index]
        likelihood = Likelihood(delays, temper * score, temper * energy[:, None])
        mean, covariance, gains, log_integral = tilt(likelihood, cavity_mean - origin, cavity)
        mean += origin
        new.phases[:, index] = waves @ gains.T * moved * scores.events[:, index]
        new.power[index] = (mean[:, 1] ** 2 + covariance[:, 1, 1]) * abs(scores.events[0, index])

        # The sites that give the joint this mean, and as much of this variance as they can.
        wanted, least = (np.diagonal(x, 0, 1, 2) for x in (invert(covariance), cavity))
        new.precision[:, own] = np.clip(wanted - least, 0, SHARPEST * least)
        total = cavity + new.precision[:, own, None] * np.eye(2)
        held = invert(total)
        new.shift[:, own] = np.vecdot(total, mean[:, None]) - cavity_shift
        new.excess_variance[:, own] = np.maximum(np.diagonal(covariance - held, 0, 1, 2), 0)
        follow = covariances[..., own] @ marginal
        means += np.vecdot(follow, (mean - means[:, own])[:, None])
        covariances += follow @ (held - covariances[:, own, own]) @ follow.swapaxes(1, 2)
        log_evidence += log_integral - log_partition(mean, held, total)
        log_evidence += log_partition(cavity_mean, invert(cavity), cavity)

    precision = np.linalg.inv(prior.covariance)
    joint = precision + new.precision[..., None] * np.eye(means.shape[1])
    log_evidence += log_partition(means, covariances, joint)
    log_evidence -= log_partition(prior.mean, prior.covariance, precision)
    # Each pair's overlap has been taken off for both of its sources.
    pairs = scores.overlap * (1 - np.eye(len(sharpness))) / prior.overdispersion[:, None]
    log_evidence += scores.weights * (new.phases.conj() * (pairs @ new.phases)).real.sum((0, 1)) / 2
    return new, log_evidence


def e_step(
    before: Expectations, prior: Prior, scores: Scores, step: float
) -> tuple[Expectations, float]:
    """Move the sites by a ``step`` of up to 1 toward their update; also give the log evidence."""
    sites, log_evidence = propagate(before.sites, prior, scores)
    if step < 1:
        sites = Sites(
            **{k: x + step * (getattr(sites, k) - x) for k, x in vars(before.sites).items()}
        )
    covariances = sites.covariance(prior, scores.information(before.products))
    found = Expectations.of(
        sites, sites.joint(prior)[0], covariances, scores.weights, scores.fft.omega
    )
    return found, float(log_evidence.sum())
