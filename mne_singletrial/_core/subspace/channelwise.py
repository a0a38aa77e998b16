"""What the methods that work on each channel share: from a posterior to its peaks."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Protocol

import numpy as np
from scipy import ndimage

from .. import Array
from ..bases import Grid
from ..noise.background import mix
from ..problem import Estimate, Moments, Peak, Problem, Target, Trials
from ..response.peaks import maximum
from .adaptive import Posterior, Subspace, fit_subspace
from .evidence import Detector, probe


class ChannelModel(Protocol):
    """A prior on the subspace coordinates of some channels."""

    def posterior(self, trials: Trials) -> Posterior:
        """Combine the prior with the trials."""


def independent(subspace: Subspace, trials: Trials) -> Subspace:
    """Keep the subspace's own prior, under which trials are independent."""
    return subspace


@dataclass(frozen=True)
class Prior:
    """What sets a per-channel method apart."""

    fit: Callable[[Subspace, Trials], ChannelModel] = independent
    explore: bool = True  # see `fit_subspace`


Mapper = Callable[[Callable[..., Any], Sequence[Any]], Iterable[Any]]


@cache
def standard_draws() -> Array:
    """Give 64 fixed, near-normal draws of 32 numbers, with exactly unit covariance."""
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((32, 32)))[0] * np.sqrt(32)
    return np.vstack([half, -half])


def fix_signs(rows: Array) -> Array:
    """Orient each row, since the sign that a solver gives an eigenvector is arbitrary."""
    return rows * np.where(rows @ np.linspace(1, 2, rows.shape[-1]) < 0, -1, 1)[..., None]


def interior_moments(found: Array, times: Array) -> tuple[Array, Array]:
    """Mean and variance over draws of (n_draws, 2, ...) latencies and heights.

    A draw that is highest at an end of the window has found another peak, and counts
    only where nearly all draws have.
    """
    depth = np.minimum(found[:, :1] - times[0], times[-1] - found[:, :1]) / np.ptp(times)
    weights = np.minimum(10 * depth, 1) ** 2 + 0.005
    weights /= weights.sum(axis=0)
    mean = (weights * found).sum(axis=0)
    return mean, (weights * (found - mean) ** 2).sum(axis=0)


def peak_moments(posterior: Posterior, channel: int, read: Array, times: Array) -> list[Moments]:
    """Pass one channel's posterior, as read out at ``times``, through the peak finder."""
    axes = posterior.axes[channel] @ read
    traces = posterior.mean[channel] @ read + posterior.scores[channel] @ axes
    sd = np.sqrt(posterior.variances[channel])
    values, vectors = np.linalg.eigh(read.T @ posterior.mean_error[channel] @ read)
    common = (vectors * np.sqrt(np.maximum(values, 0))).T[::-1][:8]
    own = np.argsort(-sd.mean(axis=0) * np.linalg.norm(axes, axis=1))[:24]
    axes, sd, common = fix_signs(axes[own]), sd[:, own], fix_signs(common)
    draws = standard_draws()
    errors = draws[:, -len(common) :] @ common
    found = np.array(
        [
            maximum(traces + error + (sd * draw[: len(own)]) @ axes, times)
            for draw, error in zip(draws, errors, strict=True)
        ]
    )
    mean, variance = interior_moments(found, times)
    shared = interior_moments(np.stack(maximum(traces.mean(axis=0) + errors, times), 1), times)[1]
    return [
        Moments(m, v - s, s)
        for m, v, s in zip(mean, variance, np.minimum(shared[:, None], variance), strict=True)
    ]


@dataclass(frozen=True)
class Channelwise:
    """Models of blocks of channels, and one of the targets' channels."""

    blocks: list[tuple[slice, ChannelModel]]
    probe: ChannelModel | None
    detectors: list[Detector]
    targets: list[Target]
    grid: Grid
    rebase: Array

    def estimate(self, trials: Trials) -> Estimate:
        """Estimate every channel, and the posterior of each target."""
        data = np.zeros(trials.data.shape)
        for block, model in self.blocks:
            data[block] = model.posterior(replace(trials, data=trials.data[block])).estimate
        if self.probe is None:
            return Estimate(data)
        traces = mix(np.array([target.row for target in self.targets]), trials.data)
        posterior = self.probe.posterior(replace(trials, data=traces))
        return Estimate(data, [self._peak(posterior, i, x) for i, x in enumerate(traces)])

    def _peak(self, posterior: Posterior, index: int, traces: Array) -> Peak:
        target, detector = self.targets[index], self.detectors[index]
        times = np.linspace(*target.window, int(2 * np.ptp(target.window) / self.grid.step) + 5)
        read = target.sign * self.rebase @ self.grid.interpolator(times)
        latency, height = peak_moments(posterior, index, read, times)
        trace = Moments(
            posterior.estimate[index] @ self.rebase,
            posterior.variances[index] @ (posterior.axes[index] @ self.rebase) ** 2,
            abs(np.diag(self.rebase.T @ posterior.mean_error[index] @ self.rebase)),
        )
        amplitude = replace(height, mean=target.sign * height.mean)
        odds = detector.log_odds(traces)
        if (order := posterior.order) is not None:
            odds[order] += ndimage.uniform_filter1d(np.clip(odds[order], -1.5, 1.5), 11)
        return Peak(
            latency,
            amplitude,
            trace,
            odds,
            detector.snr,
            detector.p,
            detector.noise,
        )


def _fit_block(prior: Prior, problem: Problem) -> ChannelModel:
    trials = problem.trials
    subspace = fit_subspace(
        trials.data, problem.background, problem.grid.times, problem.windows, prior.explore
    )
    return prior.fit(subspace, trials)


def fit_blocks(problem: Problem, prior: Prior, mapper: Mapper) -> list[tuple[slice, ChannelModel]]:
    """Fit ``prior`` to each channel, in blocks that ``mapper`` may run in parallel."""
    trials = problem.trials
    size = int(np.clip(2**19 // problem.grid.size**2, 1, 32))
    blocks = [slice(start, start + size) for start in range(0, len(trials.data), size)]
    parts = [
        replace(
            problem,
            trials=replace(trials, data=trials.data[block]),
            background=problem.background.pick(block),
        )
        for block in blocks
    ]
    return list(zip(blocks, mapper(partial(_fit_block, prior), parts), strict=True))


def fit_channelwise(
    problem: Problem, prior: Prior, blocks: list[tuple[slice, ChannelModel]]
) -> Channelwise:
    """Add the targets' channels to fitted ``blocks``; with none, only peaks are estimated."""
    if not problem.targets:
        return Channelwise(blocks, None, [], [], problem.grid, problem.rebase)
    subspace, detectors = probe(problem, prior.explore)
    model = prior.fit(
        subspace, replace(problem.trials, data=mix(problem.rows, problem.trials.data))
    )
    return Channelwise(blocks, model, detectors, problem.targets, problem.grid, problem.rebase)
