"""The M step of the prior on delays and gains: its mean, a design's effects, and its covariance."""

from dataclasses import replace

import numpy as np

from .. import Array
from ..design import is_known, term_members
from .model import GAINS, Prior, diagonals
from .posterior import Expectations

PRIOR_TRIALS = 10  # the trials that the expected correlations count for
SD_TRIALS = 2  # the trials that the expected SDs count for
DAMPING = 0.03  # the least information on its parameters, in priors, that a step assumes of a trial
RELEVANCE_LIMITS = 1e-4, 1e4  # of an effect's prior variance, from which it can still return


def update_effects(
    prior: Prior, expected: Prior, errors: Array, covariances: Array, design: Array, terms: Array
) -> Prior:
    """Take a Newton step for the design's effects, and learn how large each term's are (Eq. 18).

    ``errors`` (n_trials, n_parameters) and ``covariances`` are the trials' posterior moments about
    their own prior means.
    """
    n_parameters = len(prior.mean)
    precision = np.linalg.inv(prior.covariance)
    scores = design.T @ errors @ precision
    counts = np.sum(design**2, axis=0)[:, None, None]
    unresolved = np.tensordot(design.T**2, covariances, 1)
    information = precision @ (counts * prior.covariance - unresolved) @ precision
    # A posterior with several modes can be wider than its prior.
    root = np.linalg.cholesky(prior.covariance)
    values, vectors = np.linalg.eigh(root.T @ information @ root)
    axes = precision @ root @ vectors
    information = axes * np.maximum(values, 0)[:, None] @ axes.mT

    scales = np.tile(prior.relevance, n_parameters // 2)
    effect_precision = np.linalg.inv(expected.covariance) / scales[..., None]
    slope = scores - np.vecdot(effect_precision, prior.effects[:, None])
    curvature = information + effect_precision
    step = np.linalg.solve(curvature + DAMPING * counts * precision, slope[..., None])[..., 0]
    effects = prior.effects + step

    # MacKay's fixed point, for the delays and for the gains of each term.
    observed = effects * np.vecdot(effect_precision, effects[:, None])
    determined = diagonals(np.linalg.solve(curvature, information))
    members = term_members(terms)
    same_term = members.T @ members.astype(float)
    by_kind = np.tile(np.eye(2), (n_parameters // 2, 1))
    ratio = (same_term @ observed @ by_kind) / (same_term @ determined @ by_kind + 1e-12)
    relevance = np.clip(prior.relevance * ratio, *RELEVANCE_LIMITS)
    return replace(prior, effects=effects, relevance=relevance)


def update_covariance(prior: Prior, expected: Prior, errors: Array, covariances: Array) -> Prior:
    """Step toward the most probable covariance, from the trials' posterior moments (Eq. 15).

    In units of the present prior, the observed scatter and the one that it predicts are equal
    at the optimum, and their ratio is a far longer step than that of plain EM.
    """
    n_trials, n_parameters = errors.shape
    root = np.linalg.cholesky(prior.covariance)
    whitener = np.linalg.inv(root)
    ratio = prior.variances / expected.variances
    sd = np.sqrt(ratio + (1 - ratio) * SD_TRIALS / PRIOR_TRIALS)
    scatter = errors.T @ errors + PRIOR_TRIALS * sd * expected.covariance * sd[:, None]
    observed = whitener @ scatter @ whitener.T
    unresolved = whitener @ covariances.sum(axis=0) @ whitener.T
    predicted = (n_trials + PRIOR_TRIALS) * np.eye(n_parameters) - unresolved

    # Equal parts added to both keep the fixed point and damp the step.
    values, vectors = np.linalg.eigh(predicted)
    damping = DAMPING * n_trials + 1 + np.maximum(-2 * values, 0)
    step = root @ (vectors / np.sqrt(values + damping) @ vectors.T)
    covariance = step @ (observed + vectors * damping @ vectors.T) @ step.T
    return replace(prior, covariance=covariance)


def update_prior(
    prior: Prior, expected: Prior, expectations: Expectations, design: Array, terms: Array
) -> Prior:
    """Update the prior, which is drawn toward the ``expected`` one, from the trials' posteriors."""
    mean = expectations.means.mean(axis=0)
    known = is_known(design)
    design = design[known]
    covariances = expectations.covariances[known]
    errors = expectations.means[known] - design @ prior.effects
    errors -= errors.mean(axis=0)
    if len(terms):
        before = prior.effects
        prior = update_effects(prior, expected, errors, covariances, design, terms)
        # Each posterior follows a change of its prior's mean as far as the data leaves it free.
        moved = design @ (prior.effects - before)
        pull = np.linalg.solve(prior.covariance, moved.T).T
        errors += np.vecdot(covariances, pull[:, None]) - moved
    mean[GAINS] = 1  # the sources carry the scale
    return replace(update_covariance(prior, expected, errors, covariances), mean=mean)
