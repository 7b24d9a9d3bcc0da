"""A distributed matrix as rows of blocks, with one block for each pair of nodes that are coupled."""

import numpy as np
from firedrake import PETSc
from scipy.sparse import csr_array

from ..native import Library, library_beside

Int = PETSc.IntType


def block_loops(block_size: int) -> Library:
    return library_beside(__file__, BLOCK_SIZE=block_size)


class Ghosted:
    """`values` has a row for each of a rank's own nodes, and then for the `ghosts`, which are global numbers."""

    def __init__(self, nodes: int, ghosts: np.ndarray, width: int, comm: PETSc.Comm) -> None:
        self.values = np.zeros((nodes + len(ghosts), width))
        self.own = self.values[:nodes]
        size = nodes * width, None
        self._vector = PETSc.Vec().createGhostWithArray(ghosts.astype(Int), self.values, size, width, comm)

    def update_ghosts(self) -> None:
        self._vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def add_ghosts_to_owners(self) -> None:
        self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)


class BlockRows:
    """The pattern of a matrix, in local numbers: a rank's own nodes come first, and its ghosts after them.

    The `columns` of each row are in the order of their global `numbers`.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self.block_size = matrix.getBlockSize()
        self.loops = block_loops(self.block_size)
        first, last = (row // self.block_size for row in matrix.getOwnershipRange())
        self.nodes = last - first
        self.starts = np.empty(self.nodes + 1, dtype=Int)
        room = np.empty(int(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]), dtype=Int)
        self.loops.call("find_pattern", matrix, self.nodes, first, self.starts, room)
        found = room[: self.starts[-1]]
        is_ghost = (found < first) | (found >= last)
        self.ghosts, places = np.unique(found[is_ghost], return_inverse=True)
        self.columns = found - Int(first)
        self.columns[is_ghost] = self.nodes + places
        self.numbers = np.concatenate([np.arange(first, last), self.ghosts]).astype(Int)

    def vector(self, width: int | None = None) -> Ghosted:
        return Ghosted(self.nodes, self.ghosts, width or self.block_size, self.matrix.comm)

    def graph(self) -> csr_array:
        entries = np.ones(len(self.columns), dtype=bool), self.columns, self.starts
        return csr_array(entries, shape=(self.nodes, len(self.numbers)))

    def arguments(self) -> tuple[PETSc.Mat, int, np.ndarray, np.ndarray, np.ndarray]:
        """The first ones of each loop that reads the matrix."""
        return self.matrix, self.nodes, self.starts, self.columns, self.numbers
