"""Each paper's simulation, with the paper's finding as the assertion."""

import numpy as np
import pytest
from scipy import interpolate, signal
from support import correlation, decibels, from_array, rms

import mne_singletrial as mst

TIMES = np.arange(128) / 256
P3 = mst.Component("P3", 0.24, 0.45, polarity="pos", ch_name="0")


def three_peaks(latency, rng, gain=1.0):
    """Two negative peaks and a positive one, of uniformly random size and place, in µV."""

    def draw(low, high):
        return rng.uniform(low, high, (len(latency), 1))

    peaks = [
        (draw(-12, -8), draw(0.09, 0.11), 0.025),
        (draw(-10, -5), draw(0.19, 0.21), 0.025),
        (gain * draw(15, 25), latency[:, None], 0.05),
    ]
    return sum(
        size * np.exp(-0.5 * ((TIMES - centre) / width) ** 2) for size, centre, width in peaks
    )


def observe(clean, rng, size=5):
    """Add an AR(6) background of ``size`` µV. Give Epochs, and the background's covariance."""
    poles = np.array([0.95, 0.95, 0.8]) * np.exp(2j * np.pi * np.array([3, 11, 30]) / 256)
    noise = signal.lfilter(
        [1], np.poly([*poles, *poles.conj()]), rng.normal(size=(2, len(clean), 1, 400))
    )[..., -128:]
    noise *= size / noise.std()
    noise_cov = mst.compute_noise_cov(from_array(1e-6 * noise[0], 256), tmax=None)
    return from_array(1e-6 * (clean[:, None] + noise[1]), 256), noise_cov


def test_subspace_regularization():
    """The error is least between the two limits, at a low rank; latencies are recovered."""
    rng = np.random.default_rng(0)
    clean = three_peaks(rng.uniform(0.3, 0.38, 200), rng)
    epochs, noise_cov = observe(clean, rng, 3)

    def estimate(alpha, rank):
        return mst.subspace_regularization(
            epochs, noise_cov, components=[], variant="published", alpha=alpha, rank=rank
        )

    alphas, ranks = [1e-6, 0.01, 0.03, 0.1, 1e3], [1, 2, 3, 5, 10]
    errors = np.array(
        [[rms(1e6 * estimate(a, r).get_data()[:, 0] - clean) for a in alphas] for r in ranks]
    )
    rank, alpha = np.unravel_index(errors.argmin(), errors.shape)
    assert ranks[rank] in (2, 3)
    assert 0.01 <= alphas[alpha] <= 0.1
    true, found = (
        mst.measure_peaks(x, P3, method="quadratic")["P3_latency"]
        for x in (from_array(clean[:, None], 256), estimate(0.01, 3))
    )
    assert np.polyfit(true, found, 1)[0] == pytest.approx(1, abs=0.15)
    assert correlation(true, found) > 0.85


def test_recursive_bayesian_estimation():
    """The filter, on five eigenvectors with smoothness priors, tracks a trend in latency."""
    rng = np.random.default_rng(0)
    latency = np.sort(rng.uniform(0.28, 0.4, 100))
    epochs, noise_cov = observe(three_peaks(latency, rng), rng)
    out = mst.kalman_smoother(
        epochs, noise_cov, components=P3, variant="published", basis="eigenvectors", smooth=False
    )
    assert correlation(out.metadata["P3_latency"], latency) > 0.95
    assert np.polyfit(latency, out.metadata["P3_latency"], 1)[0] == pytest.approx(1, abs=0.2)


def test_state_space_modelling():
    """Habituation and drift are tracked, and the smoother does not lag as the filter does."""
    rng = np.random.default_rng(0)
    latency, gain = np.linspace(0.3, 0.38, 200), 0.5 + np.exp(-np.arange(200) / 50)
    clean = three_peaks(latency, rng, gain[:, None])
    epochs, noise_cov = observe(clean, rng, 10)
    filtered, smoothed = (
        mst.kalman_smoother(epochs, noise_cov, components=P3, variant="published", smooth=s)
        for s in (False, True)
    )
    assert correlation(smoothed.metadata["P3_amplitude"], gain) > 0.9
    assert correlation(smoothed.metadata["P3_latency"], latency) > 0.85
    assert (
        decibels(1e6 * smoothed.get_data()[:, 0], clean)
        > decibels(1e6 * filtered.get_data()[:, 0], clean) + 1
    )


