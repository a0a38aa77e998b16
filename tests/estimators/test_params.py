"""Options, as scikit-learn reads and sets them."""

import pytest
from support import small

import mne_singletrial as mst


@pytest.mark.parametrize(
    "method", [mst.DVCA, mst.GMMNoise, mst.KalmanSmoother, mst.SubspaceRegularization]
)
def test_the_options_make_the_same_estimator(method):
    # This is what sklearn.base.clone does and checks.
    options = method(components=[mst.Component("P3", 0.3, 0.5)], picks=["Pz"]).get_params(False)
    again = method(**options).get_params(False)
    assert options["picks"] == ["Pz"]
    assert all(again[name] is value for name, value in options.items())


def test_a_change_forgets_the_fit_unless_it_is_refused():
    epochs, truth = small(20)
    model = mst.SubspaceRegularization(components=truth.components[-1], picks="Pz").fit(epochs)
    with pytest.raises(ValueError, match="Did you mean 'design'"):
        model.set_params(desing="condition")
    with pytest.raises(ValueError, match="alpha does not apply"):
        model.set_params(picks="Cz", alpha=0.1)
    assert (model.picks, model.ch_names_) == ("Pz", ["Pz"])
    assert model.set_params(variant="published", alpha=0.1) is model
    assert model.alpha == 0.1
    with pytest.raises(RuntimeError, match="not fitted"):
        model.apply(epochs)


def test_a_study_reaches_its_estimator_and_leaves_the_given_one():
    estimator = mst.DVCA()
    study = mst.Study(estimator).set_params(pool=False, estimator__design="condition")
    assert study.get_params()["estimator__design"] == "condition"
    assert set(study.get_params(deep=False)) == {"estimator", "pool", "n_jobs", "verbose"}
    assert (study.pool, estimator.design) == (False, None)
