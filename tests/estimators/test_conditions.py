"""The option ``design``: each trial is drawn toward the response that its predictors give."""

import json
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from planted_trials import bump, plant, quiet
from support import ESTIMATORS, P3, allowing, assert_close, assert_same, cohort, rms, small

import mne_singletrial as mst

N1 = mst.Component("N1", 0.08, 0.24, polarity="neg", ch_name="Cz")

# The other two methods read a design as the first of these does.
both_families = pytest.mark.parametrize("estimator", [mst.SubspaceRegularization, mst.DVCA])


@pytest.fixture(params=ESTIMATORS, ids=lambda estimator: estimator.__name__)
def estimator(request):
    return request.param


def planted(sizes=(40, 0), n_trials=80, rng=0, noise=1):
    """An N1 at Cz whose size is that of the trial's condition; also its waves, in µV."""
    epochs, rng = quiet(n_trials, rng, tmax=0.5), np.random.default_rng(rng)
    epochs.get_data(copy=False)[:] *= noise
    size = np.take(sizes, epochs.events[:, 2] - 1) * rng.lognormal(0, 0.15, n_trials)
    waves = -size[:, None] * bump(epochs.times, rng.normal(0.16, 0.01, n_trials), 0.025)
    return plant(epochs, "Cz", waves), waves


def means(epochs, column):
    return epochs.metadata.groupby("condition")[column].mean().to_numpy()


@pytest.mark.parametrize("sizes", [(40, 0), (40, -40)], ids=["absent", "cancelled"])
def test_each_condition_gets_its_own_response_and_flags(estimator, sizes):
    epochs, waves = planted(sizes)
    model = estimator(components=N1, design="event_id").fit(epochs)
    trials, first = model.apply(epochs), epochs.events[:, 2] == 1
    assert rms(1e6 * trials.get_data("Cz")[:, 0] - waves) < 3.5
    assert trials.metadata["N1_amplitude"][first].mean() == pytest.approx(-40, rel=0.12)
    ok = trials.metadata["N1_quality"] == "ok"
    assert ok[first].mean() > 0.85
    assert ok[~first].mean() < 0.1
    predicted = [model.predict({"event_id": name}).data for name in "ab"]
    assert_close(predicted, [trials[name].average().data for name in "ab"], 0.1)


def test_dvca_follows_a_response_that_the_average_cancels():
    epochs, waves = planted((40, -40))
    table = mst.dvca(epochs, components=N1, design="event_id").metadata[
        epochs.metadata["condition"] == "a"
    ]
    true = epochs.times[waves.argmin(axis=1)][epochs.events[:, 2] == 1]
    assert np.corrcoef(table["N1_latency"], true)[0, 1] > 0.7


@pytest.mark.slowtest
def test_a_design_that_explains_nothing_costs_nothing(estimator):
    epochs, truth = small(120, snr=2)
    errors = []
    for design in None, "condition":
        trials = estimator(components=truth.components, design=design).fit(epochs).apply(epochs)
        errors.append(rms(trials.get_data() - truth.signal.get_data()))
    assert errors[1] < 1.05 * errors[0]


def test_without_a_design_labels_move_no_value(estimator):
    epochs = planted()[0]
    relabelled = epochs.copy()
    relabelled.events[:, 2] = np.roll(np.sort(epochs.events[:, 2]), 7)
    with allowing("Pooling"):
        one, other = (estimator(components=N1).fit(x).apply(x) for x in (epochs, relabelled))
    assert_close(one.get_data(), other.get_data(), 0)
    assert_close(one.metadata["N1_amplitude"], other.metadata["N1_amplitude"], 0)


