"""
The papers' own simulations
===========================

Each method comes as it was published, and in an adaptive variant that learns its
settings from the data. To show what that changes, we run both on data like that of the
method's own paper. The papers do not give all their numbers, so these simulations are
of the same kind as theirs, but not identical.

The title of each estimate gives its signal-to-noise ratio in decibels. Higher is closer
to the truth.
"""

# %%
# Two helpers wrap the simulated arrays, and draw the comparison.

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy import interpolate, signal

import mne_singletrial as mst

mne.set_log_level("WARNING")
TIMES = np.arange(128) / 256


def as_epochs(microvolts, sfreq, tmin=0.0):
    """Wrap an array of trials, channels and times."""
    info = mne.create_info(microvolts.shape[1], sfreq, "eeg")
    return mne.EpochsArray(1e-6 * microvolts, info, tmin=tmin)


def compare(method, epochs, noise_cov, clean, components, **published):
    """Draw the trials of one channel, and give each variant's SNR in the title."""
    panels = {"Truth": clean, "Data": 1e6 * epochs.get_data()}
    for variant, options in ("published", published), ("adaptive", {}):
        options = {"components": components, "variant": variant, **options}
        trials = method(epochs, noise_cov, **options)
        estimate = 1e6 * trials.get_data()
        snr = 10 * np.log10(np.sum(clean**2) / np.sum((estimate - clean) ** 2))
        panels[f"{variant}: {snr:.1f} dB"] = estimate
    figure = plt.figure(figsize=(10, 2.8), layout="constrained")
    axes = figure.subplots(1, 4, sharey=True)
    limit = abs(clean).max()
    channel = clean.shape[1] // 2
    for ax, (title, data) in zip(axes, panels.items(), strict=True):
        image = data[:, channel]
        mesh = ax.pcolormesh(epochs.times, range(len(image)), image, cmap="RdBu_r")
        mesh.set_clim(-limit, limit)
        ax.set(title=title, xlabel="Time (s)")
    axes[0].set_ylabel("Trial")
    figure.colorbar(mesh, label="µV")


# %%
# Subspace regularization
# -----------------------
# The trials hold three peaks in autoregressive noise :footcite:p:`karjalainen1999`. We
# use the paper's rank and alpha. Trials are shown in the order of their latency, which
# the method does not use.


def three_peaks(latency, rng, gain=1.0):
    """Give two negative peaks and a positive one, of random size and place, in µV."""

    def draw(low, high):
        return rng.uniform(low, high, (len(latency), 1))

    peaks = [
        (draw(-12, -8), draw(0.09, 0.11), 0.025),
        (draw(-10, -5), draw(0.19, 0.21), 0.025),
        (gain * draw(15, 25), latency[:, None], 0.05),
    ]
    return sum(
        size * np.exp(-0.5 * ((TIMES - centre) / width) ** 2)
        for size, centre, width in peaks
    )


def observe(clean, rng, size=5):
    """Add AR(6) noise of ``size`` µV. Return Epochs and the noise covariance."""
    frequencies = np.array([3, 11, 30])
    poles = np.array([0.95, 0.95, 0.8]) * np.exp(2j * np.pi * frequencies / 256)
    white = rng.normal(size=(2, len(clean), 1, 400))
    noise = signal.lfilter([1], np.poly([*poles, *poles.conj()]), white)[..., -128:]
    noise *= size / noise.std()
    noise_cov = mst.compute_noise_cov(as_epochs(noise[0], 256), tmax=None)
    return as_epochs(clean[:, None] + noise[1], 256), noise_cov


rng = np.random.default_rng(0)
clean = three_peaks(np.sort(rng.uniform(0.28, 0.4, 100)), rng)
p3 = mst.Component("P3", 0.24, 0.45, polarity="pos")
epochs, noise_cov = observe(clean, rng)
method = mst.subspace_regularization
compare(method, epochs, noise_cov, clean[:, None], p3, rank=3, alpha=0.01)

# %%
# Kalman smoothing
# ----------------
# The P3 drifts in latency :footcite:p:`karjalainenRecursive`, while its size habituates
# :footcite:p:`georgiadis2010`. This smooth change suits the published variant, and the
# adaptive one gains nothing over it.

gain = 0.5 + np.exp(-np.arange(200)[:, None] / 50)
clean = three_peaks(np.linspace(0.3, 0.38, 200), rng, gain)
epochs, noise_cov = observe(clean, rng, 10)
compare(mst.kalman_smoother, epochs, noise_cov, clean[:, None], p3)

# %%
# GMM-noise
# ---------
# This is the testbed of :footcite:t:`flexer`, with noise three times the signal.


def make_testbed(ratio, n_trials=100):
    """Move, scale and join eight maps on 22 channels, and add noise at 1 to ``ratio``.

    The paper does not give its maps. These have an N100, and a P300 that moves back.
    """
    rng = np.random.default_rng(0)
    places = np.linspace(0, 1, 22)  # of the channels, from front to back
    sizes = np.array([0, -10, 8, -8, 10, 28, 30, 5])[:, None]
    centres = np.array([0, 0.9, 0.8, 0.6, 0.3, 0.2, 0.8, 0.6])[:, None]
    maps = sizes * np.exp(-(((places - centres) / 0.6) ** 2))
    clean = np.empty((n_trials, 22, 125))
    for trial in clean:
        # Maps that nearly met would make the spline overshoot many times over.
        shifts = 3 * rng.normal(size=8).clip(-1.5, 1.5)
        knots = np.array([1, 25, 37, 50, 62, 75, 100, 125]) + shifts
        varied = maps + 0.33 * rng.normal(size=maps.shape) * abs(maps)
        trial[:] = interpolate.CubicSpline(knots, varied)(np.arange(1, 126)).T
    white = rng.normal(size=(n_trials, 22, 225))
    noise = signal.lfilter(signal.firwin(101, 30, fs=250), 1, white)[..., 100:]
    noise *= ratio * 10 ** (-1.45 / 20) * np.linalg.norm(clean) / np.linalg.norm(noise)
    noise_cov = mst.compute_noise_cov(as_epochs(noise, 250), tmax=None)
    return as_epochs(clean + noise, 250), noise_cov, clean


epochs, noise_cov, clean = make_testbed(3)
compare(mst.gmm_noise, epochs, noise_cov, clean, [])

# %%
# dVCA
# ----
# :footcite:t:`knuth` used real recordings. This is one channel with three components,
# whose amplitudes and latencies have the variances that they report.

rng = np.random.default_rng(0)
times = np.arange(-40, 100) / 200
gain = 1 + np.sqrt([[0.05], [1.0], [0.14]]) * rng.normal(size=(3, 222))
jitter = 1e-3 * np.sqrt([[24], [123], [133]]) * rng.normal(size=(3, 222))
latency = np.array([[0.08], [0.17], [0.3]]) + jitter
widths = np.array([0.015, 0.025, 0.035])[:, None, None]
waves = np.exp(-0.5 * ((times - latency[..., None]) / widths) ** 2)
clean = np.tensordot([-10, 10, -10], gain[..., None] * waves, 1)[:, None]
knuth_epochs = as_epochs(clean + rng.normal(size=clean.shape), 200, -0.2)
knuth_components = [
    mst.Component("A", 0.05, 0.11, polarity="neg"),
    mst.Component("B", 0.13, 0.21, polarity="pos"),
    mst.Component("C", 0.24, 0.36, polarity="neg"),
]
compare(mst.dvca, knuth_epochs, None, clean, knuth_components)
plt.show()

# %%
# .. footbibliography::
