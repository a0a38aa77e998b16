"""What the methods that work on each channel share.

A trial is the sum of the moving peaks, of what a design predicts, and of a posterior under the
method's own prior. Each part is fitted to what those before it leave.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import linalg, ndimage

from .. import Array
from ..bases import Grid, rebase
from ..design import EffectWaves, without_errors
from ..noise.background import mix
from ..problem import Estimate, Finding, Moments, Problem, Target, Trials
from ..response.draws import score_draws, shared_draws, standard_draws, window_times
from ..response.latency import LatencyPosterior
from ..response.measures import Measures, missing_level, reader
from ..response.smoothing import error_covariance, error_variance
from .detector import Detector
from .moving_peak import MovingPeak
from .prior import Posterior, Subspace, fit_subspace
from .probe import LinearModel, Unshrinking, fit_probe
from .shift import fit_moving_peak

BLOCK_VALUES = 2**21  # the most in a block of channels, which bounds the memory of a fit
NEIGHBOURS = 11  # trials of a smoothed run, whose mean log odds are added to the middle one's
LENT_ODDS = 1.5  # the most log odds that they lend, so that a clear trial speaks for itself


class ChannelModel(Protocol):
    """A prior on the subspace coordinates of some channels."""

    @property
    def mean(self) -> Array:
        """The mean response, shape (n_channels, n_times)."""

    def posterior(self, trials: Trials) -> Posterior:
        """Combine the prior with the trials."""


def independent(subspace: Subspace, trials: Trials) -> Subspace:
    """Keep the subspace's own prior, under which trials are independent."""
    return subspace


PriorFitter = Callable[[Subspace, Trials], ChannelModel]  # what sets a per-channel method apart
Split = Callable[[MovingPeak, Trials], MovingPeak | None]
Mapper = Callable[[Callable[..., Any], Sequence[Any]], Iterable[Any]]


@dataclass(frozen=True, kw_only=True)
class TargetTrials:
    """The trials at one target's channel. Arrays are of shape (n_trials, n_times)."""

    index: int  # of the target
    traces: Array
    explained: Array  # by the moving peaks, the design and the data's own level
    design: Array  # see `Trials`
    shift: LatencyPosterior | None  # of the target's own moving peak


