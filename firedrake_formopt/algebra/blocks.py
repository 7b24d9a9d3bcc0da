"""Block preconditioners for mixed spaces: a velocity with a pressure, and fields with a few Real unknowns.

`AmgCycle`, `FlowPreconditioner` and `BorderedPreconditioner` are approximate inverses that can be nested.
`DiagonalScaling` installs the outermost one in a Krylov solver of `linear.LinearSolver`. Vectors are NumPy arrays of
this rank's own DOFs, and blocks are selected by boolean masks over those. Construction and application are collective.

A Real unknown is a single global number, such as a Lagrange multiplier. A "load" is a right-hand side.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import petsctools
from firedrake import PETSc

_GAMG_OPTIONS = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_threshold_scale": 0.0,
    "pc_gamg_coarse_eq_limit": 500,
    "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.3",
}


class Inverse(Protocol):
    """An approximate inverse of a matrix, or of its transpose, applied to this rank's entries of a vector.

    `sizes` estimates the magnitude of the pivot that Gaussian elimination would meet at each DOF.
    """

    sizes: np.ndarray

    def __call__(self, load: np.ndarray, transposed: bool) -> np.ndarray: ...


PreconditionerFactory = Callable[[PETSc.Mat], Inverse]  # builds a preconditioner for a matrix


def matvec(matrix: PETSc.Mat, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    """The product of a PETSc matrix, or of its transpose, with a vector of which each rank has its `values`."""
    x, y = matrix.createVecs()
    if transposed:
        x, y = y, x
    x.array[:] = values
    multiply = matrix.multTranspose if transposed else matrix.mult
    multiply(x, y)
    return _extract_values(y, x)


def _extract_values(vector: PETSc.Vec, *others: PETSc.Vec) -> np.ndarray:
    """Copy the local values of `vector`, then destroy it and the `others`.

    In parallel, PETSc would free them only at the collective garbage collection before the next design.
    """
    values = vector.array_r.copy()
    for each in (vector, *others):
        each.destroy()
    return values


def _submatrix(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
    """The block of `matrix` in the rows and columns that two masks over this rank's DOFs select."""
    first = matrix.getOwnershipRange()[0]

    def index_set(mask: np.ndarray) -> PETSc.IS:
        return PETSc.IS().createGeneral((first + np.flatnonzero(mask)).astype(PETSc.IntType), comm=matrix.comm)

    return matrix.createSubMatrix(index_set(rows), index_set(columns))


