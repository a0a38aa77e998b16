"""
From a raw file to metadata
===========================

Which single trials hold an auditory N100m? The MNE sample dataset, in MEG and EEG together.
"""

# %%
# Prepare Epochs as usual, here of tones and checkerboards alike. Artefacts may stay in: their
# trials are flagged, and left out of the fit. Bad channels must be marked.

import mne
import numpy as np
import pandas as pd

import mne_singletrial as mst

raw = mst.datasets.load_sample().filter(None, 40)
raw.info["bads"] = ["MEG 2443", "EEG 053"]
events = mne.pick_events(mne.find_events(raw, "STI 014"), [1, 2, 3, 4])
epochs = mne.Epochs(raw, events, tmin=-0.2, tmax=0.4, preload=True)
epochs.metadata = pd.DataFrame(
    {"stimulus": np.where(epochs.events[:, 2] < 3, "tone", "checkerboard")}
)

# %%
# The noise covariance spans channels and time. Its rank is below the number of channels,
# because of the projectors.

noise_cov = mst.compute_noise_cov(epochs)
print(noise_cov)

# %%
# One fit uses all sensors. The component's channel only says where its peak is read, in MNE's
# display units. The average mixes both kinds of trial; the estimates, sorted here by a label that
# the fit never saw, tell them apart.

n100m = mst.Component("N100m", 0.06, 0.14, ch_name="MEG 1332")
model = mst.DVCA(components=[n100m]).fit(epochs, noise_cov)
trials = model.apply(epochs)
figure = mst.viz.plot_images(epochs, trials, order="stimulus")

# %%
# Each trial has its own values, with errors, and a flag if it may hold no response.

print(pd.crosstab(trials.metadata["stimulus"], trials.metadata["N100m_quality"]))
figure = mst.viz.plot_measures(trials, against="stimulus")

# %%
# Check the noise model against the data. The baseline alone tends to miss slow activity,
# which the fit adds from the residuals.

figure = mst.viz.plot_noise(model, epochs)

# %%
# The result is ordinary Epochs: query them, average them, or ``save`` them.

print(trials["N100m_quality == 'ok' and N100m_amplitude > 50"])
