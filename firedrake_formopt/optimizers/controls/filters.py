"""Smoothing operators on the level set's mesh: Helmholtz filters, Jacobi smoothing, and reinitialization.

They do not change with the design, so the default method builds them once for a stage, and `LevelSetControl` applies
them. Arrays are over this rank's own vertices, and all of it is collective. An amount is an integral against a vertex's
hat function, such as its share of the material's volume, and a density is a nodal value.
"""

import firedrake as fd
import numpy as np
from firedrake import grad, inner

from ...algebra.assembly import assembled_once
from ...algebra.linear import LinearSolver
from ...algebra.multigrid.grids import CoarseGrid
from ...algebra.multigrid.rows import BlockRows
from ...algebra.strategies import ITERATIVE_FROM, WIDE_FILTER, for_filters
from ...levelset.cuts import Cuts, Normals
from ...levelset.distance import redistance
from ...levelset.field import LevelSet
from ...parallel.collective import largest
from ...states.nodes import places_of

WIDTH_RATIO = 1.6  # shifts are filtered over so many times the method's width, and thickening over so many times less
NO_INTERFACE = 1e-4  # the density of the interface, over that of a single sheet, at which a mean over it fades out


class Filter:
    """The Helmholtz filter u − ∇·(ℓ² ∇u) = f, from amounts f at the vertices to a density u, for the `length` ℓ.

    On a large 3D mesh, a filter that is several cells wide is solved on a grid of twice the cell size if it
    `may_coarsen`, which needs a uniform mesh.
    """

    def __init__(self, phi: LevelSet, length: np.ndarray, may_coarsen: bool = False) -> None:
        space = phi.function_space()
        u = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        squared = fd.Function(space)
        squared.dat.data_wo[:] = length**2
        form = (u * v + squared * inner(grad(u), grad(v))) * fd.dx(domain=phi.mesh, degree=2)
        is_large = space.dim() >= ITERATIVE_FROM[phi.scales.dim]
        places = None
        matrix_type = "aij"
        if is_large:
            if largest(phi.comm, length / phi.sizes) > WIDE_FILTER:
                places = places_of(space)
            if not places:
                matrix_type = "sbaij"
        matrix = assembled_once(form, matrix_type)
        self._grid = None
        if may_coarsen and places:
            self._grid = CoarseGrid(BlockRows(matrix), places)
            matrix.destroy()
            matrix = self._grid.matrix
            places = self._grid.places
        strategy = for_filters(phi.scales.dim, places)
        self._solver = LinearSolver(matrix, "velocity", strategy)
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

        The mean of v is filter(areas · v) / divisor. It fades to zero far from the interface.
        """
        return np.abs(self(areas)) + NO_INTERFACE / self.length


class Filters:
    """The filters of one stage: `close` over the length scale h, `medium` and `wide` over about `width`."""

    def __init__(self, phi: LevelSet, width: np.ndarray) -> None:
        self.phi = phi
        h = phi.length_scale
        is_uniform = largest(phi.comm, h) < 2 * -largest(phi.comm, -h)
        self.close = Filter(phi, h)
        self.medium = Filter(phi, width / WIDTH_RATIO)
        self.wide = Filter(phi, width * WIDTH_RATIO, may_coarsen=is_uniform)
        self._normals = Normals(phi)
        u = fd.TrialFunction(phi.function_space())
        v = fd.TestFunction(phi.function_space())
        self._laplacian = assembled_once(inner(grad(u), grad(v)) * fd.dx(domain=phi.mesh, degree=1), "sbaij")
        self._diagonal = self._laplacian.getDiagonal().array_r.copy()
        self._sweeps = (h / phi.sizes) ** 2  # which smooth over h
        self._values, self._product = self._laplacian.createVecs()
        fd.PETSc.garbage_cleanup(phi.comm)  # of the assembly

    def _smoothed(self, values: np.ndarray, sweeps: np.ndarray) -> np.ndarray:
        """Smooth the values by damped Jacobi sweeps of the Laplacian, whose number at a vertex may be fractional."""
        self._values.array[:] = values
        for sweep in range(int(np.ceil(largest(self.phi.comm, sweeps)))):
            self._laplacian.mult(self._values, self._product)
            self._values.array[:] -= self._product.array_r / self._diagonal / 2 * (sweeps - sweep).clip(0, 1)
        return self._values.array_r.copy()

    def normals(self) -> np.ndarray:
        """Return ∇φ, averaged over h. A shift along rougher normals would amplify every ripple of φ."""
        return np.column_stack([self._smoothed(part, self._sweeps - 1) for part in self._normals().T])

    def reinitialize(self, cuts: Cuts, divisor: np.ndarray) -> None:
        """Make φ a signed distance again, smooth it over h, and restore the local volume of material.

        `divisor` is that of the filter `close`, for the present `cuts`.
        """
        phi = self.phi
        redistance(phi, keep_volume=phi.scales.dim == 2)  # in 3D that is slow, and the last step here suffices
        phi.dat.data_wo[:] = self._smoothed(phi.dat.data_ro, self._sweeps)
        for _ in range(2):
            lost = self.close(cuts.material - Cuts(phi).material)  # first, or the ghosts would pass for up to date
            phi.dat.data[:] -= lost / divisor
