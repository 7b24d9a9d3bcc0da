"""A part on a body-fitted mesh of one of its designs: without void, and with quadratic elements."""

from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...errors import InputError, SolveError
from ...geometry.distribute import distribute
from ...meshes.fitting.shapes import Shape
from .loads import CellGravity, Load, NodalForces
from .nodes import Nodes
from .part import Part, PartLoad, PartSupport
from .places import NodeSet
from .restraint import Restraint
from .setup import FromDeck, Setup
from .solution import Hold, Solution, Step
from .supports import Held, Rigid, Spring, Support, normal_directions
from .whole import Whole


class FittedPart:
    """`setup` describes it. Loads keep their distribution, and supports hold what is left of their places."""

    def __init__(self, part: Part, shape: Shape, comm: MPI.Comm, degree: int = 2) -> None:
        self.part = part
        self.shape = shape
        mesh = distribute(lambda: shape.mesh, comm)
        self.whole = Whole(Nodes(mesh, degree), shape.mesh)
        self._origins = part.origins(shape.labelled)
        self._supports = {support: self._placed(support) for support in part.supports}
        cases = {}
        for name, case in part.cases.items():
            loads: list[Load] = [NodalForces(self.forces_of(load)) for load in case.loads]
            if case.accelerations.any() or not loads:
                loads.append(CellGravity(case.accelerations[self._origins[self.whole.cells]]))
            cases[name] = [*self._holding(case.supports), *loads]
        columns = part.properties[self._origins[self.whole.cells]].T
        properties = dict(zip(("young", "poisson", "density", "thickness"), columns, strict=True))
        supports = [FromDeck(self._holding(part.vibration))]
        try:
            self.setup = Setup(mesh, supports, cases, part.plane or "stress", degree, properties)
        except InputError as error:
            raise SolveError(f"without the void, {str(error).removesuffix(' Add a support.')}") from None

    def _placed(self, given: PartSupport) -> Support | None:
        """None if its place has no material."""
        location = given.location
        labelled = self.shape.labelled
        nodes = np.concatenate([self.whole.numbering.on(rows).ravel() for rows in location.on(labelled)])
        if not len(nodes):
            return None
        support = replace(given.support, where=NodeSet(location.name, np.isin(self.whole.numbers, nodes)))  # type: ignore[type-var]
        if isinstance(support, Spring):  # it holds nothing in the void
            return replace(support, stiffness=support.stiffness * self.part.share_kept(location, labelled))
        return support

    def _holding(self, supports: list[PartSupport]) -> list[Support]:
        return [placed for placed in map(self._supports.__getitem__, supports) if placed]

    def forces_of(self, load: PartLoad) -> np.ndarray:
        """At this rank's nodes."""
        forces = load.density.onto(self.shape.mesh, self.whole.numbering, load.location.on(self.shape.labelled))
        return forces[self.whole.numbers]

    def solution(self, states: Sequence[fd.Function], modes: Sequence[fd.Function]) -> Solution:
        setup = self.setup
        whole = self.whole
        holds = dict[tuple[int, int], Hold]()

        def step(name: str, restraint: Restraint, fields: Sequence[fd.Function]) -> Step:
            own = []
            for support, held in zip(restraint.supports, restraint.held, strict=True):
                # A roller's normals depend on the rollers beside it.
                if (key := (id(held), id(restraint) * (held.directions is None))) not in holds:
                    holds[key] = self._hold(support, held, restraint)
                own.append(list(holds).index(key))
            return Step(name, own, np.array([whole.at_nodes(field.dat.data_ro) for field in fields]))

        steps = []
        for (name, case), u in zip(setup.cases.items(), states, strict=False):
            placed = [load.forces for load in case.loads if load.forces is not None]
            forces, weight = whole.at_nodes(sum(placed, np.zeros_like(setup.nodes.x))), case.accelerations()
            steps.append(
                replace(step(str(name), case.restraint, [u]), forces=forces, accelerations=whole.in_cells(weight))
            )
        if modes:
            steps.append(step("modes", setup.vibration, modes))
        properties = self.part.properties[self._origins]
        return Solution(self.shape.mesh, setup.material.plane, properties, list(holds.values()), steps)

    def _hold(self, support: object, held: Held, restraint: Restraint) -> Hold:
        nodes = self.setup.nodes
        whole = self.whole
        place = held.place
        chosen = np.flatnonzero(whole.at_nodes(place.chosen))
        if held.directions is None:
            rolling = np.any([each.place.facets for each in restraint.held if each.directions is None], axis=0)
            return Hold(held.text, chosen, whole.at_nodes(normal_directions(nodes, rolling)[0])[chosen])
        hold = Hold(held.text, chosen, np.tile(held.directions, (len(chosen), 1, 1)))
        if isinstance(support, Spring):
            shares = nodes.shares(place.chosen & (nodes.is_vertex | place.is_surface))
            return replace(hold, stiffness=support.stiffness * whole.at_nodes(shares)[chosen])
        return replace(hold, stops=support.stops) if isinstance(support, Rigid) else hold
