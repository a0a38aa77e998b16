"""Errors, summaries and effects, against the truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ESTIMATORS, allowing, correlation, rms, samples, small

import mne_singletrial as mst


@pytest.mark.slowtest
@pytest.mark.parametrize("measure", ["latency", "amplitude"])
def test_intervals_are_calibrated(function, variant, measure):
    drift = {"jitter": 0, "amplitude_spread": 0, "habituation": 0.5, "latency_drift": 0.04}
    options = drift if function is mst.kalman_smoother else {"jitter": None}
    names, errors, sds = ["N1", "P2", "P3"], [], []
    for seed in range(5):
        epochs, truth = small(100, snr=2.5, rng=seed, names=names, **options)
        table = function(epochs, components=truth.components, variant=variant).metadata
        errors += [table[f"{name}_{measure}"] - truth.table[f"{name}_{measure}"] for name in names]
        sds += [table[f"{name}_{measure}_sd"] for name in names]
    held = np.mean(np.abs(errors) < 1.96 * np.array(sds))
    # The Kalman smoother cannot rule out a little scatter, which this drift does not have.
    assert 0.88 < held < (0.99 if variant == "adaptive" and options is not drift else 1)
    assert 0.65 < rms(sds) / rms(errors) < (1.7 if function is mst.kalman_smoother else 1.5)


@pytest.mark.slowtest
def test_low_passed_data_is_not_overconfident(function):
    errors, sds = [], []
    drift = {"latency_drift": 0.04} if function is mst.kalman_smoother else {}
    for seed in range(4):
        epochs, truth = small(100, snr=2, names=["P2"], tmin=-0.8, tmax=1.2, rng=seed, **drift)
        epochs.filter(None, 10).crop(-0.2, 0.6)
        with allowing("Pooling has shrunk"):
            table = function(epochs, components=truth.components).metadata
        errors.append(table["P2_latency"] - truth.table["P2_latency"])
        sds.append(table["P2_latency_sd"])
    assert 0.65 < rms(sds) / rms(errors) < 1.5


@pytest.mark.slowtest
def test_few_trials_on_many_channels_are_not_overconfident():
    scores = []
    for seed in range(6):
        epochs, truth = small(12, snr=2, montage="biosemi64", names=["N1"], rng=seed)
        table = mst.dvca(epochs, components=truth.components).metadata
        scores.append([(table[key] - truth.table[key]) / table[f"{key}_sd"] for key in truth.table])
    assert np.mean(np.abs(scores) < 1.96) > 0.88


@pytest.mark.slowtest
def test_errors_include_that_of_the_mean(function):
    """With identical trials the error is all the mean's, and falls with their number."""
    sds = []
    for n_trials in 10, 300:
        epochs, truth = small(n_trials, jitter=0, amplitude_spread=0)
        sds.append(function(epochs, components=truth.components).metadata["P3_amplitude_sd"].mean())
    assert sds[0] > 1.5 * sds[1] > 0


def test_summary_removes_measurement_error():
    epochs, truth = small(400, snr=1.5, jitter=0.02, amplitude_spread=0.4, names=["P2"])
    model = mst.DVCA(components=truth.components).fit(epochs)
    row, table = model.summary().loc["P2"], model.apply(epochs).metadata
    for key in "latency", "amplitude":
        true = truth.table[f"P2_{key}"]
        assert row[f"{key}_spread"] == pytest.approx(true.std(), rel=0.15)
        assert row[f"{key}_reliability"] == pytest.approx(
            correlation(table[f"P2_{key}"], true) ** 2, abs=0.12
        )
    assert row["verdict"] == "the data supports single-trial latencies"
    assert "ms, spread" in repr(model.summary())
    assert "latency_spread" in repr(model.summary()[["latency_spread"]])


@pytest.mark.slowtest
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("snr", "words"), [(0, "no response"), (0.6, "too weak")])
def test_summary_says_when_latencies_mean_nothing(estimator, snr, words):
    epochs, truth = small(300, snr=snr, names=["N1"], jitter=0.006)
    verdict = estimator(components=truth.components).fit(epochs).summary()["verdict"]["N1"]
    assert words in verdict
    assert "cannot support single-trial latencies" in verdict


