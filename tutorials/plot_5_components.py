"""
Separating components with dVCA
===============================

Waveshapes, topographies and the latency-corrected average, on the visual trials of the MNE
sample dataset; then the size of a muscle's response.
"""

# %%
import matplotlib.pyplot as plt
import mne

import mne_singletrial as mst

raw = mst.datasets.load_sample().filter(None, 40)
raw.info["bads"] = ["MEG 2443", "EEG 053"]
events = mne.find_events(raw, "STI 014")
epochs = mne.Epochs(raw, events, [3, 4], -0.2, 0.4, picks="meg", preload=True)

# %%
# Ask for an early and a late component. Each gets one waveshape and one topography, and the
# summary says whether it stands out from the noise. With ``components=None``, dVCA would
# take the clear peaks of the average.

components = [mst.Component("early", 0.06, 0.125), mst.Component("late", 0.135, 0.25)]
model = mst.DVCA(components=components).fit(epochs)
print(model.summary())
figure = mst.viz.plot_components(model)

# %%
# The average cannot say whether the two vary together. Their amplitudes in single trials can:
# take the unshrunk ones, which do not borrow from each other.

table = model.apply(epochs).metadata
figure, ax = plt.subplots(figsize=(4.5, 3.6), layout="constrained")
for code, field in (3, "left"), (4, "right"):
    rows = table[epochs.events[:, 2] == code]
    x, y = (f"{name}_amplitude_unshrunk" for name in ("early", "late"))
    ax.errorbar(rows[x], rows[y], rows[f"{y}_se"], rows[f"{x}_se"], "o", linewidth=0.6, label=field)
ax.set(
    xlabel=f"Early ({table['early_unit'].iloc[0]})", ylabel=f"Late ({table['late_unit'].iloc[0]})"
)
legend = ax.legend(title="Visual field")

# %%
# A component is also an Evoked, for MNE's plots and inverse methods.
# ``model.component_epochs`` gives its single trials.

late = model.component_evoked("late")
figure = late.plot_topomap(model.summary()["latency"]["late"], ch_type="mag", size=2)

# %%
# The residuals are the ongoing activity. A bump in their variance would be variation that
# the components have missed.

figure = mst.viz.plot_residual_variance(model, epochs)

# %%
# Shifting the raw trials by their latencies removes the blur of the jitter. It lines up
# some noise too, so a small gain in height is no finding.

aligned = mst.align_epochs(epochs, table["late_latency"])
averages = {"stimulus-locked": epochs.copy().crop(aligned.tmin, aligned.tmax), "aligned": aligned}
figures = mne.viz.plot_compare_evokeds(
    {label: trials.average() for label, trials in averages.items()},
    picks=model.components_[1].ch_name,
    show_sensors=False,
)

# %%
# Peak to peak
# ------------
# A muscle's response has two phases, and papers report its size from one to the other. These motor
# evoked potentials, by Nguyen and colleagues, are so clean that the estimates follow them.

meps = mst.datasets.load_meps()
mep = mst.Component("MEP", 0.015, 0.05, polarity="neg", ch_name="FDI", amplitude="peak_to_peak")
twitches = mst.dvca(meps, components=[mep], picks="emg")
figure, ax = plt.subplots(figsize=(4.5, 3.6), layout="constrained")
ax.plot(mst.measure_peaks(meps, [mep])["MEP_amplitude"], twitches.metadata["MEP_amplitude"], ".")
ax.axline((0, 0), slope=1, color="k", linewidth=0.8)
ax.set(xlabel="Raw peak to peak (µV)", ylabel="Estimated (µV)")
plt.show()
