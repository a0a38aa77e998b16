"""Realigning trials by their own latencies."""

from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import interpolate

from ._checks import Verbose, check_number
from ._io.recording import load, read, view
from ._io.tables import per_trial, seconds
from ._messages import reporting, warn


@reporting
def align_epochs(
    epochs: mne.BaseEpochs, latency: Any, *, to: float | None = None, verbose: Verbose = None
) -> mne.BaseEpochs:
    """Shift each trial so that all its ``latency`` values fall on one time.

    The average of the result is the latency-corrected response. Aligning noisy trials by
    latencies that were estimated from them also lines up some of their noise.

    Parameters
    ----------
    epochs : mne.Epochs
        The trials, raw or estimated. They are not changed.
    latency : str | array-like, shape (n_trials,)
        A metadata column or values, in seconds: a peak's latency, or a reaction time.
        A Series is matched by its index. Trials with NaN are dropped, with a warning.
    to : float | None
        The time that the latencies are moved to, in seconds. None is their mean; 0 with
        reaction times gives response-locked Epochs.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    aligned : mne.Epochs
        A copy, shifted by fractions of a sample, and cropped to the times that every trial
        covers: nothing wraps around or is padded. The metadata keeps the original times.
        ``baseline`` moves to the times that lie in the baseline of every trial, or before it.
    """
    check_number(to, "to", low=-np.inf)
    epochs = load(epochs).copy()
    recording = read(epochs)
    latency = recording.column(latency).array if isinstance(latency, str) else latency
    latency = seconds(per_trial(latency, pd.Index(recording.selection), "latency"), "latency")
    if not (known := np.isfinite(latency)).any():
        raise ValueError("Every latency is NaN. Choose another column.")
    if not known.all():
        warn(f"Dropping {np.sum(~known)} trials whose latency is NaN.")
        epochs.drop(~known, reason="NO_LATENCY")
    latency, sfreq, n_times = latency[known], epochs.info["sfreq"], len(epochs.times)
    to = latency.mean() if to is None else to
    # Whole samples that all trials share move the time axis; only the rest moves data.
    common = round((latency.mean() - to) * sfreq)
    shifts = (latency - to) * sfreq - common
    first = max(int(np.ceil(-shifts.min() - 1e-9)), 0)
    last = n_times - 1 - max(int(np.ceil(shifts.max() - 1e-9)), 0)
    if last <= first:
        raise ValueError(
            f"The latencies span {np.ptp(latency):g} s, so the shifted trials share no times. Give "
            "them in seconds, drop the outliers, or use longer Epochs."
        )
    samples, is_stim = np.arange(n_times), np.array(epochs.get_channel_types()) == "stim"
    for trial, shift in zip(view(epochs), shifts, strict=True):
        at = np.clip(samples + shift, 0, n_times - 1)
        # Event codes must stay whole, and a spline would spread NaN over the trial.
        nearest = is_stim | ~np.isfinite(trial).all(axis=1)
        trial[nearest] = trial[nearest][:, np.round(at).astype(int)]
        if not nearest.all():
            trial[~nearest] = interpolate.make_interp_spline(
                samples, trial[~nearest], min(5, n_times - 1), axis=1
            )(at)
    epochs.crop(epochs.times[first], epochs.times[last]).shift_time(-common / sfreq)
    if epochs.baseline is not None:
        start, stop = np.subtract(epochs.baseline, latency.max() - to).tolist()
        epochs.baseline = max(start, min(epochs.tmin, stop)), stop
    return epochs
