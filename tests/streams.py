"""Continuous recordings in which responses overlap, with each one's truth."""

from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
from scipy import signal

import mne_singletrial as mst

CHANNELS = ["Fz", "C3", "Cz", "C4", "Pz", "Oz"]
P3 = mst.Component("P3", 0.26, 0.52, polarity="pos", ch_name="Pz")
EVENT_ID = {"rare": 1, "frequent": 2}
PRESS = 9
SIZES = {1: 12e-6, 2: 6e-6}  # V, of the P3 at Pz
MAPS = {
    "N1": np.array([-1.0, -0.6, -0.9, -0.6, -0.3, 0.1]),
    "P3": np.array([0.2, 0.5, 0.7, 0.5, 1.0, 0.6]),
    "press": np.array([-0.2, -1.0, -0.8, -0.2, -0.6, 0.0]),
}


def bump(times, centre, width):
    return np.exp(-0.5 * ((times - centre) / width) ** 2)


@dataclass
class Stream:
    """A recording, and the size (V) and the latency (s) of each event's late wave."""

    raw: mne.io.BaseRaw
    noise: mne.io.BaseRaw
    events: np.ndarray
    table: pd.DataFrame  # a row for each event

    def epochs(self, raw=None, **options):
        defaults = {"event_id": EVENT_ID, "tmin": -0.2, "tmax": 0.8, "preload": True}
        raw = self.raw if raw is None else raw
        epochs = mne.Epochs(raw, self.events, **defaults | options)
        epochs.metadata = self.table.iloc[epochs.selection]
        return epochs

    def alone(self, **options):
        """Give the trials as they would be if they had no neighbours."""
        epochs = self.epochs(self.noise, **options)
        own = responses(epochs)
        options = {"event_id": epochs.event_id, "metadata": epochs.metadata, "baseline": (None, 0)}
        events = np.c_[1000 * np.arange(len(epochs)), epochs.events[:, 1:]]
        return mne.EpochsArray(epochs.get_data() + own, epochs.info, events, epochs.tmin, **options)


def response(times, code, size, latency):
    """Give one event's response, shape (n_channels, n_times)."""
    if code == PRESS:
        return size * np.outer(MAPS["press"], bump(times, latency, 0.05))
    early = 5e-6 * np.outer(MAPS["N1"], bump(times, 0.12, 0.025))
    return early + size * np.outer(MAPS["P3"], bump(times, latency, 0.07))


def responses(epochs):
    """Give each trial's own response, shape (n_trials, n_channels, n_times)."""
    rows = zip(epochs.events[:, 2], epochs.metadata["size"], epochs.metadata["peak"], strict=True)
    return np.array([response(epochs.times, *row) for row in rows])


def stream(
    n_events=120, intervals=(0.3, 0.6), noise=2e-6, vary=1.0, presses=0, slope=0, sfreq=100.0, rng=0
):
    """Simulate an oddball task. A press of the size ``presses`` follows each rare stimulus.

    The P3 grows by ``slope`` volts for each unit of the column ``load``.
    """
    rng = np.random.default_rng(rng)
    onsets = np.cumsum(np.round(sfreq * rng.uniform(*intervals, n_events))) + 2 * sfreq
    codes = 1 + (rng.permutation(n_events) % 3 > 0)
    load = rng.uniform(-1, 1, n_events)
    size = np.where(codes == 1, SIZES[1], SIZES[2]) + slope * load
    table = pd.DataFrame(
        {
            "onset": onsets,
            "code": codes,
            "size": size * (1 + 0.2 * vary * rng.standard_normal(n_events)),
            "peak": 0.38 + 0.02 * vary * rng.standard_normal(n_events),
            "load": load,
            "rt": np.round(sfreq * rng.uniform(0.3, 0.6, n_events)) / sfreq,
        }
    )
    if presses:
        rare = table[codes == 1]
        later = rare["onset"] + np.round(sfreq * rare["rt"])
        pressed = rare.assign(onset=later, code=PRESS, size=presses, peak=0.03)
        table = pd.concat([table, pressed[~later.isin(onsets)].drop_duplicates("onset")])
    table = table.sort_values("onset", ignore_index=True)
    events = np.c_[table.pop("onset"), np.zeros(len(table)), table.pop("code")].astype(int)

    white = rng.standard_normal((len(CHANNELS), events[-1, 0] + round(2 * sfreq)))
    background = signal.lfilter([1], [1, -np.exp(-20 / sfreq)], white + 0.5 * white[::-1])
    background *= noise / background.std()
    data = background.copy()
    lags = np.arange(round(-0.2 * sfreq), round(0.8 * sfreq) + 1)
    for (onset, _, code), size, peak in zip(events, table["size"], table["peak"], strict=True):
        data[:, onset + lags] += response(lags / sfreq, code, size, peak)
    info = mne.create_info(CHANNELS, sfreq, "eeg").set_montage("biosemi16")
    return Stream(mne.io.RawArray(data, info), mne.io.RawArray(background, info), events, table)


def without_neighbours(model, epochs):
    """Give the trials as a model with ``overlap`` sees them: its estimates and what they leave."""
    return model.apply(epochs).get_data() + model.residuals(epochs).get_data()