@dataclass(frozen=True, kw_only=True)
class Channelwise:
    """Models of blocks of channels, and one of the targets' channels."""

    blocks: list[tuple[slice, ChannelModel]]
    probe: ChannelModel | None
    moving: dict[int, MovingPeak]  # by target
    effects: list[EffectWaves]  # with a design, those of each block
    probe_effects: EffectWaves | None
    detectors: list[Detector]
    targets: list[Target]
    grid: Grid
    baseline: Array

    def without_moving(self, trials: Trials) -> tuple[Trials, dict[int, LatencyPosterior]]:
        """Take the moving peaks out of trials; also return their posteriors."""
        posteriors = {}
        for index, peak in self.moving.items():
            posteriors[index] = peak.infer(trials.data, trials.present)
            wave = np.multiply.outer(peak.coupling, peak.expected(posteriors[index]))
            trials = replace(trials, data=trials.data - wave)
        return trials, posteriors

    def block_trials(self, trials: Trials, index: int) -> Trials:
        """Return the channels of a block, less what the design predicts there."""
        data = trials.data[self.blocks[index][0]]
        if self.effects:
            data = data - self.effects[index].predict(data, trials.design)
        return replace(trials, data=data)

    def predict(self, design: Array, delays: Array) -> Array:
        """Return the mean response (n_channels, n_rows, n_times) at rows of a design."""
        mean = np.concatenate([model.mean for _, model in self.blocks])
        for peak in self.moving.values():
            mean = mean + np.outer(peak.coupling, peak.mean_wave)
        if not self.effects:
            return np.repeat(mean[:, None], len(design), axis=1)
        return mean[:, None] + np.concatenate([design @ x.waves for x in self.effects])

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate every channel, and the posterior of each target."""
        still, shifts = self.without_moving(trials)
        estimate = Estimate(trials.data.copy())
        blocks = []
        for index, (block, model) in enumerate(self.blocks):
            own = self.block_trials(still, index)
            posterior = model.posterior(own)
            estimate.data[block] -= own.data
            estimate.data[block] += posterior.estimate
            blocks.append((block, posterior.successor or model))
        if self.probe is None:
            return replace(estimate, successor=replace(self, blocks=blocks))

        rows = np.array([target.channel_weights for target in self.targets])
        traces, unexplained = mix(rows, trials.data), mix(rows, still.data)
        if self.probe_effects:
            unexplained -= self.probe_effects.predict(unexplained, trials.design)
        posterior = self.probe.posterior(replace(trials, data=unexplained))
        alone = posterior.alone and posterior.alone()
        for index in range(len(rows)):
            left = unexplained[index] - posterior.estimate[index]
            level = missing_level(left, trials.clean, self.baseline)
            target_trials = TargetTrials(
                index=index,
                traces=traces[index],
                explained=traces[index] - unexplained[index] + level,
                design=trials.design,
                shift=shifts.get(index),
            )
            measures = self._measure(posterior, target_trials)
            if alone:  # spreads need each trial's own evidence
                measures = measures.with_linear(self._measure(alone, target_trials))
            estimate.findings[index] = self._peak(posterior, measures, target_trials)
            if index in shifts:  # its mean waveform is blurred by the doubt about its delay
                estimate.points[index] = measures.reported, measures.amplitude.mean
        successor = replace(self, blocks=blocks, probe=posterior.successor or self.probe)
        return replace(estimate, successor=successor)

    def _measure(self, posterior: Posterior, trials: TargetTrials) -> Measures:
        """Measure draws of the signal in a target's window."""
        index, shift = trials.index, trials.shift
        target, scores = self.targets[index], posterior.scores[index]
        times = window_times(target.window, self.grid)
        to_window = self.grid.interpolator(times) - self.baseline[:, None]
        axes = posterior.axes[index] @ to_window
        mean = posterior.mean[index] @ to_window
        errors = shared_draws(error_covariance(posterior.mean_error[index], to_window))
        errors *= target.sign

        n_taken = 2 if shift else 0  # of a draw's numbers, by the delay and the gain
        parameters, drawn = score_draws(
            axes, scores, posterior.variances[index], n_taken, target.sign
        )
        undrawn = np.delete(scores, drawn, axis=1) @ np.delete(axes, drawn, axis=0)
        fixed = mean + trials.explained @ to_window + undrawn
        draws = (fixed + e + x @ axes[drawn] for e, x in zip(errors, parameters, strict=True))
        prior = np.diag(posterior.prior[index, drawn])
        typical = mean + errors

        if self.probe_effects:
            effect_errors = self.probe_effects.error_draws(index, trials.design, to_window)
            draws, typical = effect_errors.add_to(draws, typical, target.sign)
        if shift:
            peak = self.moving[index]
            places, gains = peak.draw(shift, standard_draws()[:, :2])
            waves = peak.waves @ to_window
            expected = peak.expected(shift) @ to_window
            draws = (
                draw - expected + gain[:, None] * waves[place]
                for draw, place, gain in zip(draws, places, gains, strict=True)
            )
            centre, variance = peak.prior
            moves = np.dstack([peak.delays[places], gains]) - centre
            parameters = np.dstack([moves, parameters])
            prior = linalg.block_diag(np.diag(variance), prior)
            typical = typical + waves[abs(peak.delays - centre[0]).argmin()]
        if posterior.alone:  # that gives the linear part, so it is not worked out here
            parameters, prior = parameters[..., :1], prior[:1, :1]
        return Measures.of_draws(
            draws, typical, parameters, prior, trials.design, target, self.grid
        )

    def _peak(self, posterior: Posterior, measures: Measures, trials: TargetTrials) -> Finding:
        """Gather a target's posterior."""
        index, baseline = trials.index, self.baseline
        target, detector = self.targets[index], self.detectors[index]
        shared = error_variance(posterior.mean_error[index], baseline)
        if self.probe_effects:
            shared = shared + self.probe_effects.error_variance(index, trials.design, baseline)
        trace = Moments(
            rebase(posterior.estimate[index] + trials.explained, baseline),
            posterior.variances[index] @ rebase(posterior.axes[index], baseline) ** 2,
            shared,
        )
        residuals = trials.traces - trace.mean
        weights = posterior.weights[index, :, 0]
        read = reader(target, self.grid, detector.width, baseline)
        log_odds = detector.log_odds(trials.traces, weights, trials.design)
        order = posterior.order
        if order is not None:
            lent = np.clip(log_odds[order], -LENT_ODDS, LENT_ODDS)
            log_odds[order] += ndimage.uniform_filter1d(lent, NEIGHBOURS)
        unshrunk = measures.unshrunk(residuals, detector.noise, weights, read)
        shifts = measures.latency.evidence()
        return Finding(
            target=target,
            grid=self.grid,
            latency=measures.latency,
            amplitude=measures.amplitude,
            trace_variance=trace.variance + trace.shared,
            log_odds=detector.unless_absent(log_odds, trials.design),
            snr=detector.snr,
            p=detector.p,
            noise=detector.noise.autocovariance[0],
            unshrunk=unshrunk,
            waveforms=measures.mean,
            at_channel=unshrunk.mean,
            residuals=residuals,
            shifts=shifts,
            models_delay=False,
            labels=np.ones(len(residuals)),
            order=np.zeros(0, int) if order is None else order,
            switching=measures.switching(target),
        )


