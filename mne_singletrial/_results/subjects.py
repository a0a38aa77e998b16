"""Effects over subjects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._checks import check_name, listing
from .._core import Array
from .._core.statistics.mixed import EXACT, Effects, mixed_effects, random_terms
from .._core.statistics.regression import Evidence, calibrate, pseudo_values
from .._core.statistics.spread import true_spread
from .._io.predictors import Predictors
from .._messages import warn
from .effects import Outcome, check_present, effects_table, least_squares
from .study import StudyResults, report_references

MEASURES = "latency", "amplitude", "latency_spread", "amplitude_spread"
SYSTEMATIC = 0.5  # of a recording's shared error, which is its prior's; the rest is its own noise


def rows_of(codes: Array) -> list[Array]:
    """Give the rows of each code that occurs."""
    return list(pd.Series(codes).groupby(codes).indices.values())


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The values of a study, with a row for each trial, or for each recording's spread."""

    values: Array
    design: pd.DataFrame
    persons: Array  # each row's index among them
    items: Array | None = None
    variances: Array | None = None
    shared: Array | float = 0.0  # SD of the error that a row's whole recording has from its model

    @property
    def within(self) -> Array:
        """Masks the columns of the design that vary within persons."""
        return (self.design.groupby(self.persons).nunique().max() > 1).to_numpy()

    def fit(self, values: Array, design: Array, rows: Array | slice = slice(None)) -> Effects:
        """Fit the mixed model to some of the rows."""
        items = None if self.items is None else pd.factorize(self.items[rows])[0]
        variances = None if self.variances is None else self.variances[rows]
        return mixed_effects(
            values[rows], design[rows], rows_of(self.persons[rows]), variances, items
        )

    def effects(self) -> pd.DataFrame:
        """Give the table of effects.

        A prior errs alike in all subjects, and more in the weak ones. So as far as a predictor goes
        with the size of that error, it does not average out.
        """
        effects = self.fit(self.values, design := self.design.to_numpy())
        if np.ptp(self.shared) > 0:
            bias = SYSTEMATIC * self.fit(np.asarray(self.shared), design).estimates
            effects = replace(effects, se=np.hypot(effects.se, bias))
        return effects_table(self.design.columns, effects)

    def contrast_effects(self, labels: Array, scores: Array) -> pd.DataFrame:
        """Give that of a contrast's amplitude, whose values count from its second condition.

        The matched filter's ``scores`` test what all subjects share. How much it reads depends on
        how like the others a subject is, so differences between subjects rest on the channel alone.
        """
        design, within, tables = self.design.to_numpy(), self.within, []
        if within.any():
            random = random_terms(np.c_[np.ones(len(design)), design], rows_of(self.persons))[1:]
            values, scale = self.values, (1.0, 0.0)
            if np.array_equal(random, within):
                pair = (self.fit(x, labels[:, None] / 2, labels != 0) for x in (values, scores))
                values, scale = scores, calibrate(*pair)
            effects = Effects(**{k: x[within] for k, x in vars(self.fit(values, design)).items()})
            tables.append(effects_table(self.design.columns[within], effects, scale))
        if not within.all():
            effects = self.fit(self.values, design[:, ~within], labels > 0)
            tables.append(effects_table(self.design.columns[~within], effects))
        return pd.concat(tables).loc[self.design.columns]

    def by_person(self, labels: list[Any], first: Array) -> dict[Any, pd.DataFrame]:
        """Give, for each effect, every person's own estimate, or their level and predictor.

        Levels are those of the rows that ``first`` masks.
        """
        design, groups, tables = self.design.to_numpy(), rows_of(self.persons), {}
        random = random_terms(np.c_[np.ones(len(design)), design], groups)[1:]
        index = pd.Index([labels[x] for x in np.unique(self.persons)], tupleize_cols=False)
        own = np.full((2, len(groups), design.shape[1]), np.nan)
        for person, rows in enumerate(groups):
            varied = random & (np.ptp(design[rows], axis=0) > 0)
            x = design[np.ix_(rows, varied)]
            if (
                varied.any()
                and len(rows) > np.linalg.matrix_rank(x - x.mean(axis=0)) == varied.sum()
            ):
                effects = least_squares(Evidence.of_values(self.values[rows]), x)
                own[:, person, varied] = effects.estimates, effects.se
        levels = pd.Series(self.values[first]).groupby(self.persons[first]).agg(["mean", "sem"])
        levels = levels.reindex(np.unique(self.persons)).to_numpy(copy=True).T
        if self.variances is not None:
            levels[1] = [np.sqrt(self.variances[rows].mean() / len(rows)) for rows in groups]
        for column, (name, within) in enumerate(zip(self.design, self.within, strict=True)):
            values, trait = own[..., column], design[[rows[0] for rows in groups], column]
            if not within:
                values = levels
            elif not random[column]:  # an interaction: each person's slope, against their trait
                terms = np.c_[np.ones(len(design)), design[:, random]]
                traits = np.array(
                    [np.linalg.lstsq(terms[x], design[x, column])[0][1:] for x in groups]
                )
                term = np.ptp(traits, axis=0).argmax()
                values, trait = own[..., random][..., term], traits[:, term].round(9)
            tables[name] = pd.DataFrame(values.T, index, ["estimate", "se"])
            if not random[column]:
                tables[name]["predictor"] = trait
        return tables


