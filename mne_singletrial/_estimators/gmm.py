"""The GMM-noise estimator."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, cast

import mne
import numpy as np

from .._checks import Verbose, check_name, check_number
from .._core import Array
from .._core.bases import rebase
from .._core.gmm.adaptive import Mixture, fit_mixture, split_moving
from .._core.gmm.published import fit_published
from .._core.linear.channelwise import Channelwise, Prior, Split
from .._core.linear.moving_peak import MovingPeak
from .._core.problem import AdaptiveModel, Model, Problem
from .._io.recording import read
from .._messages import reporting
from .._planning.plan import Plan
from .._results.methods import Citation
from .estimator import Estimator


class NoKindsError(ValueError, AttributeError):
    """The variant has no kinds of trial; `hasattr` says no."""


def stack(blocks: list[Array], fill: float) -> Array:
    """Join blocks of channels, (n_channels, n_kinds, ...), of which some have fewer kinds."""
    most = max(block.shape[1] for block in blocks)
    return np.concatenate(
        [np.pad(x, ((0, 0), (0, most - x.shape[1]), (0, 0)), constant_values=fill) for x in blocks]
    )


@dataclass(kw_only=True, repr=False, eq=False)
class GMMNoise(Estimator):
    """A Gaussian mixture with integrated noise (Flexer et al.).

    The adaptive variant is a mixture over each channel's whole-trial waveforms, for
    responses that come in kinds: present or absent, early or late. The published one is
    a mixture over single samples, which ignores time. Its noise comes from the residuals
    of the average, or with ``refine_noise=False`` from ``noise_cov``.

    Parameters
    ----------
    components, picks, design, by, overlap, variant, refine_noise, h_freq, n_jobs, verbose
        See :class:`Estimator`.
    n_gaussians : int | None
        The number of Gaussians. None lets the adaptive variant choose up to 5 for each
        channel by BIC, and is the paper's 10 for the published one.
    joint : bool | None
        Published only: one mixture over all channels, or one for each. None is True.
    """

    n_gaussians: int | None = None
    joint: bool | None = None

    _CITATION: ClassVar[Citation] = Citation(
        "the Gaussian mixture with integrated noise",
        "Flexer et al.",
        "it is a mixture over each channel's whole-trial waveforms, under autoregressive noise",
    )
    _DEFAULTS: ClassVar[dict[str, dict[str, Any]]] = {
        "adaptive": {"n_gaussians": None},
        "published": {"n_gaussians": 10, "joint": True},
    }

    @reporting
    def memberships(self, epochs: mne.BaseEpochs, *, verbose: Verbose = None) -> Array:
        """Give each trial's probability of being of each kind (adaptive variant).

        Parameters
        ----------
        epochs : mne.Epochs
            Trials with the fitted channels and times. They are not changed.
        verbose : bool | str | int | None
            MNE's log level. None is the estimator's.

        Returns
        -------
        memberships : ndarray, shape (n_trials, n_channels, n_kinds)
            Channels are in the order of ``ch_names_``, and each has its own kinds, the
            commonest first. A kind that a channel lacks has 0, and a missing trial NaN.
        """
        model, trials = self._channelwise(), self._plan().read(read(epochs))
        left, shifts = model.without_moving(trials)
        if found := self._moving_kinds():
            shared = found[1].by_kind(shifts[found[0]].weights).sum(axis=2).T
            memberships = [np.broadcast_to(shared, (len(left.data), *shared.shape))]
        else:
            memberships = [
                mixture.memberships(*mixture.subspace.project(model.block_trials(left, index)))
                for index, (_, mixture) in enumerate(self._mixtures())
            ]
        return np.where(trials.present, stack(memberships, 0.0), np.nan).transpose(2, 0, 1)

    @property
    def kinds_(self) -> Array:
        """Each kind's mean waveform, in SI units, shape (n_channels, n_kinds, n_times).

        The order is that of :meth:`memberships`. A kind that a channel lacks is NaN.
        """
        frame, model, found = self._plan().frame, self._channelwise(), self._moving_kinds()
        if found:
            waves = np.concatenate([x.mean for _, x in model.blocks])[:, None]
        else:
            waves = stack(
                [
                    np.where(m.shares[..., None] > 0, m.waveforms, np.nan)
                    for _, m in self._mixtures()
                ],
                np.nan,
            )
        for peak in model.moving.values():
            own = peak.waveforms if found and peak is found[1] else peak.mean_wave[None]
            waves = waves + np.multiply.outer(peak.coupling, own)
        return frame.scales[:, None, None] * frame.grid.resample(
            rebase(waves, frame.grid_baseline), frame.native
        )

    @property
    def shares_(self) -> Array:
        """The share of the fitted trials in each kind, shape (n_channels, n_kinds)."""
        if found := self._moving_kinds():
            return np.tile(found[1].mixture.shares, (len(self.ch_names_), 1))
        return stack([m.shares[..., None] for _, m in self._mixtures()], 0.0)[..., 0]

    def _channelwise(self) -> Channelwise:
        if (fit := self._pooled().fit).published:
            raise NoKindsError(
                "The published mixture is over samples, not trials. Use variant='adaptive'."
            )
        return cast(Channelwise, fit.model)

    def _mixtures(self) -> list[tuple[slice, Mixture]]:
        return cast(list[tuple[slice, Mixture]], self._channelwise().blocks)

    def _moving_kinds(self) -> tuple[int, MovingPeak] | None:
        """Give the moving peak that is early or late in kinds, which then serve all channels."""
        return next((x for x in self._channelwise().moving.items() if len(x[1].mixture) > 1), None)

    def _split(self) -> Split:
        return partial(
            split_moving, n_kinds=self.n_gaussians if self.variant == "adaptive" else None
        )

    def _check(self) -> None:
        super()._check()
        check_number(self.n_gaussians, "n_gaussians", high=100, whole=True)
        check_name(self.joint, [True, False, None], "joint value")

    def _prior(self) -> Prior:
        n_kinds = self.n_gaussians if self.variant == "adaptive" else None
        return partial(fit_mixture, n_kinds=n_kinds)

    def _fit_adaptive(self, problem: Problem, plan: Plan) -> AdaptiveModel:
        if self.variant == "adaptive":
            check_number(
                self.n_gaussians,
                "n_gaussians, with these few trials,",
                high=len(problem.trials.keys) // 2,
            )
        return super()._fit_adaptive(problem, plan)

    def _fit_published(self, problem: Problem, plan: Plan) -> Model:
        check_number(self.n_gaussians, "n_gaussians", high=problem.trials.data[0].size)
        return fit_published(problem, self._option("n_gaussians"), self._option("joint"))
