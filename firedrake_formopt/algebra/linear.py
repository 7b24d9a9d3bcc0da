"""A linear solver that chooses its method by the matrix, checks every solve, and falls back on other methods.

A strategy from `strategies.py` lists configurations of PETSc's KSP. `LinearSolver` uses the first until a solve fails,
then the next, and raises SolveError when none is left. A "load" is a right-hand side.

Besides PETSc's own preconditioners, such as the algebraic multigrid GAMG, a configuration may ask for one of the
library's: a block preconditioner for a mixed space ("blocks"), or geometric multigrid on regular grids ("grids").
The matrix changes with each design of an optimization, and a solver is kept from one design to the next.
"""

import math
from collections.abc import Sequence

import numpy as np
import petsctools
from firedrake import PETSc

from ..errors import InputError, SolveError
from .blocks import DiagonalScaling
from .multigrid.cycle import Multigrid
from .strategies import Options, Strategy, factorizations, mass_like
from .threads import one_thread

# GAMG's aggregates are made anew once a solve takes more than this factor times the iterations of the first solve with
# them, plus this margin.
_SLOWDOWN_FACTOR = 1.3
_SLOWDOWN_MARGIN = 3
_LOOSEST_TOLERANCE = 0.1  # up to which `slack` can relax the relative tolerance


