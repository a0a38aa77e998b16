"""The sources' waveforms, learned from trials whose delays and gains are in doubt.

A source's core is the paper's coupling times one free waveshape. What the cores leave of the
response is a sum of bumps, each with a map of its own, which move with the nearest source.
"""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from scipy import linalg

from .. import Array
from ..bases import gaussians
from ..response.average import FWHM
from .bumps import NARROWEST, Regression, first_sizes, lattice, neighbours
from .spectra import Circle

KNOTS = np.arange(-5, 6, 0.7)  # of a core's departure from a bump, in widths from its centre
FLEXIBILITY = 0.2  # the departure's prior SD at the centre, relative to the bump
ALIKE = 0.5  # the cosine between whitened maps, above which they cannot tell two sources apart
REACH = 4  # widths, within which a source carries other bumps along
SCALES = 5  # the factor by which they may be narrower or wider than it
FREE = 30  # the factor on a prior variance that leaves its estimate nearly unshrunk
FADED = 0.03  # the share of a bump's prior that the data must determine, over all mixtures


@dataclass(frozen=True)
class Places:
    """Bumps in time. Arrays are of shape (n_bumps,)."""

    centres: Array  # s
    widths: Array  # s, as SDs
    clocks: Array  # the event that each moves with

    def select(self, index: Array) -> "Places":
        """Keep, or reorder, some of them."""
        return Places(self.centres[index], self.widths[index], self.clocks[index])

    def plus(self, other: "Places") -> "Places":
        """Put others after them."""
        return Places(
            np.r_[self.centres, other.centres],
            np.r_[self.widths, other.widths],
            np.r_[self.clocks, other.clocks],
        )


def freedom(places: Places, maps: Array, named: Array) -> Array:
    """Give the prior SDs (n_sources, n_knots) of the cores' departures.

    A named core has none at another named peak with a like map, which it would take over.
    """
    sd = np.tile(FLEXIBILITY * gaussians(KNOTS, np.array(0), 2.5), (len(places.widths), 1))
    unit = maps / (np.linalg.norm(maps, axis=0) + 1e-300)
    for own, other in permutations(named, 2):
        if (
            places.clocks[own] == places.clocks[other]
            and abs(unit[:, own] @ unit[:, other]) > ALIKE
        ):
            apart = (places.centres[other] - places.centres[own]) / places.widths[
                [own, other]
            ].sum()
            sd[own] *= KNOTS * np.sign(apart) < abs(apart) / 2
    return sd


def attend(places: Places, circle: Circle) -> tuple[Places, Array]:
    """Give the bumps around the sources, and the source that each moves with."""
    found, times = [], circle.grid.times
    for index, clock in enumerate(places.clocks):
        centre, width = places.centres[index], places.widths[index]
        start, stop = np.clip(centre + REACH * width * np.array([-1, 1]), *times[[0, -1]])
        centres, widths = lattice(
            circle.grid, start, stop, width / SCALES, min(SCALES * width, np.ptp(times) / 4)
        )
        # A source reaches a bump as a wave of both their widths would.
        distance = abs(centres[:, None] - places.centres) / np.hypot(places.widths, widths[:, None])
        able = (places.clocks == clock) & (widths[:, None] >= places.widths / SCALES)
        own = np.where(able, distance, np.inf).argmin(axis=1) == index
        found.append(np.c_[centres, widths, np.full(len(widths), index)][own])
    centres, widths, owners = np.vstack([np.zeros((0, 3)), *found]).T
    return Places(centres, widths, places.clocks[owners.astype(int)]), owners.astype(int)


