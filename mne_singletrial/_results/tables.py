"""Tables of effects: a row for each column of a design, or a joint test of each term."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._checks import listing
from .._core import Array
from .._core.statistics.reconcile import ALPHA, Reconciled, Regression
from .._messages import warn


@dataclass(frozen=True, kw_only=True)
class Term:
    """One term of a formula, with the regression and the values that give its effects."""

    name: Any
    labels: list[Any]  # of its columns
    columns: Array  # their positions in the design of the regression
    regression: Regression
    design: Array  # (n_rows, n_effects), that design
    outcome: Reconciled

    def systematic_errors(self) -> Array:
        """Return the SD of each effect's error that no number of subjects averages out.

        It is the effect on the bias that noise may have given the values. All that is known of that
        bias is its size, which serves as its SD. The errors (n_columns,) have one cause, so they
        keep their signs.
        """
        if self.outcome.bias is None:
            return np.zeros(len(self.columns))
        return self.regression.effects(self.outcome.bias).estimates[self.columns]


def effects_table(terms: list[Term], omnibus: bool) -> pd.DataFrame:
    """Return the table that ``regress`` gives, and name the rows that cannot be tested."""
    rows = {}
    for term in terms:
        rows.update(omnibus_row(term) if omnibus else effect_rows(term))
    index = pd.Index(list(rows), name="predictor", tupleize_cols=False)
    table = pd.DataFrame(list(rows.values()), index, dtype=float)
    if len(untestable := table.index[table["p"].isna()]):
        warn(
            f"Too few values carry the effect of {listing(untestable)} to test it, so it has no "
            "error and no p value. Merge rare levels, or leave it out."
        )
    return table


def omnibus_row(term: Term) -> dict[Any, dict[str, float]]:
    """Return the test that all of a term's effects are zero, under its name."""
    values, columns = term.outcome.values, term.columns
    effects = term.regression.effects(values)
    if not np.all(effects.se[columns] > 0):
        return {term.name: {"F": np.nan, "df1": len(columns), "df2": np.nan, "p": np.nan}}
    test = term.regression.joint_test(columns, values)
    statistic = test.statistic
    if statistic > 0 and (errors := term.systematic_errors()).any():
        statistic *= share_left(term, effects.estimates[columns], errors)
    p = stats.f.sf(statistic, test.df_num, test.df_den)
    return {term.name: {"F": statistic, "df1": test.df_num, "df2": test.df_den, "p": p}}


def share_left(term: Term, estimates: Array, errors: Array) -> float:
    """Return the share of a term's Wald statistic that is left with its systematic ``errors``.

    These add ``b b'`` to the covariance V of the ``estimates`` e. By Sherman and Morrison, the
    statistic ``e' V⁻¹ e`` then falls by ``(e' V⁻¹ b)² / (1 + b' V⁻¹ b)``.
    """
    design = term.design[:, term.columns]
    without = term.outcome.values - design @ estimates

    def statistic(effects: Array) -> float:
        test = term.regression.joint_test(term.columns, without + design @ effects)
        dof = test.df_den + test.df_num - 1
        return test.statistic * test.df_num * dof / test.df_den  # Hotelling's T² from its F

    across = (statistic(estimates + errors) - statistic(estimates - errors)) / 4
    return 1 - across**2 / (1 + statistic(errors)) / statistic(estimates)


def effect_rows(term: Term) -> dict[Any, dict[str, float]]:
    """Return the estimate, error, interval and test of each of a term's columns, by its label."""
    effects = term.regression.effects(term.outcome.values)
    rows = {}
    systematic = term.systematic_errors()
    for label, column, error in zip(term.labels, term.columns, systematic, strict=True):
        estimate = effects.estimates[column]
        se = np.hypot(effects.se[column], error) if effects.se[column] > 0 else np.nan
        dof = np.fmax(effects.dof[column], 1)
        half_width = stats.t.isf(ALPHA / 2, dof) * se
        low, high = interval(estimate, half_width, term.outcome.scale_error)
        p = 2 * stats.t.sf(abs(estimate) / se, dof)
        rows[label] = {"estimate": estimate, "se": se, "ci_low": low, "ci_high": high, "p": p}
    return rows


def interval(estimate: float, half_width: float, scale_error: float) -> tuple[float, float]:
    """Widen ``estimate ± half_width`` for an uncertain factor, with relative SD ``scale_error``.

    A factor cannot make an effect zero. So the end near zero is the ``x`` that solves
    ``(|estimate| - x)² = half_width² + (z scale_error x)²``, as in Fieller's interval, and the
    interval excludes zero exactly where the test does. The far end adds the two errors.
    """
    size = abs(estimate)
    relative = stats.norm.isf(ALPHA / 2) * scale_error
    excess = size**2 - half_width**2
    near = size - half_width
    if excess > 0:
        near = excess / (size + np.sqrt(half_width**2 + relative**2 * excess))
    far = size + np.hypot(half_width, relative * size)
    return (-far, -near) if estimate < 0 else (near, far)
