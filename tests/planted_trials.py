"""Trials with a known truth that the package's own simulator cannot make."""

import mne
import numpy as np
from scipy import interpolate, ndimage, signal

import mne_singletrial as mst


def bump(times, centres, width):
    return np.exp(-0.5 * ((times - np.atleast_1d(centres)[:, None]) / width) ** 2)


def quiet(n_trials=100, rng=0, **options):
    """Simulated background of 10 µV on 16 channels, with no response."""
    defaults = {"snr": 0, "sfreq": 125, "montage": "biosemi16", "names": ["P3"], "rng": rng}
    return mst.simulate_epochs(n_trials, **defaults | options)[0]


def patch(epochs, name, radius=0.06):
    """A map that is 1 at the named channel."""
    positions = np.array([channel["loc"][:3] for channel in epochs.info["chs"]])
    distance = np.linalg.norm(positions - positions[epochs.ch_names.index(name)], axis=1)
    return np.exp(-0.5 * (distance / radius) ** 2)


def plant(epochs, name, waves, radius=0.06):
    """Add ``waves`` (n_trials, n_times), in µV, around a channel."""
    epochs.get_data(copy=False)[:] += 1e-6 * patch(epochs, name, radius)[:, None] * waves[:, None]
    return epochs


def add_artifact(epochs, kind, trials):
    """Spoil some trials of Epochs with 16 channels."""
    data = epochs.get_data(copy=False)
    if kind == "blink":
        wave = np.exp(-(((epochs.times - 0.35) / 0.08) ** 2))
        data[trials] += 3e-4 * np.outer(np.linspace(1, 0, 16), wave)
    elif kind == "pop":
        data[trials, 3] += 1e-3 * (epochs.times > -0.1)
    elif kind == "spike":
        data[trials, :, 26] += 1.0
    else:  # a dropout
        data[trials, 3] = 0


def peaks(waves, times, component):
    """The latency and amplitude of each noise-free wave."""
    fine = np.arange(component.tmin, component.tmax, 2e-4)
    sign = 1 - 2 * (component.polarity == "neg")
    values = sign * interpolate.CubicSpline(times, waves, axis=1)(fine)
    return fine[values.argmax(axis=1)], sign * values.max(axis=1)


def twitches(n_trials=60, share=1.0, noise=8, rng=0):
    """Biphasic muscle responses at 5 kHz, in a ``share`` of the trials; and the waves, in µV."""
    rng, times = np.random.default_rng(rng), np.arange(-400, 400) / 5000
    onset = rng.normal(0.024, 0.001, (n_trials, 1))
    width = rng.uniform(0.0025, 0.0035, (n_trials, 1))
    size = rng.lognormal(6.5, 0.4, (n_trials, 1)) * (rng.random((n_trials, 1)) < share)
    waves = (
        -size
        * (times - onset - width)
        / width
        * np.exp(-0.5 * ((times - onset - width) / width) ** 2)
    )
    rough = ndimage.gaussian_filter1d(rng.normal(size=waves.shape), 1.5)
    data = 1e-6 * (waves + noise * rough / rough.std())[:, None]
    epochs = mne.EpochsArray(data, mne.create_info(["FDI"], 5000, "emg"), tmin=times[0])
    return epochs, waves, mst.Component("MEP", 0.016, 0.032, polarity="pos", ch_name="FDI")


def eeglab(tmin=-0.2, tmax=0.8):
    """The EEGLAB targets that got a button press, with its time in ``rt``."""
    raw = mst.datasets.load_eeglab().pick("eeg").filter(0.3, 30)
    events, names = mne.events_from_annotations(raw)
    table, events, names = mne.epochs.make_metadata(
        events, names, 0, 1, raw.info["sfreq"], row_events="square"
    )
    return mne.Epochs(raw, events, names, tmin, tmax, metadata=table[["rt"]], preload=True)[
        "rt == rt"
    ]


class Warped:
    """A recording's own average, played at a varying speed in each trial, on its own background.

    The speed is a smooth random function of three numbers, so early and late peaks move together
    but not as one. The background has the recording's spectra over channels, with random phases.
    """

    SPEED = 0.07  # the SD of each of its three terms, in the logarithm
    GAIN = 0.3

    def __init__(self, epochs, component, rng, amount=1):
        self.times, self.component = epochs.times, component
        self.channel, data = epochs.ch_names.index(component.ch_name), epochs.get_data()
        smooth = signal.sosfiltfilt(
            signal.butter(3, 14, fs=epochs.info["sfreq"], output="sos"), data.mean(axis=0)
        )
        fade = (
            np.sin(
                np.pi / 2 * np.clip(np.minimum(self.times, self.times[-1] - self.times) / 0.1, 0, 1)
            )
            ** 2
        )
        self.average = interpolate.CubicSpline(self.times, smooth * fade, axis=1)
        spectra = np.fft.rfft(
            np.concatenate([rest := data - data.mean(axis=0), rest[..., ::-1]], axis=2)
        )
        phases = np.exp(2j * np.pi * rng.random((len(data), 1, spectra.shape[2])))
        self.noise = np.fft.irfft(spectra * phases)[..., : len(self.times)]
        numbers = amount * rng.normal(size=(len(data), 3))
        gains = rng.lognormal(0, amount * self.GAIN, len(data))
        self.signal = gains[:, None, None] * np.array([self.response(row) for row in numbers])
        self.latency, self.amplitude = peaks(
            1e6 * self.signal[:, self.channel], self.times, component
        )
        self.epochs = mne.EpochsArray(
            self.signal + self.noise, epochs.info, tmin=epochs.tmin, baseline=(None, 0)
        )

    def response(self, numbers):
        terms = np.cos(np.pi * np.outer(np.arange(3), self.times / self.times[-1]))
        speed = np.exp(self.SPEED * numbers @ terms * (self.times > 0))
        played = self.times[0] + (speed.cumsum() - speed[0]) * (self.times[1] - self.times[0])
        return self.average(np.minimum(played, self.times[-1]))
