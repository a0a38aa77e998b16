"""Mean and peak-to-peak amplitudes, and onset and area latencies."""

from dataclasses import replace

import numpy as np
import pytest
from planted_trials import bump, plant, quiet
from support import P3, allowing, assert_close, assert_follows, from_array, reread

import mne_singletrial as mst

HALF = np.sqrt(2 * np.log(2))  # SDs from a Gaussian's centre to half its height


def test_closed_forms():
    times = np.arange(1000) / 1000
    epochs = from_array(-1e-6 * bump(times, [0.4, 0.5], 0.05)[:, None], 1000)
    trough = mst.Component("X", 0.1, 0.9, polarity="neg", ch_name="0")
    expected = {
        ("latency", "onset"): np.array([0.4, 0.5]) - HALF * 0.05,
        ("latency", "area"): [0.4, 0.5],
        ("amplitude", "mean"): np.full(2, -np.sqrt(2 * np.pi) * 0.05 / 0.8),
        ("amplitude", "peak_to_peak"): [1, 1],
    }
    for (key, kind), values in expected.items():
        table = mst.measure_peaks(epochs, replace(trough, **{key: kind}))
        assert_close(table[f"X_{key}"], values, 2e-3)


@pytest.fixture(scope="module")
def planted():
    rng, epochs = np.random.default_rng(0), quiet(80)
    waves = rng.normal(80, 20, (80, 1)) * bump(epochs.times, rng.normal(0.4, 0.02, 80), 0.05)
    return plant(epochs, "Pz", waves), from_array(1e-6 * waves[:, None], 125, -0.2)


@pytest.mark.parametrize(("amplitude", "latency"), [("mean", "area"), ("peak_to_peak", "onset")])
def test_every_method_gives_every_measure(function, variant, amplitude, latency, planted, tmp_path):
    component = replace(P3, amplitude=amplitude, latency=latency)
    truth = mst.measure_peaks(planted[1], replace(component, ch_name="0"))
    with allowing("latency in 1 trials"):
        table = reread(
            function(planted[0], components=component, variant=variant), tmp_path
        ).metadata
    for key in "P3_latency", "P3_amplitude":
        assert np.mean(abs(table[key] - truth[key]) < 1.96 * table[f"{key}_sd"]) > 0.8
    if variant == "adaptive":
        assert table["P3_latency"].notna().all()
    if (function, variant) != (mst.kalman_smoother, "published"):  # which follows only a drift
        defined = table["P3_latency"].notna()
        min_correlation = 0.7 if variant == "adaptive" else 0.3
        for key in "P3_latency", "P3_amplitude":
            assert_follows(table[key][defined], truth[key][defined], min_correlation)
    assert table["P3_amplitude_unshrunk"].mean() == pytest.approx(
        truth["P3_amplitude"].mean(), rel=0.1
    )


def test_a_mean_needs_no_peak(function, planted):
    flank = mst.Component("X", 0.44, 0.52, polarity="pos", ch_name="Pz", amplitude="mean")
    table = function(planted[0], components=flank).metadata
    assert not (table["X_quality"] == "edge").any()
    assert_close(
        table["X_amplitude_unshrunk"], mst.measure_peaks(planted[0], flank)["X_amplitude"], 0.12
    )


def test_an_undefined_latency_is_nan(function, planted):
    trough = mst.Component("X", 0.37, 0.43, polarity="neg", ch_name="Pz", latency="area")
    with pytest.warns(RuntimeWarning, match="no area latency.*below zero"):
        table = function(planted[0], components=trough).metadata
    assert table["X_latency"].isna().mean() > 0.9
    assert table["X_amplitude"].notna().all()


def test_a_noise_cov_needs_a_baseline_and_names_the_remedy(epochs):
    with pytest.raises(ValueError, match="without a noise_cov"):
        mst.compute_noise_cov(epochs.crop(0))


def test_the_methods_paragraph(make, epochs):
    with allowing("Pooling"):
        model = make(components=replace(P3, latency="onset")).fit(epochs)
    text, reliability = model.methods_text(), model.summary()["amplitude_reliability"]["P3"]
    facts = (
        mst.__version__,
        model.variant,
        "et al.",
        "at Pz, from 240 to 560 ms",
        "half its value",
        "Of 40 trials",
        f"{reliability:.2f} for amplitude",
    )
    assert [fact for fact in facts if fact not in text] == []


@pytest.mark.parametrize("amplitude", ["peak", "mean", "peak_to_peak"])
def test_an_onset_before_the_window_is_an_edge(amplitude, planted):
    late = mst.Component(
        "X", 0.38, 0.6, polarity="pos", ch_name="Pz", amplitude=amplitude, latency="onset"
    )
    model = mst.DVCA(components=late).fit(planted[0])
    assert (model.apply(planted[0]).metadata["X_quality"] == "edge").mean() > 0.8
    assert "the onset is at the edge" in model.summary()["verdict"]["X"]
    assert (mst.measure_peaks(planted[1], replace(late, ch_name="0"))["X_quality"] == "edge").any()


def test_a_peak_amplitude_on_a_flank_is_an_edge_whatever_the_latency(planted):
    flank = mst.Component("X", 0.47, 0.55, polarity="pos", ch_name="0", latency="area")
    assert set(mst.measure_peaks(planted[1], flank)["X_quality"]) == {"edge"}
    assert set(mst.measure_peaks(planted[1], replace(flank, amplitude="mean"))["X_quality"]) == {
        "ok"
    }


def test_the_verdict_on_a_mean_says_that_it_has_no_peak(planted):
    flank = mst.Component("X", 0.44, 0.52, polarity="pos", ch_name="Pz", amplitude="mean")
    row = mst.SubspaceRegularization(components=flank, picks="Pz").fit(planted[0]).summary()
    assert "a response, but it has no peak" in row["verdict"]["X"]
