"""Every method and variant gives the right answer on the Epochs that users have."""

import mne
import numpy as np
import pandas as pd
import pytest
from support import (
    allowing,
    assert_close,
    assert_same,
    correlation,
    from_array,
    reread,
    rms,
    samples,
    small,
)

import mne_singletrial as mst

VALUES = ["latency", "latency_sd", "amplitude", "amplitude_sd"]


def assert_found(out, table, name="P3", within=0.02):
    """The latencies are near the true ones, and finite wherever they are not flagged."""
    assert np.isfinite(out.get_data("data")).all()
    assert np.isfinite(out.metadata[[f"{name}_{key}" for key in VALUES]]).all(axis=None)
    assert (
        abs(np.median(out.metadata[f"{name}_latency"].to_numpy() - table[f"{name}_latency"]))
        < within
    )
    assert (out.metadata[f"{name}_quality"] == "ok").mean() > 0.6


def hardly_moved(out, reference, rows):
    """Most values move by less than a quarter of their SD, and so do the waveforms."""
    for key in "P3_latency", "P3_amplitude":
        moves = (out.metadata[key] - reference.metadata[key]) / reference.metadata[f"{key}_sd"]
        assert np.median(abs(moves.to_numpy()[rows])) < 0.25
    assert correlation(out.get_data()[rows], reference.get_data()[rows]) > 0.95


def test_columns_and_values(run, epochs, truth):
    out = run(epochs)
    keys = [*VALUES, "unit", "channel", "quality", "amplitude_unshrunk", "amplitude_unshrunk_se"]
    assert list(out.metadata) == ["condition"] + [f"{n}_{k}" for n in ("N1", "P3") for k in keys]
    assert set(out.metadata["P3_unit"]) == {"µV"}
    assert set(out.metadata["P3_channel"]) == {truth.components[1].ch_name}
    assert out.metadata["P3_amplitude"].median() == pytest.approx(
        truth.table["P3_amplitude"].median(), rel=0.3
    )
    assert out.metadata["N1_amplitude"].median() < 0
    assert_found(out, truth.table)
    assert correlation(out.average().data, epochs.average().data) > 0.85


def test_interpolated_rereferenced_and_saved(run, epochs, tmp_path):
    epochs.info["bads"] = ["Fp1", "O2"]
    epochs.interpolate_bads(origin=(0, 0, 0.04)).set_eeg_reference()
    saved = reread(epochs, tmp_path)
    assert mst.compute_noise_cov(epochs).rank == mst.compute_noise_cov(saved).rank == 13
    out = run(epochs)
    assert_same(run(saved), out, 1e-3)
    assert np.linalg.matrix_rank(np.hstack(out.get_data()), rtol=1e-6) <= 13


@pytest.mark.parametrize("proj", [True, "delayed", False])
def test_projectors(run, epochs, truth, proj, tmp_path):
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info).set_eeg_reference(
        projection=True
    )
    events = np.c_[25 + len(epochs.times) * np.arange(40), np.zeros(40, int), np.ones(40, int)]
    given = mne.Epochs(
        raw, events, tmin=-0.2, tmax=0.8, proj=proj, reject={"eeg": 1.0}, preload=True
    )
    out = run(given)
    assert given.proj == (proj is True)
    assert len(out.info["projs"]) == 1
    assert abs(out.get_data().mean(axis=1)).max() < 1e-9 * rms(out.get_data())
    assert_same(reread(out, tmp_path), out)
    assert_found(out, truth.table)


def test_part_of_a_projector(run, epochs, truth, tmp_path):
    picks = [component.ch_name for component in truth.components] + ["O2"]
    epochs.set_eeg_reference(projection=True).apply_proj()
    with pytest.warns(RuntimeWarning, match="projector.*removed.*set_eeg_reference"):
        outputs = run(epochs, picks=picks), run(epochs.copy().pick(picks))
    for out in outputs:
        assert_same(reread(out, tmp_path), out)
        assert_found(out, truth.table)


@pytest.mark.parametrize("factor", [1e-8, 1e6])
def test_scale(run, epochs, factor):
    out = run(epochs)
    samples(epochs)[:] *= factor
    scaled = run(epochs)
    assert_close(scaled.get_data(), factor * out.get_data())
    assert_close(scaled.metadata["P3_latency"], out.metadata["P3_latency"])
    assert_close(scaled.metadata["P3_amplitude_sd"], factor * out.metadata["P3_amplitude_sd"], 1e-5)


