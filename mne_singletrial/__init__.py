"""Single-trial estimates, latencies and amplitudes from MNE-Python Epochs."""

from . import datasets, viz
from ._align import align_epochs
from ._estimators.dvca import DVCA
from ._estimators.estimator import Estimator
from ._estimators.functions import dvca, gmm_noise, kalman_smoother, subspace_regularization
from ._estimators.gmm import GMMNoise
from ._estimators.kalman import KalmanSmoother
from ._estimators.peaks import measure_peaks
from ._estimators.reading import read_model
from ._estimators.study.study import Study
from ._estimators.subspace import SubspaceRegularization
from ._io.components import Component
from ._lateralize import lateralize
from ._planning.noise_cov import NoiseCovariance, compute_noise_cov, read_noise_cov
from ._simulate import Truth, simulate_epochs
from ._version import __version__ as __version__

__all__ = [
    "DVCA",
    "Component",
    "Estimator",
    "GMMNoise",
    "KalmanSmoother",
    "NoiseCovariance",
    "Study",
    "SubspaceRegularization",
    "Truth",
    "align_epochs",
    "compute_noise_cov",
    "datasets",
    "dvca",
    "gmm_noise",
    "kalman_smoother",
    "lateralize",
    "measure_peaks",
    "read_model",
    "read_noise_cov",
    "simulate_epochs",
    "subspace_regularization",
    "viz",
]
