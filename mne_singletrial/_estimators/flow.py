"""From a recording to a fitted model, and from that to estimates and columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import Array
from .._core.noise.background import mix
from .._core.problem import Estimate, Model, Peak, Problem, Trials
from .._core.response.average import retained_difference
from .._io.noise_cov import NoiseCovariance, NoiseLike
from .._io.plan import Plan, settle
from .._io.recording import Recording
from .._io.writing import Output, Piece
from .._messages import warn
from .._results.columns import measure

Method = Callable[[Problem, Plan], Model]


@dataclass(frozen=True)
class Recipe:
    """What an estimator asks of the flow."""

    components: Any
    picks: Any
    h_freq: float | None
    adaptive: Method
    refine: bool  # whether the adaptive model refines its noise
    published: Method | None = None
    refine_published: bool = True


def fit(
    recipe: Recipe, recording: Recording, noise_cov: NoiseLike, positions: Array
) -> tuple[Fit, Result]:
    """Fit a method to trials that lie at ``positions`` along the session, and estimate them."""
    # Channels, clean trials, band and components; then the trials as arrays.
    most = noise_cov.sfreq / 2 if isinstance(noise_cov, NoiseCovariance) else np.inf
    wider = most if recipe.published and not recipe.h_freq else None
    plan, trials = settle(recording, recipe.components, recipe.picks, recipe.h_freq, wider)
    trials = replace(trials, positions=positions)

    # The adaptive model gives every posterior, and the estimates unless the paper's is asked for.
    problem = plan.problem(plan.frame, plan.narrow(trials), recording, noise_cov, recipe.refine)
    adaptive, published = recipe.adaptive(problem, plan), None
    given = problem.background.mix(problem.rows).temporal(problem.grid.size)
    if recipe.published:
        problem = plan.problem(plan.output, trials, recording, noise_cov, recipe.refine_published)
        published = recipe.published(problem, plan)

    # Estimates, and their peaks as columns.
    fitted = Fit(plan, adaptive, published, dict(zip(plan.targets, given, strict=True)))
    return fitted, fitted.run(recording, trials)


@dataclass(frozen=True)
class Fit:
    """A fitted method."""

    plan: Plan
    adaptive: Model
    published: Model | None
    given_noise: dict[str, Array]  # at each component's channel, before any refinement

    @property
    def model(self) -> Model:
        """The model that gives the estimates."""
        return self.published or self.adaptive

    def run(self, recording: Recording, trials: Trials) -> Result:
        """Estimate and measure a recording that was read as ``trials``."""
        plan, frame = self.plan, self.plan.frame
        estimate = self.adaptive.estimate(plan.narrow(trials))
        peaks, data = dict(zip(plan.targets, estimate.peaks, strict=True)), estimate.data
        if self.published:
            data = (estimate := self.published.estimate(trials)).data
        elif frame.baseline.any():
            data = data @ frame.rebase
        elif trials.clean.any():  # the model ignores offsets, so the data's own level stands
            data = data + (trials.data - data)[:, trials.clean].mean(axis=(1, 2), keepdims=True)
        if len(plan.span) < len(data):
            # Estimates made channel by channel leave the space of a reference, ICA or SSP.
            data = mix(plan.span.T @ plan.span, data)
        if not estimate.points and not frame.baseline.any():
            levels = data.mean(axis=(1, 2))
            peaks = {name: x.raised(plan.targets[name].row @ levels) for name, x in peaks.items()}
        estimate = replace(estimate, data=data)
        table = measure(recording, plan, trials, estimate, peaks)
        return Result(
            trials, estimate, peaks, Output([Piece(slice(None), plan.output, data)], table)
        )


@dataclass(frozen=True)
class Result:
    """What a fit makes of some trials."""

    trials: Trials  # as read, on the grid of `estimate`
    estimate: Estimate
    peaks: dict[str, Peak]
    output: Output

    def report_pooling(self, labels: Array) -> None:
        """Tell when a pooled fit has visibly shrunk a clear difference between event types."""
        kept = retained_difference(self.trials.data, self.estimate.data, labels, self.trials.clean)
        if kept < 0.7:
            warn(
                "Pooling has shrunk a clear difference between the event types to "
                f"{max(kept, 0):.0%} of its size. Pass by='event_id' to keep them apart, or test "
                "the effect with DVCA.regress."
            )
