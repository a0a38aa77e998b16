"""The dVCA estimator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import mne
import numpy as np

from .._checks import NotFittedError, Verbose, check_name, check_number
from .._core import Array
from .._core.dvca.published import PublishedDecomposition, fit_published
from .._core.matched.fitting import fit_filters
from .._core.matched.model import Filtered
from .._core.problem import AdaptiveModel, Model, Problem
from .._core.sources.fit import MAX_ITER, TOL, fit_sources
from .._core.sources.model import SourceModel
from .._docs import fill_doc
from .._io.recording import load
from .._messages import progress, reporting, warn
from .._planning.plan import Plan
from .._results.columns import usable
from .._results.methods import Citation
from .._results.prediction import as_evoked
from .._results.writing import Output, Piece, write
from .estimator import Estimator


@fill_doc
@dataclass(kw_only=True, repr=False, eq=False)
class DVCA(Estimator):
    """Differentially variable component analysis (dVCA), on all channels.

    A response is a sum of sources, each with its own amplitude and latency in each trial.
    The adaptive variant takes as many as the response needs, under the noise covariance
    over channels and time, and learns how they vary together. The published one has one
    for each component, and is least squares with shifts of whole samples.

    Parameters
    ----------
    %(options)s
    %(options_dvca)s

    Attributes
    ----------
    %(attributes)s
    waveshapes_ : ndarray, shape (n_components, n_times)
        Each component's time course in a typical trial, with a peak of 1.
    coupling_ : ndarray, shape (n_channels, n_components)
        Each component's topography at the peak of a typical trial, in SI units.
    convergence_ : ndarray, shape (n_iter,)
        The quantity that ``tol`` bounds, after each iteration.
    log_evidence_ : ndarray, shape (n_iter,)
        The adaptive variant's approximate log evidence, after each iteration.
    converged_ : bool
        Whether the fit reached ``tol``.

    See Also
    --------
    dvca : Fit and apply it in one call.
    Study : Fit it to each subject, and test effects over subjects.
    mne_singletrial.viz.plot_components : Show the waveshapes and topographies.

    References
    ----------
    %(references_dvca)s

    Examples
    --------
    %(example_epochs)s
    >>> model = mst.DVCA(components=[p3], design="condition").fit(epochs)
    >>> model.converged_
    True
    >>> trials = model.apply(epochs)
    >>> print(f"{trials.metadata['P3_latency'].mean():.1f} s")
    0.4 s
    >>> list(model.regress("P3", "amplitude", "condition").index)
    ['condition[b]']
    """

    max_iter: int = 200
    tol: float | None = None
    amplitude_limits: tuple[float, float] | None = None
    separate: bool | None = None

    _NAME: ClassVar[str] = "DVCA"
    _CITATION: ClassVar[Citation] = Citation(
        "differentially variable component analysis",
        "Knuth et al., 2001, 2006",
        "it models each trial as a sum of sources with their own delays and gains, in noise that "
        "is correlated over channels and time, and learns the sources and the distribution of "
        "their delays and gains from the trials",
    )
    _TAKES_CONTRASTS: ClassVar[bool] = True
    _DEFAULTS: ClassVar[dict[str, dict[str, Any]]] = {
        "adaptive": {"max_iter": MAX_ITER, "tol": TOL, "separate": False},
        "published": {"max_iter": 200, "tol": 1e-4, "amplitude_limits": None},
    }

    @property
    def waveshapes_(self) -> Array:
        """Time courses in a typical trial, each with a peak of 1, (n_components, n_times).

        That of a locked component is on its own time axis, as in :meth:`component_evoked`.
        """
        times = self._plan().output.native.times
        return self._stack(lambda index: self._model().waveshape(index, times), len(times))

    @property
    def coupling_(self) -> Array:
        """Topographies at the peak of a typical trial, in SI units, (n_channels, n_components)."""
        scales = self._plan().output.scales
        return self._stack(lambda index: scales * self._model().coupling(index), len(scales)).T

    @property
    def convergence_(self) -> Array:
        """The quantity that ``tol`` bounds, after each iteration, shape (n_iter,)."""
        return np.array(self._decomposition().convergence)

    @property
    def log_evidence_(self) -> Array:
        """The adaptive variant's approximate log evidence after each iteration, shape (n_iter,).

        It is in nats against noise alone, with each trial scored by sources that leave it out.
        """
        model = self._decomposition()
        if not (isinstance(model, SourceModel) and model.log_evidence):
            raise NotFittedError(
                "This model holds no log evidence, which only a fit with variant='adaptive' "
                "records. See convergence_."
            )
        return np.array(model.log_evidence)

    @property
    def converged_(self) -> bool:
        """Whether the fit reached ``tol``."""
        return bool(self.convergence_[-1] <= self._option("tol"))

    @fill_doc
    def component_evoked(self, name: str) -> mne.EvokedArray:
        """Return one component in a typical trial, for MNE's plots and source localisation.

        Parameters
        ----------
        %(name)s

        Returns
        -------
        evoked : mne.Evoked
            Its topography times its waveshape, free of latency jitter, on the fitted channels.
            The times of a locked component count from its event.

        Examples
        --------
        %(example_model)s
        >>> ch_name, latency = model.component_evoked("P3").get_peak(mode="pos")
        >>> print(f"{latency:.1f} s")
        0.4 s
        """
        origin = self._results().finding(name).target.origin
        plan = self._plan()
        index = [component.name for component in self.components_].index(name)
        data = np.outer(self.coupling_[:, index], self.waveshapes_[index])
        tmin = plan.frame.native.start - origin
        n_trials = int(usable(self._results().table, name).sum())
        return as_evoked(data, plan.info, tmin, name, n_trials)

    @reporting
    def component_epochs(
        self, epochs: mne.BaseEpochs, name: str, *, overlap: Any = None, verbose: Verbose = None
    ) -> mne.BaseEpochs:
        """Return the single trials of one component alone.

        Parameters
        ----------
        %(epochs_like_fitted)s
        %(name)s
        %(overlap_apply)s
        %(verbose_method)s

        Returns
        -------
        component : mne.Epochs
            As from :meth:`apply`, but with only this component on the fitted channels.

        Examples
        --------
        %(example_model)s
        >>> len(model.component_epochs(epochs, "P3"))
        40
        """
        results = self._results()
        results.finding(name)  # raises unless the component was fitted
        index = list(results.findings).index(name)
        epochs = load(epochs)
        run = self._run(self._read(epochs, overlap))
        data = np.multiply.outer(self._model().coupling(index), run.estimate.waves[index])
        output = Output([Piece(slice(None), self._plan().output, data)], run.output.table)
        return write(epochs, output, self._settings() | {"only": name})

    def _fits_channels_apart(self) -> bool:
        return False

    def _model(self) -> Filtered | PublishedDecomposition:
        """Return the model that gives the estimates."""
        return cast(Filtered | PublishedDecomposition, self._single_fit().model)

    def _decomposition(self) -> SourceModel | PublishedDecomposition:
        """Return that model without the matched filters of its contrasts and templates."""
        model = self._model()
        return cast(SourceModel, model.model) if isinstance(model, Filtered) else model

    def _stack(self, row: Callable[[int], Array], size: int) -> Array:
        """Return ``row(index)`` of each component, (n_components, size), or NaN if not fitted."""
        fitted = {name: row(index) for index, name in enumerate(self._plan().targets)}
        unfitted = np.full(size, np.nan)
        rows = [fitted.get(component.name, unfitted) for component in self.components_]
        return np.reshape(rows, (-1, size))

    def _check(self) -> None:
        super()._check()
        check_number(self.max_iter, "max_iter", whole=True)
        check_number(self.tol, "tol")
        check_name(self.separate, [True, False, None], "separate value")
        limits = self.amplitude_limits
        if limits is not None and not (np.shape(limits) == (2,) and limits[0] < 1 < limits[1]):
            raise ValueError(
                f"amplitude_limits must be (low, high) with low < 1 < high, not {limits!r}."
            )

    def _report_convergence(self, model: SourceModel | PublishedDecomposition) -> None:
        """Warn if the iterations ended before they reached ``tol``."""
        reached = model.convergence[-1]
        tol = self._option("tol")
        if reached > tol:
            warn(
                f"dVCA did not converge in {self.max_iter} iterations: the last change was "
                f"{reached:.2g}, and tol is {tol:g}. Raise max_iter or tol, or use fewer "
                "components."
            )

    def _fit_adaptive(self, problem: Problem, plan: Plan) -> AdaptiveModel:
        if self.variant == "published":  # only its posteriors are used, for separate components
            return Filtered(fit_sources(problem, separate=True, progress=progress), {})
        model = fit_sources(
            problem,
            max_iter=self.max_iter,
            tol=self._option("tol"),
            separate=self._option("separate"),
            progress=progress,
        )
        self._report_convergence(model)
        return fit_filters(model, problem, model.noise, model.fft)

    def _fit_published(self, problem: Problem, plan: Plan) -> Model:
        if not problem.targets:
            raise ValueError(
                "The published dVCA has no component to fit. Pass `components`, on usable channels."
            )
        low, high = (-np.inf, np.inf) if self.amplitude_limits is None else self.amplitude_limits
        model = fit_published(problem, self.max_iter, self._option("tol"), (low, high))
        self._report_convergence(model)
        return model
