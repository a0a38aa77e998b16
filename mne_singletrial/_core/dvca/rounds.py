"""Fitting adaptive dVCA: sources, trials and prior in turn, under a first and a refined noise."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..bases import advance
from ..noise.background import mix
from ..noise.whitening import channel_basis
from ..problem import Problem
from ..subspace.evidence import Detector, probe
from .adaptive import Decomposition
from .beliefs import Beliefs, Prior, Scores, sweep
from .mixtures import Mixtures
from .reading.details import fit_details
from .reading.patterns import fit_pattern
from .reading.preparation import Channel, fit_view
from .sources import Sources
from .spectra import Circle, overlap, superpose
from .start import Search

MAX_INTERFERENCES = 3
PATIENCE = 15  # iterations, within which most fits converge
SETTLED = 2.5  # a round's gain in the sources' whitened energy, below which no other is needed
EARLY = 6  # iterations under the first noise, which still holds the response's variation


@dataclass
class State:
    """A fit in progress."""

    mixtures: Mixtures
    data: Array  # from `Mixtures.weigh`
    weights: Array  # (n_trials,)
    clocks: Array  # see `Scores`
    sources: Sources
    named: Array  # the source of each ordinary target
    prior: Prior
    beliefs: Beliefs
    used: Array  # the courses that the sources were last fitted to

    @property
    def precision(self) -> Array:
        """The noise's precision, (n_freqs, n_mixtures)."""
        return self.sources.circle.precision(self.mixtures.rest.noise)

    @property
    def energy(self) -> float:
        """The sources' whitened energy in one trial."""
        return float(np.sum(abs(self.sources.spectra) ** 2 * self.precision[:, None]))

    def statistics(self, covariances: Array) -> tuple[Array, Array, Array]:
        """Give what the sources' updates need, from trials with these posterior ``covariances``."""
        sums = (self.weights * self.beliefs.courses.conj()) @ self.data.swapaxes(1, 2)
        moments = self.beliefs.moments(
            self.weights, covariances.mean(axis=0), self.sources.circle.omega
        )
        return sums, moments, self.precision

    def iterate(self, max_iter: int, tol: float) -> list[float]:
        """Iterate until the named sources change less than ``tol``; give the changes."""
        circle, places, precision = self.sources.circle, self.sources.places, self.precision
        typical = Prior.typical(places, self.named)
        means, covariances = self.beliefs.joint(self.prior)
        size, changes = np.zeros(len(places.widths)), []
        for step in range(max_iter if len(size) else 0):
            # Gains that are too large would pass their scale to the source only slowly.
            unit = np.where(np.arange(means.shape[1]) % 2, means.mean(axis=0).clip(1), 1)
            self.beliefs = self.beliefs.rescaled(unit[1::2])
            covariances = covariances / np.outer(unit, unit)
            self.prior = replace(
                self.prior, covariance=self.prior.covariance / np.outer(unit, unit)
            )
            self.used = self.beliefs.courses
            sources, statistics = self.sources, self.statistics(covariances)
            if step:  # the cores have the first claim
                sources = sources.with_bumps(*statistics) if step == 1 else sources.relearn()
            self.sources = sources.update_maps(*statistics).update_shapes(*statistics)

            spectra = self.sources.spectra
            match = spectra.conj() @ self.data - self.sources.leverage(precision) @ self.used
            scores = Scores(circle, match, overlap(spectra, precision), self.weights, self.clocks)
            before, size_before = means - self.prior.mean, size
            beliefs, means, misfit = sweep(self.beliefs, self.prior, scores)
            if step >= PATIENCE:  # shorter steps end a cycle
                beliefs = self.beliefs.toward(beliefs, PATIENCE / (step + PATIENCE))
                means = beliefs.joint(self.prior)[0]
            self.beliefs = beliefs
            covariances = self.beliefs.covariance(self.prior, scores.information(self.used))
            self.prior = self.prior.update(means, covariances, misfit, typical)

            # The median ignores sharp posteriors that hop between two modes.
            shift = np.median(abs(means - self.prior.mean - before), axis=0)[::2] / places.widths
            size = np.sqrt(np.diagonal(scores.overlap, 0, 1, 2).real.sum(axis=0))
            change = np.maximum(shift, abs(size - size_before) / (np.linalg.norm(size) + 1))
            changes.append(float(change[self.named].max(initial=0)))
            if step >= 2 and changes[-1] <= tol:
                break
        return changes or [0.0]

    def refine(self, problem: Problem, basis: Array, gain: float) -> None:
        """Learn the noise from what the sources leave, and centre each core on its peak.

        If the last round cut the noise by a ``gain``, this one is expected to cut the doubt too.
        """
        circle = self.sources.circle
        courses, backward = self.beliefs.courses, self.mixtures.backward
        spectra, maps = self.sources.spectra @ backward.T, backward @ self.sources.maps.mean
        doubt = spectra * np.sqrt((self.beliefs.doubt**2).mean(axis=2, keepdims=True) / gain)
        expected = superpose(spectra, courses)
        residuals = problem.trials.data - circle.epoch(expected)
        self.mixtures = Mixtures.fit(
            problem, basis, self.mixtures.away, residuals, circle.epoch(doubt.swapaxes(1, 2))
        )
        forward = self.mixtures.forward
        expected = superpose(spectra @ forward.T, courses)
        self.data, self.weights = self.mixtures.weigh(
            problem.trials, circle, expected, forward @ residuals.mean(axis=1)
        )
        self.sources = Sources.start(
            self.sources.sharpened(), circle, forward @ maps[:, : len(self.clocks[0])], self.named
        )

    def settle(self, problem: Problem, basis: Array, max_iter: int, tol: float) -> list[float]:
        """Refine the noise and iterate; again, if it had held much of the response."""
        before = self.energy
        self.refine(problem, basis, 1.0)
        changes = self.iterate(max_iter, tol)
        if self.energy > SETTLED * before:
            self.refine(problem, basis, self.energy / before)
            changes = self.iterate(max_iter, tol)
        return changes


