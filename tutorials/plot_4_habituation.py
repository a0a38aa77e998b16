"""
Habituation over trials
=======================

A response often fades or slows during a session. Averaging blocks of trials shows that
only in steps. The Kalman smoother lets each trial borrow from its neighbours, and so
follows the change trial by trial.
"""

# %%
# A known change
# --------------
# First we try it where the answer is known. This simulated P2 loses half of its size,
# and becomes 40 ms later. The estimates follow the black line of the truth.

import mne

import mne_singletrial as mst

simulated, truth = mst.simulate_epochs(
    200, names=["P2"], jitter=0, amplitude_spread=0, habituation=0.5, latency_drift=0.04
)
smoothed = mst.kalman_smoother(simulated, components=truth.components)

figure = mst.viz.plot_measures(smoothed, show=False)
latency_ax, _, amplitude_ax, _ = figure.axes
latency_ax.plot(truth.table["P2_latency"], "k", label="truth")
amplitude_ax.plot(truth.table["P2_amplitude"], "k")
legend = latency_ax.legend()

# %%
# Real tones
# ----------
# Now we take the tones of the MNE sample recording. They come to either ear, and
# ``design`` keeps that difference from passing for a change over time. The smoother
# estimates each channel on its own, so we pick only the one that we measure.

raw = mst.datasets.load_sample().filter(None, 40)
raw.info["bads"] = ["MEG 2443"]
events = mne.find_events(raw, "STI 014")
epochs = mne.Epochs(raw, events, {"left": 1, "right": 2}, -0.2, 0.4, preload=True)

n100m = mst.Component("N100m", 0.06, 0.14, polarity="pos", ch_name="MEG 1332")
model = mst.KalmanSmoother(components=[n100m], picks="MEG 1332", design="event_id")
trials = model.fit(epochs).apply(epochs)

# %%
# The crosses show the unshrunk amplitudes, which are what each trial says alone. They
# scatter more than the estimates do, since they still hold the trial's noise.

figure = mst.viz.plot_measures(trials, show=False)
amplitude_ax = figure.axes[2]
alone = trials.metadata["N100m_amplitude_unshrunk"]
amplitude_ax.plot(trials.selection, alone, "kx", label="unshrunk")
legend = amplitude_ax.legend()

# %%
# Test for a trend
# ----------------
# Smoothing makes neighbours alike, so an ordinary regression on the estimates would
# find a trend even in noise. ``regress`` goes back to each trial's own data, and stays
# valid. Its estimate is the change in fT/cm per minute. A trend is shown only if the
# interval excludes 0.

minutes = epochs.events[:, 0] / raw.info["sfreq"] / 60
trend = model.regress("N100m", "amplitude", {"minutes": minutes})
print(trend.round(3))
