"""One estimator, fitted to each subject of a study."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._checks import Verbose, check_name, check_number, listing
from .._core import Array
from .._core.problem import Moments
from .._io.components import Component, as_list
from .._io.records import restore, save, stored
from .._io.writing import merged
from .._messages import hold_warnings, html_table, reporting, run_all, warn
from .._results.columns import usable
from .._results.effects import predictor_table
from .._results.subjects import Subject, study_effects
from .._results.summary import Summary
from .cohort import Source, as_sources, attempt, average_parts, is_open, shared_components
from .estimator import Estimator, NotFittedError

MEASURES = "latency", "amplitude", "latency_spread", "amplitude_spread"


def fit_subject(estimator: Estimator, source: Source) -> tuple[Estimator, pd.DataFrame]:
    """Fit a copy of ``estimator``; also give the trials' metadata with the new columns."""
    model, recording = replace(estimator), source.recording()
    return model, merged(recording.metadata, model._learn(recording, source.noise()).table)


@stored("study")
@dataclass(repr=False, eq=False)
class Study:
    """Fit one estimator to each subject, and test effects over subjects.

    Parameters
    ----------
    estimator : Estimator
        Any of the four, with its options. It is not changed. Components, polarities and
        channels that it leaves open are chosen once, on the grand average.
    n_jobs : int | None
        Processes that share the subjects. None is one, or what
        :func:`joblib.parallel_config` sets, as for a Dask cluster; -1 is all cores.
    verbose : bool | str | int | None
        MNE's log level, which the progress bar follows too.
    """

    estimator: Estimator
    _: KW_ONLY
    n_jobs: int | None = None
    verbose: bool | str | int | None = None

    _FITTED: ClassVar[tuple[str, ...]] = ("_models", "_failures", "_metadata")

    def __post_init__(self) -> None:
        if not isinstance(self.estimator, Estimator):
            raise TypeError(
                f"estimator must be like DVCA(components=[...]), not {self.estimator!r}."
            )
        check_number(self.n_jobs and abs(self.n_jobs), "n_jobs, apart from its sign,", whole=True)
        self._models: dict[Any, Any] = {}
        self._failures: dict[Any, str] = {}
        self._metadata = pd.DataFrame()

    @reporting
    def fit(self, subjects: Any, noise_cov: Any = None, *, verbose: Verbose = None) -> Self:
        """Fit each subject. One that fails is named in a warning and in ``failures_``.

        Parameters
        ----------
        subjects : dict | list of path-like
            Each subject's label, and its ``mne.Epochs`` or the path of their file. Files are
            read one at a time in each worker. A list of paths is labelled by the files' names.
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
        sources, estimator = as_sources(subjects, noise_cov), replace(self.estimator)
        failures: dict[Any, str] = {}

        def each(function: Any) -> dict[Any, Any]:
            labels = [label for label in sources if label not in failures]
            results = run_all(
                partial(attempt, function),
                [sources[x] for x in labels],
                self.n_jobs,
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

        if is_open(estimator.components):
            with hold_warnings():  # the fits give the same ones
                parts = each(partial(average_parts, estimator.picks, estimator.h_freq))
            estimator.components = shared_components(
                [*parts.values()], estimator.components, estimator.h_freq
            )
        results = each(partial(fit_subject, estimator))
        for label, cause in failures.items():
            warn(f"Subject {label!r} failed, and is left out. {cause}")
        self._models = {label: model for label, (model, _) in results.items()}
        self._failures = failures
        self._metadata = pd.concat(
            [labelled(table, label) for label, (_, table) in results.items()], ignore_index=True
        )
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
        """Every trial of every subject: ``subject``, your columns, then the components'."""
        self._check_fitted()
        return self._metadata.copy()

    def summary(self) -> pd.DataFrame:
        """Tell what each subject's trials can support.

        Returns
        -------
        summary : pandas.DataFrame
            The rows of :meth:`Estimator.summary`, under each subject.
        """
        tables = {label: model.summary() for label, model in self.models_.items()}
        return Summary(pd.concat(tables, names=["subject"]))

    @reporting
    def regress(
        self, name: str, measure: str, predictors: Any, *, verbose: Verbose = None
    ) -> pd.DataFrame:
        """Estimate effects on a component, with subjects as random.

        A predictor that varies within subjects is fitted in each, as by :meth:`DVCA.regress`,
        and the effects are averaged. One that does not is fitted to the subjects' means or
        spreads. Intervals allow for the number of subjects.

        Parameters
        ----------
        name : str
            The component.
        measure : "latency" | "amplitude" | "latency_spread" | "amplitude_spread"
            What the predictors act on. A spread is a subject's true SD over trials, with the
            measurement error removed. All but ``"amplitude"`` need adaptive dVCA.
        predictors : list of str | dict | pandas.DataFrame
            Columns of ``metadata``, or values for each of its rows.
        verbose : bool | str | int | None
            MNE's log level. None is the study's.

        Returns
        -------
        effects : pandas.DataFrame
            As from :meth:`DVCA.regress`, in seconds or the component's unit, with the
            predictors within subjects first. ``attrs`` has ``n_subjects`` and ``n_trials``.
        """
        return self._regress(name, measure, predictors)[0]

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

    def _regress(
        self, name: str, measure: str, predictors: Any
    ) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        check_name(measure, MEASURES, "measure")
        check_name(name, [component.name for component in self.components_], "component")
        table = predictor_table(predictors, self._metadata)
        (key, _, spread) = measure.partition("_")
        used, subjects = usable(self._metadata, name) & table.notna().all(axis=1).to_numpy(), {}
        for label, model in self._models.items():
            own = self._metadata["subject"].isin([label]).to_numpy()
            if used[own].sum() < 3:
                warn(f"Subject {label!r} has too few usable trials of {name}, and is left out.")
                used = used & ~own
            else:
                subjects[label] = self._subject(model, name, key, bool(spread), used[own])
        if absent := [
            x
            for x in subjects
            if self._models[x]._pooled().peaks[name].p > self._models[x]._plan().levels[name]
        ]:
            warn(
                f"{name} is not told apart from noise in subject {listing(absent)}. See summary()."
            )
        if len(units := self._metadata[f"{name}_unit"][used].unique()) > 1 and key == "amplitude":
            raise ValueError(
                f"The amplitudes of {name} are in {listing(units)}. Bring them to one scale."
            )
        if len(subjects) < 2:
            raise ValueError(
                f"{len(subjects)} subjects have usable trials of {name}, and at least 2 are needed."
            )
        return study_effects(subjects, table[used].reset_index(drop=True), bool(spread))

    @staticmethod
    def _subject(model: Estimator, name: str, key: str, spread: bool, used: Array) -> Subject:
        # Only a model with a likelihood of latency can tell a spread from its own prior.
        evidence = model._evidence(name, "latency" if spread else key)
        peak = model._pooled().peaks[name]
        if key == "latency":
            return Subject(
                used,
                replace(peak.latency, mean=peak.latency.mean - model._plan().targets[name].origin),
                evidence,
            )
        if not spread:
            return Subject(used, Moments(evidence.score[:, 0], np.zeros(len(used)), 0.0), evidence)
        return Subject(used, peak.amplitude.scaled(model._plan().display_factor(name)), None)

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
    if "subject" in table and not table["subject"].isin([label]).all():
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
