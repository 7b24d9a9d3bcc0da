"""Reinitialization that leaves the interface where it is."""

import numpy as np

from ..algebra.batches import batches
from ..geometry.nearest import distance_to_nearest
from ..geometry.periodic import shifts
from ..parallel.collective import exchange, largest, total
from ..parallel.nearby import near_each_rank
from .field import LevelSet
from .fractions import densities, fractions, interface

REACH = 8  # length scales; farther from the interface φ is flat
FLAT = 0.1  # cells; a margin that a short step does not cross
CHUNK = 4096  # points at a time, whose arrays stay in the cache


def redistance(phi: LevelSet, keep_volume: bool = True) -> None:
    """Replace φ by the signed distance to its interface, and keep the volume in every patch of cut cells.

    Distances to a polygon, interpolated again, cut its corners. A few local shifts of φ put back what each patch
    lost, and one shift of the whole field makes the total exact.
    """
    if phi.uniform():
        return
    h = phi.sizes
    cut, values = phi.cut()
    nodes = phi.cell_node_map().values[cut]
    volumes = phi.cell_volumes[cut]
    facets = interface(values, phi.corners(cut))[0]
    sign = np.where(phi.dat.data_ro < 0, -1.0, 1.0)
    # A stretched cell can be longer than the reach.
    longest = max(largest(phi.comm, np.abs(facets[:, k] - facets[:, k - 1])) for k in range(phi.scales.dim))
    reach = max(largest(phi.comm, REACH * phi.length_scale), 2 * longest)
    box = -largest(phi.comm, -h) * (phi.scales.dim == 3)  # in space a cell has many facets, which slow the search
    gaps = distance(phi.points, from_nearby(phi, facets, reach)[0], reach, (1.6 if box else 2.5) * h, box)
    near = phi.to_vertices(cut, np.ones(len(cut))) > 0
    wanted = phi.volume() if keep_volume else 0.0
    phi.dat.data_wo[:] = sign * gaps.clip(1e-12 * h, np.where(near, reach, REACH * phi.length_scale))
    if not keep_volume:
        return
    before = fractions(values)
    for _ in range(3):
        now = phi.dat.data_ro_with_halos[nodes]
        excess = phi.to_vertices(cut, (fractions(now) - before) * volumes)
        area = phi.to_vertices(cut, densities(now) * volumes)
        shifted = phi.dat.data_ro + (excess / (area + 1e-3 * h ** (phi.scales.dim - 1))).clip(-h / 4, h / 4)
        phi.dat.data_wo[:] = sign * np.maximum(sign * shifted, np.abs(phi.dat.data_ro) / 4)
    shift_to_volume(phi, wanted)


def settle_flat_cells(phi: LevelSet) -> None:
    """Give to the material the cells in which a distance φ all but vanishes.

    They lie along the edges of holes whose faces are planes of the mesh. The least change would flip them whole, so no
    slope could predict it.
    """
    flat = np.flatnonzero(phi.marked_corners(np.abs(phi.dat.data_ro) < FLAT / 5 * phi.sizes) > phi.scales.dim)
    chosen = phi.to_vertices(flat, np.ones(len(flat))) > 0
    phi.dat.data[chosen] = -FLAT * phi.sizes[chosen]


def from_nearby(phi: LevelSet, facets: np.ndarray, reach: float, *data: np.ndarray) -> list[np.ndarray]:
    """Of all ranks' facets and their periodic images, those that may lie within reach of this rank, with their data."""
    moves = shifts(phi.mesh)
    images = (facets + moves[:, None, None]).reshape(-1, *facets.shape[1:]) if len(moves) > 1 else facets
    wanted = near_each_rank(phi.comm, _centres(images), phi.points, reach + 2 * largest(phi.comm, phi.sizes))
    parcels = [[images.take(k, axis=0), *(each[k % max(len(facets), 1)] for each in data)] for k in wanted]
    return [np.concatenate(parts) for parts in zip(*exchange(phi.comm, parcels), strict=True)]


def _centres(facets: np.ndarray) -> np.ndarray:
    return np.einsum("fki->fi", facets) / facets.shape[1]


def shift_to_volume(phi: LevelSet, wanted: float) -> None:
    """Add the constant to φ, of at most two cells, that gives Ω the wanted volume."""
    shift = 0.0
    low = -2 * phi.scales.h
    high = 2 * phi.scales.h
    for _ in range(50):
        excess = phi.volume(shift) - wanted
        if abs(excess) <= 1e-11 * phi.scales.volume:
            break
        low, high = (shift, high) if excess > 0 else (low, shift)
        cells, values = phi.cut(shift)
        rate = total(phi.comm, densities(values) * phi.cell_volumes[cells])
        shift = shift + excess / rate if rate and low < shift + excess / rate < high else (low + high) / 2
    phi.dat.data[:] += shift


def distance(
    points: np.ndarray, facets: np.ndarray, reach: float, close: np.ndarray | float, box: float = 0
) -> np.ndarray:
    """From each point to the nearest segment or triangle, at most `reach`.

    Within `close` several are tried. Farther away one will do, and it is sought among one for each `box`.
    """
    few = facets[_one_in_each_box(_centres(facets), box)] if box and len(facets) else facets
    result = distance_to_nearest(points, few, 1, reach)
    within = np.flatnonzero(result < close)
    result[within] = np.minimum(result[within], distance_to_nearest(points[within], facets, 2 * points.shape[1], reach))
    return result


def _one_in_each_box(points: np.ndarray, box: float) -> np.ndarray:
    """That nearest to a place off the box's planes of symmetry, so that rounding does not choose."""
    boxes, rest = np.divmod(points / box + np.pi, 1)
    order = np.argsort(((rest - (0.47, 0.51, 0.54)[: points.shape[1]]) ** 2).sum(axis=1))
    boxes = (boxes - boxes.min(axis=0)).astype(np.int64)[order]
    return order[np.unique(np.ravel_multi_index(tuple(boxes.T), boxes.max(axis=0) + 1), return_index=True)[1]]


def to_facets(points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """From each point to its own segment or triangle."""
    result = np.empty(len(points))
    for part in batches(len(points), CHUNK):
        result[part] = _squared(np.moveaxis(facets[part], 0, -1).copy() - points[part].T.copy())
    return np.sqrt(result)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b)


def _squared(corners: np.ndarray) -> np.ndarray:
    """The distance from the origin. The axes are corner, direction and facet."""
    sides = np.roll(corners, -1, axis=0) - corners
    squared = np.full(corners.shape[2], np.inf)
    for a, along in zip(corners[: 1 if len(corners) == 2 else 3], sides, strict=False):
        foot = a + (-_dot(a, along) / (_dot(along, along) + 1e-300)).clip(0, 1) * along
        squared = np.minimum(squared, _dot(foot, foot))
    if len(corners) == 2:
        return squared
    normal = np.cross(sides[0], sides[1], axis=0)
    turned = np.cross(normal, corners[0], axis=0), np.cross(normal, corners[1], axis=0)
    area = _dot(normal, normal)
    first = _dot(turned[0], sides[0])
    second = _dot(turned[1], sides[1])
    above = (first > 0) & (second > 0) & (first + second < area)
    return np.where(above, _dot(corners[0], normal) ** 2 / (area + 1e-300), squared)
