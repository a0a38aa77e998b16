"""One estimator, fitted to each subject of a study."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from os import PathLike
from typing import Any, Self

import pandas as pd

from ..._checks import NotFittedError, Verbose, check_n_jobs, check_name, listing
from ..._docs import fill_doc
from ..._files.records import write_record
from ..._files.schema import Record, fields_of
from ..._io.components import Component, as_list
from ..._io.tables import stack_tables
from ..._messages import hold_warnings, html_table, reporting, warn
from ..._results.event_types import report_pooling
from ..._results.methods import describe_design, describe_fits
from ..._results.neighbours import describe_overlap
from ..._results.record import Results
from ..._results.study import StudyResults, report_references
from ..._results.subjects import study_effects
from ..._results.summary import report_rival_peaks, stacked, with_design
from ..._results.waveforms import study_waveforms
from ..._results.writing import merged, with_events
from ..estimator import Estimator
from ..params import Parametrized
from .cohort import Cohort, Subject, read_subjects
from .sharing import average_subject, is_open, on_own_channels, pool_differences, shared_components


def fit_subject(estimator: Estimator, subject: Subject) -> tuple[Estimator, pd.DataFrame]:
    """Return a fitted copy of ``estimator``, and the trials' metadata with the new columns."""
    recording = subject.recording()
    components = [on_own_channels(c, recording) for c in as_list(estimator.components)]
    model = replace(estimator, components=components, overlap=subject.overlap)
    output = model._learn(recording, subject.noise(), other_differences=subject.other_differences)
    model.components = estimator.components
    return model, with_events(merged(recording.metadata, output.table), recording.event_names)


