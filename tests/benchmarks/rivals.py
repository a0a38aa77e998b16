"""Other ways to get single-trial latencies and waveforms.

Each yields one candidate for each of its settings, and the benchmark keeps the setting
that is closest to the truth: an advantage that no user has.
"""

import mne
import numpy as np
from meegkit import dss
from scipy import fft

import mne_singletrial as mst

CUTOFFS = [2, 3, 4, 6, 8, 12, 16, 24]  # Hz


def low_pass(trials, sfreq, cutoff):
    """Apply zero-phase fourth-order Butterworth gains, with mirrored ends."""
    freqs = np.arange(trials.shape[-1]) * sfreq / (2 * trials.shape[-1])
    return fft.idct(fft.dct(trials) / (1 + (freqs / cutoff) ** 8))


def low_passed(trials, sfreq):
    return [low_pass(trials, sfreq, cutoff) for cutoff in CUTOFFS]


def peaks(trials, epochs, component):
    info = mne.create_info([component.ch_name], epochs.info["sfreq"], "eeg")
    table = mst.measure_peaks(mne.EpochsArray(trials[:, None], info, tmin=epochs.tmin), component)
    return table[f"{component.name}_latency"].to_numpy()


def xdawn(epochs, tmin=None, tmax=None):
    """Give spatial filters and patterns as rows, the best first."""
    cropped = epochs.copy().crop(tmin, tmax)
    cropped.events[:, 2], cropped.event_id = 1, {"all": 1}
    model = mne.preprocessing.Xdawn(correct_overlap=False, reg=1e-3).fit(cropped)
    return model.filters_["all"], model.patterns_["all"]


def meegkit_dss(epochs, tmin=None, tmax=None):
    """Give spatial filters and patterns as rows, the best first."""
    average = epochs.copy().crop(tmin, tmax).average().data
    filters = dss.dss0(np.cov(np.hstack(epochs.get_data())), average @ average.T)[0].T
    return filters, np.linalg.pinv(filters).T


def peak_picking(epochs, component):
    for trials in low_passed(epochs.get_data(component.ch_name)[:, 0], epochs.info["sfreq"]):
        yield peaks(trials, epochs, component)


def woody(epochs, component):
    """Shift each trial to its best match with the average, and average again."""
    times, sfreq = epochs.times, epochs.info["sfreq"]
    inside = (times >= component.tmin) & (times <= component.tmax)
    for trials in low_passed(epochs.get_data(component.ch_name)[:, 0], sfreq):
        for reach in inside.sum() // 4, inside.sum() // 2:
            padded = np.pad(trials, ((0, 0), (reach, reach)), "edge")
            moved = np.lib.stride_tricks.sliding_window_view(padded, len(times), axis=1)
            template = trials.mean(axis=0)
            for _ in range(8):
                lags = (moved @ (inside * (template - template[inside].mean()))).argmax(axis=1)
                template = moved[np.arange(len(trials)), lags].mean(axis=0)
            yield peaks(template[None], epochs, component) + (lags - reach) / sfreq


def reduced(epochs, filters, patterns, channel):
    """Rebuild a channel from the first few spatial components, and low-pass it."""
    for rank in 1, 2, 3, 5:
        weights = patterns[:rank, epochs.ch_names.index(channel)] @ filters[:rank]
        yield from low_passed(weights @ epochs.get_data(), epochs.info["sfreq"])


def spatial_peaks(fit, epochs, component):
    for trials in reduced(epochs, *fit(epochs, component.tmin, component.tmax), component.ch_name):
        yield peaks(trials, epochs, component)


def spatial_waveforms(fit, epochs, component):
    return reduced(epochs, *fit(epochs), component.ch_name)


def filtered_waveforms(epochs, component):
    return low_passed(epochs.get_data(component.ch_name)[:, 0], epochs.info["sfreq"])


def average_waveforms(epochs, component):
    return low_passed(epochs.average(component.ch_name).data, epochs.info["sfreq"])


def one_latency(epochs, component):
    return [peaks(trace, epochs, component) for trace in average_waveforms(epochs, component)]
