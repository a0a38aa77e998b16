"""Cross-fitting a contrast, so that no trial's own label informs its filter."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..response.draws import window_times
from ..response.measures import measure
from .templates import Denoiser, InnerProduct, Template, Wave, sized

N_FOLDS = 11  # odd, so that of any two folds exactly one lies before the other on a circle


def before(count: int, places: Array | list[int]) -> Array:
    """Tell which of ``count`` things on a circle lie in the half before each of ``places``.

    Folds or subjects that inform each other give correlated values, which a test would overrate by
    up to the root of 2. If each is informed only by those before it, no two inform each other.
    """
    behind = (np.array(places)[:, None] - np.arange(count)) % count
    return (behind > 0) & (2 * behind < count)


@dataclass(frozen=True, kw_only=True)
class Difference:
    """What tests of a contrast need of the fitted trials; see `Readings`."""

    labels: Array  # (n_trials,)
    scores: Array  # (2, n_trials)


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
        """Give the weighted difference of the ``used`` trials, and the trials it counts for."""
        first, second = (self.weights * used * (self.labels == side) for side in (1, -1))
        a, b = first.sum() + 1e-9, second.sum() + 1e-9  # an empty condition leaves the prior
        return self.data @ (first / a - second / b), a * b / (a + b)

    def template(
        self, denoise: Denoiser, given: Template | None, used: Array
    ) -> tuple[Template, Array]:
        """Learn a template from the ``used`` trials, unless one is ``given``.

        Also returns the mean of their second condition, times the precision, which amplitudes count
        from. It is worked out from the mean of both conditions, which has no noise in common with
        their difference.
        """
        difference, count = self.difference(used)
        first = used & (self.labels > 0)
        second = used & (self.labels < 0)
        template = given
        if template is None:
            wave = denoise(difference, count)
            values = self.traces @ self.inner.kernel(wave.peak, wave.trough)
            value, se, fair_value = wave.amplitude, abs(wave.amplitude), 0.0
            if first.any() and second.any():
                value = values[first].mean() - values[second].mean()
                se = values.std() * np.sqrt(1 / first.sum() + 1 / second.sum())
                fair_value = self.held_out_amplitude(first, second)
            template = sized(self.inner, wave, value, se + 1e-12)
            share = fair_value / (template.wave.amplitude * template.kept)
            difference = share * self.inner.precision * template.wave.spectra
        either = first | second
        return template, (self.data @ either - first.sum() * difference) / max(either.sum(), 1)

    def held_out_amplitude(self, first: Array, second: Array) -> float:
        """Return the amplitude at the channel of the difference between two masks of trials.

        A peak that is picked in the same trials is too large, toward its polarity, even in pure
        noise. So each fold is read at the times that the others give.
        """
        inner, target = self.inner, self.inner.target
        weights = first / first.sum() - second / second.sum()
        by_fold = (weights * (self.folds == np.arange(N_FOLDS)[:, None])) @ self.traces
        times = window_times(target.window, inner.fft.grid)
        others = (by_fold.sum(axis=0) - by_fold) @ inner.smoothing(times).T
        _, _, peaks, troughs = measure(others, times, target)
        return float(np.sum(inner.kernel(peaks, troughs) * by_fold))

    def earlier_waves(self, denoise: Denoiser) -> list[Wave]:
        """Give each fold the difference of the folds `before` it."""
        return [
            denoise(*self.difference(x[self.folds])) for x in before(N_FOLDS, np.arange(N_FOLDS))
        ]

    def scores(self, waves: list[Wave]) -> Array:
        """Read each trial's amplitude with the filter that is matched to its fold's wave."""
        filters = np.array(
            [x.spectra * x.amplitude / self.inner(x.spectra, x.spectra) for x in waves]
        )
        values = (
            filters.conj().reshape(len(waves), -1) @ self.data.reshape(-1, len(self.folds))
        ).real
        return values[self.folds, np.arange(len(self.folds))]

    def p(self, values: Array) -> float:
        """Return the chance of so large a difference of ``values`` between the conditions."""
        first = values[self.labels > 0]
        second = values[self.labels < 0]
        dof = len(first) + len(second) - 2
        pooled = (len(first) * first.var() + len(second) * second.var()) / dof
        se = np.sqrt(pooled * (1 / len(first) + 1 / len(second)) + 1e-300)
        return self.inner.chance((first.mean() - second.mean()) / se, dof)
