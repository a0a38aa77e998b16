"""Predictors, and tables of their effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import logger
from scipy import stats

from .._checks import check_name, listing
from .._core import Array


def predictor_table(predictors: Any, metadata: pd.DataFrame) -> pd.DataFrame:
    """Give the predictors as columns, with one row for each fitted trial."""
    if isinstance(predictors, Mapping | pd.DataFrame):
        columns = {name: predictors[name] for name in predictors}
    else:
        names = [predictors] if isinstance(predictors, str) else predictors
        if not isinstance(names, list | tuple) or not all(np.isscalar(name) for name in names):
            raise TypeError(
                "predictors must be a list of metadata columns, or a dict or DataFrame of arrays."
            )
        for name in names:
            check_name(name, list(metadata), "metadata column")
        columns = {name: metadata[name] for name in names}
    for name, values in columns.items():
        if np.shape(values) != (len(metadata),):
            raise ValueError(
                f"Predictor {name!r} has shape {np.shape(values)}. It needs one value for each of "
                f"the {len(metadata)} trials of the fit."
            )
    if not columns:
        raise ValueError("There are no predictors. Name at least one.")
    table = pd.DataFrame(
        {name: pd.Series(values).reset_index(drop=True) for name, values in columns.items()}
    )
    return table.mask(table.isin([np.inf, -np.inf]))


def design_matrix(table: pd.DataFrame) -> pd.DataFrame:
    """Code complete rows as numbers. Each category is compared with the first."""
    design = {}
    for name, values in table.infer_objects().items():
        if values.nunique() < 2:
            raise ValueError(
                f"Predictor {name!r} does not vary over the usable trials. Leave it out."
            )
        if pd.api.types.is_numeric_dtype(values):
            design[name] = values.to_numpy(float)
        else:
            levels = values.astype("category").cat.remove_unused_categories().cat.categories
            design |= {
                f"{name}[{level}]": (values == level).to_numpy(float) for level in levels[1:]
            }
    matrix = pd.DataFrame(design)
    if len(matrix) < matrix.shape[1] + 4:
        raise ValueError(
            f"{len(matrix)} usable trials are too few for {matrix.shape[1]} effects. Use fewer "
            "predictors."
        )
    if np.linalg.matrix_rank((matrix - matrix.mean()) / matrix.std(), rtol=1e-8) < matrix.shape[1]:
        raise ValueError(f"The predictors {listing(matrix)} are collinear. Leave one out.")
    return matrix


def effects_table(
    names: Any, effects: Array, se: Array, used: Array, complete: Array
) -> pd.DataFrame:
    """Add intervals and tests to effects that were fitted on the ``used`` trials."""
    t = stats.t(used.sum() - len(effects) - 1)
    table = pd.DataFrame(
        {
            "estimate": effects,
            "se": se,
            "ci_low": effects - t.ppf(0.975) * se,
            "ci_high": effects + t.ppf(0.975) * se,
            "p": 2 * t.sf(abs(effects) / se),
        },
        index=pd.Index(names, name="predictor"),
    )
    table.attrs = {
        "n_trials": int(used.sum()),
        "n_nan": int((~complete).sum()),
        "n_flagged": int((complete & ~used).sum()),
    }
    logger.info(
        "Regression on {n_trials} trials; left out {n_nan} with a NaN predictor and "
        "{n_flagged} flagged as artifact or missing".format(**table.attrs)
    )
    return table
