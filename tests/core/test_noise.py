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
from mne_singletrial._core.noise import background as noise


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


@given(st.integers(1, 8), st.integers(16, 40), st.floats(-0.9, 0.9))
def test_burg_on_moments_equals_burg_on_samples(order, n_times, pole):
    trials = red_noise((2, 20, n_times), pole)
    assert_close(
        noise.burg(noise.gram(trials), order, 60), [slow_burg(x, order, 60) for x in trials]
    )


def test_whitener_integrates_the_offset_out():
    covariance = linalg.toeplitz(0.8 ** np.arange(20))
    white = noise.whitener(covariance)
    assert_close(white @ white.T, np.linalg.inv(covariance + 1e8), 1e-5)


def test_slow_activity_is_not_understated():
    trials = red_noise((1, 2000, 80), 0.92)
    white = noise.whitener(noise.autoregressive(noise.gram(trials), 80))[0]
    for width in 1, 5, 20:
        bump = np.exp(-0.5 * ((np.arange(80) - 30) / width) ** 2) @ white
        assert np.var(trials[0] @ white @ bump) / (bump @ bump) == pytest.approx(1, abs=0.15)


def test_spectrum_of_white_noise():
    freqs, power = noise.spectrum(4 * np.eye(100), 0.01)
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
    assert_close((slow + fast) @ grid.resampler(coarse) @ coarse.interpolator(grid.times), slow)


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
    added = noise_cov.temporal("Cz", 126) - plain
    assert_close(added, added[0, 0] * np.eye(126))
    assert 0 < added[0, 0] < 0.05 * plain[0, 0]  # the white floor
    with pytest.raises(ValueError, match="baseline as long as the epoch"):
        function(epochs, noise_cov)
    out = function(epochs.crop(-0.2), noise_cov, components=truth.components, refine_noise=False)
    assert rms(out.metadata["N1_latency"] - truth.table["N1_latency"]) < 0.014


def test_artifacts_do_not_move_it(epochs):
    clean = mst.compute_noise_cov(epochs[2:])
    samples(epochs)[:2, 3, 10:] += 1e-3
    assert_close(mst.compute_noise_cov(epochs).data, clean.data)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_given_covariance_counts(estimator, epochs, truth):
    louder = epochs.copy().reorder_channels(epochs.ch_names[::-1])
    samples(louder)[:] *= 3
    spatial = [mne.compute_covariance(louder, tmax=0) for _ in range(2)]
    spatial[1].as_diag()

    def snr(noise_cov, refine):
        return (
            estimator(components=truth.components, refine_noise=refine)
            .fit(epochs, noise_cov)
            .summary()["snr"]["N1"]
        )

    loud = mst.compute_noise_cov(louder)
    assert snr(loud, False) / snr(None, False) == pytest.approx(1 / 3, rel=0.2)
    assert snr(loud, False) < snr(loud, True) < 0.9 * snr(None, True)
    for noise_cov in spatial:
        assert snr(noise_cov, False) < 0.6 * snr(None, False)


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
