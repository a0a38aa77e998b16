"""The option ``design``: predictors as orthonormal columns, for fitted trials and for new ones."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_name, listing
from .._core import Array
from .._messages import warn
from .expressions import FUNCTIONS, Evaluator, with_levels
from .formula import Formula
from .predictors import COLLINEAR, Predictors, check_finite, is_formula_or_names
from .tables import per_trial

# Noise and variation are learned from what the design leaves, so it must leave some of the trials.
# Two trials for each level leave half, and pass.
SPARE_SHARE = 0.25
SPARE_TRIALS = 3
ROUNDING = 1e-13  # a column whose SD is below this share of its size is constant

# What a design may hold. Each function of numpy works on one row at a time, and so on new trials.
SYNTAX = (
    *(ast.Name, ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Load, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
NUMPY = """
    abs absolute sign sqrt cbrt square power reciprocal exp exp2 expm1 log log2 log10 log1p
    sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh hypot
    deg2rad rad2deg radians degrees floor ceil round rint trunc mod minimum maximum clip where isin
    logical_and logical_or logical_not logical_xor pi e
"""
CONTRASTS = "treatment sum helmert diff poly SAS custom"
ATTRIBUTES = {f"np.{x}" for x in NUMPY.split()} | {f"contr.{x}" for x in CONTRASTS.split()}


@dataclass(frozen=True)
class Design:
    """A formula, and all that is needed to code any trial as the fitted ones were.

    Over the fitted trials, the columns have mean 0 and mean square 1, and are orthogonal. Each is
    what a column of the formula adds to those before it.
    """

    terms: Array  # (n_columns,), the index in `term_names` of each column's term
    predictors: str | list[Any]  # as the user gave them
    table: pd.DataFrame  # the columns that they read, from which transforms learn their state
    used: Array  # (n_rows,), the rows of that table that were fitted and have all predictors
    centre: Array  # (n_coded,), the mean of each of the formula's own columns
    weights: Array  # (n_coded, n_columns), which make those orthonormal once they are centred

    @classmethod
    def fit(cls, design: Any, table: pd.DataFrame, used: Array) -> "Design":
        """Learn the coding of a formula, or of a list of columns, from the ``used`` rows.

        ``used`` is a mask of shape (n_rows,). Columns that are constant or collinear over those
        rows are dropped, so that there may be none.
        """
        if not is_formula_or_names(design):
            raise TypeError(
                "design must be a formula, as in 'condition + rt', or a list of metadata columns. "
                "Put other values in epochs.metadata first."
            )
        evaluator = Evaluator(table)
        predictors = Predictors.evaluate(safe_formula(design, table), evaluator)
        check_not_estimates(list(evaluator.columns), table)
        used = np.asarray(used, bool) & predictors.complete
        fitted = predictors.select(used)
        if used.any():
            for levels in fitted.levels.values():  # before a huge matrix is built
                check_spare_trials(design, len(levels) - 1, used.sum())
            coded = fitted.with_levels(fitted.levels).coded()
            check_finite(coded)
            centre = coded.matrix.mean(axis=0)
            weights, kept = orthonormal_weights(coded.matrix)
            check_spare_trials(design, len(kept), used.sum())
            terms = coded.terms[kept]
        else:
            warn(f"No usable trial has all predictors of the design {design!r}, so it is not used.")
            centre = np.zeros(0)
            weights = np.zeros((0, 0))
            terms = np.zeros(0, int)
        return cls(
            terms=terms,
            predictors=design if isinstance(design, str) else list(design),
            table=pd.DataFrame(evaluator.columns, range(len(table))),
            used=used,
            centre=centre,
            weights=weights,
        )

    @property
    def term_names(self) -> list[Any]:
        """The name of each of the formula's terms, also of those that have no column."""
        return safe_formula(self.predictors, self.table).term_names

    def matrix(self, table: pd.DataFrame) -> Array:
        """Code the rows of any table, as an array of shape (n_rows, n_columns).

        A row with a missing value, or with a level that no fitted trial had, is all NaN.
        """
        if absent := [name for name in self.table if name not in table]:
            warn(
                f"These Epochs have no metadata column {listing(map(repr, absent))}, which the "
                "design needs, so their trials are estimated as without a design."
            )
            return np.full((len(table), len(self.terms)), np.nan)
        columns = {name: conform(table[name], known) for name, known in self.table.items()}
        return self._code(pd.DataFrame(columns, range(len(table))))[0]

    def row(self, values: Mapping[Any, Any]) -> Array:
        """Code one value of each predictor, as an array of shape (n_columns,).

        An earlier trial's value is given under its text in the formula, as ``"lag(cue)"``.
        """
        inputs = {name: variable.masked for name, variable in self._fitted()[1].inputs.items()}
        if not isinstance(values, Mapping | pd.Series):
            raise TypeError(f"Give a dict with a value for {listing(map(repr, inputs))}.")
        values = dict(values)
        for name in values:
            check_name(name, list(inputs), "predictor")
        columns = {}
        for name, known in inputs.items():
            if name not in values:
                raise ValueError(f"The design needs a value for {name!r}. Add it.")
            if pd.api.types.is_list_like(values[name]) and not isinstance(values[name], tuple):
                raise ValueError(f"Give one value for {name!r}, not several.")
            known = self.table.get(name, known)
            columns[name] = conform(pd.Series([values[name]], name=name), known)
            if columns[name].isna().all():
                raise ValueError(unseen(name, values[name], known[self.used]))
        matrix, coded = self._code(pd.DataFrame(columns, range(1)))
        if not coded[0]:
            seen = {name: known[self.used] for name, known in inputs.items()}
            for name, known in seen.items():
                if not pd.api.types.is_numeric_dtype(known) and not known.isin(columns[name]).any():
                    raise ValueError(unseen(name, values[name], known))
            raise ValueError(
                f"The design {self.predictors!r} has no value at {values}: that is a level that no "
                "fitted trial has, or outside the range of a term. Choose values that were fitted."
            )
        return matrix[0]

    def _fitted(self) -> tuple[Predictors, Evaluator]:
        """Evaluate the fitted table again, which gives the levels and the transforms' states."""
        evaluator = Evaluator(self.table)
        predictors = Predictors.evaluate(safe_formula(self.predictors, self.table), evaluator)
        return predictors.select(self.used), evaluator

    def _code(self, table: pd.DataFrame) -> tuple[Array, Array]:
        """Return the matrix of a table of conformed columns, and the mask of its known rows."""
        matrix = np.full((len(table), len(self.terms)), np.nan)
        if not self.used.any() or not len(table):
            return matrix, np.ones(len(table), bool)
        fitted, evaluator = self._fitted()
        # Whatever passed the check for safety as a column's name must be a column here too.
        table = table.reindex(columns=list(dict.fromkeys([*self.table, *table])))
        predictors = Predictors.evaluate(fitted.parsed, Evaluator(table, states=evaluator.states))
        predictors = predictors.with_levels(fitted.levels)
        known = predictors.complete
        for variable in predictors.variables.values():
            if not variable.is_categorical:
                numbers = variable.values.to_numpy(float).reshape(len(table), -1)
                known &= np.isfinite(numbers).all(axis=1)
        if known.any():
            matrix[known] = (predictors.select(known).coded().matrix - self.centre) @ self.weights
        return matrix, known


