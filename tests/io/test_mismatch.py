"""Inputs that do not belong together, and outputs that must describe themselves."""

import json
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from planted_trials import bump, plant, quiet
from support import FAMILIES, assert_close, assert_same, from_array, reread, rms, samples, small

import mne_singletrial as mst


def projected(epochs):
    return epochs.add_proj(mne.compute_proj_epochs(epochs, n_eeg=1)).apply_proj()


def marked(epochs):
    epochs.info["bads"] = ["O1"]
    return epochs


CHANGES = {
    "average reference": lambda x: x.set_eeg_reference(),
    "reference": lambda x: x.set_eeg_reference(["T7", "T8"]),
    "projector": projected,
    "O1 is marked bad": marked,
    "interpolated": lambda x: marked(x).interpolate_bads(origin=(0, 0, 0.04)),
}


@pytest.mark.parametrize("cause", CHANGES)
def test_apply_names_the_difference(make_one, epochs, cause):
    model, changed = make_one().fit(epochs[:25]), CHANGES[cause](epochs.copy())
    with pytest.raises(ValueError, match=cause):
        model.apply(changed[25:])
    if "bad" not in cause:
        with pytest.raises(ValueError, match=cause):
            make_one().fit(changed[:25]).apply(epochs[25:])


def test_one_reference_made_in_two_ways(epochs, truth):
    direct = epochs.copy().set_eeg_reference()
    by_projector = epochs.set_eeg_reference(projection=True)
    model = mst.DVCA(components=truth.components).fit(direct[:30])
    assert_same(model.apply(by_projector[30:]), model.apply(direct[30:]))
    with pytest.raises(ValueError, match="average reference"):
        model.apply(small(1, rng=1)[0])


@pytest.mark.parametrize("function", FAMILIES)
@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_noise_cov_that_does_not_fit_is_set_aside(function, epochs, truth, factor):
    other = small(200, snr=0, rng=1)[0].apply_function(lambda x: factor * x)
    expected = function(epochs, components=truth.components)
    for noise_cov in mst.compute_noise_cov(other), mne.compute_covariance(other, tmax=0):
        with pytest.warns(RuntimeWarning, match="does not fit these Epochs.*set aside"):
            out = function(epochs, noise_cov, components=truth.components)
        assert_same(out, expected)


@pytest.mark.parametrize("variant", ["adaptive", "published"])
def test_a_fitted_trial_is_known_again(variant, epochs, truth, tmp_path):
    samples(epochs)[:] = 1e-6 * np.round(1e6 * samples(epochs))
    model = mst.DVCA(components=truth.components, variant=variant).fit(epochs)
    out = model.apply(epochs)
    assert out.metadata["P3_amplitude"].is_unique
    stored = reread(epochs.copy().apply_baseline((-0.1, 0)), tmp_path)[::-1]
    with pytest.warns(RuntimeWarning, match="baseline from -0.2 to 0 s, which these lack"):
        again = model.apply(stored)
    assert_same(again, out[::-1], 1e-4)


@pytest.mark.slowtest
def test_groups_keep_the_allowance_for_the_search():
    """Groups get the channel that the search found, but must pass that search's stricter test."""
    searched = mst.Component("X", 0.25, 0.5)
    named = replace(searched, polarity="pos", ch_name="Pz")
    # One group shows the channel beyond doubt. The others range from absent to clear.
    sizes = np.repeat([40, *np.geomspace(1.5, 8, 15)], 20)
    epochs = quiet(len(sizes), tmax=0.6).pick(["Fz", "C3", "C4", "Pz"])
    plant(epochs, "Pz", np.outer(sizes, bump(epochs.times, 0.38, 0.05)))
    epochs.metadata = pd.DataFrame({"size": sizes})
    strict, lenient = (
        mst.SubspaceRegularization(components=component, by="size").fit(epochs)
        for component in (searched, named)
    )
    assert strict.components_ == [named]
    lost = lenient.summary()["n_ok"] - strict.summary()["n_ok"]
    assert lost.min() == 0 < lost.max()


def test_the_output_gives_its_band(run_one, variant, epochs):
    fast = epochs.resample(500)
    out = run_one(fast, variant=variant)
    band = json.loads(out.info["description"])["band"]
    assert out.info["lowpass"] == min(band, fast.info["lowpass"])
    partly = run_one(fast, variant=variant, picks=["Pz", "F3"])
    assert partly.info["lowpass"] == fast.info["lowpass"]


