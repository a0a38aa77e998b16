"""What was released keeps working: names, arguments, defaults and metadata columns.

Each line of ``released.txt`` is a name and its arguments; ``*`` marks one passed by keyword.
``**options`` stands for all options of the function's estimator, which must still be accepted.
"""

import inspect
from functools import reduce

import pytest
from support import ROOT

import mne_singletrial as mst

RELEASED = [line.split() for line in (ROOT / "tests" / "released.txt").read_text().splitlines()]
COLUMNS = ["latency", "latency_sd", "amplitude", "amplitude_sd", "unit", "channel", "quality"]
ESTIMATORS = {
    "dvca": "DVCA",
    "gmm_noise": "GMMNoise",
    "kalman_smoother": "KalmanSmoother",
    "subspace_regularization": "SubspaceRegularization",
}
UNSHRUNK = ["amplitude_unshrunk", "amplitude_unshrunk_se"]


def describe(parameter):
    mark = {parameter.KEYWORD_ONLY: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return f"{mark}{parameter.name}{default}".replace(" ", "")


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line[0])
def test_names_and_arguments(line):
    name, *released = line
    if "**options" in released:
        released.remove("**options")
        released += next(options for key, *options in RELEASED if key == ESTIMATORS[name])
    member = reduce(getattr, name.split("."), mst)
    if not callable(member) or member is mst.NoiseCovariance:  # users do not construct that
        return
    now = [describe(p) for p in inspect.signature(member).parameters.values() if p.name != "self"]
    by_position = [argument for argument in released if not argument.startswith("*")]
    assert now[: len(by_position)] == by_position
    assert set(released) <= set(now)
    assert all("=" in argument for argument in set(now) - set(released))


@pytest.mark.parametrize(("name", "class_name"), ESTIMATORS.items())
def test_a_function_passes_on_every_option(name, class_name, monkeypatch):
    estimator = getattr(mst, class_name)
    options = {key: object() for key in inspect.signature(estimator).parameters}
    options["verbose"] = "warning"
    monkeypatch.setattr(estimator, "_check", lambda self: None)
    monkeypatch.setattr(estimator, "_fit_apply", lambda self, epochs, noise_cov: self)
    made = getattr(mst, name)(None, **options)
    assert {key: getattr(made, key) for key in options} == options


def test_metadata_columns(run, epochs):
    columns = [name for name in run(epochs).metadata if name.startswith("P3_")]
    assert columns[:9] == [f"P3_{key}" for key in COLUMNS + UNSHRUNK]


def test_other_tables(epochs, truth):
    model = mst.DVCA(components=truth.components).fit(epochs)
    measures = [
        f"{m}{k}" for m in ("latency", "amplitude") for k in ("", "_spread", "_reliability")
    ]
    assert {"channel", "unit", "n_trials", "n_ok", "snr", "verdict", *measures} <= set(
        model.summary()
    )
    effects = model.regress("P3", "latency", ["condition"])
    assert list(effects)[:5] == ["estimate", "se", "ci_low", "ci_high", "p"]
    assert {"n_trials", "n_nan", "n_flagged"} <= set(effects.attrs)
    peaks = mst.measure_peaks(epochs, truth.components[1])
    assert list(peaks) == [f"P3_{key}" for key in COLUMNS if not key.endswith("_sd")]
    noise_cov = mst.compute_noise_cov(epochs)
    assert {"ch_names", "data", "rank", "sfreq", "method"} <= set(vars(noise_cov))
