"""Singular equations with a known null space (kernel), as a pure Neumann problem has the constants.

`Kernel` is the constraint that makes the solution unique, and goes among an equation's boundary conditions.
`KernelSolver` solves under that constraint with any of the ordinary direct or iterative solvers.

A is the singular matrix, the columns of N are an orthonormal basis of the null space, and a "load" is a right-hand
side. The base class `Subspace` is a DirichletBC without nodes that supplies its own linear solver.
"""

import hashlib
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import firedrake as fd
import numpy as np
import scipy.linalg
from firedrake import PETSc

from ..errors import InputError, SolveError
from ..parallel.notices import warn
from .blocks import matvec
from .internals import basis_of
from .linear import LinearSolver
from .strategies import Strategy
from .subspaces import Subspace

NullBasis: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis
UNBALANCED = 0.01  # the unbalanced fraction of a load above which its removal is worth a warning


class Kernel(Subspace):
    """The constraint that the nodal values are orthogonal to the null vectors `fields`.

    `basis` has this rank's rows of an orthonormal basis N of their span. `where` names the equation in messages.
    """

    def __init__(self, space: fd.FunctionSpace, fields: Sequence[fd.Function], where: str) -> None:
        super().__init__(space)
        self.fields = fields
        self.where = where
        self._comm = space.comm
        columns = []
        for field in fields:
            with field.dat.vec_ro as vector:
                columns.append(vector.array_r / (vector.norm() or 1))
        gram = space.comm.allreduce(np.array(columns) @ np.transpose(columns))
        if not columns or not np.isfinite(gram).all() or not np.linalg.eigvalsh(gram).min() > 1e-12:
            raise InputError(f"{where}: the vectors of a null space must be finite, independent and not zero")
        self.basis = np.transpose(columns)  # this rank's rows of orthonormal columns
        # Cholesky QR, twice: rotations about a far point are nearly translations, and one pass leaves rounding errors.
        for _ in range(2):
            self.basis = self.basis @ np.linalg.inv(np.linalg.cholesky(gram)).T
            gram = space.comm.allreduce(self.basis.T @ self.basis)
        self._digest = tuple(space.comm.allgather(hashlib.sha256(self.basis.tobytes()).digest()))
        self._confirmed = False

    @classmethod
    def of(cls, space: fd.FunctionSpace, given: Sequence[NullBasis], where: str) -> "Kernel":
        """The kernel that Firedrake's null space objects describe. `constant=True` gives a constant per component."""
        fields = []
        for index, constant, vectors in (part for basis in given for part in basis_of(basis)):
            if constant and index is None and len(space) > 1:
                raise InputError(f"{where}: say with a MixedVectorSpaceBasis which part of the space has the constant")
            part_space = space if index is None or len(space) == 1 else space.sub(min(index, len(space) - 1))
            is_out_of_range = (index or 0) >= len(space)
            if is_out_of_range or not all(_are_alike(vector.function_space(), part_space) for vector in vectors):
                raise InputError(f"{where}: a vector of the null space is on another space than the equation")
            unit_vectors = np.eye(part_space.value_size) if constant else ()
            for unit in unit_vectors:
                field = fd.Function(space)
                target = field if part_space is space else field.sub(index)
                target.interpolate(fd.Constant(unit.reshape(part_space.value_shape)))
                fields.append(field)
            for vector in vectors:
                field = fd.Function(space)
                target_dat = field.dat if part_space is space else field.dat[index]
                for old, new in zip(vector.dat, target_dat, strict=True):
                    new.data_wo[...] = old.data_ro
                fields.append(field)
        return cls(space, fields, where)

    @property
    def key(self) -> Hashable:
        return self._digest

    def solver(self, matrix: PETSc.Mat, name: str, strategy: Strategy, advice: str) -> LinearSolver:
        return KernelSolver(matrix, self, name, strategy, "Does the null space have all that the equation leaves free?")

    def without(self, values: np.ndarray) -> np.ndarray:
        """Project the null space out of a vector: (I − N Nᵀ) values. Collective."""
        return values - self.basis @ self._comm.allreduce(self.basis.T @ values)

    def impose(self, field: fd.Function) -> None:
        with field.dat.vec as vector:
            vector.array[:] = self.without(vector.array_r)

    def confirm(self, misfit: float) -> None:
        """Raise InputError if the relative residual `misfit` of A N = 0 shows that N is no null space.

        Only the first matrix is checked. The check of shape derivatives moves the mesh later on, and the rotations in N
        are then still those of the mesh at rest.
        """
        if not self._confirmed and misfit > 1e-5:
            raise InputError(
                f"{self.where}: the equation resists a vector of its null space, by {misfit:.1e} of its stiffness. "
                "Is that vector held by a DirichletBC or a term without gradients, or a rotation on a periodic mesh?"
            )
        self._confirmed = True


