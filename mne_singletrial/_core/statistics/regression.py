"""Effects of predictors, estimated without the shrinkage that single values have."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from .mixed import Effects

SCALE_SD = 0.5  # by which a matched filter is expected to misjudge a size at its channel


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


def score_step(evidence: Evidence, basis: Array) -> tuple[Array, Array]:
    """Fit the prior's mean on an orthonormal ``basis`` (n_trials, n_columns), by one Newton step.

    Returns the measure's coefficients, and each trial's influence on them.
    """
    (n_trials, size), information = evidence.score.shape, expected(evidence.information)
    normal = np.einsum("ri,rj,rab->iajb", basis, basis, information, optimize=True)
    # An effect is part of its parameter's spread, which so bounds those that the measure ignores.
    along = evidence.gradient / (np.linalg.norm(evidence.gradient) + 1e-300)
    bound = np.kron(np.eye(basis.shape[1]), np.eye(size) - np.outer(along, along)) / n_trials
    bread = power(normal.reshape(bound.shape) + bound, -1)
    effects = (bread @ (basis.T @ evidence.score).ravel()).reshape(-1, size)
    residuals = evidence.score - (information @ (basis @ effects)[..., None])[..., 0]
    read = np.kron(np.eye(basis.shape[1]), evidence.gradient) @ bread
    influence = (basis[..., None] * residuals[:, None]).reshape(n_trials, -1) @ read.T
    return effects @ evidence.gradient, influence


def pseudo_values(evidence: Evidence, basis: Array) -> Array:
    """Give values whose least squares on ``basis`` has the effects and errors of `score_step`."""
    effects, influence = score_step(evidence, basis)
    residuals = np.vecdot(influence, basis) / np.vecdot(basis, basis)
    return basis @ (effects - basis.T @ residuals) + residuals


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
    basis, triangle = np.linalg.qr(np.c_[np.ones(len(design)), design - design.mean(axis=0)])
    (effects, influence), read = score_step(evidence, basis), np.linalg.inv(triangle)[1:]
    influence = influence @ read.T / np.maximum(1 - np.vecdot(basis, basis), 1e-3)[:, None]
    return read @ effects, influence.T @ influence


def calibrate(size: Effects, score: Effects) -> tuple[float, float]:
    """Give the factor from a matched filter's ``score`` to the unbiased ``size`` of one effect.

    It is 1 until both are clear enough to show otherwise. Also give its relative error.
    """
    (wanted,), (seen,), (noisy,), (precise,) = size.estimates, score.estimates, size.se, score.se
    # The better estimate is part of the worse, so their difference has only the rest of its error.
    variance = np.nan_to_num(max(noisy**2 - precise**2, noisy**2 / 4), nan=np.inf)
    share = (SCALE_SD * seen) ** 2 / ((SCALE_SD * seen) ** 2 + variance + 1e-300)
    mean, sd = 1 + share * (wanted / (seen or 1) - 1), SCALE_SD * np.sqrt(1 - share)
    factor = max(mean, sd, SCALE_SD / 10)  # a factor cannot turn an effect over
    return float(factor), float(sd / factor)
