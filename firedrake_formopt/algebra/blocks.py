"""Block preconditioners for mixed spaces: a velocity with a pressure, and fields with a few Real numbers."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import petsctools
from firedrake import PETSc

_CYCLE = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_threshold_scale": 0.0,
    "pc_gamg_coarse_eq_limit": 500,
    "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.3",
}


class Inverse(Protocol):
    """Roughly that of a matrix, on this rank's entries. `sizes` are the pivots that elimination would meet."""

    sizes: np.ndarray

    def __call__(self, load: np.ndarray, transposed: bool) -> np.ndarray: ...


Blocks = Callable[[PETSc.Mat], Inverse]


def times(matrix: PETSc.Mat, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    x, y = matrix.createVecs()[:: -1 if transposed else 1]
    x.array[:] = values
    (matrix.multTranspose if transposed else matrix.mult)(x, y)
    return _taken(y, x)


def _taken(vector: PETSc.Vec, *others: PETSc.Vec) -> np.ndarray:
    """The values. In parallel PETSc frees nothing by itself before the next design."""
    values = vector.array_r.copy()
    for each in (vector, *others):
        each.destroy()
    return values


def _part(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
    first = matrix.getOwnershipRange()[0]
    chosen = ((first + np.flatnonzero(mask)).astype(PETSc.IntType) for mask in (rows, columns))
    return matrix.createSubMatrix(*(PETSc.IS().createGeneral(each, comm=matrix.comm) for each in chosen))


class Cycle:
    """One multigrid cycle. The matrix is ours to change, and may be singular by a constant or a rigid motion.

    `places` are those of the nodes of a vector field. If its components are coupled, rotations cost little energy.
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
        if places is not None and self._couples(width):
            (coordinates := matrix.createVecLeft()).array[:] = places.ravel()
            matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOperators(matrix)
        options = petsctools.OptionsManager(dict(_CYCLE), "formopt_block_")
        options.set_from_options(self._pc)
        with options.inserted_options():
            self._pc.setUp()
            self._pc.setUpOnBlocks()

    def _couples(self, width: int) -> bool:
        first = np.arange(len(self.sizes)) % width == 0
        forces = np.abs(times(self._matrix, first * _noise(len(first)))) / self.sizes
        along, across = self._matrix.comm.tompi4py().allreduce(np.array([forces[first].sum(), forces[~first].sum()]))
        return bool(across > 0.01 * along)

    def __call__(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        x, y = self._matrix.createVecs()
        x.array[:] = load
        (self._pc.applyTranspose if transposed else self._pc.apply)(x, y)
        return _taken(y, x)


def _noise(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, size)


def is_saddle(matrix: PETSc.Mat, velocity: np.ndarray, pressure: np.ndarray) -> bool:
    """Whether the pressure is felt more through the velocity than by its own block, or about as much."""
    direct = times(matrix, pressure * _noise(len(pressure)))
    diagonal = _taken(matrix.getDiagonal())
    around = times(matrix, np.divide(direct, diagonal, out=0 * direct, where=velocity & (diagonal != 0)))
    own, felt = matrix.comm.tompi4py().allreduce(np.abs([direct, around])[:, pressure].sum(axis=1))
    return bool(own < 10 * felt)


class Flow:
    """For [A G; B C], the block triangle [A G; 0 S], with a cycle for A and for a part of S = C − B A⁻¹ G.

    After Cahouet and Chabard, S⁻¹ is the sum of its values for viscosity alone and for drag alone, here from the
    matrix itself:  S⁻¹ ≈ diag(C − B diag(A)⁻¹ G)⁻¹ + (C − B drag⁻¹ G)⁻¹.  The drag is what A does to a uniform flow.
    `slowest` is its least share of A's diagonal: about (h/L)², that of the slowest viscous mode.
    """

    def __init__(self, matrix: PETSc.Mat, velocity: np.ndarray, cycle: Blocks, slowest: float) -> None:
        self._velocity = velocity
        masks = (velocity, ~velocity)
        A, self._G, self._B, C = (_part(matrix, rows, columns) for rows in masks for columns in masks)
        diagonal = _taken(A.getDiagonal())
        drag = np.copysign(np.abs(times(A, np.ones_like(diagonal))) + slowest * np.abs(diagonal), diagonal)
        viscous, porous = (self._schur(C, lumped) for lumped in (diagonal, drag))
        self._sign = np.sign(viscous.getDiagonal().sum())
        self._viscous = np.abs(_taken(viscous.getDiagonal()))
        self._viscous[self._viscous == 0] = 1  # a pressure that no free velocity feels
        porous.scale(self._sign)
        self._cycles = cycle(A), Cycle(porous, lift=1e-6)  # the level of the pressure may be all but free
        self.sizes = self._joined(self._cycles[0].sizes, self._viscous)

    def _schur(self, C: PETSc.Mat, lumped: np.ndarray) -> PETSc.Mat:
        scaled = self._G.copy()
        factors = self._G.createVecLeft()
        factors.array[:] = -1 / lumped
        scaled.diagonalScale(L=factors)
        result = self._B.matMult(scaled)
        result.axpy(1, C)
        scaled.destroy()
        return result

    def _joined(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        both = np.empty(len(self._velocity))
        both[self._velocity] = u
        both[~self._velocity] = p
        return both

    def __call__(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        """For the transposed matrix, its own upper triangle."""
        f = load[self._velocity]
        g = load[~self._velocity]
        p = self._sign * (self._cycles[1](g, transposed) + g / self._viscous)
        return self._joined(
            self._cycles[0](f - times(self._B if transposed else self._G, p, transposed), transposed), p
        )


class Border:
    """For [A G; B C] with a few dense rows and columns: the exact inverse, but with the `inner` one for that of A."""

    def __init__(self, matrix: PETSc.Mat, fields: np.ndarray, inner: Blocks) -> None:
        self._matrix = matrix
        self._fields = fields
        self._comm = matrix.comm.tompi4py()
        self._inner = inner(_part(matrix, fields, fields))
        numbers = matrix.getOwnershipRange()[0] + np.arange(len(fields))
        self._units = numbers == np.concatenate(self._comm.allgather(numbers[~fields]))[:, None]
        self._known: dict[bool, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self.sizes = np.empty(len(fields))
        self.sizes[fields] = self._inner.sizes
        # Not the true pivots: where A is singular those are nearly infinite, and would hide these rows' residuals.
        rows, _, _ = self._eliminated(transposed=False)
        pivots = self._comm.allreduce((rows[:, fields] ** 2 / self._inner.sizes).sum(axis=1))
        self.sizes[~fields] = (pivots @ self._units + np.abs(_taken(matrix.getDiagonal())))[~fields]

    def _eliminated(self, transposed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The dense rows, the whole solution for each number at 1, and the Schur complement."""
        if transposed not in self._known:
            columns, rows = (
                np.array([times(self._matrix, unit, flipped) for unit in self._units])
                for flipped in (transposed, not transposed)
            )
            answers = self._units - np.array([self._within(column, transposed) for column in columns])
            self._known[transposed] = rows, answers, self._comm.allreduce(rows @ answers.T)
        return self._known[transposed]

    def _within(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        result = np.zeros_like(load)
        result[self._fields] = self._inner(load[self._fields], transposed)
        return result

    def __call__(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        rows, answers, schur = self._eliminated(transposed)
        x = self._within(load, transposed)
        return x + np.linalg.solve(schur, self._comm.allreduce(self._units @ load - rows @ x)) @ answers


class Balanced:
    """Has a Krylov method solve D A D y = D b, where D makes all pivots 1.

    Its residual then means the same in any units, which one that adds forces to flow rates does not.
    """

    def __init__(self, ksp: PETSc.KSP, matrix: PETSc.Mat, blocks: Blocks) -> None:
        self._matrix = matrix
        self._blocks = blocks
        self._transposed = False
        self._inverse: Inverse | None = None
        self._roots = np.empty(0)
        ksp.setOperators(PETSc.Mat().createPython(matrix.getSizes(), self, comm=matrix.comm).setUp())
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)

    def update(self) -> None:
        self._inverse = None  # two hierarchies need not fit into memory
        self._inverse = self._blocks(self._matrix)
        self._roots = np.sqrt(self._inverse.sizes)

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = times(self._matrix, x.array_r / self._roots, self._transposed) / self._roots

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._inverse
        y.array[:] = self._inverse(x.array_r * self._roots, self._transposed) * self._roots

    def solve(self, ksp: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> None:
        """The load is used up."""
        self._transposed = transposed
        load.array[:] /= self._roots
        solution.array[:] *= self._roots
        ksp.solve(load, solution)
        solution.array[:] /= self._roots
