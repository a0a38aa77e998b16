"""Whether Epochs, templates and subjects agree in their reference, projectors and channels."""

from typing import Any

import mne
import numpy as np

from .._checks import listing
from .._core import Array
from .._core.noise.background import span, spatial_moments
from .._io.channels import channel_types, indices
from .._io.components import Component
from .._messages import warn

AVERAGE = "the average reference"
COMMON = 0.25  # the power of the channels' sum, relative to that of independent ones
ROUNDING = 1e-5  # the largest share of the data's power that export formats put in a new direction
REMEDY = "Prepare both alike, or fit again on these Epochs."


def check_status(fitted: mne.Info, new: mne.Info) -> None:
    """Refuse fitted channels that have since been marked bad, or given another type."""
    if bads := [
        name for name in new["bads"] if name in fitted.ch_names and name not in fitted["bads"]
    ]:
        raise ValueError(
            f"Channel {listing(bads)} is marked bad, but the model was fitted on it as good. "
            "Fit again with it marked bad."
        )
    kinds = dict(zip(new.ch_names, new.get_channel_types(), strict=True))
    if changed := [
        n
        for n, kind in zip(fitted.ch_names, fitted.get_channel_types(), strict=True)
        if kinds[n] != kind
    ]:
        raise ValueError(f"Channel {listing(changed)} has another type than in the fit. {REMEDY}")


def removed_maps(info: mne.Info, names: list[str]) -> dict[str, Array]:
    """Give the maps that an average reference, and each projector, would take out."""
    kinds = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    maps = {"the average reference": np.array([float(kinds[name] == "eeg") for name in names])}
    for proj in info["projs"]:
        weights = dict(zip(proj["data"]["col_names"], proj["data"]["data"][0], strict=True))
        maps[f"the projector {proj['desc']!r}"] = np.array(
            [weights.get(name, 0.0) for name in names]
        )
    return {what: x / np.linalg.norm(x) for what, x in maps.items() if np.count_nonzero(x) > 1}


def check_space(
    fitted: mne.Info, moments: Array, new: mne.Info, data: Array, n_samples: tuple[int, int]
) -> None:
    """Refuse ``data`` that has lost or gained a direction, against the ``moments`` of the fit.

    The data decides, since one reference can be made in several ways. ``n_samples`` counts what
    shows the rank of each; a lone artefact shows none.
    """
    own = spatial_moments(data - data.mean(axis=-1, keepdims=True))
    old, own = moments / np.trace(moments), own / (np.trace(own) + 1e-300)

    def differ(rows: Array) -> bool:
        low, high = np.sort([np.vecdot(rows @ x, rows) for x in (old, own)], axis=0)
        return bool(np.any((low < ROUNDING * high * 1e-2) & (high > ROUNDING)))

    maps = removed_maps(fitted, fitted.ch_names) | removed_maps(new, fitted.ch_names)
    causes = [what for what, row in maps.items() if differ(row[None])]
    for matrix, count in zip((old, own), n_samples, strict=True):
        # A few samples leave directions empty by themselves.
        if (
            not causes
            and count > 10 * len(old)
            and differ(np.linalg.eigh(matrix)[1].T[: len(old) - len(span(matrix)[0])])
        ):
            causes = ["their rank: another reference, ICA, or a flat or interpolated channel"]
    averaged = (
        "the average reference" in maps
        and (row := maps["the average reference"]) @ own @ row < ROUNDING
    )
    if (
        not causes
        and not averaged
        and bool(new["custom_ref_applied"]) != bool(fitted["custom_ref_applied"])
    ):
        causes = ["their reference"]
    if causes:
        raise ValueError(f"These Epochs differ from the fitted ones in {listing(causes)}. {REMEDY}")


def reference(info: mne.Info, names: list[str], moments: Array) -> str | None:
    """Name the EEG's reference, from the channels' ``moments``; None if it cannot be told.

    The average one leaves their sum far quieter than one of them, even after a few were dropped.
    """
    eeg = channel_types(info, names) == "eeg"
    if eeg.sum() < 3:
        return None
    own = moments[np.ix_(eeg, eeg)]
    if own.sum() < COMMON * np.trace(own):
        return AVERAGE
    return "a custom reference" if info["custom_ref_applied"] else "the recording's own reference"


def check_template(component: Component, info: mne.Info, names: list[str], data: Array) -> None:
    """Refuse a template whose reference cannot be turned into that of ``data``, on ``names``."""
    evoked: Any = component.template
    own = [n for n in evoked.ch_names if n not in evoked.info["bads"]]
    waves = np.nan_to_num(evoked.data[indices(evoked.ch_names, own)])
    theirs = reference(evoked.info, own, waves @ waves.T)
    ours = reference(info, names, spatial_moments(data - data.mean(axis=-1, keepdims=True)))
    if not (theirs and ours) or ours in (theirs, AVERAGE):  # the fit projects it onto the latter
        return
    message = (
        f"The template of {component.name} has {theirs}, and the Epochs have {ours}, so its map "
        "does not fit them. Give both the same one, with set_eeg_reference."
    )
    # A map can sum to little by itself, but not to nothing.
    eeg = waves[channel_types(evoked.info, own) == "eeg"]
    if np.sum(eeg.sum(axis=0) ** 2) < ROUNDING * np.sum(eeg**2) or (
        theirs == AVERAGE and evoked.info["custom_ref_applied"]
    ):
        raise ValueError(message)
    if theirs != AVERAGE:
        warn(message)
