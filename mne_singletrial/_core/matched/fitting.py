"""Fitting the matched filter of a contrast or a template."""

from dataclasses import replace

import numpy as np

from .. import Array
from ..bases import advance
from ..fourier import FFTGrid
from ..noise.background import mix
from ..noise.whitening import NoiseModel
from ..problem import Problem
from ..response.latency import DelayGainPrior, Likelihood, update_sd
from .contrasts import N_FOLDS, Contrast, Difference
from .denoiser import Denoiser
from .filters import MatchedFilter
from .inner_product import InnerProduct
from .model import Filtered, Separating, other_peaks
from .templates import Template, given_template

N_STEPS = 15  # of learning the prior of the delays and gains, whose four numbers settle quickly
# The jitter, relative to the range of the delays. It starts wide, so that no trial is missed.
FIRST_JITTER = 1 / 5
TYPICAL_JITTER = 1 / 10  # toward which it is drawn where the trials say little
MAX_JITTER = 1 / 3  # beyond which the prior is all but flat over that range
FIRST_GAIN = 0.5  # of a contrast that half the trials hold; its SD starts at 1
TYPICAL_GAIN_SPREAD = 0.5  # the gain's typical SD, relative to its mean or to 1, if that is more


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
    traces = mix(target.channel_weights, problem.trials.data)
    trials = replace(problem.trials, data=problem.trials.data - others)
    events = trials.delays[:, target.lock_index]
    has_event = np.isfinite(events)
    labels = trials.labels[:, index] * has_event

    whitened = mix(noise.whitener, trials.data)
    average = whitened.mean(axis=1)
    white = noise.temporal.whiten(whitened - average[:, None])
    # Folds follow the fingerprints, which know nothing of the labels or of the trials' order.
    ranks = trials.fingerprints[:, 0].argsort().argsort()
    matched = MatchedFilter(
        inner=inner,
        average=average,
        trace=traces.mean(axis=0),
        power=np.vecdot(white, white).mean() if problem.background.refine else None,
        templates=[given] if given else [],
        references=np.zeros((1, *inner.precision.shape)),
        extremes=np.array([(given.wave.peak, given.wave.trough)] if given else []),
        fingerprints=trials.fingerprints,
        prior=DelayGainPrior.single(0.0, 1.0),  # a placeholder until `fit_prior`
        folds=ranks % N_FOLDS if target.contrast else np.zeros_like(ranks),
    )
    data, weights = matched.weigh(trials)
    if target.contrast:
        deviations = traces - matched.trace
        contrast = Contrast(
            inner=inner,
            data=data,
            traces=advance(deviations, fft.grid, events) if target.lock_index else deviations,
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
    inner = matched.inner
    folds = contrast.folds
    all_others, earlier_others = pooled
    alone = Denoiser.of_contrast(inner, None)
    with_all = Denoiser.of_contrast(inner, all_others) if all_others else alone
    with_earlier = Denoiser.of_contrast(inner, earlier_others) if earlier_others else alone
    # The last template leaves no fold out, and serves new trials.
    fits = [contrast.template(with_all, given, folds != fold) for fold in range(N_FOLDS + 1)]
    if given:
        fold_waves = N_FOLDS * [given.wave]
        whole_wave = given.wave
    else:  # sizes are compared between subjects, so the others have no say in where they are read
        fold_waves = contrast.earlier_waves(alone)
        whole_wave = alone(*contrast.difference(np.ones(len(folds), bool)))

    def scores(denoiser: Denoiser) -> Array:
        if given or denoiser is alone:
            return contrast.scores(fold_waves)
        return contrast.scores(contrast.earlier_waves(denoiser))

    recording_scores = scores(with_all)
    study_scores = scores(with_earlier)
    window_means = inner.target.sign * inner.target.direction * contrast.traces @ inner.window_mean
    return replace(
        matched,
        templates=[template for template, _ in fits],
        references=np.array([reference for _, reference in fits]),
        extremes=np.array([(wave.peak, wave.trough) for wave in (*fold_waves, whole_wave)]),
        difference=Difference(
            labels=contrast.labels, scores=np.array([recording_scores, study_scores])
        ),
        p=min(contrast.p(recording_scores), contrast.p(window_means)),
    )


def fit_prior(likelihood: Likelihood, used: Array, centred: bool) -> DelayGainPrior:
    """Learn the prior of the delay and the gain by EM, from the ``used`` (n_trials,) trials.

    A contrast's delays are ``centred`` on zero, since its template is the trials' own difference.
    """
    candidates = likelihood.delays
    span = np.ptp(candidates)
    step = candidates[1] - candidates[0]
    likelihood = Likelihood(candidates, likelihood.score[used], likelihood.energy[used])
    prior = DelayGainPrior.single(0.0, FIRST_JITTER * span, FIRST_GAIN, gain_sd=1.0)
    for _ in range(N_STEPS):
        posterior = likelihood.posterior(prior)
        delays, delay_variances = posterior.moments(candidates)
        gains, gain_variances = posterior.moments(posterior.gain, posterior.variance)

        mean_delay = 0.0 if centred else float(delays.mean())
        jitter = update_sd(
            prior.jitters.item(), delays - mean_delay, delay_variances, TYPICAL_JITTER * span
        )
        jitter = float(np.clip(jitter, step, MAX_JITTER * span))
        mean_gain = float(gains.mean())
        typical_sd = TYPICAL_GAIN_SPREAD * max(abs(mean_gain), 1)
        gain_sd = update_sd(prior.gain_sds.item(), gains - mean_gain, gain_variances, typical_sd)
        prior = DelayGainPrior.single(mean_delay, jitter, mean_gain, gain_sd)
    return prior
