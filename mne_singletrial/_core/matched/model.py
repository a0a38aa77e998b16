"""A model of the peaks, joined with the matched filters of the contrasts and templates."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .. import Array
from ..bases import Grid
from ..problem import AdaptiveModel, Estimate, Target, Trials
from ..response.draws import window_times
from .filters import MatchedFilter


class Separating(AdaptiveModel, Protocol):
    """A model that separates its components."""

    def coupling(self, index: int) -> Array:
        """Return a target's value at each channel, at its peak in a typical trial."""

    def waveshape(self, index: int, times: Array) -> Array:
        """Return a target's time course in a typical trial, with a peak of 1."""


def other_peaks(
    model: Separating, waves: dict[int, Array], target: Target, grid: Grid
) -> Array | float:
    """Sum the separated ``waves`` that a template is read without: all but its own peak."""
    total: Array | float = 0.0
    if target.contrast:
        return total
    times = window_times(target.window, grid)
    for index, wave in waves.items():
        coupling = model.coupling(index)
        peaks_inside = 0 < model.waveshape(index, times).argmax() < len(times) - 1
        if not (peaks_inside and target.sign * target.channel_weights @ coupling > 0):
            total = total + np.multiply.outer(coupling, wave)
    return total


@dataclass(frozen=True)
class Filtered:
    """A model of the peaks, with a matched filter for each of the other targets."""

    model: Separating
    filters: dict[int, MatchedFilter]

    def coupling(self, index: int) -> Array:
        """Return a target's value at each channel, at its peak in a typical trial."""
        if index not in self.filters:
            return self.model.coupling(index)
        return self.filters[index].coupling

    def waveshape(self, index: int, times: Array) -> Array:
        """Return a target's time course in a typical trial, with a peak of 1."""
        if index not in self.filters:
            return self.model.waveshape(index, times)
        matched = self.filters[index]
        weights = matched.readout.target.channel_weights
        waveshape = matched.bank.inner.fft.at(matched.spectra @ weights, times)
        return waveshape / (weights @ matched.coupling + 1e-300)

    def predict(self, design: Array, delays: Array) -> Array:
        """Return the mean response; see `AdaptiveModel`."""
        return self.model.predict(design, delays)

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate the peaks, then make up what the estimate lacks of each other target."""
        estimate = self.model.estimate(trials)
        peaks = dict(estimate.waves)
        windows = {index: matched.readout.target.window for index, matched in self.filters.items()}
        for index in sorted(windows, key=lambda index: windows[index]):
            matched = self.filters[index]
            others = other_peaks(
                self.model, peaks, matched.readout.target, matched.bank.inner.fft.grid
            )
            matched.read(trials, others, estimate, index)
        return estimate
