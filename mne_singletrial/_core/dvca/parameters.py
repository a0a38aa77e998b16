"""What a finished fit keeps, and the posterior of trials under it."""

from dataclasses import dataclass

from .. import Array
from ..fourier import FFTGrid
from ..linear.prior import Posterior
from ..problem import Target, Trials
from .model import Prior
from .modulation import Modulation, TrialSources
from .residual import Residual


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """What a fit has learned, as far as new trials need it."""

    fft: FFTGrid
    spectra: Array  # (n_freqs, n_sources, n_whitened), of the common sources, with their details
    lock_indices: Array  # (n_sources,), the event that each source follows
    prior: Prior
    information: Array  # (n_parameters, n_parameters), see `Scores.information`
    residual: Residual
    baseline: Array  # (n_times,), the weights that give a trace's baseline level
    modulation: Modulation | None

    @property
    def typical_phases(self) -> Array:
        """The phases of a trial with the mean delays and gains of 1, (n_freqs, n_sources)."""
        return self.fft.phases(self.prior.delays)

    def channel_weights(self, target: Target) -> Array:
        """Return the weights (n_whitened,) that give a target's channel from the whitened ones."""
        return target.channel_weights @ self.residual.noise.unwhitener

    def trial_sources(self, design: Array, whitened: Array) -> TrialSources:
        """Return the sources of each trial. ``whitened`` is as in `Modulation.loadings`."""
        noise = self.residual.noise.temporal
        return TrialSources.of(self.spectra, self.modulation, design, whitened, noise)

    def rebased(self, spectra: Array, baseline: Array) -> Array:
        """Return ``spectra`` (n_freqs, n_sources, n) less their baseline in a typical trial."""
        levels = self.fft.inverse(spectra * self.typical_phases[..., None]) @ baseline
        spectra = spectra.copy()
        spectra[0] -= self.fft.size * levels
        return spectra


@dataclass(frozen=True, kw_only=True)
class TrialPosterior:
    """The posterior of some trials."""

    trials: Trials
    prior: Prior  # each trial's own
    sources: TrialSources
    phases: Array  # (n_freqs, n_sources, n_trials), see `Sites`
    means: Array  # (n_trials, n_parameters), of delays and gains
    covariances: Array  # (n_trials, n_parameters, n_parameters), of Eq. 11
    remainder: Posterior  # without the design's part
    predicted: Array  # that part; see `Residual.predicted`
    signal: Array  # (n_whitened, n_trials, n_times), the sources and the whole remainder

    @property
    def weights(self) -> Array:
        """Each trial's relative precision, shape (n_trials,) (Eq. 6)."""
        return self.remainder.weights[0, :, 0]
