"""Where adaptive dVCA's sources start. A free waveshape from the raw average would wander."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..bases import gaussians
from ..problem import Problem
from ..response.average import clear_peaks
from ..subspace.evidence import Detector
from .adaptive import N_LATENCIES
from .state import Source
from .waveshape import Waveshape


@dataclass
class Start:
    """A peak that one channel's average shows. All values are in seconds."""

    centre: float
    width: float
    window: tuple[float, float]
    reach: float = (
        0.0  # the distance to a second peak that may be the same source, later or earlier
    )

    @property
    def inside(self) -> bool:
        """Whether the peak is in its window."""
        return self.window[0] <= self.centre <= self.window[1]


def find_starts(problem: Problem, detectors: list[Detector]) -> list[Start]:
    """Give a start for each target, then for each clear peak that is no target's.

    The variation of such neighbours would otherwise be taken for that of the targets.
    """
    times = problem.grid.times
    starts = [
        Start(d.centre, d.width, t.window) for d, t in zip(detectors, problem.targets, strict=True)
    ]
    placed = [start for start in starts if start.inside]
    for start in starts:
        # A target that is only a shoulder on another's peak must not start on that peak.
        if not start.inside and any(abs(start.centre - s.centre) < s.width for s in placed):
            start.centre, start.width = sum(start.window) / 2, np.ptp(start.window) / 6
    neighbours = []
    for peak in clear_peaks(problem.trials.data, times):
        if any(abs(peak.time - start.centre) < 1.5 * start.width for start in starts):
            continue
        for start, target, detector in zip(starts, problem.targets, detectors, strict=True):
            here, there = np.interp([start.centre, peak.time], times, target.sign * detector.mean)
            if start.window[0] < peak.time < start.window[1] and there > 0.6 * abs(here):
                start.reach = abs(peak.time - start.centre)
                break
        else:
            neighbours.append(Start(peak.time, peak.width, peak.window))
    return starts + neighbours


def start_sources(
    average: Array, precision: Array, times: Array, starts: list[Start]
) -> list[Source]:
    """Move each start, in turn, to the bump that best fits the whitened average."""
    fitted, couplings = np.ones((len(starts), 2)), np.zeros((len(starts), len(average)))
    for index, start in 3 * list(enumerate(starts)):
        couplings[index] = 0
        left = average - couplings.T @ gaussians(times, *fitted.T)
        widths = np.maximum(start.width * np.geomspace(0.3, 1.5, 7), 0.8 * (times[1] - times[0]))
        # Short moves, so that no neighbour draws a source off its own peak.
        moves = min(start.width / 2, np.ptp(start.window) / 8) * np.linspace(-1, 1, 7)
        candidates = np.reshape(np.meshgrid(start.centre + moves, widths), (2, -1))
        waves = gaussians(times, *candidates)
        filters = waves @ precision
        score, energy = (filters @ left[..., None])[..., 0], np.vecdot(filters, waves)
        best = (score**2 / energy).sum(axis=0).argmax()
        fitted[index], couplings[index] = candidates[:, best], (score / energy)[:, best]
    sources = []
    for (centre, width), start, coupling in zip(fitted, starts, couplings, strict=True):
        low, high = start.window
        margin = width + (high - low) / 5  # so that a latency can be seen to leave the window
        latencies = np.linspace(min(low, centre) - margin, max(high, centre) + margin, N_LATENCIES)
        jitter = max(width / 2, start.reach)
        sources.append(Source(Waveshape.bump(width), latencies, centre, jitter, coupling))
    return sources
