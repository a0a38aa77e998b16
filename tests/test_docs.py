"""The README's example and the tutorials run."""

import re
import shutil
from functools import partial

import mne
import pytest
from support import ROOT, allowing, recording, run_tutorial


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_readme_example():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    exec(code, variables := {})
    assert variables["trials"].metadata["P3_latency"].between(0.24, 0.56).all()


def test_quick_start(tmp_path, capsys):
    run_tutorial("plot_1_quick_start.py")
    assert "P3_latency_sd" in capsys.readouterr().out
    assert (tmp_path / "quick_start.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", sorted(p.name for p in ROOT.glob("tutorials/plot_[2-5]*.py")))
def test_with_the_sample_dataset_in_its_usual_place(name, tmp_path, monkeypatch):
    folder = tmp_path / "MNE-sample-data" / "MEG" / "sample"
    folder.mkdir(parents=True)
    shutil.copy(recording("sample_audvis_24s_raw.fif"), folder / "sample_audvis_raw.fif")
    for variable in "MNE_DATA", "MNE_DATASETS_SAMPLE_PATH", "MNE_SINGLETRIAL_DATA":
        monkeypatch.setenv(variable, str(tmp_path))
    offline = partial(mne.datasets.sample.data_path, download=False, update_path=False)
    monkeypatch.setattr(mne.datasets.sample, "data_path", offline)
    with allowing("Pooling"):
        variables = run_tutorial(name)
    assert variables["raw"].filenames[0].parent == folder


def test_reaction_time():
    recording("eeglab_data.set")
    assert run_tutorial("plot_6_reaction_time.py")["effects"]["ci_low"]["rt"] > 0


@pytest.mark.parametrize("name", ["plot_7_difference.py", "plot_8_study.py"])
def test_oddball(name):
    recording("erp_core/P3_data/30_reref_epo.fif")
    with allowing("not told apart"):
        assert run_tutorial(name)["effects"]["estimate"]["condition[rare]"] > 0


def test_live():
    recording("eeglab_data.set")
    assert len(run_tutorial("plot_9_live.py")["live"]) == 50


def test_when_not_to_trust():
    with allowing("Pooling"):
        effect = run_tutorial("plot_when_not_to_trust.py")["effect"]
    assert effect["ci_low"] < 30 < effect["ci_high"]
