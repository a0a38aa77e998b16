"""The true variance of a measure over trials, from its likelihood and not from its prior."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from .. import Array
from ..problem import Linear, Moments

LEAST_KEPT = 1e-3  # of a trial's deviation in its estimate; keeps the noise's variance finite
N_STEPS = 3  # toward the lower limit of the interval
RUN = 10  # neighbouring trials, whose mean shows a drift that single ones hide
MIN_RUNS = 3  # fewer runs than this have no variance worth testing
Z_95 = 1.96  # SDs of a normal distribution, on each side of its central 95 percent


class Interval(NamedTuple):
    """An estimate, and the ends of its 95 percent confidence interval."""

    estimate: float
    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class Spread:
    """The variance of trials whose values are the truth plus independent noise."""

    total: float  # the values' variance
    noise: float  # the variance of the noise alone
    dof: float  # of the total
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
        """The standard error of `variance`."""
        return max(self.total, self.noise) * np.sqrt(2 / self.dof)

    @property
    def sd(self) -> Interval:
        """The true SD. Its interval is the chi-squared one of the total, less the noise."""
        low_factor, high_factor = self.dof / stats.chi2.ppf([0.975, 0.025], self.dof)
        low_total = low_factor * self.total
        # Values that vary less than their noise show that it is overrated, not that all is known.
        high_total = high_factor * max(self.total, self.noise)
        totals = np.array([self.total, low_total, high_total])
        sd, low, high = np.sqrt(np.maximum(totals - self.noise, 0))
        if sd > 0:
            # On a log scale, the error of the scale adds to each half of the interval.
            scale_margin = Z_95 * self.scale_error
            if low > 0:
                low = sd * np.exp(-np.hypot(np.log(low / sd), scale_margin))
            high = sd * np.exp(np.hypot(np.log(high / sd), scale_margin))
        return Interval(sd, min(low, self.low), np.sqrt(high**2 + self.lost))

    @property
    def reliability(self) -> Interval:
        """The share of the true variance that the best estimates explain."""
        return Interval(*(self.evenness * sd**2 / (sd**2 + self.noise + 1e-300) for sd in self.sd))


def weighted_spread(linear: Linear, assumed: float) -> tuple[Spread, Array]:
    """Undo the prior's pull, weighing the trials as is best for an ``assumed`` true variance.

    A posterior mean keeps the share ``1 - variance / prior`` of its trial's value, so the values'
    variance follows from that of the means. Returns the spread, and the means (n_trials,) on the
    scale of the values.
    """
    prior = linear.prior + 1e-300
    kept = 1 - linear.variance / prior
    # Each weight turns a posterior mean into that under the assumed variance, up to one factor.
    variance_ratio = min(assumed / prior, 1)
    weights = 1 / (1 - kept * (1 - variance_ratio) + 1e-12)
    slopes = np.maximum(kept * weights, LEAST_KEPT)  # of the weighted means on the truth
    information = np.mean(slopes**2)
    values = (linear.mean - linear.mean.mean()) * weights / np.sqrt(information)

    # Noise gives a posterior mean the variance `prior * kept * (1 - kept)`.
    relative_noise = np.mean(kept * (1 - kept) * weights**2)
    relative_noise = max(relative_noise, LEAST_KEPT * (1 - kept.mean()))
    noise = prior * relative_noise / information

    # Satterthwaite's, for unequal weights, and for a noise that is learned from the same trials.
    dof = (len(values) - 1) * slopes.mean() ** 2 / information
    noise_share = noise / (noise + assumed + 1e-300)
    dof /= 1 + noise_share**2 / linear.n_windows

    # A posterior with several modes may be wider than the prior, so a slope can be negative here.
    mean_slope = np.mean(kept * weights).clip(0)
    spread = Spread(
        total=values.var(ddof=1),
        noise=noise,
        dof=dof,
        scale_error=linear.scale_error,
        evenness=mean_slope**2 / information,
    )
    return spread, values


def scaled_linear_part(posterior: Moments, used: Array, index: Array) -> Linear:
    """Return the linear part of the ``used`` trials, which ``index`` lists in order.

    It is scaled to vary as much as the whole measure does beyond the design, since what is not
    linear in the parameters is taken to follow what is.
    """
    unexplained = posterior.mean - posterior.predicted
    whole_variance = unexplained[used].var(ddof=1) + posterior.variance[used].mean()
    linear = posterior.linear or Linear(unexplained, posterior.variance, whole_variance)
    mean = linear.mean[index]
    variance = linear.variance[index]
    scale = whole_variance / (mean.var(ddof=1) + variance.mean() + 1e-300)
    return replace(
        linear, mean=np.sqrt(scale) * mean, variance=scale * variance, prior=scale * linear.prior
    )


def true_spread(posterior: Moments, used: Array, order: Array | None = None) -> Spread:
    """Return the true spread of a measure over the trials in the mask ``used`` (n_trials,).

    With the ``order`` (n_trials,) in which they were recorded, the spread of the means of runs of
    trials is returned instead if its lower limit is higher, as it is for a slow drift.
    """
    index = np.flatnonzero(used) if order is None else order[used[order]]
    linear = scaled_linear_part(posterior, used, index)
    spread, values = weighted_spread(linear, linear.prior)
    spread = replace(spread, lost=posterior.lost)
    # Noise also sharpens or blunts a trial's peak. That biases all but the weights of the true
    # variance, so the lower limit is found with its own, as in a score test.
    for _ in range(N_STEPS):
        at_lower_limit, _ = weighted_spread(linear, spread.sd.low**2)
        spread = replace(spread, low=at_lower_limit.sd.low)

    n_runs = len(values) // RUN
    if order is None or n_runs < MIN_RUNS:
        return spread
    run_means = [run.mean() for run in np.array_split(values, n_runs)]
    of_runs = replace(
        spread,
        total=np.var(run_means, ddof=1),
        noise=spread.noise * n_runs / len(values),
        dof=n_runs - 1,
        low=np.inf,
    )
    return of_runs if of_runs.sd.low > spread.sd.low else spread
