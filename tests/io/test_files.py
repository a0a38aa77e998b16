"""Saved models and noise covariances."""

from dataclasses import replace

import h5io
import h5py
import mne
import numpy as np
import pandas as pd
import pytest
from support import ROOT, allowing, assert_same, small

import mne_singletrial as mst
from mne_singletrial._io import files

STORED = ROOT / "tests" / "io" / "version_1"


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
    pd.testing.assert_frame_equal(read._pooled().metadata, model._pooled().metadata)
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


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.glob("*-mst.h5")))
def test_version_1_still_opens(name):
    if name.startswith("noise"):
        assert mst.read_noise_cov(STORED / name).rank == 2
        return
    model, epochs = mst.read_model(STORED / name), mne.read_epochs(STORED / "trials-epo.fif")
    expected = pd.read_csv(STORED / "expected.csv").query("file == @name").dropna(axis=1)
    for label, own in getattr(model, "models_", {None: model}).items():
        table = own.apply(epochs).metadata
        np.testing.assert_allclose(
            table[expected.columns[1:]], expected.iloc[:, 1:], rtol=1e-4, err_msg=label or ""
        )


def test_writing_is_whole_or_not_at_all(epochs, tmp_path, monkeypatch):
    noise_cov, path = mst.compute_noise_cov(epochs), tmp_path / "noise-mst.h5"
    noise_cov.save(path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        noise_cov.save(path)

    def full_disk(name, *args, **kwargs):
        (tmp_path / name).write_bytes(b"half")
        raise OSError("No space left")

    monkeypatch.setattr(h5io, "write_hdf5", full_disk)
    with pytest.raises(OSError, match="No space"):
        noise_cov.save(path, overwrite=True)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_bad_files(epochs, tmp_path, monkeypatch):
    model = mst.SubspaceRegularization(picks="Pz")
    with pytest.raises(RuntimeError, match="not fitted"):
        model.save(tmp_path / "whole")
    model.fit(epochs).save(tmp_path / "whole")
    model.save(tmp_path / "holed")
    with h5py.File(tmp_path / "holed", "a") as file:
        del (arrays := file["mne_singletrial/key_arrays"])[next(iter(arrays))]
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:5000])
    (tmp_path / "text").write_text("latency,amplitude")
    h5io.write_hdf5(str(tmp_path / "other"), {"format": 1})
    mst.compute_noise_cov(epochs).save(tmp_path / "noise")
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT", 2)
        model.save(tmp_path / "newer")
    causes = {
        "cut": "cut short",
        "holed": "damaged",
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
