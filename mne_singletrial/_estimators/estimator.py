"""The options and methods that the four estimators share."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from os import PathLike
from typing import Any, ClassVar, Self

import mne
import numpy as np
import pandas as pd
from mne.utils import logger

from .._checks import Verbose, check_name, check_number, listing
from .._core import Array
from .._core.linear.channelwise import Prior, Split, fit_channelwise
from .._core.problem import AdaptiveModel, Model, Problem
from .._core.response.average import retained_difference
from .._files.records import save
from .._io.components import Component, refuse_designs
from .._io.recording import Recording, load, read, report_estimates, view
from .._messages import html_table, reporting, run_all, warn
from .._planning.noise_cov import NoiseLike
from .._planning.overlap import Overlap, fit_overlap
from .._planning.overlap_noise import without_neighbours
from .._planning.plan import Plan
from .._planning.timeline import check_option, is_set
from .._results.effects import trial_effects
from .._results.event_types import report_pooling
from .._results.methods import Citation, describe_design, paragraph
from .._results.neighbours import describe_overlap
from .._results.prediction import predict
from .._results.record import Results
from .._results.summary import report_rival_peaks, stacked, summary_table
from .._results.writing import Output, merged, subtract, write
from . import flow
from .groups import Groups, fit_groups


class NotFittedError(RuntimeError, AttributeError):
    """The estimator has no single fitted model; `hasattr` says no."""


@dataclass(frozen=True)
class Pooled:
    """One model of all trials, and what it found in them."""

    fit: flow.Fit
    results: Results


@dataclass(kw_only=True, repr=False, eq=False)
class Estimator:
    """The options and methods that all four estimators share. Not used on its own.

    Parameters
    ----------
    components : list of Component | None
        The peaks to measure. None finds the clear peaks of the average and names them
        by direction and time, as in ``N110``.
    picks : str | list | slice | None
        Channels to estimate, as in MNE. None takes the good data channels. The others
        come back unchanged.
    design : str | list of str | None
        The predictors that the mean response follows: a formula such as ``"condition + rt"``, or
        a list, of metadata columns and ``event_id``. Each trial is drawn toward the response that
        its own predictors give. Test those predictors with ``regress`` or the unshrunk columns,
        since plain tests and decoding on the estimates are then invalid. With None, a trial's
        label never moves its values, and differences between conditions come out too small.
    by : str | None
        None pools all trials without regard to their labels. ``"event_id"`` or a
        metadata column fits each group on its own. Trials are then pulled toward their
        own group's mean, so a test between groups on the output is invalid.
    overlap : bool | ndarray, shape (n_events, 3) | list of ndarray | dict | None
        Whether to take the responses to neighbouring events out of each trial; see
        :doc:`/overlap`. True takes those of the Epochs' other events. An array of all events of
        the recording also covers those that were rejected or have no epoch, such as button
        presses. For Epochs from :func:`mne.concatenate_epochs`, pass a list with the array of
        each run. In a :class:`Study`, pass True or a dict with each subject's events.
    variant : "adaptive" | "published"
        The model with its priors and tuning learned from the data, or the paper's
        algorithm with the paper's settings. An option of the other variant raises.
    refine_noise : bool | None
        Whether to start from ``noise_cov`` and refine it from the residuals of the whole
        epoch, or use it exactly as given. None refines, except in the published
        subspace method.
    h_freq : float | None
        The highest frequency of the estimates, in Hz. None is 40 Hz (128 Hz for the
        published variant), or more for short epochs, short windows and sharp peaks. The
        output's ``info["lowpass"]`` gives the band that was used.
    n_jobs : int | None
        Processes that share the groups of ``by``, or else the channels of an adaptive
        per-channel method; with neither, it warns. None is one; -1 is all cores.
    verbose : bool | str | int | None
        MNE's log level, which the progress bar follows too.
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
    verbose: bool | str | int | None = None

    # For each variant, its own options and what None stands for.
    _DEFAULTS: ClassVar[dict[str, dict[str, Any]]] = {"adaptive": {}, "published": {}}
    _CITATION: ClassVar[Citation]
    _TAKES_DESIGNS: ClassVar[bool] = False  # a component's contrast, template and lock

    def __post_init__(self) -> None:
        self._check()
        self._state: Pooled | Groups | None = None
        self._overlap: Overlap | None = None

    @reporting
    def fit(
        self, epochs: mne.BaseEpochs, noise_cov: NoiseLike = None, *, verbose: Verbose = None
    ) -> Self:
        """Learn the model.

        Parameters
        ----------
        epochs : mne.Epochs
            The trials. They are not changed.
        noise_cov : NoiseCovariance | mne.Covariance | None
            The background. An ``mne.Covariance`` gives the part over channels, and the
            baseline the part over time. None computes both from the baseline or, without
            one, from the trials less their average.
        verbose : bool | str | int | None
            MNE's log level. None is the estimator's.

        Returns
        -------
        self : Estimator
            The fitted estimator.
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
        epochs : mne.Epochs
            Trials with the fitted channels and times. They are not changed.
        overlap : True | ndarray, shape (n_events, 3) | list of ndarray | None
            The events around these trials, for a model that was fitted with ``overlap``. None
            is that option, which does not suit another recording unless it is True.
        verbose : bool | str | int | None
            MNE's log level. None is the estimator's.

        Returns
        -------
        estimates : mne.Epochs
            A copy that holds the estimates, with each component's columns in its metadata.
        """
        epochs = load(epochs)
        recording = self._read(epochs, overlap)
        report_estimates(recording, "they will be shrunk twice")
        if isinstance(self._state, Groups):
            return write(epochs, self._state.apply(recording, type(self)._run), self._settings())
        result = self._run(recording)
        self._report_pooling(result, recording)
        return write(epochs, result.output, self._settings())

    @reporting
    def residuals(
        self, epochs: mne.BaseEpochs, *, overlap: Any = None, verbose: Verbose = None
    ) -> mne.BaseEpochs:
        """Give the ongoing activity: the trials less their estimates.

        With ``overlap``, the responses to neighbouring events are taken out too.

        Parameters
        ----------
        epochs : mne.Epochs
            Trials with the fitted channels and times. They are not changed.
        overlap : True | ndarray, shape (n_events, 3) | list of ndarray | None
            The events around these trials, for a model that was fitted with ``overlap``. None
            is that option, which does not suit another recording unless it is True.
        verbose : bool | str | int | None
            MNE's log level. None is the estimator's.

        Returns
        -------
        residuals : mne.Epochs
            A copy that holds the residuals on the fitted channels.
        """
        epochs = load(epochs)
        estimates = self.apply(epochs, overlap=overlap)
        if self._overlap:
            own = self._read(epochs, overlap).data
            epochs = epochs.copy()
            view(epochs)[:] = own
        return subtract(epochs, estimates, self.ch_names_)

    @reporting
    def residual_variance(
        self, epochs: mne.BaseEpochs, *, overlap: Any = None, verbose: Verbose = None
    ) -> Array:
        """Give the residuals' power over time, in the trials that are free of artefacts.

        Parameters
        ----------
        epochs : mne.Epochs
            Trials with the fitted channels and times. They are not changed.
        overlap : True | ndarray, shape (n_events, 3) | list of ndarray | None
            The events around these trials, for a model that was fitted with ``overlap``. None
            is that option, which does not suit another recording unless it is True.
        verbose : bool | str | int | None
            MNE's log level. None is the estimator's.

        Returns
        -------
        variance : ndarray, shape (n_channels, n_times)
            For the channels in ``ch_names_``, in SI units squared.
        """
        epochs = load(epochs)
        clean = self._plan().read(self._read(epochs, overlap)).clean
        residuals = self.residuals(epochs, overlap=overlap).get_data(self.ch_names_)
        return (residuals[clean] ** 2).mean(axis=0)

    def summary(self) -> pd.DataFrame:
        """Tell what the fitted trials can support.

        Returns
        -------
        summary : pandas.DataFrame
            One row for each component (and group, with ``by``). ``snr`` is the response's
            size in a typical trial, in SDs of the noise after matched filtering.
            ``latency`` (s) and ``amplitude`` (in ``unit``) are means over trials. Each has
            a ``_spread``, the true SD over trials, without the measurement error and without
            what a design explains. Its 95 percent interval, ``_spread_low`` to ``_spread_high``,
            starts at 0 where no variation is shown. The ``_reliability`` is the squared
            correlation of the single-trial values with the truth. ``verdict`` says it in words.
            A contrast is described in its first condition. The table prints as a short report.
        """
        if groups := self.groups_:
            return stacked({label: x.summary() for label, x in groups.items()}, self.by)
        return summary_table(self._results())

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
        name : str
            The component.
        measure : "latency" | "amplitude"
            What the predictors act on.
        predictors : str | list of str | dict | pandas.DataFrame
            A formula such as ``"condition * rt"`` or a list, of the fitted Epochs' metadata
            columns and ``event_id``; or arrays of shape (n_trials,). They may
            be numeric, boolean or categorical. A pandas input is matched to the trials by its
            index, which is ``epochs.selection``. Rows with NaN are left out. A formula is
            evaluated as Python.
        omnibus : bool
            Whether to give one row for each term of the formula, which tests all its levels at
            once, as an analysis of variance does.
        verbose : bool | str | int | None
            MNE's log level. None is the estimator's.

        Returns
        -------
        effects : pandas.DataFrame
            Indexed by predictor, with ``estimate``, ``se``, the 95 percent interval
            ``ci_low`` to ``ci_high``, and ``p``; in seconds or the component's display
            unit, per unit of the predictor. A category has the row ``column[level]`` and is
            compared with the first. An effect that fewer than three trials carry has no error
            and no ``p``. With ``omnibus``, the columns are ``F``, its degrees of freedom ``df1``
            and ``df2``, and ``p``. ``attrs`` counts the trials: ``n_trials`` were used, and
            ``n_nan`` and ``n_flagged`` left out.

        Examples
        --------
        >>> import mne_singletrial as mst
        >>> epochs, truth = mst.simulate_epochs(60, names=["P3"], rng=0)
        >>> model = mst.DVCA(components=truth.components).fit(epochs, verbose=False)
        >>> effects = model.regress("P3", "latency", "condition", verbose=False)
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
        """Give the fitted mean response at some values of the design's predictors.

        Like an average, it is blurred by the latency jitter between trials.

        Parameters
        ----------
        values : dict | None
            One value for each predictor of ``design``, as in ``{"condition": "rare", "rt": 0.4}``.
            None suits a model without a design. A locked component follows the time that is given
            for its column, in seconds, or else the typical time.
        verbose : bool | str | int | None
            MNE's log level. None is the estimator's.

        Returns
        -------
        evoked : mne.Evoked
            The response on the fitted channels, in SI units.

        Examples
        --------
        >>> import mne_singletrial as mst
        >>> epochs, truth = mst.simulate_epochs(60, names=["P3"], amplitude_effect=0.5, rng=0)
        >>> model = mst.DVCA(components=truth.components, design="condition", verbose=False)
        >>> model.fit(epochs).predict({"condition": "b"}).comment
        'condition=b'
        """
        if self.variant == "published":
            raise ValueError(
                "The papers' methods have no fitted mean response. Average the output of apply, "
                "or use variant='adaptive'."
            )
        if not isinstance(values, Mapping | pd.Series | None):
            raise TypeError(f"values must be like {{'condition': 'rare'}}, not {values!r}.")
        fit = self._pooled().fit
        return predict(fit.adaptive, fit.plan, {} if values is None else values)

    def methods_text(self) -> str:
        """Write the paragraph for a paper's methods section.

        Returns
        -------
        text : str
            The method and variant, the components and their measures, the trials that were kept,
            the reliabilities, the versions and the citations.
        """
        scope = (
            f"One model was fitted to each value of {self.by!r}"
            if self.by
            else "One model was fitted to all trials"
        )
        fits, options = self._all_results(), self._method_options()
        text = paragraph(self._CITATION, options, fits, self.components_, self.summary(), scope)
        return text + describe_design(self.design) + describe_overlap([self._overlap])

    def _method_options(self) -> dict[str, Any]:
        """Return the variant, and those of the method's own options that the user has set."""
        shared = {field.name for field in fields(Estimator)} - {"refine_noise"}
        options = {"variant": self.variant}
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name not in shared and (np.ndim(value) or value != field.default):
                options[field.name] = "given" if np.ndim(value) > 1 else value
        return options

    def save(self, fname: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fitted model to an HDF5 file, for :func:`read_model`.

        The file holds the fitted trials' metadata, and their raw and estimated waveforms at the
        components' channels.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-mst.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        if self._state is None:
            self._pooled()
        save(self, "model", fname, overwrite)

    @property
    def components_(self) -> list[Component]:
        """The fitted components, each with its polarity and channel."""
        return list((self._state if isinstance(self._state, Groups) else self._plan()).components)

    @property
    def ch_names_(self) -> list[str]:
        """The fitted channels."""
        return list(dict.fromkeys(name for x in self._all_results() for name in x.ch_names))

    @property
    def groups_(self) -> dict[Any, Self]:
        """With ``by``, the fitted estimator of each group; otherwise empty."""
        return dict(self._state.models) if isinstance(self._state, Groups) else {}

    def __repr__(self) -> str:
        """Give a one-line description."""
        return f"<{type(self).__name__} | {', '.join(self._facts().values())}>"

    def _repr_html_(self) -> str:
        html = html_table(type(self).__name__, self._facts())
        if self._state and self.components_:
            html += self.summary()._repr_html_()
        return html

    def _facts(self) -> dict[str, str]:
        if self._state is None:
            return {"Variant": self.variant, "State": "not fitted"}
        n_trials = sum(len(results.table) for results in self._all_results())
        groups = f" in {len(self.groups_)} groups by {self.by}" if self.groups_ else ""
        return {
            "Variant": self.variant,
            "Fitted on": f"{n_trials} trials{groups}, {len(self.ch_names_)} channels",
            "Components": listing(c.name for c in self.components_) or "no components",
        }

    # What a method provides.

    def _prior(self) -> Prior:
        """Give the adaptive prior on each channel's subspace coordinates."""
        raise NotImplementedError

    def _fit_published(self, problem: Problem, plan: Plan) -> Model:
        raise NotImplementedError

    def _fit_adaptive(self, problem: Problem, plan: Plan) -> AdaptiveModel:
        # Beside a published variant, it only gives the peaks' posteriors.
        mapper = partial(run_all, n_jobs=self.n_jobs) if self.variant == "adaptive" else None
        return fit_channelwise(problem, self._prior(), mapper, self._split())

    def _split(self) -> Split | None:
        """Give what the method makes of a moving peak."""
        return None

    def _positions(self, recording: Recording, noise_cov: NoiseLike, fitting: bool) -> Array:
        """Place the trials on the axis along which responses may drift."""
        return recording.events[:, 0].astype(float)

    def _splits_channels(self) -> bool:
        return self.variant == "adaptive"

    def _keep(self, result: flow.Result) -> None:
        """Keep whatever else the method needs of the fitted trials."""

    def _check(self) -> None:
        check_name(self.variant, self._DEFAULTS, "variant")
        check_name(self.refine_noise, [True, False, None], "refine_noise value")
        check_number(self.h_freq, "h_freq")
        check_option(self.overlap)
        if self.design is not None and self.variant == "published":
            raise ValueError(
                "design does not apply to variant='published', since the papers' methods have no "
                "predictors. Use variant='adaptive', or `by` to fit each condition on its own."
            )
        check_number(self.n_jobs and abs(self.n_jobs), "n_jobs, apart from its sign,", whole=True)
        if not (self._TAKES_DESIGNS and self.variant == "adaptive"):
            refuse_designs(self.components, f"{type(self).__name__} with variant={self.variant!r}")
        shared = {field.name for field in fields(Estimator)}
        for field in fields(self):
            applies = field.name in shared or field.name in self._DEFAULTS[self.variant]
            if not applies and getattr(self, field.name) is not None:
                raise ValueError(
                    f"{field.name} does not apply to variant={self.variant!r}. Remove it, or "
                    "change the variant."
                )

    def _option(self, name: str) -> Any:
        """Give an option, or its variant's default."""
        value = getattr(self, name)
        return self._DEFAULTS[self.variant].get(name) if value is None else value

    def _settings(self) -> dict[str, Any]:
        options = {field.name: self._option(field.name) for field in fields(self)}
        return {"method": type(self).__name__} | options | {"components": self.components_}

    def _recipe(self) -> flow.Recipe:
        return flow.Recipe(
            self.components,
            self.picks,
            self.h_freq,
            self._fit_adaptive,
            self.refine_noise is not False,
            self._fit_published if self.variant == "published" else None,
            self._option("refine_noise") is not False,
            design=self.design,
        )

    def _learn(
        self,
        recording: Recording,
        noise_cov: NoiseLike,
        shown: bool = False,
        **settled: Any,
    ) -> Output:
        """Fit, and give the fitted trials' estimates; ``shown`` if the user will get them.

        ``settled`` are the fields of a `Recipe` that groups or a study have found for it.
        """
        self._check()
        report_estimates(recording, "the new errors will be too small")
        if self.by is None and self.n_jobs not in (None, 1) and not self._splits_channels():
            warn(
                f"n_jobs does not apply to {type(self).__name__} with variant={self.variant!r}, "
                "which is one fit of all channels. It shares out the groups of `by`, and a Study's "
                "subjects."
            )
        if self.design is not None:
            logger.info(
                "Each trial is drawn toward what its predictors give. Test those with regress or "
                "the unshrunk columns: plain tests and decoding on the estimates are invalid"
            )
        overlap = None
        if is_set(self.overlap) and recording.neighbours is None:  # a group's are already out
            overlap, corrected = self._fit_overlap(recording, self.components)
            noise_cov = without_neighbours(noise_cov, recording, corrected)
            recording = corrected
        if self.by is None:
            output = self._learn_pooled(recording, noise_cov, shown, settled)
        else:
            self._state, output = fit_groups(self, recording, noise_cov, settled)
        overlap = overlap and overlap.keeping(self.components_)
        for model in self, *self.groups_.values():
            model._overlap = overlap
        return output

    def _fit_overlap(self, recording: Recording, components: Any) -> tuple[Overlap, Recording]:
        """Fit the responses to all events, and take each trial's neighbours out of it."""
        return fit_overlap(
            recording, self.overlap, components, self.picks, self.h_freq, self.design
        )

    def _learn_pooled(
        self, recording: Recording, noise_cov: NoiseLike, shown: bool, settled: dict[str, Any]
    ) -> Output:
        """Fit one model to all trials; see `_learn`."""
        positions = self._positions(recording, noise_cov, fitting=True)
        fit, result = flow.fit(replace(self._recipe(), **settled), recording, noise_cov, positions)
        results = Results.of(
            plan=fit.plan,
            table=merged(recording.metadata, result.output.table).set_axis(recording.selection),
            event_names=recording.event_names,
            peaks=result.peaks,
            traces=result.traces(fit.plan),
            given_noise=fit.given_noise,
        )
        self._state = Pooled(fit, results)
        self._keep(result)
        if shown:
            self._report_pooling(result, recording)
        return result.output

    def _report_pooling(self, result: flow.Result, recording: Recording) -> None:
        """Warn if these trials' estimates have lost a clear difference between event types."""
        if self.design is not None:
            return
        trials, types = result.trials, recording.event_names
        results = replace(self._results(), table=result.output.table, event_names=types)
        kept = retained_difference(trials.data, result.estimate.data, types, trials.clean)
        report_pooling([results], kept)

    def _fit_apply(self, epochs: mne.BaseEpochs, noise_cov: NoiseLike) -> mne.BaseEpochs:
        """Do the work of ``fit`` and ``apply`` in one pass over the data."""
        epochs = load(epochs)
        output = self._learn(read(epochs, is_set(self.overlap)), noise_cov, shown=True)
        report_rival_peaks(self._all_results())
        return write(epochs, output, self._settings())

    def _read(self, epochs: mne.BaseEpochs, overlap: Any = None) -> Recording:
        """Read Epochs as the fitted model takes them: with ``overlap``, without the neighbours."""
        if self._overlap is not None:
            events = self.overlap if overlap is None else overlap
            return self._overlap.correct(read(epochs, timed=True), events, overlap is not None)
        if is_set(overlap) and self._state is not None:
            raise ValueError(
                "This model was fitted without overlap, so it has no responses to take out. Fit "
                "it with overlap=True or overlap=events."
            )
        return read(epochs)

    def _run(self, recording: Recording) -> flow.Result:
        fit = self._pooled().fit
        trials, positions = fit.plan.read(recording), self._positions(recording, None, False)
        return fit.run(recording, replace(trials, positions=positions))

    def _index(self, name: str) -> int:
        """Give a component's place in the model."""
        results = self._results()
        results.finding(name)
        return list(results.findings).index(name)

    def _results(self) -> Results:
        """Return the record of the fit, which must be one model of all trials."""
        return self._pooled().results

    def _all_results(self) -> list[Results]:
        """Return the record of the fit or, with ``by``, that of each group."""
        return [model._results() for model in self.groups_.values() or [self]]

    def _pooled(self) -> Pooled:
        if isinstance(self._state, Pooled):
            return self._state
        raise NotFittedError(
            "With `by` there is one model for each group: use model.groups_[label]."
            if self._state
            else f"This {type(self).__name__} is not fitted. Call fit(epochs) first."
        )

    def _plan(self) -> Plan:
        return self._pooled().fit.plan
