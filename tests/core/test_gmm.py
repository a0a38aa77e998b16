"""GMM-noise: its EM, and where a mixture earns its place."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_close, decibels, rms, samples, small

import mne_singletrial as mst
from mne_singletrial._core.gmm import adaptive as gmm
from mne_singletrial._core.gmm.published import fit_samples


def clusters(seed):
    rng = np.random.default_rng(seed)
    return 3 * rng.normal(size=(3, 2))[rng.integers(3, size=200)] + rng.normal(size=(200, 2))


def test_one_step_equals_the_equations():
    z = clusters(0)
    model = fit_samples(z.T, np.array([0.5, 2.0]), 3, n_iter=1)
    total = model.variances + model.noise
    joint = model.shares * stats.norm.pdf(z[:, None], model.means, np.sqrt(total)).prod(axis=2)
    posterior = (joint / joint.sum(axis=1, keepdims=True))[..., None]
    first = model.variances / total * (z[:, None] + model.noise / model.variances * model.means)
    second = model.variances * model.noise / total + first**2
    means = (posterior * first).sum(axis=0) / posterior.sum(axis=0)

    memberships, likelihood = model.memberships(z.T)
    updated = model.update(z.T, memberships)
    assert likelihood == pytest.approx(np.log(joint.sum(axis=1)).mean())
    assert_close(updated.shares, posterior.mean(axis=0)[:, 0])
    assert_close(updated.means, means)
    assert_close(
        updated.variances, (posterior * second).sum(axis=0) / posterior.sum(axis=0) - means**2
    )


@given(st.integers(0, 99), st.integers(1, 10))
def test_published_likelihood_never_falls(seed, n_gaussians):
    z, likelihoods = clusters(seed).T, []
    model = fit_samples(z, np.ones(2), n_gaussians, n_iter=0)
    for _ in range(25):
        memberships, likelihood = model.memberships(z)
        model, likelihoods = model.update(z, memberships), [*likelihoods, likelihood]
    assert np.diff(likelihoods).min() > -1e-10


@given(st.integers(0, 99))
def test_adaptive_likelihood_never_falls(seed):
    scores = clusters(seed)[None]
    memberships = np.random.default_rng(seed).dirichlet(np.ones(3), 200).T[None]
    likelihoods = []
    for _ in range(14):
        memberships, likelihood = gmm.TiedMixture.m_step(scores, memberships).e_step(scores)
        likelihoods.append(likelihood[0])
    assert np.diff(likelihoods).min() > -1e-8


def test_adaptive_memberships_equal_dense_densities():
    z = clusters(0)
    kinds = gmm.TiedMixture.m_step(
        z[None], (np.arange(3)[:, None] == (z[:, 0] > 0) + 1 * (z[:, 1] > 0))[None] * 1.0
    )
    rotation = kinds.rotation[0]
    covariance = (rotation * kinds.variances[0]) @ rotation.T + np.eye(2)
    joint = kinds.shares.T * [
        stats.multivariate_normal(rotation @ mean, covariance).pdf(z) for mean in kinds.means[0]
    ]
    assert_close(kinds.e_step(z[None])[0][0], joint / joint.sum(axis=0))


@pytest.mark.parametrize("kinds", ["present or absent", "early or late"])
def test_beats_the_subspace_on_kinds(kinds):
    delay = 0.12 * (kinds == "early or late")
    epochs, truth = small(
        300, names=["P3"], snr=4, jitter=0, amplitude_spread=0, latency_effect=delay
    )
    is_b, signal = epochs.events[:, 2] == 2, truth.signal.get_data("Pz")
    if not delay:
        samples(epochs)[is_b] -= truth.signal.get_data()[is_b]
        signal[is_b] = 0
    options = {
        "components": mst.Component("P3", 0.2, 0.6, polarity="pos", ch_name="Pz"),
        "picks": "Pz",
    }
    mixture, plain = (
        estimator(**options).fit(epochs) for estimator in (mst.GMMNoise, mst.SubspaceRegularization)
    )
    assert (
        decibels(mixture.apply(epochs).get_data("Pz"), signal)
        > decibels(plain.apply(epochs).get_data("Pz"), signal) + 1.5
    )
    memberships = mixture.memberships(epochs)
    assert memberships.shape == (300, 1, 2)
    assert_close(memberships.sum(axis=2), 1)
    assert abs(np.mean((memberships[:, 0, 0] > 0.5) == is_b) - 0.5) > 0.44
    assert_close(mixture.shares_, [[0.5, 0.5]], 0.15)
    for kind, wave in enumerate(mixture.kinds_[0]):
        assert rms(wave - signal[memberships[:, 0, kind] > 0.5, 0].mean(axis=0)) < 2e-6
    assert len(mst.viz.plot_kinds(mixture, show=False).axes[0].lines) == 2


def test_loud_trials_are_no_kind():
    epochs, truth = small(200, names=["P3"], snr=1.5)
    noise = epochs.get_data() - truth.signal.get_data()
    samples(epochs)[::12] += 1.2 * noise[::12]
    shares = mst.GMMNoise(components=truth.components).fit(epochs).shares_
    assert np.mean(shares[:, 0] == 1) > 0.9


def test_number_of_gaussians(epochs):
    assert mst.GMMNoise(picks="Pz").fit(epochs).memberships(epochs).shape == (40, 1, 1)
    assert mst.GMMNoise(picks="Pz", n_gaussians=3).fit(epochs).memberships(epochs).shape == (
        40,
        1,
        3,
    )
    with pytest.raises(ValueError, match="over samples"):
        mst.GMMNoise(variant="published").fit(epochs).memberships(epochs)


def test_published_per_channel_and_baseline_noise(epochs):
    def estimate(**options):
        return mst.gmm_noise(epochs, variant="published", components=[], **options).get_data("Pz")

    alone = estimate(picks="Pz")
    assert_close(estimate(joint=False), alone, 1e-4)
    for other in estimate(), estimate(picks="Pz", refine_noise=False):
        assert abs(other - alone).max() > 0.01 * abs(alone).max()
