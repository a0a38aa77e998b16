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
from ..response.draws import own_draws, peak_moments, shared_draws, window_times
from ..response.peaks import maximum
from ..response.smoothing import error_covariance, error_variance
from ..response.unshrunk import unit_wave, unshrink
from .adaptive import Posterior, Subspace, fit_subspace
from .evidence import Detector, probe

BLOCK_VALUES = 2**21  # the most in a block of channels, which bounds the memory of a fit


class ChannelModel(Protocol):
    """A prior on the subspace coordinates of some channels."""

    def posterior(self, trials: Trials) -> Posterior:
        """Combine the prior with the trials."""


def independent(subspace: Subspace, trials: Trials) -> Subspace:
    """Keep the subspace's own prior, under which trials are independent."""
    return subspace


Prior = Callable[[Subspace, Trials], ChannelModel]  # what sets a per-channel method apart
Mapper = Callable[[Callable[..., Any], Sequence[Any]], Iterable[Any]]


def read_peak(
    posterior: Posterior, channel: int, target: Target, grid: Grid, baseline: Array
) -> tuple[Moments, Moments]:
    """Pass draws of one channel's posterior through the peak finder."""
    times = window_times(target.window, grid)
    read = target.sign * (grid.interpolator(times) - baseline[:, None])
    axes, mean = posterior.axes[channel] @ read, posterior.mean[channel] @ read
    traces = mean + posterior.scores[channel] @ axes
    errors = shared_draws(error_covariance(posterior.mean_error[channel], read))
    variances = posterior.variances[channel]
    draws, sd, axes = own_draws(axes, variances)
    found = [
        maximum(traces + error + (sd * draw) @ axes, times)
        for draw, error in zip(draws, errors, strict=True)
    ]
    return peak_moments(np.array(found), mean + errors, times, target.sign)


@dataclass(frozen=True)
class Channelwise:
    """Models of blocks of channels, and one of the targets' channels."""

    blocks: list[tuple[slice, ChannelModel]]
    probe: ChannelModel | None
    detectors: list[Detector]
    waves: list[Array]  # each target's `unit_wave`
    targets: list[Target]
    grid: Grid
    baseline: Array

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate every channel, and the posterior of each target."""
        data, blocks, peaks, probe = np.zeros(trials.data.shape), [], [], None
        for block, model in self.blocks:
            posterior = model.posterior(replace(trials, data=trials.data[block]))
            data[block] = posterior.estimate
            blocks.append((block, posterior.successor or model))
        if self.probe is not None:
            traces = mix(np.array([target.row for target in self.targets]), trials.data)
            posterior = self.probe.posterior(replace(trials, data=traces))
            peaks = [self._peak(posterior, index, x) for index, x in enumerate(traces)]
            probe = posterior.successor or self.probe
        return Estimate(data, peaks, successor=replace(self, blocks=blocks, probe=probe))

    def _peak(self, posterior: Posterior, index: int, traces: Array) -> Peak:
        target, detector = self.targets[index], self.detectors[index]
        latency, amplitude = read_peak(posterior, index, target, self.grid, self.baseline)
        trace = Moments(
            rebase(posterior.estimate[index], self.baseline),
            posterior.variances[index] @ rebase(posterior.axes[index], self.baseline) ** 2,
            error_variance(posterior.mean_error[index], self.baseline),
        )
        weights, noise = posterior.weights[index, :, 0], detector.noise
        odds = detector.log_odds(traces, weights)
        if (order := posterior.order) is not None:
            odds[order] += ndimage.uniform_filter1d(np.clip(odds[order], -1.5, 1.5), 11)
        own = unshrink(amplitude.mean, traces - trace.mean, self.waves[index][None], noise, weights)
        return Peak(latency, amplitude, trace, odds, detector.snr, detector.p, noise.acov[0], own)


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
    problem: Problem, prior: Prior, blocks: list[tuple[slice, ChannelModel]]
) -> Channelwise:
    """Add the targets' channels to fitted ``blocks``; with none, only peaks are estimated."""
    grid, baseline = problem.grid, problem.baseline
    if not problem.targets:
        return Channelwise(blocks, None, [], [], [], grid, baseline)
    traces = replace(problem.trials, data=mix(problem.rows, problem.trials.data))
    subspace, detectors = probe(problem, traces.data)
    # A trial without data shows how much higher single peaks are than the mean's.
    unseen = subspace.shrink(0 * subspace.variances[:, None], np.zeros((len(detectors), 1, 1)))
    waves = []
    for index, (target, found) in enumerate(zip(problem.targets, detectors, strict=True)):
        amplitude = read_peak(unseen, index, target, grid, baseline)[1].mean[0]
        typical = rebase(subspace.mean[index], baseline)
        waves.append(unit_wave(typical, grid.times, target, found.centre, found.width, amplitude))
    model = prior(subspace, traces)
    return Channelwise(blocks, model, detectors, waves, problem.targets, grid, baseline)
