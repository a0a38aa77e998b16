"""Which trials and channels can be used."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._checks import listing
from .._core import Array
from .._core.noise.artifacts import FLAT
from .._messages import warn
from .channels import channel_types, indices
from .recording import Recording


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

    @property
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
