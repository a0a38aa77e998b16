"""GMM-noise as published (Flexer et al.): a mixture over samples that ignores time."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..noise.autoregression import TINY
from ..problem import Estimate, Problem, Trials
from ..response.latency import normalise


@dataclass(frozen=True)
class SampleMixture:
    """Diagonal Gaussians for the signal, and one of zero mean for the noise."""

    shares: Array  # (n_gaussians,), p_i
    means: Array  # (n_gaussians, n_channels), mu_i
    variances: Array  # like means, sigma_i squared
    noise: Array  # (n_channels,), sigma_b squared

    def memberships(self, samples: Array) -> tuple[Array, float]:
        """Posteriors (n_gaussians, n_samples) and mean log likelihood (Eqs. 13 and 16)."""
        precision = 1 / (self.variances + self.noise)
        constant = (
            np.log(self.shares)
            - (self.means**2 * precision - np.log(precision / (2 * np.pi))).sum(axis=1) / 2
        )
        log_joint = (self.means * precision) @ samples - precision @ samples**2 / 2
        memberships, log_marginal = normalise(log_joint + constant[:, None], axis=0)
        return memberships, log_marginal.mean()

    def update(self, samples: Array, memberships: Array) -> "SampleMixture":
        """One M step (Eqs. 10-12, with the expectations of Eqs. 14 and 15)."""
        counts = memberships.sum(axis=1, keepdims=True)
        centre = memberships @ samples.T / counts
        spread = np.maximum(memberships @ samples.T**2 / counts - centre**2, 0)
        gain = self.variances / (self.variances + self.noise)
        means = self.means + gain * (centre - self.means)
        variances = gain * self.noise + gain**2 * spread
        return SampleMixture(counts[:, 0] / counts.sum(), means, variances, self.noise)


def fit_samples(samples: Array, noise: Array, n_gaussians: int, n_iter: int = 200) -> SampleMixture:
    """Run EM on (n_channels, n_samples), from equal slices along the main direction."""
    white = (samples - samples.mean(axis=1, keepdims=True)) / np.sqrt(noise)[:, None]
    main = np.linalg.eigh(white @ white.T)[1][:, -1] @ white
    slices = np.array_split(np.argsort(main * np.sign((main**3).sum())), n_gaussians)
    means = np.array([samples[:, index].mean(axis=1) for index in slices])
    variances = np.tile(samples.var(axis=1) + noise, (n_gaussians, 1)) / 4
    model = SampleMixture(np.full(n_gaussians, 1 / n_gaussians), means, variances, noise)
    previous = -np.inf
    for _ in range(n_iter):
        memberships, likelihood = model.memberships(samples)
        if likelihood - previous < 1e-5 * len(samples):
            break
        model, previous = model.update(samples, memberships), likelihood
    return model


@dataclass(frozen=True)
class PublishedMixture:
    """One mixture over all channels, or one for each."""

    mixtures: list[SampleMixture]

    def estimate(self, trials: Trials) -> Estimate:
        """Weigh the Gaussians' means by their posteriors (Eq. 17)."""
        parts = np.split(trials.data.reshape(len(trials.data), -1), len(self.mixtures))
        parts = [m.means.T @ m.memberships(x)[0] for m, x in zip(self.mixtures, parts, strict=True)]
        return Estimate(np.vstack(parts).reshape(trials.data.shape))


def fit_published(problem: Problem, n_gaussians: int, joint: bool) -> PublishedMixture:
    """Fit all channels jointly or each alone, with the noise given or from the residuals."""
    data = problem.trials.data
    if problem.background.refine:
        noise = data.var(axis=1, ddof=1).mean(axis=1) + TINY
    else:
        noise = np.diag(problem.background.spatial) + TINY
    n_parts = 1 if joint else len(data)
    parts = zip(
        np.split(data.reshape(len(data), -1), n_parts), np.split(noise, n_parts), strict=True
    )
    return PublishedMixture([fit_samples(x, variance, n_gaussians) for x, variance in parts])