class AmgCycle:
    """One cycle of PETSc's algebraic multigrid, GAMG, for a matrix with `width` DOFs at each node.

    The matrix is modified: its diagonal is raised by the fraction `lift`, so it may be singular by a constant or a
    rigid motion. `places` has the coordinates of the nodes of a vector field. If its components are coupled, rotations
    cost little energy, and the rigid motions are given to GAMG as the near null space.
    """

    def __init__(
        self, matrix: PETSc.Mat, width: int = 1, places: np.ndarray | None = None, lift: float = 1e-10
    ) -> None:
        self._matrix = matrix
        diagonal = matrix.getDiagonal()
        matrix.setBlockSize(width)
        diagonal.array[:] = np.where(diagonal.array_r == 0, 1, (1 + lift) * diagonal.array_r)
        matrix.setDiagonal(diagonal)
        self.sizes = np.abs(diagonal.array_r)
        if places is not None and self._couples_components(width):
            coordinates = matrix.createVecLeft()
            coordinates.array[:] = places.ravel()
            matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOperators(matrix)
        options = petsctools.OptionsManager(dict(_GAMG_OPTIONS), "formopt_block_")
        options.set_from_options(self._pc)
        with options.inserted_options():
            self._pc.setUp()
            self._pc.setUpOnBlocks()

    def _couples_components(self, width: int) -> bool:
        """Whether random values in the first component cause notable forces in the others."""
        first = np.arange(len(self.sizes)) % width == 0
        forces = np.abs(matvec(self._matrix, first * _noise(len(first)))) / self.sizes
        along, across = self._matrix.comm.tompi4py().allreduce(np.array([forces[first].sum(), forces[~first].sum()]))
        return bool(across > 0.01 * along)

    def __call__(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        x, y = self._matrix.createVecs()
        x.array[:] = load
        apply = self._pc.applyTranspose if transposed else self._pc.apply
        apply(x, y)
        return _extract_values(y, x)


def _noise(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, size)


def is_saddle(matrix: PETSc.Mat, velocity: np.ndarray, pressure: np.ndarray) -> bool:
    """Whether [A G; B C] is a saddle-point matrix: C is less than ten times as large as B diag(A)⁻¹ G.

    Both are applied to a random pressure. `velocity` and `pressure` are the masks of the two blocks.
    """
    product = matvec(matrix, pressure * _noise(len(pressure)))
    diagonal = _extract_values(matrix.getDiagonal())
    via_velocity = matvec(matrix, np.divide(product, diagonal, out=0 * product, where=velocity & (diagonal != 0)))
    diagonal_part, schur_part = matrix.comm.tompi4py().allreduce(
        np.abs([product, via_velocity])[:, pressure].sum(axis=1)
    )
    return bool(diagonal_part < 10 * schur_part)


class FlowPreconditioner:
    """A block-triangular preconditioner for a velocity-pressure matrix [A G; B C].

    It inverts [A G; 0 S] approximately, with the Schur complement S = C − B A⁻¹ G, and `cycle(A)` for A⁻¹.
    After Cahouet and Chabard, S⁻¹ is the sum of its values for viscosity alone and for drag alone. Here both are taken
    from the matrix itself, and the second is applied by a multigrid cycle:

        S⁻¹ ≈ diag(C − B diag(A)⁻¹ G)⁻¹ + (C − B drag⁻¹ G)⁻¹.

    The drag is the zeroth-order part of A, such as a Brinkman term. It is estimated from A's action on a uniform flow:

        drag = diag(|A 1|) + slowest · |diag(A)|.

    The second term keeps it positive. `slowest` is about (h/L)², as for the slowest viscous mode, where h is the cell
    size and L the domain's size. `velocity` is the mask of the DOFs of A.
    """

    def __init__(self, matrix: PETSc.Mat, velocity: np.ndarray, cycle: PreconditionerFactory, slowest: float) -> None:
        self._velocity = velocity
        pressure = ~velocity
        A = _submatrix(matrix, velocity, velocity)
        self._G = _submatrix(matrix, velocity, pressure)
        self._B = _submatrix(matrix, pressure, velocity)
        C = _submatrix(matrix, pressure, pressure)
        diagonal = _extract_values(A.getDiagonal())
        drag = np.copysign(np.abs(matvec(A, np.ones_like(diagonal))) + slowest * np.abs(diagonal), diagonal)
        viscous = self._schur(C, diagonal)
        porous = self._schur(C, drag)
        # The sign of S depends on how the equations are written. It is taken out, so that multigrid gets a positive S.
        self._sign = np.sign(viscous.getDiagonal().sum())
        self._viscous = np.abs(_extract_values(viscous.getDiagonal()))
        self._viscous[self._viscous == 0] = 1  # a pressure DOF that is coupled to no free velocity DOF
        porous.scale(self._sign)
        self._velocity_cycle = cycle(A)
        self._pressure_cycle = AmgCycle(porous, lift=1e-6)  # a constant pressure may be nearly in the null space
        self.sizes = self._joined(self._velocity_cycle.sizes, self._viscous)

    def _schur(self, C: PETSc.Mat, lumped: np.ndarray) -> PETSc.Mat:
        """The Schur complement C − B diag(lumped)⁻¹ G, with a diagonal matrix in place of A."""
        scaled = self._G.copy()
        factors = self._G.createVecLeft()
        factors.array[:] = -1 / lumped
        scaled.diagonalScale(L=factors)
        result = self._B.matMult(scaled)
        result.axpy(1, C)
        scaled.destroy()
        return result

    def _joined(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """One vector of all DOFs, from its velocity and pressure parts."""
        both = np.empty(len(self._velocity))
        both[self._velocity] = u
        both[~self._velocity] = p
        return both

    def __call__(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve for the pressure, then for the velocity. The transposed matrix uses its own upper triangle."""
        f = load[self._velocity]
        g = load[~self._velocity]
        p = self._sign * (self._pressure_cycle(g, transposed) + g / self._viscous)
        coupling = self._B if transposed else self._G
        u = self._velocity_cycle(f - matvec(coupling, p, transposed), transposed)
        return self._joined(u, p)


class _BorderElimination(NamedTuple):
    """The block elimination of the Real unknowns. Both 2D arrays of vectors have a row for each such unknown."""

    rows: np.ndarray  # the dense rows [B C]
    responses: np.ndarray  # the whole solution when that unknown is 1 and the other Real ones are 0
    schur: np.ndarray  # the Schur complement C − B A⁻¹ G


class BorderedPreconditioner:
    """A preconditioner for a bordered matrix [A G; B C], whose few dense rows and columns belong to Real unknowns.

    It is exact block elimination, except that `inner(A)` stands for A⁻¹. `fields` is the mask of the DOFs of A.
    """

    def __init__(self, matrix: PETSc.Mat, fields: np.ndarray, inner: PreconditionerFactory) -> None:
        self._matrix = matrix
        self._fields = fields
        self._comm = matrix.comm.tompi4py()
        self._inner = inner(_submatrix(matrix, fields, fields))
        numbers = matrix.getOwnershipRange()[0] + np.arange(len(fields))
        # A row for each Real unknown of any rank, with this rank's entries of that unknown's unit vector.
        self._unit_vectors = numbers == np.concatenate(self._comm.allgather(numbers[~fields]))[:, None]
        self._eliminations: dict[bool, _BorderElimination] = {}
        self.sizes = np.empty(len(fields))
        self.sizes[fields] = self._inner.sizes
        # The size of the Real unknown i is |C_ii| + Σ_j B_ij² / (the size of DOF j of A). The true pivots would be
        # nearly infinite where A is singular, and scaling by them would hide these rows' residuals.
        rows = self._eliminated(transposed=False).rows
        pivots = self._comm.allreduce((rows[:, fields] ** 2 / self._inner.sizes).sum(axis=1))
        self.sizes[~fields] = (pivots @ self._unit_vectors + np.abs(_extract_values(matrix.getDiagonal())))[~fields]

    def _eliminated(self, transposed: bool) -> _BorderElimination:
        """The elimination for the matrix or its transpose, computed on first use."""
        if transposed not in self._eliminations:
            columns = np.array([matvec(self._matrix, unit, transposed) for unit in self._unit_vectors])
            rows = np.array([matvec(self._matrix, unit, not transposed) for unit in self._unit_vectors])
            responses = self._unit_vectors - np.array([self._solve_fields(column, transposed) for column in columns])
            self._eliminations[transposed] = _BorderElimination(
                rows, responses, self._comm.allreduce(rows @ responses.T)
            )
        return self._eliminations[transposed]

    def _solve_fields(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        """Apply the approximate A⁻¹ to the fields' part of `load`, with the Real unknowns at zero."""
        result = np.zeros_like(load)
        result[self._fields] = self._inner(load[self._fields], transposed)
        return result

    def __call__(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve for the fields with the Real unknowns at zero, then add the responses to those unknowns."""
        rows, responses, schur = self._eliminated(transposed)
        x = self._solve_fields(load, transposed)
        real_unknowns = np.linalg.solve(schur, self._comm.allreduce(self._unit_vectors @ load - rows @ x))
        return x + real_unknowns @ responses


class DiagonalScaling:
    """Symmetric diagonal scaling: has a Krylov method solve D A D y = D b, with x = D y and D = pivots^(−1/2).

    The pivots are the `sizes` of the preconditioner that `blocks` builds for A. The scaled residual means the same in
    any units, unlike one that adds forces to flow rates. PETSc uses this object both as the operator (`mult`) and as
    the preconditioner (`apply`).
    """

    def __init__(self, ksp: PETSc.KSP, matrix: PETSc.Mat, blocks: PreconditionerFactory) -> None:
        self._matrix = matrix
        self._blocks = blocks
        self._transposed = False
        self._inverse: Inverse | None = None
        self._sqrt_pivots = np.empty(0)
        ksp.setOperators(PETSc.Mat().createPython(matrix.getSizes(), self, comm=matrix.comm).setUp())
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)

    def update(self) -> None:
        """Build the preconditioner for the matrix's current values."""
        self._inverse = None  # free the old multigrid hierarchy first, since two may not fit into memory
        self._inverse = self._blocks(self._matrix)
        self._sqrt_pivots = np.sqrt(self._inverse.sizes)

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = matvec(self._matrix, x.array_r / self._sqrt_pivots, self._transposed) / self._sqrt_pivots

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._inverse
        y.array[:] = self._inverse(x.array_r * self._sqrt_pivots, self._transposed) * self._sqrt_pivots

    def solve(self, ksp: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> None:
        """Solve A x = b or its transpose, starting from `solution`. This overwrites `load`."""
        self._transposed = transposed
        load.array[:] /= self._sqrt_pivots
        solution.array[:] *= self._sqrt_pivots
        ksp.solve(load, solution)
        solution.array[:] /= self._sqrt_pivots
