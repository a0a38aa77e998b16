"""The mathematics, on plain arrays. Nothing here imports mne, pandas or matplotlib.

Trials are laid out as ``(n_channels, n_trials, n_times)``, so that one matrix product
serves all channels, and are scaled to about unit size.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
