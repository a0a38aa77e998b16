"""Pictures that tell whether a fit can be trusted."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._core import Array
from .._core.noise.autoregression import extend, toeplitz
from .._core.noise.background import deviations, gram, spectrum
from .._docs import fill_doc
from .._estimators.dvca import DVCA
from .._estimators.estimator import Estimator
from .._estimators.subspace import SubspaceRegularization
from .._io.channels import channel_types, display_unit
from .._messages import hold_warnings
from ._figures import choose, finish, layout, plain
from ._trials import raw_and_estimated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SPECTRUM = 512  # samples, to which longer trials are cut


@fill_doc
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
    %(show)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    %(example_model)s
    >>> figure = mst.viz.plot_noise(model, epochs, "P3")
    """
    name = choose(component, list(model._results().findings))
    with hold_warnings():
        results = model._results(epochs)
    finding = results.finding(name)
    size = min(finding.grid.size, MAX_SPECTRUM)

    def modelled(autocovariance: Array) -> Array:
        return finding.factor**2 * toeplitz(extend(autocovariance[None], size)[0])

    traces = np.asarray(finding.traces, float)[0, finding.usable["amplitude"]]
    ends = range(size, traces.shape[1] + 1, size)
    pieces = [deviations(traces[:, end - size : end]) for end in ends]
    covariances = {
        "trials less their average": gram(np.vstack(pieces)),
        "noise_cov": modelled(finding.given_noise),
        "fitted noise": modelled(finding.noise),
    }
    styles = ["k-", "C1--", "C0-"]
    figure, (ax,) = layout(axes, (1, 1), (6, 3.8))
    for (label, covariance), style in zip(covariances.items(), styles, strict=True):
        freqs, power = spectrum(covariance, finding.grid.step)
        ax.semilogy(freqs, power, style, label=label)
    unit = results.units[name][0]
    ax.set(
        title=f"Noise at {plain('+'.join(results.channels(name)))}",
        xlabel="Frequency (Hz)",
        ylabel=f"Power (({unit})²/Hz)",
    )
    ax.legend()
    return finish(figure, show)


@fill_doc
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
    %(show)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    %(example_model)s
    >>> figure = mst.viz.plot_residual_variance(model, epochs)
    """
    results, raw, estimates = raw_and_estimated(model, epochs, model.ch_names_)
    total = raw[results.clean].var(axis=0, ddof=1)
    residual = np.mean((raw - estimates)[results.clean] ** 2, axis=0)
    ch_types = channel_types(epochs.info, model.ch_names_)
    types = list(dict.fromkeys(ch_types))
    figure, axes = layout(axes, (len(types), 1), (6, 1.2 + 2.2 * len(types)))
    for ax, ch_type in zip(axes, types, strict=True):
        of_type = ch_types == ch_type
        unit, factor = display_unit(ch_type)
        before = factor**2 * total[of_type].mean(axis=0)
        after = factor**2 * residual[of_type].mean(axis=0)
        ax.plot(epochs.times, before, "k", label="about the average")
        ax.plot(epochs.times, after, "C0", label="about the estimates")
        ax.set(
            title=f"Mean of {of_type.sum()} {ch_type} channels",
            xlabel="Time (s)",
            ylabel=f"Variance (({unit})²)",
        )
    axes[0].legend()
    return finish(figure, show)


@fill_doc
def plot_convergence(model: DVCA, *, axes: Any = None, show: bool = True) -> Figure:
    """Show each dVCA iteration's change against the tolerance, and its log evidence.

    Parameters
    ----------
    model : DVCA
        A fitted estimator; after ``by``, one of its ``groups_``.
    axes : Axes | None
        Where to draw.
    %(show)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    %(example_model)s
    >>> figure = mst.viz.plot_convergence(model)
    """
    if not isinstance(model, DVCA):
        raise TypeError(f"Only a fitted DVCA reports its convergence, not {type(model).__name__}.")
    changes = model.convergence_
    tol = model._option("tol")
    iterations = np.arange(1, len(changes) + 1)
    figure, (ax,) = layout(axes, (1, 1), (6, 3.4))
    ax.semilogy(iterations, np.maximum(changes, tol / 100), ".-")
    ax.axhline(tol, color="k", linestyle="--", label="tol")
    ax.locator_params("x", integer=True)
    if model.variant == "adaptive":
        label = "Change (share of width or size)"
    else:
        label = "Fall in Q (share of Q)"
    ax.set(title="Convergence", xlabel="Iteration", ylabel=label)
    if hasattr(model, "log_evidence_"):
        right = ax.twinx()
        right.plot(iterations, model.log_evidence_, "C1.-")
        right.set_ylabel("Log evidence (nats)", color="C1")
    ax.legend()
    return finish(figure, show)


@fill_doc
def plot_gcv(model: SubspaceRegularization, *, axes: Any = None, show: bool = True) -> Figure:
    """Show the published subspace method's GCV surface, and the corner that was chosen.

    Parameters
    ----------
    model : SubspaceRegularization
        Fitted with ``variant="published"``, and ``alpha="gcv"`` or ``rank="gcv"``.
    axes : Axes | None
        Where to draw.
    %(show)s

    Returns
    -------
    %(figure)s

    Examples
    --------
    %(example_epochs)s
    >>> model = mst.SubspaceRegularization(picks="Pz", variant="published", alpha="gcv")
    >>> figure = mst.viz.plot_gcv(model.fit(epochs))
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
