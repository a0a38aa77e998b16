"""Nothing is lost: the caller's objects stay, and the output is ordinary Epochs."""

import json
import pickle

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from support import (
    ESTIMATORS,
    FUNCTIONS,
    allowing,
    assert_close,
    assert_same,
    correlation,
    reread,
    small,
)

import mne_singletrial as mst


def test_inputs_never_change(run, epochs):
    epochs.set_eeg_reference(projection=True)
    noise_cov, before = mst.compute_noise_cov(epochs), epochs.copy()
    saved_cov = pickle.dumps(noise_cov)
    run(epochs, noise_cov)
    with pytest.raises(ValueError, match="no variance"):
        run(epochs, mst.compute_noise_cov(epochs, picks="Cz"))
    np.testing.assert_array_equal(epochs.get_data(), before.get_data())
    pd.testing.assert_frame_equal(epochs.metadata, before.metadata)
    assert not mne.utils.object_diff(epochs.info, before.info)
    assert pickle.dumps(noise_cov) == saved_cov


def test_output_works_with_mne(run_one, epochs, tmp_path):
    out = run_one(epochs)
    saved = reread(out, tmp_path)
    assert_same(saved, out)
    assert list(saved.metadata["P3_quality"]) == list(out.metadata["P3_quality"])
    early = saved["P3_quality == 'ok' and P3_latency < 0.39"]
    assert (
        0
        < early.average().nave
        == len(out.metadata.query("P3_quality == 'ok' and P3_latency < 0.39"))
    )
    assert len(mne.concatenate_epochs([out, out]).metadata) == 80
    assert len(out[3:].equalize_event_counts()[0].metadata) < 37
    plt.close(out.plot_image("Pz", show=False)[0])


def test_inverse_and_report():
    epochs, truth = small(12)
    epochs.set_eeg_reference(projection=True)
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.095)
    forward = mne.make_forward_solution(
        epochs.info, None, mne.setup_volume_source_space(pos=35.0, sphere=sphere), sphere
    )
    inverse = mne.minimum_norm.make_inverse_operator(
        epochs.info, forward, mne.make_ad_hoc_cov(epochs.info)
    )
    out = mst.subspace_regularization(epochs, components=truth.components)
    sources = mne.minimum_norm.apply_inverse_epochs(out, inverse, 1 / 9)
    true = truth.signal.set_eeg_reference(projection=True)
    true_sources = mne.minimum_norm.apply_inverse_epochs(true, inverse, 1 / 9)
    assert correlation([x.data for x in sources], [x.data for x in true_sources]) > 0.8
    report = mne.Report()
    report.add_epochs(out.pick(["Cz", "Pz"]), "Estimates", psd=False, projs=False)
    assert "P3_latency" in "".join(report.html)


def test_settings_survive_saving(run, epochs, variant, tmp_path):
    epochs.info["description"] = "my study"
    mine, record = reread(run(epochs, h_freq=30), tmp_path).info["description"].splitlines()
    settings = json.loads(record)
    assert mine == "my study"
    assert (settings["mne_singletrial"], settings["variant"], settings["h_freq"]) == (
        mst.__version__,
        variant,
        30,
    )
    assert [mst.Component(**fields) for fields in settings["components"]] == run.keywords[
        "components"
    ]


def test_function_is_fit_then_apply(make, epochs):
    function = FUNCTIONS[ESTIMATORS.index(make.func)]
    model = pickle.loads(pickle.dumps(make().fit(epochs)))
    # The trials' own baselines are the default noise_cov.
    out = function(epochs, mst.compute_noise_cov(epochs), **make.keywords)
    assert_same(model.apply(epochs), out, 1e-9)


@pytest.mark.parametrize("estimator", [mst.SubspaceRegularization, mst.KalmanSmoother])
def test_function_is_fit_then_apply_in_groups(estimator, epochs, truth):
    """Only the Kalman smoother has its own way to run a group."""
    function = FUNCTIONS[ESTIMATORS.index(estimator)]
    options = {"components": truth.components, "by": "event_id"}
    model = pickle.loads(pickle.dumps(estimator(**options).fit(epochs)))
    assert_same(model.apply(epochs), function(epochs, **options), 1e-9)


def test_apply_to_new_trials(make):
    epochs, truth = small(80, jitter=0.0, latency_drift=0.08, names=["P3"])
    model = make(components=truth.components).fit(epochs[::2])
    others = epochs[1::2].reorder_channels(epochs.ch_names[::-1])
    out = model.apply(others)
    assert out.ch_names == others.ch_names
    assert correlation(out.metadata["P3_latency"], truth.table["P3_latency"][1::2]) > 0.4
    with allowing("use update"):
        assert np.isfinite(model.apply(epochs[1]).metadata["P3_latency"]).all()
    assert_close(model.residuals(others).get_data() + out.get_data(), others.get_data())


def test_apply_says_what_differs(make_one, epochs):
    with pytest.raises(RuntimeError, match="not fitted"):
        make_one().apply(epochs)
    model = make_one().fit(epochs)
    with pytest.raises(ValueError, match=r"lack channels.*Fp1"):
        model.apply(epochs.copy().drop_channels("Fp1"))
    with pytest.raises(ValueError, match=r"from -0.096 s.*from -0.2 s"):
        model.apply(epochs.copy().crop(-0.1))
    with pytest.raises(ValueError, match=r"at 100 Hz.*at 125 Hz"):
        model.apply(epochs.copy().resample(100))


def test_failed_fit_keeps_the_earlier_one(make_one, epochs):
    model = make_one().fit(epochs)
    before = model.apply(epochs)
    with pytest.raises(ValueError, match="Too few trials"):
        model.fit(epochs[:3])
    assert_same(model.apply(epochs), before, 1e-12)


def test_representations(make_one, epochs):
    epochs.metadata = epochs.metadata.rename(columns={"condition": "<b>"}).replace("a", "<i>")
    model = make_one(by="<b>")
    assert "not fitted" in repr(model)
    assert not hasattr(model, "components_")
    assert "40 trials in 2 groups by <b>, 16 channels, N1, P3" in repr(model.fit(epochs))
    html = model._repr_html_()
    assert "&lt;i&gt;" in html
    assert "<b>" not in html
    assert "16 channels of rank 16" in mst.compute_noise_cov(epochs)._repr_html_()
