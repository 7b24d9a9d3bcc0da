"""Geometric conditions on a moving boundary, linearized in its variables d.

Each is a quadratic penalty. Its weight is given per area of the boundary, against a cost that changes by about 1 for
each unit of the material's volume.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array

from ...geometry.surfaces import Contacts
from ..sqp.penalties import Penalty
from .boundary import Boundary
from .envelope import Envelope
from .obstacles import Obstacle

STIFFNESS = 1e4  # per cell size
USUAL_PULL = (
    30.0  # of a hot spot, over that of the cost; it gets 0.003 cells too far. A harder one meets more stiffness.
)
CORRECTED = 0.5  # of a vertex's move limit: the most of a violation that is taken back in one iteration


@dataclass(frozen=True)
class Condition:
    """matrix @ d + offsets ≤ 0, or = 0. Row k belongs to the vertex of the boundary that has the index `owners[k]`."""

    matrix: csr_array
    offsets: np.ndarray
    owners: np.ndarray
    one_sided: bool = True
    stiffness: float = STIFFNESS

    def penalty(self, boundary: Boundary, cell_sizes: np.ndarray, move_limits: np.ndarray, pull: float) -> Penalty:
        most = CORRECTED * move_limits[self.owners]
        offsets = self.offsets.clip(-np.inf if self.one_sided else -most, most)
        stiffness = self.stiffness * max(1, pull / USUAL_PULL)
        weights = stiffness * (boundary.areas / cell_sizes)[self.owners] / boundary.volume
        return Penalty.of(self.matrix, offsets, weights, one_sided=self.one_sided)

    def violations(self, d: np.ndarray) -> np.ndarray:
        """As lengths. Rows that no variable can change are left out."""
        residuals = (self.matrix @ d + self.offsets) * (abs(self.matrix).sum(axis=1) > 0)
        return residuals.clip(0) if self.one_sided else np.abs(residuals)


def clear_of(obstacle: Obstacle, boundary: Boundary, side: int, move_limits: np.ndarray) -> list[Condition]:
    """No vertex enters it, and none of its corners crosses a facet. `side` is 1 if it lies outwards, else -1."""
    movable = np.flatnonzero(boundary.directions.any(axis=1))
    room = obstacle.room(boundary.points[movable], side * boundary.directions[movable], move_limits[movable])
    near = movable[np.isfinite(room)]
    identity = csr_array(eye_array(len(boundary.vertices)))
    vertices = Condition(side * identity[near], -room[np.isfinite(room)], near)
    if not len(obstacle.corners):
        return [vertices]
    feet = boundary.skin.nearest(obstacle.corners)
    owners = _nearest_vertices(boundary, feet)
    close = boundary.is_free[feet.facets] & (np.abs(feet.distances) < move_limits[owners])
    corners = Condition(side * boundary.outward_motion(feet)[close], -side * feet.distances[close], owners[close])
    return [vertices, corners]


def _nearest_vertices(boundary: Boundary, contacts: Contacts) -> np.ndarray:
    """Their indices among the boundary's vertices, for contacts on free facets."""
    vertices = boundary.skin.facets[contacts.facets, contacts.weights.argmax(axis=1)]
    return np.searchsorted(boundary.vertices, vertices).clip(max=len(boundary.vertices) - 1)


def on_their_walls(
    envelope: Envelope, walls: np.ndarray, boundary: Boundary, move_limits: np.ndarray
) -> list[Condition]:
    """Vertices that slide along a wall stop where it ends, or curves away."""
    sliding = np.flatnonzero(boundary.on_wall & boundary.directions.any(axis=1))
    if not len(sliding):
        return []
    off_walls = envelope.off_walls(walls)
    identity = csr_array(eye_array(len(boundary.vertices)))
    conditions = []
    for side in (1, -1):
        room = off_walls.room(boundary.points[sliding], side * boundary.directions[sliding], move_limits[sliding])
        near = sliding[np.isfinite(room)]
        conditions.append(Condition(side * identity[near], -room[np.isfinite(room)].clip(0), near))
    return conditions


def distance_at_least(boundary: Boundary, least: np.ndarray, side: int) -> Condition:
    """To the opposite side: of the material if `side` is -1, and of the void if it is 1."""
    contacts = boundary.ahead if side > 0 else boundary.behind
    hit = np.flatnonzero(contacts.facets >= 0)
    outwards = boundary.motion_along(boundary.normals) + boundary.outward_motion(contacts)
    return Condition(side * csr_array(outwards)[hit], (least - contacts.distances)[hit], hit)