def test_a_number_moves_latency_and_size():
    epochs, rng = quiet(150), np.random.default_rng(0)
    x = rng.uniform(-1, 1, 150)
    latency = 0.4 + 0.04 * x + rng.normal(0, 0.01, 150)
    plant(epochs, "Pz", (15 + 6 * x[:, None]) * bump(epochs.times, latency, 0.05))
    epochs.metadata = pd.DataFrame({"x": x})
    model = mst.DVCA(components=P3, design="x").fit(epochs)
    table = model.apply(epochs).metadata
    assert np.polyfit(x, table["P3_latency"], 1)[0] == pytest.approx(0.04, rel=0.25)
    assert np.polyfit(x, table["P3_amplitude"], 1)[0] == pytest.approx(6, rel=0.3)
    assert model.predict({"x": 1}).pick("Pz").get_peak()[1] == pytest.approx(0.44, abs=0.02)
    # What the design leaves is 10 ms of the 25, and no variation in size.
    summary = model.summary().iloc[0]
    assert summary["latency_spread_low"] < 0.01 < summary["latency_spread_high"] < 0.023
    assert summary["amplitude_spread"] < 2


def test_a_condition_of_two_trials_is_kept(estimator):
    epochs = quiet(60, tmax=0.5)
    rare = np.isin(np.arange(60), [11, 40])
    plant(epochs, "Cz", -(15 + 30 * rare[:, None]) * bump(epochs.times, 0.16, 0.025))
    epochs.metadata = pd.DataFrame({"rare": rare})
    table = estimator(components=N1, design="rare").fit(epochs).apply(epochs).metadata
    assert table["N1_amplitude"][rare].mean() < -33
    assert table["N1_amplitude_sd"][rare].mean() > table["N1_amplitude_sd"][~rare].mean()


@pytest.mark.parametrize("label", [None, "unseen"])
def test_a_trial_without_its_predictor_speaks_for_itself(estimator, label):
    epochs, waves = planted(n_trials=100)
    new = epochs[70:]
    new.metadata = new.metadata.assign(condition=label)
    model = estimator(components=N1, design="condition").fit(epochs[:70])
    table, first = model.apply(new).metadata, new.events[:, 2] == 1
    errors = table["N1_amplitude"] - waves[70:].min(axis=1)
    assert table["N1_amplitude"][first].mean() < table["N1_amplitude"][~first].mean() - 22
    assert np.mean(abs(errors) < 1.96 * table["N1_amplitude_sd"]) > 0.8


def test_missing_predictors_in_the_fit(estimator):
    epochs, waves = planted()
    epochs.metadata = epochs.metadata.mask(
        np.c_[np.arange(80) % 5 == 0] & [True] * epochs.metadata.shape[1]
    )
    trials = estimator(components=N1, design="condition").fit(epochs).apply(epochs)
    assert rms(1e6 * trials.get_data("Cz")[:, 0] - waves) < 4


@both_families
def test_the_coding_of_a_design_changes_nothing(estimator):
    epochs = planted()[0]
    epochs.metadata = epochs.metadata.assign(code=7 - 3.0 * epochs.events[:, 2])
    one, other = (
        estimator(components=N1, design=design).fit(epochs).apply(epochs)
        for design in ("event_id", ["code"])
    )
    assert_same(one, other, 1e-3)


def test_saving_and_new_trials(estimator, tmp_path):
    epochs, waves = planted()
    epochs.metadata = epochs.metadata.assign(rt=np.linspace(0.3, 0.5, 80) ** 2)
    model = estimator(components=N1, design="condition + center(rt)").fit(epochs[:60])
    model.save(tmp_path / "model-mst.h5")
    read = mst.read_model(tmp_path / "model-mst.h5")
    assert_same(trials := read.apply(epochs[60:]), model.apply(epochs[60:]), 0)
    true = waves[60:][trials.events[:, 2] == 1].min(axis=1).mean()
    assert means(trials, "N1_amplitude")[0] == pytest.approx(true, rel=0.1)
    values = {"condition": "a", "rt": 0.2}
    assert_close(read.predict(values).data, model.predict(values).data, 0)
    assert json.loads(trials.info["description"])["design"] == "condition + center(rt)"
    assert "predictors condition + center(rt)" in read.methods_text()