def test_mixed_channel_types(run, epochs):
    kinds = ["mag"] * 4 + ["grad"] * 4 + ["eeg"] * 4 + ["ref_meg", "stim", "eog", "misc"]
    sizes = np.array([1e-8] * 4 + [1e-6] * 4 + [1] * 8)[:, None]
    components = [mst.Component("P3", 0.24, 0.56, polarity="pos", ch_name="9")]
    outputs = []
    for size in sizes, 1:
        mixed = from_array(size * epochs.get_data(), 125, -0.2, kinds, baseline=(None, 0))
        mixed.info["bads"] = ["1"]
        out = run(mixed, components=components)
        untouched = [1, 12, 13, 14, 15]
        np.testing.assert_array_equal(out.get_data(untouched), mixed.get_data(untouched))
        assert (out.get_data() != mixed.get_data()).any(axis=(0, 2)).sum() == 11
        outputs.append(out.get_data() / size)
    assert_close(*outputs)


def test_lazy_epochs(run, epochs, truth):
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    raw[0, 3 * 126 + 50] = 1e-2
    onsets = np.r_[25 + 126 * np.arange(40), raw.n_times - 3]
    lazy = mne.Epochs(
        raw, np.c_[onsets, 0 * onsets, 1 + 0 * onsets], tmin=-0.2, tmax=0.8, reject={"eeg": 1e-3}
    )
    out = run(lazy, mst.compute_noise_cov(lazy))
    assert len(lazy.events) == 41
    assert not lazy.preload
    assert list(out.selection) == [i for i in range(40) if i != 3]
    assert_found(out, truth.table.drop(3))


def test_rows_stay_aligned(run, epochs, truth):
    epochs.metadata = epochs.metadata.assign(number=np.arange(40))
    epochs.set_annotations(mne.Annotations([3.0], [0.5], ["cough"]))
    epochs.drop([0, 7, 8], reason="test")
    out = run(epochs)
    pd.testing.assert_frame_equal(out.metadata[["condition", "number"]], epochs.metadata)
    assert (out.drop_log, out.baseline, out.event_id) == (
        epochs.drop_log,
        epochs.baseline,
        epochs.event_id,
    )
    np.testing.assert_array_equal(out.selection, epochs.selection)
    assert list(out.annotations.description) == ["cough"]
    assert_found(out, truth.table.iloc[out.selection])


def test_condition_without_trials(run, epochs):
    epochs.drop(epochs.events[:, 2] == 2)
    with pytest.warns(RuntimeWarning, match=r"'b' \(0 trials\)"):
        out = run(epochs, by="event_id")
    assert_same(out, run(epochs))


def test_small_and_unlabelled_groups(run, epochs):
    epochs.metadata = pd.DataFrame({"group": ["few"] * 2 + [None] + ["many"] * 37})
    with pytest.warns(RuntimeWarning, match="'few'|no value of 'group'") as caught:
        out = run(epochs, by="group")
    assert len(caught) == 2
    assert list(out.metadata["P3_quality"] == "missing") == [True] * 3 + [False] * 37
    assert list(out.metadata["P3_latency"].isna()) == [True] * 3 + [False] * 37


def test_flat_trial(run, epochs):
    reference = run(epochs)
    samples(epochs)[5] = 0
    with pytest.warns(RuntimeWarning, match="Trial 5 is flat"):
        out = run(epochs)
    assert out.metadata["P3_quality"][5] == "missing"
    assert out.metadata.loc[5, [f"P3_{key}" for key in VALUES]].isna().all()
    hardly_moved(out, reference, np.arange(40) != 5)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_dead_channel(run, epochs, truth, value):
    name = truth.components[0].ch_name
    samples(epochs)[:, epochs.ch_names.index(name)] = value
    with pytest.warns(RuntimeWarning, match=f"flat or NaN.*{name}"):
        out = run(epochs)
    assert set(out.metadata["N1_quality"]) == {"missing"}
    np.testing.assert_array_equal(out.get_data(name), epochs.get_data(name))
    assert_found(out.drop_channels(name), truth.table)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("sample", [3, 70])
def test_one_broken_sample(run, epochs, value, sample):
    reference = run(epochs)
    samples(epochs)[7, 2, sample] = value
    with pytest.warns(RuntimeWarning, match=f"trial 7 .channel {epochs.ch_names[2]}"):
        out = run(epochs)
    assert list(np.flatnonzero(out.metadata["P3_quality"] == "missing")) == [7]
    assert np.isfinite(out.get_data()).all()
    hardly_moved(out, reference, np.arange(40) != 7)


