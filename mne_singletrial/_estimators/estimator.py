"""What the four estimators share: their options, what they learn, and their public methods."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from os import PathLike
from typing import Any, ClassVar, Self, cast

import mne
import numpy as np
import pandas as pd

from .._checks import NotFittedError, Verbose, check_n_jobs, check_name, check_number, listing
from .._core import Array
from .._core.channelwise import fit_channelwise
from .._core.linear.prior import PriorFitter
from .._core.problem import AdaptiveModel, Model, Problem
from .._docs import fill_doc
from .._files.records import write_record
from .._files.schema import Record
from .._io.components import Component, refuse_designs
from .._io.recording import Recording, load, read, report_estimates, view
from .._messages import html_table, reporting, run_all
from .._planning.noise_cov import NoiseLike
from .._planning.overlap import Overlap, fit_overlap
from .._planning.overlap_noise import without_neighbours
from .._planning.plan import Plan
from .._planning.timeline import check_option, is_set
from .._results.effects import trial_effects
from .._results.methods import Citation, describe_design, describe_fits
from .._results.neighbours import describe_overlap
from .._results.prediction import predict
from .._results.record import Results
from .._results.summary import report_rival_peaks, stacked, summary_table, with_design
from .._results.writing import Output, subtract, write
from . import flow
from .flow import Fit, OtherDifferences, Run
from .groups import Groups, fit_groups
from .params import Parametrized
from .storage.fits import fit_record
from .storage.plans import components_record, overlap_record


@fill_doc
@dataclass(kw_only=True, repr=False, eq=False)
class Estimator(Parametrized):
    """The options and methods that all four estimators share. Not used on its own.

    Parameters
    ----------
    %(options)s

    Attributes
    ----------
    %(attributes)s

    See Also
    --------
    DVCA : Latencies and amplitudes from all channels at once.
    SubspaceRegularization : Each channel on its own.
    KalmanSmoother : Slow changes along the trials.
    GMMNoise : Responses that come in kinds.

    Examples
    --------
    All four are used alike.

    %(example_epochs)s
    >>> for method in mst.SubspaceRegularization, mst.DVCA:
    ...     print(method(components=[p3], picks="Pz").fit(epochs))
    <SubspaceRegularization | adaptive, 40 trials, 1 channels, P3>
    <DVCA | adaptive, 40 trials, 1 channels, P3>
    """

    components: list[Component] | Component | None = None
    picks: Any = None
    design: str | list[str] | None = None
    by: str | None = None
    overlap: Any = None
    variant: str = "adaptive"
    refine_noise: bool | None = None
    h_freq: float | None = None
    n_jobs: int | None = None
    verbose: Verbose = None

    # For each variant, its own options and what None stands for.
    _DEFAULTS: ClassVar[dict[str, dict[str, Any]]] = {"adaptive": {}, "published": {}}
    _NAME: ClassVar[str]  # in files
    _CITATION: ClassVar[Citation]
    # Whether the adaptive variant takes components with a contrast, a template or a lock.
    _TAKES_CONTRASTS: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._check()
        self._state: Fit | Groups | None = None
        self._overlap: Overlap | None = None

    @property
    def components_(self) -> list[Component]:
        """The fitted components, each with its polarity and channel."""
        if isinstance(self._state, Groups):
            return list(self._state.components)
        return list(self._plan().components)

    @property
    def ch_names_(self) -> list[str]:
        """The fitted channels."""
        names = [name for results in self._all_results() for name in results.ch_names]
        return list(dict.fromkeys(names))

    @property
    def groups_(self) -> dict[Any, Self]:
        """With ``by``, the fitted estimator of each group; otherwise empty."""
        if isinstance(self._state, Groups):
            return dict(self._state.models)
        return {}

    @reporting
    def fit(
        self, epochs: mne.BaseEpochs, noise_cov: NoiseLike = None, *, verbose: Verbose = None
    ) -> Self:
        """Learn the response, how it varies, and the noise.

        Parameters
        ----------
        %(epochs)s
        %(noise_cov)s
        %(verbose_method)s

        Returns
        -------
        self : Estimator
            The fitted estimator.

        Examples
        --------
        %(example_epochs)s
        >>> model = mst.DVCA(components=[p3]).fit(epochs, mst.compute_noise_cov(epochs))
        >>> model.components_[0].ch_name
        'Pz'
        """
        self._learn(read(epochs, is_set(self.overlap)), noise_cov)
        report_rival_peaks(self._all_results())
        return self

    @reporting
    def apply(
        self, epochs: mne.BaseEpochs, *, overlap: Any = None, verbose: Verbose = None
    ) -> mne.BaseEpochs:
        """Estimate single trials, which need not be those of the fit.

        Parameters
        ----------
        %(epochs_like_fitted)s
        %(overlap_apply)s
        %(verbose_method)s

        Returns
        -------
        %(estimates)s

        Examples
        --------
        %(example_epochs)s
        >>> model = mst.DVCA(components=[p3]).fit(epochs[:30])
        >>> later = model.apply(epochs[30:])
        >>> later.metadata["P3_latency"].shape
        (10,)
        """
        epochs = load(epochs)
        recording = self._read(epochs, overlap)
        report_estimates(recording, "they will be shrunk twice")
        if isinstance(self._state, Groups):
            output = self._state.apply(recording, type(self)._run)
        else:
            run = self._run(recording)
            if self.design is None:
                flow.report_lost_differences(run, recording)
            output = run.output
        return write(epochs, output, self._settings())

    @reporting
    def residuals(
        self, epochs: mne.BaseEpochs, *, overlap: Any = None, verbose: Verbose = None
    ) -> mne.BaseEpochs:
        """Return the ongoing activity: the trials less their estimates.

        With ``overlap``, the responses to neighbouring events are taken out too.

        Parameters
        ----------
        %(epochs_like_fitted)s
        %(overlap_apply)s
        %(verbose_method)s

        Returns
        -------
        residuals : mne.Epochs
            A copy that holds the residuals on the fitted channels.

        Examples
        --------
        %(example_model)s
        >>> ongoing = model.residuals(epochs)
        >>> print(ongoing.get_data("Pz").var() < epochs.get_data("Pz").var())
        True
        """
        epochs = load(epochs)
        estimates = self.apply(epochs, overlap=overlap)
        if self._overlap:
            without_neighbours = self._read(epochs, overlap).data
            epochs = epochs.copy()
            view(epochs)[:] = without_neighbours
        return subtract(epochs, estimates, self.ch_names_)

    @reporting
    def residual_variance(
        self, epochs: mne.BaseEpochs, *, overlap: Any = None, verbose: Verbose = None
    ) -> Array:
        """Return the residuals' power over time, in the trials that are free of artefacts.

        Parameters
        ----------
        %(epochs_like_fitted)s
        %(overlap_apply)s
        %(verbose_method)s

        Returns
        -------
        variance : ndarray, shape (n_channels, n_times)
            For the channels in ``ch_names_``, in SI units squared.

        Examples
        --------
        %(example_model)s
        >>> model.residual_variance(epochs).shape == (len(model.ch_names_), len(epochs.times))
        True
        """
        epochs = load(epochs)
        trials = self._plan().read(self._read(epochs, overlap))
        residuals = self.residuals(epochs, overlap=overlap).get_data(self.ch_names_)
        return (residuals[trials.clean] ** 2).mean(axis=0)

    @fill_doc
    def summary(self) -> pd.DataFrame:
        """Tell what the fitted trials can support.

        Returns
        -------
        summary : pandas.DataFrame
            One row for each component (and group, with ``by``), which prints as a short report.
            A contrast is described in its first condition. The columns are:

            ``channel``, ``unit``, ``n_trials``, ``n_ok``
                Where and in what it is measured, how many trials are usable, and how many ``ok``.
            ``snr``
                The response's size in a typical trial, in SDs of the noise after matched filtering.
            ``latency``, ``amplitude``
                The means over all trials, in seconds and in ``unit``.
            ``latency_spread``, ``amplitude_spread``
                The true SD over trials, without the measurement error. With ``design``, it leaves
                out what the predictors explain, so the metadata's columns can vary more.
            ``latency_spread_low``, ``latency_spread_high``, and likewise for the amplitude
                The spread's 95% interval. It starts at 0 where no variation is shown.
            ``latency_reliability``, ``amplitude_reliability``
                The squared correlation of the single-trial values with the truth. With ``design``,
                it too is about the variation that the predictors leave.
            ``latency_reliability_low``, ``latency_reliability_high``, and likewise
                The reliability's 95% interval.
            ``verdict``
                The conclusion, in words. It is borderline where that interval includes 0.5.

        Examples
        --------
        %(example_model)s
        >>> model.summary().loc["P3", "verdict"]
        'the data supports single-trial latencies'
        """
        if self.groups_:
            summaries = {label: model.summary() for label, model in self.groups_.items()}
            return with_design(stacked(summaries, self.by), self.design)
        return with_design(summary_table(self._results()), self.design)

    @reporting
    def regress(
        self,
        name: str,
        measure: str,
        predictors: Any,
        *,
        omnibus: bool = False,
        verbose: Verbose = None,
    ) -> pd.DataFrame:
        """Estimate effects on a component's latency or amplitude, free of shrinkage.

        The effect is that on the measure that the component names, such as its onset or its mean
        amplitude. Trials flagged ``artifact`` or ``missing`` are left out. A contrast is tested
        with its matched filter on all channels, and has a latency only in its first condition.
        See :doc:`/statistics`.

        Parameters
        ----------
        %(name)s
        measure : "latency" | "amplitude"
            What the predictors act on.
        predictors : str | list of str | dict | pandas.DataFrame
            A formula such as ``"condition * rt"`` or a list, of the fitted Epochs' metadata
            columns and ``event_id``; or arrays of shape (n_trials,). They may
            be numeric, boolean or categorical. A pandas input is matched to the trials by its
            index, which is ``epochs.selection``. Rows with NaN are left out. A formula is
            evaluated as Python.
        %(omnibus)s
        %(verbose_method)s

        Returns
        -------
        %(effects)s

            ``attrs`` counts the trials: ``n_trials`` were used, and ``n_nan`` and ``n_flagged``
            were left out.

        Examples
        --------
        %(example_model)s
        >>> effects = model.regress("P3", "latency", "condition")
        >>> list(effects.index)
        ['condition[b]']
        """
        if self.groups_:
            raise ValueError(
                "regress needs one model of all trials. Fit with by=None, and pass the groups "
                "as a predictor."
            )
        return trial_effects(self._results(), name, measure, predictors, omnibus)

    @reporting
    def predict(
        self, values: Mapping[Any, Any] | None = None, *, verbose: Verbose = None
    ) -> mne.EvokedArray:
        """Return the fitted mean response at some values of the design's predictors.

        Like an average, it is blurred by the latency jitter between trials.

        Parameters
        ----------
        values : dict | None
            One value for each predictor of ``design``, as in ``{"condition": "rare", "rt": 0.4}``.
            None suits a model without a design. A locked component follows the time that is given
            for its column, in seconds, or else the typical time.
        %(verbose_method)s

        Returns
        -------
        evoked : mne.Evoked
            The response on the fitted channels, in SI units.

        Examples
        --------
        %(example_epochs)s
        >>> model = mst.DVCA(components=[p3], design="condition").fit(epochs)
        >>> model.predict({"condition": "b"}).comment
        'condition=b'
        """
        if self.variant == "published":
            raise ValueError(
                "The papers' methods have no fitted mean response. Average the output of apply, "
                "or use variant='adaptive'."
            )
        if not isinstance(values, Mapping | pd.Series | None):
            raise TypeError(f"values must be like {{'condition': 'rare'}}, not {values!r}.")
        fit = self._single_fit()
        return predict(fit.adaptive, fit.plan, {} if values is None else values)

    @fill_doc
    def methods_text(self) -> str:
        """Write the paragraph for a paper's methods section.

        Returns
        -------
        text : str
            The method and variant, the components and their measures, the trials that were kept,
            the reliabilities, the versions and the citations.

        Examples
        --------
        %(example_model)s
        >>> model.methods_text()
        'Single trials were estimated with ... P3 was measured at Pz, from 250 to 550 ms ...'
        """
        if self.by:
            scope = f"One model was fitted to each value of {self.by!r}"
        else:
            scope = "One model was fitted to all trials"
        text = describe_fits(
            citation=self._CITATION,
            variant=self.variant,
            options=self._changed_options(),
            fits=self._all_results(),
            components=self.components_,
            summary=self.summary(),
            scope=scope,
        )
        return text + describe_design(self.design) + describe_overlap([self._overlap])

    @fill_doc
    def save(self, fname: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fitted model to an HDF5 file, for :func:`read_model`.

        The file holds the fitted trials' metadata, and their raw and estimated waveforms at the
        components' channels.

        Parameters
        ----------
        %(fname_overwrite)s

        Examples
        --------
        %(example_model)s
        >>> model.save("p3-mst.h5")
        """
        self._check_fitted()
        write_record(self._record(), "model", fname, overwrite)

    def __repr__(self) -> str:
        """Return a one-line description."""
        return f"<{type(self).__name__} | {', '.join(self._facts().values())}>"

    def _repr_html_(self) -> str:
        html = html_table(type(self).__name__, self._facts())
        if self._state and self.components_:
            html += self.summary()._repr_html_()
        return html

    def _facts(self) -> dict[str, str]:
        """Return what the descriptions say, under its headings."""
        if self._state is None:
            return {"Variant": self.variant, "State": "not fitted"}
        n_trials = sum(len(results.table) for results in self._all_results())
        trials = f"{n_trials} trials"
        if self.groups_:
            trials += f" in {len(self.groups_)} groups by {self.by}"
        return {
            "Variant": self.variant,
            "Fitted on": f"{trials}, {len(self.ch_names_)} channels",
            "Components": listing(c.name for c in self.components_) or "no components",
        }

    # The options.

    def _check(self) -> None:
        """Refuse options that are invalid, or that do not apply to the variant."""
        check_name(self.variant, self._DEFAULTS, "variant")
        check_name(self.refine_noise, [True, False, None], "refine_noise value")
        check_number(self.h_freq, "h_freq")
        check_option(self.overlap)
        if self.design is not None and self.variant == "published":
            raise ValueError(
                "design does not apply to variant='published', since the papers' methods have no "
                "predictors. Use variant='adaptive', or `by` to fit each condition on its own."
            )
        check_n_jobs(self.n_jobs)
        if not (self._TAKES_CONTRASTS and self.variant == "adaptive"):
            refuse_designs(self.components, f"{type(self).__name__} with variant={self.variant!r}")
        applicable = {field.name for field in fields(Estimator)} | set(self._DEFAULTS[self.variant])
        for field in fields(self):
            if field.name not in applicable and getattr(self, field.name) is not None:
                raise ValueError(
                    f"{field.name} does not apply to variant={self.variant!r}. Remove it, or "
                    "change the variant."
                )

    def _option(self, name: str) -> Any:
        """Return an option's value or, if that is None, the variant's default."""
        value = getattr(self, name)
        if value is None:
            return self._DEFAULTS[self.variant].get(name)
        return value

    def _changed_options(self) -> dict[str, Any]:
        """Return the method's own options that the user has set, for a paper's methods section."""
        described_elsewhere = {field.name for field in fields(Estimator)} - {"refine_noise"}
        options = {}
        for field in fields(self):
            if field.name in described_elsewhere:
                continue
            value = getattr(self, field.name)
            if np.ndim(value) > 1:
                options[field.name] = "given"
            elif np.ndim(value) == 1 or value != field.default:
                options[field.name] = value
        return options

    def _settings(self) -> dict[str, Any]:
        """Return the method and its options, as an output's ``info["description"]`` has them."""
        options = {field.name: self._option(field.name) for field in fields(self)}
        return {"method": type(self).__name__} | options | {"components": self.components_}

    # Fitting, and running on any trials.

    def _fit_apply(self, epochs: mne.BaseEpochs, noise_cov: NoiseLike) -> mne.BaseEpochs:
        """Do the work of ``fit`` and ``apply`` in one pass over the data."""
        epochs = load(epochs)
        recording = read(epochs, is_set(self.overlap))
        output = self._learn(recording, noise_cov, is_returned=True)
        report_rival_peaks(self._all_results())
        return write(epochs, output, self._settings())

    def _learn(
        self,
        recording: Recording,
        noise_cov: NoiseLike,
        *,
        is_returned: bool = False,
        significance: dict[str, float] | None = None,
        other_differences: OtherDifferences | None = None,
    ) -> Output:
        """Fit a recording, keep the fit, and return the estimates of its trials.

        If the output ``is_returned`` to the user, warnings about it are given too. The last two
        arguments are those of `flow.fit`.
        """
        self._check()
        flow.report_options(self, recording)
        overlap = None
        if is_set(self.overlap) and recording.neighbours is None:  # a group's are already out
            overlap, corrected = self._fit_overlap(recording, self.components)
            noise_cov = without_neighbours(noise_cov, recording, corrected)
            recording = corrected

        if self.by is None:
            positions = self._positions(recording, noise_cov, fitting=True)
            self._state, run = flow.fit(
                self, recording, noise_cov, positions, significance, other_differences
            )
            self._after_fit(run)
            if is_returned and self.design is None:
                flow.report_lost_differences(run, recording)
            output = run.output
        else:
            self._state, output = fit_groups(self, recording, noise_cov, other_differences)

        if overlap is not None:
            overlap = overlap.keeping(self.components_)
        for model in self, *self.groups_.values():
            model._overlap = overlap
        return output

    def _fit_overlap(self, recording: Recording, components: Any) -> tuple[Overlap, Recording]:
        """Return the responses to all events, and the trials without those of their neighbours."""
        return fit_overlap(
            recording, self.overlap, components, self.picks, self.h_freq, self.design
        )

    def _read(self, epochs: mne.BaseEpochs, overlap: Any = None) -> Recording:
        """Read Epochs as the fitted model takes them: with ``overlap``, without the neighbours."""
        if self._overlap is not None:
            has_own_events = overlap is not None
            events = overlap if has_own_events else self.overlap
            return self._overlap.correct(read(epochs, timed=True), events, has_own_events)
        if is_set(overlap) and self._state is not None:
            raise ValueError(
                "This model was fitted without overlap, so it has no responses to take out. Fit "
                "it with overlap=True or overlap=events."
            )
        return read(epochs)

    def _run(self, recording: Recording) -> Run:
        """Estimate and measure a recording with the one fit of all trials."""
        fit = self._single_fit()
        trials = fit.plan.read(recording)
        positions = self._positions(recording, None, fitting=False)
        return fit.run(recording, replace(trials, positions=positions))

    # What has been learned.

    def _check_fitted(self) -> None:
        if self._state is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call fit(epochs) first."
            )

    def _single_fit(self) -> Fit:
        """Return the one fit of all trials, or raise if there is none or one for each group."""
        self._check_fitted()
        if not isinstance(self._state, Fit):
            raise NotFittedError(
                "With `by` there is one model for each group: use model.groups_[label]."
            )
        return self._state

    def _plan(self) -> Plan:
        """Return the plan of the one fit of all trials."""
        return self._single_fit().plan

    def _results(self, epochs: mne.BaseEpochs | None = None) -> Results:
        """Return what the one fit of all trials found in them, or finds in other ``epochs``."""
        if epochs is not None:
            return self._run(self._read(epochs)).results
        return cast(Results, self._single_fit().results)

    def _all_results(self) -> list[Results]:
        """Return what the one fit found or, with ``by``, what each group's did."""
        models = self.groups_.values() or [self]
        return [model._results() for model in models]

    def _record(self) -> Record:
        """Return the options and what has been learned, as a file holds them."""
        groups = {label: model._record() for label, model in self.groups_.items()}
        return Record(
            "estimator",
            method=self._NAME,
            options=self.get_params() | {"components": components_record(self.components)},
            fit=fit_record(self._state) if isinstance(self._state, Fit) else None,
            groups=groups or None,
            group_components=components_record(self.components_) if groups else None,
            overlap=self._overlap and overlap_record(self._overlap),
            first_pass=None,
            filter=None,
        )

    # What a method provides: `_fit_published`, and either `_prior` or `_fit_adaptive`.

    def _fit_published(self, problem: Problem, plan: Plan) -> Model:
        """Fit the paper's algorithm."""
        raise NotImplementedError

    def _fit_adaptive(self, problem: Problem, plan: Plan) -> AdaptiveModel:
        """Fit the adaptive model. Beside a published variant, it gives only the peaks' errors."""
        mapper = None
        if self.variant == "adaptive":
            mapper = partial(run_all, n_jobs=self.n_jobs)
        return fit_channelwise(problem, self._prior(), mapper)

    def _prior(self) -> PriorFitter | None:
        """Return the function that fits a prior on a subspace, or None to keep its own."""
        return None

    def _fits_channels_apart(self) -> bool:
        """Tell whether ``n_jobs`` can share out the channels."""
        return self.variant == "adaptive"

    def _positions(self, recording: Recording, noise_cov: NoiseLike, fitting: bool) -> Array:
        """Return the trials' places (n_trials,) on the axis along which responses may drift."""
        return recording.events[:, 0].astype(float)

    def _after_fit(self, run: Run) -> None:
        """Keep whatever else a method needs of the fitted trials."""
