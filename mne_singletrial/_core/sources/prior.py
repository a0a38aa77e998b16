"""The prior of the delays and gains, and what a design adds to it."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..design import is_known
from ..response.atoms import Atoms
from ..response.parameters import DELAYS, GAIN_SD, GAINS, Gaussian

# What is expected before any trial is seen (Eq. 3).
JITTER = 0.12  # a delay's SD over its latency: timing errors grow with the time that has passed
MIN_JITTER = 1 / 8  # widths, so that a source at its event can still move
MAX_JITTER = 1 / 2  # widths; with more, the average would not have shown so narrow a peak
STILL = 1 / 30  # the jitter of the source that hardly moves, relative to the least of the others
WARP = 6  # sources move together over this many of their widths
# The least eigenvalues of the correlations. They leave each source some variation of its own.
MIN_DELAY_EIGENVALUE = 0.01
MIN_GAIN_EIGENVALUE = 0.2


def expected_prior(places: Atoms) -> Gaussian:
    """Return the prior under which neighbouring sources move as in a smooth warp of time."""
    moves = np.isfinite(places.widths)
    places = replace(places, widths=np.where(moves, places.widths, STILL * places.widths.min()))
    squared_widths = places.widths**2 + places.widths[:, None] ** 2
    distances = (places.centres - places.centres[:, None]) / WARP
    likeness_of_widths = np.sqrt(2 * np.outer(places.widths, places.widths) / squared_widths)
    correlation = likeness_of_widths * np.exp(-0.5 * distances**2 / squared_widths)
    correlation *= places.lock_indices == places.lock_indices[:, None]
    correlation *= moves == moves[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)

    def scaled(sd: Array | float, min_eigenvalue: float) -> Array:
        root = sd * eigenvectors * np.sqrt(np.maximum(eigenvalues, min_eigenvalue))
        return root @ root.T

    jitter = JITTER * abs(places.centres)
    jitter = np.clip(jitter, MIN_JITTER * places.widths, MAX_JITTER * places.widths)
    covariance = np.zeros((2 * len(places), 2 * len(places)))
    covariance[DELAYS, DELAYS] = scaled(jitter[:, None], MIN_DELAY_EIGENVALUE)
    covariance[GAINS, GAINS] = scaled(GAIN_SD, MIN_GAIN_EIGENVALUE)
    return Gaussian(np.tile([0.0, 1.0], len(places)), covariance)


@dataclass(frozen=True)
class DesignPrior:
    """The prior of the delays and gains, given a trial's predictors (Eq. 13)."""

    unexplained: Gaussian  # at the mean of the predictors
    effects: Array  # (n_columns, n_parameters), of each column of the design

    def of_trials(self, design: Array) -> Gaussian:
        """Return each trial's prior. Unknown predictors are taken as standard normal."""
        mean = self.unexplained.mean + np.nan_to_num(design) @ self.effects
        covariance = self.unexplained.covariance
        unknown = ~is_known(design)
        if unknown.any():
            covariance = covariance + unknown[:, None, None] * (self.effects.T @ self.effects)
        return Gaussian(mean, covariance)
