"""The M step of the sources, and of the overdispersion. `prior_step` has that of the prior."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..fourier import FFTGrid
from ..response.atoms import AtomPrior, Atoms, MapPosterior, initial_variances
from ..response.parameters import DELAYS, GAINS, Gaussian
from .likelihood import Observations, Scores
from .places import atoms_around, shares
from .posterior import Expectations

MAX_ATOMS = 80  # in all sources; the cost grows with the cube of their number
FADED = 0.01  # an atom's prior variance over its error's, below which it holds nothing


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """The expected sufficient statistics of the sources (Eq. 10)."""

    sums: Array  # (n_freqs, n_sources, n_whitened), *B*: the trials, aligned to each source
    moments: Array  # (n_freqs, n_sources, n_sources), *M*: the second moments of the phases
    products: Array  # like moments, but of the expected phases, which aligned the sums
    precision: Array  # (n_freqs, n_whitened), of the noise

    @classmethod
    def of(cls, observations: Observations, expectations: Expectations) -> "Statistics":
        """Sum over the weighted trials."""
        return cls(
            sums=expectations.phases.conj() * observations.weights @ observations.data.mT,
            moments=expectations.moments,
            products=expectations.products,
            precision=observations.precision,
        )

    def unexplained(self, spectra: Array) -> Array:
        """Return the part of `sums` that sources with these ``spectra`` leave, in its shape."""
        return self.sums - self.moments @ spectra * self.precision[:, None]


@dataclass(frozen=True, kw_only=True)
class Dictionary:
    """The atoms that the sources can be made of."""

    spectra: Array  # (n_freqs, n_atoms)
    neighbours: Array  # (n_atoms, n_atoms), see `Atoms.neighbours`
    shares: Array  # (n_sources, n_atoms), see `places.shares`

    @classmethod
    def of(cls, places: Atoms, is_named: Array, fft: FFTGrid) -> "Dictionary":
        """Return the atoms around sources at these ``places``, some of which are named."""
        atoms = atoms_around(places, fft.grid)
        return cls(
            spectra=fft.gaussians(atoms.centres, atoms.widths),
            neighbours=atoms.neighbours,
            shares=shares(places, is_named, atoms),
        )


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The atoms that each source uses. Several sources may use the same one."""

    dictionary: Dictionary
    owners: Array  # (n_used,), the source of each
    atoms: Array  # (n_used,), its index in the dictionary

    @property
    def functions(self) -> Array:
        """The atoms' spectra, (n_freqs, n_sources, n_used); 0 except under their owner."""
        is_owner = np.arange(len(self.dictionary.shares))[:, None] == self.owners
        return self.dictionary.spectra[:, None, self.atoms] * is_owner

    def fit(self, statistics: Statistics, prior: AtomPrior) -> "Sources":
        """Solve for the atoms' maps under a ``prior`` (Eq. 10; Knuth's Eqs. 12 and 16)."""
        spectra = self.dictionary.spectra[:, self.atoms]
        products = statistics.moments[:, self.owners[:, None], self.owners]
        products *= spectra.conj()[..., None]
        products *= spectra[:, None]
        # Each whitened channel has its own normal equations.
        normal = np.tensordot(statistics.precision.T, products.real, 1)
        matches = np.einsum("fa,fac->ac", spectra.conj(), statistics.sums[:, self.owners]).real
        maps = MapPosterior.solve(normal, matches.T[:, None], prior)
        return Sources(selection=self, maps=maps, spectra=self.functions @ maps.mean[:, 0].T)


@dataclass(frozen=True, kw_only=True)
class Sources:
    """The posterior of the sources' waveforms, each a sum of atoms times maps (Eq. 4)."""

    selection: Selection
    maps: MapPosterior  # of each atom that is used, over the whitened channels
    spectra: Array  # (n_freqs, n_sources, n_whitened), *S*: their mean, without any delay

    def leverage(self, precision: Array) -> Array:
        """Return the expected inner products of the sources' errors (Eq. 11).

        ``precision`` (n_freqs, n_whitened) is the noise's. The result has shape (n_freqs,
        n_sources, n_sources). Times a trial's phases, it is what the trial's own noise has added
        to its match with the sources.
        """
        functions = self.selection.functions
        map_covariance = np.tensordot(precision, self.maps.covariance, 1)
        return functions.conj() @ map_covariance @ functions.mT


