"""What the plots share. Matplotlib is imported only once a figure is made."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import check_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Z_95 = 1.96  # SDs to each side of a normal mean that hold 95% of the values
LARGEST = 100  # inches: image encoders refuse a side of more than 16,383 pixels
LEGEND_ROWS = 12  # entries that fit below each other in an axes of the usual height


def layout(
    axes: Any, shape: tuple[int, int], size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    """Return a figure and a flat list of axes: the user's, or new ones."""
    import matplotlib.pyplot as plt

    if axes is None:
        size = min(size[0], LARGEST), min(size[1], LARGEST)
        axes = plt.subplots(*shape, figsize=size, layout="constrained", **options)[1]
    axes = list(np.ravel(axes))
    if len(axes) != shape[0] * shape[1] or not all(isinstance(ax, plt.Axes) for ax in axes):
        raise ValueError(f"axes must be {shape[0] * shape[1]} matplotlib Axes, or None.")
    return axes[0].figure, axes


def panels(axes: Any, count: int, size: tuple[float, float]) -> tuple[Figure, Any]:
    """Return a figure and ``count`` axes, each of ``size``: the user's, or new ones in rows."""
    if axes is not None:
        return layout(axes, (1, count), size)
    n_columns = min(count, max(4, math.isqrt(count)))
    n_rows = math.ceil(count / n_columns)
    figure, axes = layout(None, (n_rows, n_columns), (n_columns * size[0], n_rows * size[1]))
    for ax in axes[count:]:
        ax.remove()
    return figure, axes[:count]


def legend(ax: Any, handles: list[Any], labels: list[Any], **options: Any) -> None:
    """Add a legend of users' names. Matplotlib would skip those that start with an underscore."""
    n_columns = math.ceil(len(handles) / LEGEND_ROWS)
    if n_columns > 1:
        options["fontsize"] = "xx-small"
    drawn = ax.legend(handles, ["name"] * len(handles), ncols=n_columns, **options)
    drawn.set_in_layout(False)  # a large one must not squeeze the axes
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set_text(plain(label))


def finish(figure: Figure, show: bool) -> Figure:
    """Show a figure if asked, and if there is a screen to show it on."""
    import matplotlib.pyplot as plt

    if show and plt.get_backend().lower() not in ("agg", "pdf", "svg", "ps", "cairo", "pgf"):
        plt.show()
    return figure


def plain(text: Any) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def choose(name: str | None, names: list[str]) -> str:
    """Return the component ``name``, which must be one of ``names``; None is the first."""
    if not names:
        raise ValueError(
            "There is no measured component to plot. Fit with `components`, and pass the result."
        )
    check_name(name, [*names, None], "component")
    return name or names[0]


def time_label(lock: str | None) -> str:
    """Label the time axis of a component, which may be locked to an event."""
    return f"Time from {plain(lock)} (s)" if lock else "Time (s)"
