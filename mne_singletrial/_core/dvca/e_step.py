"""The E step: each trial's delays and gains, by expectation propagation.

Sources are updated in turn, each in all trials at once.
"""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..response.latency import Likelihood
from .likelihood import NODES, Scores
from .model import Prior, diagonals
from .posterior import Expectations, Sites

SHARPEST = 1e8  # a site's precision over its cavity's, beyond which rounding would lose the cavity
REACH = 5  # SDs of the prior, within which delays are tried around a trial's current one
FINEST = 1 / 2  # the spacing of the central delays, in SDs of the likelihood, which resolves it


@dataclass(frozen=True, kw_only=True)
class Gaussian:
    """A Gaussian distribution in each trial, of one source's delay and gain or of all sources'."""

    mean: Array  # (n_trials, n)
    covariance: Array  # (n_trials, n, n)
    precision: Array  # its inverse

    @property
    def log_partition(self) -> Array:
        """The log partition function, up to a constant, shape (n_trials,): *Phi* of Eq. 12."""
        shift = np.vecdot(self.precision, self.mean[..., None, :])
        log_determinant = np.linalg.slogdet(self.covariance).logabsdet
        return (np.vecdot(self.mean, shift) + log_determinant) / 2


@dataclass(frozen=True, kw_only=True)
class Tilted:
    """The moments of one source's delay and gain, under its cavity times its likelihood."""

    mean: Array  # (n_trials, 2)
    covariance: Array  # (n_trials, 2, 2)
    phases: Array  # (n_freqs, n_trials), see `Sites`
    power: Array  # (n_trials,), see `Sites`
    log_integral: Array  # (n_trials,), log *Z* of Eq. 10


def invert(blocks: Array) -> Array:
    """Return the inverses of symmetric matrices, shape (n_trials, 2, 2)."""
    (a, b), (_, d) = blocks.T
    return (np.array([[d, -b], [-b, a]]) / (a * d - b * b)).T


def delay_grid(scores: Scores, source: int, jitter: float) -> Array:
    """Return the lags (n_nodes,) from a trial's current delay at which a source is tried.

    They resolve the likelihood near 0, and spread out from there to cover the prior.
    """
    fft = scores.fft
    half_period = fft.size * fft.grid.step / 2
    reach = min(REACH * jitter, half_period)
    information = np.sum(fft.omega[:, 0] ** 2 * scores.overlap[:, source, source].real)
    linear_reach = min(reach, FINEST * len(NODES) / 2 / np.sqrt(information + 1e-300))
    return linear_reach * NODES + (reach - linear_reach) * NODES**3


def conditional_prior(lags: Array, mean: Array, precision: Array) -> tuple[Array, Array, Array]:
    """Factor Gaussians of a delay and a gain into the delay's marginal and the gain's conditional.

    ``mean`` is (n_trials, 2) and ``precision`` (n_trials, 2, 2). Returns the log probability of
    each of the ``lags`` and the gain's mean there, both (n_trials, n_nodes), and the gain's
    variance (n_trials, 1).
    """
    cross_precision = precision[:, 0, 1, None]
    gain_precision = precision[:, 1, 1, None]
    delay_precision = precision[:, 0, 0, None] - cross_precision * cross_precision / gain_precision
    deviations = lags - mean[:, :1]
    log_density = (np.log(delay_precision / (2 * np.pi)) - delay_precision * deviations**2) / 2
    log_probability = np.log(np.gradient(lags)) + log_density
    gain_mean = mean[:, 1:] - cross_precision / gain_precision * deviations
    return log_probability, gain_mean, 1 / gain_precision


def tilt(
    cavity: Gaussian, delays: Array, source: int, phases: Array, prior: Prior, scores: Scores
) -> Tilted:
    """Multiply a source's ``cavity`` by its likelihood, and return the moments (Eq. 10).

    The sum over delays runs around each trial's current one, in ``delays`` (n_trials,). The other
    sources stand at their ``phases``.
    """
    lags = delay_grid(scores, source, prior.jitter[source])
    lag_phases = scores.fft.phases(lags)
    current_phases = scores.fft.phases(delays)
    match, energy = scores.alone(source, phases)
    score = ((match * current_phases.conj()).T @ lag_phases.conj()).real
    tempering = 1 / prior.overdispersion[source]
    likelihood = Likelihood(lags, tempering * score, tempering * energy[:, None])

    origin = np.column_stack([delays, np.zeros(len(delays))])
    log_prior, prior_gain, prior_variance = conditional_prior(
        lags, cavity.mean - origin, cavity.precision
    )
    posterior = likelihood.integrate(log_prior, prior_gain, prior_variance)

    cell_variances = np.gradient(lags) ** 2 / 12  # of a delay that is uniform within its cell
    lag, lag_variance = posterior.moments(lags, cell_variances)
    gain, gain_variance = posterior.moments(posterior.gain, posterior.variance)
    weighted_gains = posterior.weights * posterior.gain  # (n_trials, n_nodes)
    cross_covariance = weighted_gains @ lags - gain * lag
    covariance = np.array([[lag_variance, cross_covariance], [cross_covariance, gain_variance]])
    event = scores.events[:, source]
    return Tilted(
        mean=origin + np.column_stack([lag, gain]),
        covariance=np.moveaxis(covariance, -1, 0),
        phases=lag_phases @ weighted_gains.T * current_phases * event,
        power=(gain**2 + gain_variance) * abs(event[0]),
        log_integral=posterior.log_evidence,
    )


