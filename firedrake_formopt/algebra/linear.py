"""Linear solvers, chosen by the matrix and checked after every solve."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import petsctools
from firedrake import PETSc

from ..errors import InputError, SolveError
from .blocks import Balanced
from .multigrid.cycle import Multigrid
from .strategies import Options, Strategy, factorizations, mass_like
from .threads import one_thread


class LinearSolver:
    """Solves with one matrix whose values change. Orderings and symbolic factorizations are kept.

    PETSc options with the prefix `formopt_<name>_` override the strategy's.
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
        self._ksp: PETSc.KSP | None = None
        self._options: Any = None
        self._blocks: Balanced | None = None
        self._grids: Multigrid | None = None
        self._direct = False
        self._tolerance = 0.0
        self._fewest = 0
        self._worn = False
        self._choices: list[Options] = []
        self._stale = True
        self._symmetric = strategy is not mass_like
        self._scale = 0.0

    def matrix_changed(self) -> None:
        self._stale = True

    @property
    def has_factors(self) -> bool:
        return self._ksp is not None and self._direct

    @property
    def iterates_symmetrically(self) -> bool:
        return self._ksp is not None and self._symmetric and not self._direct

    def balance(self, forces: PETSc.Vec) -> None:
        """Take from a product with the matrix what no solve answers to. Here that is nothing."""

    def inspect(self, load: PETSc.Vec) -> None:
        """Warn of a model's load that cannot be met as it stands. Here every load can."""

    def acts_like(self, other: PETSc.Mat, transposed: bool = False) -> bool:
        """Whether `other`, or its transpose, is this matrix up to rounding, judged on a random vector."""
        self.matrix.mult(self._probe, self._work)
        size = self._work.norm()
        self._work.scale(-1)
        (other.multTransposeAdd if transposed else other.multAdd)(self._probe, self._work, self._work)
        return bool(self._work.norm() <= 1e-14 * size)

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool = False, slack: float = 1.0) -> None:
        """Iterative methods start from `solution`, and stop at `slack` times their tolerance."""
        size = load.norm()
        if not math.isfinite(size):
            raise SolveError(f"the {self.name} equation has a right-hand side that is not finite")
        if size == 0:
            solution.zeroEntries()
            return
        while cause := self._attempt(load, solution, transposed, size, slack):
            if self._grids or not self._fewest:  # aggregates that have worked get a second chance, set up anew
                self._choices = self._choices[1:]
            self.release()
            solution.zeroEntries()
            if not self._choices:
                raise SolveError(f"the {self.name} solver did not converge: {cause}. {self._advice}".strip())

    def solve_all(self, loads: Sequence[PETSc.Vec], solutions: Sequence[PETSc.Vec], transposed: bool = False) -> None:
        """A symmetric factorization substitutes several loads faster together than one by one."""
        if len(loads) > 2 and self._substitutes(loads, solutions):
            return
        for load, solution in zip(loads, solutions, strict=True):
            self.solve(load, solution, transposed)

    def _substitutes(self, loads: Sequence[PETSc.Vec], solutions: Sequence[PETSc.Vec]) -> bool:
        """Any failure is left to `solve`, which has the remedies and the messages."""
        try:
            ksp = self._set_up()
            if not (self._direct and self._symmetric) or ksp.getPC().getFailedReason():
                return False
            block = PETSc.Mat().createDense((loads[0].getSizes(), (None, len(loads))), comm=self.matrix.comm).setUp()
            block.getDenseArray().T[:] = [load.array_r for load in loads]
            block.assemble()
            ksp.matSolve(block, answers := block.duplicate())
        except PETSc.Error:
            return False
        for solution, column in zip(solutions, answers.getDenseArray().T, strict=True):
            solution.array[:] = column
        # One check serves for all: that of a random combination of the loads, each scaled to size one.
        sizes = np.array([load.norm() or 1 for load in loads])
        weights = np.random.default_rng(0).uniform(1, 2, len(loads)) / sizes
        combined = self.matrix.createVecRight()
        combined.array_w[:] = answers.getDenseArray() @ weights
        self._load.array_w[:] = block.getDenseArray() @ weights
        doubt = self._doubt(self._load, combined, False, self._load.norm())
        for each in (block, answers, combined):
            each.destroy()
        return not doubt

    def release(self) -> None:
        """Free the factors or the preconditioner. The next solve makes them anew."""
        if self._ksp:
            self._ksp.destroy()
        self._ksp = self._blocks = self._grids = None
        self._stale = True
        self._fewest = 0
        self._worn = False

    def _set_up(self) -> PETSc.KSP:
        if self._ksp and not self._stale:
            return self._ksp
        if self._symmetric and not self.acts_like(self.matrix, transposed=True):
            if not math.isfinite(self._work.norm()):  # says nothing of the next design's symmetry
                raise SolveError(f"the {self.name} equation has a matrix that is not finite")
            self._symmetric = False
            self._choices = []
            self.release()
        if self._worn:
            self.release()
        self._choices = self._choices or self._strategy(self.matrix, self._symmetric)
        if self._ksp is None:
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, self._symmetric)
            self._ksp = PETSc.KSP().create(self.matrix.comm)
            self._ksp.setOperators(self.matrix)
            blocks = (choice := dict(self._choices[0])).pop("blocks", None)
            places = choice.pop("grids", None)
            visits = choice.pop("visits", 1)
            self._options = petsctools.OptionsManager(choice, f"formopt_{self.name}_")
            try:
                self._options.set_from_options(self._ksp)
            except PETSc.Error as error:
                raise InputError(f"PETSc refuses the {self.name} solver's options: {_last_line(error)}") from None
            if self.node_positions is not None and self._ksp.getPC().getType() not in ("none", "cholesky", "lu"):
                self.matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(self.node_positions))
            if blocks and self._ksp.getPC().getType() == "none":  # or else PETSC_OPTIONS has named another
                self._blocks = Balanced(self._ksp, self.matrix, blocks)
            if places and self._ksp.getPC().getType() == "none":
                self._grids = Multigrid(
                    self.matrix, places, visits, factorizations(self.matrix.comm.size > 1, 0, True)[0]
                )
                self._ksp.getPC().setType("python")
                self._ksp.getPC().setPythonContext(self._grids)
            self._direct = self._ksp.getType() == "preonly"
            self._tolerance = self._ksp.rtol
        with self._options.inserted_options(), one_thread():
            if self._blocks:
                self._blocks.update()
            if self._grids:
                self._grids.update()
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()
        if self._direct:
            self.matrix.getDiagonal(self._work)
            self._scale = self._work.norm(PETSc.NormType.INFINITY)
        self._stale = False
        return self._ksp

    def _attempt(self, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool, size: float, slack: float) -> str | None:
        """Why the current choice failed, if it did."""
        load.copy(self._load)
        try:
            ksp = self._set_up()
            ksp.setTolerances(rtol=min(slack * self._tolerance, max(self._tolerance, 0.1)))
            ksp.setInitialGuessNonzero(not self._direct and solution.norm() != 0)  # one that is costs an iteration
            transposed &= not self._symmetric
            if self._blocks:
                self._blocks.solve(ksp, self._load, solution, transposed)
            else:
                (ksp.solveTranspose if transposed else ksp.solve)(self._load, solution)
        except PETSc.Error as error:
            self._load = self.matrix.createVecLeft()  # PETSc leaves the load of a solve that raised locked
            return _last_line(error)
        if (reason := ksp.getConvergedReason()) < 0:
            name = next(key for key, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
            return f"{name} after {ksp.getIterationNumber()} iterations"
        if not self._direct:
            # Aggregates made for an earlier design serve until they cost much more than they did at first.
            self._fewest = self._fewest or ksp.getIterationNumber()
            self._worn = ksp.getIterationNumber() > 1.3 * self._fewest + 3 and ksp.getPC().getType() == "gamg"
            return None
        return self._doubt(load, solution, transposed, size)

    def _doubt(self, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool, size: float) -> str | None:
        """A factorization of a singular or indefinite matrix can return nonsense without complaint."""
        (self.matrix.multTranspose if transposed else self.matrix.mult)(solution, self._work)
        self._work.axpy(-1, load)
        residual = self._work.norm()
        if residual <= 1e-3 * size and residual <= 1e-10 * (self._scale * solution.norm() + size):
            return None
        return f"the relative residual is {residual / (size or 1):.1e}, so the matrix is singular or nearly so"


def _last_line(error: PETSc.Error) -> str:
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1].rstrip(".")
