"""A part's task on the fitted meshes of its designs."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ...formulation.peaks import Peak
from ...formulation.quantities import integral
from ...geometry.arrays import MeshArrays
from ...meshes.fitting.labelled import Labelled
from ...meshes.fitting.shapes import Shape
from ..fitting import Evaluated, Figures, Fitter
from ..terms import Expr
from . import stress
from .elasticity import Elasticity, Task
from .figures import figures_of
from .fitted import FittedPart
from .loads import NodalForces
from .part import Part
from .pointwise import NodalStress, Sampling
from .responses import Limit, Solved, Term
from .supports import Rigid, Spring


class FittedModel(Elasticity):
    """Its stress is that at the nodes, and a plain limit on it holds at each."""

    def __init__(self, fitted: FittedPart, task: Task) -> None:
        super().__init__(fitted.setup, task)
        self.fitted = fitted
        self._sampling = Sampling(fitted)
        self.probes = {
            term: NodalForces(fitted.forces_of(fitted.part.probes[id(term.probe[1])])).applied(
                self.setup.nodes, self.setup.material
            )
            for term in task.terms
            if term.probe
        }

    def stress(self, solved: Solved, cases: Sequence[str], bound: float | None = None) -> NodalStress:
        return NodalStress(self.fitted, self._sampling, {name: solved.displacements[name] for name in cases}, bound)

    def add_own_terms(self, solved: Solved) -> None:
        for term in self.task.terms:
            if term.probe:
                solved.known[term] = integral(self.probes[term].work(1, solved.displacements[term.probe[0]]))
        in_formulas = [self.task.cost, *(limit for limit in self.task.limits if _stress_bound(limit) is None)]
        for term in {term for formula in in_formulas for term in formula.terms if term.stressed}:
            solved.known[term] = Peak(self.stress(solved, term.stressed))

    def constraint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[Expr]:
        solved = self.solved(phi, U)
        constraints = []
        for limit in self.task.limits:
            bound = _stress_bound(limit)
            if bound is None:
                constraints.append(limit.build(solved))
            else:
                constraints.append(Peak(self.stress(solved, limit.terms[0].stressed, bound)) <= bound)
        return constraints


def _stress_bound(limit: Limit) -> float | None:
    """That of a limit `stress <= number`."""
    quantity, bound = limit.sides
    if limit.sense != 1 or not isinstance(quantity.build, Term) or not quantity.build.stressed or bound.terms:
        return None
    value = float(bound.build(None))  # type: ignore[arg-type]
    return value if value > 0 else None


class PartFitter(Fitter):
    def __init__(self, model: Elasticity, space: MeshArrays) -> None:
        super().__init__(model, space)
        self._given = model
        self._part = Part(model.setup, [term.probe[1] for term in model.task.terms if term.probe], space)
        self.marks = self._part.marks()
        self._anchor_places()

    def _anchor_places(self) -> None:
        """Loads, springs and rigid bodies stay as they are. The design may use more or less of other supports."""
        part = self._part
        space = self.space
        self.fixed |= {load.location.key for load in part.loads}
        sliding = [self.inside(MeshArrays(space.points, space.cells[cells]).skin()) for cells in part.kinds]
        self.sliding |= {("kind", k) for k in range(len(part.kinds))}
        for each in part.supports:
            if isinstance(each.support, Spring | Rigid):
                self.fixed.add(each.location.key)
            else:
                self.sliding.add(each.location.key)
                sliding.append(each.location.extent[-2])
        self.sliding_facets = np.concatenate([self.sliding_facets, *sliding])

    def suits(self, part: Labelled) -> bool:
        """The labels tell the design space, since they depend on the coordinates of its places."""
        known = {key for kind in part.kinds for key in kind}
        is_held = any(support.location.key in known for support in self._part.supports)
        return is_held and all(load.location.key in known for load in self._part.loads)

    def usable(self, part: Labelled) -> tuple[Labelled, list[str]]:
        return self._part.without_loose_pieces(part)

    def model_on(self, shape: Shape) -> FittedModel:
        return FittedModel(FittedPart(self._part, shape, self.comm), self._given.task)

    def figures(self, evaluated: Evaluated) -> Figures:
        model = evaluated.model
        assert isinstance(model, Elasticity)
        solved = model.solved(evaluated.phi, evaluated.states)
        setup = model.setup
        if isinstance(model, FittedModel):
            figures = figures_of(
                model, solved, lambda name: stress.Peak(*model.stress(solved, [name]).peak()), self._given.setup
            )
            modes = solved.states[-1] if len(solved.states) > len(setup.cases) else []
            figures.solution = model.fitted.solution(solved.states, modes)
            probes = model.probes
        else:
            blended = stress.Stress(setup.nodes, setup.material, setup.cases)
            figures = figures_of(model, solved, lambda name: blended.peak(solved, name, blended.counted[name]), setup)
            probes = {term: term.probe[1] for term in model.task.terms if term.probe}
        for term, probe in probes.items():
            assert term.probe
            figures.values[term.name] = float(fd.assemble(probe.work(1, solved.displacements[term.probe[0]])))
        return figures

    def broken_limit(self, index: int, sense: int, normalized: float, value: float) -> str:
        how = "exceeded" if sense else "missed"
        limit = self._given.task.limits[index]
        return f"the limit {limit} is {how}, by {abs(normalized - 1):.1%}: the value is {value:.6g}"
