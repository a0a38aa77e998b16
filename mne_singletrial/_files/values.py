"""Tables, labels and MNE's objects as plain parts, and back. Apache Arrow holds columns."""

import datetime
import decimal
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath
from typing import Any

import mne
import numpy as np
import pandas as pd
import pyarrow as pa

from .._core import Array

# What a model needs of an Info. Dates and the subject's details stay out of its file.
INFO_KEYS = "chs bads projs comps dig dev_head_t sfreq highpass lowpass custom_ref_applied".split()  # noqa: SIM905
EVOKED_KEYS = "data", "info", "tmin", "comment", "nave"
PANDAS_SCALARS = pd.Timestamp, pd.Timedelta, pd.Period, pd.Interval, np.datetime64, np.timedelta64
ARROW_SCALARS = datetime.date, datetime.time, datetime.timedelta, decimal.Decimal, bytes
LARGEST_ITEM = 2**14  # bytes
MISSING = {"NA": pd.NA, "NaT": pd.NaT}


def to_arrow(table: pa.Table) -> Array:
    """Return the bytes of a table's Arrow IPC stream."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def from_arrow(data: Array) -> pa.Table:
    """Return the validated table in the bytes of an Arrow IPC stream."""
    table = pa.ipc.open_stream(data.tobytes()).read_all()
    table.validate(full=True)
    return table


def column_parts(values: pd.Series) -> tuple[str, dict[str, Any]]:
    """Return a column's kind and parts. Arrow takes all but a few types as they are."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Series(dtype.categories, dtype=dtype.categories.dtype)
        return "categories", {
            "codes": values.cat.codes.to_numpy(),
            "levels": levels,
            "ordered": dtype.ordered,
        }
    if isinstance(dtype, pd.SparseDtype):
        return "sparse column", {"dense": values.sparse.to_dense(), "fill": dtype.fill_value}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufc":
        return "numbers", {"values": values.to_numpy()}
    if isinstance(dtype, np.dtype) and dtype.kind == "O":
        return "objects", {"values": values.tolist()}
    table = pa.Table.from_pandas(values.to_frame("values"), preserve_index=False)
    kind = "arrow column" if isinstance(dtype, pd.ArrowDtype) else "column"
    return kind, {"arrow": to_arrow(table)}


def parts(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return the kind and the parts of a value that is not one of our records, if it has any."""
    if isinstance(value, mne.Info):
        return "info", {key: value[key] for key in INFO_KEYS}
    if isinstance(value, mne.Evoked):
        return "evoked", {key: getattr(value, key) for key in EVOKED_KEYS}
    if isinstance(value, pd.DataFrame):
        return "table", {
            "index": value.index.to_numpy(),
            "names": list(value),
            "columns": [x for _, x in value.items()],
        }
    if isinstance(value, pd.Series):
        return column_parts(value)
    if isinstance(value, np.ndarray):
        return "other array", {
            "values": pd.Series(value.ravel(), dtype=object if value.dtype.kind in "OUS" else None),
            "shape": value.shape,
            "dtype": value.dtype.str,
        }
    if isinstance(value, slice):
        return "slice", {"limits": [value.start, value.stop, value.step]}
    if isinstance(value, Mapping):
        return "mapping", {"keys": list(value), "values": list(value.values())}
    for kind in tuple, set, frozenset:
        if isinstance(value, kind):
            return kind.__name__, {"items": list(value)}
    for name, missing in MISSING.items():
        if value is missing:
            return "missing", {"name": name}
    if isinstance(value, complex):
        return "complex", {"real": value.real, "imag": value.imag}
    if isinstance(value, PurePath):
        return "path", {"text": str(value)}
    if isinstance(value, PANDAS_SCALARS):
        return "pandas scalar", {"column": pd.Series([value])}
    if isinstance(value, ARROW_SCALARS):
        return "scalar", {"arrow": to_arrow(pa.table({"values": [value]}))}
    return None


def make_info(**items: Any) -> mne.Info:
    """Return an Info with the stored ``items``, and MNE's defaults for the rest."""
    ch_names = [channel["ch_name"] for channel in items["chs"]]
    defaults = dict(mne.create_info(ch_names, items["sfreq"]))
    items["projs"] = [mne.Projection(**projection) for projection in items["projs"]]
    return mne.Info(**defaults | items)


def make_table(index: Array, names: list[Any], columns: list[pd.Series]) -> pd.DataFrame:
    """Return the table of some columns, of which there may be none."""
    table = pd.concat([pd.DataFrame(index=range(len(index))), *columns], axis=1)
    return table.set_axis(pd.Index(names, tupleize_cols=False), axis=1).set_axis(index)


def checked(dtype: Any) -> Any:
    """Return ``dtype``, or raise if each of its values would be huge."""
    if isinstance(dtype, np.dtype) and dtype.itemsize > LARGEST_ITEM:
        raise ValueError(f"it declares values of {dtype.itemsize} bytes")
    return dtype


def make_objects(values: list[Any]) -> pd.Series:
    """Return a column that keeps each value whole, be it a list or an array."""
    return pd.Series(np.fromiter(values, object, len(values)), dtype=object)


def make_categories(codes: Array, levels: pd.Series, ordered: bool) -> pd.Series:
    """Return a categorical column from each row's index among its ``levels``."""
    categories = pd.Index(levels.array, dtype=levels.dtype, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered))


def make_arrow_column(arrow: Array) -> pd.Series:
    """Return a column that keeps its Arrow type."""
    return pd.Series(pd.arrays.ArrowExtensionArray(from_arrow(arrow)["values"]))


def make_other_array(values: pd.Series, shape: tuple[int, ...], dtype: str) -> Array:
    """Return an array of text, dates or objects, which was stored as a column."""
    return values.to_numpy().astype(checked(np.dtype(dtype))).reshape(shape)


# For each kind that `parts` gives, the function that takes those parts and returns the value.
BUILDERS: dict[str, Callable[..., Any]] = {
    "info": make_info,
    "evoked": lambda **items: mne.EvokedArray(**items, verbose="error"),
    "table": make_table,
    "categories": make_categories,
    "sparse column": lambda dense, fill: dense.astype(pd.SparseDtype(dense.dtype, fill)),
    "numbers": lambda values: pd.Series(values),
    "objects": make_objects,
    "column": lambda arrow: from_arrow(arrow).to_pandas()["values"],
    "arrow column": make_arrow_column,
    "other array": make_other_array,
    "slice": lambda limits: slice(*limits),
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "frozenset": lambda items: frozenset(items),
    "missing": lambda name: MISSING[name],
    "float": lambda text: float(text),
    "complex": complex,
    "path": lambda text: Path(text),
    "pandas scalar": lambda column: column.iloc[0],
    "scalar": lambda arrow: from_arrow(arrow)["values"][0].as_py(),
}