def _fit_block(
    prior: PriorFitter, part: tuple[Problem, Unshrinking]
) -> tuple[ChannelModel, EffectWaves | None]:
    """Fit one block of channels. Only the targets' channels keep their errors, which are large."""
    problem, unshrinking = part
    trials = problem.trials
    model = LinearModel.fit(trials.data, problem.background, problem)
    model = model.unshrunk(trials.data, trials.design, unshrinking)
    unexplained = replace(trials, data=model.without_effects(trials.data, trials.design))
    subspace = replace(model.subspace, mean_error=np.zeros(0))
    return prior(subspace, unexplained), model.effects and without_errors(model.effects)


def fit_blocks(
    model: Channelwise,
    problem: Problem,
    prior: PriorFitter,
    unshrinking: Unshrinking,
    mapper: Mapper,
) -> Channelwise:
    """Give ``model`` every channel's prior, fitted in blocks that ``mapper`` may run at once."""
    trials = problem.trials
    size = int(np.clip(BLOCK_VALUES // trials.data[0].size, 4, 32))
    blocks = [slice(start, start + size) for start in range(0, len(trials.data), size)]
    parts = []
    for block in blocks:
        own = replace(trials, data=trials.data[block])
        part = replace(problem, trials=own, background=problem.background.pick(block))
        parts.append((part, unshrinking.pick(block)))
    priors, effects = zip(*mapper(partial(_fit_block, prior), parts), strict=True)
    return replace(
        model, blocks=list(zip(blocks, priors, strict=True)), effects=[x for x in effects if x]
    )


def pooled_subspace(model: LinearModel, traces: Array, problem: Problem) -> Subspace:
    """Return the targets' model without a design: a moving peak's rival, which has none either."""
    if model.effects is None:
        return model.subspace
    background = problem.background.mix(problem.channel_weights)
    return fit_subspace(traces, background, problem.grid.times, problem.windows)


def fit_channelwise(
    problem: Problem, prior: PriorFitter, mapper: Mapper | None, split: Split | None = None
) -> Channelwise:
    """Fit the moving peaks, then the design and ``prior`` to what they leave.

    Without a ``mapper``, only the targets' channels are fitted. ``split`` may give a moving peak
    several kinds, which then serve all channels, or reject it.
    """
    model = Channelwise(
        blocks=[],
        probe=None,
        moving={},
        effects=[],
        probe_effects=None,
        detectors=[],
        targets=problem.targets,
        grid=problem.grid,
        baseline=problem.baseline,
    )
    unshrinking = Unshrinking.nowhere(problem)
    if problem.targets:
        traces = mix(problem.channel_weights, problem.trials.data)
        probe = fit_probe(problem, traces)
        linear, unshrinking = probe.model, probe.unshrinking
        pooled = pooled_subspace(linear, traces, problem)
        # Ordered by time, so that the user's order changes nothing.
        for index in sorted(range(len(traces)), key=lambda i: problem.targets[i].window):
            peak = fit_moving_peak(problem, index, pooled, probe.detectors[index].centre)
            if peak and split:
                peak = split(peak, problem.trials)
            if not peak:
                continue
            model.moving[index] = peak
            still = replace(model, moving={index: peak}).without_moving(problem.trials)[0]
            problem = replace(problem, trials=still)
            traces = mix(problem.channel_weights, still.data)
            linear = LinearModel.fit(
                traces, problem.background.mix(problem.channel_weights), problem
            )
            pooled = pooled_subspace(linear, traces, problem)
            if len(peak.mixture) > 1:
                prior = independent

        design = problem.trials.design
        linear = linear.unshrunk(traces, design, unshrinking)
        unexplained = replace(problem.trials, data=linear.without_effects(traces, design))
        model = replace(
            model,
            probe=prior(linear.subspace, unexplained),
            probe_effects=linear.effects,
            detectors=probe.detectors,
        )
    if mapper is None:
        return model
    return fit_blocks(model, problem, prior, unshrinking.spread(problem.channel_weights), mapper)
