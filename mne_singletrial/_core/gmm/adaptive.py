"""Adaptive GMM-noise: a mixture over whole-trial waveforms, with the noise integrated."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..problem import Trials
from ..subspace.adaptive import Posterior, Subspace

N_AXES = 4  # kinds differ along the leading axes of the subspace


def normalise(log_joint: Array, axis: int) -> tuple[Array, Array]:
    """Turn log joint densities into posteriors along ``axis``, and log marginals."""
    top = log_joint.max(axis=axis, keepdims=True)
    joint = np.exp(np.maximum(log_joint - top, -200))
    total = joint.sum(axis=axis, keepdims=True)
    return joint / total, top + np.log(total)


@dataclass(frozen=True)
class Kinds:
    """Gaussians with one full covariance, seen in noise of unit variance."""

    shares: Array  # (n_channels, n_kinds); 0 for a kind that a channel does not use
    means: Array  # (n_channels, n_kinds, n_axes), after rotation
    rotation: Array  # (n_channels, n_axes, n_axes), makes the covariance diagonal
    variances: Array  # (n_channels, n_axes), of the signal within a kind

    def memberships(self, scores: Array, weights: Array) -> tuple[Array, Array]:
        """Posteriors (n_channels, n_kinds, n_trials), and each channel's log likelihood."""
        scores = scores @ self.rotation
        precision = weights / (1 + weights * self.variances[:, None])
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
        memberships, likelihood = update_kinds(scores, memberships).memberships(
            scores, np.ones((1, 1, 1))
        )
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
    """Kinds of response on the leading axes of a subspace."""

    subspace: Subspace
    kinds: Kinds

    def memberships(self, trials: Trials) -> Array:
        """Give the probability of each kind, shape (n_channels, n_kinds, n_trials)."""
        scores, weights = self.subspace.project(trials)
        return self.kinds.memberships(scores[..., :N_AXES], weights)[0]

    def posterior(self, trials: Trials) -> Posterior:
        """Shrink each trial toward its kinds, and match the moments of the result."""
        model, kinds = self.subspace, self.kinds
        scores, weights = model.project(trials)
        memberships = kinds.memberships(scores[..., :N_AXES], weights)[0].swapaxes(1, 2)
        leading = kinds.rotation.swapaxes(1, 2) @ model.axes[:, :N_AXES]
        prior = np.c_[kinds.variances, model.variances[:, N_AXES:]][:, None]
        variances = prior / (1 + weights * prior)
        scores[..., :N_AXES] = scores[..., :N_AXES] @ kinds.rotation
        scores *= variances * weights
        pull = (variances / prior)[..., :N_AXES]
        scores[..., :N_AXES] += pull * (memberships @ kinds.means)
        # Doubt between two kinds is variance along the difference of their estimates.
        a, b = np.triu_indices(memberships.shape[-1], 1)
        differences = (kinds.means[:, a] - kinds.means[:, b]) / (1 + kinds.variances[:, None])
        doubt = memberships[..., a] * memberships[..., b]
        return Posterior(
            model.mean,
            model.mean_error,
            np.concatenate([leading, model.axes[:, N_AXES:], differences @ leading], axis=1),
            np.concatenate([scores, np.zeros_like(doubt)], axis=2),
            np.concatenate([variances, doubt], axis=2),
        )


def fit_mixture(
    model: Subspace, trials: Trials, n_kinds: int | None = None, most: int = 5
) -> Mixture:
    """Fit ``n_kinds``, or add kinds to each channel for as long as its BIC improves."""
    scores = np.ascontiguousarray(model.project(trials)[0][..., :N_AXES])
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
    by_share = np.argsort(-memberships.sum(axis=2))[..., None]
    kinds = update_kinds(scores, np.take_along_axis(memberships, by_share, axis=1))
    # One kind is the subspace model, whose variances are better regularised. With more,
    # the variance within a kind is not known to be below its sampling error.
    single = kinds.shares[:, 1:].sum(axis=1, keepdims=True) == 0
    leading = model.variances[:, :N_AXES]
    floor = np.minimum(np.sqrt(2 / n_trials), (leading[:, None] @ kinds.rotation**2)[:, 0])
    return Mixture(
        model,
        Kinds(
            kinds.shares,
            np.where(single[..., None], 0, kinds.means),
            np.where(single[..., None], np.eye(N_AXES), kinds.rotation),
            np.where(single, leading, np.maximum(kinds.variances, floor)),
        ),
    )
