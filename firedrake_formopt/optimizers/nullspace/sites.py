"""The greedy choice of well-separated vertices, at which `nucleation` puts new holes or material.

Each rank keeps its best vertex in each box of a grid. These are gathered and sorted by their gain, and a vertex is
dropped if it is too near a better one. The result does not depend on how the mesh is partitioned.
"""

import numpy as np

from ...geometry.arrays import quotient, search_tree
from ...levelset.field import LevelSet
from ...parallel.collective import largest


class Sites:
    """The `allowed` vertices of the greatest gain that lie `spacing` apart, with the best first. Collective.

    The arrays have a row for each of this rank's vertices. `places` are their positions, mapped so that vertices which
    a symmetry or an extrusion ties together coincide. `volumes` is the volume that a site there would change. Those of
    the chosen sites add up to less than the `budget`, unless there is only one. Equal gains are ordered by
    `phi.tie_breaks`, which depends only on a vertex's position.
    """

    def __init__(
        self,
        phi: LevelSet,
        places: np.ndarray,
        allowed: np.ndarray,
        gains: np.ndarray,
        spacing: np.ndarray,
        volumes: np.ndarray,
        budget: float,
    ) -> None:
        self._comm = phi.comm
        sort_keys = quotient(-gains * allowed, largest(phi.comm, np.abs(gains * allowed)))
        sort_keys = sort_keys.astype(np.float32)  # so that rounding does not decide between equal gains
        # Only the best of each box is sent to the other ranks. A box's side is the least spacing over π.
        least_spacing = -largest(phi.comm, -spacing)
        boxes = np.floor((places - phi.scales.low) * np.pi / least_spacing)
        self._local_vertices = np.flatnonzero(allowed)
        self._local_vertices = self._local_vertices[
            _best_of_each_box(
                boxes[self._local_vertices], sort_keys[self._local_vertices], phi.tie_breaks[self._local_vertices]
            )
        ]
        self._order = _best_of_each_box(*map(self._gathered, (boxes, sort_keys, phi.tie_breaks)))
        self._order = self._order[_apart(self.values(places), self.values(spacing))]
        spent = np.cumsum(self.values(volumes))
        self._order = self._order[: max(np.count_nonzero(spent < budget), 1)]

    def __len__(self) -> int:
        return len(self._order)

    def _gathered(self, field: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(field[self._local_vertices]))

    def values(self, field: np.ndarray) -> np.ndarray:
        """Return a field's rows at all sites, from its rows for this rank's own vertices. Collective."""
        return self._gathered(field)[self._order]


def _best_of_each_box(boxes: np.ndarray, sort_keys: np.ndarray, tie_breaks: np.ndarray) -> np.ndarray:
    """Return the index of the point with the lowest key in each box, in the order of rising keys."""
    order = np.lexsort([tie_breaks, sort_keys])
    first_in_box = np.unique(boxes[order], axis=0, return_index=True)[1]
    return order[np.sort(first_in_box)]


def _apart(points: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Mark the points that are not within the spacing of an earlier one that is kept."""
    kept = np.ones(len(points), dtype=bool)
    for k, near in enumerate(map(np.array, search_tree(points).query_ball_point(points, spacing))):
        kept[near[near > k]] &= ~kept[k]
    return kept
