"""Realigning trials by their own latencies."""

from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import interpolate

from ._checks import Verbose, check_number
from ._core import Array
from ._docs import fill_doc
from ._io.recording import load, read, view
from ._io.tables import per_trial, seconds
from ._messages import reporting, warn

SPLINE_DEGREE = 5  # high, so that a shift by half a sample hardly smooths a trial
ROUNDING = 1e-9  # samples; a shift this close to a whole number is one


def shift_trial(trial: Array, shift: float, is_stim: Array) -> None:
    """Move a trial (n_channels, n_times) earlier by ``shift`` samples, in place."""
    n_times = trial.shape[1]
    samples = np.arange(n_times)
    shifted = np.clip(samples + shift, 0, n_times - 1)
    # Event codes must stay whole, and a spline would spread NaN over the trial.
    by_nearest = is_stim | ~np.isfinite(trial).all(axis=1)
    trial[by_nearest] = trial[by_nearest][:, np.round(shifted).astype(int)]
    if not by_nearest.all():
        degree = min(SPLINE_DEGREE, n_times - 1)
        spline = interpolate.make_interp_spline(samples, trial[~by_nearest], degree, axis=1)
        trial[~by_nearest] = spline(shifted)


@reporting
@fill_doc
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
    %(verbose)s

    Returns
    -------
    aligned : mne.Epochs
        A copy, shifted by fractions of a sample, and cropped to the times that every trial
        covers: nothing wraps around or is padded. The metadata keeps the original times.
        ``baseline`` moves to the times that lie in the baseline of every trial, or before it.

    See Also
    --------
    dvca : Estimate each trial's latency.

    Examples
    --------
    Lining the trials up on their P3 makes the peak of their average higher.

    >>> import mne_singletrial as mst
    >>> epochs, truth = mst.simulate_epochs(40, snr=3, names=["P3"], rng=0)
    >>> aligned = mst.align_epochs(epochs, truth.table["P3_latency"], verbose=False)
    >>> print(aligned.average("Pz").data.max() > epochs.average("Pz").data.max())
    True
    """
    check_number(to, "to", low=-np.inf)
    epochs = load(epochs).copy()
    recording = read(epochs)
    if isinstance(latency, str):
        latency = recording.column(latency).array
    latency = per_trial(latency, pd.Index(recording.selection), "latency")
    latency = seconds(latency, "latency")
    known = np.isfinite(latency)
    if not known.any():
        raise ValueError("Every latency is NaN. Choose another column.")
    if not known.all():
        warn(f"Dropping {np.sum(~known)} trials whose latency is NaN.")
        epochs.drop(~known, reason="NO_LATENCY")
    latency = latency[known]
    if to is None:
        to = latency.mean()

    # Whole samples that all trials share move the time axis; only the remainder moves data.
    sfreq = epochs.info["sfreq"]
    common_shift = round((latency.mean() - to) * sfreq)
    shifts = (latency - to) * sfreq - common_shift
    first = max(int(np.ceil(-shifts.min() - ROUNDING)), 0)
    last = len(epochs.times) - 1 - max(int(np.ceil(shifts.max() - ROUNDING)), 0)
    if last <= first:
        raise ValueError(
            f"The latencies span {np.ptp(latency):g} s, so the shifted trials share no times. Give "
            "them in seconds, drop the outliers, or use longer Epochs."
        )
    is_stim = np.array(epochs.get_channel_types()) == "stim"
    for trial, shift in zip(view(epochs), shifts, strict=True):
        shift_trial(trial, shift, is_stim)
    epochs.crop(epochs.times[first], epochs.times[last])
    epochs.shift_time(-common_shift / sfreq)
    if epochs.baseline is not None:  # it follows the trial that moved furthest back
        start, stop = np.subtract(epochs.baseline, latency.max() - to).tolist()
        epochs.baseline = max(start, min(epochs.tmin, stop)), stop
    return epochs
