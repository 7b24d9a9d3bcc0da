"""The convex, piecewise quadratic problem that gives one step of the moving mesh, and its interior point solver.

`sparse.SparseModel` states it for the step s, from the cost's gradient g, a limited-memory BFGS Hessian B, and
quadratic penalties ½ Σ w r² on linear conditions r = G s + o. A one-sided row counts only where r > 0. B is stored as
`sparse` + `columns` diag(`signs`) `columns`ᵀ. Each Newton system is thus a sparse matrix plus a low-rank term, and
takes one sparse Cholesky factorization. Every rank has all variables.
"""

from dataclasses import dataclass

import numpy as np

from ...algebra.cholesky import Cholesky
from ...errors import SolveError
from .penalties import Penalty
from .quasi_newton import Hessian

MOST_ITERATIONS = 100
ACCURACY = 0.2  # the duality gap over the decrease of m at which the solver stops, which is all that a step needs
FEASIBILITY = 0.01  # the gap is trusted once the residuals have fallen to this fraction of the first ones
TO_BOUNDARY = 0.99  # the fraction-to-the-boundary rule, which keeps the multipliers and slacks positive


class LowRankSystem:
    """Solves with S + U diag(signs) Uᵀ for the factors of a sparse S, by the Sherman-Morrison-Woodbury formula."""

    def __init__(self, factors: Cholesky, columns: np.ndarray, signs: np.ndarray) -> None:
        self._factors = factors
        self._columns = columns
        self._solved = factors.solve(columns)
        self._capacitance = np.diag(signs) + columns.T @ self._solved

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        plain = self._factors.solve(right_side)
        return plain - self._solved @ np.linalg.solve(self._capacitance, self._columns.T @ plain)


@dataclass(frozen=True)
class Iterate:
    """A point (s, y, z) of the interior point method, or a change of one."""

    step: np.ndarray
    multipliers: np.ndarray
    slacks: np.ndarray

    def moved(self, change: "Iterate", share: float) -> "Iterate":
        return Iterate(
            self.step + share * change.step,
            self.multipliers + share * change.multipliers,
            self.slacks + share * change.slacks,
        )

    def largest_share(self, change: "Iterate") -> float:
        """The largest share of the change, up to 1, that leaves the multipliers and slacks positive."""
        rates = np.append(-change.multipliers / self.multipliers, -change.slacks / self.slacks)
        return 1 / rates.max(initial=1)

    @property
    def gap(self) -> float:
        """The duality gap y·z."""
        return float(self.multipliers @ self.slacks)


class Subproblem:
    """Minimize m(s) = g·s + ½ s·Bs + P(s) + Q(s), where P has many sparse rows and Q a few dense ones.

    Let y and z be the multipliers and slacks of the one-sided rows r = G s + o. Let H and g₀ be the Hessian and the
    gradient at s = 0 of all other terms of m. Then the minimum has

        H s + g₀ + Gᵀy = 0,    r + z = y / w,    y z = 0,    y ≥ 0,    z ≥ 0.

    These are solved by a primal-dual interior point method with Mehrotra's predictor and corrector. The penalties
    are so stiff that an active set method takes several times as many factorizations.
    """

    def __init__(self, gradient: np.ndarray, hessian: Hessian, sparse: Penalty, dense: Penalty) -> None:
        self._gradient = gradient
        self._hessian = hessian
        self._sparse = sparse
        self._dense = dense
        self._all_rows = Penalty.stacked([sparse, dense])
        self._equations = self._all_rows.rows(~self._all_rows.one_sided)
        self._inequalities = self._all_rows.rows(self._all_rows.one_sided)
        self._constant_matrix = hessian.sparse + sparse.hessian(sparse.weights * ~sparse.one_sided)
        self._constant_matrix.sort_indices()  # once, and not in each sum with it
        self._factors = Cholesky("step")

    def value(self, step: np.ndarray) -> float:
        """Return the objective m(s)."""
        return float(self._gradient @ step + step @ (self._hessian @ step) / 2 + self._all_rows.value(step))

    def solve(self, extent: np.ndarray, expected: float) -> np.ndarray:
        """Return a step that gains about all but the share ACCURACY of the possible decrease.

        `extent` is how far each variable may move, and `expected` about the decrease. They only set the starting point.
        """
        inequalities = self._inequalities
        best = np.zeros(len(self._gradient))
        start = self.value(best)
        least = start
        slacks = (
            (-inequalities.offsets).clip(0) + min(np.sqrt(expected), 0.5) * (abs(inequalities.matrix) @ extent) + 1e-12
        )
        iterate = Iterate(best, expected / len(slacks) / slacks, slacks)  # centred, with the duality gap `expected`
        infeasibility = 1.0  # the share that is left of the first two equations' residuals
        for _ in range(MOST_ITERATIONS):
            try:
                change = self._mehrotra(iterate)
            except SolveError:  # the barrier has become too stiff for the arithmetic
                break
            share = TO_BOUNDARY * iterate.largest_share(change)
            iterate = iterate.moved(change, share)
            infeasibility *= 1 - share
            value = self.value(iterate.step)
            if value < least:
                best = iterate.step
                least = value
            if infeasibility < FEASIBILITY and iterate.gap < max(ACCURACY * (start - value), 1e-10):
                break
        return best

    def _mehrotra(self, iterate: Iterate) -> Iterate:
        """Return the predictor-corrector direction. Both Newton solves share one factorization.

        Let r_d, r_p and r_c be the residuals of the three optimality equations, and D = 1/(1/w + z/y) the `stiffness`.
        With the `shift` q = r_p − r_c/y, a Newton step is

            (H + Gᵀ D G) Δs = −r_d − Gᵀ D q,    Δy = D (G Δs + q),    Δz = −(r_c + z Δy)/y.
        """
        inequalities = self._inequalities
        y = iterate.multipliers
        z = iterate.slacks
        stiffness = 1 / (1 / inequalities.weights + z / y)
        system = self._system(stiffness)
        dual_residual = self._gradient + self._hessian @ iterate.step + self._equations.gradient(iterate.step)
        dual_residual += inequalities.matrix.T @ y
        primal_residual = inequalities.matrix @ iterate.step + inequalities.offsets + z - y / inequalities.weights

        def newton(complementarity: np.ndarray) -> Iterate:
            shift = primal_residual - complementarity / y
            step = system.solve(-dual_residual - inequalities.matrix.T @ (stiffness * shift))
            multipliers = stiffness * (inequalities.matrix @ step + shift)
            return Iterate(step, multipliers, -(complementarity + z * multipliers) / y)

        predictor = newton(y * z)
        centring = (iterate.moved(predictor, iterate.largest_share(predictor)).gap / iterate.gap) ** 3
        second_order = iterate.largest_share(predictor) * predictor.multipliers * predictor.slacks
        return newton(y * z + second_order - centring * iterate.gap / len(y))

    def _system(self, stiffness: np.ndarray) -> LowRankSystem:
        """Factor H + Gᵀ diag(stiffness) G, the Newton matrix once y and z are eliminated."""
        weights = self._all_rows.weights.copy()
        weights[self._all_rows.one_sided] = stiffness
        of_sparse, of_dense = np.split(weights, [len(self._sparse.weights)])
        self._factors.set_matrix(self._constant_matrix + self._sparse.hessian(of_sparse * self._sparse.one_sided))
        columns = np.column_stack([self._hessian.columns, self._dense.matrix.toarray().T * np.sqrt(of_dense)])
        return LowRankSystem(self._factors, columns, np.append(self._hessian.signs, np.ones(len(of_dense))))
