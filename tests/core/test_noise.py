"""The noise model, against slow references and known processes."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal
from support import ESTIMATORS, assert_close, assert_same, from_array, rms, samples, small

import mne_singletrial as mst
from mne_singletrial._core.bases import Grid
from mne_singletrial._core.noise import autoregression as noise
from mne_singletrial._core.noise import background
from mne_singletrial._core.response import smoothing


def red_noise(shape, pole=0.8):
    steps = np.random.default_rng(0).normal(size=(*shape[:-1], shape[-1] + 100))
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], steps)[..., 100:]


def slow_burg(trials, order, n_lags):
    """Burg's recursion on the samples, and the autocovariance from the model's spectrum."""
    forward, backward, poly, power = trials, trials, np.ones(1), np.mean(trials**2)
    for _ in range(order):
        forward, backward = forward[:, 1:], backward[:, :-1]
        k = -2 * np.sum(forward * backward) / np.sum(forward**2 + backward**2)
        forward, backward = forward + k * backward, backward + k * forward
        poly = np.append(poly, 0) + k * np.append(poly, 0)[::-1]
        power *= 1 - k**2
    return np.fft.irfft(power / abs(np.fft.rfft(poly, 2**15)) ** 2)[:n_lags]


@given(st.integers(1, 8), st.sampled_from([16, 40, 129, 200]), st.floats(-0.9, 0.9))
def test_burg_on_products_equals_burg_on_samples(order, n_times, pole):
    trials = red_noise((2, 20, n_times), pole)
    autocovariance = noise.burg(noise.lagged_products(trials, order) / 20)
    assert_close(noise.extend(autocovariance, 60), [slow_burg(x, order, 60) for x in trials])


@given(st.integers(21, 400))
def test_banded_whitening_equals_the_dense_one(size):
    model, rows = noise.fit_noise(red_noise((2, 9, size)), size), red_noise((2, 3, size), 0.2)
    precision = np.linalg.inv(model.covariance(size) + 1e6)
    assert_close(model.solve(rows), rows @ precision, 1e-5)
    white = model.whiten(rows)
    assert_close(white @ white.swapaxes(1, 2), rows @ precision @ rows.swapaxes(1, 2), 1e-5)


def test_slow_activity_is_not_understated():
    trials = red_noise((1, 2000, 80), 0.92)
    bumps = np.exp(-0.5 * ((np.arange(80) - 30) / np.array([[1], [5], [20]])) ** 2)
    filters = noise.fit_noise(trials, 80).solve(bumps[None])[0]
    assert_close(
        np.var(trials[0] @ filters.T, axis=0) / np.vecdot(filters, bumps), np.ones(3), 0.15
    )


@pytest.mark.slowtest
def test_smoothing_in_stretches_is_as_good_as_at_once(monkeypatch):
    samples = np.arange(400)
    truth = sum(
        h * np.exp(-0.5 * ((samples - c) / w) ** 2)
        for h, c, w in [(1, 70, 2), (-1, 140, 8), (1.5, 280, 45)]
    )
    trials = red_noise((8, 50, 400))
    arguments = truth + trials.mean(axis=1), noise.fit_noise(trials, 400), 50
    fast = smoothing.denoise(*arguments)
    monkeypatch.setattr(smoothing, "DENSE", 400)
    dense = smoothing.denoise(*arguments)
    errors = [(x - truth).std(axis=1).mean() for x in (fast, dense, arguments[0])]
    assert errors[0] < min(1.25 * errors[1], 0.75 * errors[2])


def test_the_errors_of_an_average_are_those_of_simulated_ones():
    trials = red_noise((1, 4000, 60))
    to_window = np.eye(60)[:, 30:36] - (np.arange(60)[:, None] < 10) / 10
    errors = smoothing.average_errors(noise.fit_noise(trials, 60), 4, to_window, 1.0)
    averages = smoothing.low_pass(trials.reshape(-1, 4, 60).mean(axis=1), 1.0) @ to_window
    assert_close(errors.T @ errors, np.cov(averages.T), 0.15)


@pytest.mark.parametrize("sizes", [(100, 37), (37, 100), (1001, 320), (320, 1001)])
def test_resampling_equals_the_sum_of_cosines(sizes):
    old, new = (Grid(0, 1, 1).resized(size) for size in sizes)
    order = np.arange(min(sizes))[:, None]
    analysis, synthesis = (np.cos(np.pi * order * (grid.times + 0.5)) for grid in (old, new))
    data = red_noise((3, old.size))
    assert_close(old.resample(data, new), data @ np.linalg.pinv(analysis) @ synthesis)


def test_spectrum_of_white_noise():
    freqs, power = background.spectrum(4 * np.eye(100), 0.01)
    assert freqs[-1] == 50
    assert_close(power[2:], 4 / 50, 0.01)


def test_resampling_keeps_slow_waves_and_removes_fast_ones():
    grid = Grid(-0.2, 0.001, 1000)
    coarse = grid.coarsen(40)
    slow, fast = (
        np.exp(-(((grid.times - 0.3) / 0.08) ** 2)) * np.cos(2 * np.pi * f * grid.times)
        for f in (10, 70)
    )
    assert coarse.size == 80
    assert_close(grid.resample(slow + fast, coarse) @ coarse.interpolator(grid.times), slow)


def test_covariance_of_a_known_process():
    mixing = 1e-5 * np.array([[1, 0], [0.6, 0.8]])
    epochs = from_array(mixing @ red_noise((500, 2, 150), 0.6), 100, -1)
    samples(epochs)[..., 101:] *= 100  # after the baseline
    noise_cov = mst.compute_noise_cov(epochs)
    assert_close(noise_cov.data, mixing @ mixing.T, 0.06)
    assert_close(noise_cov.temporal("1", 150), 1e-10 * linalg.toeplitz(0.6 ** np.arange(150)), 0.06)


def test_sample_covariance(function):
    epochs, truth = small(200, tmin=-1.0, tmax=0.6)
    noise_cov = mst.compute_noise_cov(epochs, method="sample")
    plain = np.cov(epochs.get_data("Cz")[:, 0, :126].T)
    assert_close(noise_cov.temporal("Cz", 126), plain)
    with pytest.raises(ValueError, match="baseline as long as the epoch"):
        function(epochs, noise_cov)
    out = function(epochs.crop(-0.2), noise_cov, components=truth.components, refine_noise=False)
    assert rms(out.metadata["N1_latency"] - truth.table["N1_latency"]) < 0.014


def test_artifacts_do_not_move_it(epochs):
    clean = mst.compute_noise_cov(epochs[2:])
    samples(epochs)[:2, 3, 10:] += 1e-3
    assert_close(mst.compute_noise_cov(epochs).data, clean.data)


@pytest.mark.slowtest
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_given_covariance_is_used_as_it_is(estimator, epochs, truth):
    louder = epochs.copy().reorder_channels(epochs.ch_names[::-1])
    samples(louder)[:] *= 3

    def snr(noise_cov):
        model = estimator(components=truth.components, refine_noise=False)
        return model.fit(epochs, noise_cov).summary()["snr"]["N1"]

    spatial = mne.compute_covariance(louder, tmax=0)
    own = snr(None)
    with pytest.warns(RuntimeWarning, match="used as given"):
        ratios = [
            snr(x) / own for x in (mst.compute_noise_cov(louder), spatial, spatial.copy().as_diag())
        ]
    assert ratios[0] == pytest.approx(1 / 3, rel=0.25)
    assert max(ratios) < 0.6


@pytest.mark.parametrize("function", [mst.subspace_regularization, mst.dvca])
def test_matched_by_name_and_rate(function, epochs, truth):
    shuffled = mst.compute_noise_cov(epochs.copy().reorder_channels(epochs.ch_names[::-1]))
    out = function(epochs, components=truth.components)
    assert_same(function(epochs, shuffled, components=truth.components), out)
    faster = function(
        epochs, mst.compute_noise_cov(epochs.copy().resample(500)), components=truth.components
    )
    assert rms(faster.metadata["P3_latency"] - out.metadata["P3_latency"]) < 0.002
    with pytest.raises(ValueError, match="sampled at 40 Hz"):
        function(epochs, mst.compute_noise_cov(epochs.copy().resample(40)))
