"""The migration of format 3: its records, as those of format 4.

Format 3 had a kind for each class. Its small ones pass through `upgrade` as they are, and the
record that holds them takes them in.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .equations import interpolate, window_times
from .format_3_models import channel_models, decomposition
from .schema import KINDS, Record

SHARED_OPTIONS = "components picks design by overlap variant refine_noise h_freq n_jobs verbose"
METHODS = {
    "dvca": ("DVCA", "max_iter tol amplitude_limits"),
    "gmm noise": ("GMMNoise", "n_gaussians joint"),
    "kalman smoother": (
        "KalmanSmoother",
        "order smooth basis state_noise cutoff width rank smoothing eigenvectors observation_noise",
    ),
    "subspace regularization": (
        "SubspaceRegularization",
        "alpha rank eigenvectors basis width trend smoothing smoothing_order",
    ),
}


def same_fields(old: Record, kind: str, /, **changes: Any) -> Record:
    """Return a record of format 4, with the fields of ``old`` wherever there are no ``changes``."""
    fields = old.fields | changes
    return Record(kind, **{name: fields[name] for name in KINDS[kind].fields.split()})


def mapping(old: Record | None, names: str) -> dict[str, Any] | None:
    """Return some fields of a record that may be absent."""
    return None if old is None else old.pick(names)


def study(old: Record) -> Record:
    """Gather a study's options."""
    return same_fields(old, "study", options=old.pick("pool n_jobs verbose"))


def group_label(label: Any, by: str, table: pd.DataFrame) -> Any:
    """Return the value that a group's label stands for. Format 1 held dates and bins as text."""
    if isinstance(label, str) and by != "event_id":
        return pd.Categorical(table[by].iloc[:1]).tolist()[0]
    return label


def estimator(old: Record) -> Record:
    """Give the four methods one kind of record."""
    method, own_options = METHODS[old.kind]
    has_groups = old.fitted is not None and old.fitted.kind == "groups"
    groups = None
    if has_groups:
        groups = {
            group_label(label, old.by, model.fit.table): model
            for label, model in old.fitted.models.items()
        }
    options = old.pick(f"{SHARED_OPTIONS} {own_options}")
    if method == "DVCA" and old.variant == "adaptive":  # it always did
        options["separate"] = True
    return Record(
        "estimator",
        method=method,
        options=options,
        fit=None if has_groups else old.fitted,
        groups=groups,
        group_components=old.fitted.components if has_groups else None,
        overlap=old.fitted_overlap,
        first_pass=old.fields.get("first_pass"),
        filter=mapping(old.fields.get("live"), "adaptive published position pace"),
    )


def clean_trials(table: pd.DataFrame, names: list[str]) -> Array:
    """Mask the trials that no component's flag marks as an artefact."""
    return (table[[f"{name}_quality" for name in names]] != "artifact").all(axis=1).to_numpy()


def fit(old: Record) -> Record:
    """Take in a fit's plan and its results."""
    results = dict.fromkeys(["table", "event_names", "clean", "findings"])
    if old.results is not None:
        results = old.results.pick("table event_names")
        grid = Record("grid", **old.plan.frame.grid)
        results["findings"] = {
            name: finding(x, old.plan.targets[name], grid)
            for name, x in old.results.findings.items()
        }
        results["clean"] = clean_trials(old.results.table, list(old.plan.targets))
    lost = {name: x.pick("latency amplitude") for name, x in (old.lost_variance or {}).items()}
    return same_fields(old, "fit", **old.plan.fields, **results, lost_variance=lost)


def frame(old: Record) -> Record:
    """Take in a frame's grids and its screening."""
    screening = old.screening
    return same_fields(
        old,
        "frame",
        recorded_grid=old.recorded_grid.pick("start step size"),
        grid=old.grid.pick("start step size"),
        usual_ranges=screening.ranges.usual,
        range_limit=screening.ranges.limit,
        large_responses=[x.pick("channel window limit") for x in screening.responses],
        frequent_artifacts=[x.pick("channel window sign limit") for x in screening.intruders],
    )


def overlap(old: Record) -> Record:
    """Take in the coding of the events, their responses and their timeline."""
    events = old.fitted_events
    variation = mapping(old.variation, "filters patterns modes means prior_root")
    if variation:
        variation |= {
            "noise": old.variation.noise.autocovariance,
            "n_times": old.variation.noise.size,
        }
    return same_fields(
        old,
        "overlap",
        **old.coding.pick("codes names type_weights design design_weights"),
        **events.timeline.pick("samples own step"),
        **events.pick("weights amounts fingerprints"),
        event_codes=events.timeline.codes,
        responses=old.responses.coefficients,
        inseparable=old.responses.inseparable,
        errors={name: x.pick("coefficients inseparable") for name, x in old.errors.items()},
        variation=variation,
    )


def delay_evidence(shifts: Record) -> dict[str, Array]:
    """Return each trial's likelihood of a latency, from that of all the parameters behind it."""
    n_trials, n_parameters = shifts.score.shape
    variances, vectors = np.linalg.eigh(shifts.information.mean(axis=0))
    information = vectors * np.maximum(variances, 0) @ vectors.T + np.eye(n_parameters) / n_trials
    weights = np.linalg.solve(information, shifts.gradient)
    each = np.maximum(shifts.information @ weights @ weights, 0) + 1e-300
    return {"score": shifts.score @ weights, "information": each / each.mean()}


def finding(old: Record, target: Record, grid: Record) -> Record:
    """Take in a component's peak and its readings."""
    readings = old.peak.readings
    return same_fields(
        old.peak,
        "finding",
        labels=readings.labels,
        residuals=interpolate(readings.residuals, grid, window_times(target.window, grid)),
        at_channel=readings.amplitudes,
        delays=delay_evidence(readings.shifts),
        scores=readings.scores if len(readings.scores) else None,
        traces=old.traces,
    )


def moments(old: Record) -> Record:
    """Take in the linear part of a posterior."""
    linear = mapping(old.linear, "mean variance prior_variance scale_error n_windows")
    return same_fields(old, "moments", linear=linear)


def published_mixture(old: Record) -> Record:
    """List each field of the mixtures."""
    names = KINDS["published mixture"].fields.split()
    fields = {name: [getattr(mixture, name) for mixture in old.mixtures] for name in names}
    return Record("published mixture", **fields)


def published_decomposition(old: Record) -> Record:
    """List each field of the sources. A target that had no place had the source of its index."""
    sources = old.sources
    return same_fields(
        old,
        "published decomposition",
        couplings=np.array([source.coupling for source in sources]),
        waveshapes=[source.waveshape for source in sources],
        amplitudes=np.array([source.amplitudes for source in sources]),
        offsets=np.array([source.offsets for source in sources]),
        limits=sources[0].limits,
        places=[old.places.get(index, index) for index in range(len(old.targets))],
    )


UPGRADES: dict[str, Callable[[Record], Record]] = {
    **dict.fromkeys(METHODS, estimator),
    "study": study,
    "fit": fit,
    "frame": frame,
    "overlap": overlap,
    "moments": moments,
    "channel models": channel_models,
    "filtered model": decomposition,
    "published mixture": published_mixture,
    "published decomposition": published_decomposition,
}


def upgrade(old: Record) -> Record:
    """Return a record of format 3 as one of format 4."""
    return UPGRADES[old.kind](old) if old.kind in UPGRADES else old
