"""Matrix assembly straight into PETSc's arrays, for cell integrals on Lagrange spaces. `assembly.py` calls this.

Most of Firedrake's assembly time goes into MatSetValues, which searches for the place of each entry. Here Firedrake's
own kernels compute each cell's matrix, and the places are looked up in tables that `patterns.py` makes once.
"""

import hashlib
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc, op2
from mpi4py import MPI
from pyop2.datatypes import as_cstr

from .internals import CellKernel, cell_kernels
from .patterns import Int, Pattern

# Computes one cell's element matrix and adds it to `values`. The cell has N nodes with B components each.
# `pair` is the index of its nodes i and j in the CSR graph of all nodes: the start of the row of i, plus an offset.
# Each pair has a B × B block at some `position` in a row of `length` blocks, and `start` blocks precede that row.
# PETSc stores the B scalar rows of a node one after the other, so the entry (r, c) of the block has the index
#     B² start + B (r length + position) + c.
_ADD_CELL = """
{code}

static void {wrapper}(void *values, void *row_starts, void *starts, void *lengths, void *positions,
                      const PetscInt *nodes, const {offset_type} *offsets{parameters})
{{
  enum {{ N = {nodes}, B = {block_size} }};
  double cell[N][B][N][B] = {{0}};
  {name}(&cell[0][0][0][0]{arguments});
  for (int i = 0; i < N; i++) {{
    for (int j = 0; j < N; j++) {{
      const PetscInt pair = ((PetscInt *)row_starts)[nodes[i]] + offsets[i * N + j];
      const int64_t start = ((PetscInt *)starts)[pair];
      double *restrict block = (double *)values + B * (B * start + ((int16_t *)positions)[pair]);
      const int stride = B * ((int16_t *)lengths)[pair];
      for (int r = 0; r < B; r++) {{
        for (int c = 0; c < B; c++) block[r * stride + c] += cell[i][r][j][c];
      }}
    }}
  }}
}}
"""


def applies_to(form: ufl.Form) -> bool:
    """Whether `SparseMatrix` can assemble a 2-form: it has only cell integrals, on an unrestricted Lagrange space."""
    space = form.arguments()[0].function_space()
    return (
        len(space) == 1
        and space.ufl_element().family() == "Lagrange"
        and not space.boundary_set
        and all(i.integral_type() == "cell" for i in form.integrals())
    )


class SparseMatrix:
    """The AIJ matrix `petscmat` of a 2-form for which `applies_to` is true.

    The rows and columns of the Dirichlet conditions `bcs` are those of the identity. The matrix shares its values with
    a NumPy array, which has this rank's own rows and then a send buffer with its contributions to other ranks' rows.
    `patterns.Pattern` describes that layout.
    """

    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> None:
        space = form.arguments()[0].function_space()
        pattern = Pattern.of(space)
        self._space = space
        self._comm = space.mesh().comm
        self._pattern = pattern
        b = space.block_size
        self._values = np.zeros(pattern.blocks * b * b)
        self._arrivals = pattern.arrivals.indices(b).ravel()  # where the values from other ranks are added
        parts = [pattern.diagonal.by_entries(b, self._values), pattern.off_diagonal.by_entries(b, self._values)]
        arrays = tuple(parts) if self._comm.size > 1 else parts[0]
        size = (space.node_set.size * b, space.dim())
        self.petscmat = PETSc.Mat().createAIJWithArrays((size, size), arrays, bsize=b, comm=self._comm)
        self.petscmat.setBlockSize(b)
        self.petscmat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._zeros, self._ones = self._find_dirichlet_entries(bcs)
        locations = pattern.locations
        self._tables = [np.asarray(pattern.graph.indptr, Int), locations.starts, locations.lengths, locations.positions]
        self._loops = [self._loop(kernel) for kernel in cell_kernels(form)]

    def _loop(self, kernel: CellKernel) -> op2.Parloop:
        """The PyOP2 loop over cells that adds the element matrices of `kernel` to the values."""
        nodes = self._space.cell_node_map()
        offsets = op2.Dat(nodes.iterset ** (nodes.arity**2), self._pattern.offsets, dtype=self._pattern.offsets.dtype)
        # Loopy's cache tells C kernels apart by their names alone, and warns if two different ones share a name.
        name = f"add_cell_{offsets.dtype}_{hashlib.md5(kernel.code.encode(), usedforsecurity=False).hexdigest()}"
        code = _ADD_CELL.format(
            wrapper=name,
            code=kernel.code,
            name=kernel.name,
            parameters="".join(f", const {kind} *input_{k}" for k, kind in enumerate(kernel.types)),
            arguments="".join(f", input_{k}" for k in range(len(kernel.types))),
            nodes=nodes.arity,
            offset_type=as_cstr(offsets.dtype),
            block_size=self._space.block_size,
        )
        arrays = [op2.PassthroughArg(op2.OpaqueType("void *"), a.ctypes.data) for a in (self._values, *self._tables)]
        by_cell = op2.Dat(nodes.iterset**nodes.arity, nodes.values_with_halo, dtype=Int)
        wrapper = op2.Kernel(code, name, headers=("#include <petscsys.h>",))
        return op2.ParLoop(wrapper, kernel.cells, *arrays, by_cell(op2.READ), offsets(op2.READ), *kernel.inputs)

    def _find_dirichlet_entries(self, bcs: Sequence[fd.DirichletBC]) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the values to set to 0, and to 1, for the Dirichlet DOFs.

        The first are their rows and columns, and the second their diagonal entries on the ranks that own them.
        """
        field = fd.Function(self._space)
        for bc in bcs:
            bc.set(field, 1.0)
        b = self._space.block_size
        is_dirichlet = field.dat.data_ro_with_halos.reshape(-1, b) != 0
        graph = self._pattern.graph
        has_dirichlet = is_dirichlet.any(axis=1)
        pairs = np.flatnonzero(np.repeat(has_dirichlet, np.diff(graph.indptr)) | has_dirichlet[graph.indices])
        rows = graph.indptr.searchsorted(pairs, side="right") - 1
        columns = graph.indices[pairs]
        indices = self._pattern.locations[pairs].indices(b)
        is_own_diagonal = (rows == columns) & (rows < self._space.node_set.size)
        is_one = is_own_diagonal[:, None, None] & is_dirichlet[rows, :, None] & np.eye(b, dtype=bool)
        return indices[is_dirichlet[rows, :, None] | is_dirichlet[columns, None, :]], indices[is_one]

    def assemble(self) -> None:
        """Compute the values, and send contributions to other ranks' rows to those ranks. Collective."""
        self._values[:] = 0
        for loop in self._loops:
            loop()
        self._values[self._zeros] = 0
        if self._comm.size > 1:
            pattern = self._pattern
            entries = self._space.block_size**2
            incoming = np.empty(len(self._arrivals))
            self._comm.Alltoallv(
                [self._values[pattern.send_buffer_start * entries :], pattern.sent * entries, MPI.DOUBLE],
                [incoming, pattern.received * entries, MPI.DOUBLE],
            )
            np.add.at(self._values, self._arrivals, incoming)
        self._values[self._ones] = 1
        self.petscmat.assemble()