@pytest.mark.parametrize(("size", "unit"), [(1, "AU"), (1e-11, "pAU")])
def test_small_amplitudes_survive_saving(epochs, size, unit, tmp_path):
    misc = from_array(size * 1e5 * epochs.get_data(["Pz", "Cz"]), 125, -0.2, "misc")
    out = mst.dvca(misc, components=mst.Component("P3", 0.24, 0.56, ch_name="0"), picks="misc")
    assert set(out.metadata["P3_unit"]) == {unit}
    assert_close(reread(out, tmp_path).metadata["P3_amplitude"], out.metadata["P3_amplitude"], 1e-8)
    assert out.metadata["P3_amplitude"].mean() == pytest.approx(4 if size == 1 else 40, rel=0.3)


def test_aligning_moves_the_baseline(epochs, truth, tmp_path):
    aligned = mst.align_epochs(
        epochs, truth.table["P3_latency"].sample(frac=1, random_state=0), to=0
    )
    assert_close(
        aligned.get_data(),
        mst.align_epochs(epochs, truth.table["P3_latency"].to_numpy(), to=0).get_data(),
    )
    assert aligned.baseline == pytest.approx((aligned.tmin, -truth.table["P3_latency"].max()))
    assert reread(aligned, tmp_path).baseline == pytest.approx(aligned.baseline)
    out = mst.subspace_regularization(
        aligned,
        mst.compute_noise_cov(epochs),
        components=mst.Component("P3", -0.1, 0.1, ch_name="Pz"),
    )
    assert out.average().get_data("Pz").max() == pytest.approx(
        aligned.average().get_data("Pz").max(), rel=0.1
    )


def test_estimates_are_not_taken_for_data(epochs, truth):
    model = mst.DVCA(components=truth.components).fit(epochs)
    for function in mst.compute_noise_cov, model.apply:
        with pytest.warns(
            RuntimeWarning, match="already hold single-trial estimates|Replacing"
        ) as caught:
            function(model.apply(epochs))
        assert "already hold" in str(caught[0].message)
    with pytest.warns(RuntimeWarning, match="itself an estimate"):
        model.regress("P3", "latency", ["N1_latency"])


def test_tables_are_matched_by_index(epochs, truth):
    epochs = epochs.drop([0, 5])
    model = mst.DVCA(components=truth.components).fit(epochs)
    table = truth.table[["P3_latency"]].set_axis(["x"], axis=1)
    expected = model.regress("P3", "latency", {"x": table["x"].to_numpy()[epochs.selection]})
    for given in (
        table,
        table.sort_values("x"),
        table["x"][::-1],
        table.loc[epochs.selection].reset_index(drop=True),
    ):
        pd.testing.assert_frame_equal(model.regress("P3", "latency", given), expected)
    with pytest.raises(ValueError, match="index of predictor 'x'"):
        model.regress("P3", "latency", table.iloc[2:].set_axis(range(100, 138)))
    for text in pd.Series([*range(37), "n/a"]), np.r_[np.arange(37) / 50, ["n/a"]]:
        with pytest.raises(ValueError, match=r"text among the numbers.*'n/a'"):
            model.regress("P3", "latency", {"rt": np.asarray(text)})
        with pytest.raises(ValueError, match="'n/a'"):
            mst.align_epochs(epochs, np.asarray(text))
    with pytest.warns(RuntimeWarning, match=r"Too few values carry the effect of x\[c\]"):
        rare = model.regress("P3", "latency", {"x": [*"ab" * 18, "a", "c"]})
    assert list(rare["p"].isna()) == [False, True]


def test_picks_take_absent_types(epochs):
    assert mst.compute_noise_cov(epochs, picks=["eeg", "mag"]).ch_names == epochs.ch_names
    with pytest.raises(ValueError, match="no good channel"):
        mst.compute_noise_cov(epochs, picks="mag")


@pytest.mark.slowtest
def test_a_long_epoch_is_as_accurate(function):
    epochs, truth = small(60, snr=2, tmin=-2, tmax=4, latency_drift=0.03)
    long, short = (
        function(x, components=truth.components)
        for x in (epochs, epochs.copy().crop(-0.6, 0.8).apply_baseline())
    )
    errors = [rms(x.metadata["P3_latency"] - truth.table["P3_latency"]) for x in (long, short)]
    assert errors[0] < 1.2 * errors[1]
    signal = truth.signal.get_data()
    assert rms(long.get_data() - signal) < rms(epochs.average().data - signal)
