"""The E step: each trial's delays and gains, by expectation propagation.

Sources are updated in turn, each in all trials at once.
"""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..response.parameters import DELAYS, Gaussian, diagonals
from ..statistics.mixtures import normalise
from .likelihood import Scores, inner_products
from .posterior import Expectations, Sites

NODES = np.linspace(-1, 1, 41)  # at which a delay is tried, relative to the reach of the search
REACH = 5  # SDs of the prior, within which delays are tried around a trial's current one
FINEST = 1 / 2  # the spacing of the central delays, in SDs of the likelihood, which resolves it
SHARPEST = 1e8  # a site's precision over its cavity's, beyond which rounding would lose the cavity


@dataclass(frozen=True, kw_only=True)
class Tilted:
    """The moments of one source's delay and gain, under its cavity times its likelihood."""

    mean: Array  # (n_trials, 2)
    covariance: Array  # (n_trials, 2, 2)
    phases: Array  # (n_freqs, n_trials), the expected gain times phase factor
    log_integral: Array  # (n_trials,), of the product


def determinant(blocks: Array) -> Array:
    """Return the determinants of symmetric matrices of shape (n_trials, 2, 2)."""
    return blocks[:, 0, 0] * blocks[:, 1, 1] - blocks[:, 0, 1] ** 2


def invert(blocks: Array) -> Array:
    """Return the inverses of symmetric matrices, shape (n_trials, 2, 2)."""
    (a, b), (_, d) = blocks.T
    return (np.array([[d, -b], [-b, a]]) / determinant(blocks)).T


def log_partition(mean: Array, precision: Array, log_determinant: Array) -> Array:
    """Return that of Gaussians, up to a constant, given their precision's log determinant."""
    return (np.vecdot(mean, np.vecdot(precision, mean[..., None, :])) - log_determinant) / 2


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


def tilt(
    mean: Array,
    precision: Array,
    delays: Array,
    source: int,
    jitter: float,
    phases: Array,
    scores: Scores,
) -> Tilted:
    """Multiply a source's cavity by its likelihood, and return the moments (Eq. 8).

    The cavity has the ``mean`` (n_trials, 2) and the ``precision`` (n_trials, 2, 2). The delay is
    summed over a grid around each trial's current one, in ``delays`` (n_trials,), and the gain is
    integrated exactly. The other sources stand at their ``phases``.
    """
    lags = delay_grid(scores, source, jitter)
    cells = np.gradient(lags)
    lag_phases = scores.fft.phases(lags)
    current_phases = scores.fft.phases(delays)
    match, energy = scores.alone(source, phases)
    score = ((match * current_phases.conj()).T @ lag_phases.conj()).real  # (n_trials, n_nodes)
    energy = energy[:, None]

    # The cavity, as the delay's marginal times the gain's conditional.
    gain_precision = precision[:, 1, 1, None]
    regression = -precision[:, 0, 1, None] / gain_precision
    delay_precision = determinant(precision)[:, None] / gain_precision
    deviations = lags + (delays - mean[:, 0])[:, None]
    prior_gains = mean[:, 1:] + regression * deviations

    # The log likelihood of a gain g is g * score - g**2 * energy / 2.
    conditional_variance = 1 / (gain_precision + energy)
    gains = conditional_variance * (score + gain_precision * prior_gains)
    squares = gains**2 / conditional_variance - gain_precision * prior_gains**2
    squares -= delay_precision * deviations**2
    weights, log_sum = normalise(squares / 2 + np.log(cells), axis=1)
    scale = delay_precision * gain_precision * conditional_variance / (2 * np.pi)

    weighted_gains = weights * gains
    lag = weights @ lags
    gain = weighted_gains.sum(axis=1)
    cell_variances = cells**2 / 12  # of a delay that is uniform within its cell
    lag_variance = np.vecdot(weights, (lags - lag[:, None]) ** 2 + cell_variances)
    gain_variance = np.vecdot(weights, (gains - gain[:, None]) ** 2) + conditional_variance[:, 0]
    cross_covariance = np.vecdot(weighted_gains, lags - lag[:, None])
    covariance = np.array([[lag_variance, cross_covariance], [cross_covariance, gain_variance]])
    return Tilted(
        mean=np.column_stack([delays + lag, gain]),
        covariance=np.moveaxis(covariance, -1, 0),
        phases=lag_phases @ weighted_gains.T * current_phases * scores.events[:, source],
        log_integral=(log_sum + np.log(scale) / 2)[:, 0],
    )


