"""Every public docstring is complete by numpydoc's rules, and its example runs."""

import doctest
import inspect
import re
from functools import reduce

import matplotlib.pyplot as plt
import pytest
from numpydoc.validate import validate
from support import FUNCTIONS, allowing, recording, slow

import mne_singletrial as mst

PLACEHOLDER = re.compile(r"%\(\w+\)s")
SLOW_EXAMPLES = re.compile(r"report|^Study\.")  # many figures, or many fits
# As in MNE, an extended summary and See Also are optional, and a returned value has a name.
OPTIONAL = {"ES01", "SA01", "RT02"}
# The file without which a loader's example would download its data.
RECORDINGS = {
    "datasets.load_eeglab": "eeglab_data.set",
    "datasets.load_erp_core": "erp_core/P3_data/6_reref_epo.fif",
    "datasets.load_erp_core_n2pc": "erp_core/N2pc_data/12_reref_epo.fif",
    "datasets.load_erp_core_study": "erp_core/cohort/erpcore_N170_test.csv",
    "datasets.load_meps": "mep_ID01.mat",
    "datasets.load_sample": "sample_audvis_24s_raw.fif",
}


def member(name):
    return reduce(getattr, name.split("."), mst)


def public_names():
    """Yield each public function, class and method; an inherited method only once."""
    for name in mst.__all__:
        value = member(name)
        if inspect.ismodule(value):
            yield from (f"{name}.{function}" for function in value.__all__)
            continue
        yield name
        if inspect.isclass(value):
            methods = [key for key, x in vars(value).items() if inspect.isfunction(x)]
            yield from (f"{name}.{key}" for key in methods if not key.startswith("_"))


NAMES = list(public_names())
ESTIMATORS = ["DVCA", "GMMNoise", "KalmanSmoother", "SubspaceRegularization"]


@pytest.mark.parametrize("name", NAMES)
def test_numpydoc_accepts_it(name):
    errors = dict(validate(f"mne_singletrial.{name}")["errors"])
    if name == "NoiseCovariance":  # users do not construct it, so it lists only attributes
        del errors["PR01"]
    assert {code: text for code, text in errors.items() if code not in OPTIONAL} == {}
    assert not PLACEHOLDER.search(member(name).__doc__)


@pytest.mark.parametrize("name", [slow(x) if SLOW_EXAMPLES.search(x) else x for x in NAMES])
def test_its_example_runs(name, tmp_path, monkeypatch):
    if name.startswith("datasets."):
        recording(RECORDINGS[name])
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(member(name).__doc__, {}, name, None, None)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    with allowing("excerpt stands in"):
        outcome = runner.run(example)
    plt.close("all")
    assert outcome.attempted > 0
    assert outcome.failed == 0


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_lists_what_it_learns(name):
    estimator = member(name)
    for section in "Attributes", "See Also", "References":
        assert f"{section}\n" in estimator.__doc__
    learned = [key for key in dir(estimator) if key.endswith("_") and not key.startswith("_")]
    assert learned
    assert [key for key in learned if f"{key} : " not in estimator.__doc__] == []


def test_help_names_every_column(run_one, epochs):
    columns = [name for name in run_one(epochs).metadata if name.startswith("P3_")]
    assert columns
    for function in FUNCTIONS:
        assert [name for name in columns if f"``{name}``" not in function.__doc__] == []


def test_a_percent_sign_is_only_text():
    """MNE's own `verbose` would take the "% i" in this docstring for a placeholder."""
    docstring = inspect.getdoc(mst.viz.plot_effects)
    assert "95% intervals" in docstring.splitlines()[0]
    assert "\nverbose : " in docstring
