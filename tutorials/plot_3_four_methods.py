"""
The four methods side by side
=============================

The same call, on the auditory trials of the MNE sample dataset.
"""

# %%
import matplotlib.pyplot as plt
import mne
import pandas as pd

import mne_singletrial as mst

raw = mst.datasets.load_sample().filter(None, 40).pick(["grad", "stim"])
raw.info["bads"] = ["MEG 2443"]
epochs = mne.Epochs(raw, mne.find_events(raw, "STI 014"), [1, 2], -0.2, 0.4, preload=True)
n100m = mst.Component("N100m", 0.06, 0.14, ch_name="MEG 1332")

# %%
# Each panel shows every trial at one channel. A method keeps only the variation that its
# model can tell from noise, so its trials are more alike than the true ones.

figure, axes = plt.subplots(1, 5, figsize=(12, 3), sharey=True, layout="constrained")
panels, summaries = {"Raw": epochs}, {}
for estimator in mst.SubspaceRegularization, mst.KalmanSmoother, mst.GMMNoise, mst.DVCA:
    model = estimator(components=[n100m]).fit(epochs)
    panels[estimator.__name__] = model.apply(epochs)
    summaries[estimator.__name__] = model.summary().loc["N100m"]
for ax, (title, trials) in zip(axes, panels.items(), strict=True):
    ax.plot(trials.times, trials.get_data("MEG 1332", units="fT/cm")[:, 0].T, "C0", alpha=0.3)
    ax.set(title=title, xlabel="Time (s)")
axes[0].set_ylabel("MEG 1332 (fT/cm)")
plt.show()

# %%
# The summaries tell what each can support on this data.

columns = ["snr", "latency", "latency_spread", "latency_reliability", "amplitude_reliability"]
print(pd.DataFrame(summaries).T[columns].astype(float).round(3).to_string())

# %%
# Choose by the question, and before you see the result:
#
# - each trial's latency or amplitude: dVCA, which pools all channels;
# - a slow change over the recording: the Kalman smoother;
# - trials of distinct kinds, such as present or absent: GMM-noise;
# - each channel's waveform, with no model of components: subspace regularization.
#
# :doc:`/choosing` has the details.
