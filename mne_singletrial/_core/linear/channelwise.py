"""What the methods that work on each channel share: from a posterior to its peaks."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import ndimage

from .. import Array
from ..bases import Grid, rebase
from ..noise.background import mix
from ..problem import Estimate, Moments, Peak, Problem, Target, Trials
from ..response.draws import score_draws, shared_draws, standard_draws, window_times
from ..response.latency import LatencyPosterior
from ..response.measures import Measures, reader
from ..response.smoothing import error_covariance, error_variance
from .detector import Detector, probe
from .prior import Posterior, Subspace, fit_subspace
from .shift import MovingPeak, fit_moving_peak

BLOCK_VALUES = 2**21  # the most in a block of channels, which bounds the memory of a fit


class ChannelModel(Protocol):
    """A prior on the subspace coordinates of some channels."""

    def posterior(self, trials: Trials) -> Posterior:
        """Combine the prior with the trials."""


def independent(subspace: Subspace, trials: Trials) -> Subspace:
    """Keep the subspace's own prior, under which trials are independent."""
    return subspace


Prior = Callable[[Subspace, Trials], ChannelModel]  # what sets a per-channel method apart
Split = Callable[[MovingPeak, Trials], MovingPeak | None]
Mapper = Callable[[Callable[..., Any], Sequence[Any]], Iterable[Any]]


@dataclass(frozen=True, kw_only=True)
class Channelwise:
    """Models of blocks of channels, and one of the targets' channels."""

    blocks: list[tuple[slice, ChannelModel]]
    probe: ChannelModel | None
    moving: dict[int, MovingPeak]  # by target; the other models hold what these leave
    detectors: list[Detector]
    targets: list[Target]
    grid: Grid
    baseline: Array

    def without_moving(self, trials: Trials) -> tuple[Trials, dict[int, LatencyPosterior]]:
        """Take the moving peaks out of trials; also give their posteriors."""
        posteriors = {}
        for index, peak in self.moving.items():
            posteriors[index] = peak.infer(trials.data, trials.present)
            wave = np.multiply.outer(peak.coupling, peak.expected(posteriors[index]))
            trials = replace(trials, data=trials.data - wave)
        return trials, posteriors

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate every channel, and the posterior of each target."""
        (left, shifts), blocks, probe = self.without_moving(trials), [], None
        estimate = Estimate(trials.data - left.data)
        for block, model in self.blocks:
            posterior = model.posterior(replace(left, data=left.data[block]))
            estimate.data[block] += posterior.estimate
            blocks.append((block, posterior.successor or model))
        if self.probe is not None:
            rows = np.array([target.row for target in self.targets])
            traces, rest = mix(rows, trials.data), replace(left, data=mix(rows, left.data))
            posterior = self.probe.posterior(rest)
            probe, moved = posterior.successor or self.probe, traces - rest.data
            alone = posterior.alone and posterior.alone()
            for index, own in enumerate(zip(traces, moved, strict=True)):
                measures = self._measure(posterior, shifts.get(index), index, own[1])
                if alone:  # spreads need each trial's own evidence
                    measures = measures.with_linear(
                        self._measure(alone, shifts.get(index), index, own[1])
                    )
                estimate.peaks[index] = self._peak(posterior, measures, index, *own)
                if index in shifts:  # its mean waveform is blurred by the doubt about its delay
                    estimate.points[index] = measures.reported, measures.amplitude.mean
        return replace(estimate, successor=replace(self, blocks=blocks, probe=probe))

    def _measure(
        self, posterior: Posterior, shift: LatencyPosterior | None, index: int, moved: Array
    ) -> Measures:
        """Measure draws of a target's channel, at which the moving peaks give ``moved``."""
        target, scores = self.targets[index], posterior.scores[index]
        read = (
            self.grid.interpolator(window_times(target.window, self.grid)) - self.baseline[:, None]
        )
        axes, mean = posterior.axes[index] @ read, posterior.mean[index] @ read
        errors = target.sign * shared_draws(error_covariance(posterior.mean_error[index], read))
        own, drawn = score_draws(
            axes, scores, posterior.variances[index], 2 * bool(shift), target.sign
        )
        fixed = mean + moved @ read + np.delete(scores, drawn, 1) @ np.delete(axes, drawn, 0)
        draws = (fixed + error + x @ axes[drawn] for error, x in zip(errors, own, strict=True))
        parameters, prior, typical = own, posterior.prior[index, drawn], mean + errors
        if shift:
            peak = self.moving[index]
            (at, gains), waves = peak.draw(shift, standard_draws()[:, :2]), peak.waves @ read
            expected, (centre, variance) = peak.expected(shift) @ read, peak.prior
            draws = (
                x - expected + a[:, None] * waves[i]
                for x, i, a in zip(draws, at, gains, strict=True)
            )
            parameters = np.dstack([np.dstack([peak.delays[at], gains]) - centre, own])
            prior = np.r_[variance, prior]
            typical = typical + waves[abs(peak.delays - centre[0]).argmin()]
        if posterior.alone:  # that gives the linear part, so it is not worked out here
            parameters, prior = parameters[..., :1], prior[:1]
        return Measures.of_draws(draws, typical, parameters, np.diag(prior), target, self.grid)

    def _peak(
        self, posterior: Posterior, measures: Measures, index: int, traces: Array, moved: Array
    ) -> Peak:
        target, detector, baseline = self.targets[index], self.detectors[index], self.baseline
        trace = Moments(
            rebase(posterior.estimate[index] + moved, baseline),
            posterior.variances[index] @ rebase(posterior.axes[index], baseline) ** 2,
            error_variance(posterior.mean_error[index], baseline),
        )
        weights = posterior.weights[index, :, 0]
        read = reader(target, self.grid, detector.width, baseline)
        odds = detector.log_odds(traces, weights)
        if (order := posterior.order) is not None:
            odds[order] += ndimage.uniform_filter1d(np.clip(odds[order], -1.5, 1.5), 11)
        return Peak(
            latency=measures.latency,
            amplitude=measures.amplitude,
            trace=trace,
            log_odds=odds,
            snr=detector.snr,
            p=detector.p,
            noise=detector.noise.acov[0],
            unshrunk=measures.unshrunk(traces - trace.mean, detector.noise, weights, read),
            order=order,
            switching=measures.switching(target),
        )


