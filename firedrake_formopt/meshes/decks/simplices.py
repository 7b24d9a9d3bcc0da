"""Splitting a deck's elements of any shape into a conforming mesh of triangles or tetrahedra between their corners.

Each quadrilateral face is split along a diagonal that both its elements agree on. An element is then filled with cones:
simplices whose bases are the pieces of its faces, and whose common tip is its corner of the lowest index. Where a cone
would be flat or inverted, a new node at the element's centre is the tip. Mid-side nodes are ignored, so curved edges
become straight.

A node is one of the deck's nodes or such a centre, and a vertex is a node that some simplex uses.

A `Block` has elements of one shape: their indices `elements`, and for each a row of `nodes`, the `corners` first.
`Faces` holds sides of elements in the same way, and a facet is one of the simplices that a face is split into. `fan`
splits a quadrilateral along the diagonal from its first corner, and `edge_keys` gives each edge one integer.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...geometry.arrays import row_ids, signed_volumes
from ...geometry.simplices import faces as faces_of
from ..contents import note
from .elements import Block, Faces, are_distinct, edge_keys, face_ids, fan, merged

_LEAST_SHARE = 1e-3  # of its element's volume: a smaller cone counts as flat


class _Cones(NamedTuple):
    """The cones that fill each element of a block."""

    nodes: np.ndarray  # of shape (elements, cones, dim + 1), with the tip last
    is_proper: np.ndarray  # of shape (elements, cones); False where a node is repeated
    least_share: np.ndarray  # the smallest proper cone's signed share of each element's volume


class Simplices:
    """The simplices that the element blocks of the highest dimension are split into.

    `cells` has their nodes, and `parent` the element of each. `vertices` lists the nodes that they use, and `vertex_of`
    gives each node's index in that list, or -1. `sides` are the blocks of one dimension less. `count` is one more than
    the highest index of an element, and `orientation` has the sign of each element's volume.

    `points` has all nodes, in the plane's own coordinates if the mesh is flat. In space they are at
    `origin + points @ axes`.
    """

    def __init__(self, points: np.ndarray, blocks: Sequence[Block]) -> None:
        self.dim = max((block.shape.dim for block in blocks), default=0)
        if self.dim < 2:
            raise InputError("the deck has no solid, plane or shell elements")
        self.blocks = merged([block for block in blocks if block.shape.dim == self.dim])
        self.sides = merged([block for block in blocks if block.shape.dim == self.dim - 1])
        used = np.unique(np.concatenate([block.corners.ravel() for block in self.blocks]))
        self.axes = np.eye(3) if self.dim == 3 else _plane_of(points[used])
        self.points = points @ self.axes.T
        self.origin = (points[used] - self.points[used] @ self.axes).mean(axis=0)
        self._nodes = len(points)
        self._triangles_edges = self._edges_of_triangles()
        self.count = 1 + max(int(block.elements.max()) for block in blocks)
        self.orientation = np.ones(self.count)
        cells, parents = zip(*(self._cut(block) for block in self.blocks), strict=True)
        order = np.argsort(np.concatenate(parents), kind="stable")
        self.cells = np.concatenate(cells)[order]
        self.parent = np.concatenate(parents)[order]
        self.vertices = np.unique(self.cells)
        self.vertex_of = np.full(len(self.points), -1)
        self.vertex_of[self.vertices] = np.arange(len(self.vertices))

    @property
    def frame(self) -> np.ndarray:
        """The mesh's axes in space, and for a flat one also its normal, as the rows of a rotation."""
        return self.axes if self.dim == 3 else np.vstack([self.axes, np.cross(*self.axes)])

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        """Transfer `values` from the deck's nodes to the vertices. An added centre gets the mean of those around it."""
        given = self.cells < self._nodes
        corners = np.where(given, values[self.cells.clip(max=self._nodes - 1)], 0)
        means = np.broadcast_to((corners.sum(axis=1) / given.sum(axis=1))[:, None], given.shape)
        added = np.bincount(self.cells.ravel(), means.ravel()) / np.bincount(self.cells.ravel()).clip(1)
        return np.append(values, added[self._nodes :])[self.vertices]

    def _edges_of_triangles(self) -> np.ndarray:
        """The keys of the edges of the solids' triangular faces, if any quadrilateral face could lie against those."""
        keys = [np.arange(0)]
        if self.dim == 3 and any(block.shape.corners > 4 for block in self.blocks):
            for rows in (block.corners[:, face] for block in self.blocks for face in block.shape.faces):
                triangles = rows if rows.shape[1] == 3 else rows[~are_distinct(rows)]
                keys.append(edge_keys(triangles, np.roll(triangles, 1, axis=1), self._nodes).ravel())
        return np.unique(np.concatenate(keys))

    def diagonal_first(self, nodes: np.ndarray, corners: int) -> np.ndarray:
        """The same faces, with each quadrilateral's nodes rotated so that its diagonal starts at its first corner.

        `nodes` has a row for each face, with this number of `corners` and then any mid-side nodes. The two elements at
        a face must agree on its diagonal. It therefore starts at the node of the lowest index, unless only the other
        diagonal is an edge of triangular faces that lie against the quadrilateral.
        """
        if corners < 4:
            return nodes
        diagonals = edge_keys(nodes[:, :2], nodes[:, 2:4], self._nodes)  # from corner 0 to 2, and from 1 to 3
        is_given = np.isin(diagonals, self._triangles_edges) & are_distinct(nodes[:, :4])[:, None]
        first = nodes[:, :4].argmin(axis=1)
        rows = np.arange(len(nodes))
        first += is_given[rows, (first + 1) % 2] & ~is_given[rows, first % 2]
        columns = np.arange(nodes.shape[1])
        # The four corners and the four mid-side nodes are rotated alike.
        return nodes[rows[:, None], (first[:, None] + columns) % 4 + 4 * (columns // 4)]

    def _cut(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Split a block's elements into simplices, and return their nodes and the element of each."""
        corners = block.corners
        rows = np.arange(len(block.nodes))
        if block.shape.corners == self.dim + 1:
            self.orientation[block.elements] = np.sign(signed_volumes(self.points, corners))
            return corners, block.elements
        faces = [self.diagonal_first(corners[:, face], len(face)) for face in block.shape.faces]
        bases = np.concatenate([face[:, fan(face.shape[1])] for face in faces], axis=1)
        tips = corners.min(axis=1)
        cones = self._cones(block, bases, tips)
        # The cones split a face that has the tip along the diagonal from the tip. If the face needs its other diagonal,
        # the element is marked as flat, so that it gets a centre.
        for face in (face for face in faces if face.shape[1] == 4):
            is_cut_across_tip = (face[:, 1::2] == tips[:, None]).any(axis=1) & (face[:, 0] != tips)
            cones.least_share[is_cut_across_tip] = 0
        if self.dim == 2:  # both diagonals fit the neighbours, so take the one that gives better triangles
            other = self._cones(block, bases, corners[rows, (corners.argmin(axis=1) + 1) % 4])
            better = other.least_share > cones.least_share + 1e-3
            for kept, alternative in zip(cones, other, strict=True):
                kept[better] = alternative[better]
        needs_centre = cones.least_share < _LEAST_SHARE
        if needs_centre.any():
            centres = len(self.points) + np.cumsum(needs_centre) - 1
            self.points = np.concatenate([self.points, self.points[corners[needs_centre]].mean(axis=1)])
            cones = self._cones(block, bases, np.where(needs_centre, centres, cones.nodes[:, 0, -1]))
        is_invalid = cones.least_share <= 0
        if is_invalid.any():
            where = self.points[corners[cones.least_share.argmin()]].mean(axis=0).tolist()
            raise InputError(f"{is_invalid.sum()} element(s) are flat or folded over, one of them at {where}")
        parents = np.broadcast_to(block.elements[:, None], cones.is_proper.shape)
        return cones.nodes[cones.is_proper], parents[cones.is_proper]

    def _cones(self, block: Block, bases: np.ndarray, tips: np.ndarray) -> _Cones:
        """The cones from each element's tip over its `bases`. This also records the elements' orientations."""
        cones = np.concatenate([bases, np.broadcast_to(tips[:, None, None], (*bases.shape[:2], 1))], axis=2)
        flat = cones.reshape(-1, self.dim + 1)
        proper = are_distinct(flat).reshape(cones.shape[:2])
        volumes = signed_volumes(self.points, flat).reshape(proper.shape) * proper
        whole = volumes.sum(axis=1, keepdims=True)
        self.orientation[block.elements] = np.sign(whole[:, 0])
        shares = np.divide(volumes, whole, out=np.zeros_like(volumes), where=whole != 0)
        return _Cones(cones, proper, np.where(proper, shares, 1).min(axis=1) * proper.any(axis=1))

    @cached_property
    def faces(self) -> list[Faces]:
        """The faces of all elements, grouped by shape and order."""
        kinds: dict[tuple[int, bool], list[tuple[np.ndarray, np.ndarray]]] = {}
        for block in self.blocks:
            for k, face in enumerate(block.shape.faces):
                nodes = self.diagonal_first(block.nodes[:, block.shape.nodes_of(face, block.quadratic)], len(face))
                kinds.setdefault((len(face), block.quadratic), []).append((nodes, face_ids(block.elements, k)))
        return [Faces(size, *map(np.concatenate, zip(*parts, strict=True))) for (size, _), parts in kinds.items()]

    @cached_property
    def boundary_faces(self) -> list[Faces]:
        """The faces on the boundary, grouped by shape and order."""
        pieces = [faces.pieces()[0] for faces in self.faces]
        ids = row_ids(np.concatenate([faces.facets() for faces in self.faces]))
        alone = np.split(np.bincount(ids)[ids] == 1, np.cumsum([len(piece) for piece in pieces]))
        return [
            faces[np.unique(face_of_facet[is_alone])]
            for faces, face_of_facet, is_alone in zip(self.faces, pieces, alone, strict=False)
        ]

    def chosen(self, ids: np.ndarray) -> Iterator[Faces]:
        """The faces with these ids, grouped by shape and order."""
        return (faces[np.isin(faces.ids, ids)] for faces in self.faces)

    @cached_property
    def _quadratic_edges(self) -> np.ndarray:
        """A row for each edge of the quadratic elements: its two ends, its mid-side node and its element."""
        rows = [
            np.column_stack([block.nodes[:, [*ends, block.shape.corners + k]], block.elements])
            for block in self.blocks
            if block.quadratic
            for k, ends in enumerate(block.shape.edges)
        ]
        return np.concatenate([np.zeros((0, 4), dtype=int), *rows])

    def report_curves(self) -> None:
        """Warn if any element has a curved edge."""
        report_curves(*self.points[self._quadratic_edges[:, :3].T])

    def joined_at_a_middle(self) -> int | None:
        """An element whose mid-side node is another's corner, so that the simplices would not be joined, or None."""
        first, last, middle, elements = self._quadratic_edges.T
        offending = elements[(self.vertex_of[middle] >= 0) & (first != last)]
        return int(offending[0]) if len(offending) else None

    def overlapping(self) -> np.ndarray:
        """Two elements that lie on the same side of a common facet, or an empty array."""
        sides = faces_of(np.sort(self.cells, axis=1), self.dim)
        opposite = np.sort(self.cells, axis=1)[:, ::-1].ravel()  # the vertex that each of the sides leaves out
        is_behind = signed_volumes(self.points, np.column_stack([sides, opposite])) < 0
        halves = 2 * row_ids(sides) + is_behind  # one number for each side of each facet
        counts = np.bincount(halves)
        if counts.max() == 1:
            return np.arange(0)
        return self.parent[np.flatnonzero(halves == counts.argmax())[:2] // (self.dim + 1)]


def report_curves(first: np.ndarray, last: np.ndarray, middle: np.ndarray) -> None:
    """Warn if edges, given by the positions of their three nodes, are curved by over 1% of their length."""
    bulges = np.linalg.norm(middle - (first + last) / 2, axis=1)
    lengths = np.linalg.norm(last - first, axis=1)
    worst = (bulges / np.where(lengths > 0, lengths, np.inf)).max(initial=0)
    if worst > 0.01:
        note(f"curved edges are made straight, which moves a mid-side node by up to {worst:.0%} of its edge")


def _plane_of(points: np.ndarray) -> np.ndarray:
    """Orthonormal axes of the plane that the points lie in, with shape (2, 3). Raises InputError if there is none.

    They are two of the global axes if the plane has them, or else the two nearest to it, projected and orthonormalized.
    """
    extent = np.ptp(points, axis=0)
    if extent.min() <= 1e-6 * extent.max():
        return np.delete(np.eye(3), 2 - extent[::-1].argmin(), axis=0)
    centred = points - points.mean(axis=0)
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    if np.ptp(centred @ normal) > 1e-5 * extent.max():
        raise InputError(
            "the mesh is a surface in space, and shells are supported only if they are flat. "
            "Mesh the volume with solid elements."
        )
    first, second = np.delete(np.eye(3) - np.outer(normal, normal), np.abs(normal).argmax(), axis=0)
    second -= first * (first @ second) / (first @ first)
    return np.array([first / np.linalg.norm(first), second / np.linalg.norm(second)])
