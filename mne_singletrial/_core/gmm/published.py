"""GMM-noise as published (Flexer et al.): a mixture over samples that ignores time."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..noise.autoregression import TINY
from ..problem import Estimate, Problem, Trials
from ..statistics.mixtures import normalise

MAX_STEPS = 200  # of EM
TOLERANCE = 1e-5  # the rise in log likelihood, for each sample and channel, at which EM stops
START_VARIANCE = 1 / 4  # of each Gaussian, relative to the samples' and the noise's together


@dataclass(frozen=True)
class SampleMixture:
    """Diagonal Gaussians for the signal, and one of zero mean for the noise."""

    shares: Array  # (n_gaussians,), p_i
    means: Array  # (n_gaussians, n_channels), mu_i
    variances: Array  # like means, sigma_i squared
    noise: Array  # (n_channels,), sigma_b squared

    def memberships(self, samples: Array) -> tuple[Array, float]:
        """Return the posteriors and the mean log likelihood of samples (Eqs. 13 and 16).

        ``samples`` has shape (n_channels, n_samples), and the posteriors (n_gaussians, n_samples).
        """
        precision = 1 / (self.variances + self.noise)
        at_zero = np.sum(np.log(precision / (2 * np.pi)) - self.means**2 * precision, axis=1) / 2
        from_zero = (self.means * precision) @ samples - precision @ samples**2 / 2
        log_joint = from_zero + (np.log(self.shares) + at_zero)[:, None]
        memberships, log_marginal = normalise(log_joint, axis=0)
        return memberships, log_marginal.mean()

    def update(self, samples: Array, memberships: Array) -> "SampleMixture":
        """Return the mixture after one M step (Eqs. 10-12, with Eqs. 14 and 15)."""
        counts = memberships.sum(axis=1, keepdims=True)
        centre = memberships @ samples.T / counts
        spread = np.maximum(memberships @ samples.T**2 / counts - centre**2, 0)
        wiener_gain = self.variances / (self.variances + self.noise)
        means = self.means + wiener_gain * (centre - self.means)
        variances = wiener_gain * self.noise + wiener_gain**2 * spread
        return SampleMixture(counts[:, 0] / counts.sum(), means, variances, self.noise)


def fit_samples(
    samples: Array, noise: Array, n_gaussians: int, n_iter: int = MAX_STEPS
) -> SampleMixture:
    """Run EM on ``samples`` (n_channels, n_samples), in noise of the variances ``noise``.

    It starts from equal slices along the first principal component.
    """
    white = (samples - samples.mean(axis=1, keepdims=True)) / np.sqrt(noise)[:, None]
    scores = np.linalg.eigh(white @ white.T).eigenvectors[:, -1] @ white
    scores *= np.sign(np.sum(scores**3))  # the eigenvector's own sign is arbitrary
    slices = np.array_split(np.argsort(scores), n_gaussians)
    model = SampleMixture(
        shares=np.full(n_gaussians, 1 / n_gaussians),
        means=np.array([samples[:, index].mean(axis=1) for index in slices]),
        variances=np.tile(START_VARIANCE * (samples.var(axis=1) + noise), (n_gaussians, 1)),
        noise=noise,
    )
    previous = -np.inf
    for _ in range(n_iter):
        memberships, log_likelihood = model.memberships(samples)
        if log_likelihood - previous < TOLERANCE * len(samples):
            break
        model = model.update(samples, memberships)
        previous = log_likelihood
    return model


@dataclass(frozen=True)
class PublishedMixture:
    """One mixture over all channels, or one for each."""

    mixtures: list[SampleMixture]

    def estimate(self, trials: Trials) -> Estimate:
        """Weigh the Gaussians' means by their posteriors (Eq. 17)."""
        blocks = np.split(trials.data.reshape(len(trials.data), -1), len(self.mixtures))
        estimates = []
        for mixture, samples in zip(self.mixtures, blocks, strict=True):
            memberships, _ = mixture.memberships(samples)
            estimates.append(mixture.means.T @ memberships)
        return Estimate(np.vstack(estimates).reshape(trials.data.shape))


def fit_published(problem: Problem, n_gaussians: int, joint: bool) -> PublishedMixture:
    """Fit all channels jointly or each alone, with the noise given or from the residuals."""
    data = problem.trials.data
    if problem.background.refine:
        noise = data.var(axis=1, ddof=1).mean(axis=1) + TINY
    else:
        noise = np.diag(problem.background.spatial) + TINY
    samples = data.reshape(len(data), -1)
    blocks = [slice(None)] if joint else [slice(i, i + 1) for i in range(len(data))]
    return PublishedMixture([fit_samples(samples[b], noise[b], n_gaussians) for b in blocks])
