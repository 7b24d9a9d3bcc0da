"""Fairing: smoothing the free surface of a body-fitted mesh, while it keeps its position and the material its volume.

`passes.improved` applies three motions of the surface's vertices after remeshing:

1. `Surface.smooth`: explicit steps of surface diffusion remove the roughness of the cut.
2. `Surface.follow`: a smoothed normal offset brings the surface back to the exact cut, the `Target`.
3. `Surface.restore_volume`: a further offset restores the total volume.

The free surface consists of the facets labelled FREE, and its rim is where it meets a wall, a fixed boundary of the
design space. The cut is the zero set of the level-set function. `part.of(key, k)` gives the labelled simplices of
dimension k as rows of vertices, where -2 means the facets. `summed` adds values from simplices to their vertices.
A cell's radius ratio is dim · inradius / circumradius, which is 1 if it is regular and negative if it is inverted.
"""

from dataclasses import replace

import numpy as np

from ...geometry.arrays import search_tree
from ...geometry.cut import facing_outwards
from ...geometry.simplices import barycentric_gradients, measures, normals, radius_ratios, summed, unit
from .features import motion_projectors
from .labelled import FREE, RIM, WALL, Labelled

SWEEPS = 24  # steps of surface diffusion
_AVERAGINGS = 6  # over neighbours, which separate a shape from its roughness
_FAIR_RATIO = 0.3  # the radius ratio below which a move may worsen a cell only a little
_KEPT_QUALITY = 0.8  # the fraction of its radius ratio that such a cell keeps
_MAX_OFFSET = 0.07  # of the facets' size, in each of the three steps that restore the volume


class Target:
    """The exact material: its volume, and the centres and area-weighted normals of its free facets."""

    def __init__(self, exact: Labelled) -> None:
        facets = exact.of(FREE, -2)
        self.volume = exact.volume
        self.centres = exact.points[facets].mean(axis=1)
        self.normals = normals(exact.points, facets)


