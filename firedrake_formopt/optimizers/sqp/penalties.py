"""Quadratic penalties on sparse linear conditions G x + offset ≤ 0 or = 0.

The moving-mesh stage states its geometric conditions and move limits in this form, and `subproblem` minimizes them
together with the model of the cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack


@dataclass(frozen=True)
class Penalty:
    """P(x) = ½ Σ w r², with the residuals r = G x + offset. A one-sided row counts only where r > 0."""

    matrix: csr_array
    offsets: np.ndarray
    weights: np.ndarray
    one_sided: np.ndarray

    @classmethod
    def of(cls, matrix: csr_array, offsets: np.ndarray, weights: np.ndarray, *, one_sided: bool) -> "Penalty":
        """Make a penalty, without the rows that have no weight or that no variable can change."""
        matrix = csr_array(matrix)
        used = (weights > 0) & (abs(matrix).sum(axis=1) > 0)
        return cls(matrix[used], offsets[used], weights[used], np.full(used.sum(), one_sided))

    @classmethod
    def stacked(cls, parts: Sequence["Penalty"]) -> "Penalty":
        """Return the sum of the penalties, with their rows in order."""
        return cls(
            csr_array(vstack([part.matrix for part in parts])),
            np.concatenate([part.offsets for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.one_sided for part in parts]),
        )

    def about(self, x: np.ndarray) -> "Penalty":
        """Return the same penalty as a function of the step from x."""
        return replace(self, offsets=self.matrix @ x + self.offsets)

    def rows(self, chosen: np.ndarray) -> "Penalty":
        return Penalty(self.matrix[chosen], self.offsets[chosen], self.weights[chosen], self.one_sided[chosen])

    def within(self, bounds: np.ndarray) -> "Penalty":
        """Return the penalty without the one-sided rows that hold for all |x| ≤ bounds."""
        return self.rows(~self.one_sided | (abs(self.matrix) @ bounds + self.offsets > 0))

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """Return r at x, with zero where a one-sided condition holds."""
        residuals = self.matrix @ x + self.offsets
        return np.where(self.one_sided, residuals.clip(0), residuals)

    def value(self, x: np.ndarray) -> float:
        return float(self.weights @ self.residuals(x) ** 2) / 2

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.matrix.T @ (self.weights * self.residuals(x))

    def hessian(self, weights: np.ndarray) -> csr_array:
        """Return Gᵀ diag(weights) G, for weights that the caller chooses."""
        rows = self.matrix[weights > 0]
        return csr_array(rows.T @ diags_array(weights[weights > 0]) @ rows)
