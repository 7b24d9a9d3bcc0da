"""The displacement at given points, as weights of the nodes."""

from dataclasses import dataclass

import numpy as np

from ...algebra.elimination import Combination
from ...geometry.arrays import locate, search_tree
from .nodes import Nodes

NEGLIGIBLE = 1e-10  # a weight that is the rounding of a point's coordinates


@dataclass(frozen=True, eq=False)
class Points:
    """Each belongs to the cell that holds its point `inside`, which tells apart two bodies that touch."""

    x: np.ndarray
    inside: np.ndarray


def interpolation(nodes: Nodes, points: Points) -> dict[int, Combination]:
    """For the component i at the point k, under the key dim·k + i, a combination of the unknowns of all ranks.

    A point just outside its cell gets that cell's polynomial, so that rigid motions are still exact.
    """
    shape = (len(points.x), nodes.cells.shape[1])
    numbers = np.zeros(shape, dtype=np.int64)
    weights = np.zeros(shape)
    depths = np.full(len(points.x), -np.inf)
    if len(nodes.cells):
        coordinates = nodes.mesh.coordinates
        vertices = coordinates.cell_node_map().values
        corners = coordinates.dat.data_ro_with_halos[vertices]
        cells, within = locate(search_tree(corners.mean(axis=1)), corners.__getitem__, points.inside)
        depths = within.min(axis=1)
        numbers = nodes.numbers[nodes.cells[cells]]
        ends = (nodes.ends[nodes.cells[cells]][..., None] == vertices[cells][:, None, None]).argmax(axis=-1)
        weights = _shape_functions(corners[cells], ends, points.x, nodes.degree)
    is_mine = (np.argmax(nodes.comm.allgather(depths), axis=0) == nodes.comm.rank)[:, None]
    numbers = nodes.comm.allreduce(numbers * is_mine)
    weights = nodes.comm.allreduce(weights * is_mine)
    dim = nodes.dim
    return {
        dim * k + i: Combination(dict(zip((dim * own + i).tolist(), shares, strict=True))).above(NEGLIGIBLE)
        for k, (own, shares) in enumerate(zip(numbers, weights.tolist(), strict=True))
        for i in range(dim)
    }


def _shape_functions(corners: np.ndarray, ends: np.ndarray, x: np.ndarray, degree: int) -> np.ndarray:
    """Of one cell for each x. Each of a cell's nodes lies midway between the two corners that `ends` has for it."""
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    rest = np.linalg.solve(edges, (x - corners[:, 0])[..., None])[..., 0]
    barycentric = np.column_stack([1 - rest.sum(axis=1), rest])
    first = np.take_along_axis(barycentric, ends[..., 0], axis=1)
    second = np.take_along_axis(barycentric, ends[..., 1], axis=1)
    if degree == 1:
        return first
    return np.where(ends[..., 0] == ends[..., 1], first * (2 * first - 1), 4 * first * second)


def at_points(nodes: Nodes, points: Points, combinations: list[Combination]) -> list[Combination]:
    """Combinations of the displacements at the points, as combinations of the unknowns."""
    known = interpolation(nodes, points)
    return [each.substituted(known) for each in combinations]


def nearest_nodes(nodes: Nodes, x: np.ndarray) -> np.ndarray:
    """Their numbers among those of all ranks."""
    gaps = np.full(len(x), np.inf)
    numbers = np.zeros(len(x), dtype=np.int64)
    if nodes.owned:
        gaps, found = search_tree(nodes.x[: nodes.owned]).query(x)
        numbers = nodes.numbers[found]
    return nodes.comm.allreduce(numbers * (np.argmin(nodes.comm.allgather(gaps), axis=0) == nodes.comm.rank))
