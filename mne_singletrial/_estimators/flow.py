"""From a recording to a fitted model, and from that to estimates and columns.

`fit` turns an `Estimator` and a `Recording` into a `Fit`. `Fit.run` turns any such recording into a
`Run`, whose ``output`` is written into Epochs.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from mne.utils import logger

from .._core import Array
from .._core.bases import advance
from .._core.noise.background import mix
from .._core.problem import AdaptiveModel, Estimate, Finding, Model, Trials
from .._core.response.average import retained_difference
from .._io.recording import Recording, report_estimates
from .._messages import warn
from .._planning.designs import Waves
from .._planning.noise_cov import NoiseCovariance, NoiseLike
from .._planning.plan import Plan, settle
from .._results.columns import measure_all
from .._results.event_types import LostVariance, report_pooling, with_predicted
from .._results.neighbours import allow_for_neighbours, report_neighbours
from .._results.record import Results
from .._results.writing import Output, Piece, merged

if TYPE_CHECKING:
    from .estimator import Estimator

# For each contrast, by name, what a study's other subjects show of it; see `pool_differences`.
OtherDifferences = dict[str, list[Waves | None]]


def fit(
    method: Estimator,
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
    findings = run.results.findings
    if recording.neighbours is None:
        report_neighbours(plan, recording, trials, run.estimate.data, findings)
    lost = {name: LostVariance(x.latency.lost, x.amplitude.lost) for name, x in findings.items()}
    kept = {name: replace(x, trace_variance=None) for name, x in findings.items()}
    results = replace(run.results, findings=kept)
    return replace(fitted, lost=lost, overlap_errors=run.overlap_errors, results=results), run


def as_read(value: Any) -> Any:
    """Return a model whose arrays lie in memory as they do after reading it from a file.

    The layout decides the order of sums, so a saved model then gives the same digits.
    """
    if isinstance(value, np.ndarray):
        return np.require(value, requirements="C")
    if type(value) in (list, tuple):
        return type(value)(map(as_read, value))
    if type(value) is dict:
        return {key: as_read(x) for key, x in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{x.name: as_read(getattr(value, x.name)) for x in fields(value)})
    return value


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
        findings = {name: estimate.findings[index] for index, name in enumerate(plan.targets)}
        next_adaptive = cast(AdaptiveModel, estimate.successor or self.adaptive)
        next_published = None
        if self.published:
            posterior_means = estimate.data
            estimate = self.published.estimate(trials)
            findings = {
                name: self._with_distance(finding, estimate.data, posterior_means)
                for name, finding in findings.items()
            }
            next_published = estimate.successor
        else:
            points = {index: x.reported for index, x in estimate.findings.items() if x.reported}
            estimate = replace(estimate, points=points)
        estimate = replace(estimate, data=self._in_recorded_space(estimate.data))

        overlap_errors = None
        if recording.neighbours is not None:
            findings, overlap_errors = allow_for_neighbours(
                plan, recording.neighbours, trials, estimate.data, findings, self.overlap_errors
            )
        findings = self._allow_for_conditions(findings, recording, trials)
        table = measure_all(recording, plan, trials, estimate, findings)
        findings = {
            name: self._with_traces(name, finding, trials, estimate.data)
            for name, finding in findings.items()
        }
        metadata = merged(recording.metadata, table).set_axis(recording.selection)
        return Run(
            trials=trials,
            estimate=estimate,
            results=Results.of(plan, metadata, recording.event_names, trials.clean, findings),
            output=Output([Piece(slice(None), plan.output, estimate.data)], table),
            overlap_errors=overlap_errors,
            next_adaptive=next_adaptive,
            next_published=next_published,
        )

    def _with_distance(self, finding: Finding, estimates: Array, posterior_means: Array) -> Finding:
        """Add to the traces' errors how far a published variant's are from the posterior mean."""
        target = finding.target
        traces = mix(target.channel_weights, estimates)
        traces = self.plan.output.grid.resample(traces, finding.grid)
        distances = traces - mix(target.channel_weights, posterior_means)
        return replace(finding, trace_variance=finding.trace_variance + distances**2)

    def _in_recorded_space(self, estimates: Array) -> Array:
        """Project ``estimates`` (n_channels, n_trials, n_times) onto the space of the data.

        Estimates made channel by channel leave the space of a reference, of ICA or of SSP.
        """
        span = self.plan.span
        if len(span) == len(estimates):
            return estimates
        return mix(span.T @ span, estimates)

    def _allow_for_conditions(
        self, findings: dict[str, Finding], recording: Recording, trials: Trials
    ) -> dict[str, Finding]:
        """Widen the errors by lost differences, and mark the part that a design predicts."""
        lost = self.lost
        if lost is None:
            event_codes = recording.events[:, 2]
            lost = {
                name: LostVariance.of(finding, event_codes, trials.clean)
                for name, finding in findings.items()
            }
        findings = findings | {name: x.widen(findings[name]) for name, x in lost.items()}
        if trials.design.size and trials.clean.any():
            findings = {
                name: with_predicted(finding, trials.design, trials.clean)
                for name, finding in findings.items()
            }
        return findings

    def _with_traces(
        self, name: str, finding: Finding, trials: Trials, estimates: Array
    ) -> Finding:
        """Add the raw trials and their ``estimates`` at a component's channel, and its noise."""
        target = finding.target
        raw = mix(target.channel_weights, trials.data)
        estimated = mix(target.channel_weights, estimates)
        traces = self.plan.output.grid.resample(np.array([raw, estimated]), finding.grid)
        if target.lock_index:
            traces = advance(traces, finding.grid, trials.delays[:, target.lock_index])
        return replace(
            finding,
            traces=(self.plan.display_factor(name) * traces).astype(np.float32),
            given_noise=self.given_noise[name],
        )


@dataclass(frozen=True, kw_only=True)
class Run:
    """What a fit makes of some trials."""

    trials: Trials  # as they were read, on the grid of `estimate`
    estimate: Estimate
    results: Results
    output: Output
    overlap_errors: dict[str, Array] | None  # as in `Fit`
    # The models in their state after these trials, from which a Kalman filter goes on.
    next_adaptive: AdaptiveModel
    next_published: Model | None


def report_options(method: Estimator, recording: Recording) -> None:
    """Say what the user should know of this recording and these options, before a fit."""
    report_estimates(recording, "the new errors will be too small")
    if method.by is None and method.n_jobs not in (None, 1) and not method._fits_channels_apart():
        warn(
            f"n_jobs does not apply to {type(method).__name__} with variant={method.variant!r}, "
            "which is one fit of all channels. It shares out the groups of `by`, and a Study's "
            "subjects."
        )
    if method.design is not None:
        logger.info(
            "Each trial is drawn toward what its predictors give. Test those with regress or "
            "the unshrunk columns: plain tests and decoding on the estimates are invalid"
        )


def report_lost_differences(run: Run, recording: Recording) -> None:
    """Warn if these trials' estimates have lost a clear difference between event types."""
    trials = run.trials
    names = recording.event_names
    retained = retained_difference(trials.data, run.estimate.data, names, trials.clean)
    report_pooling([run.results], retained)
