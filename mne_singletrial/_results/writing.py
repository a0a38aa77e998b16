"""Writing a result, once, into a copy of the Epochs that it came from."""

import json
from dataclasses import dataclass, is_dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd

from .._checks import listing
from .._core import Array
from .._io.channels import indices
from .._io.recording import view
from .._messages import warn
from .._planning.frame import Frame
from .._version import __version__


@dataclass(frozen=True)
class Piece:
    """Estimates of some trials."""

    rows: Array | slice
    frame: Frame
    data: Array  # (n_channels, n_rows, n_times), on the frame


@dataclass(frozen=True)
class Output:
    """What becomes Epochs. Trials and channels that are in no piece stay as they were."""

    pieces: list[Piece]
    table: pd.DataFrame  # the new columns


def write(epochs: mne.BaseEpochs, output: Output, settings: dict[str, Any]) -> mne.BaseEpochs:
    """Give a copy of loaded Epochs with the estimates, their columns and the settings."""
    epochs, table = epochs.copy(), output.table
    for piece in output.pieces:
        frame, data = piece.frame, view(epochs)
        picks = indices(epochs.ch_names, frame.ch_names)
        for trials, pick, scale in zip(piece.data, picks, frame.scales, strict=True):
            data[piece.rows, pick] = frame.grid.resample(scale * trials, frame.native)
    taken = [] if epochs.metadata is None else [name for name in table if name in epochs.metadata]
    if taken:
        warn(
            f"Replacing the metadata columns {listing(taken, 99)}. Rename the component to "
            "keep them."
        )
    if table.shape[1]:
        with mne.use_log_level("WARNING"):  # MNE would say that it replaces the user's columns
            epochs.metadata = merged(epochs.metadata, table)
    drop_broken_projectors(epochs)
    band = max((0.5 / piece.frame.grid.step for piece in output.pieces), default=None)
    if band and band < epochs.info["lowpass"] and covers(epochs, output):
        # As MNE's filters do, once every data channel is treated; it has no public setter.
        dict.__setitem__(epochs.info, "lowpass", band)
    settings = settings | {"h_freq": settings["h_freq"] or band, "band": band}
    record = json.dumps({"mne_singletrial": __version__} | settings, default=_plain)
    epochs.info["description"] = "\n".join(filter(None, [epochs.info["description"], record]))
    return epochs


def covers(epochs: mne.BaseEpochs, output: Output) -> bool:
    """Tell whether every trial has estimates at every good data channel."""
    data = {
        epochs.ch_names[i]
        for i in mne.pick_types(
            epochs.info,
            meg=True,
            eeg=True,
            seeg=True,
            ecog=True,
            dbs=True,
            csd=True,
            fnirs=True,
            ref_meg=False,
        )
    }
    every = all(data <= set(piece.frame.ch_names) for piece in output.pieces)
    return every and sum(piece.data.shape[1] for piece in output.pieces) == len(epochs)


def subtract(epochs: mne.BaseEpochs, estimates: mne.BaseEpochs, names: list[str]) -> mne.BaseEpochs:
    """Give a copy of loaded Epochs, less their estimates on the named channels."""
    epochs, picks = epochs.copy(), indices(epochs.ch_names, names)
    view(epochs)[:, picks] -= np.nan_to_num(view(estimates)[:, picks])
    drop_broken_projectors(epochs)
    return epochs


def merged(metadata: pd.DataFrame | None, table: pd.DataFrame) -> pd.DataFrame:
    """Give the user's columns, then the new ones, row by row."""
    if metadata is None:
        return table
    kept = metadata.drop(columns=table.columns, errors="ignore")
    return pd.concat([kept, table.set_axis(kept.index)], axis=1)


def with_events(metadata: pd.DataFrame, events: Array | None) -> pd.DataFrame:
    """Add the column ``event_id`` of event names, unless the user has one."""
    return (
        metadata if events is None or "event_id" in metadata else metadata.assign(event_id=events)
    )


def _plain(value: Any) -> Any:
    """Turn a setting into something that JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.ndim < 2 else f"array of shape {value.shape}"
    return vars(value) if is_dataclass(value) else str(value)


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

    if broken := [proj["desc"] for proj in epochs.info["projs"] if not holds(proj)]:
        warn(
            f"The estimates do not keep the applied projector {listing(map(repr, broken))}, which "
            "spans channels outside the fit, so it is removed from their info. To keep it, mark "
            "bad channels before applying it, and pick all its channels; an average reference "
            "can be set again with set_eeg_reference(projection=True)."
        )
        epochs.info["projs"][:] = [proj for proj in epochs.info["projs"] if holds(proj)]
