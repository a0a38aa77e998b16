"""What every effect must obey, for every method, measure, kind of component and layout of study.

The trials are seeded. Their second condition is larger, later and of another shape than the first,
so no two measures have the same effect.
"""

from dataclasses import dataclass, replace
from itertools import product

import mne
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import signal
from support import ESTIMATORS, slow

import mne_singletrial as mst

pytestmark = pytest.mark.filterwarnings("ignore:.*Pooling:RuntimeWarning")

SFREQ = 100
TIMES = np.arange(-20, 91) / SFREQ
MAP = np.array([1.0, 0.6, 0.2])
WINDOW = np.array([0.2, 0.7])
MEASURES = [("peak", "peak"), ("mean", "area"), ("peak_to_peak", "onset")]
LAYOUTS = {"single": 1, "groups": 6, "sessions": 6}  # with their numbers of recordings
N_TRIALS = 40


@dataclass(frozen=True)
class Case:
    """An analysis, and the experiment that it is run on."""

    estimator: type
    amplitude: str
    latency: str
    kind: str = "peak"  # or "design", "contrast", "template" or "lock"
    layout: str = "single"
    noise: float = 1.0  # µV, against a response of 10
    more_noise: float = 1.0  # the factor for the second group or session
    sign: int = 1
    shift: float = 0.0  # s, of the time axis
    swapped: bool = False
    reordered: bool = False

    def __str__(self):
        return "-".join([self.estimator.__name__, self.latency, self.kind, self.layout])


def wave(peak, rise, fall):
    lags = TIMES - peak
    return np.exp(-0.5 * (lags / np.where(lags < 0, rise, fall)) ** 2)


def recording(case, index):
    """Return the Epochs of one recording, and its component's trials at the first channel."""
    rng = np.random.default_rng(index)
    changed = rng.permutation(N_TRIALS) % 2
    x = changed[:, None]
    delay, size = rng.standard_normal((2, N_TRIALS, 1))
    events = np.zeros(N_TRIALS)
    if case.kind == "lock":
        events = rng.integers(-8, 9, N_TRIALS) / SFREQ
    shape = 0.41 + 0.01 * delay + 0.02 * x, 0.04 + 0.02 * x, 0.05 + 0.01 * x
    gain = 10 + size + 3 * x
    if case.kind == "contrast":  # only the first condition holds it
        gain = gain * (rng.permutation(N_TRIALS) < 30)[:, None]
    response = gain * wave(shape[0] + events[:, None], *shape[1:])

    second = index % 2
    background = signal.lfilter([0.6], [1, -0.8], rng.standard_normal((N_TRIALS, 3, len(TIMES))))
    noise = case.noise * case.more_noise**second * background
    data = case.sign * 1e-6 * (MAP[:, None] * response[:, None] + noise)
    table = pd.DataFrame(
        {
            "x": 1 - changed if case.swapped else changed,
            "holds": gain[:, 0] > 0,
            "event": 0.1 + events + case.shift,
            "second": second,
            "person": index // 2,
        }
    )
    order = rng.permutation(N_TRIALS) if case.reordered else np.arange(N_TRIALS)
    epochs = mne.EpochsArray(
        data[order],
        mne.create_info(["Pz", "Cz", "Fz"], SFREQ, "eeg"),
        np.c_[200 * order, 0 * order, 0 * order + 1],
        TIMES[0] + case.shift,
        baseline=(None, case.shift),
        metadata=table.iloc[order].reset_index(drop=True),
        verbose="error",
    )
    return epochs


def plain_component(case):
    return mst.Component(
        "X",
        *(WINDOW + case.shift),
        polarity="pos" if case.sign > 0 else "neg",
        ch_name="Pz",
        amplitude=case.amplitude,
        latency=case.latency,
    )


def fit(case):
    """Return the fitted estimator or study."""
    recordings = [recording(case, index) for index in range(LAYOUTS[case.layout])]
    component = plain_component(case)
    if case.kind == "contrast":
        component = replace(component, contrast=("holds == True", "holds == False"))
    elif case.kind == "template":
        component = replace(component, template=recording(case, 99).average())
    elif case.kind == "lock":
        component = replace(component, lock="event", tmin=WINDOW[0] - 0.1, tmax=WINDOW[1] - 0.1)
    estimator = case.estimator(components=component, design="x" if case.kind == "design" else None)
    if case.layout == "single":
        return estimator.fit(recordings[0])
    return mst.Study(estimator).fit(recordings)


def effects(case, fitted, key):
    """Return the rows of ``regress``: the condition's, and in a study those of the second half."""
    formula = "x + holds" if (case.kind, key) == ("contrast", "amplitude") else "x"
    if case.layout == "single":
        return fitted.regress("X", key, formula).loc[["x"]]
    subjects = "person" if case.layout == "sessions" else None
    table = fitted.regress("X", key, f"{formula} + second + x:second", subjects=subjects)
    return table.loc[["x", "second", "x:second"]]


