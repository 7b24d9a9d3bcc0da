"""Jumps that the topological derivative suggests: balls of the other phase, and twigs into a weak void."""

from functools import cached_property

import numpy as np

from ...derivatives.discrete import DiscreteGradients
from ...derivatives.topological import POWERS, Flips
from ...geometry.arrays import search_tree
from ...levelset.distance import REACH, to_facets
from ...levelset.fractions import is_cut
from ...levelset.rules.restriction import Restriction
from ...levelset.thickness import behind_boundary
from ...parallel.collective import anywhere, largest
from ..method import FEASIBLE
from .ending import NEAR
from .jumps import Jump
from .motions import Filters
from .search import violations
from .stiffening import Stiffening

BUDGET = 0.08  # the share of the material that a jump may flip; half of it for twigs
MARGIN = 0.5  # a new interface must pay for a layer of so many cells, or it closes again
CONTRAST = 10  # how many times more a layer must do than a ball, for a twig to be worth more than the ball
TWIG = 1.4  # its thickness, in cells
THROUGH = 0.7  # a ball whose centre is within this share of its radius from a wall leaves no thin lip of it


def _typical(sample: np.ndarray) -> np.ndarray:
    """The size of each row's entries, whatever a hot spot has. It is never zero."""
    median, mean = np.median(np.abs(sample), axis=1), np.abs(sample).mean(axis=1)
    return np.where(mean > 0, np.maximum(median, 1e-6 * mean), 1)


