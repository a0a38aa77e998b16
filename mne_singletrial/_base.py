"""What the four estimators share."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import mne
import numpy as np
import pandas as pd
from mne.utils import logger

from ._adapter import Survey, indices, load, view
from ._checks import check_name, check_number, listing, warn
from ._components import Component
from ._core import Array
from ._core.channelwise import Prior, fit_blocks, fit_channelwise
from ._core.problem import Model, Problem, Trials
from ._fit import Fit, Result
from ._groups import Part, gather, report_pooling, split
from ._jobs import log_level, run_all
from ._noise_cov import NoiseLike, html_table
from ._output import drop_broken_projectors, finish, merged, report_rerun
from ._setup import Setup, TooFewTrialsError, prepare
from ._statistics import summarise


class NotFittedError(RuntimeError, AttributeError):
    """The estimator has no single fitted model; `hasattr` says no."""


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
    by : str | None
        None pools all trials without regard to their labels. ``"event_id"`` or a
        metadata column fits each group on its own. Trials are then pulled toward their
        own group's mean, so a test between groups on the output is invalid.
    variant : "adaptive" | "published"
        The model with its priors and tuning learned from the data, or the paper's
        algorithm with the paper's settings. An option of the other variant raises.
    refine_noise : bool | None
        Whether to start from ``noise_cov`` and refine it from the residuals of the whole
        epoch, or use it exactly as given. None refines, except in the published
        subspace method.
    h_freq : float | None
        The highest frequency of the estimates, in Hz. None is 40 Hz (128 Hz for the
        published variant), or more for short epochs, short windows and sharp peaks.
    n_jobs : int | None
        Processes that share the groups of ``by``, or else the channels of an adaptive
        per-channel method. None is one; -1 is all cores.
    verbose : bool | str | int | None
        MNE's log level, which the progress bar follows too.
    """

    components: list[Component] | Component | None = None
    picks: Any = None
    by: str | None = None
    variant: str = "adaptive"
    refine_noise: bool | None = None
    h_freq: float | None = None
    n_jobs: int | None = None
    verbose: bool | str | int | None = None

    # For each variant, its own options and what None stands for.
    _DEFAULTS: ClassVar[dict[str, dict[str, Any]]] = {"adaptive": {}, "published": {}}

    def __post_init__(self) -> None:
        self._check()
        self._fit: Fit | None = None
        self._groups: dict[Any, Self] = {}
        self._components: list[Component] | None = None

    # What a method provides.

    def _prior(self) -> Prior:
        """Give the adaptive prior on each channel's subspace coordinates."""
        raise NotImplementedError

    def _fit_published(self, problem: Problem, setup: Setup, notes: list[str]) -> Model:
        raise NotImplementedError

    def _fit_adaptive(self, problem: Problem, setup: Setup, notes: list[str]) -> Model:
        needed = self.variant == "adaptive"  # otherwise it only gives the peaks' posteriors
        blocks = (
            fit_blocks(problem, self._prior(), partial(run_all, n_jobs=self.n_jobs))
            if needed
            else []
        )
        return fit_channelwise(problem, self._prior(), blocks)

    def _positions(
        self, epochs: mne.BaseEpochs, noise_cov: NoiseLike, notes: list[str], fitting: bool
    ) -> Array:
        """Place the trials on the axis along which responses may drift."""
        return epochs.events[:, 0].astype(float)

    def _check(self) -> None:
        check_name(self.variant, self._DEFAULTS, "variant")
        check_name(self.refine_noise, [True, False, None], "refine_noise value")
        check_number(self.h_freq, "h_freq")
        check_number(self.n_jobs and abs(self.n_jobs), "n_jobs, apart from its sign,", whole=True)
        shared = {field.name for field in fields(Estimator)}
        for field in fields(self):
            applies = field.name in shared or field.name in self._DEFAULTS[self.variant]
            if not applies and getattr(self, field.name) is not None:
                raise ValueError(
                    f"{field.name} does not apply to variant={self.variant!r}. Remove it, or "
                    "change the variant."
                )

    # The interface.

    def fit(self, epochs: mne.BaseEpochs, noise_cov: NoiseLike = None) -> Self:
        """Learn the model.

        Parameters
        ----------
        epochs : mne.Epochs
            The trials. They are not changed.
        noise_cov : NoiseCovariance | mne.Covariance | None
            The background. An ``mne.Covariance`` gives the part over channels, and the
            baseline the part over time. None computes both from the baseline.

        Returns
        -------
        self : Estimator
            The fitted estimator.
        """
        notes: list[str] = []
        with log_level(self.verbose):
            self._learn(load(epochs), noise_cov, notes)
        warn(notes)
        return self

    def apply(self, epochs: mne.BaseEpochs) -> mne.BaseEpochs:
        """Estimate single trials, which need not be those of the fit.

        Parameters
        ----------
        epochs : mne.Epochs
            Trials with the fitted channels and times. They are not changed.

        Returns
        -------
        estimates : mne.Epochs
            A copy that holds the estimates, with each component's columns in its metadata.
        """
        notes: list[str] = []
        with log_level(self.verbose):
            epochs = load(epochs)
            finish(epochs, self._apply(epochs, notes), self._settings(), notes)
        warn(notes)
        return epochs

    def residuals(self, epochs: mne.BaseEpochs) -> mne.BaseEpochs:
        """Give the ongoing activity: the trials less their estimates.

        Parameters
        ----------
        epochs : mne.Epochs
            Trials with the fitted channels and times. They are not changed.

        Returns
        -------
        residuals : mne.Epochs
            A copy that holds the residuals on the fitted channels.
        """
        estimates, residuals = self.apply(epochs), load(epochs)
        picks = indices(residuals.ch_names, self.ch_names_)
        view(residuals)[:, picks] -= np.nan_to_num(view(estimates)[:, picks])
        drop_broken_projectors(residuals)
        return residuals

    def residual_variance(self, epochs: mne.BaseEpochs) -> Array:
        """Give the residuals' power over time, in the trials that are free of artefacts.

        Parameters
        ----------
        epochs : mne.Epochs
            Trials with the fitted channels and times. They are not changed.

        Returns
        -------
        variance : ndarray, shape (n_channels, n_times)
            For the channels in ``ch_names_``, in SI units squared.
        """
        clean = self._read(load(epochs, copy=False), [])[1].clean
        return (self.residuals(epochs).get_data(self.ch_names_)[clean] ** 2).mean(axis=0)

    def summary(self) -> pd.DataFrame:
        """Tell what the fitted trials can support.

        Returns
        -------
        summary : pandas.DataFrame
            One row for each component (and group, with ``by``). ``snr`` is the response's
            size in a typical trial, in SDs of the noise after matched filtering.
            ``latency`` (s) and ``amplitude`` (in ``unit``) are means over trials. Each has
            a ``_spread``, the true SD over trials with measurement error removed, and a
            ``_reliability``, the squared correlation of the single-trial values with the
            truth that the model expects. ``verdict`` says it in words.
        """
        if self._groups:
            return pd.concat(
                {label: model.summary() for label, model in self._groups.items()}, names=[self.by]
            )
        fit, rows = self._single(), {}
        for name in (component.name for component in self.components_):
            peak = self._peaks.get(name)
            factor = fit.display_factor(name) if peak else 1.0
            rows[name] = summarise(name, self._metadata, peak, fit.setup.levels[name], factor)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("component")

    @property
    def components_(self) -> list[Component]:
        """The fitted components, each with its polarity and channel."""
        if self._components is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call fit(epochs) first."
            )
        return list(self._components)

    @property
    def ch_names_(self) -> list[str]:
        """The fitted channels."""
        names = [model.ch_names_ for model in self._groups.values()] or [
            self._single().frame.ch_names
        ]
        return list(dict.fromkeys(name for group in names for name in group))

    @property
    def groups_(self) -> dict[Any, Self]:
        """With ``by``, the fitted estimator of each group; otherwise empty."""
        return dict(self._groups)

    def __repr__(self) -> str:
        """Give a one-line description."""
        return f"<{type(self).__name__} | {', '.join(self._facts().values())}>"

    def _repr_html_(self) -> str:
        html = html_table(type(self).__name__, self._facts())
        return (
            html + self.summary().to_html(float_format="{:.3g}".format)
            if self._components
            else html
        )

    # The flow from Epochs to Epochs. Messages are collected, so that workers lose none.

    def _facts(self) -> dict[str, str]:
        if self._components is None:
            return {"Variant": self.variant, "State": "not fitted"}
        n_trials = sum(len(model._metadata) for model in self._groups.values() or [self])
        groups = f" in {len(self._groups)} groups by {self.by}" if self._groups else ""
        return {
            "Variant": self.variant,
            "Fitted on": f"{n_trials} trials{groups}, {len(self.ch_names_)} channels",
            "Components": listing(c.name for c in self._components) or "no components",
        }

    def _option(self, name: str) -> Any:
        """Give an option, or its variant's default."""
        value = getattr(self, name)
        return self._DEFAULTS[self.variant].get(name) if value is None else value

    def _single(self) -> Fit:
        if self._groups:
            raise NotFittedError(
                "With `by` there is one model for each group: use model.groups_[label]."
            )
        if self._fit is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call fit(epochs) first."
            )
        return self._fit

    def _fit_apply(self, epochs: mne.BaseEpochs, noise_cov: NoiseLike) -> mne.BaseEpochs:
        """Do the work of ``fit`` and ``apply`` in one pass over the data."""
        notes: list[str] = []
        with log_level(self.verbose):
            epochs = load(epochs)
            table = self._learn(epochs, noise_cov, notes, pooled=True)
            finish(epochs, table, self._settings(), notes)
        warn(notes, depth=1)
        return epochs

    def _learn(
        self, epochs: mne.BaseEpochs, noise_cov: NoiseLike, notes: list[str], pooled: bool = False
    ) -> pd.DataFrame:
        """Fit loaded Epochs, replace them by their estimates, and give the new columns."""
        self._check()
        report_rerun(epochs, notes)
        if self.by is not None:
            return self._learn_groups(epochs, noise_cov, self.by, notes)
        positions = self._positions(epochs, noise_cov, notes, fitting=True)
        setup, survey, trials = prepare(
            epochs, self.components, self.picks, self.h_freq, positions, notes
        )
        problem = setup.problem(epochs, trials, noise_cov, self.refine_noise is not False)
        model = adaptive = self._fit_adaptive(problem, setup, notes)
        given = problem.background.mix(problem.rows).temporal(problem.grid.size)
        wide = setup
        if self.variant == "published":
            wide = setup if self.h_freq else setup.widen(noise_cov)
            read = wide.frame.read(epochs, survey, positions)
            problem = wide.problem(
                epochs, read, noise_cov, self._option("refine_noise") is not False
            )
            model = self._fit_published(problem, wide, notes)
        fit = Fit(setup, adaptive, wide.frame, model, dict(zip(setup.targets, given, strict=True)))
        result = fit.run(epochs, survey, trials)
        if pooled:
            report_pooling(epochs, result, notes)
        self._fit, self._groups, self._components = fit, {}, setup.components
        self._peaks, self._metadata = result.peaks, merged(epochs.metadata, result.table)
        return result.table

    def _learn_groups(
        self, epochs: mne.BaseEpochs, noise_cov: NoiseLike, by: str, notes: list[str]
    ) -> pd.DataFrame:
        groups = {label: mask for label, mask in split(epochs, by).items() if mask.any()}
        components = prepare(
            epochs, self.components, self.picks, self.h_freq, epochs.events[:, 0], notes
        )[0].components
        logger.info("Trials share their group's mean: do not test between groups on these values")
        child = replace(self, by=None, components=components, n_jobs=None)
        subsets = [epochs[mask] for mask in groups.values()]
        results = run_all(partial(_learn_group, child, noise_cov), subsets, self.n_jobs)
        fitted = {label: result for label, result in zip(groups, results, strict=True) if result}
        if not fitted:
            raise TooFewTrialsError(
                f"Every group of {by!r} has too few trials. Use a column with fewer values, or "
                "by=None."
            )
        self._fit, self._components = None, components
        self._groups = {label: model for label, (model, _) in fitted.items()}
        return gather(
            epochs, by, {label: part for label, (_, part) in fitted.items()}, components, notes
        )

    def _read(self, epochs: mne.BaseEpochs, notes: list[str]) -> tuple[Survey, Trials]:
        frame = self._single().setup.frame
        frame.check(epochs)
        survey = Survey.of(epochs, frame.ch_names)
        survey.report(notes)
        return survey, frame.read(
            epochs, survey, self._positions(epochs, None, notes, fitting=False)
        )

    def _run(self, epochs: mne.BaseEpochs, notes: list[str]) -> Result:
        """Replace loaded Epochs by their estimates under the single fitted model."""
        return self._single().run(epochs, *self._read(epochs, notes))

    def _apply(self, epochs: mne.BaseEpochs, notes: list[str]) -> pd.DataFrame:
        if not self._groups:
            result = self._run(epochs, notes)
            report_pooling(epochs, result, notes)
            return result.table
        parts = {}
        for label, mask in split(epochs, str(self.by)).items():
            if label in self._groups and mask.any():
                subset, more = epochs[mask], list[str]()
                parts[label] = Part(
                    view(subset), self._groups[label]._run(subset, more).table, more
                )
        return gather(epochs, str(self.by), parts, self.components_, notes)

    def _settings(self) -> dict[str, Any]:
        options = {field.name: self._option(field.name) for field in fields(self)}
        return {"method": type(self).__name__} | options | {"components": self._components}


def _learn_group(
    child: Estimator, noise_cov: NoiseLike, epochs: mne.BaseEpochs
) -> tuple[Any, Part] | None:
    """Fit a copy of ``child`` to one group, unless the group is too small."""
    child, notes = replace(child), list[str]()
    try:
        with log_level(child.verbose):
            return child, Part(view(epochs), child._learn(epochs, noise_cov, notes), notes)
    except TooFewTrialsError:
        return None
