"""Putting a linear prior, such as a drift or a mixture, on the delays and gains.

Those priors take trials in noise. So each trial's likelihood is written as made-up channels of one
sample each, which hold its coordinates on some axes of the delays and of the gains.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..design import is_known
from ..linear.prior import LinearPrior, PriorFitter, Subspace
from ..noise.autoregression import UnitNoise
from ..problem import Trials
from ..response.parameters import DELAYS, GAINS, Gaussian, diagonals

MAX_RELIABILITY = 1 - 1e-9  # it keeps the coordinates finite
MIN_RELIABILITY = 1e-3  # likewise
# The likelihood is only roughly Gaussian, so a well measured axis leaks into the others. Undoing
# the shrinkage of those would magnify the leak, so an axis is only half revised where it has this
# share of the best one's reliability.
LEAK = 0.2


@dataclass(frozen=True, kw_only=True)
class Extension:
    """Axes of the delays and of the gains, and a linear prior along each."""

    axes: Array  # (n_parameters, n_parameters), as rows; a typical trial's noise on each is 1
    variances: Array  # (n_parameters,), of the signal along each
    prior: LinearPrior

    def coordinates(self, prior: Gaussian, posterior: Gaussian) -> tuple[Array, Array]:
        """Return the posterior means on the axes, and their reliabilities, (n_trials, n_axes)."""
        inverse = np.linalg.inv(self.axes)
        unknown = diagonals(inverse.T @ posterior.covariance @ inverse) / self.variances
        reliabilities = np.clip(1 - unknown, MIN_RELIABILITY, MAX_RELIABILITY)
        return (posterior.mean - prior.mean) @ inverse, reliabilities

    def as_trials(self, trials: Trials, prior: Gaussian, posterior: Gaussian) -> Trials:
        """Undo the shrinkage of each trial's ``posterior`` toward its ``prior``."""
        means, reliabilities = self.coordinates(prior, posterior)
        known = is_known(trials.design)[:, None]  # the others have a wider prior, and stay apart
        reliabilities = np.where(known, reliabilities, MIN_RELIABILITY)
        scores = mean_trial(self.axes) + known * means / reliabilities
        precisions = reliabilities / (1 - reliabilities) / self.variances
        return replace(trials, data=scores.T[..., None], precisions=precisions.T[..., None])

    def revise(
        self, trials: Trials, prior: Gaussian, posterior: Gaussian
    ) -> tuple[Gaussian, Array | None, "Extension"]:
        """Revise the ``posterior`` that each trial has on its own, under its ``prior``.

        Also returns `Posterior.order`, and the extension that goes on from these trials.
        """
        revised = self.prior.posterior(self.as_trials(trials, prior, posterior))
        means = revised.estimate[..., 0].T - mean_trial(self.axes)
        variances = (revised.variances @ revised.axes**2)[..., 0].T

        own_means, reliabilities = self.coordinates(prior, posterior)
        own_variances = self.variances * (1 - reliabilities)
        typical = self.variances / (1 + self.variances)
        trust = typical**2 / (typical**2 + (LEAK * typical.max()) ** 2)
        trust = trust * is_known(trials.design)[:, None]
        means = own_means + trust * (means - own_means)
        variances = variances + (1 - trust) ** 2 * (own_variances - variances)

        # Each trial keeps its own correlations, while its SD along each axis shrinks or grows.
        scales = np.sqrt(variances / own_variances + 1e-12)
        rescale = np.linalg.inv(self.axes) * scales[:, None] @ self.axes
        covariances = rescale.mT @ posterior.covariance @ rescale
        successor = replace(self, prior=revised.successor or self.prior)
        return Gaussian(prior.mean + means @ self.axes, covariances), revised.order, successor


def mean_trial(axes: Array) -> Array:
    """Return the coordinates of gains of 1, which is the direction in which responses fade."""
    return np.linalg.inv(axes)[GAINS].sum(axis=0)


def fit_extension(
    fit_prior: PriorFitter, trials: Trials, covariance: Array, prior: Gaussian, posterior: Gaussian
) -> Extension:
    """Fit a linear prior to trials whose own ``posterior`` and ``prior`` are given.

    ``covariance`` is the prior's, for a trial whose predictors are known.
    """
    axes = np.zeros(covariance.shape)
    variances = np.zeros(len(covariance))
    for kind in DELAYS, GAINS:  # apart, since only a delay's precision follows the trial's size
        root = np.linalg.cholesky(covariance[kind, kind])
        whitener = np.linalg.inv(root)
        mean_covariance = posterior.covariance[:, kind, kind].mean(axis=0)
        unknown, rotation = np.linalg.eigh(whitener @ mean_covariance @ whitener.T)
        reliabilities = np.clip(1 - unknown, MIN_RELIABILITY, MAX_RELIABILITY)
        variances[kind] = reliabilities / (1 - reliabilities)
        axes[kind, kind] = (root @ rotation / np.sqrt(variances[kind])).T

    subspace = Subspace(
        mean=mean_trial(axes)[:, None],
        noise=UnitNoise.of(len(axes)),
        directions=np.sqrt(variances)[:, None, None],
        axes=np.ones((len(axes), 1, 1)),
        variances=variances[:, None],
    )
    extension = Extension(axes=axes, variances=variances, prior=subspace)
    made_up = extension.as_trials(trials, prior, posterior)
    return replace(extension, prior=fit_prior(subspace, made_up))
