"""The terms that a design adds, against dense calculations."""

import numpy as np
from support import assert_close
from test_inference import FFT, GRID, NOISE, SOURCES, make_prior

from mne_singletrial._core.design import fit_effects, least_squares
from mne_singletrial._core.sources import prior_step
from mne_singletrial._core.sources.posterior import Likelihood


def orthogonal_design(rng, n_trials, n_columns):
    columns = rng.normal(size=(n_trials, n_columns))
    return np.linalg.qr(columns - columns.mean(axis=0))[0] * np.sqrt(n_trials)


def test_least_squares_leaves_out_unknown_rows():
    rng = np.random.default_rng(0)
    design, trials = orthogonal_design(rng, 30, 3), rng.normal(size=(2, 33, 5))
    fast = least_squares(trials, np.vstack([design, np.full((3, 3), np.nan)]))
    assert_close(fast, [np.linalg.lstsq(design, x[:30])[0] for x in trials])


def test_unknown_predictors_are_integrated_out():
    rng = np.random.default_rng(0)
    design, covariance = orthogonal_design(rng, 50, 2), NOISE.covariance(GRID.size)
    trials = rng.normal(size=(2, 50, GRID.size)) @ np.linalg.cholesky(covariance).mT
    trials += design @ FFT.inverse(SOURCES).swapaxes(0, 1)
    effects = fit_effects(trials, design, np.arange(2), NOISE)
    prior = effects.waves.mT @ effects.waves
    gain = np.linalg.solve(covariance + 1e8 + prior, prior)
    unknown = np.full((50, 2), np.nan)
    dense = (trials - trials.mean(axis=1, keepdims=True)) @ gain
    assert_close(effects.predict(trials, unknown), dense, 1e-4)


def test_effects_on_delays_and_gains_equal_generalised_least_squares():
    rng, n_trials = np.random.default_rng(0), 3000
    design, expected = orthogonal_design(rng, n_trials, 2), make_prior(np.diag([1e-3, 0.1]))
    noise = np.array([9e-4, 0.1]) * rng.uniform(0.3, 3, (n_trials, 1))
    values = [0, 1] + design @ [[0.02, 0.2], [0, 0]]
    values += rng.normal(size=(n_trials, 2)) * np.sqrt(noise + np.array([4e-4, 0.09]))
    likelihood = Likelihood(
        precision=np.eye(2) / noise[:, None], shift=values / noise, excess=0 * noise
    )
    prior = prior_step.fit_design_prior(likelihood, expected, expected, design, np.arange(2))

    assert_close(prior.unexplained.variances / [4e-4, 0.09], np.ones(2), 0.2)
    for index, size in enumerate([0.02, 0.2]):
        weighted = design.T / (noise[:, index] + prior.unexplained.variances[index])
        dense = np.linalg.solve(weighted @ design, weighted @ (values - [0, 1])[:, index])
        assert_close(prior.effects[:, index] / size, dense / size, 0.02)
