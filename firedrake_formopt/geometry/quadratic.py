"""Linear and quadratic Lagrange elements on plain arrays, with the order of nodes that VTK and Abaqus share."""

import itertools
import math

import numpy as np

from .simplices import faces

_EDGES = np.array([(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)])


def edges_of(corners: int) -> np.ndarray:
    return _EDGES[: math.comb(corners, 2)]


class Numbering:
    """The vertices and, at degree 2, after them the middles of the edges."""

    def __init__(self, points: np.ndarray, cells: np.ndarray, degree: int = 2) -> None:
        self.degree = degree
        self._count = len(points)
        self._keys = np.unique(self._key(faces(cells if degree == 2 else cells[:0], 2)))
        self.points = np.concatenate([points, sum(points[end] for end in np.divmod(self._keys, self._count)) / 2])

    @property
    def ends(self) -> np.ndarray:
        """The two vertices that each node lies midway between, which may be the same."""
        vertices = np.arange(self._count)
        return np.concatenate(
            [np.column_stack([vertices, vertices]), np.column_stack(np.divmod(self._keys, self._count))]
        )

    def _key(self, ends: np.ndarray) -> np.ndarray:
        return ends.min(axis=-1).astype(np.int64) * self._count + ends.max(axis=-1)

    def between(self, ends: np.ndarray) -> np.ndarray:
        """The node midway between each two vertices, which may be the same."""
        middles = self._count + np.searchsorted(self._keys, self._key(ends))
        return np.where(ends[..., 0] == ends[..., 1], ends[..., 0], middles)

    def on(self, rows: np.ndarray) -> np.ndarray:
        """The nodes of simplices of any dimension."""
        return np.column_stack([rows, self.between(rows[:, edges_of(rows.shape[1])])]) if self.degree == 2 else rows


def basis(weights: np.ndarray, degree: int) -> np.ndarray:
    """The shape functions at barycentric coordinates, both along the last axis."""
    if degree == 1:
        return weights
    return np.concatenate([weights * (2 * weights - 1), 4 * weights[..., edges_of(weights.shape[-1])].prod(-1)], -1)


def quadrature(corners: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points, and weights with the sum 1, exact to degree 4: Gauss's rule on a collapsed cube."""
    s, w = np.polynomial.legendre.leggauss(3 if corners < 4 else 4)
    picks = np.array(list(itertools.product(range(len(s)), repeat=corners - 1)), dtype=int)
    cube = (s[picks] + 1) / 2
    left = np.cumprod(np.column_stack([np.ones(len(cube)), 1 - cube]), axis=1)
    weights = (w[picks] * left[:, :-1]).prod(axis=1)
    return np.column_stack([cube * left[:, :-1], left[:, -1]]), weights / weights.sum()
