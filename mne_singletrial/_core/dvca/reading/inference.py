"""What adaptive dVCA knows of some trials, and what a component makes of it."""

from dataclasses import dataclass

from ... import Array
from ...problem import Linear, Peak, Trials
from ...subspace.adaptive import Posterior
from ..beliefs import Beliefs, Prior, Scores
from ..mixtures import Mixtures


@dataclass(frozen=True)
class Inference:
    """The posterior of some trials, with the parts of the model that it takes to read it."""

    trials: Trials
    seen: Array  # (n_trials,), each one's index among the fitted trials, or -1
    data: Array  # from `Mixtures.weigh`
    scores: Scores
    beliefs: Beliefs
    means: Array  # (n_trials, 2 * n_sources), of delays and gains
    covariances: Array  # (n_trials, 2 * n_sources, 2 * n_sources)
    rest: Posterior  # of the remainder, and the trials' own shapes
    signal: Array  # (n_mixtures, n_trials, n_times), the sources and the rest
    prior: Prior
    mixtures: Mixtures
    sources: Array  # (n_freqs, n_sources, n_mixtures)
    cores: Array  # like sources, of the named ones alone
    baseline: Array  # (n_times,)

    def along(self, gradient: Array) -> Linear:
        """Give the posterior of a weighted sum of the delays and gains."""
        return Linear(
            (self.means - self.prior.mean) @ gradient,
            gradient @ self.covariances @ gradient,
            float(gradient @ self.prior.covariance @ gradient),
        )


@dataclass(frozen=True)
class Reading:
    """One target in each trial."""

    peak: Peak
    point: tuple[Array, Array]  # the latencies and amplitudes to report
    course: Array  # (n_trials, n_times), relative to the typical peak
    added: Array | None  # what the signal lacks of those amplitudes, if anything
