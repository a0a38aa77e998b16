"""Adaptive GMM-noise: a mixture over whole-trial waveforms, with the noise integrated out.

Each channel has its own kinds of trial. They are Gaussians on the axes of its subspace, along which
the noise is independent and of unit variance. A trial's ``scores`` are its coordinates there, and
its ``weights`` are its relative noise precision.
"""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..linear.prior import Posterior, Subspace
from ..problem import Trials
from ..statistics.mixtures import normalise

N_AXES = 4  # kinds are looked for along the leading axes of the subspace
MAX_KINDS = 5  # that BIC may choose
TRIALS_PER_KIND = 5  # the fewest that BIC may choose, on average
N_SEARCH_STEPS = 40  # of EM, on the leading axes
N_REFINEMENTS = 3  # of the kinds that are found, on all axes
SCALES = np.geomspace(1 / 64, 4, 9)  # of the variance within one kind, relative to that within all


@dataclass(frozen=True, kw_only=True)
class TiedMixture:
    """Gaussians with one full covariance, seen in noise of unit variance. It finds the kinds."""

    shares: Array  # (n_channels, n_kinds); 0 for a kind that a channel does not use
    means: Array  # (n_channels, n_kinds, n_axes), after rotation
    rotation: Array  # (n_channels, n_axes, n_axes), makes the covariance diagonal
    variances: Array  # (n_channels, n_axes), of the signal within a kind

    @classmethod
    def m_step(cls, scores: Array, memberships: Array) -> "TiedMixture":
        """Maximise the expected likelihood, with no variance below that of the noise."""
        n_trials = scores.shape[1]
        counts = memberships.sum(axis=2)
        sums = memberships @ scores
        means = sums / np.maximum(counts, 1e-12)[..., None]
        within = (scores.mT @ scores - means.mT @ sums) / n_trials
        total_variances, rotation = np.linalg.eigh(within)
        return cls(
            shares=counts / n_trials,
            means=means @ rotation,
            rotation=rotation,
            variances=np.maximum(total_variances - 1, 0),
        )

    def e_step(self, scores: Array) -> tuple[Array, Array]:
        """Return memberships (n_channels, n_kinds, n_trials), and each channel's log likelihood."""
        scores = scores @ self.rotation
        precision = 1 / (1 + self.variances[:, None])
        scaled = (precision * scores).mT
        log_shares = np.full_like(self.shares, -np.inf)
        np.log(self.shares, out=log_shares, where=self.shares > 0)
        log_joint = self.means @ scaled - self.means**2 @ precision.mT / 2
        memberships, log_marginal = normalise(log_joint + log_shares[..., None], axis=1)
        # The terms that all kinds share.
        squares = (scaled * scores.mT).sum(axis=(1, 2))
        log_determinant = scores.shape[1] * np.log1p(self.variances).sum(axis=1)
        return memberships, log_marginal.sum(axis=(1, 2)) - (squares + log_determinant) / 2


def find_kinds(scores: Array, n_kinds: int) -> tuple[Array, Array]:
    """Fit ``n_kinds`` by EM from equal slices along each of the two leading axes; keep the better.

    Returns the memberships (n_channels, n_kinds, n_trials), and each channel's log likelihood less
    the penalty of BIC.
    """
    n_channels, n_trials, n_axes = scores.shape
    # Orienting by skew makes the slices independent of the axes' arbitrary signs.
    leading = scores[..., [0, min(1, n_axes - 1)]]
    leading = leading * np.sign((leading**3).sum(axis=1, keepdims=True))
    ranks = leading.transpose(2, 0, 1).argsort(axis=-1).argsort(axis=-1)
    slices = ranks.reshape(-1, 1, n_trials) * n_kinds // n_trials
    memberships = (slices == np.arange(n_kinds)[:, None]).astype(float)

    # The two starts run side by side, as if they were further channels.
    twice = np.concatenate([scores, scores])
    for _ in range(N_SEARCH_STEPS if n_kinds > 1 else 1):
        memberships, log_likelihood = TiedMixture.m_step(twice, memberships).e_step(twice)
    better_start = log_likelihood.reshape(2, -1).argmax(axis=0)
    best = better_start * n_channels + np.arange(n_channels)
    penalty = n_kinds * (n_axes + 1) * np.log(n_trials) / 2
    return memberships[best], log_likelihood[best] - penalty


