"""A layer-by-layer simulation of printing without supports, on a regular grid.

The material is where the level set φ is negative. The level set ψ of what a printer would make of it is, in layer k,

    ψ_k = max(φ_k, the least ψ_{k-1} among the neighbours),

so a point is printed only if it is material and has a printed neighbour below it. The overhang rule penalizes ψ − φ.
The spacing of the grid puts the diagonal neighbour below a point exactly at the overhang angle. So no value is
interpolated on the way up, and a thin strut does not fade.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import generate_binary_structure

from ..geometry.probes import Locator
from ..levelset.field import LevelSet
from .lines import Lines

# In 3D, this fraction of the layers use the 9-point stencil, and the others the 5-point one. The cone of support then
# has a regular octagon as its section, whose corners lie OCTAGON times as far out as its sides. The layers are spaced
# so that the edges of that cone have the overhang angle.
DIAGONAL_SHARE = np.sqrt(2) - 1
OCTAGON = 1 / np.cos(np.pi / 8)


@dataclass(frozen=True)
class PrintedFields:
    """φ and ψ on the grid. A point's ψ is the φ of its source, the point of largest φ on its best path to the plate."""

    given: np.ndarray  # φ
    printed: np.ndarray  # ψ
    sources: np.ndarray  # as flat indices into the grid


class Layers:
    """The grid for a build `direction` and an overhang `angle` from the plate in radians, with the sweeps over it.

    The grid consists of lines along the build direction, and each rank samples some of them. In 2D the lines are
    1 / tan(angle) times as far apart as the layers.

    Every rank sweeps the whole grid, whose first axis counts the layers. `values` are at a rank's own vertices, and the
    methods that take them are collective. `inside`, `volumes` and `sizes` give each grid point's membership of the
    domain, its quadrature weight and the size of the mesh's cells there. The sweeps take the grid points outside the
    domain as void.
    """

    def __init__(self, phi: LevelSet, direction: np.ndarray, angle: float, locate: Locator) -> None:
        self._phi = phi
        dim = phi.scales.dim
        self._lines = Lines(phi, direction, locate, np.tan(angle) * (OCTAGON if dim == 3 else 1))
        self.inside = self._gather_grid(self._lines.inside)
        self._share_inside = self._lines.at_vertices(1.0 * self._lines.inside).clip(1e-12)  # around each vertex
        within = self._gather_grid(self._lines.within)  # `inside` also has the points just beyond the boundary
        self.volumes = within * phi.scales.volume / within.sum()
        self.sizes = self.sampled(phi.sizes, outside=phi.scales.h)
        self._is_exempt = np.zeros(self.inside.shape, dtype=bool)
        # The stencils list, for each point of a layer, the flat indices of the points below that can support it. The
        # first has the point straight below and its neighbours along the axes, and the second the diagonal ones too.
        section = self.inside.shape[1:]
        count = math.prod(section)
        numbers = np.pad(np.arange(count).reshape(section), 1, mode="edge")
        windows = np.lib.stride_tricks.sliding_window_view(numbers, (3,) * (dim - 1)).reshape(count, -1)
        stencils = [windows[:, generate_binary_structure(dim - 1, connectivity).ravel()] for connectivity in (1, 2)]
        # This is 1 for the share DIAGONAL_SHARE of the layers, evenly spread, and 0 for the others.
        has_diagonals = np.diff(np.floor(DIAGONAL_SHARE * np.arange(len(self.inside) + 1))).astype(int)
        self._neighbours = [stencils[index] for index in has_diagonals]  # for each layer, a row for each of its points

    def _gather_grid(self, rows: np.ndarray) -> np.ndarray:
        """Gather the values on all ranks' lines into the whole grid."""
        lines = np.concatenate(self._phi.comm.allgather(rows))
        return np.ascontiguousarray(np.moveaxis(lines.reshape(self._lines.shape), -1, 0))

    def _own_lines(self, grid: np.ndarray) -> np.ndarray:
        """The values of a grid on this rank's lines, with zeros outside the domain."""
        return (grid * self.inside).reshape(len(grid), -1).T[self._lines.own]

    def sampled(self, values: np.ndarray, outside: np.ndarray | float) -> np.ndarray:
        """Interpolate vertex values on the grid. Points that are not in the domain get the value `outside`."""
        return np.where(self.inside, self._gather_grid(self._lines.sampled(values)), outside)

    def sampled_transposed(self, grid: np.ndarray) -> np.ndarray:
        """The transpose of `sampled` with zero outside."""
        return self._lines.sampled_transposed(self._own_lines(grid))

    def at_vertices(self, grid: np.ndarray) -> np.ndarray:
        """Interpolate a grid at the vertices, from the points nearby that are in the domain."""
        return self._lines.at_vertices(self._own_lines(grid)) / self._share_inside

    def exempt(self, vertices: np.ndarray) -> None:
        """Exempt the marked vertices: the printer's own supports are taken to carry the material there."""
        self._is_exempt = self.sampled(1.0 * vertices, outside=0) > 0

    def simulate(self, values: np.ndarray) -> PrintedFields:
        """Compute ψ from the values of φ, in one sweep upwards from the plate."""
        given = self.sampled(values, outside=2 * self.sizes)
        printed = given.reshape(len(given), -1).copy()
        sources = np.arange(given.size).reshape(printed.shape)
        is_exempt = self._is_exempt.reshape(printed.shape)
        points = np.arange(printed.shape[1])
        for k in range(1, len(printed)):
            neighbours = self._neighbours[k]
            best = neighbours[points, printed[k - 1][neighbours].argmin(axis=1)]
            unsupported = np.flatnonzero((printed[k - 1, best] > printed[k]) & ~is_exempt[k])
            printed[k, unsupported] = printed[k - 1, best[unsupported]]
            sources[k, unsupported] = sources[k - 1, best[unsupported]]
        return PrintedFields(given, printed.reshape(given.shape), sources.reshape(given.shape))

    def losses(self, values: np.ndarray) -> np.ndarray:
        """ψ − φ at the vertices. It is never negative on the grid, and is zero where printing loses nothing."""
        result = self.simulate(values)
        return self.at_vertices(result.printed - result.given)

    def with_support_cones(self, values: np.ndarray) -> np.ndarray:
        """A level set of the material together with the cones that open downwards from it."""
        given = self.sampled(values, outside=2 * self.sizes)
        cones = given.reshape(len(given), -1)
        inside = self.inside.reshape(cones.shape)
        for k in range(len(cones) - 1, 0, -1):
            np.minimum(cones[k - 1], cones[k][self._neighbours[k]].min(axis=1), out=cones[k - 1], where=inside[k - 1])
        return self.at_vertices(cones.reshape(given.shape))
