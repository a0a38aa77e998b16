"""A trial's parameters: the delay and the gain of each source, in turn."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..bases import MAX_SQUARE
from ..fourier import FFTGrid

DELAYS = slice(0, None, 2)
GAINS = slice(1, None, 2)
GAIN_SD = 0.3  # what is expected of gains, whose mean is 1, before the trials are seen


def diagonals(matrices: Array) -> Array:
    """Return the diagonals (..., n) of a stack of ``matrices`` (..., n, n)."""
    return np.diagonal(matrices, axis1=-2, axis2=-1)


@dataclass(frozen=True)
class Gaussian:
    """A distribution of delays (s) and gains: one for all trials, or one for each."""

    mean: Array  # (n_parameters,) or (n_trials, n_parameters)
    covariance: Array  # (n_parameters, n_parameters), or one such for each trial

    @property
    def variances(self) -> Array:
        """The diagonal of the covariance."""
        return diagonals(self.covariance)

    def phases(self, fft: FFTGrid) -> Array:
        """Return each gain times its delay's phase factor, on average (Eq. 7).

        The shape is (n_freqs, n_sources, n_trials), with one trial for a common distribution.
        """
        means = np.atleast_2d(self.mean).T
        variances = np.atleast_2d(self.variances).T
        covariances = np.atleast_2d(diagonals(self.covariance[..., DELAYS, GAINS])).T
        omega = fft.omega[..., None]
        blur = np.exp(-0.5 * np.minimum(omega**2 * variances[DELAYS], MAX_SQUARE))
        return (means[GAINS] - 1j * omega * covariances) * blur * fft.phases(means[DELAYS])
