"""Formulas read the table as it is, and rows are left out afterwards."""

import numpy as np
import pandas as pd
import pytest
from support import P3, assert_close, cohort

import mne_singletrial as mst
from mne_singletrial._io.predictors import Predictors
from mne_singletrial._io.tables import stack_tables


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    count = np.arange(60)
    columns = {
        "cue": rng.choice(["a", "b"], 60),
        "rt": np.where(count % 7 == 3, np.nan, rng.uniform(0.3, 0.7, 60)),
        "load": pd.Categorical(2 + 2 * (count % 3)),
        "correct": count % 4 > 0,
        "fast": pd.Series(count % 5 > 1, dtype=object).mask(count == 9),
        "small": count.astype("int8"),
    }
    return pd.DataFrame(columns).set_axis(2 * count)


def design(formula, table, **options):
    predictors = Predictors.read(formula, table, **options)
    return (
        predictors.select(predictors.complete).design().set_axis(table.index[predictors.complete])
    )


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("lag(cue)", lambda t: (t.cue == "b").astype(float).shift()),
        ("lag(rt, 2)", lambda t: t.rt.shift(2)),
        ("I(lag(cue) == cue)", lambda t: (t.cue.shift() == t.cue).iloc[1:]),
        ("lag(rt > 0.5)", lambda t: (1.0 * (t.rt > 0.5)).mask(t.rt.isna()).shift()),
        ("center(lag(rt))", lambda t: t.rt.shift() - t.rt.shift().mean()),
        ("scale(rt)", lambda t: (t.rt - t.rt.mean()) / t.rt.std()),
        ("I(rt > 0.5)", lambda t: t.rt.dropna() > 0.5),
        ("sqrt(abs(rt - 0.5))", lambda t: (t.rt - 0.5).abs() ** 0.5),
        ("I(load == 4)", lambda t: t.load == 4),
        ("I(correct & fast)", lambda t: (t.correct & (t.fast == 1))[t.fast.notna()]),
        ("I(correct + fast)", lambda t: 1.0 * t.correct + t.fast.astype(float)),
        ("I(small**2)", lambda t: t.small.astype(float) ** 2),
        ("I(rt - rt.median())", lambda t: t.rt - t.rt.median()),
    ],
)
def test_a_term_is_what_pandas_gives(table, formula, expected):
    found = design(formula, table).iloc[:, 0]
    pd.testing.assert_series_equal(found, expected(table).dropna().astype(float), check_names=False)


def test_lag_reads_rows_that_are_left_out_but_no_other_recording(table):
    found = design("lag(small) + rt", table, recordings=np.arange(60) // 20)["lag(small)"]
    kept = table.rt.notna() & (table.small % 20 > 0)
    assert found.tolist() == (table.small[kept] - 1).tolist()


@pytest.mark.parametrize(
    "name", ["key_resp.rt", "a - b", "lag", "log", "np", "Intercept", "x[T.1]"]
)
def test_a_name_stays_a_name(table, name):
    renamed = table.rename(columns={"rt": name})
    assert list(design(name, renamed)) == [name]
    assert list(design([name, "lag(cue)"], renamed)) == [name, "lag(cue)[b]"]
    found = design(f"`{name}` * cue + log(`{name}`) + np.exp(`{name}`)", renamed)
    assert_close(found, design("rt * cue + log(rt) + exp(rt)", table).to_numpy())


def test_names_that_no_formula_could_hold(table):
    renamed = table.rename(columns={"rt": "a` + `b", "small": 3})
    assert list(design(["a` + `b", 3, "cue:correct"], renamed))[:2] == ["a` + `b", 3]


def test_levels_are_those_of_the_selected_rows(table):
    predictors = Predictors.read("load * cue + poly(small, 2)", table).select(
        table.load.ne(2).values
    )
    names = predictors.design().columns
    assert {term: list(names[x]) for term, x in predictors.terms().items()} == {
        "load": ["load[6]"],
        "cue": ["cue[b]"],
        "poly(small, 2)": ["poly(small, 2)[1]", "poly(small, 2)[2]"],
        "load:cue": ["load[6]:cue[b]"],
    }
    assert [x[-3:] for x in design("C(load, Treatment(4))", table)] == ["[2]", "[6]"]
    assert len(design("C(load, levels=[6, 2])", table)) == 40


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("I(small^2)", r"Write \*\*"),
        ("log(small)", "not finite"),
        ("log(RT)", "Did you mean 'rt'"),
        ("log(cue)", "cannot be evaluated"),
        ("C(load, Treatment(5))", "cannot be evaluated"),
        ("C(`class`)", "as in Q"),
        ("rt +", "cannot be read"),
    ],
)
def test_bad_terms(table, formula, cause):
    with pytest.raises(ValueError, match=cause):
        design(formula, table)


def test_a_study_keeps_order_and_subjects_apart():
    subjects = cohort(3, 24)
    orders = ["mid", "high"], ["low", "high"], ["low", "mid"]
    for epochs, order in zip(subjects.values(), orders, strict=True):
        level = pd.Categorical.from_codes(np.arange(24) // 2 % 2, order, ordered=True)
        epochs.metadata = epochs.metadata.assign(level=level, trial=np.arange(24))
    study = mst.Study(mst.SubspaceRegularization(components=P3, picks="Pz")).fit(subjects)
    assert list(study.metadata["level"].cat.categories) == ["low", "mid", "high"]
    before = study.metadata.groupby("subject")["trial"].shift()
    lagged = study.regress("P3", "amplitude", "lag(trial)")
    assert_close(lagged, study.regress("P3", "amplitude", {"x": before}).to_numpy())


def test_orders_that_conflict_are_reported():
    tables = [pd.DataFrame({"x": pd.Categorical(x, x)}) for x in (["b", "a"], ["a", "b"])]
    with pytest.warns(RuntimeWarning, match="differently"):
        assert list(stack_tables(tables)["x"].cat.categories) == ["b", "a"]
