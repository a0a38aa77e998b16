"""The subspace regularization estimator."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._checks import check_name, check_number
from .._core import Array
from .._core.bases import PAPER_SMOOTHING, PAPER_WIDTH, gaussian_basis, smoother
from .._core.linear.channelwise import Prior, independent
from .._core.problem import Model, Problem
from .._core.subspace.published import ALPHAS, PublishedSubspace, fit_published
from .._planning.plan import Plan
from .._results.methods import Citation
from .estimator import Estimator, NotFittedError


@dataclass(kw_only=True, repr=False, eq=False)
class SubspaceRegularization(Estimator):
    """Subspace regularization (Karjalainen et al.), on each channel.

    The adaptive variant pulls each trial toward the mean, except along the changes of
    amplitude, latency and width that the trials show above the noise. The published one
    is Eq. 20 of the paper, and takes the options below; None is the paper's setting.

    Parameters
    ----------
    components, picks, design, by, overlap, variant, refine_noise, h_freq, n_jobs, verbose
        See :class:`Estimator`.
    alpha : float | "gcv" | None
        The pull toward the subspace, on the paper's scale (10 µV of background at
        256 Hz) whatever the data's units and rate. None is 0.05.
    rank : int | "gcv" | None
        The subspace's dimension, *r*. None is 5.
    eigenvectors : "correlation" | "covariance" | None
        The matrix that gives the subspace. None is the correlation matrix; with the
        covariance, trials are regularised around their mean.
    basis : ndarray, shape (n_vectors, n_times) | None
        Your own basis, *H*, in place of Gaussians.
    width : float | None
        The Gaussians' SD, in seconds. None is 0.039.
    trend : bool | None
        Whether to add a constant and a slope to the Gaussians. None is False.
    smoothing : float | None
        Half-gain frequency of the smoothness priors, in Hz; ``np.inf`` turns them off.
        None is 12.9.
    smoothing_order : 2 | 3 | None
        Their order of differences. None is 2.
    """

    alpha: float | str | None = None
    rank: int | str | None = None
    eigenvectors: str | None = None
    basis: Array | None = None
    width: float | None = None
    trend: bool | None = None
    smoothing: float | None = None
    smoothing_order: int | None = None

    _CITATION: ClassVar[Citation] = Citation(
        "subspace regularization",
        "Karjalainen et al., 1999",
        "it pulls each channel's trials toward their denoised mean, except along changes of its "
        "size, latency and width, whose variances are learned from the trials",
    )
    _DEFAULTS: ClassVar[dict[str, dict[str, Any]]] = {
        "adaptive": {},
        "published": {
            "alpha": 0.05,
            "rank": 5,
            "eigenvectors": "correlation",
            "basis": None,
            "width": PAPER_WIDTH,
            "trend": False,
            "smoothing": PAPER_SMOOTHING,
            "smoothing_order": 2,
            "refine_noise": False,
        },
    }

    @property
    def alpha_(self) -> float:
        """The published variant's alpha, as given or chosen."""
        return self._published().alpha

    @property
    def rank_(self) -> int:
        """The published variant's rank, as given or chosen."""
        return self._published().rank

    @property
    def gcv_(self) -> pd.DataFrame:
        """The GCV criterion, relative to the data's power, by rank (rows) and alpha."""
        if (surface := self._published().gcv) is None:
            raise NotFittedError("No GCV surface was computed. Fit with alpha='gcv' or rank='gcv'.")
        ranks = pd.RangeIndex(1, len(surface) + 1, name="rank")
        return pd.DataFrame(surface, ranks, pd.Index(ALPHAS, name="alpha"))

    def _published(self) -> PublishedSubspace:
        if not isinstance(model := self._pooled().fit.model, PublishedSubspace):
            raise NotFittedError("Only variant='published' has an alpha, a rank and a GCV surface.")
        return model

    def _check(self) -> None:
        super()._check()
        check_number(None if self.alpha == "gcv" else self.alpha, "alpha (unless 'gcv')", high=1e6)
        check_number(None if self.rank == "gcv" else self.rank, "rank (unless 'gcv')", whole=True)
        check_number(self.width, "width")
        check_number(self.smoothing, "smoothing")
        check_name(self.eigenvectors, ["correlation", "covariance", None], "kind of eigenvectors")
        check_name(self.smoothing_order, [2, 3, None], "smoothing_order")
        if self.basis is not None and (self.width, self.trend) != (None, None):
            raise ValueError("width and trend do not apply to your own basis. Remove them.")

    def _prior(self) -> Prior:
        return independent

    def _fit_published(self, problem: Problem, plan: Plan) -> Model:
        grid, native = problem.grid, plan.frame.native
        if self.basis is None:
            basis = gaussian_basis(grid, self._option("width"), self._option("trend"))
        elif (
            np.shape(self.basis)[1:] == (native.size,)
            and np.isfinite(self.basis).all()
            and np.any(self.basis)
        ):
            basis = native.resample(np.asarray(self.basis, float), grid)
        else:
            raise ValueError(
                f"basis must be finite, not all zero, and of shape (n_vectors, {native.size}), "
                f"not {np.shape(self.basis)}."
            )
        alpha, rank = (None if x == "gcv" else x for x in map(self._option, ("alpha", "rank")))
        check_number(
            self.rank if rank else None, "rank", high=min(len(basis), len(problem.trials.keys))
        )
        smoothing = smoother(grid, self._option("smoothing"), self._option("smoothing_order"))
        return fit_published(
            problem, basis, smoothing, alpha, rank, self.eigenvectors == "covariance"
        )
