"""Vertices that stay in the material, or out of it."""

from collections.abc import Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np
import ufl

from ..errors import InputError
from ..geometry.boundaries import region_cells
from ..geometry.pointwise import FunctionOfX
from ..geometry.simplices import slopes, unit
from ..levelset.field import LevelSet
from ..parallel.collective import anywhere
from ..parallel.notices import warn
from .combined import LevelSetRules

EDGE = 0.01  # cells; the least |φ| on the edge of a cell region, which puts the interface on it

Region: TypeAlias = "FunctionOfX | str | int | Sequence[Region]"


class Regions:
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
        self._half = phi.sizes / 2 if phi.cut_cells else np.full(len(self.solid), phi.scales.h / 2)
        self.edges = self._edges(solid) & self.solid | self._edges(void) & self.void & ~self._beside(self.solid)
        self.edged = anywhere(phi.comm, self.edges.any())
        self.depth = np.where(self.edges, 2 * EDGE * self._half, self._half)

    def _beside(self, vertices: np.ndarray) -> np.ndarray:
        touching = self._phi.with_halo(vertices)[self._phi.cell_node_map().values].any(axis=1)
        return self._phi.to_vertices(slice(None), touching.astype(float)) > 0

    def _edges(self, region: "Region | None") -> np.ndarray:
        """The vertices that cell regions share with other cells. A predicate has no edge on the mesh."""
        parts = region if isinstance(region, list | tuple) else [] if region is None else [region]
        named = [part for part in parts if not callable(part)]
        plain = self._vertices("", [part for part in parts if callable(part)])
        return (self._phi.to_vertices(slice(None), (~self._cells(named)).astype(float)) > 0) & ~plain

    def _cells(self, region: "Region | None") -> np.ndarray:
        """Of this rank's own; a predicate may mean any."""
        chosen = np.full(self._phi.mesh.cell_set.size, callable(region))
        if isinstance(region, list | tuple):
            return np.any([chosen, *map(self._cells, region)], axis=0)
        if isinstance(region, str | int | np.integer):
            chosen[region_cells(self._phi.mesh, region)] = True
        return chosen

    def _vertices(self, name: str, predicate: "Region | None") -> np.ndarray:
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
        added = vertices & ~self.void & ~self.solid
        self.solid |= added
        self.edges &= ~added
        self.depth[added] = self._half[added]
        self.active = True

    def follow_rules(self) -> None:
        """Add to each region what the rules tie to it."""
        if not self.rules:
            return
        solid, void = (
            np.maximum(bound := np.where(kept, self.depth, -self._half), self.rules.spread(bound, kept is self.solid))
            for kept in (self.solid, self.void)
        )
        if anywhere(self._phi.comm, (clash := np.minimum(solid, void) > self._half / 2).any()):
            place = np.concatenate(self._phi.comm.allgather(self._phi.points[clash][:1]))[0]
            raise InputError(
                f"the rules cannot be kept: near {place.round(6).tolist()} they call for material, to go with a load "
                "or the solid region, and for void, to go with the void region"
            )
        least = EDGE * self._half
        self.solid |= (solid > least) & ~self.void
        self.void |= (void > least) & ~self.solid
        self.depth = np.where(
            self.edges, self.depth, np.where(self.solid, solid, np.where(self.void, void, self.depth))
        )
        self.rules.hold(self.solid, self.void)

    def keep_for_model(self, vertices: np.ndarray) -> None:
        if anywhere(self._phi.comm, (vertices & self.void).any()):
            warn(self._phi.comm, "the void region covers a place where the model needs material, as under a load")
        self.keep_solid(vertices)
        if self._phi.thinnest:
            self._back_up(vertices)

    def _back_up(self, vertices: np.ndarray) -> None:
        """Behind those on the boundary, keep a ball of the least thickness: a loaded skin is a member too."""
        phi = self._phi
        dim = self._phi.scales.dim
        corners = phi.corners()
        hats = slopes(corners.reshape(-1, dim), np.arange(corners.size // dim).reshape(-1, dim + 1))
        outward = np.transpose([phi.to_vertices(slice(None), (hat * phi.cell_volumes).T) for hat in hats.T])
        outer = vertices & (np.linalg.norm(outward, axis=1) * phi.sizes > 1e-6 * phi.masses)
        centres = np.concatenate(phi.comm.allgather(phi.points[outer] - phi.thinnest / 2 * unit(outward[outer])))
        if len(centres):
            depth = phi.thinnest / 2 + self._half - phi.nearest(centres, phi.thinnest)[0]
            self.keep_solid(layer := (depth > 0) & ~self.void & ~self.solid)
            self.depth[layer] = np.maximum(depth, self._half / 4)[layer]

    def enforce(self) -> None:
        if self.active:
            values = self._phi.dat.data
            values[self.solid] = values[self.solid].clip(max=-self.depth[self.solid])
            values[self.void] = values[self.void].clip(min=self.depth[self.void])
