"""The waves that a design's predictors add to the mean response.

A design is a matrix (n_trials, n_columns) whose columns are centred, orthogonal and of unit mean
square. So each column's least-squares wave has the noise of a plain average, independently of the
others. A trial whose predictors are unknown has a row of NaN.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from . import Array
from .noise.autoregression import Noise
from .response.draws import shared_draws
from .response.smoothing import Denoised, denoise, error_covariance, error_variance, unshrink

SHOWN = 2  # a denoised wave's squared z at which an effect is as likely as none (Akaike's price)


def is_known(design: Array) -> Array:
    """Mask the trials whose predictors are known."""
    return np.isfinite(design.sum(axis=1))


def least_squares(trials: Array, design: Array) -> Array:
    """Regress ``trials`` (n_channels, n_trials, n_times): (n_channels, n_columns, n_times)."""
    return np.nan_to_num(design).T @ trials / is_known(design).sum()


def residualize(trials: Array, design: Array) -> Array:
    """Take the design out of centred trials, and keep their variance unbiased."""
    n_trials, n_columns = design.shape
    if not n_columns:
        return trials
    residuals = trials - np.nan_to_num(design) @ least_squares(trials, design)
    residuals *= np.sqrt((n_trials - 1) / (n_trials - 1 - n_columns))
    return residuals


def term_members(terms: Array) -> Array:
    """Mask each term's columns, shape (n_terms, n_columns)."""
    return terms == np.unique(terms)[:, None]


@dataclass(frozen=True, kw_only=True)
class ErrorDraws:
    """Draws of independent errors, of which each trial has its own amounts."""

    draws: Array  # (n_draws, n_errors, n_window_times)
    scales: Array  # (n_trials, n_errors)
    typical: Array  # (n_errors,), the scales of a typical trial

    def add_to(
        self, draws: Iterator[Array], typical: Array, sign: int
    ) -> tuple[Generator[Array, None, None], Array]:
        """Add them to draws of all trials, and of a typical one; see `Measures.of_draws`."""
        errors = sign * self.draws
        summed = (x + self.scales @ error for x, error in zip(draws, errors, strict=True))
        return summed, typical + self.typical @ errors


@dataclass(frozen=True, kw_only=True)
class EffectWaves:
    """The posterior of each column's wave. The columns of one term share a prior."""

    waves: Array  # (n_channels, n_columns, n_times)
    terms: Array  # (n_columns,), the term of the formula that each column belongs to
    errors: list[Array]  # for each term, see `Denoised.error`; empty where no peak is measured
    average: Array  # (n_channels, n_times), of the fitted trials
    noise: Noise  # of a trial about its predicted response

    def predict(self, trials: Array, design: Array) -> Array:
        """Return what the design adds to each of ``trials`` (n_channels, n_trials, n_times).

        Unknown predictors are inferred from the trial itself, which so is estimated as it would be
        without a design.
        """
        added = np.nan_to_num(design) @ self.waves
        unknown = ~is_known(design)
        if unknown.any():
            deviations = trials[:, unknown] - self.average[:, None]
            matches = deviations @ self.noise.solve(self.waves).mT
            added[:, unknown] = matches @ self._predictor_covariance() @ self.waves
        return added

    def pick(self, channel: int) -> "EffectWaves":
        """Return the waves of one of the channels."""
        return replace(
            self,
            waves=self.waves[[channel]],
            errors=[error[[channel]] for error in self.errors],
            average=self.average[[channel]],
            noise=self.noise.pick(channel),
        )

    def shown(self, design: Array) -> Array:
        """Return how surely each term has any effect, from 0 to 1, shape (n_terms, n_channels)."""
        energies = is_known(design).sum() * np.vecdot(self.waves, self.noise.solve(self.waves))
        members = term_members(self.terms)
        energies = members @ energies.T / members.sum(axis=1, keepdims=True)
        return energies**2 / (energies**2 + SHOWN**2)

    def unshrunk(self, trials: Array, design: Array, widths: Array, shares: Array) -> "EffectWaves":
        """Free the waves of their prior, as `unshrink` does, with ``shares`` for each term."""
        plain, n_trials = least_squares(trials, design), is_known(design).sum()
        waves, errors = self.waves.copy(), []
        for members, error, share in zip(
            term_members(self.terms), self.errors, shares, strict=True
        ):
            term = Denoised(waves[:, members], error)
            term = unshrink(term, plain[:, members], self.noise, n_trials, widths, share)
            waves[:, members] = term.mean
            errors.append(term.error)
        return replace(self, waves=waves, errors=errors)

    def error_draws(self, channel: int, design: Array, filters: Array) -> "ErrorDraws":
        """Draw the error of `predict` at one channel, as seen by the columns of ``filters``."""
        waves = self.waves[channel] @ filters
        covariances = [error_covariance(error[channel], filters) for error in self.errors]
        covariances.append(waves.T @ self._predictor_covariance()[channel] @ waves)
        # Rolling the fixed draws makes each source of error independent of the others.
        draws = [np.roll(shared_draws(x), 1 + i, axis=0) for i, x in enumerate(covariances)]
        return ErrorDraws(
            draws=np.stack(draws, axis=1),
            scales=np.sqrt(self._leverages(design)),
            typical=np.sqrt(np.r_[term_members(self.terms).sum(axis=1), 0]),
        )

    def error_variance(self, channel: int, design: Array, baseline: Array) -> Array:
        """Return that of `predict` at one channel, from the baseline, (n_trials, n_times)."""
        waves = self.waves[channel] - self.waves[channel] @ baseline[:, None]
        variances = [error_variance(error[channel], baseline) for error in self.errors]
        variances.append(np.sum(waves * (self._predictor_covariance()[channel] @ waves), axis=0))
        return self._leverages(design) @ np.array(variances)

    def _leverages(self, design: Array) -> Array:
        """Return each trial's squared norm in each term, then 1 if its predictors are unknown."""
        norms = np.nan_to_num(design) ** 2 @ term_members(self.terms).T
        return np.column_stack([norms, ~is_known(design)])

    def _predictor_covariance(self) -> Array:
        """Return that of unknown predictors given a trial, (n_channels, n_columns, n_columns)."""
        information = self.waves @ self.noise.solve(self.waves).mT
        return np.linalg.inv(np.eye(len(self.terms)) + information)


def fit_effects(
    trials: Array, design: Array, terms: Array, noise: Noise, pooled: bool = False
) -> EffectWaves:
    """Regress ``trials`` on a design, and keep of each wave what stands out from the ``noise``."""
    plain = least_squares(trials, design)
    waves, errors = np.empty_like(plain), []
    for members in term_members(terms):
        denoised = denoise(plain[:, members], noise, is_known(design).sum(), pooled=pooled)
        waves[:, members] = denoised.mean
        errors.append(denoised.error)
    return EffectWaves(
        waves=waves, terms=terms, errors=errors, average=trials.mean(axis=1), noise=noise
    )


def without_errors(effects: EffectWaves) -> EffectWaves:
    """Drop the errors, which are large, and are needed only where a peak is measured."""
    return replace(effects, errors=[])