class Surface:
    """The free surface of a mesh, whose vertices the methods move. Those on a wall or a crease slide along it."""

    def __init__(self, part: Labelled) -> None:
        self._part = part
        self._vertex_count = len(part.points)
        self._x = part.points.copy()
        self._facets = facing_outwards(part.of(FREE, -2), part.boundary_facets())
        self._cells = part.cells[np.isin(part.cells, self._facets).any(axis=1)]
        ratios = radius_ratios(self._x, self._cells)
        self._least_ratios = np.minimum(_FAIR_RATIO, _KEPT_QUALITY * ratios)
        self._projectors = motion_projectors(part, self._facets)  # on the directions in which each vertex may move
        # The vertices of the free surface that are not on its rim.
        self._is_interior = np.isin(np.arange(self._vertex_count), np.setdiff1d(self._facets, part.of(WALL, -2)))

    @property
    def part(self) -> Labelled:
        """The mesh with its vertices at their current positions."""
        return replace(self._part, points=self._x)

    def smooth(self) -> None:
        """Apply surface diffusion, which evens out the curvature, and so leaves a round bar as thick as it is.

        In each sweep, a vertex with the outward normal n and the curvature κ, positive where convex, moves by

            Δx = τ (mean of κ around the vertex − κ) n,

        with the step size τ of `_curvature`. In 3D the rim is smoothed in the same way, as a curve within its wall,
        with its curvature vector and half the step.
        """
        rim = self._part.of(RIM, 1)
        # Vertices in the middle of the rim that may move in two directions. A projector's trace is its rank.
        on_smooth_rim = (np.bincount(rim.ravel(), minlength=self._vertex_count) == 2) & (
            np.einsum("nii->n", self._projectors) > 1.5
        )
        for _ in range(SWEEPS):
            n = unit(self._volume_gradient())
            curvature, step_size = self._curvature(self._facets)
            curvature = (curvature * n).sum(axis=1, keepdims=True)
            step = (
                (self._mean(self._facets, curvature, self._is_interior) - curvature)
                * step_size
                * n
                * self._is_interior[:, None]
            )
            if len(rim):
                curvature, step_size = self._curvature(rim)
                step += (self._mean(rim, curvature, on_smooth_rim) - curvature) * step_size * on_smooth_rim[:, None] / 2
            self._move(step)

    def follow(self, target: Target) -> None:
        """Offset the surface along its normal, so that each neighbourhood has the volume that the target has there.

        Each facet of the target is matched with the nearest facet here. Their normal distances are weighted by area and
        averaged over neighbours, which gives the offset.
        """
        if not (len(self._facets) and len(target.centres)):
            return
        centres = self._x[self._facets].mean(axis=1)
        n = unit(normals(self._x, self._facets))
        # The search is in position and normal together, so that the two sides of a thin member are far apart.
        width = float(np.median(measures(self._x, self._facets))) ** (1 / (self._part.dim - 1)) / 2
        tree = search_tree(np.column_stack([centres, width * n]))
        nearest = tree.query(np.column_stack([target.centres, width * unit(target.normals)]))[1]
        offsets = target.centres - centres[nearest]
        facet_sizes = np.ptp(self._x[self._facets], axis=1).max(axis=1)
        # The target's areas, projected on the matched facets. A match that faces away or is far off counts for nothing.
        areas = (target.normals * n[nearest]).sum(axis=1).clip(0) * (
            np.linalg.norm(offsets, axis=1) < 2 * facet_sizes[nearest]
        )
        # The volume between the two surfaces, and the area. Each is smoothed, and their quotient is the offset.
        amounts = np.column_stack([areas * (offsets * n[nearest]).sum(axis=1), areas])
        sums = summed(self._facets[nearest], amounts[:, None], self._vertex_count)
        for _ in range(_AVERAGINGS):
            sums = self._mean(self._facets, sums, np.ones(self._vertex_count, dtype=bool))
        self._move(sums[:, :1] / np.maximum(sums[:, 1:], 1e-300) * unit(self._volume_gradient()))

    def restore_volume(self, volume: float) -> None:
        """Bring the material to `volume` by three Newton steps on the amplitude of a smooth normal offset.

        The offset is in proportion to the facets' sizes, and in all at most a fifth of those.
        """
        for _ in range(3):
            gradient = self._volume_gradient()
            # The gradient's norm is a vertex's share of the surface, so this root of it is a local mesh size.
            offset = unit(gradient) * np.linalg.norm(gradient, axis=1, keepdims=True) ** (1 / (self._part.dim - 1))
            for _ in range(_AVERAGINGS):
                offset = self._mean(self._facets, offset, np.ones(self._vertex_count, dtype=bool))
            # The volume's derivative along the offset.
            rate = np.einsum("ni,nij,nj->", gradient, self._projectors, offset)
            if rate > 0:
                amplitude = np.clip((volume - self.part.volume) / rate, -_MAX_OFFSET, _MAX_OFFSET)
                self._move(amplitude * offset)

    def _volume_gradient(self) -> np.ndarray:
        """The gradient of the volume with respect to the vertices, of shape (vertices, dim)."""
        return summed(self._facets, normals(self._x, self._facets)[:, None] / self._part.dim, self._vertex_count)

    def _curvature(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curvature vector at each vertex of the simplices `rows`, and a step size τ for smoothing it.

        With the P1 Laplace–Beltrami matrix K and the lumped mass m, these are (K x)_i / m_i and τ_i = 0.6 m_i / K_ii.
        Moving vertex i alone by m_i / K_ii changes its curvature by about 1, so this is a Jacobi step, damped by 0.6.
        """
        sizes = measures(self._x, rows)[:, None, None]
        gradients = barycentric_gradients(self._x, rows)
        measure_gradients = np.einsum("nki,nkj,nlj->nli", self._x[rows] - self._x[rows[:, :1]], gradients, gradients)
        mass = summed(rows, sizes / rows.shape[1], self._vertex_count).clip(1e-300)
        stiffness = summed(rows, sizes * (gradients**2).sum(axis=2, keepdims=True), self._vertex_count).clip(1e-150)
        return summed(rows, sizes * measure_gradients, self._vertex_count) / mass, 0.6 * mass / stiffness

    def _mean(self, rows: np.ndarray, values: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """At each vertex, the mean of `values` over the `counted` vertices of the simplices `rows` around it."""
        values_and_counts = np.column_stack([values, np.ones(self._vertex_count)]) * counted[:, None]
        sums = summed(rows, values_and_counts[rows].sum(axis=1, keepdims=True), self._vertex_count)
        return sums[:, :-1] / sums[:, -1:].clip(1)

    def _move(self, step: np.ndarray) -> None:
        """Move the vertices by `step`, projected on their allowed directions, without spoiling any cell.

        A cell is spoiled if its radius ratio falls below its entry of `_least_ratios`. The step of its vertices is
        halved twice, and then set to zero. That may spoil their other cells, so those are checked again.
        """
        step = np.einsum("nij,nj->ni", self._projectors, step)
        cells = self._cells
        least = self._least_ratios
        for factor in (0.5, 0.5, *[0.0] * 100):
            spoiled = ~(radius_ratios(self._x + step, cells) >= least)
            if not spoiled.any():
                self._x = self._x + step
                return
            restrained = np.unique(cells[spoiled])
            step[restrained] *= factor
            near = np.isin(self._cells, restrained).any(axis=1)
            cells = self._cells[near]
            least = self._least_ratios[near]
