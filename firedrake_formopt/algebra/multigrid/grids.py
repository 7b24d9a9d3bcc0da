"""The coarse levels of `cycle.Multigrid`: regular grids laid over a mesh, and the Galerkin matrices on them.

Each grid is twice as coarse as the level above, and has only those grid points that interpolate to some node of that
level. The grids do not depend on the matrix's values or on the ranks, and take about half of the iterations that the
aggregates of algebraic multigrid do.

A ghost is a node that another rank owns. `BlockRows` has this rank's rows of a matrix, with a block for each pair of
nodes, and its `loops` are the C functions of `rows.c`. `Ghosted` is a vector with `own` rows and copies of the ghosts'.
"""

from dataclasses import dataclass

import numpy as np
from firedrake import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array, eye_array

from .rows import BlockRows, Ghosted, Int

# Smaller interpolation weights are dropped: a node that lies on a plane of the grid needs no corner off that plane.
SMALLEST_WEIGHT = 1e-6
# The diagonal of PᵀAP is raised by this fraction. It can be singular where the grid has more points than A has nodes.
SHIFT = 1e-10


@dataclass(frozen=True, eq=False)
class NodePositions:
    """The coordinates `x` of this rank's nodes, in the order of the matrix's rows, and their typical `spacing`."""

    x: np.ndarray
    spacing: float


