"""dVCA as published (Knuth et al.): least squares, free waveshapes, whole-sample shifts."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .. import Array
from ..bases import window_mask
from ..noise.background import mix
from ..problem import Estimate, Problem, Target, Trials
from ..response.measures import measure
from ..response.peaks import maximum
from .naming import distinct


@dataclass
class Part:
    """One component, with its amplitude and shift in each trial."""

    coupling: Array  # (n_channels,), C_n
    shape: Array  # (n_times + n_shifts - 1,), s_n, padded so that nothing wraps around
    amplitudes: Array  # (n_trials,), alpha_n
    offsets: Array  # (n_trials,), where each trial starts in `shape`; falls as tau_n grows
    limits: tuple[float, float]  # the cutoffs of the amplitudes' uniform prior

    def trials(self, n_times: int) -> Array:
        """Give the scaled and shifted waveshapes, shape (n_trials, n_times)."""
        return self.amplitudes[:, None] * sliding_window_view(self.shape, n_times)[self.offsets]

    def fit_trials(self, traces: Array) -> None:
        """Update the shifts (Eq. 19), then the amplitudes (Eq. 13).

        The energy term is constant, as in the paper, unless the epoch cuts the wave off.
        """
        waves = sliding_window_view(self.shape, traces.shape[1])
        score, energy = traces @ waves.T, np.vecdot(waves, waves) + 1e-30
        self.offsets = (
            self.amplitudes[:, None] * (2 * score - self.amplitudes[:, None] * energy)
        ).argmax(axis=1)
        best = score[np.arange(len(score)), self.offsets] / energy[self.offsets]
        self.amplitudes = np.clip(best, *self.limits)

    def fit_shape(self, traces: Array) -> None:
        """Update the waveshape (Eq. 12), with the mean amplitude brought to 1."""
        self.amplitudes = self.amplitudes / (self.amplitudes.mean() or 1.0)
        index = (self.offsets[:, None] + np.arange(traces.shape[1])).ravel()
        total = np.bincount(index, (self.amplitudes[:, None] * traces).ravel(), len(self.shape))
        count = np.bincount(index, np.repeat(self.amplitudes**2, traces.shape[1]), len(self.shape))
        self.shape = total / (count + 1e-30)


def isolate(data: Array, parts: list[Part], part: Part) -> Array:
    """Project the trials, less the other parts, on one part's coupling."""
    traces = mix(part.coupling, data)
    for other in parts:
        if other is not part:
            traces -= part.coupling @ other.coupling * other.trials(data.shape[-1])
    return traces / (part.coupling @ part.coupling + 1e-30)


def predict(parts: list[Part], like: Array) -> Array:
    """Sum the parts at each channel (Eq. 1)."""
    total = np.zeros_like(like)
    for part in parts:
        total += part.coupling[:, None, None] * part.trials(like.shape[-1])
    return total


