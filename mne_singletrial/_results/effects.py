"""Predictors, and tables of their effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import logger
from scipy import stats

from .._checks import check_name, listing
from .._core import Array
from .._core.response.regression import Evidence, regress
from .._io.tables import per_trial
from .._messages import warn

MIN_DOF = 1.5  # an effect needs three values that carry it


def predictor_table(predictors: Any, metadata: pd.DataFrame) -> pd.DataFrame:
    """Give the predictors as columns, with one row for each row of ``metadata``."""
    if isinstance(predictors, pd.Series):
        predictors = {"predictor" if predictors.name is None else predictors.name: predictors}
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
    if not columns:
        raise ValueError("There are no predictors. Name at least one.")
    for name in columns:
        if f"{name}_sd" in metadata and str(name).endswith(("_latency", "_amplitude")):
            warn(
                f"Predictor {name!r} is itself an estimate. It is shrunk, and shares its errors "
                "with the other components, so its effect and p value are not valid."
            )
    table = pd.DataFrame(
        {
            name: per_trial(values, metadata.index, f"predictor {name!r}")
            for name, values in columns.items()
        }
    )
    return table.mask(table.isin([np.inf, -np.inf]))


def design_matrix(table: pd.DataFrame, rows: str = "trials") -> pd.DataFrame:
    """Code complete rows as numbers. Each category is compared with the first."""
    design = {}
    for name, values in table.infer_objects().items():
        if values.nunique() < 2:
            raise ValueError(
                f"Predictor {name!r} does not vary over the usable {rows}. Leave it out."
            )
        if pd.api.types.is_numeric_dtype(values):
            design[name] = values.to_numpy(float)
        else:
            levels = values.astype("category").cat.remove_unused_categories().cat.categories
            design |= {
                f"{name}[{level}]": (values == level).to_numpy(float) for level in levels[1:]
            }
    matrix = pd.DataFrame(design)
    if len(matrix) < matrix.shape[1] + (4 if rows == "trials" else 2):
        raise ValueError(
            f"{len(matrix)} usable {rows} are too few for {matrix.shape[1]} effects. Use fewer "
            "predictors."
        )
    if np.linalg.matrix_rank((matrix - matrix.mean()) / matrix.std(), rtol=1e-8) < matrix.shape[1]:
        raise ValueError(f"The predictors {listing(matrix)} are collinear. Leave one out.")
    return matrix


def degrees_of_freedom(design: Array) -> Array:
    """Give those of each effect's sandwich error: few where few trials carry it (Satterthwaite)."""
    weights = np.linalg.pinv(np.c_[np.ones(len(design)), design - design.mean(axis=0)])[1:] ** 2
    carriers = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    return np.minimum(carriers - 1, len(design) - design.shape[1] - 1)


def effects_table(names: Any, effects: Array, se: Array, dof: Array) -> pd.DataFrame:
    """Add intervals and tests to effects, except those without an error."""
    untestable = ~(se > 0)
    if untestable.any():
        warn(
            f"Too few values carry the effect of {listing(np.array(names)[untestable])} to test "
            "it, so it has no error and no p value. Merge rare levels, or leave it out."
        )
    se, t = np.where(untestable, np.nan, se), stats.t(np.maximum(dof, 1))
    return pd.DataFrame(
        {
            "estimate": effects,
            "se": se,
            "ci_low": effects - t.ppf(0.975) * se,
            "ci_high": effects + t.ppf(0.975) * se,
            "p": 2 * t.sf(abs(effects) / se),
        },
        index=pd.Index(names, name="predictor"),
    )


def trial_effects(evidence: Evidence, table: pd.DataFrame, usable: Array) -> pd.DataFrame:
    """Regress the ``usable`` trials on the predictors in ``table``."""
    complete = table.notna().all(axis=1).to_numpy()
    design = design_matrix(table[used := complete & usable])
    effects, covariance = regress(evidence.select(used), design.to_numpy())
    dof = degrees_of_freedom(design.to_numpy())
    result = effects_table(
        design.columns, effects, np.where(dof < MIN_DOF, np.nan, np.sqrt(np.diag(covariance))), dof
    )
    result.attrs = {
        "n_trials": int(used.sum()),
        "n_nan": int((~complete).sum()),
        "n_flagged": int((complete & ~used).sum()),
    }
    logger.info(
        "Regression on {n_trials} trials; left out {n_nan} with a NaN predictor and "
        "{n_flagged} flagged as artifact or missing".format(**result.attrs)
    )
    return result
