"""Geometric conditions on a moving boundary, linearized in the normal displacements d of its vertices.

They keep the boundary out of obstacles, keep sliding vertices on their walls, and bound thicknesses and gaps from
below. `MeshControl` collects them for each iteration. `move_limits` are the bounds on |d| in that iteration.

Each becomes a quadratic penalty on its violation r, which is a length:

    stiffness / (2 V) · ∫ r² / h,

over the boundary, for the material's volume V and the cell size h. The cost is scaled so that it changes by about 1 if
the volume changes by V.

- Walls are facets of the design space, given as rows of its vertices. The `Envelope` has that space and the obstacles.
- `SurfacePoints` are points on the boundary's surface, each given by a facet, barycentric `weights` and a distance.
- `boundary.ahead` and `boundary.behind` are the points at which rays along each vertex's outward and inward normal hit
  the surface. The facet is −1 if there is no hit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array

from ...geometry.surfaces import SurfacePoints
from ..sqp.penalties import Penalty
from .boundary import Boundary
from .envelope import Envelope
from .obstacles import Obstacle

STIFFNESS = 1e4
# The Lagrange multiplier at a typical stress concentration, relative to the scaled cost. With it, the penalty leaves a
# violation of 30/STIFFNESS = 0.003 cells. With a larger multiplier, the stiffness rises in proportion.
USUAL_MULTIPLIER = 30.0
MAX_CORRECTION = 0.5  # the largest violation that one iteration removes, as a fraction of the vertex's move limit


@dataclass(frozen=True)
class Condition:
    """matrix @ d + offsets ≤ 0, or = 0. Row k belongs to the vertex of the boundary that has the index `owners[k]`."""

    matrix: csr_array
    offsets: np.ndarray
    owners: np.ndarray
    one_sided: bool = True
    stiffness: float = STIFFNESS

    def penalty(
        self, boundary: Boundary, cell_sizes: np.ndarray, move_limits: np.ndarray, largest_multiplier: float
    ) -> Penalty:
        """Return the condition as a quadratic penalty. A large violation is only partly corrected at once."""
        most = MAX_CORRECTION * move_limits[self.owners]
        least = -np.inf if self.one_sided else -most
        offsets = self.offsets.clip(least, most)
        stiffness = self.stiffness * max(1, largest_multiplier / USUAL_MULTIPLIER)
        weights = stiffness * (boundary.areas / cell_sizes)[self.owners] / boundary.volume
        return Penalty.of(self.matrix, offsets, weights, one_sided=self.one_sided)

    def violations(self, d: np.ndarray) -> np.ndarray:
        """Return by what length each row is violated at d, with zero for rows that no variable can change."""
        can_change = abs(self.matrix).sum(axis=1) > 0
        residuals = (self.matrix @ d + self.offsets) * can_change
        return residuals.clip(0) if self.one_sided else np.abs(residuals)


@dataclass(frozen=True)
class Clearance:
    """The conditions that no vertex enters an obstacle, and that none of the obstacle's corners crosses a facet.

    The corners are sample points of the obstacle's surface, of which there may be none.
    """

    obstacle: Obstacle
    of_vertices: Condition
    of_corners: Condition | None = None

    @property
    def conditions(self) -> list[Condition]:
        return [self.of_vertices] if self.of_corners is None else [self.of_vertices, self.of_corners]

    def depths(self, d: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """Return how deep the boundary lies in the obstacle at each vertex, once d has taken the vertices to `moved`.

        A vertex's condition measures along its direction. That is far more than the depth if the direction grazes the
        obstacle, as on a curved wall, so the distance from the obstacle's surface counts where it is known.
        """
        depths = np.zeros(len(d))
        depths[self.of_vertices.owners] = self.of_vertices.violations(d)
        within = np.flatnonzero(depths)
        if self.obstacle.surface is not None and len(within):
            distances = np.abs(self.obstacle.surface.nearest(moved[within]).distances)
            depths[within] = np.minimum(depths[within], distances)
        if self.of_corners is not None:
            np.maximum.at(depths, self.of_corners.owners, self.of_corners.violations(d))
        return depths


def clear_of(obstacle: Obstacle, boundary: Boundary, side: int, move_limits: np.ndarray) -> Clearance:
    """Return the conditions for an obstacle that lies outside the material (`side` 1) or inside it (`side` −1)."""
    movable = np.flatnonzero(boundary.directions.any(axis=1))
    clearance = obstacle.free_distance(
        boundary.points[movable], side * boundary.directions[movable], move_limits[movable]
    )
    near = movable[np.isfinite(clearance)]
    identity = csr_array(eye_array(len(boundary.vertices)))
    vertices = Condition(side * identity[near], -clearance[np.isfinite(clearance)], near)
    if not len(obstacle.corners):
        return Clearance(obstacle, vertices)
    projections = boundary.surface.nearest(obstacle.corners)
    owners = _nearest_vertices(boundary, projections)
    close = boundary.is_free[projections.facets] & (np.abs(projections.distances) < move_limits[owners])
    corners = Condition(
        side * boundary.outward_motion(projections)[close], -side * projections.distances[close], owners[close]
    )
    return Clearance(obstacle, vertices, corners)


def _nearest_vertices(boundary: Boundary, contacts: SurfacePoints) -> np.ndarray:
    """Return the index in `boundary.vertices` of the vertex nearest to each contact on a free facet."""
    vertices = boundary.surface.facets[contacts.facets, contacts.weights.argmax(axis=1)]
    # A contact on another facet gets an arbitrary valid index.
    return np.searchsorted(boundary.vertices, vertices).clip(max=len(boundary.vertices) - 1)


def on_their_walls(
    envelope: Envelope, walls: np.ndarray, boundary: Boundary, move_limits: np.ndarray
) -> list[Condition]:
    """Return the conditions that vertices which slide along a wall stop where it ends, or curves away."""
    sliding = np.flatnonzero(boundary.on_wall & boundary.directions.any(axis=1))
    if not len(sliding):
        return []
    off_walls = envelope.off_walls(walls)
    identity = csr_array(eye_array(len(boundary.vertices)))
    conditions = []
    for side in (1, -1):
        clearance = off_walls.free_distance(
            boundary.points[sliding], side * boundary.directions[sliding], move_limits[sliding]
        )
        near = sliding[np.isfinite(clearance)]
        conditions.append(Condition(side * identity[near], -clearance[np.isfinite(clearance)].clip(0), near))
    return conditions


def distance_at_least(boundary: Boundary, least: np.ndarray, side: int) -> Condition:
    """Return the condition of a `least` thickness of the material (`side` −1), or width of the void (`side` 1).

    The distance is that along each vertex's normal to the opposite surface. With the outward motions u and v of the
    ray's two ends, the condition is distance − side · (u + v) ≥ least.
    """
    contacts = boundary.ahead if side > 0 else boundary.behind
    hit = np.flatnonzero(contacts.facets >= 0)
    outwards = boundary.motion_along(boundary.normals) + boundary.outward_motion(contacts)
    return Condition(side * csr_array(outwards)[hit], (least - contacts.distances)[hit], hit)
