"""With ``overlap``, everything that follows a fit is of each trial's own response."""

import json
from dataclasses import replace

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from streams import P3, PRESS, SIZES, responses, stream, without_neighbours
from support import (
    FAMILIES,
    allowing,
    assert_close,
    assert_same,
    correlation,
    decibels,
    recording,
    rms,
    run_tutorial,
    samples,
)

import mne_singletrial as mst

pytestmark = pytest.mark.filterwarnings("ignore:.*Pooling has shrunk")
OVERLAPS = "neighbouring events overlap"


@pytest.fixture(scope="module")
def scene():
    return stream(presses=6e-6)


@pytest.fixture
def epochs(scene):
    return scene.epochs()


@pytest.fixture(scope="module")
def model(scene):
    return mst.DVCA(components=P3, overlap=scene.events).fit(scene.epochs())


def amplitude_error(output):
    return output.metadata["P3_amplitude"] - 1e6 * output.metadata["size"]


@pytest.mark.parametrize("function", FAMILIES)
def test_each_trial_gets_its_own_response(function, variant, scene, epochs):
    """The neighbours are taken out before a method sees the trials."""
    options = {"components": P3, "variant": variant}
    own = responses(epochs)
    output = function(epochs, overlap=scene.events, **options)
    alone = function(scene.alone(), **options)
    with allowing(OVERLAPS):
        plain = function(epochs, **options)
    ours, ideal, before = (decibels(x.get_data(), own) for x in (output, alone, plain))
    assert ours > ideal - 3
    assert ours > before + 1
    assert abs((output.metadata["P3_amplitude"] - alone.metadata["P3_amplitude"]).mean()) < 1


def test_columns_and_their_errors(model, epochs):
    output = model.apply(epochs)
    table = output.metadata
    assert correlation(table["P3_latency"], table["peak"]) > 0.7
    assert np.mean(abs(table["P3_latency"] - table["peak"]) < 1.96 * table["P3_latency_sd"]) > 0.85
    assert np.mean(abs(amplitude_error(output)) < 1.96 * table["P3_amplitude_sd"]) > 0.8
    z = (table["P3_amplitude_unshrunk"] - 1e6 * table["size"]) / table["P3_amplitude_unshrunk_se"]
    assert 0.7 < rms(z) < 1.3


@pytest.mark.slowtest
def test_errors_allow_for_the_error_of_the_mean_responses():
    """With little jitter, that error is most of the whole, and all trials share it."""
    z = []
    for seed in range(8):
        epochs = stream(90, (0.33, 0.47), noise=3e-6, vary=0, rng=seed).epochs()
        output = mst.subspace_regularization(epochs, components=P3, overlap=True, design="event_id")
        z.append(amplitude_error(output) / output.metadata["P3_amplitude_sd"])
    assert 0.5 < rms(z) < 1.4


def test_the_neighbours_own_variation_is_taken_out():
    scene = stream(noise=5e-7)
    steady = stream(noise=5e-7, vary=0)
    epochs = scene.epochs()
    model = mst.SubspaceRegularization(components=P3, overlap=True).fit(epochs)
    left = without_neighbours(model, epochs) - scene.alone().get_data()
    # What even the true mean responses would leave.
    neighbours = epochs.get_data() - scene.alone().get_data()
    mean_neighbours = steady.epochs().get_data() - steady.alone().get_data()
    assert rms(left) < 0.5 * rms(neighbours - mean_neighbours)


def test_apply_repeats_the_fit_on_any_of_its_trials(model, scene, epochs):
    whole = mst.dvca(epochs, components=P3, overlap=scene.events)
    assert_same(model.apply(epochs), whole)
    assert_same(model.apply(epochs["rare"]), whole["rare"], 1e-3)
    assert_same(model.apply(epochs, overlap=scene.events), whole)


def test_apply_to_another_recording(model):
    other = stream(presses=6e-6, rng=1)
    epochs = other.epochs()
    output = model.apply(epochs, overlap=other.events)
    assert decibels(output.get_data(), responses(epochs)) > 12
    with pytest.raises(ValueError, match="lack the events"):
        model.apply(epochs)

    # Types are known by their names, and one that is new is named.
    renumbered = other.events.copy()
    renumbered[:, 2] = np.where(renumbered[:, 2] == PRESS, PRESS, 3 - renumbered[:, 2])
    swapped = replace(other, events=renumbered).epochs(event_id={"rare": 2, "frequent": 1})
    assert_close(model.apply(swapped, overlap=renumbered).get_data(), output.get_data())
    renumbered[renumbered[:, 2] == PRESS, 2] = 77
    with pytest.warns(RuntimeWarning, match="no event of type 77"):
        model.apply(swapped, overlap=renumbered)


