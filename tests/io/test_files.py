"""Saved models and noise covariances."""

import datetime
import decimal
import json
import os
from dataclasses import replace

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, allowing, assert_same, small

import mne_singletrial as mst
from mne_singletrial._files import container, records

STORED = ROOT / "tests" / "io"


def reopened(model, folder):
    model.save(folder / "model-mst.h5", overwrite=True)
    return mst.read_model(folder / "model-mst.h5")


@pytest.mark.parametrize("by", [None, "event_id"])
def test_a_model_gives_exactly_the_same(make, by, epochs, tmp_path):
    model = make(by=by, picks=slice(1, None)).fit(epochs[:30])
    read = reopened(model, tmp_path)
    with allowing("Pooling"):
        out, expected = read.apply(epochs), model.apply(epochs)
    assert_same(out, expected, 0)
    assert (repr(read), out.info["description"]) == (repr(model), expected.info["description"])
    pd.testing.assert_frame_equal(read.summary(), model.summary(), check_exact=True)


def test_designs_and_metadata(epochs, truth, tmp_path):
    count = np.arange(len(epochs))
    epochs.set_eeg_reference(projection=True).apply_proj()
    epochs.metadata = epochs.metadata.assign(
        rt=np.where(count, 0.3 + count / 200, np.nan),
        hand=pd.Categorical(np.where(count % 3, "right", "left"), ["right", "left"], ordered=True),
        seen=pd.array([None, *(count[1:] % 2 > 0)], "boolean"),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(count, "D"),
        **{"a/b µ": [None, *"x" * 39]},
    )
    n1, p3 = truth.components
    components = [
        replace(n1, template=epochs.average()),
        p3,
        mst.Component("R", 0, 0.1, lock="rt"),
        mst.Component("D", 0.5, 0.7, contrast=("a", ["b"])),
    ]
    model = mst.DVCA(components=components).fit(epochs[2:])
    read = reopened(model, tmp_path)
    assert_same(read.apply(epochs), model.apply(epochs), 0)
    pd.testing.assert_frame_equal(read._results().table, model._results().table)
    pd.testing.assert_frame_equal(
        *(x.regress("P3", "latency", ["hand", "rt"]) for x in (read, model))
    )
    assert read.component_evoked("R").get_montage() == model.component_evoked("R").get_montage()
    read.component_evoked("P3").save(tmp_path / "p3-ave.fif")


def test_study(truth, tmp_path):
    study = mst.Study(mst.DVCA(components=truth.components)).fit(
        {i: small(20, rng=i)[0] for i in range(3)}
    )
    read = reopened(study, tmp_path)
    pd.testing.assert_frame_equal(read.metadata, study.metadata)
    pd.testing.assert_frame_equal(
        *(x.regress("P3", "latency", "condition") for x in (read, study)), check_exact=True
    )


def test_noise_cov(epochs, tmp_path):
    (noise_cov := mst.compute_noise_cov(epochs[:20])).save(tmp_path / "noise-mst.h5")
    read = mst.read_noise_cov(str(tmp_path / "noise-mst.h5"))
    assert repr(read) == repr(noise_cov)
    assert_same(mst.dvca(epochs[20:], read), mst.dvca(epochs[20:], noise_cov), 0)


def pinned_values(path, name):
    """Return what the release that wrote a file gave, from the table ``name`` beside it."""
    table = pd.read_csv(path.with_name(name))
    return table[table["file"] == path.name].dropna(axis=1, how="all")


def pinned_trials(path):
    if path.with_name("trials-epo.fif").exists():
        epochs = mne.read_epochs(path.with_name("trials-epo.fif"))
    else:
        epochs = mne.read_epochs(STORED / "version_1" / "trials-epo.fif")
    days = pd.to_timedelta(np.arange(len(epochs)) % 2, "D")
    epochs.metadata["day"] = pd.Timestamp("2020-01-01") + days
    return epochs


def estimators(model):
    return list(model.models_.values()) if isinstance(model, mst.Study) else [model]


MODELS = [path for path in sorted(STORED.glob("*/*-mst.h5")) if "noise" not in path.name]
each_pinned_model = pytest.mark.parametrize(
    "path", MODELS, ids=lambda path: f"{path.parent.name}/{path.name}"
)


