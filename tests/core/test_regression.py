"""Effects within one recording, against statsmodels, a jackknife and closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
from planted_trials import bump
from support import assert_close

from mne_singletrial._core.response.peaks import fractional_area
from mne_singletrial._core.statistics.plain import plain_values
from mne_singletrial._core.statistics.reconcile import Reconciled, Values, reconcile
from mne_singletrial._core.statistics.regression import (
    Evidence,
    LeastSquares,
    orthonormal_basis,
)
from mne_singletrial._results.tables import Term, effects_table


def test_plain_values_give_least_squares():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, 2))
    values = design @ [0.5, -0.2] + rng.normal(size=60)
    effects, covariance = LeastSquares(design).solve(values)
    slow = sm.OLS(values, sm.add_constant(design)).fit(cov_type="HC3")
    assert_close(effects, slow.params[1:])
    assert_close(covariance, slow.cov_params()[1:, 1:])


def test_an_effect_on_a_neighbour_does_not_leak():
    rng, prior, noise = np.random.default_rng(0), np.array([[1, 0.8], [0.8, 1]]), np.diag([2, 0.2])
    design = rng.normal(size=(5000, 1))
    seen = design * [0, 0.3] + rng.multivariate_normal([0, 0], prior + noise, 5000)
    gain = np.linalg.solve(prior + noise, prior)
    covariances = np.tile(prior - prior @ gain, (5000, 1, 1))
    effects = []
    for gradient in np.eye(2):
        evidence = Evidence.of_posterior(seen @ gain, covariances, prior, gradient)
        values = evidence.values(orthonormal_basis(design))
        effects.append(LeastSquares(design).effects(values).estimates)
    assert_close(effects, sm.OLS(seen, sm.add_constant(design)).fit().params[1:].T, 0.01)


def test_the_errors_of_plain_values_are_those_of_a_jackknife():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 30)
    x = (np.arange(90) < 30)[:, None] * 1.0
    estimates = bump(times, rng.normal(0.5, 0.02, 90), 0.15)
    residuals = 0.1 * x * times + 0.3 * rng.normal(size=(90, 30)).cumsum(axis=1) / 5

    def middle(waveforms):
        return fractional_area(waveforms, times, 0.5)[0]

    def effect(rows):
        basis = orthonormal_basis(x[rows])
        values = plain_values(estimates[rows], residuals[rows], np.eye(30), basis, middle)
        return LeastSquares(x[rows]).effects(values)

    left_out = [effect(np.arange(90) != trial).estimates[0] for trial in range(90)]
    assert effect(slice(None)).se[0] == pytest.approx(np.sqrt(89) * np.std(left_out), rel=0.1)


def test_sharp_values_stand_until_the_plain_ones_contradict_them():
    rng = np.random.default_rng(0)
    design = (np.arange(200) % 2)[:, None] * 1.0
    regression, sharp, noise = LeastSquares(design), *rng.normal(size=(2, 200))
    noise -= design[:, 0] * regression.effects(noise).estimates
    for bias, kept in (0.2, 0), (10, 10):
        values = Values(plain=sharp + noise + bias * design[:, 0], sharp=sharp)
        moved = reconcile(values, regression, design, np.array([0])).values - sharp
        assert regression.effects(moved).estimates[0] == pytest.approx(kept, abs=0.01)


def test_trials_with_negative_information_do_not_turn_an_effect_over():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(400, 1))
    seen = 0.6 * design + rng.normal(0, np.sqrt(2 - 0.36), (400, 1))
    variances = np.where(np.arange(400) < 20, 12.0, 0.5)[:, None, None]
    evidence = Evidence.of_posterior(seen / 2, variances, np.eye(1), np.ones(1))
    assert (1 - variances).mean() < 0
    values = evidence.values(orthonormal_basis(design))
    effects = LeastSquares(design).effects(values)
    assert 0.3 < effects.estimates[0] < 1.5
    assert effects.estimates[0] > 4 * effects.se[0]


def test_a_systematic_error_enters_an_omnibus_test_as_a_covariance():
    rng = np.random.default_rng(0)
    design = np.eye(3)[np.arange(60) % 3][:, 1:]
    values, errors = design @ [1, 2] + rng.normal(size=60), np.array([0.3, -0.5])
    regression, both = LeastSquares(design), np.arange(2)
    outcome = Reconciled(values=values, bias=design @ errors)
    term = Term(
        name="t",
        labels=["b", "c"],
        columns=both,
        regression=regression,
        design=design,
        outcome=outcome,
    )
    estimates, covariance = regression.solve(values)
    with_errors, without = (
        estimates @ np.linalg.solve(matrix, estimates)
        for matrix in (covariance + np.outer(errors, errors), covariance)
    )
    expected = regression.joint_test(both, values).statistic * with_errors / without
    assert effects_table([term], omnibus=True)["F"]["t"] == pytest.approx(expected)