def test_apply_to_held_out_trials(scene, epochs):
    model = mst.SubspaceRegularization(components=P3, overlap=scene.events).fit(epochs[:80])
    assert decibels(model.apply(epochs[80:]).get_data(), responses(epochs[80:])) > 8


def test_apply_needs_a_fit_with_overlap(scene):
    model = mst.SubspaceRegularization(components=P3).fit(scene.alone())
    with pytest.raises(ValueError, match="fitted without overlap"):
        model.apply(scene.epochs(), overlap=True)


def test_residuals_are_the_ongoing_activity(model, scene, epochs):
    noise = scene.epochs(scene.noise).get_data()
    assert correlation(model.residuals(epochs).get_data(), noise) > 0.85
    assert model.residual_variance(epochs).mean() == pytest.approx(noise.var(), rel=0.25)


def test_component_epochs(model, epochs):
    heights = model.component_epochs(epochs, "P3").get_data("Pz")[:, 0].max(axis=1)
    assert rms(heights - epochs.metadata["size"]) < 2e-6


def test_by(scene, epochs):
    model = mst.SubspaceRegularization(components=P3, overlap=scene.events, by="event_id")
    output = model.fit(epochs).apply(epochs)
    assert decibels(output.get_data(), responses(epochs)) > 11
    assert_same(model.groups_["rare"].apply(epochs["rare"]), output["rare"])


def test_the_design_gives_the_neighbours_their_responses():
    scene = stream(noise=1e-8, vary=0, slope=4e-6, presses=6e-6)
    epochs = scene.epochs().drop([30])
    options = {"components": P3, "overlap": scene.events}
    model = mst.SubspaceRegularization(design="event_id + load", **options).fit(epochs)
    far = abs(np.arange(len(epochs)) - 30) > 4  # from the event whose load is unknown
    assert_close(without_neighbours(model, epochs)[far], responses(epochs)[far], 0.03)
    evoked = model.predict({"event_id": "frequent", "load": 1.0})
    assert evoked.get_data("Pz").max() == pytest.approx(SIZES[2] + 4e-6, rel=0.03)


def test_a_type_that_the_design_cannot_code_has_its_own_response():
    epochs = stream(noise=1e-8, vary=0).epochs()
    epochs.metadata = epochs.metadata.assign(
        rt=epochs.metadata["rt"].where(epochs.events[:, 2] == 1)
    )
    model = mst.SubspaceRegularization(components=P3, overlap=True, design="rt").fit(epochs)
    assert_close(without_neighbours(model, epochs), responses(epochs), 0.01)


def test_a_press_makes_no_effect_of_reaction_time():
    scene = stream(200, (1.2, 1.5), vary=0.3, presses=12e-6)
    epochs = scene.epochs(event_id={"rare": 1})
    late = {"late": abs(epochs.metadata["rt"].to_numpy() - 0.35)}
    assert mst.DVCA(components=P3).fit(epochs).regress("P3", "amplitude", late)["p"].item() < 1e-4
    model = mst.DVCA(components=P3, overlap=scene.events).fit(epochs)
    assert model.regress("P3", "amplitude", late)["p"].item() > 0.05


@pytest.mark.slowtest
def test_regress_allows_for_a_press_that_only_one_condition_has():
    z = []
    for seed in range(10):
        scene = stream(90, (1.2, 1.5), vary=0, presses=8e-6, rng=seed)
        model = mst.SubspaceRegularization(components=P3, overlap=scene.events).fit(scene.epochs())
        row = model.regress("P3", "amplitude", "event_id").iloc[0]
        z.append((row["estimate"] - 1e6 * (SIZES[1] - SIZES[2])) / row["se"])
    assert 0.5 < rms(z) < 1.4


def test_a_contrast(scene, epochs):
    difference = replace(P3, contrast=("rare", "frequent"))
    model = mst.DVCA(components=difference, overlap=scene.events).fit(epochs)
    row = model.regress("P3", "amplitude", "event_id").iloc[0]
    assert row["ci_low"] < 1e6 * (SIZES[1] - SIZES[2]) < row["ci_high"]
    assert row["p"] < 1e-4


@pytest.fixture(scope="module")
def locked(scene):
    """The press is a component here, so it is not among the events."""
    epochs = scene.epochs()
    stimuli = scene.events[scene.events[:, 2] != PRESS]
    pressed = np.isin(
        epochs.events[:, 0] + np.round(100 * epochs.metadata["rt"]), scene.events[:, 0]
    )
    epochs.metadata = epochs.metadata.assign(
        rt=epochs.metadata["rt"].where(pressed & (epochs.events[:, 2] == 1))
    )
    motor = mst.Component("motor", -0.07, 0.13, polarity="neg", ch_name="C3", lock="rt")
    with allowing("did not converge"):  # which has a test of its own
        model = mst.DVCA(components=[P3, motor], overlap=stimuli).fit(epochs)
    return model, model.apply(epochs).metadata


