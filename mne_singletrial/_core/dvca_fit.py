"""Fitting adaptive dVCA: the start, and the rounds of sources, remainder and noise."""

from collections.abc import Callable, Iterable
from itertools import compress

import numpy as np

from . import Array
from .average import clear_peaks, response_prior, wiener
from .bases import gaussians
from .dvca import N_LATENCIES, Decomposition
from .dvca_state import Source, State
from .evidence import Detector, probe
from .noise import deviations, mix
from .problem import Problem, Target
from .waveshape import Waveshape
from .whitening import channel_basis, fit_whitening

SPARSITY = 2.5


def start_sources(
    average: Array, precision: Array, times: Array, bumps: Array, windows: Array
) -> list[Source]:
    """Move each (centre, width) of ``bumps`` to where it best fits the whitened average."""
    step = times[1] - times[0]
    fitted, couplings = bumps.copy(), np.zeros((len(bumps), len(average)))
    for _ in range(3):
        for index, (centre, width) in enumerate(bumps):
            couplings[index] = 0
            left = average - couplings.T @ gaussians(times, *fitted.T)
            widths = np.maximum(width * np.geomspace(0.3, 1.5, 7), 0.8 * step)
            # A short reach, so that no neighbour draws a source off its own peak.
            centres = centre + min(width / 2, np.ptp(windows[index]) / 8) * np.linspace(-1, 1, 7)
            candidates = np.reshape(np.meshgrid(centres, widths), (2, -1))
            waves = gaussians(times, *candidates)
            filters = waves @ precision
            score, energy = (filters @ left[..., None])[..., 0], np.vecdot(filters, waves)
            best = (score**2 / energy).sum(axis=0).argmax()
            fitted[index], couplings[index] = candidates[:, best], (score / energy)[:, best]
    sources = []
    for (centre, width), window, coupling in zip(fitted, windows, couplings, strict=True):
        margin = width + np.ptp(window) / 5  # so that a latency can be seen to leave the window
        latencies = np.linspace(
            min(window[0], centre) - margin, max(window[1], centre) + margin, N_LATENCIES
        )
        sources.append(Source(Waveshape.bump(width), latencies, centre, width / 2, coupling))
    return sources


def iterate(
    state: State, times: Array, gain: Array | None, max_iter: int, tol: float
) -> tuple[Array, list[float]]:
    """Update the sources in turn until their latencies move less than ``tol`` SDs.

    ``gain`` filters the mean residual into the remainder. Returns the sources' mean
    posterior covariances and each iteration's largest move.
    """
    bases = [s.shape.basis(times - s.latencies[:, None]) for s in state.sources]
    doubt = np.zeros((len(bases), len(times), len(times)))
    previous = np.array([np.full(len(state.weights), s.centre) for s in state.sources])
    moves: list[float] = []
    while len(moves) < max_iter and (len(moves) < 3 or moves[-1] > tol):
        if gain is not None:
            state.remainder = (state.mean_residual()[:, None] @ gain)[:, 0]
        move = 0.0
        for index, basis in enumerate(bases):
            latency, doubt[index] = state.update(index, basis)
            step = np.diff(state.sources[index].latencies[:2])[0]
            move = max(
                move,
                np.sqrt(
                    np.mean((latency.mean - previous[index]) ** 2)
                    / (latency.variance.mean() + step**2)
                ),
            )
            previous[index] = latency.mean
        moves.append(float(move))
    return doubt, moves


def owns(
    bump: tuple[float, float], target: Target, shown: Detector, time: float, times: Array
) -> bool:
    """Tell whether a peak at ``time`` is the target's: near it, or its like in its window."""
    here, there = np.interp([bump[0], time], times, target.sign * shown.mean)
    alike = target.window[0] < time < target.window[1] and there > 0.6 * abs(here)
    return bool(alike or abs(time - bump[0]) < 1.5 * bump[1])


