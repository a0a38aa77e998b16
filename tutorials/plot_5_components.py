"""
Separating components with dVCA
===============================

Components overlap in time, so the voltage at one peak includes part of its neighbours.
dVCA gives each component that you name its own waveshape and map, and can measure it
without the others. We look at those on the visual trials of the MNE sample recording,
and end with a muscle's response.
"""

# %%
# The checkerboards appear in the left or the right visual field.

import matplotlib.pyplot as plt
import mne

import mne_singletrial as mst

raw = mst.datasets.load_sample().filter(None, 40)
raw.info["bads"] = ["MEG 2443", "EEG 053"]
events = mne.find_events(raw, "STI 014")
event_id = {"left": 3, "right": 4}
epochs = mne.Epochs(raw, events, event_id, -0.2, 0.4, picks="meg", preload=True)

# %%
# Two components
# --------------
# We name an early and a late window. Since we give no channel and no polarity, both are
# taken from the largest peak of the average in that window. The summary says whether
# each component stands out from the noise.

early = mst.Component("early", 0.06, 0.125)
late = mst.Component("late", 0.135, 0.25)
model = mst.DVCA(components=[early, late], design="event_id", separate=True)
model.fit(epochs)
print(model.summary())
figure = mst.viz.plot_components(model)

# %%
# Do they vary together?
# ----------------------
# An average cannot say whether a large early response goes with a large late one, but
# single trials can. Plot the unshrunk amplitudes for this. The ordinary ones borrow
# from each other, which could create the relation that you are looking for. Compare
# trials within one visual field, since a difference between the fields is another
# matter.

trials = model.apply(epochs)
figure, ax = plt.subplots(figsize=(4.5, 3.6), layout="constrained")
for field in event_id:
    table = trials[field].metadata
    ax.errorbar(
        table["early_amplitude_unshrunk"],
        table["late_amplitude_unshrunk"],
        xerr=table["early_amplitude_unshrunk_se"],
        yerr=table["late_amplitude_unshrunk_se"],
        fmt="o",
        linewidth=0.6,
        label=field,
    )
units = model.summary()["unit"]
ax.set(xlabel=f"Early ({units['early']})", ylabel=f"Late ({units['late']})")
legend = ax.legend(title="Visual field")

# %%
# A component as an Evoked
# ------------------------
# ``component_evoked`` gives one component alone, for MNE's plots and inverse methods.
# ``component_epochs`` gives its single trials.

evoked = model.component_evoked("late")
peak_time = model.summary()["latency"]["late"]
figure = evoked.plot_topomap(peak_time, ch_type="mag", size=2)

# %%
# What the model leaves
# ---------------------
# The black curve is the variance of the raw trials around their average, and the blue
# curve that around their own estimates. The gap between them is the variation that the
# model explains. The rest should be background, which includes the spikes of artefacts
# such as heartbeats.

figure = mst.viz.plot_residual_variance(model, epochs)

# %%
# The latency-corrected average
# -----------------------------
# Latency jitter blurs an average. Shifting each raw trial by its latency removes that
# blur, so the two averages differ only as far as the latencies vary. Shifting also
# lines up some noise, so a small gain in height is no finding.

aligned = mst.align_epochs(epochs, trials.metadata["late_latency"])
averages = {
    "stimulus-locked": epochs.average().crop(aligned.tmin, aligned.tmax),
    "aligned": aligned.average(),
}
channel = model.components_[1].ch_name
figures = mne.viz.plot_compare_evokeds(averages, picks=channel, show_sensors=False)

# %%
# Peak to peak
# ------------
# A muscle's response has two phases, and papers report its size from one to the other.
# These motor evoked potentials, by Nguyen and colleagues, have very little noise. There
# is then nothing to remove, and the estimates agree with the raw measures.

meps = mst.datasets.load_meps()
mep = mst.Component(
    "MEP", 0.015, 0.05, polarity="neg", ch_name="FDI", amplitude="peak_to_peak"
)
measured = mst.measure_peaks(meps, [mep])["MEP_amplitude"]
estimated = mst.dvca(meps, components=[mep], picks="emg").metadata["MEP_amplitude"]

figure, ax = plt.subplots(figsize=(4.5, 3.6), layout="constrained")
ax.plot(measured, estimated, ".")
ax.axline((0, 0), slope=1, color="k", linewidth=0.8)
ax.set(xlabel="Raw peak to peak (µV)", ylabel="Estimated (µV)")
plt.show()
