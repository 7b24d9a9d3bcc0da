"""Reinitialization: replacing the level set φ by the signed distance to its interface, which stays where it is.

The method is geometric. The interface {φ = 0} is extracted from the cut cells as segments or triangles (facets), and
each vertex gets its distance to the nearest one, negative in the material Ω = {φ < 0}. Distances are capped at a
search radius, `reach`. The functions that take φ are collective.

φ is piecewise linear. `phi.sizes` is the cell size at each vertex, and `phi.length_scale` is that or, if larger, a
fraction of the minimum member size. `fractions` gives the material's volume fraction of each cut cell, and `densities`
the rate at which that falls as a constant is added to φ. The patch of a vertex is the set of cells around it.
"""

import numpy as np

from ..algebra.batches import batches
from ..geometry.nearest import distance_to_nearest
from ..geometry.periodic import shifts
from ..parallel.collective import exchange, largest, total
from ..parallel.nearby import near_each_rank
from .field import LevelSet
from .fractions import densities, fractions, interface

REACH = 8  # the search radius, in units of φ's length scale; farther from the interface, φ is constant
# A cell in which φ nearly vanishes gets φ = −FLAT times the cell size, so that a short step does not flip it back.
FLAT = 0.1
CHUNK = 4096  # points at a time, whose arrays stay in the cache
_LOCAL_CORRECTIONS = 3  # passes that restore the volume around each vertex


