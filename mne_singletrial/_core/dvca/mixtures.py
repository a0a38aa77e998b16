"""The mixtures of channels that dVCA works in, and what its sources leave in them."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..bases import window_mask
from ..noise.autoregression import Noise
from ..noise.background import deviations, mix, trial_weights
from ..noise.whitening import crowding, fit_mixtures, pool_spectra
from ..problem import Problem, Trials
from ..response.smoothing import smooth_average
from ..subspace.adaptive import Posterior, Subspace, add_own_shapes, learn
from ..subspace.directions import own_directions
from .spectra import Circle, superpose


@dataclass(frozen=True)
class Mixtures:
    """Mixtures with independent noise, each with its own spectrum."""

    forward: Array  # (n_mixtures, n_channels)
    backward: Array  # (n_channels, n_mixtures)
    away: Array  # (n_maps, n_channels), interferences that they are blind to
    rest: Subspace  # the noise, a remainder that does not move, and the trials' own shapes
    power: float | None  # see `trial_weights`
    trust: float  # the noise's real precision, relative to its estimate

    @classmethod
    def fit(
        cls, problem: Problem, basis: Array, away: Array, residuals: Array, doubt: Array | None
    ) -> "Mixtures":
        """Model the channels' ``residuals``, with no remainder as yet.

        ``doubt`` (n_channels, n_sources, n_times) holds the SDs of the subtracted sources'
        errors. Without it none is subtracted yet, so there are no own shapes to look for.
        """
        residuals = deviations(residuals)
        forward, backward = fit_mixtures(problem.background, basis, residuals, away)
        background, residuals = problem.background.mix(forward), mix(forward, residuals)
        doubt, none = None if doubt is None else mix(forward, doubt), residuals[:, :0].copy()
        crowded = crowding(basis, residuals, background)
        noise = pool_spectra(background.temporal(residuals, doubt), background.refine * crowded)
        rest = Subspace(
            np.zeros(residuals[:, 0].shape), np.zeros(0), noise, none, none, none[..., 0]
        )
        if doubt is not None:
            mask = window_mask(problem.grid.times, problem.windows).sum(axis=0)
            rest = add_own_shapes(rest, residuals, background, mask, doubt, noise)
        power = min(rest.coordinates(residuals)[1].mean(), noise.size - 1)
        # A filter from an estimated covariance cancels some of the noise of its own sample by
        # chance. By Wishart's law, its real variance is larger by this factor's inverse.
        trust = (1 + crowded) ** -2
        return cls(forward, backward, away, rest, power if background.refine else None, trust)

    def noise_at(self, rows: Array) -> Noise:
        """Give the noise of the channels that ``rows`` (n_rows, n_channels) make."""
        acov = (rows @ self.backward) ** 2 @ self.rest.noise.acov
        return Noise(acov + 1e-12 * np.eye(acov.shape[1])[0], self.rest.noise.size)

    def settled(
        self, problem: Problem, circle: Circle, sources: Array, courses: Array
    ) -> "Mixtures":
        """Fit the rest to what the finished sources leave.

        The remainder is what stands out in their average at any channel.
        """
        data, rest = problem.trials.data, self.rest
        average = circle.epoch(superpose(sources, courses.mean(axis=2, keepdims=True)))[:, 0]
        left = data.mean(axis=1) - self.backward @ average
        mean = smooth_average(left, self.noise_at(np.eye(len(data))), data.shape[1])[0]
        if rest.axes.size:
            residuals = deviations(
                mix(self.forward, data) - circle.epoch(superpose(sources, courses))
            )
            mask = window_mask(problem.grid.times, problem.windows).sum(axis=0)
            rest = learn(rest, own_directions(rest.noise, residuals, mask), rest.noise, residuals)
        return replace(self, rest=replace(rest, mean=self.forward @ mean))

    def explain(self, trials: Trials, moving: Array) -> tuple[Array, Posterior]:
        """Give the mixtures less the ``moving`` sources, and the posterior of the rest in those."""
        residuals = mix(self.forward, trials.data)
        residuals -= moving
        scores, power = self.rest.coordinates(residuals - self.rest.mean[:, None])
        weights = (
            trials.present[:, None] * self.trust * trial_weights(power.mean(axis=0), self.power)
        )
        return residuals, self.rest.shrink(scores, weights[None])

    def weigh(
        self, trials: Trials, circle: Circle, expected: Array, left: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Give the trials as `Circle.weigh` does, and each one's relative noise precision.

        An average that is ``left`` in the mixtures does not count as their noise.
        """
        residuals, rest = replace(
            self, rest=replace(self.rest, mean=self.rest.mean + left)
        ).explain(trials, circle.epoch(expected))
        return circle.weigh(self.rest.noise, residuals, expected), rest.weights[0, :, 0]
