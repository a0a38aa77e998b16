"""The columns of a design, for fitted trials and for new ones."""

from dataclasses import replace

import formulaic
import numpy as np
import pandas as pd
import pytest
from support import FORMULAS_WITH_CODE, assert_close

from mne_singletrial._estimators.storage.plans import design_record, read_design
from mne_singletrial._files.records import read_record, write_record
from mne_singletrial._io.design import Design

ALL = np.ones(60, bool)
FORMULAS = [
    "cue * load + rt",
    ["cue", "correct"],
    "center(rt) * C(load, contr.sum) + scale(trial)",
    "bs(rt, df=4) + poly(trial, 2)",
    "cr(rt, df=3) + C(trial % 3)",
    "np.log(rt) + I(correct & (cue == 'a')) + I(load == 4)",
]


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    count = np.arange(60)
    columns = {
        "cue": rng.choice(["a", "b"], 60),
        "rt": rng.uniform(0.3, 0.7, 60),
        "load": pd.Categorical(2 + 2 * (count % 3)),
        "correct": count % 4 > 0,
        "trial": count,
    }
    return pd.DataFrame(columns).set_axis(2 * count)


@pytest.mark.parametrize("formula", FORMULAS)
def test_columns_are_orthonormal_and_hold_on_new_rows(table, formula, tmp_path):
    table.loc[10, ["rt", "cue"]] = np.nan
    used = np.arange(60) > 2
    design = Design.fit(formula, table, used)
    matrix = design.matrix(table)
    assert np.flatnonzero(np.isnan(matrix).any(axis=1)).tolist() == [5]
    assert np.isnan(matrix[5]).all()
    fitted = np.c_[np.ones(60), matrix][design.used]
    assert_close(fitted.T @ fitted / 56, np.eye(fitted.shape[1]))

    write_record(design_record(design), "model", tmp_path / "design-mst.h5", False)
    design = read_record("model", tmp_path / "design-mst.h5", read_design)
    assert_close(design.matrix(table.iloc[[7]]), matrix[[7]])
    assert np.isnan(design.matrix(table.iloc[[5]])).all()
    assert_close(design.row(table.iloc[7][list(design.table)].to_dict()), matrix[7])
    as_saved = table.astype({"load": str, "trial": float, "correct": object})
    assert_close(design.matrix(as_saved[6:]), matrix[6:])


def test_each_term_spans_what_it_adds(table):
    design = Design.fit("cue * load + rt", table, ALL)
    assert design.term_names == ["cue", "load", "rt", "cue:load"]
    assert design.terms.tolist() == [0, 1, 1, 2, 3, 3]
    basis, triangle = np.linalg.qr(formulaic.model_matrix("cue * load + rt", table))
    assert_close(design.matrix(table), (basis * np.sign(np.diag(triangle)))[:, 1:] * 60**0.5)


def test_what_adds_nothing_is_dropped_and_a_rare_level_is_kept(table):
    table = table.assign(age=0.1, group="x", ms=1e3 * table.rt + 1e6, rare=table.trial == 4)
    assert Design.fit("age * group", table, ALL).matrix(table).shape == (60, 0)
    assert Design.fit("rt + ms + age + C(rare) + rt:group", table, ALL).terms.tolist() == [0, 3]
    empty_cell = ((table.cue == "a") | (table.load != 4)).to_numpy()
    assert Design.fit("cue * load", table, empty_cell).terms.tolist() == [0, 1, 1, 2]
    assert len(Design.fit("C(trial // 2)", table, ALL).terms) == 29
    with pytest.warns(RuntimeWarning, match="No usable trial"):
        design = Design.fit("center(rt)", table.assign(rt=np.nan), ALL)
    assert design.matrix(table).shape == (60, 0)


def test_unseen_values_and_absent_columns_have_no_row(table):
    design = Design.fit("cue + load + bs(rt, df=3)", table, (table.load != 6).to_numpy())
    new = pd.DataFrame({"cue": [*"azaa"], "load": [2, 2, 6, 2], "rt": [0.5, 0.5, 0.5, 9]})
    assert np.isnan(design.matrix(new)).all(axis=1).tolist() == [False, True, True, True]
    with pytest.warns(RuntimeWarning, match="no metadata column 'rt'"):
        assert np.isnan(design.matrix(new.drop(columns="rt"))).all()


def test_an_earlier_trial_is_a_predictor_of_its_own(table):
    design = Design.fit("cue * lag(cue)", table, ALL)
    values = {"cue": table.cue.iloc[8], "lag(cue)": table.cue.iloc[7]}
    assert_close(design.row(values), design.matrix(table)[8])


@pytest.mark.parametrize("formula", FORMULAS_WITH_CODE)
def test_a_stored_design_only_calculates(table, formula, tmp_path):
    formula = formula.format(path=repr(str(tmp_path / "written")))
    stored = replace(Design.fit("rt", table, ALL), predictors=formula)
    with pytest.raises(ValueError, match=r"must not run code|only the predictors"):
        stored.matrix(table)
    assert not list(tmp_path.iterdir())
