"""dVCA as published (Knuth et al.): least squares, free waveshapes, whole-sample shifts.

A trial at channel m is ``sum_n C_mn alpha_n s_n(t - tau_n)`` plus noise (Eq. 1). Each term of the
sum is a `Part`, and Q is the sum of the squared residuals.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .. import Array
from ..bases import window_mask
from ..noise.background import mix
from ..problem import Estimate, Problem, Target, Trials
from ..response.measures import measure
from ..response.peaks import maximum

N_SWEEPS = 10  # over the parts, for the amplitudes and shifts of new trials
MIN_ITERATIONS = 2  # of a fit, since the first is compared with no model at all


@dataclass(frozen=True, kw_only=True)
class TypicalPeak:
    """A part's waveshape at its mean shift, turned so that the target's peak points up."""

    times: Array  # s
    waveshape: Array  # like times
    sign: float  # by which it was turned
    latency: float  # s
    height: float


@dataclass
class Part:
    """One component, with its amplitude and shift in each trial."""

    coupling: Array  # (n_channels,), C_n
    shape: Array  # (n_times + n_shifts - 1,), s_n, padded so that nothing wraps around
    amplitudes: Array  # (n_trials,), alpha_n
    offsets: Array  # (n_trials,), where each trial starts in `shape`; falls as tau_n grows
    limits: tuple[float, float]  # the cutoffs of the amplitudes' uniform prior

    def trials(self, n_times: int) -> Array:
        """Return the scaled and shifted waveshapes, shape (n_trials, n_times)."""
        return self.amplitudes[:, None] * sliding_window_view(self.shape, n_times)[self.offsets]

    def fit_trials(self, traces: Array) -> None:
        """Update the shifts (Eq. 19), then the amplitudes (Eq. 13), from `isolate`'s traces.

        The energy term is constant, as in the paper, unless the epoch cuts the wave off.
        """
        waves = sliding_window_view(self.shape, traces.shape[1])
        score = traces @ waves.T
        energy = np.vecdot(waves, waves) + 1e-30
        amplitudes = self.amplitudes[:, None]
        fall_in_q = amplitudes * (2 * score - amplitudes * energy)
        self.offsets = fall_in_q.argmax(axis=1)
        least_squares = score[np.arange(len(score)), self.offsets] / energy[self.offsets]
        self.amplitudes = np.clip(least_squares, *self.limits)

    def fit_shape(self, traces: Array) -> None:
        """Update the waveshape (Eq. 12), with the mean amplitude brought to 1."""
        self.amplitudes = self.amplitudes / (self.amplitudes.mean() or 1.0)
        index = (self.offsets[:, None] + np.arange(traces.shape[1])).ravel()
        total = np.bincount(index, (self.amplitudes[:, None] * traces).ravel(), len(self.shape))
        count = np.bincount(index, np.repeat(self.amplitudes**2, traces.shape[1]), len(self.shape))
        self.shape = total / (count + 1e-30)


def isolate(data: Array, parts: list[Part], part: Part) -> Array:
    """Project the trials, less the other parts, on a part's coupling: (n_trials, n_times)."""
    traces = mix(part.coupling, data)
    for other in parts:
        if other is not part:
            traces -= part.coupling @ other.coupling * other.trials(data.shape[-1])
    return traces / (part.coupling @ part.coupling + 1e-30)


def predict(parts: list[Part], like: Array) -> Array:
    """Return the sum of the parts at each channel (Eq. 1), in the shape of ``like``."""
    total = np.zeros_like(like)
    for part in parts:
        total += part.coupling[:, None, None] * part.trials(like.shape[-1])
    return total


