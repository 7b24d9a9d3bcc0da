"""The lowest modes of K x = λ M x, with the solver that K already has.

They are sought as the largest μ of M x = μ K x. So only K must be definite: M may vanish in a void, or change sign
as the geometric stiffness of a buckling problem does.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from firedrake import PETSc

from ..errors import InputError, SolveError
from .davidson import Operators, largest_modes
from .linear import LinearSolver

Vec: TypeAlias = PETSc.Vec
ROUGH = 1e4  # the slack of an iterative solver that only preconditions


def slepc() -> ModuleType:
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise InputError(
            "an Eigenproblem needs SLEPc. Install slepc4py for the PETSc that Firedrake uses, or run through "
            "./with-firedrake, which does that."
        ) from None
    return SLEPc


def has_negative_part(matrix: PETSc.Mat) -> bool:
    """Whether a symmetric matrix has an eigenvalue below zero, beyond rounding, by the signs of its pivots."""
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
        pc.getFactorMatrix().setMumpsIcntl(14, 200)
        pc.getFactorMatrix().setMumpsIcntl(24, 1)
    pc.setUp()
    negative = bool(pc.getFailedReason()) or pc.getFactorMatrix().getInertia()[0] > 0
    pc.destroy()
    raised.destroy()
    return negative


def with_outer_products(matrix: PETSc.Mat, vectors: Sequence[Vec]) -> PETSc.Mat:
    """The matrix plus Σ v vᵀ, to be multiplied with. It follows later changes of the matrix."""
    if not vectors:
        return matrix

    def product(x: Vec) -> Vec:
        y = matrix * x
        y.maxpy(x.mDot(vectors), vectors)
        return y

    return PETSc.Mat().createPython(matrix.getSizes(), _Shell(product, []), comm=matrix.comm).setUp()


class _Shell:
    """A function of vectors as a matrix or a preconditioner. PETSc would report its SolveError as a crash."""

    def __init__(self, action: Callable[[Vec], Vec], errors: list[SolveError]) -> None:
        self._action = action
        self._errors = errors

    def mult(self, _: object, x: Vec, y: Vec) -> None:
        try:
            if not self._errors:
                (result := self._action(x)).copy(y)
                result.destroy()
                return
        except SolveError as error:
            self._errors.append(error)
        y.zeroEntries()

    apply = mult


class Pencil:
    """K and M as they are now. `free` is 1, and 0 at the held unknowns. `tolerance` is that of the residuals."""

    def __init__(self, solver: LinearSolver, K: PETSc.Mat, M: PETSc.Mat, free: Vec, tolerance: float) -> None:
        self._solver = solver
        self._K = K
        self._M = M
        self._free = free
        self._tolerance = tolerance
        self._errors: list[SolveError] = []
        self._random = np.random.default_rng(K.comm.rank)
        self._roots = K.getDiagonal()
        self.is_saddle = self._roots.min()[1] <= 0
        self._roots.sqrtabs()

    def _product(self, matrix: PETSc.Mat, x: Vec) -> Vec:
        matrix.mult(x, y := x.duplicate())
        y.array[:] *= self._free.array_r
        return y

    def mass(self, x: Vec) -> Vec:
        return self._product(self._M, x)

    def _inverse(self, load: Vec, slack: float = 1.0) -> Vec:
        (x := load.duplicate()).zeroEntries()
        self._solver.solve(load, x, slack=slack)
        load.destroy()
        return x

    def _noise(self) -> Vec:
        x = self._free.copy()
        x.array[:] *= self._random.uniform(-1, 1, x.local_size)
        return x

    def _matrix(self, action: Callable[[Vec], Vec]) -> PETSc.Mat:
        matrix = PETSc.Mat().createPython(self._K.getSizes(), _Shell(action, self._errors), comm=self._K.comm)
        return matrix.setUp()

    def _precondition(self, ksp: PETSc.KSP, action: Callable[[Vec], Vec]) -> None:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Shell(action, self._errors))

    def _raise_held_error(self) -> None:
        if self._errors:
            raise self._errors.pop()

    def lowest(self, count: int, start: Sequence[Vec], thorough: bool = True) -> tuple[np.ndarray, list[Vec]]:
        """Up to `count` positive eigenvalues, rising, and their M-normalized modes. `start` has guesses of those.

        Only a `thorough` search goes on with a slower method if the first one stalls.
        """
        if not self.is_saddle and 5 * (count + 1) < self._free.sum():
            with suppress(PETSc.Error, _Stalled):
                return self._by_blocks(count, start)
            self._raise_held_error()
            if not thorough:
                raise SolveError("the eigenvalue solver did not converge")
        try:
            return self._by_krylov(count)
        except (PETSc.Error, _Stalled):
            self._raise_held_error()
            raise SolveError("the eigenvalue solver did not converge") from None

    def _by_blocks(self, count: int, start: Sequence[Vec]) -> tuple[np.ndarray, list[Vec]]:
        """Davidson's method if K is factored, and else LOBPCG.

        Each finds all copies of a repeated eigenvalue, and makes use of every mode of the last design.
        The block always has a new random vector, for a mode that the last design did not have.
        """
        new = [self._inverse(self.mass(self._noise()), ROUGH) for _ in range(max(count + 1 - len(start), 1))]
        block = [*start[:count], *new]
        tolerance = np.inf
        if self._solver.has_factors:
            return self._ritz(self._davidson(block, count), count)
        for _ in range(4):  # what residual is small is known only once the modes are
            if (needed := self._residual_for(block[:count])) > tolerance / 10:
                return self._ritz(block[:count], count)
            block = [*self._lobpcg(block, count, tolerance := needed), *new[-1:]]
        raise _Stalled

    def _davidson(self, block: Sequence[Vec], count: int) -> list[Vec]:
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

    def _residual_for(self, modes: Sequence[Vec]) -> float:
        """In units that make K's diagonal 1: a share of the modes' own forces, but above rounding."""
        forces = []
        sizes = []
        for x in modes:
            force = self._balanced(self._K, x)
            energy = abs(force.dot(x)) ** 0.5 or 1
            forces.append((force / self._roots).norm() / energy)
            sizes.append((x * self._roots).norm() / energy)
        return max(self._tolerance * min(forces), 2e-15 * max(sizes))

    def _balanced(self, matrix: PETSc.Mat, x: Vec) -> Vec:
        self._solver.balance(y := self._product(matrix, x))
        return y

    def _lobpcg(self, block: Sequence[Vec], count: int, tolerance: float) -> list[Vec]:
        def scaled(action: Callable[[Vec], Vec], by: np.ndarray) -> Callable[[Vec], Vec]:
            def result(x: Vec) -> Vec:
                work.array[:] = x.array_r * by
                (y := action(work)).array[:] *= by
                return y

            return result

        work = self._free.duplicate()
        roots = self._roots.array_r
        eps = slepc().EPS().create(self._K.comm)
        try:
            K, M = (self._matrix(scaled(partial(self._balanced, A), 1 / roots)) for A in (self._K, self._M))
            eps.setOperators(M, K)
            eps.setProblemType(eps.ProblemType.GHEP)
            eps.setType("lobpcg")
            eps.setLOBPCGBlockSize(len(block))
            eps.setLOBPCGRestart(1.0)
            eps.getST().setType("precond")
            eps.getST().setPreconditionerMat(K)
            eps.getST().getKSP().setType("preonly")
            self._precondition(eps.getST().getKSP(), scaled(lambda x: self._inverse(x.copy(), ROUGH), roots))
            eps.setInitialSpace([x * self._roots for x in block])
            return [x / self._roots for x in self._solved(eps, count, tolerance)]
        finally:
            eps.destroy()

    def _solved(self, eps: Any, count: int, tolerance: float) -> list[Vec]:
        eps.setWhichEigenpairs(eps.Which.LARGEST_REAL)
        eps.setDimensions(count)
        eps.setTolerances(tolerance, 200)
        try:
            eps.solve()
        except SystemError:  # which is how slepc4py passes on an error, such as a block that has lost its rank
            raise _Stalled from None
        self._raise_held_error()
        if eps.getConverged() < count:
            raise _Stalled
        if eps.isHermitian():
            found = [self._free.duplicate() for _ in range(count)]
            for k, x in enumerate(found):
                eps.getEigenvector(k, x)
            return found
        return eps.getInvariantSubspace()

    def _by_krylov(self, count: int) -> tuple[np.ndarray, list[Vec]]:
        """Krylov-Schur on K⁻¹M, which needs no inner product, and so takes saddle points too.

        One run may miss copies of a repeated eigenvalue, so runs follow on the rest until they add nothing.
        """
        basis: list[Vec] = []
        values = np.empty(0)
        modes = basis
        while True:
            eps = slepc().EPS().create(self._K.comm)
            try:
                eps.setOperators(self._matrix(lambda x: self._inverse(self.mass(x), 1e-3)))
                eps.setProblemType(eps.ProblemType.NHEP)
                eps.setInitialSpace([self._inverse(self.mass(self._noise()))])
                if basis:
                    eps.setDeflationSpace(basis)
                basis = [*basis, *self._solved(eps, 1 if basis else count, max(self._tolerance / 100, 1e-12))]
            finally:
                eps.destroy()
            before = values
            values, modes = self._ritz(basis, count)
            if len(before) == len(values) and np.allclose(before, values, rtol=1e-8, atol=0):
                return values, modes

    def _ritz(self, basis: Sequence[Vec], count: int) -> tuple[np.ndarray, list[Vec]]:
        K, M = (np.array([self._product(A, x).mDot(basis) for x in basis]) for A in (self._K, self._M))
        try:
            mu, weights = scipy.linalg.eigh((M + M.T) / 2, (K + K.T) / 2)
        except (scipy.linalg.LinAlgError, ValueError):
            raise _Stalled from None
        chosen = np.flatnonzero(mu > 1e-13 * np.abs(mu).max())[::-1][:count]
        return 1 / mu[chosen], [_combination(weights[:, k] / mu[k] ** 0.5, basis) for k in chosen]

    def beside(self, load: Vec, index: int, values: np.ndarray, modes: Sequence[Vec]) -> Vec:
        """The p with (K − λM) p = load, but for their parts along the mode `index`, whose eigenvalue is λ.

        Along the other known modes that is a division. Beyond them K − λM is definite, and K⁻¹ preconditions it well.
        A repeated eigenvalue's other modes get no part: what depends on the choice among them has no derivative.
        """
        masses = [self.mass(x) for x in modes]
        gaps = values - values[index]
        shares = np.array(load.mDot(modes))

        def precondition(residual: Vec) -> Vec:
            x = self._inverse(residual - _combination(residual.mDot(modes), masses), 1e-3)
            return x - _combination(x.mDot(masses), modes)

        ksp = PETSc.KSP().create(self._K.comm)
        p = load.duplicate()
        ksp.setOperators(self._matrix(lambda x: self._product(self._K, x) - self.mass(x) * float(values[index])))
        ksp.setType("cg")
        ksp.setNormType(ksp.NormType.NATURAL)
        whole = abs(load.dot(self._inverse(load.copy()))) ** 0.5
        ksp.setTolerances(rtol=self._tolerance / 100, atol=max(self._tolerance / 100 * whole, 1e-300), max_it=300)
        self._precondition(ksp, precondition)
        ksp.solve(load - _combination(shares, masses), p)
        reason = ksp.getConvergedReason()
        ksp.destroy()
        self._raise_held_error()
        if reason < 0:
            raise SolveError("the adjoint of a mode did not converge; its eigenvalue may be repeated many times")
        apart = np.abs(gaps) > 1e-8 * values[index]
        return p + _combination(np.divide(shares, gaps, out=0 * shares, where=apart), modes)


class _Stalled(Exception):
    pass


def _combination(weights: Any, vectors: Sequence[Vec]) -> Vec:
    (result := vectors[0].duplicate()).zeroEntries()
    result.maxpy(weights, vectors)
    return result
