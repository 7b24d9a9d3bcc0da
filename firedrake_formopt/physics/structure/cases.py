"""A load case: its supports, its loads, and where they need material."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating

from ...geometry.arrays import search_tree
from ...geometry.motions import resultant
from ..terms import Expr
from .loads import Applied
from .nodes import Nodes
from .places import written
from .restraint import Restraint

PAD = 3  # layers of cells around a point force, as far as they lie within a tenth of the part's size


class Loading:
    def __init__(self, nodes: Nodes, restraint: Restraint, loads: Sequence[Applied]) -> None:
        self._nodes, self.restraint, self.loads = nodes, restraint, loads
        self._places = [load.place for load in loads if load.place]
        v = fd.TestFunction(nodes.space)
        self._surfaces = [load.place for load in loads if load.work(1, v).integrals_by_type("exterior_facet")]

    def work(self, chi: Any, v: Expr) -> ufl.Form:
        return sum((load.work(chi, v) for load in self.loads[1:]), self.loads[0].work(chi, v))

    def accelerations(self) -> np.ndarray:
        """Of this rank's own cells."""
        weights = (load.accelerations for load in self.loads if load.accelerations is not None)
        return sum(weights, np.zeros((len(self._nodes.cells), self._nodes.dim)))

    @cached_property
    def forces(self) -> np.ndarray:
        """At the nodes of the solid part."""
        return self._assembled()

    def why_idle(self) -> str | None:
        """Why the loads, as they are now, do no work on the solid part."""
        forces = self._assembled()
        if not (size := self._nodes.total(np.abs(forces)).sum()):
            return "its loads are zero"
        return "its loads act only on what is held" if self.restraint.unbalanced(forces) < 1e-9 * size else None

    def _assembled(self) -> np.ndarray:
        with stop_annotating():
            own = fd.assemble(self.work(1, fd.TestFunction(self._nodes.space))).dat.data_ro
        return self._nodes.summed(np.arange(len(own)), own)

    @cached_property
    def point_forces(self) -> np.ndarray:
        """The nodes of loads without a surface, and of such supports that the loads need."""
        loads = [place.points() & ~self.restraint.rigid for place in self._places]
        return np.any([self.restraint.needed(self.forces), *loads], axis=0)

    @cached_property
    def untagged(self) -> np.ndarray:
        """The nodes of the loads that are no integrals over the boundary."""
        return np.any(
            [np.zeros(self._nodes.size), *(p.chosen for p in self._places if p not in self._surfaces)], axis=0
        )

    @cached_property
    def kept(self) -> np.ndarray:
        return np.any([self._nodes.around(self.point_forces), *(place.chosen for place in self._places)], axis=0)

    @cached_property
    def pads(self) -> np.ndarray:
        """The cells at these nodes spread the point forces."""
        nodes, pads = self._nodes, self.point_forces
        if len(centres := nodes.gathered(nodes.x, pads)):
            near = search_tree(centres).query(nodes.x)[0] < nodes.scales.length / 10
            for _ in range(PAD - 1):
                pads = nodes.around(pads) & near
        return pads

    @cached_property
    def singular(self) -> np.ndarray:
        """The own cells whose stress grows without bound as the mesh is refined."""
        return (self.pads | self.restraint.singular())[self._nodes.cells].any(axis=1)

    def described(self) -> str:
        nodes, dim = self._nodes, self._nodes.dim
        size, reach = nodes.total(np.abs(self.forces)).max(), np.abs([nodes.scales.low, nodes.scales.high]).max()
        total = nodes.comm.allreduce(resultant(nodes.x, self.forces * (np.arange(nodes.size) < nodes.owned)[:, None]))
        force, moment = written(total[:dim], 100 * size), written(total[dim:], 100 * size * reach)
        return f"resultant force {force}, moment about the origin {moment.strip('()') if dim == 2 else moment}"
