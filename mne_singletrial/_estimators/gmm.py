"""The GMM-noise estimator."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, cast

import mne
import numpy as np

from .._checks import Verbose, check_name, check_number
from .._core import Array
from .._core.bases import rebase
from .._core.channelwise import Channelwise
from .._core.gmm.adaptive import Mixture, fit_mixture
from .._core.gmm.published import fit_published
from .._core.linear.prior import PriorFitter
from .._core.problem import AdaptiveModel, Model, Problem
from .._docs import fill_doc
from .._messages import reporting
from .._planning.plan import Plan
from .._results.methods import Citation
from .estimator import Estimator


class NoKindsError(ValueError, AttributeError):
    """The variant has no kinds of trial. As an AttributeError, it makes `hasattr` say no."""


def stack(blocks: list[Array], fill: float) -> Array:
    """Join blocks of channels, each (n_channels, n_kinds, n), and ``fill`` in lacking kinds."""
    n_kinds = max(block.shape[1] for block in blocks)
    padded = []
    for block in blocks:
        widths = (0, 0), (0, n_kinds - block.shape[1]), (0, 0)
        padded.append(np.pad(block, widths, constant_values=fill))
    return np.concatenate(padded)


@fill_doc
@dataclass(kw_only=True, repr=False, eq=False)
class GMMNoise(Estimator):
    """A Gaussian mixture with integrated noise.

    The adaptive variant is a mixture over each channel's whole-trial waveforms, for
    responses that come in kinds: present or absent, early or late. The published one is
    a mixture over single samples, which ignores time. Its noise comes from the residuals
    of the average, or with ``refine_noise=False`` from ``noise_cov``.

    Parameters
    ----------
    %(options)s
    %(options_gmm)s

    Attributes
    ----------
    %(attributes)s
    kinds_ : ndarray, shape (n_channels, n_kinds, n_times)
        In the adaptive variant, each kind's mean waveform, in SI units.
    shares_ : ndarray, shape (n_channels, n_kinds)
        In the adaptive variant, the share of the fitted trials in each kind.

    See Also
    --------
    gmm_noise : Fit and apply it in one call.
    DVCA : More accurate latencies, from all channels at once.
    mne_singletrial.viz.plot_kinds : Show the kinds' waveforms.

    References
    ----------
    %(references_gmm)s

    Examples
    --------
    %(example_epochs)s
    >>> model = mst.GMMNoise(components=[p3], picks="Pz", n_gaussians=2).fit(epochs)
    >>> model.shares_.shape
    (1, 2)
    """

    n_gaussians: int | None = None
    joint: bool | None = None

    _NAME: ClassVar[str] = "GMMNoise"
    _CITATION: ClassVar[Citation] = Citation(
        "the Gaussian mixture with integrated noise",
        "Flexer et al., 2001",
        "it is a mixture over each channel's whole-trial waveforms, under autoregressive noise",
    )
    _DEFAULTS: ClassVar[dict[str, dict[str, Any]]] = {
        "adaptive": {"n_gaussians": None},
        "published": {"n_gaussians": 10, "joint": True},
    }

    @reporting
    def memberships(self, epochs: mne.BaseEpochs, *, verbose: Verbose = None) -> Array:
        """Return each trial's probability of being of each kind (adaptive variant).

        Parameters
        ----------
        %(epochs_like_fitted)s
        %(verbose_method)s

        Returns
        -------
        memberships : ndarray, shape (n_trials, n_channels, n_kinds)
            Channels are in the order of ``ch_names_``, and each has its own kinds, the
            commonest first. A kind that a channel lacks has 0, and a missing trial NaN.

        Examples
        --------
        %(example_epochs)s
        >>> model = mst.GMMNoise(components=[p3], picks="Pz", n_gaussians=2).fit(epochs)
        >>> model.memberships(epochs).shape
        (40, 1, 2)
        """
        blocks = []  # each (n_channels, n_kinds, n_trials)
        mixtures = self._mixtures()
        trials = self._plan().read(self._read(epochs))
        for block, mixture in zip(self._channelwise().blocks, mixtures, strict=True):
            blocks.append(mixture.memberships(*mixture.subspace.project(block.unexplained(trials))))
        memberships = np.where(trials.present, stack(blocks, 0.0), np.nan)
        return memberships.transpose(2, 0, 1)

    @property
    def kinds_(self) -> Array:
        """Each kind's mean waveform, in SI units, shape (n_channels, n_kinds, n_times).

        The order is that of :meth:`memberships`. A kind that a channel lacks is NaN.
        """
        frame = self._plan().frame
        blocks = [np.where(x.shares[..., None] > 0, x.waveforms, np.nan) for x in self._mixtures()]
        waves = stack(blocks, np.nan)
        waves = frame.grid.resample(rebase(waves, frame.grid_baseline), frame.native)
        return frame.scales[:, None, None] * waves

    @property
    def shares_(self) -> Array:
        """The share of the fitted trials in each kind, shape (n_channels, n_kinds)."""
        blocks = [mixture.shares[..., None] for mixture in self._mixtures()]
        return stack(blocks, 0.0)[..., 0]

    def _channelwise(self) -> Channelwise:
        """Return the adaptive model, or raise in the published variant."""
        fit = self._single_fit()
        if fit.published:
            raise NoKindsError(
                "The published mixture is over samples, not trials. Use variant='adaptive'."
            )
        return cast(Channelwise, fit.model)

    def _mixtures(self) -> list[Mixture]:
        """Return the mixture of each block of channels."""
        return [cast(Mixture, block.prior) for block in self._channelwise().blocks]

    def _n_kinds(self) -> int | None:
        """Return the adaptive model's number of kinds, or None to let it choose."""
        return self.n_gaussians if self.variant == "adaptive" else None

    def _check(self) -> None:
        super()._check()
        check_number(self.n_gaussians, "n_gaussians", high=100, whole=True)
        check_name(self.joint, [True, False, None], "joint value")

    def _prior(self) -> PriorFitter:
        return partial(fit_mixture, n_kinds=self._n_kinds())

    def _fit_adaptive(self, problem: Problem, plan: Plan) -> AdaptiveModel:
        if self.variant == "adaptive":
            most = len(problem.trials.fingerprints) // 2
            check_number(self.n_gaussians, "n_gaussians, with these few trials,", high=most)
        return super()._fit_adaptive(problem, plan)

    def _fit_published(self, problem: Problem, plan: Plan) -> Model:
        check_number(self.n_gaussians, "n_gaussians", high=problem.trials.data[0].size)
        return fit_published(problem, self._option("n_gaussians"), self._option("joint"))
