"""The simulation holds what its truth says."""

import numpy as np
import pytest
from support import assert_close, small

import mne_singletrial as mst


@pytest.mark.parametrize("name", ["N1", "P2", "P3"])
def test_truth_describes_the_signal(name):
    epochs, truth = small(200, names=[name], sfreq=500, snr=2, jitter=0.01)
    measured = mst.measure_peaks(truth.signal, truth.components)
    for key in truth.table:
        assert_close(measured[key], truth.table[key], 0.005)
    channel = truth.components[0].ch_name
    noise = (epochs.get_data(channel) - truth.signal.get_data(channel)).std(axis=-1).mean()
    assert abs(truth.table[f"{name}_amplitude"].mean()) / 1e6 / noise == pytest.approx(2, rel=0.1)
    assert truth.table[f"{name}_latency"].std() == pytest.approx(0.01, rel=0.15)


def test_drift_and_effects():
    steady = {"jitter": 0, "amplitude_spread": 0}
    first, last = (
        small(latency_drift=0.04, habituation=0.5, **steady)[1]
        .table.iloc[[0, -1]]
        .to_dict("records")
    )
    assert last["N1_latency"] - first["N1_latency"] == pytest.approx(0.04)
    assert last["N1_amplitude"] / first["N1_amplitude"] == pytest.approx(0.5, abs=0.01)
    epochs, truth = small(latency_effect=0.03, amplitude_effect=0.5, **steady)
    change = truth.table.groupby(epochs.metadata["condition"]).mean().diff().loc["b"]
    assert list(change) == pytest.approx(
        [0, 0, 0.03, truth.table["P3_amplitude"].mean() / 2], abs=1e-9
    )


def test_repeatable():
    default, same, other = (
        small(rng=rng)[0].get_data() for rng in (None, np.random.default_rng(0), 1)
    )
    np.testing.assert_array_equal(default, same)
    assert (default != other).any()


def test_own_background():
    background = small(snr=0)[0].set_eeg_reference()
    before = background.get_data()
    epochs, truth = mst.simulate_epochs(30, background=background)
    np.testing.assert_array_equal(background.get_data(), before)
    assert_close(epochs.get_data() - truth.signal.apply_baseline().get_data(), before[:30])
    assert abs(epochs.get_data().mean(axis=1)).max() < 1e-15
    for options, message in ({"sfreq": 100}, "Remove them"), ({"n_trials": 41}, "at most 40"):
        with pytest.raises(ValueError, match=message):
            mst.simulate_epochs(background=background, **options)
