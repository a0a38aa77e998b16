"""
When not to trust single trials
===============================

Every method returns a latency for every trial, whatever you give it. Four ways to be
misled, and what shows each.
"""

# %%
# Low SNR
# -------
# As the response weakens, estimates fall back on the mean. They look tidier, and say less.
# The reliability, the share of the true variance that they explain, shows it without the truth.

import matplotlib.pyplot as plt

import mne_singletrial as mst

figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharex=True, sharey=True, layout="constrained")
for ax, snr in zip(axes, [3, 1, 0.4], strict=True):
    epochs, truth = mst.simulate_epochs(200, names=["P2"], snr=snr)
    model = mst.DVCA(components=truth.components).fit(epochs)
    row = model.summary().loc["P2"]
    print(f"SNR {snr}: {row['verdict']}")
    ax.plot(truth.table["P2_latency"], model.apply(epochs).metadata["P2_latency"], ".")
    ax.axline((0.19, 0.19), slope=1, color="k", linewidth=0.8)
    ax.set(title=f"Reliability {row['latency_reliability']:.2f}", xlabel="True latency (s)")
axes[0].set_ylabel("Estimated latency (s)")
plt.show()

# %%
# A steady response
# -----------------
# This response is the same in every trial, and the estimates still scatter. The interval of the
# spread reaches 0, and the verdict says that no variation can be shown.

epochs, truth = mst.simulate_epochs(200, names=["P3"], jitter=0, amplitude_spread=0)
model = mst.DVCA(components=truth.components).fit(epochs)
print(f"SD of the estimates: {1e3 * model.apply(epochs).metadata['P3_latency'].std():.1f} ms")
print(steady := model.summary())

# %%
# Pure noise
# ----------
# Raw trials that are aligned on their own peaks average to a handsome response, though
# there is none. The quality column is not fooled.

noise, truth = mst.simulate_epochs(200, names=["P3"], snr=0)
aligned = mst.align_epochs(noise, mst.measure_peaks(noise, truth.components)["P3_latency"])
figure = aligned.average(truth.components[0].ch_name).plot()
print(mst.dvca(noise, components=truth.components).metadata["P3_quality"].value_counts())

# %%
# Shrinkage
# ---------
# Condition "b" is 30 ms later. The means of the metadata understate that, and
# ``regress`` does not.

epochs, truth = mst.simulate_epochs(400, names=["P3"], snr=0.6, latency_effect=0.03)
model = mst.DVCA(components=truth.components).fit(epochs)
for label, table in ("truth", truth.table), ("metadata", model.apply(epochs).metadata):
    means = table["P3_latency"].groupby(epochs.metadata["condition"]).mean()
    print(f"{label}: {1e3 * (means['b'] - means['a']):.0f} ms")
effect = 1e3 * model.regress("P3", "latency", ["condition"]).loc["condition[b]"]
print(f"regress: {effect['estimate']:.0f} ms ({effect['ci_low']:.0f} to {effect['ci_high']:.0f})")
