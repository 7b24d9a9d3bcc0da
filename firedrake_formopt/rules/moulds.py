"""The casting rule on a level set: φ without undercuts. The material is where φ < 0.

Along each line of draw, φ must rise towards the half of the mould that is drawn off that way, at a rate of at least the
sine of the draft. A step treats that inequality by an active set:

1. `choose_active_set` fits the unrestricted step's level set by isotonic regression along the lines. Where that step
   would undercut a wall, the regression pools the points on it.
2. `project` averages a change over each pool, so that its points move as one.
3. `clipped` removes whatever undercut is left in a candidate, before it is evaluated.

`Lines` interpolates between the mesh's vertices and a regular grid of lines of draw. Up is the draw direction. A mould
of one half leaves the part standing on its base, and two halves meet at the parting surface. `values` are those of φ at
this rank's own vertices. `interface.LevelSetRule` defines the methods. The moving-mesh form is in `casting`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from ..geometry.probes import Locator
from ..levelset.field import LevelSet
from ..parallel.collective import largest
from .interface import LevelSetRule
from .lines import Lines

# BAND, TOLERANCE, SKIM and DEPTH_TOLERANCE are in cell sizes.
BAND = 2.0  # undercuts are looked for within this distance of the interface; beyond, φ need not be a distance
TOLERANCE = 0.01  # φ may fall by this much along a line, as it does by interpolation alone
SKIM = 1.3  # the layer that is taken off the top of an all-solid initial design, to give it an interface
MOST_SKIMMED = 1 / 4  # the largest fraction of the domain's height that is taken off so, which matters if it is flat
DEPTH_TOLERANCE = 0.05  # two depths may differ by this much while both points count as the deepest on their line
MAX_PROJECTIONS = 12  # rounds of regression on the lines and interpolation back to the mesh


@dataclass(frozen=True)
class Mould:
    """A mould of 1 or 2 `halves`, drawn along the unit vector `direction`. `slope` is the sine of the draft angle."""

    direction: np.ndarray
    slope: float
    halves: int


def parting_weights(depths: np.ndarray, cell_size: np.ndarray | float) -> np.ndarray:
    """Weights that peak where each line lies deepest in the material, for `depths` given as [line, point].

    The halves of the mould part at the weighted median of a line. Along an upright wall that is its middle.
    """
    return np.exp((depths - depths.max(axis=1, keepdims=True)) / (DEPTH_TOLERANCE * cell_size))


class Castable(LevelSetRule):
    """The projection of φ and of its changes on the level sets that this mould can be drawn from.

    Flat arrays on the lines have an entry for each grid point inside the domain. `_line` is its line, `_level` its
    index along that, and `_pools` its pool.
    """

    opens_holes = False  # every hole begins at the surface

    def __init__(self, phi: LevelSet, mould: Mould, locate: Locator) -> None:
        self._phi = phi
        self._mould = mould
        self._lines = Lines(phi, mould.direction, locate)
        inside = self._lines.inside
        self._line, self._level = np.nonzero(inside)
        # Where a line has left the domain, it goes on with the value of the nearest point below, or else above.
        # `_source` has that point's index in the flat arrays, as [line, point].
        below = np.maximum.accumulate(np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1), axis=1)
        self._source = np.where(below < 0, np.searchsorted(self._line, np.arange(len(inside)))[:, None], below)
        self._pools = np.arange(len(self._line))
        self._is_solid = np.zeros(len(phi.points), dtype=bool)
        self._is_void = self._is_solid
        self._remaining_correction = np.zeros(len(phi.points))

    def _on_lines(self, values: np.ndarray) -> np.ndarray:
        """Interpolate vertex values at the grid points inside the domain, as a flat array."""
        return self._lines.sampled(values)[self._lines.inside]

    def _to_vertices(self, values: np.ndarray) -> np.ndarray:
        """Interpolate a flat array on the lines at the vertices."""
        return self._lines.at_vertices(np.append(values, 0)[self._source])

    def _heights(self, along: np.ndarray) -> np.ndarray:
        """The height of each point above the base or the parting surface, for the values of φ `along` the lines."""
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
        """The least-squares change on the lines that makes φ rise at the required rate, and the pool of each point.

        A run is the part of a line on one side of the parting surface, ordered away from it. The rise that the draft
        requires is subtracted, which leaves a plain isotonic regression.
        """
        band = BAND * self._phi.scales.h
        along = self._on_lines(values)
        if not len(along):
            return along, self._pools
        heights = self._heights(along)
        runs = 2 * self._line + (heights >= 0)
        order = np.lexsort([np.abs(heights), runs])
        along = along[order]
        is_same_run = np.diff(runs[order], prepend=-1) == 0
        rises = np.diff(np.abs(heights[order]), prepend=0).clip(0) * is_same_run
        is_near = np.abs(along) < band
        wanted = along.clip(-band, band) - self._mould.slope * np.cumsum(rises * (is_near & np.roll(is_near, 1)))
        # Each run is put above all before it, so that one call serves for all. Equal values need no pool.
        offset = 4 * band + self._mould.slope * self._lines.step * self._lines.inside.shape[1]
        wanted += runs[order] * offset + 1e-6 * band * np.arange(len(along))
        fit = isotonic_regression(wanted)
        unsorted = np.argsort(order)
        pools = np.repeat(np.arange(len(fit.weights)), np.diff(fit.blocks))
        return (fit.x - wanted)[unsorted], pools[unsorted]

    def feasible_start(self, values: np.ndarray, lattice: bool) -> np.ndarray:
        """A castable initial level set near `values`.

        The default `lattice` of holes, or an all-solid design, becomes the whole domain less a surface layer, from
        which holes can sink in. Any other design has its undercuts removed.
        """
        if not lattice and largest(self._phi.comm, values) >= 0:
            if self._mould.halves == 1:
                # The mean of the nearest functions above and below φ that rise along each line.
                values = (self.spread(values, solid=False) - self.spread(-values, solid=True)) / 2
            return self.clipped(values)
        inside = self._lines.inside
        levels = np.arange(inside.shape[1])
        depths = (inside * levels).max(axis=1, keepdims=True) - levels
        if self._mould.halves == 2:
            depths = np.minimum(depths, levels - inside.argmax(axis=1, keepdims=True))
        max_skimmed = MOST_SKIMMED / self._mould.halves * self._lines.step * inside.shape[1]
        return np.minimum(SKIM * self._phi.length_scale, max_skimmed) - self._lines.at_vertices(
            depths * self._lines.step
        )

    def set_prescribed_phases(self, solid: np.ndarray, void: np.ndarray) -> None:
        self._is_solid = solid
        self._is_void = void

    def choose_active_set(self, wanted: np.ndarray) -> None:
        self._pools = self._regression(wanted)[1]
        design = self._phi.dat.data_ro
        self._remaining_correction = self._without_undercuts(design) - design

    def _pooling(self, values: np.ndarray) -> np.ndarray:
        """The change that replaces each value on the lines by the mean of its pool."""
        return (np.bincount(self._pools, values) / np.bincount(self._pools))[self._pools] - values

    def project(self, change: np.ndarray) -> np.ndarray:
        return change + self._to_vertices(self._pooling(self._on_lines(change)))

    def project_transposed(self, derivative: np.ndarray) -> np.ndarray:
        lines = self._lines
        sums = np.bincount(self._source.ravel(), lines.at_vertices_transposed(derivative).ravel(), len(self._line) + 1)
        grid = np.zeros(lines.inside.shape)
        grid[lines.inside] = self._pooling(sums[:-1])
        return derivative + lines.sampled_transposed(grid)

    def correction(self, values: np.ndarray) -> np.ndarray:
        """The change that removes the current design's undercuts, as `choose_active_set` found it."""
        return self._remaining_correction

    def clipped(self, values: np.ndarray) -> np.ndarray:
        """A candidate level set without its new undercuts.

        Those of the current design are left to `correction`, so that a short step changes little.
        """
        return self._without_undercuts(values) - self._remaining_correction

    def _without_undercuts(self, values: np.ndarray) -> np.ndarray:
        """Repeat the regression until it hardly moves the interface. No vertex moves away from a prescribed phase."""
        sizes = self._phi.sizes
        for _ in range(MAX_PROJECTIONS):
            change = self._to_vertices(self._regression(values)[0])
            change[np.where(change > 0, self._is_solid, self._is_void)] = 0
            if largest(self._phi.comm, np.abs(change) / sizes * (np.abs(values) < sizes)) < TOLERANCE:
                break
            values = values + change
        return values

    def _running_maximum(self, along: np.ndarray, upwards: bool) -> np.ndarray:
        """The running maximum along each line, from its bottom or from its top."""
        sign = 1 if upwards else -1
        # Each line is raised above all that come before it, so that one accumulation serves for all.
        offset = sign * self._line * 4 * np.abs(along).max(initial=0)
        return np.maximum.accumulate((along + offset)[::sign])[::sign] - offset

    def spread(self, field: np.ndarray, solid: bool) -> np.ndarray:
        """At each vertex, the maximum of `field` over the points of its line that force their phase on it.

        In a single mould, material forces material below it, and void forces void above it. With two halves, a point
        is forced only if there is material on both sides of it, so the lesser of the two maxima counts.
        """
        along = self._on_lines(field)
        spread = self._running_maximum(along, upwards=not solid)
        if self._mould.halves == 2:
            spread = np.minimum(spread, self._running_maximum(along, upwards=True)) if solid else along
        return np.maximum(field, self._to_vertices(spread))
