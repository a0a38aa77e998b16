"""Fitted objects as plain records, and back. ``doc/files.rst`` describes the result."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from enum import Enum
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._core import Array
from .._messages import keeping_log_level
from . import format_1, format_2, schema
from .container import read_file, write_file
from .values import BUILDERS, parts

INLINE = 12  # values, up to which an array stands in the JSON: a channel's location has this many


class NotStorableError(TypeError):
    """A file cannot hold a value."""


def as_read(value: Any) -> Any:
    """Return a model whose arrays lie in memory as they do after reading it from a file.

    The layout decides the order of sums, so a saved model then gives the same digits.
    """
    if isinstance(value, np.ndarray):
        return np.require(value, requirements="C")
    if type(value) in (list, tuple):
        return type(value)(map(as_read, value))
    if type(value) is dict:
        return {key: as_read(x) for key, x in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{x.name: as_read(getattr(value, x.name)) for x in fields(value)})
    return value


def encode(value: Any, arrays: dict[str, Array], name: str) -> Any:
    """Return ``value`` as JSON can hold it, and put its arrays in ``arrays``, under ``name``."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufcUS":
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):  # JSON has no such numbers
        return {"kind": "float", "text": str(value)}
    if value is None or (isinstance(value, int | float | str) and not isinstance(value, Enum)):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        if value.size <= INLINE and value.dtype.kind != "c" and value.itemsize <= 8:
            values = encode(value.ravel().tolist(), arrays, name)
            return {
                "kind": "array",
                "values": values,
                "shape": value.shape,
                "dtype": value.dtype.name,
            }
        arrays[name] = value
        return {"kind": "array", "name": name}
    if isinstance(value, list | range):
        return [encode(item, arrays, f"{name}.{index}") for index, item in enumerate(value)]
    if isinstance(value, pd.DataFrame):
        for label, column in value.items():
            check_column(label, column)
    record = schema.parts(value) or parts(value)
    if not record:
        raise NotStorableError(
            f"A file cannot hold {value!r}, which is a {type(value).__name__}. Use text, numbers, "
            "dates or tuples of them for labels, and the package's own classes."
        )
    kind, items = record
    encoded = {key: encode(item, arrays, f"{name}.{key}") for key, item in items.items()}
    return {"kind": kind} | encoded


def check_column(label: Any, column: pd.Series) -> None:
    """Refuse a column that would not be read back alike."""
    arrays: dict[str, Array] = {}
    try:
        restored = decode(encode(column, arrays, ""), arrays, build)
        has_same_type = restored.dtype == column.dtype
        has_same_values = restored.dtype == object or restored.equals(column.reset_index(drop=True))
        if not (has_same_type and has_same_values):
            raise NotStorableError(f"Its type, {column.dtype}, would change.")
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise NotStorableError(
            f"The metadata column {label!r} cannot be saved. {error} Convert it, as with "
            "astype(str), or drop it, and fit again."
        ) from None


def decode(
    record: Any, arrays: dict[str, Array], make: Callable[[str, dict[str, Any]], Any]
) -> Any:
    """Return the value that `encode` wrote. ``make`` turns a kind and its parts into an object."""
    if isinstance(record, list):
        return [decode(item, arrays, make) for item in record]
    if not isinstance(record, dict):
        return record
    items = {key: decode(value, arrays, make) for key, value in record.items()}
    kind = items.pop("kind")
    if kind != "array":
        return make(kind, items)
    if "name" in items:
        return arrays[items["name"]]
    if np.dtype(items["dtype"]).kind not in "biuf":
        raise ValueError("an array is not of numbers")
    return np.array(items["values"], items["dtype"]).reshape(items["shape"])


def build(kind: str, items: dict[str, Any]) -> Any:
    """Make an object of the present format."""
    return BUILDERS[kind](**items) if kind in BUILDERS else schema.make(kind, **items)


def save(value: Any, content: str, fname: str | PathLike[str], overwrite: bool) -> None:
    """Write a model or a noise covariance."""
    arrays: dict[str, Array] = {}
    write_file(fname, content, encode(value, arrays, content), arrays, overwrite)


@keeping_log_level
def restore(content: str, fname: str | PathLike[str]) -> Any:
    """Read what `save` wrote, in any release."""
    builders = {1: format_1.upgrade, 2: format_2.upgrade, 3: build}

    def rebuild(version: int, structure: Any, arrays: dict[str, Array]) -> Any:
        return decode(structure, arrays, builders[version])

    return read_file(fname, content, rebuild)