def test_a_lock_keeps_a_trials_own_press(locked):
    _, table = locked
    assert table["motor_latency"].mean() == pytest.approx(0.03, abs=0.02)
    assert table["motor_amplitude"].mean() == pytest.approx(-6, abs=2)
    assert (table["motor_amplitude_sd"].dropna() < 3).all()


def test_a_fit_with_a_lock_converges(locked):
    model, _ = locked
    assert model.converged_


def test_update(scene, epochs):
    model = mst.KalmanSmoother(components=P3, overlap=scene.events).fit(epochs[:90])
    outputs = [model.update(epochs[i]).get_data() for i in range(90, 105)]
    outputs.append(model.update(epochs[105:], overlap=scene.events).get_data())
    assert decibels(np.concatenate(outputs), responses(epochs[90:])) > 7


def test_update_says_that_true_does_not_know_the_other_events():
    epochs = stream().epochs()
    model = mst.KalmanSmoother(components=P3, overlap=True).fit(epochs[:100])
    with pytest.warns(RuntimeWarning, match=r"update\(epochs, overlap=events\)"):
        model.update(epochs[100])


def fit_as_given(epochs, noise_cov, **options):
    estimator = mst.SubspaceRegularization(components=P3, refine_noise=False, **options)
    return estimator.fit(epochs, noise_cov)


@pytest.fixture(scope="module")
def corrected(model, scene):
    """The trials without their neighbours, as Epochs that need no ``overlap``."""
    epochs = scene.alone()
    samples(epochs)[:] = without_neighbours(model, scene.epochs())
    return epochs


@pytest.mark.parametrize("kind", ["ours", "earlier", "mne", "diagonal"])
def test_a_noise_cov_from_the_same_baselines_is_freed(kind, scene, epochs, corrected):
    def compute(epochs):
        if kind in ("ours", "earlier"):
            return mst.compute_noise_cov(epochs, tmax=0.0 if kind == "ours" else -0.04)
        with allowing("Too few samples"):
            covariance = mne.compute_covariance(epochs, tmax=0)
        return covariance.as_diag() if kind == "diagonal" else covariance

    def variance(noise_cov):
        return noise_cov.data[4] if kind == "diagonal" else noise_cov.data[4, 4]

    given = compute(epochs)
    freed = compute(corrected)
    true = compute(scene.epochs(scene.noise))
    before = variance(given)
    model = fit_as_given(epochs, given, overlap=scene.events)
    assert variance(given) == before > 2 * variance(true)
    assert variance(freed) == pytest.approx(variance(true), rel=0.2)
    expected = fit_as_given(corrected, freed).apply(corrected)
    assert_close(model.apply(epochs).get_data(), expected.get_data(), 1e-3)


def test_other_noise_covs_are_used_as_given(scene, epochs, corrected):
    other = stream(rng=5)
    rest = other.epochs(other.noise)
    for noise_cov in mst.compute_noise_cov(rest), mne.compute_covariance(rest, tmax=0):
        found = fit_as_given(epochs, noise_cov, overlap=scene.events).apply(epochs)
        expected = fit_as_given(corrected, noise_cov).apply(corrected)
        assert_close(found.get_data(), expected.get_data())
    resampled = mst.compute_noise_cov(epochs.copy().resample(200))
    with pytest.warns(RuntimeWarning, match="cannot be freed"):
        mst.subspace_regularization(epochs, resampled, components=P3, overlap=scene.events)


def test_a_fit_uses_the_freed_noise_cov(scene, epochs):
    options = {"components": P3, "overlap": scene.events, "refine_noise": False}
    given = mst.subspace_regularization(epochs, mst.compute_noise_cov(epochs), **options)
    assert_same(given, mst.subspace_regularization(epochs, **options))


def test_components_are_found_in_the_corrected_trials(tmp_path):
    epochs = stream().epochs()
    found = mst.SubspaceRegularization(overlap=True).fit(epochs)
    assert [(x.name, x.ch_name) for x in found.components_] == [("N120", "Fz"), ("P380", "Pz")]

    # The errors of the mean responses are kept at those channels, and at no others.
    named = mst.SubspaceRegularization(components=found.components_, overlap=True).fit(epochs)
    assert_same(found.apply(epochs), named.apply(epochs))
    found.save(tmp_path / "found-mst.h5")
    named.save(tmp_path / "named-mst.h5")
    sizes = [path.stat().st_size for path in tmp_path.iterdir()]
    assert max(sizes) < 1.05 * min(sizes)


def test_plots_show_the_corrected_trials(model, scene, epochs):
    figure = mst.viz.plot_trials(model, epochs, trials=[7], show=False)
    drawn = figure.axes[0].lines[0].get_ydata()
    alone, raw = (1e6 * x.get_data("Pz")[7, 0] for x in (scene.alone(), epochs))
    assert rms(drawn - alone) < 0.5 * rms(raw - alone)
    report = mne.Report()
    mst.viz.add_to_report(report, model, epochs)
    assert len(report) > 5
    plt.close("all")


