"""Linear mixed models over subjects, with errors that hold if their covariance is wrong.

Each subject has its own intercept and slopes, which scatter around the group's. The model only sets
how much each subject counts. The errors come from how the subjects really differ; see ``wald.py``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .. import Array
from .items import Items
from .wald import EXACT, JointTest, Sandwich, inverse_root

N_STEPS = 100  # of EM for the covariance between subjects, which only sets their weights
POOLED_ROWS = 2  # rows' worth of the pooled variance in each subject's own, so that it is never 0


@dataclass(frozen=True, kw_only=True)
class Effects:
    """Estimates with their errors. Arrays are of shape (n_effects,)."""

    estimates: Array
    se: Array  # NaN where too few values carry the effect
    dof: Array


@dataclass(frozen=True)
class Standardized:
    """Some effects, for one SD of their predictors."""

    estimates: Array  # (n,)
    covariance: Array  # (n, n)
    dof: float  # of the covariance; NaN if too few subjects or items carry the effects


def random_terms(design: Array, groups: list[Array]) -> Array:
    """Mask the columns that get a random slope: the constant, and those that vary within groups.

    ``design`` (n_rows, n_columns) has the constant first. A column that the others give in every
    group, as a product with a group's trait, gets no slope.
    """
    n_varying = np.sum([np.ptp(design[rows], axis=0) > 0 for rows in groups], axis=0)
    random = np.arange(design.shape[1]) == 0
    for column in np.argsort(-n_varying, kind="stable"):
        for rows in groups:
            values = design[rows, column]
            others = design[rows][:, random]
            residuals = values - others @ np.linalg.lstsq(others, values)[0]
            if abs(residuals).max() > EXACT * abs(design[:, column]).max():
                random[column] = True
                break
    return random


def own_residuals(values: Array, groups: list[Array], bases: list[Array]) -> Array:
    """Return what is left of values (n_rows,) once each group is fitted on its own basis."""
    residuals = np.empty(len(values))
    for rows, basis in zip(groups, bases, strict=True):
        residuals[rows] = values[rows] - basis @ (basis.T @ values[rows])
    return residuals


def noise_variances(values: Array, groups: list[Array], bases: list[Array]) -> Array:
    """Return the residual variance of each row's group, of shape (n_rows,)."""
    residuals = own_residuals(values, groups, bases)
    n_fitted = sum(basis.shape[1] for basis in bases)
    pooled = residuals @ residuals / max(len(values) - n_fitted, 1) + EXACT * values.var()
    variances = np.empty(len(values))
    for rows, basis in zip(groups, bases, strict=True):
        squares = np.sum(residuals[rows] ** 2) + POOLED_ROWS * pooled
        variances[rows] = squares / (len(rows) - basis.shape[1] + POOLED_ROWS)
    return variances


def project(values: Array, filters: Array, groups: list[Array]) -> Array:
    """Filter each group's rows of (n_rows, n_columns), to (n_groups, n_filters, n_columns)."""
    return np.array([filters[rows].T @ values[rows] for rows in groups])


def random_covariance(values: Array, fixed: Array, random: Array) -> Array:
    """Learn the covariance of the random effects, (n_random, n_random), by EM for REML.

    The intercept is kept apart from the slopes, so that groups are compared at the centre of the
    random terms, whatever the slopes are.

    Parameters
    ----------
    values : ndarray, shape (n_groups, n_random, 1)
        Each group's outcome, as independent numbers of unit noise.
    fixed : ndarray, shape (n_groups, n_random, n_fixed)
        The design of those numbers.
    random : ndarray, shape (n_groups, n_random, n_random)
        Their random terms.
    """
    size = random.shape[2]
    free = linalg.block_diag(1, np.ones((size - 1, size - 1)))
    covariance = np.eye(size) * (np.sum(values**2) + values.size) / np.sum(random**2)
    for _ in range(N_STEPS):
        precisions = np.linalg.inv(np.eye(size) + random @ covariance @ random.mT)
        weighted = precisions @ fixed
        fixed_covariance = np.linalg.inv((fixed.mT @ weighted).sum(axis=0))
        estimates = fixed_covariance @ (weighted.mT @ values).sum(axis=0)
        scores = precisions @ values - weighted @ estimates
        expected = precisions - weighted @ fixed_covariance @ weighted.mT
        surplus = scores @ scores.mT - expected
        step = covariance @ (random.mT @ surplus @ random).mean(axis=0) @ covariance
        covariance = free * (covariance + (step + step.T) / 2)
    return covariance


