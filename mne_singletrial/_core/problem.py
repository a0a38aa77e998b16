"""What every method is given, and what it gives back."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy import spatial

from . import Array
from .bases import Grid
from .noise.background import Background
from .statistics.regression import Evidence

N_KEYS = 8  # numbers in a fingerprint: unrelated trials do not come close in so many at once
SAME = 0.01  # distance between fingerprints, relative to their spread: far above rounding
ROUNDING = 1e-6  # of fingerprints of single-precision data, relative to the largest


@dataclass(frozen=True)
class Target:
    """Where to look for a peak."""

    channel_weights: Array  # (n_channels,), weights that give the measured channel
    window: tuple[float, float]  # s, in a trial whose event is at `origin`
    sign: int  # 1 for a peak, -1 for a trough
    lock_index: int = 0  # the event that it moves with; 0 is the one that the trials are cut around
    origin: float = 0.0  # s, that event's typical time
    contrast: bool = False  # whether it is a difference between labelled trials
    template: Array | None = None  # (n_channels, n_times), its given form; NaN where unknown
    amplitude: str = "peak"  # "peak", "mean" or "peak_to_peak"
    latency: str = "peak"  # "peak", "onset", "area" or "delay"

    @property
    def direction(self) -> int:
        """The sign that its amplitude is expected to have."""
        return 1 if self.amplitude == "peak_to_peak" else self.sign

    @property
    def order(self) -> tuple[tuple[float, float], list[float], int]:
        """A key that sorts targets, so that the user's order changes nothing."""
        return self.window, self.channel_weights.tolist(), self.sign

    @property
    def is_matched(self) -> bool:
        """Whether a matched filter reads it, since it is no peak of the average."""
        return self.contrast or self.template is not None


def fingerprints(data: Array) -> Array:
    """Return numbers (n_trials, N_KEYS) that tell trials apart, whatever each channel's offset.

    They are fixed random projections of ``data`` (n_channels, n_trials, n_times).
    """
    rng = np.random.default_rng(0)
    n_channels, _, n_times = data.shape
    over_channels = rng.standard_normal((N_KEYS, n_channels))
    over_time = rng.standard_normal((N_KEYS, n_times))
    over_time -= over_time.mean(axis=1, keepdims=True)
    traces = np.tensordot(over_channels, data, 1)
    return np.vecdot(traces, over_time[:, None]).T


def match_fingerprints(new: Array, known: Array) -> Array:
    """Return the index of each ``new`` fingerprint among the ``known`` ones, or -1."""
    if not len(known):
        return np.full(len(new), -1)
    centre = np.median(known, axis=0)
    spread = np.median(np.linalg.norm(known - centre, axis=1))
    tolerance = SAME * spread + ROUNDING * abs(known).max()
    distances, nearest = spatial.KDTree(known).query(new)
    return np.where(distances <= tolerance, nearest, -1)


@dataclass(frozen=True)
class Trials:
    """Trials on a grid."""

    data: Array  # (n_channels, n_trials, n_times)
    present: Array  # (n_trials,); False where the data is a placeholder
    clean: Array  # (n_trials,); present, and free of artefacts
    positions: Array  # (n_trials,), along the axis on which responses may drift
    fingerprints: (
        Array  # (n_trials, N_KEYS), the `fingerprints`, by which a model knows its fitted trials
    )
    delays: Array  # (n_trials, n_clocks), s from each clock's origin to its event; NaN with none
    labels: Array  # (n_trials, n_targets); 1 and -1 in a contrast's two conditions, otherwise 0
    design: Array  # (n_trials, n_columns); see the module `design`. Without one, no columns
    precisions: Array | None = None  # (n_channels, n_trials, 1), of the noise, where they are known

    def select(self, mask: Array) -> "Trials":
        """Keep the trials where ``mask`` is true."""
        if mask.all():
            return self
        by_trial = {
            name: values[mask]
            for name, values in vars(self).items()
            if name not in ("data", "precisions")
        }
        return Trials(data=self.data.compress(mask, axis=1), **by_trial)

    def find(self, known: Array) -> Array:
        """Return each trial's index among the ``known`` fingerprints, or -1 if it is not there."""
        return match_fingerprints(self.fingerprints, known)


@dataclass(frozen=True)
class Problem:
    """Clean trials to learn from."""

    trials: Trials
    background: Background
    grid: Grid
    targets: list[Target]
    baseline: Array  # (n_times,), weights that give the baseline's mean, or zeros
    terms: Array  # (n_columns,), the term of the formula that each column of the design is of
    # By target, other subjects' mean difference and the trials that it counts for; see `cross_fit`.
    pooled: dict[int, list[tuple[Array, float] | None]] = field(default_factory=dict)

    @property
    def channel_weights(self) -> Array:
        """The targets' channel weights, shape (n_targets, n_channels)."""
        return np.reshape([t.channel_weights for t in self.targets], (-1, len(self.trials.data)))

    @property
    def windows(self) -> Array:
        """The targets' windows, shape (n_targets, 2)."""
        return np.reshape([t.window for t in self.targets], (-1, 2))


@dataclass(frozen=True)
class Linear:
    """The part of a number that is linear in a model's parameters, so that its prior is known."""

    mean: Array  # (n_trials,), counted from the prior's mean
    variance: Array  # (n_trials,)
    prior: float  # its variance before the data
    scale_error: float = 0.0  # relative SD of the trials' spread, as the model's error moves it
    n_windows: float = np.inf  # in a trial, each of which is a sample of the noise


