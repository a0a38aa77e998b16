"""The two things that adaptive dVCA learns: the prior on delays and gains, and the sources.

A trial is ``sum_k gain_k * source_k(t - delay_k) + remainder + noise`` (Eq. 1). Equation numbers
in this folder are those of ``doc/dvca_model.rst``, which also lists the terms that are used here.

A trial's ``n_parameters = 2 * n_sources`` parameters are ordered as ``(delay_0, gain_0, delay_1,
gain_1, ...)``. `DELAYS` and `GAINS` select each kind along such an axis. Constants such as 1e-300
only keep a division by zero finite.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..design import is_known
from ..fourier import FFTGrid
from ..response.atoms import Atoms, MapPosterior
from ..response.latency import GAIN_SD

DELAYS = slice(0, None, 2)
GAINS = slice(1, None, 2)

JITTER = 0.12  # a delay's SD over its latency: timing errors grow with the time that has passed
MIN_JITTER = 1 / 8  # widths, so that a source at its event can still move
MAX_JITTER = 1 / 2  # widths; with more, the average would not have shown so narrow a peak
WARP = 6  # sources are expected to move together over this many of their widths
BETWEEN_COMPONENTS = 0.5  # scales that correlation, since named components may move apart
# The least eigenvalues of the correlations. They leave each source some variation of its own.
MIN_DELAY_EIGENVALUE = 0.002
MIN_GAIN_EIGENVALUE = 0.2
TWIN_GAIN_VARIANCE = 1.0  # that of a gain which is 0 in half of the trials and 2 in the others


def diagonals(matrices: Array) -> Array:
    """Return the diagonals (..., n) of a stack of ``matrices`` (..., n, n)."""
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def bump_correlation(centres: Array, widths: Array, stretch: float = 1) -> Array:
    """Return the correlations (n, n) of Gaussian bumps whose widths are ``stretch`` times these."""
    squared_widths = widths**2 + widths[:, None] ** 2
    distances = (centres - centres[:, None]) / stretch
    likeness_of_widths = np.sqrt(2 * np.outer(widths, widths) / squared_widths)
    return likeness_of_widths * np.exp(-0.5 * distances**2 / squared_widths)


def warp_correlation(places: Atoms, named: Array) -> Array:
    """Return the correlations (n_sources, n_sources) that a smooth warp of time gives (Eq. 3).

    Each source belongs to the component whose source it follows most. ``named`` holds the
    indices of the components' sources.
    """
    correlation = bump_correlation(places.centres, places.widths, WARP)
    correlation *= places.lock_indices == places.lock_indices[:, None]
    if len(named):
        component = correlation[np.sort(named)].argmax(axis=0)
        correlation *= np.where(component == component[:, None], 1, BETWEEN_COMPONENTS)
    return correlation


@dataclass(frozen=True, kw_only=True)
class Prior:
    """The Gaussian distribution of delays (s) and gains over trials (Eq. 2 and 18)."""

    mean: Array  # (n_parameters,); after `of_trials`, (n_trials, n_parameters)
    covariance: Array  # (n_parameters, n_parameters); after `of_trials`, perhaps one for each trial
    overdispersion: Array  # (n_sources,), the noise's real variance over its modelled one (Eq. 16)
    effects: Array  # (n_columns, n_parameters), of each column of the design on the mean
    relevance: Array  # (n_columns, 2), the scale of their prior variance, for delays and gains

    @classmethod
    def expected(cls, places: Atoms, named: Array, is_split: Array, n_columns: int) -> "Prior":
        """Return the prior that is expected before any trial is seen, with covariance Sigma_0.

        ``named`` holds the indices of the components' sources, and ``is_split`` (n_sources,)
        masks the sources that have a twin. The design has ``n_columns`` columns.
        """
        n_sources = len(places)
        n_parameters = 2 * n_sources
        eigenvalues, eigenvectors = np.linalg.eigh(warp_correlation(places, named))

        def scaled_correlation(sd: Array | float, min_eigenvalue: float) -> Array:
            root = sd * eigenvectors * np.sqrt(np.maximum(eigenvalues, min_eigenvalue))
            return root @ root.T

        jitter = JITTER * abs(places.centres)
        jitter = np.clip(jitter, MIN_JITTER * places.widths, MAX_JITTER * places.widths)
        covariance = np.zeros((n_parameters, n_parameters))
        covariance[DELAYS, DELAYS] = scaled_correlation(jitter[:, None], MIN_DELAY_EIGENVALUE)
        covariance[GAINS, GAINS] = scaled_correlation(GAIN_SD, MIN_GAIN_EIGENVALUE)

        # The halves of a split source come and go, whatever the other sources do.
        twin_gains = np.arange(n_parameters)[GAINS][is_split]
        covariance[twin_gains] = 0
        covariance[:, twin_gains] = 0
        covariance[twin_gains, twin_gains] = TWIN_GAIN_VARIANCE
        return cls(
            mean=np.tile([0.0, 1.0], n_sources),
            covariance=covariance,
            overdispersion=np.ones(n_sources),
            effects=np.zeros((n_columns, n_parameters)),
            relevance=np.ones((n_columns, 2)),
        )

    def of_trials(self, design: Array) -> "Prior":
        """Return each trial's prior, given its row of ``design`` (n_trials, n_columns) (Eq. 18).

        Unknown predictors are taken as standard normal, which widens that trial's covariance.
        """
        mean = self.mean + np.nan_to_num(design) @ self.effects
        covariance = self.covariance
        unknown = ~is_known(design)
        if unknown.any():
            covariance = covariance + unknown[:, None, None] * (self.effects.T @ self.effects)
        return replace(self, mean=mean, covariance=covariance)

    @property
    def delays(self) -> Array:
        """The mean delays, shape (..., n_sources). A typical trial has these, and gains of 1."""
        return self.mean[..., DELAYS]

    @property
    def variances(self) -> Array:
        """The diagonal of the covariance, shape (..., n_parameters)."""
        return diagonals(self.covariance)

    @property
    def jitter(self) -> Array:
        """The SDs of the delays, shape (n_sources,); the largest, if trials differ in them."""
        return np.sqrt(np.atleast_2d(self.variances)[:, DELAYS].max(axis=0))


@dataclass(frozen=True, kw_only=True)
class Sources:
    """The posterior of the sources' waveforms, each a sum of functions times maps (Eq. 4).

    The first ``n_sources`` functions are the sources' waveshapes: the paper's rank-one model. The
    others are atoms, which hold what the waveshapes leave and move with the nearest source.
    """

    fft: FFTGrid
    places: Atoms  # the Gaussian that each waveshape departs from
    basis: Array  # (n_freqs, n_sources, n_basis): that Gaussian, then the departures at their SD
    shapes: Array  # (n_sources, n_basis), each waveshape's weights on its basis; the first is 1
    shape_covariance: Array  # (n_sources, n_basis, n_sources, n_basis)
    atoms: Atoms
    owners: Array  # (n_functions,), the source that each function moves with
    maps: MapPosterior  # of each function, over the whitened channels

    @property
    def n_sources(self) -> int:
        """The number of sources, which is also that of the waveshapes."""
        return len(self.shapes)

    @property
    def functions(self) -> Array:
        """The functions' spectra, (n_freqs, n_functions, n_sources); 0 except under their owner."""
        waveshapes = (self.basis * self.shapes).sum(axis=2)
        atoms = self.fft.gaussians(self.atoms.centres, self.atoms.widths)
        is_owner = np.eye(self.n_sources)[self.owners]
        return np.hstack([waveshapes, atoms])[..., None] * is_owner

    @property
    def spectra(self) -> Array:
        """The sources' spectra *S* without any delay, shape (n_freqs, n_sources, n_whitened)."""
        return self.functions.mT @ self.maps.mean.T

    @property
    def spectral_covariance(self) -> Array:
        """The covariance of the waveshapes' spectra, shape (n_freqs, n_sources, n_sources)."""
        by_source = self.basis.conj().swapaxes(0, 1)  # (n_sources, n_freqs, n_basis)
        blocks = self.shape_covariance.swapaxes(1, 2)  # (n_sources, n_sources, n_basis, n_basis)
        half_product = (by_source[:, None] @ blocks).transpose(2, 0, 1, 3)
        return (half_product * self.basis[:, None]).sum(axis=3)

    def leverage(self, precision: Array) -> Array:
        """Return the expected inner products of the sources' errors (Eq. 9).

        ``precision`` (n_freqs, n_whitened) is the noise's. The result has shape (n_freqs,
        n_sources, n_sources). Times a trial's phases, it is what the trial's own noise has added
        to its match with the sources.
        """
        functions = self.functions
        map_covariance = np.tensordot(precision, self.maps.covariance, 1)
        from_maps = functions.conj().mT @ (map_covariance @ functions)

        waveshape_maps = self.maps.mean[:, : self.n_sources]
        map_products = waveshape_maps.T * precision[:, None] @ waveshape_maps
        return from_maps + self.spectral_covariance * map_products
