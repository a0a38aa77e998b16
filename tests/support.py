"""Helpers that several test files share."""

import json
import os
import runpy
import warnings
from contextlib import contextmanager
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

import mne_singletrial as mst

FUNCTIONS = [mst.subspace_regularization, mst.kalman_smoother, mst.gmm_noise, mst.dvca]
ESTIMATORS = [mst.SubspaceRegularization, mst.KalmanSmoother, mst.GMMNoise, mst.DVCA]
# The other two methods take the noise, and the channels, as the first of these does.
FAMILIES = [mst.subspace_regularization, mst.dvca]
VARIANTS = ["adaptive", "published"]
P3 = mst.Component("P3", 0.24, 0.56, polarity="pos", ch_name="Pz")
VALUES = ["latency", "latency_sd", "amplitude", "amplitude_sd"]
ROOT = Path(__file__).parents[1]
# Each would write to a file, if it were run.
FORMULAS_WITH_CODE = [
    "I(open({path}, 'w').close())",
    "I(rt.to_csv({path}))",
    "np.savetxt({path}, rt)",
    "center(rt, _state=np.savetxt({path}, rt))",
    "I([np.savetxt({path}, x) for x in [rt]])",
    "I(open({path}, 'w').close()()) ~ rt",
]


def slow(*values):
    """Mark one case of a parametrized test as slow."""
    return pytest.param(*values, marks=pytest.mark.slowtest)


def small(n_trials=40, **options):
    """Simulate a clear N1 and P3 on 16 channels."""
    defaults = {
        "snr": 4,
        "sfreq": 125,
        "montage": "biosemi16",
        "names": ["N1", "P3"],
        "jitter": 0.012,
        "rng": 0,
    }
    return mst.simulate_epochs(n_trials, **defaults | options)


def cohort(n_subjects, n_trials=30, **options):
    """Simulate subjects with a P3. A pair of values is for the controls and the patients."""
    subjects = {}
    for index in range(n_subjects):
        own = {key: x[index % 2] if isinstance(x, tuple) else x for key, x in options.items()}
        epochs = small(n_trials, **{"names": ["P3"], "rng": index} | own)[0]
        epochs.metadata = epochs.metadata.assign(patient=bool(index % 2), age=20 + index)
        subjects[f"s{index}"] = epochs
    return subjects


def recording(name):
    path = Path(os.environ.get("MNE_SINGLETRIAL_DATA", "")) / name
    if not path.is_file():
        pytest.skip(f"needs {name} in the folder that MNE_SINGLETRIAL_DATA names")
    return path


def samples(epochs):
    """Give the data itself, to be changed in place."""
    return epochs.get_data(copy=False)


def from_array(data, sfreq, tmin=0.0, kinds="eeg", **options):
    return mne.EpochsArray(data, mne.create_info(data.shape[1], sfreq, kinds), tmin=tmin, **options)


def assert_close(actual, expected, tolerance=1e-6):
    """Compare relative to the largest expected value: `allclose` calls all MEG equal."""
    expected = np.asarray(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.nanmax(abs(expected)))


def assert_same(actual, expected, tolerance=1e-6):
    """Compare two outputs, in their data and their measures; if they must be equal, flags too."""
    assert_close(actual.get_data(), expected.get_data(), tolerance)
    for name in expected.metadata.select_dtypes(float):
        assert_close(actual.metadata[name], expected.metadata[name], tolerance)
    if tolerance <= 1e-6:
        for name in expected.metadata.filter(regex="_(quality|unit|channel)$"):
            assert list(actual.metadata[name]) == list(expected.metadata[name]), name


def assert_follows(found, true, min_correlation, min_slope=0.25):
    """Values rise with the true ones, and are not shrunk to nearly one value."""
    slope, _ = np.polyfit(true, found, 1)
    assert slope > min_slope
    assert correlation(found, true) > min_correlation


def assert_centred(out, table, name="P3", within=0.02):
    """All values are finite, most are ok, and the typical latency is the true one."""
    assert np.isfinite(out.get_data("data")).all()
    assert np.isfinite(out.metadata[[f"{name}_{key}" for key in VALUES]]).all(axis=None)
    assert (out.metadata[f"{name}_quality"] == "ok").mean() > 0.6
    errors = out.metadata[f"{name}_latency"].to_numpy() - table[f"{name}_latency"].to_numpy()
    assert abs(np.median(errors)) < within


def assert_found(out, table, name="P3", within=0.02):
    """The latencies are centred on the true ones, and follow them from trial to trial."""
    assert_centred(out, table, name, within)
    found = out.metadata[f"{name}_latency"]
    true = table[f"{name}_latency"]
    if json.loads(out.info["description"])["variant"] == "adaptive":
        assert_follows(found, true, 0.4)
    else:  # the papers' fixed settings leave more noise, or smooth more
        assert_follows(found, true, 0.2, min_slope=0.1)


def assert_hardly_moved(out, reference, rows):
    """Most values move by less than a quarter of their SD, and so do the waveforms."""
    for key in "P3_latency", "P3_amplitude":
        moves = (out.metadata[key] - reference.metadata[key]) / reference.metadata[f"{key}_sd"]
        assert np.median(abs(moves.to_numpy()[rows])) < 0.25
    assert correlation(out.get_data()[rows], reference.get_data()[rows]) > 0.95


def reread(epochs, folder):
    epochs.save(folder / "saved-epo.fif", overwrite=True)
    return mne.read_epochs(folder / "saved-epo.fif")


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def decibels(estimate, signal):
    return 20 * np.log10(rms(signal) / rms(estimate - signal))


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


@contextmanager
def allowing(*messages):
    """Let these warnings pass, and no others."""
    with warnings.catch_warnings():
        for message in messages:
            warnings.filterwarnings("ignore", f".*{message}")
        yield


def run_tutorial(name):
    """Run a tutorial as a script, and give its variables."""
    with allowing("non-interactive", "More than 20 figures"):
        variables = runpy.run_path(str(ROOT / "tutorials" / name), run_name="__main__")
    plt.close("all")
    return variables


@contextmanager
def cluster():
    """A Dask cluster of two workers, on loopback."""
    from distributed import Client, LocalCluster  # slow to import, and seldom needed

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(**options) as workers, Client(workers) as client:
        yield client
