"""The linear model of some channels under a design, and of the targets' own channels."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..design import EffectWaves, fit_effects, residualize
from ..noise.background import Background, deviations, trial_weights
from ..problem import Problem
from ..response.measures import SMOOTHING
from ..response.smoothing import Denoised, unshrink
from .detector import Channel, Detector, fit_detector
from .directions import variation_directions
from .prior import Subspace, fit_subspace, learn

SLOW_WAVE = 2  # peak widths: the slow wave under a peak, which drifting noise hides from any model
N_VARYING = (
    2  # principal waves of a design, which suffice for three conditions with their own peaks
)


@dataclass(frozen=True, kw_only=True)
class Unshrinking:
    """How far each channel's mean response is freed of its prior; see `unshrink`."""

    widths: Array  # (n_channels,), the measured peak's width in samples; 0 where there is none
    shares: Array  # (n_terms, n_channels), of each term's loss that is given back

    def for_model_of(self, n_channels: int) -> Array:
        """Return the smoothing (in samples) of what a model of ``n_channels`` gives its mean back.

        The model's own noise falls with the root of its channels, so the plain average at one
        channel improves on it only on a scale that is slower by as much.
        """
        return min(SMOOTHING * np.sqrt(n_channels), SLOW_WAVE) * self.widths

    @classmethod
    def nowhere(cls, problem: Problem) -> "Unshrinking":
        """Return that of a problem without targets."""
        return cls(widths=np.zeros(0), shares=np.zeros((len(np.unique(problem.terms)), 0)))

    def pick(self, block: slice) -> "Unshrinking":
        """Return that of some of the channels."""
        return Unshrinking(widths=self.widths[block], shares=self.shares[:, block])

    def spread(self, weights: Array) -> "Unshrinking":
        """Pass it from the targets to the channels that their ``weights`` average."""
        used = weights != 0
        widths = np.where(used, self.widths[:, None], np.inf).min(axis=0, initial=np.inf)
        shares = (self.shares[..., None] * used).max(axis=1, initial=0)
        return Unshrinking(widths=np.nan_to_num(widths, posinf=0), shares=shares)


def with_effect_directions(
    subspace: Subspace, effects: EffectWaves, trials: Array, problem: Problem
) -> Subspace:
    """Let ``trials`` vary in the size and the latency of a design's waves, as of their mean's."""
    _, sizes, shapes = np.linalg.svd(
        effects.waves - effects.waves.mean(axis=2, keepdims=True), False
    )
    waves = (sizes[..., None] * shapes)[:, :N_VARYING]
    waves -= waves @ problem.baseline[:, None]
    n_changes = 2 * (len(problem.windows) + 1)  # of size and latency, in and outside the windows
    added = [
        variation_directions(wave, problem.grid.times, problem.windows)[:, :n_changes]
        for wave in waves.swapaxes(0, 1)
    ]
    directions = subspace.noise.pass_band(np.concatenate(added, axis=1))
    directions = np.concatenate([subspace.directions, directions], axis=1)
    return learn(subspace, directions, subspace.noise, deviations(trials))


@dataclass(frozen=True, kw_only=True)
class LinearModel:
    """What a design predicts of some channels, and the prior of what it leaves."""

    effects: EffectWaves | None
    subspace: Subspace

    @classmethod
    def fit(
        cls, trials: Array, background: Background, problem: Problem, detailed: bool = False
    ) -> "LinearModel":
        """Fit ``trials`` (n_channels, n_trials, n_times); see `denoise` for ``detailed``."""
        design, effects = problem.trials.design, None
        if design.size:
            noise = background.temporal(residualize(deviations(trials), design))
            effects = fit_effects(trials, design, problem.terms, noise)
            trials = trials - effects.predict(trials, design)
        subspace = fit_subspace(trials, background, problem.grid.times, problem.windows, detailed)
        if effects:
            subspace = with_effect_directions(subspace, effects, trials, problem)
        return cls(effects=effects, subspace=subspace)

    def pick(self, channel: int) -> "LinearModel":
        """Return the model of one of the channels."""
        effects = self.effects and self.effects.pick(channel)
        return LinearModel(effects=effects, subspace=self.subspace.pick(channel))

    def without_effects(self, trials: Array, design: Array) -> Array:
        """Take what the design predicts out of ``trials``."""
        return trials - self.effects.predict(trials, design) if self.effects else trials

    def unshrunk(self, trials: Array, design: Array, how: Unshrinking) -> "LinearModel":
        """Free the mean and the effects of their priors, where a peak is measured."""
        subspace = self.subspace
        mean = Denoised(subspace.mean, subspace.mean_error)
        mean = unshrink(mean, trials.mean(axis=1), subspace.noise, trials.shape[1], how.widths)
        return LinearModel(
            effects=self.effects and self.effects.unshrunk(trials, design, how.widths, how.shares),
            subspace=replace(subspace, mean=mean.mean, mean_error=mean.error),
        )


@dataclass(frozen=True, kw_only=True)
class Probe:
    """The targets' channels, each taken alone. An average of channels counts as one."""

    model: LinearModel
    detectors: list[Detector]
    unshrinking: Unshrinking


def fit_probe(problem: Problem, traces: Array, detailed: bool = False) -> Probe:
    """Model ``traces`` (n_targets, n_trials, n_times), and find each target's peak in them."""
    design = problem.trials.design
    model = LinearModel.fit(
        traces, problem.background.mix(problem.channel_weights), problem, detailed
    )
    subspace = model.subspace
    residuals = model.without_effects(traces, design) - subspace.mean[:, None]
    weights = trial_weights(subspace.coordinates(residuals)[1], subspace.power)[..., 0]
    detectors = []
    for index, target in enumerate(problem.targets):
        channel = Channel(
            traces=traces[index],
            weights=weights[index],
            mean=subspace.mean[index],
            noise=subspace.noise.pick(index),
            target=target,
            grid=problem.grid,
        )
        detectors.append(fit_detector(channel, design, model.effects, index))
    widths = np.array([detector.width / problem.grid.step for detector in detectors])
    shares = model.effects.shown(design) if model.effects else np.zeros((0, len(traces)))
    unshrinking = Unshrinking(widths=widths, shares=shares)
    return Probe(model=model, detectors=detectors, unshrinking=unshrinking)
