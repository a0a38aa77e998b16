"""Pictures that tell whether a fit can be trusted."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._core import Array
from .._core.noise.autoregression import extend, toeplitz
from .._core.noise.background import deviations, gram, mix, spectrum
from .._estimators.dvca import DVCA
from .._estimators.estimator import Estimator
from .._estimators.subspace import SubspaceRegularization
from .._io.channels import channel_types, display_unit, indices
from .._io.recording import load
from .._messages import hold_warnings
from ._figures import choose, finish, layout, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SPECTRUM = 512  # samples, to which longer trials are cut


def plot_noise(
    model: Estimator,
    epochs: mne.BaseEpochs,
    component: str | None = None,
    *,
    axes: Any = None,
    show: bool = True,
) -> Figure:
    """Show the noise model's spectrum against the data's, at a component's channel.

    The fitted model should follow the data, except at the frequencies of the response's
    own variation, and where it stays on its white floor above a filter's stop band.

    Parameters
    ----------
    model : Estimator
        A fitted estimator; after ``by``, one of its ``groups_``.
    epochs : mne.Epochs
        The raw trials.
    component : str | None
        Whose channel to show. None is the first.
    axes : Axes | None
        Where to draw.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    plan = model._plan()
    name = choose(component, list(plan.targets))
    with hold_warnings():
        trials, names = plan.narrow(plan.read(model._read(epochs))), plan.channels(name)
    size = min(plan.frame.grid.size, MAX_SPECTRUM)

    def modelled(acov: Array) -> Array:
        return toeplitz(extend(acov[None], size)[0])

    traces = mix(plan.targets[name].row, trials.data)[trials.clean]
    pieces = [
        deviations(traces[:, end - size : end]) for end in range(size, traces.shape[1] + 1, size)
    ]
    finding = model._results().finding(name)
    curves = {
        "trials less their average": gram(np.vstack(pieces)),
        "noise_cov": modelled(finding.given_noise),
        "fitted noise": modelled(finding.peak.noise),
    }
    figure, (ax,) = layout(axes, (1, 1), (6, 3.8))
    for (label, covariance), style in zip(curves.items(), ["k-", "C1--", "C0-"], strict=True):
        freqs, power = spectrum(covariance, plan.frame.grid.step)
        ax.semilogy(freqs, plan.display_factor(name) ** 2 * power, style, label=label)
    unit = plan.unit(name)[0]
    ax.set(
        title=f"Noise at {plain('+'.join(names))}",
        xlabel="Frequency (Hz)",
        ylabel=f"Power (({unit})²/Hz)",
    )
    ax.legend()
    return finish(figure, show)


def plot_residual_variance(
    model: Estimator, epochs: mne.BaseEpochs, *, axes: Any = None, show: bool = True
) -> Figure:
    """Show the variance over trials, before and after the estimates are subtracted.

    A bump that is left in the residuals is variation that the model has missed.

    Parameters
    ----------
    model : Estimator
        A fitted estimator; after ``by``, one of its ``groups_``.
    epochs : mne.Epochs
        The raw trials. Those flagged as artefacts or missing are left out.
    axes : list of Axes | None
        One for each channel type.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    epochs = load(epochs)
    with hold_warnings():
        recording = model._read(epochs)
        clean = recording.data[model._plan().read(recording).clean]
    residual = model.residual_variance(epochs)
    kinds = channel_types(epochs.info, model.ch_names_)
    total = clean[:, indices(recording.ch_names, model.ch_names_)].var(axis=0, ddof=1)
    types = list(dict.fromkeys(kinds))
    figure, axes = layout(axes, (len(types), 1), (6, 1.2 + 2.2 * len(types)))
    for ax, kind in zip(axes, types, strict=True):
        unit, factor = display_unit(kind)
        ax.plot(
            epochs.times,
            factor**2 * total[kinds == kind].mean(axis=0),
            "k",
            label="about the average",
        )
        ax.plot(
            epochs.times,
            factor**2 * residual[kinds == kind].mean(axis=0),
            "C0",
            label="about the estimates",
        )
        ax.set(
            title=f"Mean of {np.sum(kinds == kind)} {kind} channels",
            xlabel="Time (s)",
            ylabel=f"Variance (({unit})²)",
        )
    axes[0].legend()
    return finish(figure, show)


def plot_convergence(model: DVCA, *, axes: Any = None, show: bool = True) -> Figure:
    """Show each dVCA iteration's change against the tolerance, and its log evidence.

    Parameters
    ----------
    model : DVCA
        A fitted estimator; after ``by``, one of its ``groups_``.
    axes : Axes | None
        Where to draw.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    if not isinstance(model, DVCA):
        raise TypeError(f"Only a fitted DVCA reports its convergence, not {type(model).__name__}.")
    changes, tol = model.convergence_, model._option("tol")
    figure, (ax,) = layout(axes, (1, 1), (6, 3.4))
    ax.semilogy(np.arange(1, len(changes) + 1), np.maximum(changes, tol / 100), ".-")
    ax.axhline(tol, color="k", linestyle="--", label="tol")
    ax.locator_params("x", integer=True)
    label = (
        "Change (share of width or size)"
        if model.variant == "adaptive"
        else "Fall in Q (share of Q)"
    )
    ax.set(title="Convergence", xlabel="Iteration", ylabel=label)
    if hasattr(model, "log_evidence_"):
        right = ax.twinx()
        right.plot(np.arange(1, len(changes) + 1), model.log_evidence_, "C1.-")
        right.set_ylabel("Log evidence (nats)", color="C1")
    ax.legend()
    return finish(figure, show)


def plot_gcv(model: SubspaceRegularization, *, axes: Any = None, show: bool = True) -> Figure:
    """Show the published subspace method's GCV surface, and the corner that was chosen.

    Parameters
    ----------
    model : SubspaceRegularization
        Fitted with ``variant="published"``, and ``alpha="gcv"`` or ``rank="gcv"``.
    axes : Axes | None
        Where to draw.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    if not isinstance(model, SubspaceRegularization):
        raise TypeError(
            f"Only a fitted SubspaceRegularization has a GCV surface, not {type(model).__name__}."
        )
    surface = model.gcv_
    figure, (ax,) = layout(axes, (1, 1), (6, 3.8))
    mesh = ax.pcolormesh(np.log10(surface.columns), surface.index, surface)
    ax.plot(np.log10(model.alpha_), model.rank_, "o", color="w", markeredgecolor="k")
    ax.set(
        title=f"alpha = {model.alpha_:.2g}, rank = {model.rank_}",
        xlabel="log10 alpha",
        ylabel="Rank (vectors)",
    )
    figure.colorbar(mesh, ax=ax, label="GCV (share of the data's power)")
    return finish(figure, show)