@each_pinned_model
def test_released_models_apply_as_they_did(path, tmp_path):
    model = reopened(mst.read_model(path), tmp_path)
    expected = pinned_values(path, "expected.csv")
    tolerance = 1e-3 if "published" in path.name else 0.5
    for estimator in estimators(model):
        with allowing("Pooling"):
            table = estimator.apply(pinned_trials(path)).metadata
        for key in expected.filter(regex="(latency|amplitude)$"):
            errors = expected[f"{key}_sd"].to_numpy()
            moved = abs(table[key].to_numpy() - expected[key].to_numpy()) / errors
            np.testing.assert_array_equal(np.isnan(moved), np.isnan(errors))
            assert np.nanmax(moved) < tolerance
            assert 0.7 < np.nanmedian(table[f"{key}_sd"] / errors) < 1.4
    assert model.summary()["verdict"].notna().all()


@each_pinned_model
def test_released_models_keep_their_tables(path, tmp_path):
    model = reopened(mst.read_model(path), tmp_path)
    is_exact = path.with_name("stored.csv").exists()
    expected = pinned_values(path, "stored.csv" if is_exact else "expected.csv")
    for estimator in estimators(model):
        table = pd.concat(results.table for results in estimator._all_results()).sort_index()
        for key in expected.filter(regex="(latency|amplitude)$"):
            np.testing.assert_allclose(table[key], expected[key], rtol=1e-12 if is_exact else 1e-4)


@pytest.mark.parametrize("folder", ["version_1", "version_3_options"])
def test_released_noise_covariances_open(folder):
    noise_cov = mst.read_noise_cov(STORED / folder / "noise-mst.h5")
    assert noise_cov.rank == len(noise_cov.ch_names)
    assert noise_cov.temporal("Pz", 5).shape == (5, 5)


def test_format_1_keeps_bins_and_dates():
    model = mst.read_model(STORED / "version_1" / "subspace-by-day-mst.h5")
    table = pd.concat(x._results().table for x in model.groups_.values()).sort_index()
    assert list(table["speed"]) == list(pd.qcut(np.arange(12), 3))
    assert table["lag"][3] == pd.Timedelta(3, "ms")
    assert table["day"][1] == pd.Timestamp("2020-01-02")


def through_a_file(value):
    arrays = records.Arrays()
    return records.decode(records.encode(value, arrays, "x"), arrays.by_name)


SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(allow_nan=False),
    st.text(),
    st.binary(),
    st.dates(),
    st.times(),
    st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2200, 1, 1)).map(pd.Timestamp),
    st.integers(-(10**15), 10**15).map(pd.Timedelta),
    st.integers(0, 99).map(lambda x: pd.Interval(x, x + 0.5, "left")),
    st.integers(0, 99).map(lambda x: pd.Period("2020-01") + x),
    st.integers(-999, 999).map(lambda x: decimal.Decimal(x) / 100),
)
COUNT = pd.Series(np.arange(20))
DAYS = pd.Timestamp("2020-03-20") + pd.to_timedelta(COUNT, "D")
COLUMNS = [
    *(
        COUNT.astype(x)
        for x in (
            "uint8",
            "float32",
            "complex",
            "bool",
            "Int64",
            "Float32",
            "string",
            "category",
            "Sparse[int]",
            "int64[pyarrow]",
            object,
        )
    ),
    *(pd.qcut(x, 3) for x in (COUNT, DAYS, DAYS - DAYS[0])),
    *(pd.qcut(COUNT, 3).astype("interval"), DAYS, DAYS - DAYS[0], DAYS.dt.date, DAYS.dt.time),
    *(DAYS.dt.tz_localize("Europe/Berlin"), DAYS.dt.to_period("M"), DAYS.astype("category")),
    *(COUNT.map(lambda x: (x, "a")), COUNT.map(lambda x: [x]), COUNT.map(lambda x: {"a": x})),
]


@given(st.lists(st.one_of(SCALARS, st.tuples(SCALARS, SCALARS)), max_size=8))
def test_any_label_comes_back_alike(labels):
    again = through_a_file(pd.DataFrame({"x": pd.Series(labels, dtype=object)}))["x"]
    assert [(type(x), x) for x in again] == [(type(x), x) for x in labels]


