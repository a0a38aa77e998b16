"""The pictures show the right numbers, with units, on any Epochs."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from support import P3, allowing, assert_close, cohort, from_array, reread, samples, slow

import mne_singletrial as mst
from mne_singletrial import viz


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fitted(scene):
    model = mst.DVCA(components=scene[1].components).fit(scene[0])
    return model, model.apply(scene[0])


def test_images(fitted, epochs, truth):
    out, channel = fitted[1][5:], truth.components[1].ch_name
    axes = plt.subplots(1, 3)[1]
    assert viz.plot_images(epochs, out, "P3", axes=axes) is axes[0].figure
    order = out.metadata["P3_latency"].argsort().to_numpy()
    for ax, source in zip(axes, [epochs[5:], out], strict=False):
        assert_close(ax.images[0].get_array(), 1e6 * source.get_data(channel)[order, 0])
        assert_close(ax.lines[0].get_xdata(), np.sort(out.metadata["P3_latency"]))
    assert axes[2].get_ylabel() == "µV"
    with pytest.raises(ValueError, match="raw Epochs lack"):
        viz.plot_images(epochs[:3], out)
    with pytest.raises(ValueError, match="must be 3"):
        viz.plot_images(epochs, out, axes=axes[0])


def test_band_holds_the_signal(make, epochs, truth):
    figure = viz.plot_trials(make().fit(epochs), epochs, "P3", trials=range(12))
    signal, inside = 1e6 * truth.signal.get_data(truth.components[1].ch_name)[:, 0], []
    for ax, trial in zip(figure.axes, signal, strict=False):
        points = np.c_[epochs.times, trial][60:90]
        inside.append(ax.collections[0].get_paths()[0].contains_points(points))
    assert np.mean(inside) > 0.8
    # A band that held everything would say nothing.
    band = figure.axes[0].collections[0].get_paths()[0]
    lifted = np.c_[epochs.times, signal[0] + signal.max()][60:90]
    assert not band.contains_points(lifted).any()


def test_measures(fitted, tmp_path):
    out = reread(fitted[1], tmp_path)
    latency, _, amplitude, _ = viz.plot_measures(out, "P3", against="N1_latency").axes
    assert (latency.get_ylabel(), amplitude.get_ylabel()) == ("P3 latency (s)", "P3 amplitude (µV)")
    assert_close(
        amplitude.containers[1].lines[0].get_xydata(), out.metadata[["N1_latency", "P3_amplitude"]]
    )
    out.metadata = out.metadata.assign(price=["$a^$", "<b>"] * 20)
    figure = viz.plot_measures(out, against="price")
    figure.canvas.draw()
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == [r"\$a^\$", "<b>"]


def test_noise_model_follows_the_data(fitted, epochs):
    data, _, model = (line.get_ydata() for line in viz.plot_noise(fitted[0], epochs).axes[0].lines)
    assert np.median(model / data) == pytest.approx(1, abs=0.25)


def test_diagnostics(fitted, epochs):
    before, after = (
        line.get_ydata() for line in viz.plot_residual_variance(fitted[0], epochs).axes[0].lines
    )
    assert after[72] < 0.9 * before[72]
    assert len(viz.plot_convergence(fitted[0]).axes[0].lines[0].get_xdata()) == len(
        fitted[0].convergence_
    )
    model = mst.SubspaceRegularization(variant="published", rank="gcv").fit(epochs)
    assert f"rank = {model.rank_}" in viz.plot_gcv(model).axes[0].get_title()
    with pytest.raises(RuntimeError, match="variant='published'"):
        viz.plot_gcv(mst.SubspaceRegularization().fit(epochs))
    with pytest.raises(TypeError, match="Only a fitted DVCA"):
        viz.plot_components(model)


def test_components_on_meg(auditory):
    figure = viz.plot_components(mst.DVCA().fit(auditory))
    assert {ax.get_ylabel() for ax in figure.axes} >= {"MEG 1332 (fT/cm)", "fT/cm", "fT", "µV"}


@pytest.mark.parametrize(
    ("estimator", "variant", "n_figures"),
    [
        (mst.DVCA, "adaptive", 7),
        slow(mst.DVCA, "published", 7),
        (mst.GMMNoise, "adaptive", 6),
        slow(mst.GMMNoise, "published", 5),  # it has no kinds to show, like the other methods
    ],
)
def test_report_without_montage_and_with_faults(estimator, variant, n_figures, epochs):
    bare = from_array(epochs.get_data(["Pz", "Cz"]), 125, -0.2)
    samples(bare)[3] = np.nan
    report = mne.Report()
    with pytest.warns(RuntimeWarning, match="NaN"):  # noqa: PT031
        model = estimator(components=mst.Component("P3", 0.24, 0.56), variant=variant).fit(bare)
        viz.add_to_report(report, model, bare, title="<script>")
    html = "".join(report.html)
    assert html.count("<img") == n_figures
    assert "<script>" not in html
    assert not plt.get_fignums()


@pytest.mark.slowtest
def test_report_by_group(epochs, truth):
    report = mne.Report()
    viz.add_to_report(
        report,
        mst.SubspaceRegularization(by="condition", components=truth.components[1]).fit(epochs),
        epochs,
    )
    assert all(f"SubspaceRegularization: {label}" in "".join(report.html) for label in "ab")


def test_concatenated_outputs_and_an_order(epochs, truth):
    other = epochs.copy()
    both = mne.concatenate_epochs(
        [
            mst.dvca(epochs, components=truth.components[1]),
            mst.dvca(other, components=truth.components),
        ]
    )
    raw, order = mne.concatenate_epochs([epochs, other]), np.arange(80)[::-2]
    image = mst.viz.plot_images(raw, both, "N1", order=order, show=False).axes[0].images[0]
    np.testing.assert_allclose(
        image.get_array(), 1e6 * raw.get_data(truth.components[0].ch_name)[order, 0]
    )
    both.metadata = both.metadata.assign(rt=0.4)
    axes = mst.viz.plot_measures(both, "N1", against="rt", show=False).axes
    assert (axes[2].get_xlabel(), axes[2].get_ylabel()) == ("rt (s)", "N1 amplitude (µV)")


@pytest.mark.parametrize("picks", ["planar1", slice(0, 41)])
def test_any_set_of_sensors(auditory, picks):
    if picks == "planar1":
        picks = mne.pick_types(auditory.info, meg="planar1")
    with allowing("projector"):
        model = mst.DVCA(components=mst.Component("M", 0.06, 0.14), picks=picks).fit(auditory)
    assert "grad" in [ax.get_title() for ax in mst.viz.plot_components(model, show=False).axes]


def test_many_conditions_and_names_with_an_underscore():
    subjects = cohort(3, 44)
    for epochs in subjects.values():
        epochs.event_id = {"_catch": 1, "$b$": 2}
        epochs.metadata = epochs.metadata.assign(picture=[f"p{i % 22}" for i in range(44)])
    study = mst.Study(mst.SubspaceRegularization(components=P3, picks="Pz")).fit(subjects)
    texts = viz.plot_waveforms(study, show=False).axes[0].get_legend().get_texts()
    assert {text.get_text() for text in texts} == {"_catch", r"\$b\$"}
    with pytest.warns(RuntimeWarning, match="Pass by="):
        viz.add_study_to_report(mne.Report(), study, "picture")
    figure = viz.plot_effects(study, "P3", "amplitude", "picture", show=False)
    assert len(figure.axes) == 21
    assert figure.get_size_inches().max() < 20


def test_the_latencies_of_weak_trials_are_faint(epochs, truth):
    estimates = mst.subspace_regularization(epochs, components=truth.components)
    is_weak = np.arange(len(epochs)) % 4 == 0
    estimates.metadata = estimates.metadata.assign(P3_quality=np.where(is_weak, "weak", "ok"))
    figure = mst.viz.plot_images(epochs, estimates, "P3", order=np.arange(len(epochs)))
    latencies = estimates.metadata["P3_latency"].to_numpy()
    for ax in figure.axes[:2]:
        solid, faint = ax.lines
        np.testing.assert_array_equal(solid.get_xdata(), np.where(is_weak, np.nan, latencies))
        np.testing.assert_array_equal(faint.get_xydata(), np.c_[latencies, range(40)][is_weak])
        assert solid.get_alpha() is None
        assert faint.get_alpha() < 0.5
