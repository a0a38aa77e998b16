"""One component's amplitude and latency in each trial, with both integrated out."""

from dataclasses import dataclass

import numpy as np

from .. import Array

STRONG = 6  # SDs of the noise, from which a single trial shows a response beyond doubt


@dataclass(frozen=True)
class Belief:
    """Posterior over candidate latencies, and of the amplitude given each."""

    weights: Array  # (n_trials, n_latencies), rows sum to 1
    gain: Array  # like weights: the amplitude's mean, relative to the waveshape
    variance: Array  # like weights: its variance
    log_evidence: Array  # (n_trials,), against the trial holding no component

    def moments(self, values: Array, variance: Array | float = 0.0) -> tuple[Array, Array]:
        """Mean and variance over latencies of ``values``, each uncertain by ``variance``."""
        mean = np.vecdot(self.weights, values)
        return mean, np.vecdot(self.weights, (values - mean[:, None]) ** 2 + variance)


@dataclass(frozen=True)
class Likelihood:
    """Log likelihood ``a * score - a**2 * energy / 2`` of amplitude ``a`` at each latency."""

    latencies: Array  # (n_latencies,), evenly spaced
    score: Array  # (n_trials, n_latencies)
    energy: Array  # like score

    def belief(
        self, latency: Array | float, jitter: float, gain: Array | float, spread: float
    ) -> Belief:
        """Combine with the priors ``N(latency, jitter**2)`` and ``N(gain, spread**2)``.

        A prior mean is a number, or a column with one value for each trial.
        """
        log_prior = -0.5 * ((self.latencies - latency) / jitter) ** 2
        log_prior -= log_prior.max(axis=-1, keepdims=True)
        log_prior -= np.log(np.exp(log_prior).sum(axis=-1, keepdims=True))
        shrink = 1 / (1 + spread**2 * self.energy)
        slope = self.score - gain * self.energy
        change = spread**2 * shrink * slope
        log_joint = log_prior + (gain * (self.score + slope) + change * slope + np.log(shrink)) / 2
        top = log_joint.max(axis=1, keepdims=True)
        weights = np.exp(np.maximum(log_joint - top, -200))
        total = weights.sum(axis=1, keepdims=True)
        log_evidence = (top + np.log(total))[:, 0]
        return Belief(weights / total, gain + change, spread**2 * shrink, log_evidence)

    def log_odds(self, latency: float, jitter: float, share: float) -> Array:
        """Give each trial's log odds of holding a response, if that ``share`` of trials do.

        The prior odds are capped at 2, and at the power SNR, so that the prior alone never
        vouches for a trial.
        """
        evidence = self.belief(latency, jitter, 1 / share, 0.3 / share).log_evidence
        power = np.median(self.energy, axis=1) / share**2
        return evidence + np.log(np.clip(power, 1e-9, min(share / (1 - share), 2)))

    def share(self, latency: float, jitter: float) -> float:
        """Give the likeliest share of trials that hold the response, and make up its mean."""

        def log_likelihood(share: float) -> float:
            evidence = self.belief(latency, jitter, 1 / share, 0.3 / share).log_evidence
            # A response in every trial is the simplest account, so the others pay for it.
            return np.logaddexp(evidence + np.log(share), np.log1p(-share)).sum() - 2 * (
                share < 0.9
            )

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
