"""Real recordings, and Epochs read from other programs' files."""

import mne
import numpy as np
import pytest
from scipy import stats
from support import (
    FUNCTIONS,
    allowing,
    assert_close,
    assert_same,
    correlation,
    recording,
    reread,
    rms,
    slow,
)

import mne_singletrial as mst


@pytest.fixture(scope="module")
def targets():
    recording("eeglab_data.set")
    raw = mst.datasets.load_eeglab().filter(0.3, 30)
    events, ids = mne.events_from_annotations(raw)
    metadata, events, ids = mne.epochs.make_metadata(events, ids, 0, 0.9, 128, row_events="square")
    return mne.Epochs(raw, events, ids, -0.3, 0.8, metadata=metadata[["rt"]], preload=True)


@pytest.fixture(scope="module")
def muse():
    return mne.read_epochs(recording("muse_p300-epo.fif"))


def test_eeglab(function, targets, tmp_path):
    out = function(targets)
    assert_same(reread(out, tmp_path), out)
    assert correlation(out.average().data, targets.average().data) > 0.9
    assert any(
        abs(values.median() - 0.43) < 0.05
        for _, values in out.metadata.filter(regex="_latency$").items()
    )


def test_p3_latency_follows_reaction_time(targets):
    model = mst.DVCA(components=mst.Component("P3", 0.3, 0.6, ch_name="Pz")).fit(targets)
    table = model.apply(targets).metadata.dropna()
    assert stats.spearmanr(table["P3_latency"], table["rt"])[0] > 0.55
    assert model.regress("P3", "latency", ["rt"])["p"]["rt"] < 0.05


@pytest.mark.parametrize("function", [x if x is mst.dvca else slow(x) for x in FUNCTIONS])
def test_meg(function, auditory, tmp_path):
    out = function(auditory)
    ok = out["P90_quality == 'ok'"]
    assert len(ok) >= 10
    assert ok.metadata["P90_latency"].median() == pytest.approx(0.093, abs=0.006)
    assert set(ok.metadata["P90_channel"] + " " + ok.metadata["P90_unit"]) == {"MEG 1332 fT/cm"}
    assert correlation(out.average("grad").data, auditory.average("grad").data) > 0.8
    saved = reread(out, tmp_path)
    assert len(saved.info["projs"]) == len(auditory.info["projs"])
    for kind in "mag", "grad", "eeg":
        assert_close(saved.get_data(kind), out.get_data(kind))


@pytest.mark.slowtest
def test_muse_needs_no_cleaning(function, muse):
    component = mst.Component("N", 0.25, 0.5, polarity="neg", ch_name="TP10")
    with allowing("neighbouring events overlap"):
        table = function(muse, components=component, design="event_id")["target"].metadata
    assert table["N_latency"].median() == pytest.approx(0.355, abs=0.02)
    assert table["N_amplitude"].median() == pytest.approx(-4, abs=1.5)
    assert 0 < (table["N_quality"] == "artifact").sum() < 20
    with (
        allowing("fitted away", "neighbouring events overlap"),
        pytest.warns(RuntimeWarning, match="Pooling has shrunk"),
    ):
        function(muse)


@pytest.mark.parametrize("suffix", ["set", "vhdr", "edf"])
def test_other_programs_files(epochs, truth, suffix, tmp_path):
    raw = mne.io.RawArray(
        np.hstack(epochs.get_data())[:, :5000], mne.create_info(epochs.ch_names, 125, "eeg")
    )
    raw.set_annotations(mne.Annotations((25 + 126 * np.arange(39)) / 125, 0, "tone"))
    with allowing("Encountered data in"):
        raw.export(tmp_path / f"raw.{suffix}")
    raw = mne.io.read_raw(tmp_path / f"raw.{suffix}", preload=suffix == "set")
    read = mne.Epochs(raw, mne.events_from_annotations(raw)[0], tmin=-0.2, tmax=0.8)
    out, reference = (
        mst.subspace_regularization(x, components=truth.components).metadata
        for x in (read, epochs[:39])
    )
    assert rms(out["P3_latency"] - reference["P3_latency"]) < 1e-3
    assert_close(out["N1_amplitude"], reference["N1_amplitude"], 0.01)


@pytest.fixture(scope="module")
def oddballs():
    recording("erp_core/P3_data/30_reref_epo.fif")
    return {key: x.filter(None, 30) for key, x in mst.datasets.load_erp_core().items()}


@pytest.mark.slowtest
@pytest.mark.parametrize("source", ["other subjects", "a localiser"])
def test_a_noisy_template_keeps_the_size_of_an_effect(source, oddballs):
    subjects = dict(oddballs)
    epochs, others = subjects.pop(30), list(subjects.values())
    if source == "a localiser":
        epochs, others = epochs[48:], [epochs[:48]]
    waves = [
        mne.combine_evoked([x["rare"].average(), x["frequent"].average()], [1, -1])
        for x in [epochs, *others]
    ]
    template = mne.combine_evoked(waves[1:], "equal")
    p3 = mst.Component("P3", 0.3, 0.6, polarity="pos", ch_name="Pz", template=template)
    means = mst.dvca(epochs, components=p3).metadata.groupby("condition")["P3_amplitude"].mean()
    plain = waves[0].filter(None, 10, method="iir").get_data("Pz", "uV", 0.3, 0.6).max()
    assert means["rare"] - means["frequent"] == pytest.approx(plain, rel=0.5)
