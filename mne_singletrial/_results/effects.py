"""Effects of predictors on one recording's trials, and tables of effects."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import logger
from scipy import stats

from .._checks import check_name, listing
from .._core import Array
from .._core.problem import Moments
from .._core.statistics.mixed import Effects
from .._core.statistics.regression import Evidence, calibrate, regress
from .._io.predictors import Predictors
from .._messages import warn
from .columns import usable
from .record import Results

MIN_DOF = 1.5  # an effect needs three values that carry it


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What one recording's fit says of a measure, in seconds or its unit."""

    usable: Array  # (n_trials,)
    evidence: Evidence
    values: Array  # (n_trials,), whose mean is the recording's level
    posterior: Moments  # in the model's units
    factor: float  # from those
    shared: float = 0.0  # SD of the error that the model gives that level
    labels: Array | None = None  # of a contrast; see `Difference`
    scores: Array | None = None  # for its amplitude

    @classmethod
    def of(cls, results: Results, name: str, key: str) -> "Outcome":
        """Read a component's latency or amplitude from its posterior and its columns."""
        finding, table = results.finding(name), results.table
        used, target, peak, scores = usable(table, name), finding.target, finding.peak, None
        if (difference := peak.difference) is None and target.contrast:
            warn(
                f"This file does not say which trials are in the contrast {name}, so all count "
                "alike. Fit again."
            )
        if key == "amplitude":
            factor = finding.factor
            values = factor * (peak.unshrunk.mean if peak.at_channel is None else peak.at_channel)
            if difference and np.any(second := used & (difference.labels < 0)):
                values, scores = values - values[second].mean(), factor * difference.scores
            evidence = Evidence.of_values(values)
        else:
            factor, used = 1.0, used & table[f"{name}_latency"].notna().to_numpy()
            values = np.full(len(used), difference.latency[0]) if difference else peak.latency.mean
            values = values - target.origin
            evidence = peak.evidence or Evidence.of_values(values)
        return cls(
            usable=used,
            evidence=evidence,
            values=values,
            posterior=getattr(peak, key),
            factor=factor,
            shared=float(np.mean(peak.latency.shared)) ** 0.5 * (key == "latency"),
            labels=difference.labels if difference else None,
            scores=scores,
        )

    @property
    def differing(self) -> Array:
        """The usable trials that hold the component: for a contrast, its first condition's."""
        return self.usable if self.labels is None else self.usable & (self.labels > 0)

    @property
    def present(self) -> Array:
        """Those in which the measure exists: all for a contrast's amplitude, not its latency."""
        return self.differing if self.scores is None else self.usable

    def for_group(self, used: Array) -> Array:
        """Give the ``used`` trials' labels, and scores for a test over subjects, in their own SDs.

        Where subjects differ more than their noise explains, the channel alone is as good as
        the filter, so both count. The SDs, which are the third row, take out the size of each head.
        """
        assert self.scores is not None
        assert self.labels is not None
        labels, scores = self.labels[used], (self.values + self.scores[1])[used] / 2
        sd = np.std(scores - pd.Series(scores).groupby(labels).transform("mean")) or 1.0
        return np.array([labels, scores / sd, np.full(len(labels), sd)])


def degrees_of_freedom(design: Array) -> Array:
    """Give those of each effect's sandwich error: few where few trials carry it (Satterthwaite)."""
    weights = np.linalg.pinv(np.c_[np.ones(len(design)), design - design.mean(axis=0)])[1:] ** 2
    carriers = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    return np.minimum(carriers - 1, len(design) - design.shape[1] - 1)


def least_squares(evidence: Evidence, design: Array) -> Effects:
    """Regress trials on a design."""
    (estimates, covariance), dof = regress(evidence, design), degrees_of_freedom(design)
    return Effects(estimates=estimates, se=np.sqrt(np.diag(covariance)), dof=dof)


