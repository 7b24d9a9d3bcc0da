"""Cutting the material {φ < 0} out of the design space's mesh, without features that are too small to mesh.

This is the first step of `fitted.fit`. φ is piecewise linear, with a value at each vertex of `space`, and the cut is
its zero set. Before the cells are split along it, the cut is adjusted in two ways:

- It is snapped to vertices that it passes closely, unless that would change the material's topology.
- It is kept at a `clearance`, a fraction of an edge, from the design space's features: walls, creases and corners.

The result has slivers, which `passes.improved` removes.

`space` is the design space's mesh. It is `Labelled`: `rows[k]` lists its cells, or its marked simplices of a lower
dimension k, as rows of vertices. Dimension -1 means the cells, -2 the facets and -3 their sides. `of(key, k)` selects
those with a key, and `marked` adds keys. The keys are:

- WALL: a facet on the design space's boundary, between its regions, or with a tag. On a periodic side it is also SEAM.
- SHARP: a crease or a corner of the walls.
- CUT: a new facet between material and void. It is also FREE unless it is a wall. RIM is where FREE facets meet walls.
- SECOND: a cell of {φ > 0}.

A `Cutter` adds a vertex on each edge where φ changes sign. Its `split` returns the pieces of some simplices with the
index of each one's parent, and `inside` those in the material alone. `find(a, b)` gives each row's index in b, or -1.
"""

from dataclasses import replace

import numpy as np

from ...geometry.arrays import MeshArrays
from ...geometry.cut import Cutter
from ...geometry.simplices import angles, components, distinct, faces, find, neighbours, pieces
from .labelled import CUT, FREE, RIM, SEAM, SECOND, SHARP, WALL, Labelled

_SNAP_FRACTION = 0.02  # of an edge: a cut that is nearer than this to any vertex goes through it
_WEDGE_ANGLE = 20  # degrees: a sharper wedge between a free edge and a wall is cut off


def material_mesh(space: Labelled, phi: np.ndarray, clearance: float) -> Labelled:
    """The mesh of the material {φ < 0}, with the labels of `space`, and its new facets labelled CUT and FREE.

    At a wall, crease or corner, a gap narrower than the fraction `clearance` of an edge is filled, and a thinner layer
    of material is made that thick. No piece falls apart by that, and none comes to touch itself or another.
    """
    cutter, phi = _cutter(space, phi, clearance)
    cells, parent_cells = _material(cutter, space, phi)
    boundary = MeshArrays(space.points, cells).boundary_facets()
    part = replace(space, points=cutter.extended(space.points), periodic_ids=None)
    part = part.with_rows(-1, cells, space.labels[-1][parent_cells])
    for k in range(space.dim):
        rows, parent = cutter.inside(space.rows[k])
        part = part.with_rows(k, rows, space.labels[k][parent])
    part = part.marked(0, {SHARP: part.of(SEAM, -2).reshape(-1, 1)})
    on_space_boundary = cutter.inside(space.boundary_facets())[0]
    part = part.marked(-2, {CUT: boundary[find(boundary, on_space_boundary) < 0]})
    return _with_free_facets(part, boundary).pruned()


def divided(space: Labelled, phi: np.ndarray, clearance: float) -> Labelled:
    """The whole design space, cut as in `material_mesh`, with the cells of {φ > 0} labelled SECOND."""
    cutter, phi = _cutter(space, phi, clearance)
    part = replace(space, points=cutter.extended(space.points), periodic_ids=None)
    for k in range(space.dim + 1):
        rows, parent = cutter.split(space.rows[k])
        part = part.with_rows(k, rows, space.labels[k][parent])
    material = _material(cutter, space, phi)[0]
    return part.marked(-1, {SECOND: np.flatnonzero(find(part.cells, material) < 0)})


