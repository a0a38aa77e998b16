"""Single-trial estimates, latencies and amplitudes from MNE-Python Epochs."""

__version__ = "0.1.0"

from ._base import Estimator
from ._components import Component
from ._dvca import DVCA
from ._functions import dvca, gmm_noise, kalman_smoother, subspace_regularization
from ._gmm import GMMNoise
from ._kalman import KalmanSmoother
from ._measures import measure_peaks
from ._noise_cov import NoiseCovariance, compute_noise_cov
from ._subspace import SubspaceRegularization
