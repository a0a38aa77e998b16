"""Peaks that no single bump describes, and large things that are not the component."""

from dataclasses import replace

import numpy as np
import pytest
from planted_trials import Warped, bump, eeglab, patch, peaks, plant, quiet, twitches
from scipy import io, ndimage, stats
from support import (
    FAMILIES,
    allowing,
    assert_close,
    assert_same,
    from_array,
    recording,
    rms,
    samples,
    slow,
)

import mne_singletrial as mst

P3 = mst.Component("X", 0.25, 0.55, polarity="pos", ch_name="Pz")


def judge(table, latency, amplitude=None):
    """Give the latencies' error, and the least share of intervals that hold."""
    used, held = (table["X_quality"] != "artifact").to_numpy(), []
    for key, truth in {"latency": latency, "amplitude": amplitude}.items():
        if truth is not None:
            held.append(
                np.mean((abs(table[f"X_{key}"] - truth) < 1.96 * table[f"X_{key}_sd"])[used])
            )
    return rms((table["X_latency"] - latency)[used]), min(held)


SHAPES = {
    "trough on a slow wave": (
        lambda t, c: 50 * bump(t, c + 0.03, 0.16) - 30 * bump(t, c, 0.03),
        "neg",
    ),
    "plateau": (lambda t, c: 20 * (bump(t, c - 0.05, 0.05) + bump(t, c + 0.05, 0.05)), "pos"),
    "skewed and clean": (
        lambda t, c: 300 * stats.skewnorm.pdf(t, 5, c[:, None] - 0.04, 0.1) / 7,
        "pos",
    ),
    "biphasic": (lambda t, c: 30 * (bump(t, c, 0.03) - bump(t, c + 0.09, 0.04)), "pos"),
}


@pytest.mark.slowtest
@pytest.mark.parametrize("n_trials", [12, 100])
@pytest.mark.parametrize("shape", SHAPES)
def test_shapes(shape, n_trials):
    (wave, polarity), results, oks = SHAPES[shape], [], []
    component = mst.Component(
        "X", *((0.3, 0.48) if polarity == "neg" else (0.25, 0.55)), polarity=polarity, ch_name="Pz"
    )
    for seed in range(2 if n_trials > 12 else 12):
        rng, epochs = np.random.default_rng(seed), quiet(n_trials, seed)
        waves = rng.lognormal(0, 0.2, (n_trials, 1)) * wave(
            epochs.times, rng.normal(0.39, 0.02, n_trials)
        )
        table = mst.dvca(plant(epochs, "Pz", waves), components=component).metadata
        results.append(judge(table, *peaks(waves, epochs.times, component)))
        oks.append(np.mean(table["X_quality"] == "ok"))
    error, held = np.mean(results, axis=0)
    assert error < (0.03 if shape == "plateau" else 0.012)
    assert held > 0.82
    assert np.mean(oks) > 0.7


@pytest.mark.parametrize("size", [25, 80])
def test_peaks_that_move_as_one_in_any_order(size):
    rng, epochs = np.random.default_rng(0), quiet()
    when, gains = rng.normal(0.24, 0.02, 100), size * rng.lognormal(0, 0.3, 100)
    plant(
        epochs,
        "Cz",
        gains[:, None] * (bump(epochs.times, when + 0.13, 0.045) - bump(epochs.times, when, 0.03)),
    )
    both = [
        mst.Component("N2", 0.16, 0.32, polarity="neg", ch_name="Cz"),
        mst.Component("P2", 0.29, 0.46, polarity="pos", ch_name="Cz"),
    ]
    out = mst.dvca(epochs, components=both)
    assert_same(mst.dvca(epochs, components=both[::-1]), out, 1e-9)
    for name, sign in ("N2", -1), ("P2", 1):
        assert out.metadata[f"{name}_amplitude"].mean() == pytest.approx(
            sign * gains.mean(), rel=0.15
        )
        assert np.mean(out.metadata[f"{name}_quality"] == "ok") > 0.9