@dataclass(frozen=True)
class Sources:
    """The posterior of the sources, over the functions: first the cores, then the bumps in use."""

    circle: Circle
    places: Places
    basis: Array  # (n_freqs, n_sources, n_basis): each core's bump, then its departures at their SD
    shapes: Array  # (n_sources, n_basis), on that; the first, the bump's, is 1
    shape_covariance: Array  # (n_sources, n_basis, n_sources, n_basis)
    bumps: Places
    owners: Array  # (n_functions,), the source that each moves with
    maps: Regression

    @classmethod
    def start(cls, places: Places, circle: Circle, maps: Array, named: Array) -> "Sources":
        """Begin with plain bumps, which have ``maps`` of shape (n_mixtures, n_sources)."""
        n, size = len(places.centres), len(KNOTS) + 1
        sizes = (maps**2).mean(axis=0) + 1e-12
        regression = Regression(maps, np.zeros((len(maps), n, n)), sizes, np.ones(len(maps)))
        shapes, none = np.tile(np.eye(size)[0], (n, 1)), places.select(np.arange(0))
        centres = places.centres[:, None] + places.widths[:, None] * np.r_[0, KNOTS]
        widths = places.widths[:, None] * np.r_[1, np.full(len(KNOTS), 0.7)]
        basis = circle.bumps(centres.ravel(), widths.ravel()).reshape(len(circle.omega), n, size)
        basis *= np.c_[np.ones(n), freedom(places, maps, named)]
        return cls(
            circle,
            places,
            basis,
            shapes,
            np.zeros((n, size, n, size)),
            none,
            np.arange(n),
            regression,
        )

    @property
    def functions(self) -> Array:
        """The functions' spectra, each under its source, (n_freqs, n_functions, n_sources)."""
        cores = (self.basis * self.shapes).sum(axis=2)
        functions = np.c_[cores, self.circle.bumps(self.bumps.centres, self.bumps.widths)]
        return functions[..., None] * np.eye(len(self.shapes))[self.owners]

    @property
    def spectra(self) -> Array:
        """The sources in a trial without delay, (n_freqs, n_sources, n_mixtures)."""
        return self.functions.swapaxes(1, 2) @ self.maps.mean.T

    def cores(self, named: Array) -> Array:
        """Give `spectra` with only the cores of the ``named`` sources."""
        return self.functions[:, named].swapaxes(1, 2) @ self.maps.mean[:, named].T

    def _shape_doubt(self) -> Array:
        """Give the covariance of the cores' spectra, (n_freqs, n_sources, n_sources)."""
        basis = self.basis
        half = basis.conj().swapaxes(0, 1)[:, None] @ self.shape_covariance.swapaxes(1, 2)
        return (half.transpose(2, 0, 1, 3) * basis[:, None]).sum(axis=3)

    def leverage(self, precision: Array) -> Array:
        """Give the `overlap` of the sources' errors.

        A fitted trial's noise is part of the sources, and is found again with this times its
        course. Taking that off its match leaves the trial out, at no cost.
        """
        functions, couplings = self.functions, self.maps.mean[:, : len(self.shapes)]
        covariance = np.tensordot(precision, self.maps.covariance, 1)
        leverage = functions.conj().swapaxes(1, 2) @ (covariance @ functions)
        return leverage + self._shape_doubt() * (couplings.T * precision[:, None] @ couplings)

    def update_maps(self, sums: Array, moments: Array, precision: Array) -> "Sources":
        """Solve for every function's map (Eq. 16).

        ``sums`` (n_freqs, n_sources, n_mixtures) is the weighted trials' sum with each source's
        course undone, and ``moments`` is from `Beliefs.moments`.
        """
        functions, n = self.functions, len(self.shapes)
        products = (functions.conj() @ moments @ functions.swapaxes(1, 2)).real
        products[:, :n, :n] += (moments * self._shape_doubt()).real
        target = np.tensordot(sums, functions.conj(), ([0, 1], [0, 2])).real
        normal = np.tensordot(precision.T, products, 1)
        return replace(
            self, maps=Regression.solve(normal, target, self.maps.sizes, self.maps.levels)
        )

    def unshrunk(self, sums: Array, moments: Array, precision: Array) -> "Sources":
        """Solve for the maps again, with hardly any prior on those of the cores.

        Shrunk maps make the best filters, but would understate the peak at its best channel.
        """
        sizes = self.maps.sizes * np.where(np.arange(len(self.owners)) < len(self.shapes), FREE, 1)
        return replace(self, maps=replace(self.maps, sizes=sizes)).update_maps(
            sums, moments, precision
        )

    def update_shapes(self, sums: Array, moments: Array, precision: Array) -> "Sources":
        """Solve for the cores' waveshapes (Eq. 12), all at once."""
        basis, maps, n = self.basis, self.maps, len(self.shapes)
        second = maps.covariance[:, :n] + maps.mean[:, :n, None] * maps.mean[:, None]
        second = np.tensordot(precision, second, 1)
        left = np.vecdot(maps.mean[:, :n].T, sums) - (second @ self.functions * moments).sum(axis=2)
        slope = np.einsum("fki,fk->ki", basis[..., 1:].conj(), left).real - self.shapes[:, 1:]
        weighted = (
            basis.conj().transpose(1, 2, 0)[:, None]
            * (second[..., :n] * moments).transpose(1, 2, 0)[:, :, None]
        )
        normal = (weighted @ basis.swapaxes(0, 1)).real.swapaxes(1, 2)[:, 1:, :, 1:]
        covariance = np.linalg.inv(normal.reshape(slope.size, -1) + np.eye(slope.size))
        shapes = self.shapes + np.pad((covariance @ slope.ravel()).reshape(n, -1), ((0, 0), (1, 0)))
        covariance = np.pad(covariance.reshape(normal.shape), 2 * ((0, 0), (1, 0)))
        return replace(self, shapes=shapes, shape_covariance=covariance)

    def relearn(self) -> "Sources":
        """Learn the prior of the maps, and drop the bumps that have faded."""
        maps, n = self.maps, len(self.shapes)
        near = linalg.block_diag(np.eye(n), self._near(self.bumps))
        sizes, levels = maps.relearn(near)
        keep = (maps.determined.sum(axis=0) * sizes / maps.sizes > FADED * len(levels)) | (
            np.arange(len(sizes)) < n
        )
        maps = Regression(
            maps.mean[:, keep], maps.covariance[:, keep][..., keep], sizes[keep], levels
        )
        return replace(self, bumps=self.bumps.select(keep[n:]), owners=self.owners[keep], maps=maps)

    def with_bumps(self, sums: Array, moments: Array, precision: Array) -> "Sources":
        """Take up the bumps that show in what the cores leave. `update_maps` must follow."""
        n, (bumps, owners) = len(self.shapes), attend(self.places, self.circle)
        cores = self.functions[:, :n].swapaxes(1, 2) @ self.maps.mean[:, :n].T
        left, sizes = sums - moments @ cores * precision[:, None], np.zeros(len(owners))
        for index in range(n):
            own = bumps.select(owners == index)
            functions = self.circle.bumps(own.centres, own.widths)
            count = moments[:, index, index, None].real
            sizes[owners == index] = first_sizes(
                functions, self._near(own), count * precision, left[:, index]
            )
        maps = replace(self.maps, sizes=np.r_[self.maps.sizes[:n], sizes[sizes > 0] / 2])
        return replace(
            self, bumps=bumps.select(sizes > 0), owners=np.r_[:n, owners[sizes > 0]], maps=maps
        )

    @staticmethod
    def _near(bumps: Places) -> Array:
        return neighbours(bumps.centres, bumps.widths) * (bumps.clocks == bumps.clocks[:, None])

    def sharpened(self) -> Places:
        """Give the bumps that fit the cores' peaks. The average's were wider, by the jitter."""
        centres, widths = self.places.centres.copy(), self.places.widths.copy()
        lags = np.linspace(-4, 4, 321)
        for index, core in enumerate(self.functions[:, : len(centres)].sum(axis=2).T):
            wave = self.circle.at(core, centres[index] + widths[index] * lags)
            peak = np.where(abs(lags) < 1.5, wave, -np.inf).argmax()
            low = np.r_[0, np.flatnonzero(wave < wave[peak] / 2), len(lags) - 1]
            width = (lags[low[low > peak][0]] - lags[low[low < peak][-1]]) / FWHM
            centres[index] += widths[index] * lags[peak]
            widths[index] = max(
                widths[index] * np.clip(width, 0.5, 1.25), NARROWEST * self.circle.grid.step
            )
        return Places(centres, widths, self.places.clocks)

    def seen_at(self, row: Array, used: Array) -> tuple[Array, Array]:
        """Give the ``used`` functions at a channel, (n_freqs, n_sources), and their errors.

        The errors, (n_freqs, n_sources, n_errors), are independent, and each is one SD long.
        """
        n, functions = len(self.shapes), self.functions.swapaxes(1, 2) * used
        mean = row @ self.maps.mean
        shapes = (self.basis * (mean * used)[:n, None])[:, None] * np.eye(n)[..., None]
        errors = []
        for basis, covariance in (
            (functions, np.tensordot(row**2, self.maps.covariance, 1)),
            (
                shapes.reshape(len(shapes), n, -1),
                self.shape_covariance.reshape(self.shapes.size, -1),
            ),
        ):
            values, vectors = np.linalg.eigh(covariance)
            errors.append(basis @ (vectors * np.sqrt(np.maximum(values, 0))))
        return functions @ mean, np.concatenate(errors, axis=2)
