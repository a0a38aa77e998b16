"""Where the sources start: at the named peaks, and wherever else single trials show something."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy import stats
from scipy.fft import irfft

from .. import Array
from ..bases import gaussians
from ..fourier import FFTGrid
from ..linear.detector import Detector
from ..problem import Problem, Target
from ..response.atoms import NARROWEST, NO_ATOMS, Atoms, MapPosterior
from ..response.average import FWHM
from .m_step import fit_residual
from .model import Observations, Residual, Sources
from .naming import ALIKE
from .splitting import VISIBLE, split_sources

KNOTS = np.arange(-5, 6, 0.7)  # of a waveshape's departure from a Gaussian, in widths
FLEXIBILITY = 0.2  # the departure's prior SD at the centre, relative to the Gaussian
MAX_INTERFERENCES = 3
WIDEST = 0.3  # windows: the most that a named source starts with on one channel
MAX_UNNAMED = 6  # sources; the cost of a trial's posterior grows with the cube of their number
NEAR = 3  # widths from a source, within which what has its map is a part of its waveshape
MINOR = 0.02  # its share of the response's energy, below which it only refines another's shape
DWARFS = 2  # an interference is at least this many times as large as any target
RIGID = 0.15  # widths: a jitter below any that a response shows
FAINT = 1 / 3  # a map's value at a channel, relative to its largest, below which it lies elsewhere


@dataclass(frozen=True)
class Search:
    """The whitened average, in which to look for atoms."""

    fft: FFTGrid
    precision: Array  # (n_freqs, n_whitened)
    averages: Array  # (n_clocks, n_freqs, n_whitened), weighted, on each clock
    n_trials: float

    @cached_property
    def widths(self) -> Array:
        """The widths that are tried, up to that which could not be told from a drift."""
        grid = self.fft.grid
        widths = NARROWEST * grid.step * np.sqrt(2) ** np.arange(14)
        return widths[: max(np.sum(widths < grid.size * grid.step / 9), 1)]

    @property
    def least(self) -> float:
        """The energy from which an atom is clear in the average, and visible in a trial."""
        n_looks, n_whitened = self.fft.grid.size * len(self.widths), self.precision.shape[1]
        return max(
            stats.chi2.isf(0.01 / n_looks, n_whitened) / self.n_trials,
            VISIBLE + n_whitened / self.n_trials,
        )

    def fit(self, places: Atoms) -> tuple[Array, Array]:
        """Fit the atoms' maps, (n_whitened, n_atoms); also give what they leave of the averages."""
        atoms, clocks = self.fft.gaussians(places.centres, places.widths), places.clocks
        maps, left = np.zeros((self.precision.shape[1], len(clocks))), self.averages.copy()
        for clock in np.unique(clocks):
            own = atoms[:, clocks == clock]
            normal = np.tensordot(self.precision.T, (own.conj()[..., None] * own[:, None]).real, 1)
            normal *= 1 + 0.01 * np.eye(own.shape[1])  # two sources may share a peak
            fitted = np.linalg.solve(normal, (left[clock].T @ own.conj()).real[..., None])[..., 0]
            maps[:, clocks == clock] = fitted
            left[clock] -= self.precision * (own @ fitted.T)
        return maps, left

    def best(self, places: Atoms, allowed: Array) -> tuple[Atoms, float]:
        """Add the best atom that ``places`` leave at the ``allowed`` times; give its energy."""
        grid, (maps, left) = self.fft.grid, self.fit(places)
        atoms = self.fft.gaussians(np.full(len(self.widths), grid.start), self.widths).real
        norms = np.sqrt(atoms.T**2 @ self.precision)
        energy = np.zeros((len(left), len(self.widths), grid.size))
        distance = abs(grid.times - places.centres[:, None])
        for clock, scale in np.ndindex(energy.shape[:2]):
            z = irfft(atoms[:, scale] * left[clock].T, self.fft.size)[:, : grid.size]
            z *= self.fft.size / 2 / norms[scale, :, None]
            energy[clock, scale] = (z**2).sum(axis=0)
            reach = NEAR * np.maximum(places.widths[:, None], self.widths[scale])
            own = (distance < reach) & (places.clocks == clock)[:, None]
            for those in {tuple(column) for column in own.T.tolist() if any(column)}:
                span = np.linalg.qr(maps[:, those] * norms[scale, :, None])[0]
                at = (those == own.T).all(axis=1)
                energy[clock, scale, at] -= ((span.T @ z[:, at]) ** 2).sum(axis=0)
        energy *= allowed
        clock, scale, time = np.unravel_index(energy.argmax(), energy.shape)
        found = Atoms(grid.times[[time]], self.widths[[scale]], np.array([clock]))
        return places + found, energy.max()

    def interference(self, targets: list[Target], data: Array, colourer: Array) -> Array | None:
        """Find the map of what dwarfs the targets, lies away from their channels, and never moves.

        It would draw the named sources onto itself. The map is made zero at their channels, so
        that taking it out of the weighted ``data`` leaves those as they are.
        """
        fft, none = self.fft, NO_ATOMS
        times, rows = fft.grid.times, np.array([t.row for t in targets]) @ colourer
        inside = np.any(
            [abs(times - np.mean(t.window)) <= 0.6 * np.ptp(t.window) for t in targets], 0
        )
        place, energy = self.best(none, inside)
        pattern = self.fit(place)[0][:, 0]
        average = fft.inverse(self.averages[0] / (self.precision + (fft.omega == 0)))
        largest = np.ptp(colourer @ average[:, inside], axis=1).max()
        dwarfs = largest > DWARFS * np.ptp(rows @ average[:, inside], axis=1).max()
        elsewhere = abs(rows @ pattern).max() < FAINT * abs(colourer @ pattern).max()
        if energy < self.least or place.clocks[0] or not (dwarfs and elsewhere):
            return None
        # The scatter along its slope that a change of gain does not explain is noise, or jitter.
        wave = fft.gaussians(place.centres, place.widths)
        waves = np.c_[wave, 1j * fft.omega * wave]
        (gains, across), (_, slopes) = np.cov((waves.conj().T @ (pattern @ data)).real)
        noise = abs(waves[:, 1]) ** 2 @ self.precision @ pattern**2
        excess = max((slopes - across**2 / (gains + 1e-300)) / noise - 1, 0)
        if excess + 2 * np.sqrt(2 / data.shape[2]) > noise * (RIGID * place.widths[0]) ** 2:
            return None
        return colourer @ (pattern - np.linalg.pinv(rows) @ rows @ pattern)

    def named(self, pairs: list[tuple[Target, Detector]]) -> Atoms:
        """Move each target, from the peak at its channel, to the best atom over all channels."""
        windows = np.reshape([t.window for t, _ in pairs], (-1, 2))
        centres, widths = np.reshape([(d.centre, d.width) for _, d in pairs], (-1, 2)).T
        inside = (windows[:, 0] <= centres) & (centres <= windows[:, 1])
        # A target that is only a shoulder on another's peak must not start on that peak.
        shoulder = ~inside & ((abs(centres[:, None] - centres) < widths) & inside).any(axis=1)
        centres = np.where(shoulder, windows.mean(axis=1), centres)
        widths = np.where(shoulder, np.ptp(windows, axis=1) / 6, widths)
        places = Atoms(centres.copy(), widths.copy(), np.array([t.clock for t, _ in pairs], int))
        for index in 2 * np.lexsort((widths, centres)).tolist():
            others = places[np.arange(len(pairs)) != index]
            left = self.fit(others)[1][places.clocks[index]]
            # Short moves, so that no neighbour draws a source off its own peak.
            moves = min(widths[index] / 2, np.ptp(windows[index]) / 8) * np.linspace(-1, 1, 7)
            widest = 1.25 * widths[index]
            if left.shape[1] == 1:  # no map tells the peak from a slow wave that it rides on
                widest = min(widths[index], WIDEST * np.ptp(windows[index]))
            sizes = np.minimum(widths[index] * np.geomspace(0.4, 1.25, 7), widest).clip(
                self.widths[0]
            )
            candidates = np.reshape(np.meshgrid(centres[index] + moves, sizes), (2, -1))
            atoms = self.fft.gaussians(*candidates).T
            energy = (atoms.conj() @ left).real ** 2 / (abs(atoms) ** 2 @ self.precision)
            places.centres[index], places.widths[index] = candidates[:, energy.sum(axis=1).argmax()]
        return places

    def unnamed(self, places: Atoms) -> Atoms:
        """Add atoms for as long as single trials can show them.

        Their variation would otherwise be taken for that of the targets.
        """
        least = max(self.least, MINOR * (abs(self.averages[0, 1:]) ** 2 / self.precision[1:]).sum())
        for _ in range(MAX_UNNAMED):
            more, energy = self.best(places, np.ones(1))
            if energy < least and len(places):
                break
            places = more
        return places


