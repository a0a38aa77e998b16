"""Linear mixed models over subjects, with errors that hold if their covariance is wrong."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .. import Array

N_STEPS = 100  # of EM for the covariance between subjects, which only sets their weights
EXACT = 1e-8  # a relative residual below this is rounding error


def random_terms(design: Array, groups: list[Array]) -> Array:
    """Mask the columns that get a random slope: the constant, and those that vary within groups.

    A column that the others give in every group, as a product with a group's trait, gets none.
    """
    varies = sum(np.ptp(design[rows], axis=0) > 0 for rows in groups)
    random = np.arange(design.shape[1]) == 0
    for column in np.argsort(-np.asarray(varies), kind="stable"):
        for own in (design[rows] for rows in groups):
            left = (
                own[:, column] - own[:, random] @ np.linalg.lstsq(own[:, random], own[:, column])[0]
            )
            if abs(left).max() > EXACT * abs(design[:, column]).max():
                random[column] = True
                break
    return random


def inverse_root(matrices: Array) -> Array:
    """Give that of symmetric matrices whose eigenvalues are near 1 or above; 0 where they are 0."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors / np.sqrt(np.where(values > EXACT, values, np.inf))[..., None, :] @ vectors.mT


@dataclass(frozen=True, kw_only=True)
class Effects:
    """Estimates with their errors. Arrays are of shape (n_effects,)."""

    estimates: Array
    se: Array  # NaN where too few values carry the effect
    dof: Array


def random_covariance(values: Array, fixed: Array, random: Array) -> Array:
    """Learn the covariance of the random effects by REML, from groups' whitened projections.

    The intercept is kept apart from the slopes, so that groups are compared at the centre of the
    random terms, whatever the slopes are.
    """
    size = random.shape[2]
    free = linalg.block_diag(1, np.ones((size - 1, size - 1)))
    covariance = np.eye(size) * (np.sum(values**2) + values.size) / np.sum(random**2)
    for _ in range(N_STEPS):
        weights = np.linalg.inv(np.eye(size) + random @ covariance @ random.mT)
        weighted = weights @ fixed
        bread = np.linalg.inv((fixed.mT @ weighted).sum(axis=0))
        left = weights @ values - weighted @ bread @ (weighted.mT @ values).sum(axis=0)
        surplus = left @ left.mT - weights + weighted @ bread @ weighted.mT
        step = covariance @ (random.mT @ surplus @ random).mean(axis=0) @ covariance
        covariance = free * (covariance + (step + step.T) / 2)
    return covariance


def mixed_effects(
    values: Array,
    design: Array,
    groups: list[Array],
    variances: Array | None = None,
    items: Array | None = None,
) -> Effects:
    """Regress ``values`` on ``design``, with random intercepts and slopes for the groups.

    Errors are cluster-robust with Bell and McCaffrey's correction (CR2) and degrees of freedom.
    In a balanced design, that is the t-test of the groups' own effects.

    Parameters
    ----------
    values : ndarray, shape (n_rows,)
        The outcome.
    design : ndarray, shape (n_rows, n_effects)
        Of full rank, without a constant: one is added, and not reported.
    groups : list of ndarray
        The rows of each subject.
    variances : ndarray, shape (n_rows,) | None
        Of the values' errors. None takes each group's from its residuals.
    items : ndarray of int, shape (n_rows,) | None
        A second random factor, crossed with the groups.
    """
    scale = design.std(axis=0)
    design = np.c_[np.ones(len(design)), (design - design.mean(axis=0)) / scale]
    values = values - values.mean()
    terms = np.linalg.qr(design[:, random_terms(design, groups)])[0] * np.sqrt(len(design))
    residuals, ranks = np.empty(len(values)), []
    for rows in groups:
        basis = linalg.orth(terms[rows], EXACT)
        residuals[rows] = values[rows] - basis @ (basis.T @ values[rows])
        ranks.append(basis.shape[1])
    if variances is None:
        pooled = residuals @ residuals / max(len(values) - sum(ranks), 1) + EXACT * values.var()
        variances = np.empty(len(values))
        for rows, rank in zip(groups, ranks, strict=True):  # a few rows lean on the other groups
            variances[rows] = (np.sum(residuals[rows] ** 2) + 2 * pooled) / (len(rows) - rank + 2)

    # Each group comes down to as many independent numbers of unit noise as it can show.
    filters = np.zeros(terms.shape)
    for rows in groups:
        sd = np.sqrt(variances[rows, None] + 1e-300)
        basis = linalg.orth(terms[rows] / sd, EXACT)
        filters[rows, : basis.shape[1]] = basis / sd
    seen, fixed, random = (
        np.array([filters[rows].T @ x[rows] for rows in groups])
        for x in (values[:, None], design, terms)
    )
    eye = np.eye(terms.shape[1])
    white = inverse_root(eye + random @ random_covariance(seen, fixed, random) @ random.mT)
    seen, fixed = white @ seen, white @ fixed
    bread = np.linalg.inv((fixed.mT @ fixed).sum(axis=0))
    influence = fixed @ bread
    estimates = (influence.mT @ seen).sum(axis=0)

    free = eye - influence @ fixed.mT
    root = inverse_root(free)
    adjusted = root @ influence
    variance = np.sum((adjusted.mT @ (seen - fixed @ estimates)) ** 2, axis=0)[:, 0]
    own, across = np.sum(adjusted**2, axis=1), adjusted.mT @ fixed
    fitted = np.vecdot(across @ bread, across)
    both = np.einsum("sja,sjb->jab", across, across) @ bread
    squares = np.sum(own**2 - 2 * own * fitted, axis=0) + np.einsum("jab,jba->j", both, both)
    dof = np.sum(own - fitted, axis=0) ** 2 / (squares + 1e-300)
    # What one group alone determines leaves no residual to judge it by.
    alone = np.sum((influence - root @ root @ free @ influence) ** 2, axis=(0, 1)) > 0.01 * np.diag(
        bread
    )
    if items is not None:
        weights = np.empty(design.shape)
        for rows, each in zip(groups, white @ influence, strict=True):
            weights[rows] = filters[rows] @ each
        more, total, item_dof = item_variance(weights, residuals, design, groups, items)
        dof = (variance + more) ** 2 / (variance**2 / dof + (total * (more > 0)) ** 2 / item_dof)
        variance = variance + more
    se = np.where(alone, np.nan, np.sqrt(variance))
    return Effects(estimates=estimates[1:, 0] / scale, se=se[1:] / scale, dof=dof[1:])


def item_variance(
    weights: Array, residuals: Array, design: Array, groups: list[Array], items: Array
) -> tuple[Array, Array, Array]:
    """Give what items add to the variance of ``weights.T @ values``, by two-way clustering.

    That is what different groups' residuals have in common at the same item. Also give the whole
    variance over items, and its degrees of freedom.
    """

    def by_item(values: Array, rows: Array | slice = slice(None)) -> Array:
        sums = np.zeros((items.max() + 1, values.shape[1]))
        np.add.at(sums, items[rows], values[rows])
        return sums

    terms, n_items = weights * residuals[:, None], items.max() + 1
    means = by_item(design) / np.bincount(items)[:, None]
    n_fitted = np.sum(abs(design - means[items]).max(axis=0) < EXACT)
    total = np.sum(by_item(terms) ** 2, axis=0)
    cells = sum(np.sum(by_item(terms, rows) ** 2, axis=0) for rows in groups)
    shares = by_item(weights**2)
    dof = np.maximum(shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0) - n_fitted, 1)
    return np.maximum(total - cells, 0) * n_items / max(n_items - n_fitted, 1), total, dof
