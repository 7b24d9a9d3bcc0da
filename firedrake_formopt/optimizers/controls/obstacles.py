"""The places that a moving boundary must keep out of: beyond the design space, in `void`, and in `solid`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...geometry.arrays import MeshArrays
from ...geometry.simplices import distinct, faces
from ...geometry.surfaces import Surface, is_contact

Predicate = Callable[[np.ndarray], np.ndarray]  # on rows of coordinates

STATIONS = 3  # at which a line is tried, before it is bisected
BISECTIONS = 10


@dataclass(frozen=True)
class Obstacle:
    """`corners` are points of its surface. A boundary that passes them by does not cut it between two vertices."""

    contains: Predicate
    corners: np.ndarray

    @classmethod
    def of_cells(cls, mesh: MeshArrays, cells: np.ndarray, tolerance: float, *, outside: bool = False) -> "Obstacle":
        """Those cells, or all that is `outside` them. Points within `tolerance` of their surface are free."""
        body = MeshArrays(mesh.points, mesh.cells[cells])
        skin = body.skin()
        surface = Surface(mesh.points, skin[~is_contact(body, skin)])
        sign = 1 if outside else -1
        return cls(lambda x: sign * surface.nearest(x).distances > tolerance, mesh.points[np.unique(surface.facets)])

    @classmethod
    def of_predicate(cls, mesh: MeshArrays, predicate: Predicate) -> "Obstacle":
        """Its corners are where the mesh's edges enter it."""
        inside = predicate(mesh.points)
        edges = faces(mesh.cells[np.ptp(inside[mesh.cells].astype(int), axis=1) > 0], 2)
        edges = distinct(edges[inside[edges[:, 0]] != inside[edges[:, 1]]])
        edges = np.where(inside[edges[:, :1]], edges[:, ::-1], edges)
        starts = mesh.points[edges[:, 0]]
        ends = mesh.points[edges[:, 1]]
        shares = _bisected(predicate, starts, ends - starts, np.zeros(len(edges)), np.ones(len(edges)))
        return cls(predicate, starts + shares[:, None] * (ends - starts))

    @classmethod
    def away_from(cls, points: np.ndarray, facets: np.ndarray, tolerance: float) -> "Obstacle":
        """All that is farther than `tolerance` from the facets."""
        surface = Surface(points, facets)
        return cls(lambda x: np.abs(surface.nearest(x).distances) > tolerance, points[:0])

    def room(self, x: np.ndarray, directions: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """How far each point can go along its direction: infinitely if farther than its `reach`.

        A point within the obstacle gets the negative distance by which it must go back, or 0 if that is beyond reach.
        """
        within = self.contains(x)
        signed_reach = np.where(within, -reach, reach)
        room = np.where(within, 0, np.inf)
        sought = np.arange(len(x))
        for station in range(1, STATIONS + 1):
            far = signed_reach[sought] * station / STATIONS
            crossed = self.contains(x[sought] + far[:, None] * directions[sought]) != within[sought]
            found = sought[crossed]
            far = far[crossed]
            near = far * (station - 1) / station
            free = np.minimum(near, far)
            taken = np.maximum(near, far)
            room[found] = _bisected(self.contains, x[found], directions[found], free, taken)
            sought = sought[~crossed]
        return room


def _bisected(contains: Predicate, x: np.ndarray, along: np.ndarray, free: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """The last free position on each line x + s · along, given a free and a taken one."""
    for _ in range(BISECTIONS if len(x) else 0):
        middle = (free + taken) / 2
        inside = contains(x + middle[:, None] * along)
        free = np.where(inside, free, middle)
        taken = np.where(inside, middle, taken)
    return free
