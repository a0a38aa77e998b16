"""Contralateral less ipsilateral channels."""

import numpy as np
import pytest
from support import assert_close, reread, samples

import mne_singletrial as mst


def test_the_usual_difference(epochs, tmp_path):
    before, epochs.info["bads"] = epochs.get_data(), ["O2"]
    pairs = reread(mst.lateralize(epochs, left="a", right="condition == 'b'"), tmp_path)
    left, right = epochs.get_data(["C3", "C4"]).swapaxes(0, 1)
    sign = np.where(epochs.events[:, 2:] == 1, 1, -1)
    assert_close(pairs.get_data("C3/C4")[:, 0], sign * (right - left))
    assert set(pairs.ch_names) == {"Fp1/Fp2", "F3/F4", "T7/T8", "C3/C4", "P3/P4", "O1/O2"}
    assert pairs.info["bads"] == ["O1/O2"]
    assert pairs.metadata.equals(epochs.metadata)
    np.testing.assert_array_equal(pairs.events, epochs.events)
    np.testing.assert_array_equal(samples(epochs), before)


def test_pairs_by_position_and_by_list(epochs):
    expected = mst.lateralize(epochs, "a", "b")
    listed = mst.lateralize(epochs, "a", "b", pairs=[("P3", "P4")])
    assert_close(listed.get_data(), expected.get_data("P3/P4"))
    numbered = epochs.rename_channels({name: f"E{i + 1}" for i, name in enumerate(epochs.ch_names)})
    assert_close(mst.lateralize(numbered, "a", "b").get_data(), expected.get_data())


def test_unpaired_channels_and_trials_of_neither_side(epochs):
    epochs.metadata = epochs.metadata.assign(side=np.arange(40) % 4)
    with pytest.warns(RuntimeWarning, match="Dropping 20 trials"):
        pairs = mst.lateralize(epochs.drop_channels("C4"), "side == 0", "side == 1")
    assert len(pairs) == 20
    assert not any("C3" in name for name in pairs.ch_names)


def test_methods_and_plots_take_it(epochs):
    pairs = mst.lateralize(epochs, "a", "b")
    component = mst.Component("X", 0.2, 0.3, polarity="neg", ch_name="P3/P4", amplitude="mean")
    out = mst.subspace_regularization(pairs, components=component)
    assert out.metadata["X_amplitude"].notna().all()
    plain = mst.measure_peaks(pairs, component)["X_amplitude"]
    assert_close(out.metadata["X_amplitude_unshrunk"], plain, 0.1)
    assert mst.viz.plot_images(pairs, out, show=False).axes
    assert out.average().plot(show=False).axes


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"right": "a"}, "both left and right"),
        ({"right": "c"}, "unknown key"),
        ({"pairs": ("C3", "C4")}, "pairs must be like"),
        ({"pairs": [("C3", "C3")]}, "two different channels"),
    ],
)
def test_refusals(epochs, options, cause):
    with pytest.raises(ValueError, match=cause):
        mst.lateralize(epochs, **{"left": "a", "right": "b"} | options)


@pytest.mark.parametrize(
    ("picks", "expected"),
    [
        ("A7 A8 A9 A10 B4 B5 B6 B7", "A7/B4 A8/B5 A9/B6 A10/B7"),
        ("A1 A2 C3 C4 D3 D4", "D3/C3 D4/C4"),
    ],
)
def test_positions_overrule_names(picks, expected):
    epochs = mst.simulate_epochs(10, names=["P3"], montage="biosemi128", sfreq=100, rng=0)[0]
    pairs = mst.lateralize(epochs.pick(picks.split()), "a", "b")
    assert pairs.ch_names == expected.split()


def test_what_is_left_out_or_misplaced_is_named(epochs, capsys):
    mst.lateralize(epochs, "a", "b", verbose=True)
    assert "in no pair: Fz, Cz, Pz, Oz" in capsys.readouterr().out
    with pytest.warns(RuntimeWarning, match="not a left channel and then a right"):
        mst.lateralize(epochs, "a", "b", pairs=[("P4", "P3")])
    epochs.info["chs"][epochs.ch_names.index("P4")]["loc"][0] *= -0.5
    with pytest.warns(RuntimeWarning, match="mirror image of P4, P3"):
        assert "P3/P4" not in mst.lateralize(epochs, "a", "b").ch_names
    assert "P3/P4" in mst.lateralize(epochs.set_montage(None), "a", "b").ch_names
