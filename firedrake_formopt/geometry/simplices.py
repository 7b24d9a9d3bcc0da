"""Topology and geometry of simplices of any dimension in the plane or in space, as NumPy arrays on one rank.

`points` has a row of coordinates for each vertex. Each row of `rows`, `cells` or `facets` holds the vertex indices of
one simplex: a point, a segment, a triangle or a tetrahedron.
"""

import itertools
import math

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .arrays import MeshArrays, row_ids, search_tree, signed_volumes


def faces(rows: np.ndarray, corners: int) -> np.ndarray:
    """All sub-simplices with `corners` vertices of each simplex in turn, in lexicographic order, repeats included."""
    return rows[:, list(itertools.combinations(range(rows.shape[1]), corners))].reshape(-1, corners)


def distinct(rows: np.ndarray) -> np.ndarray:
    """One row for each distinct set of vertices."""
    return rows[np.unique(row_ids(rows), return_index=True)[1]]


def find(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each of the `rows`, the index of a row of `among` with the same vertices in any order, or −1."""
    near = np.flatnonzero(np.isin(among, rows).all(axis=1))
    ids = row_ids(np.concatenate([rows, among[near]]))
    index = np.full(len(ids), -1)
    index[ids[len(rows) :]] = near
    return index[ids[: len(rows)]]


def measures(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The length, area or volume of each simplex; 1 for a point."""
    edges = points[rows[:, 1:]] - points[rows[:, :1]]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))) / math.factorial(rows.shape[1] - 1)


