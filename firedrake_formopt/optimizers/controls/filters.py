"""Smoothing operators on the level set's mesh: Helmholtz filters, Jacobi smoothing, and reinitialization.

They do not change with the design, so the default method builds them once for a stage, and `LevelSetControl` applies
them. Arrays are over this rank's own vertices, and all of it is collective.

A `Filter` of length ℓ solves u − ∇·(ℓ² ∇u) = f, from amounts f at the vertices to a density u. The length scale h is
the cell size, or a fraction of the problem's minimum thickness where that is larger. `Cuts` has the cut-cell quantities
of the level set φ, and its `material` is the volume of material at each vertex.
"""

import firedrake as fd
import numpy as np
from firedrake import grad, inner

from ...algebra.assembly import assembled_once
from ...levelset.cuts import Cuts, Normals
from ...levelset.distance import redistance
from ...levelset.field import LevelSet
from ...parallel.collective import largest
from ...states.helmholtz import Filter

# The filter `wide`, for motions that shift a member, has the length width · WIDTH_RATIO. The filter `medium`, for those
# that thicken it, has width / WIDTH_RATIO.
WIDTH_RATIO = 1.6


class Filters:
    """The filters of one stage: `narrow` over the length scale h, `medium` and `wide` over about `width`."""

    def __init__(self, phi: LevelSet, width: np.ndarray) -> None:
        self.phi = phi
        h = phi.length_scale
        is_uniform = largest(phi.comm, h) < 2 * -largest(phi.comm, -h)
        self.narrow = Filter(phi, h)
        self.medium = Filter(phi, width / WIDTH_RATIO, may_coarsen=is_uniform)
        self.wide = Filter(phi, width * WIDTH_RATIO, may_coarsen=is_uniform)
        self._normals = Normals(phi)
        u = fd.TrialFunction(phi.function_space())
        v = fd.TestFunction(phi.function_space())
        self._laplacian = assembled_once(inner(grad(u), grad(v)) * fd.dx(domain=phi.mesh, degree=1), "sbaij")
        self._diagonal = self._laplacian.getDiagonal().array_r.copy()
        self._sweeps = (h / phi.sizes) ** 2  # the number of Jacobi sweeps that smooth over the length h
        self._values, self._product = self._laplacian.createVecs()
        fd.PETSc.garbage_cleanup(phi.comm)  # frees the parallel objects that the assembly has left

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

        `cuts` belongs to φ as it is before the call, and `divisor` is its interface's area, filtered by `narrow`. The
        filtered loss of volume over that area is the distance by which the interface must move out again.
        """
        phi = self.phi
        redistance(phi, keep_volume=phi.scales.dim == 2)  # keeping it is slow in 3D, where the loop below suffices
        phi.dat.data_wo[:] = self._smoothed(phi.dat.data_ro, self._sweeps)
        for _ in range(2):
            # `lost` comes first: `Cuts` updates φ's halo, which would pass for valid after a write that began earlier.
            lost = self.narrow(cuts.material - Cuts(phi).material)
            phi.dat.data[:] -= lost / divisor
