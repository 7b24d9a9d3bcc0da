"""The control of the moving-mesh stage: normal displacements d of the free boundary, extended into the mesh."""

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
from .conditions import Condition
from .envelope import Envelope
from .extension import Extension, surface_laplacian
from .quality import CellQuality
from .rules import rule_conditions
from .smoothness import Bending, resolved_notches

MOVE_LIMIT = 0.25  # of the local thickness or else of a cell, in one iteration
LONGEST_MOVE = 1.5  # cells. In a bulky part, longer moves leave spikes at its corners.
LIMIT_SLOPE = 0.2  # the most that a move limit changes by, along the boundary
SMOOTHING_LENGTH = 0.7  # edges; shorter waves are damped in the inner product
ACTIVE = (0.6, 0.9)  # shares of a pointwise limit between which it comes to count
PRECEDENCE = 10.0  # of the other conditions over the rules, which must yield where both cannot hold
IDLE_STIFFNESS = 0.1  # of the inner product where it does not, so that idle material moves in long steps


class MeshControl:
    """Everything is linearized about the mesh of `boundary`, and serves for one iteration.

    `walls` are the design space's facets along which vertices may slide. `utilization` is the value over its limit
    at each vertex, if the model has a pointwise limit. `pace` is that of the last iteration, and `pull` its largest
    multiplier.
    """

    def __init__(
        self,
        boundary: Boundary,
        envelope: Envelope,
        walls: np.ndarray,
        utilization: np.ndarray | None,
        pace: float | None,
        pull: float,
    ) -> None:
        self.boundary = boundary
        part = boundary.part
        self.cell_sizes = envelope.cell_size(boundary.points)
        self._thinnest = envelope.thinnest
        self._resolved = RESOLUTIONS[part.dim].thinnest * self.cell_sizes
        self._activity = None
        if utilization is not None:
            self._activity = boundary.smoothed(np.interp(utilization[boundary.vertices], ACTIVE, (0, 1)), passes=2)

        cells = (MOVE_LIMIT * boundary.thickness / self.cell_sizes).clip(MOVE_LIMIT, LONGEST_MOVE)
        bounds = self._graded(cells * self.cell_sizes)
        stiffness = 100 * conditions.STIFFNESS * boundary.areas / self.cell_sizes / boundary.volume
        self.move_limits = MoveLimits(bounds, stiffness)
        outside = [c for each in envelope.outside for c in conditions.clear_of(each, boundary, 1, bounds)]
        inside = [c for each in envelope.inside for c in conditions.clear_of(each, boundary, -1, bounds)]
        self._obstacles = [*outside, *inside]
        slip = boundary.directions.any(axis=1) & ~boundary.on_wall
        rules = rule_conditions(boundary, envelope)
        for each in (*self._obstacles, *(rule for rule in rules if rule.one_sided)):
            slip[each.owners] &= boundary.is_smooth[each.owners]
        self._extension = Extension(boundary, slip)
        self.quality = CellQuality(part, self._extension)
        self._thickness = conditions.distance_at_least(boundary, self._least_thickness(), side=-1)
        gaps = np.minimum(self._resolved, boundary.ahead.distances)
        every = [
            *self._obstacles,
            *conditions.on_their_walls(envelope, walls, boundary, bounds),
            self._thickness,
            conditions.distance_at_least(boundary, gaps, side=1),
        ]
        if rules:
            every = [*rules, *(replace(each, stiffness=PRECEDENCE * each.stiffness) for each in every)]
        self.assumed_pace = self.pace(bounds / 2) if pace is None else pace
        self._bending = Bending(boundary, self.cell_sizes, self._touching(inside), self.assumed_pace)
        penalties = [self._bending.linearized, *(c.penalty(boundary, self.cell_sizes, bounds, pull) for c in every)]
        if utilization is not None:
            nearby = utilization_nearby(boundary.skin, utilization)[boundary.vertices]
            penalties.append(resolved_notches(boundary, self.cell_sizes, np.interp(nearby, ACTIVE, (0, 1))))
        self.penalty = Penalty.stacked(penalties)

    def _least_thickness(self) -> np.ndarray:
        """What is thinner than the mesh can follow only stays so. What is thinner than the problem allows must grow."""
        resolved = np.minimum(self._resolved, self.boundary.behind.distances)
        return np.maximum(resolved, self._thinnest)

    def _touching(self, obstacles: list[Condition]) -> np.ndarray:
        touching = np.zeros(len(self.cell_sizes), dtype=bool)
        for each in obstacles:
            touching[each.owners[each.offsets > -0.05 * self.cell_sizes[each.owners]]] = True
        return touching

    def metric(self) -> csr_array:
        """The inner product ⨍ 2 d²/t² + |∇d|² + ℓ² (Δd)², for the thickness t and a length ℓ of about an edge.

        The first two terms are the square of the relative change of stress that d causes, in a thin member and under
        a short wave.
        """
        boundary = self.boundary
        own = member = np.ones(len(boundary.vertices))
        if self._activity is not None:
            opposite = boundary.on_all_points(self._activity)[boundary.skin.facets[boundary.behind.facets]]
            density = boundary.areas.mean() / boundary.areas
            own = IDLE_STIFFNESS + density * self._activity
            member = IDLE_STIFFNESS + np.maximum(self._activity, (boundary.behind.weights * opposite).sum(axis=1))
        laplacian = surface_laplacian(boundary)
        zeroth = diags_array(2 * member * boundary.areas / boundary.thickness**2)
        first = surface_laplacian(boundary, own)
        second = laplacian @ diags_array(own * (SMOOTHING_LENGTH * boundary.spacing) ** 2 / boundary.areas) @ laplacian
        return csr_array(zeroth + first + second) / boundary.skin.areas.sum()

    def points(self, d: np.ndarray) -> np.ndarray:
        return self.boundary.part.points + self._extension(d)

    def without_overlaps(self, d: np.ndarray) -> np.ndarray:
        """d, less its part around the places where it would make the body pass through itself.

        That happens where a crevice closes or a tip curls, too quickly for the condition on gaps.
        """
        part = self.boundary.part
        if not overlapping(self.points(d), part.cells).any():
            return d
        known = overlapping(part.points, part.cells)
        held_back = d
        places = part.points[:0]
        radii = self.cell_sizes / 2
        while held_back.any():
            found = overlapping(self.points(held_back), part.cells) & ~known
            if not found.any() and self.quality.admits(held_back):
                break
            places = np.concatenate([places, part.points[part.cells[found]].mean(axis=1)])
            held_back = d * (search_tree(places).query(self.boundary.points)[0] / radii - 1).clip(0, 1)
            radii = 1.5 * radii
        return held_back

    def pulled_back(self, gradient: np.ndarray) -> np.ndarray:
        """The derivative by d, from that by all vertices' coordinates."""
        return self._extension.transposed(gradient)

    def remainder(self, d: np.ndarray) -> float:
        """What the bending energy has beyond its linearization in `penalty`."""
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

    def pace(self, d: np.ndarray) -> float:
        """The mean of |d| over the boundary, in cells."""
        return float(np.average(np.abs(d) / self.cell_sizes, weights=self.boundary.areas))

    def intrusion(self, d: np.ndarray) -> float:
        """How far the boundary lies within an obstacle at the worst, in cells."""
        depths = [each.violations(d) / self.cell_sizes[each.owners] for each in self._obstacles]
        return float(np.concatenate([[0], *depths]).max())

    def too_thin(self, d: np.ndarray) -> float:
        """The share of the material that is in members thinner than the problem allows."""
        lacking = self._thickness.violations(d)
        thin = lacking > (1 - TOO_THIN) * self._thinnest
        volumes = self.boundary.areas[self._thickness.owners] * (self._thinnest - lacking) / self.boundary.part.dim
        return float(volumes[thin].sum() / self.boundary.volume)