def _fit_block(prior: Prior, problem: Problem) -> ChannelModel:
    trials = problem.trials
    subspace = fit_subspace(trials.data, problem.background, problem.grid.times, problem.windows)
    # Only the targets' channels need the error of their mean, which is large.
    return prior(replace(subspace, mean_error=np.zeros(0)), trials)


def fit_blocks(problem: Problem, prior: Prior, mapper: Mapper) -> list[tuple[slice, ChannelModel]]:
    """Fit ``prior`` to each channel, in blocks that ``mapper`` may run in parallel."""
    trials = problem.trials
    size = int(np.clip(BLOCK_VALUES // trials.data[0].size, 4, 32))
    blocks = [slice(start, start + size) for start in range(0, len(trials.data), size)]
    parts = [
        replace(
            problem,
            trials=replace(trials, data=trials.data[block]),
            background=problem.background.pick(block),
        )
        for block in blocks
    ]
    return list(zip(blocks, mapper(partial(_fit_block, prior), parts), strict=True))


def fit_channelwise(
    problem: Problem,
    prior: Prior,
    mapper: Mapper | None,
    split: Split | None = None,
) -> Channelwise:
    """Fit the moving peaks, then ``prior`` to what they leave.

    Without a ``mapper``, only the targets' channels are fitted. ``split`` may give a moving peak
    several kinds, which then serve all channels, or reject it.
    """
    model = Channelwise(
        blocks=[],
        probe=None,
        moving={},
        detectors=[],
        targets=problem.targets,
        grid=problem.grid,
        baseline=problem.baseline,
    )
    if problem.targets:
        subspace, detectors = probe(problem, mix(problem.rows, problem.trials.data))
        # Ordered by time, so that the user's order changes nothing.
        for index in sorted(range(len(detectors)), key=lambda i: problem.targets[i].window):
            peak = fit_moving_peak(problem, index, subspace.pick(index), detectors[index].centre)
            if peak := split(peak, problem.trials) if peak and split else peak:
                model.moving[index] = peak
                left = replace(model, moving={index: peak}).without_moving(problem.trials)[0]
                problem = replace(problem, trials=left)
                subspace = probe(problem, mix(problem.rows, left.data))[0]
                prior = independent if peak.kinds.shape[1] > 1 else prior
        traces = replace(problem.trials, data=mix(problem.rows, problem.trials.data))
        model = replace(model, probe=prior(subspace, traces), detectors=detectors)
    return replace(model, blocks=fit_blocks(problem, prior, mapper) if mapper else [])
