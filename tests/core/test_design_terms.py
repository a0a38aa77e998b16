"""The terms that a design adds, against dense calculations."""

import numpy as np
from scipy import linalg
from support import assert_close
from test_inference import FFT, GRID, NOISE, SOURCES, make_prior

from mne_singletrial._core.design import fit_effects, least_squares
from mne_singletrial._core.dvca.likelihood import Observations, Scores
from mne_singletrial._core.dvca.modulation import TrialSources
from mne_singletrial._core.dvca.posterior import Expectations, Sites
from mne_singletrial._core.dvca.prior_step import update_prior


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
    variance = effects.error_variance(0, unknown, np.zeros(GRID.size))[0]
    assert_close(variance, np.diag(prior[0] - prior[0] @ gain[0]), 1e-4)


def test_effects_on_delays_and_gains_reach_the_dense_optimum():
    rng, n_trials = np.random.default_rng(0), 300
    design, expected = orthogonal_design(rng, n_trials, 2), make_prior(np.diag([1e-3, 0.1]), 2)
    noise = np.array([9e-4, 0.1]) * rng.uniform(0.3, 3, (n_trials, 1))
    values = [0, 1] + design @ [[0.02, 0.2], [0, 0]]
    values += rng.normal(size=(n_trials, 2)) * np.sqrt(noise + np.array([4e-4, 0.09]))
    none, prior = np.zeros(0), expected
    sites = Sites(
        precision=1 / noise, shift=values / noise, excess_variance=none, phases=none, power=none
    )
    for _ in range(60):
        means, covariances = sites.joint(prior.of_trials(design))
        expectations = Expectations(
            sites=sites, means=means, covariances=covariances, products=none, moments=none
        )
        prior = update_prior(prior, expected, expectations, design, np.arange(2))

    # Generalised least squares on all trials at once, under the learned priors.
    regressors = np.kron(design, np.eye(2))
    weights = linalg.block_diag(*(np.linalg.inv(prior.covariance + np.diag(x)) for x in noise))
    penalty = np.diag(1 / (prior.relevance * expected.variances).ravel())
    observed = regressors.T @ weights @ (values - prior.mean).ravel()
    dense = np.linalg.solve(regressors.T @ weights @ regressors + penalty, observed).reshape(2, 2)
    assert_close(prior.effects / dense[0], dense / dense[0], 0.02)
    assert_close(prior.effects / [0.02, 0.2], [[1, 1], [0, 0]], 0.25)


def test_modulated_scores_are_those_of_each_trials_own_sources():
    rng, n_trials = np.random.default_rng(0), 4
    spectra = np.stack([SOURCES, 0.5 * SOURCES[:, ::-1], 1j * SOURCES[..., ::-1]], axis=1)
    loadings = np.column_stack([np.ones(n_trials), rng.normal(size=(n_trials, 2))])
    observations = Observations(
        data=FFT.solve(NOISE, rng.normal(size=(2, n_trials, GRID.size))),
        precision=FFT.precision(NOISE),
        weights=rng.uniform(0.5, 1, n_trials),
        events=np.ones((len(FFT.omega), 1, n_trials)),
        design=loadings[:, 1:],
    )
    phases, clocks = FFT.phases(rng.normal(0, 0.02, (2, n_trials))), np.zeros(2, int)
    sources = TrialSources(spectra, loadings)
    match, energy = sources.scores(observations, FFT, clocks).alone(1, phases)
    signal = FFT.superpose(*sources.flattened(phases))
    for trial, weights in enumerate(loadings):
        own = np.einsum("fjkc,j->fkc", spectra, weights)
        slow_match, slow_energy = Scores.of(observations, FFT, own, clocks).alone(1, phases)
        assert_close(match[:, trial], slow_match[:, trial])
        assert_close(energy[trial], slow_energy[trial])
        assert_close(signal[:, trial], FFT.superpose(own, phases)[:, trial])
