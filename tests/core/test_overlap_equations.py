"""The fast algorithms for overlapping responses, against dense ones."""

import numpy as np
import pytest
from scipy import linalg
from support import assert_close

from mne_singletrial._core.noise.autoregression import Noise
from mne_singletrial._core.overlap import means, variation
from mne_singletrial._core.overlap.layout import Layout, spline_basis

N_TIMES = 24


def make_layout(rng, step=1.0, n_knots=N_TIMES, n_events=60):
    """Events with two responses, some of them mixed; every fourth has no trial."""
    onsets = step * np.cumsum(rng.integers(int(4 / step), int(20 / step), n_events))
    first = np.where(rng.random(n_events) < 0.3, rng.random(n_events), rng.integers(0, 2, n_events))
    own = rng.permutation(np.flatnonzero(np.arange(n_events) % 4))
    return Layout(onsets, np.c_[first, 1 - first], own, N_TIMES, n_knots)


def dense_design(layout, others_only=False):
    """Give the design, (n_trials, n_times, n_responses * n_knots), one event at a time."""
    design = np.zeros((len(layout.own), N_TIMES, 2 * layout.n_knots))
    for rows, own in zip(design, layout.own, strict=True):
        for event, onset in enumerate(layout.onsets):
            times = np.arange(N_TIMES) + layout.onsets[own] - onset
            inside = (times >= 0) & (times <= N_TIMES - 1) & (event != own or not others_only)
            splines = spline_basis(times, N_TIMES - 1, layout.n_knots).toarray()
            rows += inside[:, None] * np.kron(layout.weights[event], splines)
    return design


@pytest.mark.parametrize(("step", "n_knots"), [(1.0, N_TIMES), (1.0, 10), (0.25, 12)])
def test_means_are_weighted_least_squares(monkeypatch, step, n_knots):
    monkeypatch.setattr(means, "RIDGE_AT_CHANCE", 0)
    rng = np.random.default_rng(0)
    layout = make_layout(rng, step, n_knots)
    n_trials = len(layout.own)
    trials = rng.standard_normal((n_trials, 3, N_TIMES)) + 50 * rng.standard_normal(
        (n_trials, 3, 1)
    )
    used = np.arange(n_trials) % 7 > 0
    trials[~used] = np.nan

    moments = (layout.onsets[layout.own, None] + np.arange(N_TIMES))[used]
    lags = moments[..., None] - moments[:, 0]
    root_weights = 1 / np.sqrt(((lags > -0.5) & (lags <= N_TIMES - 0.5)).sum(axis=2)).reshape(-1, 1)
    offsets = np.kron(np.eye(used.sum()), np.ones((N_TIMES, 1)))
    design = np.c_[np.vstack(dense_design(layout)[used]), offsets]
    data = np.vstack(trials[used].swapaxes(1, 2))
    expected = linalg.lstsq(root_weights * design, root_weights * data)[0][: 2 * n_knots]

    regression = means.fit_means(layout, trials, used)
    assert_close(means.as_columns(regression.coefficients), expected)

    filters = rng.standard_normal((n_trials, N_TIMES))
    neighbours = dense_design(layout, others_only=True) @ expected
    read = means.Responses(regression.coefficients).read(layout, filters)
    assert_close(read, np.einsum("it,itc->ic", filters, neighbours))


def test_the_prior_vanishes_with_the_noise():
    rng = np.random.default_rng(1)
    layout = make_layout(rng)
    truth = rng.standard_normal((2 * N_TIMES, 2)) @ rng.standard_normal((2, 3))  # of rank 2
    trials = (dense_design(layout) @ truth).swapaxes(1, 2)
    regression = means.fit_means(layout, trials, np.ones(len(trials), bool))
    assert_close(means.as_columns(regression.coefficients), truth)


@pytest.mark.slowtest
def test_errors_match_the_scatter_over_recordings():
    rng = np.random.default_rng(2)
    layout = make_layout(rng, n_knots=10, n_events=240)
    samples = layout.onsets[layout.own, None].astype(int) + np.arange(N_TIMES)
    signal = dense_design(layout) @ (3 * rng.standard_normal(20))
    used = np.ones(len(samples), bool)
    fits, stated = [], []
    for _ in range(40):
        noise = np.convolve(rng.standard_normal(samples.max() + 5), np.ones(5), "valid")
        trials = (signal + noise[samples])[:, None]
        regression = means.fit_means(layout, trials, used)
        fits.append(regression.coefficients)
        stated.append(np.sum(regression.errors(trials, [0]) ** 2, axis=2))
    assert np.sqrt(np.mean(stated) / np.var(fits, axis=0, ddof=1).mean()) == pytest.approx(
        1, abs=0.2
    )


def test_amounts_are_the_dense_posterior_mean():
    rng = np.random.default_rng(3)
    layout = make_layout(rng, n_knots=8, n_events=30)
    n_trials, n_events = len(layout.own), len(layout.onsets)
    modes = rng.standard_normal((2, variation.N_MODES, 2, 8))
    noise = Noise(np.array([[1, 0.5, 0.2], [2, -0.3, 0.1]]), N_TIMES)
    remaining = rng.standard_normal((2, n_trials, N_TIMES))
    used = np.arange(n_trials) != 3
    root = rng.standard_normal((variation.N_MODES, variation.N_MODES))

    # As in the fast one, times are rounded to the points of its table.
    resolution = (N_TIMES - 1) / (variation.POINTS_PER_KNOT * N_TIMES - 1)
    root_weights = np.sqrt(layout.sample_weights(used))
    columns = []
    for onset, weights in zip(layout.onsets, layout.weights, strict=True):
        times = np.arange(N_TIMES) + layout.onsets[layout.own, None] - onset
        inside = (times >= 0) & (times <= N_TIMES - 1)
        splines = spline_basis(resolution * np.round(times.ravel() / resolution), N_TIMES - 1, 8)
        for mode in np.tensordot(weights, modes, 1):
            waves = inside * (splines @ mode.T).T.reshape(remaining.shape)
            columns.append((noise.whiten(waves) * root_weights).ravel())
    design = np.transpose(columns)
    precision = design.T @ design + np.kron(np.eye(n_events), np.linalg.inv(root @ root.T))
    expected = np.linalg.solve(
        precision, design.T @ (noise.whiten(remaining) * root_weights).ravel()
    )

    evidence = variation.weigh(layout, remaining, used, modes, noise)
    assert_close(evidence.posterior_mean(root).ravel(), expected)


def test_moments_find_the_covariance_of_the_amounts(monkeypatch):
    monkeypatch.setattr(variation, "N_MODES", 3)
    rng = np.random.default_rng(4)
    n_events = 4000
    covariance = np.array([[1, 0.4, 0], [0.4, 0.5, 0], [0, 0, 0.1]])
    amounts = rng.multivariate_normal(np.zeros(3), covariance, n_events + 1)

    # Each trial holds its own event and the next.
    own, later = rng.standard_normal((2, n_events, 6, 3))
    data = own @ amounts[:-1, :, None] + later @ amounts[1:, :, None]
    data += rng.standard_normal(data.shape)
    scores, information = np.zeros((n_events + 1, 3)), np.zeros((n_events + 1, 2, 3, 3))
    for rows, design in (slice(-1), own), (slice(1, None), later):
        scores[rows] += (design.mT @ data)[..., 0]
        information[rows, 0] += design.mT @ design
    information[:-1, 1] = own.mT @ later
    root = variation.Evidence(scores, information).prior_root()
    assert_close(root @ root.T, covariance, 0.08)
