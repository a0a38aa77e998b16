"""Cluster-robust errors and Wald tests that hold their level with few clusters.

Estimates are weighted sums ``W' y`` of rows that fall into independent clusters. Their covariance
is estimated by CR2, the "bias-reduced linearization" of Bell and McCaffrey (2002)::

    V = sum_i  W_i' A_i e_i  e_i' A_i W_i        A_i = (I - H_ii)^(-1/2)

Here ``e_i`` are the residuals of cluster ``i``, and ``H_ii`` is its block of the hat matrix. A fit
draws itself toward each cluster, and ``A_i`` gives the residuals back their full size. So ``V`` is
unbiased if the rows are independent and equally noisy, and consistent if they are not.

Tests take ``V`` for a Wishart matrix, with the degrees of freedom that give it the right total
variance. That is the HTZ test of Pustejovsky and Tipton (2018), and for one estimate it is the
t-test with Satterthwaite's degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .. import Array

EXACT = 1e-8  # a relative residual below this is rounding error
SINGULAR = 1e-14  # and so is an eigenvalue below this share of the largest
# An estimate has no error if single clusters, which leave no residual to judge them by, make up
# more than this share of its variance. A smaller share changes the error by at most 0.5%.
UNJUDGED = 0.01


def inverse_root(matrices: Array) -> Array:
    """Return the inverse square roots of symmetric matrices, (..., n, n), or 0 where singular."""
    values, vectors = np.linalg.eigh(matrices)
    regular = values > SINGULAR * values[..., -1:]
    roots = np.sqrt(np.where(regular, values, np.inf))
    return vectors / roots[..., None, :] @ vectors.mT


def wishart_variance(covariances: Array) -> float:
    """Return the sum of ``tr(P P) + tr(P)²`` over matrices ``P``, of shape (n, size, size)."""
    return float(np.sum(covariances * covariances.mT) + np.sum(np.linalg.trace(covariances) ** 2))


@dataclass(frozen=True, kw_only=True)
class JointTest:
    """An F test that several effects are all zero. It is NaN if too few clusters carry them."""

    statistic: float
    df_num: int
    df_den: float
    p: float

    @classmethod
    def of(cls, estimates: Array, covariance: Array, dof: float) -> "JointTest":
        """Test estimates (n,) by Hotelling's T², given a covariance (n, n) with ``dof`` degrees."""
        df_num = len(estimates)
        df_den = dof - df_num + 1
        variances = np.diag(covariance)
        if not (df_den > EXACT and (variances > 0).all()):
            return cls(statistic=np.nan, df_num=df_num, df_den=np.nan, p=np.nan)
        se = np.sqrt(variances)
        correlation = covariance / np.outer(se, se)
        t_squared = np.sum((inverse_root(correlation) @ (estimates / se)) ** 2)
        statistic = float(t_squared * df_den / (dof * df_num))
        p = float(stats.f.sf(statistic, df_num, df_den))
        return cls(statistic=statistic, df_num=df_num, df_den=float(df_den), p=p)


@dataclass(frozen=True, kw_only=True)
class Sandwich:
    """What CR2 needs of a design, whatever the outcome is."""

    batches: list[Array]  # the rows of the clusters of each size, (n_clusters, size)
    basis: Array  # (n_rows, rank), orthonormal, so that the hat matrix is basis @ basis.T
    weights: Array  # (n_rows, n_estimates), W
    adjusted: Array  # (n_rows, n_estimates), A W
    unjudged: Array  # (n_rows, n_estimates), the part of W where residuals are always zero

    @classmethod
    def of(cls, weights: Array, basis: Array, clusters: Array) -> "Sandwich":
        """Adjust ``weights`` for each cluster's leverage. ``clusters`` labels the rows."""
        order = np.argsort(clusters, kind="stable")
        _, starts, sizes = np.unique(clusters[order], return_index=True, return_counts=True)
        batches = [order[starts[sizes == n, None] + np.arange(n)] for n in np.unique(sizes)]
        adjusted = np.empty_like(weights)
        unjudged = np.empty_like(weights)
        for rows in batches:
            # H_ii has these eigenvectors and leverages, and A_i changes nothing outside them.
            directions, singular_values, _ = np.linalg.svd(basis[rows], full_matrices=False)
            residual_shares = 1 - singular_values[..., None] ** 2
            is_fitted = residual_shares < EXACT
            inflation = 1 / np.sqrt(np.where(is_fitted, np.inf, residual_shares))
            coordinates = directions.mT @ weights[rows]
            adjusted[rows] = weights[rows] + directions @ ((inflation - 1) * coordinates)
            unjudged[rows] = directions @ (is_fitted * coordinates)
        return cls(
            batches=batches, basis=basis, weights=weights, adjusted=adjusted, unjudged=unjudged
        )

    def by_cluster(self, left: Array, right: Array) -> Array:
        """Return ``left_i' right_i`` for each cluster, of shape (n_clusters, n_left, n_right)."""
        return np.concatenate([left[rows].mT @ right[rows] for rows in self.batches])

    def covariance(self, residuals: Array) -> Array:
        """Return ``V``, of shape (n_estimates, n_estimates), from residuals (n_rows,)."""
        scores = self.by_cluster(self.adjusted, residuals[:, None])[..., 0]
        return scores.T @ scores

    def can_judge(self, columns: Array) -> bool:
        """Tell whether the residuals show the errors of some estimates."""
        weights = self.weights[:, columns]
        unjudged = self.unjudged[:, columns] @ inverse_root(weights.T @ weights)
        return bool(np.sum(unjudged**2) <= UNJUDGED)

    def inflation(self, columns: Array) -> float:
        """Return by how much the adjustment raises some estimates' variance, on average."""
        weights = self.weights[:, columns]
        adjusted = self.adjusted[:, columns] @ inverse_root(weights.T @ weights)
        return float(np.sum(adjusted**2) / adjusted.shape[1])

    def dof(self, columns: Array) -> float:
        """Return the degrees of freedom of some estimates' covariance; NaN if it cannot be judged.

        Let ``P_ij = W_i' A_i (I - H)_ij A_j W_j`` be the covariance of the scores of two clusters,
        in units in which ``V`` has the identity as its mean. For ``q`` estimates::

            dof = q (q + 1) / sum_ij [tr(P_ij P_ij) + tr(P_ij)²]

        ``P_ij`` is ``[i = j] O_i - K_i K_j'``, so the double sum needs only single ones.
        """
        if not self.can_judge(columns):
            return np.nan
        weights = self.weights[:, columns]
        adjusted = self.adjusted[:, columns] @ inverse_root(weights.T @ weights)
        own = self.by_cluster(adjusted, adjusted)  # O_i
        loadings = self.by_cluster(adjusted, self.basis)  # K_i
        fitted = loadings @ loadings.mT
        # Sum over all pairs as if P_ij were -K_i K_j', then put the true P_ii in its place.
        total = wishart_variance(own - fitted) - wishart_variance(fitted)
        for row in loadings.swapaxes(0, 1):
            moments = np.tensordot(row, loadings, (0, 0))  # (rank, q, rank)
            total += np.sum(moments * moments.swapaxes(0, 2)) + np.sum(moments**2)
        size = adjusted.shape[1]
        return float(size * (size + 1) / total)
