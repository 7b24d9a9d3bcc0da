"""The named sets of the design space, on a fitted mesh."""

import warnings

import numpy as np

from ..geometry.arrays import MeshArrays, locate, search_tree
from ..geometry.simplices import faces, measures, summed

ON_SIMPLEX = 0.01  # a barycentric coordinate below which a point lies on the side opposite


def all_facets(part: MeshArrays) -> dict[int, np.ndarray]:
    """By tag, on the boundary and inside, for the tags that have any."""
    kinds = (part.facets, part.inner_facets)
    rows = {tag: np.concatenate([kind[tag] for kind in kinds if tag in kind]) for tag in {**kinds[0], **kinds[1]}}
    return {tag: facets for tag, facets in rows.items() if len(facets)}


def node_sets(space: MeshArrays, part: MeshArrays, nodes: np.ndarray) -> dict[str, np.ndarray]:
    """A deck's node sets that are not just the vertices of some facets, as indices of the part's `nodes`.

    A set has the nodes on the simplices that its vertices span, and the nearest to each of its vertices that has
    material within half a mean edge.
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
    centres = search_tree(space.points[space.cells].mean(axis=1))
    cells, weights = locate(centres, lambda chosen: space.points[space.cells[chosen]], nodes)
    gaps, nearest = search_tree(nodes).query(space.points)
    has_material = _within(part, space.points, np.concatenate(list(members.values()))) | (gaps < _mean_edges(space) / 2)
    found = {}
    for name, own in members.items():
        spanned = (np.isin(space.cells[cells], own) | (weights < ON_SIMPLEX)).all(axis=1)
        # A single node stays a single one.
        within = np.flatnonzero(spanned) if len(own) > 1 else own[:0]
        found[name] = np.union1d(within, nearest[own[has_material[own]]])
    return found


def _mean_edges(mesh: MeshArrays) -> np.ndarray:
    """Their lengths around each vertex."""
    edges = faces(mesh.cells, 2)
    sums = summed(edges, measures(mesh.points, edges)[:, None], len(mesh.points))
    return sums / np.bincount(edges.ravel(), minlength=len(mesh.points)).clip(1)


def _within(part: MeshArrays, points: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Whether each of the points lies in the part; False for those that are not `asked` for."""
    centres = search_tree(part.points[part.cells].mean(axis=1))
    _, weights = locate(centres, lambda chosen: part.points[part.cells[chosen]], points[asked])
    found = np.zeros(len(points), dtype=bool)
    found[asked] = weights.min(axis=1) > -ON_SIMPLEX
    return found


def report_lost(space: MeshArrays, part: MeshArrays, nodes: dict[str, np.ndarray]) -> None:
    """Warn of a deck's sets that have no material left."""
    facets = all_facets(part)
    named = [*space.source.node_sets, *space.source.surfaces]
    lost = [name for name in named if not len(nodes.get(name, ())) and part.names.get(name) not in facets]
    if lost:
        names = ", ".join(map(repr, dict.fromkeys(lost)))
        warnings.warn(f"the design has no material at {names}, so the export has no such set", stacklevel=5)
