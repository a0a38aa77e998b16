"""
When not to trust single trials
===============================

Every method returns a latency for every trial, whatever data you give it. This tutorial
shows five ways to be misled by that, and how to notice each. All the data is simulated,
so we know the truth.
"""

# %%
# A weak response
# ---------------
# As a response gets weaker, its estimates fall back on their mean. They look tidier,
# and say less. With real data you cannot draw the plots below, but ``summary()`` still
# gives the reliability in their titles. Below 0.5, do not interpret single values.

import matplotlib.pyplot as plt
from scipy import stats

import mne_singletrial as mst

reliabilities = []
figure = plt.figure(figsize=(9, 3), layout="constrained")
axes = figure.subplots(1, 3, sharex=True, sharey=True)
for ax, snr in zip(axes, [3, 1, 0.4], strict=True):
    epochs, truth = mst.simulate_epochs(200, names=["P2"], snr=snr)
    model = mst.DVCA(components=truth.components).fit(epochs)
    reliabilities.append(model.summary()["latency_reliability"]["P2"])
    ax.plot(truth.table["P2_latency"], model.apply(epochs).metadata["P2_latency"], ".")
    ax.axline((0.19, 0.19), slope=1, color="k", linewidth=0.8)
    ax.set_title(f"SNR {snr}: reliability {reliabilities[-1]:.2f}")
    ax.set_xlabel("True latency (s)")
axes[0].set_ylabel("Estimated latency (s)")
plt.show()

# %%
# A steady response
# -----------------
# This response is the same in every trial, and its estimates still scatter a little. So
# their SD is no evidence of jitter. The summary is not misled: its interval for the
# true spread starts at 0.

epochs, truth = mst.simulate_epochs(200, names=["P3"], jitter=0, amplitude_spread=0)
model = mst.DVCA(components=truth.components).fit(epochs)
latencies = model.apply(epochs).metadata["P3_latency"]
print(f"SD of the estimates: {1e3 * latencies.std():.1f} ms")
steady = model.summary()
print(steady)

# %%
# Pure noise
# ----------
# These trials hold no response at all. If we align them on their own peaks, they still
# average to a tall peak. The quality column is not misled, and calls them ``weak``.

noise, truth = mst.simulate_epochs(200, names=["P3"], snr=0)
peaks = mst.measure_peaks(noise, truth.components)
aligned = mst.align_epochs(noise, peaks["P3_latency"])
figure = aligned.average(truth.components[0].ch_name).plot()

flags = mst.dvca(noise, components=truth.components).metadata["P3_quality"]
print(flags.value_counts())

# %%
# Effects without a design come out too small
# -------------------------------------------
# Here condition "b" is later than "a". Without a design, all trials are drawn toward
# one mean, so the metadata shows only a part of the difference. With a design it shows
# most of it. ``regress`` gives the whole effect in either case.

epochs, truth = mst.simulate_epochs(400, names=["P3"], snr=0.6, latency_effect=0.03)
pooled = mst.DVCA(components=truth.components).fit(epochs)
designed = mst.DVCA(components=truth.components, design="condition").fit(epochs)
tables = {
    "Truth": truth.table,
    "No design": pooled.apply(epochs).metadata,
    "Design": designed.apply(epochs).metadata,
}

delays = {}
for label, table in tables.items():
    means = table["P3_latency"].groupby(epochs.metadata["condition"]).mean()
    delays[label] = 1e3 * (means["b"] - means["a"])
    print(f"{label}: {delays[label]:.0f} ms")
effect = 1e3 * pooled.regress("P3", "latency", "condition").loc["condition[b]"]
print("regress: {estimate:.0f} ms ({ci_low:.0f} to {ci_high:.0f})".format(**effect))

# %%
# Tests with a design find effects that are not there
# ---------------------------------------------------
# With a design, all trials of a condition share the error of that condition's mean. A
# t-test takes them for independent, and mistakes that error for an effect. We simulate
# 20 small recordings whose conditions do not differ. A valid test should be significant
# in about one of them.

false_alarms = {"t-test on the estimates": 0, "regress": 0}
for seed in range(20):
    epochs, truth = mst.simulate_epochs(60, names=["P3"], snr=1.5, rng=seed)
    model = mst.SubspaceRegularization(
        components=truth.components, picks="Pz", design="condition"
    )
    trials = model.fit(epochs).apply(epochs)
    a, b = (trials[name].metadata["P3_amplitude"] for name in ("a", "b"))
    false_alarms["t-test on the estimates"] += stats.ttest_ind(a, b).pvalue < 0.05
    p = model.regress("P3", "amplitude", "condition")["p"].iloc[0]
    false_alarms["regress"] += p < 0.05
for label, count in false_alarms.items():
    print(f"{label}: significant in {count} of 20")

# %%
# :doc:`/statistics` lists which tests are valid after which fit.
