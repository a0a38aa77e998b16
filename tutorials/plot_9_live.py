"""
Live updates
============

The Kalman filter estimates each trial as it arrives, from the past alone. Here the EEGLAB
recording is played back trial by trial.
"""

# %%
# The first trials teach the model its noise, its mean, and how fast the response may change.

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
# ``update`` takes one trial, or several, and carries the filter's state on. Its cost does not grow
# with the trials seen, and ``save`` keeps the state between runs.

live = pd.concat([model.update(epochs[index]).metadata for index in range(30, len(epochs))])
print(live.tail(3).iloc[:, :4].round(3).to_string())

# %%
# Afterwards, the smoother can use the later trials too. The live estimates lack those, and mostly
# stay within their error of it.

whole = mst.kalman_smoother(epochs, components=[p3], picks="Pz").metadata
figure, axes = plt.subplots(2, 1, figsize=(7, 4.5), sharex=True, layout="constrained")
for ax, (key, unit) in zip(axes, {"latency": "s", "amplitude": "µV"}.items(), strict=True):
    values, sd = live[f"P3_{key}"], live[f"P3_{key}_sd"]
    ax.errorbar(range(30, len(epochs)), values, sd, fmt=".", linewidth=0.6, label="live")
    ax.plot(whole[f"P3_{key}"].to_numpy(), "k", linewidth=0.8, label="afterwards")
    ax.set_ylabel(f"P3 {key} ({unit})")
axes[1].set_xlabel("Trial")
legend = axes[0].legend()
