"""One effect from two sets of values: plain ones that assume nothing, and a model's sharp ones.

Plain values are the user's own measure at the user's own channel. Sharp values draw on all channels
and times, so they are more precise, but they assume what an effect looks like. The sharp effect
stands as far as the plain one does not contradict it, so with little noise the plain one decides.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import stats

from .. import Array
from .mixed import Effects
from .wald import JointTest

ALPHA = 0.05  # one less the level of all intervals


class Regression(Protocol):
    """A regression whose weights are fixed, so that its effects are linear in the values."""

    def effects(self, values: Array, /) -> Effects:
        """Return the effect of each column of the design on ``values`` (n_rows,)."""

    def joint_test(self, columns: Array, values: Array, /) -> JointTest:
        """Test that the effects of some ``columns`` on ``values`` are all zero."""


@dataclass(frozen=True, kw_only=True)
class Values:
    """The values of a measure, each of shape (n_rows,), ready for least squares."""

    plain: Array
    sharp: Array | None = None
    scale_error: float = 0.0  # relative SD of a factor that all effects on the sharp values share
    # The size of the bias that noise may have given each value. It is alike in all recordings of
    # equal noise, so an effect on it counts as an error.
    bias: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Reconciled:
    """The values whose regression gives one term's effects and their errors."""

    values: Array  # (n_rows,)
    scale_error: float = 0.0  # see `Values`
    bias: Array | None = None  # likewise


def reconcile(values: Values, regression: Regression, design: Array, columns: Array) -> Reconciled:
    """Move the sharp effects of a term toward the plain ones, as far as the two clearly differ.

    The difference is tested as by Hausman. Where its statistic F exceeds the critical value c, the
    share ``1 - c / F`` of it counts as a bias of the sharp values, as in the positive-part
    James-Stein estimate. The same share of its variance is added to that of the effect.

    ``columns`` are the term's positions in the ``design`` (n_rows, n_effects) of the regression.
    """
    if values.sharp is None:
        return Reconciled(values=values.plain, bias=values.bias)
    sharp = Reconciled(values=values.sharp, scale_error=values.scale_error, bias=values.bias)
    difference = values.plain - values.sharp
    test = regression.joint_test(columns, difference)
    critical = stats.f.isf(ALPHA, test.df_num, test.df_den)
    if not test.statistic > critical:
        return sharp
    share = 1 - critical / test.statistic
    gap = design[:, columns] @ regression.effects(difference).estimates[columns]
    moved = values.sharp + share * gap + np.sqrt(share) * (difference - gap)
    return replace(sharp, values=moved, scale_error=(1 - share) * values.scale_error)


def calibration(plain: Array, scores: Array, regression: Regression) -> tuple[float, float]:
    """Return the factor from a matched filter's ``scores`` to the ``plain`` values, and its SD.

    The filter is built to have a gain of 1, but its shape is noisy. All that is known of the factor
    beforehand is that it is positive with a mean of 1, and the least committed such distribution
    (the exponential) has an SD of 1. The ratio of the plain to the scored contrast updates that,
    by the best linear rule. ``regression`` is that on the contrast alone.
    """
    (scored,) = regression.effects(scores).estimates
    gap = regression.effects(plain - scores)
    total = scored**2 + gap.se[0] ** 2
    if not total > 0:  # too few trials to compare the two
        return 1.0, np.inf
    mean = 1 + scored * gap.estimates[0] / total
    sd = gap.se[0] / np.sqrt(total)
    return max(mean, sd), sd  # it cannot be known to be nearer to zero than its error


def calibrate(
    plain: Array, scores: Array, regression: Regression, rows: Array | slice = slice(None)
) -> Values:
    """Bring ``scores`` to the unit of the ``plain`` values, by their `calibration` in ``rows``."""
    factor, sd = calibration(plain[rows], scores[rows], regression)
    if np.isinf(sd):
        return Values(plain=plain)
    return Values(plain=plain, sharp=factor * scores, scale_error=float(sd / (factor + 1e-300)))
