"""The true variance of a measure over trials, from its likelihood and not from its prior."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from .. import Array
from ..problem import Linear, Moments

LEAST_KEPT = 1e-3  # of a trial's deviation in its estimate; keeps the noise's variance finite
N_STEPS = 3  # toward the lower limit of the interval
RUN = 10  # neighbouring trials, whose mean shows a drift that single ones hide


@dataclass(frozen=True, kw_only=True)
class Spread:
    """Trials whose values are the truth plus noise."""

    total: float  # their variance
    noise: float  # that of the noise alone
    dof: float
    scale_error: float = 0.0  # see `Linear`
    low: float = np.inf  # another test's lower limit of the SD; the lesser counts
    lost: float = 0.0  # see `Moments`; it raises the upper limit
    evenness: float = 1.0  # squared mean over mean square, of the values' slopes on the truth

    @property
    def variance(self) -> float:
        """The unbiased estimate of the true variance, which may be negative."""
        return self.total - self.noise

    @property
    def se(self) -> float:
        """Its standard error."""
        return max(self.total, self.noise) * np.sqrt(2 / self.dof)

    @property
    def sd(self) -> Array:
        """The true SD, and the ends of its 95 percent interval."""
        factors = np.r_[1, self.dof / stats.chi2.ppf([0.975, 0.025], self.dof)]
        # Values that vary less than their noise show that it is overrated, not that all is known.
        totals = [self.total, self.total, max(self.total, self.noise)]
        sd = np.sqrt(np.maximum(factors * totals - self.noise, 0))
        if not sd[0]:
            return np.array([0, 0, np.sqrt(sd[2] ** 2 + self.lost)])
        reach = np.hypot(np.log(np.maximum(sd[1:] / sd[0], 1e-9)), 1.96 * self.scale_error)
        low, high = sd[0] * np.exp(reach * [-1, 1]) * (sd[1:] > 0)
        return np.array([sd[0], min(low, self.low), np.sqrt(high**2 + self.lost)])

    @property
    def reliability(self) -> float:
        """The share of the true variance that the best estimates explain."""
        return self.evenness * max(self.variance, 0) / (self.total + 1e-300)


def weighted_spread(linear: Linear, assumed: float) -> tuple[Spread, Array]:
    """Undo the prior's pull, weighing the trials as is best for an ``assumed`` true variance.

    A posterior mean keeps the share ``1 - variance / prior`` of its trial's value, so the values'
    variance follows from that of the means. Also gives the means on the scale of the values.
    """
    prior = linear.prior + 1e-300
    kept = 1 - linear.variance / prior
    weights = 1 / (1 - kept * (1 - min(assumed / prior, 1)) + 1e-12)
    shares = np.maximum(kept * weights, LEAST_KEPT)
    information = np.mean(shares**2)
    values = (linear.mean - linear.mean.mean()) * weights / np.sqrt(information)
    noise = max(np.mean(kept * (1 - kept) * weights**2), LEAST_KEPT * (1 - kept.mean()))
    total, noise = values.var(ddof=1), prior * noise / information
    # Satterthwaite's, for unequal weights, and for a noise that is learned from the same trials.
    dof = (len(values) - 1) * shares.mean() ** 2 / information
    dof /= 1 + (noise / (noise + assumed + 1e-300)) ** 2 / linear.n_windows
    # A posterior with several modes may be wider than the prior, so a share can be negative here.
    evenness = np.mean(kept * weights).clip(0) ** 2 / information
    return Spread(
        total=total, noise=noise, dof=dof, scale_error=linear.scale_error, evenness=evenness
    ), values


def true_spread(posterior: Moments, used: Array, order: Array | None = None) -> Spread:
    """Give that of the ``used`` trials. With an ``order``, runs of trials count as well."""
    unexplained = posterior.mean - posterior.predicted
    seen = unexplained[used].var(ddof=1) + posterior.variance[used].mean()
    linear = posterior.linear or Linear(unexplained, posterior.variance, seen)
    index = np.flatnonzero(used) if order is None else order[used[order]]
    mean, variance = linear.mean[index], linear.variance[index]
    # What is not linear in the parameters is taken to follow the rest.
    scale = seen / (mean.var(ddof=1) + variance.mean() + 1e-300)
    linear = replace(
        linear, mean=np.sqrt(scale) * mean, variance=scale * variance, prior=scale * linear.prior
    )
    spread, values = weighted_spread(linear, linear.prior)
    spread = replace(spread, lost=posterior.lost)
    # Noise also sharpens or blunts a trial's peak. That biases all but the weights of the true
    # variance, so the lower limit is found with its own, as in a score test.
    for _ in range(N_STEPS):
        spread = replace(spread, low=weighted_spread(linear, spread.sd[1] ** 2)[0].sd[1])
    if order is None or len(values) < 3 * RUN:
        return spread
    runs = np.array_split(values, len(values) // RUN)
    slow = replace(
        spread,
        total=np.var([x.mean() for x in runs], ddof=1),
        noise=spread.noise * len(runs) / len(values),
        dof=len(runs) - 1,
        low=np.inf,
    )
    return max(spread, slow, key=lambda x: (x.sd[1], x is spread))
