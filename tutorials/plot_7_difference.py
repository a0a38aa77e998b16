"""
Differences between conditions and sides
========================================

Some components are defined as a difference. The oddball P3 is what rare stimuli evoke
beyond frequent ones, and the N2pc is a difference between the hemispheres. Here we
measure each in single trials.

The data is from ERP CORE, by Kappenman and Luck. They left the oddball subject out of
their own averages because of artefacts.
"""

# %%
# A contrast
# ----------
# ``contrast`` names two conditions, as ``epochs[...]`` would. dVCA learns the time
# course and the map of their difference, and measures how much of it each trial holds.
# ``design`` makes the returned waveforms keep the conditions apart at all other times
# too.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_singletrial as mst

epochs = mst.datasets.load_erp_core(30)[30].filter(None, 30)
p3 = mst.Component(
    "P3", 0.3, 0.6, polarity="pos", ch_name="Pz", contrast=("rare", "frequent")
)
model = mst.DVCA(components=[p3], design="condition").fit(epochs)
figure = mst.viz.plot_components(model)

# %%
# First check the returned trials. Their difference wave should follow the raw one.


def difference(trials):
    """Subtract the average of the frequent trials from that of the rare ones."""
    averages = [trials["rare"].average(), trials["frequent"].average()]
    return mne.combine_evoked(averages, weights=[1, -1])


oddball = {"raw": difference(epochs), "estimated": difference(model.apply(epochs))}
figures = mne.viz.plot_compare_evokeds(
    oddball, picks="Pz", show_sensors=False, title="Rare minus frequent"
)

# %%
# Test the difference with ``regress``, which gives it in microvolts. A t-test on the
# amplitudes would be significant too often, since the same trials taught the model what
# to look for.

effects = model.regress("P3", "amplitude", "condition")
print(effects.round(3))

# %%
# How well does one trial tell its condition?
# -------------------------------------------
# For this question, no trial's own label may inform its value, so we fit without a
# design. Each amplitude counts from the mean of the frequent trials. The contrast uses
# all channels, and separates the conditions better than the mean voltage at Pz does.
# The measure of that, d', is the difference of the means in SDs.

blind = mst.dvca(epochs, components=[p3])
window = epochs.get_data("Pz", units="uV", tmin=0.3, tmax=0.6)
amplitudes = {
    "Contrast": blind.metadata["P3_amplitude"].to_numpy(),
    "Window mean": window.mean(axis=(1, 2)),
}
is_rare = (epochs.metadata["condition"] == "rare").to_numpy()

separations = {}
figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
for ax, (label, values) in zip(axes, amplitudes.items(), strict=True):
    rare, frequent = values[is_rare], values[~is_rare]
    sd = np.sqrt((rare.var() + frequent.var()) / 2)
    separations[label] = (rare.mean() - frequent.mean()) / sd
    ax.hist([frequent, rare], bins=15, label=["frequent", "rare"])
    ax.set(title=f"{label}: d' = {separations[label]:.1f}", xlabel="Amplitude (µV)")
axes[0].set_ylabel("Trials")
legend = axes[0].legend()

# %%
# A template
# ----------
# A subject may have too few trials to learn the difference from. A template then
# supplies its time course and map. Here it is the grand average of five other subjects,
# and we measure only 30 trials. The fit needs no labels.

others = mst.datasets.load_erp_core([6, 9, 10, 35, 40]).values()
wave = mne.grand_average([difference(subject) for subject in others])
borrowed = mst.Component("P3", 0.3, 0.6, polarity="pos", ch_name="Pz", template=wave)
table = mst.dvca(epochs[:30], components=[borrowed]).metadata
print(table.groupby("condition")["P3_amplitude"].agg(["mean", "sem", "count"]).round(1))

# %%
# Contralateral minus ipsilateral
# -------------------------------
# ``lateralize`` subtracts the channel on the target's side from its mirror image, in
# every trial. We use it on subject 12 of the visual search task. Papers report the N2pc
# as the mean over a window, so we ask for that measure.

search = mst.datasets.load_erp_core_n2pc().filter(None, 30)
pairs = mst.lateralize(search, left="left", right="right")
n2pc = mst.Component(
    "N2pc", 0.2, 0.275, polarity="neg", ch_name="PO7/PO8", amplitude="mean"
)
trials = mst.dvca(pairs, components=[n2pc])

waves = {"raw": pairs.average(), "estimated": trials.average()}
figures = mne.viz.plot_compare_evokeds(waves, picks="PO7/PO8", show_sensors=False)

# %%
# To report the N2pc's size with a standard error, take the unshrunk column. The
# ordinary amplitudes are drawn toward their mean, so their standard error is far too
# small, although their mean is right.

sizes = trials.metadata[["N2pc_amplitude", "N2pc_amplitude_unshrunk"]]
print(sizes.agg(["mean", "sem"]).round(2))
