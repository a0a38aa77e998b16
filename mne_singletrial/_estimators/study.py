"""One estimator, fitted to each subject of a study."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from os import PathLike
from typing import Any, Self

import joblib
import pandas as pd

from .._checks import Verbose, check_name, check_number, listing
from .._files.records import restore, save
from .._io.components import Component, as_list
from .._io.tables import stack_tables
from .._messages import hold_warnings, html_table, reporting, run_all, warn
from .._results.event_types import report_pooling
from .._results.methods import describe_design, paragraph
from .._results.neighbours import describe_overlap
from .._results.study import StudyResults, report_references
from .._results.subjects import study_effects
from .._results.summary import report_rival_peaks, stacked
from .._results.waveforms import study_waveforms
from .._results.writing import merged, with_events
from .cohort import (
    Source,
    as_sources,
    attempt,
    average_subject,
    is_open,
    on_own_channels,
    pool_differences,
    shared_components,
)
from .estimator import Estimator, NotFittedError


def fit_subject(estimator: Estimator, source: Source) -> tuple[Estimator, pd.DataFrame]:
    """Fit a copy of ``estimator``; also give the trials' metadata with the new columns."""
    recording = source.recording()
    own = [on_own_channels(c, recording) for c in as_list(estimator.components)]
    model = replace(estimator, components=own, overlap=source.overlap)
    table = model._learn(recording, source.noise(), pooled=source.pooled).table
    model.components = estimator.components
    return model, with_events(merged(recording.metadata, table), recording.event_names)


