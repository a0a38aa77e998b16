"""The path from a measure to its effect, on which no prior must decide the answer."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from planted_trials import bump, plant, quiet
from scipy import stats
from support import P3, allowing, assert_close, recording, samples

import mne_singletrial as mst

CHANNELS = ["Cz", "Pz", "Oz"]
MMN = mst.Component(
    "MMN", 0.1, 0.25, polarity="neg", ch_name="Pz", contrast=("x == 1", "x == 0"), amplitude="mean"
)


def experiment(waves, n_trials=80, rng=0, noise=1.0, **columns):
    """Plant ``waves(times, x)`` at Pz, where ``x`` is 1 in a random quarter of the trials."""
    epochs = quiet(n_trials, rng).pick(CHANNELS)
    samples(epochs)[:] *= noise
    x = np.random.default_rng(rng).permutation(n_trials) % 4 == 0
    plant(epochs, "Pz", waves(epochs.times, x[:, None]) + np.zeros((n_trials, 1)))
    epochs.metadata = pd.DataFrame({"x": x.astype(int), **columns})
    return epochs


def gap(values, epochs):
    return (
        pd.Series(np.asarray(values)).groupby(epochs.metadata["x"].to_numpy()).mean().diff().iloc[1]
    )


def window_means(epochs, component):
    cut = epochs.copy().crop(component.tmin, component.tmax)
    return 1e6 * cut.get_data("Pz").mean(axis=(1, 2))


def test_omnibus():
    levels = np.array(list("abc"))[np.arange(120) % 3]
    sizes = 60 + 15 * (levels == "b")[:, None]
    subjects = [
        experiment(lambda t, x: sizes * bump(t, 0.4, 0.05), 120, rng, level=levels)
        for rng in range(5)
    ]
    study = mst.Study(mst.SubspaceRegularization(components=P3, picks="Pz")).fit(subjects)
    model, renamed = study.models_[0], "C(level, levels=['c', 'a', 'b']) + x"
    for fitted, key in (model, "amplitude"), (model, "latency"), (study, "amplitude"):
        table = fitted.regress("P3", key, "level + x", omnibus=True)
        assert (list(table), list(table.index)) == (["F", "df1", "df2", "p"], ["level", "x"])
        assert list(table["df1"]) == [2, 1]
        assert (table["p"]["level"] < 0.01) == (key == "amplitude")
        assert table["p"]["x"] == pytest.approx(fitted.regress("P3", key, "level + x")["p"]["x"])
        assert_close(fitted.regress("P3", key, renamed, omnibus=True), table, 1e-3)
    trials = study.metadata.query("subject == 0 and P3_quality != 'artifact'")
    slow = smf.ols("P3_amplitude_unshrunk ~ level", trials).fit(cov_type="HC3")
    found = model.regress("P3", "amplitude", "level", omnibus=True)
    assert found["F"]["level"] == pytest.approx(slow.fvalue, rel=0.03)


@pytest.mark.parametrize("estimator", [mst.DVCA, mst.SubspaceRegularization])
@pytest.mark.parametrize(("rise", "fall"), [(0.04, 0), (0, 0.06)])
def test_an_onset_follows_the_rise_and_not_the_tail(estimator, rise, fall):
    def waves(times, x):
        return 100 * bump(times, 0.4, 0.04 + x * np.where(times < 0.4, rise, fall))

    onset = replace(P3, tmin=0.2, tmax=0.7, latency="onset")
    with allowing("rival peaks"):
        model = estimator(components=onset).fit(experiment(waves, 160))
    row = model.regress("P3", "latency", "x").iloc[0]
    assert row["estimate"] == pytest.approx(-np.sqrt(2 * np.log(2)) * rise, abs=0.006)


def test_a_contrast_keeps_its_sign_against_its_polarity():
    epochs = experiment(lambda t, x: 25 * x * bump(t, 0.175, 0.035), 160)
    model = mst.DVCA(components=MMN).fit(epochs)
    out, plain = model.apply(epochs), gap(window_means(epochs, MMN), epochs)
    assert gap(out.metadata["MMN_amplitude_unshrunk"], epochs) == pytest.approx(plain, rel=0.15)
    assert gap(window_means(out, MMN), epochs) == pytest.approx(plain, rel=0.15)
    assert model.summary()["amplitude"]["MMN"] == pytest.approx(plain, rel=0.15)


@pytest.mark.slowtest
def test_subjects_of_either_sign_make_no_mean_contrast():
    subjects = [
        experiment(lambda t, x, size=size: size * x * bump(t, 0.175, 0.035), 60, rng)
        for rng, size in enumerate(np.linspace(-25, 25, 12))
    ]
    table = mst.Study(mst.DVCA(components=MMN)).fit(subjects).metadata
    means = table.query("x == 1").groupby("subject")["MMN_amplitude_unshrunk"].mean()
    assert abs(means.mean() / stats.sem(means)) < 0.7


@pytest.mark.slowtest
def test_a_contrast_between_sessions_has_its_full_size():
    recordings, plain = [], []
    for index in range(8):
        size, columns = -20 - 15 * (index % 2), {"drug": index % 2, "person": index // 2}
        epochs = experiment(
            lambda t, x, a=size: a * x * bump(t, 0.175, 0.035), 60, index, **columns
        )
        recordings.append(epochs)
        plain.append(gap(window_means(epochs, MMN), epochs))
    study = mst.Study(mst.DVCA(components=MMN)).fit(recordings)
    for formula in "drug", "x * drug":
        row = study.regress("MMN", "amplitude", formula, subjects="person").iloc[-1]
        assert row["estimate"] == pytest.approx(np.diff(plain)[::2].mean(), rel=0.1)


@pytest.mark.parametrize("stale", [False, True])
def test_no_baseline_is_taken_that_the_samples_lack(function, stale):
    epochs = experiment(lambda t, x: 40 * bump(t, 0.4, 0.05) - 30 * x * bump(t, -0.1, 0.05))
    if not stale:
        epochs = mne.EpochsArray(
            epochs.get_data(), epochs.info, tmin=epochs.tmin, metadata=epochs.metadata
        )
    mean = replace(P3, amplitude="mean")
    table = function(epochs, components=mean).metadata
    assert_close(table["P3_amplitude_unshrunk"], window_means(epochs, mean), 0.05)


@pytest.mark.parametrize("function", [mst.dvca, mst.subspace_regularization])
def test_without_a_baseline_an_onset_counts_from_the_zero_of_the_data(function):
    epochs = experiment(lambda t, x: 30 + 100 * bump(t, 0.4, 0.05), noise=0.2)
    onset = replace(P3, latency="onset")
    with pytest.warns(RuntimeWarning, match="offsets are far larger"):
        found = function(epochs, components=onset).metadata
    plain = mst.measure_peaks(epochs, onset)
    assert found["P3_latency"].mean() == pytest.approx(plain["P3_latency"].mean(), abs=0.002)
    assert found["P3_amplitude_unshrunk"].mean() == pytest.approx(130, rel=0.015)


def test_new_trials_that_lack_the_fitted_baseline_are_named():
    epochs = experiment(lambda t, x: 40 * bump(t, 0.4, 0.05))
    model = mst.SubspaceRegularization(components=P3).fit(epochs)
    samples(epochs)[:] += 5e-6
    with pytest.warns(RuntimeWarning, match="baseline from -0.2 to 0 s, which these lack"):
        model.apply(epochs)


@pytest.mark.slowtest
def test_noise_makes_no_group_effect_on_a_skewed_peak():
    def waves(times, x):
        return 40 * bump(times, 0.36, np.where(times < 0.36, 0.03, 0.12))

    subjects = [experiment(waves, 30, i, 0.3 + 1.7 * (i % 2), noisy=i % 2) for i in range(40)]
    with allowing("not told apart", "rival peaks"):
        study = mst.Study(mst.SubspaceRegularization(components=P3, picks="Pz")).fit(subjects)
        row = study.regress("P3", "latency", "noisy").iloc[0]
    means = study.metadata.groupby("subject")["P3_latency"].mean()
    assert stats.ttest_ind(means[1::2], means[::2]).pvalue < 0.01
    assert row["p"] > 0.05


def test_a_design_does_not_make_the_latency_of_a_weak_peak_certain():
    recording("erp_core/cohort/erpcore_N170_test.csv")
    epochs = mst.datasets.load_erp_core_study("N170")[20]
    epochs.filter(None, 30).apply_baseline().drop_bad({"eeg": 150e-6})
    n170 = mst.Component("N170", 0.11, 0.2, polarity="neg", ch_name="PO8")
    with allowing("rival peaks", "not told apart"):
        model = mst.DVCA(components=n170, design="event_id").fit(epochs)
        assert model.regress("N170", "latency", "event_id")["se"].item() > 0.01
