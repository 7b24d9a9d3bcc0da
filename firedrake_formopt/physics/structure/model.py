"""The model of a part in its design space."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ...errors import InputError
from ...geometry.arrays import MeshArrays
from ...levelset.fractions import fractions
from ...parallel.collective import total
from ..fitting import SelfFitting
from .corners import notched
from .elasticity import Elasticity, Task
from .fitter import PartFitter
from .places import written
from .responses import Limit, Response
from .setup import Setup
from .stress import Stress


class StructureModel(Elasticity, SelfFitting):
    starts_solid = True
    stored_name = "Structure"

    def __init__(self, setup: Setup, goal: Response, limits: Sequence[Limit], maximize: bool) -> None:
        if not isinstance(goal, Response):
            raise InputError(f"the goal must be a quantity of the part, such as part.mass, not {goal!r}")
        for limit in limits:
            if not isinstance(limit, Limit):
                raise InputError(f"a limit is written as part.fraction <= 0.3, with <=, >= or ==; got {limit!r}")
        task = Task(-goal if maximize else goal, limits)
        if foreign := [term.name for term in task.terms if term.part is not setup]:
            raise InputError(f"the {foreign[0]} belongs to another part")
        super().__init__(setup, task)
        self._task = f"{'maximize' if maximize else 'minimize'} {goal}" + "".join(f", {limit}" for limit in limits)
        kept = [*(case.kept for case in setup.cases.values()), *(t.kept for t in task.terms if t.kept is not None)]
        solid = np.any([np.zeros(setup.nodes.size), *kept], axis=0)
        self.solid_vertices = setup.nodes.own_vertices(solid)
        if any(term.stressed for term in task.terms):
            self.notches = notched(setup.nodes, solid | setup.supported())

    def fitter(self, space: MeshArrays) -> PartFitter:
        return PartFitter(self, space)

    def opening_text(self) -> str:
        return f"{self.setup.description}\n{'task':11}{self._task}"

    def closing_text(self, phi: fd.Function, U: Sequence[Any]) -> str:
        setup = self.setup
        nodes = self.setup.nodes
        solved = self.solved(phi, U)
        chi, material = fractions(phi.dat.data_ro_with_halos[phi.cell_node_map().values]), setup.material
        volume = total(nodes.comm, chi * material.volumes)
        mass = f", mass {total(nodes.comm, chi * material.masses):.6g}" if material.has_density() else ""
        lines = [f"{'design':11}volume {volume:.6g}, fraction {volume / setup.volume:.4g}{mass}"]
        stress = Stress(nodes, material, setup.cases)
        for name, counted in stress.counted.items():
            peak, singular = (stress.peak(solved, name, cells) for cells in (counted, ~counted))
            lines.append(
                f"{'load case':11}{name}: peak stress {peak.value:.6g} at {written(peak.x)}"
                + f"; in the singular cells {singular.value:.6g} at {written(singular.x)}" * bool(singular.value)
            )
        return "\n".join(lines)
