"""Pictures of what a model has found: dVCA's components, and the mixture's kinds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._checks import check_name
from .._core import Array
from .._estimators.dvca import DVCA
from .._estimators.gmm import GMMNoise
from .._io.channels import channel_unit, display_unit, indices
from ._figures import choose, finish, layout, plain, time_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_components(model: DVCA, *, axes: Any = None, show: bool = True) -> Figure:
    """Show each dVCA component's waveshape at its channel, beside its topography.

    Parameters
    ----------
    model : DVCA
        A fitted estimator; after ``by``, one of its ``groups_``.
    axes : list of Axes | None
        For each component, one for the waveshape and then one for each channel type.
        Channels without positions are drawn as bars.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    if not isinstance(model, DVCA):
        raise TypeError(
            f"Only a fitted DVCA has waveshapes and topographies, not {type(model).__name__}."
        )
    plan = model._plan()
    names, info = list(plan.targets), plan.info
    choose(None, names)
    kinds = np.array(info.get_channel_types())
    types = list(dict.fromkeys(kinds))
    figure, axes = layout(
        axes,
        (len(names), 1 + len(types)),
        (5 + 2.6 * len(types), 2.3 * len(names)),
        width_ratios=[2] + [1] * len(types),
    )
    for name, (ax, *maps) in zip(names, np.reshape(axes, (len(names), -1)), strict=True):
        evoked, picks = model.component_evoked(name), indices(info.ch_names, plan.channels(name))
        unit, factor = display_unit(kinds[picks[0]])
        ax.plot(evoked.times, factor * evoked.data[picks].mean(axis=0))
        index, target = [c.name for c in model.components_].index(name), plan.targets[name]
        ax.axvspan(*np.subtract(target.window, target.origin), color="0.92", zorder=0)
        ax.set(
            title=name,
            xlabel=time_label(model.components_[index].lock),
            ylabel=f"{plain('+'.join(plan.channels(name)))} ({unit})",
        )
        coupling = model.coupling_[:, index]
        for kind, side in zip(types, maps, strict=True):
            topography(
                coupling[kinds == kind], mne.pick_info(info, np.flatnonzero(kinds == kind)), side
            )
    return finish(figure, show)


def plot_kinds(
    model: GMMNoise, ch_name: str | None = None, *, axes: Any = None, show: bool = True
) -> Figure:
    """Show the mean waveform of each kind of trial that GMM-noise has found at a channel.

    Parameters
    ----------
    model : GMMNoise
        A fitted adaptive estimator; after ``by``, one of its ``groups_``.
    ch_name : str | None
        The channel. None is that of the first component, or the first channel.
    axes : Axes | None
        Where to draw.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    if not isinstance(model, GMMNoise):
        raise TypeError(f"Only a fitted GMMNoise has kinds, not {type(model).__name__}.")
    plan, names = model._plan(), model.ch_names_
    ch_name = ch_name or next((plan.channels(name)[0] for name in plan.targets), names[0])
    check_name(ch_name, names, "fitted channel")
    (unit, factor), index = channel_unit(plan.info, [ch_name]), names.index(ch_name)
    figure, (ax,) = layout(axes, (1, 1), (6, 3.6))
    for wave, share in zip(model.kinds_[index], model.shares_[index], strict=True):
        if share:
            ax.plot(plan.frame.native.times, factor * wave, label=f"{share:.0%} of trials")
    ax.set(title="Kinds of trial", xlabel="Time (s)", ylabel=f"{plain(ch_name)} ({unit})")
    ax.legend()
    return finish(figure, show)


def topography(values: Array, info: mne.Info, ax: Any) -> None:
    """Draw values on channels of one type: as a map where MNE can, or else as bars."""
    kind = info.get_channel_types()[0]
    unit, factor = display_unit(kind)
    if image := scalp_map(factor * values, info, ax):
        ax.figure.colorbar(image, ax=ax, label=unit, shrink=0.7)
    else:
        ax.bar(range(len(values)), factor * values)
        ax.set(xlabel="Channel", ylabel=unit)
        if len(values) <= 12:
            ax.set_xticks(range(len(values)), map(plain, info.ch_names), rotation=90)
    ax.set_title(kind)


def scalp_map(values: Array, info: mne.Info, ax: Any) -> Any:
    """Draw a map, unless sensors lack positions, share them, or are unpaired gradiometers."""
    positions = np.array([channel["loc"][:3] for channel in info["chs"]])
    placed = np.isfinite(positions).all() and len(np.unique(positions, axis=0)) > 3
    if not placed or info.get_channel_types()[0] not in ("eeg", "csd", "mag", "grad"):
        return None
    try:
        return mne.viz.plot_topomap(values, info, axes=ax, show=False)[0]
    except (ValueError, RuntimeError, IndexError):  # MNE tells which sets of sensors it can map
        ax.clear()
        return None
