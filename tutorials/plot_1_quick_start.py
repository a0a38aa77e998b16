"""
Quick start
===========

An average gives one latency and one amplitude for a whole condition. Here we get both
for every trial. We use a simulation, so that we can check the result against the truth.
"""

# %%
# Get some Epochs
# ---------------
# These are 120 trials of 32-channel EEG, in the conditions "a" and "b". The P3 varies
# from trial to trial, and is 40 ms later in "b". With your own data, start from the
# Epochs that you would average.

import mne_singletrial as mst

epochs, truth = mst.simulate_epochs(latency_effect=0.04, rng=0)

# %%
# Estimate the trials
# -------------------
# One trial is too noisy to show its P3, so dVCA also uses what the other trials show.
# It needs to know three things: which peak to measure, what the background EEG is like,
# and which trials belong together. ``design="condition"`` names the metadata column
# that says so.

p3 = mst.Component("P3", 0.24, 0.6, polarity="pos", ch_name="Pz")
noise_cov = mst.compute_noise_cov(epochs)
model = mst.DVCA(components=[p3], design="condition").fit(epochs, noise_cov)
trials = model.apply(epochs)

# %%
# The result is new Epochs. Their data holds the denoised trials, and their metadata
# holds each trial's measures, in seconds and microvolts. The ``_sd`` columns are the
# errors.

columns = ["condition", "P3_latency", "P3_latency_sd", "P3_amplitude", "P3_quality"]
print(trials.metadata[columns].head().round(3))

# %%
# Look at the trials before you use the numbers. They are sorted by latency here.

figure = mst.viz.plot_images(epochs, trials, show=False)
figure.savefig("quick_start.png")
print("Saved quick_start.png")

# %%
# Can the values be trusted?
# --------------------------
# Every trial gets a latency, even if the data is too noisy to show it. So read the
# summary. The *spread* is the true SD over trials within a condition. The *reliability*
# runs from 0 to 1, and says how closely the single-trial values follow the truth.

print(model.summary())

# %%
# Here we know the truth. dVCA comes much closer to it than the highest point of each
# raw trial does.

errors = {}
tables = {"dVCA": trials.metadata, "Raw peaks": mst.measure_peaks(epochs, [p3])}
for label, table in tables.items():
    misses = table["P3_latency"] - truth.table["P3_latency"]
    errors[label] = 1e3 * (misses**2).mean() ** 0.5
    print(f"{label}: RMS error {errors[label]:.0f} ms")

# %%
# Test the difference between conditions
# --------------------------------------
# The estimates were told their conditions, so a t-test on them would be invalid. Use
# ``regress``. It gives the effect in seconds, and its 95% interval holds the true 40
# ms.

effects = model.regress("P3", "latency", "condition")
print(effects.round(3))

# %%
# :doc:`/shrinkage` explains what the method did, and :doc:`plot_2_sample_dataset` does
# the same with a real recording.