def effects_table(
    names: Any, effects: Effects, scale: tuple[float, float] = (1.0, 0.0)
) -> pd.DataFrame:
    """Add intervals and tests to effects, except those without an error.

    The effects are multiplied by a ``scale`` with a relative error. That cannot make an effect
    zero, so the interval still excludes zero where the test does (Fieller).
    """
    if (untestable := ~(effects.se > 0)).any():
        warn(
            f"Too few values carry the effect of {listing(np.array(names)[untestable])} to test "
            "it, so it has no error and no p value. Merge rare levels, or leave it out."
        )
    estimates = scale[0] * effects.estimates
    se = scale[0] * np.where(untestable, np.nan, effects.se)
    t, size, loose = stats.t(np.fmax(effects.dof, 1)), abs(estimates), 1.96 * scale[1]
    reach = t.ppf(0.975) * se
    near = (size**2 - reach**2) / (
        size + np.sqrt(np.maximum(reach**2 + loose**2 * (size**2 - reach**2), 0)) + 1e-300
    )
    ends = np.where(estimates < 0, -1, 1) * np.array([near, size + np.hypot(reach, loose * size)])
    return pd.DataFrame(
        {
            "estimate": estimates,
            "se": se,
            "ci_low": ends.min(axis=0),
            "ci_high": ends.max(axis=0),
            "p": 2 * t.sf(size / se),
        },
        index=pd.Index(names, name="predictor"),
    )


def check_present(name: str, predictors: Predictors, used: Array, usable: Array) -> None:
    """Refuse a predictor that varies only between the conditions of a contrast."""
    levels, before = (predictors.table[x].nunique() for x in (used, usable))
    if (fixed := (levels < 2) & (before > 1)).any():
        raise ValueError(
            f"{name} is a contrast, so it is present only in its first condition, where "
            f"{listing(levels.index[fixed])} does not vary. To compare the latencies of the two "
            "conditions, name their peak without a contrast."
        )


def trial_effects(
    results: Results, name: str, measure: str, given: Any, omnibus: bool
) -> pd.DataFrame:
    """Regress a measure in the usable trials on the predictors, as the user has ``given`` them."""
    check_name(measure, ["latency", "amplitude"], "measure")
    check_name(omnibus, [False], "omnibus value")
    finding = results.finding(name)
    if measure == "latency" and finding.peak.evidence is None:
        raise ValueError("This method has no likelihood of latency to regress. Use dVCA.")
    if not (finding.is_present or finding.target.contrast):  # a contrast's own test says that
        warn(f"{name} is not told apart from noise, so effects on it mean little. See summary().")
    outcome = Outcome.of(results, name, measure)
    predictors = Predictors.read(given, results.metadata)
    complete = predictors.complete
    used = complete & outcome.present
    check_present(name, predictors, used, complete & outcome.usable)
    design = predictors.select(used).design()
    evidence, scale = outcome.evidence, (1.0, 0.0)
    if outcome.scores is not None and outcome.labels is not None:
        # The matched filter gives the test, and the channel alone its unit.
        evidence = Evidence.of_values(outcome.scores[0])
        either = outcome.usable & (outcome.labels != 0)
        first = outcome.labels[either, None] / 2
        scale = calibrate(
            *(least_squares(x.select(either), first) for x in (outcome.evidence, evidence))
        )
    effects = least_squares(evidence.select(used), design.to_numpy())
    effects = replace(effects, se=np.where(effects.dof < MIN_DOF, np.nan, effects.se))
    result = effects_table(design.columns, effects, scale)
    result.attrs = {
        "n_trials": int(used.sum()),
        "n_nan": int((~complete).sum()),
        "n_flagged": int((complete & ~outcome.usable).sum()),
    }
    logger.info(
        "Regression on {n_trials} trials; left out {n_nan} with a NaN predictor and "
        "{n_flagged} flagged as artifact or missing".format(**result.attrs)
    )
    return result
