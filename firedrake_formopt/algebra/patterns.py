"""The sparsity pattern of a finite element matrix, and where each of its entries lies in PETSc's arrays.

`sparse.py` uses this to assemble without MatSetValues. The pattern is stored by nodes: a block is the b × b submatrix
of a pair of nodes that share a cell, where b is the number of components at a node. So one pattern serves for any b.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import PETSc
from mpi4py import MPI
from scipy.sparse import bsr_array, csr_array

from .internals import global_numbers
from .native import library_beside

Int = PETSc.IntType


def neighbours(cells: np.ndarray, count: int) -> csr_array:
    """The boolean adjacency matrix of `count` nodes, true for the pairs that share one of the `cells`."""
    starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=Int)
    members = csr_array((np.ones(cells.size, bool), cells.flatten(), starts), shape=(len(cells), count))
    return members.T.tocsr() @ members


@dataclass(frozen=True)
class BlockLocations:
    """Where some blocks lie in the array of a matrix's values, counted in blocks.

    Each block has a `position` within its row of blocks, and that row has a `start` and a `length`. PETSc stores the b
    rows of a node one after the other, so the entry (r, c) of a block has the index

        b² start + b (r length + position) + c.
    """

    starts: np.ndarray
    lengths: np.ndarray
    positions: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "BlockLocations":
        return BlockLocations(self.starts[chosen], self.lengths[chosen], self.positions[chosen])

    def followed_by(self, other: "BlockLocations") -> "BlockLocations":
        """The concatenation of these locations and the `other` ones."""
        return BlockLocations(
            np.concatenate([self.starts, other.starts]),
            np.concatenate([self.lengths, other.lengths]),
            np.concatenate([self.positions, other.positions]),
        )

    def indices(self, b: int) -> np.ndarray:
        """The index of every entry in the array of values, with the shape (blocks, b, b)."""
        first_rows = b * self.starts.astype(np.int64) + self.positions
        rows = first_rows[:, None] + np.outer(self.lengths, np.arange(b))
        return b * rows[..., None] + np.arange(b)


@dataclass(frozen=True)
class CompressedRows:
    """The node-wise CSR pattern of the diagonal or the off-diagonal part of a PETSc AIJ matrix.

    The part's values begin after `offset` blocks.
    """

    starts: np.ndarray
    columns: np.ndarray
    offset: int

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, count: int, offset: int) -> "CompressedRows":
        """The pattern of `count` rows, from the `rows` and `columns` of its blocks, which are sorted by row."""
        return cls(rows.searchsorted(np.arange(count + 1)).astype(Int), columns.astype(Int), offset)

    def locations(self) -> BlockLocations:
        """The locations of all blocks of this part, in the order of `columns`."""
        lengths = np.diff(self.starts)
        starts = np.repeat(self.starts[:-1], lengths)
        positions = (np.arange(len(starts), dtype=Int) - starts).astype(np.int16)
        return BlockLocations(starts + Int(self.offset), np.repeat(lengths.astype(np.int16), lengths), positions)

    def by_entries(self, b: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scalar CSR arrays for b × b blocks: row starts, columns, and a view into `values`."""
        blocks = np.ones((len(self.columns), b, b), dtype=bool), self.columns, self.starts
        shape = b * (len(self.starts) - 1), b * (int(self.columns.max(initial=0)) + 1)
        entries = bsr_array(blocks, shape=shape).tocsr()
        share = values[self.offset * b * b :][: entries.nnz]
        return entries.indptr.astype(Int, copy=False), entries.indices.astype(Int, copy=False), share


def _offsets_in_rows(space: fd.FunctionSpace, graph: csr_array) -> np.ndarray:
    """For the nodes i and j of each cell, the offset of j in the row of i of `graph`, whose columns must be sorted.

    The result has a row for each cell, of the smallest type that suffices. The rows of ghost cells are zero.
    """
    cells = space.cell_node_map()
    longest_row = space.comm.allreduce(np.diff(graph.indptr).max(initial=0), MPI.MAX)  # all ranks compile one kernel
    offsets = np.zeros((len(cells.values_with_halo), cells.arity**2), np.uint8 if longest_row <= 256 else np.uint16)
    rows = np.asarray(graph.indptr, Int), np.asarray(graph.indices, Int)
    loops = library_beside(__file__, OFFSET_BYTES=offsets.itemsize)
    loops.call("find_offsets", len(cells.values), cells.arity, cells.values, *rows, offsets.view(np.int8))
    return offsets


