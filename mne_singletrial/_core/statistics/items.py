"""What stimuli that subjects share add to the errors of a study's effects.

Subjects and items are crossed, so the covariance is that of two-way clustering (Cameron, Gelbach
and Miller, 2011), with a correction for small samples::

    V = V_subjects + correction * (V_items - V_cells)

A cell is one subject's trials of one item. The bracket is thus what the residuals of different
subjects have in common at the same item. But each subject's own fit takes up part of the items'
effects, and much of them if it has few items. So the correction, and the degrees of freedom, are
derived from how random effects of the items would pass into the bracket. In a balanced design,
``V`` is the denominator of the quasi-F ratio of the analysis of variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import Array
from .wald import EXACT, Sandwich, inverse_root, wishart_variance


@dataclass(frozen=True)
class Calibration:
    """How far the residuals show the items' share in some estimates."""

    correction: float
    dof: float  # NaN if they do not show it, and infinite if no two subjects share an item


@dataclass(frozen=True, kw_only=True)
class Items:
    """The items of a study, and the weight of each row in each estimate."""

    items: Array  # (n_rows,), the index of each row's item
    groups: list[Array]  # the rows of each subject
    bases: list[Array]  # (n_own_rows, rank) for each, orthonormal: what is fitted to it alone
    contrasts: Array  # (n_rows, n_estimates), what each predictor adds to the others
    sandwich: Sandwich  # the rows' weights, and their adjustment for each item's leverage

    @classmethod
    def of(
        cls, items: Array, weights: Array, design: Array, groups: list[Array], bases: list[Array]
    ) -> "Items":
        """Prepare for the estimates ``weights.T @ values``. ``design`` has its constant first."""
        items = np.unique(items, return_inverse=True)[1]
        basis, triangle = np.linalg.qr(design)
        return cls(
            items=items,
            groups=groups,
            bases=bases,
            contrasts=basis @ np.linalg.inv(triangle).T[:, 1:],
            sandwich=Sandwich.of(weights, basis, items),
        )

    def by_item(self, left: Array, right: Array, rows: Array | slice = slice(None)) -> Array:
        """Sum the outer products of ``rows`` over each item, to (n_items, n_left, n_right).

        ``left`` and ``right`` hold only those rows.
        """
        items = self.items[rows]
        positions = items, np.arange(len(items))
        shape = self.items.max() + 1, len(items)
        sums = [sparse.csr_array((column, positions), shape) @ right for column in left.T]
        return np.stack(sums, axis=1)

    def shared_covariance(self, residuals: Array, columns: Array, over_subjects: Array) -> Array:
        """Return ``V_items - V_cells`` for some estimates, without its negative part.

        ``residuals`` (n_rows,) are those of each subject's own fit. ``over_subjects`` is
        ``V_subjects``, of shape (n_columns, n_columns) like the result.
        """
        adjusted = self.sandwich.adjusted[:, columns]
        by_cell = np.array(  # (n_subjects, n_items, n_columns)
            [self.by_item(residuals[x, None], adjusted[x], x)[:, 0] for x in self.groups]
        )
        by_item = by_cell.sum(axis=0)
        over_items = by_item.T @ by_item
        shared = over_items - (by_cell.mT @ by_cell).sum(axis=0)
        # In these units, which part is negative does not depend on how the levels are coded.
        total = over_subjects + over_items
        standardize = inverse_root(total)
        values, vectors = np.linalg.eigh(standardize @ shared @ standardize)
        directions = total @ standardize @ vectors
        return directions * np.maximum(values, 0) @ directions.T

    def pattern(self, columns: Array) -> Array:
        """Return how an item's random effects enter its rows, of shape (n_rows, n_columns).

        They are those that disturb the estimates: an item's own level for a predictor between
        items, and its own slope for one within them. Every item's are equally large.
        """
        contrasts = self.contrasts[:, columns]
        contrasts = contrasts @ inverse_root(contrasts.T @ contrasts)
        squares = np.bincount(self.items, np.sum(contrasts**2, axis=1))
        sizes = np.sqrt(squares / np.bincount(self.items))
        sizes[sizes < EXACT * sizes.max()] = np.inf  # such an item has no part in the estimates
        return contrasts / sizes[self.items, None]

    def calibrate(self, columns: Array) -> Calibration:
        """Follow random effects of unit variance into the estimates and into the items' scores.

        The score of item ``i`` takes up the effects of item ``j`` by the matrix::

            M_ij = [i = j] D_i - L_i R_j'

        ``D_i`` is what it would take up directly, and ``L_i R_j'`` what the subjects' fits remove.
        """
        weights = self.sandwich.weights[:, columns]
        standardize = inverse_root(weights.T @ weights)
        weights = weights @ standardize
        adjusted = self.sandwich.adjusted[:, columns] @ standardize
        pattern = self.pattern(columns)

        lefts, rights = [], []
        true_in_cells = seen_in_cells = 0.0
        for rows, basis in zip(self.groups, self.bases, strict=True):
            lefts.append(self.by_item(adjusted[rows], basis, rows))
            rights.append(self.by_item(pattern[rows], basis, rows))
            direct = self.by_item(adjusted[rows], pattern[rows], rows)
            seen_in_cells += np.trace(Scores.of(direct, lefts[-1], rights[-1]).expected)
            true_in_cells += np.sum(self.by_item(weights[rows], pattern[rows], rows) ** 2)
        direct = self.by_item(adjusted, pattern)
        scores = Scores.of(direct, np.concatenate(lefts, axis=2), np.concatenate(rights, axis=2))
        true = np.sum(self.by_item(weights, pattern) ** 2)
        true_shared = true - true_in_cells
        seen_shared = np.trace(scores.expected) - seen_in_cells

        if true_shared < EXACT * true:
            return Calibration(correction=0.0, dof=np.inf)
        if seen_shared < EXACT * true or not self.sandwich.can_judge(columns):
            return Calibration(correction=0.0, dof=np.nan)
        return Calibration(correction=true_shared / seen_shared, dof=scores.dof())


@dataclass(frozen=True, kw_only=True)
class Scores:
    """The covariances of the items' scores: ``P_ij = (M M')_ij = [i = j] O_i + U_i V_j'``."""

    own: Array  # (n_items, n_columns, n_columns), O
    left: Array  # (n_items, n_columns, rank), U
    right: Array  # (n_items, n_columns, rank), V

    @classmethod
    def of(cls, direct: Array, left: Array, right: Array) -> "Scores":
        """Multiply out ``M M'``, from the ``D``, ``L`` and ``R`` of `Items.calibrate`."""
        crossed = direct @ right
        gram = np.tensordot(right, right, ((0, 1), (0, 1)))
        return cls(
            own=direct @ direct.mT,
            left=np.concatenate([left @ gram - crossed, -left], axis=2),
            right=np.concatenate([left, crossed], axis=2),
        )

    @property
    def expected(self) -> Array:
        """The mean of the scores' summed outer products, of shape (n_columns, n_columns)."""
        return np.sum(self.own + self.left @ self.right.mT, axis=0)

    def dof(self) -> float:
        """Return the degrees of freedom of that sum, by the formula of `Sandwich.dof`."""
        standardize = inverse_root(self.expected)
        right = standardize @ self.right
        total = 0.0
        for item, (own, left) in enumerate(zip(self.own, self.left, strict=True)):
            covariances = np.tensordot(right, standardize @ left, (2, 1))  # P_ji for every j
            covariances[item] += standardize @ own @ standardize
            total += wishart_variance(covariances)
        size = len(standardize)
        return size * (size + 1) / total
