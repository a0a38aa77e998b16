"""What to measure: components as users give them, and as the average shows them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import mne
import numpy as np

from .._checks import check_name, listing
from .._core import Array
from .._core.response.measures import AMPLITUDES, LATENCIES
from .._messages import warn
from .channels import channel_types
from .recording import Recording

SIGNS = {"pos": 1, "neg": -1}
TOO_LONG = 20  # epochs: a window that long is in another unit, even if it overlaps the epoch
ROUNDING = 2  # samples of a window that may lie outside the epoch without a warning


@dataclass(frozen=True)
class Component:
    """A peak to measure in every trial.

    A component says where to look: in which window, at which channel and in which direction.
    Each method then adds its latency and amplitude in every trial to the metadata.

    Parameters
    ----------
    name : str
        Starts the names of its metadata columns, as in ``P3_latency``. Letters, digits
        and underscores, so that queries can use it.
    tmin, tmax : float
        The window that holds the peak, in seconds after the event. Both ends are
        rounded to the nearest sample and included, as in :meth:`mne.Epochs.crop`.
    polarity : "pos" | "neg" | None
        A peak or a trough, whatever the sign of its value. None takes what the average
        shows.
    ch_name : str | list of str | None
        The channel to measure at, or channels of one type to average. None takes the
        channel where the average's peak is largest.
    contrast : tuple of two keys | None
        Two conditions ``(a, b)``, as ``epochs[...]`` takes them: event names or metadata
        queries. The component is then what ``a`` has more than ``b`` in the window. Every
        trial's amplitude counts from the mean of ``b``, and is not informed by its own label.
    template : mne.Evoked | None
        Gives the component's shape and map, as a grand average, a localiser or a difference
        wave can. It is matched by channel name and in seconds.
    lock : str | None
        A metadata column of times, in seconds, such as reaction times. The component moves
        with that event, and its window and its latency count from it.
    amplitude : "peak" | "mean" | "peak_to_peak"
        What the amplitude columns hold: the peak's value, the mean over the window, or the
        window's largest less its smallest value.
    latency : "peak" | "delay" | "onset" | "area"
        What the latency columns hold. ``"peak"`` is the peak's time. ``"delay"`` is the time of
        the typical trial's peak, plus how much later than usual the component's wave comes; choose
        it where the question is when a response comes. ``"onset"`` is the last time before the
        peak at half its value, and ``"area"`` the time that halves the window's area on the peak's
        side of zero. These two are NaN in a trial that does not reach that side.

    See Also
    --------
    dvca : Estimate components in single trials.
    measure_peaks : Measure them in the trials as they are.

    Notes
    -----
    Only adaptive dVCA takes ``contrast``, ``template`` and ``lock``.

    Examples
    --------
    A positive peak at Pz, between 300 and 600 ms:

    >>> import mne_singletrial as mst
    >>> p3 = mst.Component("P3", 0.3, 0.6, polarity="pos", ch_name="Pz")
    >>> p3.tmin, p3.tmax
    (0.3, 0.6)

    What unrelated words evoke beyond related ones:

    >>> n4 = mst.Component("N4", 0.3, 0.5, polarity="neg", contrast=("unrelated", "related"))

    A trough in the 100 ms after the response, whose time is in the metadata column ``rt``:

    >>> ern = mst.Component("ERN", 0.0, 0.1, polarity="neg", ch_name="FCz", lock="rt")

    A broad wave, measured by its mean and by the time that halves its area:

    >>> n4 = mst.Component("N4", 0.3, 0.5, polarity="neg", amplitude="mean", latency="area")
    """

    name: str
    tmin: float
    tmax: float
    _: KW_ONLY
    polarity: str | None = None
    ch_name: str | Sequence[str] | None = None
    contrast: tuple[Any, Any] | None = None
    template: mne.Evoked | None = None
    lock: str | None = None
    amplitude: str = "peak"
    latency: str = "peak"

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise ValueError(
                f"Metadata queries cannot use the component name {self.name!r}. Use letters, "
                "digits and underscores, and start with a letter, as in 'P3_late'."
            )
        limits = self.tmin, self.tmax
        are_numbers = all(isinstance(time, Real) and np.isfinite(time) for time in limits)
        if not (are_numbers and self.tmin < self.tmax):
            raise ValueError(
                f"{self.name} needs a window with tmin < tmax, in seconds, not {limits}."
            )
        check_name(self.polarity, [*SIGNS, None], "polarity")
        check_name(self.amplitude, AMPLITUDES, "amplitude measure")
        check_name(self.latency, LATENCIES, "latency measure")
        if not isinstance(self.ch_name, str | None):
            if not (np.ndim(self.ch_name) == 1 and len(self.ch_name)):
                raise ValueError(
                    f"ch_name must be a channel name or a list of names, not {self.ch_name!r}."
                )
            distinct_names = tuple(dict.fromkeys(map(str, self.ch_name)))
            object.__setattr__(self, "ch_name", distinct_names)
        if self.contrast is not None:
            object.__setattr__(self, "contrast", contrast_keys(self.contrast))
        if self.template is not None:
            if not isinstance(self.template, mne.Evoked):
                raise TypeError(
                    f"template must be an mne.Evoked, not {type(self.template).__name__}. "
                    "Average the Epochs, or wrap an array in mne.EvokedArray."
                )
            object.__setattr__(self, "template", self.template.copy())
        if not isinstance(self.lock, str | None):
            raise TypeError(f"lock must name a metadata column, as in 'rt', not {self.lock!r}.")


def contrast_keys(contrast: Any) -> tuple[Any, ...]:
    """Return a contrast's two keys, each as text or a tuple of texts; refuse anything else."""

    def is_key(key: Any) -> bool:
        if isinstance(key, list | tuple):
            return len(key) > 0 and all(isinstance(name, str) for name in key)
        return isinstance(key, str)

    is_pair = isinstance(contrast, list | tuple) and len(contrast) == 2
    if not (is_pair and all(map(is_key, contrast))):
        raise ValueError(
            "contrast must be two event names or metadata queries, as in "
            f"('rare', 'frequent'), not {contrast!r}."
        )
    return tuple(tuple(key) if isinstance(key, list) else key for key in contrast)


