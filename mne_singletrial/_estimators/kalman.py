"""The Kalman smoother estimator."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from mne.utils import logger

from .._checks import check_name, check_number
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
from .._core.problem import Model, Problem
from .._core.subspace.channelwise import Prior, fit_blocks, fit_channelwise
from .._io.noise_cov import NoiseLike
from .._io.plan import Plan
from .._io.recording import Recording
from .._messages import hold_warnings, warn
from . import flow
from .estimator import Estimator

BASIS_OPTIONS = {"fir": ["cutoff"], "gaussian": ["width"], "eigenvectors": ["rank", "smoothing"]}


def fit_independent(problem: Problem, plan: Plan) -> Model:
    """Fit subspace regularization, whose latencies need no order."""
    return fit_channelwise(problem, Prior(), fit_blocks(problem, Prior(), map))


@dataclass(kw_only=True, repr=False, eq=False)
class KalmanSmoother(Estimator):
    """A random walk along the trials (Karjalainen et al.; Georgiadis et al.), on each channel.

    For slow changes, such as habituation. Neighbouring estimates share their data, so
    tests that take the trials to be independent are invalid on the output.

    The adaptive variant learns the state noise by maximum likelihood under the real
    noise, and lets the response drift more across gaps. The published one assumes white
    noise and equal steps, and takes the options from ``basis`` on; None is the paper's
    setting.

    Parameters
    ----------
    components, picks, by, variant, refine_noise, h_freq, n_jobs, verbose
        See :class:`Estimator`.
    order : str | None
        None follows the events' times. A metadata column orders the trials by its values.
        ``"latency"`` orders them by a first estimate of the first component's latency,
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
    """

    order: str | None = None
    smooth: bool = True
    basis: str | None = None
    state_noise: float | None = None
    cutoff: float | None = None
    width: float | None = None
    rank: int | None = None
    smoothing: float | None = None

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
        },
    }

    def _check(self) -> None:
        super()._check()
        check_name(self.basis, [*BASIS_OPTIONS, None], "basis")
        check_name(self.smooth, [True, False], "smooth value")
        check_number(self.state_noise, "state_noise", high=1e6)
        for basis, names in BASIS_OPTIONS.items():
            for name in names:
                check_number(getattr(self, name), name, whole=name == "rank")
                if getattr(self, name) is not None and basis != self._option("basis"):
                    raise ValueError(
                        f"{name} applies only to basis={basis!r}. Remove it, or change the basis."
                    )

    def _positions(self, recording: Recording, noise_cov: NoiseLike, fitting: bool) -> Array:
        logger.info("Smoothing makes trials dependent: do not run t-tests on these values")
        times = super()._positions(recording, noise_cov, fitting)
        if self.order is None:
            return times
        if self.order == "latency" and "latency" not in getattr(recording.metadata, "columns", []):
            warn("Ordering by estimated latency is circular: even noise will show a smooth trend.")
            with hold_warnings():  # the fit itself gives the same ones
                if fitting:
                    recipe = replace(self._recipe(), adaptive=fit_independent, published=None)
                    self._first, first = flow.fit(recipe, recording, noise_cov, times)
                else:
                    first = self._first.run(recording, self._first.plan.read(recording))
            if first.output.table.empty:
                raise ValueError(
                    "order='latency' needs a component, and none was found. Pass `components`."
                )
            return first.output.table.iloc[:, 0].rank(na_option="bottom").to_numpy()
        values = recording.column(self.order)
        if values.isna().any() or values.isin([np.inf, -np.inf]).any():
            raise ValueError(
                f"Column {self.order!r} has NaN or inf, so it gives no order. Drop those trials."
            )
        if not pd.api.types.is_numeric_dtype(values):
            values = values.astype("category").cat.codes
        return values.to_numpy(float)

    def _prior(self) -> Prior:
        # Exploring finds what differs from one trial to the next, which a walk cannot follow.
        return Prior(partial(fit_walk, smooth=self.smooth), explore=False)

    def _fit_published(self, problem: Problem, plan: Plan) -> Model:
        grid, data, smoothing = problem.grid, problem.trials.data, None
        if self.basis == "eigenvectors":
            check_number(self.rank, "rank", high=min(data.shape[1:]))
            basis, smoothing = (
                eigenvectors(data, self._option("rank")),
                smoother(grid, self._option("smoothing"), 2),
            )
        elif self.basis == "gaussian":
            basis = gaussian_basis(grid, self._option("width"))
        else:
            basis = fir_basis(grid, min(self._option("cutoff"), 0.5 / grid.step))
        basis = basis / np.linalg.norm(basis, axis=-1).max()
        return PublishedWalk(basis, self._option("state_noise"), smoothing, self.smooth)