@pytest.mark.parametrize("kind", ["blink", "pop", "spike", "dropout"])
def test_artifacts(run, kind):
    epochs, _ = small(100)
    reference, times, hit = run(epochs), epochs.times, [4, 50, 90]
    if kind == "blink":
        samples(epochs)[hit] += 3e-4 * np.outer(
            np.linspace(1, 0, 16), np.exp(-(((times - 0.35) / 0.08) ** 2))
        )
    elif kind == "pop":
        samples(epochs)[hit, 3] += 1e-3 * (times > -0.1)
    elif kind == "spike":
        samples(epochs)[hit, :, 26] += 1.0
    else:
        samples(epochs)[hit, 3] = 0
    out = run(epochs)
    assert list(np.flatnonzero(out.metadata["P3_quality"] == "artifact")) == hit
    hardly_moved(out, reference, ~np.isin(np.arange(100), hit))


def test_stimulation_artifact_in_every_trial(run, epochs):
    reference = run(epochs)
    samples(epochs)[..., 25:27] += 5e-3 * np.linspace(0.9, 1.1, 40)[:, None, None]
    with pytest.warns(RuntimeWarning, match="artefact in the average from -0.008 to 0.016 s"):
        hardly_moved(run(epochs), reference, slice(None))


@pytest.mark.parametrize("shift", [0.0, -0.6])
def test_peak_outside_the_window(run, shift):
    epochs, truth = small(names=["P2"], jitter=0.003, snr=8)
    noise_cov = mst.compute_noise_cov(epochs)
    window = np.array([0.096, 0.168]) + shift
    component = mst.Component("P2", *window, polarity="pos", ch_name=truth.components[0].ch_name)
    table = run(epochs.shift_time(shift), noise_cov, components=[component]).metadata
    assert table["P2_latency"].between(window[0] - 1e-9, window[1] + 1e-9).all()
    assert (table["P2_quality"] == "edge").mean() >= 0.8


def test_pure_noise(run):
    with allowing("did not converge"):
        table = run(small(snr=0)[0]).metadata
    assert not (table[["N1_quality", "P3_quality"]] == "ok").any(axis=None)


def test_trials_without_a_response(run):
    epochs, truth = small(80, snr=5)
    absent = np.arange(80) % 3 == 0
    samples(epochs)[absent] -= truth.signal.get_data()[absent]
    with allowing("did not converge"):
        ok = run(epochs).metadata["P3_quality"] == "ok"
    assert ok[absent].mean() < 0.15
    assert ok[~absent].mean() > 0.75


@pytest.mark.parametrize("tmin", [0.0, -0.024, 0.04])
def test_no_baseline(run, epochs, truth, tmin):
    noise_cov, spatial = mst.compute_noise_cov(epochs), mne.compute_covariance(epochs, tmax=0)
    epochs.crop(tmin)
    with pytest.warns(RuntimeWarning, match="no baseline.*trials less their average"):
        assert_found(run(epochs), truth.table)
    for given in noise_cov, spatial:
        out = run(epochs, given)
        assert_found(out, truth.table)
        assert out.metadata["P3_amplitude"].median() == pytest.approx(
            truth.table["P3_amplitude"].median(), rel=0.3
        )


@pytest.mark.parametrize("sfreq", [50, 1000, 20000])
def test_rates(run, sfreq):
    epochs, truth = small(20, sfreq=250)
    epochs.pick([component.ch_name for component in truth.components])
    reference = run(epochs)
    out = run(epochs.resample(sfreq))
    assert np.median(abs(out.metadata["P3_latency"] - reference.metadata["P3_latency"])) < 0.01
    assert_found(out, truth.table, "N1", within=0.008)


def test_filtered(run, epochs, truth):
    out = run(epochs.filter(None, 20))
    assert_found(out, truth.table)


def test_not_baseline_corrected(run, epochs, variant):
    offsets = 1e-2 * np.random.default_rng(0).normal(size=(40, 16, 1))
    raw = mne.EpochsArray(
        epochs.get_data() + offsets,
        epochs.info,
        epochs.events,
        epochs.tmin,
        metadata=epochs.metadata,
    )
    with pytest.warns(RuntimeWarning, match="not baseline-corrected"):
        table = run(raw).metadata
    corrected = run(epochs).metadata
    added = table["P3_amplitude_unshrunk"] - corrected["P3_amplitude_unshrunk"]
    assert_close(added, 1e6 * offsets[:, epochs.ch_names.index("Pz"), 0], 1e-3)
    if variant == "adaptive":  # the papers' equations do not ignore an offset
        assert_close(table["P3_latency"], corrected["P3_latency"], 0.01)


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
def test_channel_types_without_a_montage(run, epochs, truth, kind, unit, factor, n_channels):
    data = epochs.get_data([truth.components[1].ch_name, "Fz", "O1"][:n_channels])
    out = run(from_array(data, 125, -0.2, kind), components=[mst.Component("P3", 0.24, 0.56)])
    assert set(out.metadata["P3_unit"]) == {unit}
    assert out.metadata["P3_amplitude"].median() / factor == pytest.approx(
        1e-6 * truth.table["P3_amplitude"].median(), rel=0.3
    )
    assert_found(out, truth.table)


