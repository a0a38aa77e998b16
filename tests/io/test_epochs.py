"""The Epochs that users have, where one piece of code prepares them for every method."""

import mne
import numpy as np
import pandas as pd
import pytest
from planted_trials import add_artifact
from support import (
    allowing,
    assert_close,
    assert_found,
    assert_hardly_moved,
    assert_same,
    from_array,
    reread,
    rms,
    samples,
    small,
)

import mne_singletrial as mst


@pytest.mark.parametrize("proj", [True, "delayed", False])
def test_projectors(run_one, epochs, truth, proj, tmp_path):
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info).set_eeg_reference(
        projection=True
    )
    events = np.c_[25 + len(epochs.times) * np.arange(40), np.zeros(40, int), np.ones(40, int)]
    given = mne.Epochs(
        raw, events, tmin=-0.2, tmax=0.8, proj=proj, reject={"eeg": 1.0}, preload=True
    )
    out = run_one(given)
    assert given.proj == (proj is True)
    assert len(out.info["projs"]) == 1
    assert abs(out.get_data().mean(axis=1)).max() < 1e-9 * rms(out.get_data())
    assert_same(reread(out, tmp_path), out)
    assert_found(out, truth.table)


def test_part_of_a_projector(run_one, epochs, truth, tmp_path):
    picks = [component.ch_name for component in truth.components] + ["O2"]
    epochs.set_eeg_reference(projection=True).apply_proj()
    with pytest.warns(RuntimeWarning, match="projector.*removed.*set_eeg_reference"):
        outputs = run_one(epochs, picks=picks), run_one(epochs.copy().pick(picks))
    for out in outputs:
        assert_same(reread(out, tmp_path), out)
        assert_found(out, truth.table)


@pytest.mark.parametrize("factor", [1e-8, 1e6])
def test_scale(run_one, epochs, factor):
    out = run_one(epochs)
    samples(epochs)[:] *= factor
    scaled = run_one(epochs)
    assert_close(scaled.get_data(), factor * out.get_data())
    assert_close(scaled.metadata["P3_latency"], out.metadata["P3_latency"])
    assert_close(scaled.metadata["P3_amplitude_sd"], factor * out.metadata["P3_amplitude_sd"], 1e-5)


def test_mixed_channel_types(run_one, epochs):
    kinds = ["mag"] * 4 + ["grad"] * 4 + ["eeg"] * 4 + ["ref_meg", "stim", "eog", "misc"]
    sizes = np.array([1e-8] * 4 + [1e-6] * 4 + [1] * 8)[:, None]
    components = [mst.Component("P3", 0.24, 0.56, polarity="pos", ch_name="9")]
    outputs = []
    for size in sizes, 1:
        mixed = from_array(size * epochs.get_data(), 125, -0.2, kinds, baseline=(None, 0))
        mixed.info["bads"] = ["1"]
        out = run_one(mixed, components=components)
        untouched = [1, 12, 13, 14, 15]
        np.testing.assert_array_equal(out.get_data(untouched), mixed.get_data(untouched))
        assert (out.get_data() != mixed.get_data()).any(axis=(0, 2)).sum() == 11
        outputs.append(out.get_data() / size)
    assert_close(*outputs)


def test_lazy_epochs(run_one, epochs, truth):
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    raw[0, 3 * 126 + 50] = 1e-2
    onsets = np.r_[25 + 126 * np.arange(40), raw.n_times - 3]
    lazy = mne.Epochs(
        raw, np.c_[onsets, 0 * onsets, 1 + 0 * onsets], tmin=-0.2, tmax=0.8, reject={"eeg": 1e-3}
    )
    out = run_one(lazy, mst.compute_noise_cov(lazy))
    assert len(lazy.events) == 41
    assert not lazy.preload
    assert list(out.selection) == [i for i in range(40) if i != 3]
    assert_found(out, truth.table.drop(3))


def test_rows_stay_aligned(run_one, epochs, truth):
    epochs.metadata = epochs.metadata.assign(number=np.arange(40))
    epochs.set_annotations(mne.Annotations([3.0], [0.5], ["cough"]))
    epochs.drop([0, 7, 8], reason="test")
    out = run_one(epochs)
    pd.testing.assert_frame_equal(out.metadata[["condition", "number"]], epochs.metadata)
    assert (out.drop_log, out.baseline, out.event_id) == (
        epochs.drop_log,
        epochs.baseline,
        epochs.event_id,
    )
    np.testing.assert_array_equal(out.selection, epochs.selection)
    assert list(out.annotations.description) == ["cough"]
    assert_found(out, truth.table.iloc[out.selection])


def test_condition_without_trials(run_one, epochs):
    epochs.drop(epochs.events[:, 2] == 2)
    with pytest.warns(RuntimeWarning, match=r"'b' \(0 trials\)"):
        out = run_one(epochs, by="event_id")
    assert_same(out, run_one(epochs))


def test_small_and_unlabelled_groups(run_one, epochs):
    epochs.metadata = pd.DataFrame({"group": ["few"] * 2 + [None] + ["many"] * 37})
    with pytest.warns(RuntimeWarning, match="'few'|no value of 'group'") as caught:
        out = run_one(epochs, by="group")
    too_few, unlabelled = (str(warning.message) for warning in caught)
    assert "'few'" in too_few
    assert "no value of 'group'" in unlabelled
    assert list(out.metadata["P3_quality"] == "missing") == [True] * 3 + [False] * 37
    assert list(out.metadata["P3_latency"].isna()) == [True] * 3 + [False] * 37


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_dead_channel(run_one, epochs, truth, value):
    name = truth.components[0].ch_name
    samples(epochs)[:, epochs.ch_names.index(name)] = value
    with pytest.warns(RuntimeWarning, match=f"flat or NaN.*{name}"):
        out = run_one(epochs)
    assert set(out.metadata["N1_quality"]) == {"missing"}
    np.testing.assert_array_equal(out.get_data(name), epochs.get_data(name))
    assert_found(out.drop_channels(name), truth.table)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("sample", [3, 70])
