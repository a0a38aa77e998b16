"""Which trials and channels can be used."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._checks import listing
from .._core import Array
from .._core.noise.artifacts import (
    DOMINANT,
    FLAT,
    GROUP_QUANTILES,
    MIN_RESPONSES,
    FrequentArtifact,
    LargeResponse,
    Screen,
    find_frequent_artifact,
    find_large_response,
    fit_screen,
)
from .._io.channels import channel_types, indices
from .._io.components import Component, channels, window
from .._io.recording import Recording
from .._messages import warn

RANGE_IN_SDS = 5  # about the range of a trial of background

# How much of their range the median of outlying trials must keep for them to be a response.
LOCKED_NAMED = 0.3  # at a component's channel
LOCKED_ANYWHERE = 0.75  # at any channel, where blinks, which are less punctual, show too

# What a large wave in a component's window needs, to be taken for an artefact.
MIN_TRIALS = 5  # the fewest usable trials that any fit, or any locked component, takes
MIN_IN_RANGE = 10  # trials that are clean by their range, which a search for artefacts needs
GROUP_RATIO = 1.5  # of the ranges of loud and quiet trials: less leaves no room for two groups
MAX_SHARE = 0.75  # of the trials that hold it; above, it is part of the response


@dataclass(frozen=True)
class Place:
    """Where a component is measured."""

    inside: Array  # (n_times,), masks its window
    channels: list[int]  # in the survey; none if they are still to be chosen


@dataclass(frozen=True)
class Survey:
    """The range of each trial at each channel, which shows what cannot be used."""

    ch_names: list[str]
    kinds: Array  # (n_channels,), their types
    ranges: Array  # (n_trials, n_channels); NaN where a sample is not finite

    @classmethod
    def of(cls, recording: Recording, names: list[str], times: slice = slice(None)) -> Survey:
        """Survey the named channels of a recording."""
        data = recording.data[..., times]
        picks = indices(recording.ch_names, names)
        with np.errstate(invalid="ignore"):
            ranges = np.stack([np.ptp(data[:, pick], axis=-1) for pick in picks], axis=1)
        return cls(
            names,
            channel_types(recording.info, names),
            np.where(np.isfinite(ranges), ranges, np.nan),
        )

    @cached_property
    def scales(self) -> Array:
        """The usual size of each channel's type, in SI units."""
        scales = np.ones(len(self.kinds))
        for kind in set(self.kinds):
            ranges = self.ranges[:, self.kinds == kind]
            if (ranges > 0).any():
                scales[self.kinds == kind] = np.median(ranges[ranges > 0]) / RANGE_IN_SDS
        return scales

    @property
    def alive(self) -> Array:
        """Where the data is finite and not flat, shape (n_trials, n_channels)."""
        return self.ranges > FLAT * self.scales

    @property
    def present(self) -> Array:
        """The trials that are finite everywhere and not flat everywhere."""
        return ~np.isnan(self.ranges).any(axis=1) & (self.alive.sum(axis=1) > 0)

    def usable(self) -> Survey:
        """Leave out channels that are flat or not finite in most trials."""
        counts = self.alive.sum(axis=0)
        keep = counts > counts.max() / 2
        if not keep.any():
            raise ValueError("Every picked channel is flat or NaN. Check the Epochs, and `picks`.")
        names = np.array(self.ch_names)
        if not keep.all():
            warn(
                "Channels that are flat or NaN in most trials are left out: "
                f"{listing(names[~keep])}. Add them to info['bads']."
            )
        return replace(
            self, ch_names=names[keep].tolist(), kinds=self.kinds[keep], ranges=self.ranges[:, keep]
        )

    def report(self) -> None:
        """Warn of the trials that are missing, and say why they are."""
        broken = np.isnan(self.ranges)
        flat = ~self.present & ~broken.any(axis=1)
        if broken.any():
            warn(
                f"NaN or inf in trial {listing(np.flatnonzero(broken.any(axis=1)))} (channel "
                f"{listing(np.array(self.ch_names)[broken.any(axis=0)])}): treated as missing."
            )
        if flat.any():
            warn(f"Trial {listing(np.flatnonzero(flat))} is flat: treated as missing.")


