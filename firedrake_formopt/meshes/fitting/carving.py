"""Cutting the material out of the design space, without features that are too small to mesh."""

from dataclasses import replace

import numpy as np

from ...geometry.arrays import MeshArrays
from ...geometry.cut import Cutter
from ...geometry.simplices import angles, components, distinct, faces, find, neighbours, pieces
from .labelled import CUT, FREE, RIM, SEAM, SECOND, SHARP, WALL, Labelled

_CLOSE = 0.02  # of an edge: a cut that is nearer than this to any vertex goes through it
_WEDGE = 20  # degrees


def carved(space: Labelled, phi: np.ndarray, reach: float) -> Labelled:
    """The material. At a wall, crease or corner, a gap under `reach` of an edge is filled, and a film made that thick.

    No piece falls apart by that, and none comes to touch itself or another.
    """
    cutter, phi = _cutter(space, phi, reach)
    cells, origin = _material(cutter, space, phi)
    skin = MeshArrays(space.points, cells).skin()
    part = replace(space, points=cutter.extended(space.points), twins=None).with_rows(
        -1, cells, space.labels[-1][origin]
    )
    for k in range(space.dim):
        rows, parent = cutter.inside(space.rows[k])
        part = part.with_rows(k, rows, space.labels[k][parent])
    part = part.marked(0, {SHARP: part.of(SEAM, -2).reshape(-1, 1)})
    outer = cutter.inside(space.skin())[0]
    return _with_free_facets(part.marked(-2, {CUT: skin[find(skin, outer) < 0]}), skin).pruned()


def divided(space: Labelled, phi: np.ndarray, reach: float) -> Labelled:
    """The same cut, with all that it would take away as the second phase."""
    cutter, phi = _cutter(space, phi, reach)
    part = replace(space, points=cutter.extended(space.points), twins=None)
    for k in range(space.dim + 1):
        rows, parent = cutter.split(space.rows[k])
        part = part.with_rows(k, rows, space.labels[k][parent])
    material = _material(cutter, space, phi)[0]
    return part.marked(-1, {SECOND: np.flatnonzero(find(part.cells, material) < 0)})


