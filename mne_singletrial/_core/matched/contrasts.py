"""Cross-fitting a contrast, so that no trial's own label informs its filter."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .. import Array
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
        """Learn from the ``used`` trials; also give the mean of the second condition."""
        (difference, count), inner = self.difference(used), self.inner
        a, b = (used & (self.labels == side) for side in (1, -1))
        if given is None:
            wave = denoise(difference, count)
            values = self.traces @ inner.kernel(wave.peak, wave.trough)
            value, se = wave.amplitude, abs(wave.amplitude)
            if a.any() and b.any():
                value = values[a].mean() - values[b].mean()
                se = values.std() * np.hypot(a.sum() ** -0.5, b.sum() ** -0.5)
            given = sized(inner, wave, value, se + 1e-12)
            # The mean of both conditions has no noise in common with the wave, unlike that of one.
            difference = inner.precision * given.wave.spectra
        return given, (self.data @ (a | b) - a.sum() * difference) / max((a | b).sum(), 1)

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
        """Give the chance of so large a difference of ``values``, in the target's direction."""
        a, b = (values[self.labels == side] for side in (1, -1))
        dof, sign = len(a) + len(b) - 2, self.inner.target.direction
        variance = (len(a) * a.var() + len(b) * b.var()) / dof * (1 / len(a) + 1 / len(b))
        return float(special.stdtr(dof, -sign * (a.mean() - b.mean()) / np.sqrt(variance + 1e-300)))