@dataclass(frozen=True)
class PublishedDecomposition:
    """A fitted model, with one part for each named peak."""

    parts: list[Part]
    keys: Array  # of the fitted trials
    times: Array
    targets: list[Target]
    misfits: list[float]  # Q at the start and after each iteration, relative to the data's power
    places: dict[int, int]  # each target's part; if it is not listed, that of its own index

    @property
    def convergence(self) -> list[float]:
        """Each iteration's fall in Q, relative to Q."""
        return list(-np.diff(self.misfits) / (np.array(self.misfits[1:]) + 1e-12))

    def _part(self, index: int, parts: list[Part] | None = None) -> Part:
        return (parts or self.parts)[self.places.get(index, index)]

    def _oriented(self, index: int) -> tuple[Array, Array, tuple[Array, Array]]:
        """Give times, signed waveshape and its (time, height) peak, at mean latency 0."""
        part, target = self._part(index), self.targets[index]
        step = self.times[1] - self.times[0]
        times = self.times[0] + step * (np.arange(len(part.shape)) - part.offsets.mean())
        shape = part.shape * target.sign * (np.sign(target.row @ part.coupling) or 1.0)
        inside = abs(times - np.mean(target.window)) <= np.ptp(target.window) / 2 + step
        return times, shape, maximum(shape[inside], times[inside])

    def waveshape(self, index: int, times: Array) -> Array:
        """Give a part's time course in a typical trial, with a peak of 1."""
        own, shape, (_, height) = self._oriented(index)
        return np.interp(times, own, shape / (height or 1.0))

    def coupling(self, index: int) -> Array:
        """Give a part's value at each channel, at its peak in a typical trial."""
        part, target = self._part(index), self.targets[index]
        sign = target.sign * (np.sign(target.row @ part.coupling) or 1.0)
        return sign * part.coupling * self._oriented(index)[2][1]

    def infer(self, trials: Trials) -> list[Part]:
        """Give the parts with the amplitudes and shifts of these trials."""
        seen = trials.find(self.keys)
        typical = [
            replace(
                p,
                amplitudes=np.ones(len(seen)),
                offsets=np.full(len(seen), round(p.offsets.mean())),
            )
            for p in self.parts
        ]
        if (seen < 0).any():
            for part in 10 * typical:
                part.fit_trials(isolate(trials.data, typical, part))
        return [
            replace(
                new,
                amplitudes=np.where(seen < 0, new.amplitudes, old.amplitudes[seen]),
                offsets=np.where(seen < 0, new.offsets, old.offsets[seen]),
            )
            for new, old in zip(typical, self.parts, strict=True)
        ]

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate the trials, and each target's latency and amplitude."""
        estimate = Estimate(predict(parts := self.infer(trials), trials.data))
        for index, target in enumerate(self.targets):
            part = self._part(index, parts)
            step, typical = self.times[1] - self.times[0], self.coupling(index)
            delays = (self._part(index).offsets.mean() - part.offsets) * step
            latency = self._oriented(index)[2][0] + delays
            # A shift that is held at its bound has not found a peak.
            latency[part.offsets == 0] = target.window[1]
            latency[part.offsets == len(part.shape) - len(self.times)] = target.window[0]
            wave = part.trials(len(self.times)) * (part.coupling @ typical)
            wave /= typical @ typical + 1e-30
            inside = abs(self.times - np.mean(target.window)) <= (np.ptp(target.window) + step) / 2
            whole = target.amplitude != "peak"
            trace = mix(target.row, estimate.data) if whole else wave * (target.row @ typical)
            other = measure(trace[:, inside], self.times[inside], target)
            estimate.waves[index] = wave
            estimate.points[index] = (
                np.clip(latency, *target.window) if target.latency == "peak" else other[0],
                other[1] if whole else part.amplitudes * (target.row @ typical),
            )
        return estimate


def find_peak(average: Array, times: Array, target: Target) -> tuple[int, Array]:
    """Give the sample of a target's peak in the average, and those of its window."""
    reach = (np.ptp(target.window) + times[1] - times[0]) / 2
    inside = np.flatnonzero(abs(times - np.mean(target.window)) <= reach)
    return inside[(target.sign * target.row @ average[:, inside]).argmax()], inside


def start_part(
    average: Array, times: Array, target: Target, n_trials: int, limits: tuple[float, float]
) -> Part:
    """Start from the average's local shape. Shifts keep its peak inside the window."""
    peak, inside = find_peak(average, times, target)
    shape = target.row @ average * window_mask(times, np.array([target.window]))[0]
    n_earlier, n_later = peak - inside[0], inside[-1] - peak
    coupling = average @ shape / (shape @ shape + 1e-30)
    return Part(
        coupling,
        np.pad(shape, (n_later, n_earlier)),
        np.ones(n_trials),
        np.full(n_trials, n_later),
        limits,
    )


def fit_published(
    problem: Problem, max_iter: int, tol: float, limits: tuple[float, float]
) -> PublishedDecomposition:
    """Iterate Eqs. 19, 13, 12 and 16 until Q falls by less than ``tol`` of itself."""
    data, times = problem.trials.data, problem.grid.times
    average, targets = data.mean(axis=1), problem.targets
    peaks = np.array([t.sign * (1 + find_peak(average, times, t)[0]) for t in targets])
    chosen, places = distinct(targets, peaks == peaks[:, None])
    parts = [start_part(average, times, targets[i], data.shape[1], limits) for i in chosen]
    flat = data.reshape(len(data), -1)
    power = np.vdot(flat, flat)
    misfits = [1.0]
    while len(misfits) <= max_iter and (
        len(misfits) < 3 or misfits[-2] - misfits[-1] > tol * (misfits[-1] + 1e-12)
    ):
        for index, part in enumerate(parts):
            traces = isolate(data, parts, part)
            part.fit_trials(traces)
            part.fit_shape(traces)
            sources = np.array([p.trials(len(times)).ravel() for p in parts])
            overlaps = sources @ sources[index]
            others = sum(
                p.coupling * x for p, x in zip(parts, overlaps, strict=True) if p is not part
            )
            part.coupling = (flat @ sources[index] - others) / (overlaps[index] + 1e-30)
        residual = data - predict(parts, data)
        misfits.append(float(np.vdot(residual, residual) / power))
    return PublishedDecomposition(
        parts, problem.trials.keys, times, targets, misfits, dict(enumerate(places.tolist()))
    )