def safe_formula(design: Any, table: pd.DataFrame) -> Formula:
    """Parse a design, and refuse one that could do more than calculate.

    A design is stored in model files, and evaluated by ``apply``. So this check is all that stands
    between a stranger's file and the interpreter, and it is made before every evaluation.
    """
    formula = Formula.parse(design, list(table))
    for label, tree in formula.expressions.items():
        if (node := forbidden(tree, table)) is not None:
            raise ValueError(
                f"The term {label!r} of the design holds {ast.unparse(node)!r}. A design is saved "
                "with its model and must not run code, so it may hold only columns, constants, "
                "arithmetic, comparisons, formulaic's transforms such as C, center, bs and lag, "
                "and numpy's plain maths functions such as np.log. Compute anything else as a "
                "metadata column first."
            )
    return formula


def forbidden(node: ast.AST, table: pd.DataFrame) -> ast.AST | None:
    """Return the first part of a syntax tree that a design may not hold, if there is one."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Attribute):
        text = ast.unparse(node)
        return None if text in ATTRIBUTES or text in table else node
    if isinstance(node, ast.Call):
        function = ast.unparse(node.func)
        named = isinstance(node.func, ast.Name) and function in FUNCTIONS
        if not named and not (isinstance(node.func, ast.Attribute) and function in ATTRIBUTES):
            return node
        children = [*node.args, *node.keywords]
    elif isinstance(node, ast.Name):
        if node.id not in FUNCTIONS:
            check_name(node.id, list(table), "metadata column")
    elif (
        isinstance(node, ast.keyword) and (node.arg is None or node.arg.startswith("_"))
    ) or not isinstance(node, SYNTAX):
        return node
    found = (forbidden(child, table) for child in children)
    return next((child for child in found if child is not None), None)


def check_not_estimates(names: list[Any], table: pd.DataFrame) -> None:
    """Refuse a column that an earlier fit wrote."""
    suffix = "_amplitude_sd"
    components = [str(x).removesuffix(suffix) for x in table if str(x).endswith(suffix)]
    ours = tuple(f"{x}_{key}" for x in components for key in ("latency", "amplitude", "quality"))
    if estimates := [name for name in names if str(name).startswith(ours)]:
        raise ValueError(
            f"The design uses {listing(map(repr, estimates))}, which was estimated from these "
            "trials. Their noise would then pass for an effect. Use only predictors that were "
            "recorded apart from the signal, such as the condition or the reaction time."
        )


def check_spare_trials(design: Any, n_columns: int, n_trials: int) -> None:
    """Refuse a design that could fit nearly every trial by itself."""
    n_spare = n_trials - n_columns - 1
    if n_columns and n_spare < max(SPARE_TRIALS, SPARE_SHARE * n_trials):
        raise ValueError(
            f"{n_trials} usable trials are too few for the {n_columns} columns of the design "
            f"{design!r}. Use fewer predictors or merge levels. A column of text gets one column "
            "for each of its values, so leave out any that names single trials."
        )


def orthonormal_weights(matrix: Array) -> tuple[Array, Array]:
    """Orthonormalize the centred columns of a matrix in their order, by Gram and Schmidt.

    Returns
    -------
    weights : ndarray, shape (n_columns, n_kept)
        The centred matrix times these has orthogonal columns of mean square 1.
    kept : ndarray of int, shape (n_kept,)
        The columns that add something to those before them.
    """
    n_rows, n_columns = matrix.shape
    centred = matrix - matrix.mean(axis=0)
    basis = np.zeros((min(n_rows, n_columns), n_rows))
    weights = np.zeros((len(basis), n_columns))
    kept: list[int] = []
    for index, column in enumerate(centred.T):
        earlier = slice(len(kept))
        remainder = column
        combination = np.eye(1, n_columns, index)[0]
        for _ in range(2):  # the second pass removes the rounding error of the first
            overlaps = basis[earlier] @ remainder / n_rows
            remainder = remainder - overlaps @ basis[earlier]
            combination = combination - overlaps @ weights[earlier]
        size = remainder.std()
        if size > max(COLLINEAR * column.std(), ROUNDING * abs(matrix[:, index]).max()):
            basis[len(kept)] = remainder / size
            weights[len(kept)] = combination / size
            kept.append(index)
    return weights[: len(kept)].T, np.array(kept, int)


def conform(values: pd.Series, known: pd.Series) -> pd.Series:
    """Give a new column the type of the fitted one, with NaN for a value that it cannot hold.

    Types change as Epochs are saved or joined: categories become text, and integers floats.
    """
    values = per_trial(values, values.index, f"predictor {values.name!r}")
    if isinstance(known.dtype, pd.CategoricalDtype):
        levels = known.cat.categories
        by_value = with_levels(values, levels, known.cat.ordered)
        by_text = {str(level): level for level in levels}
        renamed = values.astype(object).map(str).map(by_text).mask(values.isna())
        return by_value.fillna(with_levels(renamed, levels, known.cat.ordered))
    if pd.api.types.infer_dtype(known) == "boolean":
        return values.astype(object).map({True: True, False: False}).astype("boolean")
    if pd.api.types.is_numeric_dtype(known):
        numbers = pd.to_numeric(values.astype(object), errors="coerce").astype(float)
        numbers = numbers.where(np.isfinite(numbers))
        is_whole = (numbers.dropna() % 1 == 0).all() and numbers.abs().fillna(0).max() < 2**53
        whole_before = pd.api.types.is_integer_dtype(known)
        return numbers.astype("Int64") if whole_before and is_whole else numbers
    return values.where(values.isin(known.dropna()))


def unseen(name: Any, value: Any, known: pd.Series) -> str:
    """Say that no fitted trial has a value of a predictor, and which they have."""
    is_number = pd.api.types.is_numeric_dtype(known) and known.dtype != bool
    choices = listing(map(repr, known.dropna().drop_duplicates().tolist()))
    remedy = "Give a finite number." if is_number else f"Choose from: {choices}."
    return f"No fitted trial has the value {value!r} of {name!r}. {remedy}"