def with_p3(seed=0):
    rng, epochs = np.random.default_rng(seed), quiet(120, seed)
    latency = rng.normal(0.4, 0.03, 120)
    return (
        plant(epochs, "Pz", rng.normal(18, 4, (120, 1)) * bump(epochs.times, latency, 0.05)),
        latency,
        rng,
    )


@pytest.mark.parametrize("function", FAMILIES)
@pytest.mark.parametrize("share", [0.25, 0.5])
def test_common_blinks_are_flagged(function, share):
    epochs, latency, rng = with_p3()
    blinks = rng.random(120) < share
    plant(
        epochs,
        "Fp1",
        120 * blinks[:, None] * bump(epochs.times, rng.normal(0.45, 0.05, 120), 0.05),
        0.08,
    )
    with (
        pytest.warns(RuntimeWarning, match="large wave at Fp1")
        if share > 0.3
        else allowing("large wave")
    ):
        table = function(epochs, components=P3).metadata
    assert np.mean((table["X_quality"] == "artifact") == blinks) > 0.95
    error, held = judge(table, latency)
    assert error < 0.85 * latency.std()
    assert held > 0.85


@pytest.mark.parametrize("function", FAMILIES)
def test_muscle_spikes_elsewhere_cost_no_trials(function):
    epochs, latency, rng = with_p3()
    spikes = rng.random((120, len(epochs.times))) < 0.08 * (np.arange(120) < 35)[:, None]
    plant(epochs, "T7", 70.0 * spikes, 0.01)
    table = function(epochs, components=P3).metadata
    assert np.mean(table["X_quality"] == "artifact") < 0.05
    error, held = judge(table, latency)
    assert error < 0.85 * latency.std()
    assert held > 0.85


INTERFERENCE = {
    "pop": lambda t: ("F4", 150 * (t > 0.36) * np.exp(-(t - 0.36) / 0.05), 0.01),
    "pop nearby": lambda t: ("P4", 100 * bump(t, 0.43, 0.012)[0], 0.02),
    "ripple": lambda t: ("T7", 40 * np.sin(2 * np.pi * 18 * t) * bump(t, 0.4, 0.1)[0], 0.05),
    "slow and far": lambda t: ("Fp2", 80 * bump(t, 0.42, 0.05)[0], 0.05),
    "hum": lambda t: ("Cz", 4 * np.sin(2 * np.pi * 30 * t), 0.04),
}


@pytest.fixture(scope="module")
def undisturbed_error():
    epochs, latency, _ = with_p3()
    return judge(mst.dvca(epochs, components=P3).metadata, latency)[0]


@pytest.mark.parametrize("share", [slow(0.85), 1])
@pytest.mark.parametrize("kind", INTERFERENCE)
def test_locked_interference_is_not_the_component(kind, share, undisturbed_error):
    epochs, latency, rng = with_p3()
    name, wave, radius = INTERFERENCE[kind](epochs.times)
    plant(epochs, name, (rng.random((120, 1)) < share) * wave, radius)
    model = mst.DVCA(components=P3).fit(epochs)
    error, held = judge(model.apply(epochs).metadata, latency)
    assert error < 1.4 * undisturbed_error
    assert held > 0.85
    assert np.corrcoef(model.coupling_[:, 0], patch(epochs, "Pz"))[0, 1] > 0.8


def test_clean_trials_are_followed(function):
    epochs, waves, component = twitches(noise=4)
    table = function(epochs, components=component, picks="emg").metadata
    error = table["MEP_amplitude"] - waves.max(axis=1)
    assert rms(error) < 1.3 * rms(
        mst.measure_peaks(epochs, component)["MEP_amplitude"] - waves.max(axis=1)
    )
    assert np.mean(abs(error) < 1.96 * table["MEP_amplitude_sd"]) > 0.85


@pytest.mark.parametrize("share", [0.1, 0.4])
def test_a_large_response_in_few_trials(function, share):
    epochs, waves, component = twitches(80, share)
    there = waves.any(axis=1)
    samples(epochs)[np.flatnonzero(~there)[0], 0, 700:] += 2e-3
    table = function(epochs, components=component, picks="emg").metadata
    assert set(table["MEP_quality"][there]) == {"ok"}
    assert table["MEP_quality"][~there].iloc[0] == "artifact"
    assert np.mean(table["MEP_quality"][~there] == "ok") < 0.1
    assert_close(table["MEP_amplitude"][there], waves.max(axis=1)[there], 0.06)


