"""Cross-fitting a contrast, so that no trial's own label informs its filter."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from .denoiser import Denoiser, Wave
from .inner_product import InnerProduct

N_FOLDS = 11  # odd, so that of any two folds exactly one lies before the other on a circle


def before(count: int, places: Array | list[int]) -> Array:
    """Tell which of ``count`` things on a circle lie in the half before each of ``places``.

    The result has the shape (n_places, count).

    Folds or subjects that inform each other give correlated values, which a test would overrate by
    up to the root of 2. If each is informed only by those before it, no two inform each other.
    """
    steps_behind = (np.array(places)[:, None] - np.arange(count)) % count
    return (steps_behind > 0) & (2 * steps_behind < count)


@dataclass(frozen=True, kw_only=True)
class Difference:
    """What tests of a contrast need of the fitted trials; see `Finding`."""

    labels: Array  # (n_trials,)
    scores: Array  # (2, n_trials), for a test within the recording, and for one over subjects
    at_channel: Array  # (n_trials,), the amplitude at the channel alone


@dataclass(frozen=True, kw_only=True)
class Contrast:
    """The trials of two conditions, less their average and on the target's clock."""

    inner: InnerProduct
    data: Array  # (n_freqs, n_whitened, n_trials), times the precision
    traces: Array  # (n_trials, n_times), at the channel
    weights: Array  # (n_trials,)
    labels: Array  # (n_trials,); 1, -1, or 0 for neither
    folds: Array  # (n_trials,)

    def coefficients(self, used: Array) -> tuple[Array, float]:
        """Return those (n_trials,) of the weighted difference of the ``used`` trials' conditions.

        Also returns the number of trials whose mean would be as noisy.
        """
        first = np.where(used & (self.labels == 1), self.weights, 0.0)
        second = np.where(used & (self.labels == -1), self.weights, 0.0)
        # An empty condition counts for next to no trials, which leaves the prior.
        n_first = first.sum() + 1e-9
        n_second = second.sum() + 1e-9
        return first / n_first - second / n_second, n_first * n_second / (n_first + n_second)

    def wave(self, denoise: Denoiser, used: Array) -> Wave:
        """Return the denoised difference in the ``used`` (n_trials,) trials."""
        coefficients, n_trials = self.coefficients(used)
        return denoise(self.data @ coefficients, n_trials)

    def earlier_waves(self, denoise: Denoiser) -> list[Wave]:
        """Return for each fold the denoised difference in the folds `before` it."""
        return [self.wave(denoise, x[self.folds]) for x in before(N_FOLDS, np.arange(N_FOLDS))]

    def at_channel(self, waves: list[Wave]) -> Array:
        """Read each trial's amplitude (n_trials,) at the channel, where its fold's wave has it."""
        kernels = np.array([wave.kernel for wave in waves])
        return np.vecdot(kernels[self.folds], self.traces)

    def scores(self, waves: list[Wave]) -> Array:
        """Return each trial's amplitude (n_trials,) under the filter matched to its fold's wave."""
        n_trials = len(self.folds)
        filters = []
        for wave in waves:
            energy = self.inner(wave.spectra, wave.spectra)
            filters.append((wave.spectra * wave.amplitude / energy).ravel())
        by_fold = (np.conj(filters) @ self.data.reshape(-1, n_trials)).real
        return by_fold[self.folds, np.arange(n_trials)]

    def p(self, values: Array) -> float:
        """Return the p value of Student's test of ``values`` (n_trials,) between the conditions."""
        first = values[self.labels > 0]
        second = values[self.labels < 0]
        dof = len(first) + len(second) - 2
        pooled_variance = (len(first) * first.var() + len(second) * second.var()) / dof
        se = np.sqrt(pooled_variance * (1 / len(first) + 1 / len(second)) + 1e-300)
        return self.inner.chance((first.mean() - second.mean()) / se, dof)
