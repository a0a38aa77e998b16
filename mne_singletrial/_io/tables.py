"""Values that users give for each trial: matched to the trials, and checked for text."""

from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._core import Array
from .._messages import warn

DURATIONS = timedelta, np.timedelta64
# Numbers written as text are labels, unless they have more distinct values than both of these.
MAX_LABELS = 5
MAX_LABEL_SHARE = 1 / 4  # of the trials


def per_trial(values: Any, index: pd.Index, what: str) -> pd.Series:
    """Return one value for each trial of ``index``, which is the Epochs' selection.

    A pandas input is matched by its own index. One that only counts its rows, and so does not
    cover the selection, is taken in order, as an array is.
    """
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if values.index.is_unique and index.isin(values.index).all():
            values = values.loc[index]
        elif not values.index.equals(pd.RangeIndex(len(values))):
            raise ValueError(
                f"The index of {what} does not match that of the trials' metadata, which is "
                "epochs.selection. Give it that index, or pass an array in the trials' order."
            )
    if np.shape(values) != (len(index),):
        raise ValueError(
            f"{what[0].upper()}{what[1:]} has shape {np.shape(values)}. It needs one value for "
            f"each of the {len(index)} trials."
        )
    return without_text(pd.Series(values).reset_index(drop=True), what)


def without_text(values: pd.Series, what: str) -> pd.Series:
    """Refuse words among measurements, which would turn each number into a category.

    Durations become seconds.
    """
    if values.dtype == object:
        values = values.map(
            lambda x: pd.Timedelta(x).total_seconds() if isinstance(x, DURATIONS) else x
        )
    if values.dtype.kind == "m":
        return values.dt.total_seconds().astype(float)
    if values.dtype.kind == "M":
        return values
    values = values.infer_objects()
    if pd.api.types.is_numeric_dtype(values) or values.dtype == "category":
        return values
    given = values.dropna().astype(object)
    is_text = given.map(lambda x: isinstance(x, str)).astype(bool)
    is_scalar = given.map(np.isscalar).astype(bool)
    numbers = pd.to_numeric(given.where(is_scalar), errors="coerce")
    words = given[is_text & numbers.isna()].unique()
    # Numbers that are themselves text may be labels, as in "1", "2" and "catch".
    has_true_numbers = (numbers.notna() & ~is_text).any()
    max_labels = max(MAX_LABEL_SHARE * len(given), MAX_LABELS)
    measured = has_true_numbers or numbers.nunique() > max_labels
    if measured and len(words):
        raise ValueError(
            f"There is text among the numbers of {what}: {listing(map(repr, words))}. Use NaN "
            "for a missing value, as pandas.to_numeric(..., errors='coerce') does."
        )
    return numbers.reindex(values.index) if measured else values


def seconds(values: pd.Series, what: str) -> Array:
    """Return times as floats, with NaN where there is none."""
    try:
        if values.dtype == "category":
            values = values.astype(values.cat.categories.dtype if values.notna().all() else object)
        values = without_text(values, what)
        if values.dtype.kind == "M":
            raise TypeError("It holds dates: subtract the time of each trial's own event.")
        times = values.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what[0].upper()}{what[1:]} must be numeric, in seconds. {error}"
        ) from None
    return np.where(np.isfinite(times), times, np.nan)


def stack_tables(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Put tables below each other, and keep their categories in order.

    pandas alone turns categories into text as soon as one table lacks a level. They would then be
    sorted by the alphabet, which changes the level that the others are compared with.
    """
    stacked = pd.concat(tables, ignore_index=True)
    for name in stacked.columns[~stacked.columns.duplicated(keep=False)]:
        dtypes = [table[name].dtype for table in tables if name in table]
        declared = [dtype for dtype in dtypes if isinstance(dtype, pd.CategoricalDtype)]
        if not declared:
            continue
        levels = merged_order([list(dtype.categories) for dtype in declared])
        if levels is None:
            levels = list(dict.fromkeys(x for dtype in declared for x in dtype.categories))
            warn(
                f"The subjects order the categories of {name!r} differently, so the order is "
                f"{listing(levels)}. Give all the same categories to choose another."
            )
        values = stacked[name].astype(object)
        undeclared = values[~values.isin(levels)].dropna().unique()
        categories = pd.Index([*levels, *undeclared], tupleize_cols=False)
        ordered = all(dtype.ordered for dtype in declared) and not len(undeclared)
        stacked[name] = pd.Categorical(values, categories, ordered)
    return stacked


def merged_order(orders: list[list[Any]]) -> list[Any] | None:
    """Return an order of all levels that agrees with each given one, or None if they conflict.

    Levels whose order is open are sorted, as pandas sorts those that nobody has ordered.
    """
    merged = []
    while orders := [order for order in orders if order]:
        later = {level for order in orders for level in order[1:]}
        candidates = [order[0] for order in orders if order[0] not in later]
        if not candidates:
            return None
        first = min(candidates, key=lambda x: (0, x) if isinstance(x, Real) else (1, str(x)))
        merged.append(first)
        orders = [order[1:] if order[0] == first else order for order in orders]
    return merged
