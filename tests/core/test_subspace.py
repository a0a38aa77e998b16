"""Subspace regularization: its limits, its criterion, and its posterior."""

import numpy as np
import pytest
from scipy import linalg, optimize
from support import assert_close, correlation, decibels, small

import mne_singletrial as mst
from mne_singletrial._core import bases
from mne_singletrial._core.linear import prior as subspace
from mne_singletrial._core.subspace import published

GRID = bases.Grid(0.0, 1 / 256, 64)
NOISE = linalg.toeplitz(0.7 ** np.arange(64))


def least_squares(model, trials):
    """Generalised least squares on the rows of ``model``."""
    white = np.linalg.inv(np.linalg.cholesky(NOISE))
    return np.linalg.lstsq(white @ model.T, white @ trials.T)[0].T @ model


@pytest.fixture
def parts():
    basis = bases.orthonormal(bases.gaussian_basis(GRID, 0.02, trend=True))
    trials = np.random.default_rng(0).normal(size=(30, 64)).cumsum(axis=1)
    return (
        trials,
        basis,
        published.noise_weighted(basis, NOISE),
        bases.eigenvectors(trials @ basis.T @ basis, 3),
    )


def test_limits_are_gauss_markov_and_principal_component_regression(parts):
    trials, basis, weighted, vectors = parts
    for penalty, model in (1e-12, basis), (1e7, vectors):
        assert_close(
            trials @ published.regularised(basis, weighted, vectors, penalty).T @ basis,
            least_squares(model, trials),
        )


def test_estimate_minimises_the_objective(parts):
    trials, basis, weighted, vectors = parts
    away = np.eye(64) - vectors.T @ vectors

    def objective(theta):
        error = trials[0] - theta @ basis
        return error @ np.linalg.solve(NOISE, error) + 0.3 * np.sum((theta @ basis @ away) ** 2)

    best = optimize.minimize(objective, np.zeros(len(basis))).x
    assert_close(published.regularised(basis, weighted, vectors, 0.3) @ trials[0], best, 1e-4)


def test_gcv_equals_its_definition(parts):
    trials, basis, weighted, vectors = parts
    hat = basis.T @ published.regularised(basis, weighted, vectors[:2], 0.3)
    slow = (
        np.sum((trials - trials @ hat.T) ** 2) / (1 - np.trace(hat) / 64) ** 2 / np.sum(trials**2)
    )
    assert published.gcv(trials, basis, weighted, vectors, np.array([0.1, 0.3]))[
        1, 1
    ] == pytest.approx(slow)


@pytest.mark.parametrize("order", [2, 3])
def test_smoothness_priors(order):
    matrix = bases.smoother(GRID, 20, order)
    polynomial, wave = GRID.times ** (order - 1), np.cos(2 * np.pi * 20 * GRID.times)
    assert_close(matrix @ polynomial, polynomial)
    assert_close((matrix @ wave)[20:44], wave[20:44] / 2, 0.05)


def test_the_papers_settings():
    grid, settings = bases.Grid(0, 1 / 256, 128), mst.SubspaceRegularization(variant="published")
    assert bases.gaussian_basis(grid, settings._option("width")).shape == (20, 128)
    second = np.diff(np.eye(128), 2, axis=0)
    assert_close(
        bases.smoother(grid, settings._option("smoothing"), 2),
        np.linalg.inv(np.eye(128) + 100 * second.T @ second),
    )


def test_own_basis_is_used(epochs, truth):
    basis = np.array([np.sin(k * np.pi * epochs.times) for k in (1, 2, 3)])
    out = mst.subspace_regularization(
        epochs, components=[], variant="published", basis=basis, smoothing=np.inf
    )
    trials = out.get_data("Pz")[:, 0]
    assert_close(trials @ np.linalg.pinv(basis) @ basis, trials)


