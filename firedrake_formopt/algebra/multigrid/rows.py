"""A distributed matrix as rows of blocks, with one block for each pair of nodes that are coupled.

This is the Python side of the loops in `rows.c`, which the smoother and the coarse grids call. A ghost is a node that
another rank owns, and to which one of this rank's nodes is coupled.
"""

import numpy as np
from firedrake import PETSc
from scipy.sparse import csr_array

from ..native import Library, library_beside

Int = PETSc.IntType


def block_loops(block_size: int) -> Library:
    """The loops of `rows.c`, compiled for blocks of `block_size` × `block_size` entries."""
    return library_beside(__file__, BLOCK_SIZE=block_size)


class Ghosted:
    """A distributed vector with `width` entries at each node, and with local copies of the ghosts' entries.

    `values` has a row for each of the rank's own `nodes`, and then for the `ghosts`, which are given by global numbers.
    `own` is a view of the former rows.
    """

    def __init__(self, nodes: int, ghosts: np.ndarray, width: int, comm: PETSc.Comm) -> None:
        self.values = np.zeros((nodes + len(ghosts), width))
        self.own = self.values[:nodes]
        size = nodes * width, None
        self._vector = PETSc.Vec().createGhostWithArray(ghosts.astype(Int), self.values, size, width, comm)

    def update_ghosts(self) -> None:
        """Copy the owners' values into the ghost rows. Collective."""
        self._vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def add_ghosts_to_owners(self) -> None:
        """Add the ghost rows to their owners' rows. Collective."""
        self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)


class BlockRows:
    """The block CSR pattern (`starts`, `columns`) of this rank's rows of a PETSc matrix.

    Columns have local numbers: the rank's own `nodes` come first, and its `ghosts` after them. `numbers` maps local to
    global numbers, and the columns of each row are in the order of the global ones.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self.block_size = matrix.getBlockSize()
        self.loops = block_loops(self.block_size)
        first, last = (row // self.block_size for row in matrix.getOwnershipRange())
        self.nodes = last - first
        self.starts = np.empty(self.nodes + 1, dtype=Int)
        buffer = np.empty(int(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]), dtype=Int)
        self.loops.call("find_pattern", matrix, self.nodes, first, self.starts, buffer)
        global_columns = buffer[: self.starts[-1]]
        is_ghost = (global_columns < first) | (global_columns >= last)
        self.ghosts, ghost_indices = np.unique(global_columns[is_ghost], return_inverse=True)
        self.columns = global_columns - Int(first)
        self.columns[is_ghost] = self.nodes + ghost_indices
        self.numbers = np.concatenate([np.arange(first, last), self.ghosts]).astype(Int)

    def vector(self, width: int | None = None) -> Ghosted:
        """A zero vector on these nodes and ghosts, with `width` entries at each, by default the block size."""
        return Ghosted(self.nodes, self.ghosts, width or self.block_size, self.matrix.comm)

    def graph(self) -> csr_array:
        """The pattern as a boolean sparse matrix, with a row for each own node."""
        entries = np.ones(len(self.columns), dtype=bool), self.columns, self.starts
        return csr_array(entries, shape=(self.nodes, len(self.numbers)))

    def arguments(self) -> tuple[PETSc.Mat, int, np.ndarray, np.ndarray, np.ndarray]:
        """The leading arguments of each loop in `rows.c` that reads the matrix."""
        return self.matrix, self.nodes, self.starts, self.columns, self.numbers
