"""A deck's sets as groups of the simplices. Each takes a time in proportion to its own size."""

from collections.abc import Sequence

import numpy as np

from ...geometry.source import Plane
from ..contents import Contents, Group
from .elements import Faces, lookup
from .simplices import Simplices


class _Facets:
    """The facets of some faces, to be found by the faces' ids or by their nodes."""

    def __init__(self, simplices: Simplices, faces: Sequence[Faces], ids: int) -> None:
        dim = simplices.dim
        rows = [np.empty((0, dim), dtype=int)]
        corners = [np.empty((0, 4), dtype=int)]
        owners = [np.arange(0)]
        for each in faces:
            own = each.pieces()[0]
            rows.append(each.facets())
            corners.append(each.nodes[own][:, np.arange(4) % each.corners])
            owners.append(each.ids[own])
        self._rows = simplices.vertex_of[np.concatenate(rows)]
        self._corners = np.concatenate(corners)
        facets = np.arange(len(self._rows))
        self._by_id = lookup(np.concatenate(owners), facets, (ids, len(facets)))
        self._by_node = lookup(self._corners[:, 0], facets, (len(simplices.points), len(facets)))

    def with_ids(self, ids: np.ndarray) -> np.ndarray:
        rows = self._rows[np.sort(self._by_id[ids[(ids >= 0) & (ids < self._by_id.shape[0])]].indices)]
        return rows[(rows >= 0).all(axis=1)]

    def spanned_by(self, nodes: np.ndarray) -> np.ndarray:
        near = np.sort(self._by_node[nodes].indices)
        return self._rows[near[np.isin(self._corners[near], nodes).all(axis=1)]]


def contents_of(
    simplices: Simplices, elements: Sequence[Group], surfaces: Sequence[Group] = (), nodes: Sequence[Group] = ()
) -> Contents:
    """The mesh, with groups of elements, of face ids and of nodes. A set of nodes names the faces that it spans."""
    found = Contents(simplices.points[simplices.vertices], simplices.vertex_of[simplices.cells])
    if simplices.dim == 2:
        found.source.plane = Plane.unless_plain(simplices.origin, simplices.axes)
    taken: set[str] = set()

    def add(group: Group, rows: np.ndarray) -> None:
        if len(rows) and (group.name not in taken or not group.name):
            found.facets.append(Group(rows, group.tag, group.name))
            taken.add(group.name)

    faces = _Facets(simplices, simplices.faces if surfaces else [], 6 * simplices.count)
    for group in surfaces:
        add(group, faces.with_ids(group.members))
    found.source.surfaces = sorted(taken)

    cells = lookup(simplices.parent, np.arange(len(simplices.cells)), (simplices.count, len(simplices.cells)))
    lower = [
        Faces(block.shape.corners, simplices.diagonal_first(block.corners, block.shape.corners), block.elements)
        for block in simplices.sides
    ]
    sides = _Facets(simplices, lower, simplices.count)
    for group in elements:
        members = group.members[group.members < simplices.count]
        if len(own := np.sort(cells[members].indices)):
            found.regions.append(Group(own, group.tag, group.name))
        if lower:
            add(group, sides.with_ids(members))

    skin = _Facets(simplices, simplices.skin if nodes else [], 6 * simplices.count)
    for group in nodes:
        vertices = simplices.vertex_of[group.members]
        vertices = vertices[vertices >= 0]
        if len(vertices):
            found.source.node_sets[group.name] = found.points[vertices]
        if len(vertices) and group.name not in taken:
            add(group, skin.spanned_by(group.members))
            found.vertex_sets[group.name] = vertices
    return found
