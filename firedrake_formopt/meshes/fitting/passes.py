"""From the cut cells to a good body-fitted mesh, by alternating remeshing and smoothing, for `fitted.fit`.

Each pass remeshes with mmg and restores the volume. The first passes also smooth the free surface (`fairing`), and the
later ones repair poor cells (`mending`). A cell is poor if its relative quality, which is its quality divided by the
acceptable minimum, is at most 1. In 2D the mesh is refined around poor cells from one pass to the next.

`space` is the mesh of the design space, the domain of the level set φ, and `part` is the mesh of the material {φ < 0}
that was cut out of it. A `Labelled` mesh has `points` and `cells`, and in `rows[-2]` its boundary and other marked
facets. The quality is a triangle's least angle, or a tetrahedron's radius ratio.
"""

import numpy as np

from ...geometry.arrays import regular_volume, search_tree, signed_volumes
from ...geometry.simplices import faces, measures, summed
from .carving import blunted
from .fairing import Surface, Target
from .labelled import Labelled
from .mending import relative_quality, repaired
from .mmg import GRADATION, remeshed

POOR_SHARE = {2: 0, 3: 1e-3}  # the acceptable fraction of poor cells, by dimension; the passes aim at half of it
_SMOOTHING_PASSES = 2  # the first passes, which smooth the surface
_MAX_PASSES = {2: 9, 3: 4}  # by dimension
_DEVIATION = {2: 0.01, 3: 0.05}  # how far mmg may move the surface, as a fraction of the cell size, by dimension
_REFINE_BELOW = 1.1  # the mesh is refined around triangles of a lower relative quality


class Sizes:
    """The size field for mmg: `scale` times the design space's cell size, and less where cells came out poor."""

    def __init__(self, space: Labelled, scale: float) -> None:
        # A cell's size is the edge of the regular simplex of its volume, and a vertex gets the mean of its cells'.
        cell_sizes = (signed_volumes(space.points, space.cells) / regular_volume(space.dim)) ** (1 / space.dim)
        sums = summed(space.cells, np.column_stack([cell_sizes, np.ones(len(cell_sizes))])[:, None], len(space.points))
        self._tree = search_tree(space.points)
        self._given = scale * sums[:, 0] / sums[:, 1].clip(1)
        self._spots = np.empty((0, space.dim))  # the points at which `refine` has asked for a smaller size
        self._spot_sizes = np.empty(0)

    def given(self, points: np.ndarray) -> np.ndarray:
        """The size without refinement, taken from the design space's vertex nearest to each point."""
        return self._given[self._tree.query(points)[1]]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The size at each point. Away from a refined spot it grows linearly, as mmg's gradation allows:

            h(x) = min(given(x), min_i (h_i + (GRADATION − 1) |x − x_i|)),

        over the 8 nearest spots x_i with the sizes h_i.
        """
        if not len(self._spots):
            return self.given(points)
        gaps, near = search_tree(self._spots).query(points, k=list(range(1, min(8, len(self._spots)) + 1)))
        return np.minimum(self.given(points), (self._spot_sizes[near] + (GRADATION - 1) * gaps).min(axis=1))

    def refine(self, points: np.ndarray, cells: np.ndarray) -> None:
        """Ask for smaller cells at the vertices of these poor triangles.

        A triangle is poor where a feature is smaller than it is, so its width tells the size that would do. The new
        size is max(2 · least height, longest edge / 4, unrefined size / 100).
        """
        longest = measures(points, faces(cells, 2)).reshape(-1, 3).max(axis=1)
        small = np.maximum(4 * signed_volumes(points, cells) / longest, longest / 4)
        spots = points[cells.ravel()]
        self._spots = np.concatenate([self._spots, spots])
        self._spot_sizes = np.append(self._spot_sizes, np.maximum(np.repeat(small, 3), self.given(spots) / 100))


def poor_share(part: Labelled) -> float:
    """The fraction of the cells that are poor."""
    return float((relative_quality(part.points, part.cells) <= 1).mean())


def improved(space: Labelled, part: Labelled, exact: Labelled, scale: float) -> Labelled:
    """Remesh and smooth `part`, which was cut out of `space`, and return the pass with the fewest poor cells.

    `exact` is the cut without adjustments, whose surface and volume the result follows. The smoothing passes themselves
    are not candidates.
    """
    target = Target(exact)
    sizes = Sizes(space, scale)
    dim = space.dim
    deviation = _DEVIATION[dim] * float(np.median(sizes.given(part.points[part.rows[-2][:, 0]])))
    results = []
    for pass_number in range(_MAX_PASSES[dim]):
        # The first pass may move the surface farther, since that of the cut is rough.
        allowed_deviation = 3 * deviation if pass_number == 0 else deviation
        surface = Surface(remeshed(part, sizes(part.points), allowed_deviation))
        if pass_number < _SMOOTHING_PASSES:
            surface.smooth()
            surface.follow(target)  # a normal offset back towards the exact cut
        surface.restore_volume(target.volume)  # a normal offset that restores the volume
        # In 2D, sharp wedges between the free boundary and a wall are cut off, since they admit no good triangle.
        part = blunted(surface.part) if dim == 2 else surface.part
        if pass_number >= _SMOOTHING_PASSES:
            results.append(repaired(part))
            if poor_share(results[-1]) <= POOR_SHARE[dim] / 2:
                break
            part = results[-1]
        # In 3D, smaller cells along a thin edge would be many, and mmg makes them worse.
        if dim == 2:
            poor = relative_quality(part.points, part.cells) < _REFINE_BELOW
            if poor.any():
                sizes.refine(part.points, part.cells[poor])
    best = min(results, key=poor_share)
    surface = Surface(best)
    surface.restore_volume(target.volume)  # mending has moved vertices
    return surface.part if poor_share(surface.part) <= max(poor_share(best), POOR_SHARE[dim] / 2) else best
