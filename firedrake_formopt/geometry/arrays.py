"""A whole simplex mesh as plain NumPy arrays on one rank, and geometric queries on such arrays.

Mesh readers, cutting and file writers work on `MeshArrays`. `distribute.py` turns it into a Firedrake mesh, and
`gather.py` does the reverse. This module does not import Firedrake.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..algebra.batches import batches
from ..errors import InputError
from .source import Source

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

_MOST_SHIFTS = 50  # distinct translations between periodic nodes, after which the search for more ends
_INSIDE = -1e-12  # a point is in a cell if none of its barycentric coordinates is less


@dataclass
class MeshArrays:
    """A mesh of triangles or tetrahedra, with its tagged facets and cell regions."""

    points: np.ndarray  # a row of coordinates for each vertex
    cells: np.ndarray  # a row of dim + 1 vertex indices for each cell
    facets: dict[int, np.ndarray] = field(default_factory=dict)  # boundary tag: the vertices of its facets
    names: dict[str, int] = field(default_factory=dict)  # boundary name: tag
    regions: dict[int, np.ndarray] = field(default_factory=dict)  # cell tag: indices of its cells
    inner_facets: dict[int, np.ndarray] = field(default_factory=dict)  # tag: the vertices of its interior facets
    region_names: dict[str, int] = field(default_factory=dict)  # name: cell tag
    # Rows of two nodes on opposite sides of a periodic mesh, which are one vertex.
    periodic_nodes: np.ndarray | None = None
    source: Source = field(default_factory=Source)  # metadata from the files that the mesh was read from

    @property
    def dim(self) -> int:
        return self.cells.shape[1] - 1

    def shifts(self) -> np.ndarray:
        """The translations of a periodic mesh onto its neighbouring copies, as rows.

        The first is zero, and is the only one if the mesh is not periodic.
        """
        translations = (
            np.diff(self.points[self.periodic_nodes], axis=1)[:, 0]
            if self.periodic_nodes is not None
            else self.points[:0]
        )
        tolerance = 1e-8 * np.abs(translations).max(initial=0)
        translations = distinct_rows(np.concatenate([translations, -translations]), tolerance, _MOST_SHIFTS)
        # Sums of two reach the diagonal neighbours.
        return distinct_rows(np.concatenate(translations + translations[:, None]), tolerance, _MOST_SHIFTS**2)

    def signed_volumes(self) -> np.ndarray:
        return signed_volumes(self.points, self.cells)

    def cleaned(self) -> "MeshArrays":
        """The same mesh without unused nodes or a constant third coordinate, and positively oriented.

        Raises InputError for coordinates that are not finite, a surface in space, or cells without volume.
        """
        used = np.flatnonzero(np.bincount(self.cells.ravel(), minlength=len(self.points)))
        renumber = np.full(len(self.points), -1)
        renumber[used] = np.arange(len(used))
        points = np.asarray(self.points[used], dtype=float)
        if not np.isfinite(points).all():
            raise InputError("the mesh has coordinates that are not finite")
        if points.shape[1] > self.dim and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points, axis=0).max():
            raise InputError(
                "the mesh is a surface in space. Mesh the volume with tetrahedra, or lay a flat part in the x-y plane."
            )
        mesh = self.renumbered(points[:, : self.dim], renumber)
        volumes = mesh.signed_volumes()
        flat = np.flatnonzero(np.abs(volumes) <= 1e-16 * np.abs(volumes).max())
        if len(flat):
            where = mesh.points[mesh.cells[flat[0]]].mean(axis=0)
            raise InputError(f"{len(flat)} cell(s) of the mesh have no volume, the first at {where.tolist()}")
        np.copyto(mesh.cells[:, :2], mesh.cells[:, 1::-1], where=volumes[:, None] < 0)  # swaps two vertices
        return mesh

    def sorted(self) -> "MeshArrays":
        """The same mesh, numbered in a way that depends on its coordinates alone."""
        by_place = np.lexsort(self.points.T)
        mesh = self.renumbered(self.points[by_place], np.argsort(by_place))
        cells = np.sort(mesh.cells, axis=1)
        order = np.lexsort(cells.T)
        place = np.argsort(order)
        return replace(mesh, cells=cells[order], regions={tag: place[members] for tag, members in self.regions.items()})

    def with_sorted_facets(self) -> "MeshArrays":
        """The same mesh with its tags, tagged facets and regions in a canonical order."""
        facets = {tag: sorted_rows(rows) for tag, rows in sorted(self.facets.items())}
        inner = {tag: sorted_rows(rows) for tag, rows in sorted(self.inner_facets.items())}
        regions = {tag: np.sort(cells) for tag, cells in sorted(self.regions.items())}
        return replace(self, facets=facets, inner_facets=inner, regions=regions)

    def renumbered(self, points: np.ndarray, numbers: np.ndarray) -> "MeshArrays":
        """The mesh on `points`, where node k is now `numbers[k]`.

        A node with the number −1 is removed, together with the tagged facets and periodic pairs that have it.
        """

        def kept(groups: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
            return {tag: numbers[rows][(numbers[rows] >= 0).all(axis=1)] for tag, rows in groups.items()}

        facets = kept(self.facets)
        inner = kept(self.inner_facets)
        periodic_nodes = None if self.periodic_nodes is None else kept({0: self.periodic_nodes})[0]
        return replace(
            self,
            points=points,
            cells=numbers[self.cells],
            facets=facets,
            inner_facets=inner,
            periodic_nodes=periodic_nodes,
        )

    def sides(self) -> np.ndarray:
        """The dim + 1 facets of each cell in turn, as rows of vertices. An interior facet occurs twice."""
        sides = np.array([(0, 1), (1, 2), (2, 0)] if self.dim == 2 else [(1, 2, 3), (0, 3, 2), (0, 1, 3), (0, 2, 1)])
        return self.cells[:, sides].reshape(-1, self.dim)

    def boundary_facets(self) -> np.ndarray:
        """The boundary facets, which belong to one cell only. They face outwards if the volumes are positive."""
        # Most inner facets cancel within a batch of neighbouring cells, which saves time and memory.
        slabs = [replace(self, cells=self.cells[batch]) for batch in batches(len(self.cells), 2**17)]
        if len(slabs) < 2:
            return _unpaired(self.sides())
        return _unpaired(np.concatenate([_unpaired(slab.sides()) for slab in slabs]))

    def locate(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point the cell that holds it, or misses it least, and the barycentric coordinates in that cell."""
        return CellSearch(self.points[self.cells]).locate(at)

    def sample(self, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Interpolate nodal `values` linearly at the points `at`.

        A point outside the mesh gets the value at a nearby point of the boundary.
        """
        cells, weights = self.locate(at)
        weights = weights.clip(0)
        return np.einsum("nk,nk...->n...", weights / weights.sum(axis=1, keepdims=True), values[self.cells[cells]])


def _unpaired(rows: np.ndarray) -> np.ndarray:
    """The rows whose set of vertices occurs only once."""
    ids = row_ids(rows)
    return rows[np.bincount(ids)[ids] == 1]


class CellSearch:
    """Finds the cells that hold given points. `corners` has the shape (cells, dim + 1, dim).

    The cells with the nearest centres are tried first. On a graded mesh they need not include the right one, since a
    large cell may border on many small ones. So a point that is still not placed is also tried in every cell whose
    bounding ball holds it.
    """

    def __init__(self, corners: np.ndarray) -> None:
        self._corners = corners
        self.centres = corners.mean(axis=1)
        self.tree = search_tree(self.centres)

    @cached_property
    def radii(self) -> np.ndarray:
        """The radius of each cell's bounding ball about its centre."""
        return np.max([np.linalg.norm(x - self.centres, axis=1) for x in self._corners.swapaxes(0, 1)], axis=0)

    def locate(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point the cell that holds it, or misses it least, and the barycentric coordinates in that cell."""
        cells = np.zeros(len(at), int)
        barycentric = np.zeros((len(at), at.shape[1] + 1))
        depth = np.full(len(at), -np.inf)  # the least barycentric coordinate in the best cell so far

        def try_cells(points: np.ndarray, candidates: np.ndarray) -> None:
            """Try one cell for each of these points that is not placed yet, and keep it if it is better."""
            is_sought = depth[points] < _INSIDE
            points = points[is_sought]
            candidates = candidates[is_sought]
            x = self._corners[candidates]
            rest = np.einsum("kin,ni->nk", hat_gradients(x)[1:], at[points] - x[:, 0])
            weights = np.column_stack([1 - rest.sum(axis=1), rest])
            least_weights = weights.min(axis=1)
            is_best = least_weights > depth[points]
            np.fmax.at(depth, points, least_weights)
            is_best &= least_weights == depth[points]  # a point may be listed with several cells
            cells[points[is_best]] = candidates[is_best]
            barycentric[points[is_best]] = weights[is_best]

        searched_radius = np.inf
        # Try the 48 nearest centres in three rounds, each for the points that the round before has not placed.
        for first, last in ((1, 3), (4, 12), (13, 48)):
            points = np.flatnonzero(depth < _INSIDE)
            nearness = list(range(first, min(last, len(self.centres)) + 1))
            if not nearness or not len(points):
                return cells, barycentric
            distances, nearest = self.tree.query(at[points], k=nearness)
            searched_radius = distances[:, -1].min()
            for candidates in nearest.T:
                try_cells(points, candidates)
        points = np.flatnonzero(depth < _INSIDE)
        if len(points):
            # A smaller cell that holds one of these points would have been among the nearest.
            large = np.flatnonzero(self.radii >= searched_radius)
            within = search_tree(at[points]).query_ball_point(self.centres[large], self.radii[large])
            counts = [len(indices) for indices in within]
            if any(counts):
                try_cells(points[np.concatenate(within).astype(int)], np.repeat(large, counts))
        return cells, barycentric


def hat_gradients(corners: np.ndarray) -> np.ndarray:
    """The gradients of the barycentric coordinates (the P1 basis functions) in each cell.

    `corners` has the shape (cells, dim + 1, dim), and the result (dim + 1, dim, cells): corner, direction and cell.
    """
    x = np.moveaxis(corners, 0, -1).copy()
    edges = x[1:] - x[0]
    if len(edges) == 2:
        rest = np.array([[edges[1, 1], -edges[1, 0]], [-edges[0, 1], edges[0, 0]]])
    else:
        rest = np.array([np.cross(edges[k - 2], edges[k - 1], axis=0) for k in range(3)])
    rest /= (rest[0] * edges[0]).sum(axis=0)
    return np.concatenate([-rest.sum(axis=0, keepdims=True), rest])


def search_tree(points: np.ndarray) -> "cKDTree":
    """A k-d tree of the points, for nearest-neighbour queries.

    The tree is not balanced by medians. Firedrake's kernels flush subnormal numbers to zero, and building SciPy's
    default tree then never ends where a median is exactly 0, as on a side of the domain.
    """
    from scipy.spatial import cKDTree  # slow to import, and gmsh's process does without

    return cKDTree(points, balanced_tree=False)


def distinct_rows(rows: np.ndarray, tolerance: float, most: int) -> np.ndarray:
    """A zero row, followed by the other rows that differ by more than `tolerance`, at most `most` of them."""
    distinct = [np.zeros(rows.shape[1])]
    while True:
        rows = rows[np.abs(rows - distinct[-1]).max(axis=1) > tolerance]
        if not len(rows) or len(distinct) > most:
            return np.array(distinct)
        distinct.append(rows[0])


def signed_volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The area or volume of each cell, negative if its vertices are in inverted order."""
    result = np.empty(len(cells))
    axes = np.ascontiguousarray(points.T)
    for part in batches(len(cells)):
        first, *others = (axes.take(corner, axis=1) for corner in cells[part].T)
        edges = [corner - first for corner in others]
        a, b = edges[:2]
        if len(edges) == 2:
            result[part] = a[0] * b[1] - a[1] * b[0]
        else:
            result[part] = (np.cross(a, b, axis=0) * edges[2]).sum(axis=0)
    return result / math.factorial(cells.shape[1] - 1)


def regular_volume(dim: int) -> float:
    """The area of the equilateral triangle, or the volume of the regular tetrahedron, with edges of 1."""
    return math.sqrt(3) / 4 if dim == 2 else 1 / (6 * math.sqrt(2))


def sorted_rows(rows: np.ndarray) -> np.ndarray:
    """Sort the entries within each row, and then the rows lexicographically, by their last entries first."""
    rows = np.sort(rows, axis=1)
    return rows[np.lexsort(rows.T)]


def row_ids(rows: np.ndarray) -> np.ndarray:
    """Number the distinct rows consecutively from 0. Rows with the same vertices in any order get the same number."""
    base = int(rows.max(initial=0)) + 1
    ids = np.zeros(len(rows), dtype=np.int64)
    if rows.min(initial=0) >= 0 and base ** rows.shape[1] < 2**63:  # one key sorts several times as fast
        for part in batches(len(rows)):
            ids[part] = np.sort(rows[part], axis=1) @ base ** np.arange(rows.shape[1])
        order = np.argsort(ids)
        rows = ids[order, None]
    else:
        rows = np.sort(rows, axis=1)
        order = np.lexsort(rows.T)
        rows = rows[order]
    ids[order[:1]] = 0
    ids[order[1:]] = np.cumsum((rows[1:] != rows[:-1]).any(axis=1))
    return ids


def quotient(numerator: np.ndarray | float, denominator: np.ndarray | float) -> np.ndarray:
    """The elementwise quotient, which is zero where the denominator is zero, as for a mean over nothing."""
    result = np.zeros(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)))
    return np.divide(numerator, denominator, out=result, where=np.not_equal(denominator, 0))
