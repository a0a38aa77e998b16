"""What a method is given: the weight of a noise covariance, and the trials' fingerprints."""

import mne
import numpy as np
import pytest
from support import samples, small

import mne_singletrial as mst
from mne_singletrial._io.recording import read
from mne_singletrial._planning.plan import settle


def test_a_noise_cov_counts_by_its_data():
    epochs, truth = small(306, snr=3, names=["P3"])
    whole = mst.compute_noise_cov(epochs[6:])

    def counts(noise_cov):
        recording = read(epochs[:6])
        plan, trials = settle(recording, truth.components, None)
        return plan.problem(plan.frame, trials, recording, noise_cov, True).background.n_spatial

    assert counts(mst.compute_noise_cov(epochs[:6])) == 0  # the fitted trials do not count twice
    assert counts(mst.compute_noise_cov(epochs[6:16])) == pytest.approx(10 * 16)
    assert counts(whole) == pytest.approx(300 * 16)
    # One that lacks the channels' correlations is worth little, however long it was recorded.
    assert counts(mne.compute_covariance(epochs[6:], tmax=0).as_diag()) < 100


def test_other_trials_have_other_fingerprints(epochs, truth):
    samples(epochs)[:] = 1e-6 * np.round(1e6 * samples(epochs))
    plan, _ = settle(read(epochs), truth.components, None)
    others = plan.read(read(small(rng=1)[0]))
    assert (others.find(plan.fingerprints) < 0).all()
