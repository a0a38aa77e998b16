"""Each paper's simulation, with the paper's finding as the assertion."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import correlation, decibels, from_array, rms, run_tutorial

import mne_singletrial as mst

pytestmark = pytest.mark.slowtest

P3 = mst.Component("P3", 0.24, 0.45, polarity="pos", ch_name="0")


@pytest.fixture(scope="module")
def papers():
    """The simulations, which the tutorial defines."""
    return SimpleNamespace(**run_tutorial("plot_papers.py"))


def test_subspace_regularization(papers):
    """The error is least between the two limits, at a low rank; latencies are recovered."""
    rng = np.random.default_rng(0)
    clean = papers.three_peaks(rng.uniform(0.3, 0.38, 200), rng)
    epochs, noise_cov = papers.observe(clean, rng, 3)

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


def test_recursive_bayesian_estimation(papers):
    """The filter, on five eigenvectors with smoothness priors, tracks a trend in latency."""
    rng = np.random.default_rng(0)
    latency = np.sort(rng.uniform(0.28, 0.4, 100))
    epochs, noise_cov = papers.observe(papers.three_peaks(latency, rng), rng)
    out = mst.kalman_smoother(
        epochs, noise_cov, components=P3, variant="published", basis="eigenvectors", smooth=False
    )
    assert correlation(out.metadata["P3_latency"], latency) > 0.95
    assert np.polyfit(latency, out.metadata["P3_latency"], 1)[0] == pytest.approx(1, abs=0.2)


def test_state_space_modelling(papers):
    """Habituation and drift are tracked, and the smoother does not lag as the filter does."""
    rng = np.random.default_rng(0)
    latency, gain = np.linspace(0.3, 0.38, 200), 0.5 + np.exp(-np.arange(200) / 50)
    clean = papers.three_peaks(latency, rng, gain[:, None])
    epochs, noise_cov = papers.observe(clean, rng, 10)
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


def arrays(epochs, noise_cov, clean):
    return epochs.get_data(), 1e-6 * clean, noise_cov


def denoise(data, noise_cov):
    return mst.gmm_noise(
        from_array(data, 250), noise_cov, components=[], variant="published"
    ).get_data()


def test_gmm_table_1(papers):
    """The mixture keeps up with the average at 1:1, then falls behind, but always gains."""
    rows = []
    for ratio in range(1, 6):
        data, clean, noise_cov = arrays(*papers.make_testbed(ratio))
        rows.append(
            [decibels(x, clean) for x in (data, denoise(data, noise_cov), data.mean(axis=0))]
        )
    given, mixture, average = np.transpose(rows)
    np.testing.assert_allclose(given, [1.45, -4.50, -8.01, -10.50, -12.53], atol=0.1)
    np.testing.assert_allclose(average, [7.35, 6.60, 6.13, 5.38, 4.55], atol=0.5)
    assert list(mixture > average) == [True, False, False, False, False]
    assert (np.diff(mixture) < 0).all()
    assert (mixture > [7.14, 4.31, 1.90, -0.01, -1.38]).all()


def test_gmm_before_averaging_few_trials(papers):
    """At 1:3, denoising helps an average of 10 or 20 trials, and not one of 100."""
    data, clean, noise_cov = arrays(*papers.make_testbed(3))
    gains = [
        decibels(denoise(data[:n], noise_cov).mean(axis=0), clean[:n])
        - decibels(data[:n].mean(axis=0), clean[:n])
        for n in (10, 20, 50, 100)
    ]
    assert min(gains[:2]) > 0.5
    assert gains[-1] < 0.5


def test_dvca_explains_the_event_related_variance(papers):
    """Three components on one channel, with the variances that Knuth et al. report."""
    epochs, components = papers.knuth_epochs, papers.knuth_components
    model = mst.DVCA(variant="published", components=components).fit(epochs)
    amplitudes = model.apply(epochs).metadata[["A_amplitude", "B_amplitude", "C_amplitude"]]
    np.testing.assert_allclose(
        amplitudes.std() / abs(amplitudes.mean()), np.sqrt([0.05, 1.0, 0.14]), rtol=0.25
    )
    noise = 1e-6**2
    assert epochs.get_data().var(axis=0).max() > 50 * noise
    assert model.residual_variance(epochs).max() < 2 * noise
