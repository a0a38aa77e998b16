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
from .._core.kalman.adaptive import fit_walk, unless_drifting
from .._core.kalman.published import PublishedWalk
from .._core.linear.channelwise import Prior, Split
from .._core.problem import AdaptiveModel, Model, Problem
from .._files.records import as_read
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
from .groups import Groups

RESTART = 10  # trials, below which a filter that starts afresh has not settled
OTHER_CLOCK = 20  # a ratio of paces that no change of the task explains
BASIS_OPTIONS = {
    "fir": ["cutoff"],
    "gaussian": ["width"],
    "eigenvectors": ["rank", "smoothing", "eigenvectors"],
}


@dataclass(frozen=True)
class Live:
    """The filters of a fit, in their state after the newest trial."""

    adaptive: AdaptiveModel
    published: Model | None
    position: float  # of that trial
    pace: float  # the usual distance between trials

    @classmethod
    def after(cls, result: flow.Result, pace: float) -> "Live":
        """Go on from the trials of ``result``."""
        return as_read(cls(*result.successors, float(result.trials.positions.max()), pace))


@dataclass(kw_only=True, repr=False, eq=False)
class KalmanSmoother(Estimator):
    """A random walk along the trials (Karjalainen et al.; Georgiadis et al.), on each channel.

    For slow changes, such as habituation. Neighbouring estimates share their data, so
    tests that take the trials to be independent are invalid on the output.

    The adaptive variant learns a drift with a trend, and each trial's own scatter about it,
    under the real noise; the response may drift more across gaps. The published one
    assumes equal steps, and takes the options from ``basis`` on.

    Parameters
    ----------
    components, picks, design, by, overlap, variant, refine_noise, h_freq, n_jobs, verbose
        See :class:`Estimator`.
    order : str | None
        None follows the events' times. A metadata column orders the trials by its values.
        ``"latency"`` orders them by the first component's latency in a first pass,
        which is circular: even noise then shows a smooth trend.
    smooth : bool
        True is the Rauch-Tung-Striebel smoother. False is the filter, whose state uses
        no later trial (though the basis, the tuning and the start do).
    basis : "fir" | "gaussian" | "eigenvectors" | None
        The observation model. None is ``"fir"``.
    state_noise : float | None
        The variance of a step, relative to the observation noise, for basis vectors of
        unit norm. None is 0.008.
    cutoff : float | None
        The FIR basis's cutoff, in Hz. None is 20.
    width : float | None
        The Gaussian basis's SD, in seconds. None is 0.039.
    rank : int | None
        The number of eigenvectors. None is 5.
    smoothing : float | None
        Half-gain frequency of the eigenvectors' smoothness priors, in Hz; ``np.inf``
        turns them off. None is 12.9.
    eigenvectors : "correlation" | "covariance" | None
        The matrix that gives them. None is the correlation matrix; with the covariance,
        as in Karjalainen et al., the state counts from the mean.
    observation_noise : "white" | "general" | None
        None is white, as in Georgiadis et al. ``"general"`` is the *C_v* of Karjalainen
        et al., from ``noise_cov``.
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

    _CITATION: ClassVar[Citation] = Citation(
        "Kalman smoothing along the trials",
        "Karjalainen et al.; Georgiadis et al., 2010",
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
        self._first: flow.Fit | None = None  # the pass that order="latency" sorts by
        self._live: Live | None = None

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
        verbose : bool | str | int | None
            MNE's log level. None is the estimator's.

        Returns
        -------
        estimates : mne.Epochs
            As from :meth:`apply`.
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

    def _advance(self, recording: Recording) -> flow.Result:
        """Filter new trials, and keep the state after them."""
        plan, live = self._plan(), cast(Live, self._live)
        trials = plan.read(recording)
        steps = np.diff(np.sort(trials.positions), prepend=live.position)
        if steps.min() <= 0 or self._on_other_clock(steps):
            trials = replace(
                trials, positions=live.position + live.pace * np.arange(1, len(recording) + 1)
            )
        fit = replace(self._pooled().fit, adaptive=live.adaptive, published=live.published)
        result = fit.run(recording, trials)
        self._live = Live.after(result, live.pace)
        return result

    def _on_other_clock(self, steps: Array) -> bool:
        """Name distances between trials that those of the fit cannot be a measure for."""
        ratio = np.median(steps) / cast(Live, self._live).pace
        if other := not 1 / OTHER_CLOCK < ratio < max(OTHER_CLOCK, len(self._plan().keys)):
            warn(
                f"These trials lie {ratio:.3g} times as far apart as the fitted ones, as if on "
                "another clock, so they are taken to come at the fitted pace. Give the events, or "
                "the column of `order`, in the unit of the fit."
            )
        return other

    def _keep(self, result: flow.Result) -> None:
        pace = float(
            np.median(
                np.r_[
                    np.diff(np.unique(result.trials.positions)),
                    [1.0] * int(np.ptp(result.trials.positions) == 0),
                ]
            )
        )
        self._live = Live.after(result, pace)

    def _run(self, recording: Recording) -> flow.Result:
        result, keys = super()._run(recording), self._plan().keys
        if len(recording) < min(RESTART, len(keys)):
            warn(
                f"apply starts the filter afresh, so these {len(recording)} trials draw only on "
                "each other. To go on from the fitted trials, use update."
            )
        return result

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
        times = super()._positions(recording, noise_cov, fitting)
        positions = (
            times if self.order is None else self._ordered(recording, noise_cov, fitting, times)
        )
        steps = np.diff(np.unique(positions))
        if not fitting and len(steps) >= RESTART and self._on_other_clock(steps):
            return positions * cast(Live, self._live).pace / np.median(steps)
        return positions

    def _ordered(
        self, recording: Recording, noise_cov: NoiseLike, fitting: bool, times: Array
    ) -> Array:
        """Place the trials by ``order``."""
        if self.order == "latency" and "latency" not in getattr(recording.metadata, "columns", []):
            warn("Ordering by estimated latency is circular: even noise will show a smooth trend.")
            with hold_warnings():  # the fit itself gives the same ones
                if fitting:
                    self._first, first = flow.fit(self._recipe(), recording, noise_cov, times)
                else:
                    assert self._first is not None
                    first = self._first.run(recording, self._first.plan.read(recording))
            if first.output.table.empty:
                raise ValueError(
                    "order='latency' needs a component, and none was found. Pass `components`."
                )
            return first.output.table.iloc[:, 0].rank(na_option="bottom").to_numpy()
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

    def _prior(self) -> Prior:
        return partial(fit_walk, smooth=self.smooth)

    def _split(self) -> Split:
        return unless_drifting

    def _fit_published(self, problem: Problem, plan: Plan) -> Model:
        grid, data, smoothing = problem.grid, problem.trials.data, None
        centre, root = data.mean(axis=1, keepdims=True) * (self.eigenvectors == "covariance"), None
        if self.observation_noise == "general":
            noise = problem.background.covariance(data)
            root = np.linalg.cholesky(
                noise / np.trace(noise, axis1=1, axis2=2)[:, None, None] * grid.size
            )
        if self.basis == "eigenvectors":
            check_number(self.rank, "rank", high=min(data.shape[1:]))
            basis = eigenvectors(data - centre, self._option("rank"))
            smoothing = smoother(grid, self._option("smoothing"), 2)
        elif self.basis == "gaussian":
            basis = gaussian_basis(grid, self._option("width"))
        else:
            basis = fir_basis(grid, min(self._option("cutoff"), 0.5 / grid.step))
        basis = basis / np.linalg.norm(basis, axis=-1).max()
        return PublishedWalk(
            basis, self._option("state_noise"), smoothing, self.smooth, centre, root
        )
