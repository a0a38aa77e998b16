"""Fitting the matched filter of a contrast or a template."""

from dataclasses import replace

import numpy as np

from .. import Array
from ..bases import advance
from ..fourier import FFTGrid
from ..noise.background import mix
from ..noise.whitening import NoiseModel
from ..problem import Problem
from ..response.latency import Likelihood, update_sd
from .contrasts import N_FOLDS, Contrast, Difference
from .filters import Filtered, MatchedFilter, Separating, other_peaks
from .templates import Denoiser, InnerProduct, Template, given_template

N_STEPS = 15  # of learning the prior of the delays and gains, whose four numbers settle quickly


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
    """Find a target's template in the trials less ``others``, then the prior of delay and gain."""
    target = problem.targets[index]
    inner = InnerProduct(target=target, noise=noise, fft=fft, baseline=problem.baseline)
    given = None if target.template is None else given_template(inner, target.template)
    traces = mix(target.row, problem.trials.data)
    trials = replace(problem.trials, data=problem.trials.data - others)
    events = trials.delays[:, target.clock]
    has_event = np.isfinite(events)
    labels = trials.labels[:, index] * has_event

    whitened = mix(noise.whitener, trials.data)
    average = whitened.mean(axis=1)
    white = noise.temporal.whiten(whitened - average[:, None])
    # Folds follow the fingerprints, which know nothing of the labels or of the trials' order.
    ranks = trials.keys[:, 0].argsort().argsort()
    matched = MatchedFilter(
        inner=inner,
        average=average,
        trace=traces.mean(axis=0),
        power=np.vecdot(white, white).mean() if problem.background.refine else None,
        templates=[given] if given else [],
        references=np.zeros((1, *inner.precision.shape)),
        extremes=np.array([(given.wave.peak, given.wave.trough)] if given else []),
        keys=trials.keys,
        folds=ranks % N_FOLDS if target.contrast else np.zeros_like(ranks),
    )
    data, weights = matched.weigh(trials)
    if target.contrast:
        deviations = traces - matched.trace
        contrast = Contrast(
            inner=inner,
            data=data,
            traces=advance(deviations, fft.grid, events) if target.clock else deviations,
            weights=weights,
            labels=labels,
            folds=matched.folds,
        )
        matched = cross_fit(matched, contrast, given, problem.pooled.get(index, [None, None]))

    likelihood = matched.scan(data, weights, matched.folds)
    matched = replace(matched, prior=fit_prior(likelihood, has_event, target.contrast))
    values = matched.match(likelihood, matched.folds).amplitudes.mean
    mean = float(values[has_event].mean())
    if not target.contrast:
        se = values[has_event].std(ddof=1) / np.sqrt(has_event.sum()) + 1e-300
        p = inner.chance(mean / se, has_event.sum() - 1)
        return replace(matched, mean=mean, amplitude=mean, p=p)
    amplitude = matched.templates[-1].wave.amplitude
    if given:
        amplitude = values[labels > 0].mean() - values[labels < 0].mean()
    return replace(matched, mean=mean, amplitude=amplitude)


def cross_fit(
    matched: MatchedFilter,
    contrast: Contrast,
    given: Template | None,
    pooled: list[tuple[Array, float] | None],
) -> MatchedFilter:
    """Give each fold its template, and the trials the scores that `Difference` needs.

    ``pooled`` is what all other subjects show, and what those `before` this one show.
    """
    inner, folds = matched.inner, contrast.folds
    own = Denoiser.of_contrast(inner, None)
    denoisers = [Denoiser.of_contrast(inner, others) if others else own for others in pooled]
    # The last template leaves no fold out, and serves new trials.
    fits = [contrast.template(denoisers[0], given, folds != fold) for fold in range(N_FOLDS + 1)]
    if given:
        waves = N_FOLDS * [given.wave]
        whole = given.wave
    else:  # sizes are compared between subjects, so the others have no say in where they are read
        waves = contrast.earlier_waves(own)
        whole = own(*contrast.difference(np.ones(len(folds), bool)))
    scores = [
        contrast.scores(waves if given or denoiser is own else contrast.earlier_waves(denoiser))
        for denoiser in denoisers
    ]
    window_means = inner.target.sign * inner.target.direction * contrast.traces @ inner.window_mean
    return replace(
        matched,
        templates=[template for template, _ in fits],
        references=np.array([reference for _, reference in fits]),
        extremes=np.array([(wave.peak, wave.trough) for wave in (*waves, whole)]),
        difference=Difference(labels=contrast.labels, scores=np.array(scores)),
        p=min(contrast.p(scores[0]), contrast.p(window_means)),
    )


def fit_prior(
    likelihood: Likelihood, used: Array, centred: bool
) -> tuple[float, float, float, float]:
    """Learn the mean and SD of the delays, and those of the gains, from the ``used`` trials.

    A contrast's delays are ``centred`` on zero, since its template is the trials' own difference.
    The delays' SD stays between their step and a third of their range.
    """
    delays = likelihood.delays
    span = np.ptp(delays)
    likelihood = Likelihood(delays, likelihood.score[used], likelihood.energy[used])
    centre, jitter = 0.0, span / 5
    gain, spread = 0.5, 1.0
    for _ in range(N_STEPS):
        posterior = likelihood.posterior(centre, jitter, gain, spread)
        delay, delay_variance = posterior.moments(delays)
        gains, gain_variance = posterior.moments(posterior.gain, posterior.variance)
        centre = 0.0 if centred else float(delay.mean())
        gain = float(gains.mean())
        jitter = update_sd(jitter, delay - centre, delay_variance, span / 10)
        jitter = float(np.clip(jitter, delays[1] - delays[0], span / 3))
        spread = update_sd(spread, gains - gain, gain_variance, 0.5 * max(abs(gain), 1))
    return centre, jitter, gain, spread