def test_one_broken_sample(run_one, epochs, value, sample):
    reference = run_one(epochs)
    samples(epochs)[7, 2, sample] = value
    with pytest.warns(RuntimeWarning, match=f"trial 7 .channel {epochs.ch_names[2]}"):
        out = run_one(epochs)
    assert list(np.flatnonzero(out.metadata["P3_quality"] == "missing")) == [7]
    assert np.isfinite(out.get_data()).all()
    assert_hardly_moved(out, reference, np.arange(40) != 7)


@pytest.mark.parametrize("kind", ["blink", "pop", "spike", "dropout"])
def test_artifacts(run_one, kind):
    epochs, _ = small(100)
    reference = run_one(epochs)
    hit = [4, 50, 90]
    add_artifact(epochs, kind, hit)
    out = run_one(epochs)
    assert list(np.flatnonzero(out.metadata["P3_quality"] == "artifact")) == hit
    assert_hardly_moved(out, reference, ~np.isin(np.arange(100), hit))


def test_stimulation_artifact_in_every_trial(run_one, epochs, variant):
    """The published variants read a wider band, which holds more of it."""
    reference = run_one(epochs, variant=variant)
    samples(epochs)[..., 25:27] += 5e-3 * np.linspace(0.9, 1.1, 40)[:, None, None]
    with pytest.warns(RuntimeWarning, match="artefact in the average from -0.008 to 0.016 s"):
        assert_hardly_moved(run_one(epochs, variant=variant), reference, slice(None))


@pytest.mark.parametrize("tmin", [0.0, -0.024, 0.04])
def test_no_baseline(run_one, epochs, truth, tmin):
    noise_cov, spatial = mst.compute_noise_cov(epochs), mne.compute_covariance(epochs, tmax=0)
    epochs.crop(tmin)
    with pytest.warns(RuntimeWarning, match="no baseline.*trials less their average"):
        assert_found(run_one(epochs), truth.table)
    for given in noise_cov, spatial:
        out = run_one(epochs, given)
        assert_found(out, truth.table)
        assert out.metadata["P3_amplitude"].median() == pytest.approx(
            truth.table["P3_amplitude"].median(), rel=0.3
        )


@pytest.mark.parametrize(
    ("kind", "unit", "factor", "n_channels"),
    [
        ("eeg", "µV", 1e6, 1),
        ("seeg", "mV", 1e3, 3),
        ("ecog", "µV", 1e6, 3),
        ("csd", "mV/m²", 1e3, 3),
        ("mag", "fT", 1e15, 3),
        ("grad", "fT/cm", 1e13, 3),
    ],
)
def test_channel_types_without_a_montage(run_one, epochs, truth, kind, unit, factor, n_channels):
    data = epochs.get_data([truth.components[1].ch_name, "Fz", "O1"][:n_channels])
    out = run_one(from_array(data, 125, -0.2, kind), components=[mst.Component("P3", 0.24, 0.56)])
    assert set(out.metadata["P3_unit"]) == {unit}
    assert out.metadata["P3_amplitude"].median() / factor == pytest.approx(
        1e-6 * truth.table["P3_amplitude"].median(), rel=0.3
    )
    assert_found(out, truth.table)


def test_run_again(run_one, epochs):
    out = run_one(epochs)
    with (
        allowing("fitted away"),
        pytest.warns(RuntimeWarning, match="already hold"),
        pytest.warns(RuntimeWarning, match="Replacing.*P3_latency"),
    ):
        again = run_one(out)
    assert list(again.metadata) == list(out.metadata)


def test_column_already_taken(run_one, epochs):
    epochs.metadata = epochs.metadata.assign(P3_latency=-1.0)
    with pytest.warns(RuntimeWarning, match="Replacing the metadata columns P3_latency"):
        out = run_one(epochs)
    assert (out.metadata["P3_latency"] > 0).all()
    assert (epochs.metadata["P3_latency"] == -1).all()


def test_automatic_components(run_one, epochs):
    table = run_one(epochs, components=None).metadata
    names = [name.removesuffix("_latency") for name in table if name.endswith("_latency")]
    assert [name[0] for name in names] == ["N", "P"]
    assert [int(name[1:]) for name in names] == pytest.approx([100, 385], abs=20)


def test_by_keeps_conditions_apart(run_one):
    epochs, _ = small(80, amplitude_effect=1.0)
    out = run_one(epochs, by="event_id")
    assert_same(out["b"], run_one(epochs["b"]))
    assert_same(run_one(epochs, by="condition"), out)


def test_pooling_ignores_labels(run_one, epochs):
    """Labels may widen the errors, where the event types differ, but they move no estimate."""
    out = run_one(epochs)
    epochs.events[:, 2] = epochs.events[::-1, 2].copy()
    relabelled = run_one(epochs)
    for result in (out, relabelled):
        errors = result.metadata.filter(regex="_sd$").columns
        result.metadata = result.metadata.drop(columns=errors)
    assert_same(relabelled, out, 1e-12)


def test_a_very_high_rate(run_one, variant):
    """The methods never see it, since each variant resamples to its own band."""
    epochs, truth = small(20, sfreq=250)
    epochs.pick([component.ch_name for component in truth.components])
    reference = run_one(epochs, variant=variant)
    out = run_one(epochs.resample(20_000), variant=variant)
    assert np.median(abs(out.metadata["P3_latency"] - reference.metadata["P3_latency"])) < 0.01
    assert_found(out, truth.table, "N1", within=0.008)
