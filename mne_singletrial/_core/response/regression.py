"""Effects on latency or amplitude, estimated from each trial's likelihood."""

import numpy as np
from scipy import optimize

from .. import Array
from .shifts import Likelihood


def regress(
    likelihood: Likelihood, prior: tuple[float, float, float], design: Array, on_latency: bool
) -> tuple[Array, Array]:
    """Let the prior mean of latency or amplitude be linear in ``design``, and fit it.

    Parameters
    ----------
    likelihood : Likelihood
        Of each trial's latency and amplitude.
    prior : tuple of float
        The pooled mean and SD of the latency, and the SD of the amplitude.
    design : ndarray, shape (n_trials, n_columns)
        Of full rank, without a constant: one is added, and not reported.
    on_latency : bool
        Whether the effects are on latency (s) or on amplitude (relative to the mean).

    Returns
    -------
    effects : ndarray, shape (n_columns,)
        The maximum of the marginal likelihood.
    covariance : ndarray, shape (n_columns, n_columns)
        Their sandwich covariance, which allows for unequal and non-Gaussian spread.
    """
    centre, jitter, spread = prior
    origin, unit = (centre, jitter) if on_latency else (1.0, spread)
    basis, triangle = np.linalg.qr(np.c_[np.ones(len(design)), design - design.mean(axis=0)])
    latencies = likelihood.latencies

    def evaluate(parameters: Array) -> tuple[float, Array, Array, float]:
        """Give the log likelihood, its slope and curvature in each mean, and slope in log SD."""
        mean, sd = origin + unit * basis @ parameters[:-1, None], unit * np.exp(parameters[-1])
        if on_latency:
            belief = likelihood.belief(mean, sd, 1.0, spread)
            value, variance = belief.moments(latencies)
            # The grid of latencies truncates the prior, so its own moments are needed.
            flat = Likelihood(latencies, np.zeros((1, 1)), np.zeros((1, 1)))
            expected, expected_variance = flat.belief(mean, sd, 1.0, spread).moments(latencies)
        else:
            belief = likelihood.belief(centre, jitter, mean, sd)
            value, variance = belief.moments(belief.gain, belief.variance)
            expected, expected_variance = mean[:, 0], np.array(sd**2)
        excess = variance - expected_variance
        widen = excess + (value - mean[:, 0]) ** 2 - (expected - mean[:, 0]) ** 2
        return (
            belief.log_evidence.sum(),
            (value - expected) / sd**2,
            -excess / sd**4,
            widen.sum() / sd**2,
        )

    def cost(parameters: Array) -> tuple[float, Array]:
        value, slope, _, widen = evaluate(parameters)
        return -value, -np.r_[unit * basis.T @ slope, widen]

    least = np.log((latencies[1] - latencies[0]) / unit if on_latency else 0.05)
    bounds = [(None, None)] * basis.shape[1] + [(min(least, 0), 2)]
    best = optimize.minimize(
        cost, np.zeros(len(bounds)), jac=True, bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-4}
    ).x
    _, slope, curvature, _ = evaluate(best)
    values, vectors = np.linalg.eigh((basis.T * curvature) @ basis)
    # A direction that the trials say nothing about gets a huge error, not a negative one.
    bread = vectors / np.maximum(values, 1e-9 / unit**2) @ vectors.T
    slope = slope / np.maximum(1 - np.vecdot(basis, basis), 1e-3)  # leverage, as in HC3
    back = np.linalg.inv(triangle)[1:]
    return unit * back @ best[:-1], back @ bread @ (basis.T * slope**2) @ basis @ bread @ back.T
