"""
Differences between conditions and sides
========================================

The oddball P3 is what rare stimuli have more than frequent ones. Here it is measured in every
trial of one ERP CORE subject, by Kappenman and Luck. They left this subject out of their own
averages, for its artefacts.
"""

# %%
# ``contrast`` names the two conditions, as ``epochs[...]`` would.

import matplotlib.pyplot as plt
import mne

import mne_singletrial as mst

epochs = mst.datasets.load_erp_core(30)[30].filter(None, 30)
p3 = mst.Component("P3", 0.3, 0.6, polarity="pos", ch_name="Pz", contrast=("rare", "frequent"))
model = mst.DVCA(components=[p3]).fit(epochs)
figure = mst.viz.plot_components(model)

# %%
# Every trial gets an amplitude, counted from the mean of the frequent ones. Its own label plays no
# part in it, so the separation below is what new trials would show. A mean over the window, at the
# same channel, separates less.

trials = model.apply(epochs)
values = {
    "dVCA": trials.metadata["P3_amplitude"].to_numpy(),
    "Window mean": epochs.get_data("Pz", units="uV", tmin=0.3, tmax=0.6).mean(axis=(1, 2)),
}
rare = (epochs.metadata["condition"] == "rare").to_numpy()
figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
for ax, (label, x) in zip(axes, values.items(), strict=True):
    ax.hist([x[~rare], x[rare]], 15, label=["frequent", "rare"])
    separation = (x[rare].mean() - x[~rare].mean()) / ((x[rare].var() + x[~rare].var()) / 2) ** 0.5
    ax.set(title=f"{label}: d' = {separation:.1f}", xlabel="Amplitude (µV)", ylabel="Trials")
legend = axes[0].legend()

# %%
# The returned trials keep the effect.


def difference(x):
    """Subtract the average of the frequent trials from that of the rare ones."""
    return mne.combine_evoked([x["rare"].average(), x["frequent"].average()], [1, -1])


waves = {"raw": difference(epochs), "estimated": difference(trials)}
figures = mne.viz.plot_compare_evokeds(
    waves, picks="Pz", show_sensors=False, title="Rare - frequent"
)

# %%
# Test it with ``regress``. A t-test on the amplitudes would be too liberal, since the trials have
# taught each other their filter.

effects = model.regress("P3", "amplitude", ["condition", "rt"])
print(effects.round(3))

# %%
# A template
# ----------
# A subject with too few trials to learn from can borrow the shape and the map, here from the
# grand average of the other five. The fit needs no labels.

others = mst.datasets.load_erp_core([6, 9, 10, 35, 40]).values()
wave = mne.grand_average([difference(x) for x in others])
borrowed = mst.Component("P3", 0.3, 0.6, polarity="pos", ch_name="Pz", template=wave)
table = mst.dvca(epochs[:30], components=[borrowed]).metadata
print(table.groupby("condition")["P3_amplitude"].agg(["mean", "sem", "count"]).round(1))

# %%
# Contralateral less ipsilateral
# ------------------------------
# The N2pc is a difference between hemispheres. ``lateralize`` gives it for each pair of channels,
# here in subject 12 of the visual search task. Papers report its mean over a window. In one
# subject it is weak, so the estimates shrink it by half. The unshrunk column has its size.

pairs = mst.lateralize(mst.datasets.load_erp_core_n2pc().filter(None, 30), "left", "right")
n2pc = mst.Component("N2pc", 0.2, 0.275, polarity="neg", ch_name="PO7/PO8", amplitude="mean")
trials = mst.dvca(pairs, components=[n2pc])
waves = {"raw": pairs.average(), "estimated": trials.average()}
figures = mne.viz.plot_compare_evokeds(waves, picks="PO7/PO8", show_sensors=False)
print(trials.metadata["N2pc_amplitude_unshrunk"].agg(["mean", "sem"]).round(2))
