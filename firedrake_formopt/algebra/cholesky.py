"""PETSc's sparse Cholesky factorization for SciPy's matrices, on one rank."""

import numpy as np
from firedrake import PETSc
from scipy.sparse import csr_array

from .linear import LinearSolver
from .strategies import direct


class Cholesky:
    """A direct solver for a sequence of positive definite matrices. `name` identifies it in errors and options.

    The ordering and the symbolic factorization are kept for as long as the pattern is. SciPy's own solver is an LU
    factorization that finds both anew, and takes several times as long.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._last: csr_array | None = None
        self._solver: LinearSolver | None = None

    def set_matrix(self, matrix: csr_array) -> None:
        """Use `matrix` for the solves that follow. It is factored at the first of them."""
        matrix.sum_duplicates()  # which also sorts each row, as PETSc needs
        arrays = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
        if self._solver and self._has_pattern_of(matrix):
            self._solver.matrix.setValuesCSR(*arrays)
            self._solver.matrix.assemble()
            self._solver.matrix_changed()
        else:
            copy = PETSc.Mat().createAIJ(matrix.shape, csr=arrays, comm=PETSc.COMM_SELF)
            self._solver = LinearSolver(copy, self._name, direct)
        self._last = matrix

    def _has_pattern_of(self, matrix: csr_array) -> bool:
        last = self._last
        if last is None:
            return False
        return np.array_equal(last.indptr, matrix.indptr) and np.array_equal(last.indices, matrix.indices)

    def solve(self, right_sides: np.ndarray) -> np.ndarray:
        """Solve for a vector, or for each column of a matrix. Raises SolveError if the matrix is singular."""
        assert self._solver, "no matrix has been set"
        loads = np.array(right_sides.T, ndmin=2, order="C")
        solutions = np.zeros(loads.shape)
        self._solver.solve_all(_vectors(loads), _vectors(solutions))
        return solutions.T.reshape(right_sides.shape)


def _vectors(rows: np.ndarray) -> list[PETSc.Vec]:
    """A PETSc vector for each of the `rows`, which shares that row's memory."""
    return [PETSc.Vec().createWithArray(row, comm=PETSc.COMM_SELF) for row in rows]
