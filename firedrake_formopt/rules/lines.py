"""A field on a mesh as values along parallel lines, and back."""

from itertools import product

import numpy as np

from ..geometry.probes import LinearMap, Locator
from ..levelset.field import LevelSet
from ..parallel.collective import largest, total

SPACING = 0.7  # cells between the lines, so that they lose little of what the mesh can show
# Points for each vertex, without and with a slope. The fine part of a graded mesh would otherwise fill the whole box.
MOST = (6, 12)


class Lines:
    """A regular grid of this `shape`, whose last axis is along `direction`.

    Each rank has whole lines, as the rows of its arrays. If a `slope` is given, the grid's diagonals have it, and the
    grid is as fine as is affordable.
    """

    def __init__(self, phi: LevelSet, direction: np.ndarray, locate: Locator, slope: float | None = None) -> None:
        comm = phi.comm
        dim = phi.scales.dim
        axes = np.eye(dim)[np.argsort(np.abs(direction), kind="stable")[:-1]]  # a box's own, if it can be
        frame = np.column_stack([np.linalg.qr(np.column_stack([direction, *axes]))[0][:, 1:], direction])
        x = phi.points @ frame
        low = -np.array([largest(comm, -axis) for axis in x.T])
        extent = np.array([largest(comm, axis) for axis in x.T]) - low
        vertices = comm.allreduce(len(x))
        proportions = [*[SPACING] * (dim - 1), 1] if slope is None else np.array([*[1] * (dim - 1), slope]) / 4
        typical = np.exp(total(comm, np.log(phi.sizes)) / vertices) * np.array(proportions)
        typical *= max(1, np.prod(extent / typical) / (MOST[slope is not None] * vertices)) ** (1 / dim)
        shape = np.ceil(extent / typical - 1e-6).astype(int) + 1
        steps = extent / (shape - 1)
        if slope is not None:
            steps[-1] = slope * steps[:-1].max()
            shape[-1] = np.ceil(extent[-1] / steps[-1]) + 1
        self.shape = tuple(shape)
        self.step = float(steps[-1])

        first, last = (np.prod(shape[:-1]) * (comm.rank + k) // comm.size * shape[-1] for k in (0, 1))
        self.own = slice(first // shape[-1], last // shape[-1])  # this rank's lines
        nodes = np.transpose(np.unravel_index(np.arange(first, last), shape))
        columns, weights, inside = locate((low + nodes * steps) @ frame.T)
        self.inside = inside.reshape(-1, shape[-1])  # or so near that φ is extrapolated
        self.within = self.inside & (weights.min(axis=1) > -1e-6).reshape(self.inside.shape)
        self._sample = LinearMap(comm, columns, weights, len(x))

        places = (x - low) / steps
        below = places.astype(int).clip(0, shape - 2)
        around = np.array(list(product((0, 1), repeat=dim)))
        rest = (places - below)[:, None]
        columns = np.ravel_multi_index(tuple(np.moveaxis(below[:, None] + around, 2, 0)), shape)
        self._back = LinearMap(comm, columns, np.where(around, rest, 1 - rest).prod(axis=2).clip(1e-9), last - first)
        # A vertex draws on lines also where they have left the domain, so that all along a line it has one weight.
        self._used = np.broadcast_to(self.inside.any(axis=1, keepdims=True), self.inside.shape)
        self._cover = np.maximum(self._back(self._used.ravel()), 1e-12)
        self.length = comm.allreduce(inside.sum()) * self.step / comm.allreduce(self._used[:, 0].sum())

    def sampled(self, values: np.ndarray) -> np.ndarray:
        """Zero outside the domain."""
        return self._sample(values).reshape(self.inside.shape)

    def at_vertices(self, grid: np.ndarray) -> np.ndarray:
        return self._back((grid * self._used).ravel()) / self._cover

    def sampled_transposed(self, grid: np.ndarray) -> np.ndarray:
        return self._sample.transposed(np.broadcast_to(grid, self.inside.shape).ravel())

    def at_vertices_transposed(self, values: np.ndarray) -> np.ndarray:
        return self._back.transposed(values / self._cover).reshape(self.inside.shape) * self._used
