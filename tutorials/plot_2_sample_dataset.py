"""
From a raw file to metadata
===========================

The auditory N100m of the MNE sample dataset, in MEG and EEG together.
"""

# %%
# Prepare Epochs as usual. Artefacts may stay in: their trials are flagged, and left out of
# the fit. Bad channels must be marked.

import mne

import mne_singletrial as mst

raw = mst.datasets.load_sample().filter(None, 40)
raw.info["bads"] = ["MEG 2443", "EEG 053"]
epochs = mne.Epochs(raw, mne.find_events(raw, "STI 014"), {"left": 1, "right": 2}, -0.2, 0.4)
figure = epochs.average("grad").plot()

# %%
# The noise covariance spans channels and time. Its rank is below the number of channels,
# because of the projectors.

noise_cov = mst.compute_noise_cov(epochs)
print(noise_cov)

# %%
# One fit uses all sensors. The component's channel only says where its peak is sought and
# its amplitude is read; amplitudes are in MNE's display units.

n100m = mst.Component("N100m", 0.06, 0.14, ch_name="MEG 1332")
model = mst.DVCA(components=[n100m]).fit(epochs, noise_cov)
trials = model.apply(epochs)
print(trials.metadata.head().round(4).to_string())
figure = mst.viz.plot_images(epochs, trials)

# %%
# Check the noise model against the data. The baseline alone tends to miss slow activity,
# which the fit adds from the residuals.

figure = mst.viz.plot_noise(model, epochs)

# %%
# What does each kind of sensor add? Fit them apart, and read the summaries.

for picks in "grad", "mag", "eeg":
    alone = mst.DVCA(components=[mst.Component("N100", 0.06, 0.14)], picks=picks)
    row = alone.fit(epochs, noise_cov).summary().loc["N100"]
    print(f"{picks}: SNR {row['snr']:.1f} at {row['channel']}; {row['verdict']}")

# %%
# The result is ordinary Epochs: query them, average them, or ``save`` them.

figure = trials["N100m_quality == 'ok'"].average("grad").plot()
