"""Fitted objects as plain records, and back. ``doc/files.rst`` describes the result.

The names of the kinds and of their fields are the file format. To change a stored class, raise
the format's version, and translate the older records as they are read.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from os import PathLike
from typing import Any, TypeVar

import mne
import numpy as np
import pandas as pd

from .._core import Array
from .._core.bases import Grid
from .._core.dvca.adaptive import Decomposition
from .._core.dvca.beliefs import Beliefs, Prior
from .._core.dvca.mixtures import Mixtures
from .._core.dvca.published import Part, PublishedDecomposition
from .._core.dvca.reading.forms import Form, Space
from .._core.dvca.reading.patterns import Pattern
from .._core.dvca.reading.views import View
from .._core.dvca.spectra import Circle
from .._core.gmm.adaptive import Mixture
from .._core.gmm.published import PublishedMixture, SampleMixture
from .._core.kalman.adaptive import Walk
from .._core.kalman.published import PublishedWalk
from .._core.noise.artifacts import Intruder, LargeResponse, Screen
from .._core.noise.autoregression import Noise
from .._core.problem import Linear, Moments, Peak, Target
from .._core.response.regression import Evidence
from .._core.subspace.adaptive import Subspace
from .._core.subspace.channelwise import Channelwise
from .._core.subspace.evidence import Detector
from .._core.subspace.published import PublishedSubspace
from .components import Component
from .files import read_file, write_file
from .frame import Frame
from .survey import Screening

KINDS: dict[str, Any] = {
    "grid": Grid,
    "target": Target,
    "moments": Moments,
    "linear part": Linear,
    "peak": Peak,
    "evidence": Evidence,
    "autoregression": Noise,
    "screen": Screen,
    "large response": LargeResponse,
    "intruder": Intruder,
    "screening": Screening,
    "component": Component,
    "frame": Frame,
    "channel models": Channelwise,
    "detector": Detector,
    "subspace": Subspace,
    "published subspace": PublishedSubspace,
    "walk": Walk,
    "published walk": PublishedWalk,
    "mixture": Mixture,
    "sample mixture": SampleMixture,
    "published mixture": PublishedMixture,
    "decomposition": Decomposition,
    "circle": Circle,
    "channel mixtures": Mixtures,
    "source prior": Prior,
    "beliefs": Beliefs,
    "view": View,
    "pattern": Pattern,
    "form": Form,
    "space": Space,
    "published decomposition": PublishedDecomposition,
    "published source": Part,
}
# What a model needs of an Info. Dates and the subject's details stay out of its file.
INFO_KEYS = (
    "chs",
    "bads",
    "projs",
    "comps",
    "dig",
    "dev_head_t",
    "sfreq",
    "highpass",
    "lowpass",
    "custom_ref_applied",
)
INLINE = 12  # values, up to which an array stands in the JSON: a channel's location has this many
Class = TypeVar("Class", bound=type)


def stored(kind: str) -> Callable[[Class], Class]:
    """Let files hold a dataclass under the name ``kind``, with its ``_FITTED`` attributes."""

    def register(cls: Class) -> Class:
        KINDS[kind] = cls
        return cls

    return register


def as_read(value: Any) -> Any:
    """Lay a model's arrays out in memory as a file gives them, so that both round alike."""
    if isinstance(value, np.ndarray):
        return np.require(value, requirements="C")
    if type(value) in (list, tuple):
        return type(value)(map(as_read, value))
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{x.name: as_read(getattr(value, x.name)) for x in fields(value)})
    return value


