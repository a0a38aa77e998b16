"""The waves that a design's predictors add to the mean response.

A design is a matrix (n_trials, n_columns) whose columns are centred, orthogonal and of unit mean
square. So each column's least-squares wave has the noise of a plain average, independently of the
others. A trial whose predictors are unknown has a row of NaN.
"""

from dataclasses import dataclass

import numpy as np

from . import Array
from .noise.autoregression import Noise
from .response.smoothing import denoise

SHOWN = 2  # the squared z at which an effect or a response is as likely as none (Akaike's price)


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
class EffectWaves:
    """The posterior of each column's wave. The columns of one term share a prior."""

    waves: Array  # (n_channels, n_columns, n_times)
    kept: Array  # (n_columns,), how surely each one's term has any effect, from 0 to 1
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

    def leverage(self, design: Array) -> Array:
        """Return the error variance (n_trials,) of the predicted waves, over that of the mean.

        An effect that denoising has taken for noise adds no error.
        """
        return np.nan_to_num(design, nan=1.0) ** 2 @ self.kept

    def _predictor_covariance(self) -> Array:
        """Return that of unknown predictors given a trial, (n_channels, n_columns, n_columns)."""
        information = self.waves @ self.noise.solve(self.waves).mT
        return np.linalg.inv(np.eye(self.waves.shape[1]) + information)


def fit_effects(
    trials: Array, design: Array, terms: Array, noise: Noise, pooled: bool = False
) -> EffectWaves:
    """Regress ``trials`` on a design, and keep of each wave what stands out from the ``noise``."""
    n_trials = is_known(design).sum()
    plain = least_squares(trials, design)
    waves = np.empty_like(plain)
    kept = np.empty(len(terms))
    price = np.log(trials.shape[2])  # BIC's, for the choice of a wave's time
    for members in term_members(terms):
        denoised = denoise(plain[:, members], noise, n_trials, pooled=pooled)
        squared_z = n_trials * np.vecdot(denoised, noise.solve(denoised)).mean(axis=1)
        kept[members] = squared_z.sum() / (squared_z.sum() + SHOWN)
        # One channel alone keeps some noise, so it also weighs whether the term has any effect.
        shares = np.ones(1) if pooled else squared_z**2 / (squared_z**2 + price**2)
        waves[:, members] = shares[:, None, None] * denoised
    return EffectWaves(waves=waves, kept=kept, average=trials.mean(axis=1), noise=noise)
