"""What the methods that work on each channel share.

Every channel gets the method's linear prior. A shift by a peak's width is no linear change, so at a
component's channel the engine of `sources` gives the estimates, with that prior on its delays and
gains.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from . import Array
from .bases import on_recorded_level
from .design import EffectWaves, fit_effects, residualize
from .linear.directions import effect_directions
from .linear.prior import LinearPrior, PriorFitter, fit_subspace, learn
from .noise.background import deviations, mix
from .problem import Estimate, Problem, Trials
from .sources.fit import fit_sources
from .sources.model import SourceModel

BLOCK_VALUES = 2**21  # the most in a block of channels, which bounds the memory of a fit

Mapper = Callable[[Callable[..., Any], Sequence[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Block:
    """The linear model of some channels."""

    channels: slice
    prior: LinearPrior
    effects: EffectWaves | None  # what a design adds

    def unexplained(self, trials: Trials) -> Trials:
        """Return the trials at these channels, less what the design predicts."""
        data = trials.data[self.channels]
        if self.effects:
            data = data - self.effects.predict(data, trials.design)
        return replace(trials, data=data)


@dataclass(frozen=True)
class MeasuredChannel:
    """The sources at a channel where components are measured. An average of several is one."""

    weights: Array  # (n_channels,), which give it
    coupling: Array  # (n_channels,), by which each follows a change of its estimates
    model: SourceModel


@dataclass(frozen=True, kw_only=True)
class Channelwise:
    """Models of blocks of channels, and of the components' channels."""

    blocks: list[Block]  # none where only the components are wanted
    measured: list[MeasuredChannel]
    baseline: Array

    def matched_to(self, data: Array, traces: list[Array]) -> Array:
        """Change ``data`` (n_channels, n_rows, n_times) to show ``traces`` where measured."""
        for channel, trace in zip(self.measured, traces, strict=True):
            gap = trace - mix(channel.weights, data)
            moved = np.flatnonzero(channel.coupling)
            data[moved] += np.multiply.outer(channel.coupling[moved], gap)
        return data

    def predict(self, design: Array, delays: Array) -> Array:
        """Return the mean response (n_channels, n_rows, n_times) at rows of a design."""
        means = []
        for block in self.blocks:
            added = design @ block.effects.waves if block.effects else np.zeros((len(design), 1))
            means.append(block.prior.mean[:, None] + added)
        traces = [channel.model.predict(design, delays)[0] for channel in self.measured]
        return self.matched_to(np.concatenate(means), traces)

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate every channel, and read each target."""
        data = trials.data.copy()
        blocks = []
        for block in self.blocks:
            unexplained = block.unexplained(trials)
            posterior = block.prior.posterior(unexplained)
            data[block.channels] += posterior.estimate - unexplained.data
            blocks.append(replace(block, prior=posterior.successor or block.prior))
        data = on_recorded_level(data, trials.data, trials.clean, self.baseline)

        findings, traces, measured = {}, [], []
        for channel in self.measured:
            own = channel.model.estimate(
                replace(trials, data=mix(channel.weights[None], trials.data))
            )
            for index, finding in own.findings.items():
                target = replace(finding.target, channel_weights=channel.weights)
                # Columns describe the returned trials, so without a coupling they are taken there.
                reported = finding.reported if channel.coupling.any() else {}
                findings[index] = replace(finding, target=target, reported=reported)
            traces.append(own.data[0])
            measured.append(replace(channel, model=cast(SourceModel, own.successor)))
        successor = replace(self, blocks=blocks, measured=measured)
        return Estimate(self.matched_to(data, traces), findings, successor=successor)


def fit_block(prior: PriorFitter | None, part: tuple[slice, Problem]) -> Block:
    """Fit the design, and then the method's ``prior``, to the channels of one block."""
    channels, problem = part
    data, design, times = problem.trials.data, problem.trials.design, problem.grid.times
    effects = None
    if design.size:
        noise = problem.background.temporal(residualize(deviations(data), design))
        effects = fit_effects(data, design, problem.terms, noise)
        data = data - effects.predict(data, design)
    subspace = fit_subspace(data, problem.background, times, problem.windows)
    if effects:
        added = effect_directions(effects.waves, times, problem.windows, problem.baseline)
        directions = np.concatenate([subspace.directions, subspace.noise.pass_band(added)], axis=1)
        subspace = learn(subspace, directions, subspace.noise, deviations(data))
    if prior is None:
        return Block(channels, subspace, effects)
    return Block(channels, prior(subspace, replace(problem.trials, data=data)), effects)


def fit_blocks(problem: Problem, prior: PriorFitter | None, mapper: Mapper) -> list[Block]:
    """Fit every channel, in blocks that ``mapper`` may run at once."""
    trials = problem.trials
    size = int(np.clip(BLOCK_VALUES // trials.data[0].size, 4, 32))
    parts = []
    for start in range(0, len(trials.data), size):
        channels = slice(start, start + size)
        own = replace(trials, data=trials.data[channels])
        parts.append(
            (channels, replace(problem, trials=own, background=problem.background.pick(channels)))
        )
    return list(mapper(partial(fit_block, prior), parts))


def fit_measured(problem: Problem, weights: Array, prior: PriorFitter | None) -> SourceModel:
    """Fit the sources at the channel that ``weights`` give, for the targets that are there."""
    indices = np.flatnonzero((problem.channel_weights == weights).all(axis=1)).tolist()
    alone = replace(
        problem,
        trials=replace(problem.trials, data=mix(weights[None], problem.trials.data)),
        background=problem.background.mix(weights[None]),
        targets=[replace(problem.targets[i], channel_weights=np.ones(1)) for i in indices],
    )
    model = fit_sources(alone, prior=prior)
    return replace(model, readouts={indices[i]: x for i, x in model.readouts.items()})


def fit_channelwise(
    problem: Problem, prior: PriorFitter | None, mapper: Mapper | None
) -> Channelwise:
    """Fit a method whose ``prior`` extends the subspace's. Without a ``mapper``, no block is."""
    all_weights = np.unique(problem.channel_weights, axis=0)
    # The least change that makes each of these channels show its own estimates.
    couplings = np.linalg.pinv(all_weights).T * all_weights.any(axis=0)
    measured = [
        MeasuredChannel(weights, coupling, fit_measured(problem, weights, prior))
        for weights, coupling in zip(all_weights, couplings, strict=True)
    ]
    blocks = fit_blocks(problem, prior, mapper) if mapper else []
    return Channelwise(blocks=blocks, measured=measured, baseline=problem.baseline)
