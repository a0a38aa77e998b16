"""Finding and fetching the recordings. Downloads go to a server on loopback."""

import hashlib
import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import mne
import numpy as np
import pooch
import pytest
from scipy import io
from support import recording

from mne_singletrial import datasets


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve a small EEGLAB recording in place of the real one; give the served folder."""
    served = tmp_path / "served"
    served.mkdir()
    np.ones((10, 3), "float32").tofile(served / "eeglab_data.fdt")
    channels = np.array([("Pz",), ("EOG1",), ("EOG2",)], [("labels", "U4")])
    header = {
        "data": "eeglab_data.fdt",
        "nbchan": 3,
        "pnts": 10,
        "trials": 1,
        "srate": 128.0,
        "chanlocs": channels,
        "event": [],
    }
    io.savemat(served / "eeglab_data.set", {"EEG": header})
    hashes = {
        name: hashlib.sha256((served / name).read_bytes()).hexdigest()
        for name in datasets._EEGLAB_FILES
    }
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served)) as http:
        threading.Thread(target=http.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(datasets, "_EEGLAB_URL", f"http://127.0.0.1:{http.server_port}/")
        monkeypatch.setattr(datasets, "_EEGLAB_FILES", hashes)
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / name)
        monkeypatch.setenv("MNE_SINGLETRIAL_DATA", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield served
        http.shutdown()


def test_download_and_cache(server):
    assert datasets.load_eeglab().get_channel_types() == ["eeg", "eog", "eog"]
    shutil.rmtree(server)
    assert datasets.load_eeglab().n_times == 10


def test_wrong_hash(server):
    (server / "eeglab_data.fdt").write_bytes(b"other")
    with pytest.raises(OSError, match="SHA256"):
        datasets.load_eeglab()


def test_unreachable(server, monkeypatch):
    def offline():
        raise ConnectionError("offline")

    shutil.rmtree(server)
    monkeypatch.setattr(mne.datasets.sample, "data_path", offline)
    for load in datasets.load_eeglab, datasets.load_sample:
        with pytest.raises(OSError, match=r"Could not download.*MNE_SINGLETRIAL_DATA"):
            load()


def test_local_eeglab_matches_the_pinned_hashes():
    for name, digest in datasets._EEGLAB_FILES.items():
        assert pooch.file_hash(recording(name)) == digest
    assert datasets.load_eeglab().info["nchan"] == 32


def test_the_excerpt_says_so():
    recording("sample_audvis_24s_raw.fif")
    with pytest.warns(RuntimeWarning, match="24 s excerpt stands in"):
        assert datasets.load_sample().times[-1] < 25


@pytest.fixture
def oddballs():
    return recording("erp_core/P3_data/30_reref_epo.fif").parent


def test_erp_core(oddballs, server, monkeypatch):
    for subject, digest in datasets._ERP_CORE_FILES.items():
        assert pooch.file_hash(oddballs / f"{subject}_reref_epo.fif") == digest
    (server / "P3_data").mkdir()
    shutil.copy(oddballs / "30_reref_epo.fif", server / "P3_data")
    monkeypatch.setattr(datasets, "_ERP_CORE_URL", datasets._EEGLAB_URL)
    epochs = datasets.load_erp_core(30)[30]
    assert set(epochs["rare"].metadata["condition"]) == {"rare"}
    assert 0.2 < epochs.metadata["rt"].median() < 0.5
    with pytest.raises(OSError, match="Could not download erp_core"):
        datasets.load_erp_core([9])
    with pytest.raises(ValueError, match="no ERP CORE subject 7"):
        datasets.load_erp_core(7)


def test_the_study_keeps_the_time_axis_of_erp_core(oddballs):
    epochs = next(iter(datasets.load_erp_core_study("N170").values()))
    whole = datasets.load_erp_core(30)[30]
    assert len(mne.concatenate_epochs([epochs, epochs]).times) == epochs.get_data().shape[2]
    assert epochs.times[:100] == pytest.approx(whole.times[:200:2])
