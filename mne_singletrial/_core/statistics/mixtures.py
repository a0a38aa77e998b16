"""What every posterior over a few alternatives needs."""

import numpy as np

from .. import Array

LEAST_LOG = -200  # relative log density; the floor keeps subnormal numbers, which are slow, away


def normalise(log_joint: Array, axis: int) -> tuple[Array, Array]:
    """Return the posteriors along ``axis`` of log joint densities, and the log marginals.

    The marginals keep that axis, with a length of 1.
    """
    top = log_joint.max(axis=axis, keepdims=True)
    joint = np.exp(np.maximum(log_joint - top, LEAST_LOG))
    total = joint.sum(axis=axis, keepdims=True)
    return joint / total, top + np.log(total)
