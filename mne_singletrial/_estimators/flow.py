"""From a recording to a fitted model, and from that to estimates and columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from .._core import Array
from .._core.bases import advance, rebase
from .._core.noise.background import mix
from .._core.problem import AdaptiveModel, Estimate, Model, Peak, Problem, Trials
from .._files.records import as_read
from .._io.recording import Recording
from .._planning.designs import Waves
from .._planning.noise_cov import NoiseCovariance, NoiseLike
from .._planning.plan import Plan, settle
from .._results.columns import measure_all
from .._results.event_types import LostVariance, with_predicted
from .._results.neighbours import allow_for_neighbours, report_neighbours
from .._results.writing import Output, Piece


@dataclass(frozen=True)
class Recipe:
    """What an estimator asks of the flow."""

    components: Any
    picks: Any
    h_freq: float | None
    adaptive: Callable[[Problem, Plan], AdaptiveModel]
    refine: bool  # whether the adaptive model refines its noise
    published: Callable[[Problem, Plan], Model] | None = None
    refine_published: bool = True
    design: Any = None  # the option
    levels: dict[str, float] | None = None  # of a `Plan`, if a search has found the components
    pooled: dict[str, list[Waves | None]] | None = None  # other subjects' differences


def fit(
    recipe: Recipe, recording: Recording, noise_cov: NoiseLike, positions: Array
) -> tuple[Fit, Result]:
    """Fit a method to trials that lie at ``positions`` along the session, and estimate them."""
    # Channels, clean trials, band and components; then the trials as arrays.
    most = noise_cov.sfreq / 2 if isinstance(noise_cov, NoiseCovariance) else np.inf
    wider = bool(recipe.published and not recipe.h_freq)
    plan, trials = settle(
        recording, recipe.components, recipe.picks, recipe.h_freq, most, wider, recipe.design
    )
    plan = replace(plan, levels=recipe.levels or plan.levels)
    trials = replace(trials, positions=positions)

    # The adaptive model gives every posterior, and the estimates unless the paper's is asked for.
    problem = plan.problem(plan.frame, plan.narrow(trials), recording, noise_cov, recipe.refine)
    problem = replace(problem, pooled=plan.pooled(recipe.pooled or {}))
    adaptive, published = recipe.adaptive(problem, plan), None
    given = problem.background.mix(problem.rows).given(problem.grid.size).acov
    if recipe.published:
        problem = plan.problem(plan.output, trials, recording, noise_cov, recipe.refine_published)
        published = recipe.published(problem, plan)

    # Estimates, and their peaks as columns.
    fitted = Fit(
        plan, as_read(adaptive), as_read(published), dict(zip(plan.targets, given, strict=True))
    )
    result = fitted.run(recording, trials)
    if recording.neighbours is None:
        report_neighbours(plan, recording, trials, result.estimate.data, result.peaks)
    lost = {n: LostVariance(x.latency.lost, x.amplitude.lost) for n, x in result.peaks.items()}
    return replace(fitted, lost=lost, overlap_errors=result.overlap_errors), result


@dataclass(frozen=True)
class Fit:
    """A fitted method."""

    plan: Plan
    adaptive: AdaptiveModel
    published: Model | None
    given_noise: dict[str, Array]  # autocovariance at each component's channel, unrefined
    lost: dict[str, LostVariance] | None = None  # of the fitted trials; None finds it in `run`
    overlap_errors: dict[str, Array] | None = None  # likewise; see `allow_for_neighbours`

    @property
    def model(self) -> Model:
        """The model that gives the estimates."""
        return self.published or self.adaptive

    def run(self, recording: Recording, trials: Trials) -> Result:
        """Estimate and measure a recording that was read as ``trials``."""
        plan, frame = self.plan, self.plan.frame
        estimate = self.adaptive.estimate(plan.narrow(trials))
        peaks = {name: estimate.peaks[i] for i, name in enumerate(plan.targets)}
        data = estimate.data
        adaptive = cast(AdaptiveModel, estimate.successor or self.adaptive)
        if self.published:
            data = (estimate := self.published.estimate(trials)).data
        elif frame.baseline.any():
            data = rebase(data, frame.grid_baseline)
        elif trials.clean.any():  # the model ignores offsets, so the data's own level stands
            data = data + (trials.data - data)[:, trials.clean].mean(axis=(1, 2), keepdims=True)
        if len(span := plan.span) < len(data):
            # Estimates made channel by channel leave the space of a reference, ICA or SSP.
            data = mix(span.T @ span, data)
        estimate = replace(estimate, data=data)
        overlap_errors = None
        if recording.neighbours is not None:
            peaks, overlap_errors = allow_for_neighbours(
                plan, recording.neighbours, trials, estimate.data, peaks, self.overlap_errors
            )
        lost = self.lost
        if lost is None:
            types = recording.events[:, 2]
            lost = {name: LostVariance.of(x, types, trials.clean) for name, x in peaks.items()}
        peaks = peaks | {name: x.widen(peaks[name]) for name, x in lost.items()}
        if trials.design.size and trials.clean.any():
            peaks = {n: with_predicted(x, trials.design, trials.clean) for n, x in peaks.items()}
        table = measure_all(recording, plan, trials, estimate, peaks)
        output = Output([Piece(slice(None), plan.output, data)], table)
        successors = adaptive, self.published and estimate.successor
        return Result(trials, estimate, peaks, output, successors, overlap_errors)


@dataclass(frozen=True)
class Result:
    """What a fit makes of some trials."""

    trials: Trials  # as read, on the grid of `estimate`
    estimate: Estimate
    peaks: dict[str, Peak]
    output: Output
    # The adaptive and the published model, to go on from these trials.
    successors: tuple[AdaptiveModel, Model | None]
    overlap_errors: dict[str, Array] | None  # as in `Fit`

    def traces(self, plan: Plan) -> dict[str, Array]:
        """Give each component's raw and estimated trials, at its channel and on its clock."""
        traces, grid = {}, plan.frame.grid
        for name, target in plan.targets.items():
            both = np.array([mix(target.row, x.data) for x in (self.trials, self.estimate)])
            both = plan.output.grid.resample(both, grid)
            both = (
                advance(both, grid, self.trials.delays[:, target.clock]) if target.clock else both
            )
            traces[name] = (plan.display_factor(name) * both).astype(np.float32)
        return traces
