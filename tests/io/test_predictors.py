"""Formulas read the table as it is, and rows are left out afterwards."""

import numpy as np
import pandas as pd
import pytest
from support import P3, assert_close, cohort, small

import mne_singletrial as mst


@pytest.fixture(scope="module")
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
        "other": rng.normal(size=60),
    }
    return pd.DataFrame(columns).set_axis(2 * count)


def fit(table):
    """Fit every second trial of a recording, so that the metadata's index has gaps."""
    epochs = small(120, names=["P3"])[0].pick("Pz")[::2]
    epochs.metadata = table
    return mst.SubspaceRegularization(components=P3).fit(epochs)


@pytest.fixture(scope="module")
def model(table):
    return fit(table)


def effects(model, predictors):
    return model.regress("P3", "amplitude", predictors)


def assert_same_effects(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-6)
    assert actual.attrs == expected.attrs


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
def test_a_term_is_what_pandas_gives(model, table, formula, expected):
    """With an interaction, the other predictor's effect shows the term's offset too."""
    term = expected(table).astype(float).reindex(table.index)
    columns = {"term": term, "other": table["other"], "both": term * table["other"]}
    assert_same_effects(effects(model, f"{formula} * other"), effects(model, columns))


def test_lag_reads_rows_that_are_left_out_but_no_other_recording(table):
    subjects = cohort(3, 20)
    for index, epochs in enumerate(subjects.values()):
        epochs.metadata = table.iloc[20 * index : 20 * (index + 1)]
    study = mst.Study(mst.SubspaceRegularization(components=P3, picks="Pz")).fit(subjects)
    count = study.metadata["small"]
    columns = {"before": (count - 1).where(count % 20 > 0), "rt": study.metadata["rt"]}
    assert_same_effects(effects(study, "lag(small) + rt"), effects(study, columns))


@pytest.mark.parametrize(
    "name", ["key_resp.rt", "a - b", "lag", "log", "np", "Intercept", "x[T.1]"]
)
def test_a_name_stays_a_name(model, table, name):
    renamed = fit(table.rename(columns={"rt": name}))
    assert list(effects(renamed, name).index) == [name]
    assert list(effects(renamed, [name, "lag(cue)"]).index) == [name, "lag(cue)[b]"]
    found = effects(renamed, f"`{name}` * cue + log(`{name}`) + np.exp(`{name}`)")
    assert_same_effects(found, effects(model, "rt * cue + log(rt) + exp(rt)"))


def test_names_that_no_formula_could_hold(table):
    renamed = fit(table.rename(columns={"rt": "a` + `b", "small": 3}))
    found = effects(renamed, ["a` + `b", 3, "cue:correct"])
    assert list(found.index[:2]) == ["a` + `b", 3]


def test_levels_are_those_of_the_rows_that_are_used(table):
    model = fit(table.assign(other=table["other"].mask(table["load"] == 2)))
    formula = "load * cue + poly(small, 2) + other"
    rows = [
        "load[6]",
        "cue[b]",
        "poly(small, 2)[1]",
        "poly(small, 2)[2]",
        "other",
        "load[6]:cue[b]",
    ]
    assert list(effects(model, formula).index) == rows
    sizes = model.regress("P3", "amplitude", formula, omnibus=True)["df1"]
    assert sizes.to_dict() == {"load": 1, "cue": 1, "poly(small, 2)": 2, "other": 1, "load:cue": 1}


def test_levels_can_be_chosen(model):
    assert [row[-3:] for row in effects(model, "C(load, Treatment(4))").index] == ["[2]", "[6]"]
    assert effects(model, "C(load, levels=[6, 2])").attrs["n_nan"] == 20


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
def test_bad_terms(model, formula, cause):
    with pytest.raises(ValueError, match=cause):
        effects(model, formula)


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
    subjects = cohort(2)
    for epochs, order in zip(subjects.values(), (["b", "a"], ["a", "b"]), strict=True):
        epochs.metadata = epochs.metadata.astype({"condition": pd.CategoricalDtype(order)})
    study = mst.Study(mst.SubspaceRegularization(components=P3, picks="Pz"))
    with pytest.warns(RuntimeWarning, match="differently"):
        table = study.fit(subjects).metadata
    assert list(table["condition"].cat.categories) == ["b", "a"]
