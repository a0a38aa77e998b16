"""The values of a formula's factors, in every row of a table.

Factors are evaluated before any row is left out, so ``lag(cue)`` is the cue of the row before, also
if that trial has an artefact. Python alone would call ``NaN > 0.5`` false, so each value carries a
mask of the rows in which something that it was computed from is missing.
"""

import ast
import builtins
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns

from .._checks import check_name
from .._core import Array
from .tables import per_trial

COLUMN = "metadata column"


def categorical(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    """Stand for formulaic's ``C``, but take a value outside ``levels`` as missing."""
    values = pd.Series(data)
    if levels is not None:
        values = with_levels(values, pd.Index(list(levels), tupleize_cols=False))
    return TRANSFORMS["C"](values, contrasts, **options)


def with_levels(values: pd.Series, levels: pd.Index, ordered: bool = False) -> pd.Series:
    """Return values as categories, with NaN for those that are not among ``levels``."""
    codes = levels.astype(object).get_indexer(values.astype(object))
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered))


def summand(values: Any) -> Any:
    """Make truth values add up as 0 and 1, where numpy would take their sum for "or"."""
    return 1 * values if pd.api.types.is_bool_dtype(np.asarray(values)) else values


FUNCTIONS = TRANSFORMS | {"C": categorical, "sqrt": np.sqrt, "abs": np.abs}
# These learn something from the rows that they first see, such as a mean or the knots of a spline.
STATEFUL = {
    name: TRANSFORMS[name] for name in ("center", "scale", "standardize", "poly", "cc", "cr", "cs")
} | {"bs": partial(TRANSFORMS["bs"], extrapolation="na")}


@dataclass(frozen=True)
class Variable:
    """The values of a column or of an expression."""

    values: pd.Series | pd.DataFrame  # (n_rows,), or (n_rows, n_columns) as for a spline
    missing: Array  # (n_rows,), where the values mean nothing
    coding: Any = None  # formulaic's note of how to code them, as from ``C(x, Sum)``

    @classmethod
    def of_column(cls, values: pd.Series) -> "Variable":
        """Take a column, with numbers at full width so that arithmetic cannot overflow."""
        missing = values.isna().to_numpy()
        if isinstance(values.dtype, pd.CategoricalDtype):
            return cls(values, missing)
        if pd.api.types.infer_dtype(values) == "boolean":
            return cls(values.astype("boolean").fillna(False).astype(bool), missing)
        if pd.api.types.is_integer_dtype(values):
            return cls(pd.Series(values.to_numpy(np.int64, na_value=0)), missing)
        if pd.api.types.is_numeric_dtype(values):
            numbers = pd.Series(values.to_numpy(float, na_value=np.nan))
            missing = ~np.isfinite(numbers.to_numpy())
            return cls(numbers.mask(missing), missing)
        if values.dtype.kind != "M":
            values = values.astype(object).mask(missing, np.nan)
        return cls(values, missing)

    @classmethod
    def of_result(cls, result: Any, missing: Array) -> "Variable":
        """Take what an expression gave, from inputs that are ``missing`` in some rows."""
        coding = getattr(result, "__formulaic_metadata__", None)
        columns = as_columns(result)
        columns = getattr(columns, "__wrapped__", columns)
        index = pd.RangeIndex(len(missing))
        if isinstance(columns, dict):
            arrays = {key: np.asarray(x, float) for key, x in columns.items()}
            return cls(pd.DataFrame(arrays, index), missing, coding)
        variable = cls(pd.Series(columns, index).infer_objects(), missing, coding)
        if variable.is_categorical:
            return replace(variable, missing=missing | variable.values.isna().to_numpy())
        return variable

    @property
    def is_categorical(self) -> bool:
        """Whether the values are levels, and not numbers."""
        if self.coding is not None and self.coding.kind.value == "categorical":
            return True
        return self.values.ndim == 1 and not pd.api.types.is_numeric_dtype(self.values)

    @property
    def levels(self) -> pd.Index:
        """The values that occur: in the order of their categories, or else sorted."""
        present = self.values[~self.missing].astype("category")
        return present.cat.remove_unused_categories().cat.categories

    @property
    def masked(self) -> pd.Series:
        """The values, with NaN where they are missing."""
        if self.values.ndim == 2:  # the first column stands for all
            return self.values.iloc[:, 0].mask(self.missing)
        values = self.values.astype(float) if self.values.dtype == bool else self.values
        return values.mask(self.missing)

    def take(self, rows: Array) -> "Variable":
        """Keep some rows, given by a mask or by their positions."""
        values = self.values.iloc[rows].reset_index(drop=True)
        return replace(self, values=values, missing=self.missing[rows])

    def with_levels(self, levels: pd.Index) -> "Variable":
        """Fix the levels that get a column. Any other value becomes missing."""
        values = with_levels(self.values, levels)
        return replace(self, values=values, missing=self.missing | values.isna().to_numpy())

    def for_formulaic(self) -> Any:
        """Return the values as formulaic codes them."""
        if not self.is_categorical:
            values = self.values.astype(float)
            values = dict(values.items()) if values.ndim == 2 else values
        else:
            values = self.values.astype("category")
            levels = values.cat.categories
            names = [str(level) for level in levels]
            if len(set(names)) < len(names):  # as for 1 and "1"
                values = values.cat.rename_categories([repr(level) for level in levels])
            elif self.coding is None:  # a contrast may name a level, which must then keep its type
                values = values.cat.rename_categories(names)
        return values if self.coding is None else FactorValues(values, metadata=self.coding)


