"""A multigrid cycle, as a preconditioner for PETSc's conjugate gradients.

    x = (D + L)⁻¹ b,   x += P Aᶜ⁻¹ Pᵀ (b − A x),   x += (D + Lᵀ)⁻¹ (b − A x)

These are a forward Gauss-Seidel sweep, a coarse-grid correction and a backward sweep for A x = b. D and L are the
diagonal and the strictly lower part of A, and P interpolates from the next coarser grid.

Aᶜ = PᵀAP is the matrix on that grid, where one or two such cycles stand for its inverse: a V-cycle or a W-cycle.
The last grid's matrix is factored. The cycle is symmetric and positive definite. Its smoother stores L in single
precision, which does not affect the accuracy, since the Krylov method computes its residuals with A itself.
"""

from collections.abc import Mapping

import numpy as np
import petsctools
from firedrake import PETSc

from ..blocks import matvec
from .grids import CoarseGrid, NodePositions
from .rows import BlockRows
from .smoother import GaussSeidel

COARSEST = 2000  # coarsening stops at a grid with at most this many unknowns, whose matrix is factored


class Multigrid:
    """The hierarchy of grids and smoothers for `matrix`, as the context of a PETSc Python preconditioner.

    `positions` has the coordinates of the matrix's nodes. `visits` is 1 for a V-cycle and 2 for a W-cycle.
    `factorization` has PETSc's options for the direct solver on the coarsest grid. All methods are collective.

    Call `update` whenever the matrix's values have changed.
    """

    def __init__(
        self, matrix: PETSc.Mat, positions: NodePositions, visits: int, factorization: Mapping[str, object]
    ) -> None:
        self._visits = visits
        self._smoothers: list[GaussSeidel] = []
        self._grids: list[CoarseGrid] = []
        while not self._grids or matrix.getSize()[0] > COARSEST:
            rows = BlockRows(matrix)
            self._smoothers.append(GaussSeidel(rows))
            self._grids.append(CoarseGrid(rows, positions))
            matrix = self._grids[-1].matrix
            positions = self._grids[-1].positions
        self._coarsest = matrix.convert("aij", PETSc.Mat())
        self._coarsest.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._coarsest.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._load, self._solution = self._coarsest.createVecs()
        self._factors = PETSc.KSP().create(matrix.comm)
        self._factors.setOperators(self._coarsest)
        self._options = petsctools.OptionsManager(dict(factorization), "formopt_coarsest_")
        self._options.set_from_options(self._factors)
        self._set_up_solvers()

    def update(self) -> None:
        """Compute the coarse matrices, the smoothers and the factorization from the current matrix values."""
        for grid, smoother in zip(self._grids, self._smoothers, strict=True):
            grid.update(smoother.rows)
        self._grids[-1].matrix.convert("aij", self._coarsest)
        self._set_up_solvers()

    def _set_up_solvers(self) -> None:
        for smoother in self._smoothers:
            smoother.update()
        with self._options.inserted_options():
            self._factors.setUp()

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Apply one cycle to `load`, and write the result into `solution`. PETSc calls this."""
        b = load.array_r.reshape(self._smoothers[0].x.shape)
        solution.array_w[:] = self._cycle(0, b).ravel()

    def _cycle(self, level: int, b: np.ndarray) -> np.ndarray:
        """Approximate A⁻¹ b on `level`, where 0 is the finest. Vectors have a row for each node.

        The next cycle on this level overwrites the result.
        """
        smoother = self._smoothers[level]
        grid = self._grids[level]
        residual = smoother.presmooth(b)
        correction = self._solve_on_grid(level, grid.restricted(residual))
        grid.add_interpolated(correction, smoother.x)
        smoother.postsmooth(b)
        return smoother.x

    def _solve_on_grid(self, level: int, b: np.ndarray) -> np.ndarray:
        """Solve on the grid below `level`: exactly on the coarsest, and else by `visits` cycles."""
        grid = self._grids[level]
        if grid is self._grids[-1]:
            self._load.array_w[:] = b.ravel()
            self._factors.solve(self._load, self._solution)
            return self._solution.array_r.reshape(b.shape).copy()
        x = self._cycle(level + 1, b).copy()
        for _ in range(self._visits - 1):
            x += self._cycle(level + 1, b - matvec(grid.matrix, x.ravel()).reshape(b.shape))
        return x
