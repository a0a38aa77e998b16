"""Pictures of what a model has found: dVCA's components, and the mixture's kinds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._checks import check_name
from .._core import Array
from .._docs import fill_doc
from .._estimators.dvca import DVCA
from .._estimators.gmm import GMMNoise
from .._io.channels import channel_unit, display_unit, indices
from ._figures import choose, finish, layout, plain, time_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@fill_doc
def plot_components(model: DVCA, *, axes: Any = None, show: bool = True) -> Figure:
    """Show each dVCA component's waveshape at its channel, beside its topography.

    Parameters
    ----------
    model : DVCA
        A fitted estimator; after ``by``, one of its ``groups_``.
    axes : list of Axes | None
        For each component, one for the waveshape and then one for each channel type.
        Channels without positions are drawn as bars.
    %(show)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    %(example_model)s
    >>> figure = mst.viz.plot_components(model)
    """
    if not isinstance(model, DVCA):
        raise TypeError(
            f"Only a fitted DVCA has waveshapes and topographies, not {type(model).__name__}."
        )
    results = model._results()
    info = results.info
    names = list(results.findings)
    choose(None, names)  # raises if there is no component
    ch_types = np.array(info.get_channel_types())
    types = list(dict.fromkeys(ch_types))
    shape = len(names), 1 + len(types)
    size = 5 + 2.6 * len(types), 2.3 * len(names)
    figure, axes = layout(axes, shape, size, width_ratios=[2] + [1] * len(types))
    for name, (ax, *map_axes) in zip(names, np.reshape(axes, shape), strict=True):
        index = [component.name for component in model.components_].index(name)
        target = results.finding(name).target
        evoked = model.component_evoked(name)
        picks = indices(info.ch_names, results.channels(name))
        unit, factor = display_unit(ch_types[picks[0]])
        ax.plot(evoked.times, factor * evoked.data[picks].mean(axis=0))
        ax.axvspan(*np.subtract(target.window, target.origin), color="0.92", zorder=0)
        ax.set(
            title=name,
            xlabel=time_label(model.components_[index].lock),
            ylabel=f"{plain('+'.join(results.channels(name)))} ({unit})",
        )
        coupling = model.coupling_[:, index]
        for ch_type, map_ax in zip(types, map_axes, strict=True):
            of_type = np.flatnonzero(ch_types == ch_type)
            topography(coupling[of_type], mne.pick_info(info, of_type), map_ax)
    return finish(figure, show)


@fill_doc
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
    %(show)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    %(example_epochs)s
    >>> model = mst.GMMNoise(components=[p3], picks="Pz", n_gaussians=2).fit(epochs)
    >>> figure = mst.viz.plot_kinds(model, "Pz")
    """
    if not isinstance(model, GMMNoise):
        raise TypeError(f"Only a fitted GMMNoise has kinds, not {type(model).__name__}.")
    results = model._results()
    ch_names = model.ch_names_
    if not ch_name:
        ch_name = next((results.channels(name)[0] for name in results.findings), ch_names[0])
    check_name(ch_name, ch_names, "fitted channel")
    index = ch_names.index(ch_name)
    unit, factor = channel_unit(results.info, [ch_name])
    figure, (ax,) = layout(axes, (1, 1), (6, 3.6))
    for wave, share in zip(model.kinds_[index], model.shares_[index], strict=True):
        if share:
            ax.plot(results.times, factor * wave, label=f"{share:.0%} of trials")
    ax.set(title="Kinds of trial", xlabel="Time (s)", ylabel=f"{plain(ch_name)} ({unit})")
    ax.legend()
    return finish(figure, show)


def topography(values: Array, info: mne.Info, ax: Any) -> None:
    """Draw values on channels of one type: as a map where MNE can, or else as bars."""
    ch_type = info.get_channel_types()[0]
    unit, factor = display_unit(ch_type)
    image = scalp_map(factor * values, info, ax)
    if image:
        ax.figure.colorbar(image, ax=ax, label=unit, shrink=0.7)
    else:
        ax.bar(range(len(values)), factor * values)
        ax.set(xlabel="Channel", ylabel=unit)
        if len(values) <= 12:
            ax.set_xticks(range(len(values)), map(plain, info.ch_names), rotation=90)
    ax.set_title(ch_type)


def scalp_map(values: Array, info: mne.Info, ax: Any) -> Any:
    """Draw a map and return its image, or None if the sensors' positions allow no map."""
    positions = np.array([channel["loc"][:3] for channel in info["chs"]])
    placed = np.isfinite(positions).all() and len(np.unique(positions, axis=0)) > 3
    if not placed or info.get_channel_types()[0] not in ("eeg", "csd", "mag", "grad"):
        return None
    try:
        return mne.viz.plot_topomap(values, info, axes=ax, show=False)[0]
    except (ValueError, RuntimeError, IndexError):  # MNE tells which sets of sensors it can map
        ax.clear()
        return None
