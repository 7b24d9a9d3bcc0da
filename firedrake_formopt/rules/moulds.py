"""Level sets without undercuts.

Along each line, φ rises towards the half of the mould that is drawn off that way, and at a rate of at least the sine
of the draft. That is an inequality, which a step treats by an active set. Where the unrestricted step would undercut
a wall, isotonic regression pools the points on it, and they move as one. Whatever undercut is left in a candidate is
removed before it is evaluated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from ..geometry.probes import Locator
from ..levelset.field import LevelSet
from ..parallel.collective import largest
from .interface import LevelSetRule
from .lines import Lines

BAND = 2.0  # cells from the interface within which an undercut is looked for; beyond, φ need not be a distance
SLACK = 0.01  # cells by which φ may fall along a line, as it does by interpolation alone
SKIM = 1.3  # cells that are taken off the top of a solid start, to give it an interface
MOST_SKIMMED = 1 / 4  # of the height of a flat domain
LEVEL = 0.05  # cells, by which the depths of two points may differ while both count as the deepest on their line


@dataclass(frozen=True)
class Mould:
    """`slope` is the sine of the draft."""

    direction: np.ndarray
    slope: float
    halves: int


def parting_weights(depths: np.ndarray, cell_size: np.ndarray | float) -> np.ndarray:
    """For rows of points along lines. The halves part at the weighted median: where the line lies deepest.

    Along an upright wall that is its middle.
    """
    return np.exp((depths - depths.max(axis=1, keepdims=True)) / (LEVEL * cell_size))


class Castable(LevelSetRule):
    opens_holes = False  # every hole begins at the surface

    def __init__(self, phi: LevelSet, mould: Mould, locate: Locator) -> None:
        self._phi = phi
        self._mould = mould
        self._lines = Lines(phi, mould.direction, locate)
        inside = self._lines.inside
        self._line, self._level = np.nonzero(inside)
        # Where a line has left the domain, it goes on with the value of the nearest point below, or else above.
        below = np.maximum.accumulate(np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1), axis=1)
        self._source = np.where(below < 0, np.searchsorted(self._line, np.arange(len(inside)))[:, None], below)
        self._pools = np.arange(len(self._line))
        self._is_solid = np.zeros(len(phi.points), dtype=bool)
        self._is_void = self._is_solid
        self._left_over = np.zeros(len(phi.points))

    def _on_lines(self, values: np.ndarray) -> np.ndarray:
        return self._lines.sampled(values)[self._lines.inside]

    def _back(self, values: np.ndarray) -> np.ndarray:
        return self._lines.at_vertices(np.append(values, 0)[self._source])

    def _heights(self, along: np.ndarray) -> np.ndarray:
        """Those of the points above the base or the parting surface, for the values of φ `along` the lines."""
        lines = self._lines
        if self._mould.halves == 1:
            return (self._level + 1) * lines.step
        depths = np.full(lines.inside.shape, -1e300)
        depths[lines.inside] = -along
        weights = parting_weights(depths, self._phi.scales.h)
        below = np.cumsum(weights, axis=1)
        # The weighted median as a level, by counting the share of each point's weight that lies below it.
        above_median = below - below[:, -1:] / 2
        parting = (1 - above_median / weights.clip(1e-300)).clip(0, 1).sum(axis=1) - 1 / 2
        return (self._level - parting[self._line]) * lines.step

    def _regression(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change on the lines that makes φ rise, and the pool of each point."""
        band = BAND * self._phi.scales.h
        along = self._on_lines(values)
        if not len(along):
            return along, self._pools
        heights = self._heights(along)
        runs = 2 * self._line + (heights >= 0)
        order = np.lexsort([np.abs(heights), runs])
        along = along[order]
        rises = np.diff(np.abs(heights[order]), prepend=0).clip(0) * (np.diff(runs[order], prepend=-1) == 0)
        is_near = np.abs(along) < band
        wanted = along.clip(-band, band) - self._mould.slope * np.cumsum(rises * (is_near & np.roll(is_near, 1)))
        # Each run is put above all before it, so that one call serves for all. Equal values need no pool.
        apart = 4 * band + self._mould.slope * self._lines.step * self._lines.inside.shape[1]
        wanted += runs[order] * apart + 1e-6 * band * np.arange(len(along))
        fit = isotonic_regression(wanted)
        places = np.argsort(order)
        return (fit.x - wanted)[places], np.repeat(np.arange(len(fit.weights)), np.diff(fit.blocks))[places]

    def begin(self, values: np.ndarray, lattice: bool) -> np.ndarray:
        """A default or solid start is the whole domain less a skin, from which holes can sink in."""
        if not lattice and largest(self._phi.comm, values) >= 0:
            if self._mould.halves == 1:
                values = (self.spread(values, solid=False) - self.spread(-values, solid=True)) / 2
            return self.clipped(values)
        inside = self._lines.inside
        levels = np.arange(inside.shape[1])
        depths = (inside * levels).max(axis=1, keepdims=True) - levels
        if self._mould.halves == 2:
            depths = np.minimum(depths, levels - inside.argmax(axis=1, keepdims=True))
        most = MOST_SKIMMED / self._mould.halves * self._lines.step * inside.shape[1]
        return np.minimum(SKIM * self._phi.length_scale, most) - self._lines.at_vertices(depths * self._lines.step)

    def hold(self, solid: np.ndarray, void: np.ndarray) -> None:
        self._is_solid = solid
        self._is_void = void

    def aim(self, wanted: np.ndarray) -> None:
        self._pools = self._regression(wanted)[1]
        design = self._phi.dat.data_ro
        self._left_over = self._without_undercuts(design) - design

    def _pooling(self, values: np.ndarray) -> np.ndarray:
        return (np.bincount(self._pools, values) / np.bincount(self._pools))[self._pools] - values

    def motion(self, change: np.ndarray) -> np.ndarray:
        return change + self._back(self._pooling(self._on_lines(change)))

    def pulled(self, derivative: np.ndarray) -> np.ndarray:
        lines = self._lines
        sums = np.bincount(self._source.ravel(), lines.at_vertices_transposed(derivative).ravel(), len(self._line) + 1)
        grid = np.zeros(lines.inside.shape)
        grid[lines.inside] = self._pooling(sums[:-1])
        return derivative + lines.sampled_transposed(grid)

    def correction(self, values: np.ndarray) -> np.ndarray:
        return self._left_over

    def clipped(self, values: np.ndarray) -> np.ndarray:
        """What the design itself still lacks is left to `correction`, so that a short step changes little."""
        return self._without_undercuts(values) - self._left_over

    def _without_undercuts(self, values: np.ndarray) -> np.ndarray:
        sizes = self._phi.sizes
        for _ in range(12):
            change = self._back(self._regression(values)[0])
            change[np.where(change > 0, self._is_solid, self._is_void)] = 0
            if largest(self._phi.comm, np.abs(change) / sizes * (np.abs(values) < sizes)) < SLACK:
                break
            values = values + change
        return values

    def _greatest_so_far(self, along: np.ndarray, upwards: bool) -> np.ndarray:
        """On each line, from its bottom or from its top."""
        sign = 1 if upwards else -1
        apart = sign * self._line * 4 * np.abs(along).max(initial=0)
        return np.maximum.accumulate((along + apart)[::sign])[::sign] - apart

    def spread(self, field: np.ndarray, solid: bool) -> np.ndarray:
        """Solid spreads downwards and void upwards. With two halves, only what lies between two solids is bound."""
        along = self._on_lines(field)
        spread = self._greatest_so_far(along, upwards=not solid)
        if self._mould.halves == 2:
            spread = np.minimum(spread, self._greatest_so_far(along, upwards=True)) if solid else along
        return np.maximum(field, self._back(spread))
