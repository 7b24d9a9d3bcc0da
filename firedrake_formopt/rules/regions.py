"""Non-design regions: the vertices at which the level set φ must stay solid (φ < 0) or void (φ > 0).

The regions come from a problem's `solid` and `void`, from the places where the model needs material, and from what the
manufacturing rules tie to those. The level-set stage clips φ to them with `Regions.enforce`.

A cell region is a tagged set of the mesh's cells, given by its name or number. Of the `LevelSet`, `with_halo` extends
vertex values to the ghosts, `to_vertices` sums cell values at the vertices, `sizes` has the local cell sizes, and
`thinnest` is the minimum member thickness, or zero.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np
import ufl

from ..errors import InputError
from ..geometry.boundaries import region_cells
from ..geometry.pointwise import FunctionOfX
from ..geometry.simplices import barycentric_gradients, unit
from ..levelset.field import LevelSet
from ..parallel.collective import anywhere
from ..parallel.notices import warn
from .combined import LevelSetRules

EDGE = 0.01  # the least |φ| on the border of a cell region, in cell sizes. It is small, so the interface can lie there.

Region: TypeAlias = "FunctionOfX | str | int | Sequence[Region]"


class Regions:
    """The solid and void regions of a level set. Each is given by a predicate on x, a cell region, or a list of those.

    The arrays are over this rank's own vertices. `solid` and `void` are masks, and `depth` is the least |φ| within
    them: half a cell, or almost zero on the `on_border`. That is a mask too, of the vertices on the border of a cell
    region. `has_border` says whether any rank has such vertices, and `active` whether there is any region. Setting up
    and extending the regions is collective.
    """

    def __init__(self, phi: LevelSet, solid: "Region | None", void: "Region | None", rules: LevelSetRules) -> None:
        self._phi = phi
        self.rules = rules
        self.solid = self._vertices("solid", solid)
        self.void = self._vertices("void", void)
        self.active = solid is not None or void is not None
        shared = self.solid & self.void
        if not callable(solid) and not callable(void):  # cell regions may touch, and the solid one stays whole
            filled = np.all(phi.with_halo(shared)[phi.cell_node_map().values], axis=1)
            self.void = self.void & ~shared
            shared = filled & self._cells(solid) & self._cells(void)
        if anywhere(phi.comm, shared.any()):
            raise InputError("the solid and void regions overlap")
        self._half_cell = phi.sizes / 2 if phi.cut_cells else np.full(len(self.solid), phi.scales.h / 2)
        solid_edges = self._edges(solid) & self.solid
        void_edges = self._edges(void) & self.void & ~self._beside(self.solid)
        self.on_border = solid_edges | void_edges
        self.has_border = anywhere(phi.comm, self.on_border.any())
        self.depth = np.where(self.on_border, 2 * EDGE * self._half_cell, self._half_cell)

    def _beside(self, vertices: np.ndarray) -> np.ndarray:
        """Mark the vertices of the cells that have one of the marked `vertices`."""
        touching = self._phi.with_halo(vertices)[self._phi.cell_node_map().values].any(axis=1)
        return self._phi.to_vertices(slice(None), touching.astype(float)) > 0

    def _edges(self, region: "Region | None") -> np.ndarray:
        """A mask that, within a region, marks the vertices which its cell regions share with other cells.

        A predicate has no edge on the mesh.
        """
        parts: Sequence[Region] = []
        if isinstance(region, list | tuple):
            parts = region
        elif region is not None:
            parts = [region]
        named = [part for part in parts if not callable(part)]
        by_predicate = self._vertices("", [part for part in parts if callable(part)])
        return (self._phi.to_vertices(slice(None), (~self._cells(named)).astype(float)) > 0) & ~by_predicate

    def _cells(self, region: "Region | None") -> np.ndarray:
        """Mark this rank's own cells that may be in a region. For a predicate those are all."""
        chosen = np.full(self._phi.mesh.cell_set.size, callable(region))
        if isinstance(region, list | tuple):
            return np.any([chosen, *map(self._cells, region)], axis=0)
        if isinstance(region, str | int | np.integer):
            chosen[region_cells(self._phi.mesh, region)] = True
        return chosen

    def _vertices(self, name: str, predicate: "Region | None") -> np.ndarray:
        """Mark the vertices of a user's region, which errors call `name`."""
        x = self._phi.points
        if predicate is None:
            return np.zeros(len(x), dtype=bool)
        if isinstance(predicate, list | tuple):
            return np.any([np.zeros(len(x)), *(self._vertices(name, part) for part in predicate)], axis=0)
        if isinstance(predicate, str | Integral) and not isinstance(predicate, bool):
            return self._phi.to_vertices(slice(None), self._cells(predicate).astype(float)) > 0
        if not callable(predicate) or isinstance(predicate, ufl.core.expr.Expr):
            raise InputError(f"{name} must be a predicate on x, as lambda x: x[0] < 0.1, or name a cell region")
        chosen = self._phi.where(predicate)
        if anywhere(self._phi.comm, chosen.ndim != 1 or chosen.dtype != bool):
            raise InputError(f"{name} must give True or False for each point, as lambda x: x[0] < 0.1")
        if not anywhere(self._phi.comm, chosen.any()):
            raise InputError(f"the {name} region holds no vertex of the mesh")
        return chosen.astype(bool)

    def keep_solid(self, vertices: np.ndarray) -> None:
        """Add the marked vertices to the solid region, except those in the void region."""
        added = vertices & ~self.void & ~self.solid
        self.solid |= added
        self.on_border &= ~added
        self.depth[added] = self._half_cell[added]
        self.active = True

    def follow_rules(self) -> None:
        """Extend each region by the vertices on which the rules force its phase, such as its mirror image."""
        if not self.rules:
            return
        solid = self._spread_depth(self.solid, solid=True)
        void = self._spread_depth(self.void, solid=False)
        clash = np.minimum(solid, void) > self._half_cell / 2
        if anywhere(self._phi.comm, clash.any()):
            place = np.concatenate(self._phi.comm.allgather(self._phi.points[clash][:1]))[0]
            raise InputError(
                f"the rules cannot be kept: near {place.round(6).tolist()} they call for material, to go with a load "
                "or the solid region, and for void, to go with the void region"
            )
        least = EDGE * self._half_cell
        self.solid |= (solid > least) & ~self.void
        self.void |= (void > least) & ~self.solid
        spread_depth = np.where(self.solid, solid, np.where(self.void, void, self.depth))
        self.depth = np.where(self.on_border, self.depth, spread_depth)
        self.rules.set_prescribed_phases(self.solid, self.void)

    def _spread_depth(self, vertices: np.ndarray, solid: bool) -> np.ndarray:
        """A field that is a region's depth in it and wherever the rules repeat it, and negative elsewhere."""
        depth = np.where(vertices, self.depth, -self._half_cell)
        return np.maximum(depth, self.rules.spread(depth, solid))

    def keep_for_model(self, vertices: np.ndarray) -> None:
        """Add the vertices at which the model needs material, as under a load, to the solid region."""
        if anywhere(self._phi.comm, (vertices & self.void).any()):
            warn(self._phi.comm, "the void region covers a place where the model needs material, as under a load")
        self.keep_solid(vertices)
        if self._phi.thinnest:
            self._thicken(vertices)

    def _thicken(self, vertices: np.ndarray) -> None:
        """Keep a ball of the minimum thickness solid behind each of these vertices that is on the domain's boundary.

        A loaded surface is a member too, and must be as thick as any other.
        """
        phi = self._phi
        dim = self._phi.scales.dim
        corners = phi.corners()
        hat_gradients = barycentric_gradients(
            corners.reshape(-1, dim), np.arange(corners.size // dim).reshape(-1, dim + 1)
        )
        # The integral of the gradient of a vertex's hat function is zero inside, and an outward normal on the boundary.
        outward = np.transpose([phi.to_vertices(slice(None), (hat * phi.cell_volumes).T) for hat in hat_gradients.T])
        outer = vertices & (np.linalg.norm(outward, axis=1) * phi.sizes > 1e-6 * phi.masses)
        centres = np.concatenate(phi.comm.allgather(phi.points[outer] - phi.thinnest / 2 * unit(outward[outer])))
        if len(centres):
            depth = phi.thinnest / 2 + self._half_cell - phi.nearest(centres, phi.thinnest)[0]
            layer = (depth > 0) & ~self.void & ~self.solid
            self.keep_solid(layer)
            self.depth[layer] = np.maximum(depth, self._half_cell / 4)[layer]

    def enforce(self) -> None:
        """Clip φ in place, so that it has each region's sign and at least its depth."""
        if self.active:
            values = self._phi.dat.data
            values[self.solid] = values[self.solid].clip(max=-self.depth[self.solid])
            values[self.void] = values[self.void].clip(min=self.depth[self.void])
