"""
The four methods side by side
=============================

The same call on the MNE sample dataset, whose trials are of two kinds: tones and checkerboards.
"""

# %%
import matplotlib.pyplot as plt
import mne

import mne_singletrial as mst

raw = mst.datasets.load_sample().filter(None, 40).pick(["grad", "stim"])
raw.info["bads"] = ["MEG 2443"]
epochs = mne.Epochs(raw, mne.find_events(raw, "STI 014"), [1, 2, 3, 4], -0.2, 0.4, preload=True)
n100m = mst.Component("N100m", 0.06, 0.14, ch_name="MEG 1332")

# %%
# Each panel shows every trial at a sensor over auditory cortex, with the tones in blue. No method
# sees those labels. Each keeps the variation that its model can tell from noise.

estimators = mst.SubspaceRegularization, mst.KalmanSmoother, mst.GMMNoise, mst.DVCA
models = {x.__name__: x(components=[n100m]).fit(epochs) for x in estimators}
panels = {"Raw": epochs} | {name: model.apply(epochs) for name, model in models.items()}
figure, axes = plt.subplots(1, 5, figsize=(12, 3), sharey=True, layout="constrained")
for ax, (title, trials) in zip(axes, panels.items(), strict=True):
    ax.set_prop_cycle(
        color=["tab:blue" if code < 3 else "tab:orange" for code in epochs.events[:, 2]]
    )
    ax.plot(trials.times, trials.get_data("MEG 1332", units="fT/cm")[:, 0].T, alpha=0.4)
    ax.set(title=title, xlabel="Time (s)")
axes[0].set_ylabel("MEG 1332 (fT/cm)")
plt.show()

# %%
# GMM-noise says what the kinds look like, and which trial is of which. It chooses their number
# itself, given enough trials; here it is told.

mixture = mst.GMMNoise(components=[n100m], picks="MEG 1332", n_gaussians=2).fit(epochs)
figure = mst.viz.plot_kinds(mixture)
first = mixture.memberships(epochs)[:, 0, 0] > 0.5
for label, mask in ("tones", epochs.events[:, 2] < 3), ("checkerboards", epochs.events[:, 2] > 2):
    print(f"{first[mask].sum()} of {mask.sum()} {label} are of the first kind")

# %%
# Choose a method by your question, and before you see the result: see :doc:`/choosing`.
