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
    Intruder,
    LargeResponse,
    Screen,
    find_intruder,
    find_large_response,
    fit_screen,
)
from .._io.channels import channel_types, indices
from .._io.components import Component, channels, window
from .._io.recording import Recording
from .._messages import warn

Place = tuple[Array, list[int]]  # the mask of a component's window, and its channels

# How much of their range the median of outlying trials must keep for them to be a response.
LOCKED_NAMED = 0.3  # at a component's channel
LOCKED_ANYWHERE = 0.75  # at any channel, where blinks, which are less punctual, show too


@dataclass(frozen=True)
class Survey:
    """The range of each trial at each channel, which shows what cannot be used."""

    ch_names: list[str]
    kinds: Array  # (n_channels,)
    ranges: Array  # (n_trials, n_channels); NaN where a sample is not finite

    @classmethod
    def of(cls, recording: Recording, names: list[str], times: slice = slice(None)) -> Survey:
        """Survey the named channels of a recording."""
        data, picks = recording.data[..., times], indices(recording.ch_names, names)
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
                scales[self.kinds == kind] = np.median(ranges[ranges > 0]) / 5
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
        """Name the trials that are missing."""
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
    intruders: list[Intruder]

    @classmethod
    def fit(cls, recording: Recording, survey: Survey, components: list[Component]) -> Screening:
        """Learn the usual ranges, and the exceptions to them, both ways."""
        screen = fit_screen(survey.ranges[survey.present])
        places = [
            (
                window(c, recording),
                [survey.ch_names.index(n) for n in channels(c) if n in survey.ch_names],
            )
            for c in components
        ]
        screening = cls(screen, large_responses(recording, survey, screen, places), [])
        if not places or not all(named for _, named in places):
            return screening
        found = intruder(recording, survey, screening.clean(recording, survey), places)
        return replace(screening, intruders=[found] if found else [])

    def clean(self, recording: Recording, survey: Survey) -> Array:
        """Mask the trials that are present and free of artefacts."""
        clean = self.screen.clean(survey.ranges)
        for response in self.responses:
            traces = recording.traces([survey.ch_names[response.channel]])
            clean |= response.explains(traces, survey.ranges, self.screen)
        for wave in self.intruders:
            clean &= wave.heights(recording.traces([survey.ch_names[wave.channel]])) <= wave.limit
        return clean & survey.present


def large_responses(
    recording: Recording, survey: Survey, screen: Screen, places: list[Place]
) -> list[LargeResponse]:
    """Look at each component's channels, or else at the loudest, for what makes trials outlying."""
    ranges, responses = survey.ranges[survey.present], []
    if (outlying := ~screen.clean(ranges)).sum() < 3:
        return []
    loudest = int(np.median(ranges[outlying] / screen.usual, axis=0).argmax())
    for inside, named in places or [(recording.times > 0, [])]:
        for channel in (named or [loudest]) * bool(inside.any()):
            traces = recording.traces([survey.ch_names[channel]])[survey.present]
            locked = LOCKED_NAMED if named else LOCKED_ANYWHERE
            responses.append(find_large_response(channel, inside, traces, ranges, screen, locked))
    return [response for response in responses if response]


def intruder(
    recording: Recording, survey: Survey, clean: Array, places: list[Place]
) -> Intruder | None:
    """Look for a wave in the windows that is far larger elsewhere than at their channels."""
    if clean.sum() < 10:
        return None
    quiet, loud = np.quantile(survey.ranges[clean], [0.2, 0.9], axis=0) / survey.scales
    channel, inside = int((loud - quiet).argmax()), np.any([inside for inside, _ in places], axis=0)
    if loud[channel] < 1.5 * quiet[channel]:  # no room for two groups
        return None
    name, named = survey.ch_names[channel], [index for _, named in places for index in named]
    traces = recording.traces([name])[clean]
    if not (wave := find_intruder(channel, inside, traces, recording.info["sfreq"])):
        return None
    held = wave.heights(traces) > wave.limit
    waves = [
        recording.traces([survey.ch_names[i]])[clean] / survey.scales[i] for i in (channel, *named)
    ]
    own, *others = (x[held].mean(axis=0) - x[~held].mean(axis=0) for x in waves)
    own -= own.mean()
    if abs(others @ own).max() > DOMINANT * own @ own or held.mean() > 0.75:
        return None
    warn(
        f"{held.sum()} trials hold a large wave at {name} that reaches into a component's window, "
        "as blinks do. They are flagged as artifact. Remove it first, with ICA or a projector, to "
        "keep them; if it is a response, give it a component."
    )
    return wave
