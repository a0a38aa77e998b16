"""``overlap`` on Epochs as users bring them, and on events that must be refused."""

import mne
import numpy as np
import pytest
from streams import EVENT_ID, P3, PRESS, responses, stream, without_neighbours
from support import (
    allowing,
    assert_close,
    assert_same,
    correlation,
    from_array,
    recording,
    reread,
    rms,
    samples,
    slow,
)

import mne_singletrial as mst

DROPPED = "dropped or ignored"


def corrected(epochs, overlap=True):
    """Give the trials without their neighbours, which are the same for every method."""
    model = mst.SubspaceRegularization(components=P3, overlap=overlap)
    with allowing("Pooling"):
        return without_neighbours(model.fit(epochs), epochs)


def left_over(epochs, overlap=True):
    """Give what is left of the neighbours in trials without noise, as a share of what was there."""
    own = responses(epochs)
    return rms(corrected(epochs, overlap) - own) / rms(epochs.get_data() - own)


def quiet(**options):
    return stream(**{"noise": 1e-9, "vary": 0, "n_events": 90} | options)


def test_the_plain_limit():
    assert left_over(quiet().epochs()) < 0.005


def test_events_without_an_epoch():
    scene = quiet(presses=8e-6)
    assert left_over(scene.epochs(), scene.events) < 0.005
    with pytest.warns(RuntimeWarning, match=DROPPED):
        assert left_over(scene.epochs()) > 0.1


def test_events_in_any_order_and_with_combined_codes():
    scene = quiet(presses=8e-6)
    epochs = scene.epochs().drop([4, 9])
    expected = corrected(epochs, scene.events)
    shuffled = np.random.default_rng(0).permutation(np.r_[scene.events, scene.events[:3]])
    assert_close(corrected(epochs, shuffled.astype(float).tolist()), expected)
    renumbered = mne.epochs.combine_event_ids(epochs, ["rare"], {"target": 7})
    assert_close(corrected(renumbered, scene.events), expected)
    assert_close(corrected(epochs[::-1], scene.events)[::-1], expected)


@pytest.mark.parametrize("preload", [True, False])
def test_rejected_and_lazy_trials(preload):
    scene = quiet()
    for sample in scene.events[[20, 50], 0]:
        scene.raw[0, sample : sample + 1] = 1e-3
    epochs = scene.epochs(reject={"eeg": 2e-4}, preload=preload)
    result = corrected(epochs, scene.events)
    assert len(result) < 88
    assert len(epochs.events) == (len(result) if preload else 90)
    assert_close(result, responses(epochs.load_data()), 0.005)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e-2])
def test_a_broken_trial_does_not_spread(value):
    epochs = stream().epochs()
    expected = corrected(epochs)
    samples(epochs)[30, 2, 40:50] = value
    with allowing("NaN or inf in trial 30"):
        result = corrected(epochs)
    assert_close(np.delete(result, 30, 0), np.delete(expected, 30, 0), 0.1)


def on_another_clock(scene, change):
    """Give Epochs whose rate is not that of their events."""
    with allowing("aliasing"):
        epochs = scene.epochs(decim=3 if change == "decim" else 1)
        if change in ("decimate", "rebuild"):
            epochs.decimate(4)
    if change.endswith("sample"):
        epochs.resample(128 if change == "resample" else 500)
    if change == "rebuild":  # it forgets the events' rate, which only the shared samples then show
        options = {"event_id": EVENT_ID, "metadata": epochs.metadata, "baseline": epochs.baseline}
        data = epochs.get_data()
        epochs = mne.EpochsArray(data, epochs.info, epochs.events, epochs.tmin, **options)
    return epochs


@pytest.mark.parametrize("saved", [False, slow(True)])
@pytest.mark.parametrize("change", ["decim", "decimate", "resample", "upsample", "rebuild"])
def test_events_on_another_clock(change, saved, tmp_path):
    scene = quiet(sfreq=300.0, presses=8e-6)
    epochs = on_another_clock(scene, change)
    own = responses(epochs)  # saving can move the times
    epochs = reread(epochs, tmp_path) if saved else epochs
    tolerance = 0.1 if saved and change == "resample" else 0.05  # its baseline moves by a sample
    # Another rate leaves a tiny offset in the baseline, and there is even less noise.
    with allowing("not baseline-corrected"):
        result = corrected(epochs, scene.events)
    assert rms(result - own) < tolerance * rms(epochs.get_data() - own)
    assert epochs.annotations is None or not len(epochs.annotations)