def find_bumps(problem: Problem) -> tuple[Array, Array, list[Detector]]:
    """Give each source's (centre, width) and window, and each target's detector.

    Clear peaks that are no target's become sources too: their variation over trials
    would otherwise be taken for that of the targets.
    """
    detectors = probe(problem)[1] if problem.targets else []
    bumps, windows = [(d.centre, d.width) for d in detectors], [t.window for t in problem.targets]
    inside = [
        low <= centre <= high for (centre, _), (low, high) in zip(bumps, windows, strict=True)
    ]
    for index, (centre, _) in enumerate(bumps):
        # A target that is only a shoulder on another's peak must not start on that peak.
        if not inside[index] and any(abs(centre - c) < w for c, w in compress(bumps, inside)):
            bumps[index] = sum(windows[index]) / 2, np.ptp(windows[index]) / 6
    owners = list(zip(bumps, problem.targets, detectors, strict=True))
    for peak in clear_peaks(problem.trials.data, problem.grid.times):
        if not any(owns(*owner, peak.time, problem.grid.times) for owner in owners):
            bumps.append((peak.time, peak.width))
            windows.append(peak.window)
    return np.reshape(bumps, (-1, 2)), np.reshape(windows, (-1, 2)), detectors


def fit_decomposition(
    problem: Problem, max_iter: int, tol: float, progress: Callable[[range], Iterable[int]] = iter
) -> Decomposition:
    """Fit the sources in three rounds.

    The first has no remainder, so that the sources claim their part of the average.
    Each later round starts from the noise that the one before it left.
    """
    data, times = problem.trials.data, problem.grid.times
    _, n_trials, n_times = data.shape
    bumps, windows, detectors = find_bumps(problem)
    basis = channel_basis(data, problem.background)
    couplings, doubt = np.zeros((len(bumps), len(data))), np.zeros((len(bumps), n_times, n_times))
    expected = np.zeros((len(bumps), n_trials, n_times))
    sources: list[Source] = []
    for round_ in progress(range(3)):
        residuals = deviations(data - mix(couplings.T, expected))
        whitening = fit_whitening(problem.background, basis, residuals, couplings, doubt)
        state = State(data, whitening, sources, expected, np.zeros((len(basis), n_times)))
        state.weights = whitening.weights(mix(whitening.forward, residuals))
        total = state.weights.sum()
        for source, coupling in zip(sources, couplings, strict=False):
            source.coupling, source.influence = whitening.forward @ coupling, 0.0
            if round_ == 1:  # the average was wider than the trials, by their jitter
                source.centre += source.shape.peak[0]
                source.shape = Waveshape.bump(
                    np.clip(
                        source.shape.half_width(),
                        0.8 * problem.grid.step,
                        1.25 * source.shape.width,
                    )
                )
        if round_ == 0:
            sources += start_sources(
                state.weights @ state.data / total, whitening.precision, times, bumps, windows
            )
            for source, trials in zip(sources, expected, strict=True):
                trials[:] = source.shape(times - source.centre)
            gain = None
        else:
            prior = response_prior(state.mean_residual(), whitening.covariance / total, SPARSITY)
            gain, error = wiener(prior, whitening.white * np.sqrt(total))
        doubt, moves = iterate(
            state, times, gain, max_iter if round_ == 2 else min(max_iter, 10), tol
        )
        couplings = state.couplings @ whitening.backward.T
    for index, source in enumerate(sources[: len(detectors)]):
        waves = source.shape(times - source.latencies[:, None])
        likelihood = state.likelihood(source.latencies, waves, *state.matched(index))
        source.share = likelihood.share(source.centre, source.jitter)
    variance = abs(np.diagonal(error, 0, 1, 2))
    return Decomposition(
        sources,
        whitening,
        state.remainder,
        variance,
        expected.mean(axis=1),
        problem.trials.keys,
        times,
        problem.rebase,
        problem.targets,
        detectors,
        moves,
    )