def update_source(
    source: int, sites: Sites, phases: Array, joint: Gaussian, jitter: float, scores: Scores
) -> Array:
    """Update one source's ``sites`` and ``phases``, and the ``joint`` posterior, in place.

    Returns this source's term of each trial's log evidence, shape (n_trials,).
    """
    pair = slice(2 * source, 2 * source + 2)  # its delay and its gain
    means, covariances = joint.mean, joint.covariance

    # The cavity is the marginal posterior without this source's sites.
    marginal_precision = invert(covariances[:, pair, pair])
    cavity_precision = marginal_precision - sites.precision[:, pair, None] * np.eye(2)
    cavity_shift = np.vecdot(marginal_precision, means[:, None, pair]) - sites.shift[:, pair]
    cavity_mean = np.vecdot(invert(cavity_precision), cavity_shift[:, None])
    delays = means[:, pair.start]
    tilted = tilt(cavity_mean, cavity_precision, delays, source, jitter, phases, scores)

    # The new sites match the tilted mean, and its variances as far as a precision >= 0 can.
    cavity_diagonal = diagonals(cavity_precision)
    site_precision = diagonals(invert(tilted.covariance)) - cavity_diagonal
    site_precision = np.clip(site_precision, 0, SHARPEST * cavity_diagonal)
    precision = cavity_precision + site_precision[..., None] * np.eye(2)
    covariance = invert(precision)
    sites.precision[:, pair] = site_precision
    sites.shift[:, pair] = np.vecdot(precision, tilted.mean[:, None]) - cavity_shift
    sites.excess_variance[:, pair] = np.maximum(diagonals(tilted.covariance - covariance), 0)
    phases[:, source] = tilted.phases

    # The other parameters follow along their regression on these two.
    regression = covariances[..., pair] @ marginal_precision
    covariance_change = covariance - covariances[:, pair, pair]
    means += np.vecdot(regression, (tilted.mean - means[:, pair])[:, None])
    covariances += regression @ covariance_change @ regression.mT

    before = log_partition(cavity_mean, cavity_precision, np.log(determinant(cavity_precision)))
    after = log_partition(tilted.mean, precision, np.log(determinant(precision)))
    return tilted.log_integral + before - after


def pair_overlap(phases: Array, scores: Scores) -> Array:
    """Return the overlap of each pair of sources, which `tilt` has taken off for both."""
    off_diagonal = 1 - np.eye(phases.shape[1])
    tempered = scores.overlap * off_diagonal / scores.overdispersion[:, None]
    return scores.weights * inner_products(phases, tempered, phases) / 2


def e_step(
    previous: Expectations, prior: Gaussian, scores: Scores, information: Array, step: float = 1.0
) -> tuple[Expectations, float]:
    """Update each source's sites once. Return the expectations, and the trials' log evidence.

    For ``information``, see `Sites.likelihood`. The sites move the share ``step`` of the way.
    """
    sites = previous.sites.select(np.arange(len(scores.weights)))
    phases = previous.phases.copy()
    joint = sites.joint(prior)
    log_evidence = np.zeros(len(joint.mean))
    for source, jitter in enumerate(np.sqrt(prior.variances[DELAYS])):
        log_evidence += update_source(source, sites, phases, joint, jitter, scores)

    before = np.linalg.inv(prior.covariance)
    after = before + sites.precision[..., None] * np.eye(len(before))
    log_evidence += log_partition(joint.mean, after, np.linalg.slogdet(after).logabsdet)
    log_evidence -= log_partition(prior.mean, before, np.linalg.slogdet(before).logabsdet)
    log_evidence += pair_overlap(phases, scores)

    sites = previous.sites.toward(sites, step)
    posterior = sites.likelihood(prior, information).posterior(prior)
    expectations = Expectations.of(sites, posterior, scores.fft, scores.events, scores.weights)
    return expectations, float(log_evidence.sum())


def infer(
    scores: Scores,
    prior: Gaussian,
    information: Array,
    n_sweeps: int,
    start: Expectations | None = None,
) -> Expectations:
    """Repeat the E step under fixed sources, from the prior or from an earlier ``start``."""
    expectations = start or Expectations.of_prior(prior, scores.fft, scores.events, scores.weights)
    for _ in range(n_sweeps):
        expectations, _log_evidence = e_step(expectations, prior, scores, information)
    return expectations