def _are_alike(first: fd.FunctionSpace, second: fd.FunctionSpace) -> bool:
    """Whether two spaces have the same meshes, elements and restrictions, part by part."""

    def signature(space: fd.FunctionSpace) -> list[tuple[object, ...]]:
        return [(part.mesh(), part.ufl_element(), part.boundary_set) for part in space]

    return signature(first) == signature(second)


class _PinCandidate(NamedTuple):
    """A DOF that one rank proposes for a spring."""

    rank: int
    row: int
    stiffness: float
    weighted_basis: np.ndarray  # its row of the basis N, times √|stiffness|


class KernelSolver(LinearSolver):
    """Solves A x + N μ = b with Nᵀx = 0, for the kernel's basis N and Lagrange multipliers μ.

    A spring on as many DOFs as N has columns makes A regular, and keeps it sparse and definite. The solver's `matrix`
    is A + E diag(k) Eᵀ, where the columns of E are the unit vectors of the pinned DOFs, and k has the springs'
    stiffnesses. If A N = 0 = AᵀN, the springs carry no force once the load is balanced. Otherwise a low-rank
    correction, which takes a few more solves, removes their effect.
    """

    def __init__(self, full: PETSc.Mat, kernel: Kernel, name: str, strategy: Strategy, advice: str = "") -> None:
        self._full = full
        self._kernel = kernel
        self._basis = kernel.basis
        self._comm = full.comm.tompi4py()
        full.assemble()
        super().__init__(full.duplicate(), name, strategy, advice)
        self._pins = 0 * self._basis  # this rank's rows of E
        self._springs = np.zeros(self._basis.shape[1])  # k
        self._responses: dict[bool, np.ndarray] = {}  # Z of the low-rank correction, by whether A is transposed
        self._is_exact_kernel = True  # whether the matrix and its transpose take the basis to zero

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        vector = self._full.createVecLeft()
        vector.array[:] = values
        return vector

    def _inner_products(self, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(columns.T @ values)

    def matrix_changed(self) -> None:
        """Measure how well A and Aᵀ annihilate the basis, and add the springs to a copy of A."""
        N = self._basis
        noise = np.random.default_rng(self._comm.rank).uniform(-1, 1, len(self._basis))
        size = self._norm(matvec(self._full, noise * np.linalg.norm(N, axis=1)))
        if not 0 < size < np.inf:
            raise SolveError(f"the {self.name} equation has a matrix that is zero or not finite")
        residuals = [
            self._norm(np.array([matvec(self._full, n, flipped) for n in N.T])) / size for flipped in (False, True)
        ]
        self._kernel.confirm(min(residuals))
        self._is_exact_kernel = max(residuals) < 1e-12
        self._choose_pins(noise)
        self._full.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.matrix.setDiagonal(self._vector(self._pins @ self._springs), PETSc.InsertMode.ADD_VALUES)
        self._responses = {}
        super().matrix_changed()

    def _choose_pins(self, noise: np.ndarray) -> None:
        """Choose the DOFs and the stiffnesses of the springs, by QR with column pivoting.

        The DOFs must together fix every null vector. Weighting by stiffness favours those in the material.
        """
        diagonal = self._full.getDiagonal().array_r.copy()
        count = len(self._springs)
        # A DOF such as a pressure has next to nothing on the diagonal. Its spring takes the size of its entry in the
        # Schur complement, −Σ_j A_ij A_ji / A_jj, which is estimated with the random vector `noise`.
        probe = np.divide(noise, np.sqrt(np.abs(diagonal)), out=0 * noise, where=diagonal != 0)
        schur = -matvec(self._full, probe) * matvec(self._full, probe * np.sign(diagonal), transposed=True)
        stiffness = np.where(np.abs(diagonal) > 1e-3 * np.abs(schur), diagonal, schur)
        weighted = self._basis * np.sqrt(np.abs(stiffness))[:, None]

        def leading(rows: np.ndarray) -> np.ndarray:
            """The indices of the `count` rows that pivoted QR takes first, as the most independent ones."""
            return scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1][:count] if len(rows) else np.arange(0)

        local_candidates = [_PinCandidate(self._comm.rank, k, stiffness[k], weighted[k]) for k in leading(weighted)]
        candidates = self._comm.allreduce(local_candidates)  # which concatenates the lists
        self._pins[:] = 0
        for column, chosen in enumerate(leading(np.array([candidate.weighted_basis for candidate in candidates]))):
            pin = candidates[chosen]
            self._springs[column] = pin.stiffness
            if pin.rank == self._comm.rank:
                self._pins[pin.row, column] = 1

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self._comm.allreduce(np.sum(values**2))))

    def balance(self, forces: PETSc.Vec) -> None:
        forces.array[:] = self._kernel.without(forces.array_r)

    def check_compatibility(self, load: PETSc.Vec) -> None:
        """Warn if the load has a notable component in the null space, which `solve` will discard."""
        net = self._inner_products(self._basis, load.array_r)
        gross = self._inner_products(np.abs(self._basis), np.abs(load.array_r))
        if not self._is_exact_kernel:
            return
        share = np.linalg.norm(net) / (np.linalg.norm(gross) or 1)
        if share > UNBALANCED:
            message = (
                f"{self._kernel.where}: {share:.0%} of the load is not balanced, and is taken out evenly at all nodes. "
                "Balance it, or say with a multiplier in a Real space where it should go."
            )
            warn(self._comm, message, every_group_knows=False)

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool = False, slack: float = 1.0) -> None:
        """Solve for the load without its part in the null space. The solution is orthogonal to that space."""
        N = self._basis
        E = self._pins
        if self._is_exact_kernel:  # shift the initial guess by a null vector, so that it is zero at the pinned DOFs
            solution.array[:] -= N @ np.linalg.solve(
                self._inner_products(E, N), self._inner_products(E, solution.array_r)
            )
        super().solve(self._vector(self._kernel.without(load.array_r)), solution, transposed, slack)
        if self._is_exact_kernel:
            solution.array[:] = self._kernel.without(solution.array_r)
            return
        # The low-rank correction. Let y be the solution with springs, W = [N E], and Z the solutions with springs for
        # the columns of W as loads. Then x = y − Z c, where c has the multipliers μ and the springs' forces, and
        #     (WᵀZ − diag(0, 1/k)) c = Wᵀy.
        if transposed not in self._responses:
            answers = [self._vector(0 * column) for column in (*N.T, *E.T)]
            for column, answer in zip((*N.T, *E.T), answers, strict=True):
                super().solve(self._vector(column), answer, transposed)
            self._responses[transposed] = np.transpose([answer.array_r for answer in answers])
        Z = self._responses[transposed]
        both = np.hstack([N, E])
        system = self._inner_products(both, Z) - np.diag([*0 * self._springs, *1 / self._springs])
        solution.array[:] -= Z @ np.linalg.solve(system, self._inner_products(both, solution.array_r))

    def solve_all(self, loads: Sequence[PETSc.Vec], solutions: Sequence[PETSc.Vec], transposed: bool = False) -> None:
        for load, solution in zip(loads, solutions, strict=True):
            self.solve(load, solution, transposed)