@pytest.mark.parametrize("saved", [False, slow(True)])
@pytest.mark.parametrize("change", ["decim", "decimate", "resample", "upsample"])
def test_the_clock_of_trials_that_share_no_samples(change, saved, tmp_path):
    """Only the rate that the Epochs remember can place these events."""
    options = {"sfreq": 300.0, "intervals": (1.5, 2)}
    scene = quiet(presses=8e-6, **options)
    own = on_another_clock(quiet(**options), change).get_data()
    epochs = on_another_clock(scene, change)
    epochs = reread(epochs, tmp_path) if saved else epochs
    with allowing("not baseline-corrected"):
        result = corrected(epochs, scene.events)
    assert rms(result - own) < 0.02 * rms(epochs.get_data() - own)


def test_joined_runs():
    runs = [quiet(rng=seed, n_events=50, presses=8e-6) for seed in (0, 1)]
    epochs = mne.concatenate_epochs([run.epochs() for run in runs])
    events = [run.events for run in runs]
    assert left_over(epochs, events) < 0.005
    assert left_over(epochs, np.vstack(events)) < 0.005
    assert left_over(epochs, np.vstack([events[0], events[1] + [50_000, 0, 0]])) < 0.005
    with pytest.raises(ValueError, match="a list with the array of each run"):
        corrected(epochs, events[0])
    with pytest.raises(ValueError, match="3 arrays of events in overlap do not fit"):
        corrected(epochs, [*events, events[0]])


def test_runs_that_were_joined_without_an_offset():
    runs = [quiet(rng=seed, n_events=50) for seed in (0, 1)]
    first, second = (run.epochs() for run in runs)
    while np.isin(second.events[:, 0], first.events[:, 0]).any():  # which MNE refuses
        second.events[:, 0] += 1
    with allowing("chronologically"):
        epochs = mne.concatenate_epochs([first, second], add_offset=False)
    assert left_over(epochs) < 0.005


def test_joined_runs_and_conditions_without_other_events():
    runs = [quiet(rng=seed, n_events=50) for seed in (0, 1)]
    assert left_over(mne.concatenate_epochs([run.epochs() for run in runs])) < 0.005
    whole = runs[0].epochs()
    with allowing("chronologically"):
        by_condition = mne.concatenate_epochs([whole["rare"], whole["frequent"]])
    assert left_over(by_condition, runs[0].events) < 0.005


@pytest.mark.parametrize(
    "kind", ["no baseline", "cropped baseline", "wrapped", "filtered", "average"]
)
def test_other_preprocessing(kind):
    scene = quiet()
    epochs = scene.epochs(baseline=None if kind == "no baseline" else (None, 0))
    own = responses(epochs)
    if kind == "cropped baseline":
        epochs, own = epochs.crop(-0.05), own[..., 15:]
    elif kind == "wrapped":  # the samples have a baseline, but the Epochs do not say so
        epochs = mne.EpochsArray(epochs.get_data(), epochs.info, epochs.events, epochs.tmin)
    elif kind == "filtered":
        epochs.filter(None, 30)
    elif kind == "average":
        epochs.set_eeg_reference(projection=True)
        own -= own.mean(axis=1, keepdims=True)
    with allowing("no baseline to speak of"):
        assert_close(corrected(epochs), own, 0.02)


def test_channels_that_are_not_picked_come_back_unchanged():
    epochs = stream().epochs()
    epochs.info["bads"] = ["C3"]
    before = epochs.get_data()
    with allowing("design=", "Pooling"):
        output = mst.subspace_regularization(epochs, components=P3, overlap=True)
    assert np.array_equal(output.get_data(["C3"])[:, 0], before[:, 1])
    assert np.array_equal(epochs.get_data(), before)


def test_the_scale_does_not_matter():
    epochs = stream().epochs()
    expected = corrected(epochs)
    samples(epochs)[:] *= -1e-8
    assert_close(corrected(epochs), -1e-8 * expected, 1e-5)


@pytest.mark.parametrize("names", [["square"], ["square", "rt"]])
def test_against_linear_regression_raw(names):
    """They differ in slow waves: MNE's has no prior or offsets, and also reads between epochs."""
    raw = mne.io.read_raw_eeglab(recording("eeglab_data.set"), preload=True).filter(1, 30)
    events, event_id = mne.events_from_annotations(raw)
    evokeds = mne.stats.linear_regression_raw(raw, events, event_id, -0.2, 0.8)
    epochs = mne.Epochs(raw, events, {x: event_id[x] for x in names}, -0.2, 0.8, preload=True)
    result = corrected(epochs, events)
    for name in names:
        expected = evokeds[name].apply_baseline().data
        ours = result[epochs.events[:, 2] == event_id[name]].mean(axis=0)
        assert correlation(ours, expected) > 0.95
        assert rms(ours - expected) < 0.6 * rms(epochs[name].average().data - expected)


