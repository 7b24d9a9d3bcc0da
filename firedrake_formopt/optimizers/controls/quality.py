"""The quality of the cells of a moving mesh, as linear conditions on the boundary's displacements d.

The quality q is the volume-length ratio, which is 1 for a regular simplex. Each cell has a target for the iteration,

    clip(q/2, min(FAIR_QUALITY/2, 0.9 q), FAIR_QUALITY),

for its quality q before the step. A step is admitted if every cell has at least REFUSED times its target. If not, the
conditions q ≥ target of the worst cells are linearized into cutting planes, and the step is computed again. An
`Extension` is the linear map from d to the displacements of all vertices.
"""

import numpy as np
from scipy.sparse import csr_array

from ...geometry.arrays import regular_volume, signed_volumes
from ...geometry.simplices import barycentric_gradients
from ...meshes.fitting.labelled import Labelled
from ..sqp.penalties import Penalty
from .extension import Extension

FAIR_QUALITY = {2: 0.4, 3: 0.15}  # by dimension, the highest target: any cell may fall to it in one iteration
LEAST_FRACTION_OF_TARGET = (
    0.6  # a step is refused below this fraction of a target, which leaves room for the linearization's error
)
MOST_CELLS = 200  # the most cells that get a cutting plane at once, since each takes a solve with the extension
COUPLED = 40  # the nonzeros kept in a plane. The other variables are far away, and hardly change in a correction.


def _spokes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the vectors from each cell's centre to its corners."""
    corners = points[cells]
    return corners - corners.mean(axis=1, keepdims=True)


def volume_length_ratios(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The volume over that of a regular cell with the same mean square of its edges (Parthasarathy et al., 1994).

    Unlike the radius ratio, it passes linearly through zero as a cell turns over.
    """
    dim = points.shape[1]
    mean_squares = 2 / dim * (_spokes(points, cells) ** 2).sum(axis=(1, 2))
    return signed_volumes(points, cells) / (regular_volume(dim) * mean_squares ** (dim / 2))


def _ratio_gradients(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the derivatives of `volume_length_ratios` by the corners, with the shape (cell, corner, axis)."""
    spokes = _spokes(points, cells)
    relative = barycentric_gradients(points, cells) - points.shape[1] * spokes / (spokes**2).sum(
        axis=(1, 2), keepdims=True
    )
    return volume_length_ratios(points, cells)[:, None, None] * relative


class CellQuality:
    """Keeps the cells of `part` usable while its vertices move by the extension of d."""

    def __init__(self, part: Labelled, extension: Extension) -> None:
        self._part = part
        self._extension = extension
        quality = volume_length_ratios(part.points, part.cells)
        fair = FAIR_QUALITY[part.dim]
        self._targets = np.clip(quality / 2, np.minimum(fair / 2, 0.9 * quality), fair)

    def _relative_quality(self, points: np.ndarray) -> np.ndarray:
        """Return each cell's quality over its target, for the mesh with these points."""
        return volume_length_ratios(points, self._part.cells) / self._targets

    def admits(self, d: np.ndarray) -> bool:
        return bool(self._relative_quality(self._part.points + self._extension(d)).min() >= LEAST_FRACTION_OF_TARGET)

    def conditions(self, d: np.ndarray, start: np.ndarray, stiffness: np.ndarray) -> Penalty:
        """Return cutting planes for the cells that d degrades the most, linearized about d.

        A plane is 1 − q/target ≤ 0, as a one-sided quadratic penalty. Its weight is the `stiffness` of the variable
        that acts on it most, over its row's squared norm, so that it is as stiff as a bound on that variable. It is
        shifted if need be, so that at the admitted point `start` it is violated by no more than its cell truly is.
        """
        points = self._part.points + self._extension(d)
        relative_quality = self._relative_quality(points)
        worst = np.argsort(relative_quality)[: min(MOST_CELLS, (relative_quality < 1).sum())]
        cells = self._part.cells[worst]
        by_corners = _ratio_gradients(points, cells) / self._targets[worst, None, None]
        rows = np.zeros((len(worst), len(d)))
        for row, corners, gradient in zip(rows, cells, by_corners, strict=True):
            by_points = np.zeros(points.shape)
            by_points[corners] = gradient
            row[:] = -self._extension.transposed(by_points)
            row[np.argsort(np.abs(row))[:-COUPLED]] = 0
        weights = stiffness[np.abs(rows).argmax(axis=1)] / (rows**2).sum(axis=1).clip(1e-300)
        deficits = (1 - self._relative_quality(self._part.points + self._extension(start))[worst]).clip(0)
        offsets = np.minimum(1 - relative_quality[worst] - rows @ d, deficits - rows @ start)
        return Penalty.of(csr_array(rows), offsets, weights, one_sided=True)
