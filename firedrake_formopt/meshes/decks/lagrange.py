"""Supports and loads of a deck's elements, moved to the Lagrange nodes of their simplices."""

import itertools
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ...geometry.motions import forces_for, resultant
from .elements import Faces
from .simplices import Simplices

_CORNERS = {2: [(0, 0), (1, 0)], 3: [(0, 0), (1, 0), (0, 1)], 4: [(0, 0), (1, 0), (1, 1), (0, 1)]}
_POWERS = {  # of x and y in the shape functions, by the number of corners and of nodes
    **{(2, 2): "00 10", (2, 3): "00 10 20", (3, 3): "00 10 01", (3, 6): "00 10 01 20 11 02"},
    **{(4, 4): "00 10 01 11", (4, 8): "00 10 01 11 20 02 21 12"},
}


def _with_middles(corners: np.ndarray) -> np.ndarray:
    """[..., node, coordinate]."""
    middles = (corners + np.roll(corners, -1, axis=-2)) / 2
    return np.concatenate([corners, middles[..., : 1 if corners.shape[-2] == 2 else None, :]], axis=-2)


def _basis(corners: int, size: int, points: np.ndarray) -> np.ndarray:
    """A face's shape functions at points of the reference face, along a new last axis."""
    powers = np.array([list(map(int, word)) for word in _POWERS[corners, size].split()])
    nodes = _with_middles(np.array(_CORNERS[corners], dtype=float))[:size]
    return (points[..., None, :] ** powers).prod(axis=-1) @ np.linalg.inv((nodes[:, None] ** powers).prod(axis=-1))


def _masses(x: np.ndarray, size: int) -> np.ndarray:
    """∫ N_i N_j over faces with straight edges between the corners x[face, corner]."""
    corners = x.shape[1]
    s, w = np.polynomial.legendre.leggauss(4)
    points = np.array(list(itertools.product((s + 1) / 2, repeat=2)))
    weights = np.outer(w, w).ravel() / 4
    if corners == 3:
        weights = weights * (1 - points[:, 0])
        points[:, 1] = points[:, 1] * (1 - points[:, 0])
    here = _basis(corners, corners, points)
    a, b = ((_basis(corners, corners, points + unit) - here) @ x for unit in np.eye(2))  # linear along each axis
    sizes = np.linalg.norm(a if corners == 2 else np.cross(a, b), axis=-1)
    values = _basis(corners, size, points)
    return np.einsum("fq,qi,qj->fij", sizes * weights, values, values, optimize=True)


