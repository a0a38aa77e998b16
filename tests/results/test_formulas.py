"""Formulas over trials and subjects, against statsmodels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import P3, allowing, assert_close, cohort

import mne_singletrial as mst


@pytest.fixture(scope="module")
def study():
    """Only the controls have an effect of condition."""
    subjects = cohort(10, 40, amplitude_effect=(0.5, 0))
    for index, epochs in enumerate(subjects.values()):
        level = np.array(["low", "mid", "top"])[np.arange(40) // 2 % 3]
        level[level == "low"] = "low" if index else "mid"
        epochs.metadata = epochs.metadata.assign(level=level, person=index // 2)
    with allowing("Pooling"):
        return mst.Study(mst.SubspaceRegularization(components=P3, picks="Pz")).fit(subjects)


def test_an_interaction_agrees_with_statsmodels(study):
    found, table = study.regress("P3", "amplitude", "condition * patient"), study.metadata
    table = table.query("P3_quality != 'artifact'").assign(patient=1.0 * table["patient"])
    with allowing(""):
        slow = smf.mixedlm(
            "P3_amplitude_unshrunk ~ condition * patient",
            table,
            groups="subject",
            re_formula="~condition",
        ).fit()
    for row in "condition[b]", "condition[b]:patient":
        key = row.replace("[", "[T.")
        assert found["estimate"][row] == pytest.approx(slow.params[key], abs=0.2 * slow.bse[key])
        assert found["se"][row] == pytest.approx(slow.bse[key], rel=0.5)
    assert found["p"]["condition[b]:patient"] < 0.001
    assert (
        len(mst.viz.plot_effects(study, "P3", "amplitude", "condition * patient", show=False).axes)
        == 3
    )


def test_a_subject_that_lacks_a_level_counts(study):
    level = study.metadata["level"]
    first = study.regress("P3", "amplitude", "level")
    last = study.regress("P3", "amplitude", {"level": level.replace("low", "zero")})
    assert first.attrs == last.attrs
    assert first.attrs["n_subjects"] == 10
    assert first["estimate"].diff().iloc[1] == pytest.approx(last["estimate"].iloc[0], rel=1e-3)


def test_event_names_and_persons(study):
    by_event, by_column = (study.regress("P3", "amplitude", x) for x in ("event_id", "condition"))
    assert_close(by_event, by_column.to_numpy())
    assert study.regress("P3", "amplitude", "event_id", subjects="person").attrs["n_subjects"] == 5
    with pytest.raises(ValueError, match="one person throughout"):
        study.regress("P3", "amplitude", "event_id", subjects="level")


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ condition", "only the predictors"),
        ("condition + (1 | subject)", "only the predictors"),
        ("0 + condition", "needs its intercept"),
        ("conditon * age", "conditon"),
        ("age + I(2 * age)", "collinear"),
    ],
)
def test_bad_formulas(study, formula, cause):
    with pytest.raises(ValueError, match=cause):
        study.regress("P3", "amplitude", formula)


def test_one_recording_agrees_with_statsmodels(epochs):
    epochs.metadata = epochs.metadata.assign(rt=pd.to_timedelta(np.arange(40) % 7, "s"))
    model = mst.DVCA(components=replace(P3, amplitude="mean")).fit(epochs)
    table = model.apply(epochs).metadata.assign(rt=np.arange(40) % 7)
    slow = smf.ols("P3_amplitude_unshrunk ~ condition * rt", table).fit(cov_type="HC3")
    found = model.regress("P3", "amplitude", "event_id * rt")
    assert list(found.index) == ["event_id[b]", "rt", "event_id[b]:rt"]
    assert_close(found[["estimate", "se"]], np.c_[slow.params, slow.bse][1:])


def test_transforms_in_a_formula(study):
    age = study.metadata["age"]
    found = study.regress("P3", "amplitude", "C(condition, contr.treatment('a')) * center(age)")
    b, centred = study.metadata["condition"] == "b", age - age.mean()
    plain = study.regress("P3", "amplitude", {"b": b, "age": centred, "both": b * centred})
    assert_close(np.sort(found["estimate"]), np.sort(plain["estimate"]), 0.01)
