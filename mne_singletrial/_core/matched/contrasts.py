"""Cross-fitting a contrast, so that no trial's own label informs its filter."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..response.draws import window_times
from ..response.measures import measure
from .denoiser import Denoiser, Wave
from .inner_product import InnerProduct
from .templates import Template, sized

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


@dataclass(frozen=True, kw_only=True)
class Contrast:
    """The trials of two conditions, less their average and on the target's clock."""

    inner: InnerProduct
    data: Array  # (n_freqs, n_whitened, n_trials), times the precision
    traces: Array  # (n_trials, n_times), at the channel
    weights: Array  # (n_trials,)
    labels: Array  # (n_trials,); 1, -1, or 0 for neither
    folds: Array  # (n_trials,)

    def difference(self, used: Array) -> tuple[Array, float]:
        """Return the weighted difference of the conditions in the ``used`` (n_trials,) trials.

        It has the shape (n_freqs, n_whitened). Also returns the number of trials whose mean would
        be as noisy.
        """
        first = np.where(used & (self.labels == 1), self.weights, 0.0)
        second = np.where(used & (self.labels == -1), self.weights, 0.0)
        # An empty condition counts for next to no trials, which leaves the prior.
        n_first = first.sum() + 1e-9
        n_second = second.sum() + 1e-9
        difference = self.data @ (first / n_first - second / n_second)
        return difference, n_first * n_second / (n_first + n_second)

    def template(
        self, denoise: Denoiser, given: Template | None, used: Array
    ) -> tuple[Template, Array]:
        """Learn a template from the ``used`` trials, unless one is ``given``.

        Also returns the mean of their second condition, times the precision, which amplitudes count
        from. It is worked out from the mean of both conditions, which has no noise in common with
        their difference.
        """
        difference, n_trials = self.difference(used)
        first = used & (self.labels > 0)
        second = used & (self.labels < 0)
        template = given
        if template is None:
            wave = denoise(difference, n_trials)
            values = self.traces @ self.inner.kernel(wave.peak, wave.trough)
            if first.any() and second.any():
                value = values[first].mean() - values[second].mean()
                se = values.std() * np.sqrt(1 / first.sum() + 1 / second.sum())
                fair_value = self.held_out_amplitude(first, second)
            else:
                value = wave.amplitude
                se = abs(wave.amplitude)
                fair_value = 0.0
            template = sized(self.inner, wave, value, se + 1e-12)
            share = fair_value / (template.wave.amplitude * template.kept)
            difference = share * self.inner.precision * template.wave.spectra
        either = first | second
        reference = (self.data @ either - first.sum() * difference) / max(either.sum(), 1)
        return template, reference

    def held_out_amplitude(self, first: Array, second: Array) -> float:
        """Return the amplitude at the channel of the difference between two masks of trials.

        A peak that is picked in the same trials is too large, toward its polarity, even in pure
        noise. So each fold is read at the times that the others give.
        """
        inner = self.inner
        weights = first / first.sum() - second / second.sum()
        is_in_fold = self.folds == np.arange(N_FOLDS)[:, None]
        by_fold = np.where(is_in_fold, weights, 0.0) @ self.traces  # sums to the difference
        without_fold = by_fold.sum(axis=0) - by_fold
        times = window_times(inner.target.window, inner.fft.grid)
        measured = measure(without_fold @ inner.smoothing(times).T, times, inner.target)
        kernels = inner.kernel(measured.peak_time, measured.trough_time)
        return float(np.sum(kernels * by_fold))

    def earlier_waves(self, denoise: Denoiser) -> list[Wave]:
        """Return for each fold the denoised difference in the folds `before` it."""
        waves = []
        for is_earlier in before(N_FOLDS, np.arange(N_FOLDS)):
            difference, n_trials = self.difference(is_earlier[self.folds])
            waves.append(denoise(difference, n_trials))
        return waves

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
