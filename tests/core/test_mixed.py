"""Effects over subjects and items, against statsmodels and under the null."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import assert_close

from mne_singletrial._core.statistics.mixed import MixedModel


def mixed_effects(*arguments, **options):
    return MixedModel.fit(*arguments, **options).effects()


def groups(n_groups, size):
    return list(np.arange(n_groups * size).reshape(n_groups, size))


def test_equal_subjects_give_least_squares():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.normal(size=10), "x": np.arange(10) % 2})
    slow = smf.ols("y ~ x", table).fit(cov_type="HC2")
    for variance in 0.01, 100:
        found = mixed_effects(
            table["y"].to_numpy(), table[["x"]].to_numpy(), groups(10, 1), np.full(10, variance)
        )
        assert_close(
            [*found.estimates, *found.se, *found.dof], [slow.params["x"], slow.bse["x"], 8]
        )


def test_a_balanced_design_gives_the_paired_test():
    rng, x = np.random.default_rng(0), np.tile([0.0, 1], 40)
    values = rng.normal(size=80) + x * rng.normal(1, 1, 8).repeat(10)
    found = mixed_effects(values, x[:, None], groups(8, 10), np.ones(80))
    slopes = np.diff(values.reshape(8, 5, 2)).mean(axis=(1, 2))
    assert_close([*found.estimates, *found.se, *found.dof], [slopes.mean(), stats.sem(slopes), 7])


@pytest.mark.slowtest
@pytest.mark.parametrize("n_subjects", [6, 24])
def test_unequal_subjects_hold_the_level(n_subjects):
    rng, x = np.random.default_rng(0), np.arange(n_subjects)[:, None] % 2
    variances, false = rng.lognormal(0, 0.7, n_subjects), []
    for values in rng.normal(0, np.sqrt(variances + 1), (300, n_subjects)):
        found = mixed_effects(values, x, groups(n_subjects, 1), variances)
        false.append(abs(found.estimates / found.se) > stats.t.ppf(0.975, found.dof))
    assert 0.015 < np.mean(false) < 0.085


@pytest.mark.slowtest
def test_items_are_random():
    rng, items, false = np.random.default_rng(0), np.tile(np.arange(20), 12), []
    for _ in range(100):
        values, x = rng.normal(size=20)[items] + rng.normal(size=240), items[:, None] % 2
        both = (mixed_effects(values, x, groups(12, 20), items=given) for given in (None, items))
        false.append([abs(f.estimates / f.se) > stats.t.ppf(0.975, f.dof) for f in both])
    ignored, random = np.mean(false, axis=0)
    assert ignored > 0.3
    assert random < 0.11
