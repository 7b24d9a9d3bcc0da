"""Conditions for a meshed boundary to be invariant under an affine map T, as for a symmetry or an extrusion.

For each vertex x that may move, the image T(x) must lie on the boundary: its signed distance from the nearest point of
the boundary, called its foot, must vanish. The moving-mesh stage gets this equation linearized in the displacements.

An `Outline` is the current boundary: its `surface`, the `free_vertices` that may move, the local cell sizes, and a test
for points in a prescribed void or outside the design space. `Conditions` are rows of matrix @ u + offsets = 0 for the
displacements u. `Surface.nearest` gives the feet, each as a facet, barycentric `weights` and a signed distance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..geometry.surfaces import Surface, SurfacePoints
from .interface import Conditions, Outline, displacement_rows

SEARCH_RADIUS = 2.0  # the distance, in cell sizes, within which a point's image is matched with the surface
MIN_ALIGNMENT = 0.5  # the least cosine between the normals of a point's image and of the facet that it is matched with
SMOOTH = 0.95  # a facet is part of a curved surface if its normal and its vertices' have a cosine above this


@dataclass(frozen=True)
class AffineMap:
    """The map x ↦ `linear` x + `shift`. It is called with a row for each point."""

    linear: np.ndarray
    shift: np.ndarray

    @classmethod
    def about(cls, centre: np.ndarray, linear: np.ndarray) -> "AffineMap":
        """The map with this linear part that leaves `centre` in place."""
        return cls(linear, centre - linear @ centre)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return points @ self.linear.T + self.shift

    def after(self, first: "AffineMap") -> "AffineMap":
        """The composition that applies `first` and then this map."""
        return AffineMap(self.linear @ first.linear, self(first.shift))


def image_on_surface(outline: Outline, mapping: AffineMap) -> Conditions:
    """The linearized equations that put the image of each free vertex on the boundary.

    With the normal n at the foot, each reads distance + n·(motion of the image − motion of the foot) = 0. A vertex gets
    one only if its image lies near a facet that faces the same way.
    """
    surface = outline.surface
    vertices = outline.free_vertices
    images = mapping(surface.points[vertices])
    feet = surface.nearest(images)
    normals = surface.normals[feet.facets]
    is_alike = (surface.vertex_normals[vertices] @ mapping.linear.T * normals).sum(axis=1) > MIN_ALIGNMENT
    matched = is_alike & (np.abs(feet.distances) < SEARCH_RADIUS * outline.cell_sizes[vertices])
    size = len(surface.points)
    of_image = displacement_rows(size, vertices[:, None], np.ones((len(vertices), 1)), normals @ mapping.linear)
    of_foot = displacement_rows(size, surface.facets[feet.facets], feet.weights, normals)
    distances = _distances_to_curved_surface(surface, images, feet)
    return Conditions(csr_array(of_image - of_foot)[matched], distances[matched], vertices[matched], one_sided=False)


def image_mismatch(outline: Outline, mapping: AffineMap) -> float:
    """The volume between the free boundary's image and the boundary, where the design space has both."""
    surface = outline.surface
    vertices = outline.free_vertices
    images = mapping(surface.points[vertices])
    distances = np.abs(_distances_to_curved_surface(surface, images, surface.nearest(images)))
    counted = ~outline.is_forbidden(images)
    return float((surface.vertex_areas[vertices] * distances)[counted].sum())


def _distances_to_curved_surface(surface: Surface, x: np.ndarray, feet: SurfacePoints) -> np.ndarray:
    """The signed distances of the points x from the smooth surface that the facets approximate.

    That surface is taken to lie midway between a facet and the tangent planes at its vertices. At a crease it is the
    facet itself.
    """
    corners = surface.facets[feet.facets]
    normals = surface.vertex_normals[corners]
    to_tangents = (feet.weights * np.einsum("nki,nki->nk", x[:, None] - surface.points[corners], normals)).sum(axis=1)
    is_smooth = np.einsum("nki,ni->nk", normals, surface.normals[feet.facets]).min(axis=1) > SMOOTH
    return np.where(is_smooth, (feet.distances + to_tangents) / 2, feet.distances)
