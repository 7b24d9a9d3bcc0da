"""The extrusion rule: a design whose cross-section does not change along a direction.

`Extrusion` states it for a moving mesh, as conditions on the boundary. `Extruded` enforces it on the level set φ, by
averaging along lines in that direction. The material is where φ < 0.

`Lines` interpolates between the mesh's vertices and a regular grid of such lines, whose arrays are [line, point].
`values` are those of φ at this rank's own vertices. An `Outline` is the current boundary of a moving mesh, and a wall
is a boundary facet of the design space. The module `interface` defines the methods that both classes override.
"""

import numpy as np

from ..geometry.probes import Locator
from ..geometry.surfaces import Surface
from ..levelset.field import LevelSet
from .given import Extrude, axis_of
from .images import AffineMap, image_mismatch, image_on_surface
from .interface import Conditions, LevelSetRule, Outline, PlacedRule, Violation
from .lines import Lines

END = 0.5  # the cosine between a wall's normal and the direction, above which the wall is an end of the extrusion


class Extrusion(PlacedRule):
    """An `Extrude` rule in the design space whose convex hull has the vertices `hull`.

    On a moving mesh, the projection of each free boundary point on the middle section must lie on the boundary.
    """

    def __init__(self, rule: Extrude, hull: np.ndarray) -> None:
        self._direction = direction = axis_of(rule)
        heights = hull @ direction
        middle = (heights.min() + heights.max()) / 2 * direction
        self._onto_middle = AffineMap.about(middle, np.eye(len(direction)) - np.outer(direction, direction))

    def on_level_set(self, phi: LevelSet, locate: Locator) -> LevelSetRule:
        return Extruded(phi, self._direction, locate)

    def conditions(self, outline: Outline) -> list[Conditions]:
        return [image_on_surface(outline, self._onto_middle)]

    def violation(self, outline: Outline) -> Violation:
        return Violation(image_mismatch(outline, self._onto_middle))

    def anchored(self, walls: Surface) -> np.ndarray:
        """Mark the walls that are the end faces of the extrusion."""
        return np.abs(walls.normals @ self._direction) > END


class Extruded(LevelSetRule):
    """The projection of φ, and of every change of it, on the fields that have one value on each line."""

    def __init__(self, phi: LevelSet, direction: np.ndarray, locate: Locator) -> None:
        self._lines = Lines(phi, direction, locate)
        self._direction = direction
        self._counts = np.maximum(self._lines.inside.sum(axis=1, keepdims=True), 1)

    def feasible_start(self, values: np.ndarray, lattice: bool) -> np.ndarray:
        """The mean of φ along each line; for an initial `lattice` of holes the maximum, which makes through-holes."""
        return self._line_maxima(values) if lattice else self.project(values)

    def project(self, change: np.ndarray) -> np.ndarray:
        """The mean of a change along each line, at the vertices."""
        return self._lines.at_vertices(self._lines.sampled(change).sum(axis=1, keepdims=True) / self._counts)

    def project_transposed(self, derivative: np.ndarray) -> np.ndarray:
        sums = self._lines.at_vertices_transposed(derivative).sum(axis=1, keepdims=True)
        return self._lines.sampled_transposed(sums / self._counts)

    def correction(self, values: np.ndarray) -> np.ndarray:
        """The change −(I − P)² φ that restores a constant cross-section, where P is the averaging of `project`.

        An exact projection would give −(I − P) φ. But P interpolates between the mesh and the grid, so P² ≠ P, and
        (I − P) φ has a part that is constant along the lines. Applying I − P again removes that part, which would
        otherwise blur the cross-section.
        """
        difference = values - self.project(values)
        return self.project(difference) - difference

    def _line_maxima(self, field: np.ndarray) -> np.ndarray:
        """The maximum of a field along each line, at the vertices."""
        lines = self._lines
        return lines.at_vertices(np.where(lines.inside, lines.sampled(field), -1e300).max(axis=1, keepdims=True))

    def spread(self, field: np.ndarray, solid: bool) -> np.ndarray:
        return self._line_maxima(field)

    def folded(self, points: np.ndarray) -> np.ndarray:
        """Project the points on one cross-section, so that all points of a line coincide."""
        return points - np.outer(points @ self._direction, self._direction)

    def volume_multiplicity(self, radius: np.ndarray) -> np.ndarray | float:
        """The volume of the cylinder that a ball sweeps along a line of mean length, over that of the ball."""
        ball_over_section = radius * (4 / 3 if len(self._direction) == 3 else np.pi / 2)
        return np.maximum(self._lines.length / ball_over_section, 1)