class LinearSolver:
    """Solves with one PETSc matrix whose values change. Orderings and symbolic factorizations are kept.

    `name` names the equation in error messages, to which `advice` is appended. PETSc options with the prefix
    `formopt_<name>_` override the strategy's. Construction and solving are collective.
    """

    def __init__(self, matrix: PETSc.Mat, name: str, strategy: Strategy, advice: str = "") -> None:
        self.matrix = matrix
        self.name = name
        self.node_positions: PETSc.Vec | None = None  # of a displacement, whose rigid motions GAMG must know
        self._strategy = strategy
        self._advice = advice
        self._work, self._probe = matrix.createVecs()
        self._load = matrix.createVecLeft()
        self._probe.array[:] = np.random.default_rng(matrix.comm.rank).uniform(-1, 1, self._probe.local_size)
        self._random = np.random.default_rng(0)  # draws the same numbers on all ranks
        self._ksp: PETSc.KSP | None = None
        self._options: petsctools.OptionsManager = None
        self._blocks: DiagonalScaling | None = None  # the block preconditioner, if that is in use
        self._grids: Multigrid | None = None  # the geometric multigrid, if that is in use
        self._direct = False
        self._tolerance = 0.0
        self._baseline_iterations = 0  # of the first solve with the current preconditioner; 0 until one has succeeded
        self._needs_new_aggregates = False
        self._choices: list[Options] = []  # the configurations that have not failed yet; the first is in use
        self._stale = True  # whether the matrix has changed since the last set-up
        self._symmetric = strategy is not mass_like  # assumed until a matrix turns out not to be
        self._matrix_norm = 0.0  # the largest diagonal entry, which stands for the norm of the matrix

    def matrix_changed(self) -> None:
        """Note that the matrix has new values, so that the next solve repeats the set-up."""
        self._stale = True

    @property
    def has_factors(self) -> bool:
        """Whether the solver is set up as a direct one."""
        return self._ksp is not None and self._direct

    @property
    def iterates_symmetrically(self) -> bool:
        """Whether the solver is set up as an iterative one, for a symmetric matrix."""
        return self._ksp is not None and self._symmetric and not self._direct

    def balance(self, forces: PETSc.Vec) -> None:
        """Remove the reactions of the solver's constraints from a vector of forces, in place.

        This class has no constraints and leaves the vector unchanged. `KernelSolver` and `TiedSolver` override the
        method.
        """

    def check_compatibility(self, load: PETSc.Vec) -> None:
        """Warn if a model's load is incompatible with the matrix. Only `KernelSolver` has such loads."""

    def acts_like(self, other: PETSc.Mat, transposed: bool = False) -> bool:
        """Whether `other`, or its transpose, is this matrix up to rounding, judged on a random vector."""
        self.matrix.mult(self._probe, self._work)
        size = self._work.norm()
        self._work.scale(-1)
        multiply_add = other.multTransposeAdd if transposed else other.multAdd
        multiply_add(self._probe, self._work, self._work)
        return bool(self._work.norm() <= 1e-14 * size)

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool = False, slack: float = 1.0) -> None:
        """Solve A x = load, or Aᵀx = load if `transposed`, and write x into `solution`.

        Iterative methods start from `solution`, and stop at `slack` times their tolerance.
        """
        size = load.norm()
        if not math.isfinite(size):
            raise SolveError(f"the {self.name} equation has a right-hand side that is not finite")
        if size == 0:
            solution.zeroEntries()
            return
        while cause := self._attempt(load, solution, transposed, size, slack):
            # Go on to the next configuration, but set up anew and retry an iterative one that has worked before.
            # The regular grids do not depend on the matrix's values, so they get no second try.
            if self._grids or not self._baseline_iterations:
                self._choices = self._choices[1:]
            self.release()
            solution.zeroEntries()
            if not self._choices:
                raise SolveError(f"the {self.name} solver did not converge: {cause}. {self._advice}".strip())

    def solve_all(self, loads: Sequence[PETSc.Vec], solutions: Sequence[PETSc.Vec], transposed: bool = False) -> None:
        """Solve for several loads. A symmetric factorization takes them together, which is faster."""
        if len(loads) > 1 and self._solve_as_block(loads, solutions):
            return
        for load, solution in zip(loads, solutions, strict=True):
            self.solve(load, solution, transposed)

    def _solve_as_block(self, loads: Sequence[PETSc.Vec], solutions: Sequence[PETSc.Vec]) -> bool:
        """Try one multiple-right-hand-side solve with a symmetric factorization; True on success.

        Any failure is left to `solve`, which has the fallbacks and the error messages.
        """
        try:
            ksp = self._set_up()
            if not (self._direct and self._symmetric) or ksp.getPC().getFailedReason():
                return False
            block = PETSc.Mat().createDense((loads[0].getSizes(), (None, len(loads))), comm=self.matrix.comm).setUp()
            block.getDenseArray().T[:] = [load.array_r for load in loads]
            block.assemble()
            solution_block = block.duplicate()
            ksp.matSolve(block, solution_block)
        except PETSc.Error:
            return False
        for solution, column in zip(solutions, solution_block.getDenseArray().T, strict=True):
            solution.array[:] = column
        # One check serves for all: that of a random combination of the loads, each scaled to size one.
        sizes = np.array([load.norm() or 1 for load in loads])
        weights = self._random.uniform(1, 2, len(loads)) / sizes
        combined = self.matrix.createVecRight()
        combined.array_w[:] = solution_block.getDenseArray() @ weights
        self._load.array_w[:] = block.getDenseArray() @ weights
        failure = self._check_residual(self._load, combined, False, self._load.norm())
        for temporary in (block, solution_block, combined):
            temporary.destroy()
        return not failure

    def release(self) -> None:
        """Free the factors or the preconditioner. The next solve makes them anew."""
        if self._ksp:
            self._ksp.destroy()
        self._ksp = self._blocks = self._grids = None
        self._stale = True
        self._baseline_iterations = 0
        self._needs_new_aggregates = False

    def _set_up(self) -> PETSc.KSP:
        """The KSP of the current configuration, created if need be and set up for the matrix's values."""
        if self._ksp and not self._stale:
            return self._ksp
        if self._symmetric and not self.acts_like(self.matrix, transposed=True):
            if not math.isfinite(self._work.norm()):  # says nothing of the next design's symmetry
                raise SolveError(f"the {self.name} equation has a matrix that is not finite")
            self._symmetric = False
            self._choices = []
            self.release()
        if self._needs_new_aggregates:
            self.release()
        self._choices = self._choices or self._strategy(self.matrix, self._symmetric)
        if self._ksp is None:
            self._create_ksp()
        elif self._grids:
            with one_thread():
                self._grids.update()
        assert self._ksp is not None
        with self._options.inserted_options(), one_thread():
            if self._blocks:
                self._blocks.update()
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()
        if self._direct:
            self.matrix.getDiagonal(self._work)
            self._matrix_norm = self._work.norm(PETSc.NormType.INFINITY)
        self._stale = False
        return self._ksp

    def _create_ksp(self) -> None:
        """Create the KSP and its preconditioner from the first of the remaining configurations."""
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, self._symmetric)
        self._ksp = PETSc.KSP().create(self.matrix.comm)
        self._ksp.setOperators(self.matrix)
        choice = dict(self._choices[0])
        # These three keys select the library's own preconditioners, and are not PETSc options. "grids" has the nodes'
        # coordinates, and "visits" is 1 for a V-cycle and 2 for a W-cycle.
        blocks = choice.pop("blocks", None)
        positions = choice.pop("grids", None)
        visits = choice.pop("visits", 1)
        self._options = petsctools.OptionsManager(choice, f"formopt_{self.name}_")
        try:
            self._options.set_from_options(self._ksp)
        except PETSc.Error as error:
            raise InputError(f"PETSc refuses the {self.name} solver's options: {_last_line(error)}") from None
        if self.node_positions is not None and self._ksp.getPC().getType() not in ("none", "cholesky", "lu"):
            self.matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(self.node_positions))
        if blocks and self._ksp.getPC().getType() == "none":  # or else PETSC_OPTIONS has named another
            self._blocks = DiagonalScaling(self._ksp, self.matrix, blocks)
        if positions and self._ksp.getPC().getType() == "none":
            coarsest_options = factorizations(parallel=self.matrix.comm.size > 1, size=0, symmetric=True)[0]
            with one_thread():
                self._grids = Multigrid(self.matrix, positions, visits, coarsest_options)
            self._ksp.getPC().setType("python")
            self._ksp.getPC().setPythonContext(self._grids)
        self._direct = self._ksp.getType() == "preonly"
        self._tolerance = self._ksp.rtol

    def _attempt(self, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool, size: float, slack: float) -> str | None:
        """Solve with the current configuration. Returns None on success, or else the cause of failure.

        `size` is the norm of the load.
        """
        load.copy(self._load)
        try:
            ksp = self._set_up()
            ksp.setTolerances(rtol=min(slack * self._tolerance, max(self._tolerance, _LOOSEST_TOLERANCE)))
            # Passing a zero vector as a nonzero guess would cost an iteration.
            ksp.setInitialGuessNonzero(not self._direct and solution.norm() != 0)
            transposed &= not self._symmetric
            if self._blocks:
                self._blocks.solve(ksp, self._load, solution, transposed)
            elif transposed:
                ksp.solveTranspose(self._load, solution)
            else:
                ksp.solve(self._load, solution)
        except PETSc.Error as error:
            self._load = self.matrix.createVecLeft()  # PETSc leaves the load of a solve that raised locked
            return _last_line(error)
        reason = ksp.getConvergedReason()
        if reason < 0:
            name = next(key for key, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
            return f"{name} after {ksp.getIterationNumber()} iterations"
        if not self._direct:
            # Aggregates made for an earlier design serve until they cost much more than they did at first.
            iterations = ksp.getIterationNumber()
            self._baseline_iterations = self._baseline_iterations or iterations
            has_slowed = iterations > _SLOWDOWN_FACTOR * self._baseline_iterations + _SLOWDOWN_MARGIN
            self._needs_new_aggregates = has_slowed and ksp.getPC().getType() == "gamg"
            return None
        return self._check_residual(load, solution, transposed, size)

    def _check_residual(self, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool, size: float) -> str | None:
        """Check a direct solve's residual and backward error. Returns None, or what is wrong.

        A factorization of a singular or indefinite matrix can return a wrong solution without reporting an error.
        """
        multiply = self.matrix.multTranspose if transposed else self.matrix.mult
        multiply(solution, self._work)
        self._work.axpy(-1, load)
        residual = self._work.norm()
        if residual <= 1e-3 * size and residual <= 1e-10 * (self._matrix_norm * solution.norm() + size):
            return None
        return f"the relative residual is {residual / (size or 1):.1e}, so the matrix is singular or nearly so"


def _last_line(error: PETSc.Error) -> str:
    """The last line of a PETSc error, which says what went wrong, without its rank prefix."""
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1].rstrip(".")
