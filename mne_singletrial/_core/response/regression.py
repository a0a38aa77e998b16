"""Effects of predictors, estimated without the shrinkage that single values have."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .. import Array


@dataclass(frozen=True)
class Evidence:
    """Each trial's likelihood of moving its prior's mean, to second order.

    The parameters are in SDs of their prior.
    """

    score: Array  # (n_trials, n_parameters), the slope
    information: Array  # (n_trials, n_parameters, n_parameters), minus the curvature
    gradient: Array  # (n_parameters,), of the measure that effects are wanted on

    @classmethod
    def of_posterior(
        cls, errors: Array, covariances: Array, prior: Array, gradient: Array
    ) -> "Evidence":
        """Take the posterior's moments about the mean of a prior with covariance ``prior``."""
        sd = np.sqrt(np.diag(prior))
        inverse = np.linalg.inv(prior / sd / sd[:, None]) / sd
        information = inverse @ (prior - covariances) @ inverse.T
        return cls(errors @ inverse.T, information, gradient * sd)

    @classmethod
    def of_values(cls, values: Array) -> "Evidence":
        """Take unbiased values, which makes `regress` least squares."""
        return cls(values[:, None], np.ones((len(values), 1, 1)), np.ones(1))

    def plus(self, values: Array, unit: float) -> "Evidence":
        """Add ``values``, of about ``unit`` in size, to the measure as they are."""
        information = np.pad(self.information, ((0, 0), (0, 1), (0, 1)))
        information[:, -1, -1] = 1
        return Evidence(np.c_[self.score, values / unit], information, np.r_[self.gradient, unit])

    def select(self, mask: Array) -> "Evidence":
        """Keep the trials where ``mask`` is true."""
        return Evidence(self.score[mask], self.information[mask], self.gradient)


def power(matrices: Array, exponent: float) -> Array:
    """Raise symmetric matrices to a power, with eigenvalues below 1e-9 taken as that."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, 1e-9)[..., None, :] ** exponent @ vectors.mT


def expected(information: Array) -> Array:
    """Share out the negative information of trials that have several modes, keeping the mean.

    Left in a trial of high leverage, it could cancel what all the others say.
    """
    positive = power(information, 1)
    scale = power(information.mean(axis=0), 0.5) @ power(positive.mean(axis=0), -0.5)
    return scale @ positive @ scale.T


def regress(evidence: Evidence, design: Array) -> tuple[Array, Array]:
    """Let the prior mean of every parameter be linear in ``design``, and fit it.

    Parameters
    ----------
    evidence : Evidence
        Of each trial.
    design : ndarray, shape (n_trials, n_columns)
        Of full rank, without a constant: one is added, and not reported.

    Returns
    -------
    effects : ndarray, shape (n_columns,)
        On the measure.
    covariance : ndarray, shape (n_columns, n_columns)
        Their sandwich covariance (HC3), which allows for unequal and non-Gaussian spread.
    """
    n_trials, size = evidence.score.shape
    basis, triangle = np.linalg.qr(np.c_[np.ones(n_trials), design - design.mean(axis=0)])
    information = expected(evidence.information)
    normal = np.einsum("ri,rj,rab->iajb", basis, basis, information, optimize=True)
    # An effect is part of its parameter's spread, which so bounds those that the measure ignores.
    along = evidence.gradient / (np.linalg.norm(evidence.gradient) + 1e-300)
    bound = np.kron(np.eye(basis.shape[1]), np.eye(size) - np.outer(along, along)) / n_trials
    bread = power(normal.reshape(bound.shape) + bound, -1)
    effects = (bread @ (basis.T @ evidence.score).ravel()).reshape(-1, size)
    misfit = evidence.score - (information @ (basis @ effects)[..., None])[..., 0]
    misfit /= np.maximum(1 - np.vecdot(basis, basis), 1e-3)[:, None]  # leverage
    read = np.kron(np.linalg.inv(triangle)[1:], evidence.gradient)
    influence = (basis[..., None] * misfit[:, None]).reshape(n_trials, -1) @ bread @ read.T
    return read @ effects.ravel(), influence.T @ influence


def random_effects(values: Array, variances: Array, design: Array) -> tuple[Array, Array]:
    """Regress subjects' ``values`` on ``design``, which holds its own constant.

    Beside their sampling ``variances``, subjects differ by as much as makes the misfit what it
    should be (Paule and Mandel). The errors follow the misfit (Knapp and Hartung), so that they
    hold with a t distribution on the remaining degrees of freedom. Returns effects and SEs.
    """
    dof, unit = len(values) - design.shape[1], values.var() + 1e-300

    def fit(between: float) -> tuple[Array, Array, float]:
        weights = 1 / (variances + (between + 1e-9) * unit)
        covariance = np.linalg.inv(design.T * weights @ design)
        effects = covariance @ (design.T * weights @ values)
        return effects, covariance, weights @ (values - design @ effects) ** 2 / dof

    between = optimize.brentq(lambda x: fit(x)[2] - 1, 0, 2 * len(values)) if fit(0)[2] > 1 else 0
    effects, covariance, misfit = fit(between)
    return effects, np.sqrt(misfit * np.diag(covariance))
