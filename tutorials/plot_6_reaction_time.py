"""
Stimulus- and response-locked components
========================================

Do slow responses come with late P3s, and what moves with the button press itself? First the
EEGLAB tutorial recording.
"""

# %%
# Give each target its reaction time. A target with no button press has NaN.

import mne

import mne_singletrial as mst

raw = mst.datasets.load_eeglab().filter(0.3, 30)
events, event_id = mne.events_from_annotations(raw)
metadata, events, event_id = mne.epochs.make_metadata(
    events, event_id, 0, 0.9, raw.info["sfreq"], row_events="square"
)
epochs = mne.Epochs(raw, events, event_id, -0.2, 0.8, metadata=metadata[["rt"]], preload=True)

# %%
# The fit never sees the reaction times, so sorting by them is a fair check.

p3 = mst.Component("P3", 0.3, 0.6, polarity="pos", ch_name="Pz")
model = mst.DVCA(components=[p3]).fit(epochs)
trials = model.apply(epochs)
figure = mst.viz.plot_images(epochs, trials, order="rt")

# %%
figure = mst.viz.plot_measures(trials, against="rt")
for label, table in ("dVCA", trials.metadata), ("raw peaks", mst.measure_peaks(epochs, [p3])):
    correlation = table["P3_latency"].corr(epochs.metadata["rt"], method="spearman")
    print(f"{label}: rank correlation {correlation:.2f}")

# %%
# The latencies in the metadata are shrunk toward their mean, which flattens any slope.
# ``regress`` fits the slope inside the model: seconds of latency per second of reaction
# time.

effects = model.regress("P3", "latency", ["rt"])
print(effects.round(3))

# %%
# Single trials show how much is measured, and how much is inferred.

figure = mst.viz.plot_trials(model, epochs)

# %%
# A component that is locked to the response
# ------------------------------------------
# Activity that moves with the press overlaps the P3, and can pass for a change in it. ``lock``
# fits both together. The window of a locked component, and its latency, count from the press.
# This subject of ERP CORE has a frontal negativity just after it. (Kappenman and Luck left the
# subject out of their own averages, for its artefacts.)

epochs = mst.datasets.load_erp_core(40)[40].filter(None, 30)
press = mst.Component("press", 0.0, 0.1, polarity="neg", ch_name="Fz", lock="rt")
both = mst.DVCA(components=[p3, press]).fit(epochs)
print(both.summary())
figure = mst.viz.plot_components(both)

# %%
# Trials without a press, or with one beyond the epoch, are ``missing`` for that component alone.

trials = both.apply(epochs)
print(trials.metadata.value_counts(["P3_quality", "press_quality"]))
figure = mst.viz.plot_images(epochs, trials, "press", order="rt")

# %%
# What is left of the P3's relation to reaction time is its own.

print(both.regress("P3", "latency", ["rt"]).round(3))