@dataclass(repr=False, eq=False)
class Study:
    """Fit one estimator to each subject, and test effects over subjects.

    Parameters
    ----------
    estimator : Estimator
        Any of the four, with its options. It is not changed. Components, polarities and
        channels that it leaves open are chosen once, on the grand average. Its ``overlap`` is
        True, or a dict with each subject's events under that subject's label.
    pool : bool
        Whether what the other subjects show of a contrast is a prior for each one's filter. False
        fits each alone. Peaks are always fitted alone.
    n_jobs : int | None
        Processes that share the subjects. None is one, or what
        :func:`joblib.parallel_config` sets, as for a Dask cluster; -1 is all cores.
    verbose : bool | str | int | None
        MNE's log level, which the progress bar follows too.
    """

    estimator: Estimator
    _: KW_ONLY
    pool: bool = True
    n_jobs: int | None = None
    verbose: bool | str | int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.estimator, Estimator):
            raise TypeError(
                f"estimator must be like DVCA(components=[...]), not {self.estimator!r}."
            )
        check_number(self.n_jobs and abs(self.n_jobs), "n_jobs, apart from its sign,", whole=True)
        check_name(self.pool, [True, False], "pool value")
        self._models: dict[Any, Any] = {}
        self._failures: dict[Any, str] = {}
        self._metadata = pd.DataFrame()

    @reporting
    def fit(self, subjects: Any, noise_cov: Any = None, *, verbose: Verbose = None) -> Self:
        """Fit each subject. One that fails is named in a warning and in ``failures_``.

        Parameters
        ----------
        subjects : dict | iterable of path-like | iterable of mne.Epochs
            Each subject's label, and its ``mne.Epochs`` or the path of their file. Files are
            read one at a time in each worker. Without labels, paths are labelled by the files'
            names, and Epochs are numbered from 0.
            Subjects may differ in channels, sampling rate and number of trials.
        noise_cov : dict | NoiseCovariance | mne.Covariance | None
            By label, each subject's noise covariance or its path; or one for all. A subject
            without one gets that of its own baseline.
        verbose : bool | str | int | None
            MNE's log level. None is the study's.

        Returns
        -------
        self : Study
            The fitted study.
        """
        sources, estimator = (
            as_sources(subjects, noise_cov, self.estimator.overlap),
            replace(self.estimator, overlap=None),
        )
        failures: dict[Any, str] = {}

        def each(function: Any) -> dict[Any, Any]:
            labels = [label for label in sources if label not in failures]
            results = run_all(
                partial(attempt, function),
                [sources[x] for x in labels],
                self.n_jobs or joblib.effective_n_jobs(None),
                [f"Subject {x!r}" for x in labels],
            )
            failures.update(
                {label: cause for label, (_, cause) in zip(labels, results, strict=True) if cause}
            )
            if len(failures) == len(sources):
                causes = (f"{label!r}: {cause}" for label, cause in failures.items())
                raise ValueError(f"No subject could be fitted. {listing(causes, 3)}")
            return {
                label: result
                for label, (result, _) in zip(labels, results, strict=True)
                if label not in failures
            }

        given, opened = as_list(estimator.components or []), is_open(estimator.components)
        lent = self.pool and len(sources) > 1
        contrasts = [c for c in given if lent and c.contrast and c.template is None]
        if opened or contrasts:  # no subject can be fitted until all have been seen
            with hold_warnings():  # the fits give the same ones
                seen = each(partial(average_subject, estimator, contrasts))
            averages = list(seen.values())
            if opened:
                estimator.components = shared_components(
                    averages, estimator.components, estimator.h_freq
                )
            pooled = {c.name: pool_differences(averages, c.name) for c in contrasts}
            for index, label in enumerate(seen):
                sources[label] = replace(
                    sources[label], pooled={name: x[index] for name, x in pooled.items()}
                )
        results = each(partial(fit_subject, estimator))
        for label, cause in failures.items():
            warn(f"Subject {label!r} failed, and is left out. {cause}")
        self._models = {label: model for label, (model, _) in results.items()}
        self._failures = failures
        self._metadata = stack_tables(
            [labelled(table, label) for label, (_, table) in results.items()]
        )
        report_references({label: x._all_results()[0] for label, x in self._models.items()})
        report_rival_peaks([x for model in self._models.values() for x in model._all_results()])
        if estimator.design is None and estimator.by is None:
            report_pooling([model._results() for model in self._models.values()])
        return self

    @property
    def models_(self) -> dict[Any, Any]:
        """Each subject's fitted estimator, by label. Its ``apply`` gives the estimated trials."""
        self._check_fitted()
        return dict(self._models)

    @property
    def failures_(self) -> dict[Any, str]:
        """The cause of each failed subject's failure, by label."""
        self._check_fitted()
        return dict(self._failures)

    @property
    def components_(self) -> list[Component]:
        """The components that all subjects share."""
        return as_list(next(iter(self.models_.values())).components)

    @property
    def metadata(self) -> pd.DataFrame:
        """Every trial of every subject: ``subject``, your columns, ours, then ``event_id``."""
        self._check_fitted()
        return self._metadata.copy()

    def summary(self) -> pd.DataFrame:
        """Tell what each subject's trials can support.

        Returns
        -------
        summary : pandas.DataFrame
            The rows of :meth:`Estimator.summary`, under each subject.
        """
        return stacked({label: x.summary() for label, x in self.models_.items()}, "subject")

    def methods_text(self) -> str:
        """Write the paragraph for a paper's methods section.

        Returns
        -------
        text : str
            As from :meth:`Estimator.methods_text`, over all subjects.
        """
        scope = f"One model was fitted to each of {len(self.models_)} recordings"
        scope += f" and each value of {self.estimator.by!r}" * bool(self.estimator.by)
        scope += f" ({len(self._failures)} more could not be fitted)" * bool(self._failures)
        fits = [results for model in self._models.values() for results in model._all_results()]
        citation, options = self.estimator._CITATION, self.estimator._method_options()
        text = paragraph(citation, options, fits, self.components_, self.summary(), scope)
        text += describe_design(self.estimator.design)
        text += describe_overlap([model._overlap for model in self._models.values()])
        if self.pool and any(c.contrast and c.template is None for c in self.components_):
            text += " The other recordings' difference waves were a prior for each one's filter."
        return text

    @reporting
    def regress(
        self,
        name: str,
        measure: str,
        predictors: Any,
        *,
        items: Any = None,
        subjects: Any = None,
        omnibus: bool = False,
        verbose: Verbose = None,
    ) -> pd.DataFrame:
        """Estimate effects on a component, with subjects as random.

        Each subject has its own level, and its own slope for each term that varies within
        subjects. Intervals allow for the number of subjects. For a contrast, an effect between
        subjects is one on their difference waves.

        Parameters
        ----------
        name : str
            The component.
        measure : "latency" | "amplitude" | "latency_spread" | "amplitude_spread"
            What the predictors act on. A spread is a recording's true SD over trials, as in
            :meth:`summary`.
        predictors : str | list of str | dict | pandas.DataFrame
            A formula such as ``"condition * patient + rt"`` or a list, of columns of
            ``metadata``; or values for each of its rows.
        items : str | None
            A column of stimuli that subjects share. Tests then hold for new stimuli too.
        subjects : str | None
            A column that says which recordings are of one person, who then counts once.
        omnibus : bool
            Whether to give one row for each term of the formula, which tests all its levels at
            once, as an analysis of variance does.
        verbose : bool | str | int | None
            MNE's log level. None is the study's.

        Returns
        -------
        effects : pandas.DataFrame
            As from :meth:`Estimator.regress`, in seconds or the component's unit. Rows are named by
            term, as in ``condition[b]:patient``; a list has those within subjects first.
            ``attrs`` has ``n_subjects`` and ``n_trials``.
        """
        options = {"items": items, "subjects": subjects, "omnibus": omnibus}
        return study_effects(self._results(), name, measure, predictors, **options).table

    @reporting
    def waveforms(
        self, name: str, by: Any = "event_id", *, subjects: Any = None, verbose: Verbose = None
    ) -> pd.DataFrame:
        """Give the grand averages of each condition, at a component's channel.

        Parameters
        ----------
        name : str
            The component. The times of a locked one count from its event.
        by : str
            The column of ``metadata`` that holds the conditions or groups.
        subjects : str | None
            As in :meth:`regress`.
        verbose : bool | str | int | None
            MNE's log level. None is the study's.

        Returns
        -------
        waveforms : pandas.DataFrame
            A row for each ``condition`` and ``time`` (s), with the mean over subjects of their
            ``raw`` and ``estimated`` averages, in the component's unit. ``effect`` is the raw wave
            less the first condition's, with the 95 percent interval ``ci_low`` to ``ci_high`` at
            each time, uncorrected for their number. Flagged trials are left out.
        """
        return study_waveforms(self._results(), name, by, subjects)

    def save(self, fname: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write every subject's model, and the metadata, to an HDF5 file, for :func:`read_model`.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-mst.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        self._check_fitted()
        save(self, "model", fname, overwrite)

    def _check_fitted(self) -> None:
        if not self._models:
            raise NotFittedError("This Study is not fitted. Call fit(subjects) first.")

    def _results(self) -> StudyResults:
        """Return the records of the subjects, each of which must be one model of all its trials."""
        self._check_fitted()
        if self.estimator.by is not None:
            raise ValueError(
                "This needs one model of all of a subject's trials. Fit with by=None, and pass the "
                "groups as a predictor."
            )
        recordings = {label: model._results() for label, model in self._models.items()}
        return StudyResults(recordings, self._metadata)

    def _facts(self) -> dict[str, str]:
        facts = {"Estimator": f"{type(self.estimator).__name__}, {self.estimator.variant}"}
        if not self._models:
            return facts | {"State": "not fitted"}
        failed = f", {len(self._failures)} more failed" * bool(self._failures)
        return facts | {
            "Fitted on": f"{len(self._metadata)} trials of {len(self._models)} subjects{failed}",
            "Components": listing(c.name for c in self.components_) or "no components",
        }

    def __repr__(self) -> str:
        """Give a one-line description."""
        return f"<Study | {', '.join(self._facts().values())}>"

    def _repr_html_(self) -> str:
        return html_table("Study", self._facts())


def labelled(table: pd.DataFrame, label: Any) -> pd.DataFrame:
    """Put a ``subject`` column first, and keep one of the user's that says something else."""
    if "subject" in table and not all(
        x is label or (x is not pd.NA and x == label) for x in table["subject"]
    ):
        warn(
            "The metadata's own `subject` column differs from the labels. It is kept as "
            "`subject_given`."
        )
        table = table.rename(columns={"subject": "subject_given"})
    first = pd.DataFrame({"subject": [label] * len(table)}, table.index)
    return pd.concat([first, table.drop(columns="subject", errors="ignore")], axis=1)


def read_model(fname: str | PathLike[str]) -> Any:
    """Read a fitted estimator or a study that ``save`` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    model : Estimator | Study
        It gives exactly the results of the one that was saved.
    """
    return restore("model", fname)
