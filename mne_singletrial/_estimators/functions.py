"""Each method as one call: fit its estimator, and apply it to the same trials."""

from typing import Any

import mne

from .._checks import Verbose
from .._core import Array
from .._io.components import Component
from .._messages import reporting
from .._planning.noise_cov import NoiseLike
from .dvca import DVCA
from .gmm import GMMNoise
from .kalman import KalmanSmoother
from .subspace import SubspaceRegularization


@reporting
def dvca(
    epochs: mne.BaseEpochs,
    noise_cov: NoiseLike = None,
    *,
    components: list[Component] | Component | None = None,
    picks: Any = None,
    design: str | list[str] | None = None,
    by: str | None = None,
    overlap: Any = None,
    variant: str = "adaptive",
    refine_noise: bool | None = None,
    h_freq: float | None = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
    max_iter: int = 200,
    tol: float | None = None,
    amplitude_limits: tuple[float, float] | None = None,
    separate: bool | None = None,
) -> mne.BaseEpochs:
    """Estimate each trial's response, latency and amplitude from all channels at once.

    Differentially variable component analysis (dVCA) takes a response to be a sum of sources, each
    with its own latency and amplitude in each trial. It is the most accurate of the four methods
    for latencies, so start with it. Pass Epochs that have a baseline, name the peaks in
    ``components``, and name the conditions in ``design``.

    The noisier a trial is, the more its values are drawn toward the mean ("shrunk"), or with
    ``design`` toward the mean of its condition. So do not test conditions or behaviour on the
    latency and amplitude columns: use :meth:`DVCA.regress`.

    Parameters
    ----------
    %(epochs)s
    %(noise_cov)s
    %(options)s
    %(options_dvca)s

    Returns
    -------
    %(estimates)s

    See Also
    --------
    DVCA : The same method as an object, with ``summary``, ``regress`` and the components' maps.
    Component : Name a peak, with its window and channel.
    mne_singletrial.viz.plot_images : Show the raw and the estimated trials side by side.

    References
    ----------
    %(references_dvca)s

    Examples
    --------
    Estimate a simulated P3, whose true latencies are known.

    %(example_epochs)s
    >>> trials = mst.dvca(epochs, components=[p3], design="condition")
    >>> trials.get_data().shape == epochs.get_data().shape
    True
    >>> latencies = trials.metadata["P3_latency"]
    >>> print(f"{latencies.mean():.1f} s, at {trials.metadata['P3_channel'][0]}")
    0.4 s, at Pz
    >>> print(latencies.corr(truth.table["P3_latency"]) > 0.9)
    True
    """
    estimator = DVCA(
        components=components,
        picks=picks,
        design=design,
        by=by,
        overlap=overlap,
        variant=variant,
        refine_noise=refine_noise,
        h_freq=h_freq,
        n_jobs=n_jobs,
        verbose=verbose,
        max_iter=max_iter,
        tol=tol,
        amplitude_limits=amplitude_limits,
        separate=separate,
    )
    return estimator._fit_apply(epochs, noise_cov)


@reporting
def subspace_regularization(
    epochs: mne.BaseEpochs,
    noise_cov: NoiseLike = None,
    *,
    components: list[Component] | Component | None = None,
    picks: Any = None,
    design: str | list[str] | None = None,
    by: str | None = None,
    overlap: Any = None,
    variant: str = "adaptive",
    refine_noise: bool | None = None,
    h_freq: float | None = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
    alpha: float | str | None = None,
    rank: int | str | None = None,
    eigenvectors: str | None = None,
    basis: Array | None = None,
    width: float | None = None,
    trend: bool | None = None,
    smoothing: float | None = None,
    smoothing_order: int | None = None,
) -> mne.BaseEpochs:
    """Estimate each channel's single trials by subspace regularization.

    Each trial is drawn toward the mean, except along the changes of amplitude, latency and width
    that the trials show above the noise. So do not test conditions or behaviour on the latency and
    amplitude columns: use :meth:`SubspaceRegularization.regress`.

    Parameters
    ----------
    %(epochs)s
    %(noise_cov)s
    %(options)s
    %(options_subspace)s

    Returns
    -------
    %(estimates)s

    See Also
    --------
    SubspaceRegularization : The same method as an object, with ``summary`` and ``regress``.
    dvca : More accurate latencies, from all channels at once.

    References
    ----------
    %(references_subspace)s

    Examples
    --------
    %(example_epochs)s
    >>> trials = mst.subspace_regularization(epochs, components=[p3], picks="Pz")
    >>> print(f"{trials.metadata['P3_latency'].mean():.1f} s")
    0.4 s
    """
    estimator = SubspaceRegularization(
        components=components,
        picks=picks,
        design=design,
        by=by,
        overlap=overlap,
        variant=variant,
        refine_noise=refine_noise,
        h_freq=h_freq,
        n_jobs=n_jobs,
        verbose=verbose,
        alpha=alpha,
        rank=rank,
        eigenvectors=eigenvectors,
        basis=basis,
        width=width,
        trend=trend,
        smoothing=smoothing,
        smoothing_order=smoothing_order,
    )
    return estimator._fit_apply(epochs, noise_cov)


