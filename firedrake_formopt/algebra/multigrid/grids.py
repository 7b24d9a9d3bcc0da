"""Regular grids laid over a mesh, each twice as coarse as the level above, and the Galerkin matrices on them.

They do not depend on the matrix's values or on the ranks, and take about half of the iterations that aggregates do.
"""

from dataclasses import dataclass

import numpy as np
from firedrake import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array, eye_array

from .rows import BlockRows, Ghosted, Int

SMALLEST_WEIGHT = 1e-6  # of an interpolation; a node that lies on a grid's plane needs no corner off that plane
SHIFT = 1e-10  # of a coarse diagonal. A grid can have more freedom than the nodes within it, and so be singular.


@dataclass(frozen=True, eq=False)
class Places:
    """Where this rank's nodes are, in the order of the matrix's rows, and how far apart they typically lie."""

    x: np.ndarray
    spacing: float


class CoarseGrid:
    """The linear interpolation P from a grid to the nodes of a matrix A, and the grid's own `matrix` PᵀAP."""

    def __init__(self, fine: BlockRows, places: Places) -> None:
        comm = fine.matrix.comm.tompi4py()
        self._loops = fine.loops
        self._fine_nodes = fine.nodes
        spacing = 2 * places.spacing
        low = np.min(comm.allgather(places.x.min(axis=0, initial=np.inf)), axis=0)
        x = fine.vector(width=len(low))
        x.own[:] = (places.x - low) / spacing
        x.update_ghosts()
        self._weights, self._numbers, own_nodes = interpolation(x.values, comm)
        self.places = Places(low + spacing * own_nodes, spacing)
        self._vector = Ghosted(len(own_nodes), self._numbers[len(own_nodes) :], fine.block_size, fine.matrix.comm)
        reaches = self._weights.astype(bool)
        self._pattern = csr_array(reaches[: fine.nodes].T) @ (fine.graph() @ reaches)
        self._pattern += eye_array(len(self._numbers), dtype=bool)  # also for a node that only ghosts reach
        self.matrix = self._allocated(len(own_nodes), fine.block_size, fine.matrix.comm)
        self.update(fine)

    def _allocated(self, nodes: int, block_size: int, comm: PETSc.Comm) -> PETSc.Mat:
        # Upper bounds on the blocks of each row in this rank's columns, and in the others'.
        counts = Ghosted(nodes, self._numbers[nodes:], 2, comm)
        counts.values[:] = np.diff(self._pattern.indptr)[:, None]
        counts.own[:, 1] = np.diff(self._pattern[:nodes, nodes:].indptr)
        counts.add_ghosts_to_owners()
        near, far = counts.own.T.astype(Int)
        others = comm.tompi4py().allreduce(nodes) - nodes
        size = nodes * block_size, None
        room = near.clip(max=nodes), far.clip(max=others)
        return PETSc.Mat().createBAIJ((size, size), block_size, nnz=room, comm=comm)

    def update(self, fine: BlockRows) -> None:
        """Form the product again, for the present values of the same A."""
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
        weights = self._weights
        return weights.indptr.astype(Int, copy=False), weights.indices.astype(Int, copy=False), weights.data

    def restricted(self, fine: np.ndarray) -> np.ndarray:
        """Pᵀ times the values at this rank's own nodes. The next call of either method overwrites the result."""
        self._vector.values[:] = 0
        self._loops.call("add_restricted", self._fine_nodes, *self._interpolation(), fine, self._vector.values)
        self._vector.add_ghosts_to_owners()
        return self._vector.own

    def add_interpolated(self, coarse: np.ndarray, fine: np.ndarray) -> None:
        self._vector.own[:] = coarse
        self._vector.update_ghosts()
        self._loops.call("add_interpolated", self._fine_nodes, *self._interpolation(), self._vector.values, fine)


def interpolation(x: np.ndarray, comm: MPI.Comm) -> tuple[csr_array, np.ndarray, np.ndarray]:
    """Linear, from the grid points with whole coordinates to the points x, on Kuhn's simplices.

    Returns the matrix, the global number of each of its columns, and the coordinates of the first columns, which this
    rank owns.
    """
    below = np.floor(x + 1e-9).astype(np.int64)
    order = np.argsort(below - x, axis=1, kind="stable")
    weights = -np.diff(np.take_along_axis(x - below, order, axis=1), axis=1, prepend=1, append=0)
    shape = np.max(comm.allgather(below.max(axis=0, initial=0)), axis=0) + 2
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    keys = np.cumsum(np.column_stack([below @ strides, strides[order]]), axis=1)
    used = weights > SMALLEST_WEIGHT
    distinct, columns = np.unique(keys[used], return_inverse=True)
    numbers, owned = _numbered(distinct, comm)
    own_first = np.argsort(~owned, kind="stable")
    starts = np.append(0, used.sum(axis=1).cumsum())
    entries = weights[used], np.argsort(own_first)[columns].astype(Int), starts.astype(Int)
    coordinates = np.transpose(np.unravel_index(distinct[owned], shape)).reshape(-1, len(shape))
    return csr_array(entries, shape=(len(x), len(distinct))), numbers[own_first].astype(Int), coordinates


def _numbered(keys: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """A number for each key, the same on all ranks, and whether this rank is the lowest that has it."""
    parts = [np.flatnonzero(keys % comm.size == rank) for rank in range(comm.size)]

    def least(values: np.ndarray) -> np.ndarray:
        """Over the ranks with the same key, which meet on a rank that the key names."""
        received = comm.alltoall([(keys[part], values[part]) for part in parts])
        known, index = np.unique(np.concatenate([each for each, _ in received]), return_inverse=True)
        found = np.full(len(known), np.iinfo(np.int64).max)
        result = np.empty_like(values)
        np.minimum.at(found, index, np.concatenate([each for _, each in received]))
        answers = comm.alltoall([found[np.searchsorted(known, each)] for each, _ in received])
        result[np.concatenate(parts)] = np.concatenate(answers)
        return result

    owned = least(np.full(len(keys), comm.rank)) == comm.rank
    first = sum(comm.allgather(int(owned.sum()))[: comm.rank])
    return least(np.where(owned, first + np.cumsum(owned) - 1, np.iinfo(np.int64).max)), owned
