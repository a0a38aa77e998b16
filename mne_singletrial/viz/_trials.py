"""Pictures of the estimates."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd

from .._checks import check_epochs, check_name
from .._core import Array
from .._estimators.estimator import Estimator
from .._io.channels import channel_unit, indices
from .._io.recording import Recording, read
from .._io.tables import seconds
from .._messages import hold_warnings
from ._figures import choose, finish, layout, legend, plain, time_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TIMES = re.compile(r"(?i)_latency(_sd)?$|(^|_)rt($|_)|(reaction|response).?time")


def measured(estimates: mne.BaseEpochs, component: str | None) -> tuple[str, pd.DataFrame]:
    """Give a component's name, and its columns without that prefix."""
    check_epochs(estimates)
    columns = [] if estimates.metadata is None else [str(name) for name in estimates.metadata]
    name = choose(
        component, [c.removesuffix("_latency_sd") for c in columns if c.endswith("_latency_sd")]
    )
    keys = ["latency", "latency_sd", "amplitude", "amplitude_sd", "unit", "channel", "quality"]
    table = pd.DataFrame({key: read(estimates).column(f"{name}_{key}").array for key in keys})
    # In concatenated outputs, some trials may not have the component.
    table[keys[4:6]] = (
        table[keys[4:6]]
        .astype(object)
        .where(table[keys[4:6]].notna(), table[keys[4:6]].dropna().iloc[0], axis=1)
    )
    return name, table.astype(dict.fromkeys(keys[:4], float))  # files turn NaN into None


def channel_names(label: str, recording: Recording) -> list[str]:
    """Split the entry of a ``channel`` column."""
    return [label] if label in recording.ch_names else label.split("+")


def lock_of(estimates: mne.BaseEpochs, name: str) -> str | None:
    """Give the column that a component is locked to, from the settings that the output records."""
    for line in reversed((estimates.info["description"] or "").splitlines()):
        if line.startswith('{"mne_singletrial"'):
            return next(
                (c.get("lock") for c in json.loads(line)["components"] if c["name"] == name), None
            )
    return None


def source_rows(raw: Recording, estimated: Recording) -> Array:
    """Give the row of the raw Epochs that each estimate came from."""
    if raw.grid.size == estimated.grid.size:
        if np.array_equal(raw.selection, estimated.selection):  # as after concatenating both
            return np.arange(len(raw))
        raw_keys, keys = (
            list(zip(x.selection, x.events[:, 0], strict=True)) for x in (raw, estimated)
        )
        if set(keys) <= set(raw_keys):
            return np.array(indices(raw_keys, keys))  # type: ignore[arg-type]
    raise ValueError(
        "The estimates have trials or times that the raw Epochs lack. Pass the Epochs they "
        "came from."
    )


def trial_order(estimated: Recording, order: Any) -> Array:
    """Give the trials from the bottom up, by a column or as given."""
    if isinstance(order, str):
        return (
            estimated.column(order)
            .reset_index(drop=True)
            .sort_values(kind="stable")
            .index.to_numpy()
        )
    order = np.asarray(order)
    if (
        order.ndim != 1
        or order.dtype.kind not in "iu"
        or not np.isin(order, range(-len(estimated), len(estimated))).all()
    ):
        raise ValueError(
            f"order must be a metadata column, or indices of the {len(estimated)} trials. To sort "
            "by values, pass their np.argsort."
        )
    return order


def column_label(estimates: mne.BaseEpochs, name: str) -> str:
    """Label a column, with the unit of one of ours or of a reaction time."""
    values, component = read(estimates).column(name), str(name).partition("_amplitude")[0]
    if f"{component}_unit" in estimates.metadata and component != name:
        return f"{plain(name)} ({estimates.metadata[f'{component}_unit'].dropna().iloc[0]})"
    if TIMES.search(str(name)) and pd.api.types.is_numeric_dtype(values):
        return f"{plain(name)} ({'ms' if values.abs().median() > 20 else 's'})"
    return plain(name)


def plot_images(
    epochs: mne.BaseEpochs,
    estimates: mne.BaseEpochs,
    component: str | None = None,
    *,
    order: Any = None,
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
    order : str | array of int | callable | None
        The metadata column of ``estimates`` to sort by; or, as in MNE, the trials' indices
        from the bottom up, or a function of times and estimates that gives them. None is the
        latency; even noise then shows a faint ridge.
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
    rows, order = source_rows(raw, estimated), f"{name}_latency" if order is None else order
    if callable(order):
        order = order(raw.times, estimated.traces(channel_names(table["channel"].iloc[0], raw)))
    ranks, lock, times = trial_order(estimated, order), lock_of(estimates, name), raw.times
    label = "/".join(table["channel"].unique())
    unit, factor = channel_unit(epochs.info, channel_names(table["channel"].iloc[0], raw))
    images = np.zeros((2, len(rows), len(times)))
    for channel, own in table.groupby("channel").indices.items():
        names = channel_names(str(channel), raw)
        images[:, own] = (
            factor * raw.traces(names)[rows[own]],
            factor * estimated.traces(names)[own],
        )
    limit = np.percentile(abs(images[0]), 98) or 1.0
    figure, axes = layout(axes, (1, 3), (9, 4), width_ratios=[20, 20, 1])
    if lock:
        events = seconds(estimated.column(lock), lock)
        times = times - np.nanmedian(events)
        for image in images:
            image[:] = [
                np.interp(times + t, raw.times, x, np.nan, np.nan)
                for t, x in zip(events, image, strict=True)
            ]
    half = raw.grid.step / 2
    extent = times[0] - half, times[-1] + half, -0.5, len(ranks) - 0.5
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
        ax.plot(table["latency"].to_numpy()[ranks], np.arange(len(ranks)), "k.", markersize=2.5)
        ax.set(
            title=f"{title}: {name} at {plain(label)}",
            xlabel=time_label(lock),
            ylabel=f"Trials, by {plain(order)}" if isinstance(order, str) else "Trials",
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
        The raw trials. If the model has ``overlap``, they are shown without their neighbours.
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
    plan, recording = model._plan(), model._read(epochs)
    name = choose(component, list(plan.targets))
    if trials is None:
        trials = np.unique(np.linspace(0, len(recording) - 1, 6).astype(int)).tolist()
    for trial in trials:
        check_name(trial, range(len(recording)), "trial")
    names, grid = plan.channels(name), plan.frame.grid
    (unit, factor), lock = plan.unit(name), next(c.lock for c in plan.components if c.name == name)
    events = (
        np.nan_to_num(seconds(recording.column(lock), lock)) if lock else np.zeros(len(recording))
    )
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
        row = result.output.table.iloc[trial]
        band = 1.96 * np.interp(epochs.times, grid.times, errors[trial])
        times = epochs.times - events[trial]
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
            xlabel=time_label(lock),
            ylabel=f"{plain('+'.join(names))} ({unit})",
            xlim=times[[0, -1]],
        )
    handles = [*axes[0].lines[:2], axes[0].containers[-1]]
    legend(axes[0], handles, ["raw", "estimate", name], fontsize="small")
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
    numbers = estimates.selection
    numbers = numbers if len(set(numbers)) == len(numbers) else np.arange(len(numbers))
    values = pd.Series(numbers) if against is None else read(estimates).column(against)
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
        ax.set(
            xlabel=column_label(estimates, against) if against else "Trial",
            ylabel=f"{name} {key} ({unit})",
        )
        side.set(xlabel="Trials")
    axes[0].legend(fontsize="small")
    return finish(figure, show)
