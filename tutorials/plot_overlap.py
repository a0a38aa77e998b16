"""
Responses that overlap
======================

When events come quickly, each epoch also holds parts of the responses to the events
before and after it. They change the baseline and the peak, and by a different amount in
each trial. ``overlap`` takes them out. We try it first where the truth is known, and
then on button presses.
"""

# %%
# A fast stream with a known truth
# --------------------------------
# We simulate 200 responses, each with an N1 and a P3 of its own size and latency. We
# add them to continuous noise, 0.3 to 0.6 s apart, so that each one-second epoch holds
# four or five of them.

import textwrap
import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy import signal

import mne_singletrial as mst

_, truth = mst.simulate_epochs(200, names=["N1", "P3"], montage="biosemi16", rng=0)
responses = truth.signal.get_data()
info = truth.signal.info

rng = np.random.default_rng(0)
onsets = np.cumsum(rng.uniform(0.3, 0.6, 200) * info["sfreq"]).astype(int)
events = np.c_[onsets, np.zeros(200, int), np.ones(200, int)]
white = rng.standard_normal((16, onsets[-1] + 250))
data = 2e-6 * signal.lfilter([1], [1, -0.9], white)
lags = np.round(truth.signal.times * info["sfreq"]).astype(int)
for onset, response in zip(onsets, responses, strict=True):
    data[:, onset + lags] += response
raw = mne.io.RawArray(data, info)
epochs = mne.Epochs(raw, events, tmin=-0.2, tmax=0.8, preload=True)

# %%
# A plain fit takes the neighbours for part of each trial's response. It warns of that
# whenever they move a measure by more than its error.

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    plain = mst.dvca(epochs, components=truth.components)
print(textwrap.fill(str(caught[0].message), 80))

# %%
# ``overlap=True`` fits the responses to all events at once, and takes each trial's
# neighbours out before it estimates that trial. In the images, the trials are sorted by
# their true P3 latency.

corrected = mst.dvca(epochs, components=truth.components, overlap=True)

channel = truth.components[1].ch_name
order = truth.table["P3_latency"].argsort()
shown = {"Raw": epochs, "Uncorrected": plain, "Corrected": corrected}
shown["Truth"] = truth.signal
figure, axes = plt.subplots(1, 4, figsize=(9, 3.2), sharey=True, layout="constrained")
style = {"cmap": "RdBu_r", "vmin": -20, "vmax": 20}
for ax, (title, trials) in zip(axes, shown.items(), strict=True):
    image = trials.get_data(channel, units="uV")[order, 0]
    mesh = ax.pcolormesh(epochs.times, np.arange(200), image, **style)
    ax.set(title=title, xlabel="Time (s)")
axes[0].set_ylabel("Trials, by true P3 latency")
figure.colorbar(mesh, label=f"{channel} (µV)")

# %%
# Without the correction, the P3 of the event before lies in the baseline, so the P3
# comes out too small, and its error bars do not say so. With it, about 95% of the
# intervals hold the truth.

true_size = truth.table["P3_amplitude"]
scores = {}
for title in "Uncorrected", "Corrected":
    table = shown[title].metadata
    size = table["P3_amplitude"].mean() / true_size.mean()
    misses = abs(table["P3_amplitude"] - true_size)
    held = (misses < 1.96 * table["P3_amplitude_sd"]).mean()
    scores[title] = size, held
    print(f"{title}: {size:.0%} of the true size; {held:.0%} of the intervals hold")

# %%
# Button presses
# --------------
# In the EEGLAB tutorial recording the targets are seconds apart, but most are followed
# by a button press, right at the P3. The presses have no epochs, so ``overlap=True``
# would not know of them. We pass all events of the recording instead.

raw = mst.datasets.load_eeglab().filter(0.3, 30)
events, event_id = mne.events_from_annotations(raw)
metadata, targets, target_id = mne.epochs.make_metadata(
    events, event_id, 0, 0.9, raw.info["sfreq"], row_events="square"
)
epochs = mne.Epochs(raw, targets, target_id, -0.2, 0.8, preload=True)
epochs.metadata = metadata[["rt"]]

p3 = mst.Component("P3", 0.3, 0.6, polarity="pos", ch_name="Pz")
fits = {
    "With the presses": mst.dvca(epochs, components=p3),
    "Without them": mst.dvca(epochs, components=p3, overlap=events),
}

order = epochs.metadata["rt"].to_numpy().argsort()
rows = np.arange(len(epochs))
shown = {"Raw": epochs} | fits
figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained")
style = {"cmap": "RdBu_r", "vmin": -60, "vmax": 60}
for ax, (title, trials) in zip(axes, shown.items(), strict=True):
    image = trials.get_data("Pz", units="uV")[order, 0]
    mesh = ax.pcolormesh(epochs.times, rows, image, **style)
    ax.plot(epochs.metadata["rt"].iloc[order], rows, "k")
    ax.set(title=title, xlabel="Time (s)")
axes[0].set_ylabel("Trials, by reaction time (line)")
figure.colorbar(mesh, label="Pz (µV)")

relations = {}
for title, trials in fits.items():
    table = trials.metadata
    amplitude = table["P3_amplitude"].mean()
    error = table["P3_amplitude_sd"].median()
    relations[title] = table["P3_latency"].corr(table["rt"], method="spearman")
    print(f"{title}: {amplitude:.0f} ± {error:.0f} µV; r = {relations[title]:.2f}")

# %%
# Without the presses, the P3 is somewhat smaller, and its latency follows the reaction
# time much less closely: part of that relation was activity that moves with the press.
# Its error is larger too. The reaction times vary little, so slow waves could belong to
# either event, and the errors allow for that.
#
# When to use ``lock`` instead
# ----------------------------
# ``overlap`` gives *everything* that moves with the press to the press, and removes it.
# That is right when the press is a nuisance. It is wrong if your question is whether
# the P3 itself comes later in slow trials, or if you want to measure the activity at
# the press. Then leave the presses out of ``overlap``, and give that activity a
# component with ``lock="rt"``, as in :doc:`plot_6_reaction_time`. :doc:`/overlap` has
# the equations and the limits.
