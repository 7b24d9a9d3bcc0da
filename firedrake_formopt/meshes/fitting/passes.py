"""From the cut to a good mesh, by turns of remeshing and smoothing."""

import numpy as np

from ...geometry.arrays import regular_volume, search_tree, signed_volumes
from ...geometry.simplices import faces, measures, summed
from .carving import blunted
from .fairing import Surface, Target
from .labelled import Labelled
from .mending import grades, mended
from .mmg import GRADATION, remeshed

EXACT = 1e-3  # the reach of a cut that changes nothing but rounding errors
POOR_SHARE = {2: 0, 3: 1e-3}  # of the cells, by dimension
_SMOOTHED = 2  # passes that begin with smoothing
_MOST = {2: 9, 3: 4}  # passes, by dimension
_DEVIATION = {2: 0.01, 3: 0.05}  # of a facet from its surface, as a share of the cells' size


class Sizes:
    """Those of the design space's cells, and smaller ones around the places where cells came out poor."""

    def __init__(self, space: Labelled, scale: float) -> None:
        own = (signed_volumes(space.points, space.cells) / regular_volume(space.dim)) ** (1 / space.dim)
        sums = summed(space.cells, np.column_stack([own, np.ones(len(own))])[:, None], len(space.points))
        self._tree = search_tree(space.points)
        self._given = scale * sums[:, 0] / sums[:, 1].clip(1)
        self._spots = np.empty((0, space.dim))
        self._small = np.empty(0)

    def given(self, points: np.ndarray) -> np.ndarray:
        return self._given[self._tree.query(points)[1]]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if not len(self._spots):
            return self.given(points)
        gaps, near = search_tree(self._spots).query(points, k=list(range(1, min(8, len(self._spots)) + 1)))
        return np.minimum(self.given(points), (self._small[near] + (GRADATION - 1) * gaps).min(axis=1))

    def refine(self, points: np.ndarray, cells: np.ndarray) -> None:
        """A triangle is poor where a feature is smaller than it is, so its width tells the size that would do."""
        longest = measures(points, faces(cells, 2)).reshape(-1, 3).max(axis=1)
        small = np.maximum(4 * signed_volumes(points, cells) / longest, longest / 4)
        spots = points[cells.ravel()]
        self._spots = np.concatenate([self._spots, spots])
        self._small = np.append(self._small, np.maximum(np.repeat(small, 3), self.given(spots) / 100))


def poor_share(part: Labelled) -> float:
    return float((grades(part.points, part.cells) <= 1).mean())


def improved(space: Labelled, part: Labelled, exact: Labelled, scale: float) -> Labelled:
    """Of the smoothed passes, the one with the fewest poor cells."""
    target = Target(exact)
    sizes = Sizes(space, scale)
    dim = space.dim
    deviation = _DEVIATION[dim] * float(np.median(sizes.given(part.points[part.rows[-2][:, 0]])))
    results = []
    for turn in range(_MOST[dim]):
        surface = Surface(remeshed(part, sizes(part.points), deviation * (1 if turn else 3)))
        if turn < _SMOOTHED:
            surface.smooth()
            surface.follow(target)
        surface.fill(target.volume)
        part = blunted(surface.part) if dim == 2 else surface.part
        if turn >= _SMOOTHED:
            results.append(mended(part))
            if poor_share(results[-1]) <= POOR_SHARE[dim] / 2:
                break
            part = results[-1]
        # In space, smaller cells along a thin edge would be many, and mmg makes them worse.
        if dim == 2 and (poor := grades(part.points, part.cells) < 1.1).any():
            sizes.refine(part.points, part.cells[poor])
    (surface := Surface(best := min(results, key=poor_share))).fill(target.volume)  # mending has moved vertices
    return surface.part if poor_share(surface.part) <= max(poor_share(best), POOR_SHARE[dim] / 2) else best
