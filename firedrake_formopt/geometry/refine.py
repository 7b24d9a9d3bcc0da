"""Local refinement of a simplex mesh by splitting edges. The new cells lie within the old ones, and keep their tags."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .arrays import MeshArrays

BAND = 0.004  # a vertex within this share of the radius counts as lying on a sphere, so that no cell is flat


def _pairs(corners: int) -> np.ndarray:
    """The local vertex pairs of the edges of a simplex with `corners` vertices."""
    return np.array(list(itertools.combinations(range(corners), 2)))


def _edges(cells: np.ndarray) -> np.ndarray:
    """The distinct edges of the cells, each with its ends in ascending order."""
    return np.unique(np.sort(cells[:, _pairs(cells.shape[1])].reshape(-1, 2), axis=1), axis=0)


class EdgeSplitter:
    """Splits each of the `edges` by a new vertex, at the fraction `shares` of the way from its first end.

    The two ends of each edge must be in ascending order. The attribute `points` has the old points and then the new.

    All simplices split their edges in one order, the longest first, so that neighbours divide their common side alike.
    """

    def __init__(self, points: np.ndarray, edges: np.ndarray, shares: np.ndarray) -> None:
        a, b = points[edges.T]
        order = np.argsort(-np.linalg.norm(b - a, axis=1), kind="stable")
        self.points = np.concatenate([points, (a + shares[:, None] * (b - a))[order]])
        self._first_new = len(points)
        self._count = len(edges)
        # The last key is larger than any edge's, and ends every search.
        self._keys = np.append(self._keys_of(edges[order]), len(self.points) ** 2)
        self._by_key = np.argsort(self._keys)

    def _keys_of(self, edges: np.ndarray) -> np.ndarray:
        """A number for each edge that encodes its two ends."""
        return edges.astype(np.int64) @ (len(self.points), 1)

    def pieces(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split edges, triangles or tetrahedra. Returns the pieces, and the index of each one's parent."""
        pairs = _pairs(simplices.shape[1])
        origin = np.arange(len(simplices))
        done = []
        origins = []
        while True:
            edge_keys = self._keys_of(np.sort(simplices[:, pairs], axis=2))
            # Each edge's position in the order of splitting, or the number of split edges if it is not one of them.
            priority = self._by_key[np.searchsorted(self._keys, edge_keys, sorter=self._by_key)]
            priority[self._keys[priority] != edge_keys] = self._count
            is_finished = priority.min(axis=1) == self._count
            done.append(simplices[is_finished])
            origins.append(origin[is_finished])
            if is_finished.all():
                return np.concatenate(done), np.concatenate(origins)
            ends = pairs[priority[~is_finished].argmin(axis=1)]
            middle = self._first_new + priority[~is_finished].min(axis=1)
            simplices = np.tile(simplices[~is_finished], (2, 1))
            origin = np.tile(origin[~is_finished], 2)
            simplices[np.arange(len(simplices)), ends.T.ravel()] = np.tile(middle, 2)

    @classmethod
    def at_midpoints(cls, points: np.ndarray, cells: np.ndarray) -> "EdgeSplitter":
        """The splitter that halves every edge of the cells."""
        edges = _edges(cells)
        return cls(points, edges, np.full(len(edges), 0.5))


def split(mesh: MeshArrays, edges: np.ndarray, shares: np.ndarray) -> MeshArrays:
    """Split the `edges` of a mesh as `EdgeSplitter` does."""
    splitter = EdgeSplitter(mesh.points, edges, shares)
    cells, origin = splitter.pieces(mesh.cells)
    return replace(
        mesh,
        points=splitter.points,
        cells=cells,
        facets={tag: splitter.pieces(rows)[0] for tag, rows in mesh.facets.items()},
        inner_facets={tag: splitter.pieces(rows)[0] for tag, rows in mesh.inner_facets.items()},
        regions={tag: np.flatnonzero(np.isin(origin, members)) for tag, members in mesh.regions.items()},
    )


def around_spheres(mesh: MeshArrays, centre: np.ndarray, radii: Sequence[float], fineness: float) -> MeshArrays:
    """Refine a mesh so that its facets follow concentric spheres, or circles in 2D.

    Edges are at most radius/`fineness` long on each sphere, and grow with the distance outside the largest. With r the
    distance of an edge's midpoint from the `centre`, but at least the smallest radius, its length is at most

        g r / fineness,    where g = r / (1.5 · largest radius), clipped to [1, 1.2 · fineness].
    """
    # Bisect the edges that are too long, until none is.
    near = mesh.cells
    while True:
        edges = _edges(near)
        a, b = mesh.points[edges.T] - centre
        distance = np.maximum(np.linalg.norm(a + b, axis=1) / 2, min(radii))
        growth = np.clip(distance / max(radii) / 1.5, 1, 1.2 * fineness)  # a ball's perturbation decays fast
        too_long = np.linalg.norm(b - a, axis=1) > growth * distance / fineness
        if not too_long.any():
            break
        known = len(mesh.points)
        mesh = split(mesh, edges[too_long], np.full(too_long.sum(), 0.5))
        near = mesh.cells[mesh.cells.max(axis=1) >= known]
    # Split the edges that cross a sphere at the root t of |a + t (b − a)|² = radius².
    for radius in radii:
        side = sides(mesh.points, centre, radius)
        edges = _edges(mesh.cells[np.ptp(side[mesh.cells], axis=1) == 2])
        edges = edges[side[edges].prod(axis=1) < 0]
        a, b = mesh.points[edges.T] - centre
        quadratic = ((b - a) ** 2).sum(axis=1)
        half_linear = (a * (b - a)).sum(axis=1)
        constant = (a**2).sum(axis=1) - radius**2
        crossings = (-half_linear - np.sign(constant) * np.sqrt(half_linear**2 - quadratic * constant)) / quadratic
        mesh = split(mesh, edges, crossings)
    return mesh


def sides(points: np.ndarray, centre: np.ndarray, radius: float) -> np.ndarray:
    """The side of the sphere that each point is on: −1 inside, 0 on it (to within `BAND`), and 1 outside."""
    beyond = np.linalg.norm(points - centre, axis=1) / radius - 1
    return np.where(np.abs(beyond) < BAND, 0, np.sign(beyond)).astype(int)
