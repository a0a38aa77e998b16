"""The README, the manual's tables and the tutorials run, and show what their text says."""

import re
import runpy
import shutil
from functools import partial

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from support import ROOT, allowing, assert_follows, recording, run_tutorial, small

import mne_singletrial as mst


def page(name):
    return (ROOT / name).read_text("utf-8")


CALLS = re.findall(r"``(Component\(.*?\))``", page("doc/components.rst"))
DESIGNS = re.findall(r'\* - ``(["\[].*)``', page("doc/design.rst"))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run_on_sample(tmp_path, monkeypatch):
    """Run a tutorial with the excerpt in the place where MNE keeps the whole recording."""
    folder = tmp_path / "MNE-sample-data" / "MEG" / "sample"
    folder.mkdir(parents=True)
    shutil.copy(recording("sample_audvis_24s_raw.fif"), folder / "sample_audvis_raw.fif")
    shutil.copy(recording("mep_ID01.mat"), tmp_path)
    for variable in "MNE_DATA", "MNE_DATASETS_SAMPLE_PATH", "MNE_SINGLETRIAL_DATA":
        monkeypatch.setenv(variable, str(tmp_path))
    offline = partial(mne.datasets.sample.data_path, download=False, update_path=False)
    monkeypatch.setattr(mne.datasets.sample, "data_path", offline)

    def run(name):
        found = run_tutorial(name)
        assert found["raw"].filenames[0].parent == folder
        return found

    return run


def window_mean(trials, component):
    """Return the mean over trials and over a component's window, at its channel, in SI units."""
    return trials.get_data(component.ch_name, tmin=component.tmin, tmax=component.tmax).mean()


def holds(effect, value):
    return effect["ci_low"] < value < effect["ci_high"]


# The README and the manual.


def test_readme_example():
    (code,) = re.findall(r"```python\n(.*?)```", page("README.md"), re.S)
    exec(code, variables := {})
    latencies = variables["trials"].metadata["P3_latency"]
    assert latencies.between(0.24, 0.6).all()
    assert_follows(latencies, variables["truth"].table["P3_latency"], 0.5)


def test_readme_links_every_page_of_the_guide():
    links = set(re.findall(r"\]\((?!https)(.*?)\)", page("README.md")))
    pages = re.findall(r"^   (\w+)$", page("doc/guide.rst"), re.M)
    assert len(pages) > 10
    assert {f"doc/{name}.rst" for name in pages} <= links
    assert all((ROOT / link).exists() for link in links)


@pytest.mark.slowtest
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


@pytest.mark.parametrize("design", DESIGNS)
def test_the_table_of_designs(design):
    assert len(DESIGNS) == 6
    epochs, truth = small(60)
    rng = np.random.default_rng(0)
    epochs.metadata = epochs.metadata.assign(
        rt=rng.uniform(0.3, 0.6, 60),
        side=rng.choice(["left", "right"], 60),
        load=rng.choice([1, 2, 4], 60),
        interval=rng.uniform(1, 2, 60),
    )
    component = truth.components[-1]
    table = mst.dvca(epochs, components=component, design=eval(design)).metadata
    assert_follows(table["P3_amplitude"], truth.table["P3_amplitude"], 0.5)


def test_the_picture_of_shrinkage():
    runpy.run_path(str(ROOT / "doc" / "figures.py"))["shrinkage"]()
    kept = []
    for ax in plt.gcf().axes:
        a, b = (line.get_ydata() for line in ax.get_legend_handles_labels()[0])
        alone, estimated = b - a
        kept.append(estimated / alone)
    plt.close("all")
    assert kept[0] < 0.6
    assert kept[1] == pytest.approx(1, abs=0.15)


# The tutorials. Those on overlap and on the papers are tested with their subjects.


def test_quick_start(tmp_path):
    found = run_tutorial("plot_1_quick_start.py")
    assert (tmp_path / "quick_start.png").stat().st_size > 10_000
    assert found["errors"]["dVCA"] < 0.5 * found["errors"]["Raw peaks"]
    assert holds(found["effects"].iloc[0], 0.04)
    assert found["effects"]["p"].iloc[0] < 0.001


@pytest.mark.slowtest
def test_a_whole_experiment(run_on_sample):
    found = run_on_sample("plot_2_sample_dataset.py")
    epochs, trials = (found[name][found["clean"]] for name in ("epochs", "trials"))
    for component, own, other in (
        (found["n100m"], "tone", "visual"),
        (found["visual"], "visual", "tone"),
    ):
        size = abs(window_mean(epochs[own], component))
        for name in found["event_id"]:
            raw, estimated = (window_mean(x[name], component) for x in (epochs, trials))
            assert abs(estimated - raw) < 0.25 * size
        amplitude, quality = (f"{component.name}_{key}" for key in ("amplitude", "quality"))
        with_it, without = trials[own].metadata, trials[other].metadata
        assert abs(without[amplitude].mean()) < 0.3 * abs(with_it[amplitude].mean())
        assert (with_it[quality] == "ok").mean() > 0.9
        assert (without[quality] != "ok").all()
    assert found["effects"]["ci_high"]["checkerboard"] < 0

    # The N100m is largest at the side of the head, and the visual response behind it.
    places = {}
    for name, time in found["peaks"].items():
        evoked = found["model"].predict({"event_id": name}).pick("grad")
        largest = abs(evoked.data[:, evoked.time_as_index(time)[0]]).argmax()
        places[name] = evoked.info["chs"][largest]["loc"][:3]
    for side in "left", "right":
        tone, visual = places[f"tone/{side}"], places[f"visual/{side}"]
        assert abs(tone[0]) > 0.08
        assert visual[1] < min(tone[1], -0.03)


