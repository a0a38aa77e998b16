"""Finishing estimated Epochs: their metadata, their projectors and a record of the settings."""

from __future__ import annotations

import json
from dataclasses import asdict, is_dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.utils import logger

from . import __version__
from ._adapter import indices, view
from ._checks import listing


def finish(
    epochs: mne.BaseEpochs, table: pd.DataFrame, settings: dict[str, Any], notes: list[str]
) -> None:
    """Add the columns, and the settings as a line of JSON, to estimated Epochs."""
    taken = [] if epochs.metadata is None else [name for name in table if name in epochs.metadata]
    if taken:
        notes.append(
            f"Replacing the metadata columns {listing(taken, 99)}. Rename the component to "
            "keep them."
        )
    if table.shape[1]:
        with mne.use_log_level("WARNING"):  # MNE would say that it replaces the user's columns
            epochs.metadata = merged(epochs.metadata, table)
    drop_broken_projectors(epochs)
    record = json.dumps({"mne_singletrial": __version__} | settings, default=_plain)
    epochs.info["description"] = "\n".join(filter(None, [epochs.info["description"], record]))


def report_rerun(epochs: mne.BaseEpochs, notes: list[str]) -> None:
    """Tell when Epochs are an earlier output."""
    if '{"mne_singletrial"' in (epochs.info["description"] or ""):
        notes.append(
            "These Epochs already hold single-trial estimates. With their noise gone, the new "
            "errors will be too small: fit the original Epochs instead."
        )


def merged(metadata: pd.DataFrame | None, table: pd.DataFrame) -> pd.DataFrame:
    """Give the user's columns, then the new ones, row by row."""
    if metadata is None:
        return table
    kept = metadata.drop(columns=table.columns, errors="ignore")
    return pd.concat([kept, table.set_axis(kept.index)], axis=1)


def _plain(value: Any) -> Any:
    """Turn a setting into something that JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.ndim < 2 else f"array of shape {value.shape}"
    return asdict(value) if is_dataclass(value) and not isinstance(value, type) else str(value)


def drop_broken_projectors(epochs: mne.BaseEpochs) -> None:
    """Forget applied projectors that would change the data if `read_epochs` applied them again.

    This happens when only some of a projector's channels are picked or kept.
    """
    trials = np.nan_to_num(view(epochs)[:3], posinf=0, neginf=0)
    good = set(epochs.ch_names) - set(epochs.info["bads"])

    def holds(proj: mne.Projection) -> bool:
        names = proj["data"]["col_names"]
        used = [name for name in names if name in good]
        vectors = proj["data"]["data"][:, indices(names, used)]
        data = trials[:, indices(epochs.ch_names, used)]
        return bool(
            np.linalg.norm(vectors @ data) <= 1e-5 * np.linalg.norm(vectors) * np.linalg.norm(data)
        )

    kept = [proj for proj in epochs.info["projs"] if holds(proj)]
    if n_dropped := len(epochs.info["projs"]) - len(kept):
        logger.info(f"Removing {n_dropped} applied projector(s) that span channels outside the fit")
        epochs.info["projs"][:] = kept
