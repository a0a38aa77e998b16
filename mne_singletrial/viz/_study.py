"""Pictures of a study."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import Verbose
from .._estimators.study.study import Study
from .._messages import reporting
from .._results.persons import person_effects
from .._results.subjects import study_effects
from ._figures import Z_95, choose, finish, layout, legend, panels, plain, time_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def checked(study: Any) -> Study:
    """Return ``study``, or raise if it is not a Study."""
    if not isinstance(study, Study):
        raise TypeError(
            f"This needs a fitted Study, not {type(study).__name__}. For one recording, use "
            "plot_images, or mne.viz.plot_compare_evokeds on the raw and the estimated Epochs."
        )
    return study


def draw_between_subjects(ax: Any, subjects: pd.DataFrame, group: pd.Series) -> None:
    """Draw each subject's value against its predictor, with a line of the ``group``'s slope."""
    x = subjects["predictor"].to_numpy()
    values = subjects["estimate"]
    levels = np.unique(x)
    offsets = np.zeros(len(x))
    if len(levels) == 2:  # the subjects of two groups would hide each other
        offsets = 0.04 * np.ptp(x) * np.linspace(-1, 1, len(x))
        ax.set_xticks(levels)
    ax.errorbar(x + offsets, values, Z_95 * subjects["se"], fmt="o", elinewidth=0.8)
    slope = group["estimate"]
    weights = 1 / (subjects["se"].fillna(0) ** 2 + values.var())
    intercept = np.average(values - slope * x, weights=weights)
    ax.plot(levels, intercept + slope * levels, "k")


def draw_within_subjects(ax: Any, subjects: pd.DataFrame, group: pd.Series) -> None:
    """Draw each subject's effect in a row, and the ``group``'s below them."""
    rows = np.arange(len(subjects))
    last_row = len(subjects)
    ax.errorbar(subjects["estimate"], rows, xerr=Z_95 * subjects["se"], fmt="o", elinewidth=0.8)
    ax.plot([group["ci_low"], group["ci_high"]], [last_row, last_row], "k")
    ax.plot(group["estimate"], last_row, "kD")
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks([*rows, last_row], [*map(plain, subjects.index), "group"])
    ax.set_ylim(last_row + 0.6, -0.6)


@reporting
def plot_effects(
    study: Study,
    name: str,
    measure: str,
    predictors: Any,
    *,
    items: Any = None,
    subjects: Any = None,
    axes: Any = None,
    show: bool = True,
    verbose: Verbose = None,
) -> Figure:
    """Show each subject's effect with the group's, all with 95% intervals.

    For a predictor between subjects, their values are drawn against it, with the fitted line.

    Parameters
    ----------
    study : Study
        A fitted study.
    %(study_effect)s
    axes : list of Axes | None
        One for each effect.
    %(show)s
    %(verbose)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    %(example_study)s
    >>> figure = mst.viz.plot_effects(study, "P3", "latency", "condition")
    """
    results = checked(study)._results()
    effects = study_effects(results, name, measure, predictors, items=items, subjects=subjects)
    by_person = person_effects(effects)
    unit = "s" if "latency" in measure else study.metadata[f"{name}_unit"].iloc[0]
    quantity = f"{name} {measure.replace('_', ' ')}"
    size = 4.8, max(3.2, 1.4 + 0.22 * effects.table.attrs["n_subjects"])
    figure, axes = panels(axes, len(by_person), size)
    for ax, predictor in zip(axes, effects.table.index, strict=True):
        persons = by_person[predictor].dropna(subset="estimate")
        group = effects.table.loc[predictor]
        if "predictor" in persons:
            draw_between_subjects(ax, persons, group)
            ax.set(xlabel=plain(predictor), ylabel=f"{quantity} ({unit})")
        else:
            draw_within_subjects(ax, persons, group)
            ax.set(xlabel=f"Effect on {quantity} ({unit} per unit)", ylabel="Subject")
        ax.set_title(f"{plain(predictor)}: {group['estimate']:.3g} {unit}, p = {group['p']:.2g}")
    return finish(figure, show)


@reporting
def plot_waveforms(
    study: Study,
    component: str | None = None,
    by: Any = "event_id",
    *,
    subjects: Any = None,
    axes: Any = None,
    show: bool = True,
    verbose: Verbose = None,
) -> Figure:
    """Show a study's grand averages by condition, raw beside estimated, and the effect over time.

    Conditions that the estimator's ``design`` names differ in the estimates too, as far as each
    subject's data shows it. Other conditions are drawn toward one mean, so they differ less than in
    the raw trials. The effect is always that of the raw trials, with its 95% band over subjects.

    Parameters
    ----------
    study : Study
        A fitted study.
    component : str | None
        The component, whose channel and window are shown. None is the first.
    %(by_study)s
    %(subjects)s
    axes : list of Axes | None
        Three: for the raw averages, the estimated ones and the effect.
    %(show)s
    %(verbose)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    %(example_study)s
    >>> figure = mst.viz.plot_waveforms(study, "P3", by="condition")
    """
    components = {c.name: c for c in checked(study).components_}
    name = choose(component, list(components))
    shown = components[name]
    waves = study.waveforms(name, by, subjects=subjects)
    unit, channel = study.metadata[[f"{name}_unit", f"{name}_channel"]].iloc[0]
    figure, axes = layout(axes, (1, 3), (12, 3.6), sharex=True, sharey=True)
    raw_ax, estimated_ax, effect_ax = axes
    lines = []
    conditions = []
    for index, (condition, rows) in enumerate(waves.groupby("condition", sort=False)):
        conditions.append(condition)
        style = {"color": f"C{index}", "label": plain(condition)}
        lines += raw_ax.plot(rows["time"], rows["raw"], **style)
        estimated_ax.plot(rows["time"], rows["estimated"], **style)
        if index > 0:
            effect_ax.plot(rows["time"], rows["effect"], **style)
            band = rows["time"], rows["ci_low"], rows["ci_high"]
            effect_ax.fill_between(*band, color=style["color"], alpha=0.25, linewidth=0)
    titles = f"Raw, at {plain(channel)}", "Estimated", f"Raw, less {plain(conditions[0])}"
    for ax, title in zip(axes, titles, strict=True):
        ax.axvspan(shown.tmin, shown.tmax, color="0.92", zorder=0)
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=1)
        ax.set(title=title, xlabel=time_label(shown.lock))
    raw_ax.set_ylabel(f"Amplitude ({unit})")
    legend(raw_ax, lines, conditions)
    return finish(figure, show)
