"""Conditions on an equation that hold no single node, and therefore bring a solver of their own."""

from collections.abc import Hashable, Sequence

import firedrake as fd
import numpy as np
from firedrake import PETSc

from .bordered import is_real
from .linear import LinearSolver
from .strategies import Strategy


class Subspace(fd.DirichletBC):
    """Confines the unknown and the test function. An equation has one at most, among its `bcs`."""

    nodes = np.zeros(0, dtype=PETSc.IntType)

    def __init__(self, space: fd.FunctionSpace) -> None:
        parts = [space.sub(k) for k in range(len(space))] if len(space) > 1 else [space]
        super().__init__(min(parts, key=is_real), 0, ())

    @property
    def key(self) -> Hashable:
        """Equal for subspaces that may share a solver."""
        return id(self)

    def solver(self, matrix: PETSc.Mat, name: str, strategy: Strategy, advice: str) -> LinearSolver:
        raise NotImplementedError

    def homogeneous(self) -> "Subspace":
        """The same condition for a difference of two solutions, as an adjoint needs it."""
        return self

    def impose(self, field: fd.Function) -> None:
        """On the start of Newton's method, whose steps then keep it."""


def subspace_in(bcs: Sequence[fd.DirichletBC]) -> Subspace | None:
    return next((bc for bc in bcs if isinstance(bc, Subspace)), None)


def solver_within(
    bcs: Sequence[fd.DirichletBC], matrix: PETSc.Mat, name: str, strategy: Strategy, advice: str = ""
) -> LinearSolver:
    subspace = subspace_in(bcs)
    return (subspace.solver if subspace else LinearSolver)(matrix, name, strategy, advice)
