"""Measuring peaks, and realigning by them."""

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_close, from_array, reread, samples

import mne_singletrial as mst

TIMES = np.arange(-20, 81) / 100


def bumps(latencies, width=0.05):
    waves = np.exp(-0.5 * ((TIMES - np.array(latencies)[:, None, None]) / width) ** 2)
    return from_array(5e-6 * waves, 100, -0.2)


def peak(tmin=0.1, tmax=0.7, polarity="pos"):
    return mst.Component("X", tmin, tmax, polarity=polarity, ch_name="0")


@pytest.mark.parametrize("method", ["maximum", "quadratic", "fractional_area"])
@given(st.floats(0.3, 0.5))
def test_latency_is_finer_than_a_sample(method, latency):
    row = mst.measure_peaks(bumps([latency]), peak(), method=method).iloc[0]
    assert row["X_latency"] == pytest.approx(latency, abs=0.002)
    assert row["X_amplitude"] == pytest.approx(5, rel=0.05)
    assert (row["X_unit"], row["X_quality"]) == ("µV", "ok")


def test_quadratic_equals_polyfit():
    epochs = bumps([0.4])
    samples(epochs)[:] += 1e-7 * np.random.default_rng(0).normal(size=101)
    trace = 1e6 * epochs.get_data()[0, 0]
    near = slice(trace.argmax() - 4, trace.argmax() + 5)
    a, b, c = np.polyfit(TIMES[near], trace[near], 2)
    row = mst.measure_peaks(epochs, peak(), method="quadratic", width=0.09).iloc[0]
    assert [row["X_latency"], row["X_amplitude"]] == pytest.approx([-b / 2 / a, c - b**2 / 4 / a])


def test_fractional_area():
    table = mst.measure_peaks(bumps([0.4]), peak(), method="fractional_area", fraction=0.2)
    assert table["X_latency"][0] == pytest.approx(stats.norm.ppf(0.2, 0.4, 0.05), abs=5e-4)
    assert (
        mst.measure_peaks(bumps([0.4]), peak(polarity="neg"), method="fractional_area")[
            "X_quality"
        ][0]
        == "missing"
    )
    with pytest.raises(ValueError, match="applies only"):
        mst.measure_peaks(bumps([0.4]), peak(), fraction=0.2)


@given(st.floats(-0.19, 0.2), st.floats(0.3, 0.79))
def test_windows_round_as_crop_does(tmin, tmax):
    ramps = from_array(np.array([-TIMES, TIMES])[:, None], 100, -0.2)
    table = mst.measure_peaks(ramps, peak(tmin, tmax))
    assert list(table["X_latency"]) == pytest.approx(ramps.crop(tmin, tmax).times[[0, -1]])
    assert set(table["X_quality"]) == {"edge"}


def test_polarity_is_a_direction():
    epochs = bumps([0.4])
    samples(epochs)[:] = 8e-6 - epochs.get_data()
    assert mst.measure_peaks(epochs, peak(polarity="neg"))["X_amplitude"][0] == pytest.approx(3)


def test_defaults_follow_the_average_and_match_the_metadata(epochs, truth):
    out = mst.subspace_regularization(epochs.drop([0]), components=truth.components)
    table = mst.measure_peaks(
        out, [mst.Component(c.name, c.tmin, c.tmax, ch_name=c.ch_name) for c in truth.components]
    )
    table = table.drop(columns=["N1_quality", "P3_quality"])  # only a model knows "weak"
    for key, values in table.items():
        if values.dtype == float:  # the metadata has the mean of the measure over the posterior
            assert np.median(abs(values - out.metadata[key]) / out.metadata[f"{key}_sd"]) < 0.4
        else:
            pd.testing.assert_series_equal(values, out.metadata[key])
    assert (
        mst.measure_peaks(truth.signal, mst.Component("N1", 0.05, 0.15))["N1_channel"][0]
        == truth.components[0].ch_name
    )
    assert mst.measure_peaks(epochs).shape == (39, 10)


@given(st.lists(st.floats(0.3, 0.5), min_size=1, max_size=5), st.sampled_from([None, 0.0, 0.1234]))
def test_alignment_is_finer_than_a_sample(latencies, to):
    aligned = mst.align_epochs(bumps(latencies), latencies, to=to)
    centre = np.mean(latencies) if to is None else to
    expected = 5e-6 * np.exp(-0.5 * ((aligned.times - centre) / 0.05) ** 2)
    assert_close(aligned.get_data() - expected + 5e-6, 5e-6, 1e-5)


def test_alignment_does_not_wrap_or_pad():
    ramps = from_array(np.tile(TIMES, (2, 2, 1)), 100, -0.2, ["eeg", "stim"])
    aligned = mst.align_epochs(ramps, [0.297, 0.503])
    assert aligned.times[[0, -1]] == pytest.approx([-0.09, 0.69])
    assert_close(aligned.get_data()[:, 0], aligned.times + np.array([[-0.103], [0.103]]))
    assert_close(aligned.get_data()[:, 1], aligned.times + np.array([[-0.1], [0.1]]))


def test_alignment_by_a_column(epochs, tmp_path):
    epochs.metadata = epochs.metadata.assign(rt=np.r_[np.nan, np.linspace(0.3, 0.5, 39)])
    before = epochs.get_data()
    with pytest.warns(RuntimeWarning, match="Dropping 1 trials"):
        aligned = mst.align_epochs(epochs, "rt", to=0)
    np.testing.assert_array_equal(epochs.get_data(), before)
    assert aligned.drop_log[0] == ("NO_LATENCY",)
    assert_close(reread(aligned, tmp_path).times, aligned.times)
    assert isinstance(aligned.average(), mne.Evoked)
    for latency, message in (
        ("condition", "numeric"),
        (np.arange(40) * 10, "in seconds"),
        ([0.1], "each of the 40"),
    ):
        with pytest.raises(ValueError, match=message):
            mst.align_epochs(epochs, latency)
