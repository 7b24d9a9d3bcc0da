"""Multipoint constraints: DOFs that depend linearly on others, as on a slanted roller or in a rigid body.

`elimination.py` divides the DOFs into dependent and independent ones. The former are eliminated from the system
(the master-slave method), which is exact.
"""

from collections.abc import Hashable, Mapping, Sequence

import firedrake as fd
import numpy as np
from firedrake import PETSc
from scipy.sparse import coo_array

from .elimination import Combination
from .linear import LinearSolver
from .strategies import Strategy
from .subspaces import Subspace


class Ties(Subspace):
    """The constraint u = T u + g on the state, and v = T v on its test function.

    In `matrix`, which is T, the row of a dependent DOF has the weights of the independent ones, and the other rows are
    those of the identity. `dependents` are indices into this rank's own DOFs. `offsets` has g at those, or is None if g
    is zero on all ranks.
    """

    def __init__(
        self, space: fd.FunctionSpace, dependents: np.ndarray, matrix: PETSc.Mat, offsets: np.ndarray | None = None
    ) -> None:
        super().__init__(space)
        self.dependents = dependents
        self.matrix = matrix
        self._space = space
        self._offsets = offsets

    @classmethod
    def of(cls, space: fd.FunctionSpace, dependents: Mapping[int, Combination]) -> "Ties":
        """Build T and g from each dependent's expression. Every rank passes all dependents, in global DOF numbers."""
        comm = space.mesh().comm
        size = space.node_set.size * space.block_size
        first = comm.exscan(size) or 0
        local_dependents = [unknown for unknown in dependents if 0 <= unknown - first < size]
        expressions = [dependents[unknown] for unknown in local_dependents]
        dependent_rows = np.array(local_dependents, dtype=int) - first
        independents = [list(expression.weights) for expression in expressions]
        independent_weights = [list(expression.weights.values()) for expression in expressions]
        all_rows = np.arange(size)
        # The dependents' zeros on the diagonal are stored, to keep a place for the diagonal of the reduced matrix.
        diagonal = np.where(np.isin(all_rows, dependent_rows), 0.0, 1.0)
        rows = np.append(all_rows, np.repeat(dependent_rows, [len(row) for row in independents]))
        columns = np.concatenate([all_rows + first, *independents]).astype(int)
        weights = np.concatenate([diagonal, *independent_weights])
        T = coo_array((weights.astype(float), (rows, columns)), shape=(size, space.dim())).tocsr()
        arrays = T.indptr.astype(PETSc.IntType), T.indices.astype(PETSc.IntType), T.data
        matrix = PETSc.Mat().createAIJ(((size, space.dim()),) * 2, csr=arrays, comm=comm)
        matrix.setBlockSize(space.block_size)
        if not any(expression.constant for expression in dependents.values()):
            return cls(space, dependent_rows, matrix)
        return cls(space, dependent_rows, matrix, np.array([expression.constant for expression in expressions]))

    @property
    def key(self) -> Hashable:
        return id(self.matrix)

    def homogeneous(self) -> "Ties":
        return self if self._offsets is None else Ties(self._space, self.dependents, self.matrix)

    def apply(self, target: object, u: fd.Function | None = None) -> None:
        """Write g into the dependents of a Function. If the others are zero, it then satisfies the constraint."""
        if self._offsets is not None and isinstance(target, fd.Function):
            target.dat.data.reshape(-1)[self.dependents] = self._offsets
        else:
            super().apply(target, u)

    def solver(self, matrix: PETSc.Mat, name: str, strategy: Strategy, advice: str) -> LinearSolver:
        return TiedSolver(matrix, self, name, strategy, advice)


class TiedSolver(LinearSolver):
    """Solves under the constraint x = T x, by x = T (TᵀAT + D)⁻¹ Tᵀb.

    The dependents' rows of TᵀAT are empty, and the diagonal matrix D fills them with A's own diagonal entries.
    """

    def __init__(self, full: PETSc.Mat, ties: Ties, name: str, strategy: Strategy, advice: str = "") -> None:
        self._full = full
        self._ties = ties
        super().__init__(full.ptap(ties.matrix), name, strategy, advice)
        self._reduced_solution, self._reduced_load = self.matrix.createVecs()

    def matrix_changed(self) -> None:
        """Form TᵀAT + D from the current values of A."""
        self._full.ptap(self._ties.matrix, self.matrix)
        self._full.getDiagonal(self._reduced_load)
        self._reduced_solution.zeroEntries()
        self._reduced_solution.array[self._ties.dependents] = self._reduced_load.array_r[self._ties.dependents]
        self.matrix.setDiagonal(self._reduced_solution, PETSc.InsertMode.ADD_VALUES)
        super().matrix_changed()

    def balance(self, forces: PETSc.Vec) -> None:
        """Replace `forces` by Tᵀ forces, which moves the dependents' forces to the independent ones."""
        self._ties.matrix.multTranspose(forces, self._reduced_load)
        self._reduced_load.copy(forces)

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool = False, slack: float = 1.0) -> None:
        """Reduce the load by Tᵀ, solve for the independents, and expand the solution by T."""
        self._ties.matrix.multTranspose(load, self._reduced_load)
        solution.copy(self._reduced_solution)
        self._reduced_solution.array[self._ties.dependents] = 0
        super().solve(self._reduced_load, self._reduced_solution, transposed, slack)
        self._ties.matrix.mult(self._reduced_solution, solution)

    def solve_all(self, loads: Sequence[PETSc.Vec], solutions: Sequence[PETSc.Vec], transposed: bool = False) -> None:
        for load, solution in zip(loads, solutions, strict=True):
            self.solve(load, solution, transposed)
