"""
Single trials of a whole experiment
===================================

In the MNE sample recording, a person hears tones in the left or the right ear, and sees
checkerboards in the left or the right visual field. The averages show an auditory N100m
and a visual response. Here we find both in every single trial, with one fit of all four
conditions.
"""

# %%
# Prepare the Epochs
# ------------------
# Prepare them as you would for averaging. Bad channels must be marked. Trials with
# artefacts may stay in, since they are flagged and left out of the fit. We keep MEG and
# EEG together, because every channel helps to tell the response from the background.

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd

import mne_singletrial as mst

raw = mst.datasets.load_sample().filter(None, 40)
raw.info["bads"] = ["MEG 2443", "EEG 053"]
events = mne.find_events(raw, "STI 014")
event_id = {"tone/left": 1, "tone/right": 2, "visual/left": 3, "visual/right": 4}
epochs = mne.Epochs(raw, events, event_id, tmin=-0.2, tmax=0.4, preload=True)

condition = epochs.events[:, 2] - 1
epochs.metadata = pd.DataFrame({"condition": np.take(list(event_id), condition)})

# %%
# Fit all conditions at once
# --------------------------
# One trial is too noisy to show its response, so each estimate is drawn toward a mean
# response. The mean of tones and checkerboards would suit neither. With
# ``design="event_id"``, each trial is drawn toward the response of its own condition,
# while all trials share what they say about the noise and about the variation between
# trials.
#
# A component says where to measure: a time window, a polarity and a channel.

n100m = mst.Component("N100m", 0.06, 0.14, polarity="pos", ch_name="MEG 1332")
visual = mst.Component("Visual", 0.14, 0.22, polarity="neg", ch_name="MEG 2522")

noise_cov = mst.compute_noise_cov(epochs)
model = mst.DVCA(components=[n100m, visual], design="event_id")
trials = model.fit(epochs, noise_cov).apply(epochs)

# %%
# Compare the estimates with the raw data
# ---------------------------------------
# Always check this before you trust a number: the estimates of each condition (thin
# lines) must lie around the raw average of that condition (dashed). The tones have an
# N100m at the temporal sensor, and the checkerboards do not. At the occipital sensor,
# only the checkerboards have a trough in the grey window.

clean = (trials.metadata["N100m_quality"] != "artifact").to_numpy()

figure = plt.figure(figsize=(10, 5), layout="constrained")
axes = figure.subplots(2, 4, sharex=True, sharey="row")
for row, component in zip(axes, [n100m, visual], strict=True):
    channel = component.ch_name
    for ax, name in zip(row, event_id, strict=True):
        measured = epochs[clean][name].get_data(channel, units="fT/cm")[:, 0]
        estimated = trials[clean][name].get_data(channel, units="fT/cm")[:, 0]
        ax.axvspan(component.tmin, component.tmax, color="0.92")
        ax.plot(trials.times, estimated.T, color="C0", linewidth=0.6, alpha=0.6)
        ax.plot(epochs.times, measured.mean(axis=0), "k--", linewidth=1)
        ax.set_title(name)
    row[0].set_ylabel(f"{channel} (fT/cm)")
figure.supxlabel("Time (s)", fontsize="medium")

# %%
# The images show the same trials, sorted by condition, with the tones at the bottom.
# The dots mark each trial's latency.

figure = mst.viz.plot_images(epochs, trials, "N100m", order="condition")

# %%

figure = mst.viz.plot_images(epochs, trials, "Visual", order="condition")

# %%
# The two components and their maps
# ---------------------------------
# ``predict`` gives a condition's fitted response as an Evoked. The N100m lies over the
# temporal lobes, and the visual response at the back of the head.

table = trials.metadata
is_tone = table["condition"].str.startswith("tone")
peaks = {
    "tone/left": table["N100m_latency"][is_tone].median(),
    "tone/right": table["N100m_latency"][is_tone].median(),
    "visual/left": table["Visual_latency"][~is_tone].median(),
    "visual/right": table["Visual_latency"][~is_tone].median(),
}

figure, axes = plt.subplots(1, 4, figsize=(10, 3), layout="constrained")
for ax, (name, time) in zip(axes, peaks.items(), strict=True):
    evoked = model.predict({"event_id": name})
    evoked.plot_topomap(time, ch_type="mag", axes=ax, colorbar=False, show=False)
    ax.set_title(f"{name}, {1e3 * time:.0f} ms")

# %%
# Each trial's latency and amplitude
# ----------------------------------
# They are columns of ``trials.metadata``, each with its error. The quality flag knows
# the condition: a checkerboard has no N100m, so its latency means nothing, and it is
# not ``ok``.

print(pd.crosstab(table["condition"], table["N100m_quality"]))
print(pd.crosstab(table["condition"], table["Visual_quality"]))

# %%
# Each point below is one trial, with a bar of one SD. Grey trials are not ``ok``.

figure = mst.viz.plot_measures(trials, "N100m", against="condition")

# %%

figure = mst.viz.plot_measures(trials, "Visual", against="condition")

# %%
# Test a difference
# -----------------
# The estimates were told their conditions, so a t-test between them can find a
# difference even where there is none. ``regress`` stays valid. It shows that the
# N100m's amplitude, in fT/cm, is smaller after a checkerboard than after a tone.

effects = model.regress("N100m", "amplitude", {"checkerboard": ~is_tone})
print(effects.round(3))

# %%
# The result is ordinary Epochs, which you can select from, average and save.

good = trials["N100m_quality == 'ok'"]
print(f"{len(good)} of {len(trials)} trials show an N100m")