def _material(cutter: Cutter, space: Labelled, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The material's cells after the cut, and the cell of the design space that each came from.

    A cell with all its vertices on the cut is material if φ is negative at the centre of its parent.
    """
    cells, parent_cells = cutter.inside(space.cells)
    kept = (cutter.sign[cells] < 0).any(axis=1) | (phi[space.cells[parent_cells]].mean(axis=1) < 0)
    return cells[kept], parent_cells[kept]


def _cutter(space: Labelled, phi: np.ndarray, clearance: float) -> tuple[Cutter, np.ndarray]:
    """A cutter that snaps to as many nearby vertices as the material's topology allows, and the φ that it cuts by.

    Snapping is undone wherever it makes the boundary non-manifold or breaks off a piece, until it does neither.
    """
    sign = np.where(phi < 0, -1, 1)
    phi, snapped = _clear_of_features(space, phi, clearance)
    # The material's connected components before snapping, by the edges that lie in it.
    edges = faces(space.cells[(phi[space.cells] < 0).sum(axis=1) > 1], 2)
    component_of_vertex = components(edges[(phi[edges] < 0).all(axis=1)], len(phi))
    while True:
        snapped_sign = np.where(snapped, 0, sign)
        cutter = Cutter(space.cells, phi, snapped_sign, max(min(clearance, _SNAP_FRACTION), 1e-4))
        cells, parent_cells = _material(cutter, space, phi)
        is_defective = np.zeros(len(cutter.sign), dtype=bool)
        is_defective[nonmanifold_vertices(MeshArrays(space.points, cells).boundary_facets())] = True
        if not (is_defective[: len(phi)] & snapped).any():
            parents = space.cells[parent_cells]
            # A cell's former component is that of its parent's vertex with the lowest φ.
            before = component_of_vertex[parents[np.arange(len(parents)), phi[parents].argmin(axis=1)]]
            is_defective[parents[_broken_off(pieces(cells), before)]] = True
        is_defective = is_defective[: len(phi)] & snapped
        if not is_defective.any():
            return cutter, phi
        snapped &= ~_max_over_images(space, is_defective)


def _max_over_images(space: Labelled, values: np.ndarray) -> np.ndarray:
    """The largest of the `values` among each vertex's periodic images, so that opposite sides are cut alike."""
    if space.periodic_ids is None:
        return values
    largest = np.zeros_like(values)
    np.maximum.at(largest, space.periodic_ids, values)
    return largest[space.periodic_ids]


def _clear_of_features(space: Labelled, phi: np.ndarray, clearance: float) -> tuple[np.ndarray, np.ndarray]:
    """φ with the cut moved away from the features in the material, and a mask of the vertices to snap to.

    The cut divides an edge from a to b at the fraction |φ_a| / (|φ_a| + |φ_b|). At a feature in the material, |φ_a| is
    raised until that fraction is at least `clearance`. At a feature in the void, a nearer cut is snapped to the vertex.
    """
    solid = phi < 0
    edges = faces(space.cells[solid[space.cells].any(axis=1) & ~solid[space.cells].all(axis=1)], 2)
    edges = distinct(edges[solid[edges[:, 0]] != solid[edges[:, 1]]])
    # For each cut edge and each of its two ends: whether that end lies on a feature which the edge does not run along.
    leaves_feature = np.isin(edges, np.append(space.rows[0], space.of(SEAM, -2)))
    for rows in space.rows[1:-1]:
        leaves_feature |= np.isin(edges, rows) & (find(edges, faces(rows, 2)) < 0)[:, None]

    def nearer_than(abs_phi: np.ndarray, fraction: np.ndarray | float) -> np.ndarray:
        """A mask of the vertices that the cut passes within this fraction of an edge."""
        close = abs_phi[edges] < fraction * abs_phi[edges].sum(axis=1, keepdims=True)
        return _max_over_images(space, np.isin(np.arange(len(phi)), edges[close]))

    abs_phi = np.abs(phi)
    on_cut = nearer_than(abs_phi, min(clearance, _SNAP_FRACTION))
    pushed = leaves_feature & (solid & ~on_cut)[edges]
    np.maximum.at(abs_phi, edges[pushed], clearance / (1 - clearance) * abs_phi[edges[:, ::-1][pushed]])
    abs_phi = _max_over_images(space, abs_phi)
    return np.where(solid, -abs_phi, abs_phi), on_cut | nearer_than(
        abs_phi, clearance * (leaves_feature & ~solid[edges])
    )


def nonmanifold_vertices(boundary: np.ndarray) -> np.ndarray:
    """The non-manifold vertices of an oriented boundary, given as rows of vertices: there it is not a single sheet.

    In 2D more than two edges meet at such a vertex. In 3D the triangles around it form more than one fan.
    """
    if boundary.shape[1] == 2:
        return np.flatnonzero(np.bincount(boundary.ravel()) > 2)
    # Half-edges a and b are the two directions of one edge, so each starts at the vertex where the other ends. Linking
    # the triangles' corners there gives a graph whose connected components are the fans.
    starts = np.arange(boundary.size)  # the corners of all triangles, each of which starts a half-edge
    ends = np.roll(starts.reshape(-1, 3), -1, axis=1).ravel()
    a, b = neighbours(np.column_stack([boundary.ravel(), boundary.ravel()[ends]]))[0].T
    fans = components(np.concatenate([[starts[a], ends[b]], [ends[a], starts[b]]], axis=1).T, boundary.size)
    return np.flatnonzero(np.bincount(boundary.ravel()[np.unique(fans, return_index=True)[1]]) > 1)


def _broken_off(now: np.ndarray, before: np.ndarray) -> np.ndarray:
    """A mask of the cells that are no longer in the largest piece of their former component.

    `now` and `before` have the number of each cell's connected component.
    """
    rank = np.bincount(now)[now] * (now.max(initial=0) + 1) + now  # orders the pieces by size, and then by number
    largest = np.zeros(before.max(initial=0) + 1, dtype=np.int64)
    np.maximum.at(largest, before, rank)
    return rank < largest[before]


def _with_free_facets(part: Labelled, boundary: np.ndarray) -> Labelled:
    """Label the boundary facets that are no walls FREE, and the places where they meet a wall RIM."""
    part = part.marked(-2, {FREE: boundary[find(boundary, part.of(WALL, -2)) < 0]})
    sides = faces(part.of(FREE, -2), part.dim - 1)
    return part.marked(-3, {RIM: sides[find(sides, faces(part.of(WALL, -2), part.dim - 1)) >= 0]})


def blunted(part: Labelled) -> Labelled:
    """A 2D mesh without the sharp wedges between a free edge and a wall, in which no triangle has good angles.

    The triangle at a wedge's tip goes to what lies beyond that wall: the void, or the next region. Its base, the edge
    opposite the tip, then becomes a CUT edge, or takes the place of the wall between the regions.
    """
    cells, corner = np.nonzero(angles(part.points, part.cells) < _WEDGE_ANGLE)
    tip = part.cells[cells, corner]
    a = part.cells[cells, (corner + 1) % 3]
    b = part.cells[cells, (corner + 2) % 3]
    # The indices of the two edges at the tip among the labelled edges, or -1.
    legs = np.column_stack([find(np.column_stack([tip, end]), part.rows[1]) for end in (a, b)])
    free = (legs >= 0) & part.has(FREE, 1)[legs]
    wall = (legs >= 0) & part.has(WALL, 1)[legs]
    seam = (legs >= 0) & part.has(SEAM, 1)[legs]
    wedge = free.any(axis=1) & (wall & ~seam).any(axis=1) & (find(np.column_stack([a, b]), part.rows[1]) < 0)
    if not wedge.any():
        return part
    cells = cells[wedge]
    bases = np.column_stack([a, b])[wedge]
    walls = legs[wedge][wall[wedge]]
    others = np.setdiff1d(np.arange(len(part.cells)), cells)
    beyond = find(part.rows[1][walls], faces(part.cells[others], 2))
    inner = beyond >= 0  # whether the wall has a cell on its other side
    labels = part.labels[2].copy()
    labels[cells[inner]] = labels[others[beyond[inner] // 3]]
    rows = part.rows[1].copy()
    rows[walls[inner]] = bases[inner]
    part = part.with_rows(2, part.cells, labels).with_rows(1, rows, part.labels[1])
    part = part.keeping(2, ~np.isin(np.arange(len(labels)), cells[~inner])).marked(1, {CUT: bases[~inner]})
    part = part.keeping(0, part.has(SHARP, 0)).pruned()
    return _with_free_facets(part, part.boundary_facets())
