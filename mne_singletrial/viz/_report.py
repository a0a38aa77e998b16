"""Every picture of a fit or a study, in an MNE report."""

from collections.abc import Iterable, Iterator
from html import escape
from typing import Any

import mne
import pandas as pd

from .._docs import fill_doc
from .._estimators.dvca import DVCA
from .._estimators.estimator import Estimator
from .._estimators.groups import group_masks
from .._estimators.study.study import Study
from .._io.recording import load, read
from .._messages import warn
from ._components import plot_components, plot_kinds
from ._diagnostics import plot_convergence, plot_gcv, plot_noise, plot_residual_variance
from ._study import checked, plot_effects, plot_waveforms
from ._trials import plot_images, plot_measures, plot_trials

MOST_CONDITIONS = 20  # beyond this, nobody could tell their lines apart


def figures(model: Estimator, epochs: mne.BaseEpochs) -> Iterator[tuple[str, Any]]:
    """Draw, with a title, each figure that applies to a single fitted model."""
    estimates = model.apply(epochs)
    names = list(model._results().findings)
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
    report: mne.Report, title: str, pages: dict[str, str], pictures: Iterable[tuple[str, Any]]
) -> None:
    """Add HTML and figures, each under its name."""
    import matplotlib.pyplot as plt

    options = {"section": title, "tags": ("single-trial",)}
    for name, html in pages.items():
        report.add_html(html, name, **options)
    for name, figure in pictures:
        report.add_figure(figure, name, **options)
        plt.close(figure)


@fill_doc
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

    Examples
    --------
    %(example_epochs)s
    >>> model = mst.SubspaceRegularization(components=[p3], picks="Pz").fit(epochs)
    >>> import mne
    >>> report = mne.Report()
    >>> mst.viz.add_to_report(report, model, epochs)
    >>> report.tags
    ('single-trial',)
    """
    epochs = load(epochs)
    title = title or type(model).__name__
    if model.groups_:
        for label, mask in group_masks(read(epochs), str(model.by)).items():
            if label in model.groups_ and mask.any():
                add_to_report(report, model.groups_[label], epochs[mask], title=f"{title}: {label}")
        return
    model._check_fitted()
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
    is_published_dvca = isinstance(study.estimator, DVCA) and study.estimator.variant == "published"
    has_effects = len(study.models_) > 2 and n_conditions > 1 and not is_published_dvca
    for name in (component.name for component in study.components_):
        options = {"subjects": subjects, "show": False}
        yield f"{name}: waveforms", plot_waveforms(study, name, by, **options)
        if has_effects:
            yield f"{name}: effects", plot_effects(study, name, "amplitude", [by], **options)


@fill_doc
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
    by : str
        The column of the study's ``metadata`` that holds the conditions. With more than 20, the
        report gets the tables alone, and a warning says so.
    %(subjects)s
    title : str
        The section's title.

    Examples
    --------
    %(example_study)s
    >>> import mne
    >>> report = mne.Report()
    >>> mst.viz.add_study_to_report(report, study, by="condition")
    >>> report.tags
    ('single-trial',)
    """
    pages = {
        "Summary": checked(study)._repr_html_(),
        "Subjects": study.summary()._repr_html_(),
        "Methods": f"<p>{escape(study.methods_text())}</p>",
    }
    if study.failures_:
        failures = pd.DataFrame(study.failures_.items(), columns=["subject", "cause"])
        pages["Failures"] = failures.to_html(index=False)
    has_waveforms = all(x.event_names is not None for x in study._all_results())
    pictures: Iterable[tuple[str, Any]] = []
    if study.estimator.by is None and has_waveforms:
        pictures = study_figures(study, by, subjects)
    add_section(report, title, pages, pictures)