def _material(cutter: Cutter, space: Labelled, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its cells, and the cell of the design space that each came from."""
    cells, origin = cutter.inside(space.cells)
    kept = (cutter.sign[cells] < 0).any(axis=1) | (phi[space.cells[origin]].mean(axis=1) < 0)
    return cells[kept], origin[kept]


def _cutter(space: Labelled, phi: np.ndarray, reach: float) -> tuple[Cutter, np.ndarray]:
    """One that goes through as many nearby vertices as the material's topology allows, and the φ that it cuts by."""
    sign = np.where(phi < 0, -1, 1)
    phi, near = _clear_of_features(space, phi, reach)
    edges = faces(space.cells[(phi[space.cells] < 0).sum(axis=1) > 1], 2)
    whole = components(edges[(phi[edges] < 0).all(axis=1)], len(phi))
    while True:
        cutter = Cutter(space.cells, phi, sign * ~near, max(min(reach, _CLOSE), 1e-4))
        cells, origin = _material(cutter, space, phi)
        wrong = np.zeros(len(cutter.sign), dtype=bool)
        wrong[pinched(MeshArrays(space.points, cells).skin())] = True
        if not (wrong[: len(phi)] & near).any():
            parents = space.cells[origin]
            before = whole[parents[np.arange(len(parents)), phi[parents].argmin(axis=1)]]
            wrong[parents[_broken_off(pieces(cells), before)]] = True
        wrong = wrong[: len(phi)] & near
        if not wrong.any():
            return cutter, phi
        near &= ~_with_twins(space, wrong)


def _with_twins(space: Labelled, values: np.ndarray) -> np.ndarray:
    """The largest value among each vertex's images."""
    if space.twins is None:
        return values
    largest = np.zeros_like(values)
    np.maximum.at(largest, space.twins, values)
    return largest[space.twins]


def _clear_of_features(space: Labelled, phi: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """φ with the cut moved away from the features in the material, and the vertices that it is to go through."""
    solid = phi < 0
    edges = faces(space.cells[solid[space.cells].any(axis=1) & ~solid[space.cells].all(axis=1)], 2)
    edges = distinct(edges[solid[edges[:, 0]] != solid[edges[:, 1]]])
    # Whether the edge leads away from a feature that its end lies on.
    leaves = np.isin(edges, np.append(space.rows[0], space.of(SEAM, -2)))
    for rows in space.rows[1:-1]:
        leaves |= np.isin(edges, rows) & (find(edges, faces(rows, 2)) < 0)[:, None]

    def nearer_than(sizes: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
        close = sizes[edges] < shares * sizes[edges].sum(axis=1, keepdims=True)
        return _with_twins(space, np.isin(np.arange(len(phi)), edges[close]))

    sizes = np.abs(phi)
    on_it = nearer_than(sizes, min(reach, _CLOSE))
    pushed = leaves & (solid & ~on_it)[edges]
    np.maximum.at(sizes, edges[pushed], reach / (1 - reach) * sizes[edges[:, ::-1][pushed]])
    sizes = _with_twins(space, sizes)
    return np.where(solid, -sizes, sizes), on_it | nearer_than(sizes, reach * (leaves & ~solid[edges]))


def pinched(skin: np.ndarray) -> np.ndarray:
    """The vertices around which a surface is not a single sheet."""
    if skin.shape[1] == 2:
        return np.flatnonzero(np.bincount(skin.ravel()) > 2)
    starts = np.arange(skin.size)
    ends = np.roll(starts.reshape(-1, 3), -1, axis=1).ravel()
    a, b = neighbours(np.column_stack([skin.ravel(), skin.ravel()[ends]]))[0].T
    fans = components(np.concatenate([[starts[a], ends[b]], [ends[a], starts[b]]], axis=1).T, skin.size)
    return np.flatnonzero(np.bincount(skin.ravel()[np.unique(fans, return_index=True)[1]]) > 1)


def _broken_off(now: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The cells that are no longer in the largest piece of what they belonged to."""
    rank = np.bincount(now)[now] * (now.max(initial=0) + 1) + now
    largest = np.zeros(before.max(initial=0) + 1, dtype=np.int64)
    np.maximum.at(largest, before, rank)
    return rank < largest[before]


def _with_free_facets(part: Labelled, skin: np.ndarray) -> Labelled:
    part = part.marked(-2, {FREE: skin[find(skin, part.of(WALL, -2)) < 0]})
    sides = faces(part.of(FREE, -2), part.dim - 1)
    return part.marked(-3, {RIM: sides[find(sides, faces(part.of(WALL, -2), part.dim - 1)) >= 0]})


def blunted(part: Labelled) -> Labelled:
    """A flat part without the sharp wedges between a free edge and a wall, in which no triangle has good angles.

    The triangle at a wedge's tip goes to what lies beyond that wall: the void, or the next region.
    """
    cells, corner = np.nonzero(angles(part.points, part.cells) < _WEDGE)
    tip, a, b = (part.cells[cells, (corner + k) % 3] for k in range(3))
    legs = np.column_stack([find(np.column_stack([tip, end]), part.rows[1]) for end in (a, b)])
    free, wall, seam = ((legs >= 0) & part.has(key, 1)[legs] for key in (FREE, WALL, SEAM))
    wedge = free.any(axis=1) & (wall & ~seam).any(axis=1) & (find(np.column_stack([a, b]), part.rows[1]) < 0)
    if not wedge.any():
        return part
    cells = cells[wedge]
    bases = np.column_stack([a, b])[wedge]
    walls = legs[wedge][wall[wedge]]
    others = np.setdiff1d(np.arange(len(part.cells)), cells)
    beyond = find(part.rows[1][walls], faces(part.cells[others], 2))
    inner = beyond >= 0
    labels = part.labels[2].copy()
    labels[cells[inner]] = labels[others[beyond[inner] // 3]]
    rows = part.rows[1].copy()
    rows[walls[inner]] = bases[inner]
    part = part.with_rows(2, part.cells, labels).with_rows(1, rows, part.labels[1])
    part = part.keeping(2, ~np.isin(np.arange(len(labels)), cells[~inner])).marked(1, {CUT: bases[~inner]})
    part = part.keeping(0, part.has(SHARP, 0)).pruned()
    return _with_free_facets(part, part.skin())
