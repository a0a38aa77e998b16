"""
The four methods side by side
=============================

All four methods take the same arguments and add the same columns. They differ in what
they assume about the trials, and so in which variation they keep. Here they estimate
the same tones and checkerboards of the MNE sample recording.
"""

# %%
# We measure the auditory N100m at a sensor over the temporal lobe. Only tones evoke it.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_singletrial as mst

raw = mst.datasets.load_sample().filter(None, 40).pick(["grad", "stim"])
raw.info["bads"] = ["MEG 2443"]
events = mne.find_events(raw, "STI 014")
events = mne.merge_events(mne.merge_events(events, [1, 2], 1), [3, 4], 3)
event_id = {"tone": 1, "checkerboard": 3}
epochs = mne.Epochs(raw, events, event_id, tmin=-0.2, tmax=0.4, preload=True)
n100m = mst.Component("N100m", 0.06, 0.14, polarity="pos", ch_name="MEG 1332")

# %%
# Fit each method
# ---------------
# The first three methods estimate each channel on its own, so ``picks`` saves time and
# loses nothing. dVCA uses the other channels to cancel the background, so it gets all
# of them.

options = {"components": [n100m], "design": "event_id"}
results = {
    "Raw": epochs,
    "Subspace": mst.subspace_regularization(epochs, picks="MEG 1332", **options),
    "Kalman": mst.kalman_smoother(epochs, picks="MEG 1332", **options),
    "GMM-noise": mst.gmm_noise(epochs, picks="MEG 1332", **options),
    "dVCA": mst.dvca(epochs, **options),
}

# %%
# Each line is one trial, with tones in blue and checkerboards in orange. Every method
# keeps the difference between the two, because ``design`` names it. Within a condition,
# each keeps only the variation that it can tell from noise.

figure, axes = plt.subplots(1, 5, figsize=(11, 3), sharey=True, layout="constrained")
for ax, (title, trials) in zip(axes, results.items(), strict=True):
    for name, colour in ("tone", "C0"), ("checkerboard", "C1"):
        traces = trials[name].get_data("MEG 1332", units="fT/cm")[:, 0]
        ax.plot(trials.times, traces.T, color=colour, alpha=0.4, linewidth=0.8)
    ax.set(title=title, xlabel="Time (s)")
axes[0].set_ylabel("MEG 1332 (fT/cm)")
plt.show()

# %%
# Kinds of trial that nobody labelled
# -----------------------------------
# Sometimes you suspect kinds of trial, such as those with and without a response, but
# have no labels for them. GMM-noise looks for such kinds. To try it, we hide the labels
# and ask for two kinds. With enough trials, it can also choose their number itself.

mixture = mst.GMMNoise(components=[n100m], picks="MEG 1332", n_gaussians=2).fit(epochs)
figure = mst.viz.plot_kinds(mixture)

# %%
# ``memberships`` gives each trial's probability of each kind. The kind with the N100m
# holds mostly tones, but one sensor is too noisy to sort every trial correctly.

window = (epochs.times >= 0.06) & (epochs.times <= 0.14)
with_n100m = np.argmax(mixture.kinds_[0][:, window].mean(axis=1))
shares = {}
for name in event_id:
    probabilities = mixture.memberships(epochs[name])[:, 0, with_n100m]
    shares[name] = np.mean(probabilities > 0.5)
    print(f"{name}: {shares[name]:.0%} are of the kind with an N100m")

# %%
# Choose a method by your question, and before you see the result. :doc:`/choosing`
# helps with that.
