"""Every picture of a fit, in an MNE report."""

from collections.abc import Iterator
from typing import Any

import mne

from .._estimators.dvca import DVCA
from .._estimators.estimator import Estimator
from .._estimators.groups import split
from .._io.recording import load, read
from ._components import plot_components, plot_kinds
from ._diagnostics import plot_convergence, plot_gcv, plot_noise, plot_residual_variance
from ._trials import plot_images, plot_measures, plot_trials


def figures(model: Estimator, epochs: mne.BaseEpochs) -> Iterator[tuple[str, Any]]:
    """Draw, with a title, each figure that applies to a single fitted model."""
    estimates, names = model.apply(epochs), list(model._plan().targets)
    for name in names:
        yield f"{name}: trial images", plot_images(epochs, estimates, name, show=False)
        yield f"{name}: single trials", plot_trials(model, epochs, name, show=False)
        yield f"{name}: latency and amplitude", plot_measures(estimates, name, show=False)
        yield f"{name}: noise", plot_noise(model, epochs, name, show=False)
    yield "Residual variance", plot_residual_variance(model, epochs, show=False)
    if isinstance(model, DVCA) and names:
        yield "Components", plot_components(model, show=False)
        yield "Convergence", plot_convergence(model, show=False)
    if hasattr(model, "kinds_"):
        yield "Kinds", plot_kinds(model, show=False)  # type: ignore[arg-type]
    if hasattr(model, "gcv_"):
        yield "GCV", plot_gcv(model, show=False)  # type: ignore[arg-type]


def add_to_report(
    report: mne.Report, model: Estimator, epochs: mne.BaseEpochs, *, title: str | None = None
) -> None:
    """Add a fit's summary, and every picture that applies to it, to a report.

    Parameters
    ----------
    report : mne.Report
        The report, which is changed.
    model : Estimator
        A fitted estimator. With ``by``, each group gets a section.
    epochs : mne.Epochs
        The raw trials.
    title : str | None
        The section's title. None is the estimator's name.
    """
    import matplotlib.pyplot as plt

    epochs, title = load(epochs), title or type(model).__name__
    if model.groups_:
        for label, mask in split(read(epochs), str(model.by)).items():
            if label in model.groups_ and mask.any():
                add_to_report(report, model.groups_[label], epochs[mask], title=f"{title}: {label}")
        return
    model._plan()
    options = {"section": title, "tags": ("single-trial",)}
    report.add_html(model._repr_html_(), "Summary", **options)
    for name, figure in figures(model, epochs):
        report.add_figure(figure, name, **options)
        plt.close(figure)
