"""The design variables of the moving-mesh stage: normal displacements d of the free boundary, extended into the mesh.

For one iteration, `MeshControl` gives the optimizer all that is geometric:

- the map from d to the mesh's points, and its transpose for derivatives;
- the move limits on d, and the inner product that is the initial Hessian;
- a quadratic penalty, on the bending energy and on linearized conditions for obstacles, walls, thickness, gaps, notches
  and manufacturing rules.

d has an entry for each vertex of the free boundary. `Boundary` has their directions and areas, and the local thickness.
Its `behind` and `ahead` say where the inward and the outward normal meet the surface again. `Envelope` has the
obstacles: those `outside` must stay free of material, and those `inside` must stay covered. Walls are facets of the
design space. A `Condition` is matrix @ d + offsets ≤ 0 or = 0, and each row belongs to a vertex, its owner. A
`Clearance` has the conditions of one obstacle. A length in cells is a multiple of the design space's local cell size.
Every rank has the whole mesh, and nothing is collective.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from ...geometry.arrays import search_tree
from ...geometry.simplices import measures, overlapping
from ...meshes.fitting.remeshing import RESOLUTIONS, utilization_nearby
from ..method import TOO_THIN
from ..sqp.penalties import Penalty
from ..sqp.sparse import MoveLimits
from . import conditions
from .boundary import Boundary
from .conditions import Clearance
from .envelope import Envelope
from .extension import Extension, surface_laplacian
from .quality import CellQuality
from .rules import rule_conditions
from .smoothness import Bending, resolved_notches

MOVE_LIMIT = 0.25  # the bound on |d| in one iteration, as a fraction of the local thickness or of a cell, if larger
LONGEST_MOVE = 1.5  # cells. In a bulky part, longer moves leave spikes at its corners.
LIMIT_SLOPE = 0.2  # the largest change of the move limit per unit length along the boundary
SMOOTHING_LENGTH = 0.7  # ℓ in edge lengths; shorter waves are damped in the inner product
ACTIVE = (0.6, 0.9)  # the utilizations between which the "activity" of a pointwise limit rises from 0 to 1
PRECEDENCE = 10.0  # stiffens the other conditions if there are rules, which must yield where both cannot hold
IDLE_STIFFNESS = 0.1  # the inner product's weight at activity 0, so that lightly stressed material moves in long steps
LIMIT_STIFFNESS = 100  # the weight of the move limits' penalty, over that of a geometric condition
CONTACT = 0.05  # cells from an obstacle, within which a vertex touches it
RADIUS_GROWTH = 1.5  # of the region around an overlap in which a step is held back, from one attempt to the next


class MeshControl:
    """The variables d and their conditions, linearized about the mesh of `boundary` for one iteration.

    `walls` are the design space's facets along which vertices may slide. `utilization` is the value over its limit at
    each vertex, if the model has a pointwise limit. `mean_motion` is the mean motion of the last iterations in cells,
    and `largest_multiplier` the largest of their Lagrange multipliers.
    """

    def __init__(
        self,
        boundary: Boundary,
        envelope: Envelope,
        walls: np.ndarray,
        utilization: np.ndarray | None,
        mean_motion: float | None,
        largest_multiplier: float,
    ) -> None:
        self.boundary = boundary
        part = boundary.part
        self.cell_sizes = envelope.cell_size(boundary.points)
        self._thinnest = envelope.thinnest
        self._resolved = RESOLUTIONS[part.dim].thinnest * self.cell_sizes
        self._activity = None
        if utilization is not None:
            self._activity = boundary.smoothed(np.interp(utilization[boundary.vertices], ACTIVE, (0, 1)), passes=2)

        limits_in_cells = (MOVE_LIMIT * boundary.thickness / self.cell_sizes).clip(MOVE_LIMIT, LONGEST_MOVE)
        bounds = self._graded(limits_in_cells * self.cell_sizes)
        stiffness = LIMIT_STIFFNESS * conditions.STIFFNESS * boundary.areas / self.cell_sizes / boundary.volume
        self.move_limits = MoveLimits(bounds, stiffness)

        outside = [conditions.clear_of(obstacle, boundary, 1, bounds) for obstacle in envelope.outside]
        inside = [conditions.clear_of(obstacle, boundary, -1, bounds) for obstacle in envelope.inside]
        self._clearances = [*outside, *inside]
        of_obstacles = [condition for clearance in self._clearances for condition in clearance.conditions]
        # Vertices may slip tangentially, except on a wall, or on an edge that has a one-sided condition.
        slip = boundary.directions.any(axis=1) & ~boundary.on_wall
        rules = rule_conditions(boundary, envelope)
        for condition in (*of_obstacles, *(rule for rule in rules if rule.one_sided)):
            slip[condition.owners] &= boundary.is_smooth[condition.owners]
        self._extension = Extension(boundary, slip)
        self.quality = CellQuality(part, self._extension)

        self._thickness = conditions.distance_at_least(boundary, self._least_thickness(), side=-1)
        gaps = np.minimum(self._resolved, boundary.ahead.distances)
        all_conditions = [
            *of_obstacles,
            *conditions.on_their_walls(envelope, walls, boundary, bounds),
            self._thickness,
            conditions.distance_at_least(boundary, gaps, side=1),
        ]
        if rules:
            all_conditions = [
                *rules,
                *(replace(condition, stiffness=PRECEDENCE * condition.stiffness) for condition in all_conditions),
            ]
        self.assumed_motion = self.mean_motion(bounds / 2) if mean_motion is None else mean_motion
        self._bending = Bending(boundary, self.cell_sizes, self._touching(inside), self.assumed_motion)
        penalties = [self._bending.linearized]
        penalties += [
            condition.penalty(boundary, self.cell_sizes, bounds, largest_multiplier) for condition in all_conditions
        ]
        if utilization is not None:
            nearby = utilization_nearby(boundary.surface, utilization)[boundary.vertices]
            penalties.append(resolved_notches(boundary, self.cell_sizes, np.interp(nearby, ACTIVE, (0, 1))))
        self.penalty = Penalty.stacked(penalties)

    def _least_thickness(self) -> np.ndarray:
        """Return the lower bound on the thickness at each vertex.

        What is thinner than the mesh resolves may only not get thinner. What is thinner than the problem allows must
        grow.
        """
        resolved = np.minimum(self._resolved, self.boundary.behind.distances)
        return np.maximum(resolved, self._thinnest)

    def _touching(self, clearances: list[Clearance]) -> np.ndarray:
        """Mark the boundary's vertices that touch one of the obstacles."""
        touching = np.zeros(len(self.cell_sizes), dtype=bool)
        for clearance in clearances:
            for condition in clearance.conditions:
                is_near = condition.offsets > -CONTACT * self.cell_sizes[condition.owners]
                touching[condition.owners[is_near]] = True
        return touching

    def metric(self) -> csr_array:
        """The inner product ⨍ 2 d²/t² + |∇d|² + ℓ² (Δd)², for the thickness t and a length ℓ of about an edge.

        The first two terms are the square of the relative change of stress that d causes, in a thin member and under
        a short wave. ⨍ is the mean over the boundary.

        With a pointwise limit, the terms are weighted by IDLE_STIFFNESS plus the activity. The first takes the larger
        activity of the member's two sides. The others take the vertex's own, times the mean vertex area over its own.
        """
        boundary = self.boundary
        local_weights = np.ones(len(boundary.vertices))
        member_weights = local_weights
        if self._activity is not None:
            opposite = boundary.on_all_points(self._activity)[boundary.surface.facets[boundary.behind.facets]]
            density = boundary.areas.mean() / boundary.areas
            local_weights = IDLE_STIFFNESS + density * self._activity
            member_weights = IDLE_STIFFNESS + np.maximum(
                self._activity, (boundary.behind.weights * opposite).sum(axis=1)
            )
        laplacian = surface_laplacian(boundary)
        zeroth = diags_array(2 * member_weights * boundary.areas / boundary.thickness**2)
        first = surface_laplacian(boundary, local_weights)
        second = (
            laplacian
            @ diags_array(local_weights * (SMOOTHING_LENGTH * boundary.spacing) ** 2 / boundary.areas)
            @ laplacian
        )
        return csr_array(zeroth + first + second) / boundary.surface.areas.sum()

    def points(self, d: np.ndarray) -> np.ndarray:
        """Return the coordinates of all vertices of the mesh after the displacement d."""
        return self.boundary.part.points + self._extension(d)

    def without_overlaps(self, d: np.ndarray) -> np.ndarray:
        """Return d, faded to zero around the places where it would make the body pass through itself.

        That happens where a crevice closes or a tip curls, too quickly for the condition on gaps.
        """
        part = self.boundary.part
        if not overlapping(self.points(d), part.cells).any():
            return d
        old_overlaps = overlapping(part.points, part.cells)
        held_back = d
        places = part.points[:0]
        radii = self.cell_sizes / 2
        while held_back.any():
            new_overlaps = overlapping(self.points(held_back), part.cells) & ~old_overlaps
            if not new_overlaps.any() and self.quality.admits(held_back):
                break
            places = np.concatenate([places, part.points[part.cells[new_overlaps]].mean(axis=1)])
            distances = search_tree(places).query(self.boundary.points)[0]
            held_back = d * (distances / radii - 1).clip(0, 1)
            radii = RADIUS_GROWTH * radii
        return held_back

    def pulled_back(self, gradient: np.ndarray) -> np.ndarray:
        """Return the derivative by d, from the derivative by all vertices' coordinates."""
        return self._extension.transposed(gradient)

    def remainder(self, d: np.ndarray) -> float:
        """Return the true bending energy at d, less its quadratic model in `penalty`."""
        return self._bending.value(self.points(d)) - self._bending.linearized.value(d)

    def remainder_gradient(self, d: np.ndarray) -> np.ndarray:
        return self.pulled_back(self._bending.gradient(self.points(d))) - self._bending.linearized.gradient(d)

    def _graded(self, bounds: np.ndarray) -> np.ndarray:
        """The largest move limits within `bounds` that change slowly along the boundary, and so leave no steps."""
        free = self.boundary.free
        first, second = np.searchsorted(self.boundary.vertices, free.edges).T
        rises = LIMIT_SLOPE * measures(free.points, free.edges)
        bounds = np.where(self.boundary.directions.any(axis=1), bounds, np.inf)
        while True:
            lower = bounds.copy()
            np.minimum.at(lower, first, bounds[second] + rises)
            np.minimum.at(lower, second, bounds[first] + rises)
            if np.array_equal(lower, bounds):
                return np.where(self.boundary.directions.any(axis=1), bounds, 0)
            bounds = lower

    def mean_motion(self, d: np.ndarray) -> float:
        """The mean of |d| over the boundary, in cells."""
        return float(np.average(np.abs(d) / self.cell_sizes, weights=self.boundary.areas))

    def intrusion(self, d: np.ndarray) -> float:
        """How far the boundary lies within an obstacle at the worst, in cells."""
        moved = self.points(d)[self.boundary.vertices]
        depths = [clearance.depths(d, moved) / self.cell_sizes for clearance in self._clearances]
        return float(np.max(depths, initial=0))

    def too_thin(self, d: np.ndarray) -> float:
        """The share of the material that is in members thinner than the problem allows.

        A vertex stands for the volume area · thickness / dim.
        """
        deficits = self._thickness.violations(d)
        thin = deficits > (1 - TOO_THIN) * self._thinnest
        volumes = self.boundary.areas[self._thickness.owners] * (self._thinnest - deficits) / self.boundary.part.dim
        return float(volumes[thin].sum() / self.boundary.volume)
