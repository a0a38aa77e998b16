"""The one integration over latency: on a grid for a wave's delay, and exact for its gain."""

from dataclasses import dataclass

import numpy as np

from .. import Array

STRONG = 6  # SDs of the noise, from which a single trial shows a response beyond doubt
GAIN_SD = 0.3  # what is expected of gains, whose mean is 1, before the trials are seen


def normalise(log_joint: Array, axis: int) -> tuple[Array, Array]:
    """Turn log joint densities into posteriors along ``axis``, and log marginals."""
    top = log_joint.max(axis=axis, keepdims=True)
    joint = np.exp(np.maximum(log_joint - top, -200))
    total = joint.sum(axis=axis, keepdims=True)
    return joint / total, top + np.log(total)


@dataclass(frozen=True)
class LatencyPosterior:
    """Posterior over candidate delays, and of the gain given each."""

    weights: Array  # (n_trials, n_delays), rows sum to 1
    gain: Array  # like weights: the gain's mean
    variance: Array  # (n_trials, 1), or like weights: its variance
    log_evidence: Array  # (n_trials,), against the trial holding no such wave

    def moments(self, values: Array, variance: Array | float = 0.0) -> tuple[Array, Array]:
        """Mean and variance over delays of ``values``, each uncertain by ``variance``."""
        mean = np.vecdot(self.weights, values)
        return mean, np.vecdot(self.weights, (values - mean[:, None]) ** 2 + variance)


@dataclass(frozen=True)
class Likelihood:
    """Log likelihood ``a * score - a**2 * energy / 2`` of gain ``a`` at each delay."""

    delays: Array  # (n_delays,), s
    score: Array  # (n_trials, n_delays)
    energy: Array  # (n_trials, 1), or like score

    def scaled(self, sizes: Array) -> "Likelihood":
        """Return that of a wave which is ``sizes`` (n_trials,) times as large in each trial."""
        sizes = sizes[:, None]
        return Likelihood(self.delays, sizes * self.score, sizes**2 * self.energy)

    def integrate(
        self, log_prior: Array, gain: Array | float, variance: Array | float
    ) -> LatencyPosterior:
        """Combine with each delay's log prior probability, and the gain's normal prior given it."""
        shrink = 1 / (1 + variance * self.energy)
        slope = self.score - gain * self.energy
        change = variance * shrink * slope
        log_joint = log_prior + (gain * (self.score + slope) + change * slope + np.log(shrink)) / 2
        weights, log_evidence = normalise(log_joint, axis=1)
        return LatencyPosterior(weights, gain + change, variance * shrink, log_evidence[:, 0])

    def posterior(self, delay: float, jitter: float, gain: float, sd: float) -> LatencyPosterior:
        """Combine with the priors ``N(delay, jitter**2)`` and ``N(gain, sd**2)``."""
        log_prior = -0.5 * ((self.delays - delay) / jitter) ** 2
        return self.integrate(log_prior - normalise(log_prior, axis=0)[1], gain, sd**2)

    def log_odds(self, delay: float, jitter: float, share: float) -> Array:
        """Give each trial's log odds of holding a response, if that ``share`` of trials do.

        The prior odds are capped at 2, and at the power SNR, so that the prior alone never
        vouches for a trial.
        """
        evidence = self.posterior(delay, jitter, 1 / share, GAIN_SD / share).log_evidence
        power = np.median(self.energy, axis=1) / share**2
        return evidence + np.log(np.clip(power, 1e-9, min(share / (1 - share), 2)))

    def share(self, delay: float, jitter: float) -> float:
        """Give the likeliest share of trials that hold the response, and make up its mean."""

        def log_likelihood(share: float) -> float:
            evidence = self.posterior(delay, jitter, 1 / share, GAIN_SD / share).log_evidence
            # A response in every trial is the simplest account, so the others pay for it.
            penalty = 2 * (share < 0.9)
            return np.logaddexp(evidence + np.log(share), np.log1p(-share)).sum() - penalty

        return max([0.98, 0.8, 0.6, 0.45, 0.3, 0.15], key=log_likelihood)


def update_sd(sd: float, errors: Array, variances: Array, typical: float) -> float:
    """One fixed-point step toward the most probable SD of a Gaussian prior.

    ``errors`` and ``variances`` are the posterior moments about the prior's mean. A
    weak gamma prior with its mode at ``typical`` keeps the SD off zero.
    """
    seen = (errors**2).sum() / sd**2 + 2
    expected = (1 - variances / sd**2).sum() + 2 * sd / typical
    # Equal parts added to both keep the fixed point and damp the step.
    damping = 2 + 0.1 * len(errors) * (1 - seen / (len(errors) + seen)) + max(-expected, 0)
    return float(sd * np.sqrt((seen + damping) / (expected + damping)))
