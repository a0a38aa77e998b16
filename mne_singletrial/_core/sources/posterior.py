"""The form of the posterior of each trial's delays and gains, and its expectations."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..fourier import FFTGrid
from ..response.parameters import DELAYS, GAINS, Gaussian, diagonals


@dataclass(frozen=True, kw_only=True)
class Sites:
    """Expectation propagation's Gaussian factor for each parameter of each trial (Eq. 8)."""

    precision: Array  # (n_trials, n_parameters)
    shift: Array  # like precision: its product with the factor's mean
    excess_variance: Array  # like precision: what a factor cannot hold, as of several modes

    @classmethod
    def flat(cls, n_trials: int, n_parameters: int) -> "Sites":
        """Return sites under which each posterior is the prior."""
        precision, shift, excess_variance = np.zeros((3, n_trials, n_parameters))
        return cls(precision=precision, shift=shift, excess_variance=excess_variance)

    def select(self, rows: Array) -> "Sites":
        """Return a copy of the sites of some trials."""
        return Sites(**{name: values[rows] for name, values in vars(self).items()})

    def assign(self, rows: Array, other: "Sites") -> None:
        """Set the sites of some trials, in place."""
        for name, values in vars(other).items():
            getattr(self, name)[rows] = values

    def toward(self, other: "Sites", step: float) -> "Sites":
        """Return the sites that lie the share ``step`` of the way to ``other``."""
        return Sites(
            **{name: x + step * (getattr(other, name) - x) for name, x in vars(self).items()}
        )

    def joint(self, prior: Gaussian) -> Gaussian:
        """Return the product of the sites and a ``prior`` that all trials share."""
        prior_precision = np.linalg.inv(prior.covariance)
        site_precision = self.precision[..., None] * np.eye(len(prior_precision))
        covariances = np.linalg.inv(prior_precision + site_precision)
        shift = prior_precision @ prior.mean + self.shift
        return Gaussian(np.vecdot(covariances, shift[:, None]), covariances)

    def likelihood(self, prior: Gaussian, information: Array) -> "Likelihood":
        """Return the likelihood that gives the same posterior means under ``prior`` (Eq. 9).

        Unlike the sites, it allows for overlapping sources that trade places. It has the
        correlations of the Fisher ``information`` (n_parameters, n_parameters).
        """
        scale = np.sqrt(self.precision / (np.diag(information) + 1e-300))
        precision = scale[..., None] * information * scale[:, None]
        means = self.joint(prior).mean
        pull = np.linalg.solve(prior.covariance, (means - prior.mean).T).T
        variances = diagonals(np.linalg.inv(np.linalg.inv(prior.covariance) + precision))
        return Likelihood(
            precision=precision,
            shift=np.vecdot(precision, means[:, None]) + pull,
            excess=self.excess_variance / variances,
        )


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    """Each trial's Gaussian likelihood of its delays and gains, which any prior can be put on."""

    precision: Array  # (n_trials, n_parameters, n_parameters)
    shift: Array  # (n_trials, n_parameters), its product with the likelihood's mean
    excess: Array  # like shift: `Sites.excess_variance`, relative to the posterior's variance

    def select(self, rows: Array) -> "Likelihood":
        """Return the likelihood of some trials."""
        return Likelihood(**{name: values[rows] for name, values in vars(self).items()})

    def posterior(self, prior: Gaussian) -> Gaussian:
        """Return each trial's posterior under a common ``prior``, or under its own."""
        prior_precision = np.linalg.inv(prior.covariance)
        covariances = np.linalg.inv(prior_precision + self.precision)
        shift = np.vecdot(prior_precision, prior.mean[..., None, :]) + self.shift
        means = np.vecdot(covariances, shift[:, None])
        # The other parameters follow each one's excess variance along their regression on it.
        excess = self.excess / diagonals(covariances)
        return Gaussian(means, covariances + covariances * excess[:, None] @ covariances)


def phase_error_covariance(covariance: Array, omega: Array) -> Array:
    """Return the covariance of phases whose delays and gains have this Gaussian ``covariance``.

    Their means are 0 and 1, and the delays are taken as independent of the gains. ``omega``
    (n_freqs, 1) holds the angular frequencies. The shape is (n_freqs, n_sources, n_sources).
    """
    angle_covariance = omega[..., None] ** 2 * covariance[DELAYS, DELAYS]
    angle_variances = diagonals(angle_covariance)
    pair_variances = (angle_variances[..., None] + angle_variances[:, None]) / 2
    second_moment = np.exp(angle_covariance - pair_variances) * (1 + covariance[GAINS, GAINS])
    return second_moment - np.exp(-pair_variances)


@dataclass(frozen=True, kw_only=True)
class Expectations:
    """The result of an E step."""

    sites: Sites
    posterior: Gaussian  # of each trial
    phases: Array  # (n_freqs, n_sources, n_trials), the expected gain times phase factor
    errors: Array  # (n_freqs, n_sources, n_sources), their covariance, summed over trials
    products: Array  # like errors, the sum of the products of the expected phases

    @property
    def moments(self) -> Array:
        """The sum of the expected products of the phases, *M* of Eq. 10."""
        return self.products + self.errors

    @classmethod
    def of(
        cls, sites: Sites, posterior: Gaussian, fft: FFTGrid, events: Array, weights: Array
    ) -> "Expectations":
        """Sum the phases' moments over trials; see `Scores` for ``events`` and ``weights``.

        Each source's variance is exact. The correlations between sources are those that the mean
        covariance of the ``posterior`` implies.
        """
        phases = posterior.phases(fft) * events
        products = phases.conj() * weights @ phases.mT
        norms = np.sqrt(diagonals(products).real) + 1e-150
        coherence = products / norms[..., None] / norms[:, None]
        coherence[:, np.eye(phases.shape[1], dtype=bool)] = 1

        squared_gains = posterior.mean[:, GAINS] ** 2 + posterior.variances[:, GAINS]
        power = (squared_gains.T * abs(events[0]) ** 2) @ weights
        implied = phase_error_covariance(posterior.covariance.mean(axis=0), fft.omega)
        scales = np.sqrt(np.maximum(power - norms**2, 0) / (abs(diagonals(implied)) + 1e-300))
        errors = coherence * scales[..., None] * implied * scales[:, None]
        return cls(
            sites=sites, posterior=posterior, phases=phases, errors=errors, products=products
        )

    @classmethod
    def of_prior(
        cls, prior: Gaussian, fft: FFTGrid, events: Array, weights: Array
    ) -> "Expectations":
        """Return the expectations before any trial is seen."""
        sites = Sites.flat(len(weights), len(prior.mean))
        return cls.of(sites, sites.joint(prior), fft, events, weights)
