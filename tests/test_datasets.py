"""Finding and fetching the recordings. Downloads go to a server on loopback."""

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
    """Send every download to a folder on loopback, with an empty cache; give that folder."""
    served = tmp_path / "served"
    served.mkdir()
    download = pooch.HTTPDownloader.__call__
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served)) as http:

        def from_loopback(self, url, *arguments, **options):
            *_, folder, name = url.split("/")
            url = f"http://127.0.0.1:{http.server_port}/{folder}/{name}"
            return download(self, url, *arguments, **options)

        threading.Thread(target=http.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(pooch.HTTPDownloader, "__call__", from_loopback)
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / name)
        monkeypatch.setenv("MNE_SINGLETRIAL_DATA", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield served
        http.shutdown()


@pytest.fixture
def stand_in(server):
    """Serve a small EEGLAB recording in place of the real one; give its folder."""
    folder = server / "sample_data"
    folder.mkdir()
    np.ones((10, 3), "float32").tofile(folder / "eeglab_data.fdt")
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
    io.savemat(folder / "eeglab_data.set", {"EEG": header})
    return folder


def test_download_and_cache(stand_in, monkeypatch):
    hashes = {path.name: pooch.file_hash(path) for path in stand_in.iterdir()}
    create = pooch.create

    def trusting_the_stand_in(*arguments, **options):
        return create(*arguments, **options | {"registry": hashes})

    monkeypatch.setattr(pooch, "create", trusting_the_stand_in)
    assert datasets.load_eeglab().get_channel_types() == ["eeg", "eog", "eog"]
    shutil.rmtree(stand_in)
    assert datasets.load_eeglab().n_times == 10


@pytest.mark.usefixtures("stand_in")
def test_wrong_hash():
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


@pytest.fixture
def eeglab_files():
    return [recording("eeglab_data.set"), recording("eeglab_data.fdt")]


def test_local_eeglab():
    recording("eeglab_data.set")
    assert datasets.load_eeglab().info["nchan"] == 32


def test_both_eeglab_files_have_a_pinned_hash(eeglab_files, server):
    header, data = eeglab_files
    folder = server / "sample_data"
    folder.mkdir()
    shutil.copyfile(header, folder / header.name)
    (folder / data.name).write_bytes(b"other")
    with pytest.raises(OSError, match=r"SHA256.*eeglab_data\.fdt"):
        datasets.load_eeglab()
    shutil.copyfile(data, folder / data.name)
    assert datasets.load_eeglab().info["nchan"] == 32


def test_the_excerpt_says_so():
    recording("sample_audvis_24s_raw.fif")
    with pytest.warns(RuntimeWarning, match="24 s excerpt stands in"):
        assert datasets.load_sample().times[-1] < 25


@pytest.fixture
def oddballs():
    return recording("erp_core/P3_data/30_reref_epo.fif").parent


def test_erp_core(oddballs, server):
    with pytest.raises(OSError, match="Could not download erp_core"):
        datasets.load_erp_core([9])
    with pytest.raises(ValueError, match="no ERP CORE subject 7"):
        datasets.load_erp_core(7)

    # Each download is checked against its pinned hash.
    shutil.copytree(oddballs, server / "P3_data")
    subjects = datasets.load_erp_core()
    assert list(subjects) == [6, 9, 10, 30, 35, 40]
    assert set(subjects[30]["rare"].metadata["condition"]) == {"rare"}
    assert 0.2 < subjects[30].metadata["rt"].median() < 0.5


def test_the_study_keeps_the_time_axis_of_erp_core(oddballs):
    epochs = next(iter(datasets.load_erp_core_study("N170").values()))
    whole = datasets.load_erp_core(30)[30]
    assert len(mne.concatenate_epochs([epochs, epochs]).times) == epochs.get_data().shape[2]
    assert epochs.times[:100] == pytest.approx(whole.times[:200:2])