@pytest.mark.parametrize("column", COLUMNS, ids=lambda x: str(x.dtype))
def test_any_column_comes_back_alike(column):
    for table in (
        pd.DataFrame({("a", 1): column, 2: column[::-1].array}),
        column.where(COUNT != 3).to_frame("x"),
    ):
        pd.testing.assert_frame_equal(through_a_file(table), table, check_column_type=False)


def test_what_cannot_be_kept_is_refused(epochs, tmp_path):
    epochs.metadata = epochs.metadata.assign(thing=object())
    with pytest.raises(TypeError, match="column 'thing' cannot be saved"):
        mst.SubspaceRegularization(picks="Pz").fit(epochs).save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_writing_is_whole_or_not_at_all(epochs, tmp_path, monkeypatch):
    noise_cov, path = mst.compute_noise_cov(epochs), tmp_path / "noise-mst.h5"
    noise_cov.save(path)
    path.chmod(0o600)
    noise_cov.save(path, overwrite=True)
    assert os.name == "nt" or path.stat().st_mode & 0o777 == 0o600
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        noise_cov.save(path)

    def full_disk(descriptor):
        raise OSError("No space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        mst.compute_noise_cov(epochs[:9]).save(path, overwrite=True)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_every_byte_counts(epochs, tmp_path):
    mst.compute_noise_cov(epochs).save(path := tmp_path / "noise-mst.h5")
    whole = path.read_bytes()
    for place in [0, 30, 511, 512, *range(700, len(whole), len(whole) // 20)]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(ValueError, match=r"noise-mst\.h5 .*(damaged|not written by)"):
            mst.read_noise_cov(path)


def test_bad_files(epochs, tmp_path, monkeypatch):
    model = mst.SubspaceRegularization(picks="Pz")
    with pytest.raises(RuntimeError, match="not fitted"):
        model.save(tmp_path / "whole")
    model.fit(epochs).save(tmp_path / "whole")
    for name in "holed", "huge", "linked":  # format 1 has no checksum to stop at
        (tmp_path / name).write_bytes((STORED / "version_1" / "gmm-mst.h5").read_bytes())
        with h5py.File(tmp_path / name, "a") as file:
            del (arrays := file["mne_singletrial/key_arrays"])[key := next(iter(arrays))]
            if name == "huge":
                arrays.create_dataset(key, (10**6, 10**6), float, chunks=True)
            elif name == "linked":
                arrays[key] = h5py.ExternalLink(tmp_path / "whole", "mne_singletrial")
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:5000])
    (tmp_path / "text").write_text("latency,amplitude")
    with h5py.File(tmp_path / "other", "w") as file:
        file["format"] = 1
    mst.compute_noise_cov(epochs).save(tmp_path / "noise")
    with monkeypatch.context() as patch:
        patch.setattr(container, "FORMAT", container.FORMAT + 1)
        model.save(tmp_path / "newer")
    causes = {
        "cut": "cut short",
        "holed": "damaged",
        "huge": "declares far more",
        "linked": "is a link",
        "text": "not written by",
        "other": "not written by",
        "newer": "newer.*Upgrade",
        "noise": "read_noise_cov",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=f"{name} .*{cause}"):
            mst.read_model(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="absent"):
        mst.read_model(tmp_path / "absent")


def test_the_structure_is_strict_json(tmp_path):
    values = [np.nan, -np.inf, complex(np.inf, 1), np.array([np.nan, np.inf, 1], "float32")]
    records.write_record(values, "model", tmp_path / "file", False)
    with h5py.File(tmp_path / "file") as file:
        json.loads(file["mne_singletrial/structure"][()].tobytes(), parse_constant=pytest.fail)
    np.testing.assert_equal(records.read_record("model", tmp_path / "file", list), values)


def test_a_locked_file_is_read(epochs, tmp_path):
    fcntl = pytest.importorskip("fcntl")
    mst.compute_noise_cov(epochs).save(path := tmp_path / "noise-mst.h5")
    with path.open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert mst.read_noise_cov(path).ch_names == epochs.ch_names