@pytest.mark.slowtest
def test_a_saved_design_can_be_reported(tmp_path):
    epochs = planted()[0]
    epochs.metadata = epochs.metadata.assign(rt=np.linspace(0.3, 0.5, 80) ** 2)
    model = mst.DVCA(components=N1, design="condition + center(rt)").fit(epochs)
    model.save(tmp_path / "model-mst.h5")
    report = mne.Report()
    mst.viz.add_to_report(report, mst.read_model(tmp_path / "model-mst.h5"), epochs)
    assert "".join(report.html).count("<img") >= 5


def test_update_follows_the_design():
    epochs = planted()[0]
    model = mst.KalmanSmoother(components=N1, design="event_id").fit(epochs[:60])
    live = mne.concatenate_epochs([model.update(epochs[i]) for i in range(60, 80)])
    assert_close(means(live, "N1_amplitude"), [-40, 0], 0.2)


@both_families
@pytest.mark.parametrize("amplitude", ["mean", "peak_to_peak"])
def test_without_a_baseline(estimator, amplitude):
    epochs = planted((40, 15))[0].crop(0)
    component = replace(N1, amplitude=amplitude)
    with allowing("no baseline"):
        trials = estimator(components=component, design="event_id").fit(epochs).apply(epochs)
    averages = [epochs[name].average().data for name in "ab"]
    plain = mst.measure_peaks(mne.EpochsArray(averages, epochs.info), component)["N1_amplitude"]
    assert_close(means(trials, "N1_amplitude"), plain, 0.15)


