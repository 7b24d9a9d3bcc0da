"""The geometric restrictions on a moving mesh: the design space, the `solid` and `void` regions, and the rules.

The design space is the mesh of the problem's model. `FittedMeshes` builds one `Envelope`, which stays the same through
the moving-mesh stage. Every rank has all of it, as plain arrays. Points x are rows of coordinates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Integral

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...geometry.arrays import MeshArrays, regular_volume, search_tree
from ...geometry.boundaries import region_tag
from ...geometry.pointwise import at_points
from ...geometry.simplices import find, summed
from ...geometry.surfaces import Surface
from ...rules.combined import placed
from ...rules.given import Rule
from ...rules.regions import Region
from .obstacles import Obstacle, Predicate

TOUCHING = 1e-6  # of a cell's size: a point so near to an obstacle's surface is on it
SLIDING = 1e-3  # of a cell's size: a point so near to a wall slides on it
ON_SOLID = 0.1  # cells below a surface, at which it is tested for a `solid` region


@dataclass
class Zone:
    """A `solid` or `void` region: a mask of the design space's cells, and predicates on points."""

    cells: np.ndarray
    predicates: list[Predicate] = field(default_factory=list)

    @classmethod
    def of(cls, region: "Region | None", mesh: fd.MeshGeometry, space: MeshArrays) -> "Zone":
        """Convert a problem's region. `space` has the arrays of the whole `mesh`."""
        zone = cls(np.zeros(len(space.cells), dtype=bool))
        for part in _parts(region):
            if isinstance(part, str | Integral):
                zone.cells[space.regions[region_tag(mesh, part)]] = True
            else:
                zone.predicates.append(lambda x, part=part: at_points(part, x, MPI.COMM_SELF).astype(bool))  # type: ignore[misc]
        return zone


def _parts(region: "Region | None") -> Iterator["Region"]:
    """Flatten a region that may be a nested list."""
    if isinstance(region, list | tuple):
        for part in region:
            yield from _parts(part)
    elif region is not None:
        yield region


def _in_any(obstacles: list[Obstacle], x: np.ndarray) -> np.ndarray:
    """Mark the points that lie in at least one of the obstacles."""
    return np.any([np.zeros(len(x), dtype=bool), *(obstacle.contains(x) for obstacle in obstacles)], axis=0)


class Envelope:
    """Where the material may be: it stays out of the obstacles in `outside`, and covers those in `inside`.

    If it is `bounded`, it also stays in `space`. Otherwise that mesh only tells the size of the cells. Lengths in cells
    refer to `scale` times that size. `thinnest` is the least thickness of a member, or 0.
    """

    def __init__(
        self,
        space: MeshArrays,
        solid: Zone,
        void: Zone,
        bounded: bool,
        scale: float,
        thinnest: float,
        rules: Sequence[Rule],
    ) -> None:
        self.space = space
        self.bounded = bounded
        self.scale = scale
        self.thinnest = thinnest
        self.rules = placed(rules, space.points)
        self._solid = solid
        sizes = (np.abs(space.signed_volumes()) / regular_volume(space.dim)) ** (1 / space.dim)
        counts = np.bincount(space.cells.ravel(), minlength=len(space.points))
        self._sizes = summed(space.cells, sizes[:, None], len(space.points)) / counts.clip(1)
        self._tree = search_tree(space.points)
        self._median_size = float(np.median(sizes))
        self.outside = [Obstacle.of_predicate(space, predicate) for predicate in void.predicates]
        self.inside = [Obstacle.of_predicate(space, predicate) for predicate in solid.predicates]
        if bounded:
            self.outside.append(Obstacle.of_cells(space, ~void.cells, TOUCHING * self._median_size, outside=True))
        elif void.cells.any():
            self.outside.append(Obstacle.of_cells(space, void.cells, TOUCHING * self._median_size))
        if solid.cells.any():
            self.inside.append(Obstacle.of_cells(space, solid.cells, TOUCHING * self._median_size))

    def cell_size(self, x: np.ndarray) -> np.ndarray:
        """Return the size of the design space's cells near each point, times `scale`."""
        return self.scale * self._sizes[self._tree.query(x, k=self.space.dim + 1)[1]].mean(axis=1)

    def is_solid(self, x: np.ndarray) -> np.ndarray:
        """Mark the points that must be material."""
        return _in_any(self.inside, x)

    def has_solid_behind(self, surface: Surface) -> np.ndarray:
        """Mark the points of the surface under which a `solid` region lies."""
        return self.is_solid(
            surface.points - ON_SOLID * self.cell_size(surface.points)[:, None] * surface.vertex_normals
        )

    def is_forbidden(self, x: np.ndarray) -> np.ndarray:
        """Mark the points that must not be material."""
        return _in_any(self.outside, x)

    def off_walls(self, facets: np.ndarray) -> Obstacle:
        """Return the obstacle that consists of all points which are not on these facets of the design space."""
        return Obstacle.away_from(self.space.points, facets, SLIDING * self._median_size)

    def solid_walls(self) -> np.ndarray:
        """The facets of the design space's boundary that belong to `solid`, and so can move neither way."""
        space = self.space
        boundary_facets = self.space.boundary_facets()
        chosen = find(boundary_facets, MeshArrays(space.points, space.cells[self._solid.cells]).sides()) >= 0
        for predicate in self._solid.predicates:
            chosen |= predicate(space.points)[boundary_facets].any(axis=1)
        return boundary_facets[chosen]