@pytest.mark.slowtest
def test_four_methods(run_on_sample):
    found = run_on_sample("plot_3_four_methods.py")
    n100m = found["n100m"]
    differences = [
        window_mean(trials["tone"], n100m) - window_mean(trials["checkerboard"], n100m)
        for trials in found["results"].values()
    ]
    np.testing.assert_allclose(differences[1:], differences[0], rtol=0.25)
    assert found["shares"]["checkerboard"] < 0.2
    assert 0.5 < found["shares"]["tone"] < 1


@pytest.mark.slowtest
def test_habituation(run_on_sample):
    found = run_on_sample("plot_4_habituation.py")
    for column, true in found["truth"].table.items():
        assert (found["smoothed"].metadata[column] - true).std() < 0.35 * true.std()
    assert found["alone"].std() > found["trials"].metadata["N100m_amplitude"].std()
    assert np.isfinite(found["trend"].loc["minutes"]).all()


@pytest.mark.slowtest
def test_components(run_on_sample):
    found = run_on_sample("plot_5_components.py")
    assert (found["model"].summary()["n_ok"] > 0).all()
    np.testing.assert_allclose(found["estimated"], found["measured"], rtol=0.05, atol=20)


@pytest.mark.slowtest
def test_reaction_time():
    recording("eeglab_data.set")
    recording("erp_core/N2pc_data/12_reref_epo.fif")
    found = run_tutorial("plot_6_reaction_time.py")
    assert found["correlations"]["dVCA"] > found["correlations"]["Raw peaks"] + 0.2
    assert found["effects"]["ci_low"]["rt"] > 0
    assert found["both"].summary()["amplitude"]["press"] < 0
    assert holds(found["both"].regress("P3", "latency", "condition + rt").loc["rt"], 0)
    table = found["trials"].metadata
    assert (table["press_quality"] == "missing").any()
    assert (table["P3_quality"] != "missing").all()


@pytest.mark.slowtest
def test_differences():
    recording("erp_core/N2pc_data/12_reref_epo.fif")
    found = run_tutorial("plot_7_difference.py")
    raw, estimated = (window_mean(wave, found["p3"]) for wave in found["oddball"].values())
    assert estimated / raw == pytest.approx(1, abs=0.15)
    assert found["effects"]["ci_low"]["condition[rare]"] > 0
    assert found["separations"]["Contrast"] > found["separations"]["Window mean"]
    means = found["table"].groupby("condition")["P3_amplitude"].mean()
    assert means["rare"] > means["frequent"]
    shrunk, unshrunk = (values for _, values in found["sizes"].items())
    assert unshrunk.mean() < 0
    assert shrunk.mean() == pytest.approx(unshrunk.mean(), rel=0.15)
    assert shrunk.sem() < 0.5 * unshrunk.sem()


@pytest.mark.slowtest
def test_study():
    recording("erp_core/cohort/erpcore_N400_test.csv")
    found = run_tutorial("plot_8_study.py")
    size, lead = found["size"], found["lead"]
    assert size["estimate"] == pytest.approx(np.mean(found["differences"]), rel=0.1)
    assert size["ci_high"] < 0
    assert holds(lead, np.mean(found["leads"]))
    assert lead["estimate"] / lead["se"] < found["peak_test"].statistic < 0


@pytest.mark.slowtest
def test_live():
    recording("eeglab_data.set")
    found = run_tutorial("plot_9_live.py")
    live, afterwards = found["live"], found["afterwards"].iloc[30:]
    assert len(live) == 50
    for column in "P3_latency", "P3_amplitude":
        assert (abs(live[column] - afterwards[column]) < live[f"{column}_sd"]).mean() > 0.5


@pytest.mark.slowtest
def test_when_not_to_trust():
    found = run_tutorial("plot_when_not_to_trust.py")
    assert (np.diff(found["reliabilities"]) < 0).all()
    assert found["steady"]["latency_spread_low"]["P3"] == 0
    assert found["flags"].eq("weak").mean() > 0.9
    delays = found["delays"]
    assert delays["No design"] < 0.6 * delays["Truth"] < delays["Design"]
    assert holds(found["effect"], delays["Truth"])
    assert found["false_alarms"]["t-test on the estimates"] >= 6
    assert found["false_alarms"]["regress"] <= 3