@pytest.mark.slowtest
@pytest.mark.parametrize("level", [2e-5, 2e-4])
def test_real_muscle_responses(function, level):
    data = 1e-6 * io.loadmat(recording("mep_ID01.mat"))["meps"].T[:, None]
    component = mst.Component("X", 0.022, 0.036, polarity="neg", ch_name="0")
    noise = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=data.shape), 1)
    clean, noisy = (
        from_array(x, 3000, -0.05, "emg", baseline=(None, -0.005))
        for x in (data, data + level * noise)
    )
    truth, picked = (mst.measure_peaks(x, component)["X_amplitude"] for x in (clean, noisy))
    table = function(noisy, components=component, picks="all").metadata
    error = table["X_amplitude"] - truth
    assert rms(error) < 1.1 * rms(picked - truth)
    # A band that clips the peak would show as an error that all trials share.
    assert abs(error.mean()) < 0.5 * table["X_amplitude_sd"].mean()


@pytest.mark.slowtest
def test_drifting_noise_does_not_hide_the_slow_wave_under_a_peak():
    times, kept = np.arange(-25, 100) / 125, []
    wave = 6 * bump(times, 0.38, 0.05) + 5 * bump(times, 0.5, 0.18)
    for seed in range(8):
        noise = np.random.default_rng(seed).normal(0, 2, (100, 1, 125)).cumsum(axis=2)
        epochs = from_array(1e-6 * (wave + noise), 125, -0.2, baseline=(None, 0))
        p3 = mst.Component("P3", 0.25, 0.55, polarity="pos", ch_name=epochs.ch_names[0])
        ours, plain = (
            x.get_data(tmin=0.3).mean() for x in (mst.dvca(epochs, components=p3), epochs)
        )
        kept.append(ours / plain)
    assert 0.85 < np.mean(kept) < 1.05


@pytest.fixture(scope="module", params=[("neg", 0.2, 0.38, "PO8"), ("pos", 0.28, 0.62, "Pz")])
def real(request):
    recording("eeglab_data.set")
    polarity, tmin, tmax, name = request.param
    return eeglab(), mst.Component("X", tmin, tmax, polarity=polarity, ch_name=name)


@pytest.mark.slowtest
@pytest.mark.parametrize("function", [mst.subspace_regularization, mst.kalman_smoother])
def test_strong_variation_does_not_hide_in_the_noise(real, function):
    scene = Warped(*real, np.random.default_rng(0))
    samples(scene.epochs)[:] += 19 * scene.signal
    table = function(scene.epochs, components=real[1], picks=real[1].ch_name).metadata
    assert rms(table["X_amplitude"] / (20 * scene.amplitude) - 1) < 0.1


@pytest.mark.slowtest
def test_warped_real_waveforms(real):
    scenes = [Warped(*real, np.random.default_rng(seed)) for seed in range(3)]
    tables = [mst.dvca(x.epochs, components=real[1]).metadata for x in scenes]
    error, held = np.mean(
        [judge(t, x.latency) for t, x in zip(tables, scenes, strict=True)], axis=0
    )
    assert error < 0.6 * np.mean([x.latency.std() for x in scenes])
    assert held > 0.85
    # Jitter hides some of a sharp peak's height for good.
    assert (
        0.7
        < np.mean(
            [
                t["X_amplitude"].mean() / x.amplitude.mean()
                for t, x in zip(tables, scenes, strict=True)
            ]
        )
        < 1.05
    )


def test_table_trials_and_average_agree(real):
    epochs, component = real
    out = mst.dvca(epochs, components=component)
    used = (out.metadata["X_quality"] != "artifact").to_numpy()
    inside = (epochs.times >= component.tmin) & (epochs.times <= component.tmax)
    raw, ours = (x.get_data(component.ch_name)[used, 0][:, inside] for x in (epochs, out))
    assert rms((ours.mean(axis=0) - raw.mean(axis=0)) / stats.sem(raw)) < 1.5
    shown = mst.measure_peaks(out, component)
    for key in "X_latency", "X_amplitude":
        assert np.median(abs(shown[key] - out.metadata[key]) / out.metadata[f"{key}_sd"]) < 0.4


