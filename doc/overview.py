"""Draw the picture that opens the README and the manual: python doc/overview.py."""

from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy import stats

import mne_singletrial as mst

raw = mst.datasets.load_eeglab().filter(0.3, 30)
events, ids = mne.events_from_annotations(raw)
table, events, ids = mne.epochs.make_metadata(
    events, ids, 0, 0.9, raw.info["sfreq"], row_events="square"
)
epochs = mne.Epochs(raw, events, ids, -0.2, 0.8, metadata=table[["rt"]], preload=True)["rt == rt"]
trials = mst.dvca(epochs, components=[mst.Component("P3", 0.3, 0.6, polarity="pos", ch_name="Pz")])

figure, axes = plt.subplots(
    1, 4, figsize=(11, 3.3), width_ratios=[1, 1, 0.04, 1], layout="constrained"
)
mst.viz.plot_images(epochs, trials, order="rt", axes=axes[:3], show=False)
rt, latency, sd = trials.metadata[["rt", "P3_latency", "P3_latency_sd"]].T.to_numpy()
axes[3].errorbar(rt, latency, sd, fmt=".", linewidth=0.6)
line = stats.linregress(rt, latency)
ends = np.array([rt.min(), rt.max()])
axes[3].plot(ends, line.intercept + line.slope * ends, "k", label=f"r = {line.rvalue:.2f}")
axes[3].legend(loc="lower right", frameon=False)
axes[3].set(xlabel="Reaction time (s)", ylabel="P3 latency (s)", title="Each trial's latency ± SD")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
