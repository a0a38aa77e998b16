"""The true spread of shrunk values, its interval, and the switching between rival peaks."""

import numpy as np
import pytest
from planted_trials import bump
from support import correlation

from mne_singletrial._core.problem import Linear, Moments
from mne_singletrial._core.response.peaks import switching
from mne_singletrial._core.statistics.spread import true_spread


@pytest.mark.slowtest
@pytest.mark.parametrize("prior", [0.1, 4.0])
@pytest.mark.parametrize("true", [0, 0.7])
def test_the_interval_holds_whatever_the_prior(true, prior):
    rng, kept, held = np.random.default_rng(0), prior / (prior + 1), []
    for values in rng.normal(0, np.hypot(true, 1), (400, 60)):
        mean, variance = kept * values, np.full(60, kept)
        spread = true_spread(
            Moments(mean, variance, 0, Linear(mean, variance, prior)), np.ones(60, bool)
        )
        assert spread.variance == pytest.approx(values.var(ddof=1) - 1)
        held.append(spread.sd.low <= true <= spread.sd.high)
    assert 0.93 < np.mean(held) < 0.995


@pytest.mark.slowtest
@pytest.mark.parametrize(("curvature_sd", "n_windows"), [(0.5, np.inf), (0, 1)])
def test_noise_in_the_curvature_or_in_its_own_level_is_no_variation(curvature_sd, n_windows):
    rng, varies = np.random.default_rng(0), []
    for scores in rng.normal(size=(600, 200)):
        level = 1 if np.isinf(n_windows) else rng.chisquare(200) / 200
        variance = 1 / (2 + np.maximum(rng.normal(1, curvature_sd, 200), 0) / level)
        mean = variance * scores / level
        linear = Linear(mean, variance, 0.5, n_windows=n_windows)
        varies.append(
            true_spread(Moments(mean, variance, 0, linear), np.ones(200, bool)).sd.low > 0
        )
    assert np.mean(varies) < 0.05


def test_unequal_trials_lower_the_reliability():
    rng, prior = np.random.default_rng(0), 1.0
    truth, noise = rng.normal(size=20000), np.tile([0.1, 30], 10000)
    kept = prior / (prior + noise)
    mean, variance = kept * rng.normal(truth, np.sqrt(noise)), kept * noise
    spread = true_spread(Moments(mean, variance, 0, Linear(mean, variance, prior)), noise > 0)
    assert spread.reliability.estimate == pytest.approx(correlation(mean, truth) ** 2, abs=0.02)


def test_switching_against_a_loop_over_pairs():
    rows, regained, fall = np.random.default_rng(0).normal(size=(12, 20)), 0, 0
    for row in rows:
        for other in rows.argmax(axis=1):
            first, last = sorted([row.argmax(), other])
            lowest = row[first : last + 1].min()
            regained, fall = regained + row[other] - lowest, fall + row.max() - lowest
    assert switching(rows) == pytest.approx(regained / fall)
    assert switching(bump(np.linspace(0, 1, 99), [0.2, 0.5, 0.8], 0.05)) == 0
