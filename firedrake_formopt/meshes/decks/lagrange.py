"""The Lagrange nodes of a deck's simplex mesh, and the transfer of the deck's node sets and loads to them.

The deck's elements, of any shape and order, are split into triangles or tetrahedra (`Simplices`), which carry Lagrange
elements of degree 1 or 2. Their nodes differ from the deck's: degree 2 adds nodes on new diagonals and on the edges of
linear elements, and degree 1 drops the deck's mid-side nodes.

A face is a side of one of the deck's elements, with the id 6 · element + its local number. A facet is a side of a
simplex. Arrays of forces have shape (nodes, dim).

`Faces` holds faces of one shape, with a row of the deck's nodes for each, the corners first. Its `facets()` are the
pieces that they are split into, and `pieces()` gives each facet's face and its corners' local indices there.
`simplices.vertex_of` maps the deck's nodes to the vertices, or to -1. An edge between vertices a < b has the key a ·
(number of vertices) + b.
"""

import itertools
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ...geometry.motions import forces_for, resultant
from .elements import Faces, edge_keys
from .simplices import Simplices

# The corners of the reference line, triangle and square.
_CORNERS = {2: [(0, 0), (1, 0)], 3: [(0, 0), (1, 0), (0, 1)], 4: [(0, 0), (1, 0), (1, 1), (0, 1)]}
# The monomials that span a face's shape functions, by its numbers of corners and of nodes. "21" stands for x² y.
_POWERS = {
    (2, 2): "00 10",
    (2, 3): "00 10 20",
    (3, 3): "00 10 01",
    (3, 6): "00 10 01 20 11 02",
    (4, 4): "00 10 01 11",
    (4, 8): "00 10 01 11 20 02 21 12",
}


def _with_midpoints(corners: np.ndarray) -> np.ndarray:
    """The corners of faces, followed by the midpoints of their edges. The shape is (..., nodes, coordinates)."""
    middles = (corners + np.roll(corners, -1, axis=-2)) / 2
    if corners.shape[-2] == 2:  # a line has one edge
        middles = middles[..., :1, :]
    return np.concatenate([corners, middles], axis=-2)


def _basis(corners: int, size: int, points: np.ndarray) -> np.ndarray:
    """The shape functions of a face with `size` nodes, at points of the reference face, along a new last axis."""
    powers = np.array([list(map(int, word)) for word in _POWERS[corners, size].split()])
    nodes = _with_midpoints(np.array(_CORNERS[corners], dtype=float))[:size]
    vandermonde = (nodes[:, None] ** powers).prod(axis=-1)
    return (points[..., None, :] ** powers).prod(axis=-1) @ np.linalg.inv(vandermonde)


def _face_basis_at_facet_nodes(faces: Faces, local: np.ndarray, count: int) -> np.ndarray:
    """The faces' shape functions at the `count` Lagrange nodes of each facet, with shape (facets, count, face nodes).

    `local` has each facet's corners as local indices in its face.
    """
    points = _with_midpoints(np.array(_CORNERS[faces.corners], dtype=float)[local])[:, :count]
    return _basis(faces.corners, faces.nodes.shape[1], points)


def _mass_matrices(x: np.ndarray, size: int) -> np.ndarray:
    """The mass matrices ∫ N_i N_j of faces with `size` nodes, and straight edges between the corners x[face, corner].

    The quadrature is Gauss's with 4 × 4 points on the square, which is collapsed for a triangle.
    """
    corners = x.shape[1]
    s, w = np.polynomial.legendre.leggauss(4)
    points = np.array(list(itertools.product((s + 1) / 2, repeat=2)))
    weights = np.outer(w, w).ravel() / 4
    if corners == 3:
        weights = weights * (1 - points[:, 0])
        points[:, 1] = points[:, 1] * (1 - points[:, 0])
    here = _basis(corners, corners, points)
    # The tangents. The map is linear along each axis, so a difference over a unit step is exact.
    a = (_basis(corners, corners, points + (1.0, 0.0)) - here) @ x
    b = (_basis(corners, corners, points + (0.0, 1.0)) - here) @ x
    jacobians = np.linalg.norm(a if corners == 2 else np.cross(a, b), axis=-1)
    values = _basis(corners, size, points)
    return np.einsum("fq,qi,qj->fij", jacobians * weights, values, values, optimize=True)