@dataclass(frozen=True)
class Moments:
    """Posterior of one number in each trial."""

    mean: Array  # (n_trials,)
    variance: Array  # (n_trials,), of the trial's own error
    shared: Array | float = 0.0  # variance of the error that the learned model adds to all
    linear: Linear | None = None
    predicted: Array | float = 0.0  # the part of the mean that a design explains
    lost: float = 0.0  # variance between event types that the means lack, and so add to the error

    def error(self, estimate: Array) -> Array:
        """Return the expected RMS error (n_trials,) of any ``estimate`` of the number."""
        return np.sqrt(self.variance + self.shared + self.lost + (estimate - self.mean) ** 2)


@dataclass(frozen=True, kw_only=True)
class Finding:
    """What a fit found of one component in some trials, in the model's units."""

    target: Target
    grid: Grid

    reported: dict[str, Array]  # by measure, the values of the columns; files have the table

    # The posterior.
    latency: Moments
    amplitude: Moments
    waveforms: Array  # (n_trials, n_window_times), the noise-free ones that are measured
    trace_variance: Array | None  # (n_trials, n_times), of the estimates; only plots need it
    log_odds: Array  # (n_trials,), of a response against none
    switching: float  # how far the latencies are of different peaks; see `peaks.switching`
    order: Array  # of the trials, if neighbours share their data; otherwise empty

    # The response as a whole.
    snr: float  # matched-filter amplitude ratio in a typical trial
    p: float  # the chance that noise alone gives the fitted trials such a peak
    noise: Array  # (n_lags,), the fitted noise's autocovariance at the channel

    # Each trial's own values, which no prior has shrunk, for tests.
    unshrunk: Moments  # the amplitude, and its sampling variance
    at_channel: Array  # (n_trials,), the amplitude at the channel alone
    residuals: Array  # like waveforms: what the estimates leave of the raw trials
    delays: Evidence  # each trial's likelihood of the component's delay
    labels: Array  # (n_trials,); in a contrast as in `Trials`, and otherwise 1
    # A contrast's amplitudes from its matched filter, (2, n_trials): for a test within this
    # recording, and for one over the subjects of a study.
    scores: Array | None = None
    # With `overlap`, independent shares of the error that taking out the neighbours leaves in the
    # latency and the amplitude, shape (2, n_trials, n_blocks). Many trials have it in common.
    overlap_errors: Array | None = None

    # What the plan and the columns add.
    factor: float = 1.0  # from the model's units to the component's
    significance: float = 0.0  # the p value below which the component counts as present
    usable: dict[str, Array] = field(default_factory=dict)  # by measure: clean, and with a value
    # The raw and the estimated trials at its channel and on its clock, in its unit, with shape
    # (2, n_trials, n_times). Not every file holds them.
    traces: Array | None = None
    given_noise: Array = field(default_factory=lambda: np.zeros(0))  # before the fit refined it

    @property
    def times(self) -> Array:
        """The times of the traces, in seconds from the event that the component follows."""
        return self.grid.times - self.target.origin

    @property
    def is_present(self) -> bool:
        """Whether the fitted trials show the component above their noise."""
        return bool(self.p <= self.significance)

    @property
    def is_lost(self) -> bool:
        """Whether a peak is lost in the noise. Of a contrast, its own effect says that."""
        return not (self.is_present or self.target.contrast)

    def posterior(self, key: str) -> Moments:
        """Return the posterior of the measure ``key``, which is "latency" or "amplitude"."""
        return self.latency if key == "latency" else self.amplitude

    def unit(self, key: str) -> float:
        """Return the factor from the model's units to those of a measure."""
        return self.factor if key == "amplitude" else 1.0

    def is_difference(self, key: str) -> bool:
        """Tell whether a measure is a contrast's amplitude, which counts from its other side."""
        return key == "amplitude" and self.scores is not None

    def holding(self, key: str) -> Array:
        """Mask the usable trials that hold the component: for a contrast, its first condition's."""
        return self.usable[key] & (self.labels > 0)

    def having(self, key: str) -> Array:
        """Mask the usable trials in which a measure exists: all, for a contrast's amplitude."""
        return self.usable[key] if self.is_difference(key) else self.holding(key)


@dataclass(frozen=True)
class Estimate:
    """Single-trial estimates. The dicts are by the index of the target."""

    data: Array  # (n_channels, n_trials, n_times)
    findings: dict[int, Finding] = field(default_factory=dict)
    # Latencies and amplitudes, if they are not to be measured in `data`.
    points: dict[int, dict[str, Array]] = field(default_factory=dict)
    # A target's own trials, relative to its typical peak, for methods that separate them.
    waves: dict[int, Array] = field(default_factory=dict)
    successor: "Model | None" = None  # the model that goes on from these trials, if it has a state


class Model(Protocol):
    """A fitted method."""

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate these trials, which need not be those of the fit."""


class AdaptiveModel(Model, Protocol):
    """A fitted method that has a prior."""

    def predict(self, design: Array, delays: Array) -> Array:
        """Return the mean response (n_channels, n_rows, n_times) at rows of `Trials` arrays."""
