"""Interpolation between a mesh's vertices and a regular grid of parallel lines, with the transposes.

The extrusion, casting and printing rules act on the level set along one direction, in which an unstructured mesh has no
lines of its own. They sample it on this grid, work along the lines, and interpolate the result back.
"""

from itertools import product

import numpy as np

from ..geometry.probes import LinearMap, Locator
from ..levelset.field import LevelSet
from ..parallel.collective import largest, total

SPACING = 0.7  # the distance between the lines in cell sizes, so that they lose little of what the mesh resolves
# The most grid points for each vertex, without and with a slope. The fine part of a graded mesh would otherwise fill
# the whole box.
MAX_POINTS = 6
MAX_POINTS_WITH_SLOPE = 12


class Lines:
    """A regular grid of this `shape`, whose last axis is along `direction`.

    The grid covers the bounding box of the mesh of `phi`, and `locate` finds its points in that mesh. Each rank has
    whole lines, as the rows of its arrays. If a `slope` is given, it is the ratio of the spacing along the lines to
    that between them. The lines are then a quarter of a cell apart, or as close as `MAX_POINTS_WITH_SLOPE` allows.

    `step` is the spacing along a line, and `length` the mean length of a line within the domain. `inside` marks the
    points that have a value, and `within` those strictly in the domain. All methods are collective.
    """

    def __init__(self, phi: LevelSet, direction: np.ndarray, locate: Locator, slope: float | None = None) -> None:
        comm = phi.comm
        dim = phi.scales.dim
        # An orthonormal frame that ends with the direction, and the mesh's bounding box in it.
        axes = np.eye(dim)[np.argsort(np.abs(direction), kind="stable")[:-1]]  # the other axes, if it is along one
        frame = np.column_stack([np.linalg.qr(np.column_stack([direction, *axes]))[0][:, 1:], direction])
        x = phi.points @ frame
        low = -np.array([largest(comm, -axis) for axis in x.T])
        extent = np.array([largest(comm, axis) for axis in x.T]) - low
        vertex_count = comm.allreduce(len(x))

        # The spacing follows the geometric mean of the cell sizes.
        proportions = [*[SPACING] * (dim - 1), 1] if slope is None else np.array([*[1] * (dim - 1), slope]) / 4
        spacing = np.exp(total(comm, np.log(phi.sizes)) / vertex_count) * np.array(proportions)
        points_per_vertex = MAX_POINTS if slope is None else MAX_POINTS_WITH_SLOPE
        spacing *= max(1, np.prod(extent / spacing) / (points_per_vertex * vertex_count)) ** (1 / dim)
        shape = np.ceil(extent / spacing - 1e-6).astype(int) + 1
        steps = extent / (shape - 1)
        if slope is not None:
            steps[-1] = slope * steps[:-1].max()
            shape[-1] = np.ceil(extent[-1] / steps[-1]) + 1
        self.shape = tuple(shape)
        self.step = float(steps[-1])

        # From the mesh to this rank's grid points, which have the flat indices first to last.
        line_count = np.prod(shape[:-1])
        first = line_count * comm.rank // comm.size * shape[-1]
        last = line_count * (comm.rank + 1) // comm.size * shape[-1]
        self.own = slice(first // shape[-1], last // shape[-1])  # this rank's lines
        nodes = np.transpose(np.unravel_index(np.arange(first, last), shape))
        columns, weights, inside = locate((low + nodes * steps) @ frame.T)
        self.inside = inside.reshape(-1, shape[-1])  # or so near that φ is extrapolated
        self.within = self.inside & (weights.min(axis=1) > -1e-6).reshape(self.inside.shape)
        self._sample = LinearMap(comm, columns, weights, len(x))

        # From the grid to the vertices, by multilinear interpolation.
        grid_coordinates = (x - low) / steps
        below = grid_coordinates.astype(int).clip(0, shape - 2)
        corner_offsets = np.array(list(product((0, 1), repeat=dim)))
        local_coordinates = (grid_coordinates - below)[:, None]
        columns = np.ravel_multi_index(tuple(np.moveaxis(below[:, None] + corner_offsets, 2, 0)), shape)
        self._to_vertices = LinearMap(
            comm,
            columns,
            np.where(corner_offsets, local_coordinates, 1 - local_coordinates).prod(axis=2).clip(1e-9),
            last - first,
        )
        # Every point of a line that meets the domain is used, even one outside it, so that the weight of a line does
        # not depend on the position along it. The weights are normalized over those lines.
        self._used = np.broadcast_to(self.inside.any(axis=1, keepdims=True), self.inside.shape)
        self._weight_sums = np.maximum(self._to_vertices(self._used.ravel()), 1e-12)
        self.length = comm.allreduce(inside.sum()) * self.step / comm.allreduce(self._used[:, 0].sum())

    def sampled(self, values: np.ndarray) -> np.ndarray:
        """Interpolate vertex values on this rank's lines, as [line, point]. They are zero outside the domain."""
        return self._sample(values).reshape(self.inside.shape)

    def at_vertices(self, grid: np.ndarray) -> np.ndarray:
        """Interpolate values on the lines at the vertices. A single column stands for one value along each line."""
        return self._to_vertices((grid * self._used).ravel()) / self._weight_sums

    def sampled_transposed(self, grid: np.ndarray) -> np.ndarray:
        """The transpose of `sampled`. A single column stands for one value along each line."""
        return self._sample.transposed(np.broadcast_to(grid, self.inside.shape).ravel())

    def at_vertices_transposed(self, values: np.ndarray) -> np.ndarray:
        return self._to_vertices.transposed(values / self._weight_sums).reshape(self.inside.shape) * self._used
