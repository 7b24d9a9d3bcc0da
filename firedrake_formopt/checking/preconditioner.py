"""The library's direct solver as a PETSc Python preconditioner, for the solves that `taped` records.

pyadjoint tapes only Firedrake's own `solve`, which cannot factor an equation with unknowns in a Real space, or one
restricted to a `Subspace` by a null space or by multipoint constraints. So that solve is made matrix-free, and applies
the library's factorization once.
"""

from collections.abc import Mapping

from firedrake import PETSc

from ..algebra.assembly import Assembler
from ..algebra.linear import LinearSolver
from ..algebra.strategies import direct
from ..algebra.subspaces import Subspace, solver_within


class Factorization:
    """Assembles and factors the form of a matrix-free operator. PETSc calls `setUp` and `apply`.

    It replaces the linear solve only, so all differentiation is still pyadjoint's.
    """

    def __init__(self) -> None:
        self._solver: LinearSolver | None = None
        self._assembler: Assembler | None = None  # owns the solver's matrix

    def setUp(self, pc: PETSc.PC) -> None:
        operator = pc.getOperators()[0].getPythonContext()
        assembler = Assembler(operator.a, operator.bcs)
        assembler.update()
        self._solver = solver_within(operator.appctx["subspaces"], assembler.matrix, "taped", direct)
        self._assembler = assembler
        self._solver.matrix_changed()

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        assert self._solver is not None
        solution.zeroEntries()
        self._solver.solve(load, solution)


def solve_options(subspaces: list[Subspace], newton: Mapping[str, object]) -> dict[str, dict[str, object]]:
    """The keywords that make Firedrake's `solve` use `Factorization`. `newton` holds PETSc's SNES options."""
    inner = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{__name__}.{Factorization.__name__}"}
    return {"solver_parameters": {"mat_type": "matfree", **inner, **newton}, "appctx": {"subspaces": subspaces}}
