"""The overhang rule on a moving mesh: a design that can be printed without supports.

A point is supported if a path through the material leads down from it to the build plate, and never gets flatter than
the overhang angle. That bounds the slope of an underside. It also rules out drips, whose lowest point has nothing below
it. The rule is known from the overhang filter for densities by Langelaar, Struct. Multidisc. Optim. 55 (2017).

A path consists of straight links. A link's gap is the distance by which it ends outside the cone of self-supporting
directions. Shortest paths, with the gaps as lengths, give each boundary vertex its distance from the supported
material, and the link whose gap must be closed. The level-set form of the rule is in `printable`.

An `Outline` is the current boundary: its `surface`, a mask of the vertices at which material is kept, the local cell
sizes, and a test for points that are forbidden to the material. `Conditions` are rows of matrix @ u + offsets ≤ 0 for
the displacements u of its vertices.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..geometry.probes import Locator
from ..geometry.surfaces import Surface
from ..levelset.field import LevelSet
from .cones import ON_PLATE, Cone
from .given import Overhang
from .interface import Conditions, LevelSetRule, Outline, PlacedRule, Violation, displacement_rows
from .printable import Printable

# Degrees by which undersides are made steeper than asked. A long strut that is a little too flat loses its whole
# section, and with it all that it carries.
MARGIN = 1.5
STATIONS = 5  # the number of points on a triangle's opposite edge at which a link from a vertex may end
BELOW = 0.1  # how far beneath a vertex material is looked for, as a fraction of the local edge length


class Printing(PlacedRule):
    """An `Overhang` rule along the unit `direction`, in the design space whose convex hull has the vertices `hull`."""

    def __init__(self, rule: Overhang, direction: np.ndarray, hull: np.ndarray) -> None:
        self._rule = rule
        heights = hull @ direction
        self._height = float(np.ptp(heights))
        self._cone = Cone(direction, np.radians(rule.angle), float(heights.min()))
        self._strict_cone = self._cone.steeper(MARGIN)

    def on_level_set(self, phi: LevelSet, locate: Locator) -> LevelSetRule:
        return Printable(phi, self._cone, locate, str(self._rule))

    def anchored(self, walls: Surface) -> np.ndarray:
        """Mark the walls that lie on the build plate."""
        return self._cone.heights(walls.points)[walls.facets].max(axis=1) < 1e-6 * self._height

    def conditions(self, outline: Outline) -> list[Conditions]:
        """The linearized inequalities gap ≤ 0, for the first link from each vertex that has no material beneath it.

        So each such vertex lies within the cone of a point on one of its facets.
        """
        surface = outline.surface
        paths = _Paths(outline, self._strict_cone, self._height)
        links = paths.best_links()
        gradients = self._strict_cone.gap_gradients(links.arms)
        simplices = np.column_stack([links.vertices, links.sides])
        weights = np.column_stack([np.ones(len(simplices)), -links.weights])
        matrix = displacement_rows(len(surface.points), simplices, weights, gradients)
        return [Conditions(csr_array(matrix), self._strict_cone.gaps(links.arms), links.vertices, one_sided=True)]

    def violation(self, outline: Outline) -> Violation:
        """The integral over the boundary of the distance from the supported material.

        The centres of the undersides are sampled too, since only they show a bridge between supported vertices. An
        underside's distance is the average of that at its centre and the mean over its corners.
        """
        surface = outline.surface
        distances = _Paths(outline, self._cone, self._height).distances[surface.facets]
        at_centres = (distances + self._cone.gaps(surface.centres[:, None] - surface.points[surface.facets])).min(
            axis=1
        )
        is_underside = -surface.normals @ self._cone.direction > np.cos(self._cone.angle)
        is_underside &= ~_needs_no_support(outline, self._cone)[surface.facets].all(axis=1)
        means = (distances.mean(axis=1) + np.where(is_underside, at_centres.clip(0), distances.mean(axis=1))) / 2
        return Violation(float(surface.areas @ means))


@dataclass(frozen=True)
class _Links:
    """Straight pieces of paths. Each leads from one of `vertices` to a point in the simplex of the same row of `sides`.

    `weights` are the barycentric coordinates of that point.
    """

    vertices: np.ndarray
    sides: np.ndarray
    weights: np.ndarray
    arms: np.ndarray  # from that point to the vertex

    @classmethod
    def along(cls, surface: Surface) -> "_Links":
        """The links across each facet, from each of its corners to points on the opposite side."""
        shares = np.linspace(0, 1, STATIONS)
        stations = np.column_stack([shares, 1 - shares]) if surface.dim == 3 else np.ones((1, 1))
        rotated_facets = np.concatenate([np.roll(surface.facets, k, axis=1) for k in range(surface.dim)])
        rows = np.repeat(rotated_facets, len(stations), axis=0)
        return cls.between(surface, rows[:, 0], rows[:, 1:], np.tile(stations, (len(rotated_facets), 1)))

    @classmethod
    def between(cls, surface: Surface, vertices: np.ndarray, sides: np.ndarray, weights: np.ndarray) -> "_Links":
        """The links with these ends, with their vectors computed from the surface's points."""
        ends = np.einsum("nk,nki->ni", weights, surface.points[sides])
        return cls(vertices, sides, weights, surface.points[vertices] - ends)

    def rows(self, chosen: np.ndarray) -> "_Links":
        """The links that an index array or a mask selects."""
        return _Links(self.vertices[chosen], self.sides[chosen], self.weights[chosen], self.arms[chosen])

    def at_ends(self, values: np.ndarray) -> np.ndarray:
        """Interpolate vertex values at the far end of each link."""
        return (self.weights * values[self.sides]).sum(axis=1)