def initial_sources(places: Atoms, fft: FFTGrid, maps: Array, named: Array) -> Sources:
    """Begin with plain Gaussians, which have ``maps`` of shape (n_whitened, n_sources)."""
    n, size = len(places), len(KNOTS) + 1
    sd = np.tile(FLEXIBILITY * gaussians(KNOTS, np.array(0), 2.5), (n, 1))
    # A named waveshape has no freedom at another named peak with a like map: it would take it over.
    unit = maps / (np.linalg.norm(maps, axis=0) + 1e-300)
    for own, other in permutations(named, 2):
        alike = abs(unit[:, own] @ unit[:, other]) > ALIKE
        if alike and places.clocks[own] == places.clocks[other]:
            pair = places[np.array([own, other])]
            apart = np.diff(pair.centres)[0] / pair.widths.sum()
            sd[own] *= KNOTS * np.sign(apart) < abs(apart) / 2
    centres = places.centres[:, None] + places.widths[:, None] * np.r_[0, KNOTS]
    widths = places.widths[:, None] * np.r_[1, np.full(len(KNOTS), 0.7)]
    basis = fft.gaussians(centres.ravel(), widths.ravel()).reshape(len(fft.omega), n, size)
    variances = (maps**2).mean(axis=0) + 1e-12
    return Sources(
        fft=fft,
        places=places,
        basis=basis * np.c_[np.ones(n), sd],
        shapes=np.tile(np.eye(size)[0], (n, 1)),
        shape_covariance=np.zeros((n, size, n, size)),
        atoms=NO_ATOMS,
        owners=np.arange(n),
        maps=MapPosterior(maps, np.zeros((len(maps), n, n)), variances, np.ones(len(maps))),
    )


