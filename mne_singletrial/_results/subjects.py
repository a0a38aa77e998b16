"""Effects over subjects, in two stages: each subject's estimate, then random effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._core import Array
from .._core.problem import Moments
from .._core.response.regression import Evidence, random_effects, regress
from .._messages import warn
from .effects import degrees_of_freedom, design_matrix, effects_table

# A weak response leans on the prior of its waveshape, and does so alike in all subjects. These are
# the sizes of that bias for a skewed P3, in simulations with 20 to 45 ms of jitter.
ALIKE = 0.5  # in a subject's mean, relative to the error that its trials share
NOISE_DOUBT = 0.1  # in its variance over trials, relative to the noise that was taken off


@dataclass(frozen=True)
class Subject:
    """What one subject's fit says of a measure."""

    used: Array  # (n_trials,)
    values: Moments  # of the measure in each trial, in its unit
    evidence: Evidence | None  # for effects within the subject


def within_effects(subject: Subject, design: pd.DataFrame) -> pd.DataFrame:
    """Give the ``estimate`` and ``se`` of each column, with NaN where there is none."""
    table, matrix = pd.DataFrame(np.nan, design.columns, ["estimate", "se"]), design.to_numpy()
    varied = np.ptp(matrix, axis=0) > 0
    matrix = matrix[:, varied]
    rank = np.linalg.matrix_rank(
        np.c_[np.ones(len(matrix)), (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)]
    )
    if varied.any() and rank > varied.sum() and len(matrix) > rank + 2:
        assert subject.evidence is not None
        effects, covariance = regress(subject.evidence.select(subject.used), matrix)
        table.loc[varied] = np.where(
            degrees_of_freedom(matrix)[:, None] > 0.5,
            np.c_[effects, np.sqrt(np.diag(covariance))],
            np.nan,
        )
    return table


def level(subject: Subject, spread: bool) -> tuple[float, float, float]:
    """Give a subject's mean over trials, or their true SD, with its SE and its likely bias."""
    values, used = subject.values, subject.used
    variance, se, noise = values.spread(used)
    if not spread:
        shared = np.broadcast_to(values.shared, used.shape)[used].mean()
        se = np.sqrt((max(variance, 0) + noise) / used.sum() + shared)
        return values.mean[used].mean(), se, ALIKE * np.sqrt(shared)
    # The root of a noisy variance is too small on average, so its tangent is used.
    near = np.sqrt(values.mean[used].var(ddof=1) + values.variance[used].mean())
    return (near + variance / near) / 2, se / (2 * near), NOISE_DOUBT * noise / (2 * near)


def combine(rows: pd.DataFrame, design: Array, what: str) -> tuple[Array, Array, int]:
    """Give effects, SEs and degrees of freedom, from the subjects that have an estimate."""
    known = rows["se"].notna().to_numpy()
    if not known.all():
        warn(f"Subject {listing(rows.index[~known])} cannot give {what}, and is left out of it.")
    if (dof := known.sum() - design.shape[1]) < 1:
        raise ValueError(
            f"{known.sum()} subjects are too few for {what}. Use more, or fewer predictors."
        )
    rows, design = rows[known], design[known]
    estimates, variances = rows["estimate"].to_numpy(), rows["se"].to_numpy() ** 2
    effects, errors = random_effects(estimates, variances, design)
    if "bias" in rows:  # it does not average out, but cancels between equally noisy subjects
        errors = np.hypot(errors, random_effects(rows["bias"].to_numpy(), variances, design)[0])
    return effects, errors, dof


def study_effects(
    subjects: dict[Any, Subject], table: pd.DataFrame, spread: bool
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Give the effects of the predictors, and for each the subjects' own values behind it.

    ``table`` has a row for each used trial of each subject, in their order.
    """
    owners = np.repeat(np.arange(len(subjects)), [x.used.sum() for x in subjects.values()])
    varies = table.groupby(owners).nunique().max() > 1
    if spread and varies.any():
        raise ValueError(
            f"A spread is one value for each subject, but {listing(varies.index[varies])} varies "
            "within subjects. Use predictors between subjects, or fit each condition as a subject."
        )
    results, shown, labels = [], {}, pd.Index(list(subjects), name="subject", tupleize_cols=False)
    levels = pd.DataFrame(
        [level(x, spread) for x in subjects.values()], labels, ["estimate", "se", "bias"]
    )
    if varies.any():
        design = design_matrix(table.loc[:, varies])
        own = [within_effects(x, design[owners == i]) for i, x in enumerate(subjects.values())]
        for name in design:
            shown[name] = pd.DataFrame([x.loc[name] for x in own]).set_axis(labels)
            (effect,), (se,), dof = combine(
                shown[name], np.ones((len(own), 1)), f"the effect of {name}"
            )
            results.append((name, effect, se, dof))
            # Subjects are compared as if each had had the study's own mix of trials.
            levels["estimate"] -= (
                effect * (design[name].groupby(owners).mean() - design[name].mean()).to_numpy()
            )
    if not varies.all():
        design = design_matrix(table.loc[:, ~varies].groupby(owners).first(), "subjects")
        matrix = design.to_numpy()
        effects, errors, dof = combine(
            levels,
            np.c_[np.ones(len(matrix)), matrix - matrix.mean(axis=0)],
            "effects between subjects",
        )
        # A level that one subject has alone cannot be told from that subject.
        alone = degrees_of_freedom(matrix) < 0.9
        results += zip(
            design,
            effects[1:],
            np.where(alone & (len(matrix) > 3), np.nan, errors[1:]),
            [dof] * len(alone),
            strict=True,
        )
        shown |= {name: levels.assign(predictor=design[name].to_numpy()) for name in design}
    _, effects, errors, dofs = map(np.array, zip(*results, strict=True))
    result = effects_table(list(shown), effects, errors, dofs)
    result.attrs = {"n_subjects": len(subjects), "n_trials": len(table)}
    return result, shown
