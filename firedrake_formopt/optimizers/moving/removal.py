"""Material that the motion of the boundary cannot take away: members that have thinned to nothing, and idle cores."""

from dataclasses import dataclass

import numpy as np

from ...geometry.arrays import search_tree
from ...geometry.simplices import components, faces
from ...meshes.fitting.labelled import WALL
from ...meshes.fitting.remeshing import THINNEST
from ..controls.boundary import Boundary
from ..controls.envelope import Envelope

AT_THE_LIMIT = 1.3  # times the least thickness that a mesh can follow
SHORTEST = 1.5  # cells; a shorter thin place is the tip of a corner, and no member
IDLE = 0.27  # of the limit; a round hole raises a stress three or four times
CORE_DEPTH = 4.0  # cells below the boundary, from which a hole of half that radius is tried


@dataclass(frozen=True)
class Removal:
    """`values` at the mesh's vertices are positive in what would go. `usage` is low if that carries little.

    If the removal is refused, its `points` are spared from then on.
    """

    values: np.ndarray
    points: np.ndarray
    usage: float


def candidates(
    boundary: Boundary, envelope: Envelope, utilization: np.ndarray | None, spared: np.ndarray
) -> list[Removal]:
    """The least used first. None is at one of the points that an earlier trial has `spared`."""
    part = boundary.part
    sizes = envelope.cell_size(part.points)
    labelled = [part.of(WALL, -2).ravel(), *(rows.ravel() for rows in part.rows[:-2])]
    protected = np.concatenate([part.points[np.concatenate(labelled)], spared])
    allowed = search_tree(protected).query(part.points)[0] > sizes
    for obstacle in envelope.inside:
        allowed &= ~obstacle.contains(part.points)
    usage = np.zeros(len(sizes)) if utilization is None else utilization
    found = _thin_members(boundary, sizes, allowed, usage)
    # A single hole would break a rule, and a shape without a design space is to get no new holes.
    if utilization is not None and envelope.bounded and not envelope.rules:
        found += _cores(boundary, np.maximum(CORE_DEPTH * sizes, 2 * envelope.thinnest), allowed, utilization)
    return sorted(found, key=lambda removal: removal.usage)


def _clusters(boundary: Boundary, chosen: np.ndarray) -> list[np.ndarray]:
    """The vertices of each connected part."""
    cells = boundary.part.cells
    edges = faces(cells[chosen[cells].sum(axis=1) > 1], 2)
    labels = components(edges[chosen[edges].all(axis=1)], len(chosen))
    return [np.flatnonzero(labels == label) for label in np.unique(labels[chosen])]


def _thin_members(boundary: Boundary, sizes: np.ndarray, allowed: np.ndarray, usage: np.ndarray) -> list[Removal]:
    points = boundary.part.points
    distances, nearest = search_tree(boundary.points).query(points)
    thickness = np.maximum(boundary.thickness[nearest], 2 * distances)
    lacking = 1 - thickness / (AT_THE_LIMIT * THINNEST * sizes)
    thin, idle = allowed & (lacking > 0), usage < IDLE
    # An idle wire may hang on a thin member that is needed, so it is also tried on its own.
    clusters = _clusters(boundary, thin & idle) + [each for each in _clusters(boundary, thin) if not idle[each].all()]
    found = []
    for cluster in clusters:
        if np.linalg.norm(np.ptp(points[cluster], axis=0)) > SHORTEST * sizes[cluster].mean():
            values = -np.abs(lacking).clip(0.1, 1)
            values[cluster] *= -1
            needed = cluster if idle[cluster].all() else cluster[~idle[cluster]]
            found.append(Removal(values, points[needed], float(np.median(usage[needed]))))
    return found


def _cores(boundary: Boundary, least_depths: np.ndarray, allowed: np.ndarray, utilization: np.ndarray) -> list[Removal]:
    """A ball in each deep, idle region. The motion of its boundary finds the hole's shape."""
    points = boundary.part.points
    depths = search_tree(points[np.unique(boundary.skin.facets)]).query(points)[0]
    room = np.minimum(depths, search_tree(points[~allowed]).query(points)[0])
    found = []
    for cluster in _clusters(boundary, (room > least_depths) & (utilization < IDLE)):
        centre = cluster[(room * (IDLE - utilization))[cluster].argmax()]
        values = 1 - np.linalg.norm(points - points[centre], axis=1) / (room[centre] / 2)
        found.append(Removal(values, points[values > 0], float(utilization[centre])))
    return found