@pytest.mark.parametrize(
    "options",
    [
        {"trend": True},
        {"eigenvectors": "covariance"},
        {"smoothing_order": 3},
        {"width": 0.02},
        {"alpha": "gcv"},
        {"rank": "gcv"},
        {"refine_noise": True},
    ],
)
def test_each_option_acts_and_denoises(epochs, truth, options):
    plain, out = (
        mst.subspace_regularization(epochs, components=[], variant="published", **o).get_data()
        for o in ({}, options)
    )
    assert correlation(out, plain) < 1 - 1e-6
    assert decibels(out, truth.signal.get_data()) > decibels(
        epochs.get_data(), truth.signal.get_data()
    )


def test_gcv_finds_a_low_rank():
    model = mst.SubspaceRegularization(variant="published", alpha="gcv", rank="gcv", picks="Pz")
    model.fit(small(100, snr=30, names=["P3"], jitter=0.03)[0])
    assert model.rank_ in (2, 3)
    assert model.gcv_.shape == (10, 25)
    assert model.gcv_.columns[0] < model.alpha_ < model.gcv_.columns[-1]


def test_adaptive_axes_give_the_dense_wiener_filter():
    rng = np.random.default_rng(0)
    directions = bases.gaussians(GRID.times, np.array([0.08, 0.1, 0.2]), 0.02)
    sds, white = np.array([3.0, 2.0, 5.0]), np.linalg.inv(np.linalg.cholesky(NOISE)).T
    trials = sds * rng.normal(size=(20_000, 3)) @ directions + rng.multivariate_normal(
        np.zeros(64), NOISE, 20_000
    )
    overlap, filters = directions @ white @ white.T @ directions.T, white @ white.T @ directions.T
    weights = subspace.learn_variances(overlap[None], np.cov(filters.T @ trials.T)[None], 20_000)
    (axes,), (variances,) = subspace.principal_axes(directions[None], overlap[None], weights)
    prior = (directions.T * sds**2) @ directions
    assert_close(axes @ white @ white.T @ axes.T, np.eye(3))
    assert_close(
        (white @ white.T @ axes.T * variances / (1 + variances)) @ axes,
        np.linalg.solve(prior + NOISE, prior),
        0.03,
    )


def test_adaptive_beats_the_average_and_the_published():
    epochs, truth = mst.simulate_epochs(snr=3, montage="biosemi16")
    adaptive, paper = (
        decibels(mst.subspace_regularization(epochs, variant=v).get_data(), truth.signal.get_data())
        for v in ("adaptive", "published")
    )
    assert adaptive > max(paper, decibels(epochs.average().data, truth.signal.get_data())) + 0.5


def test_a_channel_does_not_depend_on_its_company():
    epochs, truth = small(150, snr=30, jitter=0.04)
    every, alone = (
        mst.subspace_regularization(epochs, components=truth.components[1], picks=picks)
        for picks in (None, ["Pz", "Fp2"])
    )
    assert_close(every.get_data("Fp2"), alone.get_data("Fp2"), 1e-3)


def test_a_sharp_response_widens_the_band():
    epochs, _ = small(30, sfreq=2000, snr=0)
    spike = 2e-4 * np.exp(-0.5 * ((epochs.times - 0.02) / 0.002) ** 2)
    out = mst.subspace_regularization(
        epochs.pick("Cz").apply_function(lambda x: x + spike, channel_wise=False)
    )
    assert out.metadata["P20_amplitude"].median() == pytest.approx(200, rel=0.15)


def test_variation_that_the_mean_lacks_is_found():
    epochs, truth = small(150, names=["P3"], jitter=0, amplitude_spread=0)
    ripple = np.sin(60 * epochs.times) * np.exp(-(((epochs.times - 0.4) / 0.08) ** 2))
    ripples = 4e-5 * np.random.default_rng(0).normal(size=(150, 1, 1)) * ripple
    epochs.pick("Pz").apply_function(lambda x: x + ripples, channel_wise=False)
    out = mst.subspace_regularization(epochs, components=truth.components)
    assert decibels(out.get_data() - truth.signal.get_data("Pz"), ripples) > 8
