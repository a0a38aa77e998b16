"""Many subjects."""

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support import ESTIMATORS, assert_close, assert_same, cluster, small

import mne_singletrial as mst
from mne_singletrial._core.response.regression import random_effects

P3 = mst.Component("P3", 0.24, 0.56, polarity="pos", ch_name="Pz")


def cohort(n_subjects, n_trials=30, **options):
    subjects = {}
    for index in range(n_subjects):
        own = {key: x[index % 2] if isinstance(x, tuple) else x for key, x in options.items()}
        epochs = small(n_trials, **{"names": ["P3"], "rng": index} | own)[0]
        epochs.metadata = epochs.metadata.assign(patient=bool(index % 2), age=20 + index)
        subjects[f"s{index}"] = epochs
    return subjects


@pytest.fixture(scope="module")
def study():
    """Patients have half the response, with the same jitter."""
    subjects = cohort(10, 60, snr=(3, 1.5), jitter=0.025, latency_effect=0.03, amplitude_effect=0.3)
    return mst.Study(mst.DVCA(components=P3)).fit(subjects)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_subject_is_fitted_as_alone(estimator, tmp_path):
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
    with pytest.warns(
        RuntimeWarning, match="Subject '(few' failed.*Too few|gone' failed.*gone-epo)"
    ):
        fitted = mst.Study(mst.DVCA()).fit(subjects)
    assert (list(fitted.models_), set(fitted.failures_)) == (["s0", "s1", "s2"], {"few", "gone"})
    with pytest.raises(ValueError, match=r"No subject could be fitted.*Too few"):
        mst.Study(mst.DVCA()).fit({"few": subjects["few"]})


def test_jobs_and_dask():
    subjects, estimator = cohort(3, 20), mst.DVCA(components=P3)
    expected = mst.Study(estimator).fit(subjects).metadata
    pd.testing.assert_frame_equal(mst.Study(estimator, n_jobs=2).fit(subjects).metadata, expected)
    with cluster() as client, joblib.parallel_config("dask"):
        fitted = mst.Study(estimator, n_jobs=2).fit(subjects)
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


def test_equal_subjects_give_least_squares():
    rng = np.random.default_rng(0)
    design, values = sm.add_constant(rng.normal(size=(9, 2))), rng.normal(size=9)
    slow = sm.OLS(values, design).fit()
    for variance in 0.01, 100:
        assert_close(random_effects(values, np.full(9, variance), design), [slow.params, slow.bse])


@pytest.mark.parametrize("n_subjects", [6, 24])
def test_random_effects_hold_their_level(n_subjects):
    rng, limit = np.random.default_rng(0), stats.t.ppf(0.975, n_subjects - 1)
    variances, ones = rng.lognormal(0, 0.7, n_subjects), np.ones((n_subjects, 1))
    results = np.array(
        [
            random_effects(x, variances, ones)
            for x in rng.normal(0, np.sqrt(variances + 1), (1000, n_subjects))
        ]
    )
    assert np.mean(abs(results[:, 0] / results[:, 1]) > limit) == pytest.approx(0.05, abs=0.02)


def test_plot(study):
    figure = mst.viz.plot_effects(study, "P3", "latency", ["condition", "patient"], show=False)
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()][-2:] == ["s9", "group"]
    assert figure.axes[1].get_ylabel() == "P3 latency (s)"


def test_refusals(study):
    with pytest.raises(ValueError, match="condition varies within subjects"):
        study.regress("P3", "latency_spread", ["condition"])
    with pytest.raises(ValueError, match="Use dVCA"):
        mst.Study(mst.GMMNoise(components=P3)).fit(cohort(2)).regress("P3", "latency", "condition")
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