def test_a_peak_near_the_end_of_its_window_is_not_pushed_inward():
    epochs, latency = quiet(150), np.random.default_rng(0).normal(0.265, 0.01, 150)
    plant(epochs, "Pz", 15 * bump(epochs.times, latency, 0.03))
    table = mst.dvca(epochs, components=P3).metadata
    assert abs(np.mean(table["X_latency"] - np.maximum(latency, P3.tmin))) < 0.001


@pytest.mark.parametrize("variant", ["adaptive", "published"])
def test_a_peak_with_two_names_is_whole_under_both(variant):
    rng, epochs = np.random.default_rng(0), quiet(80)
    plant(epochs, "Pz", 150 * bump(epochs.times, rng.normal(0.4, 0.02, 80), 0.04))
    mean = replace(P3, name="Y", tmin=0.35, tmax=0.45, amplitude="mean")
    model = mst.DVCA(components=[mean, P3], variant=variant).fit(epochs)
    table, plain = model.apply(epochs).metadata, mst.measure_peaks(epochs, mean)["Y_amplitude"]
    assert table["X_amplitude"].mean() == pytest.approx(150, rel=0.1)
    assert table["Y_amplitude"].mean() == pytest.approx(plain.mean(), rel=0.1)
    effect = model.regress("Y", "amplitude", "condition")["estimate"].item()
    means = plain.groupby(epochs.metadata["condition"]).mean()
    assert effect == pytest.approx(means["b"] - means["a"], abs=0.3)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("places", [["Pz"], ["P3", "P4"]])
def test_peaks_at_one_time_are_neither_split_nor_swapped(places, seed):
    rng, epochs = np.random.default_rng(seed), quiet(120, seed)
    for name, latency in zip(places, rng.normal(0.4, 0.02, (2, 120)), strict=False):
        plant(epochs, name, rng.normal(40, 12, (120, 1)) * bump(epochs.times, latency, 0.04))
    components = [replace(P3, name=name, ch_name=name) for name in ("P3", "P4")]
    table = mst.dvca(epochs, components=components, tol=0.01).metadata
    for name in "P3", "P4":
        sizes = 40 * np.array([patch(epochs, x)[epochs.ch_names.index(name)] for x in places])
        # A simultaneous neighbour is taken off where it can be told apart.
        assert 0.85 * sizes.max() < table[f"{name}_amplitude"].mean() < 1.1 * sizes.sum()


@pytest.mark.parametrize("variant", ["adaptive", "published"])
def test_a_window_measure_holds_the_other_named_peaks(variant):
    rng, epochs = np.random.default_rng(0), quiet(80)
    latency = rng.normal(0.38, 0.01, 80)
    waves = 150 * (bump(epochs.times, latency, 0.06) - bump(epochs.times, latency - 0.2, 0.02))
    trough = mst.Component("N", 0.12, 0.24, polarity="neg", ch_name="Pz")
    windows = [
        replace(P3, name="early", tmin=0.3, tmax=0.41, amplitude="mean"),
        replace(P3, name="late", tmin=0.41, amplitude="mean"),
        replace(P3, name="both", tmin=0.12, amplitude="peak_to_peak"),
    ]
    truth = mst.measure_peaks(plant(epochs, "Pz", waves), windows)
    table = mst.dvca(epochs, components=[trough, *windows], variant=variant).metadata
    for column in (f"{x.name}_amplitude" for x in windows):
        for ours in column, column + "_unshrunk":
            assert table[ours].mean() == pytest.approx(truth[column].mean(), rel=0.1)


def test_a_template_is_read_with_its_own_named_peak():
    epochs = plant(quiet(80), "Pz", 40 * bump(quiet(80).times, np.full(80, 0.4), 0.04))
    components = [P3, replace(P3, name="Y", template=epochs.average())]
    table = mst.dvca(epochs, components=components).metadata
    assert_close(table[["X_amplitude", "Y_amplitude"]].mean(), [40, 40], 0.1)
