"""Records as JSON and arrays, and back. ``doc/files.rst`` describes the result."""

import hashlib
from collections.abc import Callable, Mapping
from enum import Enum
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._core import Array
from .._messages import keeping_log_level
from . import format_1, format_2, format_3
from .container import read_file, write_file
from .schema import Record, check_fields
from .values import BUILDERS, parts

INLINE = 12  # values, up to which an array stands in the JSON: a channel's location has this many


# For each older format, the function that takes one of its records to the next format.
MIGRATIONS = {1: format_1.upgrade, 2: format_2.upgrade, 3: format_3.upgrade}


class NotStorableError(TypeError):
    """A file cannot hold a value."""


class Arrays:
    """The arrays of a file, by name. One that occurs several times is kept once."""

    def __init__(self) -> None:
        self.by_name: dict[str, Array] = {}
        self._names: dict[Any, str] = {}

    def add(self, name: str, values: Array) -> str:
        """Keep ``values``, and return their ``name`` or the one under which they already are."""
        digest = hashlib.sha256(values.tobytes()).digest()
        name = self._names.setdefault((digest, values.shape, values.dtype.str), name)
        self.by_name[name] = values
        return name


def encode(value: Any, arrays: Arrays, name: str) -> Any:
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
        return {"kind": "array", "name": arrays.add(name, value)}
    if isinstance(value, list | range):
        return [encode(item, arrays, f"{name}.{index}") for index, item in enumerate(value)]
    if isinstance(value, pd.DataFrame):
        for label, column in value.items():
            check_column(label, column)
    record = check_fields(value) if isinstance(value, Record) else parts(value)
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
    arrays = Arrays()
    try:
        restored = decode(encode(column, arrays, ""), arrays.by_name)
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
    structure: Any, arrays: dict[str, Array], builders: Mapping[str, Callable[..., Any]] = BUILDERS
) -> Any:
    """Return the value that `encode` wrote. A kind that none of the ``builders`` makes is ours."""
    if isinstance(structure, list):
        return [decode(item, arrays, builders) for item in structure]
    if not isinstance(structure, dict):
        return structure
    items = {key: decode(value, arrays, builders) for key, value in structure.items()}
    kind = items.pop("kind")
    if kind != "array":
        return builders[kind](**items) if kind in builders else Record(kind, **items)
    if "name" in items:
        return arrays[items["name"]]
    if np.dtype(items["dtype"]).kind not in "biuf":
        raise ValueError("an array is not of numbers")
    return np.array(items["values"], items["dtype"]).reshape(items["shape"])


def migrate(value: Any, upgrade: Callable[[Record], Any]) -> Any:
    """Return ``value`` with every record in it upgraded, each after those that it holds."""
    if isinstance(value, Record):
        return upgrade(Record(value.kind, **migrate(value.fields, upgrade)))
    if type(value) is dict:
        return {key: migrate(item, upgrade) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(migrate(item, upgrade) for item in value)
    return value


def write_record(record: Record, content: str, fname: str | PathLike[str], overwrite: bool) -> None:
    """Write the record of a model or of a noise covariance, which ``content`` names."""
    arrays = Arrays()
    write_file(fname, content, encode(record, arrays, content), arrays.by_name, overwrite)


@keeping_log_level
def read_record(content: str, fname: str | PathLike[str], convert: Callable[[Record], Any]) -> Any:
    """Read a record that any release wrote, bring it to the present format, and ``convert`` it."""

    def build(version: int, structure: Any, arrays: dict[str, Array]) -> Any:
        record = decode(structure, arrays, format_1.BUILDERS if version == 1 else BUILDERS)
        for older, upgrade in MIGRATIONS.items():
            if version <= older:
                record = migrate(record, upgrade)
        return convert(record)

    return read_file(fname, content, build)
