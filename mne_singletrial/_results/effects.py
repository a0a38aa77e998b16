"""Effects of predictors on one recording's trials."""

from typing import Any

import pandas as pd
from mne.utils import logger

from .._checks import check_name, listing
from .._core import Array
from .._core.problem import Finding
from .._core.statistics.reconcile import Values, calibrate, reconcile
from .._core.statistics.regression import LeastSquares, orthonormal_basis
from .._io.predictors import Predictors
from .._messages import warn
from .record import Results
from .tables import Term, effects_table
from .values import amplitudes, filter_scores, report_unlabelled, shared_errors, trial_values


def trial_effects(
    results: Results, name: str, measure: str, given: Any, omnibus: bool
) -> pd.DataFrame:
    """Regress a measure in the usable trials on the predictors, as the user has ``given`` them."""
    check_name(measure, ["latency", "amplitude"], "measure")
    check_name(omnibus, [True, False], "omnibus value")
    finding = results.finding(name)
    report_unlabelled(finding, name)
    if finding.is_lost:
        warn(f"{name} is not told apart from noise, so effects on it mean little. See summary().")

    predictors = Predictors.read(given, results.metadata)
    complete = predictors.complete
    used = complete & finding.having(measure)
    check_present(name, predictors, used, complete & finding.usable[measure])
    predictors = predictors.select(used)
    coded = predictors.design()
    design = coded.to_numpy()

    if finding.is_difference(measure):
        values = contrast_values(finding, used)
    else:
        values = Values(plain=trial_values(finding, measure, used, orthonormal_basis(design)))
    regression = LeastSquares(design)
    with_shared = LeastSquares(design, shared_errors(finding, measure)[used])
    terms = [
        Term(
            name=term,
            labels=list(coded.columns[columns]),
            columns=columns,
            regression=with_shared,
            design=design,
            outcome=reconcile(values, regression, design, columns),
        )
        for term, columns in predictors.terms().items()
    ]
    table = effects_table(terms, omnibus)
    table.attrs = {
        "n_trials": int(used.sum()),
        "n_nan": int((~complete).sum()),
        "n_flagged": int((complete & ~finding.usable[measure]).sum()),
    }
    logger.info(
        "Regression on {n_trials} trials; left out {n_nan} with a NaN predictor and "
        "{n_flagged} flagged as artifact or missing".format(**table.attrs)
    )
    return table


def contrast_values(finding: Finding, used: Array) -> Values:
    """Return a contrast's amplitudes in the ``used`` trials: at the channel, and from its filter.

    The filter is calibrated on all usable trials of the two conditions.
    """
    plain = amplitudes(finding)
    either = finding.usable["amplitude"] & (finding.labels != 0)
    if len(set(finding.labels[either])) < 2:
        return Values(plain=plain[used])
    regression = LeastSquares(finding.labels[either, None] / 2)
    values = calibrate(plain, filter_scores(finding, in_study=False), regression, either)
    sharp = None if values.sharp is None else values.sharp[used]
    return Values(plain=plain[used], sharp=sharp, scale_error=values.scale_error)


def check_present(name: str, predictors: Predictors, used: Array, usable: Array) -> None:
    """Refuse a predictor that varies among the ``usable`` trials, but not in those ``used``.

    That happens with the conditions of a contrast, whose latency exists only in the first.
    """
    n_used_levels = predictors.table[used].nunique()
    n_usable_levels = predictors.table[usable].nunique()
    fixed = (n_used_levels < 2) & (n_usable_levels > 1)
    if fixed.any():
        raise ValueError(
            f"{name} is a contrast, so it is present only in its first condition, where "
            f"{listing(fixed.index[fixed])} does not vary. To compare the latencies of the two "
            "conditions, name their peak without a contrast."
        )
