"""A boundary that is its own image under an affine map, as for a symmetry or an extrusion."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..geometry.surfaces import Contacts, Surface
from .interface import Conditions, Outline, displacement_rows

NEAR = 2.0  # cells, within which a point's image is matched with the surface
ALIKE = 0.5  # the cosine between the normals of a point's image and of the side that it is matched with
SMOOTH = 0.95  # and that between a facet's normal and its vertices', above which it is part of a curved surface


@dataclass(frozen=True)
class AffineMap:
    linear: np.ndarray
    shift: np.ndarray

    @classmethod
    def about(cls, centre: np.ndarray, linear: np.ndarray) -> "AffineMap":
        return cls(linear, centre - linear @ centre)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return points @ self.linear.T + self.shift

    def after(self, first: "AffineMap") -> "AffineMap":
        return AffineMap(self.linear @ first.linear, self(first.shift))


def image_on_surface(outline: Outline, mapping: AffineMap) -> Conditions:
    """The image of each free vertex lies on the boundary, if it lies near a side that faces the same way."""
    skin = outline.skin
    vertices = outline.free_vertices
    images = mapping(skin.points[vertices])
    feet = skin.nearest(images)
    normals = skin.normals[feet.facets]
    is_alike = (skin.vertex_normals[vertices] @ mapping.linear.T * normals).sum(axis=1) > ALIKE
    matched = is_alike & (np.abs(feet.distances) < NEAR * outline.cell_sizes[vertices])
    size = len(skin.points)
    of_image = displacement_rows(size, vertices[:, None], np.ones((len(vertices), 1)), normals @ mapping.linear)
    of_foot = displacement_rows(size, skin.facets[feet.facets], feet.weights, normals)
    distances = _distances_to_curved_surface(skin, images, feet)
    return Conditions(csr_array(of_image - of_foot)[matched], distances[matched], vertices[matched], one_sided=False)


def image_mismatch(outline: Outline, mapping: AffineMap) -> float:
    """The volume between the free boundary's image and the boundary, where the design space has both."""
    skin = outline.skin
    vertices = outline.free_vertices
    images = mapping(skin.points[vertices])
    distances = np.abs(_distances_to_curved_surface(skin, images, skin.nearest(images)))
    counted = ~outline.is_forbidden(images)
    return float((skin.vertex_areas[vertices] * distances)[counted].sum())


def _distances_to_curved_surface(skin: Surface, x: np.ndarray, feet: Contacts) -> np.ndarray:
    """A curved surface lies midway between a facet and the tangent planes at its vertices."""
    corners = skin.facets[feet.facets]
    normals = skin.vertex_normals[corners]
    to_tangents = (feet.weights * np.einsum("nki,nki->nk", x[:, None] - skin.points[corners], normals)).sum(axis=1)
    is_smooth = np.einsum("nki,ni->nk", normals, skin.normals[feet.facets]).min(axis=1) > SMOOTH
    return np.where(is_smooth, (feet.distances + to_tangents) / 2, feet.distances)
