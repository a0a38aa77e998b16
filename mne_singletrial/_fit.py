"""A fitted method, and what it makes of Epochs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import mne
import numpy as np
import pandas as pd

from ._adapter import Frame, Survey, channel_unit
from ._components import Component
from ._core import Array
from ._core.noise import mix
from ._core.problem import Estimate, Model, Peak, Trials
from ._measures import find_peaks, join, tabulate, unmeasured, with_errors
from ._setup import Setup


@dataclass(frozen=True)
class Result:
    """Estimates of some trials."""

    trials: Trials  # as read, on the grid of `estimate`
    estimate: Estimate
    peaks: dict[str, Peak]
    table: pd.DataFrame


@dataclass(frozen=True)
class Fit:
    """The adaptive model, which gives every posterior, and the model that gives the estimates.

    The two are the same unless the variant is the published one.
    """

    setup: Setup
    adaptive: Model
    frame: Frame
    model: Model
    given_noise: dict[str, Array]  # at each component's channel, before any refinement

    def scale(self, name: str) -> float:
        """Give the factor from a component's values in the model to SI units."""
        return float(self.setup.targets[name].row @ self.frame.scales)

    def display_factor(self, name: str) -> float:
        """Give the factor from a component's values in the model to its display unit."""
        return self.scale(name) * channel_unit(self.setup.info, self.channels(name))[1]

    def channels(self, name: str) -> list[str]:
        """Give the fitted channels of a component."""
        return [self.frame.ch_names[i] for i in np.flatnonzero(self.setup.targets[name].row)]

    def run(self, epochs: mne.BaseEpochs, survey: Survey, trials: Trials) -> Result:
        """Replace loaded Epochs, read as ``trials``, by their estimates, and measure them."""
        setup = self.setup
        estimate = self.adaptive.estimate(trials)
        peaks = dict(zip(setup.targets, estimate.peaks, strict=True))
        if self.model is not self.adaptive:
            trials = self.frame.read(epochs, survey, trials.positions)
            estimate = self.model.estimate(trials)
        elif self.frame.baseline.any():
            estimate = replace(estimate, data=estimate.data @ self.frame.rebase)
        elif trials.clean.any():  # the model ignores offsets, so the data's own level stands
            level = (trials.data - estimate.data)[:, trials.clean].mean(axis=(1, 2))
            estimate = replace(estimate, data=estimate.data + level[:, None, None])
        if len(setup.span) < len(trials.data):
            # Estimates made channel by channel leave the space of a reference, ICA or SSP.
            estimate = replace(estimate, data=mix(setup.span.T @ setup.span, estimate.data))
        self.frame.write(epochs, estimate.data)
        if not estimate.points and not self.frame.baseline.any():
            peaks = {name: self._raised(name, peak, estimate.data) for name, peak in peaks.items()}
        points = dict(zip(setup.targets, estimate.points, strict=False))
        tables = [
            self._measure(epochs, c, peaks[c.name], points.get(c.name), survey, trials)
            if c.name in peaks
            else unmeasured(epochs, c)
            for c in setup.components
        ]
        return Result(trials, estimate, peaks, join(tables, len(epochs)))

    def _raised(self, name: str, peak: Peak, data: Array) -> Peak:
        """Bring a posterior, which knows no offset, to the level of the estimates."""
        level = (self.setup.targets[name].row @ data.mean(axis=(1, 2))) - peak.trace.mean.mean()
        amplitude, trace = (replace(x, mean=x.mean + level) for x in (peak.amplitude, peak.trace))
        return replace(peak, amplitude=amplitude, trace=trace)

    def _measure(
        self,
        epochs: mne.BaseEpochs,
        component: Component,
        peak: Peak,
        point: tuple[Array, Array] | None,
        survey: Survey,
        trials: Trials,
    ) -> pd.DataFrame:
        name, scale = component.name, self.scale(component.name)
        if point is None:
            latency, amplitude = find_peaks(epochs, component, self.channels(name))
        else:
            latency, amplitude = point[0], scale * point[1]
        missing = ~trials.present | ~survey.alive[:, self.setup.targets[name].row > 0].any(axis=1)
        weak = (peak.p > self.setup.levels[name]) | (peak.log_odds < 0)
        component = replace(component, ch_name=self.channels(name))
        return tabulate(
            epochs,
            component,
            with_errors(latency, amplitude, peak, scale),
            missing,
            ~trials.clean,
            weak,
        )
