"""What a problem asks of the geometry alone, as whole arrays on every rank."""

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
SLIDING = 1e-3  # and one so near to a wall slides on it
ON_SOLID = 0.1  # cells


@dataclass
class Zone:
    """A `solid` or `void` region: some cells of the design space, and where some predicates hold."""

    cells: np.ndarray
    predicates: list[Predicate] = field(default_factory=list)

    @classmethod
    def of(cls, region: "Region | None", mesh: fd.MeshGeometry, space: MeshArrays) -> "Zone":
        zone = cls(np.zeros(len(space.cells), dtype=bool))
        for part in _parts(region):
            if isinstance(part, str | Integral):
                zone.cells[space.regions[region_tag(mesh, part)]] = True
            else:
                zone.predicates.append(lambda x, part=part: at_points(part, x, MPI.COMM_SELF).astype(bool))  # type: ignore[misc]
        return zone


def _parts(region: "Region | None") -> Iterator["Region"]:
    if isinstance(region, list | tuple):
        for part in region:
            yield from _parts(part)
    elif region is not None:
        yield region


class Envelope:
    """The material stays out of the obstacles in `outside`, and covers those `inside`.

    If it is `bounded`, it also stays in `space`. Otherwise that mesh only tells the size of the cells.
    Lengths in cells refer to `scale` times that size.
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
        self._unit = float(np.median(sizes))
        self.outside = [Obstacle.of_predicate(space, each) for each in void.predicates]
        self.inside = [Obstacle.of_predicate(space, each) for each in solid.predicates]
        if bounded:
            self.outside.append(Obstacle.of_cells(space, ~void.cells, TOUCHING * self._unit, outside=True))
        elif void.cells.any():
            self.outside.append(Obstacle.of_cells(space, void.cells, TOUCHING * self._unit))
        if solid.cells.any():
            self.inside.append(Obstacle.of_cells(space, solid.cells, TOUCHING * self._unit))

    def cell_size(self, x: np.ndarray) -> np.ndarray:
        """That of the design space near each point."""
        return self.scale * self._sizes[self._tree.query(x, k=self.space.dim + 1)[1]].mean(axis=1)

    def is_solid(self, x: np.ndarray) -> np.ndarray:
        return np.any([np.zeros(len(x), dtype=bool), *(obstacle.contains(x) for obstacle in self.inside)], axis=0)

    def has_solid_behind(self, skin: Surface) -> np.ndarray:
        """For each of its points, whether a `solid` region lies just within."""
        return self.is_solid(skin.points - ON_SOLID * self.cell_size(skin.points)[:, None] * skin.vertex_normals)

    def is_forbidden(self, x: np.ndarray) -> np.ndarray:
        return np.any([np.zeros(len(x), dtype=bool), *(obstacle.contains(x) for obstacle in self.outside)], axis=0)

    def off_walls(self, facets: np.ndarray) -> Obstacle:
        """All that is not on these facets of the design space."""
        return Obstacle.away_from(self.space.points, facets, SLIDING * self._unit)

    def solid_walls(self) -> np.ndarray:
        """The facets of the design space's boundary that belong to `solid`, and so can move neither way."""
        space = self.space
        skin = self.space.skin()
        chosen = find(skin, MeshArrays(space.points, space.cells[self._solid.cells]).sides()) >= 0
        for predicate in self._solid.predicates:
            chosen |= predicate(space.points)[skin].any(axis=1)
        return skin[chosen]
