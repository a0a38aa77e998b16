"""Fitting the matched filter of a contrast or a template."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import Array
from ..bases import advance
from ..fourier import FFTGrid
from ..noise.background import mix
from ..noise.whitening import NoiseModel
from ..problem import Problem
from ..readout.reading import Readout
from ..response.measures import measure_one_wave
from ..response.parameters import Gaussian
from ..sources.likelihood import Scores
from ..sources.prior_step import update_prior
from ..statistics.reconcile import calibration
from ..statistics.regression import LeastSquares
from .contrasts import N_FOLDS, Contrast, Difference
from .denoiser import Denoiser, Wave
from .filters import Filters, MatchedFilter, posterior_of
from .inner_product import InnerProduct
from .model import Filtered, Separating, other_peaks
from .templates import Template, given_template

N_STEPS = 10  # of learning the prior of the delay and the gain, which settles quickly
FIRST_JITTER = 1 / 5  # windows; it starts wide, so that no trial is missed
TYPICAL_JITTER = 1 / 10  # toward which it is drawn where the trials say little
TYPICAL_GAIN_SD = 0.5  # that of a contrast which half of the trials hold


def fit_filters(model: Separating, problem: Problem, noise: NoiseModel, fft: FFTGrid) -> Filtered:
    """Give a ``model`` of the peaks a filter for each target that is a contrast or a template."""
    matched = {index: target for index, target in enumerate(problem.targets) if target.is_matched}
    has_peaks = len(matched) < len(problem.targets)
    has_templates = not all(target.contrast for target in matched.values())
    waves = model.estimate(problem.trials).waves if has_peaks and has_templates else {}
    filters = {}
    for index, target in matched.items():
        others = other_peaks(model, waves, target, fft.grid)
        filters[index] = fit_filter(problem, index, noise, fft, others)
    return Filtered(model, filters)


def fit_filter(
    problem: Problem, index: int, noise: NoiseModel, fft: FFTGrid, others: Array | float
) -> MatchedFilter:
    """Find a target's wave in the trials less ``others``, then the prior of its delay and gain."""
    target = problem.targets[index]
    inner = InnerProduct(target=target, noise=noise, fft=fft, baseline=problem.baseline)
    given = None if target.template is None else given_template(inner, target.template)
    trials = replace(problem.trials, data=problem.trials.data - others)
    events = trials.delays[:, target.lock_index]
    has_event = np.isfinite(events)

    whitened = mix(noise.whitener, trials.data)
    average = whitened.mean(axis=1)
    white = noise.temporal.whiten(whitened - average[:, None])
    power = np.vecdot(white, white).mean() if problem.background.refine else None
    bank = Filters(inner=inner, average=average, power=power, **bank_fields(inner, []))

    folds = np.zeros(len(events), int)
    difference = None
    if target.contrast:
        # Folds follow the fingerprints, which know nothing of the labels or of the trials' order.
        folds = trials.fingerprints[:, 0].argsort().argsort() % N_FOLDS
        traces = mix(target.channel_weights, trials.data)
        traces = traces - traces.mean(axis=0)
        data, weights = bank.weigh(trials)
        contrast = Contrast(
            inner=inner,
            data=data,
            traces=advance(traces, fft.grid, events) if target.lock_index else traces,
            weights=weights,
            labels=trials.labels[:, index] * has_event,
            folds=folds,
        )
        pooled = problem.pooled.get(index, [None, None])
        bank, wave = cross_fit(bank, contrast, given, pooled[0])
        difference = for_tests(contrast, given, pooled)
    else:
        assert given is not None
        bank, wave = replace(bank, **bank_fields(inner, [given])), given.wave

    scores = bank.scores(trials, folds)
    prior = fit_prior(scores, has_event, np.ptp(target.window), target.contrast)
    gains = bank.gains(scores, posterior_of(scores, prior))[0].mean
    if difference is None:
        gain = gains[has_event].mean()
        se = gains[has_event].std(ddof=1) / np.sqrt(has_event.sum()) + 1e-300
        p = inner.chance(np.sign(wave.amplitude) * gain / se, has_event.sum() - 1)
    else:
        labels = difference.labels
        gain = gains[labels > 0].mean() - gains[labels < 0].mean() if given else 1.0
        window_means = target.sign * target.direction * contrast.traces @ inner.window_mean
        p = min(contrast.p(difference.scores[0]), contrast.p(window_means))

    typical = measure_one_wave(
        inner.at_channel(wave.spectra)[None] @ inner.to_window, inner.times, target
    )
    readout = Readout(
        target=target,
        spectra=(bank.waves[-1] @ inner.whitened_weights)[:, None],
        baseline=problem.baseline,
        members=np.ones(1),
        own_change=np.zeros(fft.grid.size),
        errors=wave.errors,
        latency=typical.with_defined_latency().latency.item() + prior.mean[0],
        amplitude=wave.amplitude,
        width=inner.smoothing * fft.grid.step * 3,
        noise=inner.channel_noise,
        snr=float(abs(gain) * np.sqrt(np.median(scores.weights) * scores.overlap.real.sum())),
        p=p,
    )
    return MatchedFilter(
        bank=bank,
        fingerprints=trials.fingerprints,
        folds=folds,
        difference=difference,
        prior=prior,
        readout=readout,
        gain=float(gain),
        peak_time=typical.peak_time.item(),
    )


