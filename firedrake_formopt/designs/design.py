"""A design on its own, apart from the model that made it."""

import os
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import InputError, number
from ..geometry.arrays import MeshArrays, locate, search_tree
from ..geometry.distribute import distribute
from ..geometry.surfaces import Surface
from ..levelset.fractions import fractions
from ..meshes.fitting.fitted import fit
from ..meshes.fitting.shapes import Shape, level_set_of
from ..physics.structure.solution import Solution
from .records import Fitting, Marks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .pictures import Figure


@dataclass
class Design:
    """A level set with its mesh, as plain arrays. It is a function of x, so it can be a problem's `start`."""

    _mesh: MeshArrays
    phi: np.ndarray
    _marks: Marks = field(default_factory=dict)
    cut_cells: bool = False  # whether its run counted them exactly, as `evaluate` then does
    _fitting: Fitting | None = None

    @classmethod
    def of_shape(cls, shape: Shape, marks: Marks, solution: Solution | None = None) -> "Design":
        """One that has no design space, so that its own mesh is all material."""
        phi = np.full(len(shape.points), -1.0)
        return cls(shape.mesh, phi, marks, True, Fitting(phi.copy(), shape.mesh, solution, shape))

    @property
    def points(self) -> np.ndarray:
        return self._mesh.points

    @property
    def cells(self) -> np.ndarray:
        return self._mesh.cells

    @property
    def volume(self) -> float:
        """The exact volume of {φ < 0}, or of the finished shape."""
        if shape := self._shape():
            return shape.material.labelled.volume
        return float(fractions(self.phi[self.cells]) @ np.abs(self._mesh.signed_volumes()))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if len(x) != self._mesh.dim:
            raise InputError(f"the design is {self._mesh.dim}D, but the mesh is {len(x)}D")
        points = np.reshape(x, (len(x), -1)).T
        if self._is_own_shape():
            return Surface(self.points, self._mesh.skin()).nearest(points).distances.reshape(np.shape(x)[1:])
        values = self._mesh.sample(self.phi, points)
        if shape := self._shape():
            near = self._near_interface(points, values)
            values[near] = level_set_of(shape, self._mesh, points[near])
        return values.reshape(np.shape(x)[1:])

    def _near_interface(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The points in the mesh at which the level set, with these values, may miss the side of a finished shape."""
        corners = self.points[self.cells]
        cells, weights = locate(search_tree(corners.mean(axis=1)), corners.__getitem__, points)
        sizes = np.ptp(corners, axis=1).max(axis=1)
        return (weights.min(axis=1) > -1e-9) & (np.abs(values) < sizes[cells])

    def __repr__(self) -> str:
        return f"<Design of volume {self.volume:.6g} on {len(self.cells)} cells>"

    def _known_fitting(self) -> Fitting | None:
        return self._fitting if self._fitting and np.array_equal(self._fitting.phi, self.phi) else None

    def _shape(self) -> Shape | None:
        known = self._known_fitting()
        return known.shape if known else None

    def _is_own_shape(self) -> bool:
        """Whether the design's mesh is the finished shape itself. Its level set then does not tell the boundary."""
        shape = self._shape()
        return shape is not None and shape.mesh is self._mesh

    def _fitted(self, scale: float = 1.0) -> Fitting:
        if scale == 1 and (known := self._known_fitting()):
            return known
        if shape := self._shape():
            material = shape.material.mesh
            found = fit(material, np.full(len(material.points), -1.0), scale=scale)
            found.mesh.names = dict(material.names)
        else:
            found = fit(self._mesh, self.phi, scale=scale)
        if found.doubt:
            warnings.warn(found.doubt, stacklevel=3)
        fitting = Fitting(self.phi.copy(), found.mesh)
        self._fitting = fitting if scale == 1 else self._fitting
        return fitting

    def fitted_mesh(self, scale: float = 1.0, *, comm: MPI.Comm = MPI.COMM_WORLD) -> fd.MeshGeometry:
        """A body-fitted mesh of the material, with the names of the design's and the new boundary "interface".

        Its cells are `scale` times as large as the design's. All ranks of `comm` call this.
        """
        scale = number("scale", scale, least=0.1, below=10)
        return distribute(lambda: self._fitted(scale).mesh, comm)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw on matplotlib axes, or on a new figure. Returns the figure."""
        from .pictures import design_figure

        if (known := self._known_fitting()) and (self._mesh.dim == 3 or known.shape):
            return design_figure(known.mesh, np.full(len(known.mesh.points), -1.0), self._marks, ax)
        return design_figure(self._mesh, self.phi, self._marks, ax)

    def export(self, path: str | os.PathLike[str], *, thickness: float | None = None) -> None:
        """Write the material as .stl, .msh, .vtu or .png, in 2D also as .dxf, .step or .svg, and a part as .inp.

        `thickness` is that of a 2D design's STL, and makes its STEP a solid.
        Under MPI one rank may call this, or all may: the file appears whole, whoever writes it.
        """
        from .writers import write_design

        write_design(self._mesh, self.phi, self._marks, self._known_fitting(), self._fitted, path, thickness)
