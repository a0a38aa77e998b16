"""Designs and values of predictors that must be refused."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULAS_WITH_CODE, P3, samples, small

import mne_singletrial as mst

GOOD = {"cue": "a", "load": 2, "rt": 0.5}


def experiment():
    rng = np.random.default_rng(0)
    count = np.arange(60)
    epochs = small(60)[0].pick("Pz")
    columns = {
        "cue": rng.choice(["a", "b"], 60),
        "rt": rng.uniform(0.3, 0.7, 60),
        "load": pd.Categorical(2 + 2 * (count % 3)),
        "correct": count % 4 > 0,
        "trial": count,
    }
    epochs.metadata = pd.DataFrame(columns)
    return epochs


def fit(epochs, design):
    return mst.SubspaceRegularization(components=P3, design=design).fit(epochs)


@pytest.fixture(scope="module")
def model():
    """The trials of load 6 are flat, so that level is declared but not fitted."""
    epochs = experiment()
    samples(epochs)[epochs.metadata["load"] == 6] = 0
    with pytest.warns(RuntimeWarning, match="flat"):
        return fit(epochs, "cue + load + bs(rt, df=3)")


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"cue": "a", "load": 2}, "needs a value for 'rt'"),
        (GOOD | {"RT": 1}, "Did you mean 'rt'"),
        (GOOD | {"cue": "z"}, "value 'z' of 'cue'. Choose from"),
        (GOOD | {"load": 6}, "value 6 of 'load'. Choose from: 2, 4"),
        (GOOD | {"rt": np.nan}, "finite number"),
        (GOOD | {"rt": [0.4, 0.5]}, "one value"),
        (GOOD | {"rt": 9}, "outside the range"),
    ],
)
def test_values_that_cannot_be_predicted(model, values, cause):
    with pytest.raises(ValueError, match=cause):
        model.predict(values)


def test_an_absent_column_is_named(model):
    epochs = experiment()
    epochs.metadata = epochs.metadata.drop(columns="rt")
    with pytest.warns(RuntimeWarning, match="no metadata column 'rt'"):
        table = model.apply(epochs).metadata
    assert table["P3_amplitude"].notna().all()


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("C(trial)", "too few"),
        ("C(trial // 2) * correct + C(trial % 11)", "too few"),
        ("log(P3_amplitude)", "estimated from these"),
        ("P3_quality", "estimated from these"),
        ("log(trial)", "not finite"),
    ],
)
def test_designs_that_cannot_be_fitted(formula, cause):
    epochs = experiment()
    table = epochs.metadata
    epochs.metadata = table.assign(P3_amplitude=table.rt, P3_amplitude_sd=1.0, P3_quality="ok")
    with pytest.raises(ValueError, match=cause):
        fit(epochs, formula)


def test_a_design_takes_no_arrays():
    epochs = experiment()
    with pytest.raises(TypeError, match="formula"):
        fit(epochs, {"x": epochs.metadata["rt"]})


@pytest.mark.parametrize("formula", FORMULAS_WITH_CODE)
def test_a_design_only_calculates(formula, tmp_path):
    formula = formula.format(path=repr(str(tmp_path / "written")))
    with pytest.raises(ValueError, match=r"must not run code|only the predictors"):
        fit(experiment(), formula)
    assert not list(tmp_path.iterdir())
