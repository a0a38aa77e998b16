"""Differences between conditions, templates, and components that are locked to a response."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from planted_trials import bump, patch, plant, quiet
from support import assert_close, assert_same, correlation, rms, small

import mne_singletrial as mst

N4 = mst.Component("N4", 0.3, 0.55, polarity="neg", ch_name="Cz", contrast=("b", "a"))
ERN = mst.Component("ERN", 0.0, 0.14, polarity="neg", ch_name="Fz", lock="rt")


def oddball(n_trials=160, size=-15, seed=0):
    """An N1 and a P3 in all trials, and a trough at Cz in those of condition b."""
    rng, (epochs, truth) = np.random.default_rng(seed), small(n_trials, snr=1.5, rng=seed)
    amplitude = size * (epochs.events[:, 2] == 2) * rng.normal(1, 0.3, n_trials)
    latency = rng.normal(0.42, 0.015, n_trials)
    plant(epochs, "Cz", amplitude[:, None] * bump(epochs.times, latency, 0.05))
    return epochs, amplitude, latency, truth.components


def difference(epochs):
    return mne.combine_evoked([epochs["b"].average(), epochs["a"].average()], [1, -1])


@pytest.mark.parametrize("alone", [True, False])
def test_contrast(alone):
    epochs, amplitude, latency, others = oddball()
    model, is_b = mst.DVCA(components=[N4, *([] if alone else others)]).fit(epochs), amplitude != 0
    table = (out := model.apply(epochs)).metadata
    plain = epochs.get_data("Cz", tmin=0.3, tmax=0.55).mean(axis=(1, 2))
    assert correlation(table["N4_amplitude"], amplitude) > correlation(plain, amplitude) + 0.1
    assert table["N4_amplitude"][~is_b].mean() == pytest.approx(0, abs=1.5)
    assert table["N4_amplitude"][is_b].mean() == pytest.approx(-15, rel=0.2)
    assert (
        np.mean(abs(table["N4_latency"] - latency)[is_b] < 1.96 * table["N4_latency_sd"][is_b])
        > 0.88
    )
    assert 1e6 * difference(out).get_data("Cz").min() == pytest.approx(-15, rel=0.25)
    assert (
        correlation(
            model.component_evoked("N4").data,
            -np.outer(patch(epochs, "Cz"), bump(epochs.times, 0.42, 0.05)),
        )
        > 0.85
    )
    effect = model.regress("N4", "amplitude", ["condition"]).iloc[0]
    assert effect["ci_low"] < -14.4 < effect["ci_high"] < 0


def test_a_label_does_not_inform_its_own_trial():
    epochs = oddball(60, -25)[0]
    before = mst.dvca(epochs, components=N4).metadata["N4_amplitude"].to_numpy()
    epochs.events[7, 2] = 3 - epochs.events[7, 2]
    after = mst.dvca(epochs, components=N4).metadata["N4_amplitude"].to_numpy()
    assert after[7] == pytest.approx(before[7], rel=1e-9)
    assert np.mean(after != before) > 0.8


def test_new_trials_need_no_labels():
    epochs, amplitude, *_ = oddball(240)
    query = replace(N4, contrast=("condition == 'b'", "condition == 'a'"))
    new = mne.EpochsArray(
        epochs.get_data()[160:], epochs.info, tmin=epochs.tmin, baseline=epochs.baseline
    )
    out = mst.DVCA(components=query).fit(epochs[:160]).apply(new)
    assert_same(mst.DVCA(components=N4).fit(epochs[:160]).apply(new), out)
    assert np.polyfit(amplitude[160:], out.metadata["N4_amplitude_unshrunk"], 1)[
        0
    ] == pytest.approx(1, abs=0.3)


@pytest.mark.slowtest
@pytest.mark.filterwarnings("ignore:N4 is not told apart")
def test_no_difference_is_not_found():
    epochs, rng, scores = quiet(60).pick(["Cz", "Pz", "Fz"]), np.random.default_rng(0), []
    for _ in range(30):
        epochs.events[:, 2] = rng.permutation(epochs.events[:, 2])
        model = mst.DVCA(components=N4).fit(epochs)
        effect = model.regress("N4", "amplitude", {"b": epochs.events[:, 2] == 2}).iloc[0]
        scores.append((effect["estimate"] / effect["se"], model.summary()["n_ok"].item()))
    assert rms([z for z, _ in scores]) < 1.3
    assert np.mean([n_ok > 0 for _, n_ok in scores]) < 0.1


def test_polarity_and_channel_come_from_the_difference():
    (found,) = (
        mst.DVCA(components=replace(N4, polarity=None, ch_name=None))
        .fit(oddball(size=-25)[0])
        .components_
    )
    assert (found.polarity, found.ch_name) == ("neg", "Cz")


@pytest.fixture(scope="module")
def template():
    return small(4, names=["P3"], sfreq=600, jitter=0, amplitude_spread=0, tmin=-0.1, tmax=0.7)[
        1
    ].signal.average()


@pytest.mark.slowtest
@pytest.mark.parametrize("lacking", [[], ["O1", "Fp2", "C3"]])
def test_template_serves_few_trials(template, lacking):
    errors, scores = [], []
    template = template.copy().drop_channels(lacking) if lacking else template
    for seed in range(6):
        epochs, truth = small(8, snr=2, names=["P3"], jitter=0.03, rng=seed)
        component = replace(
            truth.components[0], template=template.copy().reorder_channels(template.ch_names[::-1])
        )
        table = mst.dvca(epochs, components=component).metadata
        errors.append(table["P3_latency"] - truth.table["P3_latency"])
        scores.append([(table[key] - truth.table[key]) / table[f"{key}_sd"] for key in truth.table])
    assert rms(errors) < 0.02
    assert rms(scores) < 1.4


@pytest.mark.slowtest
def test_noise_from_six_trials_is_not_overfitted():
    scenes = [small(66, snr=1, names=["P3"], montage="biosemi64", rng=seed) for seed in range(6)]
    scores = []
    for epochs, truth in scenes:
        component = replace(truth.components[0], template=truth.signal.average())
        table = mst.DVCA(components=component).fit(epochs[:6]).apply(epochs).metadata
        error = table["P3_amplitude"] - truth.table["P3_amplitude"]
        scores.append(error / table["P3_amplitude_sd"])
    fitted, new = np.split(np.array(scores), [6], axis=1)
    assert max(rms(fitted), rms(new)) < 1.15


def test_a_contrast_between_the_groups_of_by_is_refused():
    with pytest.raises(ValueError, match=r"by=None.*contrast of N4 has no usable trials"):
        mst.dvca(oddball(30)[0], components=N4, by="event_id")


def test_template_of_a_difference():
    epochs, amplitude, *_ = oddball(60)
    wave = mne.EvokedArray(
        -3e-6 * np.outer(patch(epochs, "Cz"), bump(epochs.times, 0.42, 0.05)),
        epochs.info,
        epochs.tmin,
    )
    table = mst.dvca(epochs, components=replace(N4, template=wave)).metadata
    assert_close(np.polyfit(amplitude, table["N4_amplitude"], 1) * [10, 1], [10, 0], 0.25)


def responses(n_trials=120, seed=0):
    rng = np.random.default_rng(seed)
    (epochs, truth) = small(n_trials, snr=2, rng=seed, jitter=None)
    rt, amplitude = rng.uniform(0.25, 0.6, n_trials), rng.normal(-25, 7, n_trials)
    rt[:3] = np.nan, 0.95, 30
    plant(epochs, "Fz", amplitude[:, None] * np.nan_to_num(bump(epochs.times, rt + 0.06, 0.03)))
    epochs.metadata = epochs.metadata.assign(rt=rt, rt_ms=1e3 * rt)
    return epochs, amplitude, truth


def test_locked():
    epochs, amplitude, truth = responses()
    model = mst.DVCA(components=[*truth.components, ERN]).fit(epochs)
    table = model.apply(epochs).metadata
    assert list(table["ERN_quality"][:4] == "missing") == [True, True, True, False]
    assert "missing" not in set(table["P3_quality"])
    assert table["ERN_latency"].mean() == pytest.approx(0.06, abs=0.004)
    assert (
        np.mean((abs(table["ERN_amplitude"] - amplitude) < 1.96 * table["ERN_amplitude_sd"])[3:])
        > 0.88
    )
    assert (
        np.mean(
            abs(table["P3_latency"] - truth.table["P3_latency"]) < 1.96 * table["P3_latency_sd"]
        )
        > 0.88
    )
    assert model.component_evoked("ERN").pick("Fz").get_peak()[1] == pytest.approx(0.06, abs=0.01)
    assert model.summary()["latency"]["ERN"] == pytest.approx(0.06, abs=0.004)
    assert_same(model.apply(epochs[10:20]), model.apply(epochs)[10:20])
    for figure in (
        mst.viz.plot_images(epochs, model.apply(epochs), "ERN", show=False),
        mst.viz.plot_trials(model, epochs, "ERN", show=False),
    ):
        assert figure.axes[0].get_xlabel() == "Time from rt (s)"


def test_locked_contrast():
    epochs, *_ = responses()
    is_b = epochs.events[:, 2] == 2
    plant(
        epochs,
        "Fz",
        -15 * is_b[:, None] * np.nan_to_num(bump(epochs.times, epochs.metadata["rt"] + 0.08, 0.03)),
    )
    model = mst.DVCA(components=replace(ERN, contrast=("b", "a"))).fit(epochs)
    effect = model.regress("ERN", "amplitude", ["condition"]).iloc[0]
    assert effect["ci_low"] < -15 < effect["ci_high"] < 0
    assert model.summary()["latency"].item() == pytest.approx(0.08, abs=0.015)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrast": ("b", "c")}, "unknown key 'c'.*event name"),
        ({"contrast": ("b", "rt > 99")}, "no usable trials in 'rt > 99'"),
        ({"contrast": ("b", "rt > 0.3")}, "overlap.*exclude each other"),
        ({"contrast": "ab"}, "two event names"),
        ({"lock": "rt_ms"}, "not milliseconds"),
        ({"lock": "RT"}, "Did you mean 'rt'"),
        ({"lock": "condition"}, "must be numeric"),
        ({"template": lambda x: x.copy().drop_channels("Pz")}, "no good channel Pz"),
        ({"template": lambda x: x.copy().crop(0, 0.2)}, "does not cover"),
        ({"template": lambda x: x, "polarity": "neg"}, "Check the polarity"),
    ],
)
def test_errors(template, options, message):
    options = {key: x(template) if callable(x) else x for key, x in options.items()}
    with pytest.raises(ValueError, match=message):
        mst.dvca(
            responses(30)[0],
            components=mst.Component(
                "X", 0.05, 0.35, **{"ch_name": "Pz", "polarity": "pos"} | options
            ),
        )


def test_other_methods_name_dvca(make, epochs, template):
    if make.func is mst.DVCA and make.keywords["variant"] == "adaptive":
        make = lambda components: mst.measure_peaks(epochs, components)  # noqa: E731
    for component in N4, ERN, mst.Component("X", 0.3, 0.5, template=template):
        with pytest.raises(ValueError, match=r"cannot take the .* Use dVCA"):
            make(components=component)


def test_components_before_time_zero(function):
    epochs, _ = small(names=["P3"])
    epochs.shift_time(-0.6).apply_baseline((-0.8, -0.6))
    table = function(epochs).metadata
    (name,) = table.filter(like="_latency_sd").columns.str.removesuffix("_latency_sd")
    assert name.startswith("Pm2")
    assert table[f"{name}_latency"].mean() == pytest.approx(-0.22, abs=0.015)


@pytest.mark.slowtest
def test_unshrunk_amplitudes(function, variant):
    rows = []
    for seed in range(3):
        epochs, truth = small(
            300, snr=2, names=["N1"], amplitude_spread=0.5, jitter=0.005, rng=seed
        )
        out = function(
            epochs, components=truth.components, variant=variant, picks=["F3", "Cz", "C3", "Fz"]
        )
        rows.append(out.metadata.assign(truth=truth.table["N1_amplitude"]))
    table = pd.concat(rows)
    error = table["N1_amplitude_unshrunk"] - table["truth"]
    assert np.polyfit(table["truth"], table["N1_amplitude_unshrunk"], 1)[0] == pytest.approx(
        1, abs=0.2
    )
    assert abs(error.mean()) < 0.1 * abs(table["truth"].mean())
    assert 0.9 < np.mean(abs(error) < 1.96 * table["N1_amplitude_unshrunk_se"]) < 0.99


def test_an_effect_with_another_map():
    rng, epochs = np.random.default_rng(0), quiet(200)
    wave, is_b = bump(epochs.times, rng.normal(0.25, 0.01, 200), 0.03), epochs.events[:, 2] == 2
    for name, more in ("P3", is_b), ("P4", ~is_b):
        plant(epochs, name, (-20 - 10 * more[:, None]) * wave, 0.03)
    for name, expected in ("P3", -10), ("P4", 10):
        model = mst.DVCA(components=mst.Component("N2", 0.18, 0.32, polarity="neg", ch_name=name))
        effect = model.fit(epochs).regress("N2", "amplitude", ["condition"]).iloc[0]
        assert effect["estimate"] == pytest.approx(expected, abs=3 * effect["se"])
        assert effect["se"] < 1.8
