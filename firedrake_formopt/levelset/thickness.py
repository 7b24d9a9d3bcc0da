"""Measuring the thickness of the material behind its interface, for a minimum member size.

The design is Ω = {φ < 0}, for a piecewise linear level set φ. The least thickness is the user's setting `thinnest`.
A facet is a segment or triangle of the interface {φ = 0} or of the domain's boundary. Everything public is collective.

`phi.sizes` is the cell size at each vertex, `phi.masses` the volume that belongs to it, and `phi.length_scale` the cell
size or, if larger, a fraction of `thinnest`.
"""

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry.arrays import regular_volume, search_tree
from ..geometry.simplices import measures
from ..parallel.collective import largest, total
from .distance import from_nearby
from .field import SCALES_PER_MEMBER, LevelSet
from .fractions import interface, is_cut

CELLS = 2  # a member must be this many cells thick for its thickness to be measured and kept
# The depths of the probe points, as fractions of the least thickness. Each measures thicknesses up to twice its depth.
DEPTHS = (0.6, 0.25)
# The cosine between normals below which two sides face away from each other. The rest are corners, and where a
# member meets the boundary these are sharp by nature.
OPPOSITE = -0.3
OPPOSITE_BOUNDARY = -0.7
_COARSE_FRACTION = 0.02  # the share of the domain's volume in which cells may be too large for the least thickness


class _Sides(NamedTuple):
    """Facets that may be the far side of a member."""

    centres: np.ndarray
    normals: np.ndarray  # unit vectors that point out of the material


def require_resolved(phi: LevelSet, held: np.ndarray) -> None:
    """Raise InputError if the least thickness exceeds the domain's, or the mesh is too coarse for it.

    The vertices that the mask `held` marks are fixed in the design, and need no fine cells.
    """
    least = phi.thinnest
    scales = phi.scales
    coarse = (CELLS * phi.sizes > least * (1 + 1e-9)) & ~held
    if total(phi.comm, phi.masses[coarse]) > _COARSE_FRACTION * scales.volume:
        size = largest(phi.comm, phi.sizes[coarse])
        raise InputError(
            f"the mesh is too coarse for thinnest={least:g}: it has cells of size {size:.3g}. "
            f"A mesh size of {least / SCALES_PER_MEMBER:.3g} would do."
        )
    width = float(np.subtract(scales.high, scales.low).min())
    if least > width:
        raise InputError(f"thinnest={least:g} is more than the domain's own thickness of {width:g}")


def mean_thickness(phi: LevelSet) -> float:
    """Twice the volume over the interface's area, in cells: the thickness of a plate, or the radius of a rod."""
    cells, values = phi.cut()
    facets, facet_cells = interface(values, phi.corners(cells))
    dim = phi.scales.dim
    areas = _areas(facets)
    sizes = (phi.cell_volumes[cells[facet_cells]] / regular_volume(dim)) ** (1 / dim)
    return 2 * phi.volume() / (total(phi.comm, areas * sizes) or 1e-300)


