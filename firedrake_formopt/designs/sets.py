"""The transfer of the design space's named sets to a fitted mesh, and other small tools that the writers share.

`space` is the mesh of the design space, and `part` the fitted mesh of the material, which has other vertices. Tags of
facets and cells survive the fitting, but the node sets of an input deck must be found again by their positions.
"""

import warnings

import numpy as np

from ..geometry.arrays import MeshArrays, search_tree
from ..geometry.simplices import faces, measures, summed

ON_SIMPLEX = 0.01  # a point whose barycentric coordinate for a vertex is below this lies on the opposite facet


def printable(name: str) -> str:
    """Return the name with a space for each character that cannot be printed, such as a line break."""
    return "".join(letter if letter.isprintable() else " " for letter in name)


def all_facets(part: MeshArrays) -> dict[int, np.ndarray]:
    """Return the facets of each tag that has any, both on the boundary and inside."""
    kinds = (part.facets, part.inner_facets)
    rows = {tag: np.concatenate([kind[tag] for kind in kinds if tag in kind]) for tag in {**kinds[0], **kinds[1]}}
    return {tag: facets for tag, facets in rows.items() if len(facets)}


def node_sets(space: MeshArrays, part: MeshArrays, nodes: np.ndarray) -> dict[str, np.ndarray]:
    """Transfer the input deck's node sets to the part. Returns each set's indices into the coordinates `nodes`.

    A set is given by vertices of the design space. It gets the nodes that lie on an edge, facet or cell all of whose
    vertices are in the set. It also gets the node nearest to each of its vertices, if that vertex lies in the material
    or within half a mean edge length of a node.

    A set that is just the vertices of the tagged facets with its name is left out, since that tag survives the fitting.
    It stays if it also has all vertices of a cell, which the tag would not cover.
    """
    vertices = search_tree(space.points)
    facets = all_facets(space)
    members = {name: vertices.query(points)[1] for name, points in space.source.node_sets.items()}
    for name, tag in space.names.items():
        if name in members and tag in facets and np.array_equal(np.unique(facets[tag]), np.unique(members[name])):
            spans_cells = np.isin(space.cells, members[name]).all(axis=1).any()
            if not spans_cells:
                del members[name]
    if not members:
        return {}
    cells, weights = space.locate(nodes)
    gaps, nearest = search_tree(nodes).query(space.points)
    has_material = _within(part, space.points, np.concatenate(list(members.values()))) | (gaps < _mean_edges(space) / 2)
    sets = {}
    for name, set_vertices in members.items():
        spanned = (np.isin(space.cells[cells], set_vertices) | (weights < ON_SIMPLEX)).all(axis=1)
        # A single node stays a single one.
        within = np.flatnonzero(spanned) if len(set_vertices) > 1 else set_vertices[:0]
        sets[name] = np.union1d(within, nearest[set_vertices[has_material[set_vertices]]])
    return sets


def _mean_edges(mesh: MeshArrays) -> np.ndarray:
    """Return the mean length of the edges around each vertex."""
    edges = faces(mesh.cells, 2)
    sums = summed(edges, measures(mesh.points, edges)[:, None], len(mesh.points))
    return sums / np.bincount(edges.ravel(), minlength=len(mesh.points)).clip(1)


def _within(part: MeshArrays, points: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Whether each of the points lies in the part; False for those that are not `asked` for."""
    _, weights = part.locate(points[asked])
    is_inside = np.zeros(len(points), dtype=bool)
    is_inside[asked] = weights.min(axis=1) > -ON_SIMPLEX
    return is_inside


def report_lost(space: MeshArrays, part: MeshArrays, sets: dict[str, np.ndarray]) -> None:
    """Warn of a deck's sets that have no material left."""
    facets = all_facets(part)
    named = [*space.source.node_sets, *space.source.surfaces]
    lost = [name for name in named if not len(sets.get(name, ())) and part.names.get(name) not in facets]
    if lost:
        names = ", ".join(map(repr, dict.fromkeys(lost)))
        warnings.warn(f"the design has no material at {names}, so the export has no such set", stacklevel=5)
