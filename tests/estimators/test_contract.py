"""Every method and variant gives the right answer on the Epochs that users have.

These cases reach the methods' own code. Those that end in shared code are in ``io/test_epochs.py``.
"""

from functools import partial

import mne
import numpy as np
import pandas as pd
import pytest
from planted_trials import add_artifact
from support import (
    VALUES,
    allowing,
    assert_centred,
    assert_close,
    assert_follows,
    assert_found,
    assert_hardly_moved,
    assert_same,
    correlation,
    from_array,
    reread,
    samples,
    slow,
    small,
)

import mne_singletrial as mst

ONLY_DRIFT = mst.kalman_smoother, "published"  # it smooths jitter away


@pytest.fixture
def simulate(function, variant):
    """Simulate trials that the method can follow."""
    if (function, variant) == ONLY_DRIFT:
        return partial(small, latency_drift=0.06, habituation=0.4, amplitude_spread=0)
    return small


@pytest.fixture
def scene(simulate):
    return simulate()


@pytest.fixture(scope="module")
def references():
    return {}


@pytest.fixture
def reference(references, run, function, variant, scene):
    """The output for the unchanged scene, which each method and variant computes only once."""
    if (function, variant) not in references:
        references[function, variant] = run(scene[0])
    return references[function, variant].copy()


def test_columns_and_values(reference, epochs, truth):
    out = reference
    keys = [*VALUES, "unit", "channel", "quality", "amplitude_unshrunk", "amplitude_unshrunk_se"]
    assert list(out.metadata) == ["condition"] + [f"{n}_{k}" for n in ("N1", "P3") for k in keys]
    assert set(out.metadata["P3_unit"]) == {"µV"}
    assert set(out.metadata["P3_channel"]) == {truth.components[1].ch_name}
    assert out.metadata["P3_amplitude"].median() == pytest.approx(
        truth.table["P3_amplitude"].median(), rel=0.3
    )
    assert out.metadata["N1_amplitude"].median() < 0
    assert_found(out, truth.table)
    assert_follows(out.metadata["P3_amplitude"], truth.table["P3_amplitude"], 0.3, min_slope=0.1)
    assert correlation(out.average().data, epochs.average().data) > 0.85


def test_interpolated_rereferenced_and_saved(run, epochs, tmp_path):
    epochs.info["bads"] = ["Fp1", "O2"]
    epochs.interpolate_bads(origin=(0, 0, 0.04)).set_eeg_reference()
    saved = reread(epochs, tmp_path)
    assert mst.compute_noise_cov(epochs).rank == mst.compute_noise_cov(saved).rank == 13
    out = run(epochs)
    assert_same(run(saved), out, 1e-3)
    assert np.linalg.matrix_rank(np.hstack(out.get_data()), rtol=1e-6) <= 13


def test_flat_and_broken_trials(run, epochs, reference):
    samples(epochs)[5] = 0
    samples(epochs)[7, 2, 70] = np.nan
    samples(epochs)[20, 2, 3] = np.inf
    with (
        pytest.warns(RuntimeWarning, match="Trial 5 is flat"),
        pytest.warns(RuntimeWarning, match="NaN or inf"),
    ):
        out = run(epochs)
    missing = (out.metadata["P3_quality"] == "missing").to_numpy()
    assert list(np.flatnonzero(missing)) == [5, 7, 20]
    assert out.metadata.loc[missing, [f"P3_{key}" for key in VALUES]].isna().all(axis=None)
    assert np.isfinite(out.get_data()).all()
    assert_hardly_moved(out, reference, ~missing)


def test_artifacts_do_not_spread(run):
    epochs, _ = small(100)
    reference = run(epochs)
    hit = {4: "blink", 50: "pop", 70: "spike", 90: "dropout"}
    for trial, kind in hit.items():
        add_artifact(epochs, kind, [trial])
    out = run(epochs)
    assert list(np.flatnonzero(out.metadata["P3_quality"] == "artifact")) == list(hit)
    assert_hardly_moved(out, reference, ~np.isin(np.arange(100), list(hit)))


@pytest.mark.parametrize("shift", [0.0, slow(-0.6)])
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
    flags = table[["N1_quality", "P3_quality"]]
    assert not (flags == "ok").any(axis=None)
    assert flags.isin(["weak", "edge"]).mean(axis=None) > 0.9


def test_trials_without_a_response(run):
    epochs, truth = small(80, snr=5)
    absent = np.arange(80) % 3 == 0
    samples(epochs)[absent] -= truth.signal.get_data()[absent]
    ok = run(epochs).metadata["P3_quality"] == "ok"
    assert ok[absent].mean() < 0.15
    assert ok[~absent].mean() > 0.75


def test_no_baseline(run, epochs, truth):
    with pytest.warns(RuntimeWarning, match="no baseline.*trials less their average"):
        assert_found(run(epochs.crop(0)), truth.table)


def test_no_baseline_but_a_noise_cov(run, epochs, truth):
    noise_cov = mst.compute_noise_cov(epochs)
    out = run(epochs.crop(0.04), noise_cov)
    assert_found(out, truth.table)
    assert out.metadata["P3_amplitude"].median() == pytest.approx(
        truth.table["P3_amplitude"].median(), rel=0.3
    )


