"""Assembly of matrices on mixed spaces with Real parts, as one AIJ matrix.

A Real part is one global unknown, such as a Lagrange multiplier, and borders the matrix with a dense row and column.
Firedrake keeps those in separate blocks, where no factorization can reach them. `assembly.Assembler` calls this.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import ExtractSubBlock

from . import forms


def is_real(space: fd.FunctionSpace) -> bool:
    return space.ufl_element().family() == "Real"


def applies_to(form: ufl.Form) -> bool:
    """Whether the 2-form's test space has a Real part, so that it needs a `BorderedMatrix`."""
    return any(map(is_real, form.arguments()[0].function_space()))


def _entries(field: fd.Function) -> np.ndarray:
    """This rank's values of `field`, in the order of the matrix's rows. The first rank has the Real ones."""
    with field.dat.vec_ro as vector:
        return vector.array_r.copy()


class BorderedMatrix:
    """The matrix `petscmat` of a 2-form: the fields' block, bordered by the Real unknowns.

    The column and the row of each Real unknown are the actions of the form and of its adjoint on a unit vector.
    The rows and columns of the Dirichlet conditions `bcs` are those of the identity.
    """

    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> None:
        space = form.arguments()[0].function_space()
        comm = space.mesh().comm
        self._unit = fd.Function(space)
        dirichlet_marker = fd.Function(space)
        # `_real_dats` has the storage of each Real unknown of `_unit`. Setting them all to 1 reveals their rows.
        self._real_dats = [part.dat for part in self._unit.subfunctions if is_real(part)]
        for dat in self._real_dats:
            dat.data[...] = 1
        self._is_field = _entries(self._unit) == 0
        # All three arrays have global row numbers: of this rank's DOFs, and of all ranks' field and Real DOFs.
        local_dofs = (comm.exscan(len(self._is_field)) or 0) + np.arange(len(self._is_field))
        field_dofs = np.concatenate(comm.allgather(local_dofs[self._is_field]))
        real_dofs = np.concatenate(comm.allgather(local_dofs[~self._is_field]))
        for bc in bcs:
            bc.set(dirichlet_marker, 1.0)
        self._diagonal = _entries(dirichlet_marker)  # 1 at the Dirichlet DOFs, and 0 elsewhere

        adjoint = fd.adjoint(form)
        self._column_assembler = get_assembler(fd.action(form, self._unit))
        self._row_assembler = get_assembler(fd.action(adjoint, self._unit))
        # The rows and columns of all entries, in the order in which `assemble` lists their values: for each Real
        # unknown k its whole column, and its row without the Real columns; then the fields' block.
        positions = [
            np.broadcast_arrays(*pair) for k in real_dofs for pair in ((local_dofs, k), (k, local_dofs[self._is_field]))
        ]
        indices = tuple(k for k, part in enumerate(space) if not is_real(part))
        block = ExtractSubBlock().split(form, (indices, indices)) if indices else None
        self._block = None if forms.is_zero(block) else get_assembler(block, mat_type="aij")
        if self._block:
            self._inner = self._block.assemble()
            starts, columns, _ = self._inner.petscmat.getValuesCSR()
            positions.append((np.repeat(local_dofs[self._is_field], np.diff(starts)), field_dofs[columns]))
        rows, columns = (np.concatenate(part_indices) for part_indices in zip(*positions, strict=True))
        is_dirichlet = np.concatenate(comm.allgather(self._diagonal != 0))
        self._kept = ~is_dirichlet[rows] & ~is_dirichlet[columns]
        self.petscmat = PETSc.Mat().create(comm)
        self.petscmat.setSizes(((len(local_dofs), len(is_dirichlet)),) * 2)
        self.petscmat.setType("aij")
        # The diagonal is appended, for the ones of the Dirichlet DOFs.
        coo_rows = np.append(rows[self._kept], local_dofs).astype(PETSc.IntType)
        coo_columns = np.append(columns[self._kept], local_dofs).astype(PETSc.IntType)
        self.petscmat.setPreallocationCOO(coo_rows, coo_columns)

    def assemble(self) -> None:
        """Compute the values of `petscmat` from the form's current coefficients. Collective."""
        values = []
        for number in self._real_dats:
            for other in self._real_dats:
                other.data[...] = 1 if other is number else 0
            column = _entries(self._column_assembler.assemble())
            row = _entries(self._row_assembler.assemble())
            values += [column, row[self._is_field]]
        if self._block:
            values.append(self._block.assemble(tensor=self._inner).petscmat.getValuesCSR()[2])
        self.petscmat.setValuesCOO(np.append(np.concatenate(values)[self._kept], self._diagonal))
