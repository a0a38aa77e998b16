"""The README's example and the tutorials run."""

import re
import shutil
from functools import partial

import mne
import numpy as np
import pytest
from support import ROOT, allowing, recording, run_tutorial, small

import mne_singletrial as mst

CALLS = re.findall(r"``(Component\(.*?\))``", (ROOT / "doc" / "components.rst").read_text("utf-8"))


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
    shutil.copy(recording("mep_ID01.mat"), tmp_path)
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


def test_differences():
    recording("erp_core/N2pc_data/12_reref_epo.fif")
    found = run_tutorial("plot_7_difference.py")
    assert found["effects"]["ci_low"]["condition[rare]"] > 0
    assert found["trials"].metadata["N2pc_amplitude_unshrunk"].mean() < 0


def test_study():
    recording("erp_core/cohort/erpcore_N400_test.csv")
    with allowing("not told apart"):
        found = run_tutorial("plot_8_study.py")
    assert found["size"]["ci_low"] < np.diff(found["means"]).mean() < found["size"]["ci_high"] < 0
    assert found["lead"]["ci_low"] < -11 < found["lead"]["ci_high"] < 0


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.split('"')[1])
def test_the_table_of_components(call):
    assert len(CALLS) == 9
    component = eval(f"mst.{call}")
    epochs = small(60, montage="biosemi64", sfreq=250, tmin=-0.3)[0]
    names = {"standard": 1, "deviant": 2, "frequent": 1, "rare": 2, "related": 1, "unrelated": 2}
    epochs.event_id = {name: names[name] for name in component.contrast or ("standard", "deviant")}
    epochs.metadata = epochs.metadata.assign(rt=np.linspace(0.4, 0.6, 60))
    epochs.rename_channels({"Iz": "FDI"})
    if "/" in component.ch_name:
        epochs = mst.lateralize(epochs, "standard", "deviant")
    with allowing("no (onset|area) latency", "Pooling"):
        table = mst.dvca(epochs, components=component).metadata
    assert table[f"{component.name}_amplitude"].notna().all()


def test_live():
    recording("eeglab_data.set")
    assert len(run_tutorial("plot_9_live.py")["live"]) == 50


def test_when_not_to_trust():
    with allowing("Pooling"):
        found = run_tutorial("plot_when_not_to_trust.py")
    assert found["effect"]["ci_low"] < 30 < found["effect"]["ci_high"]
    assert found["steady"]["latency_spread_low"]["P3"] == 0
