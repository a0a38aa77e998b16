"""Reading Epochs, once, into arrays that cannot be changed."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
import pandas as pd

from .._checks import check_epochs, check_name, listing
from .._core import Array
from .._core.bases import Grid
from .._core.overlap.layout import Layout
from .._core.overlap.means import Responses
from .._messages import warn
from .channels import indices


def load(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    """Return loaded Epochs with their projectors applied: a copy, unless the caller's are so."""
    check_epochs(epochs)
    pending = not all(proj["active"] for proj in epochs.info["projs"])
    if len(epochs.events) and (pending or not epochs.preload):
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
    """Return the loaded samples themselves, shape (n_trials, n_channels, n_times)."""
    return epochs.get_data(copy=False)


def event_rate(epochs: mne.BaseEpochs) -> float:
    """Return the rate in Hz at which the events count samples, which decimation does not change.

    MNE has no public name for it, but times annotations by it.
    """
    sample = 10**6
    probe = copy.copy(epochs)
    probe.events = np.array([[sample, 0, 1]])
    probe.set_annotations(mne.Annotations(0.0, 1e12, "all"))
    onset = probe.get_annotations_per_epoch()[0][0][0]
    return float(sample / -onset)


@dataclass(frozen=True)
class Neighbours:
    """What a recording whose neighbouring responses were taken out still needs of them."""

    layout: Layout
    errors: dict[str, Responses]  # of their mean responses, by channel

    def select(self, mask: Array) -> Neighbours:
        """Keep the trials where ``mask`` is true, and all events."""
        return replace(self, layout=replace(self.layout, own=self.layout.own[mask]))


@dataclass(frozen=True)
class Recording:
    """All that the package needs of Epochs."""

    data: Array  # (n_trials, n_channels, n_times), read-only
    info: mne.Info
    times: Array
    baseline: tuple[float, float] | None
    events: Array
    event_id: dict[str, int]
    selection: Array
    metadata: pd.DataFrame | None
    event_rate: float | None = None  # Hz, of the events' samples; read only for `overlap`
    neighbours: Neighbours | None = None  # once `overlap` has taken them out of the data

    def __len__(self) -> int:
        return len(self.data)

    @property
    def ch_names(self) -> list[str]:
        """The names of all channels."""
        return self.info.ch_names

    @property
    def grid(self) -> Grid:
        """The times of the samples."""
        return Grid(float(self.times[0]), 1 / self.info["sfreq"], len(self.times))

    def select(self, mask: Array) -> Recording:
        """Keep the trials where ``mask`` is true."""
        return replace(
            self,
            data=self.data[mask],
            events=self.events[mask],
            selection=self.selection[mask],
            metadata=None if self.metadata is None else self.metadata[mask],
            neighbours=self.neighbours and self.neighbours.select(mask),
        )

    def samples(self, tmin: float | None, tmax: float | None) -> Array:
        """Mask the samples from ``tmin`` to ``tmax``, each rounded and included as in `crop`."""
        sfreq = self.info["sfreq"]
        low = -np.inf if tmin is None else np.round(tmin * sfreq) - 0.5
        high = np.inf if tmax is None else np.round(tmax * sfreq) + 0.5
        return (self.times >= low / sfreq) & (self.times <= high / sfreq)

    def traces(self, names: list[str]) -> Array:
        """Average the named channels, shape (n_trials, n_times)."""
        picked = self.data[:, indices(self.ch_names, names)]
        return np.nan_to_num(picked, posinf=0, neginf=0).mean(axis=1)

    @property
    def event_names(self) -> Array:
        """The name of each trial's event."""
        names = {code: name for name, code in self.event_id.items()}
        return np.array([names[code] for code in self.events[:, 2]], object)

    @property
    def table(self) -> pd.DataFrame:
        """The metadata, with the events' names as ``event_id`` unless the user has that column."""
        table = pd.DataFrame(index=self.selection) if self.metadata is None else self.metadata
        return table if "event_id" in table else table.assign(event_id=self.event_names)

    def matching(self, key: Any, who: str) -> Array:
        """Mask the trials that ``epochs[key]`` would give."""
        # Epochs without samples, so that MNE itself reads the key.
        bare = mne.EpochsArray(
            np.zeros((len(self), 1, 1)),
            mne.create_info(1, 1.0),
            np.c_[np.arange(len(self)), self.events[:, 1:]],
            event_id=self.event_id,
            metadata=self.metadata,
            on_missing="ignore",
            verbose="error",
        )
        try:
            chosen = bare[list(key) if isinstance(key, tuple) else key]
        except (KeyError, ValueError, TypeError, SyntaxError, IndexError) as error:
            columns = [] if self.metadata is None else list(self.metadata)
            raise ValueError(
                f"{who} has the unknown key {key!r}. Use an event name ({listing(self.event_id)}) "
                f"or a query on the metadata ({listing(columns) or 'none'})."
            ) from error
        return np.isin(np.arange(len(self)), chosen.events[:, 0])

    def column(self, name: str) -> pd.Series:
        """Return a metadata column."""
        check_name(name, [] if self.metadata is None else list(self.metadata), "metadata column")
        return self.metadata[name]  # type: ignore[index]


def read(epochs: mne.BaseEpochs, timed: bool = False) -> Recording:
    """Read Epochs, without copying their samples if they are loaded.

    The rate of the events' clock is read too if they are to be ``timed``.
    """
    epochs = load(epochs)
    data = view(epochs).view()
    data.flags.writeable = False
    return Recording(
        data,
        epochs.info,
        epochs.times,
        epochs.baseline,
        epochs.events,
        epochs.event_id,
        epochs.selection,
        epochs.metadata,
        event_rate(epochs) if timed else None,
    )


def report_estimates(recording: Recording, consequence: str) -> None:
    """Tell when Epochs that should be data are an earlier output."""
    if '{"mne_singletrial"' in (recording.info["description"] or ""):
        warn(
            f"These Epochs already hold single-trial estimates, so {consequence}. Pass the "
            "original Epochs instead."
        )