@dataclass(frozen=True, kw_only=True)
class MixedModel:
    """A regression with random intercepts and slopes. Its estimates are linear in the outcome.

    In a balanced design, an effect's test is the t-test of the groups' own effects, and a joint
    test is Hotelling's.
    """

    values: Array  # (n_rows,), the outcome that set the weights
    scale: Array  # (n_effects,), the SD of each column of the design
    groups: list[Array]  # the rows of each subject
    bases: list[Array]  # of each subject's random terms, orthonormal
    filters: Array  # (n_rows, n_random), from a group's rows to independent numbers of variance 1
    sandwich: Sandwich  # of those numbers, clustered by group
    items: Items | None

    @classmethod
    def fit(
        cls,
        values: Array,
        design: Array,
        groups: list[Array],
        variances: Array | None = None,
        items: Array | None = None,
    ) -> "MixedModel":
        """Learn how much each row counts.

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
        n_rows = len(values)
        values = values - values.mean()
        scale = design.std(axis=0)
        design = np.c_[np.ones(n_rows), (design - design.mean(axis=0)) / scale]
        terms = np.linalg.qr(design[:, random_terms(design, groups)])[0] * np.sqrt(n_rows)
        n_random = terms.shape[1]
        bases = [linalg.orth(terms[rows], EXACT) for rows in groups]
        if variances is None:
            variances = noise_variances(values, groups, bases)

        # Each group comes down to as many independent numbers of unit noise as it can show.
        filters = np.zeros(terms.shape)
        for rows in groups:
            sd = np.sqrt(variances[rows, None] + 1e-300)
            basis = linalg.orth(terms[rows] / sd, EXACT)
            filters[rows, : basis.shape[1]] = basis / sd

        # They are whitened for the scatter between groups too, so that least squares is optimal.
        fixed = project(design, filters, groups)
        random = project(terms, filters, groups)
        between = random_covariance(project(values[:, None], filters, groups), fixed, random)
        whiteners = inverse_root(np.eye(n_random) + random @ between @ random.mT)
        for rows, whitener in zip(groups, whiteners, strict=True):
            filters[rows] = filters[rows] @ whitener
        basis, triangle = np.linalg.qr(np.concatenate(whiteners @ fixed))
        weights = basis @ np.linalg.inv(triangle).T[:, 1:]
        owners = np.repeat(np.arange(len(groups)), n_random)

        crossed = None
        if items is not None:
            row_weights = np.empty((n_rows, len(scale)))
            for index, rows in enumerate(groups):
                row_weights[rows] = filters[rows] @ weights[owners == index]
            crossed = Items.of(items, row_weights, design, groups, bases)
        return cls(
            values=values,
            scale=scale,
            groups=groups,
            bases=bases,
            filters=filters,
            sandwich=Sandwich.of(weights, basis, owners),
            items=crossed,
        )

    def effects(self, other: Array | None = None) -> Effects:
        """Return each effect on the fitted outcome, or on an ``other`` one of shape (n_rows,)."""
        singles = [np.array([column]) for column in range(len(self.scale))]
        results = self._estimate(other, singles)
        estimates = np.array([x.estimates.item() for x in results])
        variances = np.array([x.covariance.item() for x in results])
        dof = np.array([x.dof for x in results])
        se = np.where(np.isnan(dof), np.nan, np.sqrt(variances))
        return Effects(
            estimates=estimates / self.scale, se=se / self.scale, dof=np.nan_to_num(dof, nan=1.0)
        )

    def joint_test(self, columns: Array, other: Array | None = None) -> JointTest:
        """Test that the effects at the positions ``columns`` are all zero."""
        (result,) = self._estimate(other, [columns])
        return JointTest.of(result.estimates, result.covariance, result.dof)

    def _estimate(self, other: Array | None, sets: list[Array]) -> list[Standardized]:
        """Estimate each set of effects.

        With items, the degrees of freedom are the fewer of the subjects' and the items'.
        Satterthwaite's mixture of the two would trust the items' share of the variance, which a
        few items cannot show.
        """
        values = self.values if other is None else other - other.mean()
        whitened = project(values[:, None], self.filters, self.groups).ravel()
        estimates = whitened @ self.sandwich.weights
        basis = self.sandwich.basis
        over_subjects = self.sandwich.covariance(whitened - basis @ (basis.T @ whitened))
        residuals = own_residuals(values, self.groups, self.bases)
        results = []
        for columns in sets:
            covariance = over_subjects[np.ix_(columns, columns)]
            dof = self.sandwich.dof(columns)
            if self.items is not None:
                calibration = self.items.calibrate(columns)
                shared = self.items.shared_covariance(residuals, columns, covariance)
                # The group's fit hides each subject's own share of the items' effects, as it does
                # that of the noise.
                correction = calibration.correction * self.sandwich.inflation(columns)
                covariance = covariance + correction * shared
                dof = float(np.minimum(dof, calibration.dof))
            results.append(Standardized(estimates[columns], covariance, dof))
        return results
