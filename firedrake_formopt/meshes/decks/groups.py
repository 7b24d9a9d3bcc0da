"""A deck's sets, converted into groups of the cells and facets of its simplex mesh.

`contents_of` serves the Abaqus and the Nastran reader. A deck may have many sets, so each is looked up in sparse
tables, in a time proportional to its own size.

The deck's elements have been split into triangles or tetrahedra (`Simplices`). A face is a side of an element, with the
id 6 · element + its local number, and a facet is a side of a simplex. `vertex_of` maps the deck's nodes to the mesh's
vertices, or to -1. `lookup` makes a sparse multimap, in which `table[keys].indices` lists the keys' values.
"""

from collections.abc import Sequence

import numpy as np

from ...geometry.source import Plane
from ..contents import Contents, Group
from .elements import Faces, lookup
from .simplices import Simplices


class _Facets:
    """The facets that some faces are split into, indexed by the faces' ids and by their nodes.

    `ids` is an upper bound of the ids.
    """

    def __init__(self, simplices: Simplices, faces: Sequence[Faces], ids: int) -> None:
        dim = simplices.dim
        rows = [np.empty((0, dim), dtype=int)]
        corners = [np.empty((0, 4), dtype=int)]
        owners = [np.arange(0)]
        for block in faces:
            face_of_facet = block.pieces()[0]
            rows.append(block.facets())
            # The corners of each facet's face, repeated to four columns so that all shapes fit one array.
            corners.append(block.nodes[face_of_facet][:, np.arange(4) % block.corners])
            owners.append(block.ids[face_of_facet])
        self._rows = simplices.vertex_of[np.concatenate(rows)]
        self._corners = np.concatenate(corners)
        facets = np.arange(len(self._rows))
        self._by_id = lookup(np.concatenate(owners), facets, (ids, len(facets)))
        self._by_node = lookup(self._corners[:, 0], facets, (len(simplices.points), len(facets)))

    def with_ids(self, ids: np.ndarray) -> np.ndarray:
        """The facets of the faces with these ids, as rows of the mesh's vertices."""
        rows = self._rows[np.sort(self._by_id[ids[(ids >= 0) & (ids < self._by_id.shape[0])]].indices)]
        return rows[(rows >= 0).all(axis=1)]

    def spanned_by(self, nodes: np.ndarray) -> np.ndarray:
        """The facets of the faces that have all their corners among `nodes`, as rows of the mesh's vertices."""
        near = np.sort(self._by_node[nodes].indices)
        return self._rows[near[np.isin(self._corners[near], nodes).all(axis=1)]]


def contents_of(
    simplices: Simplices, elements: Sequence[Group], surfaces: Sequence[Group] = (), nodes: Sequence[Group] = ()
) -> Contents:
    """The simplex mesh with its groups, given sets of elements, of face ids (`surfaces`) and of nodes.

    A set of elements gives a region, and a group of facets if it has elements one dimension below the cells. A set of
    nodes names the boundary faces that it spans. Of facet groups with the same name, the first counts.
    """
    contents = Contents(simplices.points[simplices.vertices], simplices.vertex_of[simplices.cells])
    if simplices.dim == 2:
        contents.source.plane = Plane.unless_plain(simplices.origin, simplices.axes)
    facet_names: set[str] = set()

    def add(group: Group, rows: np.ndarray) -> None:
        if len(rows) and (group.name not in facet_names or not group.name):
            contents.facets.append(Group(rows, group.tag, group.name))
            facet_names.add(group.name)

    faces = _Facets(simplices, simplices.faces if surfaces else [], 6 * simplices.count)
    for group in surfaces:
        add(group, faces.with_ids(group.members))
    contents.source.surfaces = sorted(facet_names)

    cells = lookup(simplices.parent, np.arange(len(simplices.cells)), (simplices.count, len(simplices.cells)))
    # Elements one dimension below the cells count as faces, with the element's index as their id. A quadrilateral is
    # split along the same diagonal as the face that it lies on.
    side_elements = [
        Faces(block.shape.corners, simplices.diagonal_first(block.corners, block.shape.corners), block.elements)
        for block in simplices.sides
    ]
    sides = _Facets(simplices, side_elements, simplices.count)
    for group in elements:
        members = group.members[group.members < simplices.count]
        region_cells = np.sort(cells[members].indices)
        if len(region_cells):
            contents.regions.append(Group(region_cells, group.tag, group.name))
        if side_elements:
            add(group, sides.with_ids(members))

    boundary = _Facets(simplices, simplices.boundary_faces if nodes else [], 6 * simplices.count)
    for group in nodes:
        vertices = simplices.vertex_of[group.members]
        vertices = vertices[vertices >= 0]
        if len(vertices):
            contents.source.node_sets[group.name] = contents.points[vertices]
        if len(vertices) and group.name not in facet_names:
            add(group, boundary.spanned_by(group.members))
            contents.vertex_sets[group.name] = vertices
    return contents
