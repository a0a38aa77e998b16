"""Predictors as users give them, as a design matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._core import Array
from .._messages import warn
from .expressions import COLUMN, Evaluator, Variable
from .formula import Coded, Formula, encode
from .tables import per_trial

OTHER_UNIT = 100  # a ratio of sizes and spreads between subjects that only their units explain
COLLINEAR = 1e-8  # the share of a column's size below which what the others leave is rounding error


@dataclass(frozen=True)
class Predictors:
    """A formula, and the values of its factors in each trial."""

    parsed: Formula
    variables: dict[Any, Variable]  # of each factor
    table: pd.DataFrame  # the columns and lags that they come from, with NaN where one is missing

    @classmethod
    def read(
        cls, predictors: Any, metadata: pd.DataFrame, recordings: Array | None = None
    ) -> "Predictors":
        """Take names of ``metadata`` columns, a formula of them, or values for each row.

        ``recordings``, of shape (n_rows,), says whose each row is, so that ``lag`` stays in one.
        """
        table = metadata
        if isinstance(predictors, pd.Series):
            predictors = {"predictor" if predictors.name is None else predictors.name: predictors}
        if isinstance(predictors, Mapping | pd.DataFrame):
            columns = {
                name: per_trial(predictors[name], metadata.index, f"predictor {name!r}")
                for name in predictors
            }
            table = pd.DataFrame(columns)
            predictors = list(columns)
        elif not is_formula_or_names(predictors):
            raise TypeError(
                "predictors must be a formula, a list of metadata columns, or a dict or "
                "DataFrame of arrays."
            )
        evaluator = Evaluator(table, recordings)
        result = cls.evaluate(Formula.parse(predictors, list(table)), evaluator)
        for name in evaluator.columns:
            if f"{name}_sd" in metadata and str(name).endswith(("_latency", "_amplitude")):
                warn(
                    f"Predictor {name!r} is itself an estimate. It is shrunk, and shares its "
                    "errors with the other components, so its effect and p value are not valid."
                )
        return result

    @classmethod
    def evaluate(cls, formula: Formula, evaluator: Evaluator) -> "Predictors":
        """Evaluate each factor of a formula in every row of the evaluator's table."""
        variables = {}
        for label in formula.factors:
            if label not in formula.expressions:
                variables[label] = evaluator.column(label)
                continue
            try:
                with np.errstate(all="ignore"):
                    variables[label] = evaluator.expression(formula.expressions[label])
            except Exception as error:  # the user's Python may raise anything
                if str(error).startswith(f"There is no {COLUMN}"):
                    raise
                raise ValueError(
                    f"The formula {formula.text!r} cannot be evaluated: {label} gave "
                    f"{type(error).__name__}: {error}"
                ) from None
        inputs = {name: variable.masked for name, variable in evaluator.inputs.items()}
        return cls(formula, variables, pd.DataFrame(inputs, range(len(evaluator.table))))

    @property
    def formula(self) -> str | None:
        """The text of the formula, or None for a plain list of columns."""
        return self.parsed.text

    @property
    def complete(self) -> Array:
        """The rows that lack no value."""
        return ~np.any([variable.missing for variable in self.variables.values()], axis=0)

    @property
    def levels(self) -> dict[Any, pd.Index]:
        """The levels that occur, for each categorical factor."""
        return {label: x.levels for label, x in self.variables.items() if x.is_categorical}

    def select(self, mask: Array) -> "Predictors":
        """Keep the rows where ``mask`` is true."""
        variables = {label: variable.take(mask) for label, variable in self.variables.items()}
        return replace(self, variables=variables, table=self.table[mask].reset_index(drop=True))

    def with_levels(self, levels: Mapping[Any, pd.Index]) -> "Predictors":
        """Fix the levels of the categorical factors. A row with another level is incomplete."""
        fixed = {label: self.variables[label].with_levels(x) for label, x in levels.items()}
        return replace(self, variables=self.variables | fixed)

    def coded(self) -> Coded:
        """Code the rows, which must be complete, with a column for each declared level."""
        return encode(self.parsed, self.variables, len(self.table))

    def check_units(self, owners: Array, labels: list[Any]) -> None:
        """Refuse a number that is in another unit in some of the subjects ``labels[owners]``."""
        for name, values in self.table.select_dtypes("number").items():
            magnitudes = values.abs().where(values != 0)
            sizes = magnitudes.groupby(owners).agg(["median", "std"])
            sizes = sizes[sizes["std"] > 0]
            if len(sizes) and (sizes.max() > OTHER_UNIT * sizes.min()).all():
                low = sizes["median"].idxmin()
                high = sizes["median"].idxmax()
                raise ValueError(
                    f"Predictor {name!r} is about {sizes['median'][low]:.3g} in subject "
                    f"{labels[low]!r} and {sizes['median'][high]:.3g} in {labels[high]!r}, as if "
                    "in different units. Bring all subjects to one unit."
                )

    def design(self, rows: str = "trials") -> pd.DataFrame:
        """Code complete rows as numbers, with no constant, and refuse what cannot be estimated.

        Each category is compared with the first that occurs. ``rows`` says what a row is:
        "trials" or "subjects".
        """
        counts = dict(self.table.nunique()) | {name: len(x) for name, x in self.levels.items()}
        for name, count in counts.items():
            if count < 2:
                raise ValueError(
                    f"Predictor {name!r} does not vary over the usable {rows}. Leave it out."
                )
        coded = self.with_levels(self.levels).coded()
        check_finite(coded)
        n_rows, n_effects = coded.matrix.shape
        if n_rows < n_effects + (4 if rows == "trials" else 2):
            raise ValueError(
                f"{n_rows} usable {rows} are too few for {n_effects} effects. Use fewer predictors."
            )
        matrix = pd.DataFrame(coded.matrix, columns=pd.Index(coded.names, tupleize_cols=False))
        standard = ((matrix - matrix.mean()) / matrix.std()).fillna(0)
        if np.linalg.matrix_rank(standard, rtol=COLLINEAR) < n_effects:
            raise ValueError(f"The predictors {listing(matrix)} are collinear. Leave one out.")
        return matrix

    def terms(self) -> dict[Any, Array]:
        """Return, for each term by its name, the positions of its columns in `design`."""
        owners = self.with_levels(self.levels).coded().terms
        names = self.parsed.term_names
        return {name: np.flatnonzero(owners == index) for index, name in enumerate(names)}


def is_formula_or_names(value: Any) -> bool:
    """Tell whether a value is text, or a list of what could name columns."""
    if isinstance(value, list | tuple):
        return all(np.isscalar(name) for name in value)
    return isinstance(value, str)


def check_finite(coded: Coded) -> None:
    """Refuse a term that is not a number where its inputs are, as the logarithm of zero."""
    finite = np.isfinite(coded.matrix).all(axis=0)
    if not finite.all():
        names = [coded.names[column] for column in np.flatnonzero(~finite)]
        raise ValueError(
            f"The term {listing(names)} is not finite in every trial. Set those trials to NaN."
        )
