"""The one integration over latency: on a grid for a wave's delay, and exact for its gain."""

from dataclasses import dataclass

import numpy as np

from .. import Array

STRONG = 6  # SDs of the noise, from which a single trial shows a response beyond doubt
GAIN_SD = 0.3  # what is expected of gains, whose mean is 1, before the trials are seen
LEAST_LOG = -200  # relative log density; the floor keeps subnormal numbers, which are slow, away
SHARES = 0.98, 0.8, 0.6, 0.45, 0.3, 0.15  # candidates for the share of trials with a response
SHARE_PENALTY = 2  # log likelihood that all but the first pay, since it is the simplest account
MAX_PRIOR_ODDS = 2  # of a response, so that the prior alone never vouches for a trial


def normalise(log_joint: Array, axis: int) -> tuple[Array, Array]:
    """Return the posteriors along ``axis`` of log joint densities, and the log marginals.

    The marginals keep that axis, with a length of 1.
    """
    top = log_joint.max(axis=axis, keepdims=True)
    joint = np.exp(np.maximum(log_joint - top, LEAST_LOG))
    total = joint.sum(axis=axis, keepdims=True)
    return joint / total, top + np.log(total)


@dataclass(frozen=True, kw_only=True)
class DelayGainPrior:
    """The prior of a wave's delay and gain: a mixture of Gaussians, one for each kind of trial.

    Within a kind, the two are independent. Arrays are of shape (n_kinds,).
    """

    shares: Array  # of the trials
    delays: Array  # s, the mean delay
    jitters: Array  # s, its SD
    gains: Array  # the mean gain
    gain_sds: Array

    @classmethod
    def single(
        cls, delay: float, jitter: float, gain: float = 1.0, gain_sd: float = GAIN_SD
    ) -> "DelayGainPrior":
        """Return one kind, with the priors ``N(delay, jitter**2)`` and ``N(gain, gain_sd**2)``."""
        return cls(
            shares=np.ones(1),
            delays=np.array([delay], float),
            jitters=np.array([jitter], float),
            gains=np.array([gain], float),
            gain_sds=np.array([gain_sd], float),
        )

    def __len__(self) -> int:
        return len(self.shares)

    def pick(self, index: Array) -> "DelayGainPrior":
        """Return the kinds at ``index``, in that order."""
        return DelayGainPrior(**{name: values[index] for name, values in vars(self).items()})

    @property
    def mean_delay(self) -> float:
        """The mean of the delay over all kinds, in seconds."""
        return float(self.shares @ self.delays)

    @property
    def delay_variance(self) -> float:
        """The variance of the delay over all kinds."""
        return float(self.shares @ ((self.delays - self.mean_delay) ** 2 + self.jitters**2))

    @property
    def mean_gain(self) -> float:
        """The mean of the gain over all kinds."""
        return float(self.shares @ self.gains)

    @property
    def gain_variance(self) -> float:
        """The variance of the gain over all kinds."""
        return float(self.shares @ ((self.gains - self.mean_gain) ** 2 + self.gain_sds**2))

    def log_probabilities(self, candidates: Array, least_log: float = -np.inf) -> Array:
        """Return the log probability (n_kinds, n_delays) of each candidate delay in each kind.

        None is lower than that of its kind's likeliest delay plus ``least_log``.
        """
        log_densities = -0.5 * ((candidates - self.delays[:, None]) / self.jitters[:, None]) ** 2
        relative = log_densities - log_densities.max(axis=1, keepdims=True)
        relative = np.maximum(relative, least_log)
        _, log_totals = normalise(relative, axis=1)
        return relative - log_totals


@dataclass(frozen=True)
class LatencyPosterior:
    """Posterior over candidate delays, and of the gain given each."""

    weights: Array  # (n_trials, n_delays), rows sum to 1
    gain: Array  # like weights: the gain's mean
    variance: Array  # (n_trials, 1), or like weights: its variance
    log_evidence: Array  # (n_trials,), against the trial holding no such wave

    def moments(self, values: Array, variance: Array | float = 0.0) -> tuple[Array, Array]:
        """Return each trial's mean and variance of ``values``, which vary by ``variance`` too."""
        mean = np.vecdot(self.weights, values)
        return mean, np.vecdot(self.weights, (values - mean[:, None]) ** 2 + variance)