def make_testbed(ratio, n_trials=100):
    """Flexer et al.: eight maps on 22 channels, moved, scaled and joined by splines.

    The paper does not give its maps. These have an N100, and a P300 that starts in front.
    """
    rng, back = np.random.default_rng(0), np.linspace(0, 1, 22)
    peaks = [(0, 0), (-10, 0.9), (8, 0.8), (-8, 0.6), (10, 0.3), (28, 0.2), (30, 0.8), (5, 0.6)]
    maps = np.array([size * np.exp(-(((back - centre) / 0.6) ** 2)) for size, centre in peaks])
    clean = np.empty((n_trials, 22, 125))
    for trial in clean:
        # Maps that nearly met would make the spline overshoot many times over.
        knots = np.array([1, 25, 37, 50, 62, 75, 100, 125]) + 3 * rng.normal(size=8).clip(-1.5, 1.5)
        trial[:] = interpolate.CubicSpline(
            knots, maps + 0.33 * rng.normal(size=maps.shape) * abs(maps)
        )(np.arange(1, 126)).T
    noise = signal.lfilter(signal.firwin(101, 30, fs=250), 1, rng.normal(size=(n_trials, 22, 225)))[
        ..., 100:
    ]
    noise *= ratio * 10 ** (-1.45 / 20) * rms(clean) / rms(noise)
    return clean + noise, clean, mst.compute_noise_cov(from_array(noise, 250), tmax=None)


def denoise(data, noise_cov):
    return mst.gmm_noise(
        from_array(data, 250), noise_cov, components=[], variant="published"
    ).get_data()


def test_gmm_table_1():
    """The mixture keeps up with the average at 1:1, then falls behind, but always gains."""
    rows = []
    for ratio in range(1, 6):
        data, clean, noise_cov = make_testbed(ratio)
        rows.append(
            [decibels(x, clean) for x in (data, denoise(data, noise_cov), data.mean(axis=0))]
        )
    given, mixture, average = np.transpose(rows)
    np.testing.assert_allclose(given, [1.45, -4.50, -8.01, -10.50, -12.53], atol=0.1)
    np.testing.assert_allclose(average, [7.35, 6.60, 6.13, 5.38, 4.55], atol=0.5)
    assert list(mixture > average) == [True, False, False, False, False]
    assert (np.diff(mixture) < 0).all()
    assert (mixture > [7.14, 4.31, 1.90, -0.01, -1.38]).all()


def test_gmm_before_averaging_few_trials():
    """At 1:3, denoising helps an average of 10 or 20 trials, and not one of 100."""
    data, clean, noise_cov = make_testbed(3)
    gains = [
        decibels(denoise(data[:n], noise_cov).mean(axis=0), clean[:n])
        - decibels(data[:n].mean(axis=0), clean[:n])
        for n in (10, 20, 50, 100)
    ]
    assert min(gains[:2]) > 0.5
    assert gains[-1] < 0.5


def test_dvca_explains_the_event_related_variance():
    """Three components on one channel, with the variances that Knuth et al. report."""
    rng, times = np.random.default_rng(0), np.arange(-40, 100) / 200
    spreads, jitters = np.sqrt([[0.05], [1.0], [0.14]]), 1e-3 * np.sqrt([[24], [123], [132.6]])
    gain, latency = (
        1 + spreads * rng.normal(size=(3, 222)),
        [[0.08], [0.17], [0.3]] + jitters * rng.normal(size=(3, 222)),
    )
    waves = gain[..., None] * np.exp(
        -0.5 * ((times - latency[..., None]) / [[[0.015]], [[0.025]], [[0.035]]]) ** 2
    )
    data = np.tensordot([-1, 1, -1], waves, 1) + 0.1 * rng.normal(size=(222, 140))
    windows = {"A": (0.05, 0.11, "neg"), "B": (0.13, 0.21, "pos"), "C": (0.24, 0.36, "neg")}
    components = [
        mst.Component(name, a, b, polarity=polarity) for name, (a, b, polarity) in windows.items()
    ]
    model = mst.DVCA(variant="published", components=components).fit(
        epochs := from_array(data[:, None], 200, -0.2)
    )
    amplitudes = model.apply(epochs).metadata[["A_amplitude", "B_amplitude", "C_amplitude"]]
    np.testing.assert_allclose(amplitudes.std() / abs(amplitudes.mean()), spreads[:, 0], rtol=0.25)
    assert data.var(axis=0).max() > 50 * 0.01
    assert model.residual_variance(epochs).max() < 2 * 0.01
