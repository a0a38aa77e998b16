"""The public methods that the four estimators share.

`Method` holds their options, and `Fitter` what they have learned.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any, Self

import mne
import pandas as pd

from .._checks import Verbose, listing
from .._core import Array
from .._docs import fill_doc
from .._files.records import save
from .._io.recording import load, read, report_estimates, view
from .._messages import html_table, reporting
from .._planning.noise_cov import NoiseLike
from .._planning.timeline import is_set
from .._results.effects import trial_effects
from .._results.methods import describe_design, describe_fits
from .._results.neighbours import describe_overlap
from .._results.prediction import predict
from .._results.summary import report_rival_peaks, stacked, summary_table, with_design
from .._results.writing import subtract, write
from .fitter import Fitter
from .groups import Groups


@fill_doc
@dataclass(kw_only=True, repr=False, eq=False)
class Estimator(Fitter):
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
            self._report_lost_differences(run, recording)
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
            ``verdict``
                The conclusion, in words.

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
        save(self, "model", fname, overwrite)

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
