"""A load case of a part on its mesh: its supports, its loads, and where they need material.

`Setup` makes a `Loading` for each case. Besides the virtual work of the loads, it tells the optimizer which nodes must
stay solid, and the stress measure which cells are singular.

A load's `place` is the set of nodes and boundary facets that it acts on; a body load has none. A point force is one on
nodes that form no facet or cell. Its stress is singular, so a few layers of cells around it, its "pad", are left out of
the peak stress, and are kept solid if the task has that stress.

Sets of nodes, such as `place.chosen`, are boolean masks over this rank's nodes, with the ghosts. `nodes.around` widens
one by a layer of cells. Whatever computes forces or such masks is collective.
"""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating

from ...errors import InputError
from ...geometry.arrays import search_tree
from ...geometry.motions import resultant
from ..terms import Expr
from .loads import Indicator, PlacedLoad
from .nodes import Nodes
from .places import vector_text
from .restraint import Restraint

PAD = 3  # the layers of cells in a pad, as far as they lie within a tenth of the part's size from a point force


class Loading:
    """The `loads` of one case, under the supports of its `restraint`.

    A case that is not `is_static` serves only for buckling. `temperature` is the total rise in temperature. `spins`
    defines a centrifugal load, by an angular velocity and a point on its axis for each cell. Either may be None.
    """

    def __init__(self, nodes: Nodes, restraint: Restraint, loads: Sequence[PlacedLoad], is_static: bool) -> None:
        self._nodes = nodes
        self.restraint = restraint
        self.loads = loads
        self.is_static = is_static
        self._places = [load.place for load in loads if load.place]
        v = fd.TestFunction(nodes.space)
        self._surfaces = [load.place for load in loads if load.work(1, v).integrals_by_type("exterior_facet")]
        changes = [load.temperature for load in loads if load.temperature is not None]
        self.temperature: Expr | None = sum(changes[1:], changes[0]) if changes else None
        spins = [load.spins for load in loads if load.spins is not None]
        if len(spins) > 1:
            raise InputError("a load case can have only one Rotation")
        self.spins = spins[0] if spins else None

    @property
    def has_only_forces(self) -> bool:
        """Whether there is no temperature and no moving support, so that the work is twice the strain energy."""
        return self.temperature is None and not self.restraint.is_inhomogeneous

    def work(self, chi: Indicator, v: Expr) -> ufl.Form:
        """The virtual work of all loads on the displacement v, where `chi` is the indicator of the material."""
        return sum((load.work(chi, v) for load in self.loads[1:]), self.loads[0].work(chi, v))

    def accelerations(self) -> np.ndarray:
        """The total gravity in each of this rank's own cells, as [cell, component]."""
        by_load = (load.accelerations for load in self.loads if load.accelerations is not None)
        return sum(by_load, np.zeros((len(self._nodes.cells), self._nodes.dim)))

    def temperatures(self) -> np.ndarray:
        """The rise in temperature at this rank's own vertices."""
        with stop_annotating():
            return fd.Function(fd.FunctionSpace(self._nodes.mesh, "CG", 1)).interpolate(self.temperature).dat.data_ro

    @cached_property
    def forces(self) -> np.ndarray:
        """The consistent nodal forces on the fully solid part, as [node, component]."""
        return self._nodes.forces_of(self.work)

    def why_idle(self) -> str | None:
        """The reason why the loads, as they are now, do no work on the solid part; None if they do work."""
        if self.restraint.is_inhomogeneous:
            return None
        forces = self._nodes.forces_of(self.work)
        total_force = self._nodes.total(np.abs(forces)).sum()
        if not total_force:
            return "its loads are zero"
        if self.temperature is None and self.restraint.unbalanced(forces) < 1e-9 * total_force:
            return "its loads act only on what is held"
        return None

    @cached_property
    def point_forces(self) -> np.ndarray:
        """The nodes with a point force: a load outside any rigid body, or a point support that must have material."""
        loads = [place.points() & ~self.restraint.rigid for place in self._places]
        return np.any([self.restraint.nodes_needed_for(self.forces), *loads], axis=0)

    @cached_property
    def untagged(self) -> np.ndarray:
        """The nodes of the loads whose forms are not boundary integrals, so that no boundary tag locates them."""
        places = (place.chosen for place in self._places if place not in self._surfaces)
        return np.any([np.zeros(self._nodes.size), *places], axis=0)

    @cached_property
    def kept(self) -> np.ndarray:
        """The nodes that must stay material: at the loads, around the point forces, and where the supports need it."""
        places = (place.chosen for place in self._places)
        return np.any([self._nodes.around(self.point_forces), self.restraint.nodes_always_solid, *places], axis=0)

    @cached_property
    def pads(self) -> np.ndarray:
        """The nodes near the point forces. The cells that have one of these nodes make up the pads."""
        nodes = self._nodes
        pads = self.point_forces
        centres = nodes.gathered(nodes.x, pads)
        if len(centres):
            near = search_tree(centres).query(nodes.x)[0] < nodes.scales.length / 10
            for _ in range(PAD - 1):
                pads = nodes.around(pads) & near
        return pads

    @cached_property
    def singular(self) -> np.ndarray:
        """A mask of this rank's own cells whose stress grows without bound as the mesh is refined."""
        return (self.pads | self.restraint.singular())[self._nodes.cells].any(axis=1)

    def described(self) -> str:
        """The case's resultant force and moment, and its change of temperature, in words."""
        nodes = self._nodes
        dim = nodes.dim
        # `vector_text` prints as zero what is a rounding error beside these scales.
        force_scale = 100 * nodes.total(np.abs(self.forces)).max()
        length_scale = np.abs([nodes.scales.low, nodes.scales.high]).max()
        total = nodes.comm.allreduce(resultant(nodes.x[: nodes.owned], self.forces[: nodes.owned]))
        moment = vector_text(total[dim:], force_scale * length_scale)
        text = f"resultant force {vector_text(total[:dim], force_scale)}, moment about the origin "
        text += moment.strip("()") if dim == 2 else moment
        if self.temperature is not None:
            changes = np.concatenate(nodes.comm.allgather(self.temperatures()))
            extremes = dict.fromkeys(f"{change:.6g}" for change in (changes.min(), changes.max()))
            text += f"; temperature change {' to '.join(extremes)}"
        return text if self.is_static else f"{text}; for buckling alone"
