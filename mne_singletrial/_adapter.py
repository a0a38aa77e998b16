"""Between Epochs and arrays: picks, projectors, faulty data, scaling and writing back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from ._checks import check_epochs, check_name, listing
from ._core import Array
from ._core.artifacts import FLAT, Screen, bridge
from ._core.bases import Grid
from ._core.problem import Trials


def load(epochs: mne.BaseEpochs, copy: bool = True) -> mne.BaseEpochs:
    """Give loaded Epochs with their projectors applied, leaving the caller's as they are."""
    check_epochs(epochs)
    pending = not all(proj["active"] for proj in epochs.info["projs"])
    if len(epochs.events) and (copy or pending or not epochs.preload):
        with np.errstate(invalid="ignore"):  # infinite samples are reported later
            epochs = epochs.copy().load_data()
            if pending:
                epochs.apply_proj()
    if not len(epochs.events):
        raise ValueError("The Epochs have no trials. See their drop_log, or relax `reject`.")
    if np.iscomplexobj(view(epochs)):
        raise ValueError("The Epochs are complex. Pass their real part, or their envelope.")
    return epochs


def view(epochs: mne.BaseEpochs) -> Array:
    """Give the loaded samples themselves, shape (n_trials, n_channels, n_times)."""
    return epochs.get_data(copy=False)


def pick_names(info: mne.Info, picks: Any) -> list[str]:
    """Resolve ``picks`` as MNE does. None means the good data channels."""
    kinds = info.get_channel_types()
    if isinstance(picks, str | list | tuple):
        for pick in [picks] if isinstance(picks, str) else picks:
            if isinstance(pick, str) and pick not in {*kinds, "meg", "data", "all"}:
                check_name(pick, info.ch_names, "channel or channel type")
    if picks is None and set(kinds) <= {"misc", "stim", "eog", "ecg", "emg"}:
        raise ValueError(
            f"The Epochs have no data channel. Set the channel types, or pass picks={kinds[0]!r}."
        )
    dummy = mne.EvokedArray(np.zeros((len(kinds), 1)), mne.create_info(info.ch_names, 1.0, kinds))
    dummy.info["bads"] = list(info["bads"])
    picked = dummy.pick("data" if picks is None else picks, exclude="bads").ch_names
    return [
        n for n, kind in zip(info.ch_names, kinds, strict=True) if n in picked and kind != "ref_meg"
    ]


def indices(ch_names: list[str], names: Any) -> list[int]:
    """Give the position of each of ``names``."""
    position = {name: index for index, name in enumerate(ch_names)}
    return [position[name] for name in names]


def channel_types(info: mne.Info, names: Any) -> Array:
    """Give the type of each named channel."""
    return np.array(info.get_channel_types())[indices(info.ch_names, names)]


def display_unit(kind: str) -> tuple[str, float]:
    """Give MNE's display unit of a channel type, and the factor from SI to it."""
    defaults = mne.defaults.DEFAULTS
    return defaults["units"].get(kind, "AU"), defaults["scalings"].get(kind, 1.0)


def channel_unit(info: mne.Info, names: list[str]) -> tuple[str, float]:
    """Give the `display_unit` of the named channels, which are of one type."""
    return display_unit(channel_types(info, names)[0])


def column(epochs: mne.BaseEpochs, name: str) -> pd.Series:
    """Give a metadata column."""
    check_name(name, [] if epochs.metadata is None else list(epochs.metadata), "metadata column")
    return epochs.metadata[name]


def samples(epochs: mne.BaseEpochs, tmin: float | None, tmax: float | None) -> Array:
    """Mask the samples from ``tmin`` to ``tmax``, each rounded and included as in `crop`."""
    sfreq = epochs.info["sfreq"]
    low = -np.inf if tmin is None else np.round(tmin * sfreq) - 0.5
    high = np.inf if tmax is None else np.round(tmax * sfreq) + 0.5
    return (epochs.times >= low / sfreq) & (epochs.times <= high / sfreq)


def time_grid(epochs: mne.BaseEpochs) -> Grid:
    """Give the times of the samples."""
    return Grid(float(epochs.times[0]), 1 / epochs.info["sfreq"], len(epochs.times))


