"""Bad input gets an error that names the cause and the remedy."""

import tracemalloc

import mne
import numpy as np
import pytest
from support import from_array, samples

import mne_singletrial as mst
from mne_singletrial import Component


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": [Component("P3", 0.3, 0.6, ch_name="pz")]}, "Did you mean 'Pz'"),
        ({"components": [Component("P3", 300, 600)]}, "seconds, not milliseconds: use 0.3 to 0.6"),
        ({"components": [Component("P3", 0, 600)]}, "seconds, not milliseconds"),
        ({"components": [Component("P3", 0.9, 1.2)]}, "outside the epoch"),
        ({"components": [Component("P3", 0.301, 0.302)]}, "only one sample"),
        ({"components": [Component("P3", 0.3, 0.6)] * 2}, "same name"),
        ({"picks": ["Fp1"]}, "not picked"),
        ({"picks": ["Pz", "cz"]}, "Did you mean 'Cz'"),
        ({"picks": "grad"}, "no good channel"),
        ({"by": "Condition"}, "Did you mean 'condition'"),
        ({"variant": "paper"}, "Choose from: 'adaptive', 'published'"),
        ({"h_freq": -1}, "h_freq must be a number above 0"),
        ({"refine_noise": "yes"}, "refine_noise"),
    ],
)
def test_bad_options(run_one, epochs, options, message):
    with pytest.raises(ValueError, match=message):
        run_one(epochs, **options)


def test_bad_objects(run_one, epochs, truth):
    with pytest.raises(TypeError, match="pass the Epochs"):
        run_one(epochs.average())
    with pytest.raises(TypeError, match=r"mne\.Epochs\(raw, events\)"):
        run_one(mne.io.RawArray(epochs.get_data()[0], epochs.info))
    with pytest.raises(TypeError, match="by name"):
        run_one(epochs, truth.components)
    with pytest.raises(TypeError, match="components must be like"):
        run_one(epochs, components=[("P3", 0.3, 0.6)])
    with pytest.raises(TypeError, match="nonsense"):
        run_one(epochs, nonsense=1)


def test_unusable_epochs(run_one, epochs, truth):
    with pytest.raises(ValueError, match="Too few trials to fit: 4 of 4"):
        run_one(epochs[:4])
    with pytest.raises(ValueError, match="no trials"):
        run_one(epochs.copy().drop(range(40)))
    with pytest.raises(ValueError, match="complex"):
        run_one(epochs.copy().apply_hilbert())
    epochs.info["bads"] = [truth.components[0].ch_name]
    with pytest.raises(ValueError, match="marked bad"):
        run_one(epochs)
    samples(epochs)[:] = 0
    with pytest.raises(ValueError, match="flat or NaN"):
        run_one(epochs, components=None)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("P3 late", 0.3, 0.6), {}, "P3_late"),
        (("<b>", 0.3, 0.6), {}, "letters"),
        (("P3", 0.6, 0.3), {}, "tmin < tmax"),
        (("P3", np.nan, 0.3), {}, "tmin < tmax"),
        (("P3", 0.3, 0.6), {"polarity": "Pos"}, "Did you mean 'pos'"),
        (("P3", 0.3, 0.6), {"ch_name": 3}, "channel name"),
    ],
)
def test_bad_components(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        Component(*arguments, **options)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (mst.SubspaceRegularization, {"alpha": 0.1}, "alpha does not apply"),
        (mst.KalmanSmoother, {"state_noise": 0.1}, "state_noise does not apply"),
        (mst.GMMNoise, {"joint": False}, "joint does not apply"),
        (mst.KalmanSmoother, {"variant": "published", "rank": 3}, "only to basis='eigenvectors'"),
        (
            mst.SubspaceRegularization,
            {"variant": "published", "basis": np.eye(3), "trend": True},
            "own basis",
        ),
        (mst.SubspaceRegularization, {"variant": "published", "basis": np.eye(3)}, "shape"),
        (mst.SubspaceRegularization, {"variant": "published", "rank": 41}, "at most 39"),
        (mst.SubspaceRegularization, {"variant": "published", "smoothing_order": 4}, "2, 3"),
        (mst.GMMNoise, {"n_gaussians": 30}, "at most 20"),
        (mst.DVCA, {"max_iter": 0.5}, "whole number"),
        (mst.DVCA, {"variant": "published", "components": []}, "no component"),
    ],
)
def test_options_that_do_not_apply(epochs, estimator, options, message):
    with pytest.raises(ValueError, match=message):
        estimator(**options).fit(epochs)


def test_too_many_values_are_refused_before_loading():
    raw = mne.io.RawArray(np.zeros((64, 60_000)), mne.create_info(64, 1000.0, "eeg"))
    onsets = np.arange(1000, 50_000)
    lazy = mne.Epochs(raw, np.c_[onsets, 0 * onsets, 1 + 0 * onsets], tmin=-0.2, tmax=0.8)
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"size limit.*Crop or decimate"):
        mst.subspace_regularization(lazy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_too_long_epochs_are_refused(function):
    with pytest.raises(ValueError, match=r"size limit.*shorter Epochs"):
        function(from_array(np.random.default_rng(0).normal(size=(6, 1, 24000)), 100, -1))
    with pytest.raises(ValueError, match=r"size limit.*variant='adaptive'"):
        function(
            from_array(np.random.default_rng(0).normal(size=(6, 1, 6000)), 100, -1),
            variant="published",
        )


def test_no_clear_peak(function):
    epochs = mst.simulate_epochs(30, snr=0, montage="biosemi16")[0]
    with pytest.warns(RuntimeWarning, match="no clear peak") as caught:
        out = function(epochs)
    assert caught[0].filename == __file__
    assert list(out.metadata) == ["condition"]


def test_every_method_checks_the_shared_options(run, epochs):
    """Each adds checks of its own, which must not take the place of these."""
    with pytest.raises(ValueError, match="h_freq must be a number above 0"):
        run(epochs, h_freq=-1)
    with pytest.raises(TypeError, match="nonsense"):
        run(epochs, nonsense=1)
