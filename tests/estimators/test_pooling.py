"""A contrast over subjects, who lend each other its form."""

import numpy as np
import pytest
from planted_trials import bump, plant, quiet
from scipy import stats
from support import allowing, assert_close, recording

import mne_singletrial as mst

N2 = mst.Component("N2", 0.2, 0.4, polarity="neg", ch_name="Cz", contrast=("b", "a"))


def subjects(size=(-12, -12), latency=(0.3, 0.3), centre=("Cz", "Cz")):
    """Pairs are for the controls and the patients. All have the same wave at Cz, but for these."""
    found = {}
    for index in range(10):
        epochs, patient = quiet(60, rng=index, tmax=0.6), index % 2
        waves = np.outer(
            epochs.events[:, 2] == 2, size[patient] * bump(epochs.times, latency[patient], 0.04)
        )
        plant(epochs, "Cz", waves)
        if centre[patient] != "Cz":
            plant(epochs, centre[patient], waves, radius=0.03)
        epochs.metadata = epochs.metadata.assign(patient=patient)
        found[index] = epochs
    return found


def fit(epochs, **options):
    return mst.Study(mst.DVCA(components=N2), **options).fit(epochs)


def holds(effects, true):
    return effects["ci_low"].iloc[0] < true < effects["ci_high"].iloc[0]


@pytest.mark.slowtest
@pytest.mark.parametrize(
    ("planted", "size", "latency"),
    [
        ({"size": (-20, -10)}, 10, 0),
        ({"latency": (0.28, 0.32)}, 0, 0.04),
        ({"centre": ("Cz", "O1")}, 0, 0),
    ],
)
def test_pooling_neither_hides_nor_invents_a_group_difference(planted, size, latency):
    study = fit(subjects(**{"size": (-20, -20)} | planted))
    for measure, true in ("amplitude", size), ("latency", latency):
        effects = study.regress("N2", measure, "patient")
        assert holds(effects, true)
        assert (effects["p"].item() < 0.05) == bool(true)


@pytest.mark.slowtest
def test_pooling_adds_evidence_in_the_channels_unit():
    epochs, evidence = subjects(size=(-7, -7)), {}
    for pool in True, False:
        study = fit(epochs, pool=pool)
        rows = [x.regress("N2", "amplitude", "event_id").iloc[0] for x in study.models_.values()]
        assert all((x["ci_high"] < 0 or x["ci_low"] > 0) == (x["p"] < 0.05) for x in rows)
        assert holds(study.regress("N2", "amplitude", "event_id"), -7)
        evidence[pool] = np.mean([-x["estimate"] / x["se"] for x in rows])
    assert evidence[True] > 1.1 * evidence[False]
    alone = mst.DVCA(components=N2).fit(epochs[3]).regress("N2", "amplitude", "event_id")
    assert_close(rows[3], alone.iloc[0])
    with pytest.raises(ValueError, match="present only in its first condition"):
        study.regress("N2", "latency", "event_id")


@pytest.mark.slowtest
def test_nothing_is_found_in_noise():
    study = fit(subjects(size=(0, 0)))
    p = [x.regress("N2", "amplitude", "event_id")["p"].item() for x in study.models_.values()]
    assert stats.kstest(p, "uniform").pvalue > 0.01
    assert study.regress("N2", "amplitude", "event_id")["p"].item() > 0.05


def test_two_trials_of_a_condition_are_enough():
    epochs = subjects()
    epochs[0].drop(np.flatnonzero(epochs[0].events[:, 2] == 2)[2:])
    study = fit({key: epochs[key] for key in range(4)})
    assert study.regress("N2", "amplitude", "event_id").attrs["n_subjects"] == 4


@pytest.mark.slowtest
def test_the_n400_of_real_subjects_comes_out_whole():
    recording("erp_core/cohort/erpcore_N400_test.csv")
    loaded = mst.datasets.load_erp_core_study("N400")
    epochs = {key: x.drop_bad({"eeg": 150e-6}) for key, x in loaded.items()}
    n400 = mst.Component("N4", 0.3, 0.5, polarity="neg", ch_name="CPz", amplitude="mean")
    with allowing("not told apart", "Pooling has shrunk"):
        study = mst.Study(mst.SubspaceRegularization(components=n400)).fit(epochs)
        effect = study.regress("N4", "amplitude", "event_id")["estimate"].item()
    means = [
        [x[key].get_data(tmin=0.3, tmax=0.5).mean() for key in ("related", "unrelated")]
        for x in epochs.values()
    ]
    assert effect == pytest.approx(1e6 * np.diff(means).mean(), rel=0.07)
