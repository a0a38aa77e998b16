"""What every method is given, and what it gives back."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from . import Array
from .bases import Grid
from .noise.background import Background
from .response.shifts import Likelihood


@dataclass(frozen=True)
class Target:
    """Where to look for a peak."""

    row: Array  # (n_channels,), weights that give the measured channel
    window: tuple[float, float]  # s
    sign: int  # 1 for a peak, -1 for a trough


@dataclass(frozen=True)
class Trials:
    """Trials on a grid."""

    data: Array  # (n_channels, n_trials, n_times)
    present: Array  # (n_trials,); False where the data is a placeholder
    clean: Array  # (n_trials,); present, and free of artefacts
    positions: Array  # (n_trials,), along the axis on which responses may drift
    keys: Array  # (n_trials,), fingerprints by which a model knows the trials it has seen

    def select(self, mask: Array) -> "Trials":
        """Keep the trials where ``mask`` is true."""
        if mask.all():
            return self
        data = self.data.compress(mask, axis=1)
        return Trials(
            data, *(x[mask] for x in (self.present, self.clean, self.positions, self.keys))
        )

    def find(self, keys: Array) -> Array:
        """Give each trial's index in ``keys``, or -1."""
        index = {key: i for i, key in enumerate(keys.tolist())}
        return np.array([index.get(key, -1) for key in self.keys.tolist()])


@dataclass(frozen=True)
class Problem:
    """Clean trials to learn from."""

    trials: Trials
    background: Background
    grid: Grid
    targets: list[Target]
    rebase: Array  # (n_times, n_times), removes the baseline's mean

    @property
    def rows(self) -> Array:
        """The targets' channel weights, shape (n_targets, n_channels)."""
        return np.reshape([t.row for t in self.targets], (-1, len(self.trials.data)))

    @property
    def windows(self) -> Array:
        """The targets' windows, shape (n_targets, 2)."""
        return np.reshape([t.window for t in self.targets], (-1, 2))


@dataclass(frozen=True)
class Moments:
    """Posterior of one number in each trial."""

    mean: Array  # (n_trials,)
    variance: Array  # (n_trials,), of the trial's own error
    shared: Array | float  # variance of the error that the learned model adds to all

    def error(self, estimate: Array) -> Array:
        """Give the expected RMS error of any ``estimate``."""
        return np.sqrt(self.variance + self.shared + (estimate - self.mean) ** 2)


@dataclass(frozen=True)
class Peak:
    """Posterior of one target in each trial, and of the signal at its channel."""

    latency: Moments
    amplitude: Moments
    trace: Moments  # with arrays of shape (n_trials, n_times)
    log_odds: Array  # (n_trials,), of a response against none
    snr: float  # matched-filter amplitude ratio in a typical trial
    p: float  # the chance that noise alone gives the fitted trials such a peak
    noise: Array  # (n_times, n_times), the fitted covariance at the channel
    likelihood: Likelihood | None = None  # for methods that have one of latency and amplitude

    def raised(self, level: float) -> "Peak":
        """Bring a posterior, which knows no offset, to the mean ``level`` of the estimates."""
        level -= self.trace.mean.mean()
        amplitude, trace = (replace(x, mean=x.mean + level) for x in (self.amplitude, self.trace))
        return replace(self, amplitude=amplitude, trace=trace)


@dataclass(frozen=True)
class Estimate:
    """Single-trial estimates."""

    data: Array  # (n_channels, n_trials, n_times)
    peaks: list[Peak] = field(default_factory=list)
    # Latencies and amplitudes of each target, if not those of the peaks in `data`.
    points: list[tuple[Array, Array]] = field(default_factory=list)
    # Each target's own trials, relative to its typical peak, for methods that separate them.
    courses: list[Array] = field(default_factory=list)


class Model(Protocol):
    """A fitted method."""

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate these trials, which need not be those of the fit."""
