"""Time and memory, as ratios within one run."""

import timeit
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from accuracy import FUNCTIONS
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, KalmanSmoother

import mne_singletrial as mst
from mne_singletrial._core.bases import Grid, fir_basis
from mne_singletrial._core.kalman.published import PublishedWalk
from mne_singletrial._core.problem import Trials


def seconds(function, repeat=3):
    return min(timeit.repeat(function, number=1, repeat=repeat))


def cost(method, epochs, truth):
    """Give seconds and peak bytes, with the noise covariance and the metadata included."""

    def run():
        method(epochs, mst.compute_noise_cov(epochs), components=truth.components)

    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds(run), peak])


def study(n_trials=500, sfreq=500):
    return mst.simulate_epochs(n_trials, snr=1, sfreq=sfreq, montage="biosemi64")


def passes():
    """500 trials, 64 channels and 501 samples, beside one dense filter over the data."""
    epochs, truth = study()
    data, rows = epochs.get_data().reshape(-1, 501), {}
    for label, method in FUNCTIONS.items():
        time, peak = cost(method, epochs, truth)
        dense = seconds(partial(np.matmul, data, np.ones((501, 501))))
        rows[label] = {
            "seconds": time,
            "dense passes": time / dense,
            "memory / data": peak / data.nbytes,
        }
    return pd.DataFrame(rows).T.round(1)


def growth():
    """Time and memory, relative to 100 trials of 16 channels and 1 s at 250 Hz."""

    def scene(trials=1, channels=1, duration=1):
        montage = f"biosemi{16 * channels}"
        return mst.simulate_epochs(100 * trials, snr=1, tmax=duration - 0.2, montage=montage)

    rows = {}
    for label, method in FUNCTIONS.items():
        reference = cost(method, *scene())
        for name in "duration", "trials", "channels":
            rows[name, label, 1] = np.ones(2)
            for factor in 2, 4, 10:
                rows[name, label, factor] = cost(method, *scene(**{name: factor})) / reference
    return pd.DataFrame(rows, ["time", "memory"]).T.rename_axis(["of", "method", "factor"]).round(1)


def design_cost():
    """Time and memory with a design over those without, for event codes that differ in their P3."""
    epochs, truth = study()
    wave = truth.signal.average().data * (epochs.times > 0.28)
    rng, rows = np.random.default_rng(0), {}
    for n_codes in 4, 40:
        codes, coded = rng.permutation(len(epochs)) % n_codes, epochs.copy()
        coded.get_data(copy=False)[:] += np.linspace(-0.5, 0.5, n_codes)[codes, None, None] * wave
        coded.metadata = pd.DataFrame({"code": codes.astype(str)})
        for label in "subspace", "dVCA":
            plain = cost(FUNCTIONS[label], coded, truth)
            rows[label, n_codes] = (
                cost(partial(FUNCTIONS[label], design="code"), coded, truth) / plain
            )
    table = pd.DataFrame(rows, ["time", "memory"]).T.rename_axis(["method", "event codes"])
    return table.sort_index().round(1)


def statsmodels_smoother(data, basis, state_noise):
    """Smooth each channel's (n_trials, n_values) from a diffuse start."""
    eye, states = np.eye(len(basis)), []
    for trials in data:
        model = KalmanSmoother(
            basis.shape[1], len(basis), design=basis.T, obs_cov=np.eye(basis.shape[1])
        )
        model["transition"], model["selection"], model["state_cov"] = eye, eye, state_noise * eye
        model.bind(trials)
        model.initialize_approximate_diffuse(1e6)
        states.append(model.smooth(smoother_output=SMOOTHER_STATE).smoothed_state.T)
    return np.array(states)


def kalman():
    """The published random walk on 64 channels, 200 trials and 126 samples."""
    data = 1e5 * np.ascontiguousarray(study(200, 125)[0].get_data().swapaxes(0, 1))
    basis, every = fir_basis(Grid(0, 1 / 125, 126), 20), np.ones(200, bool)
    trials = Trials(data, every, every, *5 * [np.arange(200.0)])
    q, r = np.linalg.qr(basis.T)

    def ours():
        return (
            PublishedWalk(basis, 0.01, None, True, np.zeros((64, 1, 126)), None)
            .estimate(trials)
            .data
        )

    rivals = {
        "statsmodels": lambda: statsmodels_smoother(data, basis, 0.01) @ basis,
        "statsmodels, on data projected to the basis": lambda: (
            statsmodels_smoother(data @ q, r.T, 0.01) @ basis
        ),
    }
    # The starts differ, so the check that both solve one model skips the first trials.
    late = ours()[:, 100:]
    rows = {
        label: {
            "times slower": round(seconds(f, 1) / seconds(ours)),
            "difference": f"{abs(f()[:, 100:] - late).max() / abs(late).max():.0e}",
        }
        for label, f in rivals.items()
    }
    return pd.DataFrame(rows).T


TABLES = {"passes": passes, "growth": growth, "design_cost": design_cost, "kalman": kalman}
