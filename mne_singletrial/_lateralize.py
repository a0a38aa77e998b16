"""Contralateral less ipsilateral channels."""

import re
from typing import Any

import mne
import numpy as np

from ._checks import Verbose, check_name, listing
from ._core import Array
from ._io.channels import channel_types, indices
from ._io.recording import load, read, view
from ._messages import reporting, warn

TEN_FIVE = re.compile(
    r"(?i)((?:EEG[ _-]?)?"
    r"(?:Fp|AFp|AFF|AF|FF[CT]|FCC|FTT|FC|FT|F|CCP|CPP|CP|C|TTP|TPP|TP|T|PPO|POO|PO|P|OI|O|I|N|A|M))"
    r"([1-9]|10)(h?(?:-ref)?)"
)
MIRRORED = (
    0.4  # of the distance to its nearest neighbour, by which a channel may miss the mirror image
)


def by_name(names: list[str]) -> list[tuple[str, str]]:
    """Pair odd and even 10-05 names. A layout that only numbers its channels has no such names."""
    parts = {name: match.groups() for name in names if (match := TEN_FIVE.fullmatch(name))}
    known = {(a.lower(), int(number), b.lower()): name for name, (a, number, b) in parts.items()}
    if any(re.fullmatch(r"(?i)[A-Z](1[1-9]|[2-9]\d)", name) for name in names):
        return []
    return [
        (name, known[a, n + 1, b])
        for (a, n, b), name in known.items()
        if n % 2 and (a, n + 1, b) in known
    ]


def by_position(info: mne.Info, names: list[str]) -> list[tuple[str, str]]:
    """Pair channels that are each other's nearest mirror image."""
    places = np.array([info["chs"][i]["loc"][:3] for i in indices(info.ch_names, names)]).reshape(
        -1, 3
    )
    placed = np.isfinite(places).all(axis=1) & places.any(axis=1)
    places, names = places[placed], np.array(names)[placed].tolist()
    if len(names) < 2:
        return []
    apart, mirrored = (
        np.linalg.norm(places[:, None] - places * [x, 1, 1], axis=2) for x in (1, -1)
    )
    best, near = mirrored.argmin(axis=1), MIRRORED * np.sort(apart, axis=1)[:, 1]
    return [
        (names[i], names[j])
        for i, j in enumerate(best)
        if best[j] == i and places[i, 0] < 0 < places[j, 0] and mirrored[i, j] < near[i]
    ]


def find_pairs(info: mne.Info, pairs: Any) -> list[tuple[str, str]]:
    """Give the left and right channel of each pair: the user's, or those that can be found."""
    if pairs is None:
        names = [
            n
            for n, kind in zip(info.ch_names, info.get_channel_types(), strict=True)
            if kind in ("eeg", "csd")
        ]
        pairs = by_name(names)
        taken = {name for pair in pairs for name in pair}
        # A standard name whose partner is missing must not take that partner's neighbour.
        free = {name for name in names if not (pairs and TEN_FIVE.fullmatch(name))} - taken
        pairs += [pair for pair in by_position(info, names) if set(pair) <= free]
        if not pairs:
            raise ValueError(
                "No EEG channels pair up by 10-05 names or by mirrored positions. Set a montage, "
                "or "
                "list them, as in pairs=[('PO7', 'PO8')]."
            )
    pairs = list(pairs.items() if isinstance(pairs, dict) else pairs)
    if not pairs or any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
        raise ValueError(f"pairs must be like [('PO7', 'PO8')], left then right, not {pairs!r}.")
    for pair in pairs:
        for name in pair:
            check_name(name, info.ch_names, "channel")
        if pair[0] == pair[1] or len(set(channel_types(info, pair))) > 1:
            raise ValueError(f"The pair {pair!r} must be two different channels of one type.")
    return list(dict.fromkeys(map(tuple, pairs)))


def sides(epochs: mne.BaseEpochs, left: Any, right: Any) -> Array:
    """Give 1 for trials of the left side, -1 for the right, and 0 for neither."""
    recording = read(epochs)
    masks = recording.matching(left, "left"), recording.matching(right, "right")
    if both := np.sum(masks[0] & masks[1]):
        raise ValueError(
            f"{both} trials are both left and right. Choose keys that exclude each other."
        )
    for key, mask in zip((left, right), masks, strict=True):
        if not mask.any():
            raise ValueError(
                f"No trial is {key!r}. With one side alone, a difference between the hemispheres "
                "would pass for a lateralised response. Check the key."
            )
    return 1.0 * masks[0] - masks[1]


@reporting
def lateralize(
    epochs: mne.BaseEpochs, left: Any, right: Any, *, pairs: Any = None, verbose: Verbose = None
) -> mne.BaseEpochs:
    """Give contralateral less ipsilateral trials, as for the N2pc and the LRP.

    Parameters
    ----------
    epochs : mne.Epochs
        The trials. They are not changed.
    left, right : str | list of str
        The trials whose stimulus or response is on that side, as ``epochs[...]`` takes them:
        event names or a metadata query. Trials of neither side are dropped, with a warning.
    pairs : list of tuple of str | None
        The left and the right channel of each pair. None pairs EEG channels by their 10-05 names,
        or else by their mirrored positions.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    lateralized : mne.Epochs
        One channel for each pair, named as in ``"PO7/PO8"`` and placed at its left channel, with
        the events and metadata of ``epochs``. A pair with a bad channel is marked bad. Midline and
        unpaired channels are left out.
    """
    epochs = load(epochs)
    pairs, signs = find_pairs(epochs.info, pairs), sides(epochs, left, right)
    lefts, rights = map(list, zip(*pairs, strict=True))
    if len(set(lefts)) < len(lefts):
        raise ValueError("A left channel is in two pairs. Give each one partner.")
    names, bads = [f"{a}/{b}" for a, b in pairs], set(epochs.info["bads"])
    paired = {*lefts, *rights}
    if alone := [n for n in epochs.ch_names if TEN_FIVE.fullmatch(n) and n not in paired]:
        mne.utils.logger.info(f"Leaving out channels without a partner: {listing(alone)}")
    out = epochs.copy().pick(lefts)
    view(out)[:] = signs[:, None, None] * (
        view(epochs)[:, indices(epochs.ch_names, rights)] - view(out)
    )
    out.info["projs"].clear()  # they were applied, and do not hold for differences
    out.rename_channels(dict(zip(lefts, names, strict=True)))
    out.info["bads"] = [name for name, pair in zip(names, pairs, strict=True) if bads & set(pair)]
    out.reject = out.flat = None
    if not signs.all():
        warn(f"Dropping {np.sum(signs == 0)} trials that are neither {left!r} nor {right!r}.")
        out.drop(signs == 0, reason="NO_SIDE")
    return out
