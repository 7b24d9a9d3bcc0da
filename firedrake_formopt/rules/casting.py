"""The casting rule on a moving mesh: a design that can be drawn from a mould of one or two halves.

With the draw direction d and the outward normal n, each free facet must satisfy

    side · n·d ≥ sin(draft),

where side is 1 if the upper half of the mould forms the facet, and -1 if the lower one does. The moving-mesh stage gets
this inequality linearized in the boundary's displacements. The level-set form of the rule is in `moulds`.

A facet is free if the optimizer may move it; the others are walls, on the boundary of the design space. An anchor is a
point on the rim of the free boundary that must stay material, so that the mould has to clear it.

An `Outline` is the current boundary: its `surface`, with masks of the facets that are free and of the vertices at which
material is kept, the local cell sizes, and a test for points that are forbidden to the material.
"""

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
UPRIGHT = 0.02  # a wall with |n·d| below this is taken as parallel to the draw direction
STEEP = 0.5  # only a facet with |n·d| below this may lack draft; a flatter one has plenty
BESIDE = 0.02  # cell sizes by which an anchor may lie behind the plane of a facet, and still be in line with it


class Casting(PlacedRule):
    """A `Cast` rule in the design space whose convex hull has the vertices `hull`."""

    def __init__(self, rule: Cast, hull: np.ndarray) -> None:
        self._direction = axis_of(rule)
        self._sin_draft = np.sin(np.radians(rule.draft))
        target_draft = rule.draft + MARGIN if rule.draft else 0
        self._mould = Mould(self._direction, np.sin(np.radians(target_draft)), rule.halves)
        self._heights = hull @ self._direction
        self._height = 1.01 * float(np.ptp(self._heights))

    def on_level_set(self, phi: LevelSet, locate: Locator) -> LevelSetRule:
        return Castable(phi, self._mould, locate)

    def anchored(self, walls: Surface) -> np.ndarray:
        """Mark the walls from which material must not detach.

        With a single mould those are the base, which faces against the draw direction. With two halves they are the
        design space's own undercuts, which are made by a core or by drilling.
        """
        cosines = walls.normals @ self._direction
        if self._mould.halves == 1:
            return cosines < -UPRIGHT
        return (np.abs(cosines) > UPRIGHT) & (self._free_paths(walls, np.arange(len(cosines)), cosines) < self._height)

    def _free_paths(self, surface: Surface, facets: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The distance that the mould can be drawn off each facet before it meets another facet.

        It is drawn up or down by the sign of `sides`. If it meets none, the result is `_height`, which exceeds the
        height of the design space.
        """
        directions = np.outer(np.sign(sides), self._direction)
        return surface.cast(surface.centres[facets], directions, self._height, facing=-1e-9).distances

    def _anchors(self, outline: Outline) -> np.ndarray:
        """The coordinates of the anchors, which no taper can move inwards: loads, solids and upright supports."""
        surface = outline.surface
        walls = surface.facets[~outline.is_free]
        kept = np.intersect1d(walls[outline.is_kept[walls]], outline.free_vertices)
        is_upright = np.abs(surface.normals @ self._direction) < self._mould.slope
        on_rim = np.isin(surface.facets, outline.free_vertices).any(axis=1)
        return np.concatenate([surface.points[kept], surface.centres[is_upright & on_rim & ~outline.is_free]])

    def _can_taper(self, outline: Outline, facets: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Whether the design space has room for the draft of each of `facets`.

        If the mould must pass an anchor on its way off a facet, the facet has to stand out beyond that anchor by the
        taper. There is no room if that takes it out of the design space.
        """
        can_taper = np.ones(len(facets), dtype=bool)
        if not self._mould.slope:
            return can_taper
        surface = outline.surface
        anchors = self._anchors(outline)
        steep = np.flatnonzero(np.abs(surface.normals[facets] @ self._direction) < STEEP)
        for batch in batches(len(steep), size=2**10):
            rows = steep[batch]
            centres = surface.centres[facets[rows]]
            normals = surface.normals[facets[rows]]
            outwards = unit(normals - np.outer(normals @ self._direction, self._direction))
            sizes = outline.cell_sizes[surface.facets[facets[rows]]].mean(axis=1, keepdims=True)
            # The vector from each facet to each anchor, split along the draw, along `outwards`, and across both.
            to_anchors = anchors - centres[:, None]
            rises = sides[rows, None] * (to_anchors @ self._direction)
            beyond = np.einsum("nai,ni->na", to_anchors, outwards)
            aside = np.sqrt(((to_anchors**2).sum(axis=2) - rises**2 - beyond**2).clip(0))
            tapers = rises * self._mould.slope
            # The mould passes an anchor that lies ahead along the draw, in the facet's strip and near its plane.
            is_passed = (rises > 0) & (aside < sizes / 2 + tapers) & (beyond > -BESIDE * sizes) & (beyond < 2 * sizes)
            passing = is_passed.any(axis=1)
            needed = np.where(is_passed, beyond + tapers, 0).max(axis=1, keepdims=True, initial=0)
            can_taper[rows[passing]] = ~outline.is_forbidden((centres + needed * outwards)[passing])
        return can_taper

    def _sides(self, outline: Outline, facets: np.ndarray) -> np.ndarray:
        """1 for each facet that the upper half of the mould forms, and -1 for the others.

        A facet with enough draft and a free path belongs to the half that it faces. For any other, the halves part
        where the line of draw through it lies deepest in the material, and it belongs to the half on its own side.
        """
        surface = outline.surface
        if self._mould.halves == 1:
            return np.ones(len(facets))
        cosines = surface.normals[facets] @ self._direction
        sides = np.where(cosines > 0, 1.0, -1.0)
        is_blocked = self._free_paths(surface, facets, sides) < self._height
        ambiguous = np.flatnonzero(is_blocked | (np.abs(cosines) < max(self._sin_draft, UPRIGHT)))
        size = float(np.median(outline.cell_sizes[surface.facets]))
        # Sample the depth inside the material along the line of draw through each doubtful facet.
        steps = np.arange(size / 4, self._height, size / 2)
        offsets = np.concatenate([steps, -steps])
        samples = surface.centres[facets[ambiguous], None] + np.outer(offsets, self._direction)
        heights = samples @ self._direction
        within = (heights > self._heights.min()) & (heights < self._heights.max())
        depths = np.full(within.shape, -1e300)
        depths[within] = -surface.nearest(samples[within]).distances
        sides[ambiguous] = np.where(parting_weights(depths, size) @ np.sign(offsets) > 0, -1, 1)
        return sides

    def conditions(self, outline: Outline) -> list[Conditions]:
        """The linearized draft inequality of each free facet.

        With the normal displacement w, and the local edge length ℓ that makes the residual a length, it reads

            ℓ (s − side · n·d + side · ∇w·d) ≤ 0.

        Here s is the sine of the draft with its `MARGIN`, or zero where the design space has no room for a taper.
        """
        surface = outline.surface
        facets = np.flatnonzero(outline.is_free)
        sides = self._sides(outline, facets)
        directions = np.outer(sides, self._direction)
        corners = surface.facets[facets]
        lengths = surface.vertex_spacing[corners].mean(axis=1)
        # A normal displacement w turns a facet's normal by -∇w.
        weights = lengths[:, None] * np.einsum("nki,ni->nk", surface.hat_gradients[facets], directions)
        matrix = displacement_rows(len(surface.points), corners, weights, surface.normals[facets])
        required_cosines = self._mould.slope * self._can_taper(outline, facets, sides)
        lacking = required_cosines - (surface.normals[facets] * directions).sum(axis=1)
        return [Conditions(csr_array(matrix), lengths * lacking, corners[:, 0], one_sided=True)]

    def violation(self, outline: Outline) -> Violation:
        """The volume of the undercuts, and the share of the free boundary's area that has too little draft.

        An undercut is the void under a facet that faces away from its half of the mould.
        """
        surface = outline.surface
        facets = np.flatnonzero(outline.is_free)
        cosines = surface.normals[facets] @ self._direction
        areas = surface.areas[facets]
        undercut = np.flatnonzero(cosines < 0)
        depths = self._free_paths(surface, facets[undercut], cosines[undercut])
        if self._mould.halves == 1:
            depths = np.minimum(depths, surface.centres[facets[undercut]] @ self._direction - self._heights.min())
        else:
            depths *= depths < self._height  # a facet that the lower half can leave is no undercut
            cosines = np.abs(cosines)
        volume = areas[undercut] * np.abs(cosines[undercut]) @ depths
        if not self._sin_draft:
            return Violation(float(volume))
        # Each facet's share of the free area, if it lacks draft.
        shares = (cosines < self._sin_draft) * areas / areas.sum()
        can_taper = self._can_taper(outline, facets, self._sides(outline, facets))
        return Violation(float(volume), float(shares[can_taper].sum()), float(shares[~can_taper].sum()))
