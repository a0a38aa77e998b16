"""Converters of what a fit found of its components."""

from ..._core.problem import Finding, Linear, Moments
from ..._core.statistics.regression import Evidence
from ..._files.schema import Record, fields_of
from ..._planning.plan import Plan

PLAIN = (
    "waveforms log_odds switching order snr p noise at_channel residuals labels "
    "scores overlap_errors traces"
)
LINEAR = "mean variance scale_error n_windows"


def moments_record(moments: Moments) -> Record:
    """Convert the posterior of a number."""
    linear = None
    if moments.linear:
        linear = fields_of(moments.linear, LINEAR) | {"prior_variance": moments.linear.prior}
    return Record(
        "moments",
        **fields_of(moments, "mean variance predicted"),
        shared_variance=moments.shared,
        lost_variance=moments.lost,
        linear=linear,
    )


def read_moments(record: Record) -> Moments:
    """Undo `moments_record`."""
    linear = None
    if record.linear:
        fields = dict(record.linear)
        linear = Linear(prior=fields.pop("prior_variance"), **fields)
    return Moments(
        **record.pick("mean variance predicted"),
        shared=record.shared_variance,
        lost=record.lost_variance,
        linear=linear,
    )


def finding_record(finding: Finding) -> Record:
    """Convert a finding, without what the plan and the table give again."""
    return Record(
        "finding",
        **fields_of(finding, PLAIN),
        latency=moments_record(finding.latency),
        amplitude=moments_record(finding.amplitude),
        unshrunk=moments_record(finding.unshrunk),
        delays=fields_of(finding.delays, "score information"),
    )


def read_finding(fit: Record, name: str, plan: Plan) -> Finding:
    """Undo `finding_record`, for the component ``name`` of a fit."""
    record = fit.findings[name]
    return Finding(
        **record.pick(PLAIN),
        target=plan.targets[name],
        grid=plan.frame.grid,
        latency=read_moments(record.latency),
        amplitude=read_moments(record.amplitude),
        unshrunk=read_moments(record.unshrunk),
        delays=Evidence(**record.delays),
        reported={},
        trace_variance=None,
        given_noise=fit.given_noise[name],
    )
