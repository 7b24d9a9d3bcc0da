"""A design that does not change along a direction."""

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
    """On a moving mesh, each point of the free boundary lies over the boundary of the middle section."""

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
        """The ends."""
        return np.abs(walls.normals @ self._direction) > END


class Extruded(LevelSetRule):
    """φ is interpolated from one value for each line, and so is every change."""

    def __init__(self, phi: LevelSet, direction: np.ndarray, locate: Locator) -> None:
        self._lines = Lines(phi, direction, locate)
        self._direction = direction
        self._counts = np.maximum(self._lines.inside.sum(axis=1, keepdims=True), 1)

    def begin(self, values: np.ndarray, lattice: bool) -> np.ndarray:
        return self._greatest(values) if lattice else self.motion(values)

    def motion(self, change: np.ndarray) -> np.ndarray:
        return self._lines.at_vertices(self._lines.sampled(change).sum(axis=1, keepdims=True) / self._counts)

    def pulled(self, derivative: np.ndarray) -> np.ndarray:
        sums = self._lines.at_vertices_transposed(derivative).sum(axis=1, keepdims=True)
        return self._lines.sampled_transposed(sums / self._counts)

    def correction(self, values: np.ndarray) -> np.ndarray:
        difference = values - self.motion(values)
        return self.motion(difference) - difference

    def _greatest(self, field: np.ndarray) -> np.ndarray:
        lines = self._lines
        return lines.at_vertices(np.where(lines.inside, lines.sampled(field), -1e300).max(axis=1, keepdims=True))

    def spread(self, field: np.ndarray, solid: bool) -> np.ndarray:
        return self._greatest(field)

    def folded(self, points: np.ndarray) -> np.ndarray:
        return points - np.outer(points @ self._direction, self._direction)

    def copies(self, radius: np.ndarray) -> np.ndarray | float:
        return np.maximum(self._lines.length / (radius * (4 / 3 if len(self._direction) == 3 else np.pi / 2)), 1)
