"""A separable quadratic program with a few dense rows, solved through its dual."""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from scipy.optimize import brentq, lsq_linear

from .descent import NEGLIGIBLE
from .subproblem import MOST_ITERATIONS

LARGEST_MULTIPLIER = 100.0  # which a constraint gets if the step cannot meet it; f and c have the scale 1


@dataclass(frozen=True)
class SeparableProblem:
    """That of `separable`. `gradients` has the row g, the rows a_k and then any rows z_j.

    The z_j may instead be given as `secants` times a scale, which saves a copy of them until `effective` is called.

    Each z_j gets a multiplier as the constraints do, which comes out as ⟨z_j, s⟩. Each rank has some of the columns.
    """

    gradients: np.ndarray
    weights: np.ndarray
    momentum: np.ndarray
    mobility: np.ndarray
    bounds: np.ndarray
    is_inequality: np.ndarray
    comm: MPI.Comm
    secants: tuple[np.ndarray, ...] = ()
    secant_scale: float = 1.0

    def effective(self) -> "SeparableProblem":
        """Without the variables that have no weight."""
        used = np.flatnonzero(self.weights)
        return replace(
            self,
            gradients=np.vstack(
                [self.gradients.take(used, axis=1), *(self.secant_scale * z[used] for z in self.secants)]
            ),
            secants=(),
            weights=self.weights[used],
            momentum=self.momentum[used],
            mobility=self.mobility[used],
            bounds=self.bounds[used],
        )

    def step(self, multipliers: np.ndarray) -> np.ndarray:
        """The minimum of the Lagrangian."""
        of_rows, of_secants = np.split(multipliers, [len(self.gradients) - 1])
        gradient = self.gradients[0] + of_rows @ self.gradients[1:]
        for multiplier, secant in zip(of_secants, self.secants, strict=True):
            gradient += multiplier * self.secant_scale * secant
        return (self.momentum - self.mobility * gradient).clip(-self.bounds, self.bounds)

    def multipliers(self, constraints: np.ndarray) -> np.ndarray:
        """The maximum of the dual function, which is concave and piecewise quadratic, by Newton's method."""
        rows = self.gradients[1:] * self.weights
        padding = (0, len(rows) - len(constraints))
        is_secant = np.arange(len(rows)) >= len(constraints)
        offsets = np.pad(constraints, padding)
        lowest = np.where(np.pad(self.is_inequality, padding), 0, -LARGEST_MULTIPLIER)
        sizes = np.sqrt(self.comm.allreduce((rows * self.gradients[1:]) @ self.mobility) + is_secant)
        sizes[sizes == 0] = NEGLIGIBLE

        def ascent(multipliers: np.ndarray) -> np.ndarray:
            return offsets + self.comm.allreduce(rows @ self.step(multipliers)) - is_secant * multipliers

        def slope(share: float, start: np.ndarray, move: np.ndarray) -> float:
            return float(ascent(start + share * move) @ move)

        found = np.zeros(len(rows))
        for _ in range(MOST_ITERATIONS if len(rows) else 0):
            free = self.mobility * (np.abs(self.step(found)) < self.bounds)
            hessian = self.comm.allreduce((rows * free) @ self.gradients[1:].T) + np.diag(is_secant)
            root = np.linalg.cholesky(hessian / np.outer(sizes, sizes) + NEGLIGIBLE * np.eye(len(rows)))
            room = (lowest - found) * sizes, (LARGEST_MULTIPLIER - found) * sizes
            newton = lsq_linear(root.T, np.linalg.solve(root, ascent(found) / sizes), room, "bvls", NEGLIGIBLE**2)
            move = newton.x / sizes
            if slope(0, found, move) <= 0 or np.abs(move).max() < NEGLIGIBLE:
                break
            share = brentq(slope, 0, 1, (found, move), disp=False) if slope(1, found, move) < 0 else 1
            found = (found + share * move).clip(lowest, LARGEST_MULTIPLIER)
        return np.where(np.abs(found) < NEGLIGIBLE, 0, found)
