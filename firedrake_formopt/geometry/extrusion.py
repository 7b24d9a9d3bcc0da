"""The closed, triangulated surface of a plate whose thickness may change from one triangle to the next."""

import itertools

import numpy as np

from .arrays import MeshArrays
from .simplices import neighbours


def extruded_surface(points: np.ndarray, cells: np.ndarray, thickness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Extrude a 2D mesh symmetrically about z = 0, and return its surface's points and outward triangles.

    The `cells` are anticlockwise, and each has its own `thickness`. The surface consists of the top and bottom caps,
    and of vertical walls on the outline and at steps in thickness. A vertex has a point at each height of the cells
    around it, and every wall there uses all of those, so that the surface is closed.
    """
    heights, level = np.unique(np.concatenate([-thickness, thickness]) / 2, return_inverse=True)
    bottom, top = np.split(level, 2)
    # The surface's points are pairs of a vertex and a level, each encoded as one sorted key.
    keys = np.unique([cells * len(heights) + cap_levels[:, None] for cap_levels in (bottom, top)])

    def at(vertices: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The indices of the surface's points above `vertices` at the heights with the indices `levels`."""
        return np.searchsorted(keys, vertices * len(heights) + levels)

    # For each edge of each cell, find the cell on its other side, or −1. At a step, the thicker cell makes the walls.
    sides = MeshArrays(points, cells).sides()
    cell_of_side = np.repeat(np.arange(len(cells)), 3)
    neighbour = np.full(len(sides), -1)
    pairs = neighbours(sides)[0]
    neighbour[pairs] = cell_of_side[pairs[:, ::-1]]
    is_outer = neighbour < 0
    is_step = ~is_outer & (thickness[cell_of_side] > thickness[neighbour])
    # Each kind of wall: the edges that have one, and its lower and upper level.
    walls = (
        (is_outer, bottom[cell_of_side], top[cell_of_side]),
        (is_step, bottom[cell_of_side], bottom[neighbour]),
        (is_step, top[neighbour], top[cell_of_side]),
    )
    triangles = []
    for chosen, low, high in walls:
        lower_ends = at(sides[chosen], low[chosen, None]).tolist()
        upper_ends = at(sides[chosen], high[chosen, None]).tolist()
        # The points above one vertex have consecutive indices. So a wall is two fans of triangles: from its lower left
        # corner to the points of its right side, and from its upper right corner to those of its left side.
        for (left_low, right_low), (left_high, right_high) in zip(lower_ends, upper_ends, strict=True):
            triangles += [(left_low, a, b) for a, b in itertools.pairwise(range(right_low, right_high + 1))]
            triangles += [(a, right_high, b) for a, b in itertools.pairwise(range(left_low, left_high + 1))]
    vertices, levels = np.divmod(keys, len(heights))
    caps = [at(cells[:, ::-1], bottom[:, None]), at(cells, top[:, None])]
    return np.column_stack([points[vertices], heights[levels]]), np.concatenate([*caps, triangles])
