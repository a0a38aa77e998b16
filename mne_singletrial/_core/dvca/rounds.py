"""Fitting adaptive dVCA: rounds of sources, remainder and noise."""

from collections.abc import Callable, Iterable

import numpy as np

from .. import Array
from ..noise.background import deviations, mix
from ..noise.whitening import channel_basis, fit_whitening
from ..problem import Problem
from ..response.average import response_prior, wiener
from ..subspace.evidence import probe
from .adaptive import Decomposition
from .start import find_starts, start_sources
from .state import Source, State
from .waveshape import Waveshape

SPARSITY = 2.5  # of the remainder, which adds its noise to every trial


def iterate(
    state: State, times: Array, gain: Array | None, n_targets: int, max_iter: int, tol: float
) -> tuple[Array, list[float]]:
    """Update the sources in turn until the targets' latencies and sizes change less than ``tol``.

    ``gain`` filters the mean residual into the remainder. Returns the sources' mean
    posterior covariances and each iteration's largest move.
    """
    bases = [s.shape.basis(times - s.latencies[:, None]) for s in state.sources]
    doubt, changes = np.zeros((len(bases), len(times), len(times))), np.zeros(len(bases))
    previous = np.array([np.full(len(state.weights), s.centre) for s in state.sources])
    moves: list[float] = []
    while len(moves) < max_iter and (len(moves) < 3 or moves[-1] > tol):
        if gain is not None:
            state.remainder = (state.mean_residual()[:, None] @ gain)[:, 0]
        for index, (source, basis) in enumerate(zip(state.sources, bases, strict=True)):
            size = source.size
            latency, doubt[index] = state.update(index, basis)
            # The median ignores sharp posteriors that hop between two candidate latencies.
            shift = np.median(abs(latency - previous[index])) / source.shape.width
            changes[index] = max(shift, abs(source.size - size) / (size + 0.1))
            previous[index] = latency
        moves.append(float(changes[:n_targets].max(initial=0)))
    return doubt, moves


def fit_decomposition(
    problem: Problem, max_iter: int, tol: float, progress: Callable[[range], Iterable[int]] = iter
) -> Decomposition:
    """Fit the sources in three rounds.

    The first has no remainder, so that the sources claim their part of the average.
    Each later round starts from the noise that the one before it left.
    """
    data, times = problem.trials.data, problem.grid.times
    _, n_trials, n_times = data.shape
    detectors = probe(problem)[1] if problem.targets else []
    starts = find_starts(problem, detectors)
    basis = channel_basis(data, problem.background)
    couplings, doubt = np.zeros((len(starts), len(data))), np.zeros((len(starts), n_times, n_times))
    expected = np.zeros((len(starts), n_trials, n_times))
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
                state.weights @ state.data / total, whitening.precision, times, starts
            )
            for source, trials in zip(sources, expected, strict=True):
                trials[:] = source.shape(times - source.centre)
            gain = None
        else:
            prior = response_prior(state.mean_residual(), whitening.covariance / total, SPARSITY)
            gain, error = wiener(prior, whitening.white * np.sqrt(total))
        limits = (max_iter, tol) if round_ == 2 else (min(max_iter, 10), 2 * tol)
        doubt, moves = iterate(state, times, gain, len(detectors), *limits)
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
