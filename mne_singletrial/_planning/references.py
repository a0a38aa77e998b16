"""Whether Epochs, templates and subjects agree in their reference, projectors and channels."""

from typing import Any, NoReturn

import mne
import numpy as np

from .._checks import listing
from .._core import Array
from .._core.noise.background import span, spatial_moments
from .._io.channels import channel_types, indices
from .._io.components import Component
from .._messages import warn

AVERAGE = "the average reference"
# An average reference leaves the channels' sum below this share of the power of independent ones.
QUIET_SUM = 0.25
ROUNDING = 1e-5  # the largest share of the data's power that export formats put in a new direction
EMPTIED = ROUNDING / 100  # of a direction's share of the power, below which it has been removed
SAMPLES_PER_CHANNEL = 10  # fewer may leave a direction empty by themselves
MIN_EEG = 3  # channels, from which their reference can be told
REMEDY = "Prepare both alike, or fit again on these Epochs."


def check_status(fitted: mne.Info, new: mne.Info) -> None:
    """Refuse fitted channels that have since been marked bad, or given another type."""
    bads = [name for name in new["bads"] if name in fitted.ch_names and name not in fitted["bads"]]
    if bads:
        raise ValueError(
            f"Channel {listing(bads)} is marked bad, but the model was fitted on it as good. "
            "Fit again with it marked bad."
        )
    old_types = channel_types(fitted, fitted.ch_names)
    new_types = channel_types(new, fitted.ch_names)
    changed = np.array(fitted.ch_names)[old_types != new_types]
    if len(changed):
        raise ValueError(f"Channel {listing(changed)} has another type than in the fit. {REMEDY}")


def removed_maps(info: mne.Info, names: list[str]) -> dict[str, Array]:
    """Return the unit maps that an average reference and each projector take out, by name."""
    kinds = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    maps = {AVERAGE: np.array([float(kinds[name] == "eeg") for name in names])}
    for proj in info["projs"]:
        weights = dict(zip(proj["data"]["col_names"], proj["data"]["data"][0], strict=True))
        vector = np.array([weights.get(name, 0.0) for name in names])
        maps[f"the projector {proj['desc']!r}"] = vector
    return {what: x / np.linalg.norm(x) for what, x in maps.items() if np.count_nonzero(x) > 1}


def empty_directions(moments: Array) -> Array:
    """Return the directions over channels in which ``moments`` have no power, as rows."""
    rank = len(span(moments)[0])
    return np.linalg.eigh(moments).eigenvectors.T[: len(moments) - rank]


def check_space(
    fitted: mne.Info, moments: Array, new: mne.Info, data: Array, n_samples: tuple[int, int]
) -> None:
    """Refuse ``data`` that has lost or gained a direction, against the ``moments`` of the fit.

    The data decides, since one reference can be made in several ways. ``n_samples`` counts the
    samples that show the rank of the fitted data, and of the new; a lone artefact shows none.
    """
    old_moments = moments / np.trace(moments)
    new_moments = spatial_moments(data - data.mean(axis=-1, keepdims=True))
    new_moments /= np.trace(new_moments) + 1e-300

    def only_one_has(directions: Array) -> bool:
        """Tell whether any of these rows holds power in one data set, and none in the other."""
        old_power = np.vecdot(directions @ old_moments, directions)
        new_power = np.vecdot(directions @ new_moments, directions)
        low = np.minimum(old_power, new_power)
        high = np.maximum(old_power, new_power)
        return bool(np.any((low < EMPTIED * high) & (high > ROUNDING)))

    def refuse(cause: str) -> NoReturn:
        raise ValueError(f"These Epochs differ from the fitted ones in {cause}. {REMEDY}")

    maps = removed_maps(fitted, fitted.ch_names) | removed_maps(new, fitted.ch_names)
    causes = [name for name, vector in maps.items() if only_one_has(vector[None])]
    if causes:
        refuse(listing(causes))
    for matrix, count in zip((old_moments, new_moments), n_samples, strict=True):
        if count > SAMPLES_PER_CHANNEL * len(matrix) and only_one_has(empty_directions(matrix)):
            refuse("their rank: another reference, ICA, or a flat or interpolated channel")
    # MNE's flag may differ between an average reference made directly, and by a projector.
    is_averaged = AVERAGE in maps and maps[AVERAGE] @ new_moments @ maps[AVERAGE] < ROUNDING
    if not is_averaged and bool(new["custom_ref_applied"]) != bool(fitted["custom_ref_applied"]):
        refuse("their reference")


def reference(info: mne.Info, names: list[str], moments: Array) -> str | None:
    """Name the EEG's reference, from the channels' ``moments``; None if it cannot be told.

    The average one leaves their sum far quieter than one of them, even after a few were dropped.
    """
    eeg = channel_types(info, names) == "eeg"
    if eeg.sum() < MIN_EEG:
        return None
    eeg_moments = moments[np.ix_(eeg, eeg)]
    if eeg_moments.sum() < QUIET_SUM * np.trace(eeg_moments):
        return AVERAGE
    return "a custom reference" if info["custom_ref_applied"] else "the recording's own reference"


def check_template(component: Component, info: mne.Info, names: list[str], data: Array) -> None:
    """Refuse a template whose reference cannot be turned into that of ``data``, on ``names``."""
    evoked: Any = component.template
    good = [name for name in evoked.ch_names if name not in evoked.info["bads"]]
    waves = np.nan_to_num(evoked.data[indices(evoked.ch_names, good)])
    of_template = reference(evoked.info, good, waves @ waves.T)
    of_epochs = reference(info, names, spatial_moments(data - data.mean(axis=-1, keepdims=True)))
    if of_template is None or of_epochs is None or of_template == of_epochs:
        return
    if of_epochs == AVERAGE:  # the fit projects the template onto it
        return
    message = (
        f"The template of {component.name} has {of_template}, and the Epochs have {of_epochs}, so "
        "its map does not fit them. Give both the same one, with set_eeg_reference."
    )
    # A map can sum to little by itself, but not to nothing.
    eeg = waves[channel_types(evoked.info, good) == "eeg"]
    sums_to_nothing = np.sum(eeg.sum(axis=0) ** 2) < ROUNDING * np.sum(eeg**2)
    was_averaged = of_template == AVERAGE and evoked.info["custom_ref_applied"]
    if sums_to_nothing or was_averaged:
        raise ValueError(message)
    if of_template != AVERAGE:
        warn(message)
