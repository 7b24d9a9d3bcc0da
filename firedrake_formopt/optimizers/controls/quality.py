"""The quality of the cells of a moving mesh, as linear conditions on the boundary's variables."""

import numpy as np
from scipy.sparse import csr_array

from ...geometry.arrays import regular_volume, signed_volumes
from ...geometry.simplices import slopes
from ...meshes.fitting.labelled import Labelled
from ..sqp.penalties import Penalty
from .extension import Extension

FAIR_QUALITY = {2: 0.4, 3: 0.15}  # down to which any cell may go in one iteration; a poorer one may lose a half
REFUSED = 0.6  # of the quality that a cell is to keep. The rest is room for the error of the linearization.
MOST_CELLS = 200  # that get a condition at once, since each takes an extension
COUPLED = 40  # variables in a condition. The others are far away, and hardly change as a step is corrected.


def _spokes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """From each cell's centre to its corners."""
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
    """By the coordinates of each cell's corners."""
    spokes = _spokes(points, cells)
    relative = slopes(points, cells) - points.shape[1] * spokes / (spokes**2).sum(axis=(1, 2), keepdims=True)
    return volume_length_ratios(points, cells)[:, None, None] * relative


class CellQuality:
    """Keeps the cells of `part` usable while its vertices move by the extension of d."""

    def __init__(self, part: Labelled, extension: Extension) -> None:
        self._part = part
        self._extension = extension
        quality = volume_length_ratios(part.points, part.cells)
        fair = FAIR_QUALITY[part.dim]
        self._wanted = np.clip(quality / 2, np.minimum(fair / 2, 0.9 * quality), fair)

    def _shares(self, points: np.ndarray) -> np.ndarray:
        return volume_length_ratios(points, self._part.cells) / self._wanted

    def admits(self, d: np.ndarray) -> bool:
        return bool(self._shares(self._part.points + self._extension(d)).min() >= REFUSED)

    def conditions(self, d: np.ndarray, start: np.ndarray, stiffness: np.ndarray) -> Penalty:
        """For the cells that d spoils the most, linearized about d. Each is as stiff as a bound on one variable.

        At `start`, none is broken by more than its cell truly is.
        """
        points = self._part.points + self._extension(d)
        shares = self._shares(points)
        spoilt = np.argsort(shares)[: min(MOST_CELLS, (shares < 1).sum())]
        cells = self._part.cells[spoilt]
        by_corners = _ratio_gradients(points, cells) / self._wanted[spoilt, None, None]
        rows = np.zeros((len(spoilt), len(d)))
        for row, corners, gradient in zip(rows, cells, by_corners, strict=True):
            by_points = np.zeros(points.shape)
            by_points[corners] = gradient
            row[:] = -self._extension.transposed(by_points)
            row[np.argsort(np.abs(row))[:-COUPLED]] = 0
        weights = stiffness[np.abs(rows).argmax(axis=1)] / (rows**2).sum(axis=1).clip(1e-300)
        lacking = (1 - self._shares(self._part.points + self._extension(start))[spoilt]).clip(0)
        offsets = np.minimum(1 - shares[spoilt] - rows @ d, lacking - rows @ start)
        return Penalty.of(csr_array(rows), offsets, weights, one_sided=True)
