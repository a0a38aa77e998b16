"""Every picture of a fit or a study, in an MNE report."""

from collections.abc import Iterator
from html import escape
from typing import Any

import mne
import pandas as pd

from .._estimators.dvca import DVCA
from .._estimators.estimator import Estimator
from .._estimators.groups import group_masks
from .._estimators.study import Study
from .._io.recording import load, read
from .._messages import warn
from ._components import plot_components, plot_kinds
from ._diagnostics import plot_convergence, plot_gcv, plot_noise, plot_residual_variance
from ._study import checked, plot_effects, plot_waveforms
from ._trials import plot_images, plot_measures, plot_trials

MOST_CONDITIONS = 20  # beyond this, nobody could tell their lines apart


def figures(model: Estimator, epochs: mne.BaseEpochs) -> Iterator[tuple[str, Any]]:
    """Draw, with a title, each figure that applies to a single fitted model."""
    estimates, names = model.apply(epochs), list(model._results().findings)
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


def add_section(
    report: mne.Report, title: str, pages: dict[str, str], pictures: Iterator[tuple[str, Any]]
) -> None:
    """Add HTML and figures, each under its name."""
    import matplotlib.pyplot as plt

    options = {"section": title, "tags": ("single-trial",)}
    for name, html in pages.items():
        report.add_html(html, name, **options)
    for name, figure in pictures:
        report.add_figure(figure, name, **options)
        plt.close(figure)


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
    epochs, title = load(epochs), title or type(model).__name__
    if model.groups_:
        for label, mask in group_masks(read(epochs), str(model.by)).items():
            if label in model.groups_ and mask.any():
                add_to_report(report, model.groups_[label], epochs[mask], title=f"{title}: {label}")
        return
    model._results()
    add_section(report, title, {"Summary": model._repr_html_()}, figures(model, epochs))


def study_figures(study: Study, by: Any, subjects: Any) -> Iterator[tuple[str, Any]]:
    """Draw, with a title, each component's waveforms, and the effect of ``by`` on its amplitude."""
    n_conditions = study._results().column(by).nunique()
    if n_conditions > MOST_CONDITIONS:
        warn(
            f"{by!r} has {n_conditions} values, too many to draw, so the report has no waveforms "
            f"or effects. Pass by= a metadata column with at most {MOST_CONDITIONS} conditions."
        )
        return
    has_effects = len(study.models_) > 2 and n_conditions > 1
    for name in (component.name for component in study.components_):
        options = {"subjects": subjects, "show": False}
        yield f"{name}: waveforms", plot_waveforms(study, name, by, **options)
        if has_effects and not (
            isinstance(study.estimator, DVCA) and study.estimator.variant == "published"
        ):
            yield f"{name}: effects", plot_effects(study, name, "amplitude", [by], **options)


def add_study_to_report(
    report: mne.Report,
    study: Study,
    by: Any = "event_id",
    *,
    subjects: Any = None,
    title: str = "Study",
) -> None:
    """Add a study to a report: a line on each subject, the methods, the waveforms and the effects.

    Parameters
    ----------
    report : mne.Report
        The report, which is changed.
    study : Study
        A fitted study. One whose estimator has ``by`` gets the tables alone.
    by, subjects
        The conditions and the persons, as in :meth:`~mne_singletrial.Study.waveforms`. With more
        than 20 conditions, the report gets the tables alone, and a warning says so.
    title : str
        The section's title.
    """
    pages = {
        "Summary": checked(study)._repr_html_(),
        "Subjects": study.summary()._repr_html_(),
        "Methods": f"<p>{escape(study.methods_text())}</p>",
    }
    if failures := study.failures_:
        pages["Failures"] = pd.DataFrame(failures.items(), columns=["subject", "cause"]).to_html(
            index=False
        )
    drawable = study.estimator.by is None and all(
        x._results().event_names is not None for x in study.models_.values()
    )
    add_section(report, title, pages, study_figures(study, by, subjects) if drawable else iter(()))
