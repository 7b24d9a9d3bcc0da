"""Unknowns that follow others, as on a slanted roller or in a rigid body. They are eliminated, which is exact."""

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
    """The condition u = T u + g on the state, and v = T v on its test function.

    The row of each of the `followers` in T has the weights of its leaders, and the other rows are those of the
    identity. `followers` count this rank's own unknowns, and `offsets` has g at those, unless it is zero on all ranks.
    """

    def __init__(
        self, space: fd.FunctionSpace, followers: np.ndarray, matrix: PETSc.Mat, offsets: np.ndarray | None = None
    ) -> None:
        super().__init__(space)
        self.followers = followers
        self.matrix = matrix
        self._space = space
        self._offsets = offsets

    @classmethod
    def of(cls, space: fd.FunctionSpace, followers: Mapping[int, Combination]) -> "Ties":
        """All ranks give all followers, in the numbering of all ranks."""
        comm = space.mesh().comm
        size = space.node_set.size * space.block_size
        first = comm.exscan(size) or 0
        mine = {unknown - first: each for unknown, each in followers.items() if 0 <= unknown - first < size}
        own = np.array(list(mine), dtype=int)
        every = np.arange(size)
        # The zeros on the diagonal keep a place for that of the reduced matrix.
        rows = np.append(every, np.repeat(own, [len(each.weights) for each in mine.values()]))
        columns = np.concatenate([every + first, *(list(each.weights) for each in mine.values())]).astype(int)
        weights = np.concatenate([~np.isin(every, own), *(list(each.weights.values()) for each in mine.values())])
        T = coo_array((weights.astype(float), (rows, columns)), shape=(size, space.dim())).tocsr()
        arrays = T.indptr.astype(PETSc.IntType), T.indices.astype(PETSc.IntType), T.data
        matrix = PETSc.Mat().createAIJ(((size, space.dim()),) * 2, csr=arrays, comm=comm)
        matrix.setBlockSize(space.block_size)
        if not any(each.constant for each in followers.values()):
            return cls(space, own, matrix)
        return cls(space, own, matrix, np.array([each.constant for each in mine.values()]))

    @property
    def key(self) -> Hashable:
        return id(self.matrix)

    def homogeneous(self) -> "Ties":
        return self if self._offsets is None else Ties(self._space, self.followers, self.matrix)

    def apply(self, target: object, u: fd.Function | None = None) -> None:
        """A function whose leaders are zero gets g, and so meets the condition."""
        if self._offsets is not None and isinstance(target, fd.Function):
            target.dat.data.reshape(-1)[self.followers] = self._offsets
        else:
            super().apply(target, u)

    def solver(self, matrix: PETSc.Mat, name: str, strategy: Strategy, advice: str) -> LinearSolver:
        return TiedSolver(matrix, self, name, strategy, advice)


class TiedSolver(LinearSolver):
    """x = T (TᵀAT + D)⁻¹ Tᵀb, where the diagonal D fills the followers' empty rows."""

    def __init__(self, full: PETSc.Mat, ties: Ties, name: str, strategy: Strategy, advice: str = "") -> None:
        self._full = full
        self._ties = ties
        super().__init__(full.ptap(ties.matrix), name, strategy, advice)
        self._reduced, self._gathered = self.matrix.createVecs()

    def matrix_changed(self) -> None:
        self._full.ptap(self._ties.matrix, self.matrix)
        self._full.getDiagonal(self._gathered)
        self._reduced.zeroEntries()
        self._reduced.array[self._ties.followers] = self._gathered.array_r[self._ties.followers]
        self.matrix.setDiagonal(self._reduced, PETSc.InsertMode.ADD_VALUES)
        super().matrix_changed()

    def balance(self, forces: PETSc.Vec) -> None:
        self._ties.matrix.multTranspose(forces, self._gathered)
        self._gathered.copy(forces)

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool = False, slack: float = 1.0) -> None:
        self._ties.matrix.multTranspose(load, self._gathered)
        solution.copy(self._reduced)
        self._reduced.array[self._ties.followers] = 0
        super().solve(self._gathered, self._reduced, transposed, slack)
        self._ties.matrix.mult(self._reduced, solution)

    def solve_all(self, loads: Sequence[PETSc.Vec], solutions: Sequence[PETSc.Vec], transposed: bool = False) -> None:
        for load, solution in zip(loads, solutions, strict=True):
            self.solve(load, solution, transposed)
