"""A design on its own, apart from the model that made it: what a run returns, and what is plotted and exported.

It is a piecewise linear level set φ on the mesh of the design space, negative in the material. It may also know its
body-fitted mesh. A design is finished if the moving-mesh stage has optimized that mesh. The mesh is then the true
shape, and φ only approximates it.

A `Fitting` holds a body-fitted mesh together with the φ that it was made from, and for a finished design the optimized
`Shape`. `Marks` says where pictures are to show supports and loads. All arrays cover the whole mesh, on one rank.
"""

import os
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import InputError, number
from ..geometry.arrays import MeshArrays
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
    """A level set with its mesh, as plain arrays. It is a function of x, so it can be a problem's `start`.

    `phi` has a value at each of `points`, and is negative in the material. `cut_cells` says whether its run counted cut
    cells by their exact volume fractions.
    """

    _mesh: MeshArrays
    phi: np.ndarray
    _marks: Marks = field(default_factory=dict)
    cut_cells: bool = False  # `fo.evaluate` then treats cut cells as the design's run did
    _fitting: Fitting | None = None

    @classmethod
    def of_shape(cls, shape: Shape, marks: Marks, solution: Solution | None = None) -> "Design":
        """Make the design of a shape that has no design space, so that its own mesh is all material."""
        phi = np.full(len(shape.points), -1.0)
        return cls(shape.mesh, phi, marks, True, Fitting(phi.copy(), shape.mesh, solution, shape))

    @property
    def points(self) -> np.ndarray:
        """The coordinates of the mesh's vertices, with a row for each."""
        return self._mesh.points

    @property
    def cells(self) -> np.ndarray:
        """The vertex numbers of the mesh's cells, with a row for each."""
        return self._mesh.cells

    @property
    def volume(self) -> float:
        """The exact volume of {φ < 0}, or of the finished shape."""
        shape = self._shape()
        if shape:
            return shape.material.labelled.volume
        return float(fractions(self.phi[self.cells]) @ np.abs(self._mesh.signed_volumes()))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the level set at the points x, whose first axis runs over the coordinates."""
        if len(x) != self._mesh.dim:
            raise InputError(f"the design is {self._mesh.dim}D, but the mesh is {len(x)}D")
        points = np.reshape(x, (len(x), -1)).T
        if self._is_own_shape():
            return Surface(self.points, self._mesh.boundary_facets()).nearest(points).distances.reshape(np.shape(x)[1:])
        shape = self._shape()
        values = self._sample_finished(shape, points) if shape else self._mesh.sample(self.phi, points)
        return values.reshape(np.shape(x)[1:])

    def _sample_finished(self, shape: Shape, points: np.ndarray) -> np.ndarray:
        """Interpolate φ at the points, but within a cell of the interface take the signed distance to the `shape`.

        There φ may have the wrong sign. The interpolation is that of `MeshArrays.sample`, which does not return the
        cells that it finds.
        """
        cells, weights = self._mesh.locate(points)
        clipped = weights.clip(0)
        values = np.einsum("nk,nk...->n...", clipped / clipped.sum(axis=1, keepdims=True), self.phi[self.cells[cells]])
        sizes = np.ptp(self.points[self.cells[cells]], axis=1).max(axis=1)
        is_in_mesh = weights.min(axis=1) > -1e-9
        near = is_in_mesh & (np.abs(values) < sizes)
        values[near] = level_set_of(shape, self._mesh, points[near])
        return values

    def __repr__(self) -> str:
        return f"<Design of volume {self.volume:.6g} on {len(self.cells)} cells>"

    def _known_fitting(self) -> Fitting | None:
        """Return the stored fitted mesh, unless `phi` has been changed since it was made."""
        return self._fitting if self._fitting and np.array_equal(self._fitting.phi, self.phi) else None

    def _shape(self) -> Shape | None:
        """Return the shape that the moving mesh gave, or None if the design is not finished."""
        known = self._known_fitting()
        return known.shape if known else None

    def _is_own_shape(self) -> bool:
        """Whether the design's mesh is the finished shape itself. Its level set then does not tell the boundary."""
        shape = self._shape()
        return shape is not None and shape.mesh is self._mesh

    def _fitted(self, scale: float = 1.0) -> Fitting:
        """Return a fitted mesh with cells `scale` times as large as the design's. That of scale 1 is cached."""
        known = self._known_fitting()
        if scale == 1 and known:
            return known
        shape = self._shape()
        if shape:
            material = shape.material.mesh
            fitted = fit(material, np.full(len(material.points), -1.0), scale=scale)
            fitted.mesh.names = dict(material.names)
        else:
            fitted = fit(self._mesh, self.phi, scale=scale)
        if fitted.quality_warning:
            warnings.warn(fitted.quality_warning, stacklevel=3)
        fitting = Fitting(self.phi.copy(), fitted.mesh)
        if scale == 1:
            self._fitting = fitting
        return fitting

    def fitted_mesh(self, scale: float = 1.0, *, comm: MPI.Comm = MPI.COMM_WORLD) -> fd.MeshGeometry:
        """A body-fitted mesh of the material, with the design's named boundaries and a new one, "interface".

        Its cells are `scale` times as large as the design's. All ranks of `comm` call this.
        """
        scale = number("scale", scale, least=0.1, below=10)
        return distribute(lambda: self._fitted(scale).mesh, comm)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the design on the matplotlib axes `ax`, or on a new figure. Returns the figure."""
        from .pictures import design_figure

        known = self._known_fitting()
        if known and (self._mesh.dim == 3 or known.shape):
            return design_figure(known.mesh, np.full(len(known.mesh.points), -1.0), self._marks, ax)
        return design_figure(self._mesh, self.phi, self._marks, ax)

    def export(self, path: str | os.PathLike[str], *, thickness: float | None = None) -> None:
        """Write the material as .stl, .msh, .vtu or .png, in 2D also as .dxf, .step or .svg, and a part as .inp.

        `thickness` is that of a 2D design's STL, and makes its STEP a solid.
        Under MPI one rank may call this, or all may: the file appears whole, whoever writes it.
        """
        from .writers import write_design

        write_design(self._mesh, self.phi, self._marks, self._known_fitting(), self._fitted, path, thickness)
