"""Statistical linearisation: the regression of a measure's draws on the parameters behind them.

A latency or an amplitude is no linear function of a model's parameters, so its prior is unknown.
That of its linear part is known, which lets statistics undo the shrinkage.
"""

import numpy as np

from .. import Array


def moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and variance over the first axis, under ``weights`` that sum to 1 on it."""
    values = np.nan_to_num(values)
    mean = (weights * values).sum(axis=0)
    variance = (weights * (values - mean) ** 2).sum(axis=0)
    return mean, variance


def least_squares_fit(values: Array, design: Array) -> Array:
    """Return the part of ``values`` (n_trials, ...) that a design explains, about their mean."""
    predictors = np.nan_to_num(design)
    predictors -= predictors.mean(axis=0)
    coefficients, *_ = np.linalg.lstsq(predictors, values)
    return predictors @ coefficients


def slopes(parameters: Array, values: Array, weights: Array, prior: Array) -> Array:
    """Return the weighted least-squares slopes (n_parameters,) of a measure on the parameters.

    ``values`` and ``weights`` have the shape (n_draws, n_trials), and ``parameters`` has one more
    axis. Their covariance ``prior`` only scales the equations, since their units differ.
    """
    predictors = parameters.reshape(values.size, -1)
    values = values.ravel()
    weights = weights.ravel() / (weights.sum() + 1e-300)
    scales = np.sqrt(np.diag(prior)) + 1e-150

    means = weights @ predictors
    weighted = np.sqrt(weights)[:, None] * predictors
    covariance = (weighted.T @ weighted - np.outer(means, means)) / scales / scales[:, None]
    with_values = weights * (values - weights @ values) @ predictors / scales
    return np.linalg.pinv(covariance, rcond=1e-12, hermitian=True) @ with_values / scales


def scale_error(values: Array, weights: Array) -> float:
    """Return how much the SD over trials varies between draws, relative to its mean.

    ``values`` and ``weights`` have the shape (n_draws, n_trials).
    """
    over_trials = weights / (weights.sum(axis=1, keepdims=True) + 1e-300)
    _, variances = moments(values.T, over_trials.T)
    sds = np.sqrt(variances)
    return sds.std() / (sds.mean() + 1e-300)
