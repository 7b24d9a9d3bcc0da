"""The region within a distance of a place on the mesh, for a problem's `solid` or `void`.

`around` only records the request, since it knows no mesh. `on_mesh` later turns it into a predicate on x.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ...errors import number
from ...geometry.arrays import search_tree
from ...geometry.surfaces import Surface
from ...rules.regions import Region
from .nodes import Nodes
from .places import Place, Where


@dataclass(frozen=True)
class Around:
    """The region within `distance` of the place `where`, before there is a mesh."""

    where: Where
    distance: float


def around(where: Where, distance: float) -> Around:
    """The region within `distance` of `where`, a named surface or another place, for a problem's `solid` or `void`."""
    return Around(where, number("the distance", distance, above=0))


class _Within:
    """A predicate on x that is true within a distance of a place. Every rank has the whole place.

    The distance to the nearest vertex decides, except where a facet may be near enough though no vertex is.
    """

    def __init__(self, nodes: Nodes, region: Around) -> None:
        place = Place(nodes, region.where)
        self._distance = region.distance * (1 + 1e-9)  # a layer of vertices at just that distance is in
        self._vertices = search_tree(nodes.gathered(nodes.x, place.chosen))
        corners = np.concatenate(nodes.comm.allgather(nodes.x[nodes.facets[place.facets]]))
        facets = np.arange(corners.size // nodes.dim).reshape(-1, nodes.dim)
        self._surface = Surface(corners.reshape(-1, nodes.dim), facets) if len(facets) else None
        self._longest_edge = np.linalg.norm(np.ptp(corners, axis=1), axis=1).max(initial=0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        points = np.reshape(x, (len(x), -1)).T
        distances = self._vertices.query(points, distance_upper_bound=2 * self._distance + self._longest_edge)[0]
        unsure = (distances > self._distance) & (distances < self._distance + self._longest_edge)
        if self._surface and unsure.any():
            distances[unsure] = np.abs(self._surface.nearest(points[unsure]).distances)
        return (distances <= self._distance).reshape(np.shape(x)[1:])


def on_mesh(region: "Region | Around | None", mesh: fd.MeshGeometry) -> "Region | None":
    """The same region, with a predicate in place of each `around`. Collective."""
    if isinstance(region, Around):
        return _Within(Nodes(mesh, 1), region)
    if isinstance(region, list | tuple):
        return type(region)(on_mesh(part, mesh) for part in region)
    return region
