"""The dVCA estimator."""

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import mne
import numpy as np

from .._checks import Verbose, check_number, listing
from .._core import Array
from .._core.dvca.adaptive import Decomposition, fit_decomposition
from .._core.dvca.published import PublishedDecomposition, fit_published
from .._core.matched.filters import Filtered
from .._core.matched.fitting import fit_filters
from .._core.problem import AdaptiveModel, Model, Problem
from .._io.recording import load
from .._messages import progress, reporting, warn
from .._planning.plan import Plan
from .._results.columns import usable
from .._results.methods import Citation
from .._results.prediction import as_evoked
from .._results.writing import Output, Piece, write
from .estimator import Estimator, NotFittedError


@dataclass(kw_only=True, repr=False, eq=False)
class DVCA(Estimator):
    """Differentially variable component analysis (Knuth et al.), on all channels.

    A response is a sum of sources, each with its own amplitude and latency in each trial.
    The adaptive variant takes as many as the response needs, under the noise covariance
    over channels and time, and learns how they vary together. The published one has one
    for each component, and is least squares with shifts of whole samples.

    Parameters
    ----------
    components, picks, design, by, overlap, variant, refine_noise, h_freq, n_jobs, verbose
        See :class:`Estimator`.
    max_iter : int
        The most iterations.
    tol : float | None
        When to stop. Adaptive: when latencies change by less than this share of the peak's
        width, and sizes by less than this share of themselves; None is 0.002. Published: when
        the squared error *Q* falls by less than this share of itself; None is 1e-4.
    amplitude_limits : tuple of float | None
        Published only: the cutoffs of the paper's uniform prior on amplitudes, whose mean is
        1, as in ``(0, 3)``. None has none.
    """

    max_iter: int = 200
    tol: float | None = None
    amplitude_limits: tuple[float, float] | None = None

    _CITATION: ClassVar[Citation] = Citation(
        "differentially variable component analysis",
        "Knuth et al., 2006",
        "it models each trial as a sum of sources with their own delays and gains, in noise that "
        "is "
        "correlated over channels and time, and learns the sources and the distribution of their "
        "delays and gains from the trials",
    )
    _TAKES_DESIGNS: ClassVar[bool] = True
    _DEFAULTS: ClassVar[dict[str, dict[str, Any]]] = {
        "adaptive": {"max_iter": 200, "tol": 0.002},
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
        if not (isinstance(model, Decomposition) and model.log_evidence):
            raise NotFittedError(
                "There is no evidence for variant='published', or in a file of format 1. See "
                "convergence_."
            )
        return np.array(model.log_evidence)

    @property
    def converged_(self) -> bool:
        """Whether the fit reached ``tol``."""
        return bool(self.convergence_[-1] <= self._option("tol"))

    def component_evoked(self, name: str) -> mne.EvokedArray:
        """Give one component in a typical trial, for MNE's plots and source localisation.

        Parameters
        ----------
        name : str
            The component.

        Returns
        -------
        evoked : mne.Evoked
            Its topography times its waveshape, free of latency jitter, on the fitted channels.
            The times of a locked component count from its event.
        """
        self._index(name)
        plan, index = self._plan(), [c.name for c in self.components_].index(name)
        data = np.outer(self.coupling_[:, index], self.waveshapes_[index])
        tmin = plan.frame.native.start - plan.targets[name].origin
        n_trials = int(usable(self._results().table, name).sum())
        return as_evoked(data, plan.info, tmin, name, n_trials)

    @reporting
    def component_epochs(
        self, epochs: mne.BaseEpochs, name: str, *, overlap: Any = None, verbose: Verbose = None
    ) -> mne.BaseEpochs:
        """Give the single trials of one component alone.

        Parameters
        ----------
        epochs : mne.Epochs
            Trials with the fitted channels and times. They are not changed.
        name : str
            The component.
        overlap : True | ndarray, shape (n_events, 3) | list of ndarray | None
            As in :meth:`apply`.
        verbose : bool | str | int | None
            MNE's log level. None is the estimator's.

        Returns
        -------
        component : mne.Epochs
            As from :meth:`apply`, but with only this component on the fitted channels.
        """
        index = self._index(name)
        epochs = load(epochs)
        result = self._run(self._read(epochs, overlap))
        data = np.multiply.outer(self._model().coupling(index), result.estimate.waves[index])
        output = Output([Piece(slice(None), self._plan().output, data)], result.output.table)
        return write(epochs, output, self._settings() | {"only": name})

    def _splits_channels(self) -> bool:
        return False

    def _model(self) -> Filtered | PublishedDecomposition:
        return cast(Filtered | PublishedDecomposition, self._pooled().fit.model)

    def _decomposition(self) -> Decomposition | PublishedDecomposition:
        model = self._model()
        return cast(Decomposition, model.model) if isinstance(model, Filtered) else model

    def _stack(self, row: Any, size: int) -> Array:
        """Stack a row for each component, with NaN for one that was not fitted."""
        rows = {name: row(index) for index, name in enumerate(self._plan().targets)}
        return np.reshape(
            [rows.get(c.name, np.full(size, np.nan)) for c in self.components_], (-1, size)
        )

    def _check(self) -> None:
        super()._check()
        check_number(self.max_iter, "max_iter", whole=True)
        check_number(self.tol, "tol")
        limits = self.amplitude_limits
        if limits is not None and not (np.shape(limits) == (2,) and limits[0] < 1 < limits[1]):
            raise ValueError(
                f"amplitude_limits must be (low, high) with low < 1 < high, not {limits!r}."
            )

    def _report(self, model: Decomposition | PublishedDecomposition) -> None:
        reached, tol = model.convergence[-1], self._option("tol")
        if reached > tol:
            warn(
                f"dVCA did not converge in {self.max_iter} iterations: the last change was "
                f"{reached:.2g}, and tol is {tol:g}. Raise max_iter or tol, or use fewer "
                "components."
            )

    def _fit_adaptive(self, problem: Problem, plan: Plan) -> AdaptiveModel:
        if self.variant == "published":  # only its posteriors are used
            return Filtered(
                fit_decomposition(problem, progress=progress, **self._DEFAULTS["adaptive"]), {}
            )
        model = fit_decomposition(problem, self.max_iter, self._option("tol"), progress)
        self._report(model)
        if len(maps := model.interference):
            names = dict.fromkeys(plan.frame.ch_names[i] for i in abs(maps).argmax(axis=1))
            warn(
                f"A wave at {listing(names)} lies in a component's window, and has the same "
                "latency in every trial, as an interference does. It is left out of the "
                "estimates. If it is a response, give it a component."
            )
        return fit_filters(model, problem, model.parameters.residual.noise, model.parameters.fft)

    def _fit_published(self, problem: Problem, plan: Plan) -> Model:
        if not problem.targets:
            raise ValueError(
                "The published dVCA has no component to fit. Pass `components`, on usable channels."
            )
        low, high = (-np.inf, np.inf) if self.amplitude_limits is None else self.amplitude_limits
        model = fit_published(problem, self.max_iter, self._option("tol"), (low, high))
        self._report(model)
        return model
