"""Each person's own share of a study's effects, for plots."""

from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._core.statistics.mixed import random_terms
from .._core.statistics.regression import LeastSquares
from .subjects import Sample, StudyEffects, rows_of


def person_effects(effects: StudyEffects) -> dict[Any, pd.DataFrame]:
    """Return, for each column of the design, a table with a row for each person.

    For an effect within persons, ``estimate`` and ``se`` are each person's own. For one between
    persons they are each person's level, and for an interaction their slope; ``predictor`` then
    holds the trait that these are compared by.
    """
    sample = effects.sample
    design = sample.design.to_numpy()
    groups = rows_of(sample.persons)
    within = sample.varies_within(sample.persons)
    random = random_terms(np.c_[np.ones(len(design)), design], groups)[1:]
    labels = [effects.person_labels[person] for person in np.unique(sample.persons)]
    index = pd.Index(labels, tupleize_cols=False)

    tables = {}
    for column, name in enumerate(sample.design):
        values = effects.values[name]
        if not within[column]:
            table = own_levels(sample, values)
            table["predictor"] = [design[rows[0], column] for rows in groups]
        elif random[column]:
            table = own_slopes(design, values, groups, random, column)
        else:
            slope_column, traits = interacting(design, groups, random, column)
            table = own_slopes(design, values, groups, random, slope_column)
            table["predictor"] = traits
        tables[name] = table.set_axis(index)
    return tables


def own_levels(sample: Sample, values: Array) -> pd.DataFrame:
    """Return each person's mean over the rows that hold the component, and its error."""
    held = pd.Series(values[sample.holding]).groupby(sample.persons[sample.holding])
    table = pd.DataFrame({"estimate": held.mean(), "se": held.sem()})
    table = table.reindex(np.unique(sample.persons))
    if sample.variances is not None:
        variances = pd.Series(sample.variances).groupby(sample.persons)
        table["se"] = np.sqrt(variances.mean() / variances.size())
    return table


def own_slopes(
    design: Array, values: Array, groups: list[Array], random: Array, column: int
) -> pd.DataFrame:
    """Return each person's effect of one of the ``random`` columns, or NaN if they show none."""
    table = pd.DataFrame(np.nan, range(len(groups)), ["estimate", "se"])
    for person, rows in enumerate(groups):
        varied = random & (np.ptp(design[rows], axis=0) > 0)
        if not varied[column]:
            continue
        own = design[np.ix_(rows, varied)]
        if len(rows) > np.linalg.matrix_rank(own - own.mean(axis=0)) == varied.sum():
            estimates, covariance = LeastSquares(own).solve(values[rows])
            place = varied[:column].sum()
            table.loc[person] = estimates[place], np.sqrt(covariance[place, place])
    return table


def interacting(
    design: Array, groups: list[Array], random: Array, column: int
) -> tuple[int, Array]:
    """Take a ``column`` apart that is the product of a random one and a trait of the persons.

    Returns the position of that random column, and each person's trait.
    """
    terms = np.c_[np.ones(len(design)), design[:, random]]
    factors = np.array([np.linalg.lstsq(terms[rows], design[rows, column])[0] for rows in groups])
    traits = factors[:, 1:]
    term = np.ptp(traits, axis=0).argmax()
    return int(np.flatnonzero(random)[term]), traits[:, term].round(9)
