"""The places that a moving boundary must keep out of: beyond the design space, in `void`, and in `solid`.

An obstacle may be known only by a test of points, so distances to it are found by sampling and bisection along
lines. `Envelope` builds the obstacles, and `conditions` turns them into linear conditions. Points are rows of
coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...geometry.arrays import MeshArrays
from ...geometry.simplices import distinct, faces
from ...geometry.surfaces import Surface, is_contact

Predicate = Callable[[np.ndarray], np.ndarray]  # on rows of coordinates

STATIONS = 3  # the number of equally spaced points at which a line is tested, before it is bisected
BISECTIONS = 10


@dataclass(frozen=True)
class Obstacle:
    """A region, given by the test whether it `contains` a point.

    `corners` are points of its surface. The moving boundary is kept clear of them too, since a facet could cut into
    the obstacle though all its vertices are outside. An obstacle that consists of cells also has its whole `surface`.
    """

    contains: Predicate
    corners: np.ndarray
    surface: Surface | None = None

    @classmethod
    def of_cells(cls, mesh: MeshArrays, cells: np.ndarray, tolerance: float, *, outside: bool = False) -> "Obstacle":
        """Make the obstacle of these cells, or of all that is `outside` them.

        Points within `tolerance` of its surface are free.
        """
        body = MeshArrays(mesh.points, mesh.cells[cells])
        facets = body.boundary_facets()
        surface = Surface(mesh.points, facets[~is_contact(body, facets)])
        sign = 1 if outside else -1
        corners = mesh.points[np.unique(surface.facets)]
        return cls(lambda x: sign * surface.nearest(x).distances > tolerance, corners, surface)

    @classmethod
    def of_predicate(cls, mesh: MeshArrays, predicate: Predicate) -> "Obstacle":
        """Make the obstacle where a predicate holds. Its corners are where the mesh's edges enter it."""
        inside = predicate(mesh.points)
        is_cut = np.ptp(inside[mesh.cells].astype(int), axis=1) > 0
        edges = faces(mesh.cells[is_cut], 2)
        edges = distinct(edges[inside[edges[:, 0]] != inside[edges[:, 1]]])
        edges = np.where(inside[edges[:, :1]], edges[:, ::-1], edges)  # each now leads inwards
        starts = mesh.points[edges[:, 0]]
        ends = mesh.points[edges[:, 1]]
        shares = _bisected(predicate, starts, ends - starts, np.zeros(len(edges)), np.ones(len(edges)))
        return cls(predicate, starts + shares[:, None] * (ends - starts))

    @classmethod
    def away_from(cls, points: np.ndarray, facets: np.ndarray, tolerance: float) -> "Obstacle":
        """Make the obstacle of all points that are farther than `tolerance` from the facets."""
        surface = Surface(points, facets)
        return cls(lambda x: np.abs(surface.nearest(x).distances) > tolerance, points[:0])

    def free_distance(self, x: np.ndarray, directions: np.ndarray, search_radius: np.ndarray) -> np.ndarray:
        """Return how far each point can go along its direction; infinity if that is beyond its `search_radius`.

        A point within the obstacle gets the negative distance by which it must go back, or 0 if that is beyond the
        radius.
        """
        within = self.contains(x)
        signed_radius = np.where(within, -search_radius, search_radius)
        clearance = np.where(within, 0, np.inf)
        remaining = np.arange(len(x))
        for station in range(1, STATIONS + 1):
            far = signed_radius[remaining] * station / STATIONS
            crossed = self.contains(x[remaining] + far[:, None] * directions[remaining]) != within[remaining]
            crossing = remaining[crossed]
            far = far[crossed]
            near = far * (station - 1) / station
            free = np.minimum(near, far)
            blocked = np.maximum(near, far)
            clearance[crossing] = _bisected(self.contains, x[crossing], directions[crossing], free, blocked)
            remaining = remaining[~crossed]
        return clearance


def _bisected(
    contains: Predicate, x: np.ndarray, along: np.ndarray, free: np.ndarray, blocked: np.ndarray
) -> np.ndarray:
    """Return the last free position s on each line x + s · along, by bisection between a free and a blocked s."""
    if not len(x):
        return free
    for _ in range(BISECTIONS):
        middle = (free + blocked) / 2
        inside = contains(x + middle[:, None] * along)
        free = np.where(inside, free, middle)
        blocked = np.where(inside, middle, blocked)
    return free
