"""How thick the material is behind its interface."""

import numpy as np

from ..errors import InputError
from ..geometry.arrays import regular_volume, search_tree
from ..geometry.simplices import measures
from ..parallel.collective import largest, total
from .distance import from_nearby
from .field import SCALES_PER_MEMBER, LevelSet
from .fractions import interface, is_cut

CELLS = 2  # that a member must be thick, for its thickness to be measured and kept
DEPTHS = (0.6, 0.25)  # of the probes, in least thicknesses; each measures up to twice its depth
# The cosine between normals below which two sides face away from each other. The rest are corners, and where a
# member meets the boundary these are sharp by nature.
OPPOSITE = -0.3
OPPOSITE_BOUNDARY = -0.7


def require_resolved(phi: LevelSet, held: np.ndarray) -> None:
    """Refuse a least thickness that the domain cannot hold, or the mesh cannot show outside the `held` vertices."""
    least = phi.thinnest
    scales = phi.scales
    coarse = (CELLS * phi.sizes > least * (1 + 1e-9)) & ~held
    if total(phi.comm, phi.masses[coarse]) > 0.02 * scales.volume:
        size = largest(phi.comm, phi.sizes[coarse])
        raise InputError(
            f"the mesh is too coarse for thinnest={least:g}: it has cells of size {size:.3g}. "
            f"A mesh size of {least / SCALES_PER_MEMBER:.3g} would do."
        )
    if least > (width := float(np.subtract(scales.high, scales.low).min())):
        raise InputError(f"thinnest={least:g} is more than the domain's own thickness of {width:g}")


def mean_thickness(phi: LevelSet) -> float:
    """Twice the volume over the interface's area, in cells: the thickness of a plate, or the radius of a rod."""
    cells, values = phi.cut()
    facets, owners = interface(values, phi.corners(cells))
    areas = measures(facets.reshape(-1, phi.scales.dim), np.arange(facets[..., 0].size).reshape(-1, phi.scales.dim))
    sizes = (phi.cell_volumes[cells[owners]] / regular_volume(phi.scales.dim)) ** (1 / phi.scales.dim)
    return 2 * phi.volume() / (total(phi.comm, areas * sizes) or 1e-300)


class Thickness:
    """A probe goes a depth a along the inward normal. With d its signed distance to the far side, a − d is the
    thickness of a plate and the diameter of a rod alike. The domain's boundary can be the far side."""

    def __init__(self, phi: LevelSet, least: float) -> None:
        self._phi = phi
        self._least = least
        self.most = 2 * DEPTHS[0] * least
        self._boundary = self._sides(*_outer_facets(phi))
        centres, normals = self._boundary
        self._tree = search_tree(np.hstack([centres, least * normals]))  # a near side must not hide the opposite one

    def _sides(self, facets: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        facets, normals = from_nearby(self._phi, facets, 2 * self._least, normals)
        return facets.mean(axis=1), normals

    def __call__(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each piece of this rank's interface: its cell, its area, and the thickness there, up to `most`."""
        phi = self._phi
        values = self._phi.cell_values()
        cut = np.flatnonzero(is_cut(values))
        corners = phi.corners(cut)
        facets, cells = interface(values[cut], corners)
        normals = _unit_gradients(values[cut], corners)[cells]
        x = facets.mean(axis=1)
        thickness = np.full(len(facets), self.most)
        others = self._sides(facets, normals)
        tree = search_tree(others[0])
        for depth in np.multiply(DEPTHS, self._least):
            probes = x - depth * normals
            searches = (
                (tree.query(probes, distance_upper_bound=self._least)[1], others, OPPOSITE),
                (
                    self._tree.query(np.hstack([probes, -self._least * normals]), distance_upper_bound=self._least)[1],
                    self._boundary,
                    OPPOSITE_BOUNDARY,
                ),
            )
            for nearest, (centres, outward), opposite in searches:
                found = np.flatnonzero(nearest < len(centres))
                centres = centres[nearest[found]]
                outward = outward[nearest[found]]
                across = depth - ((probes[found] - centres) * outward).sum(axis=1)
                counts = ((normals[found] * outward).sum(axis=1) < opposite) & (across > 0) & (across < 2 * depth)
                thickness[found[counts]] = np.minimum(thickness[found], across)[counts]
        edges = facets[:, 1:] - facets[:, :1]
        areas = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))) / (phi.scales.dim - 1)
        return cut[cells], areas, thickness


def behind_boundary(phi: LevelSet, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The own vertices that lie straight behind some part of the boundary, at a depth between their two bounds."""
    deepest = largest(phi.comm, most)
    step = -largest(phi.comm, -phi.length_scale) / 2
    facets, normals = _outer_facets(phi)
    facets, normals = from_nearby(phi, facets, deepest, normals)
    found = np.zeros(len(most), dtype=bool)
    for depth in np.arange(step, deepest, step) if len(facets) else ():
        asked = np.flatnonzero(~found & (least < depth) & (depth < most))
        gaps, nearest = search_tree(probes := facets.mean(axis=1) - depth * normals).query(phi.points[asked])
        along = ((phi.points[asked] - probes[nearest]) * normals[nearest]).sum(axis=1)
        found[asked] = (gaps < phi.length_scale[asked]) & (np.abs(along) < step)
    return found


def _outer_facets(phi: LevelSet) -> tuple[np.ndarray, np.ndarray]:
    mesh = phi.mesh
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.exterior_facet_node_map().values]
    opposite = mesh.exterior_facets.local_facet_dat.data_ro_with_halos.reshape(-1, 1)[: len(corners)]
    on_facet = np.arange(corners.shape[1]) != opposite
    return corners[on_facet].reshape(len(corners), *[corners.shape[2]] * 2), _unit_gradients(1.0 * on_facet, corners)


def _unit_gradients(values: np.ndarray, corners: np.ndarray) -> np.ndarray:
    gradients = np.linalg.solve(corners[:, 1:] - corners[:, :1], (values[:, 1:] - values[:, :1])[..., None])[..., 0]
    return gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
