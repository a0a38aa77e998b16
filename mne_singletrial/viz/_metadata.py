"""Reading what a method has written into Epochs, for the plots that take no model."""

import json
import re
from typing import Any

import mne
import numpy as np
import pandas as pd

from .._checks import check_epochs
from .._core import Array
from .._io.channels import indices
from .._io.recording import Recording, read
from ._figures import choose, plain

# Names of metadata columns that hold times, and so get a unit on an axis.
TIME_COLUMN = re.compile(r"(?i)_latency(_sd)?$|(^|_)rt($|_)|(reaction|response).?time")
LONGEST_SECONDS = 20  # a typical time above this must be in milliseconds
NUMBER_KEYS = ["latency", "latency_sd", "amplitude", "amplitude_sd"]


def component_columns(estimates: mne.BaseEpochs, component: str | None) -> tuple[str, pd.DataFrame]:
    """Return a component's name, and its metadata columns without that prefix."""
    check_epochs(estimates)
    columns = [] if estimates.metadata is None else [str(name) for name in estimates.metadata]
    names = [x.removesuffix("_latency_sd") for x in columns if x.endswith("_latency_sd")]
    name = choose(component, names)
    recording = read(estimates)
    keys = [*NUMBER_KEYS, "unit", "channel", "quality"]
    table = pd.DataFrame({key: recording.column(f"{name}_{key}").array for key in keys})
    # In concatenated outputs, some trials may not have the component.
    for key in "unit", "channel":
        texts = table[key].astype(object)
        table[key] = texts.where(texts.notna(), texts.dropna().iloc[0])
    return name, table.astype(dict.fromkeys(NUMBER_KEYS, float))  # files turn NaN into None


def channel_names(label: str, recording: Recording) -> list[str]:
    """Return the channels that an entry of a ``channel`` column names, as in "Cz+Pz"."""
    return [label] if label in recording.ch_names else label.split("+")


def lock_of(estimates: mne.BaseEpochs, name: str) -> str | None:
    """Return the column that a component is locked to, from the settings in the output's info."""
    for line in reversed((estimates.info["description"] or "").splitlines()):
        if line.startswith('{"mne_singletrial"'):
            locks = {c["name"]: c.get("lock") for c in json.loads(line)["components"]}
            return locks.get(name)
    return None


def source_rows(raw: Recording, estimated: Recording) -> Array:
    """Return the row of the raw Epochs that each estimate came from, with shape (n_estimates,)."""
    if raw.grid.size == estimated.grid.size:
        if np.array_equal(raw.selection, estimated.selection):  # as after concatenating both
            return np.arange(len(raw))
        raw_keys = list(zip(raw.selection, raw.events[:, 0], strict=True))
        keys = list(zip(estimated.selection, estimated.events[:, 0], strict=True))
        if set(keys) <= set(raw_keys):
            return np.array(indices(raw_keys, keys))  # type: ignore[arg-type]
    raise ValueError(
        "The estimates have trials or times that the raw Epochs lack. Pass the Epochs they "
        "came from."
    )


def trial_order(estimated: Recording, order: Any) -> Array:
    """Return the trials' indices from the bottom up: sorted by a column, or as given."""
    if isinstance(order, str):
        values = estimated.column(order).reset_index(drop=True)
        return values.sort_values(kind="stable").index.to_numpy()
    order = np.asarray(order)
    is_integers = order.ndim == 1 and order.dtype.kind in "iu"
    if not (is_integers and np.isin(order, range(-len(estimated), len(estimated))).all()):
        raise ValueError(
            f"order must be a metadata column, or indices of the {len(estimated)} trials. To sort "
            "by values, pass their np.argsort."
        )
    return order


def column_label(estimates: mne.BaseEpochs, name: str) -> str:
    """Return a column's axis label, with its unit if it is an amplitude or a time."""
    values = read(estimates).column(name)
    component = str(name).partition("_amplitude")[0]
    if component != name and f"{component}_unit" in estimates.metadata:
        unit = estimates.metadata[f"{component}_unit"].dropna().iloc[0]
    elif TIME_COLUMN.search(str(name)) and pd.api.types.is_numeric_dtype(values):
        unit = "ms" if values.abs().median() > LONGEST_SECONDS else "s"
    else:
        return plain(name)
    return f"{plain(name)} ({unit})"
