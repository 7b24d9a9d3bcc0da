"""Local refinement of a simplex mesh by splitting edges. The new cells lie within the old ones, and keep their tags."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .arrays import MeshArrays

BAND = 0.004  # a vertex within this share of the radius counts as lying on a sphere, so that no cell is flat


def _pairs(corners: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(corners), 2)))


def _edges(cells: np.ndarray) -> np.ndarray:
    return np.unique(np.sort(cells[:, _pairs(cells.shape[1])].reshape(-1, 2), axis=1), axis=0)


def split(mesh: MeshArrays, edges: np.ndarray, shares: np.ndarray) -> MeshArrays:
    """With a new vertex at the given share of each edge, whose ends are in ascending order.

    All simplices split their edges in one order, the longest first, so that neighbours divide their common side alike.
    """
    a, b = mesh.points[edges.T]
    order = np.argsort(-np.linalg.norm(b - a, axis=1), kind="stable")
    points = np.concatenate([mesh.points, (a + shares[:, None] * (b - a))[order]])
    keys = np.append(edges[order].astype(np.int64) @ (len(points), 1), len(points) ** 2)
    by_key = np.argsort(keys)

    def pieces(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pieces, and the simplex that each came from."""
        pairs = _pairs(simplices.shape[1])
        origin = np.arange(len(simplices))
        done = []
        origins = []
        while True:
            own = np.sort(simplices[:, pairs], axis=2).astype(np.int64) @ (len(points), 1)
            turn = by_key[np.searchsorted(keys, own, sorter=by_key)]
            turn[keys[turn] != own] = len(edges)
            whole = turn.min(axis=1) == len(edges)
            done.append(simplices[whole])
            origins.append(origin[whole])
            if whole.all():
                return np.concatenate(done), np.concatenate(origins)
            ends = pairs[turn[~whole].argmin(axis=1)]
            middle = len(mesh.points) + turn[~whole].min(axis=1)
            simplices = np.tile(simplices[~whole], (2, 1))
            origin = np.tile(origin[~whole], 2)
            simplices[np.arange(len(simplices)), ends.T.ravel()] = np.tile(middle, 2)

    cells, origin = pieces(mesh.cells)
    return replace(
        mesh,
        points=points,
        cells=cells,
        facets={tag: pieces(rows)[0] for tag, rows in mesh.facets.items()},
        inner_facets={tag: pieces(rows)[0] for tag, rows in mesh.inner_facets.items()},
        regions={tag: np.flatnonzero(np.isin(origin, members)) for tag, members in mesh.regions.items()},
    )


def around_spheres(mesh: MeshArrays, centre: np.ndarray, radii: Sequence[float], fineness: float) -> MeshArrays:
    """A mesh that follows concentric spheres, with edges of at most radius/`fineness` on each, and graded outside."""
    near = mesh.cells
    while True:
        edges = _edges(near)
        a, b = mesh.points[edges.T] - centre
        distance = np.maximum(np.linalg.norm(a + b, axis=1) / 2, min(radii))
        growth = np.clip(distance / max(radii) / 1.5, 1, 1.2 * fineness)  # what a ball disturbs dies away fast
        long = np.linalg.norm(b - a, axis=1) > growth * distance / fineness
        if not long.any():
            break
        known = len(mesh.points)
        mesh = split(mesh, edges[long], np.full(long.sum(), 0.5))
        near = mesh.cells[mesh.cells.max(axis=1) >= known]
    for radius in radii:
        side = sides(mesh.points, centre, radius)
        edges = _edges(mesh.cells[np.ptp(side[mesh.cells], axis=1) == 2])
        edges = edges[side[edges].prod(axis=1) < 0]
        a, b = mesh.points[edges.T] - centre
        square = ((b - a) ** 2).sum(axis=1)
        slope = (a * (b - a)).sum(axis=1)
        offset = (a**2).sum(axis=1) - radius**2
        mesh = split(mesh, edges, (-slope - np.sign(offset) * np.sqrt(slope**2 - square * offset)) / square)
    return mesh


def sides(points: np.ndarray, centre: np.ndarray, radius: float) -> np.ndarray:
    """−1 inside the sphere, 0 on it and 1 outside."""
    beyond = np.linalg.norm(points - centre, axis=1) / radius - 1
    return np.where(np.abs(beyond) < BAND, 0, np.sign(beyond)).astype(int)