def update_source(
    source: int, sites: Sites, means: Array, covariances: Array, prior: Prior, scores: Scores
) -> Array:
    """Update one source's ``sites``, and the joint ``means`` and ``covariances``, in place.

    Returns this source's term of each trial's log evidence, shape (n_trials,) (Eq. 12).
    """
    pair = slice(2 * source, 2 * source + 2)  # its delay and its gain

    # The cavity is the marginal posterior without this source's sites.
    marginal_precision = invert(covariances[:, pair, pair])
    cavity_precision = marginal_precision - sites.precision[:, pair, None] * np.eye(2)
    cavity_shift = np.vecdot(marginal_precision, means[:, None, pair]) - sites.shift[:, pair]
    cavity_covariance = invert(cavity_precision)
    cavity = Gaussian(
        mean=np.vecdot(cavity_covariance, cavity_shift[:, None]),
        covariance=cavity_covariance,
        precision=cavity_precision,
    )
    tilted = tilt(cavity, means[:, pair.start], source, sites.phases, prior, scores)

    # The new sites match the tilted mean, and its variances as far as a precision >= 0 can.
    cavity_diagonal = diagonals(cavity_precision)
    site_precision = diagonals(invert(tilted.covariance)) - cavity_diagonal
    site_precision = np.clip(site_precision, 0, SHARPEST * cavity_diagonal)
    precision = cavity_precision + site_precision[..., None] * np.eye(2)
    marginal = Gaussian(mean=tilted.mean, covariance=invert(precision), precision=precision)
    excess_variance = diagonals(tilted.covariance - marginal.covariance)
    sites.precision[:, pair] = site_precision
    sites.shift[:, pair] = np.vecdot(precision, tilted.mean[:, None]) - cavity_shift
    sites.excess_variance[:, pair] = np.maximum(excess_variance, 0)
    sites.phases[:, source] = tilted.phases
    sites.power[source] = tilted.power

    # The other parameters follow along their regression on these two.
    regression = covariances[..., pair] @ marginal_precision
    mean_change = marginal.mean - means[:, pair]
    covariance_change = marginal.covariance - covariances[:, pair, pair]
    means += np.vecdot(regression, mean_change[:, None])
    covariances += regression @ covariance_change @ regression.mT
    return tilted.log_integral + cavity.log_partition - marginal.log_partition


def pair_overlap(phases: Array, prior: Prior, scores: Scores) -> Array:
    """Return the last term of Eq. 12 for each trial, shape (n_trials,).

    It gives back the overlap of each pair of sources, which `tilt` has taken off for both.
    """
    off_diagonal = 1 - np.eye(phases.shape[1])
    tempered = scores.overlap * off_diagonal / prior.overdispersion[:, None]
    products = (phases.conj() * (tempered @ phases)).real
    return scores.weights * products.sum(axis=(0, 1)) / 2


def propagate(sites: Sites, prior: Prior, scores: Scores) -> tuple[Sites, Array]:
    """Update each source's sites once. Return them, and the log evidence (n_trials,) (Eq. 12)."""
    sites = sites.copy()
    means, covariances = sites.joint(prior)
    log_evidence = np.zeros(len(means))
    for source in range(len(sites.power)):
        log_evidence += update_source(source, sites, means, covariances, prior, scores)

    after = Gaussian(mean=means, covariance=covariances, precision=sites.joint_precision(prior))
    before = Gaussian(
        mean=prior.mean, covariance=prior.covariance, precision=np.linalg.inv(prior.covariance)
    )
    log_evidence += after.log_partition - before.log_partition
    log_evidence += pair_overlap(sites.phases, prior, scores)
    return sites, log_evidence


def e_step(
    previous: Expectations, prior: Prior, scores: Scores, step_size: float = 1
) -> tuple[Expectations, float]:
    """Move the sites ``step_size`` of the way to their update.

    Returns the new expectations, and the log evidence of all trials (Eq. 12).
    """
    sites, log_evidence = propagate(previous.sites, prior, scores)
    if step_size < 1:
        sites = previous.sites.toward(sites, step_size)
    covariances = sites.covariance(prior, scores.information(previous.products))
    means = sites.means(prior)
    expectations = Expectations.of(sites, means, covariances, scores.weights, scores.fft.omega)
    return expectations, float(log_evidence.sum())
