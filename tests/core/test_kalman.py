"""The Kalman smoother, against one dense solve and against statsmodels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from planted_trials import bump, plant, quiet
from scipy import linalg
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from support import P3, assert_close, assert_same, correlation, decibels, rms, samples, small

import mne_singletrial as mst
from mne_singletrial._core import bases
from mne_singletrial._core.kalman import recursions as kalman
from mne_singletrial._core.kalman.published import PublishedWalk
from mne_singletrial._core.kalman.trend import TrendRates, TrendState, trend_filter
from mne_singletrial._core.problem import Trials


def drifting(n_trials=100, **options):
    return small(
        n_trials,
        **{
            "snr": 1.5,
            "jitter": 0,
            "amplitude_spread": 0,
            "habituation": 0.5,
            "latency_drift": 0.05,
        }
        | options,
    )


@given(st.integers(1, 30), st.integers(0, 99))
def test_smoother_equals_a_dense_solve(n, seed):
    rng = np.random.default_rng(seed)
    scores, drift, weights = rng.normal(size=n), rng.exponential(size=n), rng.choice([0, 0.5, 2], n)
    prior = 3 + np.minimum.outer(drift.cumsum(), drift.cumsum())
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(weights))
    means, variances = kalman.rts_smoother(
        *kalman.kalman_filter(scores, weights, drift, 0.0, 3.0), drift
    )
    assert_close(means, covariance @ (weights * scores))
    assert_close(variances, np.diag(covariance))


@given(st.integers(2, 25), st.integers(0, 99))
def test_trend_equals_a_dense_solve(n, seed):
    rng = np.random.default_rng(seed)
    scores, steps, weights = rng.normal(size=n), rng.exponential(0.2, n), rng.choice([0, 0.5, 2], n)
    early, late = (f.outer(steps.cumsum(), steps.cumsum()) for f in (np.minimum, np.maximum))
    prior = 2 + 3 * early * late + 0.7 * early + 5 * early**2 * (3 * late - early) / 6
    start = TrendState(*np.array([[0.0], [0], [2], [3], [0]]))
    rates = TrendRates(level=np.array([0.7]), slope=np.array([5.0]))
    trend = trend_filter(scores[:, None], weights[:, None], steps, rates, start)
    means, variances = trend.smoothed_levels()
    covariance = np.linalg.solve(np.eye(n) + prior * weights, prior)
    assert_close(means[:, 0], covariance @ (weights * scores))
    assert_close(variances[:, 0], np.diag(covariance))


def reference(trials, basis, noise, mean, covariance):
    model = KalmanSmoother(basis.shape[1], len(basis), design=basis.T, obs_cov=noise)
    model["transition"] = model["selection"] = np.eye(len(basis))
    model["state_cov"] = step = 0.1 * np.eye(len(basis))
    model.bind(np.ascontiguousarray(trials))
    model.initialize_known(mean, covariance + step)
    return model.smooth()


@pytest.mark.parametrize("pole", [0, 0.8])
@pytest.mark.parametrize("smooth", [True, False])
def test_published_equals_statsmodels(smooth, pole):
    data = np.random.default_rng(0).normal(size=(1, 21, 40))
    noise = linalg.toeplitz(pole ** np.arange(40.0))
    basis, every = bases.fir_basis(bases.Grid(0, 0.01, 40), 10), np.ones(21, bool)
    start = reference(data[0, 10::-1], basis, noise, np.zeros(len(basis)), 1e7 * np.eye(len(basis)))
    result = reference(
        data[0], basis, noise, start.filtered_state[:, -1], start.filtered_state_cov[..., -1]
    )
    root = np.linalg.cholesky(noise)[None] if pole else None
    model = PublishedWalk(basis, 0.1, None, smooth, np.zeros((1, 1, 40)), root)
    ours = model.estimate(Trials(data, every, every, *5 * [np.arange(21.0)]))
    assert_close(
        ours.data[0], (result.smoothed_state if smooth else result.filtered_state).T @ basis, 1e-5
    )


@pytest.mark.parametrize(
    "options", [{"observation_noise": "general"}, {"eigenvectors": "covariance"}]
)
def test_the_recursive_papers_forms(options):
    epochs, truth = drifting(snr=3)
    plain, out = (
        mst.kalman_smoother(
            epochs, variant="published", basis="eigenvectors", picks="Pz", **x
        ).get_data("Pz")
        for x in ({}, options)
    )
    assert correlation(out, plain) < 1 - 1e-4
    assert decibels(out, truth.signal.get_data("Pz")) > 12


@pytest.mark.parametrize(
    ("cutoff", "sfreq", "n_times", "size"), [(20, 5000, 2500, 21), (10, 500, 350, 15)]
)
def test_size_of_the_fir_basis(cutoff, sfreq, n_times, size):
    assert bases.fir_basis(bases.Grid(0, 1 / sfreq, n_times), cutoff).shape == (size, n_times)


def test_filter_is_causal(epochs, variant):
    model = mst.KalmanSmoother(variant=variant, smooth=False).fit(epochs)
    before = model.apply(epochs).get_data()
    samples(epochs)[30:] *= 0.7
    after = model.apply(epochs).get_data()
    assert_close(after[:30], before[:30], 1e-12)
    assert rms(after[30:] - before[30:]) > 0.01 * rms(before)


@pytest.mark.parametrize("basis", ["fir", "gaussian", "eigenvectors"])
def test_each_basis_tracks_and_smoothing_helps(basis):
    epochs, truth = drifting(snr=3)
    filtered, smoothed = (
        decibels(
            mst.kalman_smoother(
                epochs, variant="published", basis=basis, smooth=smooth, picks="Pz"
            ).get_data("Pz"),
            truth.signal.get_data("Pz"),
        )
        for smooth in (False, True)
    )
    assert smoothed > filtered > decibels(epochs.get_data("Pz"), truth.signal.get_data("Pz")) + 5


def test_order(variant):
    epochs, truth = drifting(40)
    options = {"variant": variant, "components": truth.components}
    epochs.metadata = epochs.metadata.assign(
        number=np.arange(40), word=[f"t{i:02}" for i in range(40)]
    )
    shuffle = np.random.default_rng(0).permutation(40)
    out, shuffled = mst.kalman_smoother(epochs, **options)[shuffle], epochs[shuffle]
    assert_same(mst.kalman_smoother(shuffled, **options), out)
    shuffled.events[:, 0] = np.arange(40)
    for order in "number", "word":
        assert_same(mst.kalman_smoother(shuffled, order=order, **options), out)
    shuffled.metadata = shuffled.metadata.assign(number=np.nan)
    with pytest.raises(ValueError, match="gives no order"):
        mst.kalman_smoother(shuffled, order="number", **options)


def test_order_by_latency(variant):
    epochs, truth = small(80, names=["P3"], jitter=0.04)
    model = mst.KalmanSmoother(order="latency", variant=variant, components=truth.components)
    with pytest.warns(RuntimeWarning, match="circular"):
        out = model.fit(epochs).apply(epochs)
    first = mst.kalman_smoother(epochs, variant=variant, components=truth.components)
    assert correlation(out.metadata["P3_latency"], first.metadata["P3_latency"]) > 0.7


def test_gaps_are_respected():
    epochs, truth = drifting(300, names=["P3"], habituation=0, latency_drift=0.12, snr=2)
    epochs.drop(range(60, 240))
    closed = epochs.copy()
    closed.events[:, 0] = np.arange(120)
    jumps = [
        np.diff(mst.kalman_smoother(x, components=truth.components).metadata["P3_latency"])[59]
        for x in (epochs, closed)
    ]
    assert jumps[0] > max(0.04, 2 * jumps[1])


def test_state_noise_follows_the_data():
    spreads = []
    for drift in 0.0, 0.08:
        epochs, truth = drifting(200, names=["P3"], habituation=0, latency_drift=drift, snr=4)
        table = mst.kalman_smoother(epochs, components=truth.components).metadata
        spreads.append(table["P3_latency"].rolling(20).mean().std())  # of the drift alone
    assert spreads[0] < 0.003
    assert spreads[1] == pytest.approx(0.08 / np.sqrt(12), rel=0.3)


@pytest.mark.parametrize("drift", [0, 0.05])
def test_scatter_about_the_drift_is_estimated(drift):
    epochs, truth = small(150, names=["P3"], snr=4, jitter=0.025, latency_drift=drift)
    table = mst.kalman_smoother(epochs, components=truth.components).metadata
    for key in truth.table:
        assert correlation(table[key], truth.table[key]) > 0.65
        assert np.mean(abs(table[key] - truth.table[key]) < 1.96 * table[f"{key}_sd"]) > 0.85


def test_early_habituation_is_followed():
    first = []
    for seed in range(4):
        epochs, truth = drifting(150, names=["P3"], habituation=0.7, latency_drift=0, rng=seed)
        table = mst.kalman_smoother(epochs, components=truth.components).metadata
        first.append(table["P3_amplitude"][0] / truth.table["P3_amplitude"][0])
    assert np.mean(first) > 0.82


def test_the_first_trials_of_a_fast_habituation():
    epochs, size = quiet(150), 50 * (0.3 + np.exp(-np.arange(150) / 5))
    plant(epochs, "Pz", size[:, None] * bump(epochs.times, 0.38, 0.05))
    table = mst.kalman_smoother(epochs, components=P3, picks="Pz").metadata
    assert table["P3_amplitude"][:3].mean() == pytest.approx(size[:3].mean(), rel=0.15)
    assert table["P3_amplitude"][50:].mean() == pytest.approx(15, rel=0.15)
