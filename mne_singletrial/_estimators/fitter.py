"""The state of an estimator: how it learns one fit or one for each group, and runs them."""

from dataclasses import fields, replace
from typing import Any, Self, cast

import mne
from mne.utils import logger

from .._core import Array
from .._core.response.average import retained_difference
from .._io.components import Component
from .._io.recording import Recording, load, read, report_estimates
from .._messages import warn
from .._planning.noise_cov import NoiseLike
from .._planning.overlap import Overlap, fit_overlap
from .._planning.overlap_noise import without_neighbours
from .._planning.plan import Plan
from .._planning.timeline import is_set
from .._results.event_types import report_pooling
from .._results.record import Results
from .._results.summary import report_rival_peaks
from .._results.writing import Output, write
from . import flow
from .flow import Fit, OtherDifferences, Run
from .groups import Groups, fit_groups
from .method import Method


class NotFittedError(RuntimeError, AttributeError):
    """The estimator has no single fitted model. As an AttributeError, it makes `hasattr` say no."""


class Fitter(Method):
    """A method, with what it has learned. `Estimator` adds the public methods."""

    def __post_init__(self) -> None:
        self._check()
        self._state: Fit | Groups | None = None
        self._overlap: Overlap | None = None

    # What has been learned.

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

    def _results(self) -> Results:
        """Return what the one fit of all trials found in them."""
        return cast(Results, self._single_fit().results)

    def _all_results(self) -> list[Results]:
        """Return what the one fit found or, with ``by``, what each group's did."""
        models = self.groups_.values() or [self]
        return [model._results() for model in models]

    def _settings(self) -> dict[str, Any]:
        """Return the method and its options, as an output's ``info["description"]`` has them."""
        options = {field.name: self._option(field.name) for field in fields(self)}
        return {"method": type(self).__name__} | options | {"components": self.components_}

    # Learning.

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
        self._report_before_fit(recording)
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
            if is_returned:
                self._report_lost_differences(run, recording)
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

    def _positions(self, recording: Recording, noise_cov: NoiseLike, fitting: bool) -> Array:
        """Return the trials' places (n_trials,) on the axis along which responses may drift."""
        return recording.events[:, 0].astype(float)

    def _after_fit(self, run: Run) -> None:
        """Keep whatever else a method needs of the fitted trials."""

    # Running on any trials.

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

    # Telling the user.

    def _report_before_fit(self, recording: Recording) -> None:
        """Say what the user should know of this recording and these options."""
        report_estimates(recording, "the new errors will be too small")
        if self.by is None and self.n_jobs not in (None, 1) and not self._fits_channels_apart():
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

    def _report_lost_differences(self, run: Run, recording: Recording) -> None:
        """Warn if these trials' estimates have lost a clear difference between event types."""
        if self.design is not None:
            return
        trials = run.trials
        event_names = recording.event_names
        results = replace(self._results(), table=run.output.table, event_names=event_names)
        retained = retained_difference(trials.data, run.estimate.data, event_names, trials.clean)
        report_pooling([results], retained)