def spread_sample(
    each: list[tuple[Outcome, Array]], predictors: Predictors, persons: Array
) -> Sample:
    """Give each recording's true SD over trials."""
    recordings = np.repeat(np.arange(len(each)), [used.sum() for _, used in each])
    if (varies := predictors.table.groupby(recordings).nunique().max() > 1).any():
        raise ValueError(
            f"A spread is one value for each subject, but {listing(varies.index[varies])} varies "
            "within subjects. Use predictors between subjects, or fit each condition as a subject."
        )
    first, rows = np.diff(recordings, prepend=-1) > 0, []
    for outcome, own in each:
        spread, posterior = true_spread(outcome.posterior, own), outcome.posterior
        # The root of a noisy variance is too small on average, so its tangent is used.
        near = np.sqrt(posterior.mean[own].var(ddof=1) + posterior.variance[own].mean())
        rows.append(
            outcome.factor * np.array([near + spread.variance / near, spread.se / near]) / 2
        )
    values, se = np.transpose(rows)
    return Sample(
        values=values,
        design=predictors.select(first).design("subjects"),
        persons=persons[first],
        variances=se**2,
    )


def trial_sample(
    each: list[tuple[Outcome, Array]], predictors: Predictors, persons: Array, items: Array | None
) -> Sample:
    """Give each trial a value that is free of shrinkage, around its recording's level."""
    recordings = np.repeat(np.arange(len(each)), [used.sum() for _, used in each])
    design = predictors.design()
    standard, values = ((design - design.mean()) / design.std()).to_numpy(), np.empty(len(design))
    for (outcome, own), rows in zip(each, rows_of(recordings), strict=True):
        basis = linalg.orth(np.c_[np.ones(len(rows)), standard[rows]], EXACT)
        free = pseudo_values(outcome.evidence.select(own), basis)
        values[rows] = free - free.mean() + outcome.values[own].mean()
    shared = np.array([outcome.shared for outcome, _ in each])[recordings]
    return Sample(values=values, design=design, persons=persons, items=items, shared=shared)


@dataclass(frozen=True)
class StudyEffects:
    """Effects over subjects."""

    table: pd.DataFrame
    by_person: Callable[[], dict[Any, pd.DataFrame]]  # see `Sample.by_person`


def study_effects(
    study: StudyResults,
    name: str,
    measure: str,
    given: Any,
    *,
    items: Any,
    subjects: Any,
    omnibus: bool = False,
) -> StudyEffects:
    """Give the effects of the predictors, as the user has ``given`` them."""
    check_name(measure, MEASURES, "measure")
    check_name(omnibus, [False], "omnibus value")
    key, spread = measure.partition("_")[0], measure.endswith("_spread")
    findings, labels = study.findings(name), list(study.recordings)
    if spread and items is not None:
        raise ValueError(
            "A spread is one value for each subject, so items does not apply. Remove it."
        )
    if measure == "latency" and any(x and x.peak.evidence is None for x in findings):
        raise ValueError("This method has no likelihood of latency to regress. Use dVCA.")
    if key == "amplitude":
        study.check_unit(name)
    report_references(study.recordings)
    if absent := [
        label
        for label, x in zip(labels, findings, strict=True)
        if x and not (x.is_present or x.target.contrast)
    ]:
        warn(f"{name} is not told apart from noise in subject {listing(absent)}. See summary().")
    outcomes = [
        Outcome.of(x, name, key) if name in x.findings else None for x in study.recordings.values()
    ]
    predictors = Predictors.read(given, study.metadata, study.owners)
    recordings, (persons, names) = study.owners, study.persons(subjects)
    items = None if items is None else pd.factorize(study.column(items))[0]
    usable, used = np.zeros((2, len(recordings)), bool)
    complete, blocks = predictors.complete & (items is None or items >= 0), rows_of(recordings)
    for x, rows in zip(outcomes, blocks, strict=True):
        if x:
            usable[rows], used[rows] = complete[rows] & [
                x.usable,
                x.differing if spread else x.present,
            ]
    check_present(name, predictors, used, usable)
    few = np.bincount(recordings, used) < 2 + spread
    for index in np.flatnonzero(few):
        warn(f"Subject {labels[index]!r} has too few usable trials of {name}, and is left out.")
    used &= ~few[recordings]
    if (n_subjects := len(np.unique(persons[used]))) < 2:
        raise ValueError(
            f"{n_subjects} subjects have usable trials of {name}, and at least 2 are needed."
        )
    predictors = predictors.select(used)
    predictors.check_units(recordings[used], labels)

    each = [
        (x, used[rows]) for x, rows in zip(outcomes, blocks, strict=True) if x and used[rows].any()
    ]
    if spread:
        sample = spread_sample(each, predictors, persons[used])
    else:
        sample = trial_sample(
            each, predictors, persons[used], None if items is None else items[used]
        )
    if n_subjects < (n_between := np.sum(~sample.within)) + 2:
        raise ValueError(
            f"{n_subjects} usable subjects are too few for {n_between} effects between them. Use "
            "fewer predictors."
        )
    first = np.ones(len(sample.values), bool)
    if not spread and all(x.scores is not None for x, _ in each):
        sides, scores, sds = np.hstack([x.for_group(own) for x, own in each])
        table, first = sample.contrast_effects(sides, scores * sds.mean()), sides > 0
    else:
        table = sample.effects()
    if predictors.formula is None:
        table = table.iloc[np.argsort(~sample.within, kind="stable")]
    table.attrs = {"n_subjects": n_subjects, "n_trials": int(used.sum())}
    return StudyEffects(table, partial(sample.by_person, names, first))