def normals(points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The normal of each facet, with the facet's length or area as its norm.

    It points outwards for the boundary facets that `MeshArrays.boundary_facets` gives.
    """
    first = points[facets[:, 1]] - points[facets[:, 0]]
    if facets.shape[1] == 2:
        return first[:, ::-1] * (1, -1)
    return np.cross(first, points[facets[:, 2]] - points[facets[:, 0]]) / 2


def unit(vectors: np.ndarray) -> np.ndarray:
    """The vectors along the last axis, scaled to length 1. A zero vector stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def barycentric_gradients(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The tangential gradient of each barycentric coordinate, with the shape (simplices, corners, dim).

    A cut can leave a degenerate simplex. That gets the gradients along the directions that it still has.
    """
    edges = points[rows[:, 1:]] - points[rows[:, :1]]
    try:
        if edges.shape[1] == edges.shape[2]:
            rest = np.linalg.inv(edges).transpose(0, 2, 1)
        else:
            rest = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges)
    except np.linalg.LinAlgError:
        rest = np.linalg.pinv(edges).transpose(0, 2, 1)
    return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)


def summed(rows: np.ndarray, amounts: np.ndarray, size: int) -> np.ndarray:
    """Scatter-add `amounts` from the corners of the simplices to each of `size` vertices.

    The first two axes of `amounts` broadcast to those of `rows`, and further axes are kept.
    """
    shape = amounts.shape[2:]
    columns = np.broadcast_to(amounts, rows.shape + shape).reshape(rows.size, math.prod(shape)).T
    return np.stack([np.bincount(rows.ravel(), column, size) for column in columns], axis=1).reshape(size, *shape)


def counted_components(pairs: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    """The number of connected components of a graph, and the component of each of its `size` nodes.

    Each row of `pairs` holds the two nodes of an edge.
    """
    graph = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(size, size))
    return connected_components(graph, directed=False)


def components(pairs: np.ndarray, size: int) -> np.ndarray:
    """The connected component of each of a graph's `size` nodes. Each row of `pairs` holds the nodes of an edge."""
    return counted_components(pairs, size)[1]


def neighbours(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Match the rows of `sides` that have the same vertices.

    Returns the pairs of indices of the simplices that occur exactly twice, and for each row how often its simplex
    occurs.
    """
    ids = row_ids(sides)
    counts = np.bincount(ids)[ids]
    order = np.argsort(ids, kind="stable")
    return order[counts[order] == 2].reshape(-1, 2), counts


def pieces(cells: np.ndarray) -> np.ndarray:
    """The connected component of each cell, where two cells are connected if they share a whole facet."""
    corners = cells.shape[1]
    shared_facets, _ = neighbours(faces(cells, corners - 1))
    return components(shared_facets // corners, len(cells))


def euler_characteristic(rows: np.ndarray) -> int:
    """Vertices less edges plus triangles less tetrahedra: 1 for a disc or a ball, 0 for a ring, 2 for a sphere."""
    return sum((-1) ** k * len(distinct(faces(rows, k + 1))) for k in range(rows.shape[1]))


def overlapping(points: np.ndarray, cells: np.ndarray, nearby: int = 16) -> np.ndarray:
    """Whether each cell's centre lies in another cell too. A body can pass through itself with no cell inverted."""
    centres = points[cells].mean(axis=1)
    inverses = np.linalg.inv(points[cells[:, 1:]] - points[cells[:, :1]])
    is_overlapping = np.zeros(len(cells), dtype=bool)
    for others in search_tree(centres).query(centres, k=range(1, min(nearby, len(cells)) + 1))[1].T:
        coordinates = np.einsum("ni,nij->nj", centres - points[cells[others, 0]], inverses[others])
        is_overlapping |= (
            (others != np.arange(len(cells))) & (coordinates > 0).all(axis=1) & (coordinates.sum(axis=1) < 1)
        )
    return is_overlapping


def unpinched(points: np.ndarray, cells: np.ndarray) -> MeshArrays:
    """Repair a tetrahedral mesh whose boundary is not a manifold, so that each boundary edge has two triangles.

    Where several wedges of cells meet along one edge, each splits it at a vertex of its own, slightly within the wedge.
    """
    edges = faces(MeshArrays(points, cells).boundary_facets(), 2)
    for a, b in distinct(edges[neighbours(edges)[1] > 2]):
        around = np.flatnonzero(np.isin(cells, (a, b)).sum(axis=1) == 2)
        star = cells[around]
        wedges = pieces(cells[around])
        centres = np.array([points[star[wedges == k]].mean(axis=(0, 1)) for k in range(wedges.max() + 1)])
        halves = [np.where(star == end, len(points) + wedges[:, None], star) for end in (a, b)]
        points = np.concatenate([points, 0.98 * (points[a] + points[b]) / 2 + 0.02 * centres])
        cells = np.concatenate([np.delete(cells, around, axis=0), *halves])
    return MeshArrays(points, cells)


def radius_ratios(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The quality dim · inradius / circumradius of each cell: 1 if it is regular, negative if inverted."""
    volumes = signed_volumes(points, cells)
    edges = [points[k] - points[cells[:, 0]] for k in cells.T[1:]]
    if len(edges) == 2:
        a, b = edges
        x, y, z = (np.linalg.norm(edge, axis=1) for edge in (a, b, a - b))
        return 16 * volumes * np.abs(volumes) / np.maximum((x + y + z) * x * y * z, 1e-300)
    a, b, c = edges
    crosses = np.cross(b, c), np.cross(c, a), np.cross(a, b)
    area = sum(np.linalg.norm(cross, axis=1) for cross in (*crosses, sum(crosses))) / 2
    # The inradius is 3 V / area, and `centre` is 12 V times the vector from the first vertex to the circumcentre.
    centre = sum((edge**2).sum(axis=1, keepdims=True) * cross for edge, cross in zip(edges, crosses, strict=True))
    return 108 * volumes * np.abs(volumes) / np.maximum(area * np.linalg.norm(centre, axis=1), 1e-300)


def angles(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The interior angle at each corner of each triangle, in degrees."""
    edges = unit(points[np.roll(triangles, -1, axis=1)] - points[triangles])
    return np.degrees(np.arccos(-(edges * np.roll(edges, 1, axis=1)).sum(axis=2).clip(-1, 1)))


def locate(points: np.ndarray, rows: np.ndarray, at: np.ndarray, tries: int = 12) -> tuple[np.ndarray, np.ndarray]:
    """For each point of `at`, the simplex that holds it or else a near one, and its barycentric coordinates there.

    The `tries` simplices with the nearest centres are examined. The coordinates are clipped to lie within the simplex.
    """
    near = search_tree(points[rows].mean(axis=1)).query(at, k=list(range(1, min(tries, len(rows)) + 1)))[1]
    gradients = barycentric_gradients(points, rows)
    least = np.full(len(at), np.inf)
    best = near[:, 0].copy()
    weights = np.zeros((len(at), rows.shape[1]))
    for candidates in near.T:
        barycentric = np.einsum("nki,ni->nk", gradients[candidates], at - points[rows[candidates, 0]])
        barycentric[:, 0] += 1
        barycentric = barycentric.clip(0) / barycentric.clip(0).sum(axis=1, keepdims=True)
        distances = np.linalg.norm(np.einsum("nk,nki->ni", barycentric, points[rows[candidates]]) - at, axis=1)
        better = distances < least
        least[better] = distances[better]
        best[better] = candidates[better]
        weights[better] = barycentric[better]
    return best, weights
