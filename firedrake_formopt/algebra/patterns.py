"""Where the entries of a finite element matrix lie in PETSc's arrays, for any number of components at a node."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import PETSc
from scipy.sparse import bsr_array, csr_array

from .internals import global_numbers

Int = PETSc.IntType


def neighbours(cells: np.ndarray, count: int) -> csr_array:
    """The pairs among `count` nodes that share a cell."""
    starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=Int)
    members = csr_array((np.ones(cells.size, bool), cells.flatten(), starts), shape=(len(cells), count))
    return members.T.tocsr() @ members


@dataclass(frozen=True)
class Places:
    """Of some blocks. Each has a `position` in a row of blocks, with a `start` and a `length`.

    PETSc stores the b rows of a node one after the other, so the entry (r, c) of a block has the index

        b² start + b (r length + position) + c.
    """

    starts: np.ndarray
    lengths: np.ndarray
    positions: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Places":
        return Places(self.starts[chosen], self.lengths[chosen], self.positions[chosen])

    def followed_by(self, other: "Places") -> "Places":
        return Places(
            np.concatenate([self.starts, other.starts]),
            np.concatenate([self.lengths, other.lengths]),
            np.concatenate([self.positions, other.positions]),
        )

    def indices(self, b: int) -> np.ndarray:
        """With the axes block, r and c."""
        first_rows = b * self.starts.astype(np.int64) + self.positions
        rows = first_rows[:, None] + np.outer(self.lengths, np.arange(b))
        return b * rows[..., None] + np.arange(b)


@dataclass(frozen=True)
class CompressedRows:
    """The pattern of one of PETSc's two parts of a matrix, by nodes. Its values begin after `offset` blocks."""

    starts: np.ndarray
    columns: np.ndarray
    offset: int

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, count: int, offset: int) -> "CompressedRows":
        return cls(rows.searchsorted(np.arange(count + 1)).astype(Int), columns.astype(Int), offset)

    def places(self) -> Places:
        lengths = np.diff(self.starts)
        starts = np.repeat(self.starts[:-1], lengths)
        positions = (np.arange(len(starts), dtype=Int) - starts).astype(np.int16)
        return Places(starts + Int(self.offset), np.repeat(lengths.astype(np.int16), lengths), positions)

    def by_entries(self, b: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The compressed rows of b × b blocks, with their share of all the `values`."""
        blocks = np.ones((len(self.columns), b, b), dtype=bool), self.columns, self.starts
        shape = b * (len(self.starts) - 1), b * (int(self.columns.max(initial=0)) + 1)
        entries = bsr_array(blocks, shape=shape).tocsr()
        share = values[self.offset * b * b :][: entries.nnz]
        return entries.indptr.astype(Int, copy=False), entries.indices.astype(Int, copy=False), share


class Pattern:
    """The values lie in one array: this rank's `diagonal` part, its `off_diagonal` part, and what it owes to others.

    `graph` has the pairs of nodes in this rank's cells, in local numbers, and `places` their blocks. The blocks that it
    owes begin at `owed_from`, with so many `sent` to each rank. So many are `received`, and belong at `arrivals`.
    """

    def __init__(self, space: fd.FunctionSpace) -> None:
        comm = space.mesh().comm
        bounds = np.cumsum([0, *comm.allgather(space.node_set.size)])
        first, last = bounds[comm.rank : comm.rank + 2]
        size = bounds[-1]
        numbers = global_numbers(space)
        self.graph = graph = neighbours(space.cell_node_map().values, len(numbers))
        graph.sort_indices()
        keys = np.repeat(size * numbers, np.diff(graph.indptr)) + numbers[graph.indices]
        own, owed = np.split(keys, [graph.indptr[last - first]])  # the rows of ghosts come last

        by_owner = np.argsort(owed)
        parcels = np.split(owed[by_owner], owed[by_owner].searchsorted(bounds[1:-1] * size))
        received = comm.alltoall(parcels)
        self.sent = np.array([len(parcel) for parcel in parcels])
        self.received = np.array([len(parcel) for parcel in received])

        owned = np.sort(np.concatenate([own, *received]), kind="stable")
        owned = owned[np.diff(owned, prepend=-1) > 0]
        rows, columns = np.divmod(owned - first * size, size)
        is_diagonal = (columns >= first) & (columns < last)
        self.diagonal = CompressedRows.of(rows[is_diagonal], columns[is_diagonal] - first, last - first, 0)
        offset = len(self.diagonal.columns)
        self.off_diagonal = CompressedRows.of(rows[~is_diagonal], columns[~is_diagonal], last - first, offset)
        stored = self.diagonal.places().followed_by(self.off_diagonal.places())
        order = np.where(is_diagonal, np.cumsum(is_diagonal), offset + np.cumsum(~is_diagonal)) - 1
        self.arrivals = stored[order[owned.searchsorted(np.concatenate(received))]]

        self.owed_from = len(owned)
        self.blocks = len(owned) + len(owed)
        starts = (self.owed_from + np.argsort(by_owner)).astype(Int)  # each is a row of its own
        outgoing = Places(starts, np.ones(len(starts), np.int16), np.zeros(len(starts), np.int16))
        self.places = stored[order[owned.searchsorted(own)]].followed_by(outgoing)

    @classmethod
    def of(cls, space: fd.FunctionSpace) -> "Pattern":
        """Scalar and vector spaces with the same nodes share one."""
        element = space.ufl_element()
        scalar = element.sub_elements[0] if element.sub_elements else element
        known = vars(space.mesh().topology).setdefault("_formopt_patterns", {})
        if scalar not in known:
            known[scalar] = cls(space)
        return known[scalar]
