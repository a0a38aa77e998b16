"""The strongest other ways to get single-trial latencies: time warping, and hmp.

Like those of ``rivals``, each yields one candidate for each of its settings. Both tell how much
earlier or later a trial is, so those delays are added to the latency of the average's peak.
"""

from itertools import product

import hmp
import numpy as np
from affinewarp import PiecewiseWarping
from dtaidistance import dtw_ndim
from numba import njit
from rivals import low_pass, peaks, xdawn
from scipy import ndimage

SFREQ = 64  # Hz, about; the warps and hmp's events are fitted at this rate
MARGIN = 0.1  # s, on each side of a component's window


def average_peak(epochs, component, cutoff=12):
    average = low_pass(epochs.average(component.ch_name).data, epochs.info["sfreq"], cutoff)
    return peaks(average, epochs, component).item()


def candidates(delays, epochs, component):
    """Add the delays, whole or shrunk, to the peak of the average at two cutoffs."""
    anchors = [average_peak(epochs, component, cutoff) for cutoff in (8, 24)]
    for own, anchor, share in product(delays, anchors, (1, 0.7, 0.4)):
        yield anchor + share * (own - own.mean())


def xdawn_components(epochs, component, rank, cutoff, whole):
    """Return times, and the first components as (n_trials, n_times, rank), of unit variance."""
    times, sfreq = epochs.times, epochs.info["sfreq"]
    start = 0 if whole else max(component.tmin - MARGIN, 0)
    stop = times[-1] if whole else min(component.tmax + MARGIN, times[-1])
    filters = xdawn(epochs, start, stop)[0][:rank]
    traces = low_pass(filters @ epochs.get_data(), sfreq, cutoff)
    kept = np.flatnonzero((times >= start) & (times <= stop))[:: round(sfreq / SFREQ)]
    traces = traces[..., kept].swapaxes(1, 2)
    traces = traces - traces.mean(axis=1, keepdims=True)
    noise_sd = (traces - traces.mean(axis=0)).std(axis=(0, 1))
    return times[kept], np.ascontiguousarray(traces / noise_sd)


def dtw_shifts(trials, penalty):
    """Return how many samples later each trial is than the template, at each of its samples."""
    samples = np.arange(trials.shape[1])
    template = trials.mean(axis=0)
    for _ in range(3):
        matched = []
        for trial in trials:
            path = dtw_ndim.warping_path(template, trial, penalty=penalty, use_c=True)
            in_template, in_trial = np.transpose(path)
            matched.append(np.bincount(in_template, in_trial) / np.bincount(in_template))
        nearest = np.round(matched).astype(int)
        template = np.take_along_axis(trials, nearest[..., None], axis=1).mean(axis=0)
    return np.array(matched) - samples


def xdawn_dtw(epochs, component):
    """Dynamic time warping by dtaidistance, with the path smoothed around the peak."""
    peak, delays = average_peak(epochs, component), []
    for rank, cutoff, whole in product((3, 6, 10), (8, 16), (True, False)):
        times, trials = xdawn_components(epochs, component, rank, cutoff, whole)
        step, at_peak = times[1] - times[0], abs(times - peak).argmin()
        for penalty in 0.5, 1, 2:
            shifts = step * dtw_shifts(trials, penalty)
            for width in 0.03, 0.08, 0.2:
                delays.append(ndimage.gaussian_filter1d(shifts, width / step)[:, at_peak])
    return candidates(delays, epochs, component)


@njit
def seed_numba():
    np.random.seed(0)  # noqa: NPY002, since affinewarp's search draws from this generator


def xdawn_affinewarp(epochs, component):
    """Linear and piecewise linear warping by affinewarp."""
    peak, delays = average_peak(epochs, component), []
    seed_numba()
    for rank, whole in product((3, 6, 10), (True, False)):
        times, trials = xdawn_components(epochs, component, rank, 16, whole)
        duration = np.ptp(times)
        for n_knots, penalty in product((0, 1), (0.03, 0.3, 1)):
            model = PiecewiseWarping(n_knots, warp_reg_scale=penalty, smoothness_reg_scale=1)
            model.fit(trials, iterations=6, warp_iterations=100, verbose=False)
            knots = zip(model.y_knots, model.x_knots, strict=True)
            shares = [np.interp((peak - times[0]) / duration, *each) for each in knots]
            delays.append(duration * np.array(shares))
    return candidates(delays, epochs, component)


def hmp_events(epochs, component):
    """The expected time of hmp's event that is nearest to the average's peak.

    hmp usually ends each trial at its response. Its events then follow reaction time whatever the
    EEG holds, so here every trial runs from the stimulus to the end of the epoch.
    """
    peak, delays = average_peak(epochs, component), []
    step = round(epochs.info["sfreq"] / SFREQ)
    kept = np.flatnonzero(epochs.times >= 0)[::step]
    data = low_pass(epochs.get_data(), epochs.info["sfreq"], 24)[..., kept]
    sfreq = epochs.info["sfreq"] / step
    table = hmp.utils.hmp_data_format(data, sfreq).expand_dims(participant=[0])
    for rank in 4, 8:
        components = hmp.utils.transform_data(table, n_comp=rank, apply_zscore="all")
        for width in 50, 100, 150:  # ms
            model = hmp.models.hmp(components, sfreq=sfreq, event_width=width)
            for n_events in range(1, min(6, 700 // width - 1) + 1):  # as many as fit in an epoch
                fit = model.fit_single(n_events, verbose=False)
                chances = fit.eventprobs.transpose("event", "trial_x_participant", "samples")
                times = chances.to_numpy() @ epochs.times[kept]
                delays.append(times[abs(times.mean(axis=1) - peak).argmin()])
    return candidates(delays, epochs, component)