def plain_effects(case, key):
    """Return the effects of least squares on the raw trials' plain measures."""
    tables = []
    for index in range(LAYOUTS[case.layout]):
        # The same trials, but cut around the event that a locked component follows.
        epochs = recording(case, index)
        lags = np.round(SFREQ * (epochs.metadata["event"] - 0.1)).astype(int)
        data = [np.roll(x, -lag, axis=1) for x, lag in zip(epochs.get_data(), lags, strict=True)]
        aligned = mne.EpochsArray(np.array(data), epochs.info, tmin=epochs.tmin)
        values = mst.measure_peaks(
            aligned[epochs.metadata["holds"].to_numpy()], plain_component(case)
        )
        tables.append(epochs.metadata.query("holds").assign(y=values[f"X_{key}"].to_numpy()))
    formula = "y ~ x" if case.layout == "single" else "y ~ x * second"
    return smf.ols(formula, pd.concat(tables)).fit(cov_type="HC3")


def cases(estimators, kinds, layouts):
    return [
        Case(estimator, *measures, kind, layout)
        for estimator, measures, kind, layout in product(estimators, MEASURES, kinds, layouts)
    ]


SINGLE = [
    *cases(ESTIMATORS, ["peak"], ["single"]),
    *cases([mst.DVCA], ["design", "contrast", "template", "lock"], ["single"]),
]
STUDIES = [
    *cases([mst.SubspaceRegularization], ["peak"], ["groups"]),
    *cases([mst.DVCA], ["peak"], ["sessions"]),
]


@pytest.mark.parametrize("case", [*SINGLE, *map(slow, STUDIES)], ids=str)
def test_with_little_noise_an_effect_is_that_on_the_plain_measures(case):
    case = replace(case, noise=0.02)
    fitted = fit(case)
    for key in "latency", "amplitude":
        if (case.kind, key) == ("contrast", "amplitude"):
            continue  # it is read where the difference wave lies; see below
        found, plain = effects(case, fitted, key), plain_effects(case, key)
        tolerance = 0.05 * abs(plain.params["x"]) + 0.25 * plain.bse[found.index]
        assert (abs(found["estimate"] - plain.params[found.index]) < tolerance).all(), key
        if case.layout == "single":
            assert found["se"]["x"] == pytest.approx(plain.bse["x"], rel=0.25), key


@pytest.mark.parametrize("layout", ["single", slow("groups"), slow("sessions")])
@pytest.mark.parametrize(("amplitude", "latency"), MEASURES)
def test_with_little_noise_a_contrast_is_the_difference_wave(amplitude, latency, layout):
    case = Case(mst.DVCA, amplitude, latency, "contrast", layout, noise=0.02)
    sizes = []
    for index in range(LAYOUTS[layout]):
        epochs = recording(case, index)
        difference = epochs["holds == True"].get_data().mean(axis=0, keepdims=True)
        difference = mne.EpochsArray(difference, epochs.info, tmin=epochs.tmin)
        sizes.append(mst.measure_peaks(difference, plain_component(case))["X_amplitude"].iloc[0])
    options = {"subjects": "person"} if layout == "sessions" else {}
    found = fit(case).regress("X", "amplitude", "holds", **options)
    assert found["estimate"].iloc[0] == pytest.approx(np.mean(sizes), rel=0.05)


@pytest.mark.slowtest
@pytest.mark.parametrize("case", [*SINGLE[::2], STUDIES[0], STUDIES[-1]], ids=str)
def test_an_effect_changes_only_as_it_must(case):
    fitted = fit(case)
    before = {key: effects(case, fitted, key).loc["x"] for key in ("latency", "amplitude")}
    changes = [
        ({"sign": -1}, {"amplitude": 1 if case.amplitude == "peak_to_peak" else -1}),
        ({"swapped": True}, {"latency": -1, "amplitude": -1}),
        ({"shift": 0.05, "reordered": True}, {}),
    ]
    for change, signs in changes:
        changed = replace(case, **change)
        fitted = fit(changed)
        for key, expected in before.items():
            found = effects(changed, fitted, key).loc["x"]
            error = signs.get(key, 1) * found["estimate"] - expected["estimate"]
            assert abs(error) < 0.1 * expected["se"], (change, key)
            assert found["se"] == pytest.approx(expected["se"], rel=0.1), (change, key)


@pytest.mark.slowtest
@pytest.mark.parametrize(
    "case", [*STUDIES, *cases([mst.DVCA], ["contrast"], ["sessions"])], ids=str
)
def test_noise_in_one_group_makes_no_effect(case):
    case = replace(case, more_noise=4)
    fitted = fit(case)
    for key in "latency", "amplitude":
        p = effects(case, fitted, key).loc[["second", "x:second"], "p"]
        assert (p > 0.005).all(), key
