"""
Stimulus- and response-locked components
========================================

Do slow responses come with late P3s? That question needs a latency for each trial. We
answer it in the EEGLAB tutorial recording. Then we separate the P3 from the activity
that moves with the button press itself.
"""

# %%
# Give each trial its reaction time
# ---------------------------------
# MNE's ``make_metadata`` finds the button press after each target. A target without a
# press gets NaN.

import mne

import mne_singletrial as mst

raw = mst.datasets.load_eeglab().filter(0.3, 30)
events, event_id = mne.events_from_annotations(raw)
metadata, events, event_id = mne.epochs.make_metadata(
    events, event_id, 0, 0.9, raw.info["sfreq"], row_events="square"
)
epochs = mne.Epochs(raw, events, event_id, tmin=-0.2, tmax=0.8, preload=True)
epochs.metadata = metadata[["rt"]]

# %%
# Does the P3 follow the reaction time?
# -------------------------------------
# We give no ``design`` here, on purpose. The fit then never sees the reaction times, so
# any relation with them must come from the EEG. In the images, the trials are sorted by
# reaction time.

p3 = mst.Component("P3", 0.3, 0.6, polarity="pos", ch_name="Pz")
model = mst.DVCA(components=[p3]).fit(epochs)
trials = model.apply(epochs)
figure = mst.viz.plot_images(epochs, trials, order="rt")

# %%
# Slower trials have later P3s. The highest points of the raw trials show that less
# clearly.

figure = mst.viz.plot_measures(trials, against="rt")

correlations = {}
tables = {"dVCA": trials.metadata, "Raw peaks": mst.measure_peaks(epochs, [p3])}
for label, table in tables.items():
    correlations[label] = table["P3_latency"].corr(epochs.metadata["rt"], "spearman")
    print(f"{label}: rank correlation {correlations[label]:.2f}")

# %%
# The latencies in the metadata are drawn toward their mean, which flattens their slope.
# ``regress`` gives the whole slope, in seconds of latency per second of reaction time.

effects = model.regress("P3", "latency", "rt")
print(effects.round(3))

# %%
# A few single trials show how far each estimate is from its own raw data.

figure = mst.viz.plot_trials(model, epochs)

# %%
# The response at a given reaction time
# -------------------------------------
# To describe the relation, and not to check it, put the reaction time in the design.
# ``predict`` then gives the mean response of a fast and of a slow trial, without
# sorting the trials into bins.

informed = mst.DVCA(components=[p3], design="rt").fit(epochs)
responses = {f"RT {rt} s": informed.predict({"rt": rt}) for rt in (0.36, 0.48)}
figures = mne.viz.plot_compare_evokeds(responses, picks="Pz", show_sensors=False)

# %%
# A component that is locked to the response
# ------------------------------------------
# Activity that moves with the press overlaps the P3, and can pass for a change in it.
# With ``lock="rt"``, a component moves with the press, and is fitted together with the
# P3. Its window and its latency count from the press.
#
# This subject of the ERP CORE oddball task has a frontal negativity just after the
# press. Kappenman and Luck, who recorded the data, left the subject out of their own
# averages because of artefacts.

epochs = mst.datasets.load_erp_core(40)[40].filter(None, 30)
press = mst.Component("press", 0.0, 0.1, polarity="neg", ch_name="Fz", lock="rt")
both = mst.DVCA(components=[p3, press], design="condition").fit(epochs)
print(both.summary())
figure = mst.viz.plot_components(both)

# %%
# A trial without a press, or with one beyond the epoch, is flagged ``missing`` for the
# locked component alone.

trials = both.apply(epochs)
print(trials.metadata.value_counts(["P3_quality", "press_quality"]))
figure = mst.viz.plot_images(epochs, trials, "press", order="rt")

# %%
# Now we can ask about the P3 again, with the activity at the press taken out, and the
# condition allowed for. In this subject the interval for ``rt`` includes 0, so no
# relation is shown.

print(both.regress("P3", "latency", "condition + rt").round(3))

# %%
# If the press is only a nuisance to you, remove all its activity with ``overlap``, as
# in :doc:`plot_overlap`.
