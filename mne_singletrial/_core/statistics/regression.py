"""Regression on one recording's trials: of plain values, and of what a model says of each trial."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import Array
from .mixed import Effects
from .wald import JointTest, Sandwich

SMALLEST_EIGENVALUE = 1e-9  # of an information matrix in units of the prior; less is rounding error
LEAST_FREEDOM = 1e-3  # of one less a trial's leverage, which keeps the error of a lone trial finite
# Of the information that the scores show. The two estimates of it seldom differ by a factor of 2,
# so this only acts where one has failed. It changes an effect and its error alike.
LEAST_INFORMATION = 0.5
MIN_DOF = 1.5  # an effect needs three values that carry it


@dataclass(frozen=True)
class LeastSquares:
    """Least squares with sandwich errors (HC3), which allow for unequal and non-Gaussian spread."""

    design: Array  # (n_trials, n_effects), of full rank and without the constant, which is added
    # Independent errors (n_trials, n_errors) that trials have in common, so residuals hide them.
    shared_errors: Array | None = None

    def solve(self, values: Array) -> tuple[Array, Array]:
        """Return the effects (n_effects,) on ``values`` (n_trials,), and their covariance."""
        basis, weights = self.sandwich.basis, self.sandwich.weights.T
        leverage = np.vecdot(basis, basis)
        residuals = values - basis @ (basis.T @ values)
        influence = weights * residuals / np.maximum(1 - leverage, LEAST_FREEDOM)
        if self.shared_errors is not None:
            influence = np.c_[influence, weights @ self.shared_errors]
        return weights @ values, influence @ influence.T

    @cached_property
    def sandwich(self) -> Sandwich:
        """The weights that take values to their effects, with each trial as its own cluster."""
        scale = self.design.std(axis=0)
        standard = (self.design - self.design.mean(axis=0)) / scale
        weights = np.linalg.pinv(standard).T / scale
        return Sandwich.of(weights, orthonormal_basis(self.design), np.arange(len(weights)))

    def effects(self, values: Array) -> Effects:
        """Return the effects on ``values``, with few degrees of freedom where few trials carry one.

        The degrees of freedom are Satterthwaite's. Below `MIN_DOF`, the error is NaN.
        """
        estimates, covariance = self.solve(values)
        dof = np.array([self.sandwich.dof(np.array([column])) for column in range(len(estimates))])
        se = np.where(dof >= MIN_DOF, np.sqrt(np.diag(covariance)), np.nan)
        return Effects(estimates=estimates, se=se, dof=dof)

    def joint_test(self, columns: Array, values: Array) -> JointTest:
        """Test that the effects of the design's ``columns`` on ``values`` are all zero."""
        estimates, covariance = self.solve(values)
        dof = self.sandwich.dof(columns)
        return JointTest.of(estimates[columns], covariance[np.ix_(columns, columns)], dof)


def orthonormal_basis(design: Array) -> Array:
    """Return orthonormal columns that span a constant and a ``design`` of full rank."""
    centred = design - design.mean(axis=0)
    return np.linalg.qr(np.c_[np.ones(len(design)), centred])[0]


@dataclass(frozen=True)
class Evidence:
    """Each trial's log likelihood of moving a measure from its mean, to second order.

    Other parameters may move too, and the scores are blind to them. The information has a mean of
    1, so each score is a value of the measure that no prior has shrunk.
    """

    score: Array  # (n_trials,), the slope
    information: Array  # (n_trials,), minus the curvature

    @classmethod
    def of_posterior(
        cls, errors: Array, covariances: Array, prior: Array, gradient: Array
    ) -> "Evidence":
        """Make it from each trial's posterior, for the measure ``parameters @ gradient``.

        ``errors`` (n_trials, n_parameters) are the posterior means less the prior's mean,
        ``covariances`` are the posterior covariances, and ``prior`` is the prior's covariance.
        """
        # From here on, the parameters are those whose prior is standard normal.
        root = np.linalg.cholesky(prior)
        whitener = np.linalg.inv(root)
        scores = (errors - errors.mean(axis=0)) @ whitener.T
        identity = np.eye(len(prior))
        each = identity - whitener @ covariances @ whitener.T
        gradient = gradient @ root

        # A trial whose posterior has several modes has negative information, which can cancel what
        # the others say. The scores' covariance estimates the same mean (Bartlett's identity).
        observed = each.mean(axis=0)
        from_scores = scores.T @ scores / len(scores)
        information = observed + positive_part(LEAST_INFORMATION * from_scores - observed)

        # An effect is part of its parameter's spread, which so bounds those on the other ones.
        others = identity - np.outer(gradient, gradient) / (gradient @ gradient)
        bounded = information + others / len(scores) + SMALLEST_EIGENVALUE * identity
        weights = np.linalg.solve(bounded, gradient)
        own_information = np.maximum(each @ weights @ weights, 0) + 1e-300
        return cls(scores @ weights, own_information / own_information.mean())

    def select(self, mask: Array) -> "Evidence":
        """Keep the trials where ``mask`` is true."""
        return Evidence(self.score[mask], self.information[mask])

    def values(self, basis: Array) -> Array:
        """Return a value of the measure for each trial, for least squares on ``basis``.

        The measure's mean is made linear in ``basis`` (n_trials, n_columns), which is orthonormal,
        and fitted by one step of Fisher scoring. Least squares of the returned values on that
        basis has the same effects, and the same sandwich errors.
        """
        normal = basis.T * self.information @ basis
        inverse = np.linalg.inv(normal + SMALLEST_EIGENVALUE * np.eye(len(normal)))
        effects = inverse @ (basis.T @ self.score)
        unexplained = self.score - self.information * (basis @ effects)
        residuals = unexplained * np.vecdot(basis @ inverse, basis) / np.vecdot(basis, basis)
        return basis @ (effects - basis.T @ residuals) + residuals


def positive_part(matrix: Array) -> Array:
    """Return a symmetric matrix without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.T
