"""The Helmholtz filter on the level set's mesh, with the linear solver that suits its size and width.

The filter smooths a field f over a length ℓ. It finds the piecewise linear u for which

    ∫ (u v + ℓ² ∇u·∇v) dx = ∫ f v dx

for each vertex's hat function v. The integrals on the right are called the amounts, such as each vertex's share of the
material's volume, and the nodal values of u the density. Arrays are over this rank's own vertices, and everything is
collective.
"""

import firedrake as fd
import numpy as np
from firedrake import grad, inner

from ..algebra.assembly import assembled_once
from ..algebra.linear import LinearSolver
from ..algebra.multigrid.grids import CoarseGrid
from ..algebra.multigrid.rows import BlockRows
from ..algebra.strategies import FILTER_ITERATIVE_FROM, WIDE_FILTER, for_filters
from ..levelset.field import LevelSet
from ..parallel.collective import largest
from .nodes import multigrid_positions

# The filtered area of the interface is of the order 1/ℓ beside it. A mean over the interface fades out where the
# filtered area falls below this fraction of 1/ℓ.
NO_INTERFACE = 1e-4


class Filter:
    """The Helmholtz filter u − ∇·(ℓ² ∇u) = f for the `length` ℓ, from the amounts ∫ f v at the vertices to u.

    `length` has a value at each vertex. On a large 3D mesh without periodic sides, a filter that is more than
    WIDE_FILTER cells wide is solved by multigrid on regular grids. If it `may_coarsen`, which needs a uniform mesh, it
    is solved only on the first of those, of twice the cell size: u = P (PᵀAP)⁻¹ Pᵀ f, where A is the filter's matrix
    and P interpolates from the grid.
    """

    def __init__(self, phi: LevelSet, length: np.ndarray, may_coarsen: bool = False) -> None:
        space = phi.function_space()
        u = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        squared = fd.Function(space)
        squared.dat.data_wo[:] = length**2
        form = (u * v + squared * inner(grad(u), grad(v))) * fd.dx(domain=phi.mesh, degree=2)
        is_large = space.dim() >= FILTER_ITERATIVE_FROM[phi.scales.dim]
        positions = None
        matrix_type = "aij"
        if is_large:
            if largest(phi.comm, length / phi.sizes) > WIDE_FILTER:  # `sizes` has the cell size at each vertex
                positions = multigrid_positions(space)
            if not positions:
                matrix_type = "sbaij"  # one triangle suffices for a Cholesky factorization
        matrix = assembled_once(form, matrix_type)
        self._grid = None
        if may_coarsen and positions:
            self._grid = CoarseGrid(BlockRows(matrix), positions)
            matrix.destroy()
            matrix = self._grid.matrix
            positions = self._grid.positions
        strategy = for_filters(phi.scales.dim, positions)
        self._solver = LinearSolver(matrix, "velocity", strategy)  # the name in its options and messages
        self._load, self._solution = matrix.createVecs()
        self.length = length

    def __call__(self, amounts: np.ndarray) -> np.ndarray:
        if not self._grid:
            return self._solved(amounts)
        density = np.zeros(len(amounts))
        coarse = self._solved(self._grid.restricted(np.ascontiguousarray(amounts, dtype=float)).ravel())
        self._grid.add_interpolated(coarse[:, None], density)
        return density

    def _solved(self, amounts: np.ndarray) -> np.ndarray:
        self._load.array_w[:] = amounts
        self._solution.zeroEntries()
        self._solver.solve(self._load, self._solution)
        return self._solution.array_r.copy()

    def divisor(self, areas: np.ndarray) -> np.ndarray:
        """Return the denominator of a local mean over the interface, which has these `areas` at the vertices.

        The mean of a field g is filter(areas · g) / divisor. It fades to zero far from the interface.
        """
        return np.abs(self(areas)) + NO_INTERFACE / self.length
