"""Assembly that is set up once, and repeated only when a form's inputs have changed.

An optimization assembles the same forms for every design. An `Assembler` keeps the compiled kernels and the result's
memory, and a `ChangeDetector` tells it whether any coefficient, constant or mesh coordinate has been written to.

The MPI ranks may be split into `Groups`, each of which holds the whole mesh. `shared_out` divides a form among them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler

from ..parallel.collective import anywhere
from ..parallel.groups import Groups
from . import bordered, forms, sparse
from .forms import Input
from .internals import trust_vectors

Tensor: TypeAlias = Any  # a float, a Cofunction or a matrix, according to the rank of the form


class ChangeDetector:
    """Detects writes to some functions and constants and, if `with_mesh`, to the mesh's coordinates."""

    def __init__(self, mesh: fd.MeshGeometry, inputs: Sequence[Input], *, with_mesh: bool = True) -> None:
        self._comm = mesh.comm
        self._constants = [item for item in inputs if isinstance(item, fd.Constant)]
        watched = [mesh.coordinates, *inputs] if with_mesh else inputs
        self._dats = [part for item in watched if not isinstance(item, fd.Constant) for part in item.dat]
        self._versions: list[int | bytes] | None = None

    def changed(self) -> bool:
        """Whether an input has changed on any rank since the last call; True at the first. Collective."""
        previous = self._versions
        self._versions = [dat.dat_version for dat in self._dats]
        self._versions += [constant.dat.data_ro.tobytes() for constant in self._constants]
        return anywhere(self._comm, previous != self._versions)


class Assembler:
    """Assembles the number, vector or matrix of one form, and caches it until the form's inputs change.

    The rows and columns of the Dirichlet conditions `bcs` are zeroed, except for a matrix's diagonal, which is 1 there.
    Matrices of cell integrals on Lagrange spaces are assembled by the faster `sparse.py`, and those with Real (global)
    unknowns by `bordered.py`. Firedrake assembles everything else.
    """

    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC] = ()) -> None:
        self._watch = ChangeDetector(form.ufl_domain(), forms.inputs(form))
        rank = len(form.arguments())
        self._value: Tensor = None
        self._result: Tensor
        self._assemble: Callable[[], Tensor]
        if rank == 2 and (sparse.applies_to(form) or bordered.applies_to(form)):
            matrix_class = sparse.SparseMatrix if sparse.applies_to(form) else bordered.BorderedMatrix
            self._result = matrix_class(form, bcs)
            self._assemble = self._result.assemble
            return
        options = {"mat_type": "aij"} if rank == 2 else {}
        assembler = get_assembler(form, bcs=list(bcs), **options)
        self._result = assembler.allocate() if rank else None
        if rank == 1:
            trust_vectors(assembler)
        self._assemble = functools.partial(assembler.assemble, tensor=self._result)

    @property
    def matrix(self) -> fd.PETSc.Mat:
        """The PETSc matrix of a 2-form, with the values of the last `update`."""
        return self._result.petscmat

    def update(self) -> bool:
        """Assemble if an input has changed, and return whether one has. Collective."""
        changed = self._watch.changed()
        if changed:
            self._value = self._assemble()
        return changed

    def __call__(self) -> Tensor:
        """The current number or vector. The next assembly overwrites a vector in place. Collective."""
        self.update()
        return self._value


def assembled_once(form: ufl.Form, kind: str = "aij") -> fd.PETSc.Mat:
    """The matrix of a symmetric form that never changes. PETSc's `kind` "sbaij" stores only one triangle."""
    assembler = Assembler(form)
    assembler.update()
    assembler.matrix.setOption(fd.PETSc.Mat.Option.SYMMETRIC, True)
    matrix = assembler.matrix.convert(kind, fd.PETSc.Mat())
    assembler.matrix.destroy()  # in parallel, it would stay until the garbage collection of the next design
    return matrix


def shared_out(form: ufl.Form, groups: Groups) -> list[ufl.Form]:
    """The parts of `form` that this group of ranks assembles. Their sum over all groups is the form.

    Integrals over the whole domain are divided by cells. The other integrals are dealt out to the groups in turn.
    """
    if groups.size == 1:
        return [] if forms.is_zero(form) else [form]
    parts = []
    for k, integral in enumerate(forms.merged(form)):
        if integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere":
            parts.append(ufl.Form([integral.reconstruct(subdomain_data=groups.my_cells())]))
        elif k % groups.size == groups.index:
            parts.append(ufl.Form([integral]))
    return [part for part in parts if not forms.is_zero(part)]