def choose_kinds(scores: Array) -> Array:
    """Add kinds to each channel for as long as its BIC improves, and return their memberships."""
    n_channels, n_trials, _ = scores.shape
    max_kinds = min(MAX_KINDS, n_trials // TRIALS_PER_KIND)
    memberships = np.zeros((n_channels, max(max_kinds, 1), n_trials))
    memberships[:, :1], best_bic = find_kinds(scores, 1)
    growing = np.arange(n_channels)
    for n_kinds in range(2, max_kinds + 1):
        candidates, bic = find_kinds(scores[growing], n_kinds)
        is_better = bic > best_bic[growing]
        improved = growing[is_better]
        memberships[improved, :n_kinds] = candidates[is_better]
        best_bic[improved] = bic[is_better]
        if n_kinds > 2:  # three kinds in a row can hide from two, so three are always tried
            growing = improved
        if not len(growing):
            break
    return memberships


@dataclass(frozen=True)
class Mixture:
    """Kinds of response, each a Gaussian that is diagonal on the axes of a subspace."""

    subspace: Subspace
    shares: Array  # (n_channels, n_kinds); 0 for a kind that a channel does not use
    means: Array  # (n_channels, n_kinds, n_axes)
    variances: Array  # like means

    @property
    def waveforms(self) -> Array:
        """The kinds' means, shape (n_channels, n_kinds, n_times)."""
        return self.subspace.mean[:, None] + self.means @ self.subspace.axes

    @property
    def mean(self) -> Array:
        """The mean response over all kinds, shape (n_channels, n_times)."""
        return (self.shares[:, None] @ self.waveforms)[:, 0]

    def memberships(self, scores: Array, weights: Array) -> Array:
        """Return the probability of each kind, shape (n_channels, n_kinds, n_trials)."""
        return kind_probabilities(scores, weights, self.shares, self.means, self.variances)

    def posterior(self, trials: Trials) -> Posterior:
        """Shrink each trial toward each kind, and match the moments of the resulting mixture."""
        scores, weights = self.subspace.project(trials)
        posterior = self.subspace.shrink(scores, weights)  # it stands for channels with one kind
        mixed = self.shares[:, 0] < 1
        scores, weights = scores[mixed], weights[mixed]
        means, variances = self.means[mixed], self.variances[mixed]
        memberships = kind_probabilities(scores, weights, self.shares[mixed], means, variances)

        # From here on, arrays broadcast to (n_channels, n_kinds, n_trials, n_axes).
        memberships = memberships[..., None]
        scores, weights = scores[:, None], weights[:, None]
        means, variances = means[:, :, None], variances[:, :, None]
        kind_variances = variances / (1 + weights * variances)
        kind_means = means + kind_variances * weights * (scores - means)
        mean = (memberships * kind_means).sum(axis=1)
        between = (kind_means - mean[:, None]) ** 2
        posterior.scores[mixed] = mean
        posterior.variances[mixed] = (memberships * (kind_variances + between)).sum(axis=1)
        return posterior


def log_density(errors: Array, variances: Array, weights: Array) -> Array:
    """Return the log density (n_channels, n_kinds, n_trials) under each kind, up to a constant.

    ``errors`` (n_channels, n_kinds, n_trials, n_axes) are the scores less each kind's mean.
    """
    total = 1 + weights[:, None] * variances[:, :, None]
    return -(weights[:, None] * errors**2 / total + np.log(total)).sum(axis=-1) / 2


def kind_probabilities(
    scores: Array, weights: Array, shares: Array, means: Array, variances: Array
) -> Array:
    """Return the memberships (n_channels, n_kinds, n_trials) under the fields of a `Mixture`."""
    log_likelihood = log_density(scores[:, None] - means[:, :, None], variances, weights)
    memberships, _ = normalise(log_likelihood + np.log(shares + 1e-300)[..., None], axis=1)
    return np.where(shares[..., None] > 0, memberships, 0.0)


def describe_kinds(
    scores: Array, weights: Array, memberships: Array, overall_variances: Array
) -> tuple[Array, Array]:
    """Return each kind's means and variances on all axes, both (n_channels, n_kinds, n_axes).

    ``overall_variances`` (n_channels, n_axes) are the signal's over all trials. They are the prior
    variances of the means, and bound the variances that are pooled over kinds.
    """
    n_trials = scores.shape[1]
    counts = memberships @ weights
    means = memberships @ (weights * scores) / (counts + 1 / overall_variances[:, None])
    errors = scores[:, None] - means[:, :, None]
    squares = (memberships[..., None] * weights[:, None] * errors**2).sum(axis=(1, 2))
    pooled = (squares - n_trials) / counts.sum(axis=1)  # the noise adds 1 in each trial
    # The variance within a kind is not known to be below its sampling error.
    pooled = np.maximum(pooled, np.sqrt(2 / n_trials))
    pooled = np.minimum(pooled, overall_variances)[:, None]

    # Each kind scales the pooled variances: trials without a response, for one, hardly vary.
    log_likelihoods = [
        np.vecdot(memberships, log_density(errors, scale * pooled, weights)) for scale in SCALES
    ]
    scale_posterior, _ = normalise(np.array(log_likelihoods), axis=0)
    scales = np.tensordot(SCALES, scale_posterior, 1)
    return means, pooled * scales[..., None]


def fit_mixture(model: Subspace, trials: Trials, n_kinds: int | None = None) -> Mixture:
    """Fit ``n_kinds`` to each channel of ``model``, or as many as BIC chooses; commonest first."""
    scores, weights = model.project(trials)
    # A loud trial is brought to the usual spread, or it would make a kind of its own.
    signal = model.variances[:, None, :N_AXES]
    leading = scores[..., :N_AXES] * np.sqrt((1 + signal) / (1 / weights + signal))
    memberships = find_kinds(leading, n_kinds)[0] if n_kinds else choose_kinds(leading)
    commonest_first = np.argsort(-memberships.sum(axis=2))
    memberships = np.take_along_axis(memberships, commonest_first[..., None], axis=1)
    memberships = memberships[:, memberships.any(axis=(0, 2))]

    # With one kind, a channel keeps the subspace's own prior.
    shares = memberships.mean(axis=2)
    shares /= shares.sum(axis=1, keepdims=True)
    means = np.zeros((*shares.shape, model.variances.shape[1]))
    variances = means + model.variances[:, None]
    mixed = shares[:, 0] < 1
    scores, weights, memberships = scores[mixed], weights[mixed], memberships[mixed]
    for _ in range(N_REFINEMENTS):
        kinds = describe_kinds(scores, weights, memberships, model.variances[mixed])
        means[mixed], variances[mixed] = kinds
        memberships = kind_probabilities(scores, weights, shares[mixed], *kinds)
        shares[mixed] = memberships.mean(axis=2)
    return Mixture(model, shares, means, variances)