def test_with_contrasts_locks_and_groups():
    epochs = planted((40, 15), n_trials=100)[0]
    rt = np.random.default_rng(0).uniform(0.25, 0.42, 100)
    plant(epochs, "C3", 30 * bump(epochs.times, rt + 0.03, 0.02))
    epochs.metadata = epochs.metadata.assign(rt=rt, block=np.arange(100) // 50)
    press = mst.Component("M", 0, 0.07, polarity="pos", ch_name="C3", lock="rt")
    difference = replace(N1, name="D", contrast=("a", "b"))
    model = mst.DVCA(components=[N1, press, difference], design="condition").fit(epochs)
    trials = model.apply(epochs)
    assert_close(means(trials, "N1_amplitude"), [-40, -15], 0.12)
    assert_close(means(trials, "D_amplitude"), [-25, 0], 0.25)
    assert_close(means(trials, "M_amplitude"), [30, 30], 0.15)
    late = model.predict({"condition": "a", "rt": 0.4}).pick("C3").crop(0.3)
    assert late.get_peak(mode="pos")[1] == pytest.approx(0.43, abs=0.015)
    grouped = mst.dvca(epochs, components=N1, design="condition", by="block")
    assert_close(means(grouped, "N1_amplitude"), [-40, -15], 0.12)


def test_a_study_names_its_loss_once_and_a_design_mends_it():
    subjects = cohort(6, 60, snr=0.8, amplitude_effect=0.8)
    for index, epochs in enumerate(subjects.values()):
        epochs.pick("Pz").metadata = epochs.metadata.assign(patient=index % 2)
    with pytest.warns(RuntimeWarning, match="design='event_id'") as told:
        pooled = mst.Study(mst.SubspaceRegularization(components=P3)).fit(subjects)
    assert len(told) == 1
    # A predictor between subjects is constant in each fit, and does no harm.
    study = mst.Study(mst.SubspaceRegularization(components=P3, design="condition * patient"))
    raw = np.ptp(means(study.fit(subjects), "P3_amplitude_unshrunk"))
    assert (
        np.ptp(means(pooled, "P3_amplitude"))
        < 0.5 * raw
        < 0.65 * np.ptp(means(study, "P3_amplitude"))
    )


def test_event_types_widen_errors_and_the_spread():
    epochs = quiet(200, tmax=0.8).pick("Pz")
    size = 8 + 16 * (epochs.events[:, 2] == 2)
    plant(epochs, "Pz", size[:, None] * bump(epochs.times, 0.5, 0.25))
    model = mst.DVCA(components=replace(P3, amplitude="mean")).fit(epochs)
    with allowing("Pooling"):
        table = model.apply(epochs).metadata
    true = size * bump(np.linspace(P3.tmin, P3.tmax), 0.5, 0.25).mean()
    assert model.summary()["amplitude_spread_high"].item() > true.std()
    assert np.mean(abs(table["P3_amplitude"] - true) < 1.96 * table["P3_amplitude_sd"]) > 0.9


def test_two_maps_at_one_time_are_not_tied_together():
    epochs = quiet(80, tmax=0.5)
    first = np.random.default_rng(0).random(80) < 0.5
    wave = -30 * bump(epochs.times, 0.16, 0.025)
    plant(plant(epochs, "C3", first[:, None] * wave), "C4", ~first[:, None] * wave)
    table = mst.dvca(epochs, components=replace(N1, ch_name="C3")).metadata
    assert table["N1_amplitude"][first].mean() < -24
    assert table["N1_amplitude"][~first].mean() > -8
    assert np.mean(table["N1_quality"][~first] == "ok") < 0.2


@pytest.mark.slowtest
def test_the_mean_at_a_measured_channel_is_not_shrunk(estimator):
    """Negating the noise cancels its part of the average, which leaves the method's own bias."""
    noise, sizes = quiet(40, rng=3), []
    for sign in 1, -1:
        epochs = noise.copy().apply_function(lambda x, sign=sign: sign * x)
        plant(epochs, "Pz", np.tile(4 * bump(epochs.times, 0.4, 0.12), (40, 1)))
        trials = estimator(components=P3).fit(epochs).apply(epochs)
        sizes.append(1e6 * trials.get_data("Pz", tmin=0.38, tmax=0.42).mean())
    assert np.mean(sizes) == pytest.approx(4, rel=0.07)


def test_refusals(epochs):
    with pytest.raises(ValueError, match="design does not apply to variant='published'"):
        mst.DVCA(design="condition", variant="published")
    model = mst.SubspaceRegularization(components=P3, picks="Pz")
    assert model.fit(epochs).predict().comment == "mean"
    with pytest.raises(ValueError, match="has no design"):
        model.predict({"condition": "a"})
    with pytest.raises(ValueError, match="No fitted trial has the value 'c'"):
        replace(model, design="condition").fit(epochs).predict({"condition": "c"})


@pytest.mark.slowtest
def test_conditions_that_peak_at_different_times_each_jitter(estimator):
    held = []
    for seed in range(3):
        epochs, rng = quiet(80, seed, tmax=0.5), np.random.default_rng(seed)
        latency = rng.normal(np.take([0.12, 0.2], epochs.events[:, 2] - 1), 0.008)
        plant(epochs, "Cz", -30 * bump(epochs.times, latency, 0.02)).pick("Cz")
        table = estimator(components=N1, design="event_id").fit(epochs).apply(epochs).metadata
        held.append(abs(table["N1_latency"] - latency) < 1.96 * table["N1_latency_sd"])
    assert np.mean(held) > 0.87


def test_with_little_noise_the_spread_is_that_within_conditions(estimator):
    epochs, waves = planted((40, 10), noise=0.01)
    summary = estimator(components=N1, design="event_id").fit(epochs).summary()
    sizes = pd.Series(waves.min(axis=1)).groupby(epochs.events[:, 2])
    within = np.sqrt(sizes.var().mean())
    assert summary["amplitude_spread"].item() == pytest.approx(within, rel=0.1)


def test_a_design_needs_no_component(estimator):
    epochs, waves = planted()
    trials = estimator(components=[], design="event_id").fit(epochs).apply(epochs)
    assert rms(1e6 * trials.get_data("Cz")[:, 0] - waves) < 3.5
