"""Converters of what is settled before a fit: components, frames, designs and overlap."""

from typing import Any

from ..._core.bases import Grid
from ..._core.noise.artifacts import FrequentArtifact, LargeResponse, Screen
from ..._core.noise.autoregression import Noise
from ..._core.overlap.means import Responses
from ..._core.overlap.variation import Variation
from ..._core.problem import Target
from ..._files.schema import Record, fields_of
from ..._io.components import Component
from ..._io.design import Design
from ..._planning.coding import Coding
from ..._planning.frame import Frame
from ..._planning.overlap import Overlap, Seen
from ..._planning.plan import Plan
from ..._planning.survey import Screening
from ..._planning.timeline import Timeline

COMPONENT = "name tmin tmax polarity ch_name contrast template lock amplitude latency"
TARGET = "channel_weights window sign origin contrast template amplitude latency"
DESIGN = "terms predictors table used centre weights"
VARIATION = "filters patterns modes means prior_root"


def components_record(components: Any) -> Any:
    """Convert the option ``components``: None, one component, or a sequence of them."""
    if isinstance(components, Component):
        return Record("component", **fields_of(components, COMPONENT))
    if isinstance(components, list | tuple):
        return type(components)(map(components_record, components))
    return components


def read_components(stored: Any) -> Any:
    """Undo `components_record`."""
    if isinstance(stored, Record):
        return Component(**stored.pick(COMPONENT))
    if isinstance(stored, list | tuple):
        return type(stored)(map(read_components, stored))
    return stored


def design_record(design: Design | None) -> Record | None:
    """Convert a design, if there is one."""
    return None if design is None else Record("design", **fields_of(design, DESIGN))


def read_design(record: Record | None) -> Design | None:
    """Undo `design_record`."""
    return None if record is None else Design(**record.pick(DESIGN))


def frame_record(frame: Frame) -> Record:
    """Convert a frame, with its grids and its screening."""
    screening = frame.screening
    return Record(
        "frame",
        **fields_of(frame, "ch_names scales baseline hum"),
        recorded_grid=fields_of(frame.native, "start step size"),
        grid=fields_of(frame.grid, "start step size"),
        bridged=frame.gap,
        usual_ranges=screening.screen.usual,
        range_limit=screening.screen.limit,
        large_responses=[
            {"channel": x.channel, "window": x.inside, "limit": x.limit}
            for x in screening.responses
        ],
        frequent_artifacts=[
            {"channel": x.channel, "window": x.inside, "sign": x.sign, "limit": x.limit}
            for x in screening.frequent_artifacts
        ],
    )


def read_frame(record: Record) -> Frame:
    """Undo `frame_record`."""
    screening = Screening(
        screen=Screen(record.usual_ranges, record.range_limit),
        responses=[
            LargeResponse(x["channel"], x["window"], x["limit"]) for x in record.large_responses
        ],
        frequent_artifacts=[
            FrequentArtifact(x["channel"], x["window"], x["sign"], x["limit"])
            for x in record.frequent_artifacts
        ],
    )
    return Frame(
        **record.pick("ch_names scales baseline hum"),
        screening=screening,
        native=Grid(**record.recorded_grid),
        grid=Grid(**record.grid),
        gap=record.bridged,
    )


def plan_fields(plan: Plan) -> dict[str, Any]:
    """Return the fields that a plan gives the record of its fit."""
    return {
        **fields_of(plan, "info significance origins fingerprints"),
        "frame": frame_record(plan.frame),
        "output_frame": frame_record(plan.output),
        "components": components_record(plan.components),
        "targets": {
            name: Record("target", **fields_of(target, TARGET), clock=target.lock_index)
            for name, target in plan.targets.items()
        },
        "channel_moments": plan.moments,
        "design": design_record(plan.design),
    }


def read_plan(fit: Record) -> Plan:
    """Undo `plan_fields`."""
    return Plan(
        **fit.pick("info significance origins fingerprints"),
        frame=read_frame(fit.frame),
        output=read_frame(fit.output_frame),
        components=read_components(fit.components),
        targets={
            name: Target(**target.pick(TARGET), lock_index=target.clock)
            for name, target in fit.targets.items()
        },
        moments=fit.channel_moments,
        design=read_design(fit.design),
    )


def overlap_record(overlap: Overlap) -> Record:
    """Convert the responses to all events."""
    variation = None
    if overlap.variation:
        noise = overlap.variation.noise
        variation = fields_of(overlap.variation, VARIATION)
        variation |= {"noise": noise.autocovariance, "n_times": noise.size}
    return Record(
        "overlap",
        **fields_of(overlap.coding, "codes names type_weights design_weights"),
        **fields_of(overlap.seen.timeline, "samples own step"),
        **fields_of(overlap.seen, "weights amounts fingerprints"),
        frame=frame_record(overlap.frame),
        design=design_record(overlap.coding.design),
        responses=overlap.responses.coefficients,
        inseparable=overlap.responses.inseparable,
        errors={
            name: fields_of(errors, "coefficients inseparable")
            for name, errors in overlap.errors.items()
        },
        variation=variation,
        event_codes=overlap.seen.timeline.codes,
        clock_factor=overlap.clock_factor,
    )


def read_overlap(record: Record) -> Overlap:
    """Undo `overlap_record`."""
    variation = None
    if record.variation:
        fields = dict(record.variation)
        noise = Noise(fields.pop("noise"), fields.pop("n_times"))
        variation = Variation(**fields, noise=noise)
    coding = Coding(
        **record.pick("codes names type_weights design_weights"), design=read_design(record.design)
    )
    timeline = Timeline(**record.pick("samples own step"), codes=record.event_codes)
    return Overlap(
        frame=read_frame(record.frame),
        coding=coding,
        responses=Responses(record.responses, record.inseparable),
        errors={name: Responses(**errors) for name, errors in record.errors.items()},
        variation=variation,
        seen=Seen(timeline, **record.pick("weights amounts fingerprints")),
        clock_factor=record.clock_factor,
    )
