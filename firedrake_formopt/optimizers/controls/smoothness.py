"""Penalties on the angles between the facets of a moving boundary: a bending energy, and a bound on sharp notches.

A hinge is where two facets meet: a vertex in 2D, an edge in 3D. Its angle is that by which the normal turns, positive
where the surface is convex. d are the normal displacements of the free boundary's vertices, V is the material's volume,
and κ the curvature. `MeshControl` adds these penalties to the cost.

`hinges.rows` has each hinge's vertices, and `hinges.facets` its two facets. Its `conormals` are the unit vectors that
lead from it into those. `hat_gradients` are the surface gradients of a facet's linear basis functions. A length in
cells is a multiple of the local cell size.
"""

import numpy as np
from scipy.sparse import csr_array

from ...geometry.arrays import search_tree
from ...geometry.simplices import measures, summed
from ...geometry.surfaces import Surface
from ..sqp.penalties import Penalty
from .boundary import Boundary

BENDING_LENGTH = {2: 0.3, 3: 0.25}  # cells: the radius to which an edge is rounded if only the cost resists
SHARP = np.radians(30)  # a convex edge of a prescribed solid region is not rounded if it turns by more
# Halving the cells raises the stress at a kink of 0.37 radians by a fifth, and at one of 0.2 by about a tenth.
GROWTH_PER_RADIAN = 0.55
SHARPEST_NOTCH = {2: 0.165, 3: 0.2}  # radians
# The r of the notch penalty, in cells. It is large so that the penalty outweighs the pull of an active stress limit.
NOTCH_LENGTH = 2.0


def _angle_derivatives(surface: Surface, side: int) -> np.ndarray:
    """Return the derivative of each hinge's angle by the normal motion of each vertex of its facet `side`, 0 or 1.

    It is minus the slope of the vertex's basis function along the conormal, and has the shape (hinge, corner).
    """
    hinges = surface.hinges
    return -np.einsum("nki,ni->nk", surface.hat_gradients[hinges.facets[:, side]], hinges.conormals[:, side])


def _angle_changes(boundary: Boundary, surface: Surface) -> csr_array:
    """The matrix that takes d to the change of the angle at each of the surface's hinges."""

    def by_side(side: int) -> csr_array:
        facets = surface.hinges.facets[:, side]
        return boundary.combination(surface.facets[facets], _angle_derivatives(surface, side), surface.normals[facets])

    return csr_array(by_side(0) + by_side(1))


def _bending_weights(boundary: Boundary, surface: Surface, radii: np.ndarray) -> np.ndarray:
    """Return the weights w with which ½ Σ w angle² over the hinges is 1/(2V) ∫ r³ κ², for nodal `radii` r.

    Each hinge stands for a strip with half the area of its two facets, in which κ is the angle over the strip's width.
    """
    hinges = surface.hinges
    lengths = measures(surface.points, hinges.rows)
    widths = surface.areas[hinges.facets].sum(axis=1) / (2 * lengths)
    return boundary.on_all_points(radii)[hinges.rows].mean(axis=1) ** 3 * lengths / widths / boundary.volume


class Bending:
    """The bending energy ½ Σ w angle² of the free boundary. It removes kinks, and rounds knife edges.

    It is stronger while the boundary moves by a large `mean_motion`, in cells for each iteration: a corner that
    retreats by more than its radius would leave a spike. A sharp convex edge is left out if all its vertices are
    `spared`.
    """

    def __init__(self, boundary: Boundary, cell_sizes: np.ndarray, spared: np.ndarray, mean_motion: float) -> None:
        self._free = boundary.free
        hinges = self._free.hinges
        radii = max(BENDING_LENGTH[boundary.part.dim], mean_motion) * cell_sizes
        self._weights = _bending_weights(boundary, self._free, radii)
        is_spared = boundary.on_all_points(spared)[hinges.rows].all(axis=1)
        self._weights[is_spared & (hinges.angles > SHARP)] = 0
        self.linearized = Penalty(
            _angle_changes(boundary, self._free), hinges.angles, self._weights, np.zeros(len(hinges.angles), bool)
        )

    def value(self, points: np.ndarray) -> float:
        return float(self._weights @ self._free.moved(points).hinges.angles ** 2) / 2

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """Return the energy's derivative by the coordinates of all points, with the weights kept constant."""
        surface = self._free.moved(points)
        moments = self._weights * surface.hinges.angles
        gradient = np.zeros(points.shape)
        for side, facets in enumerate(surface.hinges.facets.T):
            forces = (moments[:, None] * _angle_derivatives(surface, side))[:, :, None] * surface.normals[facets, None]
            gradient += summed(surface.facets[facets], forces, len(points))
        return gradient


def growth_at_notches(boundary: Boundary, x: np.ndarray) -> np.ndarray:
    """The factor by which cells half as large would raise a stress at each of the nodes x, by the kink there.

    It is 1 + GROWTH_PER_RADIAN · the concave angle, at the midpoint of a hinge. A vertex takes the largest angle of
    its hinges, and any other point gets the factor 1.
    """
    surface = boundary.surface
    hinges = surface.hinges
    angles = (-hinges.angles).clip(0, np.pi / 2) * boundary.is_free[hinges.facets].any(axis=1)
    at_vertices = np.zeros(len(surface.points))
    np.maximum.at(at_vertices, hinges.rows, angles[:, None])
    nodes = np.concatenate([surface.points, surface.points[hinges.rows].mean(axis=1)])
    distances, nearest = search_tree(nodes).query(x)
    is_at_node = distances < 1e-6 * boundary.depth
    return 1 + GROWTH_PER_RADIAN * np.append(at_vertices, angles)[nearest] * is_at_node


def resolved_notches(boundary: Boundary, cell_sizes: np.ndarray, activity: np.ndarray) -> Penalty:
    """Return a penalty on concave angles over SHARPEST_NOTCH, where a pointwise limit is active.

    `activity` rises from 0 to 1 at each vertex as the stress nears its limit. A sharper notch has a stress that its
    mesh does not show. That also holds where the free boundary meets the boundary of the design space.
    """
    surface = boundary.surface
    sharpest = SHARPEST_NOTCH[boundary.part.dim]
    weights = _bending_weights(boundary, surface, NOTCH_LENGTH * cell_sizes * activity ** (1 / 3))
    weights *= boundary.is_free[surface.hinges.facets].any(axis=1)
    excess = (-surface.hinges.angles - sharpest).clip(max=sharpest)
    return Penalty.of(-_angle_changes(boundary, surface), excess, weights, one_sided=True)
