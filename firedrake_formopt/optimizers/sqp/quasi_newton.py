"""The limited-memory BFGS approximation of a Hessian, with Powell's damping.

The moving-mesh stage uses it in its local model, in `sparse.py`. The matrix itself is needed, and not only products
with its inverse, since `subproblem.py` adds sparse penalty terms to it.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

MEMORY = 20  # pairs
LEAST_SCALE = 3.0  # the lower bound on γ; a flatter model gives steps that run into ever new bounds
DAMPING = 0.2  # Powell's: a pair keeps at least this share of the curvature that the approximation had


@dataclass
class Secants:
    """The last steps s and the changes y of the gradient along them, and the factor γ of the initial Hessian."""

    scale: float
    steps: list[np.ndarray] = field(default_factory=list)
    changes: list[np.ndarray] = field(default_factory=list)


class Hessian:
    """B = γ A + Σ_k (y_k y_kᵀ / y_k·s_k − B_k s_k (B_k s_k)ᵀ / s_k·B_k s_k), for the matrix A of an inner product.

    It is kept as `sparse` + `columns` diag(`signs`) `columns`ᵀ, so that a sparse term can be added before a solve.
    """

    def __init__(self, metric: csr_array, secants: Secants) -> None:
        self._metric = metric
        self._secants = secants
        self.sparse = metric
        self.columns = np.empty((metric.shape[0], 0))
        self.signs = np.empty(0)
        self._unroll()

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.sparse @ x + self.columns @ (self.signs * (self.columns.T @ x))

    def _unroll(self) -> None:
        """Rebuild the low-rank columns, by applying the stored updates to γ A from the oldest on."""
        self.sparse = self._secants.scale * self._metric
        self.columns = self.columns[:, :0]
        self.signs = np.empty(0)
        for step, change in zip(self._secants.steps, self._secants.changes, strict=True):
            product = self @ step
            pair = change / np.sqrt(change @ step), product / np.sqrt(product @ step)
            self.columns = np.column_stack([self.columns, *pair])
            self.signs = np.append(self.signs, (1.0, -1.0))

    def update(self, step: np.ndarray, change: np.ndarray) -> None:
        """Add a step s and the change y of the gradient along it, damped so that B stays positive definite.

        γ moves halfway, on a logarithmic scale, to the curvature y·s / s·As that the pair shows.
        """
        product = self @ step
        expected = step @ product
        if not expected > 0:
            return
        if step @ change < DAMPING * expected:
            share = (1 - DAMPING) * expected / (expected - step @ change)
            change = share * change + (1 - share) * product
        secants = self._secants
        curvature = (step @ change) / (step @ (self._metric @ step))
        secants.scale = max(float(np.sqrt(secants.scale * curvature)), LEAST_SCALE)
        secants.steps = [*secants.steps, step][-MEMORY:]
        secants.changes = [*secants.changes, change][-MEMORY:]
        self._unroll()
