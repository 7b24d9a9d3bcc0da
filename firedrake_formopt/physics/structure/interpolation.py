"""The finite element displacement at arbitrary points, as linear combinations of the degrees of freedom.

Ties, equations and coupled masses refer to points that need not be nodes. A `Combination` is a sum Σ weight · unknown,
where component i of the node with the global number n is the unknown dim·n + i. `nodes` describes the Lagrange space,
of degree 1 or 2: its `cells` list each cell's nodes, `numbers` has their global numbers, and `ends` the two vertices
that each lies midway between. The public functions are collective: all ranks pass the same points, and get the same
result.
"""

from dataclasses import dataclass

import numpy as np

from ...algebra.elimination import Combination
from ...geometry.arrays import CellSearch, search_tree
from .nodes import Nodes

NEGLIGIBLE = 1e-10  # smaller weights come from rounding errors in a point's coordinates, and are dropped


@dataclass(frozen=True, eq=False)
class Points:
    """Points `x` at which to interpolate, as rows of coordinates.

    Each belongs to the cell that contains its companion point `inside`, which tells apart two bodies that touch.
    """

    x: np.ndarray
    inside: np.ndarray


def interpolation(nodes: Nodes, points: Points) -> dict[int, Combination]:
    """The combination of unknowns that gives component i of the displacement at point k, under the key dim·k + i.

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
        cells, barycentric = CellSearch(corners).locate(points.inside)
        depths = barycentric.min(axis=1)  # negative if the point is outside the best cell of this rank
        numbers = nodes.numbers[nodes.cells[cells]]
        # The two vertices of each node as corner indices within its cell, [point, node, 2].
        ends = (nodes.ends[nodes.cells[cells]][..., None] == vertices[cells][:, None, None]).argmax(axis=-1)
        weights = _shape_functions(corners[cells], ends, points.x, nodes.degree)
    # The rank with the cell that a point lies deepest in supplies its weights.
    is_supplier = (np.argmax(nodes.comm.allgather(depths), axis=0) == nodes.comm.rank)[:, None]
    numbers = nodes.comm.allreduce(numbers * is_supplier)
    weights = nodes.comm.allreduce(weights * is_supplier)
    dim = nodes.dim
    return {
        dim * k + i: Combination(dict(zip((dim * cell_nodes + i).tolist(), cell_weights, strict=True))).above(
            NEGLIGIBLE
        )
        for k, (cell_nodes, cell_weights) in enumerate(zip(numbers, weights.tolist(), strict=True))
        for i in range(dim)
    }


def _shape_functions(corners: np.ndarray, ends: np.ndarray, x: np.ndarray, degree: int) -> np.ndarray:
    """The Lagrange shape functions of one simplex for each point x, evaluated there, as [point, node].

    `corners` is [point, corner, coordinate]. Each node lies midway between the two corners that `ends` has for it.
    """
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    rest = np.linalg.solve(edges, (x - corners[:, 0])[..., None])[..., 0]
    barycentric = np.column_stack([1 - rest.sum(axis=1), rest])
    first = np.take_along_axis(barycentric, ends[..., 0], axis=1)
    second = np.take_along_axis(barycentric, ends[..., 1], axis=1)
    if degree == 1:
        return first
    return np.where(ends[..., 0] == ends[..., 1], first * (2 * first - 1), 4 * first * second)


def at_points(nodes: Nodes, points: Points, combinations: list[Combination]) -> list[Combination]:
    """Rewrite combinations of the displacements at the points as combinations of the mesh's unknowns."""
    known = interpolation(nodes, points)
    return [combination.substituted(known) for combination in combinations]


def nearest_nodes(nodes: Nodes, x: np.ndarray) -> np.ndarray:
    """The global number of the node that is nearest to each point x."""
    distances = np.full(len(x), np.inf)
    numbers = np.zeros(len(x), dtype=np.int64)
    if nodes.owned:
        distances, nearest = search_tree(nodes.x[: nodes.owned]).query(x)
        numbers = nodes.numbers[nearest]
    is_nearest = np.argmin(nodes.comm.allgather(distances), axis=0) == nodes.comm.rank
    return nodes.comm.allreduce(numbers * is_nearest)