@dataclass(frozen=True)
class Likelihood:
    """Log likelihood ``a * score - a**2 * energy / 2`` of gain ``a`` at each delay."""

    delays: Array  # (n_delays,), s
    score: Array  # (n_trials, n_delays)
    energy: Array  # (n_trials, 1), or like score

    def scaled(self, sizes: Array) -> "Likelihood":
        """Return the likelihood of a wave that is ``sizes`` (n_trials,) times as large."""
        sizes = sizes[:, None]
        return Likelihood(self.delays, sizes * self.score, sizes**2 * self.energy)

    def integrate(
        self, log_prior: Array, gain: Array | float, variance: Array | float
    ) -> LatencyPosterior:
        """Combine with each delay's log prior probability, and the gain's normal prior given it."""
        # The gain's posterior variance relative to its prior one, and the step of its mean.
        shrinkage = 1 / (1 + variance * self.energy)
        gradient = self.score - gain * self.energy
        step = variance * shrinkage * gradient
        # Twice the log likelihood at the prior mean, and twice what integrating over the gain adds.
        at_prior_mean = gain * (self.score + gradient)
        log_joint = log_prior + (at_prior_mean + step * gradient + np.log(shrinkage)) / 2
        weights, log_evidence = normalise(log_joint, axis=1)
        return LatencyPosterior(weights, gain + step, variance * shrinkage, log_evidence[:, 0])

    def posterior(self, prior: DelayGainPrior, least_log: float = -np.inf) -> LatencyPosterior:
        """Return the posterior over pairs of a kind and a delay: the E step of every such model.

        Its arrays have the shape (n_trials, n_kinds * n_delays), with the delays running fastest.
        For ``least_log``, see `DelayGainPrior.log_probabilities`.
        """
        n_kinds = len(prior)
        n_delays = len(self.delays)
        log_prior = np.log(prior.shares[:, None]) + prior.log_probabilities(self.delays, least_log)
        if n_kinds == 1:
            return self.integrate(log_prior.ravel(), prior.gains, prior.gain_sds**2)
        for_each_kind = Likelihood(
            delays=np.tile(self.delays, n_kinds),
            score=np.tile(self.score, n_kinds),
            energy=np.tile(np.broadcast_to(self.energy, self.score.shape), n_kinds),
        )
        return for_each_kind.integrate(
            log_prior=log_prior.ravel(),
            gain=prior.gains.repeat(n_delays),
            variance=prior.gain_sds.repeat(n_delays) ** 2,
        )

    def log_bayes_factors(self, delay: float, jitter: float, share: float) -> Array:
        """Return each trial's log evidence for a response, if that ``share`` of trials hold one.

        The wave is the mean over all trials, so those that hold it have a gain of ``1 / share``.
        """
        prior = DelayGainPrior.single(delay, jitter, gain=1 / share, gain_sd=GAIN_SD / share)
        return self.posterior(prior).log_evidence

    def log_odds(self, delay: float, jitter: float, share: float) -> Array:
        """Return each trial's log odds of holding a response, if that ``share`` of trials do.

        The prior odds are capped at `MAX_PRIOR_ODDS`, and at the response's power SNR.
        """
        power_snr = np.median(self.energy, axis=1) / share**2
        prior_odds = np.clip(power_snr, 1e-9, min(share / (1 - share), MAX_PRIOR_ODDS))
        return self.log_bayes_factors(delay, jitter, share) + np.log(prior_odds)

    def share(self, delay: float, jitter: float) -> float:
        """Return the likeliest of `SHARES` for the trials that hold the response."""

        def penalised_log_likelihood(share: float) -> float:
            log_present = self.log_bayes_factors(delay, jitter, share) + np.log(share)
            log_absent = np.log1p(-share)
            penalty = 0 if share == SHARES[0] else SHARE_PENALTY
            return np.logaddexp(log_present, log_absent).sum() - penalty

        return max(SHARES, key=penalised_log_likelihood)


def update_sd(sd: float, errors: Array, variances: Array, typical: float) -> float:
    """Return the SD of a Gaussian prior after a fixed-point step toward its most probable value.

    ``errors`` and ``variances`` are the posterior moments about the prior's mean. A
    weak gamma prior with its mode at ``typical`` keeps the SD off zero.
    """
    n_trials = len(errors)
    # MacKay's update: the squared posterior means, over what the prior expects of them.
    observed = (errors**2).sum() / sd**2 + 2
    expected = (1 - variances / sd**2).sum() + 2 * sd / typical
    # Equal parts added to both keep the fixed point and damp the step. They weigh most where the
    # trials say least, and keep the denominator positive.
    uninformed = 1 - observed / (n_trials + observed)
    damping = 2 + 0.1 * n_trials * uninformed + max(-expected, 0)
    return float(sd * np.sqrt((observed + damping) / (expected + damping)))
