"""The `Model` of a part in its design space, which `Structure.minimize` and `Structure.maximize` return.

`Elasticity` supplies the equations, the cost and the constraints. This module adds what a run asks of a part: the
vertices that must stay solid, diagnoses of a task that cannot work, the texts and pictures of its reports, and its
fitter for body-fitted meshes. `physics.model_kinds.SelfFitting` documents those methods.

The design space is the fixed mesh of the level-set stage. `setup` has that mesh, the material and the load cases, each
with its supports in `restraint.placed`. The task's cost and limits are formulas in elementary `Term`s, such as the mass
or a peak stress. Sets of nodes are boolean masks, and `chi` is each cell's volume fraction of material.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from ...algebra import forms
from ...errors import InputError
from ...formulation.model import StatedEquation
from ...geometry.arrays import MeshArrays
from ...levelset.field import LevelSet, indicator
from ...levelset.fractions import fractions
from ...levelset.islands import are_joined
from ...parallel.collective import total
from ..fitting import States
from ..model_kinds import SelfFitting
from ..reported import Symbol
from . import mechanics
from .elasticity import Elasticity, Task
from .fitter import PartFitter
from .places import vector_text
from .responses import Limit, Response, Term
from .setup import Setup
from .stress import Stress
from .symbols import symbols_of


def task_of(setup: Setup, goal: Response, limits: Sequence[Limit], maximize: bool) -> Task:
    """The task of minimizing or maximizing `goal` within `limits`, all of which must be quantities of this part."""
    if not isinstance(goal, Response):
        raise InputError(f"the goal must be a quantity of the part, such as part.mass, not {goal!r}")
    for limit in limits:
        if not isinstance(limit, Limit):
            raise InputError(f"a limit is written as part.fraction <= 0.3, with <=, >= or ==; got {limit!r}")
    text = ", ".join([f"{'maximize' if maximize else 'minimize'} {goal}", *map(str, limits)])
    task = Task(-goal if maximize else goal, limits, text)
    foreign = [term.name for term in task.terms if term.part is not setup]
    if foreign:
        raise InputError(f"the {foreign[0]} belongs to another part")
    return task


class StructureModel(Elasticity, SelfFitting):
    """A part's `task` on the fixed mesh of `setup`, with a level set that separates material from a weak void."""

    starts_solid = True
    stored_name = "Structure"

    def __init__(self, setup: Setup, task: Task) -> None:
        super().__init__(setup, task)
        self.limit_count = len(task.limits)
        self.solid_vertices = setup.nodes.own_vertices(np.any([setup.kept(), *map(self._kept_for, task.terms)], axis=0))

    def _kept_for(self, term: Term) -> np.ndarray:
        """The nodes that a term needs solid.

        A displacement needs the place where it is measured, on which its unit force `probe` acts. A stress needs the
        `pads` of its load cases, the few layers of cells that spread each point force.
        """
        setup = self.setup
        if term.probe:
            place = setup.probe(term.probe.force).place
            assert place
            return place.with_cells_at_points()
        pads = [setup.cases[name].pads for name in term.stressed]
        return setup.nodes.around(np.any(pads, axis=0)) if pads else np.zeros(setup.nodes.size, dtype=bool)

    def fitter(self, space: MeshArrays) -> PartFitter:
        return PartFitter(self, space)

    def at_degree_1(self) -> "StructureModel | None":
        return StructureModel(self.setup.at_degree_1(), self.task) if self.setup.at_degree_1 else None

    def pde(self, phi: fd.Function) -> list[StatedEquation]:
        self.setup.require_unmoved()
        return super().pde(phi)

    def why_trivial(self) -> str | None:
        """A sentence on a term that no design changes, because its loads do no work or the density is zero; or None."""
        setup = self.setup
        used = dict.fromkeys(name for term in self.task.terms for name in term.cases)
        reasons = {name: setup.cases[name].why_idle() for name in used}
        idle = {name: reason for name, reason in reasons.items() if reason}
        for term in self.task.terms:
            if term.cases and idle.keys() >= set(term.cases):
                name = term.cases[0]
                value = "infinite" if term.buckled else "0"
                cause = f"the load case {name!r} does no work, since {idle[name]}"
                return f"the {term.name} is {value} for every design: {cause}"
            if term.name == "mass" and not total(setup.nodes.comm, setup.material.masses):
                return "the mass is 0 for every design, since the density is 0 everywhere"
        return None

    def limit_in_words(self, index: int) -> str:
        return str(self.task.limits[index])

    def disconnected_load(self, phi: LevelSet) -> str | None:
        """A sentence on a load that neither material nor multi-point constraints join to a support; or None."""
        nodes = self.setup.nodes
        for name, case in self.setup.cases.items():
            supports = case.restraint.placed
            grounded = np.any([support.place.chosen for support in supports if support.is_grounded], axis=0)
            couplings = [nodes.own_vertices(support.place.chosen) for support in supports if support.conditions]
            if not are_joined(phi, nodes.own_vertices(case.kept), nodes.own_vertices(grounded), couplings):
                return f"the design is in loose pieces: no material joins a load of {name!r} to a support"
        return None

    def twice_the_energy(self, phi: LevelSet, states: States) -> ufl.Form:
        setup = self.setup
        displacements = self.solved(phi, states).displacements
        return forms.add(
            mechanics.twice_the_energy(setup, indicator(phi), case, displacements[name])
            for name, case in setup.cases.items()
        )

    def mean_over_peak_stress(self, phi: LevelSet, states: States) -> list[float]:
        """For each limit, the mean stress ∫σ² / ∫σ over the peak stress that it bounds; zero if it bounds none."""
        solved = self.solved(phi, states)
        ratios = []
        for limit in self.task.limits:
            cases = list(dict.fromkeys(name for term in limit.terms for name in term.stressed))
            regions = {term.region for term in limit.terms if term.stressed}
            region = regions.pop() if len(regions) == 1 else None
            ratios.append(self._stress(cases, region).mean_over_peak(solved) if cases else 0.0)
        return ratios

    def _stress(self, cases: Sequence[str] = (), region: str | int | None = None) -> Stress:
        """The stress measure of some load cases, by default of all static ones."""
        return Stress(self.setup, cases or [name for name, case in self.setup.cases.items() if case.is_static], region)

    def thickness(self) -> np.ndarray | None:
        return self.setup.material.properties.thickness if self.setup.nodes.dim == 2 else None

    def stress_picture(self, phi: LevelSet, states: States) -> tuple[fd.Function, float] | None:
        """The von Mises stress of the worst case at the vertices, and the peak that a stress limit would bound.

        A vertex has the mean of its cells, weighted by their volumes of material.
        """
        stress = self._stress()
        if not stress.counted:
            return None
        solved = self.solved(phi, states)
        weights = fractions(phi.cell_values()) * phi.cell_volumes
        highest = np.max([stress.in_cells(solved, name) for name in stress.counted], axis=0)
        weight_sums = phi.to_vertices(slice(None), weights)
        field = fd.Function(phi.function_space())
        field.dat.data_wo[:] = phi.to_vertices(slice(None), weights * highest) / np.where(
            weight_sums > 0, weight_sums, 1
        )
        return field, stress.highest(solved)

    def facts(self) -> list[tuple[str, str]]:
        return [*self.setup.facts, ("task", self.task.text)]

    def symbols(self) -> list[Symbol]:
        return symbols_of(self.setup)

    def opening_text(self) -> str:
        return "\n".join(f"{label:11}{text}" for label, text in self.facts())

    def closing_text(self, phi: fd.Function, U: States) -> str:
        """The design's volume and mass, and the peak stress of each static load case. Collective.

        The cells at stress singularities do not count for the peak, and their largest stress is given separately.
        """
        setup = self.setup
        comm = setup.nodes.comm
        solved = self.solved(phi, U)
        chi = fractions(phi.dat.data_ro_with_halos[phi.cell_node_map().values])
        volume = total(comm, chi * setup.material.volumes)
        lines = [f"{'design':11}volume {volume:.6g}, fraction {volume / setup.volume:.4g}"]
        if setup.material.has_density():
            lines[-1] += f", mass {total(comm, chi * setup.material.masses):.6g}"
        stress = self._stress()
        for name, counted in stress.counted.items():
            peak = stress.peak(solved, name, counted)
            singular = stress.peak(solved, name, ~counted)
            lines.append(f"{'load case':11}{name}: peak stress {peak.value:.6g} at {vector_text(peak.x)}")
            if singular.value:
                lines[-1] += f"; in the singular cells {singular.value:.6g} at {vector_text(singular.x)}"
        return "\n".join(lines)
