"""Single-trial estimates, latencies and amplitudes from MNE-Python Epochs."""

__version__ = "0.1.0"

from . import datasets, viz
from ._align import align_epochs
from ._base import Estimator
from ._components import Component
from ._dvca import DVCA
from ._functions import dvca, gmm_noise, kalman_smoother, subspace_regularization
from ._gmm import GMMNoise
from ._kalman import KalmanSmoother
from ._measures import measure_peaks
from ._noise_cov import NoiseCovariance, compute_noise_cov
from ._simulate import Truth, simulate_epochs
from ._subspace import SubspaceRegularization

__all__ = [
    "DVCA",
    "Component",
    "Estimator",
    "GMMNoise",
    "KalmanSmoother",
    "NoiseCovariance",
    "SubspaceRegularization",
    "Truth",
    "align_epochs",
    "compute_noise_cov",
    "datasets",
    "dvca",
    "gmm_noise",
    "kalman_smoother",
    "measure_peaks",
    "simulate_epochs",
    "subspace_regularization",
    "viz",
]
