"""Simplices of any dimension in the plane or in space. Each row of an array holds the vertices of one."""

import itertools
import math

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .arrays import MeshArrays, row_ids, search_tree, signed_volumes


def faces(rows: np.ndarray, corners: int) -> np.ndarray:
    """The faces with so many corners of each simplex in turn."""
    return rows[:, list(itertools.combinations(range(rows.shape[1]), corners))].reshape(-1, corners)


def distinct(rows: np.ndarray) -> np.ndarray:
    return rows[np.unique(row_ids(rows), return_index=True)[1]]


def find(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each row the index of one of `among` with the same vertices, or -1."""
    near = np.flatnonzero(np.isin(among, rows).all(axis=1))
    ids = row_ids(np.concatenate([rows, among[near]]))
    index = np.full(len(ids), -1)
    index[ids[len(rows) :]] = near
    return index[ids[: len(rows)]]


def measures(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Lengths, areas or volumes; 1 for a point."""
    edges = points[rows[:, 1:]] - points[rows[:, :1]]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))) / math.factorial(rows.shape[1] - 1)


def normals(points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """As long as the facets are large, and outwards for those of a skin."""
    first = points[facets[:, 1]] - points[facets[:, 0]]
    if facets.shape[1] == 2:
        return first[:, ::-1] * (1, -1)
    return np.cross(first, points[facets[:, 2]] - points[facets[:, 0]]) / 2


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def slopes(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The gradient of each barycentric coordinate, along its simplex.

    A cut can leave a simplex without any size. It gets the gradients along the directions that it still has.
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
    """At each vertex, the sum over its simplices. The first two axes of `amounts` broadcast to those of `rows`."""
    shape = amounts.shape[2:]
    columns = np.broadcast_to(amounts, rows.shape + shape).reshape(rows.size, math.prod(shape)).T
    return np.stack([np.bincount(rows.ravel(), each, size) for each in columns], axis=1).reshape(size, *shape)


def components(pairs: np.ndarray, size: int) -> np.ndarray:
    """The connected part of each node of a graph."""
    graph = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def neighbours(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of rows that are the same simplex and the only two such, and how often each row occurs."""
    ids = row_ids(sides)
    counts = np.bincount(ids)[ids]
    order = np.argsort(ids, kind="stable")
    return order[counts[order] == 2].reshape(-1, 2), counts


def pieces(cells: np.ndarray) -> np.ndarray:
    """For each cell, the piece that it hangs together with by whole facets."""
    return components(neighbours(faces(cells, cells.shape[1] - 1))[0] // cells.shape[1], len(cells))


def euler_characteristic(rows: np.ndarray) -> int:
    """Vertices less edges plus triangles less tetrahedra: 1 for a disc or a ball, 0 for a ring, 2 for a sphere."""
    return sum((-1) ** k * len(distinct(faces(rows, k + 1))) for k in range(rows.shape[1]))


def overlapping(points: np.ndarray, cells: np.ndarray, nearby: int = 16) -> np.ndarray:
    """Whether each cell's centre lies in another cell too. A body can pass through itself with no cell inverted."""
    centres = points[cells].mean(axis=1)
    inverses = np.linalg.inv(points[cells[:, 1:]] - points[cells[:, :1]])
    found = np.zeros(len(cells), dtype=bool)
    for others in search_tree(centres).query(centres, k=range(1, min(nearby, len(cells)) + 1))[1].T:
        coordinates = np.einsum("ni,nij->nj", centres - points[cells[others, 0]], inverses[others])
        found |= (others != np.arange(len(cells))) & (coordinates > 0).all(axis=1) & (coordinates.sum(axis=1) < 1)
    return found


def unpinched(points: np.ndarray, cells: np.ndarray) -> MeshArrays:
    """Tetrahedra whose skin has two triangles at each edge. Wedges that meet along one are dented away from it."""
    edges = faces(MeshArrays(points, cells).skin(), 2)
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
    """The inscribed ball's radius over the circumscribed one's: 1 for a regular cell, negative if inverted."""
    volumes = signed_volumes(points, cells)
    a, b, *c = (points[k] - points[cells[:, 0]] for k in cells.T[1:])
    if not c:
        x, y, z = (np.linalg.norm(edge, axis=1) for edge in (a, b, a - b))
        return 16 * volumes * np.abs(volumes) / np.maximum((x + y + z) * x * y * z, 1e-300)
    crosses = np.cross(b, c[0]), np.cross(c[0], a), np.cross(a, b)
    area = sum(np.linalg.norm(each, axis=1) for each in (*crosses, sum(crosses))) / 2
    centre = sum((edge**2).sum(axis=1, keepdims=True) * each for edge, each in zip((a, b, *c), crosses, strict=True))
    return 108 * volumes * np.abs(volumes) / np.maximum(area * np.linalg.norm(centre, axis=1), 1e-300)


def angles(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """At each corner, in degrees."""
    edges = unit(points[np.roll(triangles, -1, axis=1)] - points[triangles])
    return np.degrees(np.arccos(-(edges * np.roll(edges, 1, axis=1)).sum(axis=2).clip(-1, 1)))


def locate(points: np.ndarray, rows: np.ndarray, at: np.ndarray, tries: int = 12) -> tuple[np.ndarray, np.ndarray]:
    """For each place the simplex that holds it, or else a near one, and its barycentric coordinates there."""
    near = search_tree(points[rows].mean(axis=1)).query(at, k=list(range(1, min(tries, len(rows)) + 1)))[1]
    gradients = slopes(points, rows)
    least = np.full(len(at), np.inf)
    found = near[:, 0].copy()
    weights = np.zeros((len(at), rows.shape[1]))
    for each in near.T:
        shares = np.einsum("nki,ni->nk", gradients[each], at - points[rows[each, 0]])
        shares[:, 0] += 1
        shares = shares.clip(0) / shares.clip(0).sum(axis=1, keepdims=True)
        gaps = np.linalg.norm(np.einsum("nk,nki->ni", shares, points[rows[each]]) - at, axis=1)
        better = gaps < least
        least[better] = gaps[better]
        found[better] = each[better]
        weights[better] = shares[better]
    return found, weights
