"""The lowest modes of the generalized eigenproblem K x = λ M x, using the linear solver that K already has.

They are sought as the largest μ = 1/λ of M x = μ K x. So only the stiffness matrix K must be definite: M may vanish in
a void, or change sign as the geometric stiffness of a buckling problem does.

The method is block Davidson (`davidson.py`) if K is factored, and SLEPc's LOBPCG if K is solved iteratively. SLEPc's
Krylov-Schur method takes saddle-point matrices, very small problems, and those on which the block methods stall.

A "load" is a right-hand side. An optimization solves the problem for one design after another, so the modes of the last
design are the initial guesses.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.linalg
from firedrake import PETSc

from ..errors import InputError, SolveError
from .davidson import Operators, largest_modes
from .linear import LinearSolver

if TYPE_CHECKING:
    from slepc4py.SLEPc import EPS

Vec: TypeAlias = PETSc.Vec
# Factors on the tolerance of an iterative solve with K:
ROUGH = 1e4  # where it only preconditions
ACCURATE = 1e-3  # where a Krylov method needs it to act as a fixed linear operator


def slepc() -> ModuleType:
    """Import SLEPc, which is optional, or raise InputError with advice."""
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise InputError(
            "an Eigenproblem needs SLEPc. Install slepc4py for the PETSc that Firedrake uses, or run through "
            "./with-firedrake, which does that."
        ) from None
    return SLEPc


def has_negative_part(matrix: PETSc.Mat) -> bool:
    """Whether a symmetric matrix has a negative eigenvalue, by the inertia of its LDLᵀ factorization.

    The diagonal is raised slightly first, so that rounding does not make a zero eigenvalue count as negative.
    """
    raised = matrix.copy()
    diagonal = matrix.getDiagonal()
    diagonal.scale(1 + 1e-11)
    raised.setDiagonal(diagonal)
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(raised)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps" if PETSc.Sys.hasExternalPackage("mumps") else "petsc")
    if pc.getFactorSolverType() == "mumps":
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(13, 1)  # or it would not count the pivots of its last block
        pc.getFactorMatrix().setMumpsIcntl(14, 200)  # extra workspace, in percent
        pc.getFactorMatrix().setMumpsIcntl(24, 1)  # detect null pivots
    pc.setUp()
    negative = bool(pc.getFailedReason()) or pc.getFactorMatrix().getInertia()[0] > 0
    pc.destroy()
    raised.destroy()
    return negative


def with_outer_products(matrix: PETSc.Mat, vectors: Sequence[Vec]) -> PETSc.Mat:
    """The matrix plus Σ v vᵀ, as a matrix-free operator. It follows later changes of the matrix."""
    if not vectors:
        return matrix

    def product(x: Vec) -> Vec:
        y = matrix * x
        y.maxpy(x.mDot(vectors), vectors)
        return y

    return PETSc.Mat().createPython(matrix.getSizes(), _Shell(product, []), comm=matrix.comm).setUp()


class _Shell:
    """The PETSc Python context that makes a function of vectors a matrix (`mult`) or a preconditioner (`apply`).

    PETSc would report a SolveError from the function as a crash. So it is deferred: it is put into `errors`, and all
    results are zero from then on.
    """

    def __init__(self, action: Callable[[Vec], Vec], errors: list[SolveError]) -> None:
        self._action = action
        self._errors = errors

    def mult(self, _: object, x: Vec, y: Vec) -> None:
        try:
            if not self._errors:
                result = self._action(x)
                result.copy(y)
                result.destroy()
                return
        except SolveError as error:
            self._errors.append(error)
        y.zeroEntries()

    apply = mult


class Pencil:
    """The eigenproblem K x = λ M x for the current values of K and M. All methods are collective.

    `solver` solves with K. The vector `free` is 0 at the Dirichlet DOFs and 1 elsewhere. `tolerance` bounds the
    relative residuals of the modes. `is_saddle` says whether K has a diagonal entry that is not positive.
    """

    def __init__(self, solver: LinearSolver, K: PETSc.Mat, M: PETSc.Mat, free: Vec, tolerance: float) -> None:
        self._solver = solver
        self._K = K
        self._M = M
        self._free = free
        self._tolerance = tolerance
        self._errors: list[SolveError] = []
        self._random = np.random.default_rng(K.comm.rank)
        self._sqrt_diagonal = K.getDiagonal()  # becomes √|K_ii| below
        self.is_saddle = self._sqrt_diagonal.min()[1] <= 0
        self._sqrt_diagonal.sqrtabs()

    def _product(self, matrix: PETSc.Mat, x: Vec) -> Vec:
        """The product of `matrix` and x, set to zero at the Dirichlet DOFs."""
        y = x.duplicate()
        matrix.mult(x, y)
        y.array[:] *= self._free.array_r
        return y

    def mass(self, x: Vec) -> Vec:
        """M x, set to zero at the Dirichlet DOFs."""
        return self._product(self._M, x)

    def _inverse(self, load: Vec, slack: float = 1.0) -> Vec:
        """K⁻¹ load, to `slack` times the solver's tolerance. This destroys `load`."""
        x = load.duplicate()
        x.zeroEntries()
        self._solver.solve(load, x, slack=slack)
        load.destroy()
        return x

    def _random_vector(self) -> Vec:
        """A random vector that is zero at the Dirichlet DOFs."""
        x = self._free.copy()
        x.array[:] *= self._random.uniform(-1, 1, x.local_size)
        return x

    def _shell_matrix(self, action: Callable[[Vec], Vec]) -> PETSc.Mat:
        matrix = PETSc.Mat().createPython(self._K.getSizes(), _Shell(action, self._errors), comm=self._K.comm)
        return matrix.setUp()

    def _precondition(self, ksp: PETSc.KSP, action: Callable[[Vec], Vec]) -> None:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Shell(action, self._errors))

    def _raise_deferred_error(self) -> None:
        if self._errors:
            raise self._errors.pop()

    def lowest(self, count: int, start: Sequence[Vec], thorough: bool = True) -> tuple[np.ndarray, list[Vec]]:
        """Up to `count` positive eigenvalues, ascending, and their M-normalized modes. `start` has initial guesses.

        Only a `thorough` search goes on with a slower method if the first one stalls.
        """
        # The block methods need a definite K, and many more free DOFs than the block has vectors.
        if not self.is_saddle and 5 * (count + 1) < self._free.sum():
            with suppress(PETSc.Error, _Stalled):
                return self._by_blocks(count, start)
            self._raise_deferred_error()
            if not thorough:
                raise SolveError("the eigenvalue solver did not converge")
        try:
            return self._by_krylov(count)
        except (PETSc.Error, _Stalled):
            self._raise_deferred_error()
            raise SolveError("the eigenvalue solver did not converge") from None

    def _by_blocks(self, count: int, start: Sequence[Vec]) -> tuple[np.ndarray, list[Vec]]:
        """Find the modes by Davidson's method if K is factored, and else by LOBPCG.

        Each finds all copies of a repeated eigenvalue, and makes use of every mode of the last design.
        The block always has a new random vector, for a mode that the last design did not have.
        """
        new = [self._inverse(self.mass(self._random_vector()), ROUGH) for _ in range(max(count + 1 - len(start), 1))]
        block = [*start[:count], *new]
        tolerance = np.inf
        if self._solver.has_factors:
            return self._ritz(self._davidson(block, count), count)
        # The tolerance depends on the modes, so LOBPCG runs again while better modes ask for a tenfold smaller one.
        for _ in range(4):
            needed = self._residual_tolerance(block[:count])
            if needed > tolerance / 10:
                return self._ritz(block[:count], count)
            tolerance = needed
            block = [*self._lobpcg(block, count, tolerance), *new[-1:]]
        raise _Stalled

    def _davidson(self, block: Sequence[Vec], count: int) -> list[Vec]:
        """Run `davidson.largest_modes` from the initial `block`, converting between vectors and array rows."""

        def vectors(rows: np.ndarray) -> list[Vec]:
            return [PETSc.Vec().createWithArray(row, self._free.sizes, comm=self._K.comm) for row in rows]

        def product(matrix: PETSc.Mat, rows: np.ndarray) -> np.ndarray:
            result = np.zeros(rows.shape)
            for x, y in zip(vectors(rows), vectors(result), strict=True):
                matrix.mult(x, y)
                y.pointwiseMult(y, self._free)
                self._solver.balance(y)
            return result

        def inverse(loads: np.ndarray) -> np.ndarray:
            result = np.zeros(loads.shape)
            self._solver.solve_all(vectors(loads), vectors(result))
            return result

        operators = Operators(partial(product, self._K), partial(product, self._M), inverse, self._K.comm.tompi4py())
        modes = largest_modes(operators, np.array([x.array_r for x in block]), count, self._tolerance)
        if modes is None:
            raise _Stalled
        return vectors(modes)

    def _residual_tolerance(self, modes: Sequence[Vec]) -> float:
        """The residual norm at which LOBPCG may stop, for the problem that is scaled by D = diag(K).

        With each of the `modes` x normalized to xᵀK x = 1, it is

            max(tolerance · min ‖D^(−1/2) K x‖, 2e-15 · max ‖D^(1/2) x‖).

        The second term keeps it above the rounding error of the product K x.
        """
        forces = []
        sizes = []
        for x in modes:
            force = self._balanced(self._K, x)
            energy = abs(force.dot(x)) ** 0.5 or 1
            forces.append((force / self._sqrt_diagonal).norm() / energy)
            sizes.append((x * self._sqrt_diagonal).norm() / energy)
        return max(self._tolerance * min(forces), 2e-15 * max(sizes))

    def _balanced(self, matrix: PETSc.Mat, x: Vec) -> Vec:
        """The product of `matrix` and x, less the reactions of any multipoint or null-space constraints."""
        y = self._product(matrix, x)
        self._solver.balance(y)
        return y

    def _lobpcg(self, block: Sequence[Vec], count: int, tolerance: float) -> list[Vec]:
        """Run SLEPc's LOBPCG from `block`, on K and M scaled by diag(K)^(−1/2) from both sides."""

        def scaled(action: Callable[[Vec], Vec], by: np.ndarray) -> Callable[[Vec], Vec]:
            """The operator diag(by) · action · diag(by)."""

            def result(x: Vec) -> Vec:
                work.array[:] = x.array_r * by
                y = action(work)
                y.array[:] *= by
                return y

            return result

        work = self._free.duplicate()
        roots = self._sqrt_diagonal.array_r
        eps = slepc().EPS().create(self._K.comm)
        try:
            K = self._shell_matrix(scaled(partial(self._balanced, self._K), 1 / roots))
            M = self._shell_matrix(scaled(partial(self._balanced, self._M), 1 / roots))
            eps.setOperators(M, K)
            eps.setProblemType(eps.ProblemType.GHEP)
            eps.setType("lobpcg")
            eps.setLOBPCGBlockSize(len(block))
            eps.setLOBPCGRestart(1.0)
            eps.getST().setType("precond")
            eps.getST().setPreconditionerMat(K)
            eps.getST().getKSP().setType("preonly")
            self._precondition(eps.getST().getKSP(), scaled(lambda x: self._inverse(x.copy(), ROUGH), roots))
            eps.setInitialSpace([x * self._sqrt_diagonal for x in block])
            return [x / self._sqrt_diagonal for x in self._solved(eps, count, tolerance)]
        finally:
            eps.destroy()

    def _solved(self, eps: "EPS", count: int, tolerance: float) -> list[Vec]:
        """Run a SLEPc solver for the `count` largest eigenvalues, and return a basis of their eigenvectors."""
        eps.setWhichEigenpairs(eps.Which.LARGEST_REAL)
        eps.setDimensions(count)
        eps.setTolerances(tolerance, 200)
        try:
            eps.solve()
        except SystemError:  # which is how slepc4py passes on an error, such as a block that has lost its rank
            raise _Stalled from None
        self._raise_deferred_error()
        if eps.getConverged() < count:
            raise _Stalled
        if eps.isHermitian():
            modes = [self._free.duplicate() for _ in range(count)]
            for k, x in enumerate(modes):
                eps.getEigenvector(k, x)
            return modes
        return eps.getInvariantSubspace()

    def _by_krylov(self, count: int) -> tuple[np.ndarray, list[Vec]]:
        """Find the modes by Krylov-Schur on K⁻¹M, which needs no inner product and so takes saddle points.

        One run may miss copies of a repeated eigenvalue, so deflated runs follow until the eigenvalues stay the same.
        """
        basis: list[Vec] = []
        values = np.empty(0)
        modes = basis
        while True:
            eps = slepc().EPS().create(self._K.comm)
            try:
                eps.setOperators(self._shell_matrix(lambda x: self._inverse(self.mass(x), ACCURATE)))
                eps.setProblemType(eps.ProblemType.NHEP)
                eps.setInitialSpace([self._inverse(self.mass(self._random_vector()))])
                if basis:
                    eps.setDeflationSpace(basis)
                wanted = 1 if basis else count
                basis = [*basis, *self._solved(eps, wanted, max(self._tolerance / 100, 1e-12))]
            finally:
                eps.destroy()
            before = values
            values, modes = self._ritz(basis, count)
            if len(before) == len(values) and np.allclose(before, values, rtol=1e-8, atol=0):
                return values, modes

    def _ritz(self, basis: Sequence[Vec], count: int) -> tuple[np.ndarray, list[Vec]]:
        """Rayleigh-Ritz: the lowest positive eigenvalues and M-normalized modes within the span of `basis`.

        The projected problem gives μ = 1/λ and modes with xᵀK x = 1, and so xᵀM x = μ. A μ at rounding level is left
        out, since it stands for an infinite λ.
        """
        K = np.array([self._product(self._K, x).mDot(basis) for x in basis])
        M = np.array([self._product(self._M, x).mDot(basis) for x in basis])
        try:
            mu, weights = scipy.linalg.eigh((M + M.T) / 2, (K + K.T) / 2)
        except (scipy.linalg.LinAlgError, ValueError):
            raise _Stalled from None
        chosen = np.flatnonzero(mu > 1e-13 * np.abs(mu).max())[::-1][:count]
        return 1 / mu[chosen], [_combination(weights[:, k] / mu[k] ** 0.5, basis) for k in chosen]

    def solve_adjoint(self, load: Vec, index: int, values: np.ndarray, modes: Sequence[Vec]) -> Vec:
        """Solve the adjoint equation (K − λM) p = load of the mode `index`, whose eigenvalue is λ.

        The matrix is singular, so the components of p and of the load along that mode are left out. Along each other
        one of the known `modes`, p is the load's component divided by the gap between the eigenvalues `values`. On the
        complement of those modes K − λM is definite, and conjugate gradients with the preconditioner K⁻¹ converge well.

        p has no component along the other modes of a repeated eigenvalue: what depends on the choice among them has no
        derivative.
        """
        masses = [self.mass(x) for x in modes]
        gaps = values - values[index]
        modal_loads = np.array(load.mDot(modes))

        def precondition(residual: Vec) -> Vec:
            x = self._inverse(residual - _combination(residual.mDot(modes), masses), ACCURATE)
            return x - _combination(x.mDot(masses), modes)

        ksp = PETSc.KSP().create(self._K.comm)
        p = load.duplicate()
        ksp.setOperators(self._shell_matrix(lambda x: self._product(self._K, x) - self.mass(x) * float(values[index])))
        ksp.setType("cg")
        ksp.setNormType(ksp.NormType.NATURAL)
        load_norm = abs(load.dot(self._inverse(load.copy()))) ** 0.5
        ksp.setTolerances(rtol=self._tolerance / 100, atol=max(self._tolerance / 100 * load_norm, 1e-300), max_it=300)
        self._precondition(ksp, precondition)
        ksp.solve(load - _combination(modal_loads, masses), p)
        reason = ksp.getConvergedReason()
        ksp.destroy()
        self._raise_deferred_error()
        if reason < 0:
            raise SolveError("the adjoint of a mode did not converge; its eigenvalue may be repeated many times")
        is_distinct = np.abs(gaps) > 1e-8 * values[index]
        return p + _combination(np.divide(modal_loads, gaps, out=0 * modal_loads, where=is_distinct), modes)


class _Stalled(Exception):
    """An eigenvalue method has not converged, and another one may be tried."""


def _combination(weights: np.ndarray | Sequence[float], vectors: Sequence[Vec]) -> Vec:
    """The linear combination Σ weights[k] · vectors[k], as a new vector."""
    result = vectors[0].duplicate()
    result.zeroEntries()
    result.maxpy(weights, vectors)
    return result
