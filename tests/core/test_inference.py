"""Adaptive dVCA's fast inference, against sums over grids and dense matrices."""

import numpy as np
import pytest
from scipy import linalg
from support import assert_close

from mne_singletrial._core.bases import Grid, gaussians
from mne_singletrial._core.dvca.beliefs import Beliefs, Prior, Scores, sweep
from mne_singletrial._core.dvca.sources import Places, Sources
from mne_singletrial._core.dvca.spectra import Circle, overlap, superpose
from mne_singletrial._core.noise.autoregression import Noise

CIRCLE = Circle.around(GRID := Grid(0.0, 0.0125, 64), 0)
NOISE = Noise(np.array([[0.3], [0.7]]) ** np.arange(21), GRID.size)
PRECISION = np.linalg.inv(NOISE.covariance(GRID.size) + 1e8)
CENTRES = np.array([0.3, 0.42])
WIDTHS = np.array([0.03, 0.05])
MAPS = np.array([[2.0, 0.5], [-0.6, 2.5]])
SOURCES = CIRCLE.bumps(CENTRES, WIDTHS)[..., None] * MAPS


def waves(index, delays):
    return MAPS[index][:, None, None] * gaussians(
        GRID.times, CENTRES[index] + delays, WIDTHS[index]
    )


def weigh(data):
    return CIRCLE.weigh(NOISE, data, np.zeros(1))


def test_spectra_give_the_dense_inner_products():
    data, delays = np.random.default_rng(0).normal(size=(2, 5, 64)), np.array([-0.031, 0, 0.07])
    match = (SOURCES.conj() @ weigh(data))[:, 0].T @ CIRCLE.delay(-delays)
    assert_close(match.real, (data @ PRECISION @ waves(0, delays).swapaxes(1, 2)).sum(axis=0), 1e-5)
    products = overlap(SOURCES, CIRCLE.precision(NOISE)).sum(axis=0).real
    both = np.concatenate([waves(i, np.zeros(1)) for i in (0, 1)], axis=1)
    assert_close(products, (both @ PRECISION @ both.swapaxes(1, 2)).sum(axis=0), 0.08)


@pytest.mark.parametrize("together", [0, 0.9])
def test_beliefs_equal_a_sum_over_both_delays(together):
    rng, sd = np.random.default_rng(0), np.array([0.02, 0.3, 0.03, 0.3])
    covariance = sd * np.kron(linalg.toeplitz([1, together]), np.eye(2)) * sd[:, None]
    prior = Prior(np.array([0.0, 1, 0, 1]), covariance, np.ones(2))
    true = rng.multivariate_normal(prior.mean, covariance, 60)
    noise = rng.normal(size=(2, 60, 64)) @ np.linalg.cholesky(NOISE.covariance(64)).swapaxes(1, 2)
    data = noise + sum(true[:, 2 * i + 1, None] * waves(i, true[:, 2 * i]) for i in (0, 1))

    # Slow: every pair of delays, with the gains integrated out.
    pairs = np.reshape(np.meshgrid(*(s * np.linspace(-4, 4, 61) for s in sd[::2])), (2, -1))
    design = np.stack([waves(i, pairs[i]) for i in (0, 1)])
    normal = np.einsum("impt,jmpt->pij", design @ PRECISION, design) + (
        pull := np.linalg.inv(covariance[1::2, 1::2])
    )
    target = np.einsum("impt,mrt->rpi", design @ PRECISION, data) + pull.sum(axis=1)
    gains = np.linalg.solve(normal, target[..., None])[..., 0]
    log_weight = (
        np.vecdot(gains, target)
        - np.linalg.slogdet(normal)[1]
        - np.vecdot(pairs.T, np.linalg.solve(covariance[::2, ::2], pairs).T)
    )
    weights = np.exp((log_weight - log_weight.max(axis=1, keepdims=True)) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    delays, variances = weights @ pairs.T, weights @ pairs.T**2 - (weights @ pairs.T) ** 2

    clocks = np.ones((len(CIRCLE.omega), 2, 60))
    beliefs = Beliefs.before_data(prior, CIRCLE, clocks)
    for _ in range(8):
        expected = superpose(SOURCES, beliefs.courses)
        weighted = CIRCLE.weigh(NOISE, data - CIRCLE.epoch(expected), expected)
        scores = Scores(
            CIRCLE,
            SOURCES.conj() @ weighted,
            overlap(SOURCES, CIRCLE.precision(NOISE)),
            np.ones(60),
            clocks,
        )
        beliefs, means, misfit = sweep(beliefs, prior, scores)
    found = np.diagonal(beliefs.covariance(prior, scores.information(beliefs.courses)), 0, 1, 2)
    assert np.sqrt(np.mean((means[:, ::2] - delays) ** 2 / variances)) < 0.15
    assert_close(means[:, 1::2], np.einsum("rp,rpi->ri", weights, gains), 0.05)
    assert_close(found[:, ::2].mean(axis=0) / variances.mean(axis=0), np.ones(2), 0.15)
    assert_close(misfit, np.ones(2), 0.3)


def test_the_prior_reaches_its_optimum():
    rng, true = np.random.default_rng(0), np.array([[4e-4, 0.003], [0.003, 0.09]])
    noise = np.array([9e-4, 0.1])
    seen = rng.multivariate_normal([0, 1], true + np.diag(noise), 20_000)
    prior = typical = Prior(np.array([0.0, 1]), np.diag([1e-3, 0.2]), np.ones(1))
    beliefs = Beliefs(np.tile(1 / noise, (20_000, 1)), seen / noise, *[np.zeros(0)] * 3)
    for _ in range(25):
        prior = prior.update(*beliefs.joint(prior), np.ones(1), typical)
    assert_close(prior.covariance / (np.cov(seen.T) - np.diag(noise)), np.ones((2, 2)), 0.05)


def test_leverage_is_what_a_trial_adds_to_its_own_match():
    rng, precision, n_trials = np.random.default_rng(0), CIRCLE.precision(NOISE), 20
    sources = Sources.start(Places(CENTRES, WIDTHS, np.zeros(2, int)), CIRCLE, MAPS.T, np.arange(0))
    moments, excess = np.full((len(precision), 2, 2), float(n_trials)), []
    for _ in range(2000):
        own = weigh(
            rng.normal(size=(2, 1, 64)) @ np.linalg.cholesky(NOISE.covariance(64)).swapaxes(1, 2)
        )
        fitted = sources.update_maps(np.repeat(own.swapaxes(1, 2), 2, axis=1), moments, precision)
        excess.append((fitted.spectra.conj() @ own).sum(axis=0).real[:, 0])
    assert_close(np.mean(excess, axis=0), fitted.leverage(precision).sum(axis=(0, 2)).real, 0.1)
