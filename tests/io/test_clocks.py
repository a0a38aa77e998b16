"""Times, clocks, references and channels that disagree are converted or named."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import P3, assert_close, assert_same, from_array, samples

import mne_singletrial as mst

RT = np.linspace(0.4, 0.7, 40)
PRESS = mst.Component("R", -0.05, 0.05, polarity="pos", ch_name="Pz", lock="rt")


def locked(epochs, times):
    epochs.metadata = epochs.metadata.assign(rt=times)
    return mst.dvca(epochs, components=PRESS, picks=["Pz", "Cz"])


def test_durations_are_seconds(epochs):
    expected = locked(epochs, RT)
    for times in pd.to_timedelta(RT, "s"), pd.to_timedelta(RT, "s").to_pytimedelta():
        assert_close(
            locked(epochs, times).metadata["R_amplitude"], expected.metadata["R_amplitude"], 1e-4
        )


def test_milliseconds_and_zeros(epochs):
    missed = np.arange(40) % 4 == 0
    with pytest.raises(ValueError, match="not milliseconds"):
        locked(epochs, 1e3 * RT * ~missed)
    with pytest.warns(RuntimeWarning, match="In 10 trials.*taken as a miss"):
        assert list(locked(epochs, RT * ~missed).metadata["R_quality"] == "missing") == list(missed)


def test_dates_order_trials_as_seconds_do(epochs):
    seconds = np.random.default_rng(0).permutation(40) ** 1.5
    epochs.metadata = epochs.metadata.assign(
        seconds=seconds, when=pd.Timestamp("2020-01-01") + pd.to_timedelta(seconds, "s")
    )
    assert_same(
        *(mst.kalman_smoother(epochs, components=P3, order=x) for x in ("when", "seconds")), 1e-5
    )


def test_updates_on_another_clock(epochs):
    models = [mst.KalmanSmoother(components=P3).fit(epochs[:30]) for _ in range(2)]
    expected, new = models[0].update(epochs[30:]), epochs[30:]
    new.events[:, 0] *= 1000
    with pytest.warns(RuntimeWarning, match="another clock"):
        assert_same(models[1].update(new), expected)


def test_a_template_in_another_reference(epochs):
    template = epochs.copy().set_eeg_reference().average()
    with pytest.raises(ValueError, match="template of P3 has the average reference"):
        mst.dvca(epochs, components=replace(P3, template=template))


@pytest.mark.parametrize("freq", [50, 60])
def test_locked_mains_changes_nothing(epochs, freq):
    expected = mst.subspace_regularization(epochs, components=P3)
    samples(epochs)[:] += np.outer(
        np.linspace(0.5, 1.5, 16), 1e-4 * np.sin(2 * np.pi * freq * epochs.times)
    )
    assert_same(mst.subspace_regularization(epochs, components=P3), expected, 0.06)


def test_channels_that_are_no_data_name_their_picks(epochs):
    pupil = from_array(epochs.get_data("Pz"), 125, -0.2, "pupil")
    assert len(mst.dvca(pupil, picks="pupil")) == 40
    with pytest.raises(ValueError, match="picks='gsr'"):  # MNE 1.9 counts a pupil as data
        mst.dvca(from_array(epochs.get_data("Pz"), 125, -0.2, "gsr"))


def test_too_many_channels():
    with pytest.raises(ValueError, match="2049 channels are above the limit of 2048"):
        mst.dvca(from_array(np.ones((5, 2049, 20)), 100, -0.1))
