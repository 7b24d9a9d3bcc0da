"""Elements of any shape, cut into triangles or tetrahedra between their corners."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...geometry.arrays import row_ids, signed_volumes
from ...geometry.simplices import faces as faces_of
from ..contents import note
from .elements import Block, Faces, are_distinct, face_ids, fan, merged


class Simplices:
    """`cells` cut from the blocks of the highest dimension, each with its `parent` element.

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
        """Values of the deck's nodes. A vertex that was added within an element gets the mean of those around it."""
        given = self.cells < self._nodes
        corners = np.where(given, values[self.cells.clip(max=self._nodes - 1)], 0)
        means = np.broadcast_to((corners.sum(axis=1) / given.sum(axis=1))[:, None], given.shape)
        added = np.bincount(self.cells.ravel(), means.ravel()) / np.bincount(self.cells.ravel()).clip(1)
        return np.append(values, added[self._nodes :])[self.vertices]

    def _edge_keys(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.minimum(first, last).astype(np.int64) * self._nodes + np.maximum(first, last)

    def _edges_of_triangles(self) -> np.ndarray:
        """The keys of those of the elements' triangular faces, if any face has a diagonal that could be among them."""
        keys = [np.arange(0)]
        if self.dim == 3 and any(block.shape.corners > 4 for block in self.blocks):
            for rows in (block.corners[:, face] for block in self.blocks for face in block.shape.faces):
                triangles = rows if rows.shape[1] == 3 else rows[~are_distinct(rows)]
                keys.append(self._edge_keys(triangles, np.roll(triangles, 1, axis=1)).ravel())
        return np.unique(np.concatenate(keys))

    def diagonal_first(self, nodes: np.ndarray, corners: int) -> np.ndarray:
        """The same faces, with each quadrilateral's nodes turned so that it is to be cut from its first corner.

        Its two elements must agree on that. So it is cut from its lowest node, unless triangles lie against it.
        """
        if corners < 4:
            return nodes
        diagonals = self._edge_keys(nodes[:, :2], nodes[:, 2:4])
        is_given = np.isin(diagonals, self._triangles_edges) & are_distinct(nodes[:, :4])[:, None]
        first = nodes[:, :4].argmin(axis=1)
        rows = np.arange(len(nodes))
        first += is_given[rows, (first + 1) % 2] & ~is_given[rows, first % 2]
        columns = np.arange(nodes.shape[1])
        return nodes[rows[:, None], (first[:, None] + columns) % 4 + 4 * (columns // 4)]

    def _cut(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Cones from each element's lowest node over its faces; from a new node inside, where those would not do."""
        corners = block.corners
        rows = np.arange(len(block.nodes))
        if block.shape.corners == self.dim + 1:
            self.orientation[block.elements] = np.sign(signed_volumes(self.points, corners))
            return corners, block.elements
        faces = [self.diagonal_first(corners[:, face], len(face)) for face in block.shape.faces]
        bases = np.concatenate([face[:, fan(face.shape[1])] for face in faces], axis=1)
        tips = corners.min(axis=1)
        cones, proper, least = self._cones(block, bases, tips)
        for face in (face for face in faces if face.shape[1] == 4):
            is_cut_across_tip = (face[:, 1::2] == tips[:, None]).any(axis=1) & (face[:, 0] != tips)
            least[is_cut_across_tip] = 0
        if self.dim == 2:  # both diagonals fit the neighbours, so take the one that gives better triangles
            other = self._cones(block, bases, corners[rows, (corners.argmin(axis=1) + 1) % 4])
            better = other[2] > least + 1e-3
            for mine, theirs in zip((cones, proper, least), other, strict=True):
                mine[better] = theirs[better]
        if (folded := least < 1e-3).any():
            centres = len(self.points) + np.cumsum(folded) - 1
            self.points = np.concatenate([self.points, self.points[corners[folded]].mean(axis=1)])
            cones, proper, least = self._cones(block, bases, np.where(folded, centres, cones[:, 0, -1]))
        if (least <= 0).any():
            where = self.points[corners[least.argmin()]].mean(axis=0).tolist()
            raise InputError(f"{(least <= 0).sum()} element(s) are flat or folded over, one of them at {where}")
        return cones[proper], np.broadcast_to(block.elements[:, None], proper.shape)[proper]

    def _cones(self, block: Block, bases: np.ndarray, tips: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The simplices, which of them count, and the smallest one's share of its element."""
        cones = np.concatenate([bases, np.broadcast_to(tips[:, None, None], (*bases.shape[:2], 1))], axis=2)
        flat = cones.reshape(-1, self.dim + 1)
        proper = are_distinct(flat).reshape(cones.shape[:2])
        volumes = signed_volumes(self.points, flat).reshape(proper.shape) * proper
        whole = volumes.sum(axis=1, keepdims=True)
        self.orientation[block.elements] = np.sign(whole[:, 0])
        shares = np.divide(volumes, whole, out=np.zeros_like(volumes), where=whole != 0)
        return cones, proper, np.where(proper, shares, 1).min(axis=1) * proper.any(axis=1)

    @cached_property
    def faces(self) -> list[Faces]:
        """Of all elements."""
        kinds: dict[tuple[int, bool], list[tuple[np.ndarray, np.ndarray]]] = {}
        for block in self.blocks:
            for k, face in enumerate(block.shape.faces):
                nodes = self.diagonal_first(block.nodes[:, block.shape.nodes_of(face, block.quadratic)], len(face))
                kinds.setdefault((len(face), block.quadratic), []).append((nodes, face_ids(block.elements, k)))
        return [Faces(size, *map(np.concatenate, zip(*parts, strict=True))) for (size, _), parts in kinds.items()]

    @cached_property
    def skin(self) -> list[Faces]:
        """The faces on the boundary."""
        pieces = [faces.pieces()[0] for faces in self.faces]
        ids = row_ids(np.concatenate([faces.facets() for faces in self.faces]))
        alone = np.split(np.bincount(ids)[ids] == 1, np.cumsum([len(each) for each in pieces]))
        return [faces[np.unique(own[a])] for faces, own, a in zip(self.faces, pieces, alone, strict=False)]

    def chosen(self, ids: np.ndarray) -> Iterator[Faces]:
        return (faces[np.isin(faces.ids, ids)] for faces in self.faces)

    @cached_property
    def _quadratic_edges(self) -> np.ndarray:
        """Rows of the two ends, the mid-side node and the element."""
        rows = [
            np.column_stack([block.nodes[:, [*ends, block.shape.corners + k]], block.elements])
            for block in self.blocks
            if block.quadratic
            for k, ends in enumerate(block.shape.edges)
        ]
        return np.concatenate([np.zeros((0, 4), dtype=int), *rows])

    def report_curves(self) -> None:
        report_curves(*self.points[self._quadratic_edges[:, :3].T])

    def joined_at_a_middle(self) -> int | None:
        """An element whose mid-side node is another's corner, where the simplices would not be joined."""
        first, last, middle, elements = self._quadratic_edges.T
        found = elements[(self.vertex_of[middle] >= 0) & (first != last)]
        return int(found[0]) if len(found) else None

    def overlapping(self) -> np.ndarray:
        """Two elements that lie on the same side of a facet of both, or none."""
        sides = faces_of(np.sort(self.cells, axis=1), self.dim)
        opposite = np.sort(self.cells, axis=1)[:, ::-1].ravel()
        is_behind = signed_volumes(self.points, np.column_stack([sides, opposite])) < 0
        halves = 2 * row_ids(sides) + is_behind
        counts = np.bincount(halves)
        if counts.max() == 1:
            return np.arange(0)
        return self.parent[np.flatnonzero(halves == counts.argmax())[:2] // (self.dim + 1)]


def report_curves(first: np.ndarray, last: np.ndarray, middle: np.ndarray) -> None:
    """Warn if edges, given by the places of their three nodes, are curved."""
    bulges = np.linalg.norm(middle - (first + last) / 2, axis=1)
    lengths = np.linalg.norm(last - first, axis=1)
    worst = (bulges / np.where(lengths > 0, lengths, np.inf)).max(initial=0)
    if worst > 0.01:
        note(f"curved edges are made straight, which moves a mid-side node by up to {worst:.0%} of its edge")


def _plane_of(points: np.ndarray) -> np.ndarray:
    """Two of the space's axes if the plane has them; else the two that lie best in it, made to fit."""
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
