"""Pictures of a study."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._estimators.study import Study
from .._messages import reporting
from .._results.persons import person_effects
from .._results.subjects import study_effects
from ._figures import choose, finish, layout, legend, panels, plain, time_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def checked(study: Any) -> Study:
    """Refuse what is not a study."""
    if not isinstance(study, Study):
        raise TypeError(f"Only a fitted Study has subjects' effects, not {type(study).__name__}.")
    return study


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
    verbose: bool | str | int | None = None,
) -> Figure:
    """Show each subject's effect with the group's, all with 95 percent intervals.

    For a predictor between subjects, their values are drawn against it, with the fitted line.

    Parameters
    ----------
    study : Study
        A fitted study.
    name, measure, predictors, items, subjects
        As in :meth:`~mne_singletrial.Study.regress`.
    axes : list of Axes | None
        One for each effect.
    show : bool
        Whether to show the figure.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    found = study_effects(
        checked(study)._results(), name, measure, predictors, items=items, subjects=subjects
    )
    effects, shown = found.table, person_effects(found)
    unit = "s" if "latency" in measure else study.metadata[f"{name}_unit"].iloc[0]
    size = 4.8, max(3.2, 1.4 + 0.22 * effects.attrs["n_subjects"])
    figure, axes = panels(axes, len(shown), size)
    for ax, predictor in zip(axes, effects.index, strict=True):
        rows = shown[predictor].dropna(subset="estimate")
        group, what = effects.loc[predictor], f"{name} {measure.replace('_', ' ')}"
        if "predictor" in rows:
            x = rows["predictor"].to_numpy()
            apart = 0.04 * np.ptp(x) * np.linspace(-1, 1, len(x)) * (len(set(x)) == 2)
            ax.errorbar(x + apart, rows["estimate"], 1.96 * rows["se"], fmt="o", elinewidth=0.8)
            centre = np.average(
                rows["estimate"] - group["estimate"] * x,
                weights=1 / (rows["se"].fillna(0) ** 2 + rows["estimate"].var()),
            )
            ax.plot(np.unique(x), centre + group["estimate"] * np.unique(x), "k")
            ax.set(xlabel=plain(predictor), ylabel=f"{what} ({unit})")
            if len(set(x)) == 2:
                ax.set_xticks(np.unique(x))
        else:
            y = np.arange(len(rows) + 1)
            ax.errorbar(rows["estimate"], y[:-1], xerr=1.96 * rows["se"], fmt="o", elinewidth=0.8)
            ax.plot([group["ci_low"], group["ci_high"]], y[[-1, -1]], "k")
            ax.plot(group["estimate"], y[-1], "kD")
            ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
            ax.set_yticks(y, [*map(plain, rows.index), "group"])
            ax.set(
                xlabel=f"Effect on {what} ({unit} per unit)",
                ylabel="Subject",
                ylim=(y[-1] + 0.6, -0.6),
            )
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
    verbose: bool | str | int | None = None,
) -> Figure:
    """Show a study's grand averages by condition, raw beside estimated, and the effect over time.

    Estimates are pulled toward each subject's mean, so their conditions differ less than the raw
    ones. The effect is that of the raw trials, with its 95 percent band over subjects.

    Parameters
    ----------
    study : Study
        A fitted study.
    component : str | None
        The component, whose channel and window are shown. None is the first.
    by, subjects
        As in :meth:`~mne_singletrial.Study.waveforms`.
    axes : list of Axes | None
        Three.
    show : bool
        Whether to show the figure.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    components = {c.name: c for c in checked(study).components_}
    own = components[choose(component, list(components))]
    waves = study.waveforms(own.name, by, subjects=subjects)
    unit, where = study.metadata[[f"{own.name}_unit", f"{own.name}_channel"]].iloc[0]
    figure, axes = layout(axes, (1, 3), (12, 3.6), sharex=True, sharey=True)
    first = waves["condition"].iloc[0]
    lines, levels = [], []
    for index, (level, rows) in enumerate(waves.groupby("condition", sort=False)):
        style = {"color": f"C{index}", "label": plain(level)}
        lines += axes[0].plot(rows["time"], rows["raw"], **style)
        levels.append(level)
        axes[1].plot(rows["time"], rows["estimated"], **style)
        if index:
            axes[2].plot(rows["time"], rows["effect"], **style)
            band = rows["time"], rows["ci_low"], rows["ci_high"]
            axes[2].fill_between(*band, color=style["color"], alpha=0.25, linewidth=0)
    titles = f"Raw, at {plain(where)}", "Estimated", f"Raw, less {plain(first)}"
    for ax, title in zip(axes, titles, strict=True):
        ax.axvspan(own.tmin, own.tmax, color="0.92", zorder=0)
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=1)
        ax.set(title=title, xlabel=time_label(own.lock))
    axes[0].set_ylabel(f"Amplitude ({unit})")
    legend(axes[0], lines, levels)
    return finish(figure, show)