def redistance(phi: LevelSet, keep_volume: bool = True) -> None:
    """Replace φ by the signed distance to its interface. With `keep_volume`, restore the volume in each patch.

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
    smallest_size = -largest(phi.comm, -h)
    box = smallest_size if phi.scales.dim == 3 else 0.0  # in 3D the facets are many, so the first search thins them
    accurate_within = (1.6 if box else 2.5) * h  # vertices nearer than this get the second, more thorough search
    distances = distance(phi.points, from_nearby(phi, facets, reach)[0], reach, accurate_within, box)
    near = phi.to_vertices(cut, np.ones(len(cut))) > 0
    target_volume = phi.volume() if keep_volume else 0.0
    # The lower bound keeps each vertex in its phase. Vertices of cut cells get the larger cap, to keep the interface.
    phi.dat.data_wo[:] = sign * distances.clip(1e-12 * h, np.where(near, reach, REACH * phi.length_scale))
    if not keep_volume:
        return
    target_fractions = fractions(values)
    for _ in range(_LOCAL_CORRECTIONS):
        corner_values = phi.dat.data_ro_with_halos[nodes]
        excess = phi.to_vertices(cut, (fractions(corner_values) - target_fractions) * volumes)
        area = phi.to_vertices(cut, densities(corner_values) * volumes)
        # A Newton step for each vertex, of at most a quarter of a cell. No value changes sign or loses more than 3/4.
        step = excess / (area + 1e-3 * h ** (phi.scales.dim - 1))
        shifted = phi.dat.data_ro + step.clip(-h / 4, h / 4)
        phi.dat.data_wo[:] = sign * np.maximum(sign * shifted, np.abs(phi.dat.data_ro) / 4)
    shift_to_volume(phi, target_volume)


def settle_flat_cells(phi: LevelSet) -> None:
    """Make solid the cells in which the signed distance φ nearly vanishes at every vertex.

    They lie along the edges of holes whose faces are planes of the mesh. The least change of φ would flip them whole,
    which no gradient could predict.
    """
    is_nearly_zero = np.abs(phi.dat.data_ro) < FLAT / 5 * phi.sizes
    flat = np.flatnonzero(phi.marked_corners(is_nearly_zero) > phi.scales.dim)
    chosen = phi.to_vertices(flat, np.ones(len(flat))) > 0
    phi.dat.data[chosen] = -FLAT * phi.sizes[chosen]


def from_nearby(phi: LevelSet, facets: np.ndarray, reach: float, *data: np.ndarray) -> list[np.ndarray]:
    """Fetch from all ranks the facets, and their periodic images, that may lie within `reach` of this rank.

    `facets` has the axes facet, corner and coordinate, and each array in `data` has a row for each facet. Returns the
    fetched facets, followed by their rows of each of those arrays.
    """
    translations = shifts(phi.mesh)
    images = (facets + translations[:, None, None]).reshape(-1, *facets.shape[1:]) if len(translations) > 1 else facets
    indices_by_rank = near_each_rank(phi.comm, _centres(images), phi.points, reach + 2 * largest(phi.comm, phi.sizes))
    # The images are whole copies of the list of facets, so image k has the data of facet k modulo their number.
    parcels = [[images.take(k, axis=0), *(array[k % max(len(facets), 1)] for array in data)] for k in indices_by_rank]
    return [np.concatenate(parts) for parts in zip(*exchange(phi.comm, parcels), strict=True)]


def _centres(facets: np.ndarray) -> np.ndarray:
    return np.einsum("fki->fi", facets) / facets.shape[1]


def shift_to_volume(phi: LevelSet, wanted: float) -> None:
    """Add to φ the constant, of at most two cells, that gives Ω the `wanted` volume.

    The constant is found by Newton's method, safeguarded by bisection.
    """
    shift = 0.0
    low = -2 * phi.scales.h
    high = 2 * phi.scales.h
    for _ in range(50):
        excess = phi.volume(shift) - wanted
        if abs(excess) <= 1e-11 * phi.scales.volume:
            break
        if excess > 0:
            low = shift
        else:
            high = shift
        cells, values = phi.cut(shift)
        rate = total(phi.comm, densities(values) * phi.cell_volumes[cells])
        is_newton_safe = rate != 0 and low < shift + excess / rate < high
        shift = shift + excess / rate if is_newton_safe else (low + high) / 2
    phi.dat.data[:] += shift


def distance(
    points: np.ndarray, facets: np.ndarray, reach: float, close: np.ndarray | float, box: float = 0
) -> np.ndarray:
    """The distance from each point to the nearest segment or triangle, at most `reach`.

    A first pass examines only the facet with the nearest centre. If `box` is not zero, it first thins the facets to one
    in each cube of that size. A second pass examines several of all the facets, for the points that are within `close`.
    """
    few = facets[_one_in_each_box(_centres(facets), box)] if box and len(facets) else facets
    result = distance_to_nearest(points, few, 1, reach)
    within = np.flatnonzero(result < close)
    result[within] = np.minimum(result[within], distance_to_nearest(points[within], facets, 2 * points.shape[1], reach))
    return result


def _one_in_each_box(points: np.ndarray, box: float) -> np.ndarray:
    """The indices of one point in each occupied cube of a grid with the spacing `box`.

    It is the point nearest to a position slightly off the cube's planes of symmetry, so that rounding does not choose.
    """
    scaled = points.T / box + np.pi  # an irrational offset keeps the cubes' faces off the planes of a regular mesh
    boxes = np.floor(scaled, order="C")
    offsets = scaled - boxes - np.array([[0.47], [0.51], [0.54]])[: len(boxes)]
    squared_distances = np.einsum("ip,ip->p", offsets, offsets)
    boxes = (boxes - boxes.min(axis=1, keepdims=True)).astype(np.int64)
    occupied, box_of_point = np.unique(np.ravel_multi_index(tuple(boxes), boxes.max(axis=1) + 1), return_inverse=True)
    least = np.full(len(occupied), np.inf)
    np.minimum.at(least, box_of_point, squared_distances)
    nearest = np.flatnonzero(squared_distances == least[box_of_point])
    chosen = np.empty(len(occupied), dtype=int)
    chosen[box_of_point[nearest]] = nearest
    return chosen


def to_facets(points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The distance from each point to the segment or triangle with the same index."""
    result = np.empty(len(points))
    for part in batches(len(points), CHUNK):
        result[part] = _squared_distances(np.moveaxis(facets[part], 0, -1).copy() - points[part].T.copy())
    return np.sqrt(result)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b)


def _squared_distances(corners: np.ndarray) -> np.ndarray:
    """The squared distance from the origin to each facet. The axes are corner, direction and facet."""
    sides = np.roll(corners, -1, axis=0) - corners
    squared = np.full(corners.shape[2], np.inf)
    side_count = 1 if len(corners) == 2 else 3
    for a, along in zip(corners[:side_count], sides, strict=False):
        foot = a + (-_dot(a, along) / (_dot(along, along) + 1e-300)).clip(0, 1) * along
        squared = np.minimum(squared, _dot(foot, foot))
    if len(corners) == 2:
        return squared
    # If the origin projects into the triangle, the distance is that to its plane. `first` and `second` are two
    # barycentric coordinates of the projection, times |normal|².
    normal = np.cross(sides[0], sides[1], axis=0)
    turned = np.cross(normal, corners[0], axis=0), np.cross(normal, corners[1], axis=0)
    normal_squared = _dot(normal, normal)
    first = _dot(turned[0], sides[0])
    second = _dot(turned[1], sides[1])
    projects_inside = (first > 0) & (second > 0) & (first + second < normal_squared)
    return np.where(projects_inside, _dot(corners[0], normal) ** 2 / (normal_squared + 1e-300), squared)