@dataclass(frozen=True)
class PublishedDecomposition:
    """A fitted model, with one part for each named peak."""

    parts: list[Part]
    fingerprints: Array  # the fingerprints of the fitted trials
    times: Array
    targets: list[Target]
    misfits: list[float]  # Q at the start and after each iteration, relative to the data's power
    places: list[int]  # each target's part

    @property
    def convergence(self) -> list[float]:
        """Each iteration's fall in Q, relative to Q."""
        return list(-np.diff(self.misfits) / (np.array(self.misfits[1:]) + 1e-12))

    def _typical(self, index: int) -> TypicalPeak:
        """Return a target's peak in a trial of the mean shift and of amplitude 1."""
        part = self.parts[self.places[index]]
        target = self.targets[index]
        step = self.times[1] - self.times[0]
        times = self.times[0] + step * (np.arange(len(part.shape)) - part.offsets.mean())
        sign = target.sign * (np.sign(target.channel_weights @ part.coupling) or 1.0)
        waveshape = sign * part.shape
        inside = in_window(times, target, margin=step)
        latency, height = maximum(waveshape[inside], times[inside])
        return TypicalPeak(
            times=times,
            waveshape=waveshape,
            sign=sign,
            latency=float(latency),
            height=float(height),
        )

    def waveshape(self, index: int, times: Array) -> Array:
        """Return a target's time course in a typical trial, with a peak of 1."""
        typical = self._typical(index)
        return np.interp(times, typical.times, typical.waveshape / (typical.height or 1.0))

    def coupling(self, index: int) -> Array:
        """Return a target's value at each channel, at its peak in a typical trial."""
        typical = self._typical(index)
        return typical.sign * self.parts[self.places[index]].coupling * typical.height

    def infer(self, trials: Trials) -> list[Part]:
        """Return the parts with the amplitudes and shifts of these trials.

        Trials of the fit keep their fitted values. The others start from a typical trial's.
        """
        fitted_index = trials.find(self.fingerprints)
        is_new = fitted_index < 0
        parts = []
        for part in self.parts:
            offsets = np.full(len(is_new), round(part.offsets.mean()))
            parts.append(replace(part, amplitudes=np.ones(len(is_new)), offsets=offsets))
        if is_new.any():
            for _ in range(N_SWEEPS):
                for part in parts:
                    part.fit_trials(isolate(trials.data, parts, part))
        for part, fitted in zip(parts, self.parts, strict=True):
            part.amplitudes = np.where(is_new, part.amplitudes, fitted.amplitudes[fitted_index])
            part.offsets = np.where(is_new, part.offsets, fitted.offsets[fitted_index])
        return parts

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate the trials, and each target's latency and amplitude."""
        parts = self.infer(trials)
        estimate = Estimate(predict(parts, trials.data))
        step = self.times[1] - self.times[0]
        for index, target in enumerate(self.targets):
            part = parts[self.places[index]]
            peak_map = self.coupling(index)
            height = target.channel_weights @ peak_map
            waves = part.trials(len(self.times)) * (part.coupling @ peak_map)
            waves /= peak_map @ peak_map + 1e-30

            # A peak's latency and amplitude are the model's parameters. The other measures are
            # taken from the estimated trials.
            by_peak = target.amplitude == "peak"
            traces = height * waves if by_peak else mix(target.channel_weights, estimate.data)
            inside = in_window(self.times, target, margin=step / 2)
            latencies, amplitudes, _, _ = measure(traces[:, inside], self.times[inside], target)
            if target.latency in ("peak", "delay"):
                latencies = self._peak_latencies(index, part.offsets)
            if by_peak:
                amplitudes = height * part.amplitudes
            estimate.waves[index] = waves
            estimate.points[index] = {"latency": latencies, "amplitude": amplitudes}
        return estimate

    def _peak_latencies(self, index: int, offsets: Array) -> Array:
        """Return the times of a target's peak in trials with these `Part.offsets`, in seconds."""
        fitted = self.parts[self.places[index]]
        start, stop = self.targets[index].window
        step = self.times[1] - self.times[0]
        latencies = self._typical(index).latency + (fitted.offsets.mean() - offsets) * step
        # A shift that is held at its bound has not found a peak.
        latencies[offsets == 0] = stop
        latencies[offsets == len(fitted.shape) - len(self.times)] = start
        return np.clip(latencies, start, stop)


def in_window(times: Array, target: Target, margin: float) -> Array:
    """Mask the ``times`` that lie in a target's window, or within ``margin`` seconds of it."""
    return abs(times - np.mean(target.window)) <= np.ptp(target.window) / 2 + margin