# Refusals.


@pytest.mark.parametrize(
    ("overlap", "error", "message"),
    [
        ("rt", TypeError, "overlap must be True.*not str"),
        (1, TypeError, "not int"),
        (np.arange(10), TypeError, r"shape \(10,\)"),
        (np.zeros((0, 3)), ValueError, "holds no events"),
        (np.full((5, 3), 0.5), ValueError, "samples, not seconds"),
        (np.full((5, 3), np.nan), ValueError, "whole numbers"),
        ({"s1": True}, TypeError, "for a Study"),
    ],
)
def test_other_things_than_events(overlap, error, message):
    with pytest.raises(error, match=message):
        mst.dvca(stream(20).epochs(), components=P3, overlap=overlap)


def test_events_of_another_recording_or_clock():
    scene = stream()
    for events in stream(rng=1).events, scene.events + np.array([7, 0, 0]), scene.events[::2]:
        with pytest.raises(ValueError, match="lack the events of trial"):
            corrected(scene.epochs(), events)


@pytest.mark.parametrize("spacing", [1, 45, 1000])
def test_made_up_events(spacing):
    epochs = stream().epochs()
    events = np.c_[spacing * np.arange(len(epochs)), epochs.events[:, 1:]]
    made_up = mne.EpochsArray(epochs.get_data(), epochs.info, events, epochs.tmin)
    with pytest.raises(ValueError, match=r"events do not fit the data.*Made-up events"):
        corrected(made_up)
    mst.SubspaceRegularization(components=P3).fit(made_up)  # without the option, silently


def test_real_events_on_trials_that_do_not_overlap():
    scene = stream()
    epochs = scene.epochs()
    samples(epochs)[:] = np.random.default_rng(0).permutation(epochs.get_data())
    with pytest.raises(ValueError, match=r"should overlap by their events.*\(trials 0 and 1"):
        corrected(epochs, scene.events)


def test_a_few_wrong_events_are_named():
    epochs = stream().epochs()
    epochs.events[40, 0] += 8
    with pytest.warns(RuntimeWarning, match=r"2 of 119 pairs.*39 and 40, 40 and 41"):
        corrected(epochs)


def test_nothing_overlaps():
    epochs = stream(40, intervals=(1.2, 1.5)).epochs()
    with pytest.warns(RuntimeWarning, match="overlap takes nothing out"):
        output = mst.dvca(epochs, components=P3, overlap=True)
    assert_same(output, mst.dvca(epochs, components=P3))


@pytest.mark.parametrize("intervals", [(0.4, 0.4), (0.39, 0.41)])
def test_a_fixed_pace_leaves_the_common_overlap(intervals):
    epochs = quiet(intervals=intervals, n_events=240).epochs()
    with pytest.warns(RuntimeWarning, match=r"vary too little.*'frequent', 'rare'"):
        result = corrected(epochs)
    assert_close(result.mean(axis=0), epochs.get_data().mean(axis=0))
    # What differs between the trials is determined, and is right.
    own = responses(epochs)
    assert_close(result - result.mean(axis=0), own - own.mean(axis=0), 0.01)


@pytest.mark.parametrize("interval", [0.25, 0.5, 0.8])
def test_the_ends_of_a_short_run_do_not_separate_its_responses(interval):
    epochs = stream(30, (interval, interval)).epochs()
    with pytest.warns(RuntimeWarning, match="vary too little"):
        assert_close(corrected(epochs).mean(axis=0), epochs.get_data().mean(axis=0))


def test_a_press_at_a_fixed_delay_stays():
    scene = stream(60, intervals=(1.5, 2))
    presses = scene.events[scene.events[:, 2] == 1] * [1, 0, PRESS] + [30, 0, 0]
    with pytest.warns(RuntimeWarning, match="vary too little.*trials of 'rare'\\."):
        result = corrected(scene.epochs(), np.r_[scene.events, presses])
    assert_close(result, scene.epochs().get_data())


def test_too_many_event_types():
    events = np.c_[40 * np.arange(200), np.zeros(200, int), np.arange(200) + 1]
    noise = np.random.default_rng(0).standard_normal(9000)
    data = noise[events[:, :1] + np.arange(100)][:, None]
    with pytest.raises(ValueError, match=r"200 mean responses.*Merge event types"):
        mst.dvca(from_array(data, 100.0, -0.2, events=events), overlap=True)