def sharpened(sources: Sources) -> Atoms:
    """Give the Gaussians that fit the waveshapes' peaks. Jitter had widened the average's."""
    places, lags = sources.places, np.linspace(-4, 4, 321)
    centres, widths = places.centres.copy(), places.widths.copy()
    for index, shape in enumerate(sources.functions[:, : len(places)].sum(axis=2).T):
        wave = sources.fft.at(shape, centres[index] + widths[index] * lags)
        peak = np.where(abs(lags) < 1.5, wave, -np.inf).argmax()
        low = np.r_[0, np.flatnonzero(wave < wave[peak] / 2), len(lags) - 1]
        width = (lags[low[low > peak][0]] - lags[low[low < peak][-1]]) / FWHM
        centres[index] += widths[index] * lags[peak]
        widths[index] *= np.clip(width, 0.5, 1.25)
    return Atoms(centres, np.maximum(widths, NARROWEST * sources.fft.grid.step), places.clocks)


@dataclass(frozen=True, kw_only=True)
class Start:
    """Where EM begins."""

    residual: Residual  # of the raw trials
    seen: Observations  # under it
    interference: Array  # (n_maps, n_channels), which it projects out
    sources: Sources
    named: Array  # the index of each target's source
    twins: Array  # (n_sources,), the other half of each that was split, or -1


def initialize(problem: Problem, basis: Array, pairs: list[tuple[Target, Detector]]) -> Start:
    """Place the sources on the whitened average."""
    trials, interference = problem.trials, np.zeros((0, len(problem.trials.data)))
    fft = FFTGrid.around(problem.grid, np.nanmax(abs(trials.delays)))
    most = min(MAX_INTERFERENCES, len(basis) - len(problem.targets)) * bool(pairs)
    while True:
        residual, seen = fit_residual(problem, fft, basis, interference, trials.data, None)
        average = fft.periodic(residual.remainder.mean)[:, None]
        seen = seen.plus(average, np.ones((1, 1, len(seen.weights))))
        sums, count = seen.weights * seen.events.conj() @ seen.data.mT, seen.weights.sum()
        search = Search(fft, seen.precision, sums.swapaxes(0, 1) / count, count)
        colourer = residual.noise.colourer
        room = len(interference) < most
        if not room or (found := search.interference(problem.targets, seen.data, colourer)) is None:
            break
        interference = np.r_[interference, [found]]
    places = search.unnamed(search.named(pairs))
    readers = np.array([target.sign * target.row @ colourer for target, _ in pairs])
    places, maps, twins = split_sources(seen, fft, places, search.fit(places)[0], readers)
    order = np.lexsort((places.widths, places.centres))  # so that the user's order changes nothing
    places, named = places[order], np.argsort(order)[: len(pairs)]
    sources = initial_sources(places, fft, maps[:, order], named)
    twins = np.where(twins < 0, -1, np.argsort(order)[twins])[order]
    return Start(
        residual=residual,
        seen=seen,
        interference=interference,
        sources=sources,
        named=named,
        twins=twins,
    )
