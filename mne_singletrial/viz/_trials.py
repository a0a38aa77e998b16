"""Pictures of the estimates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd

from .._checks import check_epochs, check_name
from .._core import Array
from .._estimators.dvca import DVCA
from .._estimators.estimator import Estimator
from .._io.channels import channel_unit, display_unit, indices
from .._io.recording import read
from .._messages import hold_warnings
from ._figures import choose, finish, layout, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def measured(estimates: mne.BaseEpochs, component: str | None) -> tuple[str, pd.DataFrame]:
    """Give a component's name, and its columns without that prefix."""
    check_epochs(estimates)
    columns = [] if estimates.metadata is None else [str(name) for name in estimates.metadata]
    name = choose(
        component, [c.removesuffix("_latency_sd") for c in columns if c.endswith("_latency_sd")]
    )
    keys = ["latency", "latency_sd", "amplitude", "amplitude_sd", "unit", "channel", "quality"]
    table = pd.DataFrame({key: read(estimates).column(f"{name}_{key}") for key in keys})
    return name, table.astype(dict.fromkeys(keys[:4], float))  # files turn NaN into None


def plot_images(
    epochs: mne.BaseEpochs,
    estimates: mne.BaseEpochs,
    component: str | None = None,
    *,
    order: str | None = None,
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Show raw and estimated trials side by side, with the latencies drawn in.

    Parameters
    ----------
    epochs, estimates : mne.Epochs
        The trials, and what a method made of them.
    component : str | None
        Whose channel and latencies to show. None is the first.
    order : str | None
        The metadata column of ``estimates`` to sort by. None is the latency; even noise
        then shows a faint ridge.
    axes : list of Axes | None
        Three: for the raw trials, the estimates and the colour bar.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    name, table = measured(estimates, component)
    raw, estimated = read(epochs), read(estimates)
    if (
        not np.isin(estimated.selection, raw.selection).all()
        or raw.grid.size != estimated.grid.size
    ):
        raise ValueError(
            "The estimates have trials or times that the raw Epochs lack. Pass the Epochs "
            "they came from."
        )
    rows = indices(list(raw.selection), estimated.selection)
    order = order or f"{name}_latency"
    ranks = (
        estimated.column(order).reset_index(drop=True).sort_values(kind="stable").index.to_numpy()
    )
    label = table["channel"].iloc[0]
    names = [label] if label in epochs.ch_names else label.split("+")
    unit, factor = channel_unit(epochs.info, names)
    images = factor * raw.traces(names)[rows], factor * estimated.traces(names)
    limit = np.percentile(abs(images[0]), 98) or 1.0
    figure, axes = layout(axes, (1, 3), (9, 4), width_ratios=[20, 20, 1])
    half = raw.grid.step / 2
    extent = epochs.times[0] - half, epochs.times[-1] + half, -0.5, len(rows) - 0.5
    for ax, image, title in zip(axes, images, ["Raw", "Estimated"], strict=False):
        drawn = ax.imshow(
            image[ranks],
            "RdBu_r",
            aspect="auto",
            origin="lower",
            extent=extent,
            vmin=-limit,
            vmax=limit,
            interpolation="nearest",
        )
        ax.plot(table["latency"].to_numpy()[ranks], np.arange(len(rows)), "k.", markersize=2.5)
        ax.set(
            title=f"{title}: {name} at {plain(label)}",
            xlabel="Time (s)",
            ylabel=f"Trials, by {plain(order)}",
        )
        ax.locator_params("y", integer=True)
    figure.colorbar(drawn, cax=axes[2], label=unit)
    return finish(figure, show)


def plot_trials(
    model: Estimator,
    epochs: mne.BaseEpochs,
    component: str | None = None,
    *,
    trials: Sequence[int] | None = None,
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Show single trials under their estimates, with 95 percent bands.

    Parameters
    ----------
    model : Estimator
        A fitted estimator; after ``by``, one of its ``groups_``.
    epochs : mne.Epochs
        The raw trials.
    component : str | None
        Whose channel and peak to show. None is the first.
    trials : list of int | None
        Which trials. None is six, evenly spread.
    axes : list of Axes | None
        One for each trial.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    plan, recording = model._plan(), read(epochs)
    name = choose(component, list(plan.targets))
    if trials is None:
        trials = np.unique(np.linspace(0, len(recording) - 1, 6).astype(int)).tolist()
    for trial in trials:
        check_name(trial, range(len(recording)), "trial")
    names, times, grid = plan.channels(name), epochs.times, plan.frame.grid
    unit, factor = channel_unit(epochs.info, names)
    raw = factor * recording.traces(names)
    raw -= (raw @ plan.output.baseline)[:, None]
    with hold_warnings():
        result, scale = model._run(recording), plan.display_factor(name)
    traces = np.tensordot(plan.targets[name].row, result.estimate.data, 1)
    estimates = scale * plan.output.grid.resample(traces, recording.grid)
    errors = scale * result.peaks[name].trace.error(plan.output.grid.resample(traces, grid))
    n_columns = next(n for n in (3, 2, 1) if len(trials) % n == 0)
    n_rows = len(trials) // n_columns
    figure, axes = layout(
        axes, (n_rows, n_columns), (3.2 * n_columns + 0.6, 2.3 * n_rows + 0.4), sharey=True
    )
    for ax, trial in zip(axes, trials, strict=True):
        row, band = (
            result.output.table.iloc[trial],
            1.96 * np.interp(times, grid.times, errors[trial]),
        )
        ax.plot(times, raw[trial], color="0.65", linewidth=0.8, label="raw")
        ax.plot(times, estimates[trial], color="C0", label="estimate")
        ax.fill_between(
            times,
            estimates[trial] - band,
            estimates[trial] + band,
            color="C0",
            alpha=0.25,
            linewidth=0,
        )
        latency, sd = row[f"{name}_latency"], row[f"{name}_latency_sd"]
        ax.errorbar(
            latency,
            np.interp(latency, times, estimates[trial]),
            xerr=1.96 * sd,
            fmt="k.",
            label=name,
        )
        ax.set(
            title=f"Trial {trial}: {row[f'{name}_quality']}",
            xlabel="Time (s)",
            ylabel=f"{plain('+'.join(names))} ({unit})",
            xlim=times[[0, -1]],
        )
    axes[0].legend(fontsize="small")
    return finish(figure, show)


def plot_measures(
    estimates: mne.BaseEpochs,
    component: str | None = None,
    *,
    against: str | None = None,
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Show latencies and amplitudes, with bars of one SD and histograms.

    Parameters
    ----------
    estimates : mne.Epochs
        The output of a method. Trials that are not ``ok`` are drawn in grey.
    component : str | None
        The component. None is the first.
    against : str | None
        The metadata column for the horizontal axis. None is the trial's number.
    axes : list of Axes | None
        Four: latency, its histogram, amplitude, and its histogram.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    name, table = measured(estimates, component)
    values = pd.Series(estimates.selection) if against is None else read(estimates).column(against)
    ok = (table["quality"] == "ok").to_numpy()
    figure, axes = layout(axes, (2, 2), (8, 5.5), width_ratios=[5, 1], sharey="row")
    x: Array
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        x = values.to_numpy(float, na_value=np.nan)
    else:
        labels = pd.Categorical(values)
        x = np.where(labels.codes < 0, np.nan, labels.codes + np.linspace(-0.3, 0.3, len(labels)))
        for ax in axes[::2]:
            ax.set_xticks(range(len(labels.categories)), map(plain, labels.categories))
    units = {"latency": "s", "amplitude": table["unit"].iloc[0]}
    for ax, side, (key, unit) in zip(axes[::2], axes[1::2], units.items(), strict=True):
        y, sd = table[key].to_numpy(), table[f"{key}_sd"].to_numpy()
        for mask, colour, label in (~ok, "0.7", "flagged"), (ok, "C0", "ok"):
            ax.errorbar(
                x[mask], y[mask], sd[mask], fmt=".", color=colour, elinewidth=0.6, label=label
            )
        side.hist(
            [y[ok], y[~ok & ~np.isnan(y)]],
            20,
            stacked=True,
            color=["C0", "0.7"],
            orientation="horizontal",
        )
        ax.set(xlabel=plain(against or "Trial"), ylabel=f"{name} {key} ({unit})")
        side.set(xlabel="Trials")
    axes[0].legend(fontsize="small")
    return finish(figure, show)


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
        ax.axvspan(*plan.targets[name].window, color="0.92", zorder=0)
        ax.set(
            title=name, xlabel="Time (s)", ylabel=f"{plain('+'.join(plan.channels(name)))} ({unit})"
        )
        coupling = model.coupling_[:, [c.name for c in model.components_].index(name)]
        for kind, side in zip(types, maps, strict=True):
            topography(
                coupling[kinds == kind], mne.pick_info(info, np.flatnonzero(kinds == kind)), side
            )
    return finish(figure, show)


def topography(values: Array, info: mne.Info, ax: Any) -> None:
    """Draw values on channels of one type: as a map where MNE can, or else as bars."""
    kind = info.get_channel_types()[0]
    unit, factor = display_unit(kind)
    positions = np.array([channel["loc"][:3] for channel in info["chs"]])
    placed = np.isfinite(positions).all() and len(np.unique(positions, axis=0)) > 3
    if placed and kind in ("eeg", "csd", "mag", "grad"):
        image = mne.viz.plot_topomap(factor * values, info, axes=ax, show=False)[0]
        ax.figure.colorbar(image, ax=ax, label=unit, shrink=0.7)
    else:
        ax.bar(range(len(values)), factor * values)
        ax.set(xlabel="Channel", ylabel=unit)
        if len(values) <= 12:
            ax.set_xticks(range(len(values)), map(plain, info.ch_names), rotation=90)
    ax.set_title(kind)
