"""Where the sources start: at the named peaks, and wherever else single trials show something."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, stats

from .. import Array
from ..problem import Target
from ..subspace.evidence import Detector
from .bumps import NARROWEST
from .sources import Places
from .spectra import Circle

MAX_UNNAMED = 6  # sources; the cost of a trial's posterior grows with the cube of their number
NEAR = 3  # widths from a source, within which what has its map is a part of its waveshape
VISIBLE = 1.0  # a source's whitened energy in one trial, below which it has no delay to find
MINOR = 0.02  # its share of the response's energy, below which it only refines another's shape
DWARFS = 2  # an interference is at least this many times as large as any target
RIGID = 0.15  # widths: a jitter below any that a response shows
FAINT = 1 / 3  # a map's value at a channel, relative to its largest, below which it lies elsewhere


@dataclass(frozen=True)
class Search:
    """The whitened average, in which to look for bumps."""

    circle: Circle
    precision: Array  # (n_freqs, n_mixtures)
    averages: Array  # (n_clocks, n_freqs, n_mixtures), weighted, on each clock
    n_trials: float

    @cached_property
    def widths(self) -> Array:
        """The widths that are tried, up to that which could not be told from a drift."""
        grid = self.circle.grid
        widths = NARROWEST * grid.step * np.sqrt(2) ** np.arange(14)
        return widths[: max(np.sum(widths < grid.size * grid.step / 9), 1)]

    @property
    def least(self) -> float:
        """The energy from which a bump is clear in the average, and visible in a trial."""
        n_looks, n_mixtures = self.circle.grid.size * len(self.widths), self.precision.shape[1]
        return max(
            stats.chi2.isf(0.01 / n_looks, n_mixtures) / self.n_trials,
            VISIBLE + n_mixtures / self.n_trials,
        )

    def fit(self, places: Places) -> tuple[Array, Array]:
        """Fit the bumps' maps, (n_mixtures, n_bumps); also give what they leave of the averages."""
        bumps, clocks = self.circle.bumps(places.centres, places.widths), places.clocks
        maps, left = np.zeros((self.precision.shape[1], len(clocks))), self.averages.copy()
        for clock in np.unique(clocks):
            own = bumps[:, clocks == clock]
            normal = np.tensordot(self.precision.T, (own.conj()[..., None] * own[:, None]).real, 1)
            normal *= 1 + 0.01 * np.eye(own.shape[1])  # two sources may share a peak
            fitted = np.linalg.solve(normal, (left[clock].T @ own.conj()).real[..., None])[..., 0]
            maps[:, clocks == clock] = fitted
            left[clock] -= self.precision * (own @ fitted.T)
        return maps, left

    def best(self, places: Places, allowed: Array) -> tuple[Places, float]:
        """Add the best bump that ``places`` leave at the ``allowed`` times; give its energy."""
        grid, (maps, left) = self.circle.grid, self.fit(places)
        bumps = self.circle.bumps(np.full(len(self.widths), grid.start), self.widths).real
        norms = np.sqrt(bumps.T**2 @ self.precision)
        energy = np.zeros((len(left), len(self.widths), grid.size))
        distance = abs(grid.times - places.centres[:, None])
        for clock, scale in np.ndindex(energy.shape[:2]):
            z = fft.irfft(bumps[:, scale] * left[clock].T, self.circle.size)[:, : grid.size]
            z *= self.circle.size / 2 / norms[scale, :, None]
            energy[clock, scale] = (z**2).sum(axis=0)
            reach = NEAR * np.maximum(places.widths[:, None], self.widths[scale])
            own = (distance < reach) & (places.clocks == clock)[:, None]
            for those in {tuple(column) for column in own.T.tolist() if any(column)}:
                span = np.linalg.qr(maps[:, those] * norms[scale, :, None])[0]
                at = (those == own.T).all(axis=1)
                energy[clock, scale, at] -= ((span.T @ z[:, at]) ** 2).sum(axis=0)
        clock, scale, time = np.unravel_index((energy * allowed).argmax(), energy.shape)
        return places.plus(Places(grid.times[[time]], self.widths[[scale]], np.array([clock]))), (
            energy * allowed
        ).max()

    def interference(self, targets: list[Target], data: Array, backward: Array) -> Array | None:
        """Find the map of what dwarfs the targets, lies away from their channels, and never moves.

        It would draw the named sources onto itself. The map is made zero at their channels, so
        that taking it out of the weighted ``data`` leaves those as they are.
        """
        circle, none = self.circle, Places(np.zeros(0), np.zeros(0), np.zeros(0, int))
        times, rows = circle.grid.times, np.array([t.row for t in targets]) @ backward
        inside = np.any(
            [abs(times - np.mean(t.window)) <= 0.6 * np.ptp(t.window) for t in targets], 0
        )
        place, energy = self.best(none, inside)
        pattern = self.fit(place)[0][:, 0]
        average = circle.epoch(self.averages[0] / (self.precision + (circle.omega == 0)))
        largest = np.ptp(backward @ average[:, inside], axis=1).max()
        dwarfs = largest > DWARFS * np.ptp(rows @ average[:, inside], axis=1).max()
        elsewhere = abs(rows @ pattern).max() < FAINT * abs(backward @ pattern).max()
        if energy < self.least or place.clocks[0] or not (dwarfs and elsewhere):
            return None
        # The scatter along its slope that a change of gain does not explain is noise, or jitter.
        wave = circle.bumps(place.centres, place.widths)
        waves = np.c_[wave, 1j * circle.omega * wave]
        (gains, across), (_, slopes) = np.cov((waves.conj().T @ (pattern @ data)).real)
        noise = abs(waves[:, 1]) ** 2 @ self.precision @ pattern**2
        excess = max((slopes - across**2 / (gains + 1e-300)) / noise - 1, 0)
        if excess + 2 * np.sqrt(2 / data.shape[2]) > noise * (RIGID * place.widths[0]) ** 2:
            return None
        return backward @ (pattern - np.linalg.pinv(rows) @ rows @ pattern)

    def named(self, pairs: list[tuple[Target, Detector]]) -> Places:
        """Move each target, from the peak at its channel, to the best bump over all mixtures."""
        windows = np.reshape([t.window for t, _ in pairs], (-1, 2))
        centres, widths = np.reshape([(d.centre, d.width) for _, d in pairs], (-1, 2)).T
        inside = (windows[:, 0] <= centres) & (centres <= windows[:, 1])
        # A target that is only a shoulder on another's peak must not start on that peak.
        shoulder = ~inside & ((abs(centres[:, None] - centres) < widths) & inside).any(axis=1)
        centres = np.where(shoulder, windows.mean(axis=1), centres)
        widths = np.where(shoulder, np.ptp(windows, axis=1) / 6, widths)
        places = Places(centres.copy(), widths.copy(), np.array([t.clock for t, _ in pairs], int))
        for index in 2 * np.lexsort((widths, centres)).tolist():
            others = places.select(np.arange(len(pairs)) != index)
            left = self.fit(others)[1][places.clocks[index]]
            # Short moves, so that no neighbour draws a source off its own peak.
            moves = min(widths[index] / 2, np.ptp(windows[index]) / 8) * np.linspace(-1, 1, 7)
            sizes = np.maximum(widths[index] * np.geomspace(0.4, 1.5, 7), self.widths[0])
            candidates = np.reshape(np.meshgrid(centres[index] + moves, sizes), (2, -1))
            bumps = self.circle.bumps(*candidates).T
            energy = (bumps.conj() @ left).real ** 2 / (abs(bumps) ** 2 @ self.precision)
            places.centres[index], places.widths[index] = candidates[:, energy.sum(axis=1).argmax()]
        return places

    def unnamed(self, places: Places) -> Places:
        """Add bumps for as long as single trials can show them.

        Their variation would otherwise be taken for that of the targets.
        """
        least = max(self.least, MINOR * (abs(self.averages[0, 1:]) ** 2 / self.precision[1:]).sum())
        for _ in range(MAX_UNNAMED):
            more, energy = self.best(places, np.ones(1))
            if energy < least:
                break
            places = more
        return places
