"""Pictures of a study."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._estimators.study import Study
from .._messages import reporting
from ._figures import finish, layout, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@reporting
def plot_effects(
    study: Study,
    name: str,
    measure: str,
    predictors: Any,
    *,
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
    name, measure, predictors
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
    if not isinstance(study, Study):
        raise TypeError(f"Only a fitted Study has subjects' effects, not {type(study).__name__}.")
    effects, shown = study._regress(name, measure, predictors)
    unit = "s" if "latency" in measure else study.metadata[f"{name}_unit"].iloc[0]
    size = 4.8 * len(shown), max(3.2, 1.4 + 0.22 * effects.attrs["n_subjects"])
    figure, axes = layout(axes, (1, len(shown)), size)
    for ax, (predictor, rows) in zip(axes, shown.items(), strict=True):
        group, what = effects.loc[predictor], f"{name} {measure.replace('_', ' ')}"
        if "predictor" in rows:
            x = rows["predictor"].to_numpy()
            apart = 0.04 * np.ptp(x) * np.linspace(-1, 1, len(x)) * (len(set(x)) == 2)
            ax.errorbar(x + apart, rows["estimate"], 1.96 * rows["se"], fmt="o", elinewidth=0.8)
            centre = np.average(
                rows["estimate"] - group["estimate"] * x,
                weights=1 / (rows["se"] ** 2 + rows["estimate"].var()),
            )
            ax.plot(np.unique(x), centre + group["estimate"] * np.unique(x), "k")
            ax.set(xlabel=plain(predictor), ylabel=f"{what} ({unit})")
            if len(set(x)) == 2:
                ax.set_xticks(np.unique(x))
        else:
            y = np.arange(len(rows) + 1)
            ax.errorbar(rows["estimate"], y[:-1], xerr=1.96 * rows["se"], fmt="o", elinewidth=0.8)
            ax.errorbar(
                group["estimate"], y[-1], xerr=group["ci_high"] - group["estimate"], fmt="kD"
            )
            ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
            ax.set_yticks(y, [*map(plain, rows.index), "group"])
            ax.set(
                xlabel=f"Effect on {what} ({unit} per unit)",
                ylabel="Subject",
                ylim=(y[-1] + 0.6, -0.6),
            )
        ax.set_title(f"{plain(predictor)}: {group['estimate']:.3g} {unit}, p = {group['p']:.2g}")
    return finish(figure, show)
