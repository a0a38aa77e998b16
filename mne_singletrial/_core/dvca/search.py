"""Greedy searches for Gaussian atoms in the whitened average, which place the sources."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.fft import irfft

from .. import Array
from ..fourier import FFTGrid
from ..problem import Target
from ..response.atoms import NARROWEST, NO_ATOMS, Atoms
from .likelihood import Observations
from .naming import NamedPeak

# Any atom.
WIDTH_LADDER = np.sqrt(2) ** np.arange(14)  # in narrowest widths; neighbours correlate at 0.97
DRIFT_WIDTH = 1 / 9  # of the epoch: a wider atom could not be told from a drift
FALSE_ALARMS = 0.01  # the chance that noise alone gives a significant atom anywhere
VISIBLE = 1.0  # a wave's whitened energy in one trial, below which it has no delay to find
RIDGE = 0.01  # relative; it keeps the maps finite where two sources share a peak
NEAR = 3  # widths from a source, within which what has its map is a part of its waveshape

# Named sources. Their moves are short, so that no neighbour draws one off its own peak.
MAX_MOVE_IN_WIDTHS = 1 / 2
MAX_MOVE_IN_WINDOWS = 1 / 8
MOVES = np.linspace(-1, 1, 7)  # relative to the smaller of those
RESIZES = np.geomspace(0.4, 1.25, 7)  # mostly narrower, since smoothing has widened the peak
N_SWEEPS = 2  # so that the first source is also placed after its neighbours have moved
WIDEST = 0.3  # windows: the most that a named source starts with on one channel
SHOULDER_WIDTH = 1 / 6  # windows: a Gaussian that spans its window with three SDs on each side

# Unnamed sources.
MAX_UNNAMED = 6  # the cost of a trial's posterior grows with the cube of the number of sources
MINOR = 0.02  # an atom's share of the response's energy, below which it only refines a shape

# Interferences.
WINDOW_REACH = 0.6  # windows from a window's middle: a peak just outside it still reaches in
DWARFS = 2  # an interference is at least this many times as large as any target
FAINT = 1 / 3  # a map's value at a channel, relative to its largest, below which it lies elsewhere
RIGID = 0.15  # widths: a jitter below any that a response shows
CONFIDENCE = 2  # standard errors, by which the jitter must lie below that


def first_places(peaks: list[NamedPeak]) -> Atoms:
    """Return an atom at each peak, or in the middle of the window for a shoulder on another's."""
    windows = np.reshape([peak.target.window for peak in peaks], (-1, 2))
    centres = np.array([peak.centre for peak in peaks])
    widths = np.array([peak.width for peak in peaks])
    in_window = np.array([peak.in_window for peak in peaks], bool)
    on_other_peak = (abs(centres[:, None] - centres) < widths) & in_window
    is_shoulder = ~in_window & on_other_peak.any(axis=1)
    return Atoms(
        centres=np.where(is_shoulder, windows.mean(axis=1), centres),
        widths=np.where(is_shoulder, SHOULDER_WIDTH * np.ptp(windows, axis=1), widths),
        lock_indices=np.array([peak.target.lock_index for peak in peaks], int),
    )