@dataclass(frozen=True)
class Survey:
    """The range of each trial at each channel, which shows what cannot be used."""

    ch_names: list[str]
    kinds: Array  # (n_channels,)
    ranges: Array  # (n_trials, n_channels); NaN where a sample is not finite

    @classmethod
    def of(cls, epochs: mne.BaseEpochs, names: list[str], times: slice = slice(None)) -> Survey:
        """Survey the named channels of loaded Epochs."""
        with np.errstate(invalid="ignore"):
            ranges = np.ptp(view(epochs)[..., times], axis=-1)[:, indices(epochs.ch_names, names)]
        return cls(
            names, channel_types(epochs.info, names), np.where(np.isfinite(ranges), ranges, np.nan)
        )

    @property
    def scales(self) -> Array:
        """The usual size of each channel's type, in SI units."""
        scales = np.ones(len(self.kinds))
        for kind in set(self.kinds):
            ranges = self.ranges[:, self.kinds == kind]
            if (ranges > 0).any():
                scales[self.kinds == kind] = np.median(ranges[ranges > 0]) / 5
        return scales

    @property
    def alive(self) -> Array:
        """Where the data is finite and not flat, shape (n_trials, n_channels)."""
        return self.ranges > FLAT * self.scales

    @property
    def present(self) -> Array:
        """The trials that are finite everywhere and not flat everywhere."""
        return ~np.isnan(self.ranges).any(axis=1) & (self.alive.sum(axis=1) > 0)

    def usable(self, notes: list[str]) -> Survey:
        """Leave out channels that are flat or not finite in most trials."""
        counts = self.alive.sum(axis=0)
        keep = counts > counts.max() / 2
        if not keep.any():
            raise ValueError("Every picked channel is flat or NaN. Check the Epochs, and `picks`.")
        names = np.array(self.ch_names)
        if not keep.all():
            notes.append(
                "Channels that are flat or NaN in most trials are left out: "
                f"{listing(names[~keep])}. Add them to info['bads']."
            )
        return replace(
            self, ch_names=names[keep].tolist(), kinds=self.kinds[keep], ranges=self.ranges[:, keep]
        )

    def report(self, notes: list[str]) -> None:
        """Name the trials that are missing."""
        broken = np.isnan(self.ranges)
        flat = ~self.present & ~broken.any(axis=1)
        if broken.any():
            notes.append(
                f"NaN or inf in trial {listing(np.flatnonzero(broken.any(axis=1)))} (channel "
                f"{listing(np.array(self.ch_names)[broken.any(axis=0)])}): treated as missing."
            )
        if flat.any():
            notes.append(f"Trial {listing(np.flatnonzero(flat))} is flat: treated as missing.")


@dataclass(frozen=True)
class Frame:
    """The channels, scales and times on which a model works."""

    ch_names: list[str]
    scales: Array  # (n_channels,), SI units for each unit of the model
    screen: Screen
    baseline: Array  # (n_samples,), weights whose sum is 1, or 0 where there is no baseline
    native: Grid
    grid: Grid
    gap: slice  # samples that are bridged, since they hold a stimulation artefact

    @property
    def rebase(self) -> Array:
        """The matrix that removes the baseline's mean from trials on the grid."""
        weights = self.grid.interpolator(self.native.times) @ self.baseline
        return np.eye(self.grid.size) - weights[:, None]

    def check(self, epochs: mne.BaseEpochs) -> None:
        """Refuse Epochs that lack a channel or have other times."""
        if missing := [name for name in self.ch_names if name not in epochs.ch_names]:
            raise ValueError(
                f"The Epochs lack channels that the model was fitted on: {listing(missing)}. "
                "Fit again on the channels that both have."
            )
        own, other = self.native, time_grid(epochs)
        if own.size != other.size or abs(own.times - other.times).max() > 0.51 * own.step:
            old, new = (
                f"{g.size} samples from {g.start:g} s at {1 / g.step:g} Hz" for g in (own, other)
            )
            raise ValueError(
                f"The Epochs have other times ({new}) than the model was fitted on ({old}). "
                "Crop and resample both alike."
            )

    def read(self, epochs: mne.BaseEpochs, survey: Survey, positions: Array) -> Trials:
        """Bring loaded Epochs to the grid. Missing trials hold the average of the others."""
        down = bridge(self.native.resampler(self.grid) - self.baseline[:, None], self.gap)
        source, data = view(epochs), np.empty((len(self.ch_names), len(epochs), self.grid.size))
        with np.errstate(invalid="ignore"):
            for out, pick, scale in zip(
                data, indices(epochs.ch_names, self.ch_names), self.scales, strict=True
            ):
                np.matmul(source[:, pick], down / scale, out=out)
        present = survey.present
        clean = present & self.screen.clean(survey.ranges)
        if not present.all():
            data[:, ~present] = data[:, clean].sum(axis=1, keepdims=True) / max(clean.sum(), 1)
        keys = survey.ranges.max(axis=1) + survey.ranges.min(axis=1)
        return Trials(data, present, clean, positions, keys)

    def write(self, epochs: mne.BaseEpochs, data: Array) -> None:
        """Replace the channels of loaded Epochs by ``data`` from the grid."""
        up, target = self.grid.interpolator(self.native.times), view(epochs)
        for trials, pick, scale in zip(
            data, indices(epochs.ch_names, self.ch_names), self.scales, strict=True
        ):
            np.matmul(scale * trials, up, out=target[:, pick])
