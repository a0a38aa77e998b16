"""The sources' fast inference, against sums over grids and dense matrices."""

import numpy as np
import pytest
from scipy import linalg, special
from support import assert_close

from mne_singletrial._core.bases import Grid, gaussians
from mne_singletrial._core.fourier import FFTGrid
from mne_singletrial._core.noise.autoregression import Noise
from mne_singletrial._core.response.atoms import AtomPrior
from mne_singletrial._core.response.parameters import Gaussian
from mne_singletrial._core.sources.e_step import e_step
from mne_singletrial._core.sources.likelihood import Scores, overlap
from mne_singletrial._core.sources.m_step import Dictionary, Selection, Statistics, overdispersion
from mne_singletrial._core.sources.posterior import Expectations, Sites
from mne_singletrial._core.sources.prior_step import update_prior

FFT = FFTGrid.around(GRID := Grid(0.0, 0.0125, 64), 0)
NOISE = Noise(np.array([[0.3], [0.7]]) ** np.arange(21), GRID.size)
PRECISION = np.linalg.inv(NOISE.covariance(GRID.size) + 1e8)
CENTRES = np.array([0.3, 0.42])
WIDTHS = np.array([0.03, 0.05])
MAPS = np.array([[2.0, 0.5], [-0.6, 2.5]])
SOURCES = FFT.gaussians(CENTRES, WIDTHS)[..., None] * MAPS


def waves(index, delays, times=GRID.times):
    return MAPS[index][:, None, None] * gaussians(times, CENTRES[index] + delays, WIDTHS[index])