def select_atoms(
    dictionary: Dictionary, statistics: Statistics, previous: Sources | None
) -> Sources:
    """Learn the atoms' prior, and fit the maps of those that matter most (Eq. 4).

    Each atom gets the variance that it shows in what the ``previous`` sources leave, plus its
    variance in those after one of MacKay's steps. Sources pool their evidence on an atom, so that
    none takes over another's.
    """
    unexplained = statistics.unexplained(previous.spectra) if previous else statistics.sums
    variances = np.zeros(dictionary.shares.shape)
    typical_information = np.zeros(dictionary.shares.shape)
    for source, share in enumerate(dictionary.shares):
        precision = statistics.products[:, source, source, None].real * statistics.precision
        information = precision.T @ abs(dictionary.spectra) ** 2
        matches = (unexplained[:, source].T @ dictionary.spectra.conj()).real[:, None]
        variances[source] = share * initial_variances(information, matches, dictionary.neighbours)
        typical_information[source] = information.mean(axis=0)

    levels = np.ones(statistics.precision.shape[1])
    loadings = np.zeros((len(levels), *variances.shape))
    if previous:
        owners, atoms = previous.selection.owners, previous.selection.atoms
        learned, levels = previous.maps.relearn(dictionary.neighbours[atoms[:, None], atoms])
        variances[owners, atoms] += learned
        loadings[:, owners, atoms] = previous.maps.loadings(levels)

    # The prior falls to zero at the cut, so that an atom comes and goes without a jump.
    relevance = (variances + np.sum(loadings**2, axis=0)) * typical_information
    cut = max(FADED, np.sort(relevance, axis=None)[-MAX_ATOMS - 1 :][0])
    owners, atoms = np.nonzero(relevance > cut)
    fades = 1 - (cut / relevance[owners, atoms]) ** 3
    loadings = loadings[:, owners, atoms] * np.sqrt(fades)
    shared = loadings.T @ loadings * (owners == owners[:, None])
    prior = AtomPrior(variances[owners, atoms] * fades, levels, shared)
    return Selection(dictionary=dictionary, owners=owners, atoms=atoms).fit(statistics, prior)


def overdispersion(
    prior: Gaussian, scores: Scores, expectations: Expectations, lock_indices: Array
) -> Array:
    """Return the real variance of the filter that reads each delay, over its modelled variance.

    This is *kappa* of Eq. 12, shape (n_sources,). The filter is applied to the residuals at all
    times, with the posterior's errors added back.
    """
    fft = scores.fft
    phases = expectations.phases

    # Row k is how the phases of all sources change, under the prior, with the delay of source k.
    with_gains = prior.covariance[DELAYS, GAINS]
    with_delays = prior.covariance[DELAYS, DELAYS]
    filters = (with_gains - 1j * fft.omega[..., None] * with_delays) * phases.mean(axis=2)[:, None]
    filters *= lock_indices == lock_indices[:, None]

    def filtered_variance(covariance: Array) -> Array:
        return np.sum(filters.conj() @ covariance * filters, axis=(0, 2)).real

    residuals = scores.match - scores.overlap @ phases
    phase_errors = (expectations.moments - expectations.products).conj()
    scatter = residuals * scores.weights @ residuals.conj().mT
    scatter += scores.overlap @ phase_errors @ scores.overlap

    # Each frequency has a real and an imaginary part, and the padding holds no noise.
    n_trials = abs(scores.events[0]).sum(axis=1)  # that have each source's event
    count = 2 * fft.grid.size / fft.size * n_trials
    modelled = count * filtered_variance(scores.overlap)
    return np.maximum(filtered_variance(scatter) / (modelled + 1e-300), 1)
