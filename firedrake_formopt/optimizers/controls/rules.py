"""Symmetry, extrusion and casting, as conditions on a moving boundary."""

import numpy as np
from scipy.sparse import csr_array

from ...geometry.simplices import normals, unit
from ...levelset.rules.given import Cast, Extrude, Mirror, Rule, axis_of
from .boundary import OPPOSITE, Boundary
from .conditions import Condition
from .envelope import Envelope

STIFFNESS = 300.0  # lower than an obstacle's, since two meshes of one surface never match exactly
NEAR = 2.0  # cells, within which a point's image is matched with the surface


def anchored_facets(rule: Rule, envelope: Envelope) -> np.ndarray:
    """Those of the design space that the material may not leave: the ends of an extrusion, and a casting's base."""
    skin = envelope.space.skin()
    cosines = unit(normals(envelope.space.points, skin)) @ axis_of(rule)
    if isinstance(rule, Mirror):
        return skin[:0]
    return skin[(np.abs(cosines) if isinstance(rule, Extrude) else -cosines) > OPPOSITE]


def condition_of(rule: Rule, envelope: Envelope, boundary: Boundary, cell_sizes: np.ndarray) -> Condition:
    axis = axis_of(rule)
    if isinstance(rule, Cast):
        return _without_undercuts(boundary, axis)
    heights = envelope.space.points @ axis
    plane = (heights.min() + heights.max()) / 2
    if isinstance(rule, Mirror) and rule.through is not None:
        plane = axis @ rule.through
    # A mirror takes a point twice as far as to its plane, and an extrusion takes it onto the middle one.
    factor = 2 if isinstance(rule, Mirror) else 1
    linear = np.eye(len(axis)) - factor * np.outer(axis, axis)
    return _image_on_surface(boundary, linear, factor * plane * axis, NEAR * cell_sizes)


def _image_on_surface(boundary: Boundary, linear: np.ndarray, shift: np.ndarray, near: np.ndarray) -> Condition:
    """The image of each vertex under x → `linear` x + `shift` lies on the surface, if it lies `near` a like side."""
    skin = boundary.skin
    images = boundary.points @ linear + shift
    feet = skin.nearest(images)
    facet_normals = skin.normals[feet.facets]
    matched = np.flatnonzero(
        (np.abs(feet.distances) < near) & ((boundary.normals @ linear * facet_normals).sum(axis=1) > OPPOSITE)
    )
    # A curved surface lies midway between a facet and the tangent planes at its vertices.
    corners = skin.facets[feet.facets]
    tangents = np.einsum("nki,nki->nk", images[:, None] - skin.points[corners], skin.vertex_normals[corners])
    smooth = np.einsum("nki,ni->nk", skin.vertex_normals[corners], facet_normals).min(axis=1) > 0.95
    distances = np.where(smooth, (feet.distances + (feet.weights * tangents).sum(axis=1)) / 2, feet.distances)
    matrix = csr_array(boundary.motion_along(facet_normals @ linear) - boundary.outward_motion(feet))
    return Condition(matrix[matched], distances[matched], matched, one_sided=False, stiffness=STIFFNESS)


def _without_undercuts(boundary: Boundary, axis: np.ndarray) -> Condition:
    """n · axis ≥ 0 for the mean normal at each vertex. Its residual is the overhang over one cell."""
    free = boundary.free
    # A normal displacement w turns a facet's normal by -∇w.
    by_facet = boundary.combination(free.facets, free.hat_gradients @ axis, free.normals)
    rows = np.searchsorted(boundary.vertices, free.facets).ravel()
    shares = np.repeat(free.areas / free.dim, free.dim) * (boundary.spacing / boundary.areas)[rows]
    means = csr_array((shares, (rows, np.repeat(np.arange(len(free.facets)), free.dim))))
    offsets = -means @ (free.normals @ axis)
    return Condition(csr_array(means @ by_facet), offsets, np.arange(len(offsets)), stiffness=10 * STIFFNESS)