def _needs_no_support(outline: Outline, cone: Cone) -> np.ndarray:
    """Mark the points on the plate, and the prescribed ones without room for a support, of which the run has warned."""
    points = outline.surface.points
    exempt = cone.heights(points) < ON_PLATE * outline.cell_sizes
    kept = np.flatnonzero(outline.is_kept & ~exempt)
    below = points[kept, None] + outline.cell_sizes[kept, None, None] / 2 * cone.downward_rays()
    exempt[kept] = outline.is_forbidden(below.reshape(-1, points.shape[1])).reshape(below.shape[:2]).all(axis=1)
    return exempt


class _Paths:
    """The `distances` of the boundary's vertices from the supported material, by the Bellman-Ford method.

    A path runs along the boundary, or straight down through the material. The distance d is zero at the vertices that
    need no support, and elsewhere satisfies

        d(vertex) = min over its links of max(0, gap of the link + d(far end of the link)).

    The gap of a link within the cone is negative. `height`, that of the design space, is the initial bound on d.
    """

    def __init__(self, outline: Outline, cone: Cone, height: float) -> None:
        surface = outline.surface
        self._cone = cone
        self._is_source = _needs_no_support(outline, cone)
        # A vertex is resting if it has material just beneath it. It gets a vertical link to where that material ends.
        vertices = np.unique(surface.facets)
        steps = BELOW * surface.vertex_spacing[vertices]
        beneath = surface.nearest(surface.points[vertices] - np.outer(steps, cone.direction)).distances
        resting = vertices[beneath < -BELOW * steps]
        down = np.broadcast_to(-cone.direction, (len(resting), surface.dim))
        exits = surface.cast(surface.points[resting], down, 1.01 * height, facing=1e-9)
        through = _Links.between(surface, resting, surface.facets[exits.facets], exits.weights).rows(exits.facets >= 0)
        self._is_resting = np.isin(np.arange(len(surface.points)), resting)
        self._along = _Links.along(surface)
        self.distances = np.where(self._is_source, 0, height)
        self._relax([self._along, through], 1e-3 * outline.cell_sizes.min())

    def _relax(self, families: list[_Links], tolerance: float) -> None:
        """Relax the distances over all links, until none falls by as much as `tolerance`."""
        gaps = [self._cone.gaps(links.arms) for links in families]
        while True:
            shorter = self.distances.copy()
            for links, gap in zip(families, gaps, strict=True):
                np.minimum.at(shorter, links.vertices, (gap + links.at_ends(self.distances)).clip(0))
            gain = (self.distances - shorter).max()
            self.distances = shorter
            if gain < tolerance:
                return

    def best_links(self) -> _Links:
        """The first piece of the path from each vertex that has no material beneath it."""
        links = self._along.rows(~(self._is_source | self._is_resting)[self._along.vertices])
        order = np.argsort(self._cone.gaps(links.arms) + links.at_ends(self.distances), kind="stable")
        return links.rows(order[np.unique(links.vertices[order], return_index=True)[1]])
