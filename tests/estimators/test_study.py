"""Many subjects."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import joblib
import mne
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import P3, assert_close, assert_same, cluster, cohort, rms, small

import mne_singletrial as mst


@pytest.fixture(scope="module")
def study():
    """Patients have half the response, with the same jitter."""
    subjects = cohort(10, 60, snr=(3, 1.5), jitter=0.025, latency_effect=0.03, amplitude_effect=0.3)
    return mst.Study(mst.DVCA(components=P3)).fit(subjects)


@pytest.mark.parametrize("estimator", [mst.DVCA, mst.KalmanSmoother])
def test_each_subject_is_fitted_as_alone(estimator, tmp_path):
    """A study treats all methods alike. The Kalman smoother has the most state to mix up."""
    subjects = cohort(3)
    subjects["s1"].resample(200).drop(range(5)).drop_channels("O1").info["bads"] = ["Fp1"]
    subjects["s2"].save(path := tmp_path / "s2-epo.fif", fmt="double")
    (noise_cov := mst.compute_noise_cov(small(60, rng=9)[0])).save(tmp_path / "noise-mst.h5")
    given = estimator(components=P3)
    fitted = mst.Study(given).fit(subjects | {"s2": path}, {"s0": tmp_path / "noise-mst.h5"})
    assert not hasattr(given, "components_")
    assert fitted.metadata["subject"].value_counts().to_dict() == {"s0": 30, "s1": 25, "s2": 30}
    assert list(fitted.summary().index) == [(label, "P3") for label in subjects]
    for label, epochs in subjects.items():
        alone = (
            estimator(components=P3).fit(epochs, noise_cov if label == "s0" else None).apply(epochs)
        )
        assert_same(fitted.models_[label].apply(epochs), alone, 1e-4)
        assert_close(
            fitted.metadata.query("subject == @label")["P3_latency"],
            alone.metadata["P3_latency"],
            1e-4,
        )
    assert fitted.regress("P3", "amplitude", ["condition"])["p"].notna().all()


def test_components_are_chosen_once():
    subjects = cohort(4, names=["N1", "P3"], snr=1.5, sfreq=(125, 200))
    fitted = mst.Study(mst.SubspaceRegularization()).fit(subjects)
    assert [c.name[:2] for c in fitted.components_] == ["N1", "P3"]
    assert all(model.components_ == fitted.components_ for model in fitted.models_.values())
    (found,) = (
        mst.Study(mst.DVCA(components=mst.Component("P3", 0.24, 0.56))).fit(subjects).components_
    )
    assert found == P3


def test_failures_are_named(tmp_path):
    subjects = cohort(3)
    subjects |= {"few": subjects["s0"][:3], "gone": tmp_path / "gone-epo.fif"}
    with (
        pytest.warns(RuntimeWarning, match="Subject 'few' failed.*Too few"),
        pytest.warns(RuntimeWarning, match="Subject 'gone' failed.*gone-epo"),
    ):
        fitted = mst.Study(mst.DVCA()).fit(subjects)
    assert (list(fitted.models_), set(fitted.failures_)) == (["s0", "s1", "s2"], {"few", "gone"})
    with pytest.raises(ValueError, match=r"No subject could be fitted.*Too few"):
        mst.Study(mst.DVCA()).fit({"few": subjects["few"]})


def test_jobs():
    subjects, estimator = cohort(3, 20), mst.DVCA(components=P3)
    expected = mst.Study(estimator).fit(subjects).metadata
    pd.testing.assert_frame_equal(mst.Study(estimator, n_jobs=2).fit(subjects).metadata, expected)


@pytest.mark.slowtest
def test_dask():
    subjects, estimator = cohort(3, 20), mst.DVCA(components=P3)
    expected = mst.Study(estimator).fit(subjects).metadata
    with cluster() as client, joblib.parallel_config("dask"):
        fitted = mst.Study(estimator).fit(subjects)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 0
    pd.testing.assert_frame_equal(fitted.metadata, expected)


def test_effects_within_and_between(study):
    latency = study.regress("P3", "latency", ["patient", "condition"])
    assert list(latency.index) == ["condition[b]", "patient"]
    assert (latency["ci_low"] < [0.03, 0]).all() & (latency["ci_high"] > [0.03, 0]).all()
    assert latency["p"]["condition[b]"] < 0.001
    amplitude = study.regress("P3", "amplitude", ["patient"]).iloc[0]
    assert amplitude["estimate"] == pytest.approx(-15, rel=0.2)


def test_a_smaller_response_does_not_seem_to_vary_more(study):
    assert study.metadata.groupby("patient")["P3_latency"].std().diff().iloc[1] < -0.001
    effect = study.regress("P3", "latency_spread", ["patient"]).iloc[0]
    assert effect["ci_low"] < 0 < effect["ci_high"] < 0.012
    # The amplitudes' SD is 29 percent of 30 and of 15 µV.
    effect = study.regress("P3", "amplitude_spread", ["patient"]).iloc[0]
    assert effect["ci_low"] < -4.3 < effect["ci_high"] < 0


def test_plot(study):
    figure = mst.viz.plot_effects(study, "P3", "latency", ["condition", "patient"], show=False)
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()][-2:] == ["s9", "group"]
    assert figure.axes[1].get_ylabel() == "P3 latency (s)"


def test_refusals(study):
    with pytest.raises(ValueError, match="condition varies within subjects"):
        study.regress("P3", "latency_spread", ["condition"])
    with pytest.raises(RuntimeError, match="not fitted"):
        mst.Study(mst.DVCA()).summary()
    with pytest.raises(TypeError, match="dict of Epochs"):
        mst.Study(mst.DVCA()).fit(small()[0])
    with pytest.raises(TypeError, match="like DVCA"):
        mst.Study(mst.dvca)
    with pytest.warns(RuntimeWarning, match="Too few values carry"):
        assert (
            study.regress("P3", "latency", {"x": study.metadata["subject"] == "s0"})["p"]
            .isna()
            .all()
        )


def test_workers_follow_the_working_folder(tmp_path, monkeypatch):
    study, sizes = mst.Study(mst.SubspaceRegularization(components=P3, picks="Pz"), n_jobs=2), {}
    for folder, n_trials in ("first", 12), ("second", 15):
        (tmp_path / folder).mkdir()
        monkeypatch.chdir(tmp_path / folder)
        for label, epochs in cohort(2, n_trials).items():
            epochs.save(f"{label}-epo.fif")
        study.fit(Path().glob("*-epo.fif"))
        sizes[folder] = study.metadata["subject"].value_counts().to_dict()
    assert sizes == {"first": {"s0": 12, "s1": 12}, "second": {"s0": 15, "s1": 15}}


@pytest.mark.parametrize(
    "labels", [None, [("a", 1), ("a", 2), ("b", 1)], [1, "1", date(2020, 1, 1)]]
)
def test_any_label_works_in_every_method(labels, tmp_path):
    subjects = list(cohort(3, 16).values())
    study = mst.Study(mst.SubspaceRegularization(components=P3, picks="Pz"))
    study.fit(dict(zip(labels, subjects, strict=True)) if labels else subjects).save(tmp_path / "a")
    study = mst.read_model(tmp_path / "a")
    assert (
        list(study.models_)
        == [label for label, _ in study.summary().index]
        == (labels or [0, 1, 2])
    )
    assert study.regress("P3", "amplitude", "event_id").attrs["n_subjects"] == 3
    mst.viz.add_study_to_report(report := mne.Report(), study)
    assert "".join(report.html).count("ok of 16 at Pz") == 3


def test_a_region_survives_a_bad_channel():
    subjects, region = cohort(2), replace(P3, ch_name=["Pz", "P3", "P4"])
    subjects["s0"].info["bads"] = ["P3"]
    subjects["s1"].drop_channels("P4")
    with pytest.warns(RuntimeWarning, match="measured without"):
        study = mst.Study(mst.SubspaceRegularization(components=region)).fit(subjects)
    assert list(study.metadata["P3_channel"].unique()) == ["P4+Pz", "Pz+P3"]


def test_other_references_and_units_are_named(study):
    subjects = cohort(2)
    subjects["s0"].set_eeg_reference()
    subjects["s1"].set_eeg_reference(["Fp1"]).drop_channels("Fp1")
    with pytest.warns(RuntimeWarning, match="different references: the average reference in s0"):
        mst.Study(mst.SubspaceRegularization(components=P3)).fit(subjects)
    rt = np.linspace(0.3, 0.6, 600)[np.arange(600).reshape(60, 10).T.ravel()]
    with pytest.raises(ValueError, match="different units"):
        study.regress(
            "P3", "latency", {"rt": rt * np.where(study.metadata["subject"] == "s3", 1e3, 1)}
        )


def test_waveforms_are_the_grand_averages():
    subjects = cohort(4, amplitude_effect=0.5)
    study = mst.Study(mst.SubspaceRegularization(components=P3, picks="Pz")).fit(subjects)
    waves = study.waveforms("P3").query("condition == 'b'")
    a, b = (
        1e6 * np.array([x[key].average("Pz").data[0] for x in subjects.values()]) for key in "ab"
    )
    inside = slice(60, 90)
    times, low = subjects["s0"].times[inside], stats.ttest_rel(b, a).confidence_interval().low
    for key, expected in {
        "raw": b.mean(axis=0),
        "effect": (b - a).mean(axis=0),
        "ci_low": low,
    }.items():
        assert rms(np.interp(times, waves["time"], waves[key]) - expected[inside]) < 0.04 * b.max()
    assert 0.7 < waves["estimated"].max() / waves["raw"].max() < 1
    assert len(mst.viz.plot_waveforms(study, show=False).axes[2].collections) == 1
    assert "each of 4 recordings" in study.methods_text()


def test_a_weaker_group_has_its_priors_error_in_the_se(study):
    levels = study.metadata.groupby(["patient", "subject"])["P3_latency"].mean()
    plain = np.hypot(*levels.groupby("patient").sem())
    assert 1.05 * plain < study.regress("P3", "latency", "patient")["se"].item() < 2.5 * plain
