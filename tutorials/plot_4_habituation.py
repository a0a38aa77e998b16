"""
Habituation over trials
=======================

The Kalman smoother follows a response as it changes slowly.
"""

# %%
# First see it work where the answer is known: a response that fades and slows.

import mne

import mne_singletrial as mst

epochs, truth = mst.simulate_epochs(
    200, names=["P2"], jitter=0, amplitude_spread=0, habituation=0.5, latency_drift=0.04
)
figure = mst.viz.plot_measures(mst.kalman_smoother(epochs, components=truth.components))
for ax, column in zip(figure.axes[::2], truth.table, strict=True):
    ax.plot(truth.table[column], "k", label="truth")
legend = figure.axes[0].legend()

# %%
# Now the tones of the MNE sample dataset. Trials are ordered by their events' times, and the
# response may change more across a longer gap. ``picks`` saves time, since channels are
# estimated one by one.

raw = mst.datasets.load_sample().filter(None, 40)
raw.info["bads"] = ["MEG 2443"]
epochs = mne.Epochs(raw, mne.find_events(raw, "STI 014"), [1, 2], -0.2, 0.4, preload=True)
n100m = mst.Component("N100m", 0.06, 0.14, ch_name="MEG 1332")
trials = mst.kalman_smoother(epochs, components=[n100m], picks="MEG 1332")
figure = mst.viz.plot_measures(trials)
figure.axes[2].plot(
    trials.selection, trials.metadata["N100m_amplitude_unshrunk"], "kx", label="alone"
)
legend = figure.axes[2].legend()

# %%
# The crosses are what each trial says alone. Set the change from first to last beside its errors.

for label, row in ("first", 0), ("last", -1):
    amplitude, sd = trials.metadata[["N100m_amplitude", "N100m_amplitude_sd"]].iloc[row]
    print(f"{label} trial: {amplitude:.0f} ± {sd:.0f} fT/cm")

# %%
# Smoothing makes neighbours alike, so a regression on these values would find a trend in
# noise. Test for one inside dVCA, which treats the trials as independent.

minutes = epochs.events[:, 0] / raw.info["sfreq"] / 60
model = mst.DVCA(components=[n100m], picks="grad").fit(epochs)
print(model.regress("N100m", "amplitude", {"minutes": minutes}).round(3))
