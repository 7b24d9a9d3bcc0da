"""A part's optimization task on the body-fitted meshes of its designs.

`PartFitter` is the `Fitter` (see `physics.fitting`) of a `Structure`. It tells the mesher which loads, supports and
material borders to keep, builds a `FittedModel` on each new mesh, and computes the figures to report. The design space
is the fixed mesh of the level-set stage, and a `Part` has its supports, loads and materials as arrays.

A `Task` has a cost and limits, which are formulas in elementary `Term`s. A stress term names its load cases in
`stressed`. A displacement term has a `probe`: a unit force, whose work is that displacement.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ...errors import InputError, SolveError
from ...formulation.peaks import Peak
from ...formulation.quantities import integral
from ...geometry.arrays import MeshArrays
from ...meshes.fitting.labelled import Labelled
from ...meshes.fitting.shapes import Shape
from ..fitting import Evaluated, Fitter
from ..reported import Figures
from ..terms import Expr
from . import stress
from .elasticity import Elasticity, Task
from .figures import add_buckling, add_reactions, figures_of
from .fitted import FittedPart
from .loads import NodalForces, PlacedLoad
from .part import Part
from .pointwise import NodalStress, Sampling
from .responses import Limit, SolvedFields, Term


class FittedModel(Elasticity):
    """The model of a `task` on a fitted mesh.

    Its stress is sampled at the nodes, in place of the design space's p-norm. A limit of the plain form
    `stress <= number` is imposed at each node. `probes` has the unit force of each displacement term.
    """

    def __init__(self, fitted: FittedPart, task: Task) -> None:
        super().__init__(fitted.setup, task)
        self.fitted = fitted
        self._sampling = Sampling(fitted)
        self.probes: dict[Term, PlacedLoad] = {}
        for term in task.terms:
            if term.probe:
                forces = fitted.forces_of(fitted.part.probes[id(term.probe.force)])
                self.probes[term] = NodalForces(forces).applied(self.setup.nodes, self.setup.material)

    def stress(
        self, solved: SolvedFields, cases: Sequence[str], region: str | int | None = None, bound: float | None = None
    ) -> NodalStress:
        """The nodal von Mises stress of some load cases, within a cell `region`.

        `bound` is the number in a limit `stress <= number`, if the field serves for such a limit.
        """
        displacements = {name: solved.displacements[name] for name in cases}
        return NodalStress(self.fitted, self._sampling, displacements, region, bound)

    def add_own_terms(self, solved: SolvedFields) -> None:
        """Define the displacement terms by the transferred probes, and the stress terms by the nodal peak."""
        for term in self.task.terms:
            if term.probe:
                solved.known[term] = integral(self.probes[term].work(1, solved.displacements[term.probe.case]))
        in_formulas = [self.task.cost, *(limit for limit in self.task.limits if _stress_bound(limit) is None)]
        for term in dict.fromkeys(term for formula in in_formulas for term in formula.terms if term.stressed):
            solved.known[term] = Peak(self.stress(solved, term.stressed, term.region))

    def constraint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[Expr]:
        solved = self.solved(phi, U)
        constraints = []
        for limit in self.task.limits:
            bound = _stress_bound(limit)
            if bound is None:
                constraints.append(limit.build(solved))
            else:
                (term,) = limit.terms
                constraints.append(Peak(self.stress(solved, term.stressed, term.region, bound)) <= bound)
        return constraints


def _stress_bound(limit: Limit) -> float | None:
    """The number in a limit of the form `stress <= positive number`, and None for any other limit."""
    quantity, bound = limit.sides
    if limit.sense != 1 or not isinstance(quantity.build, Term) or not quantity.build.stressed or bound.terms:
        return None
    value = float(bound.build(None))  # type: ignore[arg-type]
    return value if value > 0 else None


class PartFitter(Fitter):
    """The fitter of a part's `model`, whose design space has the mesh `space`."""

    def __init__(self, model: Elasticity, space: MeshArrays) -> None:
        super().__init__(model, space)
        self._given = model
        probes = [term.probe.force for term in model.task.terms if term.probe]
        regions = [term.region for term in model.task.terms if term.region is not None]
        self._part = Part(model.setup, probes, regions, space)
        self.marks = self._part.marks()
        self._anchor_places()

    def _anchor_places(self) -> None:
        """Sort the mesh labels into `fixed` ones, whose facets do not move, and `sliding` ones.

        The design may cover more or less of a clamp, a roller or a border between materials, so those slide. The places
        of all other supports, and of the loads, are fixed. Each of `part.kinds` has the cells of one material, and a
        location's `extent[-2]` has its facets.
        """
        part = self._part
        space = self.space
        self.fixed |= {location.key for location in part.loaded}
        sliding = [self.inside(MeshArrays(space.points, space.cells[cells]).boundary_facets()) for cells in part.kinds]
        self.sliding |= {("kind", k) for k in range(len(part.kinds))}
        for support in part.supports:
            for location in support.locations.values():
                if support.slides:
                    self.sliding.add(location.key)
                    sliding.append(location.extent[-2])
                else:
                    self.fixed.add(location.key)
        self.sliding_facets = np.concatenate([self.sliding_facets, *sliding])

    def accepts(self, part: Labelled) -> bool:
        """Whether a fitted mesh has the labels of all loads and of some support.

        The labels identify the design space, since they depend on the coordinates of its places.
        """
        known = {key for labels in part.kinds for key in labels}  # every label that the mesh has
        has_support = [support.locations["where"].key in known for support in self._part.supports]
        return (any(has_support) or not has_support) and all(location.key in known for location in self._part.loaded)

    def solvable_part(self, part: Labelled) -> tuple[Labelled, list[str]]:
        return self._part.without_loose_pieces(part)

    def model_on(self, shape: Shape) -> FittedModel:
        return FittedModel(FittedPart(self._part, shape, self.comm), self._given.task)

    def figures(self, evaluated: Evaluated) -> Figures:
        """The part's figures, with the displacements that the task asks for. Collective.

        On a fitted mesh they also have the stresses of the regions that the task names.
        """
        model = evaluated.model
        assert isinstance(model, Elasticity)
        solved = model.solved(evaluated.phi, evaluated.states)
        setup = model.setup
        terms = model.task.terms
        if isinstance(model, FittedModel):
            figures = figures_of(
                solved, lambda name: stress.Peak(*model.stress(solved, [name]).peak()), self._given.setup
            )
            probes = model.probes
            for term in (term for term in terms if term.region is not None):
                figures.values[term.name] = model.stress(solved, term.stressed, term.region).peak()[0]
        else:
            cell_stress = stress.Stress(setup, list(setup.cases))
            figures = figures_of(solved, lambda name: cell_stress.peak(solved, name, cell_stress.counted[name]), setup)
            probes = {term: setup.probe(term.probe.force) for term in terms if term.probe}
        for term, probe in probes.items():
            assert term.probe
            figures.values[term.name] = float(fd.assemble(probe.work(1, solved.displacements[term.probe.case])))
        return figures

    def final_figures(self, evaluated: Evaluated) -> Figures:
        """The figures on a fitted mesh, with the solution, the reactions and the buckling factors. Collective."""
        model = evaluated.model
        assert isinstance(model, FittedModel)
        figures = self.figures(evaluated)
        solved = model.solved(evaluated.phi, evaluated.states)
        figures.solution = model.fitted.solution(solved)
        add_reactions(figures, solved)
        try:
            add_buckling(figures, solved)
        except (SolveError, InputError) as error:  # the latter if SLEPc is not installed
            figures.warnings.append(f"the buckling factor could not be found: {error}")
        return figures

    def broken_limit(self, index: int, sense: int, normalized: float, value: float) -> str:
        how = "exceeded" if sense > 0 else "missed"
        limit = self._given.task.limits[index]
        return f"the limit {limit} is {how}, by {abs(normalized - 1):.1%}: the value is {value:.6g}"
