"""Linear constraints on an equation that cannot be imposed node by node, and so bring a solver of their own.

There are two: `kernels.Kernel` (orthogonality to a null space) and `ties.Ties` (multipoint constraints).
"""

from collections.abc import Hashable, Sequence

import firedrake as fd
import numpy as np
from firedrake import PETSc

from .bordered import is_real
from .linear import LinearSolver
from .strategies import Strategy


class Subspace(fd.DirichletBC):
    """A constraint that confines the unknown and the test function to a subspace.

    It is a DirichletBC without nodes, so that it can be passed among an equation's `bcs`. An equation has one at most.
    """

    nodes = np.zeros(0, dtype=PETSc.IntType)

    def __init__(self, space: fd.FunctionSpace) -> None:
        parts = [space.sub(k) for k in range(len(space))] if len(space) > 1 else [space]
        super().__init__(min(parts, key=is_real), 0, ())  # on the first part that is not Real, and on no boundary

    @property
    def key(self) -> Hashable:
        """A key that is equal for subspaces that may share a solver."""
        return id(self)

    def solver(self, matrix: PETSc.Mat, name: str, strategy: Strategy, advice: str) -> LinearSolver:
        """A solver for `matrix` whose solutions lie in the subspace."""
        raise NotImplementedError

    def homogeneous(self) -> "Subspace":
        """The same condition for a difference of two solutions, as an adjoint needs it."""
        return self

    def impose(self, field: fd.Function) -> None:
        """Make the initial guess of Newton's method satisfy the constraint, which the steps then preserve."""


def subspace_in(bcs: Sequence[fd.DirichletBC]) -> Subspace | None:
    """The `Subspace` among the boundary conditions, or None."""
    return next((bc for bc in bcs if isinstance(bc, Subspace)), None)


def solver_within(
    bcs: Sequence[fd.DirichletBC], matrix: PETSc.Mat, name: str, strategy: Strategy, advice: str = ""
) -> LinearSolver:
    """A solver for `matrix` that respects the `Subspace` among `bcs`, if there is one."""
    subspace = subspace_in(bcs)
    if subspace:
        return subspace.solver(matrix, name, strategy, advice)
    return LinearSolver(matrix, name, strategy, advice)
