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
        raise ValueError("This file of format 1 holds no raw waveforms. Fit the study again.")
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
    sums = np.zeros((persons.max() + 1, len(levels), 2, len(times)))
    counts = np.zeros(sums.shape[:2])
    for person, (own, traces, codes) in zip(persons, recordings, strict=True):
        members = codes == np.arange(len(levels))[:, None]
        sums[person] += interpolate.CubicSpline(own, members @ traces, axis=2)(times).swapaxes(0, 1)
        counts[person] += members.sum(axis=1)
    means, has, tables = sums / np.maximum(counts, 1)[..., None, None], counts > 0, []
    for index, level in enumerate(levels):
        (raw, estimated), both = means[has[:, index], index].mean(axis=0), has[:, index] & has[:, 0]
        samples = [means[both, index, 0] - means[both, 0, 0]]
        if not both.any():
            samples = [means[has[:, index], index, 0], -means[has[:, 0], 0, 0]]
        effect, reach = sum(x.mean(axis=0) for x in samples), np.nan
        if min(map(len, samples)) > 1:
            variance = sum(x.var(axis=0, ddof=1) / len(x) for x in samples)
            reach = stats.t.ppf(0.975, min(map(len, samples)) - 1) * np.sqrt(variance)
        columns = {
            "condition": [level] * len(times),
            "time": times,
            "raw": raw,
            "estimated": estimated,
        }
        band = {"effect": effect, "ci_low": effect - reach, "ci_high": effect + reach}
        tables.append(pd.DataFrame(columns | band | {"n_subjects": has[:, index].sum()}))
    return pd.concat(tables, ignore_index=True)
