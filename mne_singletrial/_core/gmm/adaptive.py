"""Adaptive GMM-noise: a mixture over whole-trial waveforms, with the noise integrated."""

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..linear.prior import Posterior, Subspace
from ..linear.shift import MovingPeak
from ..noise.background import mix
from ..problem import Trials
from ..response.latency import normalise

N_AXES = 4  # kinds are looked for along the leading axes of the subspace
N_REFINEMENTS = 3  # of the kinds that are found, on all axes
SCALES = np.geomspace(1 / 64, 4, 9)  # of the variance within one kind, relative to that within all


@dataclass(frozen=True)
class Kinds:
    """Gaussians with one full covariance, seen in noise of unit variance."""

    shares: Array  # (n_channels, n_kinds); 0 for a kind that a channel does not use
    means: Array  # (n_channels, n_kinds, n_axes), after rotation
    rotation: Array  # (n_channels, n_axes, n_axes), makes the covariance diagonal
    variances: Array  # (n_channels, n_axes), of the signal within a kind

    def memberships(self, scores: Array) -> tuple[Array, Array]:
        """Posteriors (n_channels, n_kinds, n_trials), and each channel's log likelihood."""
        scores = scores @ self.rotation
        precision = 1 / (1 + self.variances[:, None])
        scaled = (precision * scores).swapaxes(1, 2)
        log_joint = self.means @ scaled - self.means**2 @ precision.swapaxes(1, 2) / 2
        log_shares = np.log(
            self.shares, out=np.full_like(self.shares, -np.inf), where=self.shares > 0
        )
        memberships, log_marginal = normalise(log_joint + log_shares[..., None], axis=1)
        misfit = (scaled * scores.swapaxes(1, 2)).sum(axis=(1, 2))
        log_det = scores.shape[1] * np.log1p(self.variances).sum(axis=1)
        return memberships, log_marginal.sum(axis=(1, 2)) - (misfit + log_det) / 2


def update_kinds(scores: Array, memberships: Array) -> Kinds:
    """Maximise the expected likelihood, with no variance below that of the noise."""
    counts = memberships.sum(axis=2)
    sums = memberships @ scores
    means = sums / np.maximum(counts, 1e-12)[..., None]
    within = (scores.swapaxes(1, 2) @ scores - means.swapaxes(1, 2) @ sums) / scores.shape[1]
    values, rotation = np.linalg.eigh(within)
    return Kinds(counts / scores.shape[1], means @ rotation, rotation, np.maximum(values - 1, 0))


def expectation_maximisation(
    scores: Array, memberships: Array, n_iter: int = 40
) -> tuple[Array, Array]:
    """Improve the memberships; also give each channel's final log likelihood."""
    for _ in range(n_iter):
        memberships, likelihood = update_kinds(scores, memberships).memberships(scores)
    return memberships, likelihood


