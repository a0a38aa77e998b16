"""Whether the intervals between events vary enough to tell their responses apart.

This depends on the events alone, and not on the data.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .. import Array
from .layout import Layout

# The variance of the neighbours' mean, relative to that of a plain average, from which timing is
# said not to separate them. Beyond ten times the SD, any misfit of the model is magnified as much.
MAX_INFLATION = 100.0
# At a fixed pace, only the first and last trials of a run separate the responses. They are not
# typical, so an estimate is refused whose information lies nearly all in a tenth of the trials.
FEW = 0.1
NEARLY_ALL = 0.8


@dataclass(frozen=True)
class Timing:
    """The design of the regression on all events."""

    layout: Layout
    placement: sparse.csr_array  # see `Layout.placement`
    used: Array  # (n_trials,)
    error_root: Array  # of the covariance of plain least squares, for noise of variance 1

    @cached_property
    def stride(self) -> int:
        """The step between the samples that are read: splines need no more than they have knots."""
        return max(self.layout.n_times // self.layout.n_knots, 1)

    @cached_property
    def design(self) -> sparse.csr_array:
        """The rows of the placement at those samples."""
        rows = np.arange(self.placement.shape[0]).reshape(len(self.used), -1)
        return self.placement[rows[:, :: self.stride].ravel()]

    def determines(self, trial_weights: Array) -> bool:
        """Tell whether a sum of the trials' neighbours, with weights (n_trials,), is known."""
        layout = self.layout
        own_splines = layout.basis[:: self.stride * layout.n_phases].toarray()
        over_trials = sparse.kron(trial_weights[None], sparse.identity(len(own_splines)), "csr")
        neighbours = (over_trials @ self.design @ layout.all_splines).toarray()
        neighbours -= np.kron(trial_weights @ layout.weights[layout.own], own_splines)
        neighbours -= neighbours.mean(axis=0)

        # The wave in that sum whose variance is largest.
        root = neighbours @ self.error_root
        variances, waves = np.linalg.eigh(root @ root.T)
        inflation = self.stride * variances[-1] / (trial_weights @ trial_weights)
        if inflation <= 1:  # it is known as well as a plain average
            return True
        if inflation >= MAX_INFLATION:
            return False

        # The weights that its estimate gives to the data.
        coefficients = self.error_root @ (waves[:, -1] @ root)
        data_weights = self.design @ (layout.all_splines @ coefficients)
        shares = np.sort(data_weights.reshape(len(self.used), -1)[self.used].var(axis=1))
        at_the_ends = max(len(pieces) for pieces in layout.by_trial) + 1
        n_few = min(max(int(FEW * len(shares)), at_the_ends), len(shares) // 4 + 1)
        return bool(shares[-n_few:].sum() < NEARLY_ALL * shares.sum())

    def inseparable(self) -> Array:
        """Return weights (n_responses, n_trials) on the neighbours, which sum what must stay.

        The trials that have a basic response hold some mean of their neighbours. It is taken out
        whole if it is determined. Otherwise the mean over all trials stays in, if the difference
        from that is determined, as for targets in a stream of fixed pace. Otherwise all stays.
        """
        own_weights = self.layout.weights[self.layout.own] * self.used[:, None]
        means = np.linalg.pinv(own_weights)
        grand_mean = self.used / self.used.sum()
        stays = np.zeros(means.shape)
        for response in np.flatnonzero(own_weights.any(axis=0)):
            mean = means[response]
            if self.determines(mean):
                continue
            differs = not np.allclose(mean, grand_mean) and self.determines(mean - grand_mean)
            stays[response] = grand_mean if differs else mean
        return stays
