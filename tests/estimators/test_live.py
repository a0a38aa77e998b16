"""The Kalman filter on trials as they arrive."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import VARIANTS, assert_close, assert_same, decibels, samples, small

import mne_singletrial as mst


@pytest.fixture(scope="module")
def scene():
    return small(60, snr=2, jitter=0, amplitude_spread=0, habituation=0.5, latency_drift=0.05)


@pytest.fixture(scope="module", params=VARIANTS)
def fit(request, scene):
    """Give a model of the first 40 trials. It is a copy, since an update changes it."""
    epochs, truth = scene

    @cache
    def fit_once(**options):
        model = mst.KalmanSmoother(components=truth.components, variant=request.param, **options)
        return model.fit(epochs[:40])

    return lambda **options: deepcopy(fit_once(**options))


def test_one_by_one_equals_all_at_once(fit, epochs, truth):
    model, before = fit(), fit().apply(epochs[:40])
    each, live = [model.update(epochs[i]) for i in range(40, 60)], fit().update(epochs[40:])
    assert_close(np.concatenate([x.get_data() for x in each]), live.get_data())
    table = pd.concat([x.metadata for x in each])
    for name, values in live.metadata.items():
        if values.dtype == float:
            assert_close(table[name], values)
        else:
            pd.testing.assert_series_equal(table[name], values)
    assert_same(model.apply(epochs[:40]), before)
    signal = truth.signal.get_data("Pz")[40:]
    assert decibels(live.get_data("Pz"), signal) > decibels(epochs.get_data("Pz")[40:], signal) + 8


def test_it_is_the_filter_of_the_whole_run():
    epochs, truth = small(60, habituation=0.5)
    model = mst.KalmanSmoother(components=truth.components, smooth=False).fit(epochs[:40])
    assert_close(model.apply(epochs).get_data()[40:], model.update(epochs[40:]).get_data())


def test_later_trials_change_nothing(fit, epochs):
    before = fit().update(epochs[40:])
    samples(epochs)[50:] *= 0.5
    assert_same(fit().update(epochs[40:])[:10], before[:10])


def test_trials_without_event_times(fit, epochs):
    new = epochs[40:50]
    new.events[:, 0] = range(10)
    assert_same(fit().update(new), fit().update(epochs[40:50]))


@pytest.mark.parametrize("by", [None, "condition"])
def test_the_state_survives_a_file(fit, epochs, by, tmp_path):
    (model := fit(by=by)).update(epochs[40:50])
    model.save(tmp_path / "live-mst.h5")
    assert_same(
        mst.read_model(tmp_path / "live-mst.h5").update(epochs[50:]), model.update(epochs[50:]), 0
    )


def test_apply_and_order_point_the_way(fit, epochs):
    with pytest.warns(RuntimeWarning, match="afresh.*use update"):
        fit().apply(epochs[45])
    with pytest.raises(ValueError, match="order=None"):
        fit(order="condition").update(epochs[45])
