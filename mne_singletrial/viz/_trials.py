"""Pictures of the estimates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd

from .._checks import check_name
from .._core import Array
from .._docs import fill_doc
from .._estimators.estimator import Estimator
from .._io.channels import channel_unit
from .._io.recording import Recording, read
from .._io.tables import seconds
from .._messages import hold_warnings
from .._results.record import Results
from ._figures import Z_95, choose, finish, layout, legend, plain, time_label
from ._metadata import (
    channel_names,
    column_label,
    component_columns,
    lock_of,
    source_rows,
    trial_order,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FAINT = 0.2  # the opacity of the latency of a trial that shows no peak


def trial_images(raw: Recording, estimated: Recording, channel_column: pd.Series) -> Array:
    """Return the raw and the estimated trials, (2, n_estimates, n_times), each at its channel."""
    rows = source_rows(raw, estimated)
    images = np.zeros((2, len(rows), len(raw.times)))
    for label, trials in channel_column.groupby(channel_column).indices.items():
        ch_names = channel_names(str(label), raw)
        images[0, trials] = raw.traces(ch_names)[rows[trials]]
        images[1, trials] = estimated.traces(ch_names)[trials]
    return images


def lock_images(images: Array, times: Array, event_times: Array) -> tuple[Array, Array]:
    """Return ``images`` (2, n_trials, n_times) aligned to an event, and their times from it."""
    locked_times = times - np.nanmedian(event_times)
    locked = np.empty_like(images)
    for side, trial in np.ndindex(images.shape[:2]):
        wanted = locked_times + event_times[trial]
        locked[side, trial] = np.interp(wanted, times, images[side, trial], np.nan, np.nan)
    return locked, locked_times


def mark_latencies(ax: Any, table: pd.DataFrame) -> None:
    """Draw a dot at each row's latency. It is faint where the trial shows no peak."""
    latencies = table["latency"].to_numpy()
    is_weak = table["quality"].isin(["weak"]).to_numpy()
    rows = np.arange(len(table))
    style = {"color": "k", "marker": ".", "linestyle": "none", "markersize": 2.5}
    ax.plot(np.where(is_weak, np.nan, latencies), rows, **style)
    ax.plot(latencies[is_weak], rows[is_weak], alpha=FAINT, **style)


