"""Where the sources are. Their number is fixed, and their places move smoothly with the data."""

from dataclasses import replace

import numpy as np

from .. import Array
from ..bases import MAX_SQUARE, Grid
from ..problem import Target
from ..response.atoms import NARROWEST, Atoms

N_UNNAMED = 4  # sources; the cost of a trial's posterior grows with the cube of their number
WINDOW_WIDTHS = 4  # a window spans two SDs on each side of its source
OVERLAP = 1.5  # an unnamed source's width, over the SD of its part, so that neighbours blend
PRECEDENCE = 3  # of a named source over an unnamed one, where the trials cannot tell them apart
REACH = 4  # widths, within which a source carries atoms along; its Gaussian ends there
FINEST = 1 / 12  # the narrowest of its atoms, in its widths
WIDEST = 1 / 4  # of the epoch; a wider atom could not be told from a drift


def place_sources(targets: list[Target], energy: Array, grid: Grid, n_channels: int) -> Atoms:
    """Return a place for each target, and then those of the unnamed sources (Eq. 2).

    Each unnamed source covers an equal part of the mean response, whose ``energy`` (n_times,) is
    given over time.
    """
    windows = np.reshape([target.window for target in targets], (-1, 2))
    named = Atoms(
        centres=windows.mean(axis=1),
        widths=np.ptp(windows, axis=1) / WINDOW_WIDTHS,
        lock_indices=np.array([target.lock_index for target in targets], int),
    )
    n_unnamed = min(N_UNNAMED, n_channels + 1)  # few channels cannot tell many sources apart
    cumulative = np.r_[0, np.cumsum(energy + 1e-100)]
    limits = np.linspace(0, 1, n_unnamed + 1)[:, None]
    parts = n_unnamed * np.diff(np.clip(cumulative / cumulative[-1], limits[:-1], limits[1:]))
    centres = parts @ grid.times
    sds = np.sqrt(np.vecdot(parts, (grid.times - centres[:, None]) ** 2))
    widths = np.maximum(OVERLAP * sds, NARROWEST * grid.step)
    places = named + Atoms(centres, widths, np.zeros(n_unnamed, int))

    # What has one latency in all trials, such as interference, would hold the other sources still.
    # So one source of infinite width does not move. One channel could not tell it apart.
    if n_channels > 1:
        places += Atoms(np.zeros(1), np.full(1, np.inf), np.zeros(1, int))

    # The average says little of other clocks, so there each named source gets one on either side.
    locked = named[named.lock_indices > 0]
    for side in -1, 1:
        places += replace(locked, centres=locked.centres + side * locked.widths)
    return places


def atoms_around(places: Atoms, grid: Grid) -> Atoms:
    """Return the atoms that any of the sources reaches. Their number is bounded in any epoch."""
    first, last = grid.times[[0, -1]]
    pairs = []
    places = places[np.isfinite(places.widths)]
    for centre, width in zip(places.centres, places.widths, strict=True):
        start, stop = np.clip([centre - REACH * width, centre + REACH * width], first, last)
        atoms = Atoms.lattice(grid, start, stop, FINEST * width, WIDEST * (last - first))
        pairs.append(np.c_[atoms.centres, atoms.widths])
    centres, widths = np.unique(np.concatenate(pairs), axis=0).T
    return Atoms(centres, widths, np.zeros(len(centres), int))


def shares(places: Atoms, is_named: Array, atoms: Atoms) -> Array:
    """Return each source's share of each atom's prior variance, shape (n_sources, n_atoms).

    The sources on one clock share each atom out. Those on another than the epoch's take only what
    is near them.
    """
    distances = atoms.centres - places.centres[:, None]
    joint_variances = places.widths[:, None] ** 2 + atoms.widths**2
    nearness = np.exp(-0.5 * np.minimum(distances**2 / joint_variances, MAX_SQUARE))
    claims = nearness * np.where(is_named, PRECEDENCE, 1)[:, None]
    same_clock = places.lock_indices == places.lock_indices[:, None]
    nearest = np.max(same_clock[..., None] * nearness, axis=1)
    return claims / (same_clock @ claims) * np.where(places.lock_indices[:, None] > 0, nearest, 1)