@pytest.mark.parametrize(("n_trials", "montage"), [(10, "biosemi128"), (5, "biosemi16")])
def test_more_channels_than_trials(run, n_trials, montage):
    epochs, truth = small(n_trials, montage=montage)
    assert_found(run(epochs, components=truth.components), truth.table, "N1")


def test_ten_thousand_trials(function):
    noise = from_array(1e-5 * np.random.default_rng(0).normal(size=(10_000, 2, 50)), 62.5, -0.192)
    epochs, truth = mst.simulate_epochs(background=noise, names=["P3"], snr=2)
    assert_found(function(epochs, components=truth.components), truth.table)


def test_epoch_ends_inside_the_component(run, epochs, truth):
    with pytest.warns(RuntimeWarning, match="covers only 0.24 to 0.44 s"):
        assert_found(run(epochs.crop(tmax=0.44)), truth.table)


def test_overlapping_windows(run, epochs, truth):
    components = [
        mst.Component(c.name, *window, polarity=c.polarity, ch_name=c.ch_name)
        for c, window in zip(truth.components, [(0.04, 0.3), (0.12, 0.6)], strict=True)
    ]
    out = run(epochs, components=components)
    assert_found(out, truth.table, "N1")
    assert_found(out, truth.table, "P3")


def test_response_locked(run, epochs, truth):
    noise_cov, rt = mst.compute_noise_cov(epochs), truth.table["P3_latency"] + 0.1
    locked = mst.align_epochs(epochs, rt, to=0).crop(-0.3)
    component = mst.Component(
        "P3", -0.25, 0.05, polarity="pos", ch_name=truth.components[1].ch_name
    )
    assert_found(
        run(locked, noise_cov, components=[component]),
        pd.DataFrame({"P3_latency": np.full(40, -0.1)}),
    )


def test_run_again(run, epochs):
    out = run(epochs)
    with (
        allowing("did not converge", "fitted away"),
        pytest.warns(RuntimeWarning, match="already hold|Replacing.*P3_latency") as caught,
    ):
        again = run(out)
    assert len(caught) >= 2
    assert list(again.metadata) == list(out.metadata)


def test_column_already_taken(run, epochs):
    epochs.metadata = epochs.metadata.assign(P3_latency=-1.0)
    with pytest.warns(RuntimeWarning, match="Replacing the metadata columns P3_latency"):
        out = run(epochs)
    assert (out.metadata["P3_latency"] > 0).all()
    assert (epochs.metadata["P3_latency"] == -1).all()


def test_automatic_components(run, epochs):
    table = run(epochs, components=None).metadata
    names = [name.removesuffix("_latency") for name in table if name.endswith("_latency")]
    assert [name[0] for name in names] == ["N", "P"]
    assert [int(name[1:]) for name in names] == pytest.approx([100, 385], abs=20)


def test_averaged_channels(run, epochs, truth):
    names = [truth.components[1].ch_name, "P3", "P4"]
    out = run(epochs, components=[mst.Component("P3", 0.24, 0.56, ch_name=names)])
    assert set(out.metadata["P3_channel"][0].split("+")) == set(names)
    height = 1e6 * truth.signal.get_data(names).mean(axis=1).max(axis=1)
    assert out.metadata["P3_amplitude"].median() == pytest.approx(np.median(height), rel=0.3)


def test_by_keeps_conditions_apart(run):
    epochs, _ = small(80, amplitude_effect=1.0)
    out = run(epochs, by="event_id")
    assert_same(out["b"], run(epochs["b"]))
    assert_same(run(epochs, by="condition"), out)


def test_pooling_ignores_labels(run, epochs):
    """Labels may widen the errors, where the event types differ, but they move no estimate."""
    out = run(epochs)
    epochs.events[:, 2] = epochs.events[::-1, 2].copy()
    relabelled = run(epochs)
    for result in (out, relabelled):
        errors = result.metadata.filter(regex="_sd$").columns
        result.metadata = result.metadata.drop(columns=errors)
    assert_same(relabelled, out, 1e-12)


def test_pooling_warns_when_it_shrinks_a_difference(function):
    epochs, truth = small(600, snr=0.5, names=["P3"], amplitude_effect=1.4)
    with pytest.warns(RuntimeWarning, match="shrunk a clear difference.*design='event_id'"):
        function(epochs, components=truth.components, picks=truth.components[0].ch_name)
