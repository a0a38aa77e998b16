"""The subspace regularization estimator."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._checks import NotFittedError, check_name, check_number
from .._core import Array
from .._core.bases import PAPER_SMOOTHING, PAPER_WIDTH, Grid, gaussian_basis, smoother
from .._core.problem import Model, Problem
from .._core.subspace.published import ALPHAS, PublishedSubspace, fit_published
from .._docs import fill_doc
from .._planning.plan import Plan
from .._results.methods import Citation
from .estimator import Estimator


@fill_doc
@dataclass(kw_only=True, repr=False, eq=False)
class SubspaceRegularization(Estimator):
    """Subspace regularization, on each channel.

    The adaptive variant pulls each trial toward the mean, except along the changes of
    amplitude, latency and width that the trials show above the noise. The published one
    is Eq. 20 of the paper, and takes the options from ``alpha`` on.

    Parameters
    ----------
    %(options)s
    %(options_subspace)s

    Attributes
    ----------
    %(attributes)s
    alpha_ : float
        The published variant's alpha, as given or chosen.
    rank_ : int
        The published variant's rank, as given or chosen.
    gcv_ : pandas.DataFrame
        If either was ``"gcv"``, the cross-validation criterion by rank (rows) and alpha.

    See Also
    --------
    subspace_regularization : Fit and apply it in one call.
    DVCA : More accurate latencies, from all channels at once.
    mne_singletrial.viz.plot_gcv : Show how alpha and the rank were chosen.

    References
    ----------
    %(references_subspace)s

    Examples
    --------
    %(example_epochs)s
    >>> model = mst.SubspaceRegularization(components=[p3], picks="Pz").fit(epochs)
    >>> trials = model.apply(epochs)
    >>> print(f"{trials.metadata['P3_latency'].mean():.1f} s")
    0.4 s
    """

    alpha: float | str | None = None
    rank: int | str | None = None
    eigenvectors: str | None = None
    basis: Array | None = None
    width: float | None = None
    trend: bool | None = None
    smoothing: float | None = None
    smoothing_order: int | None = None

    _NAME: ClassVar[str] = "SubspaceRegularization"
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
        surface = self._published().gcv
        if surface is None:
            raise NotFittedError("No GCV surface was computed. Fit with alpha='gcv' or rank='gcv'.")
        ranks = pd.RangeIndex(1, len(surface) + 1, name="rank")
        return pd.DataFrame(surface, ranks, pd.Index(ALPHAS, name="alpha"))

    def _published(self) -> PublishedSubspace:
        """Return the published model, or raise in the adaptive variant."""
        model = self._single_fit().model
        if not isinstance(model, PublishedSubspace):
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

    def _basis(self, grid: Grid, recorded_grid: Grid) -> Array:
        """Return the paper's basis *H* on ``grid``, with shape (n_vectors, n_times)."""
        if self.basis is None:
            return gaussian_basis(grid, self._option("width"), self._option("trend"))
        has_times = np.shape(self.basis)[1:] == (recorded_grid.size,)
        if not (has_times and np.isfinite(self.basis).all() and np.any(self.basis)):
            raise ValueError(
                "basis must be finite, not all zero, and of shape "
                f"(n_vectors, {recorded_grid.size}), not {np.shape(self.basis)}."
            )
        return recorded_grid.resample(np.asarray(self.basis, float), grid)

    def _fit_published(self, problem: Problem, plan: Plan) -> Model:
        basis = self._basis(problem.grid, plan.frame.native)
        # The mathematics chooses by cross-validation what is None.
        alpha = None if self.alpha == "gcv" else self._option("alpha")
        rank = None if self.rank == "gcv" else self._option("rank")
        if rank is not None:
            n_trials = len(problem.trials.fingerprints)
            check_number(self.rank, "rank", high=min(len(basis), n_trials))
        order = self._option("smoothing_order")
        smoothing = smoother(problem.grid, self._option("smoothing"), order)
        is_centred = self.eigenvectors == "covariance"
        return fit_published(problem, basis, smoothing, alpha, rank, is_centred)
