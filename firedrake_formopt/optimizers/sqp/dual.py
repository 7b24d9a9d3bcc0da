"""A separable quadratic program with a few dense rows, solved through its dual.

    minimize    ⟨g, s⟩ + ½ ⟨s − m, (s − m)/μ⟩ + ½ Σ_j ⟨z_j, s⟩²
    subject to  c_k + ⟨a_k, s⟩ ≤ 0 or = 0,   |s| ≤ b

This is the subproblem of `separable` for the step s, with ⟨u, v⟩ = Σ w u v. g and a_k are the gradients of the cost and
of the constraints c_k. m is a momentum, μ the inverse of a diagonal Hessian, and b the move limit. The z_j are rank-one
secant updates of that Hessian.

Each constraint gets a multiplier λ_k. So does each z_j, and its multiplier ν_j comes out as ⟨z_j, s⟩. The Lagrangian is
then least, variable by variable, at

    s = clip(m − μ (g + Σ λ_k a_k + Σ ν_j z_j), −b, b).

That leaves a small concave problem in the multipliers, which every rank solves alike.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from scipy.optimize import brentq, lsq_linear

from .descent import NEGLIGIBLE
from .subproblem import MOST_ITERATIONS

LARGEST_MULTIPLIER = 100.0  # which a constraint gets if the step cannot meet it; f and c have the scale 1


@dataclass(frozen=True)
class SeparableProblem:
    """The data of the program. Each rank has some of the variables, which are the columns.

    `gradients` has the row g, the rows a_k and then any rows z_j. The z_j may instead be given as `secants` times
    `secant_scale`, which saves a copy of them until `effective` is called. `weights`, `momentum`, `mobility` and
    `bounds` are w, m, μ and b.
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
        """Return the problem without the variables of weight zero, and with the secants among its `gradients`."""
        used = np.flatnonzero(self.weights)
        secant_rows = (self.secant_scale * z[used] for z in self.secants)
        return replace(
            self,
            gradients=np.vstack([self.gradients.take(used, axis=1), *secant_rows]),
            secants=(),
            weights=self.weights[used],
            momentum=self.momentum[used],
            mobility=self.mobility[used],
            bounds=self.bounds[used],
        )

    def step(self, multipliers: np.ndarray) -> np.ndarray:
        """Return the s that minimizes the Lagrangian, for the multipliers λ followed by ν."""
        of_rows, of_secants = np.split(multipliers, [len(self.gradients) - 1])
        gradient = self.gradients[0] + of_rows @ self.gradients[1:]
        for multiplier, secant in zip(of_secants, self.secants, strict=True):
            gradient += multiplier * self.secant_scale * secant
        unbounded = self.momentum - self.mobility * gradient
        return np.minimum(np.maximum(unbounded, -self.bounds), self.bounds)  # `clip` is slow with arrays as bounds

    def multipliers(self, constraints: np.ndarray) -> np.ndarray:
        """Return the λ and ν that maximize the dual function, for the constraint values c. Collective.

        The dual is concave and piecewise quadratic. Each Newton step keeps to the bounds on the multipliers, as a
        bounded least-squares problem with the Cholesky factor of the scaled Hessian, and has an exact line search.

        The dual's gradient is c_k + ⟨a_k, s⟩ by λ_k, and ⟨z_j, s⟩ − ν_j by ν_j. Its Hessian is −⟨u, μ v⟩ for two rows u
        and v, summed over the variables that are not at a bound, with a further −1 on the diagonal for each ν_j.
        Call this on the result of `effective`, since it reads the z_j from `gradients`.
        """
        rows = self.gradients[1:] * self.weights
        padding = (0, len(rows) - len(constraints))
        is_secant = np.arange(len(rows)) >= len(constraints)
        offsets = np.pad(constraints, padding)
        lowest = np.where(np.pad(self.is_inequality, padding), 0, -LARGEST_MULTIPLIER)
        row_norms = np.sqrt(self.comm.allreduce((rows * self.gradients[1:]) @ self.mobility) + is_secant)
        row_norms[row_norms == 0] = NEGLIGIBLE

        def dual_gradient(multipliers: np.ndarray) -> np.ndarray:
            return offsets + self.comm.allreduce(rows @ self.step(multipliers)) - is_secant * multipliers

        def derivative_along(share: float, start: np.ndarray, move: np.ndarray) -> float:
            return float(dual_gradient(start + share * move) @ move)

        iterate = np.zeros(len(rows))
        if not len(rows):
            return iterate
        for _ in range(MOST_ITERATIONS):
            free_mobility = self.mobility * (np.abs(self.step(iterate)) < self.bounds)
            hessian = self.comm.allreduce((rows * free_mobility) @ self.gradients[1:].T) + np.diag(is_secant)
            cholesky = np.linalg.cholesky(hessian / np.outer(row_norms, row_norms) + NEGLIGIBLE * np.eye(len(rows)))
            move_bounds = (lowest - iterate) * row_norms, (LARGEST_MULTIPLIER - iterate) * row_norms
            target = np.linalg.solve(cholesky, dual_gradient(iterate) / row_norms)
            newton = lsq_linear(cholesky.T, target, move_bounds, "bvls", NEGLIGIBLE**2)
            move = newton.x / row_norms
            if derivative_along(0, iterate, move) <= 0 or np.abs(move).max() < NEGLIGIBLE:
                break
            share = (
                brentq(derivative_along, 0, 1, (iterate, move), disp=False)
                if derivative_along(1, iterate, move) < 0
                else 1
            )
            iterate = (iterate + share * move).clip(lowest, LARGEST_MULTIPLIER)
        return np.where(np.abs(iterate) < NEGLIGIBLE, 0, iterate)
