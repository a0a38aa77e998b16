"""Contralateral less ipsilateral channels."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np
from scipy.spatial.distance import cdist

from ._checks import Verbose, check_name, listing
from ._core import Array
from ._io.channels import channel_types, indices
from ._io.recording import load, read, view
from ._messages import reporting, warn

TEN_FIVE = re.compile(
    r"(?i)((?:EEG[ _-]?)?"
    r"(?:Fp|AFp|AFF|AF|FF[CT]|FCC|FTT|FC|FT|F|CCP|CPP|CP|C|TTP|TPP|TP|T|PPO|POO|PO|P|OI|O"
    r"|[INAM](?=[12])))"
    r"(10|[1-9])(h?(?:-ref)?)"
)
NUMBERED = re.compile(r"(?i)[A-Z](1[1-9]|[2-9]\d)")  # no 10-05 name counts beyond 10
# How far a channel may lie from its partner's mirror image, as a share of a distance.
NEIGHBOUR_SHARE = 0.4  # of that to its nearest neighbour, which could otherwise be the partner
POSITION_SHARE = 0.25  # of the head's radius, about 2.5 cm, when only positions make the pair
NAME_SHARE = 0.4  # of that radius when the names agree, which allows for a cap that sat askew
MIDLINE_SHARE = 0.05  # of that radius, within which a channel has no side

Pair = tuple[str, str]  # the left channel, then the right


@dataclass(frozen=True)
class Positions:
    """Where channels are. The first axis points to the right."""

    places: dict[str, Array]  # (3,) for each channel whose position is known

    @classmethod
    def of(cls, info: mne.Info, names: list[str]) -> "Positions":
        """Read the positions of some channels."""
        places = {x["ch_name"]: x["loc"][:3] for x in info["chs"] if x["ch_name"] in names}
        return cls({name: x for name, x in places.items() if np.isfinite(x).all() and x.any()})

    @cached_property
    def radius(self) -> float:
        """The usual distance of a channel from the centre."""
        return float(np.median(np.linalg.norm(list(self.places.values()), axis=1)))

    def knows(self, pair: Pair) -> bool:
        """Tell whether both channels have a position."""
        return all(name in self.places for name in pair)

    def mirrors(self, pair: Pair, share: float) -> bool:
        """Tell whether two channels are left and right, and mirrored to a share of the radius."""
        left, right = (self.places[name] for name in pair)
        miss = np.linalg.norm(left * [-1, 1, 1] - right)
        return bool(left[0] < 0 < right[0] and miss < share * self.radius)

    def is_lateral(self, name: str) -> bool:
        """Tell whether a channel is known to lie off the midline."""
        return name in self.places and abs(self.places[name][0]) > MIDLINE_SHARE * self.radius

    def pairs(self) -> list[Pair]:
        """Pair channels that are each other's nearest mirror image."""
        names = list(self.places)
        if len(names) < 2:
            return []
        places = np.array(list(self.places.values()))
        to_neighbour = np.sort(cdist(places, places), axis=1)[:, 1]
        to_mirror = cdist(places, places * [-1, 1, 1])
        partners = to_mirror.argmin(axis=1)
        return [
            (names[left], names[right])
            for left, right in enumerate(partners)
            if partners[right] == left
            and to_mirror[left, right] < NEIGHBOUR_SHARE * to_neighbour[left]
            and self.mirrors((names[left], names[right]), POSITION_SHARE)
        ]


def pairs_by_name(names: list[str]) -> list[Pair]:
    """Pair odd and even 10-05 names. A layout that only numbers its channels has no such names."""
    if any(NUMBERED.fullmatch(name) for name in names):
        return []
    known = {}
    for name in names:
        if match := TEN_FIVE.fullmatch(name):
            row, number, suffix = match.groups()
            known[row.lower(), int(number), suffix.lower()] = name
    return [
        (name, known[row, number + 1, suffix])
        for (row, number, suffix), name in known.items()
        if number % 2 and (row, number + 1, suffix) in known
    ]