@reporting
def kalman_smoother(
    epochs: mne.BaseEpochs,
    noise_cov: NoiseLike = None,
    *,
    components: list[Component] | Component | None = None,
    picks: Any = None,
    design: str | list[str] | None = None,
    by: str | None = None,
    overlap: Any = None,
    variant: str = "adaptive",
    refine_noise: bool | None = None,
    h_freq: float | None = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
    order: str | None = None,
    smooth: bool = True,
    basis: str | None = None,
    state_noise: float | None = None,
    cutoff: float | None = None,
    width: float | None = None,
    rank: int | None = None,
    smoothing: float | None = None,
    eigenvectors: str | None = None,
    observation_noise: str | None = None,
) -> mne.BaseEpochs:
    """Track each channel's response along the trials with a Kalman smoother.

    Use it for slow changes, such as habituation. Neighbouring estimates share their data, so tests
    that take the trials to be independent are invalid on the output.

    Parameters
    ----------
    %(epochs)s
    %(noise_cov)s
    %(options)s
    %(options_kalman)s

    Returns
    -------
    %(estimates)s

    See Also
    --------
    KalmanSmoother : The same method as an object, whose ``update`` takes trials as they arrive.
    dvca : More accurate latencies, where trials vary independently.

    References
    ----------
    %(references_kalman)s

    Examples
    --------
    Follow a P3 that fades over the session.

    >>> import mne_singletrial as mst
    >>> epochs, truth = mst.simulate_epochs(40, snr=3, names=["P3"], habituation=0.5, rng=0)
    >>> trials = mst.kalman_smoother(epochs, components=truth.components, picks="Pz")
    >>> amplitudes = trials.metadata["P3_amplitude"]
    >>> print(amplitudes[:10].mean() > amplitudes[-10:].mean())
    True
    """
    estimator = KalmanSmoother(
        components=components,
        picks=picks,
        design=design,
        by=by,
        overlap=overlap,
        variant=variant,
        refine_noise=refine_noise,
        h_freq=h_freq,
        n_jobs=n_jobs,
        verbose=verbose,
        order=order,
        smooth=smooth,
        basis=basis,
        state_noise=state_noise,
        cutoff=cutoff,
        width=width,
        rank=rank,
        smoothing=smoothing,
        eigenvectors=eigenvectors,
        observation_noise=observation_noise,
    )
    return estimator._fit_apply(epochs, noise_cov)


@reporting
def gmm_noise(
    epochs: mne.BaseEpochs,
    noise_cov: NoiseLike = None,
    *,
    components: list[Component] | Component | None = None,
    picks: Any = None,
    design: str | list[str] | None = None,
    by: str | None = None,
    overlap: Any = None,
    variant: str = "adaptive",
    refine_noise: bool | None = None,
    h_freq: float | None = None,
    n_jobs: int | None = None,
    verbose: Verbose = None,
    n_gaussians: int | None = None,
    joint: bool | None = None,
) -> mne.BaseEpochs:
    """Estimate single trials with a Gaussian mixture that has the noise integrated.

    Use it for responses that come in kinds: present or absent, early or late. Each trial is drawn
    toward the mean of its kind, so the estimates understate differences within a kind.

    Parameters
    ----------
    %(epochs)s
    %(noise_cov)s
    %(options)s
    %(options_gmm)s

    Returns
    -------
    %(estimates)s

    See Also
    --------
    GMMNoise : The same method as an object, with the kinds and each trial's membership.
    dvca : More accurate latencies, from all channels at once.

    References
    ----------
    %(references_gmm)s

    Examples
    --------
    %(example_epochs)s
    >>> trials = mst.gmm_noise(epochs, components=[p3], picks="Pz")
    >>> print(f"{trials.metadata['P3_latency'].mean():.1f} s")
    0.4 s
    """
    estimator = GMMNoise(
        components=components,
        picks=picks,
        design=design,
        by=by,
        overlap=overlap,
        variant=variant,
        refine_noise=refine_noise,
        h_freq=h_freq,
        n_jobs=n_jobs,
        verbose=verbose,
        n_gaussians=n_gaussians,
        joint=joint,
    )
    return estimator._fit_apply(epochs, noise_cov)
