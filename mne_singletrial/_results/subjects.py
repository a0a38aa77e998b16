"""Effects over subjects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._checks import check_name, listing
from .._core import Array
from .._core.problem import Finding
from .._core.statistics.mixed import EXACT, MixedModel, random_terms
from .._core.statistics.reconcile import Reconciled, Values, calibrate, reconcile
from .._core.statistics.spread import true_spread
from .._io.predictors import Predictors
from .._messages import warn
from .effects import check_present
from .study import StudyResults, report_references
from .tables import Term, effects_table
from .values import filter_scores, possible_bias, report_unlabelled, trial_values

MEASURES = "latency", "amplitude", "latency_spread", "amplitude_spread"


@dataclass(frozen=True)
class Part:
    """One recording's share of a sample."""

    finding: Finding
    used: Array  # (n_trials,), masks its trials that count


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The rows of a study's regression: one for each trial, or for each recording's spread."""

    design: pd.DataFrame
    terms: dict[Any, Array]  # the positions of each term's columns in the design
    recordings: Array  # each row's index among them
    persons: Array  # likewise
    holding: Array  # masks the rows that hold the component: a contrast's first condition
    items: Array | None = None
    variances: Array | None = None  # of the values' errors, where they are known

    def varies_within(self, groups: Array) -> Array:
        """Mask the columns of the design that vary among rows with the same index in ``groups``."""
        return (self.design.groupby(groups).nunique().max() > 1).to_numpy()

    def fit(self, values: Array, design: Array, rows: Array | slice = slice(None)) -> MixedModel:
        """Fit the mixed model to some ``rows`` of ``values`` and ``design``."""
        items = None if self.items is None else pd.factorize(self.items[rows])[0]
        variances = None if self.variances is None else self.variances[rows]
        groups = rows_of(self.persons[rows])
        return MixedModel.fit(values[rows], design[rows], groups, variances, items)


@dataclass(frozen=True, kw_only=True)
class StudyEffects:
    """Effects over subjects, with what a plot of each person's effect needs."""

    table: pd.DataFrame
    sample: Sample
    values: dict[Any, Array]  # for each column of the design, those that gave its effect
    person_labels: list[Any]


def rows_of(codes: Array) -> list[Array]:
    """Return the rows of each code that occurs, in the order of the codes."""
    return list(pd.Series(codes).groupby(codes).indices.values())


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
    """Regress a measure on the predictors, as the user has ``given`` them, with random subjects.

    ``items`` and ``subjects`` name columns of the metadata, or are None.
    """
    check_name(measure, MEASURES, "measure")
    check_name(omnibus, [True, False], "omnibus value")
    is_spread = measure.endswith("_spread")
    if is_spread and items is not None:
        raise ValueError(
            "A spread is one value for each subject, so items does not apply. Remove it."
        )
    key = measure.removesuffix("_spread")
    findings = checked_findings(study, name, key)
    predictors = Predictors.read(given, study.metadata, study.owners)
    persons, person_labels = study.persons(subjects)
    item_codes = None if items is None else pd.factorize(study.column(items))[0]
    used = used_trials(study, name, key, findings, predictors, item_codes, is_spread)
    if (n_subjects := len(np.unique(persons[used]))) < 2:
        raise ValueError(
            f"{n_subjects} subjects have usable trials of {name}, and at least 2 are needed."
        )
    recordings = study.owners[used]
    predictors = predictors.select(used)
    predictors.check_units(recordings, list(study.recordings))
    parts = [
        Part(finding, used[rows])
        for finding, rows in zip(findings, rows_of(study.owners), strict=True)
        if finding and used[rows].any()
    ]

    if is_spread:
        sample, values = spread_sample(parts, key, predictors, recordings, persons[used])
    else:
        sample = Sample(
            design=predictors.design(),
            terms=predictors.terms(),
            recordings=recordings,
            persons=persons[used],
            holding=np.concatenate([part.finding.holding(key)[part.used] for part in parts]),
            items=None if item_codes is None else item_codes[used],
        )
        values = study_values(parts, key, sample)
    within = sample.varies_within(sample.persons)
    if n_subjects < (n_between := np.sum(~within)) + 2:
        raise ValueError(
            f"{n_subjects} usable subjects are too few for {n_between} effects between them. Use "
            "fewer predictors."
        )

    if not is_spread and all(part.finding.is_difference(key) for part in parts):
        terms = contrast_terms(parts, sample, values)
    else:
        terms = fit_terms(sample, values, list(sample.terms))
    if predictors.formula is None:  # a list gives the effects within subjects first
        terms.sort(key=lambda term: not within[sample.terms[term.name]].any())
    table = effects_table(terms, omnibus)
    table.attrs = {"n_subjects": n_subjects, "n_trials": int(used.sum())}
    shown = {
        label: values.plain if values.sharp is None else term.outcome.values
        for term in terms
        for label in term.labels
    }
    return StudyEffects(table=table, sample=sample, values=shown, person_labels=person_labels)


