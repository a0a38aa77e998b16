"""Invariances, on drawn shapes, rates and scales."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FUNCTIONS, VARIANTS, allowing, assert_close, from_array

import mne_singletrial as mst

every_method = pytest.mark.parametrize(
    ("method", "kind"), [(f, v) for f in FUNCTIONS for v in VARIANTS]
)


@st.composite
def cases(draw, snr):
    """Trials with one jittered bump: (data, sfreq, component options, generator)."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    n_trials, n_channels = draw(st.integers(6, 30)), draw(st.integers(1, 5))
    sfreq = draw(st.sampled_from([50.0, 128.0, 600.615, 2048.0]))
    times = np.arange(-round(0.2 * sfreq), round(draw(st.floats(0.3, 0.7)) * sfreq)) / sfreq
    noise = rng.normal(size=(n_trials, n_channels, len(times)))
    noise += draw(st.sampled_from([0, 10])) * noise.cumsum(axis=-1) / np.sqrt(10 * sfreq)
    bumps = np.exp(-0.5 * ((times - rng.normal(0.2, 0.01, (n_trials, 1, 1))) / 0.04) ** 2)
    data = noise + draw(snr) * np.linspace(1, 0.2, n_channels)[:, None] * bumps
    return 10.0 ** draw(st.integers(-15, 3)) * data, sfreq, times[0], rng


def estimate(method, kind, data, sfreq, tmin, polarity="pos", ch_name="0"):
    component = mst.Component("X", 0.1, 0.3, polarity=polarity, ch_name=ch_name)
    out = method(from_array(data, sfreq, tmin), components=[component], variant=kind)
    return out.get_data(), out.metadata.select_dtypes(float).to_numpy().T


@pytest.mark.slowtest
@every_method
@settings(max_examples=12)
@given(
    cases(st.sampled_from([0, 1, 1e3, 1e7])), st.sampled_from(["plain", "twin", "repeat", "steps"])
)
def test_always_finite(method, kind, case, oddity):
    data, sfreq, tmin, _ = case
    if oddity == "twin":
        data[:, -1] = data[:, 0]
    elif oddity == "repeat":
        data[:] = data[0]
    elif oddity == "steps":
        data = np.round(data / data[..., :5].std())
    with allowing("did not converge"):  # some of these have no response to converge to
        trials, values = estimate(method, kind, data, sfreq, tmin)
    assert np.isfinite(trials).all()
    assert np.isfinite(values).all()
    assert (abs(values[0] - 0.2) <= 0.1 + 0.51 / sfreq).all()
    assert abs(trials).max() < 20 * abs(data).max()


@pytest.mark.slowtest
@every_method
@settings(max_examples=5)
@given(cases(st.just(6)))
def test_symmetries(method, kind, case):
    data, sfreq, tmin, rng = case
    trials, values = estimate(method, kind, data, sfreq, tmin)

    def check(result, expected_trials, expected_values):
        assert_close(result[0], expected_trials, 1e-4)
        for row, expected in zip(result[1], expected_values, strict=True):
            assert_close(row, expected, 1e-3)

    check(
        estimate(method, kind, -1e3 * data, sfreq, tmin, "neg"),
        -1e3 * trials,
        values * [[1], [1], [-1e3], [1e3], [-1e3], [1e3]],
    )
    order = rng.permutation(data.shape[1])
    check(
        estimate(method, kind, data[:, order], sfreq, tmin, ch_name=str(order.argmin())),
        trials[:, order],
        values,
    )
    if method is not mst.kalman_smoother:
        order = rng.permutation(len(data))
        check(estimate(method, kind, data[order], sfreq, tmin), trials[order], values[:, order])
