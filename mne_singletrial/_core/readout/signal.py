"""The posterior of the noise-free trials at one channel, and draws from it (Eq. 15)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from .. import Array
from ..fourier import FFTGrid
from ..response.draws import N_SHARED, fix_signs, standard_draws
from ..response.parameters import DELAYS, GAINS, Gaussian

FINE = 16  # delays are rounded to this many parts of the step between the window's times
MAX_AXES = 32  # of the remainder that are drawn; the others hardly change a window


@dataclass(frozen=True, kw_only=True)
class TrialParameters:
    """What is known of each trial's delays and gains."""

    posterior: Gaussian  # given all that the method knows
    own: Gaussian  # given only the trial's own data and its predictors
    prior: Gaussian  # given only its predictors
    blind: Gaussian  # given only its own data
    pooled: Gaussian  # given nothing, and so the same for all trials
    order: Array | None  # of the trials, if each draws on neighbours on both sides

    @classmethod
    def without_predictors(cls, posterior: Gaussian, prior: Gaussian) -> "TrialParameters":
        """Return that of independent trials that all have one ``prior``."""
        priors = Gaussian(np.broadcast_to(prior.mean, posterior.mean.shape), prior.covariance)
        return cls(
            posterior=posterior,
            own=posterior,
            prior=priors,
            blind=posterior,
            pooled=prior,
            order=None,
        )


@dataclass(frozen=True, kw_only=True)
class Signal:
    """The trials at one channel and on one clock: moving sources, plus a linear remainder."""

    fft: FFTGrid
    parameters: TrialParameters
    sizes: Array  # (n_trials, n_sources), known factors on the gains
    fixed: Array  # (n_trials, n_times), the remainder's posterior mean
    typical: Array  # (n_times,), its prior mean
    axes: Array  # (n_axes, n_times), along which it varies
    scores: Array  # (n_trials, n_axes), its posterior mean on them
    score_variances: Array  # like scores
    prior_variances: Array  # (n_axes,)
    is_extended: bool  # whether a method's prior on the remainder repeats what the sources show
    error_scales: Array  # (n_trials,), of the error that the fitted waves have in all trials
    residuals: Array  # (n_trials, n_times), the raw trials less their estimates
    weights: Array  # (n_trials,), each trial's relative noise precision
    baseline: Array  # (n_times,), the weights that give a trace's baseline level
    design: Array  # see `Trials`


@dataclass(frozen=True, kw_only=True)
class Draws:
    """Draws of the waveforms at some times. The first axis of each array is that of the draws."""

    waveforms: Iterator[Array]  # each (n_trials, n_times), one at a time to save memory
    typical: Array  # (n_draws, n_times), a typical trial with only the error that all share
    parameters: Array  # (n_draws, n_trials, n), delays, gains and scores less their prior means
    prior: Array  # (n, n), their prior covariance
    own_means: Array  # (n_trials, n), their posterior given each trial alone
    own_covariances: Array  # (n_trials, n, n)


def moving_sums(
    fft: FFTGrid, spectra: Array, delays: Array, gains: Array, times: Array
) -> Iterator[Array]:
    """Yield the sum of the sources (n_trials, n_times) for each draw of delays and gains.

    ``spectra`` is (n_freqs, n_sources), and the others (n_draws, n_trials, n_sources). An
    inverse FFT for each trial would be slow, so the trials look their delays up in a fine table.
    """
    step = (times[1] - times[0]) / FINE
    half_period = fft.size * fft.grid.step / 2
    delays = np.clip(delays, -half_period, half_period)
    offsets = np.round(-delays / step).astype(int)  # a delayed source is read at earlier times
    lattice = times[0] + step * np.arange(offsets.min(), offsets.max() + FINE * len(times))
    window_length = FINE * (len(times) - 1) + 1
    table = sliding_window_view(fft.at(spectra, lattice), window_length, axis=-1)[..., ::FINE]
    each_source = np.arange(len(table))
    for rows, drawn_gains in zip(offsets - offsets.min(), gains, strict=True):
        yield (drawn_gains[:, None] @ table[each_source, rows])[:, 0]