def checked_findings(study: StudyResults, name: str, key: str) -> list[Finding | None]:
    """Return each recording's finding, or None, and say what limits effects on its ``key``."""
    findings = dict(zip(study.recordings, study.findings(name), strict=True))
    if key == "amplitude":
        study.check_unit(name)
    report_references(study.recordings)
    if lost := [label for label, finding in findings.items() if finding and finding.is_lost]:
        warn(f"{name} is not told apart from noise in subject {listing(lost)}. See summary().")
    for finding in filter(None, findings.values()):
        report_unlabelled(finding, name)
    return list(findings.values())


def used_trials(
    study: StudyResults,
    name: str,
    key: str,
    findings: list[Finding | None],
    predictors: Predictors,
    items: Array | None,
    is_spread: bool,
) -> Array:
    """Mask the study's trials that enter the regression, and name recordings that have too few."""
    owners = study.owners
    complete = predictors.complete if items is None else predictors.complete & (items >= 0)
    usable = np.zeros(len(owners), bool)
    used = np.zeros(len(owners), bool)
    for finding, rows in zip(findings, rows_of(owners), strict=True):
        if finding:
            usable[rows] = complete[rows] & finding.usable[key]
            used[rows] = complete[rows] & (
                finding.holding(key) if is_spread else finding.having(key)
            )
    check_present(name, predictors, used, usable)

    too_few = np.bincount(owners, used) < (3 if is_spread else 2)
    for label, is_left_out in zip(study.recordings, too_few, strict=True):
        if is_left_out:
            warn(f"Subject {label!r} has too few usable trials of {name}, and is left out.")
    return used & ~too_few[owners]


def study_values(parts: list[Part], key: str, sample: Sample) -> Values:
    """Return the values of all used trials, each recording's for its own rows of the design.

    The recordings' errors of scale show in the scatter of their effects, so none is added.
    """
    standard = ((sample.design - sample.design.mean()) / sample.design.std()).to_numpy()
    each = []
    for part, rows in zip(parts, rows_of(sample.recordings), strict=True):
        basis = linalg.orth(np.c_[np.ones(len(rows)), standard[rows]], EXACT)
        each.append(trial_values(part.finding, key, part.used, basis))
    # Only the differences between recordings are in doubt, not what they all share.
    doubts = np.array([possible_bias(part.finding, key) for part in parts])
    bias = np.repeat(doubts - doubts.mean(), [part.used.sum() for part in parts])
    return Values(plain=np.concatenate(each), bias=bias * sample.holding)


