"""The true variance of a measure over trials, from its likelihood and not from its prior."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from .. import Array
from ..problem import Linear, Moments

LEAST_KEPT = 1e-3  # of a trial's deviation in its estimate; keeps the noise's variance finite
RUN = 10  # neighbouring trials, whose mean shows a drift that single ones hide


@dataclass(frozen=True, kw_only=True)
class Spread:
    """Trials whose values are the truth plus noise."""

    total: float  # their variance
    noise: float  # that of the noise alone
    dof: float
    scale_error: float = 0.0  # see `Linear`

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
            return sd
        reach = np.hypot(np.log(np.maximum(sd[1:] / sd[0], 1e-9)), 1.96 * self.scale_error)
        return np.r_[sd[0], sd[0] * np.exp(reach * [-1, 1]) * (sd[1:] > 0)]

    @property
    def reliability(self) -> float:
        """The share of the true variance that the best estimates explain."""
        return max(self.variance, 0) / (self.total + 1e-300)


def true_spread(posterior: Moments, used: Array, order: Array | None = None) -> Spread:
    """Undo the prior's pull on the ``used`` trials.

    A posterior mean keeps the share ``1 - variance / prior`` of its trial's value, so the values'
    variance follows from that of the means. With an ``order``, runs of trials count as well.
    """
    seen = posterior.mean[used].var(ddof=1) + posterior.variance[used].mean()
    linear = posterior.linear or Linear(posterior.mean, posterior.variance, seen)
    mean, variance = linear.mean[used], linear.variance[used]
    kept = 1 - variance / (linear.prior + 1e-300)
    information = np.mean(np.maximum(kept, LEAST_KEPT) ** 2)
    # What is not linear in the parameters is taken to follow the rest.
    scale = seen / (mean.var(ddof=1) + variance.mean() + 1e-300)
    spread = Spread(
        total=scale * mean.var(ddof=1) / information,
        noise=scale * linear.prior * max(max(kept.mean(), LEAST_KEPT) / information - 1, 0),
        dof=len(mean) - 1,
        scale_error=linear.scale_error,
    )
    if order is None or len(mean) < 3 * RUN:
        return spread
    runs = np.array_split(linear.mean[order][used[order]], len(mean) // RUN)
    slow = replace(
        spread,
        total=scale * np.var([x.mean() for x in runs], ddof=1) / information,
        noise=spread.noise * len(runs) / len(mean),
        dof=len(runs) - 1,
    )
    return max(spread, slow, key=lambda x: (x.sd[1], x is spread))