def find_peak(average: Array, times: Array, target: Target) -> tuple[int, Array]:
    """Return the sample of a target's peak in the average, and the samples of its window."""
    inside = np.flatnonzero(in_window(times, target, margin=(times[1] - times[0]) / 2))
    heights = target.sign * target.channel_weights @ average[:, inside]
    return inside[heights.argmax()], inside


def start_part(
    average: Array, times: Array, target: Target, n_trials: int, limits: tuple[float, float]
) -> Part:
    """Start from the average's local shape. Shifts keep its peak inside the window."""
    peak, inside = find_peak(average, times, target)
    shape = target.channel_weights @ average * window_mask(times, np.array([target.window]))[0]
    n_earlier = peak - inside[0]
    n_later = inside[-1] - peak
    return Part(
        coupling=average @ shape / (shape @ shape + 1e-30),
        shape=np.pad(shape, (n_later, n_earlier)),
        amplitudes=np.ones(n_trials),
        offsets=np.full(n_trials, n_later),
        limits=limits,
    )


def fit_coupling(data: Array, parts: list[Part], part: Part) -> Array:
    """Return a part's least-squares coupling (n_channels,), given all else (Eq. 16)."""
    n_channels, _, n_times = data.shape
    source = part.trials(n_times).ravel()
    products = data.reshape(n_channels, -1) @ source
    for other in parts:
        if other is not part:
            products -= other.coupling * (other.trials(n_times).ravel() @ source)
    return products / (source @ source + 1e-30)


def distinct(targets: list[Target], same_peak: Array) -> tuple[list[int], Array]:
    """Keep one of each group of ``targets`` that have one peak at one channel, and so one source.

    ``same_peak`` (n_targets, n_targets) masks the pairs whose peaks coincide. Returns the indices
    of the kept targets, and for each target the position among them of the one that stands for it.
    """
    # Measures of a peak come first, then earlier windows, so that the user's order changes nothing.
    preference = sorted(
        range(len(targets)), key=lambda i: (targets[i].amplitude != "peak", targets[i].window)
    )
    representatives = []
    for target, coincident in zip(targets, same_peak, strict=True):
        group = [
            i
            for i in preference
            if coincident[i] and np.array_equal(targets[i].channel_weights, target.channel_weights)
        ]
        representatives.append(group[0])
    kept, inverse = np.unique(np.array(representatives, int), return_inverse=True)
    return kept.tolist(), inverse


def fit_published(
    problem: Problem, max_iter: int, tol: float, limits: tuple[float, float]
) -> PublishedDecomposition:
    """Iterate Eqs. 19, 13, 12 and 16 until Q falls by less than ``tol`` of itself."""
    data = np.ascontiguousarray(problem.trials.data)
    times = problem.grid.times
    targets = problem.targets
    average = data.mean(axis=1)
    # Targets with one sign and one peak of the average share a part.
    samples = np.array([find_peak(average, times, target)[0] for target in targets])
    signs = np.array([target.sign for target in targets])
    is_same = (samples == samples[:, None]) & (signs == signs[:, None])
    chosen, places = distinct(targets, is_same)
    parts = [start_part(average, times, targets[i], data.shape[1], limits) for i in chosen]

    power = np.vdot(data, data)
    misfits = [1.0]
    for iteration in range(1, max_iter + 1):
        for part in parts:
            traces = isolate(data, parts, part)
            part.fit_trials(traces)
            part.fit_shape(traces)
            part.coupling = fit_coupling(data, parts, part)
        residuals = data - predict(parts, data)
        misfits.append(float(np.vdot(residuals, residuals) / power))
        is_falling = misfits[-2] - misfits[-1] > tol * (misfits[-1] + 1e-12)
        if iteration >= MIN_ITERATIONS and not is_falling:
            break
    return PublishedDecomposition(
        parts=parts,
        fingerprints=problem.trials.fingerprints,
        times=times,
        targets=targets,
        misfits=misfits,
        places=places.tolist(),
    )
