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

DATA_TYPES = "meg", "eeg", "seeg", "ecog", "dbs", "csd", "fnirs"
N_CHECKED = 3  # trials in which a projector is checked: one that fails does so in every trial
PROJECTED = 1e-5  # what an applied projector may still find, relative to the data: rounding error


@dataclass(frozen=True)
class Piece:
    """Estimates of some trials."""

    rows: Array | slice  # which trials of the Epochs
    frame: Frame
    data: Array  # (n_channels, n_rows, n_times), on the frame


@dataclass(frozen=True)
class Output:
    """What becomes Epochs. Trials and channels that are in no piece stay as they were."""

    pieces: list[Piece]
    table: pd.DataFrame  # the new columns


def write(epochs: mne.BaseEpochs, output: Output, settings: dict[str, Any]) -> mne.BaseEpochs:
    """Return a copy of loaded Epochs with the estimates, their columns and the settings."""
    epochs = epochs.copy()
    for piece in output.pieces:
        write_data(epochs, piece)
    write_columns(epochs, output.table)
    drop_broken_projectors(epochs)

    band = max((0.5 / piece.frame.grid.step for piece in output.pieces), default=None)
    if band and band < epochs.info["lowpass"] and covers(epochs, output):
        # As MNE's filters do, once every data channel is treated; it has no public setter.
        dict.__setitem__(epochs.info, "lowpass", band)

    settings = settings | {"h_freq": settings["h_freq"] or band, "band": band}
    record = json.dumps({"mne_singletrial": __version__} | settings, default=_plain)
    earlier = epochs.info["description"]
    epochs.info["description"] = f"{earlier}\n{record}" if earlier else record
    return epochs


def write_data(epochs: mne.BaseEpochs, piece: Piece) -> None:
    """Put a piece's estimates into the Epochs, in place, at their sampling rate and in SI units."""
    frame = piece.frame
    data = view(epochs)
    picks = indices(epochs.ch_names, frame.ch_names)
    for traces, pick, scale in zip(piece.data, picks, frame.scales, strict=True):
        data[piece.rows, pick] = frame.grid.resample(scale * traces, frame.native)


def write_columns(epochs: mne.BaseEpochs, table: pd.DataFrame) -> None:
    """Add columns to the Epochs' metadata, in place, with a warning if they replace any."""
    if not table.shape[1]:
        return
    if epochs.metadata is not None:
        replaced = [name for name in table if name in epochs.metadata]
        if replaced:
            warn(
                f"Replacing the metadata columns {listing(replaced, 99)}. Rename the component to "
                "keep them."
            )
    with mne.use_log_level("WARNING"):  # MNE would say that it replaces the user's columns
        epochs.metadata = merged(epochs.metadata, table)


def covers(epochs: mne.BaseEpochs, output: Output) -> bool:
    """Tell whether every trial has estimates at every good data channel."""
    picks = mne.pick_types(epochs.info, ref_meg=False, **dict.fromkeys(DATA_TYPES, True))
    data_channels = {epochs.ch_names[pick] for pick in picks}
    has_all_channels = all(data_channels <= set(piece.frame.ch_names) for piece in output.pieces)
    n_estimated = sum(piece.data.shape[1] for piece in output.pieces)
    return has_all_channels and n_estimated == len(epochs)


def subtract(epochs: mne.BaseEpochs, estimates: mne.BaseEpochs, names: list[str]) -> mne.BaseEpochs:
    """Return a copy of loaded Epochs, less their estimates on the named channels."""
    epochs = epochs.copy()
    picks = indices(epochs.ch_names, names)
    view(epochs)[:, picks] -= np.nan_to_num(view(estimates)[:, picks])
    drop_broken_projectors(epochs)
    return epochs


def merged(metadata: pd.DataFrame | None, table: pd.DataFrame) -> pd.DataFrame:
    """Return the user's columns and then the new ones. Rows are matched by position."""
    if metadata is None:
        return table
    kept = metadata.drop(columns=table.columns, errors="ignore")
    return pd.concat([kept, table.set_axis(kept.index)], axis=1)


def with_events(metadata: pd.DataFrame, events: Array | None) -> pd.DataFrame:
    """Add the column ``event_id`` of event names, unless the user has one."""
    if events is None or "event_id" in metadata:
        return metadata
    return metadata.assign(event_id=events)


def _plain(value: Any) -> Any:
    """Turn a setting into something that JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.ndim < 2 else f"array of shape {value.shape}"
    return vars(value) if is_dataclass(value) else str(value)


def drop_broken_projectors(epochs: mne.BaseEpochs) -> None:
    """Forget applied projectors that would change the data if `read_epochs` applied them again.

    This happens when only some of a projector's channels are picked or kept.
    """
    trials = np.nan_to_num(view(epochs)[:N_CHECKED], posinf=0, neginf=0)
    good = set(epochs.ch_names) - set(epochs.info["bads"])

    def holds(proj: mne.Projection) -> bool:
        names = proj["data"]["col_names"]
        used = [name for name in names if name in good]
        vectors = proj["data"]["data"][:, indices(names, used)]
        data = trials[:, indices(epochs.ch_names, used)]
        tolerance = PROJECTED * np.linalg.norm(vectors) * np.linalg.norm(data)
        return bool(np.linalg.norm(vectors @ data) <= tolerance)

    broken = [proj["desc"] for proj in epochs.info["projs"] if not holds(proj)]
    if broken:
        warn(
            f"The estimates do not keep the applied projector {listing(map(repr, broken))}, which "
            "spans channels outside the fit, so it is removed from their info. To keep it, mark "
            "bad channels before applying it, and pick all its channels; an average reference "
            "can be set again with set_eeg_reference(projection=True)."
        )
        epochs.info["projs"][:] = [proj for proj in epochs.info["projs"] if holds(proj)]
