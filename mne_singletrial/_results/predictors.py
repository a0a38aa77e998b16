"""Predictors as users give them, as a design matrix."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from .._checks import check_name, listing
from .._core import Array
from .._io.tables import per_trial
from .._messages import warn

OPERATORS = re.compile(r"[-+*:/~^(`]")
WORDS = re.compile(r"""`(.*?)`|'.*?'|".*?"|\b(\w+)\b(?!\s*\(|=[^=])""")
OTHER_UNIT = 100  # a ratio of sizes and spreads between subjects that only their units explain


@dataclass(frozen=True)
class Predictors:
    """Variables, with a row for each trial, and the formula that combines them."""

    table: pd.DataFrame
    formula: str | None = None  # None adds them up

    @classmethod
    def read(cls, predictors: Any, metadata: pd.DataFrame) -> "Predictors":
        """Take names of ``metadata`` columns, a formula of them, or values for each row."""
        formula = None
        if isinstance(predictors, pd.Series):
            predictors = {"predictor" if predictors.name is None else predictors.name: predictors}
        if isinstance(predictors, Mapping | pd.DataFrame):
            columns = {name: predictors[name] for name in predictors}
        else:
            names = [predictors] if isinstance(predictors, str) else predictors
            if not isinstance(names, list | tuple) or not all(np.isscalar(name) for name in names):
                raise TypeError(
                    "predictors must be a formula, a list of metadata columns, or a dict or "
                    "DataFrame of arrays."
                )
            if any(name not in metadata and OPERATORS.search(str(name)) for name in names):
                formula = " + ".join(f"`{x}`" if x in metadata else str(x) for x in names)
                names = variables(formula, list(metadata))
            for name in names:
                check_name(name, list(metadata), "metadata column")
            columns = {name: metadata[name] for name in names}
        if not columns:
            raise ValueError("There are no predictors. Name at least one.")
        for name in columns:
            if f"{name}_sd" in metadata and str(name).endswith(("_latency", "_amplitude")):
                warn(
                    f"Predictor {name!r} is itself an estimate. It is shrunk, and shares its "
                    "errors "
                    "with the other components, so its effect and p value are not valid."
                )
        table = pd.DataFrame(
            {
                name: per_trial(x, metadata.index, f"predictor {name!r}")
                for name, x in columns.items()
            }
        )
        return cls(table.mask(table.isin([np.inf, -np.inf])), formula)

    @property
    def complete(self) -> Array:
        """The rows that lack no value."""
        return self.table.notna().all(axis=1).to_numpy()

    def select(self, mask: Array) -> "Predictors":
        """Keep the rows where ``mask`` is true."""
        return replace(self, table=self.table[mask].reset_index(drop=True).infer_objects())

    def check_units(self, owners: Array, labels: list[Any]) -> None:
        """Refuse a number that is in another unit in some of the subjects ``labels[owners]``."""
        for name, values in self.table.select_dtypes("number").items():
            sizes = values.abs().where(values != 0).groupby(owners).agg(["median", "std"])
            sizes = sizes[sizes["std"] > 0]
            if len(sizes) and (sizes.max() > OTHER_UNIT * sizes.min()).all():
                low, high = sizes["median"].idxmin(), sizes["median"].idxmax()
                raise ValueError(
                    f"Predictor {name!r} is about {sizes['median'][low]:.3g} in subject "
                    f"{labels[low]!r} and {sizes['median'][high]:.3g} in {labels[high]!r}, as if "
                    "in different units. Bring all subjects to one unit."
                )

    def design(self, rows: str = "trials") -> pd.DataFrame:
        """Code complete rows as numbers, with no constant. Categories count from their first."""
        data = {}
        for name, values in self.table.items():
            if values.nunique() < 2:
                raise ValueError(
                    f"Predictor {name!r} does not vary over the usable {rows}. Leave it out."
                )
            if pd.api.types.is_numeric_dtype(values):
                whole = pd.api.types.is_integer_dtype(values)  # so that C(x) names levels as given
                data[name] = values.astype(int if whole else float)
            else:
                values = values.astype("category").cat.remove_unused_categories()
                data[name] = values.cat.rename_categories(level_names(values.cat.categories))
        if self.formula:
            matrix = evaluate(self.formula, pd.DataFrame(data))
        else:  # names need not be text
            parts = {name: evaluate("x", pd.DataFrame({"x": x})) for name, x in data.items()}
            matrix = pd.DataFrame(
                {
                    name if key == "x" else f"{name}{key[1:]}": x[key]
                    for name, x in parts.items()
                    for key in x
                }
            )
        if len(matrix) < matrix.shape[1] + (4 if rows == "trials" else 2):
            raise ValueError(
                f"{len(matrix)} usable {rows} are too few for {matrix.shape[1]} effects. Use fewer "
                "predictors."
            )
        standard = ((matrix - matrix.mean()) / matrix.std()).fillna(0)
        if np.linalg.matrix_rank(standard, rtol=1e-8) < matrix.shape[1]:
            raise ValueError(f"The predictors {listing(matrix)} are collinear. Leave one out.")
        return matrix


def level_names(levels: pd.Index) -> list[str]:
    """Name levels by their text, unless two would share it."""
    names = [str(level) for level in levels]
    return names if len(set(names)) == len(names) else [repr(level) for level in levels]


def variables(formula: str, columns: list[Any]) -> list[str]:
    """Give the columns that a formula uses."""
    if re.search(r"\S\s*~|\|", re.sub("`.*?`", "x", formula)):
        raise ValueError(
            f"The formula {formula!r} must hold only the predictors, as in 'a * b + c'. The "
            "outcome is `measure`; subjects are always random, and `items` makes stimuli so."
        )
    try:
        names = {str(x) for x in formulaic.Formula(formula).required_variables}
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula {formula!r} cannot be read: {error}") from None
    # formulaic overlooks the arguments of its own transforms, as in center(rt).
    for quoted, word in WORDS.findall(formula):
        names |= {x for x in (quoted, word) if x in columns}
    return sorted(names, key=formula.find)


def evaluate(formula: str, data: pd.DataFrame) -> pd.DataFrame:
    """Give a formula's design matrix, without its constant."""
    try:
        with np.errstate(all="ignore"):
            matrix = formulaic.model_matrix(formula, data, context={}, na_action="ignore")
    except FormulaicError as error:
        raise ValueError(f"The formula {formula!r} cannot be evaluated: {error}") from None
    if "Intercept" not in matrix:
        raise ValueError(
            f"Effects are differences, so {formula!r} needs its intercept. Remove the 0 or -1."
        )
    matrix = pd.DataFrame(matrix).drop(columns="Intercept").astype(float)
    if bad := [name for name in matrix if not np.isfinite(matrix[name]).all()]:
        raise ValueError(
            f"The term {listing(bad)} is not finite in every trial. Set those trials to NaN."
        )
    return matrix.rename(columns=lambda name: name.replace("[T.", "["))