@pytest.mark.slowtest
@pytest.mark.parametrize(("measure", "size"), [("latency", 0.03), ("amplitude", 0.4)])
def test_effects_are_unbiased_and_tests_hold_their_level(measure, size):
    true, found, shrunk, null = [], [], [], []
    for seed in range(8):
        epochs, truth = small(
            200, snr=0.8, names=["P3"], jitter=0.03, rng=seed, **{f"{measure}_effect": size}
        )
        component = replace(truth.components[0], latency="delay")
        model, is_b = mst.DVCA(components=component).fit(epochs), epochs.events[:, 2] == 2
        with allowing("Pooling"):
            table = model.apply(epochs).metadata
        for values, results in (truth.table, true), (table, shrunk):
            results.append(np.diff(values[f"P3_{measure}"].groupby(is_b).mean())[0])
        found.append(model.regress("P3", measure, ["condition"])["estimate"]["condition[b]"])
        labels = np.random.default_rng(seed).random((25, 200)) < 0.5
        null += [model.regress("P3", measure, {"x": x})["p"]["x"] for x in labels]
    assert np.mean(found) == pytest.approx(
        np.mean(true), abs=2 * stats.sem(np.subtract(found, true))
    )
    assert stats.sem(found) < 0.22 * np.mean(true)
    assert np.mean(shrunk) < 0.7 * np.mean(true)
    assert 0.02 <= np.mean(np.array(null) < 0.05) <= 0.085


@pytest.fixture(scope="module")
def fitted():
    epochs, truth = small(90, names=["P3"], jitter=0.03)
    rt = truth.table["P3_latency"].mask(np.arange(90) < 4)
    hand = pd.Categorical(np.tile(["right", "left", "both"], 30), ["right", "left", "both", "none"])
    epochs.metadata = epochs.metadata.assign(rt=rt, hand=hand, late=np.arange(90) > 45, one=1)
    samples(epochs)[10, 0, 50] = 1.0
    component = replace(truth.components[0], latency="delay")
    return mst.DVCA(components=component).fit(epochs), epochs.metadata


def test_kinds_of_predictor(fitted):
    model, metadata = fitted
    table = model.regress("P3", "latency", ["rt", "hand", "late"])
    assert list(table.index) == ["rt", "hand[left]", "hand[both]", "late"]
    assert list(table) == ["estimate", "se", "ci_low", "ci_high", "p"]
    assert table.attrs == {"n_trials": 85, "n_nan": 4, "n_flagged": 1}
    assert table["ci_low"]["rt"] < 1 < table["ci_high"]["rt"]
    assert table["p"]["rt"] < 1e-10
    frame = metadata[["rt", "hand", "late"]][::-1]
    for predictors in frame, dict(frame), frame.astype({"rt": "Float64", "late": "boolean"}):
        pd.testing.assert_frame_equal(model.regress("P3", "latency", predictors), table)
    in_ms = model.regress("P3", "latency", {"rt": 1e3 * metadata["rt"] + 1e6})
    assert 1e3 * in_ms["se"]["rt"] == pytest.approx(
        model.regress("P3", "latency", "rt")["se"]["rt"], rel=1e-3
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("p3", "latency", ["rt"]), "Did you mean 'P3'"),
        (("P3", "width", ["rt"]), "no measure"),
        (("P3", "latency", ["RT"]), "Did you mean 'rt'"),
        (("P3", "latency", ["one"]), "does not vary"),
        (("P3", "latency", []), "no predictors"),
        (("P3", "latency", {"x": np.arange(5)}), "each of the 90 trials"),
        (("P3", "latency", {"x": np.arange(90), "y": 2 * np.arange(90)}), "collinear"),
        (("P3", "latency", {"x": [f"word{i}" for i in range(90)]}), "too few"),
    ],
)
def test_bad_predictors(fitted, arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted[0].regress(*arguments)


def test_regress_refuses_what_would_be_invalid(epochs, truth):
    with pytest.raises(ValueError, match="by=None"):
        mst.DVCA(components=truth.components, by="event_id").fit(epochs).regress(
            "P3", "latency", ["condition"]
        )
    with pytest.warns(RuntimeWarning, match="not told apart from noise"):
        mst.DVCA(components=truth.components).fit(small(snr=0)[0]).regress(
            "P3", "latency", ["condition"]
        )
