"""The material's volume and the interface's area, lumped at the vertices, and their derivatives with respect to φ.

The level set φ is piecewise linear, and the material is {φ < 0}. A cell is cut if the interface {φ = 0} passes through
it. Each cell gives an equal part of its material and of its interface to each of its vertices.

Of the `LevelSet` φ, `cut()` gives the indices of the cut cells and a row of φ's values at the corners of each.
`to_vertices` adds amounts from cells to their vertices, on all ranks, and `masses` is the lumped mass matrix.
"""

from functools import cached_property

import firedrake as fd
import numpy as np

from ..algebra.assembly import Assembler
from ..geometry.arrays import hat_gradients
from .field import LevelSet
from .fractions import densities, derivatives_of, fractions


class Normals:
    """Computes ∇φ, averaged around each of this rank's own vertices, for the current φ.

    The vectors are not normalized: they fade on the mid-surface of a thin member, where ∇φ reverses. Collective.
    """

    def __init__(self, phi: LevelSet) -> None:
        xi = fd.TestFunction(fd.VectorFunctionSpace(phi.mesh, "CG", 1))
        self._sums = Assembler(fd.inner(fd.grad(phi), xi) * fd.dx(domain=phi.mesh, degree=1))
        self._masses = phi.masses

    def __call__(self) -> np.ndarray:
        return self._sums().dat.data_ro / self._masses[:, None]


class Cuts:
    """The cut-cell quantities of φ as it is now, computed on demand. Make a new object after φ changes.

    Arrays are over this rank's own vertices, and every public member is collective.
    """

    def __init__(self, phi: LevelSet) -> None:
        self._phi = phi
        self._cut, self._values = phi.cut()
        self._inside = phi.dat.data_ro < 0
        self._nodes = phi.cell_node_map().values[self._cut]
        self._corner_volumes = phi.cell_volumes[self._cut] / (phi.scales.dim + 1)

    @cached_property
    def near(self) -> np.ndarray:
        """A mask of the vertices of cut cells."""
        return self._phi.to_vertices(self._cut, np.ones(len(self._cut))) > 0

    @cached_property
    def material(self) -> np.ndarray:
        """The volume of material that belongs to each vertex."""
        # A vertex starts with all of its mass or none, by its sign. The cut cells correct that to their fractions.
        correction = (fractions(self._values)[:, None] - (self._values < 0)) * self._corner_volumes[:, None]
        return (self._phi.masses * self._inside + self._phi.to_vertices(self._cut, correction)).clip(0)

    @cached_property
    def interface(self) -> np.ndarray:
        """The length or area of the interface that belongs to each vertex."""
        return self._phi.to_vertices(self._cut, self._densities * self._gradient_norms[0] * self._corner_volumes)

    @cached_property
    def swept(self) -> np.ndarray:
        """The volume gained per unit decrease of φ at each vertex: minus the gradient of the total volume.

        If φ is a signed distance, this is the vertex's part of the interface's area.
        """
        return -self._phi.to_vertices(self._cut, self._fraction_derivatives * self._phi.cell_volumes[self._cut, None])

    def derivative(self, by_material: np.ndarray, by_interface: np.ndarray) -> np.ndarray:
        """The gradient of Σ (by_material · material + by_interface · interface) with respect to φ's values.

        The sum is over the vertices, and the two arrays of weights are held fixed.
        """
        norms, norm_derivatives = self._gradient_norms
        # The product rule for the interface's area per cell volume, which is the mean of δ(φ) times |∇φ|.
        interface = (
            derivatives_of(densities, self._values) * norms[:, None] + self._densities[:, None] * norm_derivatives
        )
        parts = (
            self._sum_over_corners(by_material) * self._fraction_derivatives
            + self._sum_over_corners(by_interface) * interface
        )
        return self._phi.to_vertices(self._cut, parts * self._corner_volumes[:, None])

    def saddles(self) -> np.ndarray:
        """In 2D, a mask of the saddle points of φ among the vertices of cut cells: the necks and the gaps.

        Around a saddle, φ falls in two separate directions. Each such direction ends in two triangles in which the
        vertex has the middle value, or at the boundary. So a saddle has the middle value in at least three triangles.
        """
        phi = self._phi
        perturbed = phi.dat.data_ro + 1e-4 * phi.sizes * phi.tie_breaks  # so that no two neighbours are equal
        values = phi.with_halo(perturbed)[phi.cell_node_map().values]
        # For each corner of each triangle, whether it has the middle one of the three values.
        middle = np.argsort(values, axis=1)[:, 1:2] == np.arange(3)
        return (self._phi.to_vertices(slice(None), middle.astype(float)) > 2.5) & self.near

    def _sum_over_corners(self, values: np.ndarray) -> np.ndarray:
        """The sum of vertex values over the corners of each cut cell, as a column."""
        return self._phi.with_halo(values)[self._nodes].sum(axis=1, keepdims=True)

    @cached_property
    def _densities(self) -> np.ndarray:
        """The mean of δ(φ) over each cut cell. Times |∇φ| and the cell's volume, it is the interface's area."""
        return -self._fraction_derivatives.sum(axis=1)

    @cached_property
    def _fraction_derivatives(self) -> np.ndarray:
        """The derivative of each cut cell's volume fraction with respect to its corners' values."""
        return derivatives_of(fractions, self._values)

    @cached_property
    def _gradient_norms(self) -> tuple[np.ndarray, np.ndarray]:
        """|∇φ| in each cut cell, and its derivative with respect to the corners' values."""
        hats = hat_gradients(self._phi.corners(self._cut))
        gradient = (hats * self._values.T[:, None]).sum(axis=0)
        size = np.linalg.norm(gradient, axis=0)
        return size, (hats * (gradient / size)).sum(axis=1).T
