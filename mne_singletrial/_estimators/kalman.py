"""The Kalman smoother estimator."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, cast

import mne
import numpy as np
import pandas as pd
from mne.utils import logger

from .._checks import Verbose, check_name, check_number
from .._core import Array
from .._core.bases import (
    PAPER_SMOOTHING,
    PAPER_WIDTH,
    eigenvectors,
    fir_basis,
    gaussian_basis,
    smoother,
)
from .._core.kalman.adaptive import fit_walk
from .._core.kalman.published import PublishedWalk
from .._core.linear.prior import PriorFitter
from .._core.problem import AdaptiveModel, Model, Problem
from .._docs import fill_doc
from .._files.schema import Record
from .._io.recording import Recording, load, report_estimates
from .._io.tables import without_text
from .._messages import hold_warnings, reporting, warn
from .._planning.noise_cov import NoiseLike
from .._planning.plan import Plan
from .._planning.timeline import as_runs
from .._results.methods import Citation
from .._results.writing import write
from . import flow
from .estimator import Estimator
from .flow import Fit, Run, as_read
from .groups import Groups
from .storage.adaptive import adaptive_record
from .storage.fits import fit_record
from .storage.published import published_record

RESTART = 10  # trials, below which a filter that starts afresh has not settled
OTHER_CLOCK = 20  # a ratio of paces that no change of the task explains
BASIS_OPTIONS = {
    "fir": ["cutoff"],
    "gaussian": ["width"],
    "eigenvectors": ["rank", "smoothing", "eigenvectors"],
}


@dataclass(frozen=True)
class FilterState:
    """The filters of a fit, in their state after the newest trial."""

    adaptive: AdaptiveModel
    published: Model | None
    position: float  # of that trial, on the axis along which responses drift
    pace: float  # the usual distance between trials on that axis

    @classmethod
    def after(cls, run: Run, pace: float) -> "FilterState":
        """Return the state after the trials of ``run``."""
        position = float(run.trials.positions.max())
        return as_read(cls(run.next_adaptive, run.next_published, position, pace))


@fill_doc
@dataclass(kw_only=True, repr=False, eq=False)
class KalmanSmoother(Estimator):
    """A random walk along the trials, tracked on each channel by a Kalman smoother.

    For slow changes, such as habituation. Neighbouring estimates share their data, so
    tests that take the trials to be independent are invalid on the output.

    The adaptive variant learns a drift with a trend, and each trial's own scatter about it,
    under the real noise; the response may drift more across gaps. The published one
    assumes equal steps, and takes the options from ``basis`` on.

    Parameters
    ----------
    %(options)s
    %(options_kalman)s

    Attributes
    ----------
    %(attributes)s

    See Also
    --------
    kalman_smoother : Fit and apply it in one call.
    DVCA : More accurate latencies, where trials vary independently.
    mne_singletrial.viz.plot_measures : Show latencies and amplitudes along the trials.

    References
    ----------
    %(references_kalman)s

    Examples
    --------
    >>> import mne_singletrial as mst
    >>> epochs, truth = mst.simulate_epochs(40, snr=3, names=["P3"], habituation=0.5, rng=0)
    >>> model = mst.KalmanSmoother(components=truth.components, picks="Pz").fit(epochs)
    >>> amplitudes = model.apply(epochs).metadata["P3_amplitude"]
    >>> print(amplitudes[:10].mean() > amplitudes[-10:].mean())
    True
    """

    order: str | None = None
    smooth: bool = True
    basis: str | None = None
    state_noise: float | None = None
    cutoff: float | None = None
    width: float | None = None
    rank: int | None = None
    smoothing: float | None = None
    eigenvectors: str | None = None
    observation_noise: str | None = None

    _NAME: ClassVar[str] = "KalmanSmoother"
    _CITATION: ClassVar[Citation] = Citation(
        "Kalman smoothing along the trials",
        "Karjalainen et al., 1996; Georgiadis et al., 2010",
        "it models each channel's trials as a drift with a trend, plus scatter of their own, and "
        "learns the size of both from the trials",
    )
    _DEFAULTS: ClassVar[dict[str, dict[str, Any]]] = {
        "adaptive": {"order": None, "smooth": True},
        "published": {
            "order": None,
            "smooth": True,
            "basis": "fir",
            "state_noise": 0.008,
            "cutoff": 20.0,
            "width": PAPER_WIDTH,
            "rank": 5,
            "smoothing": PAPER_SMOOTHING,
            "eigenvectors": "correlation",
            "observation_noise": "white",
        },
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        self._first_pass: Fit | None = None  # the fit that order="latency" sorts by
        self._live: FilterState | None = None

    @reporting
    def update(
        self, epochs: mne.BaseEpochs, *, overlap: Any = None, verbose: Verbose = None
    ) -> mne.BaseEpochs:
        """Estimate new trials as they arrive, each from itself and the past alone.

        The filter goes on from the last trial of the fit or of the last update, at a cost that
        does not grow with the trials seen. Its tuning stays that of the fit, and so do the
        results of :meth:`apply` and :meth:`summary`.

        Parameters
        ----------
        epochs : mne.Epochs
            One or more new trials, with the fitted channels and times. They are not changed.
            Events that do not lie after the earlier ones are taken to come at the usual pace.
        overlap : True | ndarray, shape (n_events, 3) | None
            For a model that was fitted with ``overlap``, the events from an epoch's length before
            these trials to as long after them. None is that option.
        %(verbose_method)s

        Returns
        -------
        estimates : mne.Epochs
            The estimated trials, with the same metadata columns as from :meth:`apply`.

        Examples
        --------
        %(example_epochs)s
        >>> model = mst.KalmanSmoother(components=[p3], picks="Pz").fit(epochs[:38])
        >>> for index in 38, 39:
        ...     trial = model.update(epochs[index])
        >>> trial.metadata["P3_latency"].shape
        (1,)
        """
        if self.order is not None:
            raise ValueError("update follows the trials as they arrive. Fit with order=None.")
        if self._overlap and overlap is None and as_runs(self.overlap) is None:
            warn(
                "With overlap=True, update knows only the events of the trials that it is given, "
                "so the responses to earlier and later ones stay in them. Call it as "
                "update(epochs, overlap=events), with the events so far."
            )
        epochs = load(epochs)
        recording = self._read(epochs, overlap)
        report_estimates(recording, "they will be shrunk twice")
        if isinstance(self._state, Groups):
            output = self._state.apply(recording, KalmanSmoother._advance)
        else:
            output = self._advance(recording).output
        return write(epochs, output, self._settings() | {"smooth": False})

    def _record(self) -> Record:
        state = self._live and {
            "adaptive": adaptive_record(self._live.adaptive),
            "published": published_record(self._live.published),
            "position": self._live.position,
            "pace": self._live.pace,
        }
        first_pass = self._first_pass and fit_record(self._first_pass)
        return super()._record().changed(first_pass=first_pass, filter=state)

    def _filter_state(self) -> FilterState:
        """Return the state after the newest trial, which every single fit has."""
        return cast(FilterState, self._live)

    def _advance(self, recording: Recording) -> Run:
        """Filter new trials, and keep the state after them."""
        fit = self._single_fit()
        state = self._filter_state()
        trials = fit.plan.read(recording)
        steps = np.diff(np.sort(trials.positions), prepend=state.position)
        if steps.min() <= 0 or self._on_other_clock(steps):
            at_usual_pace = state.position + state.pace * np.arange(1, len(recording) + 1)
            trials = replace(trials, positions=at_usual_pace)
        fit = replace(fit, adaptive=state.adaptive, published=state.published)
        run = fit.run(recording, trials)
        self._live = FilterState.after(run, state.pace)
        return run

    def _on_other_clock(self, steps: Array) -> bool:
        """Tell, and warn, if the ``steps`` between trials are not in the unit of the fit."""
        ratio = np.median(steps) / self._filter_state().pace
        n_fitted = len(self._plan().fingerprints)  # one pause may be as long as the fitted session
        is_other = not 1 / OTHER_CLOCK < ratio < max(OTHER_CLOCK, n_fitted)
        if is_other:
            warn(
                f"These trials lie {ratio:.3g} times as far apart as the fitted ones, as if on "
                "another clock, so they are taken to come at the fitted pace. Give the events, or "
                "the column of `order`, in the unit of the fit."
            )
        return is_other

    def _after_fit(self, run: Run) -> None:
        steps = np.diff(np.unique(run.trials.positions))
        pace = float(np.median(steps)) if len(steps) else 1.0
        self._live = FilterState.after(run, pace)

    def _run(self, recording: Recording) -> Run:
        run = super()._run(recording)
        n_fitted = len(self._plan().fingerprints)
        if len(recording) < min(RESTART, n_fitted):
            warn(
                f"apply starts the filter afresh, so these {len(recording)} trials draw only on "
                "each other. To go on from the fitted trials, use update."
            )
        return run

    def _check(self) -> None:
        super()._check()
        check_name(self.basis, [*BASIS_OPTIONS, None], "basis")
        check_name(self.smooth, [True, False], "smooth value")
        check_number(self.state_noise, "state_noise", high=1e6)
        check_name(self.eigenvectors, ["correlation", "covariance", None], "kind of eigenvectors")
        check_name(self.observation_noise, ["white", "general", None], "observation_noise")
        for name in "cutoff", "width", "rank", "smoothing":
            check_number(getattr(self, name), name, whole=name == "rank")
        for basis, names in BASIS_OPTIONS.items():
            for name in names:
                if getattr(self, name) is not None and basis != self._option("basis"):
                    raise ValueError(
                        f"{name} applies only to basis={basis!r}. Remove it, or change the basis."
                    )

    def _positions(self, recording: Recording, noise_cov: NoiseLike, fitting: bool) -> Array:
        logger.info("Smoothing makes trials dependent: do not run t-tests on these values")
        event_samples = super()._positions(recording, noise_cov, fitting)
        has_latency_column = "latency" in getattr(recording.metadata, "columns", [])
        if self.order is None:
            positions = event_samples
        elif self.order == "latency" and not has_latency_column:
            positions = self._latency_ranks(recording, noise_cov, fitting, event_samples)
        else:
            positions = self._column_positions(recording)
        steps = np.diff(np.unique(positions))
        if not fitting and len(steps) >= RESTART and self._on_other_clock(steps):
            return positions * self._filter_state().pace / np.median(steps)
        return positions

    def _latency_ranks(
        self, recording: Recording, noise_cov: NoiseLike, fitting: bool, event_samples: Array
    ) -> Array:
        """Return each trial's rank (n_trials,) by the first component's latency in a first pass."""
        warn("Ordering by estimated latency is circular: even noise will show a smooth trend.")
        with hold_warnings():  # the fit itself gives the same ones
            if fitting:
                fit, run = flow.fit(self, recording, noise_cov, event_samples)
                self._first_pass = replace(fit, results=None)  # nothing reads those of this pass
            else:
                fit = cast(Fit, self._first_pass)
                run = fit.run(recording, fit.plan.read(recording))
        if run.output.table.empty:
            raise ValueError(
                "order='latency' needs a component, and none was found. Pass `components`."
            )
        latencies = run.output.table.iloc[:, 0]
        return latencies.rank(na_option="bottom").to_numpy()

    def _column_positions(self, recording: Recording) -> Array:
        """Return the metadata column that ``order`` names, as numbers of shape (n_trials,)."""
        values = without_text(recording.column(str(self.order)), f"column {self.order!r}")
        if values.isna().any() or values.isin([np.inf, -np.inf]).any():
            raise ValueError(
                f"Column {self.order!r} has NaN or inf, so it gives no order. Drop those trials."
            )
        if values.dtype.kind == "M":
            values = (values - values.min()).dt.total_seconds()
        if not pd.api.types.is_numeric_dtype(values):
            values = values.astype("category").cat.codes
        return values.to_numpy(float)

    def _prior(self) -> PriorFitter:
        return partial(fit_walk, smooth=self.smooth)

    def _fit_published(self, problem: Problem, plan: Plan) -> Model:
        grid = problem.grid
        data = problem.trials.data
        centre = data.mean(axis=1, keepdims=True)
        if self.eigenvectors != "covariance":
            centre = np.zeros_like(centre)

        noise_root = None
        if self.observation_noise == "general":
            noise = problem.background.covariance(data)
            total_variance = np.trace(noise, axis1=1, axis2=2)[:, None, None]
            noise_root = np.linalg.cholesky(noise / total_variance * grid.size)

        smoothing = None
        if self.basis == "eigenvectors":
            check_number(self.rank, "rank", high=min(data.shape[1:]))
            basis = eigenvectors(data - centre, self._option("rank"))
            smoothing = smoother(grid, self._option("smoothing"), 2)
        elif self.basis == "gaussian":
            basis = gaussian_basis(grid, self._option("width"))
        else:
            nyquist = 0.5 / grid.step
            basis = fir_basis(grid, min(self._option("cutoff"), nyquist))
        basis = basis / np.linalg.norm(basis, axis=-1).max()
        state_noise = self._option("state_noise")
        return PublishedWalk(basis, state_noise, smoothing, self.smooth, centre, noise_root)
