"""Matrices on spaces with Real parts. Firedrake keeps their dense rows apart, where no factorization can reach them."""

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


def suits(form: ufl.Form) -> bool:
    return any(map(is_real, form.arguments()[0].function_space()))


def _entries(field: fd.Function) -> np.ndarray:
    """This rank's, in the matrix's order. The first rank has those of Real parts."""
    with field.dat.vec_ro as vector:
        return vector.array_r.copy()


class BorderedMatrix:
    """One AIJ matrix: the fields' block, and a row and a column for each number, from the form's action on it."""

    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> None:
        space = form.arguments()[0].function_space()
        comm = space.mesh().comm
        self._unit = fd.Function(space)
        held = fd.Function(space)
        self._numbers = [part.dat for part in self._unit.subfunctions if is_real(part)]
        for dat in self._numbers:
            dat.data[...] = 1
        self._is_field = _entries(self._unit) == 0
        own = (comm.exscan(len(self._is_field)) or 0) + np.arange(len(self._is_field))
        fields, numbers = (np.concatenate(comm.allgather(own[chosen])) for chosen in (self._is_field, ~self._is_field))
        for bc in bcs:
            bc.set(held, 1.0)
        self._diagonal = _entries(held)

        self._lines = [get_assembler(fd.action(each, self._unit)) for each in (form, fd.adjoint(form))]
        places = [np.broadcast_arrays(*pair) for k in numbers for pair in ((own, k), (k, own[self._is_field]))]
        indices = tuple(k for k, part in enumerate(space) if not is_real(part))
        block = ExtractSubBlock().split(form, (indices, indices)) if indices else None
        self._block = None if forms.is_zero(block) else get_assembler(block, mat_type="aij")
        if self._block:
            self._inner = self._block.assemble()
            starts, columns, _ = self._inner.petscmat.getValuesCSR()
            places.append((np.repeat(own[self._is_field], np.diff(starts)), fields[columns]))
        rows, columns = (np.concatenate(each) for each in zip(*places, strict=True))
        is_held = np.concatenate(comm.allgather(self._diagonal != 0))
        self._kept = ~is_held[rows] & ~is_held[columns]
        self.petscmat = PETSc.Mat().create(comm)
        self.petscmat.setSizes(((len(own), len(is_held)),) * 2)
        self.petscmat.setType("aij")
        self.petscmat.setPreallocationCOO(
            *(np.append(x[self._kept], own).astype(PETSc.IntType) for x in (rows, columns))
        )

    def assemble(self) -> None:
        values = []
        for number in self._numbers:
            for other in self._numbers:
                other.data[...] = other is number
            column, row = (_entries(line.assemble()) for line in self._lines)
            values += [column, row[self._is_field]]
        if self._block:
            values.append(self._block.assemble(tensor=self._inner).petscmat.getValuesCSR()[2])
        self.petscmat.setValuesCOO(np.append(np.concatenate(values)[self._kept], self._diagonal))