def parts(value: Any) -> tuple[str, dict[str, Any]]:
    """Give the kind of an object, and what it is made of."""
    if isinstance(value, mne.Info):
        return "info", {key: value[key] for key in INFO_KEYS}
    if isinstance(value, mne.Evoked):
        return "evoked", {
            key: getattr(value, key) for key in ("data", "info", "tmin", "comment", "nave")
        }
    if isinstance(value, pd.DataFrame):
        return "table", {
            "index": value.index.to_numpy(),
            "names": list(value),
            "columns": [x for _, x in value.items()],
        }
    if isinstance(value, pd.Series) and value.dtype == "category":
        levels = pd.Series(value.cat.categories)
        return "categories", {
            "codes": value.cat.codes.to_numpy(),
            "categories": levels,
            "ordered": value.cat.ordered,
        }
    if isinstance(value, pd.Series):
        plain = isinstance(value.dtype, np.dtype) and value.dtype.kind in "biufc"
        values = (
            value.to_numpy() if plain else value.astype(object).where(value.notna(), None).tolist()
        )
        return "column", {"values": values, "dtype": str(value.dtype)}
    if isinstance(value, slice):
        return "slice", {"limits": [value.start, value.stop, value.step]}
    if isinstance(value, tuple):
        return "tuple", {"items": list(value)}
    if isinstance(value, Mapping):
        return "mapping", {"keys": list(value), "values": list(value.values())}
    for kind, cls in KINDS.items():
        if type(value) is cls:
            return kind, {
                name: getattr(value, name)
                for name in (*(x.name for x in fields(cls)), *getattr(cls, "_FITTED", ()))
            }
    if is_dataclass(value) and hasattr(value, "_FITTED"):
        raise TypeError(f"Files hold the package's own classes, and not {type(value).__name__}.")
    return "text", {"text": str(value)}  # dates, and other objects among the user's metadata


def encode(value: Any, arrays: dict[str, Array], name: str) -> Any:
    """Give ``value`` as JSON can hold it, and put its arrays in ``arrays``, under ``name``."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        if value.size <= INLINE and value.dtype.kind != "c":
            return {
                "kind": "array",
                "values": value.ravel().tolist(),
                "shape": value.shape,
                "dtype": value.dtype.name,
            }
        arrays[name] = value
        return {"kind": "array", "name": name}
    if isinstance(value, list | range | np.ndarray):
        return [encode(item, arrays, f"{name}.{index}") for index, item in enumerate(value)]
    kind, items = parts(value)
    return {"kind": kind} | {
        key.lstrip("_"): encode(x, arrays, f"{name}.{key.lstrip('_')}") for key, x in items.items()
    }


def make_info(**items: Any) -> mne.Info:
    """Complete the stored part of an Info."""
    blank = mne.create_info([channel["ch_name"] for channel in items["chs"]], items["sfreq"])
    return mne.Info(
        **dict(blank) | items | {"projs": [mne.Projection(**x) for x in items["projs"]]}
    )


BUILDERS: dict[str, Callable[..., Any]] = {
    "info": make_info,
    "evoked": lambda **items: mne.EvokedArray(**items, verbose="error"),
    "table": lambda index, names, columns: (
        pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)))
        .set_axis(names, axis=1)
        .set_axis(index)
    ),
    "categories": lambda **items: pd.Series(pd.Categorical.from_codes(**items)),
    "column": lambda values, dtype: pd.Series(values, dtype=dtype),
    "slice": lambda limits: slice(*limits),
    "tuple": lambda items: tuple(items),
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "text": lambda text: text,
}


def decode(record: Any, arrays: dict[str, Array]) -> Any:
    """Undo `encode`."""
    if isinstance(record, list):
        return [decode(item, arrays) for item in record]
    if not isinstance(record, dict):
        return record
    items = {key: decode(value, arrays) for key, value in record.items()}
    if (kind := items.pop("kind")) == "array":
        return (
            arrays[items["name"]]
            if "name" in items
            else np.array(items["values"], items["dtype"]).reshape(items["shape"])
        )
    if kind in BUILDERS:
        return BUILDERS[kind](**items)
    value = KINDS[kind](**{x.name: items[x.name.lstrip("_")] for x in fields(KINDS[kind])})
    for name in getattr(value, "_FITTED", ()):
        setattr(value, name, items[name.lstrip("_")])
    return value


def save(value: Any, content: str, fname: str | PathLike[str], overwrite: bool) -> None:
    """Write a model or a noise covariance."""
    arrays: dict[str, Array] = {}
    write_file(fname, content, encode(value, arrays, content), arrays, overwrite)


def restore(content: str, fname: str | PathLike[str]) -> Any:
    """Read what `save` wrote."""
    return read_file(fname, content, decode)