@dataclass(frozen=True)
class Screening:
    """Tells clean trials from those with artefacts."""

    screen: Screen
    responses: list[LargeResponse]
    frequent_artifacts: list[FrequentArtifact]

    @classmethod
    def fit(cls, recording: Recording, survey: Survey, components: list[Component]) -> Screening:
        """Learn the usual ranges, the responses beyond them, and the artefacts within them."""
        screen = fit_screen(survey.ranges[survey.present])
        places = []
        for component in components:
            names = [name for name in channels(component) if name in survey.ch_names]
            places.append(Place(window(component, recording), indices(survey.ch_names, names)))
        screening = cls(screen, large_responses(recording, survey, screen, places), [])
        if not places or not all(place.channels for place in places):
            return screening
        wave = frequent_artifact(recording, survey, screening.clean(recording, survey), places)
        return replace(screening, frequent_artifacts=[wave] if wave else [])

    def clean(self, recording: Recording, survey: Survey) -> Array:
        """Mask the trials that are present and free of artefacts."""
        clean = self.screen.clean(survey.ranges)
        for response in self.responses:
            traces = recording.traces([survey.ch_names[response.channel]])
            clean |= response.explains(traces, survey.ranges, self.screen)
        for wave in self.frequent_artifacts:
            traces = recording.traces([survey.ch_names[wave.channel]])
            clean &= wave.heights(traces) <= wave.limit
        return clean & survey.present


def large_responses(
    recording: Recording, survey: Survey, screen: Screen, places: list[Place]
) -> list[LargeResponse]:
    """Find the responses that make trials outlying.

    They are looked for at each component's channels or, if it has none, at the loudest channel.
    """
    ranges = survey.ranges[survey.present]
    outlying = ~screen.clean(ranges)
    if outlying.sum() < MIN_RESPONSES:
        return []
    loudest = int(np.median(ranges[outlying] / screen.usual, axis=0).argmax())
    responses = []
    for place in places or [Place(recording.times > 0, [])]:
        if not place.inside.any():
            continue
        locked = LOCKED_NAMED if place.channels else LOCKED_ANYWHERE
        for channel in place.channels or [loudest]:
            traces = recording.traces([survey.ch_names[channel]])[survey.present]
            response = find_large_response(channel, place.inside, traces, ranges, screen, locked)
            if response:
                responses.append(response)
    return responses


def frequent_artifact(
    recording: Recording, survey: Survey, clean: Array, places: list[Place]
) -> FrequentArtifact | None:
    """Look for a wave in the windows that is far larger elsewhere than at their channels."""
    if clean.sum() < MIN_IN_RANGE:
        return None
    quiet, loud = np.quantile(survey.ranges[clean], GROUP_QUANTILES, axis=0) / survey.scales
    channel = int((loud - quiet).argmax())
    if loud[channel] < GROUP_RATIO * quiet[channel]:
        return None
    name = survey.ch_names[channel]
    traces = recording.traces([name])[clean]
    inside = np.any([place.inside for place in places], axis=0)
    wave = find_frequent_artifact(channel, inside, traces, recording.info["sfreq"])
    if wave is None:
        return None
    has_wave = wave.heights(traces) > wave.limit

    def difference(index: int) -> Array:
        """Return what the trials with the wave have more than the others, at one channel."""
        scaled = recording.traces([survey.ch_names[index]])[clean] / survey.scales[index]
        return scaled[has_wave].mean(axis=0) - scaled[~has_wave].mean(axis=0)

    # A wave that is nearly as large at a component's channel may be that component.
    shape = difference(channel)
    shape -= shape.mean()
    at_components = np.array([difference(index) for place in places for index in place.channels])
    if abs(at_components @ shape).max() > DOMINANT * shape @ shape or has_wave.mean() > MAX_SHARE:
        return None
    warn(
        f"{has_wave.sum()} trials hold a large wave at {name} that reaches into a component's "
        "window, as blinks do. They are flagged as artifact. Remove it first, with ICA or a "
        "projector, to keep them; if it is a response, give it a component."
    )
    return wave
