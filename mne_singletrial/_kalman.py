"""The Kalman smoother estimator."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import mne
import numpy as np
import pandas as pd
from mne.utils import logger

from ._adapter import column
from ._base import Estimator
from ._checks import check_name, check_number
from ._core import Array
from ._core.bases import eigenvectors, fir_basis, gaussian_basis, smoother
from ._core.channelwise import Prior
from ._core.kalman import PublishedWalk, fit_walk
from ._core.problem import Model, Problem
from ._noise_cov import NoiseLike
from ._setup import Setup
from ._subspace import SubspaceRegularization

BASIS_OPTIONS = {"fir": ["cutoff"], "gaussian": ["width"], "eigenvectors": ["rank", "smoothing"]}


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
        }
        | {
            key: SubspaceRegularization._DEFAULTS["published"][key]
            for key in ("width", "rank", "smoothing")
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

    def _positions(
        self, epochs: mne.BaseEpochs, noise_cov: NoiseLike, notes: list[str], fitting: bool
    ) -> Array:
        logger.info("Smoothing makes trials dependent: do not run t-tests on these values")
        if self.order is None:
            return super()._positions(epochs, noise_cov, notes, fitting)
        if self.order == "latency" and (
            epochs.metadata is None or "latency" not in epochs.metadata
        ):
            notes.append(
                "Ordering by estimated latency is circular: even noise will show a smooth trend."
            )
            if fitting:
                shared = {
                    key: getattr(self, key)
                    for key in ("components", "picks", "refine_noise", "h_freq")
                }
                self._first = SubspaceRegularization(**shared)
                table = self._first._learn(epochs.copy(), noise_cov, [])
            else:
                table = self._first._apply(epochs.copy(), [])
            if table.empty:
                raise ValueError(
                    "order='latency' needs a component, and none was found. Pass `components`."
                )
            return table.iloc[:, 0].rank(na_option="bottom").to_numpy()
        values = column(epochs, self.order)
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

    def _fit_published(self, problem: Problem, setup: Setup, notes: list[str]) -> Model:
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
