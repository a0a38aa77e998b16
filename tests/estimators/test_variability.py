"""Spreads and their intervals, the verdict, and peaks that move further than their width."""

import numpy as np
import pytest
from planted_trials import bump, plant, quiet
from scipy import stats
from support import ESTIMATORS, P3, allowing, assert_close, correlation, recording, small

import mne_singletrial as mst


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_verdict_tells_three_cases_apart(estimator):
    def summary(**options):
        epochs, truth = small(100, names=["P3"], **options)
        return estimator(components=P3).fit(epochs).summary(), truth.table

    assert summary(snr=0)[0]["verdict"]["P3"].startswith("no response")
    steady = summary(jitter=0, amplitude_spread=0)[0].iloc[0]
    assert steady["verdict"].startswith("a response, but")
    assert steady["latency_spread_low"] == steady["amplitude_spread_low"] == 0
    assert steady["latency_spread_high"] > 0

    table, truth = summary(jitter=0.03, snr=6)
    assert table["verdict"]["P3"] == "the data supports single-trial latencies"
    assert " to " in repr(table)
    for key in "latency", "amplitude":
        low, high = (table[f"{key}_spread_{end}"]["P3"] for end in ("low", "high"))
        assert 0 < low < truth[f"P3_{key}"].std() < high


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_two_steady_peaks_that_vie_support_no_latencies(estimator):
    epochs, gains = quiet(), np.random.default_rng(0).normal(100, 20, (2, 100))
    plant(epochs, "Pz", gains.T @ bump(epochs.times, [0.32, 0.48], 0.025))
    with pytest.warns(RuntimeWarning, match="window of P3 holds rival peaks"):
        model = estimator(components=P3).fit(epochs)
    assert "rival peaks" in model.summary()["verdict"]["P3"]


@pytest.mark.slowtest
@pytest.mark.parametrize("estimator", [mst.DVCA, mst.SubspaceRegularization])
@pytest.mark.parametrize("h_freq", [None, 20, 30])
def test_hardly_a_p3_supports_no_latencies(estimator, h_freq):
    recording("erp_core/P3_data/9_reref_epo.fif")
    epochs = mst.datasets.load_erp_core(9)[9]
    epochs = epochs.filter(None, h_freq) if h_freq else epochs
    for window in (0.25, 0.6), (0.3, 0.6), (0.3, 0.5):
        model = estimator(components=mst.Component("P3", *window, polarity="pos", ch_name="Pz"))
        with allowing("rival peaks"):
            assert "data supports" not in model.fit(epochs).summary()["verdict"]["P3"]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_sharp_peak_keeps_its_size(estimator):
    rng, epochs = np.random.default_rng(0), quiet(120)
    latency, size = rng.normal(0.4, 0.04, 120), rng.normal(40, 8, 120)
    plant(epochs, "Pz", size[:, None] * bump(epochs.times, latency, 0.02))
    table = estimator(components=P3).fit(epochs).apply(epochs).metadata
    assert table["P3_amplitude"].mean() == pytest.approx(size.mean(), rel=0.1)
    for key, true in ("latency", latency), ("amplitude", size):
        assert np.mean(abs(table[f"P3_{key}"] - true) < 1.96 * table[f"P3_{key}_sd"]) > 0.85


def test_gmm_finds_early_and_late_kinds():
    rng, epochs, late = np.random.default_rng(0), quiet(120), np.arange(120) % 3 == 0
    plant(epochs, "Pz", 40 * bump(epochs.times, rng.normal(0.33 + 0.14 * late, 0.012), 0.02))
    model = mst.GMMNoise(components=P3).fit(epochs)
    channel = model.ch_names_.index("Pz")
    assert_close(model.shares_[channel], [2 / 3, 1 / 3], 0.05)
    assert_close(epochs.times[model.kinds_[channel].argmax(axis=1)], [0.33, 0.47], 0.03)
    assert correlation(model.memberships(epochs)[:, channel, 1], late) > 0.95


@pytest.mark.slowtest
@pytest.mark.parametrize("estimator", [mst.SubspaceRegularization, mst.GMMNoise, mst.DVCA])
def test_the_unshrunk_amplitude_has_the_whole_effect_and_no_other(estimator):
    """A broad wave with another map lifts one condition; another condition is only later."""
    rng, epochs = np.random.default_rng(0), quiet(600)
    lifted, late = np.arange(600) % 2 == 0, np.arange(600) % 5 == 0
    plant(epochs, "Pz", 35 * bump(epochs.times, rng.normal(0.36 + 0.06 * late, 0.02), 0.05))
    plant(epochs, "Cz", np.outer(lifted, 10 * bump(epochs.times, 0.4, 0.15)), radius=0.2)
    with allowing("Pooling"):
        values = (
            estimator(components=P3).fit(epochs).apply(epochs).metadata["P3_amplitude_unshrunk"]
        )
    for group, true in (lifted, 9), (late, 0):
        low, high = stats.ttest_ind(values[group], values[~group]).confidence_interval(0.99)
        assert low < true < high