def test_one_channel(run, epochs, truth):
    bare = from_array(epochs.get_data("Pz"), 125, -0.2)
    out = run(bare, components=[mst.Component("P3", 0.24, 0.56)])
    assert_found(out, truth.table)
    assert out.metadata["P3_amplitude"].median() == pytest.approx(
        truth.table["P3_amplitude"].median(), rel=0.3
    )


def test_rates(run, simulate):
    epochs, truth = simulate(20, sfreq=250)
    epochs.pick([component.ch_name for component in truth.components])
    reference = run(epochs)
    for sfreq in 50, 1000:
        out = run(epochs.copy().resample(sfreq))
        moves = out.metadata["P3_latency"] - reference.metadata["P3_latency"]
        assert np.median(abs(moves)) < 0.01, sfreq
        assert_found(out, truth.table, "N1", within=0.008)


def test_filtered(run, epochs, truth):
    out = run(epochs.filter(None, 20))
    assert_found(out, truth.table)


def test_not_baseline_corrected(run, epochs, variant, reference):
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
    corrected = reference.metadata
    added = table["P3_amplitude_unshrunk"] - corrected["P3_amplitude_unshrunk"]
    assert_close(added, 1e6 * offsets[:, epochs.ch_names.index("Pz"), 0], 1e-3)
    if variant == "adaptive":  # the papers' equations do not ignore an offset
        assert_close(table["P3_latency"], corrected["P3_latency"], 0.01)


@pytest.mark.parametrize(("n_trials", "montage"), [slow(10, "biosemi128"), (5, "biosemi16")])
def test_more_channels_than_trials(run, function, variant, n_trials, montage):
    epochs, truth = small(n_trials, montage=montage)
    out = run(epochs, components=truth.components)
    if (function, variant) == ONLY_DRIFT:  # so few trials are smoothed into one
        assert_centred(out, truth.table, "N1")
    else:
        assert_found(out, truth.table, "N1")


@pytest.mark.slowtest
def test_ten_thousand_trials(function):
    noise = from_array(1e-5 * np.random.default_rng(0).normal(size=(10_000, 2, 50)), 62.5, -0.192)
    epochs, truth = mst.simulate_epochs(background=noise, names=["P3"], snr=2)
    assert_found(function(epochs, components=truth.components), truth.table)


def test_epoch_ends_inside_the_component(run, epochs, truth):
    with pytest.warns(RuntimeWarning, match="covers only 0.24 to 0.44 s"):
        assert_found(run(epochs.crop(tmax=0.44)), truth.table)


def overlapping(components):
    windows = (0.04, 0.3), (0.12, 0.6)
    return [
        mst.Component(c.name, *window, polarity=c.polarity, ch_name=c.ch_name)
        for c, window in zip(components, windows, strict=True)
    ]


def test_overlapping_windows(run, function, variant, epochs, truth):
    out = run(epochs, components=overlapping(truth.components))
    assert_found(out, truth.table, "P3")
    if (function, variant) == (mst.dvca, "published"):  # see the next test
        assert_centred(out, truth.table, "N1")
    else:
        assert_found(out, truth.table, "N1")


@pytest.mark.xfail(
    reason="its N1 latencies are unrelated to the true ones, and yet flagged ok",
    raises=AssertionError,
    strict=True,
)
def test_published_dvca_follows_the_smaller_peak_in_overlapping_windows():
    epochs, truth = small()
    out = mst.dvca(epochs, components=overlapping(truth.components), variant="published")
    assert_follows(out.metadata["N1_latency"], truth.table["N1_latency"], 0.5)


def test_response_locked(run, epochs, truth):
    noise_cov = mst.compute_noise_cov(epochs)
    lead = np.linspace(0.06, 0.14, 40)
    rt = truth.table["P3_latency"] + lead
    locked = mst.align_epochs(epochs, rt, to=0).crop(-0.3)
    component = mst.Component(
        "P3", -0.25, 0.05, polarity="pos", ch_name=truth.components[1].ch_name
    )
    assert_found(
        run(locked, noise_cov, components=[component]),
        pd.DataFrame({"P3_latency": -lead}),
    )


def test_averaged_channels(run, epochs, truth):
    names = [truth.components[1].ch_name, "P3", "P4"]
    out = run(epochs, components=[mst.Component("P3", 0.24, 0.56, ch_name=names)])
    assert set(out.metadata["P3_channel"][0].split("+")) == set(names)
    height = 1e6 * truth.signal.get_data(names).mean(axis=1).max(axis=1)
    assert out.metadata["P3_amplitude"].median() == pytest.approx(np.median(height), rel=0.3)


@pytest.mark.slowtest
def test_pooling_warns_when_it_shrinks_a_difference(function):
    epochs, truth = small(600, snr=0.5, names=["P3"], amplitude_effect=1.4)
    with pytest.warns(RuntimeWarning, match="shrunk a clear difference.*design='event_id'"):
        function(epochs, components=truth.components, picks=truth.components[0].ch_name)