class CoarseGrid:
    """The linear interpolation P from a grid to the nodes of a matrix A, and the grid's own `matrix` PᵀAP.

    `fine` is A, and `positions` has its nodes. The attribute `positions` has the grid's own nodes, for the next level.
    Vectors have a row for each of a rank's own nodes. Construction and the public methods are collective.
    """

    def __init__(self, fine: BlockRows, positions: NodePositions) -> None:
        comm = fine.matrix.comm.tompi4py()
        self._loops = fine.loops
        self._fine_nodes = fine.nodes
        spacing = 2 * positions.spacing
        low = np.min(comm.allgather(positions.x.min(axis=0, initial=np.inf)), axis=0)
        x = fine.vector(width=len(low))
        x.own[:] = (positions.x - low) / spacing
        x.update_ghosts()
        # P, with rows for the ghosts too; the global numbers of its columns; and the grid points that this rank owns.
        self._weights, self._numbers, own_nodes = interpolation(x.values, comm)
        self.positions = NodePositions(low + spacing * own_nodes, spacing)
        self._vector = Ghosted(len(own_nodes), self._numbers[len(own_nodes) :], fine.block_size, fine.matrix.comm)
        interpolation_pattern = self._weights.astype(bool)
        self._pattern = csr_array(interpolation_pattern[: fine.nodes].T) @ (fine.graph() @ interpolation_pattern)
        self._pattern += eye_array(len(self._numbers), dtype=bool)  # also for a node that only ghosts reach
        self.matrix = self._allocated(len(own_nodes), fine.block_size, fine.matrix.comm)
        self.update(fine)

    def _allocated(self, nodes: int, block_size: int, comm: PETSc.Comm) -> PETSc.Mat:
        """An empty block matrix with `nodes` own nodes, preallocated for the pattern of PᵀAP."""
        # Upper bounds on the blocks of each row in this rank's columns, and in the others'.
        counts = Ghosted(nodes, self._numbers[nodes:], 2, comm)
        counts.values[:] = np.diff(self._pattern.indptr)[:, None]
        counts.own[:, 1] = np.diff(self._pattern[:nodes, nodes:].indptr)
        counts.add_ghosts_to_owners()
        diagonal_blocks, off_diagonal_blocks = counts.own.T.astype(Int)
        remote_nodes = comm.tompi4py().allreduce(nodes) - nodes
        size = nodes * block_size, None
        preallocation = diagonal_blocks.clip(max=nodes), off_diagonal_blocks.clip(max=remote_nodes)
        matrix = PETSc.Mat().createBAIJ((size, size), block_size, nnz=preallocation, comm=comm)
        # PETSc sets this by itself only on ranks that have rows, and its assembly hangs if the ranks differ in it.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return matrix

    def update(self, fine: BlockRows) -> None:
        """Form PᵀAP again, for the present values of the same A."""
        pattern = len(self._numbers), self._pattern.indptr.astype(Int), self._pattern.indices.astype(Int)
        blocks = np.zeros((self._pattern.nnz, fine.block_size, fine.block_size))
        fine.loops.call("add_galerkin_product", *fine.arguments(), *self._interpolation(), *pattern, blocks)
        if self.matrix.isAssembled():
            self.matrix.zeroEntries()
        fine.loops.call("add_blocks", self.matrix, *pattern, self._numbers, blocks)
        self.matrix.assemble()
        diagonal = self.matrix.getDiagonal()
        diagonal.array[:] = np.where(diagonal.array_r > 0, (1 + SHIFT) * diagonal.array_r, 1)
        self.matrix.setDiagonal(diagonal)
        diagonal.destroy()

    def _interpolation(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The CSR arrays of P, as the C loops take them."""
        weights = self._weights
        return weights.indptr.astype(Int, copy=False), weights.indices.astype(Int, copy=False), weights.data

    def restricted(self, fine: np.ndarray) -> np.ndarray:
        """The restriction Pᵀ fine. The next call of this or of `add_interpolated` overwrites the result."""
        self._vector.values[:] = 0
        self._loops.call("add_restricted", self._fine_nodes, *self._interpolation(), fine, self._vector.values)
        self._vector.add_ghosts_to_owners()
        return self._vector.own

    def add_interpolated(self, coarse: np.ndarray, fine: np.ndarray) -> None:
        """Add the prolongation P coarse to `fine`, in place."""
        self._vector.own[:] = coarse
        self._vector.update_ghosts()
        self._loops.call("add_interpolated", self._fine_nodes, *self._interpolation(), self._vector.values, fine)


def interpolation(x: np.ndarray, comm: MPI.Comm) -> tuple[csr_array, np.ndarray, np.ndarray]:
    """Linear interpolation from the integer grid to the points x, on Kuhn's triangulation of each cube.

    Returns the matrix, the global number of each of its columns, and the coordinates of the first columns, which this
    rank owns.
    """
    below = np.floor(x + 1e-9).astype(np.int64)
    # The simplex of a point leads from the corner `below` along the axes, in descending order of its fractional parts.
    # The barycentric coordinates are the differences of those parts.
    order = np.argsort(below - x, axis=1, kind="stable")
    weights = -np.diff(np.take_along_axis(x - below, order, axis=1), axis=1, prepend=1, append=0)
    shape = np.max(comm.allgather(below.max(axis=0, initial=0)), axis=0) + 2
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    # The corners of each point's simplex, as flat indices into a grid of that `shape`.
    keys = np.cumsum(np.column_stack([below @ strides, strides[order]]), axis=1)
    used = weights > SMALLEST_WEIGHT
    distinct, columns = np.unique(keys[used], return_inverse=True)
    numbers, owned = _global_numbering(distinct, comm)
    own_first = np.argsort(~owned, kind="stable")
    starts = np.append(0, used.sum(axis=1).cumsum())
    entries = weights[used], np.argsort(own_first)[columns].astype(Int), starts.astype(Int)
    coordinates = np.transpose(np.unravel_index(distinct[owned], shape)).reshape(-1, len(shape))
    return csr_array(entries, shape=(len(x), len(distinct))), numbers[own_first].astype(Int), coordinates


def _global_numbering(keys: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct integer `keys` of all ranks consecutively. Collective.

    Returns each key's number, which is the same on all ranks, and whether this rank owns it, as the lowest that has it.
    """
    parts = [np.flatnonzero(keys % comm.size == rank) for rank in range(comm.size)]

    def least(values: np.ndarray) -> np.ndarray:
        """For each key, the minimum of `values` over the ranks that have it, taken on rank key % size."""
        received = comm.alltoall([(keys[part], values[part]) for part in parts])
        received_keys, received_values = zip(*received, strict=True)
        distinct, index = np.unique(np.concatenate(received_keys), return_inverse=True)
        minima = np.full(len(distinct), np.iinfo(np.int64).max)
        np.minimum.at(minima, index, np.concatenate(received_values))
        answers = comm.alltoall([minima[np.searchsorted(distinct, asked)] for asked in received_keys])
        result = np.empty_like(values)
        result[np.concatenate(parts)] = np.concatenate(answers)
        return result

    owned = least(np.full(len(keys), comm.rank)) == comm.rank
    first = sum(comm.allgather(int(owned.sum()))[: comm.rank])
    own_numbers = np.where(owned, first + np.cumsum(owned) - 1, np.iinfo(np.int64).max)
    return least(own_numbers), owned
