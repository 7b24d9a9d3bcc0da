"""Linear and quadratic Lagrange elements on plain arrays, with the order of nodes that VTK and Abaqus share."""

import itertools
import math

import numpy as np

from .simplices import faces

_EDGES = np.array([(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)])


def edges_of(corners: int) -> np.ndarray:
    """The local vertex pairs of the edges of a simplex with `corners` vertices, in the order of their nodes."""
    return _EDGES[: math.comb(corners, 2)]


class Numbering:
    """The nodes of a mesh's Lagrange elements: the vertices and then, at degree 2, the midpoints of the edges.

    The attribute `points` has the coordinates of all nodes.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray, degree: int = 2) -> None:
        self.degree = degree
        self._count = len(points)
        edges = faces(cells if degree == 2 else cells[:0], 2)
        self._keys = np.unique(self._key(edges))
        midpoints = sum(points[end] for end in np.divmod(self._keys, self._count)) / 2
        self.points = np.concatenate([points, midpoints])

    @property
    def ends(self) -> np.ndarray:
        """For each node, the two vertices that it lies midway between. A vertex lists itself twice."""
        vertices = np.arange(self._count)
        edges = np.column_stack(np.divmod(self._keys, self._count))
        return np.concatenate([np.column_stack([vertices, vertices]), edges])

    def _key(self, ends: np.ndarray) -> np.ndarray:
        """One integer for each pair of vertices along the last axis, whatever their order."""
        return ends.min(axis=-1).astype(np.int64) * self._count + ends.max(axis=-1)

    def between(self, ends: np.ndarray) -> np.ndarray:
        """The node midway between each pair of vertices in `ends`; the vertex itself if both are the same."""
        middles = self._count + np.searchsorted(self._keys, self._key(ends))
        return np.where(ends[..., 0] == ends[..., 1], ends[..., 0], middles)

    def on(self, rows: np.ndarray) -> np.ndarray:
        """The nodes of each simplex in `rows`, of any dimension: its vertices, then its edges' midpoints."""
        if self.degree != 2:
            return rows
        return np.column_stack([rows, self.between(rows[:, edges_of(rows.shape[1])])])


def basis(weights: np.ndarray, degree: int) -> np.ndarray:
    """The values of the shape functions at the barycentric coordinates `weights`, both along the last axis."""
    if degree == 1:
        return weights
    at_vertices = weights * (2 * weights - 1)
    at_edges = 4 * weights[..., edges_of(weights.shape[-1])].prod(-1)
    return np.concatenate([at_vertices, at_edges], -1)


def quadrature(corners: int) -> tuple[np.ndarray, np.ndarray]:
    """A rule of degree 4 on a simplex with `corners` vertices: barycentric points, and weights that sum to 1.

    It is the Gauss-Legendre rule on a cube that is collapsed onto the simplex (Duffy's transformation).
    """
    gauss_points, gauss_weights = np.polynomial.legendre.leggauss(3 if corners < 4 else 4)
    picks = np.array(list(itertools.product(range(len(gauss_points)), repeat=corners - 1)), dtype=int)
    cube = (gauss_points[picks] + 1) / 2
    remainders = np.cumprod(np.column_stack([np.ones(len(cube)), 1 - cube]), axis=1)
    weights = (gauss_weights[picks] * remainders[:, :-1]).prod(axis=1)
    return np.column_stack([cube * remainders[:, :-1], remainders[:, -1]]), weights / weights.sum()