def make_prior(covariance):
    return Gaussian(np.tile([0.0, 1], len(covariance) // 2), covariance)


def weigh(data):
    return FFT.solve(NOISE, data)


def test_spectra_give_the_dense_inner_products():
    data, delays = np.random.default_rng(0).normal(size=(2, 5, 64)), np.array([-0.031, 0, 0.07])
    match = (SOURCES.conj() @ weigh(data))[:, 0].T @ FFT.phases(-delays)
    assert_close(match.real, (data @ PRECISION @ waves(0, delays).swapaxes(1, 2)).sum(axis=0), 1e-5)
    products = overlap(SOURCES, SOURCES, FFT.precision(NOISE)).sum(axis=0).real
    both = np.concatenate([waves(i, np.zeros(1)) for i in (0, 1)], axis=1)
    assert_close(products, (both @ PRECISION @ both.swapaxes(1, 2)).sum(axis=0), 0.08)


def summed(data, precision, times, covariance):
    """Sum over every pair of delays, with the gains integrated out."""
    sd = np.sqrt(np.diag(covariance))
    pairs = np.reshape(np.meshgrid(*(s * np.linspace(-4, 4, 61) for s in sd[::2])), (2, -1))
    design = np.stack([waves(i, pairs[i], times) for i in (0, 1)])
    normal = np.einsum("impt,jmpt->pij", design @ precision, design) + (
        pull := np.linalg.inv(covariance[1::2, 1::2])
    )
    target = np.einsum("impt,mrt->rpi", design @ precision, data) + pull.sum(axis=1)
    gains = np.linalg.solve(normal, target[..., None])[..., 0]
    log_weight = (
        np.vecdot(gains, target)
        - np.linalg.slogdet(normal)[1]
        - np.vecdot(pairs.T, np.linalg.solve(covariance[::2, ::2], pairs).T)
    )
    weights = np.exp((log_weight - log_weight.max(axis=1, keepdims=True)) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    delays, variances = weights @ pairs.T, weights @ pairs.T**2 - (weights @ pairs.T) ** 2

    cell = np.prod(8 / 60 * sd[::2]) / (2 * np.pi) / np.sqrt(np.linalg.det(covariance))
    evidence = special.logsumexp(log_weight / 2, axis=1) + np.log(cell) - pull.sum() / 2
    return delays, variances, np.einsum("rp,rpi->ri", weights, gains), evidence


@pytest.mark.parametrize("together", [0, 0.9])
def test_the_posterior_and_the_evidence_equal_a_sum_over_both_delays(together):
    rng, sd = np.random.default_rng(0), np.array([0.02, 0.3, 0.03, 0.3])
    covariance = sd * np.kron(linalg.toeplitz([1, together]), np.eye(2)) * sd[:, None]
    prior = make_prior(covariance)
    true = rng.multivariate_normal(prior.mean, covariance, 60)
    noise = rng.normal(size=(2, 60, 64)) @ np.linalg.cholesky(NOISE.covariance(64)).swapaxes(1, 2)
    data = noise + sum(true[:, 2 * i + 1, None] * waves(i, true[:, 2 * i]) for i in (0, 1))

    delays, variances, gains, _ = summed(data, PRECISION, GRID.times, covariance)

    def infer(data):
        events, precision = np.ones((len(FFT.omega), 2, 60)), FFT.precision(NOISE)
        expectations = Expectations.of_prior(prior, FFT, events, np.ones(60))
        for _ in range(8):
            expected = SOURCES.mT @ expectations.phases
            weighted = weigh(data - FFT.inverse(expected)) + expected * precision[..., None]
            scores = Scores(
                fft=FFT,
                match=SOURCES.conj() @ weighted,
                overlap=overlap(SOURCES, SOURCES, precision),
                weights=np.ones(60),
                events=events,
                overdispersion=np.ones(2),
            )
            information = scores.information(expectations.products)
            expectations, log_evidence = e_step(expectations, prior, scores, information)
        return (
            expectations,
            log_evidence,
            overdispersion(prior, scores, expectations, np.zeros(2)),
            weighted,
        )

    expectations, log_evidence, excess, weighted = infer(data)
    inferred = expectations.posterior.variances
    assert np.sqrt(np.mean((expectations.posterior.mean[:, ::2] - delays) ** 2 / variances)) < 0.15
    assert_close(expectations.posterior.mean[:, 1::2], gains, 0.05)
    assert_close(inferred[:, ::2].mean(axis=0) / variances.mean(axis=0), np.ones(2), 0.15)
    # The evidence is that of the trials with their padding, on which the precision is circulant.
    weights = FFT.precision(NOISE)
    padded = np.fft.irfft(
        (weighted / (weights + (weights == 0))[..., None]).transpose(1, 2, 0), FFT.size
    )
    circulant = np.array(
        [linalg.circulant(x) for x in np.fft.irfft(weights.T * FFT.size / 2, FFT.size)]
    )
    evidence = summed(padded, circulant, GRID.step * np.arange(FFT.size), covariance)[3]
    assert log_evidence == pytest.approx(evidence.sum(), rel=0.01)
    assert_close(excess, np.ones(2), 0.15)
    assert_close(infer(data + noise)[2], np.full(2, 4), 0.25)


def test_the_prior_reaches_its_optimum():
    rng, true = np.random.default_rng(0), np.array([[4e-4, 0.003], [0.003, 0.09]])
    noise = np.array([9e-4, 0.1])
    observed = rng.multivariate_normal([0, 1], true + np.diag(noise), 20_000)
    prior = expected = make_prior(np.diag([1e-3, 0.2]))
    sites = Sites(
        precision=np.tile(1 / noise, (20_000, 1)),
        shift=observed / noise,
        excess_variance=0 * observed,
    )
    for _ in range(25):
        prior = update_prior(prior, expected, sites.joint(prior))
    assert_close(prior.covariance / (np.cov(observed.T) - np.diag(noise)), np.ones((2, 2)), 0.05)


def test_leverage_is_what_a_trial_adds_to_its_own_match():
    rng, precision, n_trials = np.random.default_rng(0), FFT.precision(NOISE), 20
    dictionary = Dictionary(
        spectra=FFT.gaussians(CENTRES, WIDTHS), neighbours=np.eye(2), shares=np.eye(2)
    )
    selection = Selection(dictionary=dictionary, owners=np.arange(2), atoms=np.arange(2))
    moments, excess = np.full((len(precision), 2, 2), complex(n_trials)), []
    for _ in range(2000):
        own = weigh(
            rng.normal(size=(2, 1, 64)) @ np.linalg.cholesky(NOISE.covariance(64)).swapaxes(1, 2)
        )
        sums = np.repeat(own.swapaxes(1, 2), 2, axis=1)
        statistics = Statistics(sums=sums, moments=moments, products=moments, precision=precision)
        fitted = selection.fit(statistics, AtomPrior(np.full(2, 4.0), np.ones(2)))
        excess.append((fitted.spectra.conj() @ own).sum(axis=0).real[:, 0])
    assert_close(np.mean(excess, axis=0), fitted.leverage(precision).sum(axis=(0, 2)).real, 0.1)


@pytest.mark.parametrize("n_trials", [3, 200])
def test_products_equal_the_fft(n_trials):
    rng, size = np.random.default_rng(0), len(FFT.omega)
    phases = FFT.phases(rng.normal(0, 0.02, (2, n_trials))) * rng.normal(size=(2, n_trials))
    signal = FFT.superpose(SOURCES, phases)
    assert_close(signal, FFT.inverse(SOURCES.mT @ phases), 1e-10)
    spectra = np.fft.fft(NOISE.solve(signal), FFT.size)[..., :size] * 2 / FFT.size
    assert_close(FFT.solve(NOISE, signal), np.moveaxis(spectra, -1, 0), 1e-10)


def test_expected_phases_equal_those_of_draws():
    covariance = np.array([[4e-4, 0.003], [0.003, 0.09]])
    delays, gains = np.random.default_rng(0).multivariate_normal([0.01, 1], covariance, 50_000).T
    expected = Gaussian(np.array([0.01, 1]), covariance).phases(FFT)
    assert_close(expected.ravel(), np.mean(gains * FFT.phases(delays), axis=1), 0.02)