@fill_doc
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

    The latency of a trial that is flagged ``weak`` is drawn faint, since it marks no clear peak.

    Parameters
    ----------
    epochs : mne.Epochs
        The raw trials.
    estimates : mne.Epochs
        What a method made of them.
    component : str | None
        Whose channel and latencies to show. None is the first.
    order : str | array of int | callable | None
        The metadata column of ``estimates`` to sort by; or, as in MNE, the trials' indices
        from the bottom up, or a function of times and estimates that gives them. None is the
        latency; even noise then shows a faint ridge.
    axes : list of Axes | None
        Three: for the raw trials, the estimates and the colour bar.
    %(show)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    %(example_epochs)s
    >>> estimates = mst.dvca(epochs, components=[p3])
    >>> figure = mst.viz.plot_images(epochs, estimates, "P3")
    """
    name, table = component_columns(estimates, component)
    raw = read(epochs)
    estimated = read(estimates)
    ch_names = channel_names(table["channel"].iloc[0], raw)
    images = trial_images(raw, estimated, table["channel"])
    unit, factor = channel_unit(epochs.info, ch_names)
    images *= factor
    limit = np.percentile(abs(images[0]), 98) or 1.0

    if order is None:
        order = f"{name}_latency"
    elif callable(order):
        order = order(raw.times, estimated.traces(ch_names))
    rows = trial_order(estimated, order)
    lock = lock_of(estimates, name)
    times = raw.times
    if lock:
        images, times = lock_images(images, times, seconds(estimated.column(lock), lock))

    figure, axes = layout(axes, (1, 3), (9, 4), width_ratios=[20, 20, 1])
    half_step = raw.grid.step / 2
    extent = times[0] - half_step, times[-1] + half_step, -0.5, len(rows) - 0.5
    label = "/".join(table["channel"].unique())
    for ax, image, title in zip(axes[:2], images, ["Raw", "Estimated"], strict=True):
        drawn = ax.imshow(
            image[rows],
            "RdBu_r",
            aspect="auto",
            origin="lower",
            extent=extent,
            vmin=-limit,
            vmax=limit,
            interpolation="nearest",
        )
        mark_latencies(ax, table.iloc[rows])
        ax.set(
            title=f"{title}: {name} at {plain(label)}",
            xlabel=time_label(lock),
            ylabel=f"Trials, by {plain(order)}" if isinstance(order, str) else "Trials",
        )
        ax.locator_params("y", integer=True)
    figure.colorbar(drawn, cax=axes[2], label=unit)
    return finish(figure, show)


def raw_and_estimated(
    model: Estimator, epochs: mne.BaseEpochs, ch_names: list[str]
) -> tuple[Results, Array, Array]:
    """Return what a model finds in some trials, their data without neighbours, and its estimates.

    The arrays are in SI units, with shape (n_trials, n_channels, n_times).
    """
    with hold_warnings():
        results = model._results(epochs)
        estimates = model.apply(epochs).get_data(ch_names)
        residuals = model.residuals(epochs).get_data(ch_names)
    return results, estimates + residuals, estimates


@fill_doc
def plot_trials(
    model: Estimator,
    epochs: mne.BaseEpochs,
    component: str | None = None,
    *,
    trials: Sequence[int] | None = None,
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Show single trials under their estimates, with 95% bands.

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
    %(show)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    %(example_model)s
    >>> figure = mst.viz.plot_trials(model, epochs, "P3", trials=[0, 1, 2])
    """
    name = choose(component, list(model._results().findings))
    ch_names = model._results().channels(name)
    results, raw, estimates = raw_and_estimated(model, epochs, ch_names)
    n_trials = len(results.table)
    if trials is None:
        trials = np.unique(np.linspace(0, n_trials - 1, 6).astype(int)).tolist()
    for trial in trials:
        check_name(trial, range(n_trials), "trial")
    finding = results.finding(name)
    lock = next(c.lock for c in results.components if c.name == name)
    event_times = np.zeros(n_trials)
    if lock:
        event_times = np.nan_to_num(seconds(results.table[lock], lock))

    unit, factor = results.units[name]
    raw = factor * raw.mean(axis=1)
    estimates = factor * estimates.mean(axis=1)
    errors = finding.factor * np.sqrt(np.asarray(finding.trace_variance))

    n_columns = next(n for n in (3, 2, 1) if len(trials) % n == 0)
    n_rows = len(trials) // n_columns
    size = 3.2 * n_columns + 0.6, 2.3 * n_rows + 0.4
    figure, axes = layout(axes, (n_rows, n_columns), size, sharey=True)
    for ax, trial in zip(axes, trials, strict=True):
        row = results.table.iloc[trial]
        times = epochs.times - event_times[trial]
        estimate = estimates[trial]
        band = Z_95 * np.interp(epochs.times, finding.grid.times, errors[trial])
        ax.plot(times, raw[trial], color="0.65", linewidth=0.8, label="raw")
        ax.plot(times, estimate, color="C0", label="estimate")
        ax.fill_between(times, estimate - band, estimate + band, color="C0", alpha=0.25, lw=0)
        latency = row[f"{name}_latency"]
        height = np.interp(latency, times, estimate)
        ax.errorbar(latency, height, xerr=Z_95 * row[f"{name}_latency_sd"], fmt="k.", label=name)
        ax.set(
            title=f"Trial {trial}: {row[f'{name}_quality']}",
            xlabel=time_label(lock),
            ylabel=f"{plain('+'.join(ch_names))} ({unit})",
            xlim=times[[0, -1]],
        )
    handles = [*axes[0].lines[:2], axes[0].containers[-1]]
    legend(axes[0], handles, ["raw", "estimate", name], fontsize="small")
    return finish(figure, show)


def horizontal_positions(ax: Any, values: pd.Series) -> Array:
    """Return where to draw each value. Categories get ticks, and their trials stand apart."""
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        return values.to_numpy(float, na_value=np.nan)
    labels = pd.Categorical(values)
    ax.set_xticks(range(len(labels.categories)), map(plain, labels.categories))
    offsets = np.linspace(-0.3, 0.3, len(labels))
    return np.where(labels.codes < 0, np.nan, labels.codes + offsets)


@fill_doc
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
    %(show)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    %(example_epochs)s
    >>> estimates = mst.dvca(epochs, components=[p3])
    >>> figure = mst.viz.plot_measures(estimates, "P3", against="condition")
    """
    name, table = component_columns(estimates, component)
    if against is not None:
        predictor = read(estimates).column(against)
    elif len(set(estimates.selection)) == len(estimates):
        predictor = pd.Series(estimates.selection)
    else:
        predictor = pd.Series(np.arange(len(estimates)))
    is_ok = (table["quality"] == "ok").to_numpy()

    figure, axes = layout(axes, (2, 2), (8, 5.5), width_ratios=[5, 1], sharey="row")
    units = {"latency": "s", "amplitude": table["unit"].iloc[0]}
    for ax, side, (key, unit) in zip(axes[::2], axes[1::2], units.items(), strict=True):
        x = horizontal_positions(ax, predictor)
        y = table[key].to_numpy()
        sd = table[f"{key}_sd"].to_numpy()
        for mask, colour, label in (~is_ok, "0.7", "flagged"), (is_ok, "C0", "ok"):
            ax.errorbar(
                x[mask], y[mask], sd[mask], fmt=".", color=colour, elinewidth=0.6, label=label
            )
        stacks = [y[is_ok], y[~is_ok & ~np.isnan(y)]]
        side.hist(stacks, 20, stacked=True, color=["C0", "0.7"], orientation="horizontal")
        ax.set(
            xlabel=column_label(estimates, against) if against else "Trial",
            ylabel=f"{name} {key} ({unit})",
        )
        side.set(xlabel="Trials")
    axes[0].legend(fontsize="small")
    return finish(figure, show)