def split_kinds(scores: Array, n_kinds: int, most: int) -> tuple[Array, Array]:
    """Fit ``n_kinds`` from equal slices along each of the two leading axes; keep the better."""
    n_channels, n_trials, n_axes = scores.shape
    # Orienting by skew makes the slices independent of the axes' arbitrary signs.
    leading = (scores * np.sign((scores**3).sum(axis=1, keepdims=True)))[..., :2]
    ranks = leading.transpose(2, 0, 1).argsort(axis=-1).argsort(axis=-1).reshape(-1, 1, n_trials)
    start = (ranks * n_kinds // n_trials == np.arange(n_kinds)[:, None]).astype(float)
    memberships, likelihood = expectation_maximisation(
        np.concatenate([scores, scores]), start, 40 if n_kinds > 1 else 1
    )
    best = likelihood.reshape(2, -1).argmax(axis=0) * n_channels + np.arange(n_channels)
    bic = likelihood[best] - n_kinds * (n_axes + 1) * np.log(n_trials) / 2
    return np.pad(memberships[best], ((0, 0), (0, most - n_kinds), (0, 0))), bic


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
        """Give the probability of each kind, shape (n_channels, n_kinds, n_trials)."""
        log_joint = log_density(scores[:, None] - self.means[:, :, None], self.variances, weights)
        return (
            normalise(log_joint + np.log(self.shares + 1e-300)[..., None], axis=1)[0]
            * (self.shares > 0)[..., None]
        )

    def posterior(self, trials: Trials) -> Posterior:
        """Shrink each trial toward its kinds, and match the moments of the result."""
        scores, weights = self.subspace.project(trials)
        plain, several = self.subspace.shrink(scores, weights), self.shares[:, 0] < 1
        own = Mixture(
            self.subspace, self.shares[several], self.means[several], self.variances[several]
        )
        scores, weights = scores[several], weights[several]
        memberships, means = own.memberships(scores, weights)[..., None], own.means[:, :, None]
        variances = own.variances[:, :, None] / (1 + weights[:, None] * own.variances[:, :, None])
        means = means + variances * weights[:, None] * (scores[:, None] - means)
        plain.scores[several] = mean = (memberships * means).sum(axis=1)
        plain.variances[several] = (memberships * (variances + (means - mean[:, None]) ** 2)).sum(
            axis=1
        )
        return plain


def log_density(errors: Array, variances: Array, weights: Array) -> Array:
    """Give that of ``errors`` (n_channels, n_kinds, n_trials, n_axes), up to a constant."""
    total = 1 + weights[:, None] * variances[:, :, None]
    return -(weights[:, None] * errors**2 / total + np.log(total)).sum(axis=-1) / 2


def describe_kinds(
    scores: Array, weights: Array, memberships: Array, prior: Array
) -> tuple[Array, Array]:
    """Give each kind's mean and variances on all axes, of overall variance ``prior``.

    Each kind scales the common variances: trials without a response, for one, hardly vary.
    """
    counts = memberships @ weights
    means = memberships @ (weights * scores) / (counts + 1 / prior[:, None])
    errors, share = scores[:, None] - means[:, :, None], memberships[..., None] * weights[:, None]
    within = ((share * errors**2).sum(axis=(1, 2)) - scores.shape[1]) / counts.sum(axis=1)
    # The variance within a kind is not known to be below its sampling error.
    within = np.minimum(np.maximum(within, np.sqrt(2 / scores.shape[1])), prior)[:, None]
    log_weight = np.array(
        [np.vecdot(memberships, log_density(errors, x * within, weights)) for x in SCALES]
    )
    return means, within * np.tensordot(SCALES, normalise(log_weight, axis=0)[0], 1)[..., None]


def fit_mixture(
    model: Subspace, trials: Trials, n_kinds: int | None = None, most: int = 5
) -> Mixture:
    """Fit ``n_kinds``, or add kinds to each channel for as long as its BIC improves."""
    all_scores, weights = model.project(trials)
    # A loud trial is brought to the usual spread, or it would make a kind of its own.
    leading = model.variances[:, :N_AXES]
    scores = all_scores[..., :N_AXES] * np.sqrt(
        (1 + leading[:, None]) / (1 / weights + leading[:, None])
    )
    n_channels, n_trials, _ = scores.shape
    most = n_kinds or min(most, n_trials // 5)
    memberships, bic = split_kinds(scores, n_kinds or 1, most)
    growing = np.arange(n_channels)
    for size in range((n_kinds or 1) + 1, most + 1):
        candidate, score = split_kinds(scores[growing], size, most)
        better = score > bic[growing]
        memberships[growing[better]], bic[growing[better]] = candidate[better], score[better]
        growing = growing[better | (size == 2)]  # three kinds in a row can hide from two
        if not len(growing):
            break
    memberships = np.take_along_axis(
        memberships, np.argsort(-memberships.sum(axis=2))[..., None], axis=1
    )
    memberships = memberships[:, memberships.any(axis=(0, 2))]
    # With one kind, a channel keeps the subspace's own prior.
    shares = memberships.mean(axis=2)
    shares /= shares.sum(axis=1, keepdims=True)
    means = np.zeros((*shares.shape, model.variances.shape[1]))
    variances, several = means + model.variances[:, None], shares[:, 0] < 1
    memberships, seen = memberships[several], (all_scores[several], weights[several])
    for _ in range(N_REFINEMENTS):
        means[several], variances[several] = describe_kinds(
            *seen, memberships, model.variances[several]
        )
        memberships = Mixture(
            model, shares[several], means[several], variances[several]
        ).memberships(*seen)
        shares[several] = memberships.mean(axis=2)
    return Mixture(model, shares, means, variances)


def split_moving(
    peak: MovingPeak, trials: Trials, n_kinds: int | None = None, most: int = 5
) -> MovingPeak:
    """Give a moving peak ``n_kinds``, or BIC's choice: early and late, or small and large."""
    likelihood = peak.likelihood(mix(peak.row, trials.data))
    posterior, (_, centre, jitter, gain, sd) = peak.posterior(likelihood), peak.kinds[:, 0]
    delays, gains = posterior.moments(peak.delays)[0], posterior.moments(posterior.gain)[0]

    def fit(size: int, by_delay: bool) -> tuple[float, MovingPeak]:
        centres = np.quantile(delays if by_delay else gains, (np.arange(size) + 0.5) / size)
        start = (
            (centres, jitter / size, gain, sd) if by_delay else (centre, jitter, centres, sd / size)
        )
        kinds = np.array(np.broadcast_arrays(1 / size, *start))
        model = replace(peak, kinds=kinds)
        for _ in range(20):
            model = model.update_kinds(posterior := model.posterior(likelihood))
        bic = posterior.log_evidence.sum() - kinds.size * np.log(len(delays)) / 2
        return bic, replace(model, kinds=model.kinds[:, np.argsort(-model.kinds[0])])

    sizes = [n_kinds] if n_kinds else range(1, min(most, len(delays) // 5) + 1)
    fits: list[tuple[float, MovingPeak]] = []
    for size in sizes:
        fits.append(max((fit(size, x) for x in (True, False)), key=lambda x: x[0]))
        if size > 2 and len(fits) > 1 and fits[-1][0] < fits[-2][0]:  # three can hide from two
            break
    return max(fits, key=lambda x: x[0])[1]
