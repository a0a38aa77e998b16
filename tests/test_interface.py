"""What was released keeps working: names, arguments, defaults and metadata columns.

Each line of ``released.txt`` is a name and its arguments; ``*`` marks one passed by keyword.
``**options`` stands for all options of the function's estimator, which must still be accepted.
"""

import inspect
import json
from functools import reduce

import numpy as np
import pytest
from support import P3, ROOT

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

# Values other than the defaults, in as many calls as it takes, since some exclude each other.
SHARED_OPTIONS = [
    {"design": "condition", "overlap": False, "h_freq": 30, "n_jobs": 1, "verbose": "warning"},
    {"by": "condition", "variant": "published", "refine_noise": True},
]
PUBLISHED_OPTIONS = {
    "dvca": [{"max_iter": 150, "tol": 0.01, "amplitude_limits": [0.1, 5]}],
    "gmm_noise": [{"n_gaussians": 3, "joint": False}],
    "kalman_smoother": [
        {"order": "condition", "smooth": False, "state_noise": 0.02, "cutoff": 15},
        {"basis": "gaussian", "width": 0.03, "observation_noise": "general"},
        {"basis": "eigenvectors", "rank": 3, "smoothing": 1e-4, "eigenvectors": "covariance"},
    ],
    "subspace_regularization": [
        {"alpha": 0.1, "rank": 4, "eigenvectors": "covariance", "width": 0.03, "trend": True},
        {"basis": np.eye(126)[::4].tolist(), "smoothing": 1e-4, "smoothing_order": 3},
    ],
}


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
def test_a_function_passes_on_every_option(name, class_name, epochs):
    """The output records the options that its estimator had."""
    published = [options | {"variant": "published"} for options in PUBLISHED_OPTIONS[name]]
    tried = {"components"}
    for options in SHARED_OPTIONS + published + [{"separate": True}] * (name == "dvca"):
        options = options | {"picks": ["Pz", "Cz"]}
        out = getattr(mst, name)(epochs, components=P3, **options)
        recorded = json.loads(out.info["description"])
        assert {key: recorded[key] for key in options} == options
        assert [mst.Component(**fields) for fields in recorded["components"]] == [P3]
        tried |= set(options)
    assert tried == set(inspect.signature(getattr(mst, class_name)).parameters)


def test_metadata_columns(run_one, epochs):
    columns = [name for name in run_one(epochs).metadata if name.startswith("P3_")]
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
