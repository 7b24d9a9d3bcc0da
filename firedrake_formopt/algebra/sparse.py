"""Matrix assembly straight into PETSc's arrays.

Most of Firedrake's assembly time goes into finding each entry's place in the matrix, again for every cell and every
design. Here the places are found once, and Firedrake's own kernels add to them as to a vector.
"""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc, op2
from mpi4py import MPI
from scipy.sparse import csr_array

from .batches import batches
from .internals import loops_into

Int = PETSc.IntType


def suits(form: ufl.Form) -> bool:
    space = form.arguments()[0].function_space()
    return (
        len(space) == 1
        and space.ufl_element().family() == "Lagrange"
        and not space.boundary_set
        and all(i.integral_type() == "cell" for i in form.integrals())
    )


def _neighbours(cells: np.ndarray, count: int) -> csr_array:
    """The pairs among `count` nodes that share a cell."""
    starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=Int)
    members = csr_array((np.ones(cells.size, bool), cells.flatten(), starts), shape=(len(cells), count))
    return members.T.tocsr() @ members


class Pattern:
    """The places of a space's matrix entries, in slots of one node's columns.

    The values lie in one array: this rank's diagonal block, its off-diagonal block, and what it owes to other ranks.
    """

    def __init__(self, space: fd.FunctionSpace) -> None:
        comm = space.mesh().comm
        b = space.block_size
        starts = np.cumsum([0, *comm.allgather(space.node_set.size)])
        first = starts[comm.rank]
        last = starts[comm.rank + 1]
        size = starts[-1]
        numbers = space.dof_dset.lgmap.block_indices.astype(np.int64)
        nodes = space.cell_node_map().values
        graph = _neighbours(nodes, len(numbers)).tocoo()
        keys = np.sort(numbers[graph.row] * size + numbers[graph.col])
        del graph
        by_owner = np.split(keys, np.searchsorted(keys, starts[1:-1] * size))
        own, by_owner[comm.rank] = by_owner[comm.rank], keys[:0]
        received = comm.alltoall(by_owner)
        owned = np.sort(np.concatenate([own, *received]), kind="stable")
        owned = owned[np.diff(owned, prepend=-1) > 0]
        rows, columns = np.divmod(owned, size)
        slots = np.empty((len(owned), b), dtype=Int)
        self.blocks: list[tuple[np.ndarray, np.ndarray, slice]] = []
        used = 0
        diagonal = (columns >= first) & (columns < last)
        for chosen, offset in ((diagonal, first), (~diagonal, 0)):
            row = rows[chosen] - first
            lengths = np.bincount(row, minlength=last - first)
            before = (np.cumsum(lengths) - lengths)[row]
            places = (np.arange(len(row)) + (b - 1) * before)[:, None] + np.outer(lengths[row], np.arange(b))
            slots[chosen] = used + places
            indices = np.empty((places.size, b), dtype=Int)
            indices[places] = ((columns[chosen] - offset)[:, None] * b + np.arange(b))[:, None, :]
            pointers = np.cumsum([0, *np.repeat(lengths * b, b)]).astype(Int)
            self.blocks.append((pointers, indices.ravel(), slice(used * b, (used + places.size) * b)))
            used += places.size
        self.owed_from = used
        self.block_size = b
        self.counts = [[len(part) * b * b for part in parts] for parts in (by_owner, received)]
        self.received = slots[np.searchsorted(owned, np.concatenate(received))].ravel()
        mine = (keys >= first * size) & (keys < last * size)
        local = np.empty((len(keys), b), dtype=Int)
        local[mine] = slots[np.searchsorted(owned, own)]
        local[~mine] = used + np.arange((~mine).sum() * b).reshape(-1, b)
        self.slots = op2.Set(int(used + (~mine).sum() * b), comm=comm)
        cells = space.mesh().cell_set
        n = nodes.shape[1]
        table = np.zeros((cells.total_size, n, b, n), dtype=Int)
        for part in batches(cells.size):
            ends = numbers[nodes[part]]
            table[part] = local[keys.searchsorted(ends[:, :, None] * size + ends[:, None, :])].transpose(0, 1, 3, 2)
        self.map = op2.Map(cells, self.slots, n * b * n, table.reshape(-1, n * b * n))

    @classmethod
    def of(cls, space: fd.FunctionSpace) -> "Pattern":
        known = vars(space.mesh().topology).setdefault("_formopt_patterns", {})
        if space.ufl_element() not in known:
            known[space.ufl_element()] = cls(space)
        return known[space.ufl_element()]


class SparseMatrix:
    """The matrix of a form that `suits`, with the rows and columns of `bcs` those of the identity."""

    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> None:
        space = form.arguments()[0].function_space()
        self._comm = space.mesh().comm
        self._pattern = Pattern.of(space)
        b = self._pattern.block_size
        self._dat = op2.Dat(self._pattern.slots**b)
        self._values = self._dat.data.reshape(-1)
        # PETSc renumbers the off-diagonal columns in place.
        (i, j, diagonal), (oi, oj, off) = self._pattern.blocks
        arrays: Any = (i, j, self._values[diagonal])
        if self._comm.size > 1:
            arrays = (arrays, (oi, oj.copy(), self._values[off]))
        size = (space.node_set.size * b, space.dim())
        self.petscmat = PETSc.Mat().createAIJWithArrays((size, size), arrays, bsize=b, comm=self._comm)
        self.petscmat.setBlockSize(b)
        self._zeros, self._ones = self._find_held(space, bcs)
        self._loops = loops_into(form, self._dat, self._pattern.map)

    def _find_held(self, space: fd.FunctionSpace, bcs: Sequence[fd.DirichletBC]) -> list[np.ndarray]:
        """Let PETSc apply the conditions once, and see which values it touches."""
        if not bcs:
            return [np.arange(0)] * 2
        held = fd.Function(space)
        for bc in bcs:
            bc.set(held, 1.0)
        self._values[:] = 2
        self.petscmat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        rows = self.petscmat.getOwnershipRange()[0] + np.flatnonzero(held.dat.data_ro)
        self.petscmat.zeroRowsColumns(rows.astype(Int), 1.0)
        return [np.flatnonzero(self._values == value) for value in (0, 1)]

    def assemble(self) -> None:
        self._values[:] = 0
        for loop in self._loops:
            loop()
        if self._comm.size > 1:
            pattern = self._pattern
            b = self._pattern.block_size
            incoming = np.empty((len(pattern.received), b))
            self._comm.Alltoallv(
                [self._values[pattern.owed_from * b :], pattern.counts[0], MPI.DOUBLE],
                [incoming, pattern.counts[1], MPI.DOUBLE],
            )
            np.add.at(self._values.reshape(-1, b), pattern.received, incoming)
        self._values[self._zeros] = 0
        self._values[self._ones] = 1
        self.petscmat.assemble()
