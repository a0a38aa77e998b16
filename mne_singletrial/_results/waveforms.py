"""Grand averages by condition."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, stats

from .._core import Array
from .columns import usable
from .study import StudyResults

OVERSAMPLING = 4  # of the common times, so that the waves are drawn smooth


def study_waveforms(study: StudyResults, name: str, by: Any, subjects: Any) -> pd.DataFrame:
    """Return a component's `grand_averages` for each value of the column ``by``."""
    findings = {index: x for index, x in enumerate(study.findings(name)) if x}
    traces = {index: x.traces for index, x in findings.items() if x.traces is not None}
    if len(traces) < len(findings):
        raise ValueError("This study's file holds no raw waveforms. Fit the study again.")
    study.check_unit(name)
    conditions = pd.Categorical(study.column(by).where(usable(study.metadata, name)))
    conditions = conditions.remove_unused_categories()

    start = max(finding.times[0] for finding in findings.values())
    stop = min(finding.times[-1] for finding in findings.values())
    step = min(finding.grid.step for finding in findings.values()) / OVERSAMPLING
    owners = study.owners
    first_trials = np.searchsorted(owners, list(findings))
    persons = study.persons(subjects)[0][first_trials]
    recordings = (
        (finding.times, traces[index], conditions.codes[owners == index])
        for index, finding in findings.items()
    )
    levels = conditions.categories.tolist()
    return grand_averages(recordings, levels, persons, np.arange(start, stop, step))


def grand_averages(
    recordings: Iterable[tuple[Array, Array, Array]],
    levels: list[Any],
    persons: Array,
    times: Array,
) -> pd.DataFrame:
    """Average over each person's trials, then over persons.

    Each recording is its times, its raw and estimated trials (2, n_trials, n_times), and each
    trial's index among the ``levels``, or -1. An effect is a level's raw wave less the first's: in
    the persons who have both, or else between those who have each.
    """
    n_persons = persons.max() + 1
    sums = np.zeros((2, n_persons, len(levels), len(times)))  # raw, and estimated
    counts = np.zeros((n_persons, len(levels)))
    for person, (recorded_times, traces, codes) in zip(persons, recordings, strict=True):
        members = codes == np.arange(len(levels))[:, None]
        spline = interpolate.CubicSpline(recorded_times, members @ traces, axis=2)
        sums[:, person] += spline(times)
        counts[person] += members.sum(axis=1)
    raw, estimated = sums / np.maximum(counts, 1)[..., None]

    has_first = counts[:, 0] > 0
    tables = []
    for index, level in enumerate(levels):
        has_level = counts[:, index] > 0
        has_both = has_level & has_first
        if has_both.any():
            samples = [raw[has_both, index] - raw[has_both, 0]]
        else:
            samples = [raw[has_level, index], -raw[has_first, 0]]
        effect = sum(sample.mean(axis=0) for sample in samples)
        margin = margin_of_error(samples)
        columns = {
            "condition": [level] * len(times),
            "time": times,
            "raw": raw[has_level, index].mean(axis=0),
            "estimated": estimated[has_level, index].mean(axis=0),
            "effect": effect,
            "ci_low": effect - margin,
            "ci_high": effect + margin,
            "n_subjects": has_level.sum(),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def margin_of_error(samples: list[Array]) -> Array | float:
    """Return half the 95 percent interval of the sum of the means of independent samples.

    Each has the shape (n_persons, n_times). The smallest gives the degrees of freedom, which is
    conservative. A sample of one person gives NaN.
    """
    dof = min(len(sample) for sample in samples) - 1
    if dof < 1:
        return np.nan
    variance = sum(sample.var(axis=0, ddof=1) / len(sample) for sample in samples)
    return stats.t.ppf(0.975, dof) * np.sqrt(variance)
