"""The material and the interface of one design, lumped at the vertices, and their derivatives by φ."""

from functools import cached_property

import firedrake as fd
import numpy as np

from ..algebra.assembly import Assembler
from ..geometry.arrays import hat_gradients
from .field import LevelSet
from .fractions import densities, fractions, slopes_of


class Normals:
    """∇φ, averaged around each of this rank's own vertices. It fades on the ridge of a thin member."""

    def __init__(self, phi: LevelSet) -> None:
        xi = fd.TestFunction(fd.VectorFunctionSpace(phi.mesh, "CG", 1))
        self._sums = Assembler(fd.inner(fd.grad(phi), xi) * fd.dx(domain=phi.mesh, degree=1))
        self._masses = phi.masses

    def __call__(self) -> np.ndarray:
        return self._sums().dat.data_ro / self._masses[:, None]


class Cuts:
    """A view of φ as it is now. Arrays are over this rank's own vertices, and all of it is collective."""

    def __init__(self, phi: LevelSet) -> None:
        self._phi = phi
        self._cut, self._values = phi.cut()
        self._inside = phi.dat.data_ro < 0
        self._nodes = phi.cell_node_map().values[self._cut]
        self._shares = phi.cell_volumes[self._cut] / (phi.scales.dim + 1)  # of each corner in its cell

    @cached_property
    def near(self) -> np.ndarray:
        """The vertices of cut cells."""
        return self._phi.to_vertices(self._cut, np.ones(len(self._cut))) > 0

    @cached_property
    def material(self) -> np.ndarray:
        rest = (fractions(self._values)[:, None] - (self._values < 0)) * self._shares[:, None]
        return (self._phi.masses * self._inside + self._phi.to_vertices(self._cut, rest)).clip(0)

    @cached_property
    def interface(self) -> np.ndarray:
        return self._phi.to_vertices(self._cut, self._densities * self._steepness[0] * self._shares)

    @cached_property
    def swept(self) -> np.ndarray:
        """The volume gained as φ falls by one at the vertex. For a distance, that is a share of the interface."""
        return -self._phi.to_vertices(self._cut, self._fraction_slopes * self._phi.cell_volumes[self._cut, None])

    def derivative(self, by_material: np.ndarray, by_interface: np.ndarray) -> np.ndarray:
        """That of Σ by_material · material + by_interface · interface."""
        steepness, steepness_slopes = self._steepness
        interface = (
            slopes_of(densities, self._values) * steepness[:, None] + self._densities[:, None] * steepness_slopes
        )
        parts = self._over_cells(by_material) * self._fraction_slopes + self._over_cells(by_interface) * interface
        return self._phi.to_vertices(self._cut, parts * self._shares[:, None])

    def saddles(self) -> np.ndarray:
        """In 2D, the vertices of cut cells around which φ falls in two separate directions: the necks and the gaps.

        Each such direction ends in two triangles in which the vertex has the middle value, or at the boundary.
        """
        phi = self._phi
        values = phi.with_halo(phi.dat.data_ro + 1e-4 * phi.sizes * phi.tie_breaks)[phi.cell_node_map().values]
        middle = np.argsort(values, axis=1)[:, 1:2] == np.arange(3)
        return (self._phi.to_vertices(slice(None), middle.astype(float)) > 2.5) & self.near

    def _over_cells(self, values: np.ndarray) -> np.ndarray:
        return self._phi.with_halo(values)[self._nodes].sum(axis=1, keepdims=True)

    @cached_property
    def _densities(self) -> np.ndarray:
        return -self._fraction_slopes.sum(axis=1)

    @cached_property
    def _fraction_slopes(self) -> np.ndarray:
        return slopes_of(fractions, self._values)

    @cached_property
    def _steepness(self) -> tuple[np.ndarray, np.ndarray]:
        """|∇φ| in each cut cell, and its derivative by the corners' values."""
        hats = hat_gradients(self._phi.corners(self._cut))
        gradient = (hats * self._values.T[:, None]).sum(axis=0)
        size = np.linalg.norm(gradient, axis=0)
        return size, (hats * (gradient / size)).sum(axis=1).T
