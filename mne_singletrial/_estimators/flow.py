"""From a recording to a fitted model, and from that to estimates and columns.

`fit` turns a `Method` and a `Recording` into a `Fit`. `Fit.run` turns any such recording into a
`Run`, whose ``output`` is written into Epochs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._core import Array
from .._core.bases import advance, rebase
from .._core.noise.background import mix
from .._core.problem import AdaptiveModel, Estimate, Model, Peak, Trials
from .._files.records import as_read
from .._io.recording import Recording
from .._planning.designs import Waves
from .._planning.noise_cov import NoiseCovariance, NoiseLike
from .._planning.plan import Plan, settle
from .._results.columns import measure_all
from .._results.event_types import LostVariance, with_predicted
from .._results.neighbours import allow_for_neighbours, report_neighbours
from .._results.record import Results
from .._results.writing import Output, Piece, merged
from .method import Method

# For each contrast, by name, what a study's other subjects show of it; see `pool_differences`.
OtherDifferences = dict[str, list[Waves | None]]


def fit(
    method: Method,
    recording: Recording,
    noise_cov: NoiseLike,
    positions: Array,
    significance: dict[str, float] | None = None,
    other_differences: OtherDifferences | None = None,
) -> tuple[Fit, Run]:
    """Fit a method to a recording, and return the fit with its estimates of those trials.

    ``positions`` (n_trials,) places the trials on the axis along which responses may drift.
    ``significance`` gives the p value below which each component counts as present, if the
    components were found by an earlier search.
    """
    # Settle the channels, the clean trials, the band and the components.
    is_published = method.variant == "published"
    highest_freq = np.inf
    if isinstance(noise_cov, NoiseCovariance):
        highest_freq = noise_cov.sfreq / 2
    widen_band = is_published and not method.h_freq
    plan, trials = settle(
        recording,
        method.components,
        method.picks,
        method.h_freq,
        highest_freq,
        widen_band,
        method.design,
    )
    if significance:
        plan = replace(plan, significance=significance)
    trials = replace(trials, positions=positions)

    # The adaptive model gives every error, and the estimates unless the paper's are asked for.
    refine_noise = method.refine_noise is not False
    problem = plan.problem(plan.frame, plan.narrow(trials), recording, noise_cov, refine_noise)
    problem = replace(problem, pooled=plan.pooled(other_differences or {}))
    adaptive = method._fit_adaptive(problem, plan)
    noise_at_targets = problem.background.mix(problem.channel_weights).given(problem.grid.size)
    given_noise = dict(zip(plan.targets, noise_at_targets.autocovariance, strict=True))
    published = None
    if is_published:
        refine_noise = method._option("refine_noise") is not False
        problem = plan.problem(plan.output, trials, recording, noise_cov, refine_noise)
        published = method._fit_published(problem, plan)

    # Estimate the fitted trials, and keep what they show.
    fitted = Fit(plan, as_read(adaptive), as_read(published), given_noise)
    run = fitted.run(recording, trials)
    if recording.neighbours is None:
        report_neighbours(plan, recording, trials, run.estimate.data, run.peaks)
    lost = {
        name: LostVariance(peak.latency.lost, peak.amplitude.lost)
        for name, peak in run.peaks.items()
    }
    results = Results.of(
        plan=plan,
        table=merged(recording.metadata, run.output.table).set_axis(recording.selection),
        event_names=recording.event_names,
        peaks=run.peaks,
        traces={name: run.traces(plan, name) for name in plan.targets},
        given_noise=given_noise,
    )
    return replace(fitted, lost=lost, overlap_errors=run.overlap_errors, results=results), run


@dataclass(frozen=True)
class Fit:
    """One model of some trials, and what it found in them. The dicts are by component."""

    plan: Plan
    adaptive: AdaptiveModel
    published: Model | None
    given_noise: dict[str, Array]  # (n_lags,), the unrefined autocovariance at its channel
    # The last three come from the fitted trials' own run, and are None until that has ended.
    lost: dict[str, LostVariance] | None = None
    overlap_errors: dict[str, Array] | None = None  # see `allow_for_neighbours`
    results: Results | None = None

    @property
    def model(self) -> Model:
        """The model that gives the estimates."""
        return self.published or self.adaptive

    def run(self, recording: Recording, trials: Trials) -> Run:
        """Estimate and measure a recording, which the plan has read as ``trials``."""
        plan = self.plan
        estimate = self.adaptive.estimate(plan.narrow(trials))
        peaks = {name: estimate.peaks[index] for index, name in enumerate(plan.targets)}
        next_adaptive = cast(AdaptiveModel, estimate.successor or self.adaptive)
        next_published = None
        if self.published:
            estimate = self.published.estimate(trials)
            next_published = estimate.successor
            data = estimate.data
        else:
            data = self._on_recorded_level(estimate.data, trials)
        estimate = replace(estimate, data=self._in_recorded_space(data))

        overlap_errors = None
        if recording.neighbours is not None:
            peaks, overlap_errors = allow_for_neighbours(
                plan, recording.neighbours, trials, estimate.data, peaks, self.overlap_errors
            )
        peaks = self._allow_for_conditions(peaks, recording, trials)
        table = measure_all(recording, plan, trials, estimate, peaks)
        return Run(
            trials=trials,
            estimate=estimate,
            peaks=peaks,
            output=Output([Piece(slice(None), plan.output, estimate.data)], table),
            overlap_errors=overlap_errors,
            next_adaptive=next_adaptive,
            next_published=next_published,
        )

    def _on_recorded_level(self, estimates: Array, trials: Trials) -> Array:
        """Return ``estimates`` (n_channels, n_trials, n_times) with the offset of the trials.

        The adaptive model ignores offsets. So its estimates get the trials' baseline correction
        or, without one, each channel's mean level.
        """
        frame = self.plan.frame
        if frame.baseline.any():
            return rebase(estimates, frame.grid_baseline)
        if not trials.clean.any():
            return estimates
        residuals = (trials.data - estimates)[:, trials.clean]
        return estimates + residuals.mean(axis=(1, 2), keepdims=True)

    def _in_recorded_space(self, estimates: Array) -> Array:
        """Project ``estimates`` (n_channels, n_trials, n_times) onto the space of the data.

        Estimates made channel by channel leave the space of a reference, of ICA or of SSP.
        """
        span = self.plan.span
        if len(span) == len(estimates):
            return estimates
        return mix(span.T @ span, estimates)

    def _allow_for_conditions(
        self, peaks: dict[str, Peak], recording: Recording, trials: Trials
    ) -> dict[str, Peak]:
        """Widen the peaks' errors by lost differences, and mark the part that a design predicts."""
        lost = self.lost
        if lost is None:
            event_codes = recording.events[:, 2]
            lost = {
                name: LostVariance.of(peak, event_codes, trials.clean)
                for name, peak in peaks.items()
            }
        peaks = peaks | {name: variance.widen(peaks[name]) for name, variance in lost.items()}
        if trials.design.size and trials.clean.any():
            peaks = {
                name: with_predicted(peak, trials.design, trials.clean)
                for name, peak in peaks.items()
            }
        return peaks


@dataclass(frozen=True, kw_only=True)
class Run:
    """What a fit makes of some trials. The dicts are by component."""

    trials: Trials  # as they were read, on the grid of `estimate`
    estimate: Estimate
    peaks: dict[str, Peak]
    output: Output
    overlap_errors: dict[str, Array] | None  # as in `Fit`
    # The models in their state after these trials, from which a Kalman filter goes on.
    next_adaptive: AdaptiveModel
    next_published: Model | None

    def traces(self, plan: Plan, name: str) -> Array:
        """Return the raw and the estimated trials at a component's channel, in its unit.

        The shape is (2, n_trials, n_times). The times of a locked component follow its event.
        """
        target = plan.targets[name]
        grid = plan.frame.grid
        raw = mix(target.channel_weights, self.trials.data)
        estimated = mix(target.channel_weights, self.estimate.data)
        traces = plan.output.grid.resample(np.array([raw, estimated]), grid)
        if target.lock_index:
            traces = advance(traces, grid, self.trials.delays[:, target.lock_index])
        return (plan.display_factor(name) * traces).astype(np.float32)
