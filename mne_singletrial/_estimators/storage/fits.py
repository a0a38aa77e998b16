"""Converters of a fit: its plan, its models, and what it found."""

from typing import Any

from ..._files.schema import Record, fields_of
from ..._results.event_types import LostVariance
from ..._results.record import Results
from ..flow import Fit
from .adaptive import adaptive_record, read_adaptive
from .findings import finding_record, read_finding
from .plans import plan_fields, read_plan
from .published import published_record, read_published


def fit_record(fit: Fit) -> Record:
    """Convert a fit. Of its results, only what the plan does not give again is kept."""
    results: dict[str, Any] = dict.fromkeys(["table", "event_names", "clean", "findings"])
    if fit.results:
        results = fields_of(fit.results, "table event_names clean")
        results["findings"] = {name: finding_record(x) for name, x in fit.results.findings.items()}
    lost = {name: fields_of(x, "latency amplitude") for name, x in (fit.lost or {}).items()}
    return Record(
        "fit",
        **plan_fields(fit.plan),
        **fields_of(fit, "given_noise overlap_errors"),
        **results,
        adaptive=adaptive_record(fit.adaptive),
        published=published_record(fit.published),
        lost_variance=lost,
    )


def read_fit(record: Record) -> Fit:
    """Undo `fit_record`."""
    plan = read_plan(record)
    results = None
    if record.table is not None:
        findings = {name: read_finding(record, name, plan) for name in plan.targets}
        results = Results.of(plan, record.table, record.event_names, record.clean, findings)
    return Fit(
        **record.pick("given_noise overlap_errors"),
        plan=plan,
        adaptive=read_adaptive(record.adaptive, plan),
        published=read_published(record.published, plan),
        lost={name: LostVariance(**x) for name, x in record.lost_variance.items()},
        results=results,
    )
