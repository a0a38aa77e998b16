"""Reading a peak from dVCA's sources."""

import numpy as np
from planted_trials import bump, plant
from support import assert_close, small

import mne_singletrial as mst

P3 = mst.Component("X", 0.25, 0.55, polarity="pos", ch_name="Pz")


def test_a_source_that_is_not_drawn_still_counts(monkeypatch):
    epochs, rng = small(50, snr=10)[0], np.random.default_rng(0)
    plant(epochs, "Pz", 60 * bump(epochs.times, rng.normal(-0.1, 0.005, 50), 0.02))
    model = mst.DVCA(components=P3).fit(epochs.apply_baseline())
    whole = model.apply(epochs).metadata["X_amplitude"]
    monkeypatch.setattr("mne_singletrial._core.dvca.readout.MAX_DRAWN", 1)
    assert_close(model.apply(epochs).metadata["X_amplitude"], whole, 0.03)