@dataclass(frozen=True)
class Search:
    """The whitened average, in which to look for atoms. Energies are those in one trial."""

    fft: FFTGrid
    precision: Array  # (n_freqs, n_whitened), of the noise
    averages: Array  # (n_clocks, n_freqs, n_whitened), aligned to each event, times the precision
    n_trials: float  # the sum of their weights

    @classmethod
    def of(cls, observations: Observations, fft: FFTGrid) -> "Search":
        """Average the weighted trials on each clock."""
        n_trials = observations.weights.sum()
        sums = observations.weights * observations.events.conj() @ observations.data.mT
        return cls(fft, observations.precision, sums.swapaxes(0, 1) / n_trials, n_trials)

    @cached_property
    def widths(self) -> Array:
        """The widths that are tried, in seconds, from the narrowest up."""
        grid = self.fft.grid
        widths = NARROWEST * grid.step * WIDTH_LADDER
        n_widths = np.sum(widths < DRIFT_WIDTH * grid.size * grid.step)
        return widths[: max(n_widths, 1)]

    @property
    def min_energy(self) -> float:
        """The energy from which an atom is significant in the average, and visible in a trial."""
        n_tests = self.fft.grid.size * len(self.widths)
        n_whitened = self.precision.shape[1]
        significant = stats.chi2.isf(FALSE_ALARMS / n_tests, n_whitened) / self.n_trials
        noise_energy = n_whitened / self.n_trials
        return max(significant, VISIBLE + noise_energy)

    def fit_maps(self, places: Atoms) -> tuple[Array, Array]:
        """Regress the averages on atoms.

        Returns their maps (n_whitened, n_atoms), and the residuals, which are like `averages`.
        """
        spectra = self.fft.gaussians(places.centres, places.widths)
        maps = np.zeros((self.precision.shape[1], len(places)))
        residuals = self.averages.copy()
        for lock_index in np.unique(places.lock_indices):
            on_clock = places.lock_indices == lock_index
            atoms = spectra[:, on_clock]
            products = (atoms.conj()[..., None] * atoms[:, None]).real
            normal_matrix = np.tensordot(self.precision.T, products, 1)
            normal_matrix *= 1 + RIDGE * np.eye(atoms.shape[1])
            right_side = (residuals[lock_index].T @ atoms.conj()).real
            coefficients = np.linalg.solve(normal_matrix, right_side[..., None])[..., 0]
            maps[:, on_clock] = coefficients
            residuals[lock_index] -= self.precision * (atoms @ coefficients.T)
        return maps, residuals

    def energies(self, places: Atoms) -> Array:
        """Return the energy that each further atom would explain, (n_clocks, n_widths, n_times).

        Near one of the ``places``, what has its map does not count, since its waveshape can
        take that up.
        """
        grid = self.fft.grid
        maps, residuals = self.fit_maps(places)
        atoms = self.fft.gaussians(np.full(len(self.widths), grid.start), self.widths).real
        norms = np.sqrt(atoms.T**2 @ self.precision)[..., None]  # (n_widths, n_whitened, 1)
        distances = abs(grid.times - places.centres[:, None])
        energies = np.zeros((len(residuals), len(self.widths), grid.size))
        for lock_index, scale in np.ndindex(energies.shape[:2]):
            # The matched filter's output in each whitened channel, at each time.
            z = irfft(atoms[:, scale] * residuals[lock_index].T, self.fft.size)[:, : grid.size]
            z *= self.fft.size / 2 / norms[scale]
            energies[lock_index, scale] = (z**2).sum(axis=0)

            reach = NEAR * np.maximum(places.widths[:, None], self.widths[scale])
            is_near = (distances < reach) & (places.lock_indices == lock_index)[
                :, None
            ]  # (n_places, n_times)
            neighbourhoods = {tuple(mask) for mask in is_near.T.tolist() if any(mask)}
            for neighbours in neighbourhoods:
                span = np.linalg.qr(maps[:, neighbours] * norms[scale]).Q
                at_times = (neighbours == is_near.T).all(axis=1)
                energies[lock_index, scale, at_times] -= ((span.T @ z[:, at_times]) ** 2).sum(
                    axis=0
                )
        return energies

    def best_atom(self, places: Atoms, allowed: Array | bool = True) -> tuple[Atoms, float]:
        """Return the best further atom at the ``allowed`` times (a mask), and its energy."""
        energies = self.energies(places) * allowed
        lock_index, scale, sample = np.unravel_index(energies.argmax(), energies.shape)
        atom = Atoms(self.fft.grid.times[[sample]], self.widths[[scale]], np.array([lock_index]))
        return atom, energies.max()

    def nearby_atoms(self, centre: float, width: float, window: float) -> tuple[Array, Array]:
        """Return the centres and widths that a named source may move to, each (n_candidates,).

        ``window`` is the length of its target's window, in seconds.
        """
        max_move = min(MAX_MOVE_IN_WIDTHS * width, MAX_MOVE_IN_WINDOWS * window)
        widths = width * RESIZES
        if self.precision.shape[1] == 1:  # no map tells the peak from a slow wave that it rides on
            widths = np.minimum(widths, min(width, WIDEST * window))
        widths = np.maximum(widths, self.widths[0])
        all_centres, all_widths = np.meshgrid(centre + max_move * MOVES, widths)
        return all_centres.ravel(), all_widths.ravel()

    def place_named(self, peaks: list[NamedPeak]) -> Atoms:
        """Return an atom for each peak: the nearby one that fits all channels best."""
        anchors = first_places(peaks)
        places = Atoms(anchors.centres.copy(), anchors.widths.copy(), anchors.lock_indices)
        by_time = np.lexsort((anchors.widths, anchors.centres))
        for index in np.tile(by_time, N_SWEEPS):
            others = places[np.arange(len(peaks)) != index]
            _, residuals = self.fit_maps(others)
            window = np.ptp(peaks[index].target.window)
            centres, widths = self.nearby_atoms(
                anchors.centres[index], anchors.widths[index], window
            )
            atoms = self.fft.gaussians(centres, widths).T
            matches = (atoms.conj() @ residuals[places.lock_indices[index]]).real
            energies = np.sum(matches**2 / (abs(atoms) ** 2 @ self.precision), axis=1)
            best = energies.argmax()
            places.centres[index] = centres[best]
            places.widths[index] = widths[best]
        return places

    def add_unnamed(self, places: Atoms) -> Atoms:
        """Return ``places`` with the further atoms that single trials can show; at least one atom.

        Their variation would otherwise be taken for that of the targets.
        """
        response_energy = np.sum(abs(self.averages[0, 1:]) ** 2 / self.precision[1:])
        threshold = max(self.min_energy, MINOR * response_energy)
        for _ in range(MAX_UNNAMED):
            atom, energy = self.best_atom(places)
            if energy < threshold and len(places):
                break
            places = places + atom
        return places

    def is_rigid(self, atom: Atoms, atom_map: Array, data: Array) -> bool:
        """Tell whether an atom with this map (n_whitened,) surely has one latency in all trials.

        ``data`` is that of `Observations`. The scatter along the atom's slope that a change of
        gain does not explain is noise, or jitter.
        """
        wave = self.fft.gaussians(atom.centres, atom.widths)
        slope = 1j * self.fft.omega * wave
        matches = (np.hstack([wave, slope]).conj().T @ (atom_map @ data)).real  # (2, n_trials)
        (wave_variance, covariance), (_, slope_variance) = np.cov(matches)
        unexplained = slope_variance - covariance**2 / (wave_variance + 1e-300)

        # The noise's variance along the slope is also the information on a delay.
        information = abs(slope[:, 0]) ** 2 @ self.precision @ atom_map**2
        excess = max(unexplained / information - 1, 0)
        standard_error = np.sqrt(2 / data.shape[2])
        excess_if_rigid = information * (RIGID * atom.widths[0]) ** 2
        return bool(excess + CONFIDENCE * standard_error <= excess_if_rigid)

    def interference(self, targets: list[Target], data: Array, unwhitener: Array) -> Array | None:
        """Return the map (n_channels,) of an interference, or None if there is none.

        That is a wave which dwarfs the targets, lies away from their channels, and never moves.
        It would draw the named sources onto itself. The map is made zero at their channels, so
        that projecting it out leaves those as they are. ``data`` is that of `Observations`.
        """
        in_windows = np.zeros(self.fft.grid.size, bool)
        for target in targets:
            distances = abs(self.fft.grid.times - np.mean(target.window))
            in_windows |= distances <= WINDOW_REACH * np.ptp(target.window)
        atom, energy = self.best_atom(NO_ATOMS, in_windows)
        if energy < self.min_energy or atom.lock_indices[0] != 0:
            return None

        maps, _ = self.fit_maps(atom)
        atom_map = maps[:, 0]
        to_targets = np.array([target.channel_weights for target in targets]) @ unwhitener
        nonzero_precision = self.precision + (self.fft.omega == 0)
        average = self.fft.inverse(self.averages[0] / nonzero_precision)[:, in_windows]
        largest_anywhere = np.ptp(unwhitener @ average, axis=1).max()
        largest_at_targets = np.ptp(to_targets @ average, axis=1).max()
        dwarfs = largest_anywhere > DWARFS * largest_at_targets
        elsewhere = abs(to_targets @ atom_map).max() < FAINT * abs(unwhitener @ atom_map).max()
        if not (dwarfs and elsewhere and self.is_rigid(atom, atom_map, data)):
            return None
        return unwhitener @ (atom_map - np.linalg.pinv(to_targets) @ to_targets @ atom_map)
