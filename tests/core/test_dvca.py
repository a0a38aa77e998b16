"""dVCA: its separation of components, and what the fitted model shows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import allowing, correlation, decibels, from_array, rms, samples, small

import mne_singletrial as mst


@pytest.mark.slowtest
@settings(max_examples=8)
@given(st.integers(0, 99), st.floats(0, 5))
def test_q_never_rises(seed, snr):
    epochs, truth = small(15, rng=seed, snr=snr, names=["N1", "P2", "P3"])
    with allowing("did not converge"):
        model = mst.DVCA(
            variant="published", components=truth.components, tol=1e-12, max_iter=30
        ).fit(epochs)
    assert model.convergence_.min() > -1e-10


@pytest.mark.parametrize("n_channels", [1, 6])
def test_overlapping_components_are_separated(variant, n_channels):
    rng, times = np.random.default_rng(0), np.arange(-50, 150) / 250
    latency = np.array([[0.2], [0.29]]) + [[0.006], [0.012]] * rng.normal(size=(2, 150))
    gain = 1 + np.array([[0.2], [0.3]]) * rng.normal(size=(2, 150))
    waves = gain[..., None] * np.exp(-0.5 * ((times - latency[..., None]) / 0.03) ** 2)
    coupling = np.array([np.linspace(1, 0.3, n_channels), -np.linspace(0.8, 1.5, n_channels)])
    data = np.einsum("sc,snt->nct", coupling, waves) + 0.08 * rng.normal(
        size=(150, n_channels, 200)
    )
    components = [
        mst.Component("A", 0.15, 0.25, polarity="pos", ch_name="0"),
        mst.Component("B", 0.23, 0.36, polarity="neg", ch_name="0"),
    ]
    epochs, separate = from_array(data, 250, -0.2), variant == "adaptive" or None
    model = mst.DVCA(variant=variant, components=components, separate=separate).fit(epochs)
    table = model.apply(epochs).metadata
    for index, name in enumerate("AB"):
        there = gain[index] > 0.3
        assert correlation(table[f"{name}_latency"][there], latency[index][there]) > (
            0.95 if variant == "adaptive" else 0.65
        )
        assert abs(correlation(table[f"{name}_amplitude"], gain[index])) > 0.8
        assert (
            correlation(
                model.component_epochs(epochs, name).get_data(),
                coupling[index][:, None] * waves[index][:, None],
            )
            > 0.85
        )


def test_mean_amplitude_is_one_and_mean_latency_zero(epochs, truth):
    model = mst.DVCA(variant="published", components=truth.components).fit(epochs)
    table = model.apply(epochs).metadata
    _, time, height = (
        model.component_evoked("P3")
        .pick(truth.components[1].ch_name)
        .get_peak(return_amplitude=True)
    )
    assert table["P3_amplitude"].mean() == pytest.approx(1e6 * height, rel=0.03)
    assert table["P3_latency"].mean() == pytest.approx(time, abs=0.008)


def test_adaptive_recovers_the_model():
    epochs, truth = mst.simulate_epochs(200, snr=3)
    model = mst.DVCA(components=truth.components).fit(epochs)
    out, signal = model.apply(epochs), truth.signal.get_data()
    assert model.converged_
    assert decibels(out.get_data(), signal) > decibels(epochs.average().data, signal) + 6
    for index, name in enumerate(["N1", "P2", "P3"]):
        alone = mst.simulate_epochs(2, names=[name], jitter=0, amplitude_spread=0)[
            1
        ].signal.get_data()[0]
        assert correlation(model.component_evoked(name).data, alone) > 0.98
        assert model.waveshapes_[index].max() == pytest.approx(1, abs=0.02)
        assert (
            rms(out.metadata[f"{name}_latency"] - truth.table[f"{name}_latency"])
            < truth.table[f"{name}_latency"].std() / 2
        )
    assert model.waveshapes_[1].min() < -0.15  # the P2's second phase
    parts = sum(model.component_epochs(epochs, name).get_data() for name in ("N1", "P2", "P3"))
    assert decibels(parts, signal) > 12
    assert model.residual_variance(epochs).mean() == pytest.approx(
        np.var(epochs.get_data() - signal), rel=0.05
    )


def test_early_and_late_trials_are_one_component():
    epochs, _ = small(100, names=["P3"], jitter=0, latency_effect=0.2)
    model = mst.DVCA(components=mst.Component("P3", 0.15, 0.7)).fit(epochs)
    effect = model.regress("P3", "latency", ["condition"]).iloc[0]
    assert effect["estimate"] == pytest.approx(0.2, abs=3 * effect["se"])
    assert effect["se"] < 0.01
    with allowing("Pooling"):
        means = model.apply(epochs).metadata.groupby("condition")["P3_latency"].mean()
    assert means["b"] - means["a"] == pytest.approx(0.2, abs=0.01)


def test_neighbours_need_not_be_named():
    epochs, truth = mst.simulate_epochs(snr=2)
    every, one = (mst.dvca(epochs, components=c) for c in (truth.components, truth.components[:1]))
    assert rms(one.metadata["N1_latency"] - every.metadata["N1_latency"]) < 0.001
    assert correlation(one.average().data, epochs.average().data) > 0.95


@pytest.mark.parametrize("names", [["P3"], ["N1", "P3"], ["N1", "P2", "P3"]])
def test_number_of_components_comes_from_the_data(names):
    assert len(mst.DVCA().fit(mst.simulate_epochs(names=names)[0]).components_) == len(names)


def test_meg_and_eeg_together_beat_either(epochs, truth):
    data, component = epochs.get_data(), truth.components[1]
    other = truth.signal.get_data() + small(snr=0, rng=1)[0].get_data()
    both = from_array(np.hstack([data, 1e-8 * other]), 125, -0.2, ["eeg"] * 16 + ["mag"] * 16)
    component = mst.Component(
        "P3", 0.24, 0.56, ch_name=str(epochs.ch_names.index(component.ch_name))
    )
    alone, joint = (
        mst.dvca(both, components=component, picks=picks).metadata["P3_latency_sd"].mean()
        for picks in ("eeg", None)
    )
    assert joint < 0.87 * alone


def test_not_converging_warns(epochs, truth, variant):
    with pytest.warns(
        RuntimeWarning, match="did not converge in 2 iterations.*tol is 1e-09.*Raise max_iter"
    ):
        model = mst.DVCA(variant=variant, components=truth.components, max_iter=2, tol=1e-9).fit(
            epochs
        )
    assert not model.converged_
    assert len(model.convergence_) == 2


def test_unfitted_component(epochs, truth):
    samples(epochs)[:, epochs.ch_names.index(truth.components[0].ch_name)] = 0
    with pytest.warns(RuntimeWarning, match="flat"):
        model = mst.DVCA(components=truth.components).fit(epochs)
    assert list(np.isnan(model.waveshapes_).any(axis=1)) == [True, False]
    assert "no response" in model.summary()["verdict"]["N1"]
    with pytest.raises(ValueError, match="N1 was not fitted"):
        model.component_evoked("N1")


def test_the_papers_amplitude_cutoffs():
    epochs, truth = small(snr=1, names=["P3"], amplitude_spread=0.8)
    free, held = (
        mst.dvca(
            epochs, components=truth.components, variant="published", amplitude_limits=x
        ).metadata["P3_amplitude"]
        for x in (None, (0.5, 1.5))
    )
    assert free.max() > 2 * free.mean()
    assert held.max() == pytest.approx(3 * held.min())