class LagrangeNodes:
    """The Lagrange nodes: the vertices of the simplices and after them, at degree 2, the midpoints of the edges.

    `points` has their coordinates, and `edges` the sorted `edge_keys`. Each of the deck's nodes lies midway between two
    Lagrange nodes, which may be the same. `between` has that pair, or −1 for a node outside the mesh.
    """

    def __init__(self, simplices: Simplices, degree: int) -> None:
        self._simplices = simplices
        self.degree = degree
        self._vertex_count = len(simplices.vertices)
        pairs = list(itertools.combinations(range(simplices.dim + 1), 2))
        ends = simplices.vertex_of[simplices.cells[:, pairs]] if degree == 2 else np.zeros((0, 2), dtype=int)
        self.edges = np.unique(edge_keys(ends[..., 0], ends[..., 1], self._vertex_count))
        x = simplices.points[simplices.vertices]
        self.points = np.concatenate(
            [x, (x[self.edges // self._vertex_count] + x[self.edges % self._vertex_count]) / 2]
        )
        self.between = np.repeat(simplices.vertex_of[:, None], 2, axis=1)
        for block in (block for block in simplices.blocks if block.quadratic):
            for k, edge in enumerate(block.shape.edges):
                first, last = block.nodes[:, edge].T
                if degree == 2:
                    pair = self._midpoints(first, last)[:, None]
                else:
                    pair = simplices.vertex_of[block.nodes[:, edge]]
                self.between[block.nodes[:, block.shape.corners + k]] = pair

    def _midpoints(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The Lagrange node midway between each pair of the deck's corner nodes. A pair may be one node twice."""
        a = self._simplices.vertex_of[first]
        b = self._simplices.vertex_of[last]
        return np.where(
            a == b, a, self._vertex_count + np.searchsorted(self.edges, edge_keys(a, b, self._vertex_count))
        )

    def _on_facets(self, facets: np.ndarray) -> np.ndarray:
        """The Lagrange nodes on each facet, given by the deck's nodes: its vertices, and then any midpoints."""
        vertices = self._simplices.vertex_of[facets]
        if self.degree == 1:
            return vertices
        middles = self._midpoints(facets, np.roll(facets, -1, axis=1))
        if facets.shape[1] == 2:  # a line has one edge
            middles = middles[:, :1]
        return np.column_stack([vertices, middles])

    @cached_property
    def ends(self) -> np.ndarray:
        """The two vertices that each Lagrange node lies midway between. For a vertex, both are itself."""
        vertices = np.arange(self._vertex_count)
        return np.concatenate(
            [np.column_stack([vertices, vertices]), np.column_stack(np.divmod(self.edges, self._vertex_count))]
        )

    @cached_property
    def centre_of_a_cell(self) -> np.ndarray:
        """For each vertex, the centre of one of the cells around it."""
        cells = self._simplices.vertex_of[self._simplices.cells]
        centres = np.zeros_like(self.points[: self._vertex_count])
        centres[cells] = self.points[cells].mean(axis=1, keepdims=True)
        return centres

    def added_among(self, nodes: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The added Lagrange nodes on the boundary at which the deck's displacement depends on these `nodes` alone.

        An added node is one that the deck does not have, so that several of its shape functions are nonzero there. Each
        maps to the deck's nodes that it depends on, and the values of their shape functions there.
        """
        added = {}
        for all_faces in self._simplices.boundary_faces:
            faces = all_faces[np.isin(all_faces.nodes, nodes).sum(axis=1) > 1]
            face_of_facet, local = faces.pieces()
            lagrange_nodes = self._on_facets(faces.facets())
            weights = _face_basis_at_facet_nodes(faces, local, lagrange_nodes.shape[1])
            is_used = np.abs(weights) > 1e-12
            is_missing = is_used & ~np.isin(faces.nodes[face_of_facet], nodes)[:, None]
            for facet, k in np.argwhere((is_used.sum(axis=2) > 1) & ~is_missing.any(axis=2)):
                used = is_used[facet, k]
                added[int(lagrange_nodes[facet, k])] = (
                    faces.nodes[face_of_facet[facet], used],
                    weights[facet, k, used],
                )
        return added

    def on_faces(self, ids: np.ndarray) -> np.ndarray:
        """The distinct Lagrange nodes on the faces with these ids."""
        return np.unique(
            np.concatenate([self._on_facets(faces.facets()).ravel() for faces in self._simplices.chosen(ids)])
        )

    def areas(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Lagrange nodes that take a part of a uniform load on some faces, and the area that each stands for."""
        areas = self.face_forces(ids, np.zeros(len(ids)), np.ones((len(ids), self._simplices.dim)))[:, 0]
        return np.flatnonzero(areas), areas[areas != 0]

    def constrained_by(self, nodes: np.ndarray) -> np.ndarray:
        """The Lagrange nodes that a set of the deck's `nodes` constrains.

        These include the added nodes on the edges, faces and elements that the set spans. A mid-side node that degree 1
        drops stands for both ends of its edge, unless the set has one of those.
        """
        simplices = self._simplices
        given = np.zeros(len(self.between), dtype=bool)
        given[nodes] = True
        ends = self.between[given & (self.between[:, 0] >= 0)]
        is_lagrange_node = ends[:, 0] == ends[:, 1]
        own = ends[is_lagrange_node, 0]
        has_no_end_in_set = ~np.isin(ends, own).any(axis=1)
        parts = [own, ends[has_no_end_in_set].ravel()]
        if self.degree == 2:
            for faces in simplices.faces if simplices.dim == 3 else simplices.boundary_faces:
                parts.append(self._on_facets(faces[given[faces.nodes].all(axis=1)].facets()).ravel())
            edges = self._linear_boundary_edges[given[self._linear_boundary_edges].all(axis=1)]
            spanned_elements = np.concatenate(
                [block.elements[given[block.nodes].all(axis=1)] for block in simplices.blocks]
            )
            cells = simplices.cells[np.isin(simplices.parent, spanned_elements)]
            parts += [
                self._midpoints(*edges.T),
                *(self._midpoints(a, b) for a, b in itertools.combinations(cells.T, 2)),
            ]
        return np.unique(np.concatenate(parts))

    @cached_property
    def _linear_boundary_edges(self) -> np.ndarray:
        """The edges of the boundary faces that have no mid-side nodes, as pairs of the deck's nodes."""
        linear = [faces.nodes for faces in self._simplices.boundary_faces if faces.nodes.shape[1] == faces.corners]
        edges = [np.stack([nodes, np.roll(nodes, 1, axis=1)], axis=-1).reshape(-1, 2) for nodes in linear]
        return np.concatenate([np.zeros((0, 2), dtype=int), *edges])

    def face_forces(self, ids: np.ndarray, pressures: np.ndarray, tractions: np.ndarray) -> np.ndarray:
        """The consistent nodal forces of a uniform load on each of the faces, whose ids are in rising order.

        Each face has a pressure, which pushes inwards, and a traction vector.
        """
        simplices = self._simplices
        forces = np.zeros_like(self.points)
        for faces in simplices.chosen(ids):
            face_ids = faces.ids[faces.pieces()[0]]
            facets = faces.facets()
            x = simplices.points[facets]
            first_edge = x[:, 1] - x[:, 0]
            rows = np.searchsorted(ids, face_ids)
            nodes = self._on_facets(facets)
            # A face's corners run anticlockwise as seen from inside, unless its element's orientation is negative.
            inwards = np.cross(first_edge, x[:, 2] - x[:, 0]) if simplices.dim == 3 else first_edge[:, ::-1] * (-1, 1)
            inwards *= (simplices.orientation[face_ids // 6] / np.linalg.norm(inwards, axis=1))[:, None]
            load = pressures[rows, None] * inwards + tractions[rows]
            # The row sums of the mass matrix are ∫ N_i, which is zero but for rounding at a quadratic triangle's
            # corners.
            nodal_areas = _mass_matrices(x, nodes.shape[1]).sum(axis=2)
            nodal_areas[np.abs(nodal_areas) < 1e-12 * nodal_areas.max(axis=1, keepdims=True)] = 0
            np.add.at(forces, nodes, nodal_areas[..., None] * load[:, None])
        return forces

    def nodal_forces(self, given: np.ndarray) -> np.ndarray:
        """Forces at the Lagrange nodes with the same resultant and moment as those `given` at the deck's nodes.

        Forces all over a face stand for a traction. Where the simplices have other shape functions than the deck, the
        traction is recovered and distributed again, so that a uniform one stays uniform.
        """
        forces = np.zeros_like(self.points)
        remaining = given.copy()
        loaded = np.any(given, axis=1)
        patches = []
        for faces in self._simplices.boundary_faces:
            quadratic = faces.nodes.shape[1] > faces.corners
            shape_functions_differ = faces.corners == 4 or quadratic != (self.degree == 2)
            if shape_functions_differ or len(self._simplices.blocks) > 1:  # a load may span several types of element
                # A traction may give the corners of a quadratic face no force, so only its mid-side nodes count.
                tested = faces.nodes[:, faces.corners :] if quadratic else faces.nodes
                patches.append(faces[loaded[tested].all(axis=1)])
        patches = [faces for faces in patches if len(faces.ids)]
        if patches:
            remaining[self._distribute_traction(patches, given, forces)] = 0
        return forces + self.point_forces(remaining)

    def point_forces(self, given: np.ndarray) -> np.ndarray:
        """Transfer concentrated forces at the deck's nodes: half of each to either Lagrange node of `between`.

        Every loaded node must belong to the mesh.
        """
        forces = np.zeros_like(self.points)
        loaded = np.any(given, axis=1)
        for ends in self.between[loaded].T:
            np.add.at(forces, ends, given[loaded] / 2)
        return forces

    def _distribute_traction(self, patches: list[Faces], given: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """Add to `forces` the equivalent of the `given` forces on the loaded faces, and return the faces' nodes.

        1. Recover the traction t from M t = f, with the mass matrix M of the deck's faces.
        2. Interpolate t at the Lagrange nodes, and integrate it against the facets' shape functions.
        3. Correct each connected patch, so that its resultant and moment are exactly the given ones.
        """
        points = self._simplices.points
        nodes = np.unique(np.concatenate([faces.nodes.ravel() for faces in patches]))
        mass = coo_array((len(nodes), len(nodes))).tocsc()
        for faces in patches:
            local = _mass_matrices(points[faces.nodes[:, : faces.corners]], faces.nodes.shape[1])
            rows = faces.nodes[..., None]
            rows = np.broadcast_to(np.searchsorted(nodes, rows), local.shape)
            mass += coo_array((local.ravel(), (rows.ravel(), rows.swapaxes(1, 2).ravel())), shape=mass.shape)
        traction = np.zeros_like(given)
        traction[nodes] = splu(mass).solve(given[nodes])
        count, labels = connected_components(abs(mass), directed=False)
        patch_of = np.full(len(forces), -1)
        for faces in patches:
            face_of_facet, local = faces.pieces()
            facets = faces.facets()
            lagrange_nodes = self._on_facets(facets)
            values = (
                _face_basis_at_facet_nodes(faces, local, lagrange_nodes.shape[1]) @ traction[faces.nodes[face_of_facet]]
            )
            np.add.at(forces, lagrange_nodes, _mass_matrices(points[facets], lagrange_nodes.shape[1]) @ values)
            patch_of[lagrange_nodes] = labels[np.searchsorted(nodes, facets[:, :1])]
        for patch in range(count):
            deck_nodes = nodes[labels == patch]
            lagrange_nodes = patch_of == patch
            centre = self.points[lagrange_nodes].mean(axis=0)
            arms = self.points[lagrange_nodes] - centre
            missing = resultant(points[deck_nodes] - centre, given[deck_nodes]) - resultant(
                arms, forces[lagrange_nodes]
            )
            forces[lagrange_nodes] += forces_for(arms, missing)
        return nodes