class LagrangeNodes:
    """The vertices of the simplices and, at degree 2, after them the middles of the `edges`."""

    def __init__(self, simplices: Simplices, degree: int) -> None:
        self._simplices = simplices
        self.degree = degree
        self._count = len(simplices.vertices)
        pairs = list(itertools.combinations(range(simplices.dim + 1), 2))
        ends = simplices.vertex_of[simplices.cells[:, pairs]] if degree == 2 else np.zeros((0, 2), dtype=int)
        self.edges = np.unique(edge_keys(ends[..., 0], ends[..., 1], self._count))
        x = simplices.points[simplices.vertices]
        self.points = np.concatenate([x, (x[self.edges // self._count] + x[self.edges % self._count]) / 2])
        # Each of the deck's nodes lies midway between two of ours, which may be the same, or else at −1.
        self.between = np.repeat(simplices.vertex_of[:, None], 2, axis=1)
        for block in (block for block in simplices.blocks if block.quadratic):
            for k, edge in enumerate(block.shape.edges):
                first, last = block.nodes[:, edge].T
                ours = self._middles(first, last)[:, None] if degree == 2 else simplices.vertex_of[block.nodes[:, edge]]
                self.between[block.nodes[:, block.shape.corners + k]] = ours

    def _middles(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        a = self._simplices.vertex_of[first]
        b = self._simplices.vertex_of[last]
        return np.where(a == b, a, self._count + np.searchsorted(self.edges, edge_keys(a, b, self._count)))

    def _on(self, facets: np.ndarray) -> np.ndarray:
        """Our nodes on each facet, in the order of a face's."""
        vertices = self._simplices.vertex_of[facets]
        if self.degree == 1:
            return vertices
        middles = self._middles(facets, np.roll(facets, -1, axis=1))
        return np.column_stack([vertices, middles[:, : 1 if facets.shape[1] == 2 else None]])

    @cached_property
    def ends(self) -> np.ndarray:
        """The two vertices that each of our nodes lies midway between, which may be the same."""
        vertices = np.arange(self._count)
        return np.concatenate(
            [np.column_stack([vertices, vertices]), np.column_stack(np.divmod(self.edges, self._count))]
        )

    @cached_property
    def centre_of_a_cell(self) -> np.ndarray:
        """For each vertex, that of one of its cells."""
        cells = self._simplices.vertex_of[self._simplices.cells]
        centres = np.zeros_like(self.points[: self._count])
        centres[cells] = self.points[cells].mean(axis=1, keepdims=True)
        return centres

    def added_among(self, nodes: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Our nodes on the skin that the deck interpolates from these alone, each with its nodes and their weights."""
        added = {}
        for all_faces in self._simplices.skin:
            faces = all_faces[np.isin(all_faces.nodes, nodes).sum(axis=1) > 1]
            own, local = faces.pieces()
            ours = self._on(faces.facets())
            places = _with_middles(np.array(_CORNERS[faces.corners], dtype=float)[local])[:, : ours.shape[1]]
            weights = _basis(faces.corners, faces.nodes.shape[1], places)
            is_used = np.abs(weights) > 1e-12
            is_missing = is_used & ~np.isin(faces.nodes[own], nodes)[:, None]
            for facet, k in np.argwhere((is_used.sum(axis=2) > 1) & ~is_missing.any(axis=2)):
                used = is_used[facet, k]
                added[int(ours[facet, k])] = (faces.nodes[own[facet], used], weights[facet, k, used])
        return added

    def on_faces(self, ids: np.ndarray) -> np.ndarray:
        return np.unique(np.concatenate([self._on(faces.facets()).ravel() for faces in self._simplices.chosen(ids)]))

    def areas(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that take a part of a uniform load on some faces, and the area that each stands for."""
        areas = self.face_forces(ids, np.zeros(len(ids)), np.ones((len(ids), self._simplices.dim)))[:, 0]
        return np.flatnonzero(areas), areas[areas != 0]

    def held(self, nodes: np.ndarray) -> np.ndarray:
        """Ours for a set of the deck's: also those new ones that lie on its edges, faces and elements."""
        simplices = self._simplices
        given = np.zeros(len(self.between), dtype=bool)
        given[nodes] = True
        ends = self.between[given & (self.between[:, 0] >= 0)]
        same = ends[:, 0] == ends[:, 1]
        found = [ends[same, 0], ends[~np.isin(ends, ends[same, 0]).any(axis=1)].ravel()]
        if self.degree == 2:
            for faces in simplices.faces if simplices.dim == 3 else simplices.skin:
                found.append(self._on(faces[given[faces.nodes].all(axis=1)].facets()).ravel())
            edges = self._skin_edges[given[self._skin_edges].all(axis=1)]
            whole = np.concatenate([block.elements[given[block.nodes].all(axis=1)] for block in simplices.blocks])
            cells = simplices.cells[np.isin(simplices.parent, whole)]
            found += [self._middles(*edges.T), *(self._middles(a, b) for a, b in itertools.combinations(cells.T, 2))]
        return np.unique(np.concatenate(found))

    @cached_property
    def _skin_edges(self) -> np.ndarray:
        """Those without a node in the middle."""
        linear = [faces.nodes for faces in self._simplices.skin if faces.nodes.shape[1] == faces.corners]
        edges = [np.stack([nodes, np.roll(nodes, 1, axis=1)], axis=-1).reshape(-1, 2) for nodes in linear]
        return np.concatenate([np.zeros((0, 2), dtype=int), *edges])

    def face_forces(self, ids: np.ndarray, pressures: np.ndarray, tractions: np.ndarray) -> np.ndarray:
        """The consistent forces of a uniform load on each of the faces, whose ids are in rising order."""
        simplices = self._simplices
        forces = np.zeros_like(self.points)
        for faces in simplices.chosen(ids):
            own = faces.ids[faces.pieces()[0]]
            x = simplices.points[facets := faces.facets()]
            first = x[:, 1] - x[:, 0]
            rows = np.searchsorted(ids, own)
            nodes = self._on(facets)
            inwards = np.cross(first, x[:, 2] - x[:, 0]) if simplices.dim == 3 else first[:, ::-1] * (-1, 1)
            inwards *= (simplices.orientation[own // 6] / np.linalg.norm(inwards, axis=1))[:, None]
            load = pressures[rows, None] * inwards + tractions[rows]
            shares = _masses(x, nodes.shape[1]).sum(axis=2)
            shares[np.abs(shares) < 1e-12 * shares.max(axis=1, keepdims=True)] = 0
            np.add.at(forces, nodes, shares[..., None] * load[:, None])
        return forces

    def nodal_forces(self, given: np.ndarray) -> np.ndarray:
        """Ours for forces on the deck's nodes, with the same resultant and moment.

        Forces all over a face stand for a traction. Where we have other shape functions than the deck, the traction is
        recovered and shared out anew, so that a uniform one stays uniform.
        """
        forces = np.zeros_like(self.points)
        rest = given.copy()
        loaded = np.any(given, axis=1)
        patches = []
        for faces in self._simplices.skin:
            quadratic = faces.nodes.shape[1] > faces.corners
            if faces.corners == 4 or quadratic != (self.degree == 2) or len(self._simplices.blocks) > 1:
                telling = faces.nodes[:, faces.corners * quadratic :]  # corners may rightly have no force
                patches.append(faces[loaded[telling].all(axis=1)])
        if patches := [faces for faces in patches if len(faces.ids)]:
            rest[self._share_out(patches, given, forces)] = 0
        return forces + self.point_forces(rest)

    def point_forces(self, given: np.ndarray) -> np.ndarray:
        """Ours for forces that act at the very nodes of the deck."""
        forces = np.zeros_like(self.points)
        loaded = np.any(given, axis=1)
        for ends in self.between[loaded].T:
            np.add.at(forces, ends, given[loaded] / 2)
        return forces

    def _share_out(self, patches: list[Faces], given: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """Fills in `forces`, and returns the deck's nodes that they stand for."""
        points = self._simplices.points
        nodes = np.unique(np.concatenate([faces.nodes.ravel() for faces in patches]))
        mass = coo_array((len(nodes), len(nodes))).tocsc()
        for faces in patches:
            local = _masses(points[faces.nodes[:, : faces.corners]], faces.nodes.shape[1])
            rows = faces.nodes[..., None]
            rows = np.broadcast_to(np.searchsorted(nodes, rows), local.shape)
            mass += coo_array((local.ravel(), (rows.ravel(), rows.swapaxes(1, 2).ravel())), shape=mass.shape)
        traction = np.zeros_like(given)
        traction[nodes] = splu(mass).solve(given[nodes])
        count, labels = connected_components(abs(mass), directed=False)
        patch_of = np.full(len(forces), -1)
        for faces in patches:
            own, local = faces.pieces()
            ours = self._on(facets := faces.facets())
            places = _with_middles(np.array(_CORNERS[faces.corners], dtype=float)[local])[:, : ours.shape[1]]
            values = _basis(faces.corners, faces.nodes.shape[1], places) @ traction[faces.nodes[own]]
            np.add.at(forces, ours, _masses(points[facets], ours.shape[1]) @ values)
            patch_of[ours] = labels[np.searchsorted(nodes, facets[:, :1])]
        for patch in range(count):
            theirs = nodes[labels == patch]
            ours = patch_of == patch
            centre = self.points[ours].mean(axis=0)
            arms = self.points[ours] - centre
            missing = resultant(points[theirs] - centre, given[theirs]) - resultant(arms, forces[ours])
            forces[ours] += forces_for(arms, missing)
        return nodes


def edge_keys(a: np.ndarray, b: np.ndarray, vertices: int) -> np.ndarray:
    return np.minimum(a, b).astype(np.int64) * vertices + np.maximum(a, b)
