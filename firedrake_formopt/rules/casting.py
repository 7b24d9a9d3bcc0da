"""A design that can be drawn from a mould of one or two halves."""

import numpy as np
from scipy.sparse import csr_array

from ..algebra.batches import batches
from ..geometry.probes import Locator
from ..geometry.simplices import unit
from ..geometry.surfaces import Surface
from ..levelset.field import LevelSet
from .given import Cast, axis_of
from .interface import Conditions, LevelSetRule, Outline, PlacedRule, Violation, displacement_rows
from .moulds import Castable, Mould, parting_weights

MARGIN = 1.0  # degrees by which a draft is made larger than asked, since a penalty leaves a little of each violation
UPRIGHT = 0.02  # the cosine between a wall's normal and the direction, below which the wall is taken as upright
STEEP = 0.5  # and that below which a facet may lack draft; a flatter one has plenty
BESIDE = 0.02  # cells by which an anchor may lie behind the plane of a facet, and still be in line with it


class Casting(PlacedRule):
    """On a moving mesh, the normal n of each free facet has ±n · direction ≥ sin(draft), by its half of the mould."""

    def __init__(self, rule: Cast, hull: np.ndarray) -> None:
        self._direction = axis_of(rule)
        self._least_slope = np.sin(np.radians(rule.draft))
        aimed = rule.draft + MARGIN if rule.draft else 0
        self._mould = Mould(self._direction, np.sin(np.radians(aimed)), rule.halves)
        self._heights = hull @ self._direction
        self._height = 1.01 * float(np.ptp(self._heights))

    def on_level_set(self, phi: LevelSet, locate: Locator) -> LevelSetRule:
        return Castable(phi, self._mould, locate)

    def anchored(self, walls: Surface) -> np.ndarray:
        """The base of a single mould, and the design space's own undercuts, which take a core or a drill."""
        slopes = walls.normals @ self._direction
        if self._mould.halves == 1:
            return slopes < -UPRIGHT
        return (np.abs(slopes) > UPRIGHT) & (self._free_paths(walls, np.arange(len(slopes)), slopes) < self._height)

    def _free_paths(self, skin: Surface, facets: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """How far the mould can be drawn off each facet, up or down by the sign of `sides`, before it meets another."""
        directions = np.outer(np.sign(sides), self._direction)
        return skin.cast(skin.centres[facets], directions, self._height, facing=-1e-9).distances

    def _anchors(self, outline: Outline) -> np.ndarray:
        """The places on the rim of the free boundary that no taper can draw in: loads, solids and upright supports."""
        skin = outline.skin
        walls = skin.facets[~outline.is_free]
        kept = np.intersect1d(walls[outline.is_kept[walls]], outline.free_vertices)
        is_upright = np.abs(skin.normals @ self._direction) < self._mould.slope
        on_rim = np.isin(skin.facets, outline.free_vertices).any(axis=1)
        return np.concatenate([skin.points[kept], skin.centres[is_upright & on_rim & ~outline.is_free]])

    def _can_taper(self, outline: Outline, facets: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """False for a facet whose mould must pass an anchor, if it would have to leave the design space to taper."""
        can_taper = np.ones(len(facets), dtype=bool)
        if not self._mould.slope:
            return can_taper
        skin = outline.skin
        anchors = self._anchors(outline)
        steep = np.flatnonzero(np.abs(skin.normals[facets] @ self._direction) < STEEP)
        for batch in batches(len(steep), size=2**10):
            rows = steep[batch]
            centres = skin.centres[facets[rows]]
            normals = skin.normals[facets[rows]]
            outwards = unit(normals - np.outer(normals @ self._direction, self._direction))
            sizes = outline.cell_sizes[skin.facets[facets[rows]]].mean(axis=1, keepdims=True)
            arms = anchors - centres[:, None]
            rises = sides[rows, None] * (arms @ self._direction)
            beyond = np.einsum("nai,ni->na", arms, outwards)
            aside = np.sqrt(((arms**2).sum(axis=2) - rises**2 - beyond**2).clip(0))
            tapers = rises * self._mould.slope
            is_passed = (rises > 0) & (aside < sizes / 2 + tapers) & (beyond > -BESIDE * sizes) & (beyond < 2 * sizes)
            passing = is_passed.any(axis=1)
            needed = np.where(is_passed, beyond + tapers, 0).max(axis=1, keepdims=True, initial=0)
            can_taper[rows[passing]] = ~outline.is_forbidden((centres + needed * outwards)[passing])
        return can_taper

    def _sides(self, outline: Outline, facets: np.ndarray) -> np.ndarray:
        """1 for each facet that the upper half of the mould forms, and -1 for the others.

        A facet that can be drawn stays with its half. For the rest, the deepest point on their line parts the halves.
        """
        skin = outline.skin
        if self._mould.halves == 1:
            return np.ones(len(facets))
        slopes = skin.normals[facets] @ self._direction
        sides = np.where(slopes > 0, 1.0, -1.0)
        is_blocked = self._free_paths(skin, facets, sides) < self._height
        doubtful = np.flatnonzero(is_blocked | (np.abs(slopes) < max(self._least_slope, UPRIGHT)))
        size = float(np.median(outline.cell_sizes[skin.facets]))
        steps = np.arange(size / 4, self._height, size / 2)
        offsets = np.concatenate([steps, -steps])
        stations = skin.centres[facets[doubtful], None] + np.outer(offsets, self._direction)
        heights = stations @ self._direction
        within = (heights > self._heights.min()) & (heights < self._heights.max())
        depths = np.full(within.shape, -1e300)
        depths[within] = -skin.nearest(stations[within]).distances
        sides[doubtful] = np.where(parting_weights(depths, size) @ np.sign(offsets) > 0, -1, 1)
        return sides

    def conditions(self, outline: Outline) -> list[Conditions]:
        """Each residual is the lacking draft over the length of an edge."""
        skin = outline.skin
        facets = np.flatnonzero(outline.is_free)
        sides = self._sides(outline, facets)
        directions = np.outer(sides, self._direction)
        corners = skin.facets[facets]
        lengths = skin.vertex_spacing[corners].mean(axis=1)
        # A normal displacement w turns a facet's normal by -∇w.
        weights = lengths[:, None] * np.einsum("nki,ni->nk", skin.hat_gradients[facets], directions)
        matrix = displacement_rows(len(skin.points), corners, weights, skin.normals[facets])
        least = self._mould.slope * self._can_taper(outline, facets, sides)
        lacking = least - (skin.normals[facets] * directions).sum(axis=1)
        return [Conditions(csr_array(matrix), lengths * lacking, corners[:, 0], one_sided=True)]

    def violation(self, outline: Outline) -> Violation:
        """The void under each facet that faces away from its half of the mould, and the area with too little draft."""
        skin = outline.skin
        facets = np.flatnonzero(outline.is_free)
        slopes = skin.normals[facets] @ self._direction
        areas = skin.areas[facets]
        hanging = np.flatnonzero(slopes < 0)
        depths = self._free_paths(skin, facets[hanging], slopes[hanging])
        if self._mould.halves == 1:
            depths = np.minimum(depths, skin.centres[facets[hanging]] @ self._direction - self._heights.min())
        else:
            depths *= depths < self._height
            slopes = np.abs(slopes)
        volume = areas[hanging] * np.abs(slopes[hanging]) @ depths
        if not self._least_slope:
            return Violation(float(volume))
        shares = (slopes < self._least_slope) * areas / areas.sum()
        can_taper = self._can_taper(outline, facets, self._sides(outline, facets))
        return Violation(float(volume), float(shares[can_taper].sum()), float(shares[~can_taper].sum()))