def refuse_designs(components: Any, who: str) -> None:
    """Refuse the options of a component that only adaptive dVCA takes."""
    for component in as_list([] if components is None else components):
        for option in "contrast", "template", "lock":
            if getattr(component, option) is not None:
                raise ValueError(
                    f"{who} cannot take the {option} of {component.name}. Use dVCA (dvca or "
                    "DVCA) with variant='adaptive', or remove it."
                )


def channels(component: Component) -> list[str]:
    """Return the names of a component's channels; none if they are still to be chosen."""
    if isinstance(component.ch_name, str):
        return [component.ch_name]
    return list(component.ch_name or ())


def window(component: Component, recording: Recording) -> Array:
    """Mask the samples in a component's window."""
    times = recording.times
    inside = recording.samples(component.tmin, component.tmax)
    subject = f"The window of {component.name}, {component.tmin:g} to {component.tmax:g} s,"
    if not inside.any() or component.tmax - component.tmin > TOO_LONG * np.ptp(times):
        hint = "Move it inside."
        tmin, tmax = component.tmin / 1e3, component.tmax / 1e3
        if recording.samples(tmin, tmax).sum() > 1:
            hint = f"Times are in seconds, not milliseconds: use {tmin:g} to {tmax:g}."
        raise ValueError(
            f"{subject} lies outside the epoch, {times[0]:g} to {times[-1]:g} s. {hint}"
        )
    if inside.sum() < 2:
        raise ValueError(f"{subject} holds only one sample of the epoch. Widen it.")
    return inside


def as_list(components: Any) -> list[Component]:
    """Return one component, or several with different names, as a list."""
    given = list(components) if isinstance(components, list | tuple) else [components]
    for component in given:
        if not isinstance(component, Component):
            raise TypeError(
                f"components must be like [Component('P3', 0.3, 0.6)], not {components!r}."
            )
    if len({component.name for component in given}) < len(given):
        raise ValueError("Two components have the same name. Give each its own.")
    return given


def check_components(components: list[Component], recording: Recording, picked: list[str]) -> None:
    """Refuse windows outside the epoch, and channels that are not picked.

    A window that is partly outside, and a region with some bad channels, are named and kept.
    """
    for component in components:
        start, stop = recording.times[window(component, recording)][[0, -1]]
        n_outside = max(start - component.tmin, component.tmax - stop) * recording.info["sfreq"]
        if n_outside > ROUNDING and not component.lock:
            warn(
                f"The epoch covers only {start:g} to {stop:g} s of the window of {component.name}, "
                f"{component.tmin:g} to {component.tmax:g} s, so it is measured there. Make the "
                "Epochs longer, or the window shorter."
            )
        for name in channels(component):
            check_name(name, recording.ch_names, "channel")
        left_out = [name for name in channels(component) if name not in picked]
        for name in left_out:
            if name not in recording.info["bads"] or left_out == channels(component):
                cause = "marked bad" if name in recording.info["bads"] else "not picked"
                raise ValueError(
                    f"Channel {name!r} of {component.name} is {cause}. Choose another, or name "
                    "it in `picks`."
                )
        if left_out:
            warn(f"{component.name} is measured without its bad channel {listing(left_out)}.")
        if len(set(channel_types(recording.info, channels(component)))) > 1:
            raise ValueError(
                f"The channels of {component.name} are of different types and cannot be "
                "averaged. Use one type."
            )