def find_pairs(info: mne.Info) -> list[Pair]:
    """Pair the EEG channels. Names propose pairs, and positions decide wherever they are known."""
    kinds = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    names = [name for name, kind in kinds.items() if kind in ("eeg", "csd")]
    positions = Positions.of(info, names)
    named = pairs_by_name(names)
    placed = [pair for pair in named if positions.knows(pair)]
    refuted = [pair for pair in placed if not positions.mirrors(pair, NAME_SHARE)]
    if refuted and 2 * len(refuted) >= len(placed):  # the names only look like those of 10-05
        named = []
    pairs = [pair for pair in named if pair not in refuted]
    # A standard name whose partner is missing must not take that partner's neighbour.
    standard = {name for name in names if named and TEN_FIVE.fullmatch(name)}
    free = (set(names) - standard).union(*refuted)
    pairs += [pair for pair in positions.pairs() if set(pair) <= free]
    if not pairs:
        raise ValueError(
            "No EEG channels pair up by mirrored positions, or by 10-05 names where positions are "
            "unknown. Check the montage, or list them, as in pairs=[('PO7', 'PO8')]."
        )
    if swapped := [pair for pair in refuted if pair[::-1] in pairs]:
        warn(
            f"The montage puts {listing(left for left, _ in swapped)} on the right of the head, "
            "against the names. The positions were followed: check the montage."
        )
    unpaired = free.difference(*pairs)
    if lateral := [name for name in names if name in unpaired and positions.is_lateral(name)]:
        warn(
            f"No channel lies at the mirror image of {listing(lateral, len(lateral))}, so they are "
            "left out. Check the montage, or list the pairs."
        )
    return pairs


def checked_pairs(info: mne.Info, pairs: Any) -> list[Pair]:
    """Check the pairs that the user has listed."""
    pairs = list(pairs.items() if isinstance(pairs, dict) else pairs)
    if not pairs or any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
        raise ValueError(f"pairs must be like [('PO7', 'PO8')], left then right, not {pairs!r}.")
    for pair in pairs:
        for name in pair:
            check_name(name, info.ch_names, "channel")
        if pair[0] == pair[1] or len(set(channel_types(info, pair))) > 1:
            raise ValueError(f"The pair {pair!r} must be two different channels of one type.")
    pairs = list(dict.fromkeys(map(tuple, pairs)))
    if len({left for left, _ in pairs}) < len(pairs):
        raise ValueError("A left channel is in two pairs. Give each one partner.")
    positions = Positions.of(info, [name for pair in pairs for name in pair])
    if misplaced := [x for x in pairs if positions.knows(x) and not positions.mirrors(x, np.inf)]:
        warn(
            f"By the montage, the pair {listing(misplaced)} is not a left channel and then a right "
            "one, so its difference is not contralateral less ipsilateral. Check both."
        )
    return pairs


def sides(epochs: mne.BaseEpochs, left: Any, right: Any) -> Array:
    """Return, with shape (n_trials,), 1 for the left side, -1 for the right, and 0 for neither."""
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
    """Return contralateral less ipsilateral trials, as for the N2pc and the LRP.

    Parameters
    ----------
    %(epochs)s
    left : str | list of str
        The trials whose stimulus or response is on the left, as ``epochs[...]`` takes them: event
        names or a metadata query.
    right : str | list of str
        Those on the right. Trials of neither side are dropped, with a warning.
    pairs : list of tuple of str | None
        The left and the right channel of each pair. None pairs EEG channels that mirror each
        other in the montage, and those without a position by their 10-05 names.
    %(verbose)s

    Returns
    -------
    lateralized : mne.Epochs
        One channel for each pair, named as in ``"PO7/PO8"`` and placed at its left channel, with
        the events and metadata of ``epochs``. A pair with a bad channel is marked bad. Midline and
        unpaired channels are left out, and named in the log.

    Examples
    --------
    Suppose that the target was on the left in condition ``a``, and on the right in ``b``.

    >>> import mne_singletrial as mst
    >>> epochs, _ = mst.simulate_epochs(20, rng=0)
    >>> mst.lateralize(epochs, left="a", right="b", pairs=[("P7", "P8")]).ch_names
    ['P7/P8']
    """
    epochs = load(epochs)
    pairs = find_pairs(epochs.info) if pairs is None else checked_pairs(epochs.info, pairs)
    signs = sides(epochs, left, right)
    lefts = [pair[0] for pair in pairs]
    rights = [pair[1] for pair in pairs]
    names = ["/".join(pair) for pair in pairs]
    bads = set(epochs.info["bads"])
    if alone := [name for name in epochs.ch_names if name not in lefts + rights]:
        mne.utils.logger.info(f"Leaving out channels in no pair: {listing(alone, len(alone))}")
    out = epochs.copy().pick(lefts)
    right_less_left = view(epochs)[:, indices(epochs.ch_names, rights)] - view(out)
    view(out)[:] = signs[:, None, None] * right_less_left
    out.info["projs"].clear()  # they were applied, and do not hold for differences
    out.rename_channels(dict(zip(lefts, names, strict=True)))
    out.info["bads"] = [name for name, pair in zip(names, pairs, strict=True) if bads & set(pair)]
    out.reject = out.flat = None
    if not signs.all():
        warn(f"Dropping {np.sum(signs == 0)} trials that are neither {left!r} nor {right!r}.")
        out.drop(signs == 0, reason="NO_SIDE")
    return out