class Openings:
    """Every rank gets the same jumps, whichever way the mesh is shared out."""

    def __init__(self, filters: Filters, gradients: DiscreteGradients, space: Restriction) -> None:
        self._filters, self._phi, self._gradients, self._space = filters, filters.phi, gradients, space
        self.stiffening: Stiffening | None = None
        scales = self._phi.scales
        self.radius, self._radii = (
            np.clip(scales.length / 25, 2 * h, 3.5 * h) for h in (self._phi.mean_grain, self._phi.grain)
        )
        self._volumes = np.pi * self._radii**scales.dim * (1 if scales.dim == 2 else 4 / 3) * space.copies(self._radii)

    @cached_property
    def _flips(self) -> list[Flips]:
        return [Flips(lagrangian, self._gradients.groups) for lagrangian in self._gradients.lagrangians]

    @property
    def steep(self) -> np.ndarray:
        """For each functional, whether it has a high power of a state's gradient."""
        return np.array([POWERS in each.notes for each in self._flips])

    def _at_vertices(self, densities: list[np.ndarray] | np.ndarray) -> np.ndarray:
        """Means over the uncut cells around each vertex."""
        whole = ~is_cut(self._phi.cell_values()) * self._phi.cell_volumes
        around = [self._phi.to_vertices(slice(None), density * whole) for density in (1, *densities)]
        return np.array(around[1:]) / (around[0] + 1e-300)

    def _clear_of(self, held: np.ndarray) -> np.ndarray:
        return self._filters.close(held * self._phi.masses) < 0.01

    def balls(
        self, allowed: np.ndarray, held: np.ndarray, prices: np.ndarray, price: float, volume: float
    ) -> Jump | None:
        """Balls that each lower J + prices·C by more than their surface costs. `price` is that of material."""
        if (found := self._sites(allowed, held)) is None:
            return None
        return self._balls(
            *found, prices, price * MARGIN * self._phi.grain * self._phi.scales.dim / self._radii, volume
        )

    def first_holes(self, held: np.ndarray, offsets: np.ndarray, senses: np.ndarray, volume: float) -> Jump | None:
        """For a design with too little interface to tell the prices. `offsets` are C − 1."""
        phi = self._phi
        if (sites := self._first_sites(held)) is None:
            return None
        changes, missed = self._changes(), violations(offsets, senses)
        missed = np.sign(missed) * (np.abs(missed) > (FEASIBLE if phi.uniform() else NEAR))
        sample = np.concatenate(phi.comm.allgather(changes[:, sites]), axis=1)
        sizes, lighter = _typical(sample), np.median(sample[0]) < 0
        # A constraint has a price if it is missed, or bounds what the cost gains. About half of all holes then pay.
        signs = np.where(missed, missed, senses * lighter * (senses[:, None] * sample[1:] > 0).any(axis=1))
        prices = signs * sizes[0] / sizes[1:] / max(np.abs(signs).sum(), 1)
        sites &= missed / sizes[1:] @ changes[1:] < 0 if missed.any() else changes[0] < 0
        if not signs.any() or not (jump := self._balls(sites, changes, prices, 0, volume)):
            return None
        assert jump.changes is not None
        reached = offsets + np.cumsum(jump.changes[:, 1:], axis=0)
        # Holes stop short of each bound, but for a missed one that it costs nothing to pass.
        short_of_bounds = ((reached * offsets >= 0) | (missed * senses * lighter > 0)).all(axis=1)
        # The merit is more lenient than the choice: a bound with slack costs nothing yet, and a missed one is worth
        # the mean hole, since a hole of some size does more harm than the quiet spot at its centre suggests.
        jump.prices = prices * np.abs(missed) * max(1, np.abs(sample[0]).mean() / sizes[0])
        return jump.first(max(1, int(short_of_bounds.cumprod().sum())))

    def _first_sites(self, held: np.ndarray) -> np.ndarray | None:
        """Where a hole leaves thick enough walls. A solid with no such place takes what there is."""
        phi, r = self._phi, self._radii
        wall = np.maximum(r, 1.7 * phi.thinnest)  # the same step makes the earlier holes larger
        inside = (-phi.dat.data_ro > np.minimum(r + wall, 0.95 * REACH * phi.grain)) & ~held
        clear = inside & self._clear_of(held)
        choices = [clear & self._thick_walled, *[inside & self._thick_walled, inside] * bool(phi.uniform())]
        return next((sites for sites in choices if anywhere(phi.comm, sites.any())), None)

    @cached_property
    def _thick_walled(self) -> np.ndarray:
        """Where a ball either breaks well through the boundary and into its own image, or stays `thinnest` away."""
        phi, r = self._phi, self._radii
        if not phi.thinnest:
            return np.ones(len(r), dtype=bool)
        images = self._space.image_gaps(phi.points)
        near_image = ((images > 2 * THROUGH * r) & (images < 2 * r + phi.thinnest)).any(axis=0)
        return ~near_image & ~behind_boundary(phi, THROUGH * r, r + phi.thinnest)

    def _sites(self, allowed: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Where a ball keeps its own radius away from the interface, and the topological derivatives."""
        sites = allowed & (np.abs(self._phi.dat.data_ro) > 2 * self._radii) & self._clear_of(held)
        return (sites, self._changes()) if anywhere(self._phi.comm, sites.any()) else None

    def _changes(self) -> np.ndarray:
        changes = [each() for each in self._flips]
        rows = self._at_vertices(self.stiffening.flips(changes) if self.stiffening else changes)
        return np.array([self._space.motion(row) for row in rows])

    def _balls(
        self, sites: np.ndarray, changes: np.ndarray, prices: np.ndarray, margin: np.ndarray | float, volume: float
    ) -> Jump | None:
        phi, gains = self._phi, -changes[0] - prices @ changes[1:]
        spacing = np.maximum(3.5 * self._radii, max(phi.scales.length / 6, 5 * phi.thinnest))
        data = [-np.sign(phi.dat.data_ro), self._radii, self._volumes, *(changes * self._volumes)]
        centres, rows = self._apart(sites & (gains > margin), gains, spacing, data)

        def apply(values: np.ndarray, count: int) -> np.ndarray:
            gaps, nearest, _ = phi.nearest(centres[:count])
            signs, radii = rows[nearest, :2].T
            return signs * np.maximum(signs * values, radii - gaps)

        count = min(len(rows), max(1, int((np.cumsum(rows[:, 2]) < BUDGET * volume).sum())))
        return Jump(count, apply, rows[:, 3:]) if count else None

    def twigs(self, held: np.ndarray, prices: np.ndarray, price: float, volume: float) -> Jump | None:
        """Rods from the interface into the void, a few cells long.

        Material does much for a weak void just as it reaches a new vertex, which no slope shows. A rod does
        2 length/thickness times as much per volume as a ball, and no more than a layer along the flux.
        """
        phi, h, dim = self._phi, self._phi.grain, self._phi.scales.dim
        x, lengths, weights = phi.points, phi.dat.data_ro.copy(), np.array([1, *prices])
        normals = self._filters.normals()
        steepness = np.linalg.norm(normals, axis=1) + 1e-300
        layers = self._at_vertices(self._gradients.by_fractions())
        sites = (lengths > 2 * h) & (lengths < 5 * h) & (steepness > 0.7) & self._clear_of(held)
        sites &= -weights @ layers > CONTRAST * price
        if not anywhere(phi.comm, sites.any()):
            return None
        balls = self._at_vertices([each() for each in self._flips])
        contrast = np.abs(layers) / (np.abs(balls) + 1e-300)
        changes = balls * np.minimum(contrast, 2 * lengths / (TWIG * h)).clip(1)
        gains = -weights @ changes
        sites &= (gains > MARGIN * price) & (contrast > CONTRAST).any(axis=0)
        roots = x - normals * ((lengths + h / 2) / steepness)[:, None]
        volumes = lengths * (TWIG * h if dim == 2 else np.pi * (TWIG * h / 2) ** 2)
        tips, rows = self._apart(sites, gains, 6 * h, [volumes, *roots.T, *(changes * volumes)])
        rods, reach = np.stack([tips, rows[:, 1 : 1 + dim]], axis=1), largest(phi.comm, 6 * h)

        def apply(values: np.ndarray, count: int) -> np.ndarray:
            gaps, nearest, beside = phi.nearest(rods[:count].mean(axis=1), reach)
            near, result = np.isfinite(gaps), values.copy()
            result[near] = np.minimum(values[near], to_facets(beside[near], rods[nearest[near]]) - TWIG * h[near] / 2)
            return result

        count = int((np.cumsum(rows[:, 0]) < BUDGET / 2 * volume).sum())
        return Jump(count, apply, rows[:, 1 + dim :]) if count else None

    def _apart(
        self, sites: np.ndarray, gains: np.ndarray, spacing: np.ndarray, data: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best sites that lie `spacing` apart, the best first: their places, and a row of `data` for each."""
        phi, dim = self._phi, self._phi.scales.dim

        def best_of_each_box(rows: np.ndarray) -> np.ndarray:
            # In single precision, rounding does not decide between equal gains.
            rows = rows[np.lexsort([*rows[:, :dim].T, -(rows[:, dim] / scale).astype(np.float32)])]
            boxes = np.floor((rows[:, :dim] - phi.scales.low) / least * np.pi).astype(int)
            return rows[np.sort(np.unique(boxes, axis=0, return_index=True)[1])]

        scale = max(phi.comm.allgather(np.abs(gains[sites]).max(initial=0))) or 1
        least = -largest(phi.comm, -spacing)
        table = np.column_stack([self._space.folded(phi.points), gains, spacing, phi.points, *data])
        mine = best_of_each_box(table[sites])
        rows = best_of_each_box(np.concatenate(phi.comm.allgather(mine)))
        taken, tree = np.ones(len(rows), dtype=bool), search_tree(rows[:, :dim])
        for k in range(len(rows)):
            if taken[k]:
                taken[[j for j in tree.query_ball_point(rows[k, :dim], rows[k, dim + 1]) if j > k]] = False
        return rows[taken, dim + 2 : 2 * dim + 2], rows[taken, 2 * dim + 2 :]
