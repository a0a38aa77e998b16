"""Each method as one call: fit its estimator, and apply it to the same trials."""

from typing import Any

import mne

from .._checks import Verbose
from .._io.components import Component
from .._messages import reporting
from .._planning.noise_cov import NoiseLike
from .dvca import DVCA
from .gmm import GMMNoise
from .kalman import KalmanSmoother
from .subspace import SubspaceRegularization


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
    n_jobs: int | None = None,
    verbose: Verbose = None,
    **options: Any,
) -> mne.BaseEpochs:
    """Estimate each channel's single trials by subspace regularization.

    Estimates are shrunk toward the mean, so they understate differences between trials.

    Parameters
    ----------
    epochs : mne.Epochs
        The trials. They are not changed.
    noise_cov : NoiseCovariance | mne.Covariance | None
        The background. None computes it from the baseline.
    components, picks, design, by, overlap, variant, n_jobs, verbose
        See :class:`Estimator`.
    **options
        Further options of :class:`SubspaceRegularization`.

    Returns
    -------
    estimates : mne.Epochs
        A copy that holds the estimates, with latencies (s) and amplitudes in its metadata.
    """
    return SubspaceRegularization(
        components=components,
        picks=picks,
        design=design,
        by=by,
        overlap=overlap,
        variant=variant,
        n_jobs=n_jobs,
        verbose=verbose,
        **options,
    )._fit_apply(epochs, noise_cov)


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
    n_jobs: int | None = None,
    verbose: Verbose = None,
    **options: Any,
) -> mne.BaseEpochs:
    """Track each channel's response along the trials with a Kalman smoother.

    Neighbouring estimates share their data, so tests that take the trials to be
    independent are invalid on the output.

    Parameters
    ----------
    epochs : mne.Epochs
        The trials. They are not changed.
    noise_cov : NoiseCovariance | mne.Covariance | None
        The background. None computes it from the baseline.
    components, picks, design, by, overlap, variant, n_jobs, verbose
        See :class:`Estimator`.
    **options
        Further options of :class:`KalmanSmoother`.

    Returns
    -------
    estimates : mne.Epochs
        A copy that holds the estimates, with latencies (s) and amplitudes in its metadata.
    """
    return KalmanSmoother(
        components=components,
        picks=picks,
        design=design,
        by=by,
        overlap=overlap,
        variant=variant,
        n_jobs=n_jobs,
        verbose=verbose,
        **options,
    )._fit_apply(epochs, noise_cov)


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
    n_jobs: int | None = None,
    verbose: Verbose = None,
    **options: Any,
) -> mne.BaseEpochs:
    """Estimate single trials with a Gaussian mixture that has the noise integrated.

    Estimates are shrunk toward their kind, so they understate differences within it.

    Parameters
    ----------
    epochs : mne.Epochs
        The trials. They are not changed.
    noise_cov : NoiseCovariance | mne.Covariance | None
        The background. None computes it from the baseline.
    components, picks, design, by, overlap, variant, n_jobs, verbose
        See :class:`Estimator`.
    **options
        Further options of :class:`GMMNoise`.

    Returns
    -------
    estimates : mne.Epochs
        A copy that holds the estimates, with latencies (s) and amplitudes in its metadata.
    """
    return GMMNoise(
        components=components,
        picks=picks,
        design=design,
        by=by,
        overlap=overlap,
        variant=variant,
        n_jobs=n_jobs,
        verbose=verbose,
        **options,
    )._fit_apply(epochs, noise_cov)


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
    n_jobs: int | None = None,
    verbose: Verbose = None,
    **options: Any,
) -> mne.BaseEpochs:
    """Separate components that vary in amplitude and latency, using all channels.

    The most accurate method for latencies. Its values are shrunk toward the mean: for
    unbiased effects of conditions or behaviour, use :meth:`DVCA.regress`.

    Parameters
    ----------
    epochs : mne.Epochs
        The trials. They are not changed.
    noise_cov : NoiseCovariance | mne.Covariance | None
        The background. None computes it from the baseline.
    components, picks, design, by, overlap, variant, n_jobs, verbose
        See :class:`Estimator`.
    **options
        Further options of :class:`DVCA`.

    Returns
    -------
    estimates : mne.Epochs
        A copy that holds the estimates, with latencies (s) and amplitudes in its metadata.
    """
    return DVCA(
        components=components,
        picks=picks,
        design=design,
        by=by,
        overlap=overlap,
        variant=variant,
        n_jobs=n_jobs,
        verbose=verbose,
        **options,
    )._fit_apply(epochs, noise_cov)