def start(problem: Problem, basis: Array, detectors: list[Detector]) -> State:
    """Place the sources on the whitened average, and give every trial their typical prior."""
    trials, away = problem.trials, np.zeros((0, len(problem.trials.data)))
    circle = Circle.around(problem.grid, np.nanmax(abs(trials.delays)))
    clocks = circle.clocks(trials.delays)
    pairs = [x for x in zip(problem.targets, detectors, strict=True) if not x[0].is_pattern]
    while True:
        mixtures = Mixtures.fit(problem, basis, away, trials.data, None)
        precision = circle.precision(mixtures.rest.noise)
        average = mixtures.forward @ trials.data.mean(axis=1)
        data, weights = mixtures.weigh(trials, circle, circle.closed(average)[..., None])
        averages = (weights * clocks.conj() @ data.swapaxes(1, 2)).swapaxes(0, 1) / weights.sum()
        search = Search(circle, precision, averages, weights.sum())
        room = len(away) < min(MAX_INTERFERENCES, len(basis) - len(problem.targets))
        found = (
            search.interference(problem.targets, data, mixtures.backward)
            if pairs and room
            else None
        )
        if found is None:
            break
        away = np.r_[away, [found]]
    places = search.unnamed(search.named(pairs))
    order = np.lexsort((places.widths, places.centres))  # so that the user's order changes nothing
    places, named = places.select(order), np.argsort(order)[: len(pairs)]
    sources = Sources.start(places, circle, search.fit(places)[0], named)
    prior, clocks = Prior.typical(places, named), clocks[:, places.clocks]
    beliefs = Beliefs.before_data(prior, circle, clocks)
    return State(mixtures, data, weights, clocks, sources, named, prior, beliefs, beliefs.courses)


def fit_decomposition(
    problem: Problem, max_iter: int, tol: float, progress: Callable[[range], Iterable[int]] = iter
) -> Decomposition:
    """Fit the sources, then prepare to read each target from them."""
    trials, targets = problem.trials, problem.targets
    basis = channel_basis(problem.trials.data, problem.background)
    traces = mix(problem.rows, trials.data)
    for trace, target in zip(traces, targets, strict=True):
        if target.clock:
            trace[:] = advance(trace, problem.grid, trials.delays[:, target.clock])
    errors = np.zeros(0)
    detectors: list[Detector] = []
    if targets:
        channels, detectors = probe(problem, traces)
        errors = channels.mean_error

    state = start(problem, basis, detectors)
    for refined in progress(range(2)):
        changes = (
            state.settle(problem, basis, max_iter, tol)
            if refined
            else state.iterate(min(max_iter, EARLY), tol)
        )

    statistics = state.statistics(state.beliefs.joint(state.prior)[1])
    sources = state.sources.unshrunk(*statistics)
    ordinary = dict(
        zip(state.named.tolist(), (t for t in targets if not t.is_pattern), strict=True)
    )
    details = fit_details(
        ordinary, sources, state.mixtures, state.beliefs, state.weights, *statistics[:2]
    )
    spectra = sources.spectra + details.spectra
    mixtures = state.mixtures.settled(problem, sources.circle, spectra, state.beliefs.courses)
    model = Decomposition(
        sources.circle,
        mixtures,
        state.sources.spectra,
        spectra,
        sources.cores(state.named),
        sources.places.clocks,
        state.sources.leverage(state.precision),
        state.prior,
        trials.keys,
        state.beliefs,
        state.used,
        [],
        problem.baseline,
        changes,
    )
    inference = model.conclude(trials, state.data, state.weights, state.beliefs)
    named = iter(state.named)
    views = [
        fit_pattern(target, trials.labels[:, index], inference)
        if target.is_pattern
        else fit_view(
            Channel(target, detectors[index], errors[index]),
            next(named),
            state.named,
            sources,
            details,
            inference,
        )
        for index, target in enumerate(targets)
    ]
    return replace(model, views=views)
