"""The largest μ of M x = μ K x by the block Davidson method, for a K that is factored.

Each iteration takes the Ritz pairs (μ, x) of its basis, and adds K⁻¹(M x − μ K x) for those that have not converged.
See Crouzeix, Philippe and Sadkane, SIAM J. Sci. Comput. 15 (1994), 62–76.

SLEPc's methods substitute one vector at a time. A block takes one pass over the factors, and starts from the modes of
the last design, which together is several times as fast.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

ITERATIONS = 60  # at most
BLOCKS_AT_MOST = 10  # in the basis, which then restarts
BLOCKS_KEPT = 3  # of the best Ritz vectors, at a restart
CANCELLED = 1e-4  # if orthogonalization leaves less than this squared length of a unit vector, it is repeated
DEPENDENT = 1e-12  # the squared length below which what is left of a unit vector is rounding

Operator = Callable[[np.ndarray], np.ndarray]  # on rows, each of which is this rank's part of a vector


@dataclass(frozen=True)
class Operators:
    """The products with K, M and K⁻¹, for vectors that are distributed over `comm`."""

    stiffness: Operator
    mass: Operator
    inverse: Operator  # of the stiffness
    comm: MPI.Comm

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The matrix of the inner products of each row of `left` with each of `right`. Collective."""
        return self.comm.allreduce(left @ right.T)


class _Basis:
    """The search space V, whose rows `vectors` are K-orthonormal, with their products K V and M V.

    `projected_mass` is V M Vᵀ, whose eigenvalues are the Ritz values.
    """

    def __init__(self, operators: Operators, capacity: int, size: int) -> None:
        self._operators = operators
        self._storage = np.empty((3, capacity, size))
        self.vectors, self.times_stiffness, self.times_mass = self._storage[:, :0]
        self.projected_mass = np.zeros((0, 0))

    def _store(self, first: int, *rows: np.ndarray) -> None:
        """Store vectors and their products with K and M from the row `first` on, and drop any later rows."""
        end = first + len(rows[0])
        for stored, new in zip(self._storage, rows, strict=True):
            stored[first:end] = new
        self.vectors, self.times_stiffness, self.times_mass = self._storage[:, :end]

    def extend(self, new: np.ndarray, times_stiffness: np.ndarray) -> None:
        """K-orthonormalize the rows of `new` against the basis and each other, and add the independent ones.

        `times_stiffness` has their products with K.
        """
        products = self._operators.products
        lengths = np.sqrt(np.abs(products(new, times_stiffness).diagonal()))[:, None].clip(1e-300)
        new = new / lengths
        times_stiffness = times_stiffness / lengths
        for _ in range(2):  # a second pass removes the rounding of a first that has cancelled much
            overlaps = products(new, self.times_stiffness)
            new = new - overlaps @ self.vectors
            times_stiffness = times_stiffness - overlaps @ self.times_stiffness
            squares, axes = np.linalg.eigh(products(new, times_stiffness))
            is_kept = squares > DEPENDENT
            weights = (axes[:, is_kept] / np.sqrt(squares[is_kept])).T
            new = weights @ new
            times_stiffness = weights @ times_stiffness
            if squares.min() > CANCELLED:
                break
        times_mass = self._operators.mass(new)
        mixed = products(times_mass, self.vectors)
        self.projected_mass = np.block([[self.projected_mass, mixed.T], [mixed, products(times_mass, new)]])
        self._store(len(self.vectors), new, times_stiffness, times_mass)

    def ritz_pairs(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The `count` largest Ritz values, descending, and for each a row of coefficients in the basis.

        All ranks take the result of the first one.
        """
        values, weights = self._operators.comm.bcast(tuple(np.linalg.eigh(self.projected_mass)))
        return values[::-1][:count], np.ascontiguousarray(weights.T[::-1][:count])

    def restart(self, count: int) -> None:
        """Shrink the basis to its `count` leading Ritz vectors."""
        values, weights = self.ritz_pairs(count)
        self._store(0, weights @ self.vectors, weights @ self.times_stiffness, weights @ self.times_mass)
        self.projected_mass = np.diag(values)


def largest_modes(operators: Operators, block: np.ndarray, count: int, tolerance: float) -> np.ndarray | None:
    """The eigenvectors of the `count` largest μ, as rows, or None if they do not converge. Collective.

    The rows of `block` are initial guesses for those and for a few more. A pair has converged when its residual in the
    norm of K⁻¹ is at most `tolerance` · μ.
    """
    basis = _Basis(operators, BLOCKS_AT_MOST * len(block), block.shape[1])
    basis.extend(block, operators.stiffness(block))
    for _ in range(ITERATIONS):
        values, weights = basis.ritz_pairs(len(block))
        if len(values) < count:
            return None
        residuals = weights @ basis.times_mass - (values[:, None] * weights) @ basis.times_stiffness
        corrections = operators.inverse(residuals)
        errors = np.sqrt(np.abs(operators.products(corrections, residuals).diagonal()))
        is_unconverged = ~(errors <= tolerance * values)  # written so that NaN counts as unconverged
        if not is_unconverged[:count].any():
            return weights[:count] @ basis.vectors
        if len(basis.vectors) > (BLOCKS_AT_MOST - 1) * len(block):
            basis.restart(BLOCKS_KEPT * len(block))
        basis.extend(corrections[is_unconverged], residuals[is_unconverged])
    return None
