"""Checks of what users pass in, and the words to tell them."""

import difflib
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import mne
import numpy as np

MAX_VALUES = 2**31  # trials x channels x samples: 16 GiB
SIMILAR = 0.7  # difflib's likeness, from which an unknown name is taken for a slip of the pen
Verbose = bool | str | int | None


class TooFewTrialsError(ValueError):
    """Too few trials are left to fit."""


class NotFittedError(RuntimeError, AttributeError):
    """The estimator has no single fitted model. As an AttributeError, it makes `hasattr` say no."""


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Join up to ``most`` items for a message, and count the others."""
    words = [str(item) for item in items]
    text = ", ".join(words[:most])
    if len(words) > most:
        text += f" and {len(words) - most} more"
    return text


def check_name(name: Any, known: Collection[Any], what: str) -> None:
    """Refuse a name that is not known, and suggest the nearest."""
    if any(name == candidate for candidate in known):
        return
    lowered = {str(candidate).lower(): candidate for candidate in known}
    near = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=SIMILAR)
    if near:
        hint = f"Did you mean {lowered[near[0]]!r}?"
    else:
        hint = f"Choose from: {listing(map(repr, known)) or 'none'}."
    raise ValueError(f"There is no {what} {name!r}. {hint}")


def check_number(
    value: Any, name: str, low: float = 0, high: float = np.inf, whole: bool = False
) -> None:
    """Refuse anything but None or a number with ``low < value <= high``."""
    if value is None:
        return
    if isinstance(value, Integral if whole else Real) and low < float(value) <= high:
        return
    kind = "a whole number" if whole else "a number"
    upper_limit = f" and at most {high:g}" if np.isfinite(high) else ""
    raise ValueError(f"{name} must be {kind} above {low:g}{upper_limit}, not {value!r}.")


def check_n_jobs(n_jobs: int | None) -> None:
    """Refuse a number of processes that joblib would not take."""
    if n_jobs is not None:
        check_number(abs(n_jobs), "n_jobs, apart from its sign,", whole=True)


def check_epochs(epochs: Any) -> None:
    """Refuse other objects, and Epochs too large to load."""
    if not isinstance(epochs, mne.BaseEpochs):
        hint = "Pass an mne.Epochs; mne.EpochsArray(data, info) makes one from an array."
        if isinstance(epochs, mne.Evoked):
            hint = "An average has no single trials: pass the Epochs that it was made from."
        elif isinstance(epochs, mne.io.BaseRaw):
            hint = "Cut it into trials first, with mne.Epochs(raw, events)."
        elif isinstance(epochs, dict):
            hint = "Pick one subject's Epochs from it, or fit all subjects with a Study."
        raise TypeError(f"Expected Epochs, not {type(epochs).__name__}. {hint}")
    shape = len(epochs.events), len(epochs.ch_names), len(epochs.times)
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise ValueError(
            f"The Epochs, of shape {shape}, are above the size limit of {MAX_VALUES:,} values. "
            "Crop or decimate them, or pick fewer channels."
        )