@dataclass
class Evaluator:
    """Evaluates factors on one table, and notes what they read."""

    table: pd.DataFrame
    recordings: Array | None = None  # (n_rows,); ``lag`` stays within each
    states: dict[str, dict[str, Any]] = field(default_factory=dict)  # of the STATEFUL calls
    columns: dict[Any, pd.Series] = field(default_factory=dict)  # those that were read
    # What a row's factors are computed from: its own columns, and the results of ``lag``.
    inputs: dict[Any, Variable] = field(default_factory=dict)

    def column(self, name: Any) -> Variable:
        """Read a column."""
        check_name(name, list(self.table), COLUMN)
        self.columns[name] = per_trial(self.table[name], self.table.index, f"predictor {name!r}")
        self.inputs[name] = Variable.of_column(self.columns[name])
        return self.inputs[name]

    def expression(self, node: ast.expr) -> Variable:
        """Evaluate a syntax tree. It runs as Python."""
        if (variable := self.special(node)) is not None:
            return variable
        result, missing = self.run(node)
        return Variable.of_result(result, missing)

    def special(self, node: ast.AST) -> Variable | None:
        """Evaluate a column, a lag or a stateful transform. Return None for any other node."""
        if not isinstance(node, ast.Name | ast.Attribute | ast.Call):
            return None
        text = ast.unparse(node)
        if text in self.table:
            return self.column(text)
        if isinstance(node, ast.Name) and text not in FUNCTIONS and not hasattr(builtins, text):
            check_name(text, list(self.table), COLUMN)
        if not isinstance(node, ast.Call) or not node.args:
            return None
        function = ast.unparse(node.func)
        if function == "Q":
            return self.column(ast.literal_eval(node.args[0]))
        if function == "lag":
            self.inputs[text] = self.lag(node)
            return self.inputs[text]
        return self.transform(node) if function in STATEFUL else None

    def run(self, node: ast.expr) -> tuple[Any, Array]:
        """Return Python's value of a syntax tree, and the rows in which an input is missing."""
        substitution = Substitution(self)
        tree = substitution.visit(ast.Expression(deepcopy(node)))
        missing = np.zeros(len(self.table), bool)
        scope = FUNCTIONS | {"_summand": summand}
        for name, variable in substitution.variables.items():
            scope[name] = variable.values.copy()
            missing |= variable.missing
        return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), scope), missing

    def options(self, call: ast.Call) -> tuple[list[Any], dict[Any, Any]]:
        """Return the arguments of a call that follow its data, by position and by name."""
        by_position = [self.run(node)[0] for node in call.args[1:]]
        by_name = {keyword.arg: self.run(keyword.value)[0] for keyword in call.keywords}
        return by_position, by_name

    def lag(self, call: ast.Call) -> Variable:
        """Give each row the value of an earlier one of the same recording."""
        # The row's own value is no input: it may be missing while the earlier one is known.
        variable = replace(self, inputs={}).expression(call.args[0])
        by_position, by_name = self.options(call)
        (offset,) = [*by_position, *by_name.values()] or [1]
        rows = pd.Series(np.arange(len(self.table)))
        recordings = np.zeros(len(rows)) if self.recordings is None else self.recordings
        earlier = rows.groupby(recordings).shift(offset)
        lagged = variable.take(earlier.fillna(0).to_numpy(int))
        return replace(lagged, missing=lagged.missing | earlier.isna().to_numpy())

    def transform(self, call: ast.Call) -> Variable:
        """Apply a stateful transform to the rows that have a value."""
        variable = self.expression(call.args[0])
        numbers = variable.values.to_numpy(float)
        finite = np.isfinite(numbers).reshape(len(numbers), -1).all(axis=1)
        rows = np.flatnonzero(finite & ~variable.missing)
        if not len(rows):
            return Variable(pd.Series(np.full(len(numbers), np.nan)), variable.missing)
        by_position, by_name = self.options(call)
        state = self.states.setdefault(ast.unparse(call), {})
        function = STATEFUL[ast.unparse(call.func)]
        result = function(numbers[rows], *by_position, **by_name, _state=state)
        known = Variable.of_result(result, np.zeros(len(rows), bool))
        values = known.values.set_axis(rows).reindex(range(len(numbers)))
        return Variable(values, variable.missing, known.coding)


class Substitution(ast.NodeTransformer):
    """Replaces each part of a tree that `Evaluator.special` evaluates by a name for its values."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.variables: dict[str, Variable] = {}
        self.functions: list[ast.AST] = []

    def visit(self, node: ast.AST) -> Any:
        """Return the node that stands for this one."""
        if node in self.functions:  # a column named "log" does not hide the function
            return node
        if (variable := self.evaluator.special(node)) is not None:
            name = f"_variable_{len(self.variables)}"
            self.variables[name] = variable
            return ast.Name(name, ast.Load())
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            self.functions.append(node.func)
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("np", "contr"):
            self.functions.append(node.value)
        node = self.generic_visit(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            node.left = ast.Call(ast.Name("_summand", ast.Load()), [node.left], [])
        return node
