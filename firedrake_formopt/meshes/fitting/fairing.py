"""Smoothing the free surface, while it keeps its place and the material its volume."""

from dataclasses import replace

import numpy as np

from ...geometry.arrays import search_tree
from ...geometry.cut import facing_outwards
from ...geometry.simplices import measures, normals, radius_ratios, slopes, summed, unit
from .features import freedom
from .labelled import FREE, RIM, WALL, Labelled

SWEEPS = 24
_SPREAD = 6  # averagings over neighbours, which part a shape from its roughness
_FAIR = 0.3  # the radius ratio below which a move may harm a cell only a little


class Target:
    """The exact material: its volume, and its free facets as weighted points."""

    def __init__(self, exact: Labelled) -> None:
        facets = exact.of(FREE, -2)
        self.volume = exact.volume
        self.centres = exact.points[facets].mean(axis=1)
        self.normals = normals(exact.points, facets)


class Surface:
    """Moves the vertices of the free facets. Those on a wall or a crease slide along it."""

    def __init__(self, part: Labelled) -> None:
        self._part = part
        self._size = len(part.points)
        self._x = part.points.copy()
        self._facets = facing_outwards(part.of(FREE, -2), part.skin())
        self._cells = part.cells[np.isin(part.cells, self._facets).any(axis=1)]
        ratios = radius_ratios(self._x, self._cells)
        self._least = np.minimum(_FAIR, 0.8 * ratios)
        self._ways = freedom(part, self._facets)
        self._inner = np.isin(np.arange(self._size), np.setdiff1d(self._facets, part.of(WALL, -2)))

    @property
    def part(self) -> Labelled:
        return replace(self._part, points=self._x)

    def smooth(self) -> None:
        """Surface diffusion, which evens out the curvature, and so leaves a round bar as thick as it is."""
        rim = self._part.of(RIM, 1)
        between = (np.bincount(rim.ravel(), minlength=self._size) == 2) & (np.einsum("nii->n", self._ways) > 1.5)
        for _ in range(SWEEPS):
            n = unit(self._growth())
            curvature, give = self._bending(self._facets)
            curvature = (curvature * n).sum(axis=1, keepdims=True)
            step = (self._mean(self._facets, curvature, self._inner) - curvature) * give * n * self._inner[:, None]
            if len(rim):
                curvature, give = self._bending(rim)
                step += (self._mean(rim, curvature, between) - curvature) * give * between[:, None] / 2
            self._move(step)

    def follow(self, target: Target) -> None:
        """Give each neighbourhood the volume that the target has there."""
        if not (len(self._facets) and len(target.centres)):
            return
        centres = self._x[self._facets].mean(axis=1)
        n = unit(normals(self._x, self._facets))
        # With the normal as a part of the place, the two sides of a thin member are far apart.
        width = float(np.median(measures(self._x, self._facets))) ** (1 / (self._part.dim - 1)) / 2
        tree = search_tree(np.column_stack([centres, width * n]))
        near = tree.query(np.column_stack([target.centres, width * unit(target.normals)]))[1]
        offsets = target.centres - centres[near]
        reach = np.ptp(self._x[self._facets], axis=1).max(axis=1)
        areas = (target.normals * n[near]).sum(axis=1).clip(0) * (np.linalg.norm(offsets, axis=1) < 2 * reach[near])
        amounts = np.column_stack([areas * (offsets * n[near]).sum(axis=1), areas])
        sums = summed(self._facets[near], amounts[:, None], self._size)
        for _ in range(_SPREAD):
            sums = self._mean(self._facets, sums, np.ones(self._size, dtype=bool))
        self._move(sums[:, :1] / np.maximum(sums[:, 1:], 1e-300) * unit(self._growth()))

    def fill(self, volume: float) -> None:
        """An even offset, in proportion to the facets' sizes, and at most a fifth of those."""
        for _ in range(3):
            growth = self._growth()
            way = unit(growth) * np.linalg.norm(growth, axis=1, keepdims=True) ** (1 / (self._part.dim - 1))
            for _ in range(_SPREAD):
                way = self._mean(self._facets, way, np.ones(self._size, dtype=bool))
            if (rate := np.einsum("ni,nij,nj->", growth, self._ways, way)) > 0:
                self._move(np.clip((volume - self.part.volume) / rate, -0.07, 0.07) * way)

    def _growth(self) -> np.ndarray:
        """The volume's derivative by each vertex."""
        return summed(self._facets, normals(self._x, self._facets)[:, None] / self._part.dim, self._size)

    def _bending(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curvature vector at each vertex, and the move that would change it by about 1."""
        sizes = measures(self._x, rows)[:, None, None]
        gradients = slopes(self._x, rows)
        pull = np.einsum("nki,nkj,nlj->nli", self._x[rows] - self._x[rows[:, :1]], gradients, gradients)
        mass = summed(rows, sizes / rows.shape[1], self._size).clip(1e-300)
        stiffness = summed(rows, sizes * (gradients**2).sum(axis=2, keepdims=True), self._size).clip(1e-150)
        return summed(rows, sizes * pull, self._size) / mass, 0.6 * mass / stiffness

    def _mean(self, rows: np.ndarray, values: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """Over the counted vertices of the simplices at each vertex."""
        both = np.column_stack([values, np.ones(self._size)]) * counted[:, None]
        sums = summed(rows, both[rows].sum(axis=1, keepdims=True), self._size)
        return sums[:, :-1] / sums[:, -1:].clip(1)

    def _move(self, step: np.ndarray) -> None:
        """A vertex goes less far, or not at all, if it would spoil a cell."""
        step = np.einsum("nij,nj->ni", self._ways, step)
        cells = self._cells
        least = self._least
        for share in (0.5, 0.5, *[0.0] * 100):
            spoiled = ~(radius_ratios(self._x + step, cells) >= least)
            if not spoiled.any():
                self._x = self._x + step
                return
            step[held := np.unique(cells[spoiled])] *= share
            near = np.isin(self._cells, held).any(axis=1)
            cells = self._cells[near]
            least = self._least[near]
