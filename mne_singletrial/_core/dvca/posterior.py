"""The form of the posterior of each trial's delays and gains, and its expectations."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..fourier import FFTGrid
from .model import DELAYS, GAINS, Prior, diagonals


@dataclass(frozen=True, kw_only=True)
class Sites:
    """Expectation propagation's Gaussian factor for each parameter of each trial (Eq. 7).

    The phases and the squared gain are expectations under the tilted distribution (Eq. 10). They
    are kept here because they cannot be had from the Gaussian factors.
    """

    precision: Array  # (n_trials, n_parameters)
    shift: Array  # like precision: its product with the factor's mean
    excess_variance: Array  # like precision: what a factor cannot hold, as of several modes
    phases: Array  # (n_freqs, n_sources, n_trials), the expected gain times phase factor
    power: Array  # (n_sources, n_trials), the expected squared gain

    @classmethod
    def empty(cls, prior: Prior, fft: FFTGrid, events: Array) -> "Sites":
        """Return flat sites, under which each posterior is the prior; see `Scores.events`."""
        shape = events.shape[2], prior.mean.shape[-1]
        means = np.broadcast_to(prior.mean, shape).T
        variances = np.broadcast_to(prior.variances, shape).T
        blur = np.exp(-0.5 * fft.omega[..., None] ** 2 * variances[DELAYS])
        has_event = abs(events[0])
        return cls(
            precision=np.zeros(shape),
            shift=np.zeros(shape),
            excess_variance=np.zeros(shape),
            phases=means[GAINS] * fft.phases(means[DELAYS]) * blur * events,
            power=(means[GAINS] ** 2 + variances[GAINS]) * has_event,
        )

    def joint_precision(self, prior: Prior) -> Array:
        """Return the posterior precisions, (n_trials, n_parameters, n_parameters) (Eq. 7)."""
        site_precision = self.precision[..., None] * np.eye(self.precision.shape[1])
        return np.linalg.inv(prior.covariance) + site_precision

    def joint(self, prior: Prior) -> tuple[Array, Array]:
        """Return the posterior means (n_trials, n_parameters), and their covariances (Eq. 7)."""
        covariances = np.linalg.inv(self.joint_precision(prior))
        prior_shift = np.vecdot(np.linalg.inv(prior.covariance), prior.mean[..., None, :])
        shift = prior_shift + self.shift
        return np.vecdot(covariances, shift[:, None]), covariances

    def means(self, prior: Prior) -> Array:
        """Return the posterior means, shape (n_trials, n_parameters) (Eq. 7)."""
        means, _ = self.joint(prior)
        return means

    def covariance(self, prior: Prior, information: Array) -> Array:
        """Return the covariances to report, (n_trials, n_parameters, n_parameters) (Eq. 11).

        Unlike those of `joint`, they allow for overlapping sources that trade places. The sites
        get the correlations of the Fisher ``information`` (n_parameters, n_parameters).
        """
        scale = np.sqrt(self.precision / (np.diag(information) + 1e-300))
        site_precision = scale[..., None] * information * scale[:, None]
        covariances = np.linalg.inv(np.linalg.inv(prior.covariance) + site_precision)
        regression = covariances / diagonals(covariances)[:, None]
        return covariances + regression * self.excess_variance[:, None] @ regression.mT

    def copy(self) -> "Sites":
        """Return sites whose arrays may be changed."""
        return Sites(**{name: values.copy() for name, values in vars(self).items()})

    def toward(self, other: "Sites", step_size: float) -> "Sites":
        """Return the sites that lie ``step_size``, from 0 to 1, of the way to the ``other``."""
        fields = {
            name: values + step_size * (getattr(other, name) - values)
            for name, values in vars(self).items()
        }
        return Sites(**fields)

    def recall(self, fitted: "Sites", indices: Array) -> "Sites":
        """Return these sites, with those of the ``fitted`` trials wherever a trial was fitted.

        ``indices`` (n_trials,) holds each trial's index in the fit, or -1 if it is new.
        """
        is_new = indices < 0
        new_rows = is_new[:, None]
        return Sites(
            precision=np.where(new_rows, self.precision, fitted.precision[indices]),
            shift=np.where(new_rows, self.shift, fitted.shift[indices]),
            excess_variance=np.where(
                new_rows, self.excess_variance, fitted.excess_variance[indices]
            ),
            phases=np.where(is_new, self.phases, fitted.phases[..., indices]),
            power=np.where(is_new, self.power, fitted.power[..., indices]),
        )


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
    means: Array  # (n_trials, n_parameters)
    covariances: Array  # (n_trials, n_parameters, n_parameters)
    products: Array  # (n_freqs, n_sources, n_sources), of the expected phases, summed over trials
    moments: Array  # like products, but the expected products: *M* of Eq. 13

    @classmethod
    def of(
        cls, sites: Sites, means: Array, covariances: Array, weights: Array, omega: Array
    ) -> "Expectations":
        """Sum the phases' moments over trials with these ``weights`` (n_trials,) (Eq. 13).

        The sites give the variance of each source's phases. The correlations between sources are
        those that the mean of the ``covariances`` implies.
        """
        products = sites.phases.conj() * weights @ sites.phases.mT
        norms = np.sqrt(diagonals(products).real) + 1e-150
        error_variances = np.maximum(sites.power @ weights - norms**2, 0)
        relative_sd = np.sqrt(error_variances) / norms

        implied = phase_error_covariance(covariances.mean(axis=0), omega)
        scale = relative_sd / (np.sqrt(diagonals(implied)) + 1e-150)
        relative_covariance = scale[..., None] * implied * scale[:, None]
        return cls(
            sites=sites,
            means=means,
            covariances=covariances,
            products=products,
            moments=products * (1 + relative_covariance),
        )
