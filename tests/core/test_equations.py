"""Each published variant's public output, against its paper's equations written out plainly.

The trials are at the papers' 256 Hz, so that nothing is resampled on the way.
"""

import numpy as np
import pytest
from scipy import stats
from support import assert_close, small

import mne_singletrial as mst


@pytest.fixture(scope="module")
def paper():
    epochs, truth = small(21, sfreq=256, tmin=-0.1, tmax=0.6, snr=6)
    return epochs.pick([c.ch_name for c in truth.components] + ["Cz"]), truth.components


def gaussians(n_times):
    """Karjalainen Eq. 21: a width of 10 samples, and 20 bumps for each 128 samples."""
    centres = np.linspace(0, n_times - 1, round((n_times - 1) * 19 / 127 + 1))
    return np.exp(-((np.arange(n_times)[:, None] - centres) ** 2) / (2 * 10**2))


def smoothness_priors(n_times):
    second = np.diff(np.eye(n_times), 2, axis=0)
    return np.linalg.inv(np.eye(n_times) + 10**2 * second.T @ second)


@pytest.mark.parametrize("eigenvectors", ["correlation", "covariance"])
def test_subspace_is_equation_20(paper, eigenvectors):
    epochs, _ = paper
    noise_cov, z = mst.compute_noise_cov(epochs), epochs.get_data("Pz")[:, 0].T
    n_times, centre = len(z), z.mean(axis=1, keepdims=True) * (eigenvectors == "covariance")
    noise = noise_cov.temporal("Pz", n_times)
    precision = np.linalg.inv(noise / np.diag(noise).mean() * 10**2)  # 10 µV of background
    h = gaussians(n_times)
    k = np.linalg.svd(h @ np.linalg.pinv(h) @ (z - centre))[0][:, :5]
    normal = h.T @ precision @ h + 0.05**2 * h.T @ (np.eye(n_times) - k @ k.T) @ h
    s = centre + h @ np.linalg.solve(normal, h.T @ precision @ (z - centre))
    out = mst.subspace_regularization(
        epochs, noise_cov, components=[], variant="published", eigenvectors=eigenvectors
    )
    assert_close(out.get_data("Pz")[:, 0].T, smoothness_priors(n_times) @ s, 1e-4)


def kalman(z, h, theta, p):
    """Georgiadis Eqs. 13-17, with unit observation noise."""
    states = []
    for trial in z:
        p = p + 0.008 * np.eye(len(p))
        after = np.linalg.inv(np.linalg.inv(p) + h.T @ h)
        theta, p = theta + after @ h.T @ (trial - h @ theta), after
        states.append((theta, p))
    return states


@pytest.mark.parametrize("basis", ["fir", "gaussian", "eigenvectors"])
def test_kalman_is_the_recursion(paper, basis):
    epochs, _ = paper
    z = epochs.get_data("Pz")[:, 0]
    n_times = z.shape[1]
    smoothing = np.eye(n_times)
    if basis == "fir":  # Eqs. 26 and 27: an ideal low-pass at 20 Hz, under a Hann window
        size = int(2 * 20 / 256 * n_times) + 1
        lags = np.arange(n_times)[:, None] - np.linspace(0, n_times, size)
        h = np.sinc(2 * 20 / 256 * lags) * np.cos(np.pi * lags / (2 * n_times)) ** 2
    elif basis == "gaussian":
        h = gaussians(n_times)
    else:  # Eqs. 9 to 11 of the recursive paper
        h, smoothing = np.linalg.eigh(z.T @ z)[1][:, -5:], smoothness_priors(n_times)
    h = h / np.linalg.norm(h, axis=0).max()
    start = kalman(z[10::-1], h, np.zeros(h.shape[1]), 1e12 * np.eye(h.shape[1]))[-1]
    states = kalman(z, h, *start)
    smoothed = [states[-1][0]]
    for theta, p in states[-2::-1]:  # Eqs. 19-21
        gain = p @ np.linalg.inv(p + 0.008 * np.eye(len(p)))
        smoothed.insert(0, theta + gain @ (smoothed[0] - theta))
    for smooth, thetas in (False, [theta for theta, _ in states]), (True, smoothed):
        out = mst.kalman_smoother(
            epochs, components=[], variant="published", basis=basis, smooth=smooth
        )
        assert_close(out.get_data("Pz")[:, 0], thetas @ (smoothing @ h).T, 1e-4)


def test_gmm_is_equations_10_to_17(paper):
    epochs, _ = paper
    trials = epochs.get_data("Pz", units="uV")[:, 0]
    z, noise = trials.reshape(-1, 1), trials.var(axis=0, ddof=1).mean()
    slices = np.array_split(np.sort(z[:, 0])[:: int(np.sign(stats.skew(z[:, 0])))], 4)
    p, mu, variance = 1 / 4, np.array([x.mean() for x in slices]), (z.var() + noise) / 4
    previous = -np.inf
    for _ in range(200):
        joint = p * stats.norm.pdf(z, mu, np.sqrt(variance + noise))
        posterior = joint / joint.sum(axis=1, keepdims=True)
        if (likelihood := np.log(joint.sum(axis=1)).mean()) - previous < 1e-5:
            break
        first = (variance * z + noise * mu) / (variance + noise)
        second = variance * noise / (variance + noise) + first**2
        p, mu = posterior.mean(axis=0), np.average(first, 0, posterior)
        variance, previous = np.average(second, 0, posterior) - mu**2, likelihood
    out = mst.gmm_noise(epochs, components=[], picks="Pz", variant="published", n_gaussians=4)
    assert_close(out.get_data("Pz", units="uV").ravel(), posterior @ mu, 1e-3)


def test_dvca_is_a_fixed_point_of_its_updates(paper):
    """Each update sets a derivative of Q to zero, so the residuals are orthogonal to it."""
    epochs, components = paper
    model = mst.DVCA(variant="published", components=components, tol=1e-13, max_iter=2000)
    residuals = model.fit(epochs).residuals(epochs).get_data()
    table = model.apply(epochs).metadata
    for component, coupling in zip(components, model.coupling_.T, strict=True):
        own = model.component_epochs(epochs, component.name).get_data()
        courses, left = (coupling @ x / (coupling @ coupling) for x in (own, residuals))
        power = np.sum(courses**2)
        assert_close(coupling + np.einsum("rmt,rt->m", residuals, courses) / power, coupling, 1e-4)
        assert abs(np.vecdot(left, courses)).max() < 1e-4 * power / len(epochs)  # Eq. 13
        amplitudes = table[f"{component.name}_amplitude"].to_numpy()
        latencies = table[f"{component.name}_latency"].to_numpy()
        shifts = np.round(256 * (latencies - latencies.min())).astype(int)
        aligned = np.array([np.roll(x, -shift) for x, shift in zip(left, shifts, strict=True)])
        slope = np.average(aligned / amplitudes[:, None], 0, amplitudes**2)[: -shifts.max()]
        assert abs(slope).max() < 0.01 / abs(amplitudes.mean())  # Eq. 12
        for shift in -1, 1:  # Eq. 19: no other shift fits a trial better
            other = left + courses - np.roll(courses, shift, axis=1)
            assert np.median(np.vecdot(other, other) - np.vecdot(left, left)) > 0