@fill_doc
@dataclass(repr=False, eq=False)
class Study(Parametrized):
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
    %(verbose)s

    Attributes
    ----------
    models_ : dict
        Each subject's fitted estimator, by label.
    failures_ : dict
        The cause of each failed subject's failure, by label.
    components_ : list of Component
        The components that all subjects share.
    metadata : pandas.DataFrame
        A row for each trial of each subject, with your columns and the single-trial values.

    See Also
    --------
    DVCA : The estimator to start with.
    mne_singletrial.viz.plot_effects : Show each subject's effect with the group's.

    Examples
    --------
    %(example_study)s
    >>> study.metadata.groupby("subject")["P3_latency"].count().to_dict()
    {'s0': 30, 's1': 30, 's2': 30}
    """

    estimator: Estimator
    _: KW_ONLY
    pool: bool = True
    n_jobs: int | None = None
    verbose: Verbose = None

    def __post_init__(self) -> None:
        if not isinstance(self.estimator, Estimator):
            raise TypeError(
                f"estimator must be like DVCA(components=[...]), not {self.estimator!r}."
            )
        check_n_jobs(self.n_jobs)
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
        %(verbose_method)s

        Returns
        -------
        self : Study
            The fitted study.

        Examples
        --------
        %(example_study)s
        >>> list(study.models_)
        ['s0', 's1', 's2']
        """
        cohort = Cohort(read_subjects(subjects, noise_cov, self.estimator.overlap), self.n_jobs)
        estimator = replace(self.estimator, overlap=None)  # each subject has its own
        estimator.components = self._share(estimator, cohort)
        fitted = cohort.map(partial(fit_subject, estimator))
        for label, cause in cohort.failures.items():
            warn(f"Subject {label!r} failed, and is left out. {cause}")
        self._models = {label: model for label, (model, _) in fitted.items()}
        self._failures = cohort.failures
        tables = [with_subject(table, label) for label, (_, table) in fitted.items()]
        self._metadata = stack_tables(tables)
        report_references({label: x._all_results()[0] for label, x in self._models.items()})
        report_rival_peaks(self._all_results())
        if estimator.design is None and estimator.by is None:
            report_pooling([model._results() for model in self._models.values()])
        return self

    def _share(self, estimator: Estimator, cohort: Cohort) -> Any:
        """Return the components of all subjects, and tell each the others' difference waves.

        That takes a pass over the data, which is left out if there is nothing to share.
        """
        components = estimator.components
        must_choose = is_open(components)
        contrasts = []
        if self.pool and len(cohort.subjects) > 1:
            contrasts = learned_contrasts(as_list(components or []))
        if not (must_choose or contrasts):
            return components
        with hold_warnings():  # the fits give the same ones
            averages = list(cohort.map(partial(average_subject, estimator, contrasts)).values())
        if must_choose:
            components = shared_components(averages, components, estimator.h_freq)
        differences = {c.name: pool_differences(averages, c.name) for c in contrasts}
        for index, (label, subject) in enumerate(cohort.subjects.items()):
            of_others = {name: means[index] for name, means in differences.items()}
            cohort.subjects[label] = replace(subject, other_differences=of_others)
        return components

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

    @fill_doc
    def summary(self) -> pd.DataFrame:
        """Tell what each subject's trials can support.

        Returns
        -------
        summary : pandas.DataFrame
            The rows of :meth:`Estimator.summary`, under each subject.

        Examples
        --------
        %(example_study)s
        >>> list(study.summary().index)
        [('s0', 'P3'), ('s1', 'P3'), ('s2', 'P3')]
        """
        summaries = {label: model.summary() for label, model in self.models_.items()}
        return with_design(stacked(summaries, "subject"), self.estimator.design)

    @fill_doc
    def methods_text(self) -> str:
        """Write the paragraph for a paper's methods section.

        Returns
        -------
        text : str
            The method and variant, the components and their measures, the trials that were kept,
            the reliabilities over subjects, the versions and the citations.

        Examples
        --------
        %(example_study)s
        >>> study.methods_text()
        'Single trials were estimated ... One model was fitted to each of 3 recordings, ...'
        """
        scope = f"One model was fitted to each of {len(self.models_)} recordings"
        if self.estimator.by:
            scope += f" and each value of {self.estimator.by!r}"
        if self._failures:
            scope += f" ({len(self._failures)} more could not be fitted)"
        text = describe_fits(
            citation=self.estimator._CITATION,
            variant=self.estimator.variant,
            options=self.estimator._changed_options(),
            fits=self._all_results(),
            components=self.components_,
            summary=self.summary(),
            scope=scope,
        )
        text += describe_design(self.estimator.design)
        text += describe_overlap([model._overlap for model in self._models.values()])
        if self.pool and learned_contrasts(self.components_):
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
        %(study_effect)s
        %(omnibus)s
        %(verbose_method)s

        Returns
        -------
        %(effects)s

            An interaction is named as in ``condition[b]:patient``. With a list of predictors, those
            within subjects come first. ``attrs`` has ``n_subjects`` and ``n_trials``.

        Examples
        --------
        %(example_study)s
        >>> list(study.regress("P3", "latency", "condition").index)
        ['condition[b]']
        """
        effects = study_effects(
            self._results(),
            name,
            measure,
            predictors,
            items=items,
            subjects=subjects,
            omnibus=omnibus,
        )
        return effects.table

    @reporting
    def waveforms(
        self, name: str, by: Any = "event_id", *, subjects: Any = None, verbose: Verbose = None
    ) -> pd.DataFrame:
        """Return the grand averages of each condition, at a component's channel.

        Parameters
        ----------
        name : str
            The component. The times of a locked one count from its event.
        %(by_study)s
        %(subjects)s
        %(verbose_method)s

        Returns
        -------
        waveforms : pandas.DataFrame
            A row for each ``condition`` and ``time`` (s), with the mean over subjects of their
            ``raw`` and ``estimated`` averages, in the component's unit. ``effect`` is the raw wave
            less the first condition's, with the 95 percent interval ``ci_low`` to ``ci_high`` at
            each time, uncorrected for their number. Flagged trials are left out.

        Examples
        --------
        %(example_study)s
        >>> list(study.waveforms("P3", "condition").columns)
        ['condition', 'time', 'raw', 'estimated', 'effect', 'ci_low', 'ci_high', 'n_subjects']
        """
        return study_waveforms(self._results(), name, by, subjects)

    @fill_doc
    def save(self, fname: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write every subject's model, and the metadata, to an HDF5 file, for :func:`read_model`.

        Parameters
        ----------
        %(fname_overwrite)s

        Examples
        --------
        %(example_study)s
        >>> study.save("study-mst.h5")
        """
        self._check_fitted()
        record = Record(
            "study",
            estimator=replace(self.estimator)._record(),
            options=fields_of(self, "pool n_jobs verbose"),
            models={label: model._record() for label, model in self._models.items()},
            failures=self._failures,
            metadata=self._metadata,
        )
        write_record(record, "model", fname, overwrite)

    def _check_fitted(self) -> None:
        if not self._models:
            raise NotFittedError("This Study is not fitted. Call fit(subjects) first.")

    def _all_results(self) -> list[Results]:
        """Return the record of each subject's fit or, with ``by``, of each of its groups."""
        return [results for model in self._models.values() for results in model._all_results()]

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
        """Return what the descriptions say, under its headings."""
        facts = {"Estimator": f"{type(self.estimator).__name__}, {self.estimator.variant}"}
        if not self._models:
            return facts | {"State": "not fitted"}
        fitted_on = f"{len(self._metadata)} trials of {len(self._models)} subjects"
        if self._failures:
            fitted_on += f", {len(self._failures)} more failed"
        return facts | {
            "Fitted on": fitted_on,
            "Components": listing(c.name for c in self.components_) or "no components",
        }

    def __repr__(self) -> str:
        """Return a one-line description."""
        return f"<Study | {', '.join(self._facts().values())}>"

    def _repr_html_(self) -> str:
        return html_table("Study", self._facts())


def learned_contrasts(components: list[Component]) -> list[Component]:
    """Return the contrasts that have no template, so that the data must show their shape."""
    return [c for c in components if c.contrast and c.template is None]


def with_subject(table: pd.DataFrame, label: Any) -> pd.DataFrame:
    """Put a ``subject`` column first, and keep one of the user's that says something else."""

    def is_label(value: Any) -> bool:
        return value is label or (value is not pd.NA and value == label)

    if "subject" in table and not all(map(is_label, table["subject"])):
        warn(
            "The metadata's own `subject` column differs from the labels. It is kept as "
            "`subject_given`."
        )
        table = table.rename(columns={"subject": "subject_given"})
    first = pd.DataFrame({"subject": [label] * len(table)}, table.index)
    return pd.concat([first, table.drop(columns="subject", errors="ignore")], axis=1)
