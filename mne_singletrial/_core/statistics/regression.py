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
    """Each trial's log likelihood of moving the mean of its prior, to second order.

    The parameters are in SDs of their prior.
    """

    score: Array  # (n_trials, n_parameters), the slope
    information: Array  # (n_trials, n_parameters, n_parameters), minus the curvature
    gradient: Array  # (n_parameters,), of the measure that effects are wanted on

    @classmethod
    def of_posterior(
        cls, errors: Array, covariances: Array, prior: Array, gradient: Array
    ) -> "Evidence":
        """Make it from each trial's posterior.

        ``errors`` (n_trials, n_parameters) are the posterior means less the prior's mean,
        ``covariances`` are the posterior covariances, and ``prior`` is the prior's covariance.
        """
        sd = np.sqrt(np.diag(prior))
        inverse = np.linalg.inv(prior / sd / sd[:, None]) / sd
        information = inverse @ (prior - covariances) @ inverse.T
        return cls(errors @ inverse.T, information, gradient * sd)

    def plus(self, values: Array, unit: float) -> "Evidence":
        """Add ``values`` (n_trials,) to the measure, as a parameter that is seen exactly.

        ``unit`` is their rough size.
        """
        information = np.pad(self.information, ((0, 0), (0, 1), (0, 1)))
        information[:, -1, -1] = 1
        return Evidence(np.c_[self.score, values / unit], information, np.r_[self.gradient, unit])

    def select(self, mask: Array) -> "Evidence":
        """Keep the trials where ``mask`` is true."""
        return Evidence(self.score[mask], self.information[mask], self.gradient)


def matrix_power(matrices: Array, exponent: float) -> Array:
    """Raise symmetric matrices to a power, after raising their eigenvalues to above zero."""
    values, vectors = np.linalg.eigh(matrices)
    powers = np.maximum(values, SMALLEST_EIGENVALUE) ** exponent
    return vectors * powers[..., None, :] @ vectors.mT


def expected_information(evidence: Evidence) -> Array:
    """Return a positive information matrix for each trial, with the right mean over trials.

    A trial whose posterior has several modes, as an artefact gives it, has negative information,
    which can cancel what all the others say. The covariance of the scores estimates the same mean
    information (Bartlett's identity) and is never negative, so it sets a floor.
    """
    observed = evidence.information.mean(axis=0)
    seen_exactly = np.all(np.diagonal(evidence.information, axis1=1, axis2=2) == 1, axis=0)
    inferred = np.outer(~seen_exactly, ~seen_exactly)
    from_scores = inferred * np.cov(evidence.score.T)
    mean = observed + matrix_power(LEAST_INFORMATION * from_scores - observed, 1)

    positive = matrix_power(evidence.information, 1)
    scale = matrix_power(mean, 0.5) @ matrix_power(positive.mean(axis=0), -0.5)
    return scale @ positive @ scale.T


def unshrunk_values(evidence: Evidence, basis: Array) -> Array:
    """Return a value of the measure for each trial, free of shrinkage, for least squares.

    The prior mean of every parameter is made linear in ``basis`` (n_trials, n_columns), which is
    orthonormal, and fitted by one step of Fisher scoring. Least squares of the returned values on
    that basis has the same effects on the measure, and the same sandwich errors.
    """
    n_trials, n_parameters = evidence.score.shape
    identity = np.eye(basis.shape[1])
    information = expected_information(evidence)
    normal = np.einsum("ri,rj,rab->iajb", basis, basis, information, optimize=True)
    # An effect is part of its parameter's spread, which so bounds those that the measure ignores.
    direction = evidence.gradient / (np.linalg.norm(evidence.gradient) + 1e-300)
    ignored = np.eye(n_parameters) - np.outer(direction, direction)
    bound = np.kron(identity, ignored) / n_trials
    inverse = matrix_power(normal.reshape(bound.shape) + bound, -1)
    coefficients = (inverse @ (basis.T @ evidence.score).ravel()).reshape(-1, n_parameters)
    effects = coefficients @ evidence.gradient

    shifts = basis @ coefficients
    unexplained = evidence.score - (information @ shifts[..., None])[..., 0]
    terms = (basis[..., None] * unexplained[:, None]).reshape(n_trials, -1)
    influence = terms @ (np.kron(identity, evidence.gradient) @ inverse).T
    residuals = np.vecdot(influence, basis) / np.vecdot(basis, basis)
    return basis @ (effects - basis.T @ residuals) + residuals
