"""Channels: picks, types and units."""

from typing import Any

import mne
import numpy as np

from .._checks import check_name, listing
from .._core import Array

MAX_CHANNELS = 2048  # their covariance is dense, and its cost is cubic
TYPE_GROUPS = "meg", "fnirs", "eyetrack", "data", "all"  # what MNE takes beside single types
SMALL = 1e-5  # an amplitude below this would keep under five digits in MNE's saved metadata
PREFIXES = "mµnpfazy"  # of units, each a thousandth of the last


def check_picks(info: mne.Info, picks: Any) -> None:
    """Refuse any text in ``picks`` that names neither a channel nor a type."""
    types = {*info.get_channel_types(), *TYPE_GROUPS}
    types.update(mne.io.get_channel_type_constants(include_defaults=True))
    for pick in picks if isinstance(picks, list | tuple) else [picks]:
        if isinstance(pick, str) and pick not in types:
            check_name(pick, info.ch_names, "channel or channel type")


def pick_names(info: mne.Info, picks: Any) -> list[str]:
    """Return the names that ``picks`` stands for in MNE. None means the good data channels."""
    check_picks(info, picks)
    kinds = info.get_channel_types()
    kind_of = dict(zip(info.ch_names, kinds, strict=True))
    # MNE resolves picks publicly only on an object with data.
    dummy = mne.EvokedArray(np.zeros((len(kinds), 1)), mne.create_info(info.ch_names, 1.0, kinds))
    dummy.info["bads"] = list(info["bads"])
    try:
        picked = set(dummy.pick("data" if picks is None else picks, exclude="bads").ch_names)
    except (ValueError, IndexError) as error:
        good_kinds = [kind_of[name] for name in info.ch_names if name not in info["bads"]]
        if picks is None and good_kinds:
            raise ValueError(
                "The Epochs have no good data channel. Set the channel types, or pass "
                f"picks={good_kinds[0]!r}."
            ) from error
        raise ValueError(
            f"picks={picks!r} gives no good channel of these Epochs, whose types are "
            f"{listing(dict.fromkeys(kinds))}. Pass channel names, types or indices, but no mix."
        ) from error
    names = [name for name in info.ch_names if name in picked and kind_of[name] != "ref_meg"]
    if len(names) > MAX_CHANNELS:
        raise ValueError(
            f"{len(names)} channels are above the limit of {MAX_CHANNELS}, since their covariance "
            "is dense. Choose fewer with `picks`, or reduce them to components or regions first."
        )
    return names


def indices(ch_names: list[str], names: Any) -> list[int]:
    """Return the position of each of ``names``."""
    position = {name: index for index, name in enumerate(ch_names)}
    return [position[name] for name in names]


def channel_types(info: mne.Info, names: Any) -> Array:
    """Return the type of each named channel."""
    return np.array(info.get_channel_types())[indices(info.ch_names, names)]


def display_unit(kind: str) -> tuple[str, float]:
    """Return MNE's display unit of a channel type, and the factor from SI to it."""
    defaults = mne.defaults.DEFAULTS
    return defaults["units"].get(kind, "AU"), defaults["scalings"].get(kind, 1.0)


def channel_unit(info: mne.Info, names: list[str]) -> tuple[str, float]:
    """Return the `display_unit` of the named channels, which are of one type."""
    return display_unit(channel_types(info, names)[0])


def measure_unit(info: mne.Info, names: list[str], size: float) -> tuple[str, float]:
    """Return the `channel_unit` for amplitudes of about ``size``, in SI units.

    MNE saves metadata with ten decimals, so a type without a scale of its own may get a prefix.
    """
    unit, factor = channel_unit(info, names)
    if factor != 1 or not 0 < size < SMALL:
        return unit, factor
    thousands = min(int(-np.log10(size) / 3 + 0.5), len(PREFIXES))
    return PREFIXES[thousands - 1] + unit, 1e3**thousands