def draw(signal: Signal, spectra: Array, errors: Array, times: Array, sign: int) -> Draws:
    """Draw the trials at evenly spaced ``times``.

    ``spectra`` (n_freqs, n_sources) are the sources that count, and ``errors`` (n_errors, n_times)
    are the independent errors that all trials share. The ``sign`` mirrors the draws with the data.
    """
    fft, known = signal.fft, signal.parameters
    interpolator = fft.grid.interpolator(times)
    axes = signal.axes @ interpolator
    sizes = (signal.prior_variances + 1e-100) * np.vecdot(axes, axes)
    drawn = np.sort(np.argsort(-sizes)[: min(MAX_AXES, np.count_nonzero(sizes))])
    axes, scores, variances = axes[drawn], signal.scores[:, drawn], signal.score_variances[:, drawn]

    n_parameters = len(known.pooled.mean)
    numbers = standard_draws(N_SHARED + n_parameters + len(drawn))
    for_errors, for_parameters, for_scores = np.hsplit(numbers, [N_SHARED, N_SHARED + n_parameters])
    shared = sign * for_errors[:, : len(errors)] @ errors
    roots = np.linalg.cholesky(known.posterior.covariance)
    parameters = known.posterior.mean + np.inner(for_parameters, roots)
    orientations = sign * np.sign(np.vecdot(fix_signs(axes), axes))
    score_errors = for_scores[:, None] * orientations * np.sqrt(variances)

    fixed = signal.fixed @ interpolator
    moving = moving_sums(
        fft, spectra, parameters[..., DELAYS], signal.sizes * parameters[..., GAINS], times
    )
    waveforms = (
        fixed + sources + on_axes @ axes + error
        for sources, on_axes, error in zip(moving, score_errors, shared, strict=True)
    )
    typical_sources = spectra * signal.sizes.mean(axis=0) * fft.phases(known.pooled.mean[DELAYS])

    n_all = n_parameters + len(drawn)
    prior_variances = signal.prior_variances[drawn]
    own_scores, own_variances = scores, variances
    if signal.is_extended:  # a trial's evidence must count only once
        own_scores, own_variances = 0 * scores, prior_variances + 0 * variances
    own_covariances = np.zeros((len(fixed), n_all, n_all))
    own_covariances[:, :n_parameters, :n_parameters] = known.own.covariance
    own_covariances[:, n_parameters:, n_parameters:] = own_variances[..., None] * np.eye(len(drawn))
    return Draws(
        waveforms=waveforms,
        typical=fft.at(typical_sources.sum(axis=1), times) + signal.typical @ interpolator + shared,
        parameters=np.dstack([parameters - known.prior.mean, scores + score_errors]),
        prior=linalg.block_diag(known.prior.covariance, np.diag(prior_variances)),
        own_means=np.c_[known.own.mean - known.prior.mean, own_scores],
        own_covariances=own_covariances,
    )


def trace_variance(signal: Signal, spectra: Array) -> Array:
    """Return the variance (n_trials, n_times) of the trials' own errors, to first order."""
    fft, posterior = signal.fft, signal.parameters.posterior
    waves = spectra[..., None] * signal.sizes.T * fft.phases(posterior.mean[:, DELAYS].T)
    derivatives = np.empty((len(posterior.mean), 2 * spectra.shape[1], fft.grid.size))
    slopes = fft.inverse(-1j * fft.omega[..., None] * waves).swapaxes(0, 1)
    derivatives[:, DELAYS] = posterior.mean[:, GAINS, None] * slopes
    derivatives[:, GAINS] = fft.inverse(waves).swapaxes(0, 1)
    of_sources = np.sum(derivatives * (posterior.covariance @ derivatives), axis=1)
    return of_sources + signal.score_variances @ signal.axes**2
