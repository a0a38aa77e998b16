"""What adaptive dVCA knows of some trials, before any peak is read from it."""

from dataclasses import dataclass

from .. import Array
from ..problem import Trials
from .beliefs import Beliefs, Prior, Scores


@dataclass(frozen=True)
class Inference:
    """The posterior of some trials' delays and gains."""

    trials: Trials
    seen: Array  # (n_trials,), each one's index among the fitted trials, or -1
    data: Array  # from `Mixtures.weigh`
    scores: Scores
    prior: Prior
    beliefs: Beliefs
    means: Array  # (n_trials, 2 * n_sources)
    covariances: Array  # (n_trials, 2 * n_sources, 2 * n_sources)