def test_methods_text_and_settings(model, scene, epochs):
    assert "one for each event type, came from least squares" in model.methods_text()
    settings = json.loads(model.apply(epochs).info["description"])
    assert settings["overlap"] == f"array of shape {scene.events.shape}"
    assert "neighbouring" not in mst.DVCA(components=P3).fit(scene.alone()).methods_text()


@pytest.mark.parametrize("options", [{}, {"by": "event_id"}, {"design": "event_id + load"}])
def test_saved_files(options, scene, epochs, tmp_path):
    model = mst.SubspaceRegularization(components=P3, overlap=scene.events, **options)
    model.fit(epochs[:100]).save(tmp_path / "model-mst.h5")
    again = mst.read_model(tmp_path / "model-mst.h5")
    for some in epochs[:100], epochs[100:]:
        assert_same(again.apply(some), model.apply(some), 1e-12)
    assert again.methods_text() == model.methods_text()


def test_a_study(tmp_path):
    scenes = {f"s{seed}": stream(90, presses=6e-6, rng=seed) for seed in range(4)}
    subjects = {label: scene.epochs() for label, scene in scenes.items()}
    subjects["s0"].save(tmp_path / "s0-epo.fif")
    subjects["s0"] = tmp_path / "s0-epo.fif"
    events = {label: scene.events for label, scene in scenes.items()}
    unnamed = replace(P3, ch_name=None)
    study = mst.Study(mst.SubspaceRegularization(components=unnamed, overlap=events)).fit(subjects)
    assert study.components_[0].ch_name == "Pz"
    row = study.regress("P3", "amplitude", "event_id").iloc[0]
    assert row["estimate"] == pytest.approx(6, abs=0.8)
    assert "neighbouring events" in study.methods_text()
    alone = mst.subspace_regularization(subjects["s1"], components=P3, overlap=events["s1"])
    study.save(tmp_path / "study-mst.h5")
    assert_same(
        mst.read_model(tmp_path / "study-mst.h5").models_["s1"].apply(subjects["s1"]), alone
    )

    with pytest.raises(ValueError, match="each subject's own events"):
        mst.Study(mst.DVCA(components=P3, overlap=events["s1"])).fit(subjects)
    with pytest.raises(ValueError, match="no events for subject 's0'"):
        mst.Study(mst.DVCA(components=P3, overlap={"s1": True})).fit(subjects)


def test_a_study_takes_true_and_warns_without_it():
    subjects = [stream(rng=seed).epochs() for seed in range(3)]
    study = mst.Study(mst.SubspaceRegularization(components=P3, overlap=True)).fit(subjects)
    assert abs(amplitude_error(study).mean()) < 1
    with pytest.warns(RuntimeWarning, match=OVERLAPS):
        mst.Study(mst.SubspaceRegularization(components=P3)).fit(subjects)


@pytest.mark.slowtest
def test_what_the_tutorial_says():
    recording("eeglab_data.set")
    found = run_tutorial("plot_overlap.py")
    assert OVERLAPS in str(found["caught"][0].message)
    assert max(found["scores"]["Uncorrected"]) < 0.6
    assert found["scores"]["Corrected"] == pytest.approx((1, 0.95), abs=0.08)
    before, after = (x.metadata for x in found["fits"].values())
    assert 0.6 < after["P3_amplitude"].mean() / before["P3_amplitude"].mean() < 1
    assert after["P3_amplitude_sd"].median() > before["P3_amplitude_sd"].median()
    assert found["relations"]["Without them"] < found["relations"]["With the presses"] - 0.15


# Without the option.


@pytest.mark.parametrize("sfreq", [100, 64])
def test_overlap_that_matters_gets_a_warning(sfreq):
    epochs = stream().epochs().resample(sfreq)
    with pytest.warns(RuntimeWarning, match=f"{OVERLAPS}.*amplitude of P3.*overlap=True"):
        mst.subspace_regularization(epochs, components=P3)


def test_overlap_at_a_fixed_pace_gets_a_warning():
    with pytest.warns(RuntimeWarning, match=f"{OVERLAPS}.*vary too little"):
        mst.subspace_regularization(stream(intervals=(0.4, 0.4)).epochs(), components=P3)


@pytest.mark.slowtest
@pytest.mark.parametrize("intervals", [(0.8, 1.0), (0.85, 0.85), (1.2, 1.5)])
def test_overlap_that_does_not_matter_gets_none(intervals, recwarn):
    for seed in range(3):
        mst.SubspaceRegularization(components=P3).fit(stream(60, intervals, rng=seed).epochs())
    assert not recwarn