def bank_fields(inner: InnerProduct, templates: list[Template]) -> dict[str, Any]:
    """Return the fields of `Filters` that hold the ``templates``, with amplitudes from zero."""
    return {
        "share": 0.0,
        "waves": np.array([inner.windowed(x.wave.spectra) for x in templates]),
        "filters": np.array([x.filter for x in templates]),
        "heights": np.array([x.wave.amplitude for x in templates]),
        "offsets": np.zeros(len(templates)),
        "lags": np.zeros(len(templates)),
    }


def cross_fit(
    bank: Filters, contrast: Contrast, given: Template | None, pooled: tuple[Array, float] | None
) -> tuple[Filters, Wave]:
    """Give each fold the filter that the others show, and also return the wave of all trials.

    The filters are brought to the size that the channel shows, and amplitudes count from the second
    condition. ``pooled`` is what other subjects show.
    """
    inner, labels, folds = bank.inner, contrast.labels, contrast.folds
    denoiser = Denoiser.of_contrast(inner, pooled)
    templates = [
        given or Template.of(inner, contrast.wave(denoiser, folds != fold))
        for fold in range(N_FOLDS + 1)  # the last leaves no fold out
    ]
    bank = replace(bank, **bank_fields(inner, templates))
    by_filter = bank.heights[:, None] * np.tensordot(bank.filters.conj(), contrast.data, 2).real
    held_out = by_filter[folds, np.arange(len(folds))]

    either = labels != 0
    plain = contrast.at_channel([template.wave for template in templates])
    regression = LeastSquares(labels[either, None] / 2)
    factor = 1.0 if given else calibration(plain[either], held_out[either], regression)[0]
    size = contrast.coefficients(either)[0] @ held_out
    share = float(np.mean(labels[either] > 0))
    offsets = share * size - by_filter[:, either].mean(axis=1)
    bank = replace(bank, share=share, heights=factor * bank.heights, offsets=factor * offsets)
    return bank, replace(templates[-1].wave, amplitude=bank.heights[-1])


def for_tests(
    contrast: Contrast, given: Template | None, pooled: list[tuple[Array, float] | None]
) -> Difference:
    """Read each trial with the waves of the folds `before` its own.

    ``pooled`` is what all other subjects show, and what those before this one show.
    """
    inner = contrast.inner
    alone = (
        N_FOLDS * [given.wave]
        if given
        else contrast.earlier_waves(Denoiser.of_contrast(inner, None))
    )

    def scores(others: tuple[Array, float] | None) -> Array:
        if given or others is None:
            return contrast.scores(alone)
        return contrast.scores(contrast.earlier_waves(Denoiser.of_contrast(inner, others)))

    return Difference(
        labels=contrast.labels,
        scores=np.array([scores(others) for others in pooled]),
        # Sizes are compared between subjects, so the others have no say in where they are read.
        at_channel=contrast.at_channel(alone),
    )


def fit_prior(scores: Scores, used: Array, window: float, is_centred: bool) -> Gaussian:
    """Learn the prior of the delay and the gain by EM, from the ``used`` (n_trials,) trials.

    ``window`` is the length of the target's. The delays of a contrast are centred on zero, since
    its wave is the trials' own difference.
    """
    prior = Gaussian(np.array([0, 0.5]), np.diag([FIRST_JITTER * window, 1]) ** 2)
    for _ in range(N_STEPS):
        sds = [TYPICAL_JITTER * window, TYPICAL_GAIN_SD * max(abs(prior.mean[1]), 1)]
        expected = Gaussian(prior.mean, np.diag(sds) ** 2)
        posterior = posterior_of(scores, prior)
        prior = update_prior(
            prior, expected, Gaussian(posterior.mean[used], posterior.covariance[used])
        )
        if is_centred:
            prior.mean[0] = 0
    return prior
