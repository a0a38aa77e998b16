"""The M step of the prior on delays and gains, and a design's effects on it."""

import numpy as np

from .. import Array
from ..design import is_known, term_members
from ..response.parameters import Gaussian, diagonals
from .posterior import Likelihood
from .prior import DesignPrior

PRIOR_TRIALS = 10  # the trials that the expected correlations count for
SD_TRIALS = 2  # the trials that the expected SDs count for
DAMPING = 0.03  # the least information on its parameters, in priors, that a step assumes of a trial
N_DESIGN_STEPS = 8  # each is a Newton step for the effects, and a long one for the covariance
TYPICAL_SHARE = 0.1  # of the variance of the delays and gains, that a term is expected to explain
PRIOR_EFFECTS = 1  # the effects that a term's typical relevance counts for


def update_covariance(covariance: Array, expected: Array, errors: Array, unknown: Array) -> Array:
    """Step toward the most probable prior ``covariance``, drawn toward the ``expected`` (Eq. 12).

    ``errors`` (n_trials, n_parameters) are the posterior means less the prior's, and ``unknown``
    is the sum of the posterior covariances. In units of the present prior, the observed scatter and
    the one that it predicts are equal at the optimum, and their ratio is a far longer step than
    that of plain EM.
    """
    n_trials, n_parameters = errors.shape
    root = np.linalg.cholesky(covariance)
    whitener = np.linalg.inv(root)
    ratio = np.diag(covariance) / np.diag(expected)
    sd = np.sqrt(ratio + (1 - ratio) * SD_TRIALS / PRIOR_TRIALS)
    scatter = errors.T @ errors + PRIOR_TRIALS * sd * expected * sd[:, None]
    observed = whitener @ scatter @ whitener.T
    predicted = (n_trials + PRIOR_TRIALS) * np.eye(n_parameters) - whitener @ unknown @ whitener.T

    # Equal parts added to both keep the fixed point and damp the step.
    values, vectors = np.linalg.eigh(predicted)
    damping = DAMPING * n_trials + 1 + np.maximum(-2 * values, 0)
    step = root @ (vectors / np.sqrt(values + damping) @ vectors.T)
    return step @ (observed + vectors * damping @ vectors.T) @ step.T


def update_prior(prior: Gaussian, expected: Gaussian, posterior: Gaussian) -> Gaussian:
    """Return the prior after one step, from each trial's ``posterior`` under it."""
    mean = posterior.mean.mean(axis=0)
    unknown = posterior.covariance.sum(axis=0)
    errors = posterior.mean - mean
    return Gaussian(mean, update_covariance(prior.covariance, expected.covariance, errors, unknown))


def update_effects(
    prior: DesignPrior,
    effect_precision: Array,
    posterior: Gaussian,
    design: Array,
) -> tuple[Array, Array]:
    """Take a Newton step for the effects, whose own prior has an ``effect_precision`` by column.

    Returns the effects, and the share of each that the data determines.
    """
    covariance = prior.unexplained.covariance
    precision = np.linalg.inv(covariance)
    scores = design.T @ (posterior.mean - prior.of_trials(design).mean) @ precision
    counts = np.sum(design**2, axis=0)[:, None, None]
    unknown = np.tensordot(design.T**2, posterior.covariance, 1)

    # A posterior with several modes can be wider than its prior.
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    values, vectors = np.linalg.eigh(whitener @ (counts * covariance - unknown) @ whitener.T)
    axes = whitener.T @ vectors
    information = axes * np.maximum(values, 0)[:, None] @ axes.mT

    slope = scores - np.vecdot(effect_precision, prior.effects[:, None])
    curvature = information + effect_precision
    step = np.linalg.solve(curvature + DAMPING * counts * precision, slope[..., None])[..., 0]
    return prior.effects + step, diagonals(np.linalg.solve(curvature, information))


def fit_design_prior(
    likelihood: Likelihood, pooled: Gaussian, expected: Gaussian, design: Array, terms: Array
) -> DesignPrior:
    """Regress the delays and gains on a design, starting from their ``pooled`` prior (Eq. 13).

    A term's effects have the ``expected`` covariance, times a relevance for its delays and one for
    its gains. These follow MacKay's fixed point.
    """
    likelihood = likelihood.select(is_known(design))
    design = design[is_known(design)]
    n_sources = len(pooled.mean) // 2
    members = term_members(terms).astype(float)
    same_term = members.T @ members
    same_kind = np.tile(np.eye(2), (n_sources, n_sources))

    prior = DesignPrior(pooled, np.zeros((len(terms), 2 * n_sources)))
    typical = TYPICAL_SHARE / same_term.sum(axis=1, keepdims=True)
    relevance = typical * np.ones(prior.effects.shape)
    for _ in range(N_DESIGN_STEPS):
        effect_precision = np.linalg.inv(expected.covariance) / relevance[..., None]
        posterior = likelihood.posterior(prior.of_trials(design))
        effects, determined = update_effects(prior, effect_precision, posterior, design)
        observed = effects * np.vecdot(effect_precision, effects[:, None])
        squares = relevance * (same_term @ observed @ same_kind) + PRIOR_EFFECTS * typical
        relevance = squares / (same_term @ determined @ same_kind + PRIOR_EFFECTS)

        posterior = likelihood.posterior(DesignPrior(prior.unexplained, effects).of_trials(design))
        unexplained = Gaussian(posterior.mean - design @ effects, posterior.covariance)
        prior = DesignPrior(update_prior(prior.unexplained, expected, unexplained), effects)
    return prior
