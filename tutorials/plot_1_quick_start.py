"""
Quick start
===========

From Epochs to a table of single-trial latencies, on a simulation whose truth is known.
"""

# %%
# Simulate 120 trials of 32-channel EEG. With your own data, start from your Epochs.

import mne_singletrial as mst

epochs, truth = mst.simulate_epochs(rng=0)

# %%
# Say which peak to measure, estimate the background from the baseline, and call dVCA.
# The result is new Epochs: estimates in the data, measures in the metadata.

p3 = mst.Component("P3", 0.24, 0.56, polarity="pos", ch_name="Pz")
noise_cov = mst.compute_noise_cov(epochs)
trials = mst.dvca(epochs, noise_cov, components=[p3])
print(trials.metadata.head(10).round(3).to_string())

# %%
# Look at the trials before you use the numbers.

figure = mst.viz.plot_images(epochs, trials, show=False)
figure.savefig("quick_start.png")
print("Saved quick_start.png")

# %%
# Can they be trusted? The estimator behind the function says how much of the spread in
# the latencies is real.

model = mst.DVCA(components=[p3]).fit(epochs, noise_cov)
print(model.summary())

# %%
# Here the truth is known, so compare with picking each raw trial's peak.

for label, table in ("dVCA", trials.metadata), ("raw peaks", mst.measure_peaks(epochs, [p3])):
    error = table["P3_latency"] - truth.table["P3_latency"]
    print(f"{label}: RMS error {1e3 * (error**2).mean() ** 0.5:.0f} ms")