class Pattern:
    """The layout of one rank's matrix values for a function space. Construction is collective.

    The values lie in one array of `blocks` blocks. It has PETSc's `diagonal` part (the columns that this rank owns),
    its `off_diagonal` part, and from `send_buffer_start` on this rank's contributions to rows that other ranks own.

    `graph` has the pairs of nodes in this rank's cells, in local numbers, and `locations` the block of each pair.
    `offsets` says where each cell's pairs lie in the rows of `graph`. `sent` and `received` count the blocks exchanged
    with each rank, and `arrivals` says where the received ones are added.
    """

    def __init__(self, space: fd.FunctionSpace) -> None:
        comm = space.mesh().comm
        bounds = np.cumsum([0, *comm.allgather(space.node_set.size)])
        first, last = bounds[comm.rank : comm.rank + 2]
        size = bounds[-1]
        numbers = global_numbers(space)
        graph = neighbours(space.cell_node_map().values, len(numbers))
        graph.sort_indices()
        self.graph = graph
        self.offsets = _offsets_in_rows(space, graph)
        # Each block has the key size · row + column in global node numbers, which sorts the blocks by rows.
        keys = np.repeat(size * numbers, np.diff(graph.indptr)) + numbers[graph.indices]
        own_row_keys, ghost_row_keys = np.split(keys, [graph.indptr[last - first]])  # the rows of ghosts come last

        # Tell the owners of the ghost rows which blocks they will receive.
        by_owner = np.argsort(ghost_row_keys)
        parcels = np.split(ghost_row_keys[by_owner], ghost_row_keys[by_owner].searchsorted(bounds[1:-1] * size))
        received = comm.alltoall(parcels)
        self.sent = np.array([len(parcel) for parcel in parcels])
        self.received = np.array([len(parcel) for parcel in received])

        # This rank stores the distinct blocks of its own rows, first the diagonal part and then the off-diagonal one.
        stored_keys = np.sort(np.concatenate([own_row_keys, *received]), kind="stable")
        stored_keys = stored_keys[np.diff(stored_keys, prepend=-1) > 0]
        rows, columns = np.divmod(stored_keys - first * size, size)
        is_diagonal = (columns >= first) & (columns < last)
        self.diagonal = CompressedRows.of(rows[is_diagonal], columns[is_diagonal] - first, last - first, 0)
        offset = len(self.diagonal.columns)
        self.off_diagonal = CompressedRows.of(rows[~is_diagonal], columns[~is_diagonal], last - first, offset)
        stored = self.diagonal.locations().followed_by(self.off_diagonal.locations())
        # For each of the sorted `stored_keys`, its index in `stored`, where the diagonal part comes first.
        order = np.where(is_diagonal, np.cumsum(is_diagonal), offset + np.cumsum(~is_diagonal)) - 1
        self.arrivals = stored[order[stored_keys.searchsorted(np.concatenate(received))]]

        # The send buffer follows them, ordered by the receiving rank.
        self.send_buffer_start = len(stored_keys)
        self.blocks = len(stored_keys) + len(ghost_row_keys)
        starts = (self.send_buffer_start + np.argsort(by_owner)).astype(Int)  # each is a row of its own
        outgoing = BlockLocations(starts, np.ones(len(starts), np.int16), np.zeros(len(starts), np.int16))
        self.locations = stored[order[stored_keys.searchsorted(own_row_keys)]].followed_by(outgoing)

    @classmethod
    def of(cls, space: fd.FunctionSpace) -> "Pattern":
        """The pattern of a space, cached on its mesh. Scalar and vector spaces with the same nodes share one."""
        element = space.ufl_element()
        scalar = element.sub_elements[0] if element.sub_elements else element
        cache = vars(space.mesh().topology).setdefault("_formopt_patterns", {})
        if scalar not in cache:
            cache[scalar] = cls(space)
        return cache[scalar]
