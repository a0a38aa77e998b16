"""A component's waveshape: a bump, and a smooth departure from it under a prior."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import Array
from ..bases import gaussians
from ..response.average import FWHM
from ..response.peaks import maximum
from ..response.shifts import update_sd

KNOTS = np.arange(-5, 6, 0.7)  # in widths from the bump's centre
FLEXIBILITY = 0.15  # typical size of the departure, relative to the bump


def shape_basis(u: Array) -> Array:
    """Evaluate the bump and its departures at ``u`` widths, shape (*u.shape, n_basis)."""
    departures = gaussians(KNOTS, u, 0.7) * gaussians(KNOTS, np.array(0), 2.5)
    return np.concatenate([gaussians(np.zeros(1), u, 1.0), departures], axis=-1)


@dataclass(frozen=True)
class Waveshape:
    """A function of continuous time, which can therefore be shifted by any amount."""

    width: float  # s
    coefficients: Array  # (n_basis,); the first, the bump's, is 1
    errors: Array  # the others' covariance is `errors @ errors.T`
    flexibility: float = FLEXIBILITY  # their prior SD

    @classmethod
    def bump(cls, width: float) -> "Waveshape":
        """Make a Gaussian with an SD of ``width`` seconds."""
        return cls(width, np.eye(len(KNOTS) + 1)[0], np.zeros((len(KNOTS), len(KNOTS))))

    def basis(self, lags: Array) -> Array:
        """Evaluate the basis at ``lags`` seconds from the bump's centre."""
        return shape_basis(lags / self.width)

    def __call__(self, lags: Array) -> Array:
        """Evaluate the waveshape at ``lags`` seconds from the bump's centre."""
        return self.basis(lags) @ self.coefficients

    @cached_property
    def peak(self) -> tuple[float, float]:
        """The lag and the height of the peak."""
        lags = self.width * np.linspace(-1.5, 1.5, 61)
        lag, height = maximum(self(lags), lags)
        return float(lag), float(height)

    def peak_variance(self) -> tuple[float, float]:
        """Give the variances of the peak's lag and height, to first order."""
        step = 0.3 * self.width
        before, at, after = self.basis(self.peak[0] + step * np.arange(-1, 2))
        bend = max((2 * at - before - after) @ self.coefficients, 0.01)
        moves = step * (after - before)[1:] / (2 * bend)
        return np.sum((moves @ self.errors) ** 2), np.sum((at[1:] @ self.errors) ** 2)

    def half_width(self) -> float:
        """Give the SD of the Gaussian that is as wide at half the peak's height."""
        lag, height = self.peak
        lags = self.width * np.linspace(-4, 4, 321)
        low = np.r_[lags[0], lags[self(lag + lags) < height / 2], lags[-1]]
        return float(low[low > 0][0] - low[low < 0][-1]) / FWHM

    def update(self, normal: Array, target: Array) -> "Waveshape":
        """Solve the normal equations under the prior, and learn the prior's size."""
        values, vectors = np.linalg.eigh(normal[1:, 1:])
        errors = vectors / np.sqrt(np.maximum(values, 1e-10 * values[-1]) + self.flexibility**-2)
        departure = errors @ errors.T @ (target[1:] - normal[1:, 0])
        # A departure that cancelled the bump would escape its prior, which is relative to it.
        departure /= max(-2 * shape_basis(np.array(0.0))[1:] @ departure, 1)
        size = update_sd(self.flexibility, departure, np.vecdot(errors, errors), FLEXIBILITY)
        # A shape that is too free grows a second peak and takes over its neighbour.
        size = min(size, 2 * FLEXIBILITY)
        return replace(self, coefficients=np.r_[1, departure], errors=errors, flexibility=size)
