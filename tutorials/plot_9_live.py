"""
Live updates
============

During a recording, you may want each trial's response as soon as it arrives. The Kalman
filter gives that, since it needs only the trials before. Here we play the EEGLAB
tutorial recording back, trial by trial.
"""

# %%
# Learn from the first trials
# ---------------------------
# The first 30 trials teach the model the background EEG, the mean response, and how
# fast that response may change.

import matplotlib.pyplot as plt
import mne
import pandas as pd

import mne_singletrial as mst

raw = mst.datasets.load_eeglab().filter(0.3, 30)
events, event_id = mne.events_from_annotations(raw)
epochs = mne.Epochs(raw, events, event_id["square"], -0.2, 0.8, preload=True)
p3 = mst.Component("P3", 0.3, 0.6, polarity="pos", ch_name="Pz")
model = mst.KalmanSmoother(components=[p3], picks="Pz").fit(epochs[:30])

# %%
# Estimate each new trial
# -----------------------
# ``update`` takes one trial, or several, and remembers what it has seen. It does not
# slow down as the trials add up, and ``save`` keeps its memory between runs.

later = range(30, len(epochs))
live = pd.concat([model.update(epochs[index]).metadata for index in later])
print(live[["P3_latency", "P3_latency_sd", "P3_amplitude"]].tail(3).round(3))

# %%
# Compare with an analysis afterwards
# -----------------------------------
# After the recording, the smoother can use the later trials too. The live estimates had
# to do without those. Even so, most of their error bars reach the later result.

afterwards = mst.kalman_smoother(epochs, components=[p3], picks="Pz").metadata

figure, axes = plt.subplots(2, 1, figsize=(7, 4.5), sharex=True, layout="constrained")
for ax, measure, unit in zip(axes, ["latency", "amplitude"], ["s", "µV"], strict=True):
    column = f"P3_{measure}"
    errors = live[f"{column}_sd"]
    ax.errorbar(later, live[column], errors, fmt=".", linewidth=0.6, label="live")
    ax.plot(afterwards[column].to_numpy(), "k", linewidth=0.8, label="afterwards")
    ax.set_ylabel(f"P3 {measure} ({unit})")
axes[1].set_xlabel("Trial")
legend = axes[0].legend()