def spread_sample(
    parts: list[Part], key: str, predictors: Predictors, recordings: Array, persons: Array
) -> tuple[Sample, Values]:
    """Return a sample with a row for each recording, and its true SD over trials.

    ``predictors``, ``recordings`` and ``persons`` have a row for each used trial.
    """
    varies = predictors.table.groupby(recordings).nunique().max() > 1
    if varies.any():
        raise ValueError(
            f"A spread is one value for each subject, but {listing(varies.index[varies])} varies "
            "within subjects. Use predictors between subjects, or fit each condition as a subject."
        )
    values, errors = [], []
    for part in parts:
        posterior = part.finding.posterior(key)
        spread = true_spread(posterior, part.used)
        # The root of a noisy variance is too small on average, so its tangent is used, at the SD
        # that the posteriors give.
        unexplained = (posterior.mean - posterior.predicted)[part.used]
        near = np.sqrt(unexplained.var(ddof=1) + posterior.variance[part.used].mean())
        values.append(part.finding.unit(key) * (near + spread.variance / near) / 2)
        errors.append(part.finding.unit(key) * spread.se / (2 * near))

    first_trials = np.diff(recordings, prepend=-1) > 0
    predictors = predictors.select(first_trials)
    sample = Sample(
        design=predictors.design("subjects"),
        terms=predictors.terms(),
        recordings=recordings[first_trials],
        persons=persons[first_trials],
        holding=np.ones(len(parts), bool),
        variances=np.square(errors),
    )
    return sample, Values(plain=np.array(values))


def fit_terms(sample: Sample, values: Values, names: list[Any]) -> list[Term]:
    """Fit the whole design to all rows, and return the terms with these ``names``."""
    design = sample.design.to_numpy()
    model = sample.fit(values.plain if values.sharp is None else values.sharp, design)
    return [
        Term(
            name=name,
            labels=list(sample.design.columns[sample.terms[name]]),
            columns=sample.terms[name],
            regression=model,
            design=design,
            outcome=reconcile(values, model, design, sample.terms[name]),
        )
        for name in names
    ]


def contrast_terms(parts: list[Part], sample: Sample, values: Values) -> list[Term]:
    """Return the terms for a contrast's amplitude, which counts from its second condition.

    How much a matched filter reads depends on a recording's noise, and on how like the others it
    is. So it tests only what all recordings share. Any comparison of recordings, be they groups or
    one person's sessions, rests on the plain ``values`` at the channel.
    """
    plain = values.plain
    design = sample.design.to_numpy()
    varies = sample.varies_within(sample.recordings)
    within = [name for name, columns in sample.terms.items() if varies[columns].any()]
    between = [name for name in sample.terms if name not in within]
    terms = []
    if within:
        with_constant = np.c_[np.ones(len(design)), design]
        shared = random_terms(with_constant, rows_of(sample.recordings))[1:]
        has_interaction = not np.array_equal(shared, varies)
        chosen = values if has_interaction else filter_values(parts, sample, plain)
        terms += fit_terms(sample, chosen, within)
    if between:  # these are effects on the difference waves, which the first condition holds
        kept = np.sort(np.concatenate([sample.terms[name] for name in between]))
        model = sample.fit(plain, design[:, kept], sample.holding)
        bias = None if values.bias is None else values.bias[sample.holding]
        terms += [
            Term(
                name=name,
                labels=list(sample.design.columns[sample.terms[name]]),
                columns=np.searchsorted(kept, sample.terms[name]),
                regression=model,
                design=design[sample.holding][:, kept],
                outcome=Reconciled(values=plain[sample.holding], bias=bias),
            )
            for name in between
        ]
    return sorted(terms, key=lambda term: list(sample.terms).index(term.name))


def filter_values(parts: list[Part], sample: Sample, plain: Array) -> Values:
    """Return a contrast's ``plain`` values with the matched filters' scores, in the same unit.

    Each recording's scores are taken in their own SDs, which takes out the size of each head.
    """
    labels = np.concatenate([part.finding.labels[part.used] for part in parts])
    either = labels != 0
    if len(set(labels[either])) < 2:
        return Values(plain=plain)
    scores = np.concatenate(
        [filter_scores(part.finding, in_study=True)[part.used] for part in parts]
    )
    condition_means = pd.Series(scores).groupby([sample.recordings, labels]).transform("mean")
    deviations = scores - condition_means
    sds = deviations.groupby(sample.recordings).transform("std", ddof=0).replace(0, 1).to_numpy()
    scores *= sds.mean() / sds
    model = sample.fit(scores, labels[:, None] / 2, either)
    return calibrate(plain, scores, model, either)
