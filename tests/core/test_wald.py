"""Cluster-robust tests, against dense formulas and the analysis of variance, and under the null."""

import numpy as np
import pytest
from scipy import linalg, stats
from support import assert_close

from mne_singletrial._core.statistics import mixed
from mne_singletrial._core.statistics.mixed import MixedModel
from mne_singletrial._core.statistics.wald import Sandwich

BOTH = np.arange(2)


def groups(n_groups, size):
    return list(np.arange(n_groups * size).reshape(n_groups, size))


def dummies(levels):
    return np.eye(levels.max() + 1)[levels, 1:]


def test_the_sandwich_is_that_of_the_papers():
    rng = np.random.default_rng(0)
    clusters = rng.permutation(np.repeat(np.arange(8), [1, 2, 2, 3, 5, 5, 6, 9]))
    design = np.c_[np.ones(33), rng.normal(size=(33, 2)), clusters % 2]
    weights = np.linalg.pinv(design).T
    residual_maker = np.eye(33) - design @ weights.T
    maps = []  # from the outcome to each cluster's score
    for rows in (clusters == i for i in range(8)):
        adjustment = np.linalg.inv(linalg.sqrtm(residual_maker[np.ix_(rows, rows)]))
        maps.append(weights[rows].T @ adjustment @ residual_maker[rows])
    values = rng.normal(size=33)
    scores = np.array(maps) @ values
    sandwich = Sandwich.of(weights, np.linalg.qr(design)[0], clusters)
    assert_close(sandwich.covariance(residual_maker @ values), scores.T @ scores)
    for columns in [3], [1, 2, 3]:
        root = np.linalg.inv(linalg.sqrtm((weights.T @ weights)[np.ix_(columns, columns)]))
        standard = root @ np.array(maps)[:, columns]
        forms = np.einsum("isa,itb->stab", standard, standard)
        variance = np.sum((forms + forms.mT) ** 2) / 2  # of quadratic forms in Gaussian noise
        size = len(columns)
        assert sandwich.dof(np.array(columns)) == pytest.approx(size * (size + 1) / variance)


def test_a_balanced_joint_test_is_hotellings():
    rng, levels = np.random.default_rng(0), np.tile(np.arange(3), 32)
    values = rng.normal(size=96) + rng.normal(size=(8, 3))[np.arange(96) // 12, levels]
    found = MixedModel.fit(values, dummies(levels), groups(8, 12), np.ones(96)).joint_test(BOTH)
    differences = np.diff(values.reshape(8, 4, 3).mean(axis=1))
    mean = differences.mean(axis=0)
    statistic = 8 * mean @ np.linalg.solve(np.cov(differences.T), mean) * 6 / (7 * 2)
    assert_close([found.statistic, found.df_num, found.df_den], [statistic, 2, 6])
    assert found.p == pytest.approx(stats.f.sf(statistic, 2, 6))


def test_balanced_items_give_the_quasi_f_ratio():
    rng, items = np.random.default_rng(0), np.tile(np.arange(6), 9)
    values = rng.normal(size=54) + 3 * rng.normal(size=6)[items]
    found = MixedModel.fit(values, items[:, None] // 3, groups(9, 6), np.ones(54), items).effects()
    cells = values.reshape(9, 2, 3)
    within = cells - cells.mean(axis=2, keepdims=True)
    of_items = 9 * np.sum(within.mean(axis=0) ** 2) / 4
    of_cells = np.sum((within - within.mean(axis=0)) ** 2) / (8 * 4)
    over_subjects = stats.sem(np.diff(cells.mean(axis=2))[:, 0]) ** 2
    assert_close([*found.se**2, *found.dof], [over_subjects + 2 * (of_items - of_cells) / 27, 4])


def layout(kind, n_items, rng, n_subjects=10):
    """Return each row's subject, item and level."""
    subjects = np.repeat(np.arange(n_subjects), 2 * n_items)
    items = np.tile(np.arange(n_items), 2 * n_subjects)
    if kind == "unequal":
        chances = 1 / np.arange(2, n_items + 2)
        items = rng.choice(n_items, len(items), p=chances / chances.sum())
    if kind == "a few each":
        chosen = [2 * rng.permutation(n_items // 2)[:4] + [0, 0, 1, 1] for _ in range(n_subjects)]
        items = np.concatenate([np.resize(own, 2 * n_items) for own in chosen])
    levels = {"counterbalanced": (items + subjects) % 2, "three levels": items % 3}
    return subjects, items, levels.get(kind, items % 2)


@pytest.mark.slowtest
@pytest.mark.parametrize(
    ("kind", "n_items"),
    [
        ("between", 4),
        ("between", 20),
        ("counterbalanced", 4),
        ("unequal", 10),
        ("a few each", 10),
        ("three levels", 12),
    ],
)
def test_few_items_hold_the_level(kind, n_items):
    rng = np.random.default_rng(0)
    subjects, items, levels = layout(kind, n_items, rng)

    def null():
        own = rng.normal(0, 0.5, (10, 3))[subjects, levels]
        return rng.normal(size=len(items)) + own + rng.normal(0, 2, (n_items, 3))[items, levels]

    model = MixedModel.fit(null(), dummies(levels), groups(10, 2 * n_items), items=items)
    p = [model.joint_test(np.arange(levels.max()), null()).p for _ in range(200)]
    assert 0.01 <= np.mean(np.array(p) < 0.05) <= 0.085


def test_what_one_item_or_too_few_subjects_carry_is_not_tested():
    rng, items = np.random.default_rng(0), np.tile(np.arange(6), 8)
    model = MixedModel.fit(rng.normal(size=48), dummies(items % 4), groups(8, 6), items=items)
    assert np.isnan(model.effects().se).tolist() == [False, True, True]
    assert np.isnan(model.joint_test(np.arange(3)).p)
    few = MixedModel.fit(rng.normal(size=18), dummies(items[:18] % 4), groups(3, 6))
    assert np.isnan(few.joint_test(np.arange(3)).p)


def test_items_that_nobody_shares_change_nothing():
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=60), rng.normal(size=(60, 2)), groups(6, 10), None
    plain, found = (MixedModel.fit(*arguments, items).effects() for items in (None, np.arange(60)))
    assert_close([found.se, found.dof], [plain.se, plain.dof])


def test_a_joint_test_ignores_the_reference_level_and_the_unit(monkeypatch):
    monkeypatch.setattr(mixed, "N_STEPS", 20)
    rng = np.random.default_rng(0)
    items = rng.integers(12, size=240)
    values = rng.normal(size=240) + rng.normal(size=12)[items]
    first, second = (
        MixedModel.fit(unit * values, dummies((items + shift) % 3), groups(8, 30), items=items)
        for unit, shift in [(1, 0), (-1e-14, 1)]
    )
    assert first.joint_test(BOTH).p == pytest.approx(second.joint_test(BOTH).p, rel=1e-6)
    assert_close(first.effects(2 * values).se, 2 * first.effects().se)
