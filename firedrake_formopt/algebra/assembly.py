"""Assembly that is set up once, and repeated only when a form's inputs have changed."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler

from ..parallel.collective import anywhere
from ..parallel.groups import Groups
from . import bordered, forms, sparse
from .forms import Input
from .internals import trust_vectors


class Watch:
    """Tells whether any of some functions and constants, or the mesh, was written to since it last looked."""

    def __init__(self, mesh: fd.MeshGeometry, inputs: Sequence[Input], *, with_mesh: bool = True) -> None:
        self._comm = mesh.comm
        self._constants = [item for item in inputs if isinstance(item, fd.Constant)]
        watched = [mesh.coordinates, *inputs] if with_mesh else inputs
        self._dats = [part for item in watched if not isinstance(item, fd.Constant) for part in item.dat]
        self._seen: list[Any] | None = None

    def changed(self) -> bool:
        seen = self._seen
        self._seen = [*(dat.dat_version for dat in self._dats), *(c.dat.data_ro.tobytes() for c in self._constants)]
        return anywhere(self._comm, seen != self._seen)


class Assembler:
    """The number, vector or matrix of one form. Rows and columns of `bcs` are zeroed."""

    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC] = ()) -> None:
        self._watch = Watch(form.ufl_domain(), forms.inputs(form))
        rank = len(form.arguments())
        self._value: Any = None
        self._result: Any
        self._assemble: Callable[[], Any]
        if rank == 2 and (sparse.suits(form) or bordered.suits(form)):
            self._result = (sparse.SparseMatrix if sparse.suits(form) else bordered.BorderedMatrix)(form, bcs)
            self._assemble = self._result.assemble
            return
        assembler = get_assembler(form, bcs=list(bcs), **({"mat_type": "aij"} if rank == 2 else {}))
        self._result = assembler.allocate() if rank else None
        if rank == 1:
            trust_vectors(assembler)
        self._assemble = functools.partial(assembler.assemble, tensor=self._result)

    @property
    def matrix(self) -> fd.PETSc.Mat:
        return self._result.petscmat

    def update(self) -> bool:
        """Assemble if needed, and say whether it was."""
        if changed := self._watch.changed():
            self._value = self._assemble()
        return changed

    def __call__(self) -> Any:
        self.update()
        return self._value


def assembled_once(form: ufl.Form, kind: str = "aij") -> fd.PETSc.Mat:
    """The matrix of a symmetric form that never changes. The `kind` "sbaij" keeps half of it."""
    assembler = Assembler(form)
    assembler.update()
    assembler.matrix.setOption(fd.PETSc.Mat.Option.SYMMETRIC, True)
    matrix = assembler.matrix.convert(kind, fd.PETSc.Mat())
    assembler.matrix.destroy()  # in parallel, PETSc would keep it until the next design
    return matrix


def shared_out(form: ufl.Form, groups: Groups) -> list[ufl.Form]:
    """This group's part of a form: a share of the cells, and its turn of the other integrals."""
    if groups.size == 1:
        return [] if forms.is_zero(form) else [form]
    parts = []
    for k, integral in enumerate(forms.merged(form)):
        if integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere":
            parts.append(ufl.Form([integral.reconstruct(subdomain_data=groups.my_cells())]))
        elif k % groups.size == groups.index:
            parts.append(ufl.Form([integral]))
    return [part for part in parts if not forms.is_zero(part)]