class Thickness:
    """Measures the local thickness of the material at each facet of the interface, for the current φ.

    A probe is the point at a depth a behind the facet's centre, along the inward normal. The far side is the facet
    nearest to the probe, provided that it faces the other way. With d the probe's signed distance to that facet's
    plane, negative in the material, a − d is the thickness of a plate and the diameter of a rod alike. The domain's
    boundary can be the far side too. `least` is the least thickness, and the attribute `most` the largest that can be
    measured, which a facet also gets if no far side is found.
    """

    def __init__(self, phi: LevelSet, least: float) -> None:
        self._phi = phi
        self._least = least
        self.most = 2 * DEPTHS[0] * least
        self._boundary = self._sides(*_outer_facets(phi))
        centres, normals = self._boundary
        # The search is by position and normal together, so that a near side does not hide the opposite one.
        self._tree = search_tree(np.hstack([centres, least * normals]))

    def _sides(self, facets: np.ndarray, normals: np.ndarray) -> _Sides:
        """The centres and normals of the facets of all ranks that this rank's probes may meet."""
        facets, normals = from_nearby(self._phi, facets, 2 * self._least, normals)
        return _Sides(facets.mean(axis=1), normals)

    def __call__(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each facet of this rank's interface: its cell, its area, and the thickness, up to `most`."""
        phi = self._phi
        values = self._phi.cell_values()
        cut = np.flatnonzero(is_cut(values))
        corners = phi.corners(cut)
        facets, cells = interface(values[cut], corners)
        normals = _unit_gradients(values[cut], corners)[cells]
        x = facets.mean(axis=1)
        thickness = np.full(len(facets), self.most)
        interface_sides = self._sides(facets, normals)
        tree = search_tree(interface_sides.centres)
        for depth in np.multiply(DEPTHS, self._least):
            probes = x - depth * normals
            on_interface = tree.query(probes, distance_upper_bound=self._least)[1]
            oriented_probes = np.hstack([probes, -self._least * normals])
            on_boundary = self._tree.query(oriented_probes, distance_upper_bound=self._least)[1]
            searches = (on_interface, interface_sides, OPPOSITE), (on_boundary, self._boundary, OPPOSITE_BOUNDARY)
            for nearest, (centres, outward), opposite in searches:
                hits = np.flatnonzero(nearest < len(centres))  # a k-d tree returns its size if nothing is in range
                centres = centres[nearest[hits]]
                outward = outward[nearest[hits]]
                across = depth - ((probes[hits] - centres) * outward).sum(axis=1)
                is_valid = ((normals[hits] * outward).sum(axis=1) < opposite) & (across > 0) & (across < 2 * depth)
                thickness[hits[is_valid]] = np.minimum(thickness[hits], across)[is_valid]
        return cut[cells], _areas(facets), thickness


def behind_boundary(phi: LevelSet, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """A mask of this rank's own vertices that lie straight behind some part of the domain's boundary.

    The depth along the inward normal must be between `least` and `most`, which have a value for each vertex.
    The boundary's facets are moved inwards in steps, and a vertex is marked if one of their centres passes close by.
    """
    deepest = largest(phi.comm, most)
    step = -largest(phi.comm, -phi.length_scale) / 2
    facets, normals = _outer_facets(phi)
    facets, normals = from_nearby(phi, facets, deepest, normals)
    is_behind = np.zeros(len(most), dtype=bool)
    if not len(facets):
        return is_behind
    for depth in np.arange(step, deepest, step):
        candidates = np.flatnonzero(~is_behind & (least < depth) & (depth < most))
        probes = facets.mean(axis=1) - depth * normals
        distances, nearest = search_tree(probes).query(phi.points[candidates])
        along = ((phi.points[candidates] - probes[nearest]) * normals[nearest]).sum(axis=1)
        is_behind[candidates] = (distances < phi.length_scale[candidates]) & (np.abs(along) < step)
    return is_behind


def _outer_facets(phi: LevelSet) -> tuple[np.ndarray, np.ndarray]:
    """The corners and the outward unit normals of this rank's own facets on the domain's boundary."""
    mesh = phi.mesh
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.exterior_facet_node_map().values]
    opposite = mesh.exterior_facets.local_facet_dat.data_ro_with_halos.reshape(-1, 1)[: len(corners)]
    on_facet = np.arange(corners.shape[1]) != opposite
    dim = corners.shape[2]
    # The linear function that is 1 on the facet and 0 at the opposite vertex rises outwards.
    return corners[on_facet].reshape(len(corners), dim, dim), _unit_gradients(on_facet.astype(float), corners)


def _areas(facets: np.ndarray) -> np.ndarray:
    """The length or area of each facet. `facets` has the axes facet, corner and coordinate."""
    count, corners, dim = facets.shape
    return measures(facets.reshape(-1, dim), np.arange(count * corners).reshape(count, corners))


def _unit_gradients(values: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The normalized gradient in each cell of the linear function with these `values` at its `corners`."""
    gradients = np.linalg.solve(corners[:, 1:] - corners[:, :1], (values[:, 1:] - values[:, :1])[..., None])[..., 0]
    return gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
