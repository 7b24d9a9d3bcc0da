"""The surface of a plate whose thickness may change from one triangle to the next."""

import itertools

import numpy as np

from .arrays import MeshArrays
from .simplices import neighbours


def extruded_skin(points: np.ndarray, cells: np.ndarray, thickness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and outward triangles of anticlockwise cells, each drawn out by its thickness to both sides of z = 0.

    A vertex has a point at each height of the cells around it, and every wall there has all of those, so that the
    surface is closed.
    """
    heights, level = np.unique(np.concatenate([-thickness, thickness]) / 2, return_inverse=True)
    bottom, top = np.split(level, 2)
    keys = np.unique([cells * len(heights) + each[:, None] for each in (bottom, top)])

    def at(vertices: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.searchsorted(keys, vertices * len(heights) + levels)

    sides = MeshArrays(points, cells).sides()
    own = np.repeat(np.arange(len(cells)), 3)
    other = np.full(len(sides), -1)
    pairs = neighbours(sides)[0]
    other[pairs] = own[pairs[:, ::-1]]
    is_outer = other < 0
    is_step = ~is_outer & (thickness[own] > thickness[other])
    walls = (
        (is_outer, bottom[own], top[own]),
        (is_step, bottom[own], bottom[other]),
        (is_step, top[other], top[own]),
    )
    triangles = []
    for chosen, low, high in walls:
        firsts, lasts = (at(sides[chosen], each[chosen, None]).tolist() for each in (low, high))
        for (left_low, right_low), (left_high, right_high) in zip(firsts, lasts, strict=True):
            triangles += [(left_low, a, b) for a, b in itertools.pairwise(range(right_low, right_high + 1))]
            triangles += [(a, right_high, b) for a, b in itertools.pairwise(range(left_low, left_high + 1))]
    vertices, levels = np.divmod(keys, len(heights))
    caps = [at(cells[:, ::-1], bottom[:, None]), at(cells, top[:, None])]
    return np.column_stack([points[vertices], heights[levels]]), np.concatenate([*caps, triangles])
